"""The rules for cheaper fidelities: what they may cost, and whether they resemble the truth."""

import numpy as np

from asem_cli.engine.core.context_history import ContextHistory
from asem_cli.engine.core.contexts import Contexts
from asem_cli.engine.steps.archive import Archive, Candidate
from asem_cli.engine.steps.modelled_incumbents import MAX_CONTEXT_POINTS
from asem_cli.engine.surrogate.surrogate import Surrogate

# Together they may cost this share of the budget, and so many true evaluations for each variable.
MAX_BUDGET_SHARE, MAX_COST_PER_VARIABLE = 0.4, 0.75
# Once the cheapest has had this share of its allowance, two of its designs are tried at the next fidelity.
TESTED_AT = 0.25
# A fidelity is dropped if its concordance with the next is below this.
MIN_CONCORDANCE = 0.6
# An output is compared if it varies by this share of its spread at the cheaper fidelity.
MIN_RELATIVE_SPREAD = 0.01


def allowance(contexts: Contexts, count_variables: int, budget: float) -> float:
    """Return the cost that each of the cheaper fidelities may have."""
    by_size = (MAX_COST_PER_VARIABLE * count_variables + 0.5) * contexts.count_scenarios**0.5
    return float(min(MAX_BUDGET_SHARE * budget, by_size) / max(len(contexts.costs) - 1, 1))


def contrasting_pair(archive: Archive, scenario: int) -> list[Candidate]:
    """List the best design in a scenario and the one least like it, or nothing if there are no two."""
    worked = [each for each in archive.ranked if each.outputs.get(scenario) is not None]
    if len(worked) < 2:
        return []
    ranks = np.array([each.outputs[scenario] for each in worked]).argsort(axis=0).argsort(axis=0)
    # The logarithm favours a design that differs in every output, and not only in one.
    return [worked[0], worked[int(np.log1p(abs(ranks - ranks[0])).sum(axis=1).argmax())]]


def concordance(history: ContextHistory, surrogate: Surrogate, fidelity: int) -> float:
    """Compare a fidelity's outputs with what the one below would give there, for the median output.

    This is Lin's concordance correlation with no penalty for an offset. With too little to compare, it is 1.
    """
    below, own = (
        [call for call in history.training_data(each) if call.learnt] for each in (fidelity - 1, fidelity)
    )
    if min(len(below), len(own)) < 2:
        return 1.0
    own = own[-MAX_CONTEXT_POINTS:]
    predicted = surrogate.predict(np.array([[*each.x[:-1], fidelity - 1] for each in own]))[0]
    pairs = np.array([[each.outputs for each in own], predicted])
    true, cheap = pairs - pairs.mean(axis=1, keepdims=True)
    sizes = (true**2 + cheap**2).sum(axis=0) / 2
    # An output that hardly varies among these evaluations shows only the surrogate's round-off.
    varies = sizes > len(own) * (MIN_RELATIVE_SPREAD * np.std([each.outputs for each in below], axis=0)) ** 2
    correlations = np.sort(((true * cheap).sum(axis=0) / sizes)[varies])
    return float(correlations[(len(correlations) - 1) // 2]) if len(correlations) else 1.0
