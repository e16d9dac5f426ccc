"""This module builds a search's result, in the user's own names and signs, from the view of the journal."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from asem_cli.engine.core.conclusion import Conclusion
from asem_cli.engine.core.history import EvaluatedPoint
from asem_cli.engine.core.protocol import FAILURE
from asem_cli.engine.core.result import MESSAGES, Result, Status
from asem_cli.study.analysis.probabilities import estimate_best_probabilities
from asem_cli.study.analysis.standard_errors import standard_errors
from asem_cli.study.problem.design_space import DesignValues
from asem_cli.study.running.replay import ReplayedSearch
from asem_cli.study.running.sampling import stored_draws
from asem_cli.study.store.failures import count_causes
from asem_cli.study.store.formula_estimates import estimated_fields
from asem_cli.study.store.journal_view import RatedDesign

# Rounding hides the round-off in a sum of fractional costs.
COST_DECIMALS = 9
INCOMPLETE_MESSAGE = (
    "No design has been evaluated in every scenario at the true fidelity, so there is no result yet."
)


class ResultDesigns(NamedTuple):
    """The result designs are the best design and, with several objectives, the Pareto front."""

    best: RatedDesign | None
    front: list[RatedDesign]
    # This maps each of those designs to its rows of `result.chances`.
    probabilities: dict[DesignValues, list[dict[str, Any]]]
    # A stochastic problem's result is this, of which `best` has only the design and its entries.
    conclusion: Conclusion | None = None
    # This is added to the result's message.
    note: str = ""

    @property
    def designs(self) -> list[DesignValues]:
        if self.front:
            return [design.x for design in self.front]
        return [self.best.x] if self.best else []


def select_result_designs(search: ReplayedSearch) -> ResultDesigns:
    """Select the best design and the front, as the search stands."""
    view, evaluator, formulation = search.view, search.evaluator, search.view.formulation
    has_probabilities = bool(formulation.parsed_as_stated().probabilities)
    if formulation.is_stochastic:
        x = formulation.design_space.decode(evaluator.result().x)
        return ResultDesigns(view.rate_design(x), [], {}, evaluator.conclusion())
    real_draws = partial(stored_draws, search.problem, view)
    probabilities, note = (
        estimate_best_probabilities(evaluator, view, real_draws) if has_probabilities else ({}, "")
    )
    estimates = {x: [row["estimate"] for row in rows] for x, rows in probabilities.items()}
    front = view.front(estimates)
    return ResultDesigns(view.best(front, estimates), front, probabilities, note=note)


def build_result(search: ReplayedSearch, selection: ResultDesigns) -> Result:
    """Build the result for the selected designs, with their outputs and the search's failures."""
    view, evaluator = search.view, search.evaluator
    formulation, best = view.formulation, selection.best
    failures = view.budgeted_failure_causes()
    counts: dict[str, Any] = {"nfail": len(failures), "failures": count_causes(failures)}
    if formulation.context_space.fidelities:
        counts["cost"] = round(evaluator.log.cost, COST_DECIMALS)
    if search.replications and selection.conclusion:
        fields = estimated_fields(search.replications, selection.conclusion)
        return replace(evaluator.result(), design=fields.pop("x"), **fields, **counts)
    result = _engine_result_at(search, best)
    front = [design.as_front_row() for design in selection.front]
    if selection.probabilities:
        for row, design in zip(front, selection.front, strict=True):
            row["chances"] = selection.probabilities[design.x]
    if result.status is Status.FAILED and formulation.has_contexts and len(failures) < result.nfev:
        result = replace(result, message=f"{INCOMPLETE_MESSAGE} {MESSAGES[evaluator.status]}")
    return replace(
        result,
        fun=formulation.sign * result.fun + 0.0,
        message=f"{result.message} {selection.note}".rstrip(),
        design=formulation.masked_design(best.x if best else formulation.design_space.decode(result.x)),
        **(best.outputs() if best else {}),
        front=front,
        chances=selection.probabilities.get(best.x, []) if best else [],
        **counts,
    )


def _engine_result_at(search: ReplayedSearch, best: RatedDesign | None) -> Result:
    """Return the engine's result with this design as its best. With no design, the result is a failure."""
    evaluator = search.evaluator
    point = None if best is None else search.view.formulation.encode(best.x)
    chosen = EvaluatedPoint(evaluator.space.start, FAILURE)
    if best and point is not None:
        value = best.rank._replace(violation=best.violation)
        chosen = EvaluatedPoint(evaluator.without_fixed_variables(point), value)
    return evaluator.result(chosen)


def with_standard_errors(result: Result, search: ReplayedSearch, selection: ResultDesigns) -> Result:
    """Add the standard errors of a fit's variables."""
    view = search.view
    at_best = [rating.entry for rating in selection.best.ratings] if selection.best else []
    entries = (merged for x in view.designs for _, merged in view.complete_replicates(x))
    uncertainty = standard_errors(view.worst_case_formulation, entries, at_best)
    message = " ".join([result.message, *uncertainty.warnings])
    return replace(result, uncertainty=uncertainty.errors, message=message)
