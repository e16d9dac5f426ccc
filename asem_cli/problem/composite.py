"""The one compiled form of a goal's formulas, for the search, for `suggest` and for the analysis.

The formulas are cut into outputs, which a surrogate learns, and a known function of the design, its context
and those outputs. That function takes many rows at once, and an integer may be fractional in them.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from asem_cli.engine.core.gateway import MAX_CONSTRAINTS
from asem_cli.engine.core.space import Vector
from asem_cli.formulas.cutting import Outputs as Parts
from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.functions import joined
from asem_cli.formulas.tree import CHANCE, EACH, OUTPUT, RESULT, Array, Node, Undefined
from asem_cli.problem.goal import Goal
from asem_cli.problem.places import Places
from asem_cli.simulator.outcome import Given, Results

# It stands for an infinite part of a finite objective.
HUGE = 1e30
# Below this β a probability falls as a power, so that a search can tell one hopeless design from another.
TAIL_BETA = -2.0


class CompiledFormulas:
    """A row of outputs has each part of the formulas, and then any objective and constraints with no name."""

    def __init__(self, goal: Goal, layout: Places | None = None, results: Results | None = None) -> None:
        """With a layout, a row of inputs is a design in a context, and otherwise it is a design.

        `results` are those of any evaluation that worked, and show which are vectors.
        """
        self._goal, self._layout, results = goal, layout, results or {}
        self.parts = Parts([name for name, each in results.items() if isinstance(each, np.ndarray)])
        self._chances = [each.node.key for each in goal.stated(results).chances]
        # Of each part, at the first evaluation that worked.
        self.lengths: list[int] = []

    def cut_constraints(self, constraints: list[Node]) -> list[Node]:
        """Very many become one vector of outputs, since each formula would take its own time."""
        if len(constraints) <= MAX_CONSTRAINTS or any(each.spans_calls for each in constraints):
            return list(map(self.parts.cut, constraints))
        return [self.parts.whole(Node("list", *constraints, is_join=True))]

    def part_values(self, exact: Evaluation, results: Results) -> list[Array]:
        """Work out each part for one evaluation."""
        return [
            np.atleast_1d(results[node.value]) if node.op == RESULT else _defined(exact, node)
            for node in self.parts.parts
        ]

    def output_row(self, part_values: list[Array], unnamed: Sequence[float]) -> Vector:
        self.lengths = self.lengths or list(map(len, part_values))
        return np.concatenate([*map(resampled, part_values, self.lengths), unnamed])

    def unnamed_outputs(self, given: Given) -> list[float]:
        objective = [self._goal.sign * given.objective] if self._goal.objective is None else []
        return [*objective, *given.constraints]

    def __call__(
        self, groups: Sequence[list[Node]], inputs: Vector, outputs: Vector, betas: Vector | None = None
    ) -> list[Vector]:
        """Return each group of cut formulas as (rows, elements), and last the outputs with no name."""
        ends = [0, *accumulate(self.lengths)]
        parts = {number: outputs[:, start:end] for number, (start, end) in enumerate(pairwise(ends))}
        evaluate = self.evaluation(inputs, parts, betas)
        return [*(joined(inputs[:, :0], *evaluate.all(each)) for each in groups), outputs[:, ends[-1] :]]

    def evaluation(
        self,
        inputs: Vector,
        outputs: Mapping[Any, Array],
        betas: Vector | None = None,
        *,
        is_lenient: bool = True,
    ) -> Evaluation:
        """`outputs` has the parts by their numbers, or the results by their names."""
        variable: Callable[[Node], Array] = (
            self._layout.leaves if self._layout else self._goal.designs.of_points
        )(inputs)
        count_scenarios = self._goal.settings.count

        def leaf(node: Node) -> Array:
            if node.op in (OUTPUT, RESULT):
                return outputs[node.value]
            if node.op == CHANCE and betas is not None:
                return _probabilities(betas[:, [self._chances.index(node.key)]])
            if node.op != EACH or self._layout is None:
                return variable(node)
            if node.has_results:
                runs = joined(inputs[:, :0], evaluate(node.args[0])).reshape(
                    len(inputs) // count_scenarios, -1
                )
                return np.repeat(runs, count_scenarios, axis=0)
            every = self._layout.in_all_scenarios(inputs)
            return joined(every[:, :0], self.evaluation(every, {})(node.args[0])).reshape(len(inputs), -1)

        evaluate = Evaluation(leaf, is_lenient=is_lenient)
        return evaluate


def resampled(values: Array, length: int) -> Array:
    """A simulator may choose its own time steps. The extremes stay, since constraints need them."""
    if len(values) == length:
        return values
    found: Array = np.interp(np.linspace(0, 1, length), np.linspace(0, 1, len(values)), values)
    found[found.argmin()], found[found.argmax()] = values.min(), values.max()
    return found


def _defined(exact: Evaluation, part: Node) -> Array:
    """The evaluation has a value, so a part that has none lies in a branch that was not taken."""
    try:
        (values,) = exact(part)
    except Undefined:
        return np.zeros(1)
    found: Array = np.nan_to_num(values, posinf=HUGE, neginf=-HUGE)
    return found


def _probabilities(betas: Vector) -> Vector:
    from scipy.special import ndtr

    return np.asarray(ndtr(np.maximum(betas, TAIL_BETA)) / (1 + np.maximum(TAIL_BETA - betas, 0)))
