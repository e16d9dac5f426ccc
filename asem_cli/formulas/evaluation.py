"""Working a tree out, for many points at once."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from asem_cli.formulas.functions import EVERYTHING, joined
from asem_cli.formulas.tree import (
    CHANCE,
    CONSTANT,
    EACH,
    RESULT,
    Array,
    FormulaError,
    Node,
    Undefined,
    UndefinedHere,
)

NO_VALUE = np.full((1, 1), np.nan)
# Beyond this, floats leave out whole numbers.
LARGEST_EXACT = 2.0**53
GUARDS = ("where", "and", "or", "either")


class Evaluation:
    """`leaf` gives a variable, a result, an output, or what spans calls. Each part is worked out once.

    The search's own points may lie between the designs and outside the rules. For them it `is_lenient`: an
    index is rounded, and what is undefined there is NaN.
    """

    def __init__(self, leaf: Callable[[Node], Array], *, is_lenient: bool = False) -> None:
        self._leaf, self._is_lenient, self._known = leaf, is_lenient, dict[str, Array]()

    def __call__(self, node: Node) -> Array:
        with np.errstate(all="ignore"):
            return self._value(node)

    def all(self, nodes: list[Node]) -> list[Array]:
        with np.errstate(all="ignore"):
            return list(map(self._value, nodes))

    def _value(self, node: Node) -> Array:
        if node.op == CONSTANT:
            value: Array = node.value
            return value
        if (known := self._known.get(node.key)) is None:
            is_leaf = not node.args or node.op in (EACH, CHANCE)
            known = self._known[node.key] = self._leaf(node) if is_leaf else self._worked_out(node)
        return known

    def _worked_out(self, node: Node) -> Array:
        if node.reduces_ragged and self._is_lenient:
            return self._mask_by_mask(node)
        arguments = self._guarded(node) if node.op in GUARDS else list(map(self._value, node.args))
        if node.op == "index":
            return self._element(node, *arguments)
        if node.op in ("%", "//") and (abs(arguments[0]) > LARGEST_EXACT).any():
            _refuse_inexact(node)
        return _apply(node, arguments)

    def _guarded(self, node: Node) -> list[Array]:
        """The arguments, with NaN for one that is undefined and does not count."""
        values, errors = list[Array](), dict[int, Undefined]()
        for place, each in enumerate(node.args):
            try:
                values.append(self._value(each))
            except Undefined as error:
                values.append(NO_VALUE)
                errors[place] = error
        for place, found in errors.items():
            if _counts(node.op, values, place):
                raise found
        return values

    def _mask_by_mask(self, node: Node) -> Array:
        """Work a node out at once for all the points at which its masks choose the same elements."""
        parts = list(node.walk())
        leaves = {each.key: self._value(each) for each in parts if not each.args}
        found = np.full((max(map(len, leaves.values())), 1), np.nan)
        waiting = self._alike([each.args[1] for each in parts if each.op == "mask"], len(found))
        while waiting:
            rows = waiting.pop()
            own = {key: value[rows] if len(value) > 1 else value for key, value in leaves.items()}
            try:
                found[rows] = Evaluation(lambda leaf, own=own: own[leaf.key])._value(node)  # type: ignore[misc]
            except FormulaError:
                # It may be undefined at only some of them.
                waiting += [[row] for row in rows if len(rows) > 1]
        return found

    def _alike(self, masks: list[Node], count: int) -> list[list[int]]:
        """Group the points by the values of these masks. Where those are not to be had, each is alone."""
        with suppress(FormulaError):
            if count > 1 and not any(each.is_ragged for each in masks):
                groups = defaultdict[bytes, list[int]](list)
                for row, chosen in enumerate(joined(np.empty((count, 0)), *map(self._value, masks)) != 0):
                    groups[chosen.tobytes()].append(row)
                return list(groups.values())
        return [[row] for row in range(count)]

    def _element(self, node: Node, vector: Array, index: Array) -> Array:
        length, is_fixed = vector.shape[1], node.args[1].op == CONSTANT
        if index.dtype == object:
            raise FormulaError(f"{_shown(node)} has a label for an index")
        places, forgives = np.rint(np.nan_to_num(index, nan=np.inf)), self._is_lenient and not is_fixed
        if not forgives and (abs(places - index) > 1e-9).any():
            raise FormulaError(f"{_shown(node)} has an index that is no whole number")
        may_be_mask = node.args[1].op == RESULT and index.shape[1] == length > 1
        if may_be_mask and np.isin(index, (0, 1)).all():
            raise FormulaError(f"{_shown(node)} may mean a mask or indices; for a mask, compare it with 1")
        is_inside = (-length <= places) & (places < length)
        if is_inside.all():
            return np.take_along_axis(vector, places.astype(int), axis=1)
        if not forgives:
            kind = Undefined if is_fixed else UndefinedHere
            raise kind(f"{_shown(node)}: an index lies outside the {length} elements, which count from 0")
        inside = np.take_along_axis(vector, np.where(is_inside, places, 0).astype(int), axis=1)
        return np.where(is_inside, inside, np.nan)


def _counts(op: str, values: list[Array], place: int) -> bool:
    """Whether this argument decides any element."""
    if op == "where":
        return not place or bool(((values[0] != 0) == (place == 1)).any())
    if op == "either":
        return not any((each <= 0).all() for each in values)
    return not any(((each != 0) == (op == "or")).all() for each in values[:place])


def _refuse_inexact(node: Node) -> None:
    if not node.has_results and any(each.op in ("**", "*", "prod") for each in node.args[0].walk()):
        raise FormulaError(f"{_shown(node)} would be inexact, since it divides a number above 2**53")


def _apply(node: Node, arguments: list[Array]) -> Array:
    function = EVERYTHING.get(node.op)
    if function and not function.takes_text and any(each.dtype == object for each in arguments):
        raise FormulaError(
            f"{_shown(node)} calculates with a label, which can only be compared by == or `in`"
        )
    takes_none = ("sum", "prod", "norm", "len", "any", "all", "worst", "dot")
    if node.reduces_ragged and not arguments[0].shape[1] and node.op not in takes_none:
        raise UndefinedHere(f"{_shown(node)} has no elements")
    try:
        value = function.apply(*arguments) if function else arguments[0][:, slice(*node.value)]
    except FormulaError:
        raise
    except (ValueError, TypeError, OverflowError):
        lengths = " and ".join(dict.fromkeys(str(each.shape[1]) for each in arguments))
        raise FormulaError(f"{_shown(node)} cannot be worked out for {lengths} elements") from None
    if not value.shape[1] and not node.is_ragged:
        raise Undefined(f"{_shown(node)} has no elements")
    return value


def _shown(node: Node) -> str:
    return node.text or "a part of it"
