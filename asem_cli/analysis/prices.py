"""What each limit costs: how much the objective gains if it is eased by 1%.

The problem is solved again on the surrogate, with the discrete values as they are. A call that would
then be allowed counts too, whatever its values.
"""

from typing import NamedTuple

import numpy as np

from asem_cli.analysis.predictions import OBJECTIVE, Predictor
from asem_cli.engine.core.space import Vector
from asem_cli.formulas.functions import joined
from asem_cli.formulas.limits import smooth_parts
from asem_cli.formulas.tree import Node, constant
from asem_cli.problem.composite import CompiledFormulas
from asem_cli.store.study import Study

EASING = 0.01
# A limit binds within so many easings. Of the others, only those within the second can come to bind.
BINDING, NEAR = 0.5, 30.0
# One that gains nothing binds only within so many.
TIGHT = 0.01
# As shares of the box: of a difference, and how far the design may move.
STEP, REACH = 1e-3, 0.25
FIRST_RADIUS, LAST_STEP, MOST_STEPS, PENALTY = 0.02, 2e-6, 40, 1e3
# A price is given if the surrogate's error is no more than this share of the easing, and of the gain.
SURE = 0.25
MOST_PRICED, MOST_NEAR, MOST_CALLS = 12, 200, 300


class Prices(NamedTuple):
    gains: dict[str, float]
    # The limits that bind, and whose price the calls do not show.
    unsure: list[str]


class Terms(NamedTuple):
    """A row for each design."""

    objective: Vector
    # In easings.
    excesses: Vector
    equalities: Vector


def prices(predictor: Predictor) -> Prices:
    study, outcome = predictor.study, predictor.study.outcome()
    if study.best is None or outcome["maxcv"] or study.goal.further or predictor.goal.stated().chances:
        return Prices({}, [])
    problem, found = _Eased(predictor), Prices({}, [])
    of_calls = _gains_of_calls(study, problem)
    slack = problem.at_best.excesses[0]
    for line, text in enumerate(problem.texts):
        binds = (slack[problem.lines == line] > -BINDING).any() and len(problem.reals)
        gain = problem.gain(line) if binds and len(found.gains) < MOST_PRICED else None
        if gain == 0 and line not in of_calls and slack[problem.lines == line].max() < -TIGHT:
            continue
        if gain is not None or (line in of_calls and not binds):
            found.gains[text] = max(gain or 0.0, of_calls.get(line, 0.0))
        elif binds:
            found.unsure.append(text)
    return found


def _gains_of_calls(study: Study, problem: "_Eased") -> dict[int, float]:
    """Of better designs with other discrete values, which one limit keeps out by less than its easing."""
    best, gains = study.goal.sign * study.outcome()["fun"], dict[int, float]()
    better = [each for each in study.offered if study.ranks[each].f < best and not study.is_noisy]
    for number in sorted(better, key=study.ranks.__getitem__)[:MOST_CALLS]:
        entry = study.entries[number]
        if (point := study.goal.locate(entry.x)) is None:
            continue
        results = {name: np.reshape(each, (1, -1)) for name, each in entry.results.items()}
        terms, lines = problem.terms(point[None], results, np.array([entry.constraints]))
        broken = set(lines[terms.excesses[0] > 0].tolist())
        is_other = (point != problem.best)[study.designs.space.integer].any()
        if is_other and len(broken) == 1 and terms.excesses.max() <= 1:
            gains[min(broken)] = max(gains.get(min(broken), 0.0), best - study.ranks[number].f)
    return gains


