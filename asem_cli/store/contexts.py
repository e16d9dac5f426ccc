"""A user's scenarios, uncertain inputs and fidelities as the engine's contexts."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from asem_cli.engine.core.contexts import ChanceConstraint, Contexts, Observation
from asem_cli.engine.core.question import Outputs, Question, Traits
from asem_cli.engine.core.space import Vector
from asem_cli.engine.surrogate.surrogate import MAX_OUTPUTS
from asem_cli.formulas.limits import Limit, excesses_of
from asem_cli.formulas.tree import EACH, Array, Node, negative
from asem_cli.problem.composite import CompiledFormulas
from asem_cli.problem.goal import FAILED
from asem_cli.problem.places import Places
from asem_cli.problem.question import UserQuestion
from asem_cli.problem.reading import at, wanted_chance
from asem_cli.problem.user import UserProblem
from asem_cli.simulator.outcome import Results
from asem_cli.store.bundles import bundle
from asem_cli.store.entry import Entry


class UserContexts(Contexts):
    """The record of each observation is its entry in the journal."""

    def __init__(self, problem: UserProblem) -> None:
        from scipy.special import ndtri

        self._problem, self._goal, reading = problem, problem.goal, problem.goal.stated()
        self.layout = layout = Places(problem.goal, problem.question().meanings)
        self.modelled, self.input_space = layout.modelled, layout.space.select(layout.modelled)
        self.input_question = Question()
        self.input_question.meanings = list(compress(layout.meanings, layout.modelled))
        self.input_question.traits = Traits(count_objectives=1 + len(self._goal.further))
        self.count_draws, self.tells_scenarios_apart = layout.count_draws, layout.tells_scenarios_apart
        self.count_scenarios, self.costs = self._goal.settings.count, self._goal.settings.costs
        keys = [each.node.key for each in reading.chances]
        self.count_chances = len(keys)
        self.chance_constraints = [
            ChanceConstraint(keys.index(node.key), side, float(ndtri(probability)))
            for node, side, probability in filter(None, map(wanted_chance, reading.limits))
        ]
        trees = [*reading.objectives, *(each.condition for each in reading.limits)]
        nodes = (node for tree in (*trees, *(each.node for each in reading.chances)) for node in tree.walk())
        self.couples_scenarios = any(node.op == EACH and node.has_results for node in nodes)
        self._worst_cases: dict[tuple[int, ...], UserQuestion] = {}
        self._has_outputs = False
        self._compile({}, is_condensed=False)

    def observation(self, entry: Entry, *, has_failed: bool) -> Observation | None:
        """Return None if today's problem has no such context."""
        if (found := self.layout.of_call(entry.x, entry.setting)) is None:
            return None
        context, inputs = found
        return Observation(context, inputs, None if has_failed else self._outputs(inputs, entry), entry)

    def inputs(
        self, points: Vector, scenarios: np.ndarray, fidelity: int, draws: Vector | None = None
    ) -> Vector:
        return self.layout(points, scenarios, fidelity, draws)

    def evaluate(self, inputs: Vector, outputs: Vector, betas: Vector) -> tuple[Vector, Vector]:
        with at("subject_to" if self._constraints else "minimize"):
            objectives, constraints, unnamed = self._formulas(
                [self._objectives, self._constraints], inputs, outputs, betas
            )
        if self._goal.objective is None:
            objectives, unnamed = unnamed[:, :1], unnamed[:, 1:]
        return objectives, np.hstack([unnamed, constraints])

    def limit_states(self, chance: int, inputs: Vector, outputs: Vector) -> Vector:
        with at(*self._goal.stated().chances[chance].place):
            return self._formulas([self._limit_states[chance]], inputs, outputs)[0]

    def worst_case(self, scenarios: Sequence[int]) -> UserQuestion:
        if (key := tuple(scenarios)) not in self._worst_cases:
            self._worst_cases[key] = self._problem.question(self._goal.over(key))
        return self._worst_cases[key]

    def worst_case_outputs(self, scenarios: Sequence[int], found: Mapping[int, Observation]) -> Outputs:
        if any(each.outputs is None for each in found.values()):
            return FAILED
        question = self.worst_case(scenarios)
        entry = bundle(question.goal, {each: found[each].record for each in scenarios})
        return question.outputs(entry.x, entry) if question.goal.gives_value(entry.x, entry) else FAILED

    def _outputs(self, inputs: Vector, entry: Entry) -> Vector:
        if not self._has_outputs:
            self._compile(entry.results, is_condensed=False)
            if sum(map(len, self._part_values(inputs, entry.results))) > MAX_OUTPUTS:
                self._compile(entry.results, is_condensed=True)
            self._has_outputs = True
        formulas = self._formulas
        return formulas.output_row(self._part_values(inputs, entry.results), formulas.unnamed_outputs(entry))

    def _part_values(self, inputs: Vector, results: Results) -> list[Array]:
        rows = {name: np.reshape(each, (1, -1)) for name, each in results.items()}
        with at("subject_to"):
            return self._formulas.part_values(
                self._formulas.evaluation(inputs[None], rows, is_lenient=False), results
            )

    def _compile(self, results: Results, *, is_condensed: bool) -> None:
        """If `is_condensed`, the outputs are the objectives, and the worst of each run of constraints."""
        goal, reading = self._goal, self._goal.stated(results)
        self._formulas = CompiledFormulas(goal, self.layout, results)
        parts = self._formulas.parts

        def is_one_output(node: Node) -> bool:
            return is_condensed and node.has_results and not node.spans_calls

        def cut(limits: list[Limit]) -> list[Node]:
            nodes = [node for each in limits for node, _ in excesses_of(each, goal.equality_tolerance)]
            whole = list(filter(is_one_output, nodes))
            length = math.ceil(len(whole) / MAX_OUTPUTS) or 1
            runs = (Node("list", *whole[first : first + length]) for first in range(0, len(whole), length))
            condensed = [parts.whole(Node("worst", each)) for each in runs]
            return condensed + [parts.cut(each) for each in nodes if not is_one_output(each)]

        pairs = zip(goal.objectives, reading.objectives, strict=True)
        minimised = (negative(node) if each.maximize else node for each, node in pairs)
        self._objectives = [
            parts.whole(each) if is_one_output(each) else parts.cut(each) for each in minimised
        ]
        self._constraints = cut(
            [each for each in reading.limits if not (each.is_rule or wanted_chance(each))]
        )
        has_unnamed = goal.objective is None or self._problem.definition.count_constraints() != 0
        self.needs_nominal = bool(parts.parts) or has_unnamed
        self._limit_states = [cut([each.limit]) for each in reading.chances]
