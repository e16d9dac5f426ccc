"""One `asem sample` from start to end."""

from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import Any, NamedTuple

from asem_cli.analysis.chances import with_real_draws
from asem_cli.analysis.draws import chances_of_draws
from asem_cli.engine.core.errors import InputError
from asem_cli.files.folder import write_file
from asem_cli.files.line_log import read_lines
from asem_cli.files.text import counted
from asem_cli.problem.designs import Values
from asem_cli.problem.user import UserProblem
from asem_cli.reports.exports import to_json
from asem_cli.reports.solve.evaluations import write_evaluations
from asem_cli.running import sampling
from asem_cli.running.known_rows import known_entries
from asem_cli.running.session import open_bench
from asem_cli.simulator.outcome import plain
from asem_cli.store.entry import Entry
from asem_cli.store.evaluations import Rating
from asem_cli.store.failures import count_causes
from asem_cli.store.format import JOURNAL, KNOWN, RESULT
from asem_cli.store.resuming import in_stored_order, open_journal
from asem_cli.store.study import Study, read_study

Say = Callable[[str], None]
Progress = Callable[[str, int, int, str], AbstractContextManager[Callable[[], None]]]


class Request(NamedTuple):
    number: int
    along: str | None
    is_drawn: bool


def sample_into(
    problem: UserProblem,
    out: Path,
    request: Request,
    jobs: int | None,
    scheduler: str | None,
    say: Say,
    progress: Progress,
) -> dict[str, Any]:
    """What `--json` prints."""
    folder = out.resolve()
    problem, wanted = in_stored_order(problem, folder), None
    if request.along or request.is_drawn:
        best, scenario = _best(problem, out)
        if request.along:
            wanted = sampling.along(problem, request.along, request.number, best, scenario)
        else:
            wanted = sampling.as_built(problem, request.number, best)
    else:
        sampling.over_the_space(problem, 1, [])  # what it refuses must leave no folder
    with (
        problem.naming_faults(),
        open_bench(problem, jobs, scheduler, say) as bench,
        open_journal(folder, problem, False, say, bench.recheck) as journal,
    ):
        if wanted is None:
            made = [*journal.entries, *known_entries(problem, say).evaluated]
            wanted = sampling.over_the_space(problem, request.number, made)
        sampler = sampling.Sampler(problem, journal, wanted, bench.call_once)
        with closing(sampler), progress("sample", 0, sampler.count_new, "calls") as sampler.on_call:
            bench.run(sampler)
        study = Study(
            journal.manifest, journal.entries, journal.ending, list(read_lines(folder / KNOWN, Entry))
        )
        write_evaluations(folder, study)
        # From here on, an entry has a cause if it gives today's goal no value.
        calls = [each.model_copy(update={"cause": study.failure(each)}) for each in sampler.entries]
        found = {
            "nfev": sampler.count_new,
            "nfail": sum(bool(each.cause) for each in calls),
            "failures": count_causes(each.cause for each in calls),
            "calls": [_shown(problem, each) for each in calls],
        }
        ending = study.outcome() if study.ending else {}
        if request.is_drawn:
            drawn = chances_of_draws(problem.goal, calls)
            found |= {"x": problem.goal.shown_design(calls[0].x), "chances": drawn}
            ending = with_real_draws(ending, drawn)
        if ending != study.ending:
            write_file(folder / RESULT, to_json(ending))
            if ending["message"] != study.ending["message"]:
                say(ending["message"])
    stored = f", and {len(calls) - sampler.count_new} from the journal" * (len(calls) > sampler.count_new)
    say(f"{counted(sampler.count_new, 'evaluation')}{stored}; written to {out}")
    return found


def _best(problem: UserProblem, out: Path) -> tuple[Values, int]:
    """The stored result, and the scenario of today's problem in which it comes nearest to a limit."""
    study = read_study(out) if (out / JOURNAL).exists() else None
    if study is None or study.best is None or study.labels != problem.goal.designs.labels:
        raise InputError(f"{out} holds no best design of this problem yet; run `asem solve` first")
    found = problem.goal.settings.locate(problem.goal.settings.inputs() | study.tightest_setting)
    return study.best, found[0] if found else 0


def _shown(problem: UserProblem, entry: Entry) -> dict[str, Any]:
    rating = Rating.of(problem.goal, entry)
    results = {name: plain(each) for name, each in rating.goal.with_formulas(rating.x, entry.results).items()}
    is_unseen = entry.cause or any(each.spans_calls for each in problem.goal.stated().objectives[:1])
    return {
        "x": problem.goal.shown_design(entry.x),
        **({"setting": entry.setting} if entry.setting else {}),
        "fun": None if is_unseen else rating.objective,
        "maxcv": None if entry.cause else rating.violation,
        "results": results,
        "failure": entry.cause,
    }
