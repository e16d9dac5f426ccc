"""A user's goal as the engine's question across settings."""

from collections.abc import Callable
from functools import partial
from itertools import compress

import numpy as np

from asem_cli.engine.core.question import Traits
from asem_cli.engine.core.settings import Bar, SettingsQuestion
from asem_cli.engine.core.space import Vector
from asem_cli.formulas.cutting import Outputs as Parts
from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.functions import joined
from asem_cli.formulas.limits import Limit, excesses_of
from asem_cli.formulas.tree import CHANCE, EACH, OUTPUT, RESULT, Array, Node, negative
from asem_cli.problem.places import Places
from asem_cli.problem.question import guarded, resampled
from asem_cli.problem.reading import at, wanted_chance
from asem_cli.problem.user import UserProblem
from asem_cli.simulator.outcome import Given, Results

# With more outputs than this, the worst excess of each limit is modelled in their place.
MAX_OUTPUTS = 100
# Below this index a chance falls as a power, so that a search can tell one hopeless design from another.
TAIL = -2.0


class UserSettingsQuestion(SettingsQuestion):
    """Its outputs are the parts of one call's formulas, then any objective and constraints with no name."""

    def __init__(self, problem: UserProblem) -> None:
        from scipy.special import ndtri

        goal = self._goal = problem.goal
        self.layout = layout = Places(goal, problem.question().meanings)
        self.space, self.modelled, self.count_draws = layout.space, layout.modelled, layout.count_draws
        self.meanings = list(compress(layout.meanings, layout.modelled))
        self.traits = Traits(count_objectives=1 + len(goal.further))
        reading = goal.stated()
        self._keys = [each.node.key for each in reading.chances]
        self.count_scenarios, self.count_chances, self.costs = (
            goal.settings.count,
            len(self._keys),
            goal.settings.costs,
        )
        wanted = filter(None, map(wanted_chance, reading.limits))
        self.bars = [
            Bar(self._keys.index(node.key), side, float(ndtri(chance))) for node, side, chance in wanted
        ]
        trees = [
            *reading.objectives,
            *(each.condition for each in reading.limits),
            *(each.node for each in reading.chances),
        ]
        self.needs_all = any(node.op == EACH and node.has_results for tree in trees for node in tree.walk())
        self._has_unnamed = goal.objective is None or problem.definition.count_constraints() != 0
        self._lengths: list[int] | None = None
        self._cut({}, is_whole=False)

    def outputs(self, place: Vector, given: Given) -> Vector:
        """Of a call that worked."""
        if self._lengths is None:
            self._cut(given.results, is_whole=False)
            if sum(map(len, self._values(place, given.results))) > MAX_OUTPUTS:
                self._cut(given.results, is_whole=True)
            self._lengths = list(map(len, self._values(place, given.results)))
            self._ends = [0, *np.cumsum(self._lengths, dtype=int).tolist()]
        unnamed = [
            *([self._goal.sign * given.objective] if self._goal.objective is None else []),
            *given.constraints,
        ]
        return np.concatenate([*map(resampled, self._values(place, given.results), self._lengths), unnamed])

    def places(
        self, points: Vector, scenarios: np.ndarray, level: int, draws: Vector | None = None
    ) -> Vector:
        return self.layout(points, scenarios, level, draws)

    def judged(self, places: Vector, outputs: Vector, indices: Vector) -> tuple[Vector, Vector]:
        evaluate, none = self._evaluation(places, outputs, indices), places[:, :0]
        with at("subject_to" if self._limits else "minimize"):
            objectives, limits = (
                joined(none, *evaluate.all(each)) for each in (self._objectives, self._limits)
            )
        unnamed = outputs[:, self._ends[-1] :]
        if self._goal.objective is None:
            objectives, unnamed = unnamed[:, :1], unnamed[:, 1:]
        return objectives, np.hstack([unnamed, limits])

    def excesses(self, chance: int, places: Vector, outputs: Vector) -> Vector:
        with at(*self._goal.stated().chances[chance].place):
            return joined(
                places[:, :0], *self._evaluation(places, outputs, places[:, :0]).all(self._chances[chance])
            )

    def _cut(self, results: Results, *, is_whole: bool) -> None:
        goal, reading = self._goal, self._goal.stated(results)
        parts = self._parts = Parts([name for name, each in results.items() if isinstance(each, np.ndarray)])

        def cut(node: Node, *, is_excess: bool = True) -> Node:
            if is_whole and node.has_results and not node.spans_calls:
                return parts.whole(Node("worst", node) if is_excess else node)
            return parts.cut(node)

        def excesses(limit: Limit) -> list[Node]:
            return [cut(node) for node, _ in excesses_of(limit, goal.equality_tolerance)]

        pairs = zip(goal.objectives, reading.objectives, strict=True)
        self._objectives = [
            cut(negative(node) if each.maximize else node, is_excess=False) for each, node in pairs
        ]
        others = (each for each in reading.limits if not each.is_rule and not wanted_chance(each))
        self._limits = [node for each in others for node in excesses(each)]
        self.needs_nominal = bool(parts.parts) or self._has_unnamed
        self._chances = [excesses(each.limit) for each in reading.chances]
        self._keys = [each.node.key for each in reading.chances]

    def _values(self, place: Vector, results: Results) -> list[Array]:
        leaves = self.layout.leaves(place[None])

        def leaf(node: Node) -> Array:
            if node.op == EACH:
                return self._over_scenarios(node, place[None])
            return np.reshape(results[node.value], (1, -1)) if node.op == RESULT else leaves(node)

        with at("subject_to"):
            return list(map(partial(guarded, Evaluation(leaf)), self._parts.parts))

    def _evaluation(self, places: Vector, outputs: Vector, indices: Vector) -> Evaluation:
        leaves: Callable[[Node], Array] = self.layout.leaves(places)

        def leaf(node: Node) -> Array:
            if node.op == OUTPUT:
                return outputs[:, self._ends[node.value] : self._ends[node.value + 1]]
            if node.op == CHANCE:
                return _chances(indices[:, [self._keys.index(node.key)]])
            if node.op == EACH and node.has_results:
                runs = joined(places[:, :0], evaluate(node.args[0])).reshape(
                    len(places) // self.count_scenarios, -1
                )
                return np.repeat(runs, self.count_scenarios, axis=0)
            return self._over_scenarios(node, places) if node.op == EACH else leaves(node)

        evaluate = Evaluation(leaf, is_lenient=True)
        return evaluate

    def _over_scenarios(self, node: Node, places: Vector) -> Array:
        """Of what needs no result."""
        every = self.layout.in_all_scenarios(places)
        values = self._evaluation(every, every[:, :0], every[:, :0])(node.args[0])
        return joined(every[:, :0], values).reshape(len(places), -1)


def _chances(indices: Vector) -> Vector:
    from scipy.special import ndtr

    return np.asarray(ndtr(np.maximum(indices, TAIL)) / (1 + np.maximum(TAIL - indices, 0)))
