"""A cheap problem with integers, catalogues and labels."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.engine.subproblem.branch_and_bound import whole_solutions
from asem_cli.engine.subproblem.picking import pick
from asem_cli.engine.subproblem.problem import Cheap, Ranking
from asem_cli.engine.subproblem.smooth import Solution, solve_smooth

MAX_NODES, LEAVES = 150, 3
# Of the search among neighbours: how far one variable moves, how many pairs are tried, and how often.
REACH, MAX_PAIRS, MAX_ROUNDS = 3, 600, 8
# The reals start nearly right once the integers are chosen.
FOLLOWING_ITERATIONS = 10


def solve_mixed(
    cheap: Cheap, x: Vector, avoided: Vector, *, relaxes: bool = True, most_changes: int | None = None
) -> Vector:
    """Good points, a row for each and the best first. None has the discrete values of a row of `avoided`.

    Without `relaxes`, the discrete variables are never taken for real, which suits catalogues.
    """
    space, is_discrete = cheap.space, cheap.space.integer & cheap.free
    if not is_discrete.any():
        return solve_smooth(cheap, x).x[None]
    taken, ranking = {(each[space.integer] + 0.0).tobytes() for each in avoided}, Ranking(cheap, x)

    def new(points: Vector) -> Vector:
        return (
            points[[(each[space.integer] + 0.0).tobytes() not in taken for each in points]]
            if taken
            else points
        )

    def followed(point: Vector) -> Vector:
        return solve_smooth(cheap.holding(point, space.integer), point, FOLLOWING_ITERATIONS).x

    found, at = [x], cheap.outlook(x[None])
    has_constraints = at.constraints().size > 0
    if relaxes and (is_discrete & ~space.unordered).any():
        ordered = cheap.holding(x, space.unordered)
        leaves = _leaves(ordered, solve_smooth(ordered, x))
        found += islice((leaf for leaf in leaves if len(new(leaf[None]))), LEAVES)
    is_linear = not (at.squares.size or at.absolutes.size)
    if not relaxes or (has_constraints and (is_linear or len(found) == 1 or space.unordered.any())):
        found += [each for each in [pick(cheap, x, avoided, most_changes)] if each is not None]
    points = new(np.unique(found, axis=0))
    points = ranking.in_order(np.array(list(map(followed, points))))[0] if len(points) else points
    if most_changes is None:
        nearby = _best_neighbours(
            cheap, ranking, points[0] if len(points) else x, new, is_allowed=len(points) > 0
        )
        points = np.vstack([points, *map(followed, nearby)])
    return ranking.in_order(np.unique(points, axis=0))[0] if len(points) else points


def _leaves(cheap: Cheap, relaxed: Solution) -> Iterator[Vector]:
    """Branch and bound on the last quadratic program."""
    free, origin, program = cheap.free, relaxed.origin, relaxed.program
    units, is_whole = cheap.units[free], cheap.space.integer[free]

    def solved(low: Vector, high: Vector, _: Vector) -> tuple[Vector, float] | None:
        advice = (
            program.solve((low - origin[free]) / units, (high - origin[free]) / units) if program else None
        )
        return (origin[free] + advice.step * units, advice.value) if advice else None

    for place in whole_solutions(
        solved, cheap.low[free], cheap.high[free], origin[free], is_whole, MAX_NODES
    ):
        leaf = origin.copy()
        leaf[free] = np.where(is_whole, np.rint(place), place)
        yield leaf
    yield np.where(cheap.space.integer, np.rint(relaxed.x), relaxed.x)


def _best_neighbours(
    cheap: Cheap, ranking: Ranking, x: Vector, new: Callable[[Vector], Vector], *, is_allowed: bool
) -> Vector:
    """Move one discrete variable or two while that gains. Give the last point, and the best beside it."""
    standing = tuple(ranking.standings(x[None])[0]) if is_allowed else (np.inf,)
    for _ in range(MAX_ROUNDS):
        if not len(around := new(_neighbours(cheap, x))):
            break
        around, standings = ranking.in_order(around)
        if not tuple(standings[0]) < standing:
            return np.array([x, around[0]] if is_allowed else [around[0]])
        x, standing, is_allowed = around[0], tuple(standings[0]), True
    return x[None] if is_allowed else np.empty((0, len(x)))


def _neighbours(cheap: Cheap, x: Vector) -> Vector:
    moves = []
    for index in np.flatnonzero(cheap.free & cheap.space.integer).tolist():
        reach = np.inf if cheap.space.unordered[index] else REACH
        values = np.arange(
            max(cheap.low[index], x[index] - reach), min(cheap.high[index], x[index] + reach) + 1
        )
        moves += [(index, value - x[index]) for value in values.tolist() if value != x[index]]
    owners, lengths = np.array([index for index, _ in moves]), np.array([length for _, length in moves])
    steps = np.zeros((len(moves), len(x)))
    steps[np.arange(len(moves)), owners] = lengths
    short = np.flatnonzero((abs(lengths) == 1) | cheap.space.unordered[owners])
    first, second = (short[each] for each in np.nonzero(np.less.outer(owners[short], owners[short])))
    pairs = steps[first] + steps[second] if len(first) <= MAX_PAIRS else steps[:0]
    around: Vector = x + np.vstack([steps, pairs])
    return around
