"""The parts of the search for a front."""

import moocore
import numpy as np
import pytest

from asem_cli.engine.core.pareto import balanced, spread
from asem_cli.engine.core.question import Question
from asem_cli.engine.core.space import make_space
from asem_cli.engine.moves.global_step.emulator import Emulator, Settings
from asem_cli.engine.moves.global_step.features import Features
from asem_cli.engine.moves.global_step.gaps import Gaps


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize("digits", [1, 9], ids=["with ties", "without"])
def test_a_sure_gain_is_the_hypervolume_that_it_adds(count, digits):
    rng, high = np.random.default_rng(count), np.full(count, 1.1)
    front, candidates = rng.random((25, count)).round(digits), rng.uniform(-0.2, 1.2, (40, count))
    gains = Gaps(front, np.full(count, -np.inf), high).expected_gain(candidates[None], np.ones(1))
    volumes = [moocore.hypervolume(np.vstack([front, each.clip(None, 1.1)]), ref=high) for each in candidates]
    assert gains == pytest.approx(np.array(volumes) - moocore.hypervolume(front, ref=high), abs=1e-12)
    assert gains.any()


def test_the_balanced_design_and_the_short_table_ignore_units():
    front = np.array([[0.0, 1000], [0.1, 700], [0.3, 300], [0.6, 100], [1, 0]])
    assert balanced(front) == balanced(front * [1e9, 1e-9] + 5) == 2
    assert spread(front, 3) == [0, 2, 4] and spread(front, 9) == [0, 1, 2, 3, 4]


def predicted(function, low, high):
    rng, space = np.random.default_rng(0), make_space([high, high], False, low, high)
    seen, new = rng.uniform(low, high, (2, 40, 2))
    features = Features(space, Question())
    frame, settings = features.frame(seen, seen), Settings.prior(features, 2, is_noisy=False)
    for _ in range(3):
        emulator = Emulator(frame(seen), function(seen)[:, None], features.owners, settings, refits=True)
    return emulator.cases(frame(new), np.zeros((1, 1)))[0, :, 0], function(new)


def test_a_power_law_over_many_decades_is_learnt_in_its_logarithms():
    ours, true = predicted(lambda x: x[:, 0] ** 5 / x[:, 1] ** 3, 0.1, 10)
    assert ours == pytest.approx(true, rel=0.05) and true.max() > 1e6 * true.min()


def test_an_excess_that_is_cut_off_at_zero_keeps_its_kink():
    ours, true = predicted(lambda x: np.maximum(x.sum(axis=1), 0), -1, 1)
    assert ours == pytest.approx(true, abs=0.01) and (ours == 0).sum() >= (true == 0).sum() - 1
