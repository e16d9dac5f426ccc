"""Single integer steps, and those that lose alone but gain once other variables follow."""

import math
from itertools import combinations

from asem_cli.engine.plus.line_search import line_search
from asem_cli.engine.plus.trust_region import solve_reals
from asem_cli.engine.plus.values import ROUND_OFF
from asem_cli.engine.plus.walker import Walker
from asem_cli.engine.protocol import Steps

MAX_PAIRS = 400
FOLLOWERS = 2
Neighbour = tuple[int, int, Walker]


def neighbours(walker: Walker) -> Steps[list[Neighbour]]:
    """Each integer's index and step, with a walker that step away, best first."""
    found = []
    for index in walker.terrain.integers.tolist():
        for step in (1, -1):
            x = walker.shifted(index, step)
            if x[index] != walker.x[index]:
                found.append((index, step, (yield from walker.branch(x))))
    return sorted(found, key=lambda each: each[2].value)


def poll(walker: Walker) -> Steps[bool]:
    """Try each integer one up and one down, and take the best step if it gains."""
    around = yield from neighbours(walker)
    return bool(around) and walker.adopt(around[0][2])


def re_solve(walker: Walker) -> Steps[bool]:
    """Solve for the reals again after each integer step, for as long as that might pay."""
    around = (yield from neighbours(walker)) if len(walker.terrain.reals) else []
    # A step that breaks a constraint says nothing of its promise until the reals have followed.
    for _, _, neighbour in around if walker.value.constraints else around[: len(around) // 2 + 1]:
        yield from solve_reals(neighbour, walker.value)
        if walker.adopt(neighbour):
            return True
    return False


def pair_moves(walker: Walker) -> Steps[bool]:
    """Step an integer and let those coupled to it follow: by the couplings known, then by fresh ones."""
    start = walker.value
    around = yield from neighbours(walker)
    yield from _follow(walker, around)
    if walker.value is start:
        yield from _measure_couplings(walker, around)
        yield from _follow(walker, around)
    return walker.value is not start


def _measure_couplings(walker: Walker, around: list[Neighbour]) -> Steps[None]:
    """Step two integers at once, each to its better side, and see what the single steps leave unexplained."""
    terrain, centre, start = walker.terrain, walker.x, walker.value
    sides = {index: (step, each.value.f) for index, step, each in reversed(around)}
    terrain.couplings = {index: [] for index in sides}
    pairs = list(combinations(sides, 2))
    for choice in terrain.rng.permutation(len(pairs))[:MAX_PAIRS].tolist():
        first, second = pairs[choice]
        (first_step, first_f), (second_step, second_f) = sides[first], sides[second]
        x = centre.copy()
        x[[first, second]] += first_step, second_step
        terms = ((yield from walker.visit(x)).f, start.f, -first_f, -second_f)
        coupling = sum(terms) * first_step * second_step
        if 100 * ROUND_OFF * max(map(abs, terms)) < abs(coupling) < math.inf:
            terrain.couplings[first].append((coupling, second))
            terrain.couplings[second].append((coupling, first))


def _follow(walker: Walker, around: list[Neighbour]) -> Steps[None]:
    for index, step, _ in around:
        partners = sorted(walker.terrain.couplings.get(index, ()), key=lambda each: -abs(each[0]))
        if partners:
            follower = yield from walker.branch(walker.shifted(index, step))
            for coupling, partner in partners[:FOLLOWERS]:
                follower.steps[partner] = math.copysign(1, -coupling * step)
                yield from line_search(follower, partner)
            walker.adopt(follower)
