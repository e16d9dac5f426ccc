"""This module expands one entry under `problems:` into the problems that it stands for.

An entry names one of the paper's problems at some sizes, a selection from one of COCO's suites or from
CUTEst, a user's problem file, or a user's suite, which is a Python function that yields problems.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.parameters import ParameterValue
from asem_cli.engine.core.space import Space
from asem_cli.files.document import Document, KeyPath
from asem_cli.files.extras import require_extra
from asem_cli.runner.config import ProblemEntry
from asem_cli.runner.input_tracking import UserCode
from asem_cli.runner.problems import coco, cutest
from asem_cli.runner.problems.families import find_family
from asem_cli.runner.problems.problem import BenchmarkProblem, ProblemSpec
from asem_cli.runner.problems.vessel import describe_variant, vessel_variant
from asem_cli.runner.runs.starting_point import space_with_start
from asem_cli.runner.runs.user_problem import open_suite, with_truth_file
from asem_cli.study.problem.user_problem import UserProblem, read_problem
from asem_cli.study.simulator.source_files import file_digests, import_closure
from asem_cli.system import system


@dataclass(frozen=True)
class PlannedProblem:
    """A planned problem holds a problem's spec and label, and the defaults that it brings to its runs."""

    spec: ProblemSpec
    label: str
    # This is None unless the paper solves the problem with a penalty.
    penalty_weight: float | None = None
    # The remaining fields are set for a user's problem only.
    file: Path | None = None
    budget: int | None = None
    # These are the solver parameters that the problem file sets.
    options: dict[str, ParameterValue] = field(default_factory=dict)
    # A cluster's workers need these files.
    worker_files: set[Path] = field(default_factory=set)
    is_multiobjective: bool = False
    user_code: UserCode | None = None


def count_problems(entry: ProblemEntry, document: Document, key_path: KeyPath) -> int:
    """Count an entry's problems without building them. A user's suite counts as one."""
    if entry.is_cutest:
        return len(_cutest_specs(entry, document, key_path))
    if entry.coco_suite:
        return math.prod(map(len, _coco_axes(entry, entry.coco_suite)))
    return len(entry.dim) if entry.dim else 1


def expand_problem_entry(
    entry: ProblemEntry, folder: Path, document: Document, key_path: KeyPath
) -> Iterator[PlannedProblem]:
    """Yield an entry's problems, and check its start on each. `key_path` locates the entry, for errors."""

    def check_start(problem: BenchmarkProblem, label: str) -> None:
        try:
            space_with_start(problem, entry.start, label, seed=0, hard_bounds=True)
        except InputError as error:
            raise document.error((*key_path, "start"), str(error)) from None

    if entry.is_file:
        expand = _expand_user_suite if entry.is_user_suite else _expand_problem_file
        try:
            for planned, space in expand(entry, folder):
                check_start(BenchmarkProblem(space, lambda _: (math.nan, ())), planned.label)
                yield planned
        except InputError as error:
            if str(error).startswith(document.source):  # The error already has its place in the config.
                raise error from None
            raise document.error((*key_path, "name"), str(error)) from None
        return
    family = find_family(entry.name)
    if entry.coco_suite:
        require_extra("cocoex", "peers", f"{document.source}: COCO")
        specs = list(_coco_specs(entry, family.name))
    else:
        specs = _cutest_specs(entry, document, key_path) if entry.is_cutest else list(_paper_specs(entry))
    for spec, label in specs:
        if (entry.coco_suite or entry.is_cutest) and entry.start is None:
            # With no start to check and no penalty, the problem need not be built.
            yield PlannedProblem(spec, label)
            continue
        problem = family.build(spec)
        check_start(problem, label)
        yield PlannedProblem(spec, label, problem.penalty.weight if problem.penalty else None)


def _expand_problem_file(entry: ProblemEntry, folder: Path) -> Iterator[tuple[PlannedProblem, Space]]:
    path = folder / entry.name
    problem = with_truth_file(read_problem(path))
    options = {"files": problem.fingerprints()}
    yield _plan_user_problem(problem, entry, path.stem, problem.file, options), problem.space


