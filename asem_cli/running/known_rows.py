"""The rows of a `known` file as entries of a journal, and the words about those that are left out."""

import math
from collections.abc import Callable, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.errors import unknown
from asem_cli.engine.core.pareto import is_on_front
from asem_cli.engine.core.space import Vector
from asem_cli.files.folder import is_ours
from asem_cli.files.text import counted
from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.functions import joined
from asem_cli.formulas.tree import RESULT, Array, Node
from asem_cli.problem.designs import Values
from asem_cli.problem.known import Known, KnownRow, read_known
from asem_cli.problem.settings import spelt
from asem_cli.problem.user import UserProblem
from asem_cli.store.entry import Entry
from asem_cli.store.failures import NO_VALUE

MOST_NAMED = 5
# The search holds fewer evaluations than this, so it is given only the best rows and a sample of the others.
MOST_SEARCHED_ROWS = 2_000


class KnownEntries(NamedTuple):
    """These are the rows that today's problem allows."""

    evaluated: list[Entry]
    # Those that still lack an output, and that do not say that they failed.
    planned: list[Entry]
    # The rest of a long file, which is looked up only when the search asks for one of its designs.
    reserve: Mapping[Values, KnownRow] = {}


def known_entries(problem: UserProblem, say: Callable[[str], None]) -> KnownEntries:
    definition = problem.definition
    if definition.known is None:
        return KnownEntries([], [])
    known = read_known(problem.folder / definition.known, problem)
    inside = [
        each
        for each in known.rows
        if definition.designs.offers(each.x) and definition.settings.locate(each.setting)
    ]
    chosen = worth_searching(problem, inside)
    entries = [(row, as_entry(problem, row)) for row in chosen]
    lines = {row.line for row in chosen}
    reserve = {row.x: row for row in inside if row.line not in lines}
    planned = [entry for row, entry in entries if entry.cause and not row.says_failed]
    say(describe_known(problem, known, inside, len(planned)))
    return KnownEntries(
        [entry for row, entry in entries if not entry.cause or row.says_failed], planned, reserve
    )


def worth_searching(problem: UserProblem, rows: list[KnownRow]) -> list[KnownRow]:
    """Choose the rows that may be the result, those that lack an output, and an even sample of the rest."""
    definition, goal = problem.definition, problem.goal
    is_rewritten = is_ours((problem.folder / str(definition.known)).parent)
    if len(rows) <= MOST_SEARCHED_ROWS or definition.noisy or goal.has_settings or is_rewritten:
        return rows
    try:
        objectives, violations = _objectives_and_violations(problem, rows)
    except ValueError:  # as when its vectors differ in length
        return rows
    has_value = np.isfinite(objectives).all(axis=1) & ~np.isnan(violations)
    is_chosen = ~has_value & ~np.array([row.says_failed for row in rows])
    is_chosen[:: 2 * len(rows) // MOST_SEARCHED_ROWS] = True
    violations = np.where(has_value, violations, np.inf)
    is_chosen[np.lexsort((objectives[:, 0], violations))[: MOST_SEARCHED_ROWS // 2]] = True
    if goal.further:
        feasible = np.flatnonzero(violations == 0)
        is_chosen[feasible[is_on_front(objectives[feasible])]] = True
    return list(compress(rows, is_chosen))


def _objectives_and_violations(problem: UserProblem, rows: list[KnownRow]) -> tuple[Vector, Vector]:
    """Return the objectives to minimise, as (rows, objectives), and each row's largest relative violation."""
    goal, outcomes = problem.goal, [row.outcome for row in rows]
    reading, variable = goal.reading(outcomes[0].results), goal.designs.of_values([row.x for row in rows])

    def leaf(node: Node) -> Array:
        if node.op != RESULT:
            return variable(node)
        return np.array([each.results[node.value] for each in outcomes]).reshape(len(rows), -1)

    evaluate, none = Evaluation(leaf, is_lenient=True), np.zeros((len(rows), 0))
    named = (
        each.sign * evaluate(node) for each, node in zip(goal.objectives, reading.objectives, strict=True)
    )
    objectives = (
        joined(none, *named)
        if goal.objective
        else goal.sign * np.array([[each.objective] for each in outcomes])
    )
    excesses = [evaluate(each.node) / evaluate(each.size) for each in reading.excesses]
    violations = joined(np.array([each.constraints for each in outcomes]), *excesses).max(axis=1, initial=0.0)
    if goal.rules:
        violations[~problem.rules.are_kept(np.array([goal.designs.locate(row.x) for row in rows]))] = np.inf
    return objectives, violations


def describe_known(problem: UserProblem, known: Known, taken: list[KnownRow], planned: int = 0) -> str:
    source = (
        f"{problem.definition.known}, sheet {known.sheet.name},"
        if known.sheet.name
        else problem.definition.known
    )
    parts = [f"{source} gives {counted(len(taken) - planned, 'evaluation')}"]
    parts += [f"{counted(planned, 'planned row')}"] * bool(planned)
    lines = {each.line for each in taken}
    if others := [each for each in known.rows if each.line not in lines]:
        causes = "; ".join(f"line {each.line}: {_not_offered(problem, each)}" for each in others[:MOST_NAMED])
        causes += "; …" * (len(others) > MOST_NAMED)
        parts.append(f"{len(others)} more that today's variables do not allow ({causes})")
    if left_out := known.left_out:
        numbers = ", ".join(map(str, left_out[:MOST_NAMED])) + ", …" * (len(left_out) > MOST_NAMED)
        parts.append(f"{counted(len(left_out), 'row')} left out for want of a whole design (line {numbers})")
    return ", and ".join(parts) + "."


def _not_offered(problem: UserProblem, row: KnownRow) -> str:
    for slot, value in zip(problem.goal.designs.slots, row.x, strict=True):
        if slot.kind.encode(value) is None:
            labels = slot.variable.labels()
            return (
                f"{slot.label}: {unknown('label', value, labels)}" if labels else f"{slot.label} is {value}"
            )
    return f"no setting has {spelt(row.setting)}"


def as_entry(problem: UserProblem, row: KnownRow) -> Entry:
    given = row.outcome
    has_value = problem.goal.at(row.setting).rank(row.x, given).f < math.inf
    return Entry(
        x=row.x,
        objective=given.objective,
        constraints=given.constraints,
        results=given.results,
        cause=None if has_value else NO_VALUE,
        setting=row.setting,
    )
