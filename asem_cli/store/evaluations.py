"""The one view of a journal: each evaluation's status, the failures, the best design and the front.

The search, `sample`, `suggest`, `status`, `explain` and the report all read it.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from asem_cli.engine.core.context_history import ScenarioTable
from asem_cli.engine.core.failures import LEAST_STAND_IN, StandIns
from asem_cli.engine.core.pareto import balanced, is_on_front
from asem_cli.engine.core.protocol import FAILURE, Value
from asem_cli.engine.core.result import FrontDesign
from asem_cli.engine.core.space import Vector
from asem_cli.problem.designs import Values
from asem_cli.problem.goal import Goal
from asem_cli.problem.rules import Rules
from asem_cli.simulator.outcome import mean_results
from asem_cli.store.bundles import bundle, parted, with_chances
from asem_cli.store.entry import Entry
from asem_cli.store.failures import NO_VALUE, OBJECTIVE, stand_in_cause

# For some designs, the estimate of each `chance`.
Estimates = Mapping[Values, Sequence[float]]


class Rating(NamedTuple):
    """This is an entry as a goal sees it in its own context. `x` is its design as it was built."""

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
        """This is the largest, in its own unit, of an entry that gave a value."""
        return self.goal.violation(self.x, self.entry) if self.rank.violation else 0.0


class RatedDesign(NamedTuple):
    """This is a design with each of its values over all scenarios. Only under noise are there several."""

    ratings: list[Rating]

    @property
    def x(self) -> Values:
        return self.ratings[0].x

    @property
    def objectives(self) -> Vector:
        """These are the means, in the signs that are minimised."""
        return np.asarray(np.mean([each.goal.minimised(each.x, each.entry) for each in self.ratings], axis=0))

    @property
    def rank(self) -> Value:
        """Under noise, the constraints hold if their means do."""
        ranks = [each.rank for each in self.ratings]
        if len(ranks) == 1:
            return ranks[0]
        violation = max(each.violation for each in ranks)
        if len({len(each.constraints) for each in ranks}) == 1:
            violation = float(np.mean([each.constraints for each in ranks], axis=0).max(initial=0.0))
        return Value(violation, float(np.mean([each.f for each in ranks])))

    @property
    def violation(self) -> float:
        """This is in its own unit, as users are shown it."""
        return float(np.mean([each.violation for each in self.ratings])) if self.rank.violation else 0.0

    def outputs(self) -> dict[str, Any]:
        """Return its `results` with the formulas, and its `scenarios` if there are any."""
        goal = self.ratings[0].goal
        return parted(
            goal, mean_results([goal.with_formulas(self.x, each.entry.results) for each in self.ratings])
        )

    def as_front_row(self) -> FrontDesign:
        goal = self.ratings[0].goal
        pairs = zip(goal.objectives, self.objectives.tolist(), strict=True)
        objectives = {each.text: each.sign * value + 0.0 for each, value in pairs}
        design = goal.shown_design(self.x)
        return FrontDesign(design=design, **self.outputs(), objectives=objectives, repeats=len(self.ratings))


class Evaluations:
    """This judges stored entries by today's goal. It follows the list of entries as that grows."""

    def __init__(
        self,
        goal: Goal,
        entries: Sequence[Entry],
        known: Sequence[Entry],
        search: str,
        *,
        is_noisy: bool,
        is_by_hand: bool = False,
    ) -> None:
        """`search` is the id whose budget counts. A design that was weighed out by hand may miss a bound."""
        self.goal, self.worst_case_goal, self.entries = goal, goal.over(), entries
        self._search, self._is_noisy, self._is_by_hand = search, is_noisy, is_by_hand
        for entry in (*entries, *known):
            goal.note_lengths(entry.results)
        counts = (len(each.constraints) for each in (*entries, *known) if not each.cause)
        self._count_constraints = next(counts, None)
        self._rules = Rules(goal) if goal.rules else None
        self._stand_ins = [StandIns() for _ in range(1 + len(goal.further))]
        # These two are by the id of each entry, which its rating keeps alive.
        self._ratings: dict[int, Rating] = {}
        self._huge: dict[int, list[float]] = {}
        self._by_design: dict[Values, list[Entry]] = {}
        self._count_read = 0
        for entry in known:
            self._read(entry)

    def rating(self, entry: Entry) -> Rating:
        """Its rank is that of a failure unless the entry has a value for today's goal."""
        if id(entry) not in self._ratings:
            self._catch_up()
        if id(entry) not in self._ratings:
            self._read(entry)
        return self._ratings[id(entry)]

    def failure(self, entry: Entry) -> str | None:
        """Return the cause for which an evaluation gives today's goal no value, or None if it gives one."""
        rating = self.rating(entry)
        if rating.rank.f == math.inf:
            return entry.cause or self.goal.cut_short(entry.x, entry.results) or NO_VALUE
        return self._stand_in_cause(rating) if id(entry) in self._huge else None

    def is_informative(self, entry: Entry) -> bool:
        """Say whether a search may learn from it. One that lacks a needed output says nothing."""
        return not (entry.withdrawn or entry.is_probe or self.is_unusable(entry))

    def is_unusable(self, entry: Entry) -> bool:
        """Say whether it neither gives today's goal a value nor shows that its design fails."""
        rating = self.rating(entry)
        if self._is_of_another_goal(entry) or rating.rank.f < math.inf:
            return rating.rank.f == math.inf
        if not entry.cause and len(entry.constraints) != self._count_constraints:
            return True
        lacks_an_output = any(name not in entry.results for name in rating.goal.reading(entry.results).needs)
        is_foreign = entry.search not in (None, self._search)
        return lacks_an_output and is_foreign and bool(entry.results or not entry.cause)

    @property
    def own(self) -> list[Entry]:
        """These count against the budget of the search."""
        return [each for each in self.entries if each.search == self._search and not each.withdrawn]

    def own_failures(self) -> list[str]:
        return list(filter(None, map(self.failure, self.own)))

    def at(self, x: Values) -> list[Entry]:
        """List a design's informative evaluations in every context, with the rows of `known` first."""
        self._catch_up()
        return self._by_design.get(x, [])

    def nominal(self, x: Values) -> ScenarioTable[Entry]:
        """Return a design's evaluations at the true fidelity in which nothing was drawn."""
        table = ScenarioTable[Entry](is_noisy=self._is_noisy)
        for entry in self.at(x):
            if (scenario := self.goal.settings.nominal_scenario(entry.setting)) is not None:
                table.add(scenario, entry, has_failed=bool(self.failure(entry)))
        return table

    def completions(self, x: Values) -> list[tuple[Entry, Entry]]:
        """List a design's sets of evaluations in all scenarios, each as its last entry and as a bundle."""
        if not self.goal.has_settings:
            worked = [(each, each) for each in self.at(x) if not self.failure(each)]
            return worked if self._is_noisy else worked[:1]
        table = self.nominal(x)
        found = [] if table.failed else table.replications(range(self.goal.settings.count))
        last = (max(each.values(), key=lambda entry: entry.ended or 0.0) for each in found)
        return [(entry, bundle(self.worst_case_goal, each)) for entry, each in zip(last, found, strict=True)]

    def rated(self, x: Values, estimates: Estimates | None = None) -> RatedDesign | None:
        """Return None unless it has a value in all scenarios, and an estimate of any `chance`."""
        entries = [whole for _, whole in self.completions(x)]
        if not self.goal.has_settings:
            return RatedDesign(list(map(self.rating, entries))) if entries else None
        if self.goal.stated().chances:
            found = (estimates or {}).get(x)
            entries = (
                [] if found is None else [with_chances(self.worst_case_goal, each, found) for each in entries]
            )
        ratings = [
            each for entry in entries if (each := Rating.of(self.worst_case_goal, entry)).rank.f < math.inf
        ]
        return RatedDesign(ratings) if ratings else None

    @property
    def designs(self) -> list[Values]:
        self._catch_up()
        return list(self._by_design)

    def allows(self, x: Values) -> bool:
        """Say whether today's bounds and a priori constraints allow a design."""
        if self._is_by_hand:
            return True
        point = self.goal.locate(x)
        return point is not None and (self._rules is None or bool(self._rules.are_kept(point[None])[0]))

    def ranked(self, estimates: Estimates | None = None) -> Iterator[RatedDesign]:
        """Yield the allowed designs that have a value, the best first."""
        rated = filter(None, (self.rated(x, estimates) for x in self.designs))
        return (each for each in sorted(rated, key=lambda each: each.rank) if self.allows(each.x))

    def front(self, estimates: Estimates | None = None) -> list[RatedDesign]:
        """With several objectives, list the feasible designs that no other dominates, by the first."""
        if not self.goal.further:
            return []
        feasible = [each for each in self.ranked(estimates) if not each.rank.violation]
        objectives = np.array([each.objectives for each in feasible])
        rows = np.flatnonzero(is_on_front(objectives)).tolist()
        return [feasible[row] for row in sorted(rows, key=lambda row: objectives[row].tolist())]

    def best(self, front: list[RatedDesign], estimates: Estimates | None = None) -> RatedDesign | None:
        """Return the balanced design of the front, or with no front the first in rank."""
        if front:
            return front[balanced(np.array([each.objectives for each in front]))]
        return next(self.ranked(estimates), None)

    def tightest_scenario(self, x: Values) -> int:
        """Return the scenario in which a design is nearest to a constraint, or else has its worst value."""
        worked = self.nominal(x).worked
        ratings = {scenario: self.rating(entries[0]) for scenario, entries in sorted(worked.items())}
        rows = [each.goal.constraint_rows(each.x, each.entry) for each in ratings.values()]
        nearest = np.full(len(rows), -np.inf)
        for constraint in zip(*rows, strict=True):
            # An element that is the same in all scenarios, as one that is cut off at 0, says nothing of them.
            is_alike = len({len(each) for each in constraint}) == 1
            values = np.array(
                constraint if is_alike else [[each.max(initial=-np.inf)] for each in constraint]
            )
            varying = values[:, (values != values[0]).any(axis=0)]
            nearest = np.fmax(nearest, varying.max(axis=1, initial=-np.inf))
        keys = {scenario: (nearest[row], ratings[scenario].rank.f) for row, scenario in enumerate(ratings)}
        return max(keys, key=keys.__getitem__, default=0)

    def _catch_up(self) -> None:
        if self._count_read < len(self.entries):
            first, self._count_read = self._count_read, len(self.entries)
            for entry in self.entries[first:]:
                self._read(entry)

    def _read(self, entry: Entry) -> None:
        rating = self._ratings[id(entry)] = self._rate(entry)
        if rating.rank.f < math.inf:
            objectives = (
                rating.goal.minimised(rating.x, entry).tolist() if self.goal.further else [rating.rank.f]
            )
            for stand_ins, value in zip(self._stand_ins, objectives, strict=True):
                stand_ins.note(value)
            if max(map(abs, objectives)) >= LEAST_STAND_IN:
                self._huge[id(entry)] = objectives
        if self.is_informative(entry):
            self._by_design.setdefault(entry.x, []).append(entry)

    def _rate(self, entry: Entry) -> Rating:
        """An evaluation that failed by an earlier goal may serve this one, if all its outputs were read."""
        goal = self.goal
        needed = (name for name in goal.results if name not in goal.designs.variables)
        is_incomplete = entry.cause and not (entry.results and all(name in entry.results for name in needed))
        if is_incomplete or self._is_of_another_goal(entry):
            return Rating(
                goal.at(entry.setting), goal.designs.as_built(entry.x, entry.setting), entry, FAILURE
            )
        rating = Rating.of(goal, entry)
        if self._count_constraints is None and rating.rank.f < math.inf:
            self._count_constraints = len(entry.constraints)
        return rating if len(entry.constraints) == self._count_constraints else rating._replace(rank=FAILURE)

    def _is_of_another_goal(self, entry: Entry) -> bool:
        return bool(entry.results and self.goal.objective is None) or bool(
            entry.setting and not self.goal.has_settings
        )

    def _stand_in_cause(self, rating: Rating) -> str | None:
        """A huge value is a failure in the unfavourable sign. In the other it may be a cap, up to a point."""
        self._catch_up()
        names = (
            [(each.text, each.sign) for each in self.goal.objectives]
            if self.goal.further
            else [(OBJECTIVE, self.goal.sign)]
        )
        for (name, sign), stand_ins, value in zip(
            names, self._stand_ins, self._huge[id(rating.entry)], strict=True
        ):
            is_failure = (value in stand_ins) if value > 0 else stand_ins.marks_failure(value)
            if is_failure:
                return stand_in_cause(sign * value, name)
        return None
