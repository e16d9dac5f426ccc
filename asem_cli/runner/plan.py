"""This module expands a config into its list of runs: problems × solvers × parameter grid × seeds.

Every mistake that can be found without running anything is reported here, with its place in the config.
"""

import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from asem_cli.engine.core.errors import InputError, unknown_name_message
from asem_cli.engine.core.parameters import ParameterValue
from asem_cli.engine.methods.registry import DEFAULT_METHOD
from asem_cli.files.document import Document, KeyPath
from asem_cli.files.extras import require_extra
from asem_cli.files.validation import parse_parameter
from asem_cli.files.yaml_reader import read_yaml
from asem_cli.runner.budget import resolve_budget
from asem_cli.runner.config import BUILT_IN_PARAMETERS, Config, ProblemEntry, SolverEntry
from asem_cli.runner.input_tracking import SolverSetup, UserCode
from asem_cli.runner.planned_problems import PlannedProblem, count_problems, expand_problem_entry
from asem_cli.runner.runs.run import PlannedRun
from asem_cli.runner.runs.solvers import (
    PAPER_SOLVER,
    PENALTY_PARAMETERS,
    SOLVERS,
    STANDARD_ARGUMENTS,
    BenchmarkSolver,
    find_solver,
)
from asem_cli.study.simulator.dependencies import FileDependencies
from asem_cli.study.simulator.source_files import file_digests, import_closure

MAX_RUNS = 200_000


@dataclass(frozen=True)
class ExperimentPlan:
    """A plan holds a validated config and the runs that it stands for."""

    name: str
    config: Config
    runs: list[PlannedRun]
    # A cluster's workers need these files of the user's.
    worker_files: set[Path]
    # This says where the config came from, and is usually its path.
    source: str
    # This holds the user's own problem and solver, by the id of each run that has either.
    user_code: dict[str, list[UserCode]]
    # This holds what reports call the solver of each run, by id. Two labels may share one run.
    display_names: dict[str, list[str]]


def read_plan(path: Path) -> ExperimentPlan:
    return make_plan(path.stem, read_yaml(path), path.parent)


def make_plan(name: str, document: Document, folder: Path) -> ExperimentPlan:
    """Validate a config and plan its runs. Its relative paths start at `folder`."""
    config = Config.from_document(document)
    _check_run_count(config, document)
    solvers = _find_solvers(config, document, folder)
    _check_parameters(config, document, solvers)
    _check_own_parameters(config, document, solvers)

    worker_files: set[Path] = set()
    solver_fingerprints: dict[str, dict[str, str]] = {}
    solver_code: dict[str, UserCode] = {}
    for solver in solvers.values():
        if solver.user_file:
            sources = import_closure([solver.file], solver.file.parent)
            worker_files.update(sources)
            solver_fingerprints[solver.name] = file_digests(sources, solver.file.parent)
            solver_code[solver.name] = _solver_user_code(solver, config)

    runs: dict[str, PlannedRun] = {}
    user_code: dict[str, list[UserCode]] = {}
    display_names: dict[str, list[str]] = {}
    file_by_label: dict[str, Path | None] = {}
    for index, entry in enumerate(config.problems):
        for problem in expand_problem_entry(entry, folder, document, ("problems", index)):
            label = problem.label
            if file_by_label.setdefault(label, problem.file) != problem.file:
                label = entry.name  # Two files in different folders have the same name.
            worker_files |= problem.worker_files
            budgeted = replace(problem, budget=_budget(config, document, index, problem))
            try:
                problem_runs = list(_plan_runs(config, entry, budgeted, label, solvers, solver_fingerprints))
            except InputError as error:
                raise document.error(("problems", index), str(error)) from None
            for display_name, run in problem_runs:
                runs[run.id] = run
                if display_name not in display_names.setdefault(run.id, []):
                    display_names[run.id].append(display_name)
                if run_code := list(filter(None, [problem.user_code, solver_code.get(run.solver.name)])):
                    user_code[run.id] = run_code
    if len(runs) > MAX_RUNS:
        raise document.error(("problems",), f"{len(runs):,} runs are more than the limit of {MAX_RUNS:,}")
    return ExperimentPlan(
        name, config, list(runs.values()), worker_files, document.source, user_code, display_names
    )


def _budget(config: Config, document: Document, index: int, problem: PlannedProblem) -> int | None:
    """Return the budget for a problem of the entry at `index`: the entry's, the config's, or else its own."""
    own = config.problems[index].max_evaluations
    try:
        return resolve_budget(own or config.max_evaluations or problem.budget, problem.spec.n, problem.spec.m)
    except InputError as error:
        key_path = ("problems", index, "max_evaluations") if own else ("max_evaluations",)
        raise document.error(key_path, str(error)) from None


