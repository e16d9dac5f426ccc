"""This module makes the one evaluation of `asem solve --try`, and shows what it gave.

The evaluation is not stored, so that the simulator may still be edited. If the solve folder has a best
design, the two are compared.
"""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from asem_cli.cli import console
from asem_cli.display.formats import to_json
from asem_cli.display.render import to_text
from asem_cli.display.table import Report, Table, one_line
from asem_cli.engine.strategy import describe_strategy
from asem_cli.files.folder import TRIAL_PREFIX, folder_format
from asem_cli.study.analysis.predictions import OBJECTIVE_COLUMN
from asem_cli.study.formulas.tree import SIMULATOR_OUTPUT
from asem_cli.study.problem.context_space import ContextInputs, format_inputs
from asem_cli.study.problem.design_space import DesignValues
from asem_cli.study.problem.formulation import Formulation
from asem_cli.study.problem.output_checks import check_against_outputs
from asem_cli.study.problem.preflight import preflight_notices
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.reports.margins import ConstraintMargin, compute_margins
from asem_cli.study.reports.summary import (
    MAX_SCREEN_ROWS,
    design_table,
    format_brief,
    objective_line,
    objectives_line,
    output_tables,
    truncated_table,
)
from asem_cli.study.running.command import STDERR_FILE, STDOUT_FILE
from asem_cli.study.running.known_rows import load_known_entries
from asem_cli.study.running.replay import build_evaluator
from asem_cli.study.running.session import open_session
from asem_cli.study.running.worker import EvaluationRequest, EvaluationResponse
from asem_cli.study.simulator.outcome import EvaluationOutcome, to_builtin
from asem_cli.study.store.format import FORMAT
from asem_cli.study.store.journal_view import RatedEntry
from asem_cli.study.store.kept_folders import move_or_extract_folder
from asem_cli.study.store.study import read_study
from asem_cli.system import system

# This ends a table that is cut short, since a trial stores no result.
WITH_JSON = "with --json"


class _TrialSummary(NamedTuple):
    """A summary holds all that is shown of the evaluation, as text or as JSON."""

    formulation: Formulation
    x: DesignValues
    context: ContextInputs
    response: EvaluationResponse
    # The simulator ran in this folder.
    working_folder: Path | None
    outputs: dict[str, Any]
    # This is empty unless there are several objectives, and the evaluation succeeded.
    objectives: dict[str, float]
    margins: list[ConstraintMargin]
    changes: dict[str, tuple[Any, Any]]
    strategy: list[str]

    @property
    def violated(self) -> list[ConstraintMargin]:
        return [margin for margin in self.margins if margin.margin < 0]


def run_trial_evaluation(
    problem: UserProblem,
    request: EvaluationRequest,
    solve_folder: Path,
    out: Path | None,
    scheduler: str | None,
    as_json: bool,
) -> bool:
    """Make the evaluation and show it. Return whether it succeeded."""
    for notice in preflight_notices(problem):
        console.warn(notice)
    # The `known` file is read only to report its faults before any search.
    load_known_entries(problem, console.say)
    response, trial_folder = _evaluate_keeping_files(problem, request, out, scheduler)
    outcome, context = response.outcome, request.context
    working_folder = trial_folder if problem.workspace_layout else problem.folder
    formulation = problem.formulation.in_context(context)
    x = formulation.design_space.actual_values(formulation.design_space.flatten(request.design), context)
    if outcome.fatal_error:
        raise problem.document.error((), outcome.fatal_error)
    if outcome.results:
        check_against_outputs(problem, x, outcome.results, context)
    all_outputs = formulation.with_derived_outputs(x, outcome.results)
    outputs = {name: to_builtin(value) for name, value in all_outputs.items()}
    objectives = {}
    if formulation.further_objectives and not outcome.cause:
        texts = [objective.text for objective in formulation.objectives]
        objectives = dict(zip(texts, formulation.objectives_at(x, outcome), strict=True))
        objectives |= dict.fromkeys(_aggregate_objectives(formulation), math.nan)
    if working_folder and trial_folder:
        for hint in _output_reader_hints(problem, outcome, working_folder, trial_folder):
            console.say(hint)
    margins = compute_margins(formulation, x, outputs, outcome.constraints)
    with_objective = outputs | {OBJECTIVE_COLUMN: outcome.objective}
    changes = _changes_from_best(problem, solve_folder, request, with_objective)
    evaluator, parameters = build_evaluator(problem)[0], problem.definition.method_parameters()
    strategy = describe_strategy(evaluator, parameters, formulation.ranking_value(x, outcome))
    summary = _TrialSummary(
        formulation, x, context, response, working_folder, outputs, objectives, margins, changes, strategy
    )
    if as_json:
        console.show(to_json(_json_content(summary)))
        return outcome.cause is None
    _show_run_details(problem, summary, trial_folder)
    _show_values(summary)
    return not outcome.cause


