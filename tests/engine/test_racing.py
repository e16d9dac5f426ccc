"""A race keeps its incumbent until evaluations refute it, and a thorough estimate overlooks no evaluation."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from asem_cli.engine.acquisition.assessment import Assessment
from asem_cli.engine.core.contexts import Context
from asem_cli.engine.core.history import EvaluatedPoint
from asem_cli.engine.core.problem import GreyBoxProblem, SimulatorOutputs
from asem_cli.engine.core.protocol import FAILURE
from asem_cli.engine.core.space import make_space
from asem_cli.engine.models.fitting import TrainingFocus, fit_surrogate
from asem_cli.engine.models.surrogate import Surrogate
from asem_cli.engine.steps.contexts.archive import DRAWS_PER_PROPOSAL, CandidateArchive
from asem_cli.engine.steps.contexts.probability_intervals import learn_mispredicted


def count_draws_until_decided(archive, feasibility, chance_constraint_risk):
    """Race the candidates while no draw changes their assessment."""
    risks = ((1 - feasibility, Context(0, 0, np.ones(1))),)
    assessment = Assessment(np.zeros(1), math.log(feasibility), 1.0, 0.0, chance_constraint_risk, risks, 0.0)
    assessor, n_draws = SimpleNamespace(assess=lambda *_: assessment), 0
    while undecided := archive.race(assessor, [], may_evaluate=True):
        undecided[0].n_draws += 1
        n_draws += 1
    return n_draws


@pytest.mark.parametrize(
    ("feasibility", "risk", "n_draws", "stays"),
    [
        (0.9, 0.0, 0, True),
        (0.55, 0.0, 0, True),
        (0.9, 0.05, DRAWS_PER_PROPOSAL, False),
        (0.01, 0.99, 0, False),
    ],
    ids=["safe", "safe but for sampling error", "doubtful", "refuted"],
)
def test_a_tested_incumbent_gets_new_draws_only_if_it_falls_into_doubt(feasibility, risk, n_draws, stays):
    archive = CandidateArchive(SimpleNamespace(n_scenarios=1, n_probabilities=1), 1)
    incumbent = archive.get_or_add(np.zeros(1))
    incumbent.is_accepted, incumbent.n_proposals, incumbent.n_draws = True, 1, 15
    assert count_draws_until_decided(archive, feasibility, risk) == n_draws
    assert archive.front == [incumbent] * stays


def evaluation(x, output):
    outputs = None if output is None else SimulatorOutputs(np.array([output]))
    return EvaluatedPoint(np.array([x]), FAILURE, outputs)


@pytest.mark.parametrize("in_the_tail", [0.9, 5.0, -5.0, None])
def test_a_left_out_evaluation_that_contradicts_the_surrogate_is_learned(in_the_tail):
    training_set = [evaluation(x, x) for x in np.linspace(0, 0.6, 12)]
    surrogate = Surrogate(make_space([0], [False], [0], [1]), GreyBoxProblem(), is_noisy=False)
    fit_surrogate(surrogate, training_set, TrainingFocus(np.zeros((1, 1)), 12))
    learn_mispredicted(surrogate, training_set, [*training_set, evaluation(0.9, in_the_tail)])
    tail = np.array([[0.9]])
    assert (surrogate.failure_probits(tail) is not None) == (in_the_tail is None)
    median, _ = surrogate.predict(tail)
    assert median.item() == pytest.approx(in_the_tail or 0.9, abs=0.3)
