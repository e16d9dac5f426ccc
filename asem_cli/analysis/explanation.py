"""The answers to a design review, from the calls that were made."""

import warnings
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from asem_cli.analysis.influence import influence, is_trusted, trust
from asem_cli.analysis.predictions import Predictor, TooFewCalls
from asem_cli.analysis.prices import Prices, prices
from asem_cli.engine.core.libraries import with_one_blas_thread
from asem_cli.engine.core.space import Mask
from asem_cli.engine.subproblem.errors import MODEL_FAILURES
from asem_cli.problem.designs import Values
from asem_cli.store.study import Study

MOST_RUNNERS_UP = 50
# A slope is taken over this share of the box. It is given if its error is below a share of it, or of the
# steepest one.
STEP, SURE, NEGLIGIBLE = 2e-3, 0.15, 0.03
# A kink can make a slope quite unlike the trend of far calls, and the surrogate cannot know. So a call within
# this share of the box must have moved the variable, by so much of its distance. With an R² this high, that
# call may lie anywhere in the other variables.
NEAR, MOVED, FLAWLESS = 0.15, 0.1, 0.99


class Explanation(NamedTuple):
    influence: dict[str, dict[str, float]]
    slopes: dict[str, dict[str, float]]
    prices: Prices
    runners_up: list[dict[str, Any]]
    trust: dict[str, float | None]
    # None if the calls are too few for one.
    predictor: Predictor | None

    def stored(self) -> dict[str, Any]:
        """What `--json` prints."""
        names = ("influence", "slopes", "prices", "runners_up", "trust")
        return {name: getattr(self, name) for name in names} | {"prices": self.prices.gains}


def explanation(study: Study) -> Explanation:
    # Before the threads are limited, so that its own are too.
    import scipy.linalg  # noqa: F401

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return _explanation(study)


@with_one_blas_thread
def _explanation(study: Study) -> Explanation:
    try:
        predictor = Predictor(study)
        scores = trust(predictor)
    except (TooFewCalls, *MODEL_FAILURES):
        return Explanation({}, {}, Prices({}, []), runners_up(study), {}, None)
    shares = influence(predictor, [name for name, score in scores.items() if is_trusted(score)])
    local = slopes(predictor, scores) if study.best else {}
    return Explanation(shares, local, prices(predictor), runners_up(study), scores, predictor)


def slopes(predictor: Predictor, scores: dict[str, float | None]) -> dict[str, dict[str, float]]:
    """At the best design, in the user's units. One that the calls do not show is left out."""
    box, best, designs = predictor.box, predictor.best, predictor.goal.designs
    is_on = ~predictor.goal.conditions.switched_off(best[None])[0]
    reals = np.flatnonzero(~box.integer & (box.lower < box.upper) & is_on).tolist()
    if not reals:
        return {}
    steps = np.diag(STEP * (box.upper - box.lower))[reals]
    ends = box.clip(np.vstack([best + steps, best - steps]))
    values, errors = predictor.predict(predictor.places(ends), predictor.places(best[None])[0])
    runs = [
        np.subtract(*designs.slots[index].kind.relaxed(ends[row :: len(reals), index], None))
        for row, index in enumerate(reals)
    ]
    found: dict[str, dict[str, float]] = {}
    moved_nearby, moved_a_little = (each[reals] for each in _moved(predictor))
    for name in values:
        rises, doubts = np.subtract(*np.split(values[name], 2)), np.add(*np.split(errors[name], 2))
        is_sure = doubts <= np.maximum(SURE * abs(rises), NEGLIGIBLE * abs(rises).max())
        if name not in predictor.exact:
            is_sure &= moved_a_little if (scores.get(name) or 0.0) >= FLAWLESS else moved_nearby
        if is_sure.any():
            found[name] = {
                designs.labels[reals[row]]: float(rises[row] / runs[row]) + 0.0
                for row in np.flatnonzero(is_sure)
            }
    return found


def _moved(predictor: Predictor) -> tuple[Mask, Mask]:
    """For each variable: whether a call near the best design has moved it, and whether any has by little."""
    box, best = predictor.box, predictor.best
    points = np.array([place[: len(best)] for place, _ in predictor.made])
    offsets = abs(points - best) / np.where(box.integer, 1.0, box.upper - box.lower + 1e-300)
    distances = offsets.max(axis=1, keepdims=True)
    nearby = ((distances <= NEAR) & (offsets > MOVED * distances)).any(axis=0)
    return nearby, nearby | ((offsets > STEP) & (offsets <= NEAR)).any(axis=0)


def runners_up(study: Study) -> list[dict[str, Any]]:
    """The best feasible design of each other pick of the discrete values. Under noise, by its mean."""
    discrete = np.flatnonzero(study.designs.space.integer).tolist()
    picks: dict[Values, dict[str, Any]] = (
        {tuple(study.best[index] for index in discrete): {}} if study.best else {}
    )
    for each in takewhile(lambda each: not each.rank.violation, study.evaluations.ranked()):
        found = {"design": study.goal.shown_design(each.x), "fun": study.goal.sign * each.rank.f + 0.0}
        picks.setdefault(tuple(each.x[index] for index in discrete), found)
    return [each for each in picks.values() if each][:MOST_RUNNERS_UP]