def _solver_user_code(solver: BenchmarkSolver, config: Config) -> UserCode:
    """Describe what a user's solver can read from the current folder. A parameter may name a file too."""
    sections = [config.parameters, config.grid, *(entry.parameters for entry in config.problems)]
    sections += [
        entry.parameters for entries in config.solver_lists for entry in entries if entry.name == solver.name
    ]
    values = (
        value for section in sections for given in (section or {}).values() for value in _as_list(given)
    )
    setup = SolverSetup(solver.file, [value for value in values if isinstance(value, str)])
    find_dependencies = partial(FileDependencies, setup, Path.cwd(), None)
    return UserCode(solver.name, solver.file.parent, find_dependencies, is_problem=False)


def _as_list(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]


def _plan_runs(
    config: Config,
    entry: ProblemEntry,
    problem: PlannedProblem,
    label: str,
    solvers: dict[str, BenchmarkSolver],
    solver_fingerprints: dict[str, dict[str, str]],
) -> Iterator[tuple[str, PlannedRun]]:
    """Yield the runs on one problem, for each solver, grid point and seed, with the solver's display name."""
    budget = problem.budget
    for solver_entry in entry.solvers or config.solvers:
        solver, display_name = solvers[solver_entry.name], config.display_name(solver_entry)
        if problem.is_multiobjective and solver.name != DEFAULT_METHOD and not solver.user_file:
            raise InputError(f"{label} has several objectives, and {solver.name} takes one only")
        if not solver.is_asem_method and budget is None:
            raise InputError(f"{solver.name} goes on until its budget is spent; set max_evaluations")
        for parameters in _configurations(config, entry, problem, solver_entry, solvers):
            identity = [asdict(problem.spec), label, entry.start, solver.name, parameters, budget]
            if solver.user_file:
                identity.append(solver_fingerprints[solver.name])
            identity_json = json.dumps(identity, sort_keys=True)
            for seed in config.seeds:
                run_id = hashlib.sha256(f"{identity_json}{seed}".encode()).hexdigest()[:20]
                run = PlannedRun(
                    run_id, problem.spec, label, entry.start, solver, parameters, seed, budget, problem.file
                )
                yield display_name, run


def _configurations(
    config: Config,
    entry: ProblemEntry,
    problem: PlannedProblem,
    solver_entry: SolverEntry,
    solvers: dict[str, BenchmarkSolver],
) -> Iterator[dict[str, ParameterValue]]:
    """Yield the solver's parameters at each point of the grid.

    Each of these overrides those before it: the defaults, the problem file's options, the config's
    parameters, the problem's parameters, the grid, and the solver's own parameters. The first two apply here
    to asem's own methods only.
    """
    solver, own = solvers[solver_entry.name], solver_entry.parameters or {}
    axes: dict[str, list[Any]] = {}
    fixed = (config.parameters or {}) | (entry.parameters or {})
    if solver.is_asem_method:
        axes = {name: [default] for name, default in solver.defaults().items()}
        fixed = problem.options | fixed
    if solver.name == PAPER_SOLVER and problem.penalty_weight is not None:
        axes["penalty"] = [problem.penalty_weight]
    given_axes = {name: [value] for name, value in fixed.items()} | (config.grid or {})
    given_axes |= {name: [value] for name, value in own.items()}
    specifications = solver.parameter_specifications()
    for name, values in given_axes.items():
        is_unused_penalty = (
            name in PENALTY_PARAMETERS and solver.is_asem_method and not problem.penalty_weight
        )
        if is_unused_penalty or not (name in own or _accepts_parameter(solver, name, list(solvers.values()))):
            continue
        if name in specifications:
            values = [parse_parameter(name, specifications[name], value) for value in values]
        axes[name] = values
    return (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))


def _accepts_parameter(solver: BenchmarkSolver, name: str, all_solvers: list[BenchmarkSolver]) -> bool:
    """Return whether the solver receives a parameter.

    Its `**parameters` get those that no solver declares.
    """
    if name in STANDARD_ARGUMENTS:
        return False
    owners = [
        other for other in all_solvers if name in other.parameter_specifications() or name in other.defaults()
    ]
    return solver in owners if owners else solver.takes_any_parameter()


def _check_run_count(config: Config, document: Document) -> None:
    """Refuse a config with too many runs before they are planned, and name each key that multiplies them."""
    counts = [
        count_problems(entry, document, ("problems", index)) for index, entry in enumerate(config.problems)
    ]
    n_pairs = sum(
        count * len(entry.solvers or config.solvers)
        for count, entry in zip(counts, config.problems, strict=True)
    )
    grid = config.grid or {}
    n_runs = n_pairs * math.prod(map(len, grid.values())) * len(config.seeds)
    if n_runs <= MAX_RUNS:
        return
    index = counts.index(max(counts))
    largest = config.problems[index]
    size_key = [key for key in ("dim", "variables") if len(getattr(largest, key) or ()) > 1]
    factors: list[tuple[KeyPath, int, str]] = [
        (("problems",), len(counts), "entries"),
        (("problems", index, *size_key), counts[index], "problems"),
        (_solvers_key_path(config, index), len(largest.solvers or config.solvers), "solvers"),
        *((("grid", name), len(values), f"values of {name}") for name, values in grid.items()),
        (("seeds",), len(config.seeds), "seeds"),
    ]
    causes = (str(document.error(path, f"{count:,} {noun}")) for path, count, noun in factors if count > 1)
    raise InputError(f"{'; '.join(causes)}. {n_runs:,} runs are more than the limit of {MAX_RUNS:,}")


