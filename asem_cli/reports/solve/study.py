"""A solve folder as its reports see it: the calls, judged by the goal that it was last run with."""

import math
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

from asem_cli.engine.errors import InputError
from asem_cli.engine.protocol import Value
from asem_cli.files.folder import MANIFEST, read_manifest
from asem_cli.files.line_log import read_lines
from asem_cli.model.goal import Goal
from asem_cli.model.variables import Variable
from asem_cli.solving.failures import is_stand_in, stand_in_cause
from asem_cli.solving.journal import JOURNAL, Entry, read_ending
from asem_cli.solving.manifest import FORMAT, NAMES, VERSION


class Study:
    def __init__(
        self, manifest: dict[str, Any], entries: list[Entry], ending: dict[str, Any] | None = None
    ) -> None:
        self.entries, self.ending = entries, ending or {}
        self.names: list[str] = list(manifest["model"][NAMES])
        # Version 1 has no `shown`, and tells little more than the names.
        shown = manifest.get("shown") or {"goal": {"maximize": manifest["search"]["`maximize`"] == "True"}}
        self.title: str = shown.get("title") or "asem solve"
        self.goal = Goal(**shown["goal"])
        self.variables = {
            name: Variable.model_validate(each) for name, each in shown.get("variables", {}).items()
        }
        self.is_noisy = manifest["search"].get("`noisy`") == "True"

    @cached_property
    def ranks(self) -> list[Value]:
        return [self.goal.rank(entry) for entry in self.entries]

    @cached_property
    def offered(self) -> list[int]:
        """The numbers, from 0, of the calls that gave a value and lie within today's bounds."""
        kinds = [each.kind for each in self.variables.values()]
        return [
            number
            for number, entry in enumerate(self.entries)
            if self.ranks[number].f < math.inf
            and all(kind.encode(value) is not None for kind, value in zip(kinds, entry.x, strict=False))
        ]

    def objective(self, number: int) -> float:
        entry = self.entries[number]
        return entry.results.get(self.goal.objective, math.nan) if self.goal.objective else entry.objective

    def causes(self) -> list[str | None]:
        """Why each call failed, or None."""
        best = self.outcome().get("fun") or 0.0
        return [
            entry.cause or (stand_in_cause(entry.objective) if is_stand_in(entry.objective, best) else None)
            for entry in self.entries
        ]

    def outcome(self) -> dict[str, Any]:
        """As result.json has it. For a search that has not ended, the best call so far."""
        if self.ending or not self.offered:
            return self.ending
        number = min(self.offered, key=self.ranks.__getitem__)
        entry = self.entries[number]
        design = dict(zip(self.names, entry.x, strict=True))
        return {
            "x": design,
            "fun": self.objective(number),
            "maxcv": self.ranks[number].violation,
            "results": entry.results,
        }

    def values_of(self, design: dict[str, Any]) -> tuple[Any, ...]:
        """In the journal's order."""
        return tuple(design[name] for name in self.names)

    def constraints_at(self, design: dict[str, Any]) -> list[float]:
        """The means of those that have no name."""
        found = [
            each.constraints for each in self.entries if each.x == self.values_of(design) and not each.cause
        ]
        return [fmean(each) for each in zip(*found, strict=False)]


def read_study(folder: Path) -> Study:
    manifest = read_manifest(folder, FORMAT, VERSION)
    try:
        return Study(manifest, list(read_lines(folder / JOURNAL, Entry)), read_ending(folder))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST}: the file is damaged ({error!r})") from None
