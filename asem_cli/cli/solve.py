"""asem solve"""

import sys
from pathlib import Path

import click

from asem_cli.cli import console, options


@click.command()
@click.argument("file", type=click.Path(path_type=Path), metavar="PROBLEM.yaml")
@options.out
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
@click.option("--fresh", is_flag=True, help="Start again. The earlier journal is kept.")
def solve(file: Path, out: Path | None, as_json: bool, fresh: bool) -> None:
    """Minimise your own function or simulator.

    The problem file runs the code that it names. Every evaluation is stored as it ends, and the same
    command carries on from there.
    """
    from asem_cli.cli.solve_display import summary, watch
    from asem_cli.engine.result import Status
    from asem_cli.files.folder import write_file
    from asem_cli.problems.user import open_model, read_problem
    from asem_cli.reports.evaluations import write_evaluations
    from asem_cli.reports.exports import to_json
    from asem_cli.solving.journal import open_journal
    from asem_cli.solving.solve import Solver

    problem = read_problem(file)
    definition, shown = problem.definition, out or options.DEFAULT_OUT / file.stem
    folder = shown.resolve()  # the model runs in its own folder
    with (
        console.divert_stdout(),
        open_model(problem) as model,
        open_journal(folder, problem, fresh, console.say) as journal,
    ):
        solver = Solver(definition, journal)
        (folder / "result.json").unlink(missing_ok=True)
        try:
            with watch(solver, definition) as on_evaluation:
                solver.run(model, on_evaluation)
        finally:
            write_evaluations(folder, list(definition.variables), journal.entries, definition.maximize)
        result = solver.result()
        fields = ("fun", "nfev", "nit", "maxcv", "success", "status", "message")
        described = to_json(
            {"x": definition.design(result.x)} | {key: getattr(result, key) for key in fields}
        )
        write_file(folder / "result.json", described)
    console.say(f"{result.nfev} evaluations, {solver.replayed} of them from the journal; written to {shown}")
    if solver.failures:
        console.say(f"{len(solver.failures)} of them failed. The first: {solver.failures[0]}")
    for entry in journal.unused():
        if entry.violation == 0 and (
            result.maxcv != 0 or definition.sign * (entry.objective - result.fun) < 0
        ):
            console.say("An earlier search with other settings found a better point; see evaluations.csv.")
            break
    console.show(described if as_json else summary(result, definition))
    if result.status in (Status.FAILED, Status.INFEASIBLE, Status.UNBOUNDED, Status.OVERFLOW):
        sys.exit(1)
