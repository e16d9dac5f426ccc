"""A solve folder as its reports see it: the calls, judged by the goal that it was last run with."""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.result import Status
from asem_cli.files.folder import MANIFEST, read_manifest
from asem_cli.files.line_log import read_lines
from asem_cli.problem.designs import Designs, Values
from asem_cli.problem.goal import Goal
from asem_cli.problem.reading import Objective
from asem_cli.problem.settings import Inputs
from asem_cli.problem.user import as_given
from asem_cli.problem.variables import Variable
from asem_cli.store.entry import SAMPLE, Entry
from asem_cli.store.evaluations import Evaluations, Rating
from asem_cli.store.format import FORMAT, KNOWN, VERSION
from asem_cli.store.identity import search_id
from asem_cli.store.manifest import NAMES
from asem_cli.store.migration import read_stored

BETTER_SAMPLE = "A sample has since found a better design. Run `asem solve` again to go on from it."


class Study:
    """`entries` has one for each of the `calls`, which is that call unless it has a context.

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
        self.is_noisy = manifest["search"].get("`noisy`") == "True"
        self.evaluations = Evaluations(
            self.goal_of_a_call,
            entries,
            self.known,
            search_id(manifest["search"]),
            # An experiment that is repeated gives another value, and each one counts.
            is_noisy=self.is_noisy or self.is_by_hand,
            is_by_hand=self.is_by_hand,
        )
        self.goal = self.evaluations.worst_case_goal

    @property
    def labels(self) -> list[str]:
        return self.designs.labels

    @cached_property
    def entries(self) -> list[Entry]:
        view = self.evaluations
        whole = {id(last): entry for x in view.designs for last, entry in view.completions(x)}
        return [whole.get(id(each)) or Entry(x=each.x, objective=math.nan) for each in self.calls]

    @cached_property
    def ratings(self) -> list[Rating]:
        pairs = zip(self.entries, self.calls, strict=True)
        return [
            self.evaluations.rating(call) if entry is call else Rating.of(self.goal, entry)
            for entry, call in pairs
        ]

    @cached_property
    def ranks(self) -> list[Value]:
        return [each.rank for each in self.ratings]

    @cached_property
    def offered(self) -> list[int]:
        """These are the numbers, from 0, of the entries that have a value and that today's problem allows."""
        pairs = enumerate(zip(self.entries, self.ranks, strict=True))
        return [
            number
            for number, (entry, rank) in pairs
            if rank.f < math.inf and self.evaluations.allows(entry.x)
        ]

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
    def front(self) -> list[dict[str, Any]]:
        found: list[dict[str, Any]] = self.outcome().get("front", [])
        return found

    def failure(self, entry: Entry) -> str | None:
        """One that says nothing of today's goal has failed only if it did so at the time."""
        return entry.cause if self.evaluations.is_unusable(entry) else self.evaluations.failure(entry)

    def outcome(self) -> dict[str, Any]:
        """Return what result.json should hold. For a search that has not ended, the best design so far."""
        return self._outcome

    @property
    def best(self) -> Values | None:
        """This is None while no design has a value."""
        return self.goal.held_values(self._outcome["x"]) if self._outcome.get("fun") is not None else None

    @cached_property
    def tightest_setting(self) -> Inputs:
        """These are the inputs of the scenario in which the best design comes nearest to a constraint."""
        return self.goal.settings.inputs(self.evaluations.tightest_scenario(self.best) if self.best else 0)

    @cached_property
    def _outcome(self) -> dict[str, Any]:
        """A sample may have found a better design since the search ended. Under noise it may be luck."""
        ended = self.ending
        ends_with_sample = bool(self.calls) and self.calls[-1].search == SAMPLE
        if ended and (self.is_noisy or not ends_with_sample):
            return ended
        found = self._best_so_far()
        if not (ended and found) or (
            found["x"] == ended["x"] and ended["fun"] is not None and not self.goal.further
        ):
            return ended or found
        outcome = {key: each for key, each in ended.items() if key != "uncertainty"} | found
        if ended["status"] in (Status.BUDGET, Status.TIME_LIMIT, Status.TARGET) or ended.get("front"):
            return outcome
        return as_unconfirmed(outcome, BETTER_SAMPLE)

    def _best_so_far(self) -> dict[str, Any]:
        front = self.evaluations.front()
        if (best := self.evaluations.best(front)) is None:
            return {}
        found = {"x": self.goal.shown_design(best.x), "fun": self.goal.sign * best.rank.f + 0.0}
        found |= {"maxcv": best.violation, **best.outputs()}
        return found | ({"front": [each.as_front_row() for each in front]} if front else {})

    def calls_at(self, design: dict[str, Any]) -> list[Entry]:
        """List a design's values over all scenarios. Only under noise are there several."""
        return [whole for _, whole in self.evaluations.completions(self.goal.held_values(design))]

    def constraints_at(self, design: dict[str, Any]) -> list[float]:
        """The means of those that have no name."""
        return [
            fmean(each) for each in zip(*(call.constraints for call in self.calls_at(design)), strict=False)
        ]


def as_unconfirmed(ending: dict[str, Any], message: str) -> dict[str, Any]:
    """Return a stored result that has come into doubt. With no `stopped`, its search may go on."""
    kept = {key: each for key, each in ending.items() if key != "stopped"}
    return kept | {"status": Status.UNCONFIRMED.value, "success": False, "message": message}


def read_study(folder: Path) -> Study:
    manifest, entries, ending, _ = read_stored(folder, read_manifest(folder, FORMAT, VERSION))
    try:
        return Study(manifest, entries, ending, list(read_lines(folder / KNOWN, Entry)), folder)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST}: the file is damaged ({error!r})") from None
