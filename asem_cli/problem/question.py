"""A user's goal as the engine's question."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from asem_cli.engine.core.gateway import MAX_CONSTRAINTS
from asem_cli.engine.core.question import Learnt, Meaning, Question, Terms, Traits
from asem_cli.engine.core.search import Outputs
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.formulas.cutting import Outputs as Parts
from asem_cli.formulas.cutting import Shape, shape_of
from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.functions import joined
from asem_cli.formulas.tree import OUTPUT, RESULT, Array, Node, Undefined, negative
from asem_cli.problem.goal import Goal
from asem_cli.problem.kinds import Choice
from asem_cli.problem.rounding import Rounding
from asem_cli.problem.rules import Rules
from asem_cli.simulator.outcome import Given, Results

# It stands for an infinite part of a finite objective.
HUGE = 1e30


class Cut:
    """The outputs to model, and the known formulas of them."""

    def __init__(self, goal: Goal, results: Results) -> None:
        vectors = [name for name, each in results.items() if isinstance(each, np.ndarray)]
        reading, parts = goal.reading(results), Parts(vectors)
        if goal.further:
            pairs = zip(goal.objectives, reading.objectives, strict=True)
            shape = Shape([negative(node) if each.maximize else node for each, node in pairs])
        else:
            shape = shape_of(reading.objective, goal.sign) if reading.objective else Shape()
        limits = [each.node for each in reading.excesses]
        self.groups = [
            [parts.cut(node) for node in group]
            for group in (shape.rest, shape.squares, shape.absolutes, shape.worst, limits)
        ]
        self.parts, self.shape = parts.parts, shape
        # A vector of another length is resampled, which changes its sums. One more output makes up for that.
        self.has_remainder = not goal.further and any(map(parts.has_vector, reading.objectives))
        objective = [node for group in self.groups[:-1] for node in group]
        self.is_objective_known = reading.objective is not None and not reading.objective.has_results
        self.is_fit = any(node.has_results for node in shape.squares) and not any(
            node.has_results for node in (*shape.rest, *shape.absolutes, *shape.worst)
        )
        self.has_shape = any(node.has_variables for node in objective) or len(objective) > len(shape.rest)


class UserQuestion(Question):
    """Its outputs are the parts of the formulas, then any objective and constraints that have no name."""

    def __init__(self, goal: Goal, has_constraints: bool, columns: dict[str, list[str]]) -> None:
        """`columns` are those of each table that the model reads."""
        self._goal, designs = goal, goal.designs
        self._rules, self._cut, self._rounding = Rules(goal), Cut(goal, {}), Rounding()
        self.meanings = [
            Meaning(slot.kind.numbers(columns.get(name)), slot.kind.zero, slot.variable.is_logarithmic_count)
            for name, place in designs.places.items()
            for slot in designs.slots[place]
        ]
        has_limits = has_constraints or bool(self._cut.groups[-1])
        is_sizing = has_limits and bool(self.catalogues) and bool(designs.space.integer.all())
        self.traits = Traits(
            count_objectives=1 + len(goal.further),
            is_structured=self._cut.has_shape or bool(goal.rules or self.logarithmic) or is_sizing,
            is_objective_known=self._cut.is_objective_known,
            is_fit=self._cut.is_fit,
            has_rules=bool(goal.rules),
            has_conditions=bool(goal.conditions),
            has_equalities=any(each.equalities for each in goal.reading().limits if not each.is_rule),
        )
        # Of the parts and of the inequalities, at the first call that worked.
        self._lengths: list[int] | None = None
        self._limit_lengths: list[int] = []

    def outputs(self, x: Sequence[Choice], given: Given) -> Outputs:
        """What to tell the search of a call."""
        f, inequalities, equalities = self._goal.judge(x, given, self._limit_lengths)
        if not f < np.inf:
            return f, inequalities, equalities
        if self._lengths is None:
            self._cut = Cut(self._goal, given.results)
            self._lengths = [len(each) for each in self._parts(x, given.results)]
            self.traits.is_structured |= len(inequalities) > MAX_CONSTRAINTS
        unnamed = [*([f] if self._goal.objective is None else []), *given.constraints]
        outputs = self._joined(x, given.results, unnamed)
        several = self._goal.minimised(x, given) if self._goal.further else None
        moved = self._rounding.moved(given.results) if self.traits.is_structured and several is None else None
        errors = None if moved is None else abs(self._joined(x, moved, unnamed) - outputs)
        violation = self._goal.violation(x, given) if max(inequalities, default=0) > 0 else 0.0
        return f, inequalities, equalities, Learnt(outputs, errors, several, violation)

    def terms(self, points: Vector, outputs: Vector) -> Terms:
        ends, variable = self._ends, self._goal.designs.of_points(points)
        evaluate = Evaluation(
            lambda node: (
                outputs[:, ends[node.value] : ends[node.value + 1]] if node.op == OUTPUT else variable(node)
            ),
            is_lenient=True,
        )
        rest, squares, absolutes, worst, limits = (
            joined(outputs[:, :0], *evaluate.all(group)) for group in self._cut.groups
        )
        unnamed = outputs[:, ends[-1] :]
        if self._goal.objective is None or self._cut.has_remainder:
            rest, unnamed = np.hstack([rest, unnamed[:, :1]]), unnamed[:, 1:]
        return Terms(rest, squares, absolutes, worst, np.hstack([unnamed, limits]))

    def known_objective(self, points: Vector) -> Vector:
        evaluate = Evaluation(self._goal.designs.of_points(points), is_lenient=True)
        parts = (joined(points[:, :0], *evaluate.all(group)) for group in self._cut.groups[:-1])
        return Terms(*parts, limits=points[:, :0]).objective()  # type: ignore[misc]

    def rules(self, points: Vector) -> tuple[Vector, Vector]:
        return self._rules.excesses(self.held(points))

    def keeps_rules(self, points: Vector) -> Mask:
        return self._rules.are_kept(points)

    def is_clear_of_rules(self, point: Vector) -> bool:
        return self._rules.are_clear(point)

    def held(self, points: Vector) -> Vector:
        return self._goal.conditions.held(points)

    def all_designs(self, most: int) -> Vector | None:
        designs = self._goal.designs
        if not self.traits.limits_points:
            return None
        points = designs.space.start[None]
        # One variable at a time, since conditions may leave few of very many combinations.
        for place in (designs.places[name] for name in self._goal.conditions.order):
            for index in range(place.start, place.stop):
                is_off = self._goal.conditions.switched_off(points)[:, index]
                count, kept, varied = designs.count_values(index), points[is_off], points[~is_off]
                if len(varied) and len(kept) + count * len(varied) > most:
                    return None
                if len(varied):
                    varied = np.repeat(varied, int(count), axis=0)
                    varied[:, index] = designs.space.lower[index] + np.arange(len(varied)) % int(count)
                points = np.vstack([kept, varied])
        allowed: Vector = points[self.keeps_rules(points)]
        return allowed

    @cached_property
    def _ends(self) -> list[int]:
        assert self._lengths is not None
        return [0, *np.cumsum(self._lengths, dtype=int).tolist()]

    def _parts(self, x: Sequence[Choice], results: Results) -> list[Array]:
        evaluate = self._goal.evaluation(x, results)
        return [
            np.atleast_1d(results[node.value]) if node.op == RESULT else guarded(evaluate, node)
            for node in self._cut.parts
        ]

    def _joined(self, x: Sequence[Choice], results: Results, unnamed: list[float]) -> Vector:
        parts, lengths = self._parts(x, results), self._lengths or []
        outputs = np.concatenate([*map(resampled, parts, lengths), [0.0] * self._cut.has_remainder, unnamed])
        if self._cut.has_remainder and list(map(len, parts)) != lengths:
            evaluate, point = self._goal.evaluation(x, results), self._goal.designs.locate(x)
            none = np.zeros((1, 0))
            groups = (joined(none, *evaluate.all(each)) for each in vars(self._cut.shape).values())
            exact = Terms(*groups, limits=none).objective()  # type: ignore[misc]
            if point is not None:
                outputs[sum(lengths)] = (exact - self.terms(point[None], outputs[None]).objective())[0]
        return outputs


def guarded(evaluate: Evaluation, part: Node) -> Array:
    """The call has a value, so a part that has none lies in a branch that was not taken."""
    try:
        (values,) = evaluate(part)
    except Undefined:
        return np.zeros(1)
    found: Array = np.nan_to_num(values, posinf=HUGE, neginf=-HUGE)
    return found


def resampled(values: Array, length: int) -> Array:
    """A simulator may choose its own time steps.

    The extremes stay, since limits and worst cases need them.
    """
    if len(values) == length:
        return values
    found: Array = np.interp(np.linspace(0, 1, length), np.linspace(0, 1, len(values)), values)
    found[found.argmin()], found[found.argmax()] = values.min(), values.max()
    return found
