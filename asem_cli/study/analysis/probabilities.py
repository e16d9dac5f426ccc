"""This module chooses the result of a problem with probabilities, and estimates them for its report.

The surrogate behind the estimates depends on the stored evaluations alone, and not on the search's state.
Every design gets a quick estimate, and those that then look best get a thorough one.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.pareto import non_dominated_mask
from asem_cli.engine.core.threads import with_one_blas_thread
from asem_cli.engine.steps.contexts.acquisition_source import new_posterior
from asem_cli.engine.steps.contexts.probability_intervals import estimate_intervals
from asem_cli.study.analysis.monte_carlo import monte_carlo_probabilities
from asem_cli.study.formulas.tree import PROBABILITY
from asem_cli.study.problem.design_space import DesignValues
from asem_cli.study.problem.formulation import Formulation
from asem_cli.study.problem.parsed_formulation import probability_labels
from asem_cli.study.store.entry import JournalEntry
from asem_cli.study.store.journal_view import JournalView
from asem_cli.study.store.scenario_merging import with_probabilities
from asem_cli.study.store.stochastic_outcome import as_unconfirmed

# The designs that look best are estimated thoroughly, and chosen anew, in up to so many rounds.
MAX_REFINEMENT_ROUNDS = 6
# An unconfirmed design is mentioned if it beats the result by this fraction of the objective.
MIN_NOTABLE_GAIN = 0.05
DOUBT_ADVICE = "Allow more evaluations and run it again, or test it by `asem sample --draws`."
RESOLVE_ADVICE = "Run `asem solve` again, which learns from them."
NOW_CONFIRMED_MESSAGE = "Real draws have since confirmed it. Run `asem solve` again to record that."

# This is a row of `result.chances`.
ProbabilityRow = dict[str, Any]


class BestProbabilities(NamedTuple):
    """These are the rows of `result.chances` for the best design, or for each design of the front."""

    rows: dict[DesignValues, list[ProbabilityRow]]
    # This tells of a much better design that could not be confirmed.
    note: str = ""


@with_one_blas_thread
@np.errstate(all="ignore")
def estimate_best_probabilities(
    evaluator: Evaluator, evaluations: JournalView, real_draws: Callable[[DesignValues], list[JournalEntry]]
) -> BestProbabilities:
    """Choose the best design or the front, and estimate their probabilities."""
    formulation = evaluations.worst_case_formulation
    shared_posterior = new_posterior(evaluator)
    # Each design that the problem allows is represented by its first complete replicate.
    design_entries = [
        merged
        for x in filter(evaluations.allows, evaluations.designs)
        for _, merged in evaluations.complete_replicates(x)[:1]
    ]
    if not design_entries:
        return BestProbabilities({})

    parsed = formulation.parsed_as_stated()

    def estimate(values: DesignValues, *, is_thorough: bool) -> list[ProbabilityRow]:
        x = evaluator.without_fixed_variables(np.asarray(formulation.encode(values)))
        intervals = estimate_intervals(evaluator, x, None if is_thorough else shared_posterior)
        terms = zip(probability_labels(parsed), parsed.probabilities, intervals, strict=True)
        modelled = [{"text": text, **term.stated_interval(*interval)} for text, term, interval in terms]
        if not (is_thorough and (draws := real_draws(values))):
            return modelled
        return list(
            map(_join_real_draws, modelled, monte_carlo_probabilities(evaluations.formulation, draws))
        )

    rows = {entry.x: estimate(entry.x, is_thorough=False) for entry in design_entries}
    finalists: dict[DesignValues, JournalEntry] = {}
    for _ in range(MAX_REFINEMENT_ROUNDS):
        best = _select_best_designs(formulation, design_entries, rows)
        if not (newcomers := [entry for entry in best if entry.x not in finalists]):
            break
        for entry in newcomers:
            rows[entry.x] = estimate(entry.x, is_thorough=True)
            finalists[entry.x] = entry
    best = _select_best_designs(formulation, list(finalists.values()), rows)
    note = (
        ""
        if formulation.further_objectives
        else _better_design_note(formulation, design_entries, rows, best[0])
    )
    return BestProbabilities({entry.x: rows[entry.x] for entry in best}, note)


def _better_design_note(
    formulation: Formulation,
    design_entries: Sequence[JournalEntry],
    rows: dict[DesignValues, list[ProbabilityRow]],
    chosen: JournalEntry,
) -> str:
    """Return a sentence if a design that is not confirmed is, by its estimates, feasible and much better."""
    chosen_rank, *ranks = (
        formulation.ranking_value(entry.x, _at_estimates(formulation, entry, rows))
        for entry in (chosen, *design_entries)
    )
    best_rank = min(ranks)
    if best_rank.violation or best_rank.f >= chosen_rank.f - MIN_NOTABLE_GAIN * abs(chosen_rank.f):
        return ""
    objective = formulation.sign * best_rank.f + 0.0
    return (
        f"A design with the objective {objective:.4g} may meet the constraints too, but is not confirmed. "
        "More evaluations may find a better result."
    )


def _at_estimates(
    formulation: Formulation, entry: JournalEntry, rows: dict[DesignValues, list[ProbabilityRow]]
) -> JournalEntry:
    return with_probabilities(formulation, entry, [row["estimate"] for row in rows[entry.x]])


def has_chance_constraints(formulation: Formulation) -> bool:
    conditions = (constraint.condition for constraint in formulation.parsed_as_stated().constraints)
    return any(node.op == PROBABILITY for condition in conditions for node in condition.walk())


def interval_doubts(view: JournalView, x: DesignValues, rows: list[ProbabilityRow]) -> list[str]:
    """Return a sentence for each probability at a confidence bound of which a design breaks a constraint."""
    doubtful = [
        row
        for _, entry in view.complete_replicates(x)[:1]
        for row in _doubtful_rows(view.worst_case_formulation, entry, rows)
    ]
    doubts = [f"The interval of {row['text']} reaches past its threshold." for row in doubtful]
    return [*doubts, DOUBT_ADVICE] if doubts else []


def with_real_draws(
    view: JournalView, x: DesignValues, stored_result: dict[str, Any], sampled: list[ProbabilityRow]
) -> dict[str, Any]:
    """Return a stored result with the draws of a sample of its design in its probabilities.

    It is unconfirmed if they contradict an estimate, or leave a chance constraint in doubt.
    """
    if not (earlier := stored_result.get("chances")):
        return stored_result
    rows = list(map(_join_real_draws, earlier, sampled))
    updated = stored_result | {"chances": rows}
    formulation = view.worst_case_formulation
    for _, entry in view.complete_replicates(x)[:1]:
        judged = with_probabilities(formulation, entry, [row["estimate"] for row in rows])
        is_infeasible = formulation.ranking_value(x, judged).violation > 0
        updated["maxcv"] = formulation.max_violation(x, judged) if is_infeasible else 0.0
    contradictions = [
        f"Real draws contradict the estimate of {new['text']}."
        for old, new in zip(earlier, sampled, strict=False)
        if old["high"] < new["low"] or new["high"] < old["low"]
    ]
    if contradictions:
        return as_unconfirmed(updated, " ".join([*contradictions, RESOLVE_ADVICE]))
    doubts, earlier_doubts = interval_doubts(view, x, rows), interval_doubts(view, x, earlier)
    if doubts and not earlier_doubts:
        return as_unconfirmed(updated, " ".join(["Real draws have changed its probabilities.", *doubts]))
    if earlier_doubts and not doubts:
        return updated | {"message": f"{stored_result['message']} {NOW_CONFIRMED_MESSAGE}"}
    return updated


def _join_real_draws(modelled: ProbabilityRow, sampled: ProbabilityRow) -> ProbabilityRow:
    """Return the surrogate's figures if the real draws allow its estimate and say less, and else theirs."""
    is_allowed = sampled["low"] <= modelled["estimate"] <= sampled["high"]
    is_narrower = modelled["high"] - modelled["low"] < sampled["high"] - sampled["low"]
    chosen = modelled if is_allowed and is_narrower else sampled
    figures = {key: chosen[key] for key in ("text", "estimate", "low", "high")}
    return figures | {"draws": sampled["draws"], "observed": sampled["estimate"]}


