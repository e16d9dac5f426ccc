"""This module plans the evaluations of `asem sample --near` for a design with no real variable.

The first round has the neighbours of the best design. What they leave of 2(n + 1) evaluations goes, a few at
a time, to the designs that solve the perturbed problems on posterior draws, which is Thompson sampling.
"""

from itertools import product

from asem_cli.engine.core.space import Vector
from asem_cli.study.analysis.discrete_prices import DiscreteProblem, has_discrete_prices, ordered_indices
from asem_cli.study.analysis.local_surrogate import LocalSurrogate

MIN_DESIGNS_PER_ROUND = 3


def first_round(local: LocalSurrogate) -> list[tuple[Vector, int]]:
    """Return the best design and its neighbours, each with a scenario."""
    return _in_each_scenario(local, DiscreteProblem(local).neighbours())


def next_round(local: LocalSurrogate, n_spent: int) -> list[tuple[Vector, int]]:
    """Return the points to evaluate after so many evaluations, each with a scenario."""
    if not has_discrete_prices(local):
        return []
    n_left = (_budget(local) - n_spent) // local.predictor.formulation.context_space.n_scenarios
    if n_left <= 0:
        return []
    # Half of the rest is kept, since these evaluations may show other designs to matter.
    n_designs = min(max(n_left // 2, MIN_DESIGNS_PER_ROUND), n_left)
    return _in_each_scenario(local, DiscreteProblem(local).designs_to_evaluate()[:n_designs])


def max_useful_evaluations(local: LocalSurrogate) -> int:
    """Return the budget of all the rounds, or 0 if no design is left to propose."""
    return _budget(local) if next_round(local, 0) else 0


def _budget(local: LocalSurrogate) -> int:
    return 2 * (len(ordered_indices(local)) + 1) * local.predictor.formulation.context_space.n_scenarios


def _in_each_scenario(local: LocalSurrogate, points: Vector) -> list[tuple[Vector, int]]:
    """Pair each point with each scenario, since a whole step may make any of them binding."""
    return list(product(points, range(local.predictor.formulation.context_space.n_scenarios)))
