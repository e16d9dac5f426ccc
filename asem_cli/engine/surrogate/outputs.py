"""A model of all outputs near one point, in the scales in which it predicts them best."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.engine.subproblem.errors import NoModel
from asem_cli.engine.surrogate import warps
from asem_cli.engine.surrogate.encoding import Encoding
from asem_cli.engine.surrogate.taylor import SLOPE, Prior, Process

# Stiffness and friction go with high powers of a size. The search climbs this ladder one rung at a time.
POWERS = (-5.0, -3.0, -1.0, 0.0, 1.0, 2.0)
PRIORS = (Prior(1.0, 1e-3), Prior(1.0, 1e-7), Prior(0.1, 1e-3), Prior(0.3, 0.1))
NOISY_PRIORS = tuple(Prior(1.0, 1e-3, noise) for noise in (1e-2, 1e-4, 1.0, 100.0))
# Each output gets a scale of its own only up to this many.
MAX_WARPED = 400
# Another scale must predict this much better than the usual one.
PREFERENCE = 0.8
BEND = 1e-2


class Sample(NamedTuple):
    """The calls to fit. An output that a call lacks is NaN."""

    points: Vector
    outputs: Vector
    # The rows of the point from which offsets count, and of the one at which the model must be right.
    anchor: int
    centre: int
    # A step that counts as 1.
    reach: Vector


@dataclass(frozen=True)
class Form:
    power: float = 1.0
    prior: Prior = PRIORS[0]
    is_warped: bool = False


class OutputModel:
    def __init__(self, sample: Sample, encoding: Encoding, form: Form, errors: Vector | float = 0.0) -> None:
        """`errors` are how far rounding or jitter moves each output."""
        self._sample, self._encoding, self._form = sample, encoding, form
        self._offsets = offsets = self._offsets_of(sample.points)
        is_whole = np.isfinite(sample.outputs).all(axis=1)
        self.warp: warps.Warp | None = None
        self._rows = rows = np.flatnonzero(is_whole & (np.arange(len(offsets)) != sample.anchor))
        if not len(rows) or not np.isfinite(offsets.sum()):
            raise NoModel
        change = np.linalg.norm(sample.outputs[rows] - sample.outputs[sample.anchor]) + 1e-300
        blur = np.linalg.norm(errors) * np.linalg.norm(offsets[rows]) / change
        prior = form.prior._replace(noise=form.prior.noise or SLOPE * float(min(blur, 1.0)) ** 2)
        self._process = Process(offsets[rows], prior)
        if form.is_warped and sample.outputs.shape[1] <= MAX_WARPED:
            self.warp = self._best_warp(sample.outputs[is_whole])
        values = self.warp.forward(sample.outputs) if self.warp else sample.outputs
        self._base, self._changes = values[sample.anchor], values - values[sample.anchor]
        self._weights = self._process.weights(self._changes[rows])
        # Calls that failed may still have given their constraints.
        self._columns = np.isfinite(sample.outputs).all(axis=0) & ~is_whole.all()
        if self._columns.any():
            every = np.arange(len(offsets)) != sample.anchor
            self._wider = Process(offsets[every], prior)
            self._wider_weights = self._wider.weights(self._changes[every][:, self._columns])
        if not form.prior.noise:
            self._base = (
                self._base + values[sample.centre] - self._warped(sample.points[sample.centre][None])[0]
            )

    def __call__(self, points: Vector) -> Vector:
        return self.warp.back(self._warped(points)) if self.warp else self._warped(points)

    def doubt(self, points: Vector) -> Vector:
        """Of the change from the centre: about 1 for an unknown curvature, and far more for a slope."""
        return self._process.doubt(self._offsets_of(points), self._offsets[self._sample.centre])

    def misfit(self) -> float:
        """How well each near point is predicted from the others, over all outputs. Lower is better."""
        errors = self._errors(self._weights, self.warp)
        return float(np.log(errors + 1e-9).mean())

    def _offsets_of(self, points: Vector) -> Vector:
        sample = self._sample
        return self._encoding.offsets(points, sample.points[sample.anchor], sample.reach, self._form.power)

    def _warped(self, points: Vector) -> Vector:
        offsets = self._offsets_of(points)
        changes = self._process.predict(offsets, self._weights)
        if self._columns.any():
            changes[:, self._columns] = self._wider.predict(offsets, self._wider_weights)
        warped: Vector = self._base + changes
        return warped

    def _best_warp(self, outputs: Vector) -> warps.Warp:
        sample, rows = self._sample, self._rows
        found = warps.candidates(outputs, BEND, sample.outputs[sample.centre])
        # Until there are points to spare, a quantity of one sign is taken to act through its logarithm.
        usual = (outputs.min(axis=0) * outputs.max(axis=0) > 0).astype(int)
        if len(rows) < np.count_nonzero(self._offsets.any(axis=0)) + 3:
            return warps.chosen(found, usual)
        changes = (
            each.forward(sample.outputs[rows]) - each.forward(sample.outputs[sample.anchor]) for each in found
        )
        errors = np.array(
            [
                self._errors(self._process.weights(each), warp)
                for each, warp in zip(changes, found, strict=True)
            ]
        )
        errors[0] *= PREFERENCE
        return warps.chosen(found, np.nan_to_num(errors, nan=np.inf).argmin(axis=0))

    def _errors(self, weights: Vector, warp: warps.Warp | None) -> Vector:
        """For each output, the mean share of a change from the centre that is mispredicted."""
        sample, left_out = self._sample, self._process.left_out_errors(weights)
        outputs = sample.outputs[self._rows]
        errors = abs(outputs - warp.back(warp.forward(outputs) - left_out)) if warp else abs(left_out)
        changes = abs(outputs - sample.outputs[sample.centre])
        shares = np.minimum(errors / (changes + np.median(changes, axis=0) + 1e-300), 2.0)
        squares = ((self._offsets[self._rows] - self._offsets[sample.centre]) ** 2).sum(axis=1)
        nearness = 1 / (np.median(squares) + squares + 1e-300) ** 2
        mean: Vector = nearness @ shares / nearness.sum()
        return mean


def best_form(sample: Sample, encoding: Encoding, form: Form, *, is_noisy: bool) -> Form:
    """The power first, and then the prior. The present form wins a tie."""
    rung = POWERS.index(form.power)
    powers = POWERS[max(rung - 1, 0) : rung + 2] if encoding.is_size.any() else ()
    for others in (product(powers, [None]), product([None], NOISY_PRIORS if is_noisy else PRIORS)):
        forms = [form] + [
            Form(form.power if power is None else power, prior or form.prior, form.is_warped)
            for power, prior in others
        ]
        forms = list(dict.fromkeys(forms))
        misfits = [
            OutputModel(sample, encoding, each).misfit() + (0 if each == form else 0.03) for each in forms
        ]
        form = forms[int(np.argmin(misfits))]
    return form
