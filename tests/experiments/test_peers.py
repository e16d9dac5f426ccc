"""A peer's run depends on its seed, and not on what its worker ran before."""

from contextlib import suppress

import numpy as np
import pytest

from asem_cli.experiments.running.execute import open_solver
from asem_cli.experiments.running.guest import SearchOver
from asem_cli.experiments.running.solvers import SOLVERS


@pytest.mark.parametrize("peer", [name for name, solver in SOLVERS.items() if not solver.is_ours])
def test_the_seed_decides_the_run(peer):
    # Nelder–Mead draws nothing until it restarts.
    budget = 2000 if peer == "scipy-nm" else 30
    arguments = {"bounds": [(-9, 9)] * 3, "integrality": np.array([False, False, True]), "constraints": None}

    def visited(seed):
        points = []

        def fun(x):
            if len(points) == budget:
                raise SearchOver
            points.append(x.tolist())
            return float(abs(x - [0.3, 1.7, 2]).sum())

        with open_solver(SOLVERS[peer]) as search, suppress(SearchOver):
            search(fun, np.array([4.0, -3, 5]), max_evaluations=budget, seed=seed, **arguments)
        return points

    assert visited(0) == visited(0) != visited(1)
