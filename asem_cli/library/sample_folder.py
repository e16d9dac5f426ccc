"""This module carries out one `asem sample`: it plans the evaluations, runs them and updates the folder."""

from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import Any, NamedTuple

from asem_cli.display.formats import to_json
from asem_cli.engine.core.errors import InputError
from asem_cli.files.folder import write_atomically
from asem_cli.files.json_lines import read_json_lines
from asem_cli.files.text import format_count
from asem_cli.study.analysis.monte_carlo import monte_carlo_probabilities
from asem_cli.study.analysis.probabilities import with_real_draws
from asem_cli.study.problem.design_space import DesignValues
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.reports.evaluations import write_evaluations
from asem_cli.study.running import sampling
from asem_cli.study.running.known_rows import load_known_entries
from asem_cli.study.running.session import EvaluationSession, open_session
from asem_cli.study.simulator.outcome import to_builtin
from asem_cli.study.store.entry import JournalEntry
from asem_cli.study.store.failures import count_causes
from asem_cli.study.store.format import JOURNAL_FILE, KNOWN_FILE, RESULT_FILE
from asem_cli.study.store.journal_view import RatedEntry
from asem_cli.study.store.resuming import in_stored_order, open_journal
from asem_cli.study.store.study import Study, read_study
from asem_cli.system import system

# The summary of replications has the keys of the result that they have measured, but for the search's own.
SEARCH_KEYS = {"nfev", "nit", "nfail", "failures", "cost", "stopped"}

MessageCallback = Callable[[str], None]
ProgressFactory = Callable[[str, int, int, str], AbstractContextManager[Callable[[], None]]]


class SampleRequest(NamedTuple):
    """A request is for a space-filling sample, or a line, a stencil or draws at the best design."""

    n_samples: int
    # This is the label of the variable to vary, for a line.
    along: str | None
    is_monte_carlo: bool
    is_near: bool = False


def sample_into_folder(
    problem: UserProblem,
    out: Path,
    request: SampleRequest,
    jobs: int | None,
    scheduler: str | None,
    say: MessageCallback,
    progress: ProgressFactory,
) -> dict[str, Any]:
    """Add a sample to the solve folder `out`, and return the summary that `--json` prints.

    result.json is rewritten if the sample finds a better design, contradicts an estimated probability, or
    replicates the result.
    """
    folder = system.resolve_path(out)
    problem = in_stored_order(problem, folder)
    is_replication = request.is_monte_carlo and problem.formulation.is_stochastic
    planned, has_rounds = None, False
    if request.along:
        best, scenario = _best_design_and_scenario(problem, out)
        planned = sampling.sample_along_variable(problem, request.along, request.n_samples, best, scenario)
    elif request.is_near:
        planned, has_rounds = sampling.sample_near_best(problem, _read_solved_study(problem, out))
    elif is_replication:
        replicated = _result_designs(_read_solved_study(problem, out))
    elif request.is_monte_carlo:
        best, _ = _best_design_and_scenario(problem, out)
        planned = sampling.monte_carlo_sample(problem, request.n_samples, best)
    else:
        # The plan needs the journal. This dry run refuses an unfit problem before any folder is created.
        sampling.space_filling_sample(problem, 1, [])
    with (
        problem.locating_errors(),
        open_session(problem, jobs, scheduler, say) as session,
        open_journal(folder, problem, False, say, session.recheck) as journal,
    ):
        if is_replication:
            planned = [
                point
                for design in replicated
                for point in sampling.replication_sample(problem, request.n_samples, design, journal.entries)
            ]
        elif planned is None:
            evaluated = [*journal.entries, *load_known_entries(problem, say).evaluated]
            planned = sampling.space_filling_sample(problem, request.n_samples, evaluated)
        sampler = sampling.SampleRunner(problem, journal, planned, session.evaluate_once)
        known = list(read_json_lines(folder / KNOWN_FILE, JournalEntry))

        def current_study() -> Study:
            return Study(journal.manifest, journal.entries, journal.stored_result, known)

        def next_round() -> list[sampling.SamplePoint]:
            return sampling.thompson_sample(problem, current_study(), sampler.n_new) if has_rounds else []

        with closing(sampler):
            _run_in_rounds(session, sampler, next_round, progress)
        study = current_study()
        write_evaluations(folder, study)
        # From here on, an entry counts as failed if the current formulation has no value for it.
        entries = [
            entry.model_copy(update={"cause": study.failure_cause(entry)}) for entry in sampler.entries
        ]
        summary = {
            "nfev": sampler.n_new,
            "nfail": sum(bool(entry.cause) for entry in entries),
            "failures": count_causes(entry.cause for entry in entries),
            "calls": [_entry_summary(problem, entry) for entry in entries],
        }
        stored_result = study.outcome() if study.stored_result else {}
        if is_replication:
            summary |= {key: value for key, value in study.outcome().items() if key not in SEARCH_KEYS}
            if set(_result_designs(study)) != set(replicated):
                say("With these replications, the result no longer has the same designs.")
        elif request.is_monte_carlo:
            probabilities = monte_carlo_probabilities(problem.formulation, entries)
            summary |= {"x": problem.formulation.masked_design(entries[0].x), "chances": probabilities}
            stored_result = with_real_draws(study.view, best, stored_result, probabilities)
        if stored_result != study.stored_result:
            write_atomically(folder / RESULT_FILE, to_json(stored_result))
            # The report of replications ends with the message.
            if stored_result["message"] != study.stored_result["message"] and not is_replication:
                say(stored_result["message"])
    n_reused = len(entries) - sampler.n_new
    reused_note = f", and {n_reused} from the journal" if n_reused > 0 else ""
    say(f"{format_count(sampler.n_new, 'evaluation')}{reused_note}; written to {out}")
    return summary


