"""The problems that one entry under `problems:` stands for."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.parameters import Setting
from asem_cli.experiments.config import ProblemEntry
from asem_cli.experiments.running.starts import place_start
from asem_cli.files.document import Document, Place
from asem_cli.files.extras import require
from asem_cli.problem.user import read_problem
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


def count_subjects(entry: ProblemEntry) -> int:
    is_coco = not entry.is_file and find_family(entry.name).name == "coco"
    return math.prod(map(len, _coco_axes(entry))) if is_coco else len(entry.dim or [0])


def subjects(entry: ProblemEntry, folder: Path, document: Document, place: Place) -> Iterator[Subject]:
    def check_start(problem: Problem, label: str) -> None:
        try:
            place_start(problem, entry.start, label, seed=0, hard_bounds=True)
        except InputError as error:
            raise document.error((*place, "start"), str(error)) from None

    if entry.is_file:
        path = folder / entry.name
        try:
            user = read_problem(path)
        except InputError as error:
            raise document.error((*place, "name"), str(error)) from None
        if user.goal.further:
            cause = f"{entry.name} has several objectives, and an experiment takes one only; use `asem solve`"
            raise document.error((*place, "name"), cause)
        if beyond := user.beyond_scenarios():
            raise document.error(
                (*place, "name"), f"an experiment takes no {beyond}; use `asem solve` for {entry.name}"
            )
        space, definition = user.space, user.definition
        check_start(Problem(space, lambda _: (math.nan, ())), path.stem)
        integers = int(space.integer.sum())
        minimum = definition.minimum if entry.minimum is None else entry.minimum
        known = {} if minimum is None else {"minimum": minimum}
        spec = Spec(path.stem, space.size - integers, integers, {"files": user.fingerprints(), **known})
        options, files = definition.given_options(), user.needed_elsewhere()
        yield Subject(spec, path.stem, None, user.file, definition.max_evaluations, options, files)
        return
    family = find_family(entry.name)
    if family.name == "coco":
        require("cocoex", "peers", f"{document.source}: COCO")
    for spec, label in _coco_specs(entry) if family.name == "coco" else _paper_specs(entry):
        if family.name == "coco" and entry.start is None:
            yield Subject(spec, label)
            continue
        problem = family.build(spec)
        check_start(problem, label)
        yield Subject(spec, label, problem.penalty.weight if problem.penalty else None)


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


def _coco_axes(entry: ProblemEntry) -> list[list[int]]:
    return [entry.variables or [coco.SIZES[0]], entry.function or list(coco.FUNCTIONS), entry.instance or [1]]


def _coco_specs(entry: ProblemEntry) -> Iterator[tuple[Spec, str]]:
    for size, function, instance in product(*_coco_axes(entry)):
        spec = Spec("coco", size // 5, size - size // 5, {"function": function, "instance": instance})
        yield spec, f"coco f{function:02} i{instance:02} d{size}"
