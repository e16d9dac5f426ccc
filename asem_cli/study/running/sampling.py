"""This module plans and runs the evaluations of `asem sample`, which no search has chosen.

A sample fills the design space, or varies one variable of the best design, or steps each of them a little, or
draws that design's tolerances and uncertain inputs, or replicates it.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import chain, islice, repeat, takewhile
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.contexts import MAX_SEED, Context
from asem_cli.engine.core.errors import InputError, unknown_name_message
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.threads import with_one_blas_thread
from asem_cli.study.analysis import thompson_sampling
from asem_cli.study.analysis.discrete_prices import has_discrete_prices
from asem_cli.study.analysis.local_surrogate import MAX_LOCAL_VARIABLES, LocalSurrogate
from asem_cli.study.analysis.predictions import fit_predictor
from asem_cli.study.analysis.stencil import stencil_around_best
from asem_cli.study.problem.context_space import ContextInputs
from asem_cli.study.problem.design_space import DesignValues
from asem_cli.study.problem.input_encoding import DesignContextEncoder
from asem_cli.study.problem.space_filling import space_filling_design
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.running.driver import lowest_free_worker
from asem_cli.study.running.recorder import EvaluationRecorder
from asem_cli.study.running.replay import build_evaluator
from asem_cli.study.running.worker import (
    EvaluationFunction,
    EvaluationRequest,
    EvaluationResponse,
    evaluation_seed,
)
from asem_cli.study.store.entry import SAMPLE_SEARCH_ID, JournalEntry, evaluation_key
from asem_cli.study.store.journal import Journal
from asem_cli.study.store.journal_view import JournalView
from asem_cli.study.store.study import Study

# So many points are generated for each that is wanted or stored, since some of them may be duplicates.
OVERSAMPLING_FACTOR = 4


class SamplePoint(NamedTuple):
    """A sample point is a design and the context in which to evaluate it."""

    x: DesignValues
    context: ContextInputs
    # This is the number of the fresh replication that the point belongs to, if any.
    replication: int | None = None

    @property
    def key(self) -> Hashable:
        key = evaluation_key(self.x, self.context)
        return key if self.replication is None else (key, self.replication)


def space_filling_sample(
    problem: UserProblem, count: int, evaluated: Sequence[JournalEntry]
) -> list[SamplePoint]:
    """Return up to `count` space-filling points that have not been evaluated.

    Each design gets one scenario, from a sequence of random permutations, so that all come up equally often.
    """
    design_space, context_space = problem.formulation.design_space, problem.formulation.context_space
    space, seed = problem.space, problem.definition.seed
    _refuse_unbounded(problem, np.flatnonzero(~space.bounded).tolist())
    taken = {entry.key for entry in evaluated}
    n_points = OVERSAMPLING_FACTOR * (count + len(evaluated))
    points = space_filling_design(space, problem.grey_box(), n_points, seed)
    rng = np.random.default_rng(seed)
    permutations = (rng.permutation(n).tolist() for n in repeat(context_space.n_scenarios))
    sample: list[SamplePoint] = []
    for point, scenario in zip(points, chain.from_iterable(permutations), strict=False):
        sample_point = SamplePoint(design_space.decode(point), context_space.nominal_inputs(scenario))
        if sample_point.key not in taken and len(sample) < count:
            taken.add(sample_point.key)
            sample.append(sample_point)
    return sample


def sample_along_variable(
    problem: UserProblem, label: str, count: int, best: DesignValues, scenario: int
) -> list[SamplePoint]:
    """Return the best design with one variable at `count` values from bound to bound, or at each label.

    Designs that would break an a priori constraint are left out.
    """
    design_space, context_space = problem.formulation.design_space, problem.formulation.context_space
    space, grey_box = problem.space, problem.grey_box()
    if label not in design_space.labels:
        raise InputError(f"--along {label}: {unknown_name_message('variable', label, design_space.labels)}")
    index = design_space.labels.index(label)
    if not space.bounded[index]:
        _refuse_unbounded(problem, [index])
    if space.categorical[index]:
        count = int(design_space.count_values(index))
    spaced = np.geomspace if index in grey_box.logarithmic else np.linspace
    coordinates = spaced(space.lower[index], space.upper[index], count)
    points = np.tile(_locate_best_design(problem, best), (count, 1))
    points[:, index] = np.rint(coordinates) if space.integer[index] else coordinates
    points = grey_box.reset_inactive_variables(points)
    distinct_designs = dict.fromkeys(map(design_space.decode, points[grey_box.is_a_priori_feasible(points)]))
    return [SamplePoint(design, context_space.nominal_inputs(scenario)) for design in distinct_designs]


def sample_near_best(problem: UserProblem, study: Study) -> tuple[list[SamplePoint], bool]:
    """Return the allowed designs around a study's best, and whether Thompson sampling is to follow them."""
    assert study.best is not None
    _locate_best_design(problem, study.best)
    local = LocalSurrogate(fit_predictor(study))
    with np.errstate(all="ignore"):
        is_discrete = has_discrete_prices(local)
        plan = thompson_sampling.first_round if is_discrete else stencil_around_best
        points = with_one_blas_thread(plan)(local)
    if not points:
        raise InputError(
            f"--near has no gradient or shadow price to measure. It needs 1 to {MAX_LOCAL_VARIABLES} real "
            "variables that can move, or else as many ordered ones with a feasible design, one objective, "
            "an inequality constraint and no noise. Try --along NAME"
        )
    return _allowed_sample(problem, study, points), is_discrete


