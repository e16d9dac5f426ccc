"""Each variable's total-effect share of a result's variance, and how far that can be trusted."""

import numpy as np

from asem_cli.analysis.predictions import Predictor
from asem_cli.problem.filling import filling

# A result is trusted from this R² on, if so many calls in effect have tested it.
TRUSTED, FEWEST_TESTS = 0.7, 5
# The designs that are sampled: at most, at least, and times the number of variables.
MOST_DESIGNS, FEWEST_DESIGNS, DESIGNS = 4096, 512, 24_000
# Where rules allow a smaller share of one variable's changes, all of them count.
FEWEST_ALLOWED = 0.05


def trust(predictor: Predictor) -> dict[str, float | None]:
    """R² on calls that were held out. None if too few were."""
    places, outputs, cases, weights = predictor.held_out
    real, predicted = predictor.columns(places, outputs), predictor.columns(places, cases[0])
    has_enough = weights.sum() ** 2 >= FEWEST_TESTS * (weights**2).sum()
    found: dict[str, float | None] = {}
    for name, values in real.items():
        variance = np.average((values - np.average(values, weights=weights)) ** 2, weights=weights)
        misfit = np.average((values - predicted[name]) ** 2, weights=weights)
        score = float(1 - misfit / variance) if variance > 1e-24 * (values**2).max() else 1.0
        found[name] = 1.0 if name in predictor.exact else score if has_enough and np.isfinite(score) else None
    return found


def is_trusted(score: float | None) -> bool:
    return score is not None and score >= TRUSTED


def influence(predictor: Predictor, names: list[str]) -> dict[str, dict[str, float]]:
    """By Jansen's estimator: half the mean square of the change when one variable alone is drawn anew."""
    box, question, labels = predictor.box, predictor.question, predictor.goal.designs.labels
    count = min(
        max(2 ** int(np.log2(DESIGNS / box.size)), FEWEST_DESIGNS if box.size < 200 else 64), MOST_DESIGNS
    )
    points = filling(box, question, count, 0)
    if not names or len(points) < 2:
        return {}
    # In another order, or a design and its partner would come from the same corner of the sequence.
    partners = np.random.default_rng(0).permutation(points)
    before = predictor.medians(predictor.places(points))
    shares: dict[str, dict[str, float]] = {name: {} for name in names}
    for index, label in enumerate(labels):
        moved = points.copy()
        moved[:, index] = partners[:, index]
        moved = question.held(moved)
        is_kept = question.keeps_rules(moved)
        is_kept |= is_kept.mean() < FEWEST_ALLOWED
        after = predictor.medians(predictor.places(moved[is_kept]))
        for name in names:
            variance = np.var(np.append(before[name][is_kept], after[name]))
            squares = (after[name] - before[name][is_kept]) ** 2
            shares[name][label] = float(squares.mean() / 2 / variance) if variance > 0 else 0.0
    return {name: each for name, each in shares.items() if np.isfinite(list(each.values())).all()}
