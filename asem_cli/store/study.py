"""A solve folder as its reports see it: the calls, judged by the goal that it was last run with."""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.failures import StandIns
from asem_cli.engine.core.protocol import Value
from asem_cli.files.folder import MANIFEST, read_manifest
from asem_cli.files.line_log import read_lines
from asem_cli.problem.designs import Designs, Values
from asem_cli.problem.goal import Goal
from asem_cli.problem.reading import Objective
from asem_cli.problem.rules import Rules
from asem_cli.problem.settings import Inputs
from asem_cli.problem.user import as_given
from asem_cli.problem.variables import Variable
from asem_cli.simulator.outcome import plain
from asem_cli.store.bundles import Bundles, parted
from asem_cli.store.entry import Entry
from asem_cli.store.failures import stand_in_cause
from asem_cli.store.format import FORMAT, KNOWN, VERSION
from asem_cli.store.front import balanced_design, feasible_designs, front_of, shown
from asem_cli.store.identity import search_id
from asem_cli.store.manifest import NAMES
from asem_cli.store.migration import read_stored


class Rating(NamedTuple):
    """An entry as a goal sees it. `x` is its design as it was built."""

    goal: Goal
    x: Values
    entry: Entry
    rank: Value

    @classmethod
    def of(cls, goal: Goal, entry: Entry) -> "Rating":
        goal, x = goal.at(entry.setting), goal.designs.as_built(entry.x, entry.setting)
        return cls(goal, x, entry, goal.rank(x, entry))

    @property
    def objective(self) -> float:
        return self.goal.sign * self.rank.f + 0.0 if self.rank.f < math.inf else self.entry.objective

    @property
    def objectives(self) -> list[float]:
        if self.goal.further and self.rank.f < math.inf:
            return self.goal.objectives_at(self.x, self.entry)
        return [self.objective, *[math.nan] * len(self.goal.further)]

    @property
    def violation(self) -> float:
        """Of one that gave a value."""
        return self.goal.violation(self.x, self.entry) if self.rank.violation else 0.0


