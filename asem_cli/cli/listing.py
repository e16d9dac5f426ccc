"""This module defines `asem list` and `asem schema`, which show what a config or a problem file may hold."""

import json

import click

from asem_cli.cli import console

MISSING_EXTRA_NOTE = " (needs the `peers` extra)"


@click.command("list")
def list_names() -> None:
    """List the test problems, solvers, parameters and configs.

    \b
    Example:
      asem list
    """
    from importlib.util import find_spec

    from asem_cli.display.render import to_text
    from asem_cli.display.table import Report, Table
    from asem_cli.files.shipped import shipped_configs
    from asem_cli.files.yaml_reader import read_yaml
    from asem_cli.runner.problems.families import FAMILIES
    from asem_cli.runner.reports.scores import format_parameter
    from asem_cli.runner.runs.solvers import SOLVERS

    problems, solvers = [], []
    for family in FAMILIES.values():
        other_names = ", ".join(sorted({family.symbol, *family.aliases} - {family.name}))
        problems.append([family.name, other_names, family.sizes.description, ", ".join(family.options)])
    for solver in SOLVERS.values():
        is_missing = solver.module and not find_spec(solver.module)
        solvers.append([solver.name, solver.summary + (MISSING_EXTRA_NOTE if is_missing else "")])
    tables = [
        Table("Problems", ["name", "other names", "size", "options"], problems, 4),
        Table("Solvers", ["name", "what it is"], solvers, 2),
    ]
    for solver in SOLVERS.values():
        defaults = solver.defaults()
        rows = [
            [name, format_parameter(defaults.get(name, "")), spec.description]
            for name, spec in solver.parameter_specifications().items()
        ]
        if rows:
            tables.append(Table(f"Parameters of {solver.name}", ["name", "default", "meaning"], rows, 3))
    configs = [[name, read_yaml(path).data["title"]] for name, path in shipped_configs().items()]
    tables.append(Table("Configs", ["name", "title"], configs, 2))
    examples = "Examples for `asem solve` are in configs/examples of a checkout."
    console.show(to_text(Report("", tables), console.stdout_encoding()) + f"\n{examples}\n")


@click.command()
@click.argument("kind", type=click.Choice(["experiment", "problem"]), default="experiment")
def schema(kind: str) -> None:
    """Print the JSON Schema of a config or a problem file.

    An editor can use the schema to complete and check the keys. The default is an experiment's config.

    \b
    Example:
      asem schema problem > problem.schema.json
    """
    from asem_cli.runner.config import Config
    from asem_cli.study.problem.problem_file import ProblemFile

    model = Config if kind == "experiment" else ProblemFile
    json_schema = {"$schema": "https://json-schema.org/draft/2020-12/schema"} | model.model_json_schema()
    console.export(json.dumps(json_schema, indent=1, ensure_ascii=False) + "\n")
