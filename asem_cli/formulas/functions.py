"""The operators and functions of a formula. Each takes and gives arrays with a row for each point."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from asem_cli.formulas.tree import TO_REAL, Array, FormulaError

MAX_ELEMENTS = 2_000_000
MANY = 1_000_000


class Function(NamedTuple):
    apply: Callable[..., Array]
    fewest: int = 1
    most: int = 1
    # Whether each element of its value comes from the same element of its arguments.
    is_elementwise: bool = True
    takes_text: bool = False


def joined(*parts: Array) -> Array:
    if sum(part.shape[1] for part in parts) > MAX_ELEMENTS:
        raise FormulaError(f"a list in it has more than {MAX_ELEMENTS:,} elements")
    rows = max(map(len, parts))
    return np.hstack([part if len(part) == rows else np.repeat(part, rows, axis=0) for part in parts])


def _reduction(function: Callable[..., Any]) -> Function:
    return Function(lambda values: function(values, axis=1, keepdims=True) * 1.0, is_elementwise=False)


def _truth(function: Callable[..., Any], *, takes_text: bool = False) -> Function:
    return Function(lambda *sides: reduce(function, sides).astype(float), 2, MANY, takes_text=takes_text)


def _row_by_row(function: Callable[..., Any], *arguments: Array) -> Array:
    rows = max(map(len, arguments))
    return np.array(
        [np.atleast_1d(function(*(each[row % len(each)] for each in arguments))) for row in range(rows)]
    )


def _interpolated(wanted: Array, places: Array, values: Array) -> Array:
    if len(places) != len(values):
        raise FormulaError(f"interp has {len(places)} places for {len(values)} values")
    # NumPy gives nonsense for places that do not rise, and says nothing.
    order = np.argsort(places, kind="stable")
    found: Array = np.interp(wanted, places[order], values[order])
    return found


def _masked(vector: Array, mask: Array) -> Array:
    """By one mask for all points."""
    if mask.shape[1] != vector.shape[1]:
        raise FormulaError(f"a mask of {mask.shape[1]} elements does not fit a vector of {vector.shape[1]}")
    return vector[:, mask[0] != 0]


def _alike(function: Callable[..., Array]) -> Callable[..., Array]:
    """For vectors that must have one length."""

    def checked(*vectors: Array) -> Array:
        if len({each.shape[1] for each in vectors}) > 1:
            raise ValueError
        return function(*vectors)

    return checked


def _worst(excesses: Array) -> Array:
    """A limit on no elements holds."""
    return excesses.max(axis=1, keepdims=True) if excesses.shape[1] else np.full((len(excesses), 1), -1.0)


def _chosen(condition: Array, chosen: Array, other: Array) -> Array:
    return np.where(condition != 0, chosen, other)


def _is_among(values: Array, allowed: Array) -> Array:
    found: Array = reduce(np.logical_or, (values == column[:, None] for column in allowed.T))
    return found.astype(float)


ELEMENTWISE = (
    "abs sqrt exp log log10 log2 sin cos tan sinh cosh tanh arcsin arccos arctan floor ceil round sign"
)
FUNCTIONS: dict[str, Function] = {
    **{name: Function(getattr(np, name)) for name in [*ELEMENTWISE.split(), "radians", "degrees"]},
    **{name: Function(getattr(np, name)) for name in ("real", "imag", "angle")},
    **{name: Function(getattr(np, name), 2, 2) for name in ("arctan2", "hypot")},
    **{
        name: Function(lambda *parts, name=name: reduce(getattr(np, name), parts), 2, MANY)
        for name in ("minimum", "maximum")
    },
    "clip": Function(lambda values, low, high: np.minimum(np.maximum(values, low), high), 3, 3),
    "where": Function(_chosen, 3, 3, takes_text=True),
    **{
        name: _reduction(getattr(np, name))
        for name in ("sum", "mean", "prod", "min", "max", "std", "median", "any", "all", "argmin", "argmax")
    },
    "norm": _reduction(np.linalg.norm),
    "len": Function(
        lambda values: np.full((1, 1), float(values.shape[1])), is_elementwise=False, takes_text=True
    ),
    "dot": Function(_alike(lambda first, second: (first * second).sum(axis=1, keepdims=True)), 2, 2, False),
    **{
        name: Function(partial(getattr(np, name), axis=1), is_elementwise=False)
        for name in ("diff", "cumsum", "sort")
    },
    "interp": Function(partial(_row_by_row, _interpolated), 3, 3, False),
    "trapezoid": Function(_alike(partial(_row_by_row, np.trapezoid)), 1, 2, False),
}
OTHER_NAMES = {
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "atan2": "arctan2",
    "trapz": "trapezoid",
    "ln": "log",
}
OPERATORS: dict[str, Function] = {
    "+": Function(lambda *terms: reduce(np.add, terms)),
    "neg": Function(np.negative),
    **{"*": Function(np.multiply), "/": Function(np.divide), "**": Function(np.power)},
    **{"%": Function(np.mod), "//": Function(np.floor_divide)},
    **{
        "<": _truth(np.less),
        "<=": _truth(np.less_equal),
        ">": _truth(np.greater),
        ">=": _truth(np.greater_equal),
    },
    **{"==": _truth(np.equal, takes_text=True), "!=": _truth(np.not_equal, takes_text=True)},
    "and": Function(lambda *sides: reduce(lambda first, second: _chosen(first, second, first), sides)),
    "or": Function(lambda *sides: reduce(lambda first, second: _chosen(first, first, second), sides)),
    "not": Function(lambda value: (value == 0) * 1.0),
    "in": Function(_is_among, is_elementwise=False, takes_text=True),
    "list": Function(joined, is_elementwise=False, takes_text=True),
    "mask": Function(_masked, is_elementwise=False, takes_text=True),
    # A mask that is the same for all designs.
    "kept": Function(_masked, is_elementwise=False, takes_text=True),
    "complex": Function(lambda real, imaginary: real + 1j * imaginary),
    # The rest are never written by users. These two join excesses: of the sides of `or`, and of a vector.
    "either": Function(lambda *excesses: reduce(np.fmin, excesses)),
    "any of": _reduction(np.fmin.reduce),
    "worst": Function(_worst, is_elementwise=False),
    # The elements that the data do not lack. One number stands for all.
    "present": Function(
        lambda values, mask: values if values.shape[1] == 1 else _masked(values, mask), takes_text=True
    ),
    "stacked": Function(lambda *parts: np.hstack(np.broadcast_arrays(*parts))),
    # The next number below, which turns a strict inequality into a plain one.
    "below": Function(lambda value: np.nextafter(value, -np.inf)),
}
EVERYTHING = FUNCTIONS | OPERATORS
TAKE_COMPLEX = {
    *("+", "neg", "*", "/", "**", "sqrt", "exp", "log", "sum", "mean", "prod", "diff", "cumsum"),
    *("index", "slice", "mask", "kept", "list", *TO_REAL),
}
