"""The runs on COCO's problems as COCO's own logger writes them, for cocopp and IOHanalyzer."""

import re
import shutil
from pathlib import Path

from asem_cli.engine.core.errors import InputError
from asem_cli.experiments.running.run import Record
from asem_cli.experiments.store import Results
from asem_cli.files.folder import write_file
from asem_cli.reports.scores import Scores, group
from asem_cli.testbed.coco import SUITES

FOLDER = "coco"
COLUMNS = (
    "% f evaluations | g evaluations | best noise-free fitness - Fopt "
    "({:.12e}) + sum g_i+ | measured fitness | "
    "best measured fitness or single-digit g-values | x1 | x2..."
)


def is_exportable(record: Record) -> bool:
    """COCO's format wants the noise-free values of a noisy function, which it does not give."""
    return "instance" in record.options and bool(record.curve) and not record.answer


def write_coco(folder: Path, results: Results) -> list[Path]:
    """Return the folders: one for each solver, and for each of its settings in the grid."""
    scores = Scores(results)
    records = list(filter(is_exportable, results.records))
    has_several = len({each.problem for each in records}) > 1
    if not records:
        raise InputError(f"{folder} holds no run on COCO's problems, which are all that its format can name")

    def name(record: Record) -> str:
        setting = scores.setting(record)
        solver = results.labels.get(record.solver, record.solver)
        whole = setting if setting.startswith(solver) else f"{solver} {setting}"
        whole += f" {SUITES[record.problem].name}" * has_several
        return re.sub(r"[^A-Za-z0-9.=+-]+", "_", whole).strip("._")

    shutil.rmtree(folder / FOLDER, ignore_errors=True)
    solvers = group(records, name)
    for solver, own in solvers.items():
        for function, runs in group(_longest(own), lambda each: int(each.options["function"])).items():
            _write_function(folder / FOLDER / solver, function, runs)
    return [folder / FOLDER / solver for solver in solvers]


def _longest(records: list[Record]) -> list[Record]:
    """COCO has one run for every budget, so of those that differ in their budgets only the longest count."""
    same = group(records, lambda each: (each.label, str(each.start), each.seed))
    return [
        each
        for runs in same.values()
        for each in runs
        if each.budget == max(run.budget or 0 for run in runs) or each.budget is None
    ]


def _write_function(folder: Path, function: int, records: list[Record]) -> None:
    (folder / f"data_f{function}").mkdir(parents=True)
    index, suite = [], SUITES[records[0].problem].name
    for size, runs in sorted(group(records, lambda each: each.n + each.m).items()):
        data = Path(f"data_f{function}", f"bbobexp_f{function}_DIM{size}.dat")
        text = "".join(map(_run_lines, runs))
        # One is read by target and the other by time. Our curves hold both kinds of point.
        write_file(folder / data, text)
        write_file(folder / data.with_suffix(".tdat"), text)
        ends = (f"{each.options['instance']}:{each.ne}|{each.error:.1e}" for each in runs)
        index += [
            f"suite = '{suite}', funcId = {function}, DIM = {size}, Precision = 1.000e-08, "
            f"algId = '{folder.name}', "
            f"logger = '{suite}', data_format = 'bbob-new2'",
            "% ",
            ", ".join([data.as_posix(), *ends]),
        ]
    write_file(folder / f"bbobexp_f{function}.info", "\n".join(index) + "\n")


def _run_lines(record: Record) -> str:
    assert record.minimum is not None
    points = {evaluations: f for evaluations, _, f in record.curve}
    points.setdefault(record.ne, record.curve[-1][2])
    lines = (f"{count} 0 {f - record.minimum:+.16e} {f:+.16e} {f:+.16e}" for count, f in points.items())
    return "\n".join([COLUMNS.format(record.minimum), *lines]) + "\n"
