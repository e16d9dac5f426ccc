"""A peer's run depends on its seed, and not on what its worker ran before."""

import numpy as np
import pytest

from asem_cli.engine.gateway import Gateway
from asem_cli.engine.space import make_space
from asem_cli.experiments.running.peers import PEERS, run_peer


@pytest.mark.parametrize("peer", PEERS)
def test_the_seed_decides_the_run(peer):
    def visited(seed):
        points = []

        def evaluate(x):
            points.append(x.tolist())
            return float(abs(x - [0.3, 1.7, 2]).sum()), ()

        space = make_space([4, -3, 5], np.array([False, False, True]), [-9] * 3, [9] * 3)
        # Nelder–Mead draws nothing until it restarts.
        run_peer(peer, Gateway(space, budget=2000 if peer == "scipy-nm" else 60), evaluate, seed)
        return points

    assert visited(0) == visited(0) != visited(1)
