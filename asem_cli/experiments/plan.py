"""From a config to its list of runs. Whatever can be found wrong beforehand is found here."""

import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from asem_cli.engine.core.errors import InputError, unknown
from asem_cli.engine.core.parameters import Setting
from asem_cli.engine.methods.registry import DEFAULT_METHOD
from asem_cli.experiments.config import RULES, Config, ProblemEntry
from asem_cli.experiments.inputs import SolverSetup, UserCode
from asem_cli.experiments.running.run import Run
from asem_cli.experiments.running.solvers import PAPER_SOLVER, PENALTY_RULES, SOLVERS, Solver, find_solver
from asem_cli.experiments.subjects import Subject, count_subjects, subjects
from asem_cli.files.document import Document, Place
from asem_cli.files.extras import require
from asem_cli.files.models import parse_parameter
from asem_cli.files.yaml_reader import read_yaml
from asem_cli.simulator.reach import Reach
from asem_cli.simulator.sources import fingerprints, with_imports

MAX_RUNS = 200_000


@dataclass(frozen=True)
class Plan:
    name: str
    config: Config
    runs: list[Run]
    # The user's own files, which a cluster's workers need.
    files: set[Path]
    source: str
    # For each run that has any, the user's own problem and solver.
    user_code: dict[str, list[UserCode]]


def read_plan(path: Path) -> Plan:
    return make_plan(path.stem, read_yaml(path), path.parent)


def make_plan(name: str, document: Document, folder: Path) -> Plan:
    """`folder` is where the config's relative paths start."""
    config = Config.from_document(document)
    _check_size(config, document)
    solvers = _find_solvers(config, document, folder)
    _check_parameters(config, document, solvers)
    own = {
        name: with_imports([each.file], each.file.parent) for name, each in solvers.items() if each.user_file
    }
    code = {name: fingerprints(files, solvers[name].file.parent) for name, files in own.items()}
    files = {file for each in own.values() for file in each}
    solver_code, user_code = (
        {name: _code_of(solvers[name], config) for name in own},
        dict[str, list[UserCode]](),
    )
    runs: dict[str, Run] = {}
    labels: dict[str, Path | None] = {}
    for index, entry in enumerate(config.problems):
        for subject in subjects(entry, folder, document, ("problems", index)):
            label = subject.label
            if labels.setdefault(label, subject.file) != subject.file:
                label = entry.name  # two files of one name, in different folders
            files |= subject.files
            try:
                own_runs = list(_runs(config, entry, subject, label, solvers, code))
            except InputError as error:
                raise document.error(("problems", index), str(error)) from None
            runs |= {run.id: run for run in own_runs}
            for run in own_runs:
                if found := list(filter(None, [subject.code, solver_code.get(run.solver.name)])):
                    user_code[run.id] = found
    if len(runs) > MAX_RUNS:
        raise document.error(("problems",), f"{len(runs):,} runs are more than the limit of {MAX_RUNS:,}")
    return Plan(name, config, list(runs.values()), files, document.source, user_code)


def _code_of(solver: Solver, config: Config) -> UserCode:
    """A solver runs in the current folder, and a parameter may name a file."""
    settings = [config.parameters, config.grid, *(entry.parameters for entry in config.problems)]
    values = (
        each if isinstance(each, list) else [each] for given in settings for each in (given or {}).values()
    )
    setup = SolverSetup(solver.file, [each for listed in values for each in listed if isinstance(each, str)])
    return UserCode(
        solver.name, solver.file.parent, partial(Reach, setup, Path.cwd(), None), is_problem=False
    )


def _runs(
    config: Config,
    entry: ProblemEntry,
    subject: Subject,
    label: str,
    solvers: dict[str, Solver],
    code: dict[str, dict[str, str]],
) -> Iterator[Run]:
    budget = entry.max_evaluations or config.max_evaluations or subject.budget
    for solver in map(solvers.__getitem__, entry.solvers or config.solvers):
        if subject.has_front and solver.name != DEFAULT_METHOD and not solver.user_file:
            raise InputError(f"{label} has several objectives, and {solver.name} takes one only")
        if not solver.is_ours and budget is None:
            raise InputError(f"{solver.name} goes on until its budget is spent; set max_evaluations")
        for parameters in _settings(config, entry, subject, solver, list(solvers.values())):
            inputs = [asdict(subject.spec), label, entry.start, solver.name, parameters, budget]
            text = json.dumps(inputs + ([code[solver.name]] if solver.user_file else []), sort_keys=True)
            for seed in config.seeds:
                identity = hashlib.sha256(f"{text}{seed}".encode()).hexdigest()[:20]
                yield Run(
                    identity, subject.spec, label, entry.start, solver, parameters, seed, budget, subject.file
                )