def thompson_sample(problem: UserProblem, study: Study, n_spent: int) -> list[SamplePoint]:
    """Return the next round of designs for the shadow prices of a discrete design."""
    local = LocalSurrogate(fit_predictor(study))
    with np.errstate(all="ignore"):
        points = with_one_blas_thread(thompson_sampling.next_round)(local, n_spent)
    return _allowed_sample(problem, study, points)


def _allowed_sample(
    problem: UserProblem, study: Study, stencil: list[tuple[Vector, int]]
) -> list[SamplePoint]:
    """Return those of a study's points, each with its scenario, that the current problem allows."""
    formulation, grey_box = problem.formulation, problem.grey_box()
    sample = []
    for point, scenario in stencil:
        design = study.design_space.decode(point)
        stored_context = study.formulation.context_space.nominal_inputs(scenario)
        indices = formulation.context_space.find_indices(stored_context)
        encoded = formulation.encode(design)
        if indices and encoded is not None and grey_box.is_a_priori_feasible(encoded[None])[0]:
            sample.append(SamplePoint(design, formulation.context_space.nominal_inputs(indices[0])))
    return sample


def monte_carlo_sample(problem: UserProblem, count: int, best: DesignValues) -> list[SamplePoint]:
    """Return the best design in `count` draws of its uncertain inputs, each in every scenario.

    The draws are independent, so that a binomial confidence interval holds.
    """
    encoder = DesignContextEncoder(problem.formulation, problem.grey_box().coordinates)
    context_space = problem.formulation.context_space
    if not encoder.n_random_inputs:
        raise InputError("--draws needs a variable with a `tolerance`, or an `uncertain` input, or `noisy`")
    draws = np.random.default_rng(problem.definition.seed).normal(size=(count, encoder.n_random_inputs))
    point = _locate_best_design(problem, best)
    true_fidelity = len(context_space.fidelity_inputs) - 1
    return [
        SamplePoint(best, encoder.context_inputs(point, Context(scenario, true_fidelity, draw)))
        for draw in draws
        for scenario in range(context_space.n_scenarios)
    ]


