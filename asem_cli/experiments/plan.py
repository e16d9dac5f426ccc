"""From a config to its list of runs. Whatever can be found wrong beforehand is found here."""

import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path
from typing import Any

from asem_cli.engine.errors import InputError
from asem_cli.engine.parameters import Setting
from asem_cli.experiments.config import Config, ProblemEntry, given
from asem_cli.experiments.running.run import Run
from asem_cli.experiments.running.solvers import PAPER_SOLVER, SOLVERS, require
from asem_cli.experiments.subjects import Subject, count_subjects, subjects
from asem_cli.files.document import Document, Place
from asem_cli.files.yaml_reader import read_yaml

MAX_RUNS = 200_000


@dataclass(frozen=True)
class Plan:
    name: str
    config: Config
    runs: list[Run]


def read_plan(path: Path) -> Plan:
    return make_plan(path.stem, read_yaml(path), path.parent)


def make_plan(name: str, document: Document, folder: Path) -> Plan:
    """`folder` is where the config's relative paths start."""
    config = Config.from_document(document)
    _check_size(config, document)
    _check_solvers(config, document)
    runs: dict[str, Run] = {}
    labels: dict[str, Path | None] = {}
    for index, entry in enumerate(config.problems):
        for subject in subjects(entry, folder, document, ("problems", index)):
            label = subject.label
            if labels.setdefault(label, subject.file) != subject.file:
                label = entry.name  # two files of one name, in different folders
            try:
                runs |= {run.id: run for run in _runs(config, entry, subject, label)}
            except InputError as error:
                raise document.error(("problems", index), str(error)) from None
    return Plan(name, config, list(runs.values()))


def _runs(config: Config, entry: ProblemEntry, subject: Subject, label: str) -> Iterator[Run]:
    budget = entry.max_evaluations or config.max_evaluations or subject.budget
    for solver in entry.solvers or config.solvers:
        if SOLVERS[solver].is_peer and budget is None:
            raise InputError(f"{solver} restarts until its budget is spent; set max_evaluations")
        for parameters in _settings(config, entry, subject, solver):
            inputs = [asdict(subject.spec), label, entry.start, solver, parameters, budget]
            text = json.dumps(inputs, sort_keys=True)
            for seed in config.seeds:
                identity = hashlib.sha256(f"{text}{seed}".encode()).hexdigest()[:20]
                yield Run(
                    identity, subject.spec, label, entry.start, solver, parameters, seed, budget, subject.file
                )


def _settings(
    config: Config, entry: ProblemEntry, subject: Subject, solver: str
) -> Iterator[dict[str, Setting]]:
    """Every parameter of the solver, at each point of the grid."""
    defaults: dict[str, Any] = asdict(SOLVERS[solver].parameters())
    if solver == PAPER_SOLVER and subject.penalty is not None:
        defaults["penalty"] = subject.penalty
    chosen = defaults | subject.options | given(config.parameters) | given(entry.parameters)
    axes = {name: given(config.grid).get(name, [chosen[name]]) for name in defaults}
    return (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))


def _check_size(config: Config, document: Document) -> None:
    pairs = sum(count_subjects(entry) * len(entry.solvers or config.solvers) for entry in config.problems)
    count = pairs * math.prod(map(len, given(config.grid).values())) * len(config.seeds)
    if count > MAX_RUNS:
        raise document.error(("grid",), f"{count:,} runs are more than the limit of {MAX_RUNS:,}")


def _check_solvers(config: Config, document: Document) -> None:
    """Each solver is installed, and each parameter belongs to a solver that it would reach."""
    everyone = sorted({name for entry in config.problems for name in entry.solvers or config.solvers})
    for name in everyone:
        if module := SOLVERS[name].module:
            require(module, "peers", f"{document.source}: the solver {name}")
    scopes: list[tuple[Place, Any, list[str]]] = [
        (("parameters",), config.parameters, everyone),
        (("grid",), config.grid, everyone),
        *(
            (("problems", index, "parameters"), entry.parameters, entry.solvers or config.solvers)
            for index, entry in enumerate(config.problems)
        ),
    ]
    for place, settings, solvers in scopes:
        for key in given(settings):
            owners = [solver.name for solver in SOLVERS.values() if key in solver.rules()]
            if not set(owners) & set(solvers):
                cause = f"{key} is a parameter of {', '.join(owners)}, not of {', '.join(solvers)}"
                raise document.error((*place, key), cause)
