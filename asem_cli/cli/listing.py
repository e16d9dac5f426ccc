"""asem list, and asem schema"""

import json
import sys

import click

from asem_cli.cli import console

MISSING_EXTRA = " (needs the `peers` extra)"


@click.command("list")
def list_names() -> None:
    """Show the problems, solvers, parameters and shipped configs."""
    from importlib.util import find_spec

    from asem_cli.experiments.running.solvers import SOLVERS
    from asem_cli.files.shipped import CONFIGS, shipped_configs
    from asem_cli.files.yaml_reader import read_yaml
    from asem_cli.reports.render import to_text
    from asem_cli.reports.scores import show
    from asem_cli.reports.table import Report, Table
    from asem_cli.testbed.families import FAMILIES

    problems = [
        [
            each.name,
            ", ".join(sorted({each.symbol, *each.aliases} - {each.name})),
            each.sizes.rule,
            ", ".join(each.options),
        ]
        for each in FAMILIES.values()
    ]
    solvers = [
        [each.name, each.summary + (MISSING_EXTRA if each.module and not find_spec(each.module) else "")]
        for each in SOLVERS.values()
    ]
    tables = [
        Table("Problems", ["name", "other names", "size", "options"], problems, 4),
        Table("Solvers", ["name", "what it is"], solvers, 2),
    ]
    for solver in SOLVERS.values():
        defaults = solver.defaults()
        if rows := [
            [name, show(defaults.get(name, "")), rule.meaning] for name, rule in solver.rules().items()
        ]:
            tables.append(Table(f"Parameters of {solver.name}", ["name", "default", "meaning"], rows, 3))
    configs = [[name, read_yaml(path).data["title"]] for name, path in shipped_configs().items()]
    tables.append(Table("Configs", ["name", "title"], configs, 2))
    examples = f"Examples for `asem solve` are in {CONFIGS / 'examples'}"
    console.show(to_text(Report("", tables), sys.stdout.encoding or "utf-8") + f"\n{examples}\n")


@click.command()
@click.argument("kind", type=click.Choice(["experiment", "problem"]), default="experiment")
def schema(kind: str) -> None:
    """Print the JSON Schema of a config or a problem file, for an editor."""
    from asem_cli.experiments.config import Config
    from asem_cli.problem.problem_file import ProblemFile

    model = Config if kind == "experiment" else ProblemFile
    described = {"$schema": "https://json-schema.org/draft/2020-12/schema"} | model.model_json_schema()
    console.export(json.dumps(described, indent=1, ensure_ascii=False) + "\n")
