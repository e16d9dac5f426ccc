"""Single integer steps, and those that lose alone but gain once other variables follow."""

import math
from itertools import combinations

from asem_cli.engine.core.protocol import Steps, together
from asem_cli.engine.core.values import ROUND_OFF
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.line_search import line_search
from asem_cli.engine.moves.state.walker import Walker

Neighbour = tuple[int, int, Walker]


class Couplings:
    def __init__(self) -> None:
        # For each integer, the mixed second difference with each integer that it is coupled to.
        self.by_integer: dict[int, list[tuple[float, int]]] = {}


def neighbours(walker: Walker) -> Steps[list[Neighbour]]:
    """Each integer's index and step, with a walker that step away, best first."""
    integers = walker.terrain.variables.integers.tolist()
    steps = [(index, step) for index in integers for step in (1, -1) if walker.can_step(index, step)]
    walkers = yield from together([walker.branch(walker.shifted(*each)) for each in steps])
    found = [(*step, each) for step, each in zip(steps, walkers, strict=True)]
    return sorted(found, key=lambda each: each[2].value)


def poll(walker: Walker) -> Steps[bool]:
    """Try each integer one up and one down, and take the best step if it gains."""
    around = yield from neighbours(walker)
    return bool(around) and walker.adopt(around[0][2])


def pair_moves(walker: Walker) -> Steps[bool]:
    """Step an integer and let those coupled to it follow: by the couplings known, then by fresh ones."""
    moves = walker.moves
    around = yield from neighbours(walker)
    yield from _follow(walker, around)
    if walker.moves == moves:
        yield from _measure_couplings(walker, around)
        yield from _follow(walker, around)
    return walker.moves > moves


def seems_separable(walker: Walker) -> Steps[bool]:
    """Whether a few pairs of integer steps add up to what each does alone."""
    around = yield from neighbours(walker)
    found = yield from _couplings(walker, around, tuning.SEPARABILITY_PAIRS)
    return bool(found) and all(abs(coupling) <= tuning.SEPARABLE * rises for *_, coupling, rises in found)


def _measure_couplings(walker: Walker, around: list[Neighbour]) -> Steps[None]:
    found = yield from _couplings(walker, around, tuning.MAX_PAIRS)
    couplings = walker.terrain.memory(Couplings).by_integer = {index: [] for index, *_ in around}
    for first, second, coupling, _ in found:
        if 0 < abs(coupling) < math.inf:
            couplings[first].append((coupling, second))
            couplings[second].append((coupling, first))


def _couplings(
    walker: Walker, around: list[Neighbour], most: int
) -> Steps[list[tuple[int, int, float, float]]]:
    """Step two integers at once, each to its better side, and see what the single steps leave unexplained.

    Give each pair with that, and with the size of its single steps' changes.
    """
    centre, start = walker.x, walker.value.f
    sides = {index: (step, each.value.f) for index, step, each in reversed(around)}
    pairs = list(combinations(sides, 2))

    def measure(first: int, second: int) -> Steps[tuple[int, int, float, float]]:
        (first_step, first_f), (second_step, second_f) = sides[first], sides[second]
        x = centre.copy()
        x[[first, second]] += first_step, second_step
        terms = ((yield from walker.visit(x)).f, start, -first_f, -second_f)
        coupling = sum(terms) * first_step * second_step
        is_round_off = abs(coupling) <= 100 * ROUND_OFF * max(map(abs, terms))
        return first, second, 0.0 if is_round_off else coupling, abs(first_f - start) + abs(second_f - start)

    return (
        yield from together(
            measure(*pairs[each]) for each in walker.terrain.rng.permutation(len(pairs))[:most]
        )
    )


def _follow(walker: Walker, around: list[Neighbour]) -> Steps[None]:
    def lead(index: int, step: int) -> Steps[None]:
        partners = sorted(
            walker.terrain.memory(Couplings).by_integer.get(index, ()), key=lambda each: -abs(each[0])
        )
        if partners:
            follower = yield from walker.branch(walker.shifted(index, step))
            for coupling, partner in partners[: tuning.FOLLOWERS]:
                follower.steps[partner] = math.copysign(1, -coupling * step)
                yield from line_search(follower, partner)
            walker.adopt(follower)

    yield from together(lead(index, step) for index, step, _ in around)
