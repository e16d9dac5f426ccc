"""A piecewise process bounds the place of a jump by the evaluations, and sees none in a smooth output."""

import numpy as np
import pytest

from asem_cli.engine.core.problem import GreyBoxProblem
from asem_cli.engine.core.space import make_space
from asem_cli.engine.models.encoding import EncodedInputs, InputEncoding
from asem_cli.engine.models.piecewise_process import PiecewiseProcess, envelope_residuals

ENCODING = InputEncoding(make_space([0, 0], [False, False], [-1, -1], [1, 1]), GreyBoxProblem())
NORMAL = np.array([0.6, 0.8])
# No point lies between 0.15 and 0.25 along the normal, and the jump lies at 0.2.
POINTS = np.random.default_rng(0).uniform(-0.5, 0.5, (70, 2))
POINTS = POINTS[abs(POINTS @ NORMAL - 0.2) > 0.05]
BOUNDS_AND_MEDIAN = np.array([[-2.5], [0.0], [2.5]])


def smooth(points):
    return np.exp(points[:, 0]) - points[:, 1]


def has_jumped(points):
    return points @ NORMAL > 0.2


def fitted(*outputs):
    process = PiecewiseProcess(ENCODING, is_noisy=False, may_be_binary=True)
    inputs = EncodedInputs(POINTS, POINTS)
    process.fit(inputs, np.column_stack(outputs), np.ones(len(POINTS)), tune_hyperparameters=True)
    return process


@pytest.mark.parametrize("heights", [[1.5], [-1.5], [0, 1.5, -1]], ids=str)
def test_the_bounds_span_a_jump_only_within_the_gap_between_the_regimes(heights):
    process = fitted(*(smooth(POINTS) + height * has_jumped(POINTS) for height in heights))
    points = np.outer([0.08, 0.2, 0.32], NORMAL)
    quantiles = process.quantiles(EncodedInputs(points, points), BOUNDS_AND_MEDIAN * np.ones(len(heights)))
    before, between, beyond = (quantiles - smooth(points)[:, None]).swapaxes(0, 1)
    assert before == pytest.approx(0, abs=0.03)
    assert beyond == pytest.approx(np.tile(heights, (3, 1)), abs=0.03)
    assert between[0] == pytest.approx(np.minimum(heights, 0), abs=0.03)
    assert between[2] == pytest.approx(np.maximum(heights, 0), abs=0.03)


@pytest.mark.parametrize(
    "outputs",
    [smooth(POINTS), np.sin(12 * POINTS[:, 0]) * POINTS[:, 1], abs(POINTS @ NORMAL), np.zeros(len(POINTS))],
    ids=["smooth", "wavy", "kinked", "constant"],
)
def test_a_continuous_output_has_no_jump(outputs):
    assert fitted(outputs).jump is None


def test_rounding_hides_no_jump_and_shows_none():
    assert fitted((smooth(POINTS) + 1.5 * has_jumped(POINTS)).round(2)).jump
    assert not any(fitted(smooth(POINTS).round(digits)).jump for digits in (0, 1, 2))


def test_points_that_have_jumped_do_not_tilt_the_envelope():
    values = POINTS @ [2, -3] + has_jumped(POINTS)
    assert envelope_residuals(POINTS, values) * np.ptp(values) == pytest.approx(
        1.0 * has_jumped(POINTS), abs=1e-6
    )
