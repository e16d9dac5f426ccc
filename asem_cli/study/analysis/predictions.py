"""This module predicts a study's outputs and formulas, with errors, at designs that were never evaluated.

The engine's Gaussian-process surrogate is fitted to the simulator's outputs, and the formulas are evaluated
on its predictions. The posterior's errors are too small away from a search's evaluations, so our own
heuristics widen them: by cross-validation, by the scatter of fits to parts of the data, and by a constant.

    points   (points, variables)  designs in the search's coordinates, with the fixed variables too
    inputs   (points, inputs)     designs with their contexts, as `DesignContextEncoder` encodes them
    outputs  (points, outputs)    the elements of all the simulator's outputs, side by side
    columns  {name: (points,)}    the outputs, formulas and objectives as users see them, an element each
"""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.history import EvaluatedPoint
from asem_cli.engine.core.problem import GreyBoxProblem, SimulatorOutputs
from asem_cli.engine.core.protocol import FAILURE
from asem_cli.engine.core.space import Space, Vector
from asem_cli.engine.core.threads import with_one_blas_thread
from asem_cli.engine.models.fitting import (
    DistanceMetric,
    TrainingFocus,
    bounding_box,
    fit_surrogate,
    training_subset,
)
from asem_cli.engine.models.surrogate import Surrogate
from asem_cli.study.formulas.functions import concatenate_columns
from asem_cli.study.formulas.tree import AGGREGATE_OPS, SIMULATOR_OUTPUT, FormulaError, FormulaNode
from asem_cli.study.problem.compiled_formulas import CompiledFormulas, resample
from asem_cli.study.problem.element_names import names_of_elements
from asem_cli.study.problem.grey_box import UserGreyBoxProblem
from asem_cli.study.problem.input_encoding import DesignContextEncoder
from asem_cli.study.problem.space_filling import space_filling_design
from asem_cli.study.store.entry import JournalEntry
from asem_cli.study.store.study import Study

MIN_EVALUATIONS = 3
# Each named output has a kernel of its own, except that the last kernel serves all that are left.
MAX_KERNELS = 10
# The hyperparameters are fitted to so many evaluations, and the surrogate is then conditioned on so many.
TRAINING_SIZES = (300, 600)
# With more than so many kernels, the sizes are smaller.
MAX_FEW_KERNELS, REDUCED_TRAINING_SIZES = 3, (150, 400)
# This fraction of a training set is the evaluations nearest to the best design.
NEAREST_FRACTION = 0.15
# Evaluations in one cell of a grid count as one. Its spacing is this fraction of each input's range.
DUPLICATE_TOLERANCE = 1e-5
# Without noise, points that differ by less than this fraction of each input's range are thinned, unless they
# are at most so many. A few of them show a gradient, and cannot decide the likelihood.
MIN_SEPARATION, MAX_CROWDED_POINTS = 0.01, 20
# An output that no formula needs is modelled if this fraction of the evaluations has it.
MIN_OUTPUT_COVERAGE = 0.9
# A longer vector has columns only for its least and its greatest element.
MAX_NAMED_ELEMENTS = 24
# The outputs' errors are propagated through the formulas under so many random patterns of signs.
N_SIGN_PATTERNS = 6
# Cross-validation holds out up to so many evaluations, and weights them by so many space-filling designs.
MAX_HELD_OUT, N_PROBE_POINTS = 200, 512
# The weights are capped at this quantile, so that no one evaluation decides the score.
WEIGHT_CAP_QUANTILE = 0.8
MAX_ERROR_INFLATION = 6.0
# A search evaluates where its surrogate is good, so even held-out evaluations understate the error elsewhere.
OUT_OF_SAMPLE_INFLATION = 1.25
# Up to so many evaluations, the error includes the scatter of so many fits that each lack some of them.
MAX_ENSEMBLE_EVALUATIONS, N_FOLDS = 150, 4
# This is the name of an objective that the simulator returns as a bare number.
OBJECTIVE_COLUMN = "objective"

Columns = dict[str, Vector]


class TooFewEvaluations(InputError):
    """The study has too few successful evaluations to fit a surrogate."""


class CrossValidation(NamedTuple):
    """A cross-validation holds the held-out evaluations, a row each, and their predictions from the rest."""

    inputs: Vector
    outputs: Vector
    # This is (3, evaluations, outputs): the median, one standard deviation below it, and one above.
    quantiles: Vector
    weights: Vector


