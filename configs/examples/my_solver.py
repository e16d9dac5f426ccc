import numpy as np


def search(fun, x0, *, bounds, integrality, constraints, max_evaluations, seed, share=0.2):
    """Step at random from the best point, where a feasible one beats any other."""
    rng, (low, high) = np.random.default_rng(seed), np.transpose(bounds)

    def rank(x):
        return np.max(constraints(x), initial=0) if constraints else 0, fun(x)

    best, lowest = x0, rank(x0)
    for _ in range(max_evaluations - 1):
        x = rng.normal(best, share * (high - low) * 10 ** rng.uniform(-3, 0.5, len(x0)))
        x = np.clip(np.where(integrality, np.rint(x), x), low, high)
        if (value := rank(x)) < lowest:
            best, lowest = x, value
    return best