def _expand_user_suite(entry: ProblemEntry, folder: Path) -> Iterator[tuple[PlannedProblem, Space]]:
    """Yield the problems of FILE.py:NAME. A worker finds each again by its number in the suite."""
    name, _, function = entry.name.rpartition(":")
    path = system.resolve_path(folder / name)
    if not path.is_file():
        raise InputError(f"no such file: {folder / name}")
    sources = import_closure([path], path.parent)
    labels: set[str] = set()
    with open_suite(path, function) as problems:
        for number, problem in enumerate(map(with_truth_file, problems)):
            label = problem.definition.title or f"{function} {number + 1}"
            if label in labels:
                raise InputError(f"{entry.name} yields two problems with the title {label!r}")
            labels.add(label)
            files = problem.fingerprints() | file_digests(sources, path.parent)
            options = {"files": files, "suite": function, "number": str(number)}
            planned = _plan_user_problem(problem, entry, label, path, options)
            yield replace(planned, worker_files=planned.worker_files | set(sources)), problem.space
    if not labels:
        raise InputError(f"{entry.name} yields no problem")


def _plan_user_problem(
    problem: UserProblem, entry: ProblemEntry, label: str, file: Path | None, options: dict[str, Any]
) -> PlannedProblem:
    """Plan a user's problem, or refuse one that an experiment cannot run. `options` go into its spec."""
    if unsupported := problem.feature_beyond_scenarios():
        raise InputError(f"an experiment takes no {unsupported}; use `asem solve` for {label}")
    definition = problem.definition
    is_multiobjective = bool(problem.formulation.further_objectives)
    if is_multiobjective and definition.noisy:
        raise InputError(f"an experiment takes no noisy problem with several objectives, as {label} is")
    minimum = definition.minimum if entry.minimum is None else entry.minimum
    if minimum is not None and not is_multiobjective:
        options = options | {"minimum": minimum}
    n_integers = int(problem.space.integer.sum())
    return PlannedProblem(
        ProblemSpec(label, problem.space.size - n_integers, n_integers, options),
        label,
        file=file,
        budget=definition.max_evaluations,
        options=definition.given_options(),
        worker_files=problem.files_for_workers(),
        is_multiobjective=is_multiobjective,
        user_code=UserCode(label, problem.folder, problem.find_reachable_files),
    )


def _paper_specs(entry: ProblemEntry) -> Iterator[tuple[ProblemSpec, str]]:
    """Yield the spec and the label, such as "fc[5+10]", of one of the paper's problems at each size."""
    name = find_family(entry.name).name
    for n, m in entry.sizes():
        if name == "vessel":
            unit, max_length = vessel_variant(vars(entry))
            options = {"unit": unit, "max_length": max_length}
            yield ProblemSpec(name, n, m, options), f"vessel {describe_variant(options)}"
        else:
            weights = {key: values for key, values in (("a", entry.a), ("b", entry.b)) if values}
            suffixes = [
                f" {key}={','.join(f'{weight:g}' for weight in values)}" for key, values in weights.items()
            ]
            yield ProblemSpec(name, n, m, weights), f"{name}[{n}+{m}]{''.join(suffixes)}"


def _cutest_specs(
    entry: ProblemEntry, document: Document, key_path: KeyPath
) -> list[tuple[ProblemSpec, str]]:
    """Return the spec and the label, such as "HS35", of each selected problem of CUTEst."""
    require_extra(cutest.DISTRIBUTION, "peers", f"{document.source}: CUTEst")
    try:
        specs = cutest.select_specs(entry.problem, entry.exclude, entry.variables)
    except InputError as error:
        raise document.error(key_path, str(error)) from None
    return [(spec, spec.options["problem"]) for spec in specs]


def _coco_axes(entry: ProblemEntry, suite: coco.CocoSuite) -> list[list[int]]:
    """Return the dimensions, functions and instances that the entry selects."""
    return [
        entry.variables or [suite.default_dimension],
        entry.function or list(suite.functions),
        entry.instance or [1],
    ]


def _coco_specs(entry: ProblemEntry, name: str) -> Iterator[tuple[ProblemSpec, str]]:
    """Yield the spec and the label, such as "coco f01 i01 d5", of each selected problem of a suite."""
    suite = coco.SUITES[name]
    for dimension, function, instance in product(*_coco_axes(entry, suite)):
        n_integers = dimension * suite.integer_fifths // 5
        options = {"function": function, "instance": instance}
        label = f"{name} f{function:02} i{instance:02} d{dimension}"
        yield ProblemSpec(name, dimension - n_integers, n_integers, options), label
