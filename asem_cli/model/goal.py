"""What the user wants of the calls: an objective and limits, as formulas of variables, data and results."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from asem_cli.engine.gateway import EQUALITY_TOLERANCE, Numbers, condensed, make_value
from asem_cli.engine.protocol import Value
from asem_cli.engine.space import Vector
from asem_cli.files.document import Place
from asem_cli.files.models import Fault
from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.limits import Limit, read_limit, smooth_parts
from asem_cli.formulas.names import CONSTANTS, Scope
from asem_cli.formulas.tree import RESULT, Array, FormulaError, Node
from asem_cli.model.conditions import Conditions
from asem_cli.model.designs import Design, Designs, Values
from asem_cli.model.kinds import Choice
from asem_cli.model.outcome import Given, Results, has_value

Judged = tuple[float, Numbers, Numbers]
FAILED: Judged = (math.nan, (), ())


class Reading(NamedTuple):
    """The goal's formulas as trees."""

    objective: Node | None
    limits: list[Limit]
    formulas: dict[str, Node]
    # Of the limits that are no rules, each with its line in `subject_to`.
    inequalities: list[tuple[int, Node]]
    equalities: list[tuple[int, Node]]
    # The results that the objective and the limits need, each with a place that names it.
    needs: dict[str, Place]


