"""asem solve --try"""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from asem_cli.analysis.predictions import OBJECTIVE
from asem_cli.cli import console
from asem_cli.engine.strategy import describe_strategy
from asem_cli.files.folder import TRIAL_PREFIX, format_of
from asem_cli.formulas.tree import RESULT
from asem_cli.problem.hazards import remarks
from asem_cli.problem.mistakes import refuse_mistakes
from asem_cli.problem.settings import spelt
from asem_cli.problem.user import UserProblem
from asem_cli.reports.exports import to_json
from asem_cli.reports.render import one_line, to_text
from asem_cli.reports.solve.margins import margins
from asem_cli.reports.solve.summary import (
    MAX_SCREEN_ROWS,
    brief,
    design_table,
    fitted_table,
    objective_line,
    objectives_line,
    result_tables,
)
from asem_cli.reports.table import Report, Table
from asem_cli.running.command import STDERR, STDOUT
from asem_cli.running.known_rows import known_entries
from asem_cli.running.replay import open_gateway
from asem_cli.running.session import open_bench
from asem_cli.running.worker import Call
from asem_cli.simulator.outcome import Outcome, plain
from asem_cli.store.evaluations import Rating
from asem_cli.store.format import FORMAT
from asem_cli.store.kept import place_folder
from asem_cli.store.study import read_study


def try_once(
    problem: UserProblem, call: Call, stored: Path, out: Path | None, scheduler: str | None, as_json: bool
) -> bool:
    """Return whether the call worked. It is not stored, so that the model may still be edited."""
    definition, design, kept = problem.definition, call.design, None
    for remark in remarks(problem):
        console.warn(remark)
    known_entries(problem, console.say)
    with open_bench(problem, 1, scheduler, console.say) as bench:
        if definition.command:
            kept = _new_folder(out)
        answer = bench.call_once(replace(call, keep_in=kept and kept.parent))
    if kept and answer.folder:
        place_folder(answer.folder, kept)
    kept = kept / problem.layout.home if kept and problem.layout else kept
    outcome, folder = answer.outcome, kept if problem.layout else problem.folder
    goal = problem.goal.at(call.setting)
    x = goal.designs.as_built(goal.designs.flatten(design), call.setting)
    if outcome.refusal:
        raise problem.document.error((), outcome.refusal)
    if outcome.results:
        refuse_mistakes(problem, x, outcome.results, call.setting)
    results = {name: plain(each) for name, each in goal.with_formulas(x, outcome.results).items()}
    objectives = {}
    if goal.further and not outcome.cause:
        objectives = dict(
            zip((each.text for each in goal.objectives), goal.objectives_at(x, outcome), strict=True)
        )
    for hint in _hints(problem, outcome, folder, kept) if folder and kept else ():
        console.say(hint)
    limits = margins(goal, x, results, outcome.constraints)
    broken = [each for each in limits if each.margin < 0]
    changes = _changes_from_best(problem, stored, call, {**results, OBJECTIVE: outcome.objective})
    strategy = describe_strategy(open_gateway(problem)[0], definition.parameters(), goal.rank(x, outcome))
    if as_json:
        made = {"command": answer.command, "folder": str(folder), "seconds": answer.seconds}
        values = {"fun": outcome.objective, "constraints": outcome.constraints, "results": results}
        values |= {"broken": [each.text for each in broken], "strategy": strategy}
        values |= (
            {
                "from_best": {
                    name: new - old
                    for name, (old, new) in changes.items()
                    if not isinstance(old, str) and not isinstance(new, str)
                }
            }
            if changes
            else {}
        )
        values |= {"setting": call.setting} if call.setting else {}
        values |= {"objectives": objectives} if goal.further else {}
        console.show(to_json({"x": goal.shown_design(x), **made, **values, "failure": outcome.cause}))
        return outcome.cause is None
    facts = {
        "Command": answer.command or definition.objective,
        "Folder": folder,
        "Time": f"{answer.seconds:.3g} s",
    }
    facts |= {"Setting": spelt(call.setting)} if call.setting else {}
    facts |= {"Output": f"{kept / STDOUT}, and {STDERR} beside it"} if kept else {}
    console.show("".join(f"{name + ':':9}{one_line(str(fact))}\n" for name, fact in facts.items()) + "\n")
    tables = [
        Table("", ["the search will use"], [[each] for each in strategy], 1),
        design_table(goal, x, {}, MAX_SCREEN_ROWS),
        *result_tables(results, limits, MAX_SCREEN_ROWS),
        *[_change_table(changes)] * bool(changes),
    ]
    console.show(to_text(Report("", tables), sys.stdout.encoding or "utf-8") + "\n")
    ending = f"The call failed: {outcome.cause}" if outcome.cause else None
    line = objectives_line(objectives) if goal.further else objective_line(goal, {"fun": outcome.objective})
    console.show(one_line(ending or line) + "\n")
    for each in broken[:MAX_SCREEN_ROWS]:
        console.show(one_line(f"This design breaks the limit {each.text}, by {-each.margin:.3g}.") + "\n")
    return ending is None


