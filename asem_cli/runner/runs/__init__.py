"""This package is what a worker executes: it takes one planned run to its record.

- `run` defines the planned run and the record, and `execute` leads from one to the other.
- `solvers` lists the solvers, and `solver_adapter` lets the engine drive a peer or a user's solver.
- `user_problem` opens a user's problem, and `starting_point` sets the start.
- `penalty` puts a constrained problem in the paper's penalised form.
- `constraints` hands linear constraints to each kind of solver.
- `convergence`, `monitor` and `stopwatch` observe a run while it goes on.
- `noise` seeds a user's noise, and `scoring` decides a run's curve and final value.

Any edit here changes the code version, and so makes stored runs stale.
"""
