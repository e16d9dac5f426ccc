"""What the models expect of a design: its objectives in a few cases, and the chance that it is feasible."""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.moves.global_step.emulator import Emulator, Settings
from asem_cli.engine.moves.global_step.features import Features
from asem_cli.engine.moves.global_step.record import Record, Rows
from asem_cli.engine.subproblem.errors import NoModel

# The cases, in standard deviations from the mean, and their chances. The first is the mean.
SCORES = np.array([0.0, -0.7, 0.7, -1.5, 1.5, -2.6, 2.6])
CHANCES = np.array([0.274, 0.227, 0.227, 0.111, 0.111, 0.025, 0.025])
# So many outputs get a kernel of their own, and the rest share one. Those of the objectives come first.
OWN_KERNELS = 6
FAILURES = -1
# The chance that a call works counts to this power. One that fails teaches nothing, and no model sees beyond
# it.
CAUTION = 4
# Beyond a sample of this size, the settings are sought anew only at every few fits.
QUICK_SAMPLE, FITS_PER_SETTINGS = 50, 3


class Forecast(NamedTuple):
    # For each case, a row for each design.
    objectives: Vector
    log_chances: Vector
    # Their means.
    limits: Vector


class Forecaster:
    """It keeps each model's settings from one sample to the next."""

    def __init__(self, record: Record, space: Space, corners: Vector, *, is_noisy: bool) -> None:
        self._record, self._corners, self._is_noisy = record, corners, is_noisy
        self._features, self._size = Features(space, record.question), space.size
        self._settings: dict[int, Settings] = {}
        self._fits = 0
        self._emulators = list[Emulator]()
        self._of_failures: Emulator | None = None

    def relevances(self) -> Vector:
        """Of each variable to the latest models, where the greatest is 1."""
        shares = [each.lengths.min() / each.lengths for each in self._emulators]
        return np.max(shares, axis=0) if shares else np.ones(self._size)

    def fit(self, rows: Rows) -> None:
        record, self._fits = self._record, self._fits + 1
        refits = len(rows) <= QUICK_SAMPLE or self._fits % FITS_PER_SETTINGS == 0
        has_worked = record.has_worked[rows]
        if has_worked.sum() < 2:
            raise NoModel
        self._frame = self._features.frame(record.points[rows], self._corners)
        places = self._frame(record.points[rows])
        outputs = np.nan_to_num(np.array([record.outputs[row] for row in rows[has_worked]])).clip(
            -1e150, 1e150
        )
        self._groups = [
            each for each in np.split(np.arange(outputs.shape[1]), np.arange(1, OWN_KERNELS + 1)) if len(each)
        ]
        owners = self._features.owners
        self._emulators = [
            Emulator(
                places.take(has_worked), outputs[:, group], owners, self._settings_of(number), refits=refits
            )
            for number, group in enumerate(self._groups)
        ]
        self._of_failures = None
        if not has_worked.all():
            settings = self._settings_of(FAILURES)
            self._of_failures = Emulator(
                places, np.where(has_worked, -1.0, 1.0)[:, None], owners, settings, refits=refits
            )
            # No more is to be learnt where calls fail, or the doubt there would draw ever more of them.
            self.expect(record.points[rows[~has_worked]])
        # Several outputs of one formula must not all err to the same side.
        self._signs = np.where(np.random.default_rng(0).random(outputs.shape[1]) < 0.5, -1.0, 1.0)

    def expect(self, points: Vector) -> None:
        for emulator in self._emulators:
            emulator.expect(self._frame(points))

    def __call__(self, points: Vector) -> Forecast:
        places, scores = self._frame(points), np.outer(SCORES, self._signs)
        parts = [
            each.cases(places, scores[:, group])
            for each, group in zip(self._emulators, self._groups, strict=True)
        ]
        outputs = np.concatenate([np.zeros((len(SCORES), len(points), 0)), *parts], axis=2)
        flat = outputs.reshape(len(SCORES) * len(points), -1)
        objectives, limits = (
            np.nan_to_num(each, nan=1e150).clip(-1e150, 1e150).reshape(len(SCORES), len(points), -1)
            for each in self._record.terms(np.tile(points, (len(SCORES), 1)), flat)
        )
        log_chances = _log_chance_to_hold(limits)
        if self._of_failures:
            log_chances += CAUTION * _log_chance_to_hold(self._of_failures.cases(places, SCORES[:, None]))
        return Forecast(objectives, log_chances, limits[0])

    def _settings_of(self, number: int) -> Settings:
        if number not in self._settings:
            is_rough = self._is_noisy or number == FAILURES
            self._settings[number] = Settings.prior(self._features, self._size, is_noisy=is_rough)
        return self._settings[number]


def _log_chance_to_hold(limits: Vector) -> Vector:
    """Each deviation is taken on the side of the mean where the limit lies, since a scale may be lopsided."""
    from scipy.special import log_ndtr

    means, lower, upper = limits[0], limits[1:3].min(axis=0), limits[1:3].max(axis=0)
    deviations = np.maximum(np.where(means > 0, means - lower, upper - means), 0.0) / SCORES[2] + 1e-300
    # A limit that is cut off at 0, or is met exactly, holds.
    margins = np.where(upper == 0, 2.0, -means / deviations)
    total: Vector = log_ndtr(margins.clip(-1e6, 1e6)).sum(axis=1)
    return total