def stored_draws(problem: UserProblem, view: JournalView, x: DesignValues) -> list[JournalEntry]:
    """List the stored start of a design's `monte_carlo_sample`. It has no draws of another distribution."""
    sampled = {
        entry.key: entry
        for entry in view.entries
        if entry.search == SAMPLE_SEARCH_ID and entry.x == x and view.is_informative(entry)
    }
    if not (sampled and problem.formulation.drawn_names):
        return []
    n_scenarios = problem.formulation.context_space.n_scenarios
    keys = (point.key for point in monte_carlo_sample(problem, len(sampled) // n_scenarios, x))
    entries = [sampled[key] for key in takewhile(sampled.__contains__, keys)]
    complete = entries[: len(entries) - len(entries) % n_scenarios]
    return [entry.model_copy(update={"cause": view.failure_cause(entry)}) for entry in complete]


def replication_sample(
    problem: UserProblem, count: int, design: DesignValues, evaluated: Sequence[JournalEntry]
) -> list[SamplePoint]:
    """Return the evaluations of `count` fresh replications of one design of a stochastic problem's result.

    They begin with those of any smaller count, until a search goes on and may use them to choose.
    """
    objective, point = build_evaluator(problem).stochastic, _locate_best_design(problem, design)
    assert objective is not None

    def sample_point(context: Context, replication: int | None = None) -> SamplePoint:
        return SamplePoint(design, objective.encoder.context_inputs(point, context), replication)

    stored_keys = {entry.key for entry in evaluated if not entry.withdrawn}
    sample = [each for each in map(sample_point, objective.exact_contexts) if each.key not in stored_keys]
    searched = [entry for entry in evaluated if entry.search != SAMPLE_SEARCH_ID]
    used_seeds = {entry.replication or entry.seed for entry in searched}
    identity = SAMPLE_SEARCH_ID, problem.definition.seed, design, len(searched)
    rng = np.random.default_rng(evaluation_seed(True, *identity))
    seeds = iter(lambda: int(rng.integers(1, MAX_SEED, endpoint=True)), None)
    for seed in islice((seed for seed in seeds if seed not in used_seeds), count):
        used_seeds.add(seed)
        draw = rng.standard_normal(objective.n_uncertain_inputs)
        sample += [sample_point(context, seed) for context in objective.nominal_contexts]
        sample += [sample_point(context._replace(draw=draw), seed) for context in objective.drawn_contexts]
    return sample


def _locate_best_design(problem: UserProblem, best: DesignValues) -> np.ndarray:
    point = problem.formulation.encode(best)
    if point is None or not problem.grey_box().is_a_priori_feasible(point[None])[0]:
        raise InputError("the variables and constraints now rule out the best design; run `asem solve` again")
    return point


def _refuse_unbounded(problem: UserProblem, indices: list[int]) -> None:
    """Raise an InputError for the first variable that has one of these coordinates, which lack a bound."""
    for name, span in problem.formulation.design_space.slices.items():
        if any(span.start <= index < span.stop for index in indices):
            raise problem.document.error(("variables", name), "it needs both `bounds` to be sampled")


class SampleRunner:
    """A sample runner hands a sample's points to the ask-and-tell loop, except those that are stored."""

    def __init__(
        self,
        problem: UserProblem,
        journal: Journal,
        sample_points: list[SamplePoint],
        evaluate: EvaluationFunction,
    ) -> None:
        self._problem, self._journal, self._sample_points = problem, journal, sample_points
        self._recorder = EvaluationRecorder(problem, journal, [], evaluate)
        self.on_evaluation: Callable[[], None] = lambda: None
        self._waiting = self._missing_points()
        self._busy_workers: dict[int, SamplePoint] = {}
        self.n_new = len(self._waiting)
        self.jobs = 1

    @property
    def entries(self) -> list[JournalEntry]:
        """List the entry of each sample point. All of them must have been evaluated."""
        by_key = self._entries_by_key()
        return [by_key[point.key] for point in self._sample_points]

    def extend(self, sample_points: list[SamplePoint]) -> bool:
        """Add points to a sample that has been run, and return whether any of them is due."""
        self._sample_points = list(
            {point.key: point for point in (*self._sample_points, *sample_points)}.values()
        )
        self._waiting = self._missing_points()
        self.n_new += len(self._waiting)
        return bool(self._waiting)

    def ask(self) -> EvaluationRequest | None:
        """Return the next request, or None if there is none until the running ones have ended."""
        if not self._busy_workers:
            if not self._waiting:
                self._recorder.final_check()
            if self._recorder.has_unexplained_changes or not self._waiting:
                # This may withdraw entries, whose points are then due again.
                self._recorder.resolve_changes()
                self._waiting = self._missing_points()
        if self._recorder.has_unexplained_changes or not self._waiting:
            return None
        worker = lowest_free_worker(set(self._busy_workers))
        point = self._busy_workers[worker] = self._waiting.pop()
        design = self._problem.definition.design_space.unflatten(point.x)
        request = EvaluationRequest(design, self._seed_of(point), worker, context=point.context)
        return self._recorder.prepare_request(request)

    def tell(self, request: EvaluationRequest, response: EvaluationResponse) -> None:
        replication = self._busy_workers[request.worker].replication
        fields = {"replication": replication, "is_confirmation": True} if replication else {}
        self._recorder.record(
            request, response, confirms=None, search=SAMPLE_SEARCH_ID, jobs=self.jobs, **fields
        )
        del self._busy_workers[request.worker]
        self.on_evaluation()

    def close(self) -> None:
        self._recorder.close()

    def _seed_of(self, point: SamplePoint) -> int:
        """Return the simulator's seed. With `noisy: seeded`, a replication's evaluations share theirs."""
        formulation = self._problem.formulation
        if point.replication and formulation.is_seeded:
            return point.replication
        origin = (
            (point.replication,) if point.replication else (SAMPLE_SEARCH_ID, self._problem.definition.seed)
        )
        return evaluation_seed(formulation.is_noisy, *origin, point.x, point.context)

    def _entries_by_key(self) -> dict[object, JournalEntry]:
        """Return the entries by the key of each sample point that they answer."""
        return {
            SamplePoint(entry.x, entry.setting, replication).key: entry
            for entry in self._journal.entries
            if not entry.withdrawn
            for replication in (None, entry.replication)
        }

    def _missing_points(self) -> list[SamplePoint]:
        """List the points that the journal lacks, in reverse, so that `pop` gives the first."""
        by_key = self._entries_by_key()
        return [point for point in reversed(self._sample_points) if point.key not in by_key]
