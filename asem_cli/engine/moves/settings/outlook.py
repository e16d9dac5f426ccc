"""What the surrogate expects of a design: closely in all its settings, or quickly in those that bind."""

from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.settings import Setting, SettingsQuestion
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.global_step.forecast import CAUTION, MEDIAN, SCORES, Forecast, log_chances_to_hold
from asem_cli.engine.moves.settings.chances import MEDIAN_ONLY, Chances, Estimate, Ways
from asem_cli.engine.moves.settings.model import SettingsModel

# A limit binds within this share of how it varies. Its scenario is kept in view for so many reviews.
BINDING, REMEMBERED, MOST_IN_VIEW = 0.15, 12, 10
# A forecast works on no more numbers at once.
MAX_NUMBERS = 5_000_000
# A chance with no bar is in full doubt if its index has this error.
WIDE_ERROR = 1.5


class Review(NamedTuple):
    # The medians, at their worst over the scenarios.
    objectives: Vector
    # That all limits hold and all calls work, and that no design of the front is as good.
    log_chance: float
    chance_to_gain: float
    # The largest, as a share of how its limit varies.
    violation: float
    # For each call that could be made, the chance that it would turn out badly. The highest is first.
    doubts: list[tuple[float, Setting]]


@dataclass(eq=False)
class Design:
    """At one fidelity."""

    x: Vector
    review: Review
    is_reviewed: bool = False
    # The outputs of its nominal call in each scenario, or None if that failed.
    outputs: dict[int, Vector | None] = field(default_factory=dict)
    draws: int = 0
    proposals: int = 0
    # A call has shown that it breaks a limit or fails; or the surrogate has only led us to give it up.
    is_refuted: bool = False
    is_dropped: bool = False
    is_believed: bool = False