class _Eased:
    def __init__(self, predictor: Predictor) -> None:
        self._predictor, self._goal, self.best = predictor, predictor.study.goal, predictor.best
        box, settings = predictor.box, self._goal.settings
        self._widths = box.upper - box.lower
        is_on = ~self._goal.conditions.switched_off(self.best[None])[0]
        self.reals = np.flatnonzero(~box.integer & (self._widths > 0) & is_on)
        self._origins = [predictor.places(self.best[None], each)[0] for each in range(settings.count)]
        made = {place.tobytes(): entry for place, entry in predictor.made}
        # The surrogate is moved to agree with the calls of the best design.
        self._misses = [
            predictor.outputs_of(made[each.tobytes()]) - predictor.outputs(each[None])[0, 0]
            if each.tobytes() in made and not predictor.study.is_noisy
            else 0.0
            for each in self._origins
        ]
        self._reading = self._goal.reading(predictor.made[0][1].results)
        self._formulas = CompiledFormulas(self._goal)
        self.at_best, self.lines = self._predicted(self.best[None])
        unnamed = (
            range(1, int(self.lines.max(initial=0)) + 2 - len(self._reading.limits))
            if len(self.lines)
            else ()
        )
        self.texts = [
            *(each.text for each in self._reading.limits),
            *(f"constraint {each} <= 0" for each in unnamed),
        ]
        self._near = np.argsort(-self.at_best.excesses[0], kind="stable")[
            : min(np.count_nonzero(self.at_best.excesses > -NEAR), MOST_NEAR)
        ]
        self._unchanged: Vector | None = None

    def terms(self, points: Vector, results: dict[str, Vector], unnamed: Vector) -> tuple[Terms, np.ndarray]:
        """And the line of each excess. A constraint with no name is eased by 0.01, as a limit of 0 is."""
        none, reading, evaluate = points[:, :0], self._reading, self._formulas.evaluation(points, results)
        parts = [
            (line, part)
            for line, limit in enumerate(reading.limits)
            for each in limit.inequalities
            for part in smooth_parts(each)
        ]
        excesses = []
        for _, part in parts:
            size = abs(evaluate(_bound(part)))
            excesses.append(joined(none, evaluate(part) / (EASING * np.where(size > 0, size, 1.0))))
        lines = np.repeat([line for line, _ in parts], [each.shape[1] for each in excesses]).astype(int)
        count = unnamed.shape[1] // self._goal.settings.count
        lines = np.append(lines, len(reading.limits) + np.arange(unnamed.shape[1]) % max(count, 1))
        equalities = joined(
            none, *evaluate.all([node for each in reading.limits for node in each.equalities])
        )
        objective = (
            joined(none, evaluate(reading.objective))[:, 0]
            if reading.objective
            else results.get(OBJECTIVE, none).sum(axis=1)
        )
        return Terms(
            self._goal.sign * objective, np.hstack([none, *excesses, unnamed / EASING]), equalities
        ), lines

    def gain(self, line: int) -> float | None:
        """None if the surrogate cannot be trusted with it."""
        self._unchanged = self._solved(-1) if self._unchanged is None else self._unchanged
        points = np.array([self._unchanged, self._solved(line)])
        terms = self._predicted(points)[0]
        gain, eased = float(terms.objective[0] - terms.objective[1]), terms.excesses[1] - (self.lines == line)
        cases = [self._predicted(points[1:], scores)[0] for scores in self._predictor.scores[1:3]]
        error = max(
            abs(each.excesses[0] - terms.excesses[1])[eased > -BINDING].max(initial=0.0) for each in cases
        )
        misfit = max(abs(each.objective[0] - terms.objective[1]) for each in cases)
        is_sound = (
            eased.max() < SURE and (abs(points - self.best) < 0.99 * REACH * self._widths + 1e-300).all()
        )
        negligible = 1e-6 * abs(terms.objective[0])
        return (
            gain * (gain > negligible) + 0.0
            if is_sound and error < SURE and misfit <= SURE * max(gain, negligible)
            else None
        )

    def _predicted(self, points: Vector, scores: Vector | None = None) -> tuple[Terms, np.ndarray]:
        predictor, settings = self._predictor, self._goal.settings
        results, unnamed, objectives = dict[str, Vector](), [points[:, :0]], []
        for scenario, (origin, miss) in enumerate(zip(self._origins, self._misses, strict=True)):
            outputs = predictor.outputs(
                predictor.places(points, scenario), None if scores is None else scores[None], origin
            )
            own = predictor.results(outputs[0] + miss)
            results |= {name + settings.suffix(scenario): each for name, each in own.items()}
            unnamed += [
                own[f"constraint_{number + 1}"] for number in range(len(predictor.made[0][1].constraints))
            ]
            objectives.append(own.get(OBJECTIVE))
        if self._goal.objective is None:
            results[OBJECTIVE] = self._goal.sign * np.max(self._goal.sign * np.array(objectives), axis=0)
        return self.terms(points, results, np.hstack(unnamed))

    def _solved(self, line: int) -> Vector:
        """By linear programs in a shrinking box. A line search would stall on the surrogate's round-off."""
        box, reals, widths = self._predictor.box, self.reals, self._widths[self.reals]
        low, high = (
            ((end - self.best)[reals] / widths).clip(-REACH, REACH) for end in (box.lower, box.upper)
        )
        offsets = np.vstack([np.zeros(len(reals)), STEP * np.eye(len(reals)), -STEP * np.eye(len(reals))])
        shares, last, radius = np.zeros(len(reals)), np.zeros(len(reals)), FIRST_RADIUS
        points = np.tile(self.best, (len(offsets), 1))
        for _ in range(MOST_STEPS):
            points[:, reals] = self.best[reals] + (shares + offsets) * widths
            terms = self._predicted(points)[0]
            excesses = (terms.excesses - (self.lines == line))[:, self._near]
            table = np.nan_to_num(
                np.column_stack([terms.objective, excesses, terms.equalities, -terms.equalities])
            )
            slopes = np.subtract(*np.split(table[1:], 2)).T / (2 * STEP)
            step = _best_step(
                table[0], slopes, np.maximum(low - shares, -radius), np.minimum(high - shares, radius)
            )
            if abs(step).max() < LAST_STEP:
                break
            radius *= 0.4 if step @ last < 0.5 * np.linalg.norm(step) * np.linalg.norm(last) else 1.0
            shares, last = shares + step, step
        solved: Vector = points[0]
        return solved


def _best_step(values: Vector, slopes: Vector, low: Vector, high: Vector) -> Vector:
    """The first row is the objective. The others should be at most 0, and pay for what they miss that by."""
    from scipy.optimize import linprog

    scales = np.linalg.norm(slopes, axis=1) + 1e-300
    values, slopes, count = (values / scales).clip(-1e6, 1e6), slopes / scales[:, None], len(values) - 1
    found = linprog(
        np.append(slopes[0], np.full(count, PENALTY)),
        np.hstack([slopes[1:], -np.eye(count)]),
        -values[1:],
        bounds=[*zip(low, high, strict=True), *[(0, None)] * count],
    )
    return np.zeros(len(low)) if found.x is None else np.asarray(found.x[: len(low)])


def _bound(excess: Node) -> Node:
    """The side of a comparison that is its limit."""
    if excess.op != "+" or len(excess.args) != 2:
        return constant(1.0)
    return min(reversed(excess.args), key=lambda side: (side.has_results, side.has_variables))