def _run_in_rounds(
    session: EvaluationSession,
    sampler: sampling.SampleRunner,
    next_round: Callable[[], list[sampling.SamplePoint]],
    progress: ProgressFactory,
) -> None:
    """Run the sample, and then each further round until one has no new point."""
    n_done = 0
    while True:
        with progress("sample", n_done, sampler.n_new, "evaluations") as sampler.on_evaluation:
            session.run(sampler)
        n_done = sampler.n_new
        if not (points := next_round()) or not sampler.extend(points):
            return


def _read_solved_study(problem: UserProblem, out: Path) -> Study:
    """Read the folder's study, and refuse one that has no best design of this problem."""
    study = read_study(out) if (out / JOURNAL_FILE).exists() else None
    if study is None or study.best is None or study.labels != problem.formulation.design_space.labels:
        raise InputError(f"{out} holds no best design of this problem yet; run `asem solve` first")
    return study


def _result_designs(study: Study) -> list[DesignValues]:
    """List the designs of the front, or else the best one.

    A front is replicated whole, since a confirmed design would push the unconfirmed ones off it.
    """
    front = [study.formulation.fill_inactive_values(row["design"]) for row in study.front]
    return front or ([study.best] if study.best else [])


def _best_design_and_scenario(problem: UserProblem, out: Path) -> tuple[DesignValues, int]:
    """Return the stored best design, and the current index of the scenario in which it is tightest."""
    study = _read_solved_study(problem, out)
    assert study.best is not None
    context_space = problem.formulation.context_space
    context = context_space.nominal_inputs() | study.tightest_context
    scenario, _ = context_space.find_indices(context) or (0, 0)
    return study.best, scenario


def _entry_summary(problem: UserProblem, entry: JournalEntry) -> dict[str, Any]:
    """Return one evaluation as `--json` lists it."""
    rating = RatedEntry.from_entry(problem.formulation, entry)
    outputs = rating.formulation.with_derived_outputs(rating.x, entry.results)
    objectives = problem.formulation.parsed_as_stated().objectives
    # An objective over scenarios or draws has no value for one evaluation.
    is_aggregate = objectives and objectives[0].spans_evaluations
    return {
        "x": problem.formulation.masked_design(entry.x),
        **({"setting": entry.setting} if entry.setting else {}),
        "fun": None if entry.cause or is_aggregate else rating.objective,
        "maxcv": None if entry.cause else rating.violation,
        "results": {name: to_builtin(value) for name, value in outputs.items()},
        "failure": entry.cause,
    }
