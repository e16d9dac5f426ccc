"""A goal's formulas as trees: as they are stated, for one call, and for a design in several scenarios."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from asem_cli.files.document import Place
from asem_cli.files.models import Fault
from asem_cli.formulas.limits import Limit, as_limit, read_limit
from asem_cli.formulas.names import Scope
from asem_cli.formulas.placing import Placement, Placing, chance_name
from asem_cli.formulas.tree import CHANCE, RESULT, VARIABLE, FormulaError, Node, constant
from asem_cli.problem.settings import Inputs, Settings

# It stands for what one call cannot show. No call has a result of this name.
UNSEEN = Node(RESULT, value="")


class Objective(NamedTuple):
    text: str
    maximize: bool
    # Where the problem states it.
    place: Place

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0


class Excess(NamedTuple):
    """At most 0 where it holds."""

    # In `subject_to`.
    line: int
    node: Node
    # Of the limit, which makes violations in different units comparable.
    size: Node


class Chance(NamedTuple):
    node: Node
    # What must hold.
    limit: Limit
    place: Place


class Reading(NamedTuple):
    objectives: list[Node]
    limits: list[Limit]
    formulas: dict[str, Node]
    # Of the limits that are no rules. An equality has one for each side of its tolerance.
    excesses: list[Excess]
    # The results that the objective and the limits need, each with a place that names it.
    needs: dict[str, Place]
    chances: list[Chance]
    # With several calls of a design: each limit in each of their scenarios.
    by_scenario: dict[int, list[Limit]]

    @property
    def objective(self) -> Node | None:
        """The first."""
        return next(iter(self.objectives), None)


@contextmanager
def at(*place: str | int) -> Iterator[None]:
    try:
        yield
    except FormulaError as error:
        raise Fault(str(error), *place) from None


def read(
    scope: Scope, objectives: Sequence[Objective], subject_to: Sequence[str], tolerance: float | None
) -> Reading:
    """An input of a setting is a variable in it."""
    reading = Reading([], [], {}, [], {}, [], {})
    for name in scope.formulas:
        with at("formulas", name):
            reading.formulas[name] = scope.formula(name)
    for line, text in enumerate(subject_to):
        with at("subject_to", line):
            reading.limits.append(limit := read_limit(text, scope, tolerance))
            _refuse_impossible_chance(limit)
    trees: list[tuple[Place, Node]] = []
    for objective in objectives:
        with at(*objective.place):
            reading.objectives.append(scope.read_objective(objective.text))
        trees.append((objective.place, reading.objectives[-1]))
    trees += [(("subject_to", line), limit.condition) for line, limit in enumerate(reading.limits)]
    shown: list[tuple[Place, Node]] = [(("formulas", name), node) for name, node in reading.formulas.items()]
    chances: dict[str, Chance] = {}
    for place, tree in (*trees, *shown):
        for node in (each for each in tree.walk() if each.op == CHANCE and each.key not in chances):
            with at(*place):
                limit = as_limit(node.args[0].text or "its condition", node.args[0], scope, tolerance)
            chances[node.key] = Chance(node, limit, place)
    reading.chances.extend(chances.values())
    for place, tree in (*trees, *((each.place, each.node) for each in reading.chances)):
        for name in tree.leaves(RESULT):
            # The line to show is that of the first formula with this name in it.
            own = (
                at for at, node in shown if name in scope.formulas[str(at[1])] and name in node.leaves(RESULT)
            )
            reading.needs.setdefault(name, next(own, place))
    return reading


def wanted_chance(limit: Limit) -> tuple[Node, float, float] | None:
    """Of a line that compares a chance with a number: the chance, 1 for "at least" or -1, the number."""
    condition = limit.condition
    if condition.op not in ("<", "<=", ">", ">=") or len(condition.args) != 2:
        return None
    for side, (own, other) in zip((1.0, -1.0), (condition.args, condition.args[::-1]), strict=True):
        if own.op == CHANCE and other.number is not None:
            return own, side if condition.op.startswith(">") else -side, other.number
    return None


def _refuse_impossible_chance(limit: Limit) -> None:
    if (wanted := wanted_chance(limit)) and not 0 < wanted[2] < 1:
        hint = f"; for {wanted[2]:g}%, write {wanted[2] / 100:g}" if 1 < wanted[2] < 100 else ""
        raise FormulaError(f"a chance that can be shown lies above 0 and below 1, not at {wanted[2]:g}{hint}")


def for_one_call(stated: Reading, settings: Settings, inputs: Inputs | None) -> Reading:
    """What spans several calls is left out, and such an objective is 0.

    With no inputs it is for the first scenario, and the rules are those of all.
    """
    placing, own = _placing(stated, settings), Placement(settings.inputs() | (inputs or {}))

    def limit_of(limit: Limit) -> Limit:
        if limit.condition.spans_calls:
            return Limit(limit.text, UNSEEN, [], [])
        is_for_all = limit.is_rule and inputs is None
        return _rule(placing, limit, settings) if is_for_all else placing.limit(limit, own)

    return stated._replace(
        objectives=[constant(0.0) if each.spans_calls else placing(each, own) for each in stated.objectives],
        limits=list(map(limit_of, stated.limits)),
        formulas={name: placing(node, own) for name, node in stated.formulas.items() if not node.spans_calls},
        chances=[each._replace(limit=limit_of(each.limit)) for each in stated.chances],
    )


def for_scenarios(
    stated: Reading, objectives: Sequence[Objective], settings: Settings, panel: Sequence[int]
) -> Reading:
    """Each limit holds in all of the panel, and each objective counts at its worst."""
    placing = _placing(stated, settings)
    placements: Mapping[int, Placement] = {number: settings.placements[number] for number in panel}
    by_scenario = {
        number: [placing.limit(limit, own) for limit in stated.limits] for number, own in placements.items()
    }
    worst = [
        _joined(
            "minimum" if objective.maximize else "maximum",
            [placing(node, own) for own in placements.values()],
        )
        for objective, node in zip(objectives, stated.objectives, strict=True)
    ]
    limits = [
        _rule(placing, limit, settings)
        if limit.is_rule
        else _all_of([each[line] for each in by_scenario.values()])
        for line, limit in enumerate(stated.limits)
    ]
    formulas = {
        name + own.suffix: placing(node, own)
        for own in placements.values()
        for name, node in stated.formulas.items()
    }
    needs = {name + own.suffix: place for own in placements.values() for name, place in stated.needs.items()}
    needs |= {chance_name(number): each.place for number, each in enumerate(stated.chances)}
    chances = [
        each._replace(limit=_all_of([placing.limit(each.limit, own) for own in placements.values()]))
        for each in stated.chances
    ]
    return Reading(worst, limits, formulas, [], needs, chances, by_scenario)


def _placing(stated: Reading, settings: Settings) -> Placing:
    return Placing(settings.placements, [each.node.key for each in stated.chances])


def _rule(placing: Placing, limit: Limit, settings: Settings) -> Limit:
    named = [name for name, _ in limit.condition.leaves(VARIABLE) if name in settings.names]
    differing = {tuple(map(each.inputs.get, named)): each for each in settings.placements}
    return _all_of([placing.limit(limit, each) for each in differing.values()])


def _all_of(limits: list[Limit]) -> Limit:
    conditions = _distinct([each.condition for each in limits])
    return Limit(
        limits[0].text,
        conditions[0] if len(conditions) == 1 else _joined("and", [Node("all", each) for each in conditions]),
        _distinct([node for each in limits for node in each.inequalities]),
        _distinct([node for each in limits for node in each.equalities]),
    )


def _joined(op: str, nodes: list[Node]) -> Node:
    nodes = _distinct(nodes)
    return nodes[0] if len(nodes) == 1 else Node(op, *nodes, text=nodes[0].text, is_join=True)


def _distinct(nodes: list[Node]) -> list[Node]:
    return list({each.key: each for each in nodes}.values())
