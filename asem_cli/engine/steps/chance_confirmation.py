"""The confirmation of a design's probabilities: the estimates that are reported, and tests of its tails."""

import numpy as np

from asem_cli.engine.acquisition.posterior import Posterior
from asem_cli.engine.acquisition.reliability import Interval, ReliabilityEstimator
from asem_cli.engine.core.contexts import Context
from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.space import Vector
from asem_cli.engine.steps.modelled_incumbents import fit_around, new_posterior
from asem_cli.engine.subproblem.errors import MODEL_FAILURES

UNKNOWN = Interval(0.0, 0.0, 1.0)
# More evaluations are not expected to narrow an interval to less than this share of itself.
MIN_NARROWING = 0.25


def estimate_intervals(gateway: Gateway, x: Vector, shared: Posterior | None = None) -> list[Interval]:
    """Return each probability at the true fidelity, quickly on a `shared` posterior, or else thoroughly.

    A thorough estimate has a surrogate of its own, so it depends on the evaluations alone.
    """
    history, posterior = gateway.context_history, shared or new_posterior(gateway)
    contexts = history.contexts
    calls = sorted(history.training_data(*range(len(contexts.costs))), key=lambda each: each.x.tolist())
    posterior.fidelity, posterior.active_scenarios = (
        len(contexts.costs) - 1,
        np.arange(contexts.count_scenarios),
    )
    try:
        fit_around(posterior, calls, x)
        estimator, numbers = ReliabilityEstimator(posterior), range(contexts.count_chances)
        return [estimator.estimate(each, x, is_thorough=shared is None).interval for each in numbers]
    except MODEL_FAILURES:
        return [UNKNOWN] * contexts.count_chances


def is_worth_narrowing(gateway: Gateway, x: Vector) -> bool:
    """Say whether an interval reaches past its limit, and more draws may well bring it within."""
    from scipy.special import ndtr

    intervals, shares = estimate_intervals(gateway, x), list[float]()
    for chance, side, target in gateway.context_history.contexts.chance_constraints:
        estimate, low, high = intervals[chance]
        slack, half_width = side * (estimate - ndtr(target)), estimate - low if side > 0 else high - estimate
        shares.append(slack / (half_width + 1e-300))
    return MIN_NARROWING < min(shares, default=1.0) < 1


def tail_contexts(posterior: Posterior) -> list[Context]:
    """List the failure points of the design that was last assessed, each in every scenario."""
    draws = {draw.tobytes(): draw for each in posterior.failure_points for draw in each.draws}
    scenarios = range(posterior.composite.count_scenarios)
    return [Context(each, posterior.fidelity, draw) for draw in draws.values() for each in scenarios]