def _evaluate_keeping_files(
    problem: UserProblem, request: EvaluationRequest, out: Path | None, scheduler: str | None
) -> tuple[EvaluationResponse, Path | None]:
    """Return the response, and the folder that has a command's output. A Python function has no folder."""
    with open_session(problem, 1, scheduler, console.say) as session:
        folder = _new_trial_folder(out) if problem.definition.command else None
        response = session.evaluate_once(replace(request, keep_in=folder.parent if folder else None))
    if folder and response.folder:
        move_or_extract_folder(response.folder, folder)
    if folder and problem.workspace_layout:
        folder /= problem.workspace_layout.working_folder
    return response, folder


def _json_content(summary: _TrialSummary) -> dict[str, Any]:
    """Return what `--json` prints."""
    response, outcome = summary.response, summary.response.outcome
    aggregates = _aggregate_objectives(summary.formulation)
    content = {
        "x": summary.formulation.masked_design(summary.x),
        "command": response.command,
        "folder": str(summary.working_folder),
        "seconds": response.seconds,
        "fun": None if summary.formulation.objective in aggregates else outcome.objective,
        "constraints": outcome.constraints,
        "results": summary.outputs,
        "broken": [margin.text for margin in summary.violated],
        "strategy": summary.strategy,
    }
    if summary.changes:
        content["from_best"] = {
            name: new - old
            for name, (old, new) in summary.changes.items()
            if not isinstance(old, str) and not isinstance(new, str)
        }
    if summary.context:
        content["setting"] = summary.context
    if summary.formulation.further_objectives:
        content["objectives"] = summary.objectives
    return content | {"failure": outcome.cause}


def _show_run_details(problem: UserProblem, summary: _TrialSummary, trial_folder: Path | None) -> None:
    """Show what was run, where, and for how long."""
    details = {
        "Command": summary.response.command or problem.definition.objective,
        "Folder": summary.working_folder,
        "Time": f"{summary.response.seconds:.3g} s",
    }
    if summary.context:
        details["Context"] = format_inputs(summary.context)
    if trial_folder:
        details["Log"] = f"{trial_folder / STDOUT_FILE}, and {STDERR_FILE} beside it"
    console.show("".join(f"{name + ':':9}{one_line(str(text))}\n" for name, text in details.items()) + "\n")


def _show_values(summary: _TrialSummary) -> None:
    """Show the tables, then the objective or the failure, and then each violated constraint."""
    formulation, outcome = summary.formulation, summary.response.outcome
    tables = [
        Table("", ["the search will use"], [[part] for part in summary.strategy]),
        design_table(formulation, summary.x, {}, MAX_SCREEN_ROWS, rest=WITH_JSON),
        *output_tables(summary.outputs, {}, summary.margins, MAX_SCREEN_ROWS, rest=WITH_JSON),
    ]
    if summary.changes:
        tables.append(_change_table(summary.changes))
    console.show(to_text(Report("", tables), console.stdout_encoding()) + "\n")
    lines = [f"The evaluation failed: {outcome.cause}"] if outcome.cause else list(_objective_lines(summary))
    subject = "evaluation" if formulation.is_noisy else "design"
    for margin in summary.violated[:MAX_SCREEN_ROWS]:
        lines.append(f"This {subject} violates the constraint {margin.text}, by {-margin.margin:.3g}.")
    console.show("".join(f"{one_line(line)}\n" for line in lines))


def _objective_lines(summary: _TrialSummary) -> Iterator[str]:
    """Yield the objectives that one evaluation gives, and say what it cannot show."""
    formulation = summary.formulation
    aggregates = _aggregate_objectives(formulation)
    if known := {text: value for text, value in summary.objectives.items() if text not in aggregates}:
        yield objectives_line(known, {})
    elif not aggregates:
        yield objective_line(formulation, {"fun": summary.response.outcome.objective})
    for text in aggregates:
        yield f"One evaluation gives no value to {text}."
    if formulation.is_noisy:
        yield "These are the values of one evaluation, and another seed gives others."


