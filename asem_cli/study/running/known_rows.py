"""This module turns the rows of a `known` file into journal entries, and describes those left out."""

import math
from collections.abc import Callable, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.errors import unknown_name_message
from asem_cli.engine.core.pareto import non_dominated_mask
from asem_cli.engine.core.space import Vector
from asem_cli.files.folder import is_asem_folder
from asem_cli.files.text import format_count
from asem_cli.study.formulas.functions import concatenate_columns
from asem_cli.study.formulas.interpreter import FormulaInterpreter
from asem_cli.study.formulas.tree import SIMULATOR_OUTPUT, Array, FormulaNode
from asem_cli.study.problem.context_space import format_inputs
from asem_cli.study.problem.design_space import DesignValues
from asem_cli.study.problem.known_evaluations import KnownEvaluations, KnownRow, read_known_evaluations
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.store.entry import JournalEntry
from asem_cli.study.store.failures import NO_VALUE_CAUSE

# A message names at most this many rows.
MAX_LISTED_ROWS = 5
# The search holds fewer evaluations than this, so of a longer file it gets the best rows and a sample.
MAX_SEARCHED_ROWS = 2_000


class KnownEntries(NamedTuple):
    """Known entries are the rows of the `known` file that the current problem allows."""

    evaluated: list[JournalEntry]
    # A planned row still lacks an output, and is not marked as failed.
    planned: list[JournalEntry]
    # The rest of a long file is looked up only when the search asks for one of its designs.
    deferred_rows: Mapping[DesignValues, KnownRow] = {}


def load_known_entries(problem: UserProblem, say: Callable[[str], None]) -> KnownEntries:
    """Read the problem's `known` file, if it has one, and tell the user what it gave."""
    definition = problem.definition
    if definition.known is None:
        return KnownEntries([], [])
    known = read_known_evaluations(problem.folder / definition.known, problem)
    allowed_rows = [
        row
        for row in known.rows
        if definition.design_space.contains(row.x) and definition.context_space.find_indices(row.context)
    ]
    chosen_rows = select_rows_for_search(problem, allowed_rows)
    pairs = [(row, entry_from_row(problem, row)) for row in chosen_rows]
    evaluated = [entry for row, entry in pairs if not entry.cause or row.is_marked_failed]
    planned = [entry for row, entry in pairs if entry.cause and not row.is_marked_failed]
    chosen_lines = {row.line for row in chosen_rows}
    deferred_rows = {row.x: row for row in allowed_rows if row.line not in chosen_lines}
    say(describe_known(problem, known, allowed_rows, len(planned)))
    return KnownEntries(evaluated, planned, deferred_rows)


