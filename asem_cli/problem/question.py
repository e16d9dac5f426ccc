"""A user's goal as the engine's question."""

from collections.abc import Sequence

import numpy as np

from asem_cli.engine.core.question import Learnt, Meaning, Outputs, Question, Terms, Traits
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.formulas.cutting import Shape, shape_of
from asem_cli.formulas.functions import joined
from asem_cli.formulas.tree import negative
from asem_cli.problem.composite import CompiledFormulas
from asem_cli.problem.goal import Goal
from asem_cli.problem.kinds import Choice
from asem_cli.problem.rounding import Rounding
from asem_cli.problem.rules import Rules
from asem_cli.simulator.outcome import Given, Results


class UserQuestion(Question):
    """This is a goal for whole designs: with no contexts, or as a worst case over some scenarios."""

    def __init__(self, goal: Goal, columns: dict[str, list[str]]) -> None:
        """`columns` are those of each table that the model reads."""
        self.goal, designs, reading = goal, goal.designs, goal.reading()
        self._rules, self._rounding = Rules(goal), Rounding()
        self.meanings = [
            Meaning(slot.kind.numbers(columns.get(name)), slot.kind.zero, slot.variable.is_logarithmic_count)
            for name, place in designs.places.items()
            for slot in designs.slots[place]
        ]
        self._compile({})
        shape, objective = self._shape, [node for group in self._groups[:-1] for node in group]
        self.traits = Traits(
            count_objectives=1 + len(goal.further),
            has_structure=any(node.has_variables for node in objective) or len(objective) > len(shape.rest),
            is_objective_known=reading.objective is not None and not reading.objective.has_results,
            is_fit=any(node.has_results for node in shape.squares)
            and not any(node.has_results for node in (*shape.rest, *shape.absolutes, *shape.worst)),
            has_rules=bool(goal.rules),
            has_conditions=bool(goal.conditions),
            has_equalities=any(each.equalities for each in reading.limits if not each.is_rule),
        )
        # Of the inequalities, at the first evaluation that worked.
        self._limit_lengths: list[int] = []
        self._has_outputs = False

    def outputs(self, x: Sequence[Choice], given: Given) -> Outputs:
        """Return what to tell the search of an evaluation."""
        goal = self.goal
        f, inequalities, equalities = goal.judge(x, given, self._limit_lengths)
        if not f < np.inf:
            return f, inequalities, equalities
        if not self._has_outputs:
            self._compile(given.results)
            self._has_outputs = True
        unnamed = self._formulas.unnamed_outputs(given)
        outputs = self._output_row(x, given.results, unnamed)
        several = goal.minimised(x, given) if goal.further else None
        moved = None if goal.further else self._rounding.moved(given.results)
        errors = None if moved is None else abs(self._output_row(x, moved, unnamed) - outputs)
        violation = goal.violation(x, given) if max(inequalities, default=0) > 0 else 0.0
        return f, inequalities, equalities, Learnt(outputs, errors, several, violation)

    def terms(self, points: Vector, outputs: Vector) -> Terms:
        rest, squares, absolutes, worst, limits, unnamed = self._formulas(self._groups, points, outputs)
        if self.goal.objective is None or self._has_remainder:
            rest, unnamed = np.hstack([rest, unnamed[:, :1]]), unnamed[:, 1:]
        return Terms(rest, squares, absolutes, worst, np.hstack([unnamed, limits]))

    def known_objective(self, points: Vector) -> Vector:
        return Terms(*self._formulas(self._groups[:-1], points, points[:, :0])).objective()

    def rules(self, points: Vector) -> tuple[Vector, Vector]:
        return self._rules.excesses(self.held(points))

    def keeps_rules(self, points: Vector) -> Mask:
        return self._rules.are_kept(points)

    def is_clear_of_rules(self, point: Vector) -> bool:
        return self._rules.are_clear(point)

    def held(self, points: Vector) -> Vector:
        return self.goal.conditions.held(points)

    def all_designs(self, most: int) -> Vector | None:
        designs = self.goal.designs
        if not self.traits.limits_points:
            return None
        points = designs.space.start[None]
        # One variable at a time, since conditions may leave few of very many combinations.
        for place in (designs.places[name] for name in self.goal.conditions.order):
            for index in range(place.start, place.stop):
                is_off = self.goal.conditions.switched_off(points)[:, index]
                count, kept, varied = designs.count_values(index), points[is_off], points[~is_off]
                if len(varied) and len(kept) + count * len(varied) > most:
                    return None
                if len(varied):
                    varied = np.repeat(varied, int(count), axis=0)
                    varied[:, index] = designs.space.lower[index] + np.arange(len(varied)) % int(count)
                points = np.vstack([kept, varied])
        allowed: Vector = points[self.keeps_rules(points)]
        return allowed

    def _compile(self, results: Results) -> None:
        goal, reading = self.goal, self.goal.reading(results)
        formulas = self._formulas = CompiledFormulas(goal, results=results)
        if goal.further:
            pairs = zip(goal.objectives, reading.objectives, strict=True)
            self._shape = Shape([negative(node) if each.maximize else node for each, node in pairs])
        else:
            self._shape = shape_of(reading.objective, goal.sign) if reading.objective else Shape()
        # These are the fields of `Terms`, in order.
        self._groups = [list(map(formulas.parts.cut, group)) for group in vars(self._shape).values()]
        self._groups.append(formulas.cut_constraints([each.node for each in reading.excesses]))
        # A vector of another length is resampled, which changes its sums. One more output makes up for that.
        self._has_remainder = not goal.further and any(map(formulas.parts.has_vector, reading.objectives))

    def _output_row(self, x: Sequence[Choice], results: Results, unnamed: list[float]) -> Vector:
        formulas, exact = self._formulas, self.goal.evaluation(x, results)
        parts = formulas.part_values(exact, results)
        outputs = formulas.output_row(parts, [0.0] * self._has_remainder + unnamed)
        is_resampled = self._has_remainder and list(map(len, parts)) != formulas.lengths
        if is_resampled and (point := self.goal.designs.locate(x)) is not None:
            none = np.zeros((1, 0))
            groups = (joined(none, *exact.all(each)) for each in vars(self._shape).values())
            exact_objective = Terms(*groups, limits=none).objective()  # type: ignore[misc]
            modelled = self.terms(point[None], outputs[None]).objective()
            outputs[sum(formulas.lengths)] = (exact_objective - modelled)[0]
        return outputs
