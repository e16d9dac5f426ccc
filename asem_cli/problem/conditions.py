"""Variables that exist only `when` a condition on others holds."""

from graphlib import CycleError, TopologicalSorter

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.files.models import Fault
from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.limits import is_condition
from asem_cli.formulas.names import Scope
from asem_cli.formulas.tree import VARIABLE, FormulaError, Node
from asem_cli.problem.designs import Designs


class Conditions:
    def __init__(self, designs: Designs, scope: Scope) -> None:
        self._designs, self._whens = designs, dict[str, Node]()
        for name, variable in designs.variables.items():
            if variable.when is not None:
                self._whens[name] = _read(name, variable.when, scope)
        parents = {
            name: _names(self._whens[name]) if name in self._whens else [] for name in designs.variables
        }
        try:
            # Each variable comes after those on which it depends.
            self.order = list(TopologicalSorter(parents).static_order())
        except CycleError as error:
            circle = error.args[1]
            raise Fault(
                f"the conditions go round in a circle: {' → '.join(circle)}", "variables", circle[0], "when"
            ) from None
        self.switched_off(designs.space.start[None])

    def __bool__(self) -> bool:
        return bool(self._whens)

    def switched_off(self, points: Vector) -> Mask:
        """For each point and coordinate."""
        off, designs = np.zeros(points.shape, dtype=bool), self._designs
        for name in (each for each in self.order if each in self._whens):
            place, held = designs.places[name], np.where(off, designs.space.start, points)
            try:
                holds = self._holds(
                    self._whens[name],
                    Evaluation(designs.of_points(held), is_lenient=True),
                    off,
                    place.stop - place.start,
                )
            except FormulaError as error:
                raise Fault(str(error), "variables", name, "when") from None
            off[:, place] = ~holds
        return off

    def held(self, points: Vector) -> Vector:
        return np.where(self.switched_off(points), self._designs.space.start, points) if self else points

    def _holds(self, when: Node, evaluate: Evaluation, off: Mask, size: int) -> Mask:
        """What is said of a variable that is itself switched off does not hold."""
        if when.op in ("and", "or"):
            parts = np.broadcast_arrays(*(self._holds(each, evaluate, off, size) for each in when.args))
            return np.array(np.all(parts, axis=0) if when.op == "and" else np.any(parts, axis=0))
        holds: Mask = evaluate(when) != 0
        if holds.shape[1] not in (1, size):
            raise FormulaError(f"it has {holds.shape[1]} elements, and the variable has {size}")
        for name in _names(when):
            parent = off[:, self._designs.places[name]]
            holds = holds & ~(
                parent if parent.shape[1] == holds.shape[1] else parent.all(axis=1, keepdims=True)
            )
        return holds


def _read(name: str, text: str, scope: Scope) -> Node:
    try:
        when = scope.read(text)
        if when.has_results:
            raise FormulaError("it must be known before a call, so it cannot name a result")
        if not is_condition(when, scope):
            raise FormulaError('it compares nothing; write a condition such as pump == "variable"')
    except FormulaError as error:
        raise Fault(str(error), "variables", name, "when") from None
    return when


def _names(when: Node) -> list[str]:
    return list(dict.fromkeys(name for name, _ in when.leaves(VARIABLE)))