class Study:
    """`entries` has one for each of the `calls`, which is that call unless it has a setting.

    A design's calls in all scenarios stand there as one, in the place of the last. The others have no value.
    """

    def __init__(
        self,
        manifest: dict[str, Any],
        entries: list[Entry],
        ending: dict[str, Any] | None = None,
        known: Sequence[Entry] = (),
        folder: Path | None = None,
    ) -> None:
        self.calls, self.ending, self.known, self.folder = entries, ending or {}, list(known), folder
        names: list[str] = list(manifest["model"][NAMES])
        given = manifest["shown"]
        self.title: str = given.get("title") or "asem solve"
        self.problem_file: str | None = given.get("file")
        self.is_by_hand = not (manifest["model"].get("`objective`") or manifest["model"].get("`command`"))
        # Whether `known` is a file of this folder, so that its rows must be written to it again.
        self.lists_known = bool(given.get("lists_known"))
        stored = given["variables"]
        self.designs = Designs({name: Variable.model_validate(as_given(stored[name])) for name in names})
        self.goal_of_a_call = Goal.from_stored(self.designs, given["goal"])
        for entry in entries:
            self.goal_of_a_call.note_lengths(entry.results)
        self.goal = self.goal_of_a_call.over()
        self._manifest, self._search = manifest, search_id(manifest["search"])
        self.is_noisy = manifest["search"].get("`noisy`") == "True"

    @property
    def labels(self) -> list[str]:
        return self.designs.labels

    @cached_property
    def entries(self) -> list[Entry]:
        goal, bundles, entries = self.goal, Bundles(), list[Entry]()
        for call in self.calls:
            scenario, joined = goal.settings.nominal_scenario(call.setting), [call]
            if scenario is None or goal.has_settings:
                joined = []
            if scenario is not None and goal.has_settings and not (call.withdrawn or call.is_probe):
                bundles.add(scenario, call)
                joined = bundles.joined(goal, call.x)
            entries.append(joined[-1] if joined else Entry(x=call.x, objective=math.nan))
        return entries

    @cached_property
    def ratings(self) -> list[Rating]:
        return [Rating.of(self.goal, entry) for entry in self.entries]

    @cached_property
    def ranks(self) -> list[Value]:
        return [each.rank for each in self.ratings]

    @cached_property
    def offered(self) -> list[int]:
        """The numbers, from 0, of the calls that gave a value and that today's bounds and rules allow."""
        points = {
            number: self.designs.locate(entry.x)
            for number, entry in enumerate(self.entries)
            if self.ranks[number].f < math.inf
        }
        if self.is_by_hand:
            return list(points)  # what was weighed out misses its steps and rules by a little
        rules = Rules(self.goal) if self.goal.rules else None
        return [
            number
            for number, x in points.items()
            if x is not None and (rules is None or rules.are_kept(x[None])[0])
        ]

    def ranked_designs(self) -> list[tuple[Values, Value]]:
        """Of the offered entries, and of the rows of `known` that today's problem allows."""
        own = [(self.entries[each].x, self.ranks[each]) for each in self.offered]
        return own + (Study(self._manifest, self.known).ranked_designs() if self.known else [])

    def objective(self, number: int) -> float:
        return self.ratings[number].objective

    def objectives(self, number: int) -> list[float]:
        return self.ratings[number].objectives

    @property
    def objective_label(self) -> str:
        return (self.goal.objective or "objective")[:40]

    @staticmethod
    def label_of(objective: Objective) -> str:
        return f"{objective.text[:32]} ({'more' if objective.maximize else 'less'} is better)"

    @property
    def own_calls(self) -> list[Entry]:
        """Those that count against the budget of the last search."""
        return [each for each in self.calls if each.search == self._search and not each.withdrawn]

    @property
    def front(self) -> list[dict[str, Any]]:
        found: list[dict[str, Any]] = self.outcome().get("front", [])
        return found

    def causes(self) -> list[str | None]:
        """Why each call failed, or None."""
        stand_ins, sign = StandIns(each.objective for each in self.calls), self.goal.sign
        return [
            entry.cause
            or (
                stand_in_cause(entry.objective)
                if sign * entry.objective > 0 and entry.objective in stand_ins
                else None
            )
            for entry in self.calls
        ]

    def outcome(self) -> dict[str, Any]:
        """As result.json has it. For a search that has not ended, the best call so far."""
        return self.ending or self._so_far

    @cached_property
    def best_outcome(self) -> dict[str, Any]:
        """The outcome, unless a sample has since found a better design."""
        ended, found = self.ending, self._so_far
        if ended.get("fun") is None or not found or self.is_noisy or self.goal.further:
            return ended if ended.get("fun") is not None else found
        return min(ended, found, key=lambda each: (each["maxcv"] or 0.0, self.goal.sign * each["fun"]))

    @property
    def best(self) -> Values | None:
        return self.goal.held_values(self.best_outcome["x"]) if self.best_outcome else None

    @cached_property
    def tightest_setting(self) -> Inputs:
        """The scenario in which the best design comes nearest to a limit, or else has its worst objective."""
        goal, settings = self.goal_of_a_call, self.goal.settings
        nominal = (each for each in (*self.calls, *self.known) if each.x == self.best and not each.cause)
        ratings = [
            Rating.of(goal, each) for each in nominal if settings.nominal_scenario(each.setting) is not None
        ]
        tightest = max(
            ratings, key=lambda each: (max(each.rank.constraints, default=0.0), each.rank.f), default=None
        )
        return tightest.entry.setting if tightest else settings.inputs()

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
            return {"x": chosen.design, "fun": first, "maxcv": 0.0, "front": rows} | {
                key: chosen[key] for key in ("results", "scenarios") if key in chosen
            }
        number = min(self.offered, key=self.ranks.__getitem__)
        entry = self.entries[number]
        results = self.goal.with_formulas(entry.x, entry.results)
        return {
            "x": self.goal.shown_design(entry.x),
            "fun": self.objective(number),
            "maxcv": self.ratings[number].violation,
            **parted(self.goal, {name: plain(each) for name, each in results.items()}),
        }

    def calls_at(self, design: dict[str, Any]) -> list[Entry]:
        values = self.goal.held_values(design)
        return [
            each
            for each in self.entries
            if each.x == values and not each.cause and not math.isnan(each.objective)
        ]

    def constraints_at(self, design: dict[str, Any]) -> list[float]:
        """The means of those that have no name."""
        return [
            fmean(each) for each in zip(*(call.constraints for call in self.calls_at(design)), strict=False)
        ]


def read_study(folder: Path) -> Study:
    manifest, entries, ending, _ = read_stored(folder, read_manifest(folder, FORMAT, VERSION))
    try:
        return Study(manifest, entries, ending, list(read_lines(folder / KNOWN, Entry)), folder)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST}: the file is damaged ({error!r})") from None