def _solvers_key_path(config: Config, index: int) -> KeyPath:
    """Return where the config lists the solvers of the problem entry at `index`."""
    return ("problems", index, "solvers") if config.problems[index].solvers else ("solvers",)


def _used_solver_entries(config: Config) -> dict[KeyPath, SolverEntry]:
    """Return each solver entry that some problem uses, by its place in the config."""
    return {
        (*_solvers_key_path(config, index), position): solver
        for index, entry in enumerate(config.problems)
        for position, solver in enumerate(entry.solvers or config.solvers)
    }


def _find_solvers(config: Config, document: Document, folder: Path) -> dict[str, BenchmarkSolver]:
    """Return, by name, the solvers that some problem uses. Check that their files or libraries exist."""
    solvers: dict[str, BenchmarkSolver] = {}
    for key_path, entry in _used_solver_entries(config).items():
        try:
            solver = solvers[entry.name] = solvers.get(entry.name) or find_solver(str(entry.name), folder)
        except InputError as error:
            raise document.error(key_path, str(error)) from None
        if solver.module:
            require_extra(solver.module, "peers", f"{document.source}: the solver {entry.name}")
    return solvers


def _check_parameters(config: Config, document: Document, solvers: dict[str, BenchmarkSolver]) -> None:
    """Check that some solver in its scope receives each parameter, and that the values suit all that do."""
    all_solvers, all_entries = list(solvers.values()), list(_used_solver_entries(config).values())
    scopes: list[tuple[KeyPath, Any, list[SolverEntry]]] = [
        (("parameters",), config.parameters, all_entries),
        (("grid",), config.grid, all_entries),
    ]
    for index, entry in enumerate(config.problems):
        scopes.append((("problems", index, "parameters"), entry.parameters, entry.solvers or config.solvers))
    for key_path, parameters, entries in scopes:
        for key, given in (parameters or {}).items():
            recipients = [
                each for each in entries if _accepts_parameter(solvers[each.name], key, all_solvers)
            ]
            if not recipients:
                names = sorted({each.name for each in entries})
                raise document.error((*key_path, key), _unused_parameter_message(key, names, all_solvers))
            if all(key in (each.parameters or {}) for each in recipients):
                cause = (
                    f"this has no effect, since each solver that takes {key} has it in its own `parameters`"
                )
                raise document.error((*key_path, key), cause)
            for name in dict.fromkeys(each.name for each in recipients):
                _check_values(document, (*key_path, key), solvers[name], given)


def _check_own_parameters(config: Config, document: Document, solvers: dict[str, BenchmarkSolver]) -> None:
    """Check that each solver takes the parameters of its own entry, and that their values suit it."""
    for key_path, entry in _used_solver_entries(config).items():
        solver = solvers[entry.name]
        for key, value in (entry.parameters or {}).items():
            if not _accepts_parameter(solver, key, [solver]):
                known = [*(solver.parameter_specifications() or solver.defaults())]
                cause = unknown_name_message(f"parameter of {solver.name}", key, known)
                raise document.error((*key_path, "parameters", key), cause)
            _check_values(document, (*key_path, "parameters", key), solver, value)


def _check_values(document: Document, key_path: KeyPath, solver: BenchmarkSolver, given: Any) -> None:
    """Check one value or a list of them against the solver's parameter with which `key_path` ends."""
    name = str(key_path[-1])
    if specification := solver.parameter_specifications().get(name):
        for index, value in enumerate(_as_list(given)):
            try:
                parse_parameter(name, specification, value)
            except ValueError as error:
                raise document.error((*key_path, index), str(error)) from None


def _unused_parameter_message(key: str, names_in_scope: list[str], all_solvers: list[BenchmarkSolver]) -> str:
    """Return which built-in solvers do take the parameter, or else suggest a similar name."""
    if owners := [solver.name for solver in SOLVERS.values() if key in solver.parameter_specifications()]:
        return f"{key} is a parameter of {', '.join(owners)}, not of {', '.join(names_in_scope)}"
    user_keys = [name for solver in all_solvers if solver.user_file for name in solver.defaults()]
    return unknown_name_message("key", key, [*BUILT_IN_PARAMETERS, *user_keys])
