"""This module states a study's problem so that any one of its constraints can be relaxed by 1%.

Constraint values are measured in relaxations, each 1% of the constraint's bound, or 0.01 if that is 0. So a
constraint holds where its value is at most 0, and the relaxed one where it is at most 1. One line of
`subject_to` may have several columns of values: one for each element, scenario and smooth piece.
"""

from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.study.analysis.local_surrogate import LocalSurrogate
from asem_cli.study.analysis.predictions import OBJECTIVE_COLUMN
from asem_cli.study.formulas.constraints import equality_scale, equality_tolerance, split_into_smooth_pieces
from asem_cli.study.formulas.decomposition import objective_structure
from asem_cli.study.formulas.functions import concatenate_columns
from asem_cli.study.formulas.tree import FormulaNode, constant
from asem_cli.study.problem.compiled_formulas import CompiledFormulas
from asem_cli.study.problem.element_names import names_of_elements
from asem_cli.study.store.study import Study

RELATIVE_RELAXATION = 0.01
# A constraint is binding if its slack, in relaxations, is below this.
MAX_BINDING_SLACK = 1.0
# Up to this slack a constraint is priced too, since a search may have stopped short of it.
MAX_PRICED_SLACK = 5.0
# A relaxed constraint admits values up to this, since round-off may move a design that meets it exactly.
RELAXED_BOUND = 1 + 1e-9
MAX_EXAMINED_EVALUATIONS = 300
# To see whether a scenario matters, its outputs are moved by this fraction of their spreads.
RELATIVE_PROBE_SHIFT = 1e-6


class PerturbedProblemTerms(NamedTuple):
    """The terms are the objective and the constraints at some designs, with a row for each design."""

    # The objective has the sign in which it is minimised.
    objective: Vector
    # These are its smooth terms, in the four groups of `ObjectiveTerms`.
    objective_terms: list[Vector]
    # The inequalities are measured in relaxations.
    constraints: Vector
    equalities: Vector
    # These say by how much each equality may be missed, and to what magnitude its residual is relative.
    equality_tolerances: Vector
    equality_scales: Vector
    # This has the index of the constraint to which each column of `constraints` belongs.
    constraint_of_column: np.ndarray
    # The columns of each smooth piece end before these indices. The unnamed constraints come after the last.
    piece_ends: np.ndarray


class AdmittedDesign(NamedTuple):
    """An admitted design is an evaluated one that beats the best, and is feasible after one relaxation."""

    gain: float
    point: Vector
    # These are its constraint values, in relaxations.
    constraints: Vector


def has_shadow_prices(study: Study) -> bool:
    """Return whether a study has a feasible design, one objective, and no probabilities or statistics."""
    parsed = study.per_evaluation_formulation.parsed_as_stated()
    is_feasible = study.best is not None and not study.outcome()["maxcv"]
    return is_feasible and not (
        study.formulation.further_objectives or parsed.probabilities or parsed.statistics
    )