@dataclass(frozen=True)
class Goal:
    """Plain data but for `designs`, so that a solve folder can store it. A mistake raises a `Fault`."""

    designs: Designs
    # None if the model gives the objective with no name.
    objective: str | None = None
    maximize: bool = False
    subject_to: Sequence[str] = ()
    equality_tolerance: float = EQUALITY_TOLERANCE
    formulas: Mapping[str, str] = field(default_factory=dict)
    data: Mapping[str, Any] = field(default_factory=dict)
    # Those that are known before any call, and whether a function may give others.
    results: Sequence[str] = ()
    is_open: bool = True

    def stored(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.name != "designs"}

    @property
    def sign(self) -> float:
        """The search minimises sign × objective."""
        return -1.0 if self.maximize else 1.0

    @property
    def key(self) -> str:
        return "maximize" if self.maximize else "minimize"

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.designs, self._scope((), is_open=False))

    @cached_property
    def rules(self) -> list[Limit]:
        return [limit for limit in self.reading().limits if limit.is_rule]

    def reading(self, results: Collection[str] = ()) -> Reading:
        """Only its call shows whether a function's `mass-kg` is one result or a difference."""
        odd = (
            frozenset(name for name in results if not name.isidentifier() or name in self._taken)
            if self.is_open
            else frozenset()
        )
        if odd not in self._readings:
            self._readings[odd] = self._read(self._scope(odd, is_open=self.is_open))
        return self._readings[odd]

    def lacks(self, results: Results) -> str | None:
        """The first result that is needed, and has no value."""
        return next((name for name in self.reading(results).needs if not has_value(results, name)), None)

    def evaluation(self, x: Sequence[Choice], results: Results) -> Evaluation:
        variable = self.designs.of_values([x])
        return Evaluation(
            lambda node: np.reshape(results[node.value], (1, -1)) if node.op == RESULT else variable(node)
        )

    def objective_at(self, x: Sequence[Choice], given: Given) -> float:
        """In the user's sign. NaN if a result is lacking."""
        node = self.reading(given.results).objective
        if node is None:
            return given.objective
        if node.op == RESULT and isinstance(found := given.results.get(node.value, math.nan), float):
            return found
        if not all(has_value(given.results, name) for name in node.leaves(RESULT)):
            return math.nan
        with at(self.key):
            return _one_number(self.evaluation(x, given.results)(node), node)

    def excesses(self, x: Sequence[Choice], results: Results) -> tuple[list[Array], list[Array]]:
        """A vector for each inequality, and for each equality."""
        reading, evaluate = self.reading(results), self.evaluation(x, results)

        def worked_out(line: int, node: Node) -> Array:
            with at("subject_to", line):
                found: Array = evaluate(node)[0]
                return found

        return [worked_out(*each) for each in reading.inequalities], [
            worked_out(*each) for each in reading.equalities
        ]

    def judge(self, x: Sequence[Choice], given: Given, lengths: list[int] | None = None) -> Judged:
        """The objective, inequalities and equalities as the search sees them.

        A simulator's vectors may vary in length, but the search's constraints cannot. `lengths` comes to hold
        the first.
        """
        if self.lacks(given.results):
            return FAILED
        f = self.sign * self.objective_at(x, given)
        below, equal = self.excesses(x, given.results)
        if not below and not equal:
            return f, given.constraints, ()
        if lengths is not None:
            lengths[:] = lengths or map(len, below)
            below = [condensed(each, length) for each, length in zip(below, lengths, strict=True)]
        return f, (*given.constraints, *_flat(below)), _flat(equal)

    def gives_value(self, x: Sequence[Choice], given: Given) -> bool:
        """Whether the objective and the limits can be worked out for a call."""
        try:
            if self.lacks(given.results) or not self.sign * self.objective_at(x, given) < math.inf:
                return False
            self.excesses(x, given.results)
        except Fault:
            return False
        return True

    def locate(self, x: Sequence[Choice]) -> Vector | None:
        """The point that stands for these values. None if today's variables do not offer them."""
        point = self.designs.locate(x)
        return None if point is None else self.conditions.held(point[None])[0] + 0.0

    def shown_values(self, x: Sequence[Choice]) -> list[Choice | None]:
        """With None for each that is switched off."""
        if not self.conditions or (point := self.designs.locate(x)) is None:
            return list(x)
        return [
            None if is_off else each
            for each, is_off in zip(x, self.conditions.switched_off(point[None])[0], strict=True)
        ]

    def shown_design(self, x: Sequence[Choice]) -> Design:
        design = self.designs.design(self.shown_values(x))
        return {
            name: None if isinstance(each, list) and set(each) == {None} else each
            for name, each in design.items()
        }

    def held_values(self, design: Design) -> Values:
        """The inverse of `shown_design`."""
        start = self.designs.start
        given = self.designs.flatten(
            {name: start[name] if design.get(name) is None else design[name] for name in start}
        )
        return tuple(
            held if each is None else each
            for each, held in zip(given, self.designs.flatten(start), strict=True)
        )

    def rank(self, x: Sequence[Choice], given: Given) -> Value:
        """The one order of calls, which is the search's own. The lowest is the best."""
        try:
            return make_value(*self.judge(x, given), self.equality_tolerance)
        except Fault:
            return make_value(*FAILED, self.equality_tolerance)

    def with_formulas(self, x: Sequence[Choice], results: Results) -> dict[str, Any]:
        """The results, and each formula that can be worked out from them."""
        found: dict[str, Any] = dict(results)
        evaluate = self.evaluation(x, results)
        for name, node in self.reading(results).formulas.items():
            with suppress(FormulaError, KeyError):
                (row,) = evaluate(node)
                found[name] = row.tolist()[0] if len(row) == 1 else row
        return found

    def check(self, x: Sequence[Choice], results: Results | None = None) -> None:
        """Work out every formula, or before any call every part that needs no result."""
        reading, evaluate = self.reading(results or ()), self.evaluation(x, results or {})
        trees: list[tuple[Place, Node]] = [
            (("formulas", name), node) for name, node in reading.formulas.items()
        ]
        trees += [(("subject_to", line), limit.condition) for line, limit in enumerate(reading.limits)]
        trees += [((self.key,), reading.objective)] if reading.objective else []
        for place, tree in trees:
            with at(*place):
                is_whole = all(has_value(results or {}, name) for name in tree.leaves(RESULT))
                values = [evaluate(each) for each in tree.walk() if is_whole or not each.has_results]
                if is_whole and tree is reading.objective and place == (self.key,):
                    _one_number(values[0], tree)

    @cached_property
    def _readings(self) -> dict[frozenset[str], Reading]:
        return {}

    @cached_property
    def _taken(self) -> set[str]:
        return {*self.designs.variables, *self.data, *CONSTANTS}

    def _scope(self, more: Collection[str], *, is_open: bool) -> Scope:
        results = dict.fromkeys([*self.results, *sorted(more)])
        return Scope(self.designs.offered(), self.data, self.formulas, results, is_open)

    def _read(self, scope: Scope) -> Reading:
        reading = Reading(None, [], {}, [], [], {})
        for name in self.formulas:
            with at("formulas", name):
                reading.formulas[name] = scope.formula(name)
        for line, text in enumerate(self.subject_to):
            with at("subject_to", line):
                reading.limits.append(limit := read_limit(text, scope, self.equality_tolerance))
            if not limit.is_rule:
                reading.inequalities.extend(
                    (line, part) for each in limit.inequalities for part in smooth_parts(each)
                )
                reading.equalities.extend((line, each) for each in limit.equalities)
        with at(self.key):
            objective = None if self.objective is None else scope.read_objective(self.objective)
        trees: list[tuple[Place, Node]] = [((self.key,), objective)] if objective else []
        trees += [(("subject_to", line), limit.condition) for line, limit in enumerate(reading.limits)]
        for place, tree in trees:
            for name in tree.leaves(RESULT):
                # The line to show is that of the first formula with this name in it.
                own = (
                    ("formulas", key)
                    for key, node in reading.formulas.items()
                    if name in self.formulas[key] and name in node.leaves(RESULT)
                )
                reading.needs.setdefault(name, next(own, place))
        return reading._replace(objective=objective)


@contextmanager
def at(*place: str | int) -> Iterator[None]:
    try:
        yield
    except FormulaError as error:
        raise Fault(str(error), *place) from None


def _one_number(value: Array, node: Node) -> float:
    if value.shape[1] > 1 or value.dtype == object:
        what = "is text" if value.dtype == object else f"has {value.shape[1]} elements"
        raise FormulaError(
            f"{node.text or 'it'} {what}, and an objective is one number; use sum, mean or max"
        )
    return float(value[0, 0])


def _flat(parts: list[Array]) -> Numbers:
    return tuple(np.concatenate(parts).tolist()) if parts else ()
