"""This module writes the runs on COCO's problems as COCO's logger does, for cocopp and IOHanalyzer."""

import re
import shutil
import unicodedata
from collections.abc import Iterable
from html.entities import codepoint2name
from itertools import chain, count
from pathlib import Path

from asem_cli.engine.core.errors import InputError
from asem_cli.files.folder import write_atomically
from asem_cli.runner.problems.coco import SUITES
from asem_cli.runner.reports.scores import ExperimentScores, case_key, group_records
from asem_cli.runner.runs.run import RunRecord
from asem_cli.runner.store import ExperimentResults

COCO_FOLDER = "coco"
DAT_HEADER = (
    "% f evaluations | g evaluations | best noise-free fitness - Fopt "
    "({:.12e}) + sum g_i+ | measured fitness | "
    "best measured fitness or single-digit g-values | x1 | x2..."
)


def is_exportable(record: RunRecord) -> bool:
    """Return whether a run is on one of COCO's problems and has a curve.

    A noisy run that was stored with a mean of replications lacks the noise-free values that COCO logs.
    """
    return (
        "instance" in record.options and bool(record.coco_curve or record.curve) and not record.is_estimated
    )


def write_coco(folder: Path, results: ExperimentResults) -> list[Path]:
    """Write a subfolder for each solver configuration, and return their paths."""
    scores = ExperimentScores(results)
    records = list(filter(is_exportable, results.records))
    has_several_suites = len({run.problem for run in records}) > 1
    if not records and any(run.is_estimated and "instance" in run.options for run in results.records):
        raise InputError(f"{folder} was stored without COCO's noise-free values; run its config again")
    if not records:
        raise InputError(f"{folder} holds no run on COCO's problems, which are all that its format can name")

    def algorithm_name(record: RunRecord) -> str:
        configuration = scores.configuration_name(record)
        solver = record.solver_display_name
        full_name = configuration if configuration.startswith(solver) else f"{solver} {configuration}"
        if has_several_suites:
            full_name += f" {SUITES[record.problem].name}"
        return full_name

    shutil.rmtree(folder / COCO_FOLDER, ignore_errors=True)
    runs_by_name = group_records(records, algorithm_name)
    runs_by_algorithm = dict(zip(_folder_names(runs_by_name), runs_by_name.values(), strict=True))
    for algorithm, runs in runs_by_algorithm.items():
        by_function = group_records(_largest_budget_runs(runs), lambda run: int(run.options["function"]))
        for function, function_runs in by_function.items():
            _write_function_files(folder / COCO_FOLDER / algorithm, function, function_runs)
    return [folder / COCO_FOLDER / algorithm for algorithm in runs_by_algorithm]


def _folder_names(names: Iterable[str]) -> list[str]:
    """Return a plain folder name for each name, numbered where two would be alike on some file system."""
    folders: dict[str, str] = {}
    for name in names:
        plain = re.sub(r"[^A-Za-z0-9.=+-]+", "_", _spell_in_ascii(name)).strip("._-") or "solver"
        candidates = chain([plain], (f"{plain}-{number}" for number in count(2)))
        folder = next(candidate for candidate in candidates if candidate.lower() not in folders)
        folders[folder.lower()] = folder
    return list(folders.values())


def _spell_in_ascii(name: str) -> str:
    """Drop accents, and spell any other letter outside ASCII by its name, as in mu, or by its code point."""
    unaccented = "".join(
        each for each in unicodedata.normalize("NFKD", name) if not unicodedata.combining(each)
    )
    return re.sub(r"(?![\x00-\x7f])\w", lambda match: _letter_name(ord(match[0])), unaccented)


def _letter_name(code_point: int) -> str:
    return codepoint2name.get(code_point, f"u{code_point:04x}")


def _largest_budget_runs(records: list[RunRecord]) -> list[RunRecord]:
    """Keep the longest of runs that differ only in budget, since COCO reads every budget off one run."""
    runs_by_case = group_records(records, case_key)
    return [
        record
        for runs in runs_by_case.values()
        for record in runs
        if record.budget == max(run.budget or 0 for run in runs) or record.budget is None
    ]


def _write_function_files(folder: Path, function: int, records: list[RunRecord]) -> None:
    """Write one function's data files for each dimension, and the .info file that indexes them."""
    (folder / f"data_f{function}").mkdir(parents=True)
    suite = SUITES[records[0].problem].name
    index = []
    for dimension, runs in sorted(group_records(records, lambda run: run.n + run.m).items()):
        data = Path(f"data_f{function}", f"bbobexp_f{function}_DIM{dimension}.dat")
        text = "".join(map(_format_run, runs))
        # The .dat file is read by target and the .tdat file by budget. Our curves serve for both.
        write_atomically(folder / data, text)
        write_atomically(folder / data.with_suffix(".tdat"), text)
        final_results = (
            f"{run.options['instance']}:{run.ne}|{_logged_gaps(run)[run.ne]:.1e}" for run in runs
        )
        index += [
            f"suite = '{suite}', funcId = {function}, DIM = {dimension}, Precision = 1.000e-08, "
            f"algId = '{folder.name}', "
            f"logger = 'bbob', data_format = 'bbob-new2'",
            "% ",
            ", ".join([data.as_posix(), *final_results]),
        ]
    write_atomically(folder / f"bbobexp_f{function}.info", "\n".join(index) + "\n")


def _logged_gaps(record: RunRecord) -> dict[int, float]:
    """Return COCO's distance from the minimum by evaluation, at each improvement and at the run's end."""
    assert record.minimum is not None
    curve = record.coco_curve or record.curve
    gaps = {evaluations: f - record.minimum for evaluations, _, f in curve}
    return gaps | {record.ne: min(gaps.values())}


def _format_run(record: RunRecord) -> str:
    """Return a run's block of a data file. With constraints, each evaluation is one of f and one of g."""
    assert record.minimum is not None
    lines = [DAT_HEADER.format(record.minimum)]
    for evaluations, gap in _logged_gaps(record).items():
        f = record.minimum + gap
        constraint_evaluations = evaluations if SUITES[record.problem].is_constrained else 0
        lines.append(f"{evaluations} {constraint_evaluations} {gap:+.16e} {f:+.16e} {f:+.16e}")
    return "\n".join(lines) + "\n"
