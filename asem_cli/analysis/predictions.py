"""What a design that was never called would give: the surrogate of a study's results, with its formulas."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.history import Call
from asem_cli.engine.core.libraries import with_one_blas_thread
from asem_cli.engine.core.protocol import FAILURE
from asem_cli.engine.core.question import Learnt, Question
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.surrogate.fitting import Focus, Metric, bounding_box, fit_model, training_subset
from asem_cli.engine.surrogate.surrogate import Surrogate
from asem_cli.formulas.functions import joined
from asem_cli.formulas.tree import FormulaError, Node
from asem_cli.problem.composite import CompiledFormulas, resampled
from asem_cli.problem.filling import filling
from asem_cli.problem.places import Places
from asem_cli.problem.question import UserQuestion
from asem_cli.store.entry import Entry
from asem_cli.store.study import Study

FEWEST_CALLS = 3
# The calls on which kernels are sought and those that the model then takes: with few kernels, and with more.
SAMPLES, FEW_KERNELS, MOST_KERNELS = ((300, 600), (150, 400)), 3, 10
# The share of a sample that is the calls nearest to the best design.
NEAR = 0.15
# Calls that are closer than this share of the box count as one.
SAME = 1e-5
# Of a longer vector, only the least and the greatest element are named.
LONGEST_NAMED = 24
# Ways in which the results of one formula may err together.
PATTERNS = 6
# Trust is judged on up to so many calls, weighted by how many of so many random designs lie nearest to each.
MOST_TESTED, PROBES = 200, 2048
MOST_WIDENING = 6.0
# A search calls where its surrogate is at home, so even held-out calls flatter the error at other designs.
ELSEWHERE = 1.25
# Up to so many calls, the error includes how far fits without a part of them disagree.
MOST_DOUBTED, FOLDS = 150, 4
OBJECTIVE = "objective"

Columns = dict[str, Vector]


class TooFewCalls(InputError):
    pass


class Held(NamedTuple):
    """Calls that were predicted from the others."""

    places: Vector
    outputs: Vector
    # Their medians, and one deviation below and above.
    cases: Vector
    weights: Vector


class Predictor:
    """Its points have every variable. Unless it is given scenarios, it uses the best design's tightest."""

    def __init__(self, study: Study) -> None:
        self.study, self.goal = study, study.goal_of_a_call
        self.question = UserQuestion(self.goal, {})
        self.layout = Places(self.goal, self.question.meanings)
        self.scenario = (self.goal.settings.locate(study.tightest_setting) or (0, 0))[0]
        located = ((self.layout.of_call(each.x, each.setting), each) for each in (*study.calls, *study.known))
        self.made = [(found[1], each) for found, each in located if found and not study.failure(each)]
        self._lengths = self._common_results([each for _, each in self.made])
        self.made = [(place, each) for place, each in self.made if self._is_whole(each)]
        if len({place.tobytes() for place, _ in self.made}) < FEWEST_CALLS:
            raise TooFewCalls(f"a prediction needs at least {FEWEST_CALLS} designs that gave a value")
        self._ends = np.cumsum([0, *self._lengths.values()])
        self._reading = self.goal.stated(self.made[0][1].results)
        self._formulas = CompiledFormulas(self.goal, self.layout)
        space, slots = self.goal.designs.space, self.goal.designs.slots
        best = np.array(
            [slot.kind.nearest(each) for slot, each in zip(slots, study.best or (), strict=False)], float
        )
        self.best = (
            space.clip(np.where(space.integer, np.rint(best), best))
            if len(best) and np.isfinite(best).all()
            else space.start
        )
        self._fit()

    @cached_property
    def box(self) -> Space:
        """Of the designs. Where a variable has no bound, it ends with the calls."""
        space, points = (
            self.goal.designs.space,
            np.array([place for place, _ in self.made])[:, : len(self.best)],
        )
        lower = np.where(space.lower > -space.horizon, space.lower, points.min(axis=0))
        return Space(
            self.best,
            space.integer,
            lower,
            np.where(space.upper < space.horizon, space.upper, points.max(axis=0)),
            space.unordered,
        )

    def places(self, points: Vector, scenario: int | None = None) -> Vector:
        scenarios = np.full(len(points), self.scenario if scenario is None else scenario)
        return self.layout(points, scenarios, len(self.goal.settings.levels) - 1)

    def outputs(self, places: Vector, scores: Vector | None = None, given: Vector | None = None) -> Vector:
        """By case and place. With no scores, the one case is the median."""
        modelled, scores = (
            self.layout.modelled,
            np.zeros((1, self._ends[-1])) if scores is None else scores * self._widening,
        )
        return self._surrogate.cases(places[:, modelled], scores, None if given is None else given[modelled])

    def medians(self, places: Vector) -> Columns:
        return self.columns(places, self.outputs(places)[0])

    def predict(self, places: Vector, given: Vector | None = None) -> tuple[Columns, Columns]:
        """The medians and their errors. With a place as `given`, the errors of the changes from there."""
        middle, *others = (self.columns(places, each) for each in self.outputs(places, self.scores, given))
        rivals = (
            []
            if given is not None
            else [
                self.columns(places, each.predict(places[:, self.layout.modelled])[0])
                for each in self._rivals
            ]
        )

        def scatter(cases: list[Columns], name: str) -> Vector:
            return np.asarray(
                np.sqrt(sum((each[name] - middle[name]) ** 2 for each in cases) / max(len(cases), 1))
            )

        factor = ELSEWHERE if given is None else 1.0
        errors = {name: factor * np.hypot(scatter(others, name), scatter(rivals, name)) for name in middle}
        return middle, errors

    @cached_property
    def scores(self) -> Vector:
        """The median, then pairs of opposite cases in which every output errs by one deviation."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (PATTERNS, self._ends[-1]))
        return np.vstack([np.zeros(self._ends[-1]), signs, -signs])

    def results(self, outputs: Vector) -> Columns:
        return dict(zip(self._lengths, np.split(outputs, self._ends[1:-1], axis=1), strict=True))

    def columns(self, places: Vector, outputs: Vector) -> Columns:
        """A number for each place: of each result, formula and objective, or of its elements."""
        vectors = self.results(outputs)
        evaluate = self._formulas.evaluation(places, dict(vectors))
        for name, node in self._trees.items():
            with suppress(FormulaError, KeyError):
                if (value := evaluate(node)).dtype.kind == "f" and not node.is_ragged:
                    vectors[name] = joined(places[:, :0], value)
        return {name: column for each in vectors.items() for name, column in _named(*each).items()}

    def outputs_of(self, entry: Entry) -> Vector:
        given = _given(entry, has_names=self.goal.objective is not None)
        return np.concatenate(
            [
                np.zeros(0),
                *(resampled(np.atleast_1d(given[name]), length) for name, length in self._lengths.items()),
            ]
        )

    @cached_property
    def exact(self) -> set[str]:
        """The columns that need no result."""
        known = [name for name, node in self._trees.items() if not node.has_results]
        return {
            name
            for name in self.medians(self.places(self.best[None]))
            if name.split("[")[0] in known or name in known
        }

    @cached_property
    def held_out(self) -> Held:
        """As hard as at a random design: the calls that are nearer than its nearest are left out too.

        A search's calls crowd near its best, where each would only be predicted from its twin.
        """
        points, metric = np.array([each.x for each in self._sample]), self._metric
        probes = self.places(filling(self.box, self.question, PROBES // 4, 0))[:, self.layout.modelled]
        squares = np.array([metric.squares(points, each) for each in (probes if len(probes) else points)])
        counts = np.bincount(squares.argmin(axis=1), minlength=len(points))
        # No one call may decide it.
        weights = np.minimum(counts, np.quantile(counts[counts > 0], 0.8))
        tested, reach = (
            np.argsort(-weights, kind="stable")[: min(np.count_nonzero(weights), MOST_TESTED)],
            np.median(squares.min(axis=1)),
        )
        blocks = [
            np.argsort(each, kind="stable")[: max(np.count_nonzero(each < reach), 1)]
            for each in (metric.squares(points, points[row]) for row in tested)
        ]
        cases = self._surrogate.left_out(blocks, np.outer([0, -1, 1], np.ones(self._ends[-1])))
        calls = [self._sample[each[0]] for each in blocks]
        outputs = np.reshape([each.outputs for each in calls], (len(calls), -1))
        return Held(np.array([self._whole[each] for each in calls]), outputs, cases, weights[tested])

    @cached_property
    def _widening(self) -> Vector:
        """Errors are widened as far as they fall short on the calls that were held out."""
        _, outputs, (middle, below, above), weights = self.held_out
        misses = np.where(
            outputs > middle,
            (outputs - middle) / (above - middle + 1e-300),
            (middle - outputs) / (middle - below + 1e-300),
        )
        return np.asarray(
            np.sqrt(np.average(np.minimum(misses, MOST_WIDENING) ** 2, axis=0, weights=weights)).clip(
                1, MOST_WIDENING
            )
        )

    @cached_property
    def _trees(self) -> dict[str, Node]:
        objectives = zip((each.text for each in self.goal.objectives), self._reading.objectives, strict=True)
        trees = dict(objectives) | self._reading.formulas
        return {
            name: node
            for name, node in trees.items()
            if not any(each.op in ("each", "chance") for each in node.walk())
        }

    def _common_results(self, entries: list[Entry]) -> dict[str, int]:
        """The length of each that most calls have, with those that the goal needs first."""
        given = [_given(each, has_names=self.goal.objective is not None) for each in entries]
        counts = Counter(name for each in given for name, value in each.items() if np.isfinite(value).all())
        needs = self.goal.stated(entries[-1].results if entries else ()).needs
        names = sorted(
            (name for name in counts if name in needs or counts[name] >= 0.9 * len(given)),
            key=lambda name: name not in needs,
        )
        return {name: next(np.size(each[name]) for each in reversed(given) if name in each) for name in names}

    def _is_whole(self, entry: Entry) -> bool:
        given = _given(entry, has_names=self.goal.objective is not None)
        return all(name in given and np.isfinite(given[name]).all() for name in self._lengths)

    def _fit(self) -> None:
        modelled, space = self.layout.modelled, self.layout.space.select(self.layout.modelled)
        every = [Call(place[modelled], FAILURE) for place, _ in self.made]
        self._box = bounding_box(space, every)
        self._metric = Metric.of(space, self._box)
        calls, best = (
            self._distinct(np.array([each.x for each in every])),
            self.places(self.best[None])[:, modelled],
        )
        groups = [
            each
            for each in np.split(np.arange(self._ends[-1]), self._ends[1:-1][: MOST_KERNELS - 1])
            if len(each)
        ]
        question = Question()
        question.meanings = list(compress(self.layout.meanings, modelled))
        self._new_surrogate = partial(Surrogate, space, question, is_noisy=self.study.is_noisy, groups=groups)
        self._surrogate = self._new_surrogate()
        sought, taken = SAMPLES[len(groups) > FEW_KERNELS]
        for size, searches in ((sought // 2, 1), (sought, 2), (taken, 0)):
            focus = Focus(best, int(NEAR * size), size, self._metric)
            self._sample = fit_model(
                self._surrogate, calls, focus, box=self._box, hyperparameter_searches=searches
            )

    @cached_property
    def _rivals(self) -> list[Surrogate]:
        """Each lacks some of the calls that lie furthest apart. Few calls leave even the kernel in doubt."""
        calls = self._sample
        if not FOLDS * FEWEST_CALLS <= len(calls) <= MOST_DOUBTED:
            return []
        focus = Focus(calls[0].x[None], 1, len(calls) - 1, self._metric)
        apart = training_subset(calls, focus, self._metric)[1 : len(calls) // 2]
        rivals = [self._new_surrogate() for _ in range(FOLDS)]
        for fold, rival in enumerate(rivals):
            kept = [each for each in calls if each not in apart[fold::FOLDS]]
            fit_model(rival, kept, focus, box=self._box, hyperparameter_searches=2)
        return rivals

    def _distinct(self, points: Vector) -> list[Call]:
        """Under noise, a design's calls are averaged."""
        calls: dict[bytes, Call] = {}
        self._whole: dict[Call, Vector] = {}
        cells = (
            np.rint(
                points
                / np.minimum(
                    SAME * self._metric.units,
                    np.where(self.layout.space.integer[self.layout.modelled], 1, np.inf),
                )
            )
            + 0.0
        )
        for x, cell, (place, entry) in zip(points, cells, self.made, strict=True):
            learnt, call = Learnt(self.outputs_of(entry)), calls.get(cell.tobytes())
            if call is None:
                calls[cell.tobytes()] = call = Call(x, FAILURE, learnt)
                self._whole[call] = place
            elif self.study.is_noisy:
                call.repeat_outputs(learnt)
        return list(calls.values())


def predictor_of(study: Study) -> Predictor:
    # Before the threads are limited, so that its own are too.
    import scipy.linalg  # noqa: F401

    with np.errstate(all="ignore"):
        return with_one_blas_thread(Predictor)(study)


def _given(entry: Entry, *, has_names: bool) -> Mapping[str, Vector | float]:
    limits = {f"constraint_{number}": each for number, each in enumerate(entry.constraints, 1)}
    return (entry.results if has_names else {OBJECTIVE: entry.objective}) | limits


def _named(name: str, vectors: Vector) -> Columns:
    if vectors.shape[1] == 1:
        return {name: vectors[:, 0]}
    if vectors.shape[1] > LONGEST_NAMED:
        return {f"min({name})": vectors.min(axis=1), f"max({name})": vectors.max(axis=1)}
    return {f"{name}[{index}]": each for index, each in enumerate(vectors.T)}
