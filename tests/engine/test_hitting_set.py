"""A hitting set reaches the regions of failure that the axial tests miss, with few draws."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm

from asem_cli.engine.acquisition.reliability import axial_directions
from asem_cli.engine.steps.contexts.hitting_set import hitting_set

ALLOWED, REACH = 1e-3, 4.15
BETA = norm.isf(ALLOWED)


def test_it_reaches_the_half_spaces_that_no_evaluation_has():
    normals = np.random.default_rng(0).normal(size=(2000, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    def reached_fraction(draws):
        return (draws @ normals.T > 3).any(axis=0).mean()

    one_sided = 4 * np.eye(3)
    tested = np.vstack([one_sided, *hitting_set(one_sided, 3, 4)])
    assert reached_fraction(one_sided) < 0.4 and reached_fraction(tested) > 0.95
    assert len(tested) < 16 and np.linalg.norm(tested, axis=1).max() == pytest.approx(4)
    assert not list(hitting_set(tested, 3, 4))


def test_it_reaches_each_corner_and_each_band_of_two_inputs():
    axial = REACH * axial_directions(2)
    tested = np.vstack([axial, *hitting_set(axial, BETA, REACH)])
    edge = norm.isf(np.sqrt(3 * ALLOWED))
    assert len(tested) <= 12
    for signs in itertools.product([-1, 1], repeat=2):
        assert (tested * signs > edge).all(axis=1).any()
    for direction in axial_directions(2):
        assert (abs(tested @ direction - 2.8) < 0.5).any()


def test_a_lower_weight_keeps_only_the_first_draws():
    full, short = (np.array(list(hitting_set(np.zeros((1, 3)), BETA, REACH, weight))) for weight in (1, 0.2))
    assert 0 < len(short) < len(full) and short == pytest.approx(full[: len(short)])


def test_an_input_that_no_draw_moves_is_left_out():
    draws = np.array(list(hitting_set(np.array([[0, np.nan, 0]]), BETA, REACH)))
    assert not draws[:, 1].any()
    assert draws[:, ::2] == pytest.approx(np.array(list(hitting_set(np.zeros((1, 2)), BETA, REACH))))


@pytest.mark.parametrize("n_inputs", [0, 30])
def test_no_draw_is_made_where_it_would_show_next_to_nothing(n_inputs):
    assert not list(hitting_set(np.zeros((1, n_inputs)), BETA, REACH))
