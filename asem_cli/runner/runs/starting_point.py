"""This module turns a config's `start` into the search space of a run."""

import zlib
from dataclasses import replace

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.space import Space, Vector, make_space
from asem_cli.runner.problems.problem import BenchmarkProblem
from asem_cli.runner.runs.run import StartSpec


def space_with_start(
    problem: BenchmarkProblem, start: StartSpec, label: str, seed: int, *, hard_bounds: bool
) -> Space:
    """Return the problem's space with this start, and without its bounds unless `hard_bounds` is set.

    A random start depends on the label and the seed alone, so that all solvers get the same one.
    """
    space = problem.space
    if isinstance(start, dict):
        low, high = start["range"]
        # A range may lie beyond the bounds of the paper's problems, as the paper's own start does.
        is_beyond = problem.from_paper and (low > space.upper).all()
        domain = make_space(space.start, space.integer) if is_beyond else space
        point = _draw_start(domain, low, high, np.random.default_rng([seed, zlib.crc32(label.encode())]))
    elif isinstance(start, list) and len(start) != space.size:
        raise InputError(f"the start has {len(start)} values, but {label} has {space.size} variables")
    else:
        point = np.broadcast_to(space.start if start is None else start, space.size)
    unbounded = make_space(point, space.integer)  # This also validates the point before it is clipped.
    if not hard_bounds:
        return unbounded
    # The paper starts outside some of its own bounds, which it only penalises.
    clipped = space.clip(point) if problem.from_paper or problem.clips_start else point
    bounded = make_space(clipped, space.integer, space.lower, space.upper)
    return replace(bounded, categorical=space.categorical)


def _draw_start(space: Space, low: float, high: float, rng: np.random.Generator) -> Vector:
    """Draw each variable uniformly from its valid values in [low, high]."""
    lows = np.maximum(space.lower, np.where(space.integer, np.ceil(low), low))
    highs = np.minimum(space.upper, np.where(space.integer, np.floor(high), high))
    if (lows > highs).any():
        raise InputError(f"the range [{low:g}, {high:g}] holds no valid value for some variable")
    for corner in (lows, highs):
        make_space(corner, space.integer)  # This raises if the range allows a start that is not valid.
    drawn = rng.uniform(lows, highs + space.integer)
    point: Vector = np.minimum(np.where(space.integer, np.floor(drawn), drawn), highs)
    return point