class Predictor:
    """A predictor is a surrogate of a study's outputs, joined to the study's formulas.

    `evaluations` has the inputs and the journal entry of each evaluation with all the modelled outputs, and
    `partial_evaluations` of each with only some. Too few evaluations have the `omitted_outputs` to model
    them. `best_x` is the best design, or else the start. `scenario` is the default scenario, in which that
    design is nearest to a constraint.
    """

    def __init__(self, study: Study) -> None:
        self.study, self.formulation = study, study.per_evaluation_formulation
        self.grey_box = UserGreyBoxProblem(self.formulation, {})
        self.encoder = DesignContextEncoder(self.formulation, self.grey_box.coordinates)
        self.scenario, _ = self.formulation.context_space.find_indices(study.tightest_context) or (0, 0)
        successful = self._encoded(
            [each for each in (*study.evaluations, *study.known) if not study.failure_cause(each)]
        )
        self._output_lengths = self._common_output_lengths([entry for _, entry in successful])
        self.evaluations = [(inputs, entry) for inputs, entry in successful if self._has_all_outputs(entry)]
        self.partial_evaluations = [
            (inputs, entry)
            for inputs, entry in successful + self._encoded(study.partial_rows)
            if not self._has_all_outputs(entry) and np.isfinite(self.observed_outputs(entry)).any()
        ]
        measured = (name for _, entry in successful for name in self._measured_names(entry))
        self.omitted_outputs = [name for name in dict.fromkeys(measured) if name not in self._output_lengths]
        if len({inputs.tobytes() for inputs, _ in self.evaluations}) < MIN_EVALUATIONS:
            message = f"a prediction needs at least {MIN_EVALUATIONS} designs that have all their outputs"
            raise TooFewEvaluations(message)
        offsets = np.cumsum([0, *self._output_lengths.values()])
        self._output_boundaries, self._n_outputs = offsets[1:-1], offsets[-1]
        self._parsed = self.formulation.parsed_as_stated(self.evaluations[0][1].results)
        self._formulas = CompiledFormulas(self.formulation, self.encoder)
        self.best_x = self._best_point()
        self._fit()

    @cached_property
    def evaluated_points(self) -> Vector:
        return np.array([inputs[: len(self.best_x)] for inputs, _ in self.evaluations])

    @cached_property
    def box(self) -> Space:
        """The box is the design space, with the extent of the evaluations in place of each missing bound."""
        space = self.formulation.design_space.space
        lower = np.where(space.lower > -space.max_magnitude, space.lower, self.evaluated_points.min(axis=0))
        upper = np.where(space.upper < space.max_magnitude, space.upper, self.evaluated_points.max(axis=0))
        return Space(self.best_x, space.integer, lower, upper, space.categorical)

    def continuous_indices(self) -> np.ndarray:
        """Return the indices of the real variables that have a range, and are active at the best design."""
        is_active = ~self.formulation.conditions.inactive_mask(self.best_x[None])[0]
        return np.flatnonzero(~self.box.integer & (self.box.lower < self.box.upper) & is_active)

    def encode(self, points: Vector, scenario: int | None = None) -> Vector:
        """Return the inputs of these points in one scenario, at the true fidelity and with no draw."""
        scenarios = np.full(len(points), self.scenario if scenario is None else scenario)
        return self.encoder(points, scenarios, len(self.formulation.context_space.fidelity_inputs) - 1)

    def output_quantiles(
        self, inputs: Vector, z_scores: Vector | None = None, reference: Vector | None = None
    ) -> Vector:
        """Return calibrated posterior quantiles of the outputs, as (levels, points, outputs).

        `z_scores` is (levels, outputs). Without it, the one level is the median. With a row of inputs as
        `reference`, the standard deviations are those of the differences from there.
        """
        z_scores = np.zeros((1, self._n_outputs)) if z_scores is None else z_scores * self._error_inflation
        modelled = self.encoder.is_modelled
        modelled_reference = None if reference is None else reference[modelled]
        return self._surrogate.quantiles(inputs[:, modelled], z_scores, modelled_reference)

    def predict_medians(self, inputs: Vector) -> Columns:
        return self.compute_columns(inputs, self.output_quantiles(inputs)[0])

    def predict(self, inputs: Vector, reference: Vector | None = None) -> tuple[Columns, Columns]:
        """Return the columns at the outputs' medians, and their errors as standard deviations.

        With a row of inputs as `reference`, the errors are those of the differences from there, and only
        cross-validation widens them.
        """
        quantiles = self.output_quantiles(inputs, self.z_score_patterns, reference)
        medians, *perturbed = (self.compute_columns(inputs, outputs) for outputs in quantiles)

        def scatter(samples: list[Columns], name: str) -> Vector:
            sum_of_squares = sum((sample[name] - medians[name]) ** 2 for sample in samples)
            return np.asarray(np.sqrt(sum_of_squares / max(len(samples), 1)))

        if reference is not None:
            return medians, {name: scatter(perturbed, name) for name in medians}
        modelled = inputs[:, self.encoder.is_modelled]
        refitted = [self.compute_columns(inputs, member.predict(modelled)[0]) for member in self._ensemble]
        errors = {
            name: OUT_OF_SAMPLE_INFLATION * np.hypot(scatter(perturbed, name), scatter(refitted, name))
            for name in medians
        }
        if self.formulation.is_seeded:
            errors = {name: np.hypot(errors[name], self._common_seed_errors[name]) for name in errors}
        return medians, errors

    @cached_property
    def z_score_patterns(self) -> Vector:
        """The patterns are (levels, outputs): a row of zeros, rows of random signs, and their opposites."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (N_SIGN_PATTERNS, self._n_outputs))
        return np.vstack([np.zeros(self._n_outputs), signs, -signs])

    def split_outputs(self, outputs: Vector) -> dict[str, Vector]:
        """Return each named output's part of `outputs`, as (points, elements)."""
        parts = np.split(outputs, self._output_boundaries, axis=1)
        return dict(zip(self._output_lengths, parts, strict=True))

    def compute_columns(self, inputs: Vector, outputs: Vector) -> Columns:
        """Return the columns of these outputs, and of each numerical formula that they suffice for."""
        columns: Columns = {}
        for name, vector in self._compute_vectors(inputs, outputs).items():
            columns |= _vector_to_columns(name, vector)
        return columns

    @cached_property
    def display_names(self) -> dict[str, str]:
        """The display names are those of the columns, with an element's name in place of its index."""
        inputs = self.encode(self.best_x[None])
        display_names: dict[str, str] = {}
        for name, vector in self._compute_vectors(inputs, self.output_quantiles(inputs)[0]).items():
            tree = self._formula_trees.get(name) or FormulaNode(SIMULATOR_OUTPUT, value=name)
            element_names = names_of_elements(self.formulation, tree, vector.shape[1])
            display_names |= {column: column for column in _vector_to_columns(name, vector)}
            display_names |= {
                f"{name}[{index}]": f"{name}[{each}]" for index, each in enumerate(element_names)
            }
        return display_names

    def _compute_vectors(self, inputs: Vector, outputs: Vector) -> dict[str, Vector]:
        vectors = self.split_outputs(outputs)
        evaluate = self._formulas.formula_evaluator(inputs, dict(vectors))
        for name, node in self._formula_trees.items():
            with suppress(FormulaError, KeyError):
                value = evaluate(node)
                if value.dtype.kind == "f" and not node.is_ragged:
                    vectors[name] = concatenate_columns(inputs[:, :0], value)
        return vectors

    def observed_outputs(self, entry: JournalEntry) -> Vector:
        """Return an evaluation's row of outputs, with each vector resampled, and NaN for those it lacks."""
        named_outputs = self._named_outputs(entry)
        parts = [
            resample(np.atleast_1d(named_outputs[name]), length)
            if name in named_outputs
            else np.full(length, np.nan)
            for name, length in self._output_lengths.items()
        ]
        return np.concatenate([np.zeros(0), *parts])

    @cached_property
    def exact_columns(self) -> set[str]:
        """The exact columns are those of formulas that depend on no output, and so have no error."""
        exact = [name for name, node in self._formula_trees.items() if not node.depends_on_outputs]
        columns = self.predict_medians(self.encode(self.best_x[None]))
        return {name for name in columns if name.split("[")[0] in exact or name in exact}

    @cached_property
    def cross_validation(self) -> CrossValidation:
        """The cross-validation is buffered and weighted, so that it is as hard as predicting a random design.

        A search's evaluations crowd near its best, where leave-one-out would predict each from its twin. So
        an evaluation is left out with all others within a radius: the median distance from a space-filling
        probe to its nearest evaluation. Its weight is the number of probes to which it is the nearest.
        """
        points, metric = np.array([point.x for point in self._training_set]), self._metric
        probe_designs = space_filling_design(self.box, self.grey_box, N_PROBE_POINTS, seed=0)
        probes = self.encode(probe_designs)[:, self.encoder.is_modelled]
        if not len(probes):
            probes = points
        squared_probe_distances = np.array([metric.squared_distances(points, probe) for probe in probes])
        squared_radius = np.median(squared_probe_distances.min(axis=1))
        counts = np.bincount(squared_probe_distances.argmin(axis=1), minlength=len(points))
        weights = np.minimum(counts, np.quantile(counts[counts > 0], WEIGHT_CAP_QUANTILE))
        held_out_rows = np.argsort(-weights, kind="stable")[: min(np.count_nonzero(weights), MAX_HELD_OUT)]

        # Only complete points are held out, but their partial neighbours are left out with them.
        all_points = np.array([point.x for point in self._training_set + self._partial_set])

        def rows_within_radius(row: int) -> np.ndarray:
            squared_distances = metric.squared_distances(all_points, points[row])
            n_within = max(np.count_nonzero(squared_distances < squared_radius), 1)
            return np.argsort(squared_distances, kind="stable")[:n_within]

        blocks = [rows_within_radius(row) for row in held_out_rows]
        z_scores = np.outer([0, -1, 1], np.ones(self._n_outputs))
        quantiles = self._surrogate.leave_out_quantiles(blocks, z_scores)
        held_out = [self._training_set[block[0]] for block in blocks]
        inputs = np.array([self._full_inputs[point] for point in held_out])
        outputs = np.reshape([point.outputs for point in held_out], (len(held_out), -1))
        return CrossValidation(inputs, outputs, quantiles, weights[held_out_rows])

    @cached_property
    def _error_inflation(self) -> Vector:
        """Each output's error is widened by the root mean square of its standardised held-out residuals."""
        _, outputs, (median, below, above), weights = self.cross_validation
        # The outputs are warped, so the posterior is wider on one side than on the other.
        standardised_residuals = np.where(
            outputs > median,
            (outputs - median) / (above - median + 1e-300),
            (median - outputs) / (median - below + 1e-300),
        )
        squares = np.minimum(standardised_residuals, MAX_ERROR_INFLATION) ** 2
        return np.asarray(np.sqrt(np.average(squares, axis=0, weights=weights)).clip(1, MAX_ERROR_INFLATION))

    @cached_property
    def _common_seed_errors(self) -> dict[str, float]:
        """Return the error by which common random numbers shift all designs alike, unseen by the fit.

        It is σ·√Σw² for each column. σ is that of the most replicated design, and w is the fraction of the
        evaluations that one seed has.
        """
        seed_counts = np.array(list(Counter(entry.seed for _, entry in self.evaluations).values()))
        ((most_replicated, _),) = Counter(inputs.tobytes() for inputs, _ in self.evaluations).most_common(1)
        replications = [pair for pair in self.evaluations if pair[0].tobytes() == most_replicated]
        columns = self.compute_columns(
            np.array([inputs for inputs, _ in replications]),
            np.array([self.observed_outputs(entry) for _, entry in replications]),
        )
        factor = np.linalg.norm(seed_counts) / seed_counts.sum()
        # Without the subtraction, rounding would give an exact column an error.
        return {name: float(factor * np.std(values - values[0])) for name, values in columns.items()}

    @cached_property
    def _formula_trees(self) -> dict[str, FormulaNode]:
        """The trees are those of the objectives and formulas that one evaluation suffices for, by name."""
        objective_texts = [objective.text for objective in self.formulation.objectives]
        trees = dict(zip(objective_texts, self._parsed.objectives, strict=True)) | self._parsed.formulas
        return {
            name: tree
            for name, tree in trees.items()
            if not any(node.op in AGGREGATE_OPS for node in tree.walk())
        }

    def _encoded(self, entries: list[JournalEntry]) -> list[tuple[Vector, JournalEntry]]:
        """Return the inputs and the entry of each of these evaluations that fits the current problem."""
        encodings = (self.encoder.encode_evaluation(entry.x, entry.setting) for entry in entries)
        return [(encoded[1], entry) for encoded, entry in zip(encodings, entries, strict=True) if encoded]

    def _best_point(self) -> Vector:
        """Return the valid point nearest to the best design, or the start if that has no coordinates."""
        space, elements = self.formulation.design_space.space, self.formulation.design_space.elements
        pairs = zip(elements, self.study.best or (), strict=False)
        best = np.array([element.domain.encode_relaxed(value) for element, value in pairs], float)
        if not len(best) or not np.isfinite(best).all():
            return space.start
        return space.clip(np.where(space.integer, np.rint(best), best))

    def _named_outputs(self, entry: JournalEntry) -> Mapping[str, Vector | float]:
        """Return an evaluation's outputs by name, with names for an unnamed objective and constraints."""
        outputs = {OBJECTIVE_COLUMN: entry.objective} if self.formulation.objective is None else entry.results
        return outputs | {f"constraint_{number}": value for number, value in enumerate(entry.constraints, 1)}

    def _common_output_lengths(self, entries: list[JournalEntry]) -> dict[str, int]:
        """Return the latest length of each output to model, with those that the formulation needs first."""
        rows = [self._named_outputs(entry) for entry in entries]
        counts = Counter(name for entry in entries for name in self._measured_names(entry))
        required = self.formulation.parsed_as_stated(entries[-1].results if entries else ()).required_outputs
        min_count = MIN_OUTPUT_COVERAGE * len(rows)
        names = [name for name in counts if name in required or counts[name] >= min_count]
        names.sort(key=lambda name: name not in required)
        return {name: next(np.size(row[name]) for row in reversed(rows) if name in row) for name in names}

    def _measured_names(self, entry: JournalEntry) -> list[str]:
        return [name for name, value in self._named_outputs(entry).items() if np.isfinite(value).all()]

    def _has_all_outputs(self, entry: JournalEntry) -> bool:
        return self._output_lengths.keys() <= set(self._measured_names(entry))

    def _fit(self) -> None:
        """Fit the surrogate in three passes over growing subsets. The last keeps the hyperparameters."""
        modelled = self.encoder.is_modelled
        space = self.encoder.space.select(modelled)
        # A fit reads only a point's inputs and outputs, so FAILURE is a mere placeholder for its value.
        all_points = [EvaluatedPoint(inputs[modelled], FAILURE) for inputs, _ in self.evaluations]
        self._training_box = bounding_box(space, all_points)
        self._metric = DistanceMetric.from_box(space, self._training_box)
        best = self.encode(self.best_x[None])[:, modelled]
        self._full_inputs: dict[EvaluatedPoint, Vector] = {}
        complete_points = self._training_points(self.evaluations, best[0])
        partial_points = self._training_points(self.partial_evaluations, best[0])
        groups = np.split(np.arange(self._n_outputs), self._output_boundaries[: MAX_KERNELS - 1])
        groups = [group for group in groups if len(group)]
        problem = GreyBoxProblem()
        problem.coordinates = list(compress(self.encoder.coordinate_info, modelled))
        self._new_surrogate = partial(
            Surrogate, space, problem, is_noisy=self.study.is_noisy, output_groups=groups
        )
        self._surrogate = self._new_surrogate()
        n_tuning, n_training = TRAINING_SIZES if len(groups) <= MAX_FEW_KERNELS else REDUCED_TRAINING_SIZES
        for size, n_searches in ((n_tuning // 2, 1), (n_tuning, 2), (n_training, 0)):
            focus = TrainingFocus(best, int(NEAREST_FRACTION * size), size, self._metric)
            self._training_set = training_subset(complete_points, focus, self._metric)
            # Points that lack some outputs take the room that the complete ones leave.
            room = size - len(self._training_set)
            partial_focus = focus._replace(n_nearest=1, max_points=room)
            self._partial_set = training_subset(partial_points, partial_focus, self._metric) if room else []
            training = self._training_set + self._partial_set
            fit_surrogate(
                self._surrogate, training, focus, box=self._training_box, hyperparameter_searches=n_searches
            )

    def _training_points(
        self, evaluations: list[tuple[Vector, JournalEntry]], best: Vector
    ) -> list[EvaluatedPoint]:
        """Return these evaluations with their duplicates merged, and thinned unless they are noisy."""
        points = self._merge_duplicates(evaluations)
        is_noisy = self.study.is_noisy or self.study.is_manual
        return self._thin(points, best) if points and not is_noisy else points

    def _thin(self, evaluated: list[EvaluatedPoint], best: Vector) -> list[EvaluatedPoint]:
        """Return the points that keep a distance from each other, starting from the nearest to the best.

        Where a search has crowded, the outputs differ by little but jitter. That crowd would decide the
        likelihood, and so a warp and length scales that fit nowhere else.
        """
        points = np.array([point.x for point in evaluated])
        is_integer = self.encoder.space.integer[self.encoder.is_modelled]
        separations = np.where(is_integer, 0.5, MIN_SEPARATION * self._metric.units)
        remaining = np.argsort(self._metric.squared_distances(points, best), kind="stable")
        kept = []
        while len(remaining):
            kept.append(remaining[0])
            remaining = remaining[(abs(points[remaining] - points[kept[-1]]) > separations).any(axis=1)]
        if len(kept) < MIN_EVALUATIONS or len(evaluated) - len(kept) <= MAX_CROWDED_POINTS:
            return evaluated
        return [evaluated[row] for row in sorted(kept)]

    @cached_property
    def _ensemble(self) -> list[Surrogate]:
        """The ensemble has surrogates that each lack some of the evaluations that lie farthest apart.

        Few evaluations leave even the hyperparameters uncertain, which one posterior does not show.
        """
        evaluated = self._training_set
        if not N_FOLDS * MIN_EVALUATIONS <= len(evaluated) <= MAX_ENSEMBLE_EVALUATIONS:
            return []
        # With a focus on one point, a training subset is a farthest-point ordering that starts there.
        focus = TrainingFocus(evaluated[0].x[None], 1, len(evaluated) - 1, self._metric)
        dispersed = training_subset(evaluated, focus, self._metric)[1 : len(evaluated) // 2]
        ensemble = [self._new_surrogate() for _ in range(N_FOLDS)]
        for fold, member in enumerate(ensemble):
            training = [point for point in evaluated if point not in dispersed[fold::N_FOLDS]]
            training += self._partial_set
            focus = focus._replace(max_points=len(training))
            fit_surrogate(member, training, focus, box=self._training_box, hyperparameter_searches=2)
        return ensemble

    def _merge_duplicates(self, evaluations: list[tuple[Vector, JournalEntry]]) -> list[EvaluatedPoint]:
        """Return a training point for each occupied cell of a fine grid, and record it in `_full_inputs`.

        Under noise a cell's outputs are averaged, and otherwise the first count. Evaluations that lack
        different outputs are kept apart.
        """
        is_integer = self.encoder.space.integer[self.encoder.is_modelled]
        spacings = np.minimum(DUPLICATE_TOLERANCE * self._metric.units, np.where(is_integer, 1, np.inf))
        point_by_cell: dict[bytes, EvaluatedPoint] = {}
        for inputs, entry in evaluations:
            x, observed = inputs[self.encoder.is_modelled], self.observed_outputs(entry)
            cell = (np.rint(x / spacings) + 0.0).tobytes() + np.isfinite(observed).tobytes()
            outputs = SimulatorOutputs(observed)
            point = point_by_cell.get(cell)
            if point is None:
                point = point_by_cell[cell] = EvaluatedPoint(x, FAILURE, outputs)
                self._full_inputs[point] = inputs
            elif self.study.is_noisy:
                point.add_replicated_outputs(outputs)
        return list(point_by_cell.values())


def fit_predictor(study: Study) -> Predictor:
    """Return a predictor that was fitted on one BLAS thread, so that the cores do not affect it."""
    # SciPy has a BLAS of its own, whose threads can be limited only once it is loaded.
    import scipy.linalg  # noqa: F401

    with np.errstate(all="ignore"):
        return with_one_blas_thread(Predictor)(study)


def _vector_to_columns(name: str, vectors: Vector) -> Columns:
    """Return the columns of one output or formula, whose values are (points, elements)."""
    if vectors.shape[1] == 1:
        return {name: vectors[:, 0]}
    if vectors.shape[1] > MAX_NAMED_ELEMENTS:
        return {f"min({name})": vectors.min(axis=1), f"max({name})": vectors.max(axis=1)}
    return {f"{name}[{index}]": column for index, column in enumerate(vectors.T)}
