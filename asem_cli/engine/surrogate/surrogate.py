"""The one model of all outputs over the whole space, and of where calls fail."""

from collections.abc import Sequence

import numpy as np

from asem_cli.engine.core.question import Question
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.surrogate.classifier import Classifier
from asem_cli.engine.surrogate.encoding import Encoding
from asem_cli.engine.surrogate.process import Process

# Up to so many outputs each get a kernel. Of more, only the objectives' do, and the rest share one.
OWN_KERNELS = 8
# With more outputs than this, callers model the objectives and the worst constraints in their place.
MAX_OUTPUTS = 100
# Kernels are sought anew at every fit of a sample this small, and later at every few.
QUICK_SAMPLE, FITS_PER_SEARCH = 40, 4


class Surrogate:
    def __init__(
        self, space: Space, question: Question, *, is_noisy: bool, groups: Sequence[np.ndarray] = ()
    ) -> None:
        """`groups` are runs of outputs, in order, that share a kernel."""
        # Before the first fit, so that its threads are limited from then on.
        import scipy.linalg  # noqa: F401

        self.space, self._encoding = space, Encoding(space, question)
        self._count_objectives = question.traits.count_objectives
        self.is_noisy, self._fits = is_noisy, 0
        # This is 0 until the first fit.
        self.count_outputs = 0
        self._processes: list[Process] = []
        self._groups, self._rows = list(groups), list[np.ndarray]()
        self._of_failures, self._has_failures = Classifier(self._encoding), False

    def fit(
        self, points: Vector, outputs: Vector, counts: Vector, corners: Vector, *, refits: bool | None = None
    ) -> None:
        """A row of `outputs` is the mean of so many calls, with NaN for each that a failed call lacks."""
        is_given = np.isfinite(outputs)
        has_worked = np.asarray(is_given.all(axis=1))
        self._frame = self._encoding.frame(points, corners)
        places, self._fits = self._frame(points), self._fits + 1
        if not self._groups:
            own = outputs.shape[1] if outputs.shape[1] <= OWN_KERNELS else self._count_objectives
            self._groups = [
                each for each in np.split(np.arange(outputs.shape[1]), range(1, own + 1)) if len(each)
            ]
        self._processes = self._processes or [
            Process(self._encoding, is_noisy=self.is_noisy) for _ in self._groups
        ]
        self._rows = [np.flatnonzero(is_given[:, group].all(axis=1)) for group in self._groups]
        for number, (process, group, rows) in enumerate(
            zip(self._processes, self._groups, self._rows, strict=True)
        ):
            values = outputs[np.ix_(rows, group)].clip(-1e150, 1e150)
            process.fit(
                places.take(rows),
                values,
                counts[rows],
                refits=self._is_due(number, len(points)) if refits is None else refits,
            )
        self.count_outputs, self._has_failures = outputs.shape[1], not has_worked.all()
        if self._has_failures:
            self._of_failures.fit(places, ~has_worked, refits=self._is_due(-1, len(points)))
            # No more is to be learnt where calls fail, or the doubt there would draw ever more of them.
            self.expect(points[~has_worked])

    def expect(self, points: Vector) -> None:
        """Calls are under way there."""
        for process in self._processes:
            process.expect(self._frame(points))

    def cases(self, points: Vector, scores: Vector, given: Vector | None = None) -> Vector:
        """For each row of `scores`: the outputs of each point, if each errs by so many deviations.

        With a point as `given`, the errors are those of the change from there.
        """
        places, origin = self._frame(points), None if given is None else self._frame(given[None])
        parts = [
            process.cases(places, scores[:, group], origin)
            for process, group in zip(self._processes, self._groups, strict=True)
        ]
        return np.concatenate([np.zeros((len(scores), len(points), 0)), *parts], axis=2)

    def predict(self, points: Vector) -> tuple[Vector, Vector]:
        """The median of each output, and its error: half the range from one deviation below to one above."""
        middle, below, above = self.cases(points, np.outer([0, -1, 1], np.ones(self.count_outputs)))
        return middle, (above - below) / 2

    def left_out(self, blocks: Sequence[np.ndarray], scores: Vector) -> Vector:
        """Like `cases`, for the first row of each block of the sample, from the calls outside that block.

        Those first rows have all their outputs.
        """
        parts = [
            process.left_out(
                [np.searchsorted(rows, each[np.isin(each, rows)]) for each in blocks], scores[:, group]
            )
            for process, group, rows in zip(self._processes, self._groups, self._rows, strict=True)
        ]
        return np.concatenate([np.zeros((len(scores), len(blocks), 0)), *parts], axis=2)

    def failure_scores(self, points: Vector) -> Vector | None:
        """The chance that a call fails is Φ of this. None if none has."""
        return self._of_failures.scores(self._frame(points)) if self._has_failures else None

    def log_chances_to_work(self, points: Vector) -> Vector:
        from scipy.special import log_ndtr

        scores = self.failure_scores(points)
        return np.zeros(len(points)) if scores is None else log_ndtr(-scores)

    def relevances(self) -> Vector:
        """Of each variable to any output, where the greatest is 1."""
        relevances = np.full(self.space.size, 0.0 if self._processes else 1.0)
        for process in self._processes:
            np.maximum.at(
                relevances, self._encoding.owners, process.kernel.rates / process.kernel.rates.max()
            )
        return relevances

    def _is_due(self, number: int, count_points: int) -> bool:
        return count_points <= QUICK_SAMPLE or (self._fits + number) % FITS_PER_SEARCH == 0