def select_rows_for_search(problem: UserProblem, rows: list[KnownRow]) -> list[KnownRow]:
    """Thin a long file to its best rows, its Pareto front, its planned rows and an even sample of the rest.

    All rows are kept under noise, with contexts, and if the file is one that asem writes again.
    """
    definition, formulation = problem.definition, problem.formulation
    is_rewritten = is_asem_folder((problem.folder / str(definition.known)).parent)
    if len(rows) <= MAX_SEARCHED_ROWS or definition.noisy or formulation.has_contexts or is_rewritten:
        return rows
    try:
        objectives, violations = _objectives_and_violations(problem, rows)
    except ValueError:  # Its vectors may differ in length.
        return rows
    has_value = np.isfinite(objectives).all(axis=1) & ~np.isnan(violations)
    is_chosen = ~has_value & ~np.array([row.is_marked_failed for row in rows])
    # Half of the rows are the sample, and half are the best by violation and then by the first objective.
    stride = 2 * len(rows) // MAX_SEARCHED_ROWS
    is_chosen[::stride] = True
    violations = np.where(has_value, violations, np.inf)
    best_first = np.lexsort((objectives[:, 0], violations))
    is_chosen[best_first[: MAX_SEARCHED_ROWS // 2]] = True
    if formulation.further_objectives:
        feasible = np.flatnonzero(violations == 0)
        is_chosen[feasible[non_dominated_mask(objectives[feasible])]] = True
    return list(compress(rows, is_chosen))


def _objectives_and_violations(problem: UserProblem, rows: list[KnownRow]) -> tuple[Vector, Vector]:
    """Return the objectives to minimise, as (rows, objectives), and each row's largest relative violation."""
    formulation, design_space = problem.formulation, problem.formulation.design_space
    outcomes = [row.outcome for row in rows]
    parsed = formulation.parsed(outcomes[0].results)
    look_up_variable = design_space.exact_variable_lookup([row.x for row in rows])

    def leaf(node: FormulaNode) -> Array:
        if node.op != SIMULATOR_OUTPUT:
            return look_up_variable(node)
        return np.array([outcome.results[node.value] for outcome in outcomes]).reshape(len(rows), -1)

    evaluate = FormulaInterpreter(leaf, is_lenient=True)
    if formulation.objective:
        pairs = zip(formulation.objectives, parsed.objectives, strict=True)
        columns = (objective.sign * evaluate(node) for objective, node in pairs)
        objectives = concatenate_columns(np.zeros((len(rows), 0)), *columns)
    else:
        objectives = formulation.sign * np.array([[outcome.objective] for outcome in outcomes])
    named_constraints = [evaluate(each.node) / evaluate(each.scale) for each in parsed.constraint_expressions]
    positional_constraints = np.array([outcome.constraints for outcome in outcomes])
    violations = concatenate_columns(positional_constraints, *named_constraints).max(axis=1, initial=0.0)
    if formulation.a_priori_constraints:
        points = np.array([design_space.encode(row.x) for row in rows])
        violations[~problem.a_priori_constraints.are_satisfied(points)] = np.inf
    return objectives, violations


def describe_known(
    problem: UserProblem,
    known: KnownEvaluations,
    used_rows: list[KnownRow],
    n_planned: int = 0,
    n_partial: int = 0,
) -> str:
    """Say in one sentence how many rows of the file are used, and why the others are not."""
    source = problem.definition.known
    if known.sheet.name:
        source = f"{source}, sheet {known.sheet.name},"
    parts = [f"{source} gives {format_count(len(used_rows) - n_planned - n_partial, 'evaluation')}"]
    if n_partial:
        parts.append(f"{format_count(n_partial, 'row')} with only some of the outputs")
    if n_planned:
        parts.append(format_count(n_planned, "planned row"))
    used_lines = {row.line for row in used_rows}
    if disallowed := [row for row in known.rows if row.line not in used_lines]:
        listed = disallowed[:MAX_LISTED_ROWS]
        causes = "; ".join(f"line {row.line}: {_describe_disallowed_row(problem, row)}" for row in listed)
        if len(disallowed) > MAX_LISTED_ROWS:
            causes += "; …"
        parts.append(f"{len(disallowed)} more that today's variables do not allow ({causes})")
    if skipped := known.skipped_lines:
        lines = ", ".join(map(str, skipped[:MAX_LISTED_ROWS]))
        if len(skipped) > MAX_LISTED_ROWS:
            lines += ", …"
        parts.append(
            f"{format_count(len(skipped), 'row')} left out for want of a whole design (line {lines})"
        )
    return ", and ".join(parts) + "."


def _describe_disallowed_row(problem: UserProblem, row: KnownRow) -> str:
    """Name the first value of a row that is not allowed, or else its context."""
    for element, value in zip(problem.formulation.design_space.elements, row.x, strict=True):
        if element.domain.encode(value) is None:
            if labels := element.variable.labels():
                return f"{element.label}: {unknown_name_message('label', value, labels)}"
            return f"{element.label} is {value}"
    return f"no scenario or fidelity has {format_inputs(row.context)}"


def entry_from_row(problem: UserProblem, row: KnownRow) -> JournalEntry:
    """Return a row as an entry of no search. It has a cause if it gives the formulation no value."""
    outcome = row.outcome
    has_value = problem.formulation.in_context(row.context).ranking_value(row.x, outcome).f < math.inf
    return JournalEntry(
        x=row.x,
        objective=outcome.objective,
        constraints=outcome.constraints,
        results=outcome.results,
        cause=None if has_value else NO_VALUE_CAUSE,
        setting=row.context,
    )