def _doubtful_rows(
    formulation: Formulation, entry: JournalEntry, rows: list[ProbabilityRow]
) -> list[ProbabilityRow]:
    """List the rows at a confidence bound of which the design is infeasible, alone or all together."""

    def is_infeasible(probabilities: list[float]) -> bool:
        judged = with_probabilities(formulation, entry, probabilities)
        return bool(formulation.ranking_value(entry.x, judged).violation)

    if not rows or not has_chance_constraints(formulation):
        return []
    estimates = [row["estimate"] for row in rows]
    doubtful = [
        row
        for index, row in enumerate(rows)
        if any(
            is_infeasible([*estimates[:index], row[end], *estimates[index + 1 :]]) for end in ("low", "high")
        )
    ]
    terms = formulation.parsed_as_stated().probabilities
    worst = [row["high" if term.is_unwanted else "low"] for row, term in zip(rows, terms, strict=True)]
    return doubtful or (rows if is_infeasible(worst) else [])


def _select_best_designs(
    formulation: Formulation,
    design_entries: Sequence[JournalEntry],
    rows: dict[DesignValues, list[ProbabilityRow]],
) -> list[JournalEntry]:
    """Return the entries of the Pareto front, or else the one entry of the best design.

    The constraints must hold at the confidence bounds. If they do so for no design, the estimates decide.
    """
    safe = [entry for entry in design_entries if not _doubtful_rows(formulation, entry, rows[entry.x])]
    candidates = safe or design_entries
    entries = [_at_estimates(formulation, entry, rows) for entry in candidates]
    ranks = [formulation.ranking_value(entry.x, entry) for entry in entries]
    feasible_rows = [row for row, rank in enumerate(ranks) if not rank.violation]
    if not (formulation.further_objectives and feasible_rows):
        return [candidates[ranks.index(min(ranks))]]
    objectives = [formulation.minimised_objectives(entries[row].x, entries[row]) for row in feasible_rows]
    return [candidates[row] for row in compress(feasible_rows, non_dominated_mask(np.array(objectives)))]
