"""The surrogate over designs and settings together, fitted to the calls that matter most to one design."""

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import FAILURE
from asem_cli.engine.core.question import Learnt
from asem_cli.engine.core.settings import SettingsQuestion
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.global_step.forecast import error_scores
from asem_cli.engine.moves.global_step.regions import Metric, spread_sample
from asem_cli.engine.moves.global_step.step import LEAST_RELEVANCE
from asem_cli.engine.subproblem.errors import NoModel
from asem_cli.engine.surrogate.surrogate import Surrogate

# A fit takes no more calls, and this share of them are the nearest.
SAMPLE, NEAR = 180, 0.7
# A model that starts afresh seeks its kernels so many times.
FIRST_FITS = 3


class SettingsModel:
    def __init__(self, question: SettingsQuestion, *, is_noisy: bool) -> None:
        self._question, self._is_noisy = question, is_noisy
        self._space = question.space.select(question.modelled)
        self._calls: dict[bytes, Call] = {}
        self._surrogate: Surrogate | None = None
        # Calls at lower levels are left out.
        self.lowest_level = 0
        self._levels: dict[Call, int] = {}

    def add(self, place: Vector, level: int, outputs: Vector | None) -> None:
        """None if the call failed."""
        x = place[self._question.modelled]
        known = self._calls.get(x.tobytes())
        if known is None or known.learnt is None:
            call = self._calls[x.tobytes()] = Call(x, FAILURE, None if outputs is None else Learnt(outputs))
            self._levels[call] = level
        elif outputs is not None:
            known.count += 1
            known.learnt = known.learnt.towards(Learnt(outputs), 1 / known.count)

    def fit(self, near: Vector, pending: Vector, *, is_afresh: bool = False) -> None:
        """Both are places. Afresh, the model depends on the calls alone, and not on earlier fits."""
        calls = [each for each in self._calls.values() if self._levels[each] >= self.lowest_level]
        if sum(each.learnt is not None for each in calls) < 2:
            raise NoModel
        if is_new := self._surrogate is None or is_afresh:
            self._surrogate = Surrogate(self._space, self._question, is_noisy=self._is_noisy)
        corners = self._corners(np.array([each.x for each in calls]))
        sample = self._sample(calls, near[:, self._question.modelled], corners)
        count = next(len(each.learnt.outputs) for each in calls if each.learnt)
        outputs = np.array(
            [each.learnt.outputs if each.learnt else np.full(count, np.nan) for each in sample]
        )
        points, counts = (
            np.array([each.x for each in sample]),
            np.array([each.count for each in sample], float),
        )
        for _ in range(FIRST_FITS if is_new else 1):
            self.surrogate.fit(
                points, outputs.reshape(len(sample), count), counts, corners, refits=is_new or None
            )
        self._scores = error_scores(count)
        if len(pending):
            self.surrogate.expect(pending[:, self._question.modelled])

    @property
    def surrogate(self) -> Surrogate:
        assert self._surrogate is not None
        return self._surrogate

    def cases(self, places: Vector, which: slice = slice(None)) -> Vector:
        """The outputs at each place, in these of a forecast's cases."""
        return self.surrogate.cases(places[:, self._question.modelled], self._scores[which])

    def failure_scores(self, places: Vector) -> Vector | None:
        return self.surrogate.failure_scores(places[:, self._question.modelled])

    def log_chances_to_work(self, places: Vector) -> Vector:
        return self.surrogate.log_chances_to_work(places[:, self._question.modelled])

    def likeness(self, level: int) -> float:
        """How well this level's calls agree with what the level below would give, for the median output.

        It is their correlation, lessened as far as their spreads differ. An offset does not count.
        """
        calls = [each for each in self._calls.values() if self._levels[each] == level and each.learnt][
            -SAMPLE:
        ]
        if len(calls) < 2:
            return 1.0
        below = np.array([[*each.x[:-1], level - 1] for each in calls])
        pairs = np.array([[each.outputs for each in calls], self.surrogate.predict(below)[0]])
        own, cheap = pairs - pairs.mean(axis=1, keepdims=True)
        sizes = (own**2 + cheap**2).sum(axis=0) / 2
        correlations = np.sort(((own * cheap).sum(axis=0) / sizes)[sizes > 0])
        return float(correlations[(len(correlations) - 1) // 2]) if len(correlations) else 1.0

    def _corners(self, points: Vector) -> Vector:
        space = self._space
        low, high = points.min(axis=0), points.max(axis=0)
        return np.array(
            [
                np.where(space.bounded, space.lower, low),
                np.where(space.bounded, space.upper, high + (low == high)),
            ]
        )

    def _sample(self, calls: list[Call], near: Vector, corners: Vector) -> list[Call]:
        if len(calls) <= SAMPLE:
            return calls
        is_label, relevances = self._space.unordered, self.surrogate.relevances()
        widths = np.where(is_label, 1.0, corners[1] - corners[0])
        metric, points = (
            Metric(widths / np.maximum(relevances, LEAST_RELEVANCE), is_label),
            np.array([each.x for each in calls]),
        )
        squares = np.min([metric.squares(points, each) for each in near], axis=0)
        nearest = [calls[row] for row in np.argsort(squares, kind="stable")[: int(NEAR * SAMPLE)].tolist()]
        sample = spread_sample(calls, nearest, metric, SAMPLE)
        worked = [each for each in calls if each.learnt]
        return sample if sum(each.learnt is not None for each in sample) > 1 else [*sample, *worked[-2:]]