def _aggregate_objectives(formulation: Formulation) -> list[str]:
    """List the objectives that range over replications, draws or scenarios, and not one evaluation."""
    pairs = zip(formulation.objectives, formulation.parsed_as_stated().objectives, strict=True)
    return [objective.text for objective, node in pairs if node.spans_evaluations]


def _changes_from_best(
    problem: UserProblem, folder: Path, request: EvaluationRequest, outputs: dict[str, Any]
) -> dict[str, tuple[Any, Any]]:
    """Return (the best design's value, this one's) for each variable that differs, and for each output.

    Outputs are compared only if the best design was evaluated in the same context, and under noise on the
    same seed.
    """
    design_space = problem.formulation.design_space
    study = read_study(folder) if folder_format(folder) == FORMAT else None
    if study is None or study.best is None or set(study.labels) != set(design_space.labels):
        return {}
    trial_values = dict(zip(design_space.labels, design_space.flatten(request.design), strict=True))
    changes = {
        label: (old, trial_values[label])
        for label, old in zip(study.labels, study.best, strict=True)
        if old != trial_values[label]
    }
    matching_entries = (
        entry
        for entry in (*study.evaluations, *study.known)
        if entry.x == study.best and entry.setting == request.context and not entry.cause
        if entry.seed == request.seed or not study.is_noisy
    )
    if best := next(matching_entries, None):
        rating = RatedEntry.from_entry(study.per_evaluation_formulation, best)
        best_outputs = rating.formulation.with_derived_outputs(rating.x, best.results)
        if study.formulation.objective not in (*best_outputs, *_aggregate_objectives(study.formulation)):
            best_outputs[OBJECTIVE_COLUMN] = rating.objective
        for name, old in best_outputs.items():
            changes |= _comparable_values(name, old, outputs.get(name))
    return changes


def _comparable_values(name: str, old: Any, new: Any) -> dict[str, tuple[float, float]]:
    """Return the pairs of numbers by which an output is compared. Those of a vector are its extremes."""
    if isinstance(old, float) and isinstance(new, float):
        return {name: (old, new)}
    if not (_is_float_vector(old) and _is_float_vector(new)):
        return {}
    return {
        f"min({name})": (float(np.min(old)), float(np.min(new))),
        f"max({name})": (float(np.max(old)), float(np.max(new))),
    }


def _is_float_vector(value: Any) -> bool:
    return np.ndim(value) == 1 and np.asarray(value).dtype.kind == "f" and len(value) > 0


def _change_table(changes: dict[str, tuple[Any, Any]]) -> Table:
    """Return the best design's values beside this one's, with their absolute and relative differences."""

    def difference(old: Any, new: Any) -> str:
        if any(isinstance(value, str | bool) for value in (old, new)):
            return ""
        return f"{new - old:+.4g}" + (f" ({(new - old) / abs(old):+.1%})" if old else "")

    rows = [
        [name, format_brief(old), format_brief(new), difference(old, new)]
        for name, (old, new) in changes.items()
    ]
    return truncated_table(
        ["", "the best design", "this one", "difference"], rows, 2 * MAX_SCREEN_ROWS, WITH_JSON
    )


def _output_reader_hints(
    problem: UserProblem, outcome: EvaluationOutcome, folder: Path, trial_folder: Path
) -> Iterator[str]:
    """Yield advice on the readers under `results` that may not read what the user means."""
    constrained_outputs = {
        name
        for constraint in problem.formulation.parsed().constraints
        for name in constraint.condition.leaf_values(SIMULATOR_OUTPUT)
    }
    for name, value in outcome.results.items():
        reader = problem.definition.results[name]
        path = folder / reader.file if reader.file else trial_folder / STDOUT_FILE
        if reader.all and not reader.size and name in constrained_outputs:
            yield f"If {name} must always have this many elements, add `size: {np.size(value)}` to it."
        elif not (reader.all or reader.after) and path.is_file():
            n_matches = reader.count_matches(path)
            if n_matches > 1:
                yield f"{name} matches {n_matches} times, and the last is read. For all, add `all: true`."


def _new_trial_folder(out: Path | None) -> Path:
    """Return a path that is not yet taken, under `out` or else in a new temporary folder."""
    if out is None:
        return Path(tempfile.mkdtemp(prefix="asem-try-")) / "call"
    out.mkdir(parents=True, exist_ok=True)
    paths = (system.resolve_path(out) / f"{TRIAL_PREFIX}{number}" for number in count(1))
    return next(path for path in paths if not path.exists())
