"""Single integer steps, and those that lose alone but gain once other variables follow."""

import math
from itertools import combinations

from asem_cli.engine.plus.moves.line_search import line_search
from asem_cli.engine.plus.moves.trust_region import solve_reals
from asem_cli.engine.plus.state.values import ROUND_OFF
from asem_cli.engine.plus.state.walker import Walker
from asem_cli.engine.protocol import Steps, any_of, together

MAX_PAIRS = 400
FOLLOWERS = 2
Neighbour = tuple[int, int, Walker]


def neighbours(walker: Walker) -> Steps[list[Neighbour]]:
    """Each integer's index and step, with a walker that step away, best first."""
    steps = [(index, step) for index in walker.terrain.integers.tolist() for step in (1, -1)]
    steps = [(index, step) for index, step in steps if walker.shifted(index, step)[index] != walker.x[index]]
    walkers = yield from together([walker.branch(walker.shifted(*each)) for each in steps])
    found = [(*step, each) for step, each in zip(steps, walkers, strict=True)]
    return sorted(found, key=lambda each: each[2].value)


def poll(walker: Walker) -> Steps[bool]:
    """Try each integer one up and one down, and take the best step if it gains."""
    around = yield from neighbours(walker)
    return bool(around) and walker.adopt(around[0][2])


def re_solve(walker: Walker) -> Steps[bool]:
    """Solve for the reals again after each integer step, for as long as that might pay."""
    around = (yield from neighbours(walker)) if len(walker.terrain.reals) else []
    # A step that breaks a constraint says nothing of its promise until the reals have followed.
    promising = around if walker.value.constraints else around[: len(around) // 2 + 1]
    return (yield from any_of(follow_with_reals(walker, neighbour) for *_, neighbour in promising))


def follow_with_reals(walker: Walker, candidate: Walker) -> Steps[bool]:
    """Solve for a candidate's reals, and move the walker there if that is better."""
    yield from solve_reals(candidate, walker.value)
    return walker.adopt(candidate)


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
    couplings = terrain.couplings = {index: [] for index in sides}
    pairs = list(combinations(sides, 2))

    def measure(first: int, second: int) -> Steps[None]:
        (first_step, first_f), (second_step, second_f) = sides[first], sides[second]
        x = centre.copy()
        x[[first, second]] += first_step, second_step
        terms = ((yield from walker.visit(x)).f, start.f, -first_f, -second_f)
        coupling = sum(terms) * first_step * second_step
        if 100 * ROUND_OFF * max(map(abs, terms)) < abs(coupling) < math.inf:
            couplings[first].append((coupling, second))
            couplings[second].append((coupling, first))

    yield from together(measure(*pairs[each]) for each in terrain.rng.permutation(len(pairs))[:MAX_PAIRS])


def _follow(walker: Walker, around: list[Neighbour]) -> Steps[None]:
    def lead(index: int, step: int) -> Steps[None]:
        partners = sorted(walker.terrain.couplings.get(index, ()), key=lambda each: -abs(each[0]))
        if partners:
            follower = yield from walker.branch(walker.shifted(index, step))
            for coupling, partner in partners[:FOLLOWERS]:
                follower.steps[partner] = math.copysign(1, -coupling * step)
                yield from line_search(follower, partner)
            walker.adopt(follower)

    yield from together(lead(index, step) for index, step, _ in around)
