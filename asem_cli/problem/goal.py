"""What the user wants of the calls: objectives and limits, as formulas of variables, data and results."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from asem_cli.engine.core.gateway import EQUALITY_TOLERANCE, condensed, make_value
from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.question import Numbers
from asem_cli.engine.core.space import Vector
from asem_cli.files.document import Place
from asem_cli.files.models import Fault
from asem_cli.files.text import counted
from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.limits import Limit, excesses_of, known_terms
from asem_cli.formulas.names import CONSTANTS, Scope
from asem_cli.formulas.tree import (
    CHANCE,
    EACH,
    RESULT,
    VARIABLE,
    Array,
    FormulaError,
    Node,
    UndefinedHere,
    constant,
)
from asem_cli.problem.conditions import Conditions
from asem_cli.problem.designs import Design, Designs, Values
from asem_cli.problem.kinds import Choice
from asem_cli.problem.reading import Excess, Objective, Reading, at, for_one_call, for_scenarios, read
from asem_cli.problem.settings import Inputs, Settings
from asem_cli.simulator.outcome import Given, Outcome, Results, has_value

Judged = tuple[float, Numbers, Numbers]
FAILED: Judged = (math.nan, (), ())
# Every draw has inputs of its own.
MAX_PLACED = 2_000


@dataclass(frozen=True)
class Goal:
    """Plain data but for `designs`, so that a solve folder can store it. A mistake raises a `Fault`."""

    designs: Designs
    # None if the model gives the objective with no name.
    objective: str | None = None
    maximize: bool = False
    subject_to: Sequence[str] = ()
    # None unless the user gave one.
    equality_tolerance: float | None = None
    formulas: Mapping[str, str] = field(default_factory=dict)
    data: Mapping[str, Any] = field(default_factory=dict)
    # Those that are known before any call, and whether a function may give others.
    results: Sequence[str] = ()
    is_open: bool = True
    # The objectives after the first, each as its text and whether it is maximised.
    further: Sequence[tuple[str, bool]] = ()
    # The length that a result must have.
    sizes: Mapping[str, int] = field(default_factory=dict)
    settings: Settings = field(default_factory=Settings)
    # The rest is not stored. These two are for reading its formulas; see `Scope`.
    is_strict: bool = False
    row_places: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # These say which calls it judges; see `at` and `over`.
    inputs: Inputs | None = None
    panel: Sequence[int] | None = None
    # Shared by the goals that those two give.
    as_stated: dict[frozenset[str], Reading] = field(default_factory=dict)

    def stored(self) -> dict[str, Any]:
        names = [each.name for each in fields(self)]
        plain = {name: getattr(self, name) for name in names[1 : names.index("settings")]}
        return plain | ({"settings": self.settings.stored()} if self.settings else {})

    @classmethod
    def from_stored(cls, designs: Designs, stored: Mapping[str, Any]) -> "Goal":
        return cls(designs, **{**stored, "settings": Settings.from_stored(stored.get("settings", {}))})

    @property
    def sign(self) -> float:
        """The search minimises sign × objective."""
        return -1.0 if self.maximize else 1.0

    @cached_property
    def objectives(self) -> list[Objective]:
        """Those that have a name."""
        stated = [] if self.objective is None else [(self.objective, self.maximize), *self.further]
        found = list[Objective]()
        for text, maximize in stated:
            key, line = (
                "maximize" if maximize else "minimize",
                sum(each.maximize == maximize for each in found),
            )
            found.append(Objective(text, maximize, (key, line) if self.further else (key,)))
        return found

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.designs, self._scope((), is_open=False))

    @cached_property
    def rules(self) -> list[Limit]:
        return [limit for limit in self.reading().limits if limit.is_rule]

    def reading(self, results: Collection[str] = ()) -> Reading:
        if (odd := self._odd(results)) not in self._readings:
            self._readings[odd] = self._read(odd)
        return self._readings[odd]

    def stated(self, results: Collection[str] = ()) -> Reading:
        """In no setting. It has no excesses."""
        self.reading(results)
        return self.as_stated[self._odd(results)]

    @cached_property
    def has_settings(self) -> bool:
        """Whether a search must choose a setting for each call."""
        return bool(self.settings or self.stated().chances)

    def at(self, setting: Mapping[str, Choice]) -> "Goal":
        """For one call, whose design is given as it was built."""
        inputs = {name: setting[name] for name in self.settings.names if name in setting}
        if not inputs:
            return self
        if (key := tuple(inputs.items())) not in self._placed:
            if len(self._placed) > MAX_PLACED:
                self._placed.clear()
            self._placed[key] = replace(self, inputs=inputs)
        return self._placed[key]

    def over(self, panel: Iterable[int] | None = None) -> "Goal":
        """For a design's calls in these scenarios, or else in all, joined into one."""
        if not self.has_settings:
            return self
        numbers = tuple(range(self.settings.count) if panel is None else sorted(panel))
        return replace(self, panel=numbers, sizes={})

    def drawn(self, inputs: Inputs) -> "Goal":
        """Like `over`, with these values of the uncertain inputs in place of their means."""
        if not inputs:
            return self.over()
        uncertain = {
            name: each.centred_at(float(inputs[name])) for name, each in self.settings.uncertain.items()
        }
        return replace(self, settings=replace(self.settings, uncertain=uncertain)).over()

    def trees(self) -> list[Node]:
        reading = self.stated()
        return [*reading.objectives, *reading.formulas.values(), *(each.condition for each in reading.limits)]

    def variables_named(self) -> set[tuple[str, str | None]]:
        """In any formula, each with its column."""
        return {leaf for tree in self.trees() for leaf in tree.leaves(VARIABLE)}

    def lacks(self, results: Results) -> str | None:
        """The first result that is needed, and has no value."""
        return next((name for name in self.reading(results).needs if not has_value(results, name)), None)

    @cached_property
    def longest(self) -> dict[str, int]:
        """The greatest length of each vector among the results that have been noted."""
        return {}

    def note_lengths(self, results: Results) -> None:
        for name, value in results.items():
            if isinstance(value, np.ndarray) and len(value) > self.longest.get(name, 1):
                self.longest[name] = len(value)

    def cut_short(self, x: Sequence[Choice], results: Results) -> str | None:
        """Why these results are not whole. One element would be taken for each of a curve's."""
        for name, size in self.sizes.items():
            if name in results and (count := np.size(results[name])) != size:
                return f"{name} has {counted(count, 'element')}, and its `size` is {size}"
        lone = [name for name in self.longest if name in results and np.size(results[name]) == 1]
        for length in (2, 3) if lone and not self.lacks(results) else ():
            stretched = Outcome(
                results={**results, **{name: np.resize(results[name], length) for name in lone}}
            )
            try:
                self.objectives_at(x, stretched), self.excesses(x, stretched.results)
            except Fault:
                return f"{lone[0]} has 1 element, and other calls gave {self.longest[lone[0]]}"
        return None

    def evaluation(self, x: Sequence[Choice], results: Results, *, is_lenient: bool = False) -> Evaluation:
        variable = self.designs.of_values([x])
        return Evaluation(
            lambda node: np.reshape(results[node.value], (1, -1)) if node.op == RESULT else variable(node),
            is_lenient=is_lenient,
        )

    def objectives_at(self, x: Sequence[Choice], given: Given) -> list[float]:
        """In the user's signs. NaN where a result is lacking."""
        nodes = self.reading(given.results).objectives
        found = [
            self._worked_out(node, objective.place, x, given.results)
            for objective, node in zip(self.objectives, nodes, strict=True)
        ]
        return found or [given.objective]

    def objective_at(self, x: Sequence[Choice], given: Given) -> float:
        """The first.

        Among several, it is NaN unless all are finite, since such a call has no place on a front.
        """
        found = self.objectives_at(x, given)
        return found[0] if not self.further or all(map(math.isfinite, found)) else math.nan

    def minimised(self, x: Sequence[Choice], given: Given) -> Vector:
        return np.multiply(self.objectives_at(x, given), [each.sign for each in self.objectives] or self.sign)

    def excesses(self, x: Sequence[Choice], results: Results, *, relative: bool = False) -> list[Array]:
        """A vector for each. They are in their results' own units, or else shares of their limits."""
        if not (excesses := self.reading(results).excesses):
            return []
        evaluate, found = self.evaluation(x, results), []
        for line, node, size in excesses:
            with at("subject_to", line):
                found.append(evaluate(node)[0] / (evaluate(size)[0] if relative else 1.0))
        return found

    def constraint_rows(self, x: Sequence[Choice], given: Given) -> list[Array]:
        """Return a vector for each constraint and each condition of a `chance`, as shares of their limits."""
        evaluate, chances = (
            self.evaluation(x, given.results, is_lenient=True),
            self.reading(given.results).chances,
        )
        conditions = (pair for each in chances for pair in excesses_of(each.limit, self.equality_tolerance))
        return [
            np.array(given.constraints),
            *self.excesses(x, given.results, relative=True),
            *(evaluate(node)[0] / evaluate(self._size_of(sides))[0] for node, sides in conditions),
        ]

    def violation(self, x: Sequence[Choice], given: Given) -> float:
        """The largest, in its own unit, as users are shown it."""
        excesses = np.concatenate([[0.0], given.constraints, *self.excesses(x, given.results)])
        return float(np.nan_to_num(excesses.max(), nan=math.inf, posinf=math.inf))

    def judge(self, x: Sequence[Choice], given: Given, lengths: list[int] | None = None) -> Judged:
        """The objective and the constraints as the search sees them.

        A simulator's vectors may vary in length, but the search's constraints cannot. `lengths` comes to hold
        the first.
        """
        if self.lacks(given.results) or self.cut_short(x, given.results):
            return FAILED
        f, excesses = self.sign * self.objective_at(x, given), self.excesses(x, given.results, relative=True)
        if lengths is not None:
            lengths[:] = lengths or map(len, excesses)
            excesses = list(map(condensed, excesses, lengths))
        return f, (*given.constraints, *_flat(excesses)), ()

    def gives_value(self, x: Sequence[Choice], given: Given) -> bool:
        """Whether the objective and the limits can be worked out for a call."""
        try:
            return self.judge(x, given)[0] < math.inf
        except Fault:
            return False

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
            return make_value(*self.judge(x, given), EQUALITY_TOLERANCE)
        except Fault:
            return make_value(*FAILED, EQUALITY_TOLERANCE)

    def with_formulas(self, x: Sequence[Choice], results: Results) -> dict[str, Any]:
        """The results, and each formula that can be worked out from them."""
        found: dict[str, Any] = dict(results)
        evaluate = self.evaluation(x, results)
        for name, node in self.reading(results).formulas.items():
            with suppress(FormulaError, KeyError):
                (row,) = evaluate(node)
                if len(row) and not node.is_complex:
                    found[name] = row.tolist()[0] if len(row) == 1 else row
        return found

    def check(self, x: Sequence[Choice], results: Results | None = None) -> None:
        """Work out every formula, or before any call every part that needs no result."""
        reading, evaluate = self.reading(results or ()), self.evaluation(x, results or {})
        trees: list[tuple[Place, Node]] = [
            (("formulas", name), node) for name, node in reading.formulas.items()
        ]
        trees += [(("subject_to", line), limit.condition) for line, limit in enumerate(reading.limits)]
        trees += [(each.place, each.limit.condition) for each in reading.chances]
        trees += zip((each.place for each in self.objectives), reading.objectives, strict=True)
        for place, tree in trees:
            with at(*place), suppress(UndefinedHere):
                if not all(has_value(results or {}, name) for name in tree.leaves(RESULT)):
                    evaluate.all(_known_parts(tree))
                elif place[0] in ("minimize", "maximize"):
                    _one_number(evaluate(tree), tree)
                else:
                    evaluate(tree)

    def _worked_out(self, node: Node, place: Place, x: Sequence[Choice], results: Results) -> float:
        if node.op == RESULT and isinstance(found := results.get(node.value, math.nan), float):
            return found
        if not all(has_value(results, name) for name in node.leaves(RESULT)):
            return math.nan
        with at(*place):
            return _one_number(self.evaluation(x, results)(node), node)

    @cached_property
    def _readings(self) -> dict[frozenset[str], Reading]:
        return {}

    @cached_property
    def _placed(self) -> dict[tuple[Any, ...], "Goal"]:
        return {}

    def _odd(self, results: Collection[str]) -> frozenset[str]:
        """Only its call shows whether a function's `mass-kg` is one result or a difference."""
        if self.panel is not None:
            results = {self.settings.split(name)[0] for name in results}
        odd = (name for name in results if not name.isidentifier() or name in CONSTANTS)
        return frozenset(odd if self.is_open else ())

    def _scope(self, more: Collection[str], *, is_open: bool, has_settings: bool = False) -> Scope:
        results, settings = dict.fromkeys([*self.results, *sorted(more)]), self.settings
        variables = self.designs.offered() | (settings.offered() if has_settings else {})
        has_meaning = {EACH: settings.scenarios, CHANCE: settings.uncertain or self.designs.spreads}
        spanning = [op for op in has_meaning if has_settings and has_meaning[op]]
        return Scope(
            variables, self.data, self.formulas, results, is_open, spanning, self.is_strict, self.row_places
        )

    def _size_of(self, excess: Node) -> Node:
        """1 for a limit of 0. One that moves with a real may pass through 0, so it is taken at the start."""
        size = Node("abs", Node("+", constant(0.0), *known_terms(excess)))
        is_sound = Node("and", Node(">", size, constant(1e-300)), Node("<", size, constant(math.inf)))
        size, designs = Node("where", is_sound, size, constant(1.0)), self.designs
        if size.has_variables and all(designs.is_discrete(name) for name, _ in size.leaves(VARIABLE)):
            return size
        return constant(self.evaluation(designs.values(designs.space.start), {}, is_lenient=True)(size))

    def _read(self, odd: frozenset[str]) -> Reading:
        if odd not in self.as_stated:
            scope = self._scope(odd, is_open=self.is_open, has_settings=True)
            self.as_stated[odd] = read(scope, self.objectives, self.subject_to, self.equality_tolerance)
        reading = self.as_stated[odd]
        if self.panel is not None:
            with at("scenarios"):
                reading = for_scenarios(reading, self.objectives, self.settings, self.panel)
        elif self.settings or reading.chances:
            reading = for_one_call(reading, self.settings, self.inputs)
        excesses = list[Excess]()
        for line, limit in enumerate(reading.limits):
            with at("subject_to", line):
                found = () if limit.is_rule else excesses_of(limit, self.equality_tolerance)
                excesses += [Excess(line, node, self._size_of(sides)) for node, sides in found]
        return reading._replace(excesses=excesses)


def _known_parts(node: Node) -> list[Node]:
    return [part for each in node.args for part in _known_parts(each)] if node.has_results else [node]


def _one_number(value: Array, node: Node) -> float:
    if value.shape[1] > 1 or value.dtype == object:
        what = "is text" if value.dtype == object else f"has {value.shape[1]} elements"
        raise FormulaError(
            f"{node.text or 'it'} {what}, and an objective is one number; use sum, mean or max"
        )
    return float(value[0, 0])


def _flat(parts: list[Array]) -> Numbers:
    return tuple(np.concatenate(parts).tolist()) if parts else ()
