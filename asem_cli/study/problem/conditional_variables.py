"""This module decides which conditional variables are active, that is, whose `when` condition holds.

An inactive variable is held at its start, so that no two evaluations differ in it alone.
"""

from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.files.validation import FieldError
from asem_cli.study.formulas.constraints import is_condition
from asem_cli.study.formulas.interpreter import FormulaInterpreter
from asem_cli.study.formulas.name_resolution import FormulaScope
from asem_cli.study.formulas.tree import (
    PROBABILITY,
    SCALAR_VALUED_OPS,
    SELECTION_OPS,
    VARIABLE,
    FormulaError,
    FormulaNode,
)
from asem_cli.study.problem.design_space import DesignSpace

# `all` is left out, since a constraint applies to each active element by itself.
REDUCTION_OPS = frozenset(SCALAR_VALUED_OPS) - {"all", PROBABILITY}


class ActivationConditions:
    """This class holds the `when` conditions of all variables. It is false if there are none."""

    def __init__(self, design_space: DesignSpace, scope: FormulaScope) -> None:
        self._design_space = design_space
        self._conditions = {
            name: _parse_condition(name, variable.when, scope)
            for name, variable in design_space.variables.items()
            if variable.when is not None
        }
        parents = {
            name: _parent_names(self._conditions[name]) if name in self._conditions else []
            for name in design_space.variables
        }
        try:
            # Each variable comes after those on which it depends.
            self.topological_order = list(TopologicalSorter(parents).static_order())
        except CycleError as error:
            cycle = error.args[1]
            raise FieldError(
                f"the conditions go round in a circle: {' → '.join(cycle)}", "variables", cycle[0], "when"
            ) from None
        # Evaluating the conditions at the start shows any mistake in them early.
        self.inactive_mask(design_space.space.start[None])

    def __bool__(self) -> bool:
        return bool(self._conditions)

    def inactive_mask(self, points: Vector) -> Mask:
        """Return a mask, (points, coordinates), that is true where a variable is inactive."""
        design_space = self._design_space
        inactive = np.zeros(points.shape, dtype=bool)
        for name in self.topological_order:
            if name not in self._conditions:
                continue
            coordinates = design_space.slices[name]
            size = coordinates.stop - coordinates.start
            reset_points = np.where(inactive, design_space.space.start, points)
            evaluate = FormulaInterpreter(design_space.relaxed_variable_lookup(reset_points), is_lenient=True)
            try:
                holds = self._holds(self._conditions[name], evaluate, inactive, size)
            except FormulaError as error:
                raise FieldError(str(error), "variables", name, "when") from None
            inactive[:, coordinates] = ~holds
        return inactive

    def reset_inactive(self, points: Vector) -> Vector:
        """Return the points with each inactive variable at its start."""
        if not self._conditions:
            return points
        return np.where(self.inactive_mask(points), self._design_space.space.start, points)

    def refuse_reductions_over_inactive_elements(self, tree: FormulaNode) -> None:
        """Refuse a sum, a maximum or the like that would count a vector's inactive elements at their start.

        A reduction that reads a variable of the vector's condition is taken to mask them itself.
        """
        for node in tree.walk():
            if node.op not in REDUCTION_OPS:
                continue
            for name in filter(self._is_elementwise, _whole_variables(node)):
                if set(_parent_names(self._conditions[name])).isdisjoint(_parent_names(node)):
                    masked = f"{name}[{self._design_space.variables[name].when}]"
                    raise FormulaError(
                        f"{node.text or node.op} would count the inactive elements of {name} too. "
                        f"Select the active ones, as in {masked}"
                    )

    def _is_elementwise(self, name: str) -> bool:
        """Return whether a variable has a condition that may differ between its elements."""
        if name not in self._conditions:
            return False
        lookup = self._design_space.relaxed_variable_lookup(self._design_space.space.start[None])
        return bool(FormulaInterpreter(lookup, is_lenient=True)(self._conditions[name]).shape[1] > 1)

    def _holds(self, condition: FormulaNode, evaluate: FormulaInterpreter, inactive: Mask, size: int) -> Mask:
        """Say where a condition holds. A comparison that names an inactive variable is false."""
        if condition.op in ("and", "or"):
            operands = [self._holds(operand, evaluate, inactive, size) for operand in condition.args]
            parts = np.broadcast_arrays(*operands)
            return np.array(np.all(parts, axis=0) if condition.op == "and" else np.any(parts, axis=0))
        holds: Mask = evaluate(condition) != 0
        if holds.shape[1] not in (1, size):
            raise FormulaError(f"it has {holds.shape[1]} elements, and the variable has {size}")
        for name in _parent_names(condition):
            is_parent_inactive = inactive[:, self._design_space.slices[name]]
            holds = holds & ~align_inactive_mask(is_parent_inactive, holds.shape[1])
        return holds


def align_inactive_mask(is_inactive: Mask, n_elements: int) -> Mask:
    """Fit one variable's mask, (points, its elements), to a formula whose value has `n_elements`.

    With equal lengths the elements correspond. Otherwise the variable is inactive only if all its elements
    are, so that a sum over a vector still counts while any element is active.
    """
    if is_inactive.shape[1] == n_elements:
        return is_inactive
    return np.asarray(is_inactive.all(axis=1, keepdims=True))


def _parse_condition(name: str, text: str, scope: FormulaScope) -> FormulaNode:
    """Compile a variable's `when`, which must be a condition that names no output."""
    try:
        condition = scope.compile(text)
        if condition.depends_on_outputs:
            raise FormulaError("it must be known before an evaluation, so it cannot name an output")
        if not is_condition(condition, scope):
            raise FormulaError('it compares nothing; write a condition such as pump == "variable"')
    except FormulaError as error:
        raise FieldError(str(error), "variables", name, "when") from None
    return condition


def _whole_variables(node: FormulaNode) -> Iterator[str]:
    """Yield the variables of which a node's arguments take every element."""
    for arg in node.args:
        if arg.op == VARIABLE:
            yield arg.value[0]
        elif arg.op not in (*SELECTION_OPS, *REDUCTION_OPS):
            yield from _whole_variables(arg)


def _parent_names(condition: FormulaNode) -> list[str]:
    return list(dict.fromkeys(name for name, _ in condition.leaf_values(VARIABLE)))
