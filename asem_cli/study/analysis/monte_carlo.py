"""This module estimates a design's probabilities from real draws, for `asem sample --draws`.

Each estimate has an exact binomial interval (Clopper and Pearson, "The use of confidence or fiducial limits
illustrated in the case of the binomial", 1934). The failures are broken down by constraint, and attributed to
the random inputs by a heuristic of our own.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from asem_cli.engine.core.estimation import PROBABILITY_CONFIDENCE, clopper_pearson_bounds
from asem_cli.engine.core.space import Mask, Vector
from asem_cli.study.formulas.constraints import FormulaConstraint, smooth_constraint_values
from asem_cli.study.formulas.tree import FormulaError, FormulaNode
from asem_cli.study.problem.formulation import Formulation
from asem_cli.study.problem.parsed_formulation import probability_labels
from asem_cli.study.store.entry import JournalEntry
from asem_cli.study.store.scenario_merging import merge_scenarios

FAILED_EVALUATION_LABEL = "the evaluation fails"
ALL_CONSTRAINTS_LABEL, UNNAMED_CONSTRAINT_LABEL = "all constraints", "a constraint"


def monte_carlo_probabilities(
    formulation: Formulation, evaluations: Sequence[JournalEntry]
) -> list[dict[str, Any]]:
    """Return a row for each `chance(…)` of the problem, or else one row for meeting all constraints.

    `evaluations` holds the first draw in every scenario, then the second draw, and so on. Beside its estimate
    and interval, a row has the fraction of the draws that violates each constraint, under "limits", and each
    random input's part in the failures, under "tolerances".
    """
    design_space, context_space = formulation.design_space, formulation.context_space
    n_scenarios = context_space.n_scenarios
    draws = [evaluations[first : first + n_scenarios] for first in range(0, len(evaluations), n_scenarios)]
    toleranced_labels = [design_space.labels[index] for index in design_space.tolerance_distributions]
    input_names = [*toleranced_labels, *context_space.uncertain]
    inputs = np.array([[draw[0].setting[name] for name in input_names] for draw in draws], dtype=float)
    violations = [_violated_constraints(formulation, draw) for draw in draws]
    rows = []
    parsed = formulation.parsed_as_stated()
    for number, text in enumerate(probability_labels(parsed) or [ALL_CONSTRAINTS_LABEL]):
        causes_by_draw = [draw_violations[number] for draw_violations in violations]
        n_passed = sum(not causes for causes in causes_by_draw)
        failure_fractions = {
            cause: sum(cause in causes for causes in causes_by_draw) / len(draws)
            for cause in dict.fromkeys(chain.from_iterable(causes_by_draw))
        }
        attribution = {}
        if n_passed < len(draws):
            attribution = dict(zip(input_names, _failure_attribution(inputs, causes_by_draw), strict=True))
        low, high = clopper_pearson_bounds(n_passed, len(draws), PROBABILITY_CONFIDENCE)
        interval = {"estimate": n_passed / len(draws), "low": low, "high": high}
        rows.append(
            {
                "text": text,
                **(
                    parsed.probabilities[number].stated_interval(**interval)
                    if parsed.probabilities
                    else interval
                ),
                "draws": len(draws),
                "limits": _sort_descending(failure_fractions),
                "tolerances": _sort_descending(attribution),
            }
        )
    return rows


def _violated_constraints(formulation: Formulation, draw: Sequence[JournalEntry]) -> list[list[str]]:
    """Return, for each row of `monte_carlo_probabilities`, the texts of the constraints that a draw violates.

    `draw` has an evaluation for each scenario. If any of them failed, the draw counts against every row.
    """
    context = draw[0].setting
    n_rows = max(len(formulation.parsed_as_stated(draw[0].results).probabilities), 1)
    if any(evaluation.cause for evaluation in draw):
        return [[FAILED_EVALUATION_LABEL]] * n_rows
    uncertain_values = {name: context[name] for name in formulation.context_space.uncertain}
    drawn_formulation = formulation.with_uncertain_values(uncertain_values)
    merged = merge_scenarios(drawn_formulation, dict(enumerate(draw)))
    parsed = drawn_formulation.parsed(merged.results)
    actual_values = formulation.design_space.actual_values(merged.x, context)
    evaluate = drawn_formulation.formula_evaluator(actual_values, merged.results)

    def is_violated(node: FormulaNode) -> bool:
        try:
            return not (evaluate(node) <= 0).all()
        except FormulaError:
            return True

    def violated_parts(constraint: FormulaConstraint) -> list[str]:
        equalities_alone = replace(constraint, inequalities=[])
        equality_sides = smooth_constraint_values(equalities_alone, formulation.equality_tolerance)
        parts = [*constraint.inequalities, *(side for side, _ in equality_sides)]
        return list(dict.fromkeys(part.text or constraint.text for part in parts if is_violated(part)))

    if parsed.probabilities:
        return [violated_parts(probability.constraint) for probability in parsed.probabilities]
    violated = [constraint.text for constraint in parsed.constraints if violated_parts(constraint)]
    if max(merged.constraints, default=0) > 0:
        violated.append(UNNAMED_CONSTRAINT_LABEL)
    return [violated]


def _failure_attribution(inputs: Vector, causes_by_draw: list[list[str]]) -> list[float]:
    """Return each random input's fraction of the failures. `inputs` is (draws, random inputs).

    The failures of each cause are divided among the inputs, by how far each input's distribution in the
    failing draws departs from that in all draws.
    """
    z_scores = (inputs - inputs.mean(axis=0)) / (inputs.std(axis=0) + 1e-300)
    attribution = np.zeros(inputs.shape[1])
    for cause in dict.fromkeys(chain.from_iterable(causes_by_draw)):
        is_failing: Mask = np.array([cause in causes for causes in causes_by_draw])
        # A two-sided constraint fails in both tails, which widens the distribution without moving its mean.
        widening = (z_scores[is_failing] ** 2).mean(axis=0) - 1
        departure = np.maximum(z_scores[is_failing].mean(axis=0) ** 2, widening)
        attribution += is_failing.sum() * departure / (departure.sum() + 1e-300)
    return list((attribution / (attribution.sum() + 1e-300)).tolist())


def _sort_descending(fractions: dict[str, float]) -> dict[str, float]:
    return dict(sorted(fractions.items(), key=lambda item: -item[1]))