def _changes_from_best(
    problem: UserProblem, folder: Path, call: Call, results: dict[str, Any]
) -> dict[str, tuple[Any, Any]]:
    """The best design's value and this one's: of each variable that differs, and of each result."""
    study = read_study(folder) if format_of(folder) == FORMAT else None
    if study is None or study.best is None or set(study.labels) != set(problem.goal.designs.labels):
        return {}
    tried = dict(zip(problem.goal.designs.labels, problem.goal.designs.flatten(call.design), strict=True))
    changes = {
        label: (old, tried[label])
        for label, old in zip(study.labels, study.best, strict=True)
        if old != tried[label]
    }
    alike = (
        each
        for each in (*study.calls, *study.known)
        if each.x == study.best and each.setting == call.setting and not each.cause
    )
    if best := next(alike, None):
        rating = Rating.of(study.goal_of_a_call, best)
        before = rating.goal.with_formulas(rating.x, best.results)
        before |= {} if study.goal.objective in before else {OBJECTIVE: rating.objective}
        for name, old in before.items():
            changes |= _paired(name, old, results.get(name))
    return changes


def _paired(name: str, old: Any, new: Any) -> dict[str, tuple[float, float]]:
    """A vector is compared by its least and its greatest element."""
    if isinstance(old, float) and isinstance(new, float):
        return {name: (old, new)}
    if not all(
        np.ndim(each) == 1 and np.asarray(each).dtype.kind == "f" and len(each) for each in (old, new)
    ):
        return {}
    return {f"{end.__name__}({name})": (float(end(old)), float(end(new))) for end in (np.min, np.max)}


def _change_table(changes: dict[str, tuple[Any, Any]]) -> Table:
    def difference(old: Any, new: Any) -> str:
        if any(isinstance(each, str | bool) for each in (old, new)):
            return ""
        return f"{new - old:+.4g}" + (f" ({(new - old) / abs(old):+.1%})" if old else "")

    rows = [[name, brief(old), brief(new), difference(old, new)] for name, (old, new) in changes.items()]
    return fitted_table(["", "the best design", "this one", "difference"], rows, 2 * MAX_SCREEN_ROWS)


def _hints(problem: UserProblem, outcome: Outcome, folder: Path, kept: Path) -> Iterator[str]:
    limited = {name for each in problem.goal.reading().limits for name in each.condition.leaves(RESULT)}
    for name, value in outcome.results.items():
        reader = problem.definition.results[name]
        path = folder / reader.file if reader.file else kept / STDOUT
        if reader.all and not reader.size and name in limited:
            yield f"If {name} must always have this many elements, add `size: {np.size(value)}` to it."
        elif (
            not (reader.all or reader.after) and path.is_file() and (found := reader.count_matches(path)) > 1
        ):
            yield f"{name} matches {found} times, and the last counts. For all, add `all: true`."


def _new_folder(out: Path | None) -> Path:
    """A path that is not taken, in a folder that exists."""
    if out is None:
        return Path(tempfile.mkdtemp(prefix="asem-try-")) / "call"
    out.mkdir(parents=True, exist_ok=True)
    paths = (out.resolve() / f"{TRIAL_PREFIX}{number}" for number in count(1))
    return next(path for path in paths if not path.exists())
