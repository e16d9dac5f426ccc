"""Between a call's design and setting, and the row of numbers that the surrogate knows it by.

A place has the design as it is built, each uncertain input, the scenario's number, each of its inputs, and
the fidelity's number.
"""

from collections.abc import Callable, Sequence

import numpy as np

from asem_cli.engine.core.contexts import Context
from asem_cli.engine.core.question import Meaning
from asem_cli.engine.core.space import REAL_HORIZON, Space, Vector
from asem_cli.formulas.tree import Array, Node, as_row
from asem_cli.problem.designs import Values
from asem_cli.problem.goal import Goal
from asem_cli.problem.kinds import Catalogue, Choice, Labels
from asem_cli.problem.settings import Inputs

# The box of the places reaches so many deviations beyond the nominal values.
REACH = 4.0
# An input with more texts than this would swamp the surrogate.
MAX_LABELS = 100
# Up to so many scenarios are each a label too, since an input such as a node's number has no real order.
MAX_NUMBERED = 50


class Places:
    def __init__(self, goal: Goal, meanings: Sequence[Meaning]) -> None:
        """`meanings` are those of the design's own coordinates."""
        designs, settings = self._designs, self._settings = goal.designs, goal.settings
        self._size, self._conditions = len(designs.slots), goal.conditions
        # The slots whose actual value spans decades, and stands in a place as its logarithm.
        self._logarithmic = {
            index
            for index, spread in designs.spreads.items()
            if (designs.slots[index].variable.log or designs.slots[index].variable.series)
            and spread.is_relative
        }
        self.count_draws = len(designs.spreads) + len(settings.uncertain)
        self._scenario = self._size + len(settings.uncertain)
        kinds = {
            name: _kind([row[name] for row in settings.scenarios]) for name in settings.keys["scenarios"]
        }
        self._scenarios = np.array(
            [
                [number, *(kind.encode(settings.scenarios[number][name]) for name, kind in kinds.items())]
                for number in range(settings.count)
            ],
            dtype=float,
        )
        self.space = self._space(list(kinds.values()))
        is_useful = [
            name not in settings.titles and not (kind.is_unordered and len(kind.values) > MAX_LABELS)
            for name, kind in kinds.items()
        ]
        self.modelled = (self.space.lower < self.space.upper) & np.array(
            [*[True] * self._scenario, settings.count <= MAX_NUMBERED, *is_useful, True]
        )
        self.tells_scenarios_apart = (
            len(np.unique(self._scenarios[:, self.modelled[self._scenario : -1]], axis=0)) == settings.count
        )
        self.meanings = [
            *(
                Meaning(zero=np.nan if index in self._logarithmic else 0.0)
                if index in designs.spreads
                else each
                for index, each in enumerate(meanings)
            ),
            *[Meaning()] * (len(settings.uncertain) + 1),
            *(Meaning(kind.numbers(None)) for kind in kinds.values()),
            Meaning(),
        ]

    def __call__(
        self, points: Vector, scenarios: np.ndarray, level: int, draws: Vector | None = None
    ) -> Vector:
        built, inputs = points.copy(), self._drawn(points, draws)
        for index, values in zip(self._designs.spreads, inputs, strict=False):
            built[:, index] = self._coordinate(index, values)
        uncertain = inputs[len(self._designs.spreads) :]
        return np.column_stack(
            [built, *uncertain, self._scenarios[scenarios], np.full(len(points), float(level))]
        )

    def inputs(self, point: Vector, context: Context) -> Inputs:
        """As the model gets them, and the journal holds them."""
        found = self._settings.inputs(context.scenario, context.fidelity)
        if context.draw is None:
            return found
        names = [
            *(self._designs.slots[index].label for index in self._designs.spreads),
            *self._settings.uncertain,
        ]
        values = self._drawn(point[None], context.draw[None])
        return found | {name: float(f"{each[0]:.12g}") for name, each in zip(names, values, strict=True)}

    def of_call(self, x: Values, inputs: Inputs) -> tuple[Context, Vector] | None:
        """None if today's problem has no such call. Of a stored draw, the scores are not known."""
        designs, settings = self._designs, self._settings
        built = designs.as_built(x, inputs)
        coordinates = [
            self._coordinate(index, np.array(value, dtype=float))
            if index in designs.spreads and not isinstance(value, str)
            else slot.kind.nearest(value)
            for index, (slot, value) in enumerate(zip(designs.slots, built, strict=True))
        ]
        if any(each is None for each in coordinates) or (found := settings.locate(inputs)) is None:
            return None
        uncertain = [inputs[name] for name in settings.uncertain]
        place = np.array([*coordinates, *uncertain, *self._scenarios[found[0]], found[1]], dtype=float)
        is_nominal = inputs == settings.inputs(*found)
        return Context(*found, None if is_nominal else np.full(self.count_draws, np.nan)), place

    def in_all_scenarios(self, places: Vector) -> Vector:
        every = np.repeat(places, len(self._scenarios), axis=0)
        every[:, self._scenario : -1] = np.tile(self._scenarios, (len(places), 1))
        return every

    def leaves(self, places: Vector) -> Callable[[Node], Array]:
        """For formulas: a variable as it is built, or an input."""
        designs, settings = self._designs, self._settings
        of_design = designs.of_points(places)

        def leaf(node: Node) -> Array:
            name = node.value[0]
            if name in settings.uncertain:
                return places[:, [self._size + list(settings.uncertain).index(name)]]
            for rows, column in ((settings.scenarios, self._scenario), (settings.levels, -1)):
                if rows and name in rows[0]:
                    return np.asarray(as_row([row[name] for row in rows])[0][places[:, [column]].astype(int)])
            own = designs.places[name]
            if own.start not in designs.spreads:
                return of_design(node)
            return 10 ** places[:, own] if own.start in self._logarithmic else places[:, own]

        return leaf

    def _drawn(self, points: Vector, draws: Vector | None) -> list[Vector]:
        """The actual value of each variable with a tolerance, then of each uncertain input."""
        designs, uncertain = self._designs, self._settings.uncertain.values()
        nominal = [designs.slots[index].kind.relaxed(points[:, index], None) for index in designs.spreads]
        nominal += [np.full(len(points), each.nominal) for each in uncertain]
        if draws is None:
            return nominal
        spreads = [*designs.spreads.values(), *(each.spread for each in uncertain)]
        actual = [
            spread.actual(values, scores)
            for spread, values, scores in zip(spreads, nominal, draws.T, strict=True)
        ]
        if self._conditions:
            # A part that is not there has no tolerance.
            is_off = self._conditions.switched_off(points)
            for row, index in enumerate(designs.spreads):
                actual[row] = np.where(is_off[:, index], nominal[row], actual[row])
        return actual

    def _coordinate(self, index: int, values: Vector) -> Vector:
        return np.log10(np.maximum(values, 1e-300)) if index in self._logarithmic else values

    def _space(self, kinds: list[Catalogue]) -> Space:
        own, spreads = self._designs.space, list(self._designs.spreads)
        # A catalogue need not be in the order of its numbers.
        points = np.linspace(
            own.lower,
            own.upper,
            2 + max((len(self._designs.slots[each].variable.listed) for each in spreads), default=0),
        )
        ends = np.vstack(
            [
                self(
                    points,
                    np.zeros(len(points), dtype=int),
                    0,
                    np.full((len(points), self.count_draws), score),
                )
                for score in (-REACH, 0, REACH)
            ]
        )
        lower, upper = ends.min(axis=0).clip(-REAL_HORIZON), ends.max(axis=0).clip(None, REAL_HORIZON)
        upper[self._scenario :] = [*self._scenarios.max(axis=0), len(self._settings.levels) - 1]
        lower[self._scenario :] = 0
        added = len(self._settings.uncertain)
        integer = np.array([*own.integer, *[False] * added, *[True] * (len(kinds) + 2)])
        integer[spreads] = False
        unordered = np.array(
            [*own.unordered, *[False] * added, True, *(each.is_unordered for each in kinds), True]
        )
        return Space(lower, integer, lower, upper, unordered)


def _kind(values: list[Choice]) -> Catalogue:
    distinct = list(dict.fromkeys(values))
    is_numeric = not any(isinstance(each, str | bool) for each in distinct)
    return Catalogue(sorted(distinct)) if is_numeric else Labels(distinct)