def _settings(
    config: Config, entry: ProblemEntry, subject: Subject, solver: Solver, everyone: list[Solver]
) -> Iterator[dict[str, Setting]]:
    """The solver's parameters at each point of the grid. Our own methods have their defaults written out."""
    rules = solver.rules()
    axes: dict[str, list[Any]] = {name: [each] for name, each in solver.defaults().items() if solver.is_ours}
    if solver.name == PAPER_SOLVER and subject.penalty is not None:
        axes["penalty"] = [subject.penalty]
    chosen = (
        (subject.options if solver.is_ours else {}) | (config.parameters or {}) | (entry.parameters or {})
    )
    for name, values in ({name: [each] for name, each in chosen.items()} | (config.grid or {})).items():
        if _takes(solver, name, everyone) and (
            name not in PENALTY_RULES or subject.penalty or not solver.is_ours
        ):
            axes[name] = (
                [parse_parameter(name, rules[name], each) for each in values] if name in rules else values
            )
    return (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))


def _takes(solver: Solver, name: str, everyone: list[Solver]) -> bool:
    """`**parameters` gets what no other solver of the experiment has a use for."""
    owners = [each for each in everyone if name in each.rules() or name in each.defaults()]
    return solver in owners if owners else solver.takes_any_parameter()


def _check_size(config: Config, document: Document) -> None:
    pairs = sum(count_subjects(entry) * len(entry.solvers or config.solvers) for entry in config.problems)
    count = pairs * math.prod(map(len, (config.grid or {}).values())) * len(config.seeds)
    if count > MAX_RUNS:
        raise document.error(("grid",), f"{count:,} runs are more than the limit of {MAX_RUNS:,}")


def _find_solvers(config: Config, document: Document, folder: Path) -> dict[str, Solver]:
    solvers: dict[str, Solver] = {}
    for index, entry in enumerate(config.problems):
        for position, name in enumerate(entry.solvers or config.solvers):
            try:
                solver = solvers[name] = solvers.get(name) or find_solver(str(name), folder)
            except InputError as error:
                place = (*(("problems", index) if entry.solvers else ()), "solvers", position)
                raise document.error(place, str(error)) from None
            if solver.module:
                require(solver.module, "peers", f"{document.source}: the solver {name}")
    return solvers


def _check_parameters(config: Config, document: Document, solvers: dict[str, Solver]) -> None:
    """Each parameter belongs to a solver that it would reach, and suits it."""
    everyone = list(solvers.values())
    scopes: list[tuple[Place, Any, list[str]]] = [
        (("parameters",), config.parameters, sorted(solvers)),
        (("grid",), config.grid, sorted(solvers)),
        *(
            (("problems", index, "parameters"), entry.parameters, entry.solvers or config.solvers)
            for index, entry in enumerate(config.problems)
        ),
    ]
    for place, settings, names in scopes:
        for key, given in (settings or {}).items():
            takers = [solvers[name] for name in names if _takes(solvers[name], key, everyone)]
            if not takers:
                owners = ", ".join(solver.name for solver in SOLVERS.values() if key in solver.rules())
                valid = [*RULES, *(key for each in everyone if each.user_file for key in each.defaults())]
                foreign = f"{key} is a parameter of {owners}, not of {', '.join(names)}"
                raise document.error((*place, key), foreign if owners else unknown("key", key, valid))
            for index, value in enumerate(given if isinstance(given, list) else [given]):
                try:
                    for rule in filter(None, (each.rules().get(key) for each in takers)):
                        parse_parameter(key, rule, value)
                except ValueError as error:
                    raise document.error((*place, key, index), str(error)) from None