class PerturbedProblem:
    """A perturbed problem is the user's problem in terms of predicted outputs, near the best design.

    It spans all scenarios. The lines of `subject_to` are numbered first, and then the unnamed constraints.
    """

    def __init__(self, local: LocalSurrogate) -> None:
        self._local, predictor = local, local.predictor
        self._formulation, self.best_x = predictor.study.formulation, predictor.best_x
        self._scenarios = range(self._formulation.context_space.n_scenarios)
        _, first_entry = predictor.evaluations[0]
        self._n_unnamed = len(first_entry.constraints)
        self._parsed = parsed = self._formulation.parsed(first_entry.results)
        self._formulas = CompiledFormulas(self._formulation)
        self._structure = parsed.objective and objective_structure(parsed.objective, self._formulation.sign)
        self._pieces = [
            (index, piece, _constraint_bound(piece))
            for index, constraint in enumerate(parsed.constraints)
            for piece in chain.from_iterable(map(split_into_smooth_pieces, constraint.inequalities))
        ]
        self._equalities = [node for constraint in parsed.constraints for node in constraint.equalities]
        tolerance = self._formulation.equality_tolerance
        self._equality_tolerances = [equality_tolerance(node, tolerance) for node in self._equalities]
        self._equality_scales = [equality_scale(node) for node in self._equalities]
        self._outputs_at_best = [local.outputs_at_best(scenario) for scenario in self._scenarios]
        self._at_best = self._terms_of_scenarios(self.best_x[None], self._outputs_at_best)
        self.constraint_labels = [constraint.text for constraint in parsed.constraints]
        self.constraint_labels += [f"constraint {index + 1} <= 0" for index in range(self._n_unnamed)]

    def least_slacks(self) -> dict[int, float]:
        """Return the slack of each inequality at the best design, in its tightest column."""
        slacks, owners = -self._at_best.constraints[0], self._at_best.constraint_of_column
        return {index: float(slacks[owners == index].min()) for index in np.unique(owners).tolist()}

    def binding_elements(self, constraint_index: int) -> list[str]:
        """Name the binding elements of a vector constraint at the best design, the tightest first."""
        slacks, slack_by_name = -self._at_best.constraints[0], dict[str, float]()
        for (index, piece, _), part in zip(
            self._pieces, np.split(slacks, self._at_best.piece_ends), strict=False
        ):
            if index == constraint_index and len(part) > 1:
                names = names_of_elements(self._formulation, piece, len(part))
                for element in np.flatnonzero(part < MAX_BINDING_SLACK).tolist():
                    name = names[element] if names else f"[{element}]"
                    slack_by_name[name] = min(part[element], slack_by_name.get(name, np.inf))
        return sorted(slack_by_name, key=slack_by_name.__getitem__)

    def binding_scenarios(self) -> list[int]:
        """List the scenarios whose outputs move the objective, an equality or a constraint that is priced."""
        is_priced = self._at_best.constraints[0] > -MAX_PRICED_SLACK

        def binding_values(terms: PerturbedProblemTerms) -> Vector:
            return np.concatenate([terms.objective, terms.constraints[0, is_priced], terms.equalities[0]])

        spreads = self._local.output_spreads
        shift = RELATIVE_PROBE_SHIFT * spreads * np.random.default_rng(0).normal(size=len(spreads))
        scenarios = []
        for scenario in self._scenarios:
            outputs = [each + shift * (other == scenario) for other, each in enumerate(self._outputs_at_best)]
            shifted = self._terms_of_scenarios(self.best_x[None], outputs)
            if (binding_values(shifted) != binding_values(self._at_best)).any():
                scenarios.append(scenario)
        return scenarios

    @cached_property
    def admitted_designs(self) -> dict[int, AdmittedDesign]:
        """These are the best evaluated designs that each constraint's relaxation admits, by its index.

        Only designs with other discrete values count, and none under noise.
        """
        study, admitted = self._local.predictor.study, dict[int, AdmittedDesign]()
        if study.is_noisy:
            return admitted
        best = study.formulation.sign * study.outcome()["fun"]
        better = [row for row in study.allowed_indices if study.ranks[row].f < best]
        for row in sorted(better, key=lambda row: study.ranks[row])[:MAX_EXAMINED_EVALUATIONS]:
            entry, gain = study.entries[row], best - study.ranks[row].f
            point = study.formulation.encode(entry.x)
            if point is None or not (point != self.best_x)[study.design_space.space.integer].any():
                continue
            outputs_by_name = {name: np.reshape(value, (1, -1)) for name, value in entry.results.items()}
            terms = self.compute_terms(point[None], outputs_by_name, np.array([entry.constraints]))
            for index in _admitting_constraints(terms):
                if index not in admitted or gain > admitted[index].gain:
                    admitted[index] = AdmittedDesign(gain, point, terms.constraints[0])
        return admitted

    @property
    def a_priori_indices(self) -> list[int]:
        return [index for index, each in enumerate(self._parsed.constraints) if each.is_a_priori]

    def a_priori_barriers(self, points: Vector) -> set[int]:
        """Return the a priori constraints whose relaxation would allow one of these points."""
        if not (len(points) and self.a_priori_indices):
            return set()
        outputs = [np.tile(each, (len(points), 1)) for each in self._outputs_at_best]
        terms = self._terms_of_scenarios(points, outputs)
        is_a_priori = np.isin(terms.constraint_of_column, self.a_priori_indices)
        return _admitting_constraints(terms._replace(constraints=np.where(is_a_priori, terms.constraints, 0)))

    def compute_terms(
        self, points: Vector, outputs_by_name: dict[str, Vector], unnamed: Vector
    ) -> PerturbedProblemTerms:
        """Return the terms at these points, given their outputs as (points, elements).

        `unnamed` has the values of the unnamed constraints, for one scenario after another.
        """
        parsed, no_columns = self._parsed, points[:, :0]
        evaluate = self._formulas.formula_evaluator(points, outputs_by_name)
        blocks, constraint_of_column = [], []
        for index, piece, bound_node in self._pieces:
            bound = abs(evaluate(bound_node))
            relaxation = RELATIVE_RELAXATION * np.where(bound > 0, bound, 1.0)
            blocks.append(concatenate_columns(no_columns, evaluate(piece) / relaxation))
            constraint_of_column += [index] * blocks[-1].shape[1]
        n_per_scenario = max(unnamed.shape[1] // self._formulation.context_space.n_scenarios, 1)
        unnamed_indices = len(parsed.constraints) + np.arange(unnamed.shape[1]) % n_per_scenario
        residuals = [concatenate_columns(no_columns, evaluate(node)) for node in self._equalities]

        def for_each_residual(nodes: list[FormulaNode]) -> Vector:
            # One number may serve all the elements of a vector equality.
            pairs = zip(nodes, residuals, strict=True)
            return np.hstack([no_columns, *(np.broadcast_to(evaluate(node), h.shape) for node, h in pairs)])

        sign = self._formulation.sign
        if parsed.objective and self._structure:
            objective = sign * concatenate_columns(no_columns, evaluate(parsed.objective))[:, 0]
            groups = map(evaluate.evaluate_all, self._structure.term_groups)
            objective_terms = [concatenate_columns(no_columns, *group) for group in groups]
        else:
            # An unnamed objective has a column for each scenario, and is that of the worst.
            by_scenario = sign * outputs_by_name.get(OBJECTIVE_COLUMN, np.zeros((len(points), 1)))
            objective, objective_terms = by_scenario.max(axis=1), [*[no_columns] * 3, by_scenario]
        return PerturbedProblemTerms(
            objective,
            objective_terms,
            np.hstack([no_columns, *blocks, unnamed / RELATIVE_RELAXATION]),
            np.hstack([no_columns, *residuals]),
            for_each_residual(self._equality_tolerances),
            for_each_residual(self._equality_scales),
            np.array([*constraint_of_column, *unnamed_indices], dtype=int),
            np.cumsum([block.shape[1] for block in blocks], dtype=int),
        )

    def _terms_of_scenarios(self, points: Vector, outputs_by_scenario: list[Vector]) -> PerturbedProblemTerms:
        """Return the terms at these points, given each scenario's outputs as (points, outputs)."""
        by_scenario = list(map(self._local.predictor.split_outputs, outputs_by_scenario))
        outputs_by_name: dict[str, Vector] = {}
        unnamed = [points[:, :0]]
        for scenario, outputs in enumerate(by_scenario):
            suffix = self._formulation.context_space.scenario_suffix(scenario)
            outputs_by_name |= {name + suffix: values for name, values in outputs.items()}
            unnamed += [outputs[f"constraint_{index + 1}"] for index in range(self._n_unnamed)]
        if self._formulation.objective is None:
            outputs_by_name[OBJECTIVE_COLUMN] = np.hstack([each[OBJECTIVE_COLUMN] for each in by_scenario])
        return self.compute_terms(points, outputs_by_name, np.hstack(unnamed))


def _admitting_constraints(terms: PerturbedProblemTerms) -> set[int]:
    """Return the constraints whose relaxation alone makes one of these designs feasible."""
    meets_equalities = (abs(terms.equalities) <= terms.equality_tolerances).all(axis=1)
    is_close = meets_equalities & (terms.constraints <= RELAXED_BOUND).all(axis=1)
    violated = (
        set(terms.constraint_of_column[values > 0].tolist()) for values in terms.constraints[is_close]
    )
    return {indices.pop() for indices in violated if len(indices) == 1}


def _constraint_bound(constraint_value: FormulaNode) -> FormulaNode:
    """Return the bound in `quantity − bound`, up to its sign, or 1 if the value is not a sum of two terms.

    The bound is the term that depends least on outputs and variables, and the second term in a tie.
    """
    if constraint_value.op != "+" or len(constraint_value.args) != 2:
        return constant(1.0)
    terms = reversed(constraint_value.args)
    return min(terms, key=lambda term: (term.depends_on_outputs, term.depends_on_variables))
