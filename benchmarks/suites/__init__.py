"""Problems with known optima, on which the benchmarks count asem-plus's evaluations."""
