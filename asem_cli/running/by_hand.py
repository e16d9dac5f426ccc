"""Experiments that are run by hand. All that is known of them is in the problem's `known` file."""

import re
from collections.abc import Callable, Sequence
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.space import Vector
from asem_cli.engine.methods.parameters import PlusParameters
from asem_cli.engine.steps.suggestion import suggest
from asem_cli.engine.strategy import choose_strategy, features_of
from asem_cli.files.sheet import Sheet, new_sheet
from asem_cli.files.text import spell
from asem_cli.problem.designs import Values
from asem_cli.problem.goal import FAILED
from asem_cli.problem.known import NEAR_MISS, Known, own_column, read_known
from asem_cli.problem.user import UserProblem
from asem_cli.problem.weighing import weighable
from asem_cli.running.known_rows import as_entry, describe_known, worth_searching
from asem_cli.store.entry import Entry
from asem_cli.store.manifest import describe
from asem_cli.store.study import Study

# A batch that promises less than this share of how the objective varies has little to gain.
LITTLE = 5e-3
# Under noise, the best design is repeated from this promise down, until it has so many results.
WORTH_A_REPLICATE, REPLICATES = 0.05, 3


class Suggested(NamedTuple):
    designs: list[Values]
    # How many of them, at their end, repeat a design that has a result.
    replicates: int
    has_little_to_gain: bool


