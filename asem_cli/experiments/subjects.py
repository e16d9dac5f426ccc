"""The problems that one entry under `problems:` stands for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.parameters import Setting
from asem_cli.engine.core.space import Space
from asem_cli.experiments.config import ProblemEntry
from asem_cli.experiments.inputs import UserCode
from asem_cli.experiments.running.starts import place_start
from asem_cli.experiments.running.user_problem import open_suite
from asem_cli.files.document import Document, Place
from asem_cli.files.extras import require
from asem_cli.problem.user import UserProblem, read_problem
from asem_cli.simulator.sources import fingerprints, with_imports
from asem_cli.testbed import coco
from asem_cli.testbed.families import find_family
from asem_cli.testbed.problem import Problem, Spec
from asem_cli.testbed.vessel import describe_variant, variant


@dataclass(frozen=True)
class Subject:
    """A problem, with the defaults that it brings to its runs."""

    spec: Spec
    label: str
    penalty: float | None = None
    file: Path | None = None
    budget: int | None = None
    options: dict[str, Setting] = field(default_factory=dict)
    # What a cluster's workers need for it.
    files: set[Path] = field(default_factory=set)
    has_front: bool = False
    code: UserCode | None = None


def count_subjects(entry: ProblemEntry) -> int:
    return math.prod(map(len, _coco_axes(entry, entry.suite))) if entry.suite else len(entry.dim or [0])


def subjects(entry: ProblemEntry, folder: Path, document: Document, place: Place) -> Iterator[Subject]:
    def check_start(problem: Problem, label: str) -> None:
        try:
            place_start(problem, entry.start, label, seed=0, hard_bounds=True)
        except InputError as error:
            raise document.error((*place, "start"), str(error)) from None

    if entry.is_file:
        try:
            for subject, space in _own_subjects(entry, folder):
                check_start(Problem(space, lambda _: (math.nan, ())), subject.label)
                yield subject
        except InputError as error:
            raise (
                error
                if str(error).startswith(document.source)
                else document.error((*place, "name"), str(error))
            ) from None
        return
    family = find_family(entry.name)
    if entry.suite:
        require("cocoex", "peers", f"{document.source}: COCO")
    for spec, label in _coco_specs(entry, family.name) if entry.suite else _paper_specs(entry):
        if entry.suite and entry.start is None:
            yield Subject(spec, label)
            continue
        problem = family.build(spec)
        check_start(problem, label)
        yield Subject(spec, label, problem.penalty.weight if problem.penalty else None)


def _own_subjects(entry: ProblemEntry, folder: Path) -> Iterator[tuple[Subject, Space]]:
    if not entry.is_own_suite:
        path = folder / entry.name
        user = read_problem(path)
        yield _subject(user, entry, path.stem, user.file, {"files": user.fingerprints()}), user.space
        return
    name, _, function = entry.name.rpartition(":")
    if not (path := (folder / name).resolve()).is_file():
        raise InputError(f"no such file: {folder / name}")
    labels, sources = set[str](), with_imports([path], path.parent)
    with open_suite(path, function) as problems:
        for number, user in enumerate(problems):
            if (label := user.definition.title or f"{function} {number + 1}") in labels:
                raise InputError(f"{entry.name} yields two problems with the title {label!r}")
            labels.add(label)
            files = user.fingerprints() | fingerprints(sources, path.parent)
            subject = _subject(
                user, entry, label, path, {"files": files, "suite": function, "number": str(number)}
            )
            yield replace(subject, files=subject.files | set(sources)), user.space
    if not labels:
        raise InputError(f"{entry.name} yields no problem")


def _subject(
    user: UserProblem, entry: ProblemEntry, label: str, file: Path | None, options: dict[str, Any]
) -> Subject:
    if beyond := user.beyond_scenarios():
        raise InputError(f"an experiment takes no {beyond}; use `asem solve` for {label}")
    if user.goal.further and user.definition.noisy:
        raise InputError(f"an experiment takes no noisy problem with several objectives, as {label} is")
    space, definition = user.space, user.definition
    integers, minimum = (
        int(space.integer.sum()),
        definition.minimum if entry.minimum is None else entry.minimum,
    )
    known = {} if minimum is None or user.goal.further else {"minimum": minimum}
    spec = Spec(label, space.size - integers, integers, options | known)
    code = UserCode(label, user.folder, user.find_reach)
    budget, given = definition.max_evaluations, definition.given_options()
    return Subject(
        spec, label, None, file, budget, given, user.needed_elsewhere(), bool(user.goal.further), code
    )


def _paper_specs(entry: ProblemEntry) -> Iterator[tuple[Spec, str]]:
    name = find_family(entry.name).name
    for n, m in entry.sizes():
        if name == "vessel":
            options = dict(zip(("unit", "max_length"), variant(vars(entry)), strict=True))
            yield Spec(name, n, m, options), f"vessel {describe_variant(options)}"
        else:
            weights = {key: values for key, values in (("a", entry.a), ("b", entry.b)) if values}
            notes = [f" {key}={','.join(f'{each:g}' for each in values)}" for key, values in weights.items()]
            yield Spec(name, n, m, weights), f"{name}[{n}+{m}]{''.join(notes)}"


def _coco_axes(entry: ProblemEntry, suite: coco.Suite) -> list[list[int]]:
    return [
        entry.variables or [suite.usual_size],
        entry.function or list(suite.functions),
        entry.instance or [1],
    ]


def _coco_specs(entry: ProblemEntry, name: str) -> Iterator[tuple[Spec, str]]:
    suite = coco.SUITES[name]
    for size, function, instance in product(*_coco_axes(entry, suite)):
        integers = size * suite.integer_fifths // 5
        spec = Spec(name, size - integers, integers, {"function": function, "instance": instance})
        yield spec, f"{name} f{function:02} i{instance:02} d{size}"