class Outlook:
    """Its points have every variable. A review brings the settings that bind at its design into view."""

    def __init__(self, question: SettingsQuestion, model: SettingsModel, size: int) -> None:
        self._question, self._model, self._size = question, model, size
        self._chances = Chances(question, model)
        self._ways: list[Ways] = []
        # For each scenario in view, the number of the review at which it last bound.
        self._bound, self._reviews = {0: 0.0}, 0
        # The sums of each limit's distances from 0, over the reviews.
        self._distances: Vector | float = 0.0
        self.level = 0

    @property
    def in_view(self) -> np.ndarray:
        if self._question.needs_all:
            return np.arange(self._question.count_scenarios)
        recent = [each for each, when in self._bound.items() if when > self._reviews - REMEMBERED]
        return np.array(sorted(recent, key=self._bound.__getitem__, reverse=True)[:MOST_IN_VIEW] or [0])

    @property
    def count_settings(self) -> int:
        """That a forecast looks at."""
        return len(self.in_view) + sum(len(each.draws) for each in self._ways)

    def places_of(self, x: Vector, scenarios: np.ndarray) -> Vector:
        return self._question.places(np.tile(x, (len(scenarios), 1)), scenarios, self.level)

    def review(self, design: Design, front: Vector) -> None:
        question, scenarios = self._question, np.arange(self._question.count_scenarios)
        places = self.places_of(design.x, scenarios)
        outputs, working = self._model.cases(places), self._model.log_chances_to_work(places)
        for scenario, exact in design.outputs.items():
            working[scenario] = -np.inf if exact is None else 0.0
            outputs[:, scenario] = outputs[:, scenario] if exact is None else exact
        estimates = [
            self._chances.estimate(number, design.x, self.level, earlier)
            for number, earlier in zip_longest(range(question.count_chances), self._ways)
        ]
        indices = np.reshape([each.indices for each in estimates], (-1, len(SCORES))).T
        objectives, limits = self._judged(places, outputs, indices[:, None])
        holding, barred = log_chances_to_hold(limits), self._barred(indices)
        self._ways = [each.ways for each in estimates]
        excesses = self._note_binding(objectives[MEDIAN], np.sort(limits, axis=0)[MEDIAN])
        worst = np.sort(objectives.max(axis=1), axis=0)
        log_chance = float(self._jointly(np.append(holding, log_chances_to_hold(barred))) + working.min())
        doubts = self._doubts_of_scenarios(design, places, outputs, indices[MEDIAN], front, working)
        doubts += [self._doubt_of(number, each, barred) for number, each in enumerate(estimates)]
        violation = max(excesses.max(initial=0.0), barred[MEDIAN].max(initial=0.0))
        doubts.sort(key=lambda each: -each[0])
        design.review = Review(
            worst[MEDIAN], log_chance, float(_chances_to_gain(worst, front)), violation, doubts
        )
        design.is_reviewed = True

    def breaks_a_limit(self, place: Vector, outputs: Vector) -> bool:
        """As far as one nominal call shows."""
        if self._question.needs_all:
            return False
        unknown = np.full((1, self._question.count_chances), np.nan)
        return bool((self._question.judged(place[None], outputs[None], unknown)[1] > 0).any())

    def __call__(self, points: Vector) -> Forecast:
        objectives, limits, working = self._foreseen(points, slice(None))
        return Forecast(
            np.sort(objectives, axis=0), self._jointly(log_chances_to_hold(limits)) + CAUTION * working
        )

    def limits(self, points: Vector, ceiling: float | None) -> Vector:
        """Their medians, each at its worst. A ceiling on the objective is one more."""
        (objectives,), (limits,), _ = self._foreseen(points, MEDIAN_ONLY)
        return np.hstack([limits, *([] if ceiling is None else [objectives - ceiling])])

    def _foreseen(self, points: Vector, which: slice) -> tuple[Vector, Vector, Vector]:
        """By case and point, the worst objectives and all limits. By point, the log of the chance to work."""
        question, scenarios, count = self._question, self.in_view, len(points)
        if question.needs_all and count > 1 and count * len(SCORES) * len(scenarios) ** 2 > MAX_NUMBERS:
            first, second = (self._foreseen(each, which) for each in np.array_split(points, 2))
            return (
                np.hstack([first[0], second[0]]),
                np.hstack([first[1], second[1]]),
                np.append(first[2], second[2]),
            )
        indices = np.zeros((len(SCORES[which]), count, question.count_chances))
        for chance, ways in enumerate(self._ways):
            repeated = np.repeat(points, len(ways.draws), axis=0)
            places = question.places(
                repeated, np.tile(ways.scenarios, count), self.level, np.tile(ways.draws, (count, 1))
            )
            excesses = np.sort(self._chances.excesses(chance, places, which), axis=0)
            indices[..., chance] = ways.indices(excesses.reshape(len(indices), count, len(ways.draws), -1))
        places = question.places(
            np.repeat(points, len(scenarios), axis=0), np.tile(scenarios, count), self.level
        )
        outputs = (
            self._model.cases(places, which)
            if question.needs_nominal
            else np.zeros((len(indices), len(places), 0))
        )
        objectives, limits = self._judged(places, outputs, np.repeat(indices, len(scenarios), axis=1))
        worst = objectives.reshape(len(indices), count, len(scenarios), -1).max(axis=2)
        limits = np.dstack([limits.reshape(len(indices), count, -1), self._barred(indices)])
        return worst, limits, self._model.log_chances_to_work(places).reshape(count, -1).min(axis=1)

    def _judged(self, places: Vector, outputs: Vector, indices: Vector) -> list[Vector]:
        """The objectives and the limits, by case and place."""
        shape, rows = outputs.shape[:2], len(outputs) * len(places)
        indices = np.broadcast_to(indices, (*shape, indices.shape[-1]))
        found = self._question.judged(
            np.tile(places, (len(outputs), 1)), outputs.reshape(rows, -1), indices.reshape(rows, -1)
        )
        return [np.nan_to_num(each, nan=1e150).clip(-1e150, 1e150).reshape(*shape, -1) for each in found]

    def _barred(self, indices: Vector) -> Vector:
        """The excess over each bar, in the last axis."""
        found = [each.side * (each.wanted - indices[..., [each.chance]]) for each in self._question.bars]
        return np.concatenate([indices[..., :0], *found], axis=-1)

    def _jointly(self, log_chances: Vector) -> Vector:
        """No more limits than variables can bind, and the others mostly say the same again."""
        return np.asarray(np.sort(log_chances, axis=-1)[..., : self._size + 1].sum(axis=-1))

    def _note_binding(self, objectives: Vector, limits: Vector) -> Vector:
        """Both are by scenario. Give each limit's worst excess, as a share of how it varies."""
        self._reviews += 1
        self._distances += np.median(abs(limits), axis=0).clip(0, 1e50)
        excesses = limits.max(axis=0) / (self._distances / self._reviews + 1e-100)
        tightest = np.argsort(-excesses)[: self._size + 1]
        binding = [each for place, each in enumerate(tightest) if not place or excesses[each] > -BINDING]
        varying = objectives.argmax(axis=0)[np.ptp(objectives, axis=0) > 0]
        for place, scenario in enumerate([*limits.argmax(axis=0)[binding].tolist(), *varying.tolist()]):
            self._bound[scenario] = max(self._reviews - 1e-3 * place, self._bound.get(scenario, 0))
        return np.asarray(excesses)

    def _doubts_of_scenarios(
        self, design: Design, places: Vector, outputs: Vector, indices: Vector, front: Vector, working: Vector
    ) -> list[tuple[float, Setting]]:
        objectives, limits = self._judged(places, outputs, indices)
        others = objectives[MEDIAN, list(design.outputs)].max(axis=0, initial=-np.inf)
        gaining = _chances_to_gain(np.sort(np.maximum(objectives, others), axis=0), front)
        if not self._question.needs_nominal:
            gaining = np.ones(len(places))
        log_chances = self._jointly(log_chances_to_hold(limits)) + working
        # Of scenarios that are all but sure, the one that comes nearest to a limit goes first.
        doubts = -np.expm1(log_chances) + np.exp(log_chances) * (1 - gaining)
        is_worst = objectives[MEDIAN] == objectives[MEDIAN].max(axis=0)
        is_unknown = (is_worst & (np.ptp(objectives, axis=0) > 0)).any(axis=1)
        doubts = np.maximum(
            doubts, 0.5 * (is_unknown | (self._question.needs_all and not self._question.count_chances))
        )
        return [
            (doubt, Setting(each, self.level))
            for each, doubt in enumerate(doubts.tolist())
            if each not in design.outputs
        ]

    def _doubt_of(self, chance: int, estimate: Estimate, barred: Vector) -> tuple[float, Setting]:
        own = [place for place, each in enumerate(self._question.bars) if each.chance == chance]
        error = (estimate.indices[0] - estimate.indices[-1]) / np.ptp(SCORES)
        doubt = -np.expm1(log_chances_to_hold(barred[:, own]).sum()) if own else min(error / WIDE_ERROR, 1.0)
        return float(doubt), estimate.doubtful


def _chances_to_gain(objectives: Vector, front: Vector) -> Vector:
    """That no design of the front is as good. The objectives are by case, in the first axis."""
    if not len(front):
        return np.ones(objectives.shape[1:-1])
    leads = (objectives[..., None, :] - front).min(axis=-1).max(axis=-1)
    return np.exp(log_chances_to_hold(np.where(leads == 0, 1e-100, leads)))
