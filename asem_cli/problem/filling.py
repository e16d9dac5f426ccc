"""Designs that fill the space evenly, and keep the rules."""

import numpy as np

from asem_cli.engine.core.question import Question
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.subproblem.allowed import Allowed
from asem_cli.engine.subproblem.scattering import projected

# Where rules allow less than one design in so many, designs are moved onto them.
RAREST = 64
MOST_NUMBERS = 4_000_000


def filling(space: Space, question: Question, count: int, seed: int) -> Vector:
    """The first of one sequence, so a greater count only adds to them. Fewer if the rules leave few.

    The space has bounds.
    """
    from scipy.stats import qmc

    drawn = count * (RAREST if question.traits.has_rules else 1)
    drawn = min(drawn, max(count, MOST_NUMBERS // space.size))
    shares = qmc.Sobol(space.size, seed=seed).random_base2(int(np.ceil(np.log2(drawn))))
    for index in question.logarithmic:
        ratio = space.upper[index] / space.lower[index]
        shares[:, index] = (ratio ** shares[:, index] - 1) / max(ratio - 1, 1e-300)
    low, high = space.lower - 0.5 * space.integer, space.upper + 0.5 * space.integer
    points = low + shares * (high - low)
    points = question.held(space.clip(np.where(space.integer, np.rint(points), points))) + 0.0
    if len(kept := points[question.keeps_rules(points)]) >= count:
        return kept[:count]
    widths = np.maximum(space.upper - space.lower, 1e-300)
    with np.errstate(all="ignore"):
        moved = projected(question.rules, points[: 4 * count], space, widths, ~space.integer)
    kept = np.vstack([kept, moved[question.keeps_rules(moved)]])
    mended = map(Allowed(space, question).near, points[: min(max(count - len(kept), 0), 200)])
    return np.vstack([kept, *(each for each in mended if each is not None)])[:count]