class Notebook:
    def __init__(self, problem: UserProblem, say: Callable[[str], None]) -> None:
        self._problem, self._goal, name = problem, problem.goal, problem.definition.known
        self.path = problem.folder / name if name else None
        self.entries, self._planned = list[Entry](), list[Values]()
        self._known: Known | None = None
        # What was said of the file, if that is more likely a slip than not.
        self.doubt: str | None = None
        if (
            self.path is None
            or not self.path.exists()
            or not self.path.read_bytes().strip(b"\xef\xbb\xbf \r\n")
        ):
            say(self._lack())
            return
        self._known = read_known(self.path, problem)
        # A measured row teaches, also if it lies off a step or a bound.
        rows = [each for each in self._known.rows if self._point(each.x) is not None]
        # Among reals no batch meets a row again, so a long sheet need not be known whole.
        searched = rows if problem.space.integer.all() else worth_searching(problem, rows)
        self.entries = [as_entry(problem, each) for each in searched if not each.is_blank]
        self._planned = [each.x for each in rows if each.is_blank]
        say(said := describe_known(problem, self._known, rows, len(self._planned)))
        self.doubt = said if len(rows) < len(self._known.rows) else None
        for entry in [each for each in self.entries if not each.cause][:1]:
            with problem.naming_faults():
                self._goal.at(entry.setting).check(entry.x, entry.results)

    def study(self) -> Study:
        return Study(describe(self._problem, {}, with_files=False), self.entries)

    def next_designs(self, count: int) -> Suggested:
        problem, goal, definition = self._problem, self._goal, self._problem.definition
        if goal.has_settings:
            key = next((key for key, names in goal.settings.keys.items() if names), "subject_to")
            raise problem.document.error(
                (key,), "suggest takes no scenarios, chances or fidelities; use `asem solve`"
            )
        question = problem.question()
        known = [
            (np.asarray(self._point(each.x)), FAILED if each.cause else question.outputs(each.x, each))
            for each in self.entries
        ]
        # An experiment that is repeated gives another value, and each one counts.
        gateway = Gateway(
            problem.space, question=question, noisy=True, equality_tolerance=definition.equality_tolerance
        )
        planned = [np.asarray(self._point(each)) for each in self._planned]
        batch = suggest(
            gateway,
            choose_strategy(features_of(gateway, PlusParameters())),
            known,
            planned,
            count,
            definition.seed,
        )
        designs = [weighable(problem, goal.designs.values(each)) for each in batch.points]
        again = (
            self._replicates(batch.incumbent, batch.acquisition_value, count - len(designs))
            if count > 1 or not designs
            else []
        )
        has_enough = len(known) >= 2 * gateway.space.size + 4
        return Suggested(
            [*designs[: count - len(again)], *again],
            len(again),
            has_enough and batch.acquisition_value < LITTLE,
        )

    def table(self, designs: Sequence[Values]) -> tuple[list[str], list[list[Any]]]:
        """In the sheet's own columns."""
        labels, header = self._goal.designs.labels, self._known and self._known.sheet.header
        names = list(header.names) if header else [*labels, *self._wanted_columns()]
        rows: list[list[Any]] = [[None] * len(names) for _ in designs]
        for index, label in enumerate(labels):
            for column in header.places(label) if header else [index]:
                for row, values in zip(rows, map(self._goal.shown_values, designs), strict=True):
                    row[column] = spell(values[index]) if isinstance(values[index], bool) else values[index]
        return names, rows

    def append(self, designs: Sequence[Values]) -> None:
        problem = self._problem
        if self.path is None:
            raise InputError(f"{problem.document.source}: --append needs `known: runs.csv`, or another file")
        header, rows = self.table(designs)
        if self._known and (
            lacking := [
                each for each in self._goal.designs.labels if not self._known.sheet.header.places(each)
            ]
        ):
            raise InputError(f"{self.path}: add a column {lacking[0]!r} for the new rows")
        try:
            if self._known is None:
                new_sheet(self.path, header)
            (
                self._known.sheet
                if self._known
                else Sheet(self.path, self._goal.designs.labels, problem.definition.labels())
            ).append(rows)
        except ValueError as error:
            raise InputError(f"{self.path}: nothing was added: {error}") from None

    def _replicates(self, favourite: Vector | None, promise: float, free: int) -> list[Values]:
        """The best design so far may have been lucky."""
        if not self._problem.definition.noisy or (promise > WORTH_A_REPLICATE and not free):
            return []
        study = self.study()
        if study.best is None:
            return []
        matching = (
            each.x
            for each in self.entries
            if np.array_equal(np.asarray(self._point(each.x)), np.asarray(favourite))
        )
        best = next(matching, study.best)
        point, made = self._goal.locate(best), [each.x for each in self.entries].count(best)
        is_allowed = point is not None and self._problem.question().keeps_rules(point[None])[0]
        return [best] if is_allowed and best not in self._planned and (made < REPLICATES or free) else []

    def _point(self, x: Values) -> Vector | None:
        coordinates = [
            slot.kind.nearest(value) for slot, value in zip(self._goal.designs.slots, x, strict=True)
        ]
        return None if None in coordinates else np.array(coordinates)

    def _lack(self) -> str:
        name, path = self._problem.definition.known, self.path
        if path is None:
            return "With no `known` file there are no results yet."
        if path.exists():
            return f"{name} holds no results yet."
        if not path.parent.is_dir():
            raise self._problem.document.error(
                ("known",), f"{name}: no such folder: {Path(str(name)).parent}"
            )
        others = [
            each.name
            for each in path.parent.iterdir()
            if each.suffix.lower() in (".csv", ".xlsx", ".tsv", ".txt")
        ]
        # A batch that ignores the results so far would be wrong.
        for other in (each for each in others if _is_near(Path(each).stem, path.stem)):
            cause = f"{name} does not exist. Did you mean {other}? To begin a new sheet, create an empty file"
            raise self._problem.document.error(("known",), cause)
        return f"{name} does not exist, so there are no results yet."

    def _wanted_columns(self) -> list[str]:
        """Those that the user is to fill in."""
        goal, count = self._goal, self._problem.definition.count_positional_constraints()
        unnamed = ["objective", *(f"constraint_{number + 1}" for number in range(count))]
        return [
            own_column(name, goal.designs.labels)
            for name in (goal.reading().needs if goal.objective else unnamed)
        ]


def _is_near(stem: str, wanted: str) -> bool:
    """A name that differs only in its number is that of another campaign."""
    is_numbered = stem != wanted and re.sub(r"[\d_-]", "", stem) == re.sub(r"[\d_-]", "", wanted)
    return not is_numbered and SequenceMatcher(None, stem.lower(), wanted.lower()).ratio() >= NEAR_MISS
