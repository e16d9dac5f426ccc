"""A solve folder as its reports see it: the calls, judged by the goal that it was last run with."""

import math
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.failures import StandIns
from asem_cli.engine.core.protocol import Value
from asem_cli.files.folder import MANIFEST, read_json, read_manifest
from asem_cli.files.line_log import read_lines
from asem_cli.problem.designs import Designs
from asem_cli.problem.goal import Goal, Objective
from asem_cli.problem.rules import Rules
from asem_cli.problem.user import as_given
from asem_cli.problem.variables import Variable
from asem_cli.simulator.outcome import plain
from asem_cli.store.failures import stand_in_cause
from asem_cli.store.format import FORMAT, JOURNAL, RESULT, VERSION
from asem_cli.store.front import balanced_design, feasible_designs, front_of, shown
from asem_cli.store.identity import search_id
from asem_cli.store.journal import Entry
from asem_cli.store.manifest import NAMES


class Study:
    def __init__(
        self, manifest: dict[str, Any], entries: list[Entry], ending: dict[str, Any] | None = None
    ) -> None:
        self.entries, self.ending = entries, ending or {}
        names: list[str] = list(manifest["model"][NAMES])
        # Version 1 has no `shown`, and tells little more than the names.
        given = manifest.get("shown") or {"goal": {"maximize": manifest["search"]["`maximize`"] == "True"}}
        self.title: str = given.get("title") or "asem solve"
        stored = given.get("variables") or {
            name: _guessed(entries, place) for place, name in enumerate(names)
        }
        self.designs = Designs({name: Variable.model_validate(as_given(stored[name])) for name in names})
        # Version 2 had no formulas, so each name in its goal is a result's.
        results = {"results": list(dict.fromkeys(name for each in entries for name in each.results))}
        self.goal = Goal(self.designs, **results | given["goal"])
        for entry in entries:
            self.goal.note_lengths(entry.results)
        self._search = search_id(manifest["search"])
        self.is_noisy = manifest["search"].get("`noisy`") == "True"

    @property
    def labels(self) -> list[str]:
        return self.designs.labels

    @cached_property
    def ranks(self) -> list[Value]:
        return [self.goal.rank(entry.x, entry) for entry in self.entries]

    @cached_property
    def offered(self) -> list[int]:
        """The numbers, from 0, of the calls that gave a value and that today's bounds and rules allow."""
        points = {
            number: self.designs.locate(entry.x)
            for number, entry in enumerate(self.entries)
            if self.ranks[number].f < math.inf
        }
        rules = Rules(self.goal) if self.goal.rules else None
        return [
            number
            for number, x in points.items()
            if x is not None and (rules is None or rules.are_kept(x[None])[0])
        ]

    def objective(self, number: int) -> float:
        f = self.ranks[number].f
        return self.goal.sign * f + 0.0 if f < math.inf else self.entries[number].objective

    def violation(self, number: int) -> float:
        """Of a call that gave a value."""
        entry = self.entries[number]
        return self.goal.violation(entry.x, entry) if self.ranks[number].violation else 0.0

    def objectives(self, number: int) -> list[float]:
        entry, goal = self.entries[number], self.goal
        if goal.further and self.ranks[number].f < math.inf:
            return goal.objectives_at(entry.x, entry)
        return [self.objective(number), *[math.nan] * len(goal.further)]

    @property
    def objective_label(self) -> str:
        return (self.goal.objective or "objective")[:40]

    @staticmethod
    def label_of(objective: Objective) -> str:
        return f"{objective.text[:32]} ({'more' if objective.maximize else 'less'} is better)"

    @property
    def own_calls(self) -> list[Entry]:
        """Those that count against the budget of the last search."""
        return [each for each in self.entries if each.search in (None, self._search) and not each.withdrawn]

    @property
    def front(self) -> list[dict[str, Any]]:
        found: list[dict[str, Any]] = self.outcome().get("front", [])
        return found

    def causes(self) -> list[str | None]:
        """Why each call failed, or None."""
        stand_ins, sign = StandIns(each.objective for each in self.entries), self.goal.sign
        return [
            entry.cause
            or (
                stand_in_cause(entry.objective)
                if sign * entry.objective > 0 and entry.objective in stand_ins
                else None
            )
            for entry in self.entries
        ]

    def outcome(self) -> dict[str, Any]:
        """As result.json has it. For a search that has not ended, the best call so far."""
        return self.ending or self._so_far

    @cached_property
    def _so_far(self) -> dict[str, Any]:
        if not self.offered:
            return {}
        calls = (self.entries[each] for each in self.offered if not self.entries[each].is_probe)
        if self.goal.further and (
            front := front_of(feasible_designs(self.goal, calls, is_noisy=self.is_noisy))
        ):
            chosen = shown(self.goal, balanced_design(front))
            first = next(iter(chosen.objectives.values()))
            rows = [shown(self.goal, each) for each in front]
            return {"x": chosen.design, "fun": first, "maxcv": 0.0, "results": chosen.results, "front": rows}
        number = min(self.offered, key=self.ranks.__getitem__)
        entry = self.entries[number]
        results = self.goal.with_formulas(entry.x, entry.results)
        return {
            "x": self.goal.shown_design(entry.x),
            "fun": self.objective(number),
            "maxcv": self.violation(number),
            "results": {name: plain(each) for name, each in results.items()},
        }

    def calls_at(self, design: dict[str, Any]) -> list[Entry]:
        values = self.goal.held_values(design)
        return [each for each in self.entries if each.x == values and not each.cause]

    def constraints_at(self, design: dict[str, Any]) -> list[float]:
        """The means of those that have no name."""
        return [
            fmean(each) for each in zip(*(call.constraints for call in self.calls_at(design)), strict=False)
        ]


def _guessed(entries: list[Entry], place: int) -> dict[str, Any]:
    values = list(dict.fromkeys(entry.x[place] for entry in entries))
    return {"choices": values} if any(isinstance(each, str) for each in values) else {}


def read_study(folder: Path) -> Study:
    manifest = read_manifest(folder, FORMAT, VERSION)
    try:
        return Study(manifest, list(read_lines(folder / JOURNAL, Entry)), read_json(folder / RESULT))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST}: the file is damaged ({error!r})") from None
