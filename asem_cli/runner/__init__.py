"""The runner reproduces the tables of Brea's paper, and benchmarks any solvers on any problems.

The paper is Brea, "Una extensión del método de Nelder Mead a problemas de optimización no lineales enteros
mixtos", 2013. Its method is in `engine/asem`, and each of its Tables 2–5 is a config in `configs/`.

`asem run` and `asem sweep` take a config to its tables in five steps:

1. `config` validates the YAML file: problems × solvers × parameter grid × seeds. `budget` reads its budgets.
2. `plan` expands it into runs, each with an id that digests all that decides its outcome.
   `planned_problems` expands the problem entries, into the built-in `problems/` or a user's own.
3. `runner` hands the runs to workers. A worker executes one with `runs/`, by one of asem's methods,
   a solver from `peers/` or a user's solver, and returns a record. `progress` names the runs under way.
4. `store` keeps the records in a result folder. It reuses a stored run unless the code (`code_version`) or
   the user's files (`input_tracking`) have changed. `hypervolume` scores runs with several objectives.
5. `reports/` makes tables and plots from the records alone, with the paper's numbers from `published/`
   beside ours.

`asem check` takes steps 1 to 3 and stores nothing. Then `gate/` compares the records with what the paper
states exactly, with its published rows, and with our baseline in `results/`.

In the paper's notation, a problem has n real and m integer variables, NE is the number of evaluations, and
NI the number of iterations. A configuration is a solver with one value for each of its parameters.
"""
