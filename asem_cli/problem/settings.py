"""The settings in which a design is called: scenarios, uncertain inputs and fidelities.

A call's setting has every input by name, and the actual value of each variable that was drawn.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

from asem_cli.engine.core.errors import unknown
from asem_cli.files.fields import describe, expand_ranges, parse_number
from asem_cli.files.models import Fault
from asem_cli.files.text import spell
from asem_cli.formulas.placing import Placement
from asem_cli.problem.kinds import Choice
from asem_cli.problem.spread import Uncertain
from asem_cli.problem.tables import parse_columns

Inputs = dict[str, Choice]
MAX_SCENARIOS = 10_000
COST, IN_SCENARIO = "cost", " in scenario "


def parse_scenarios(value: Any) -> list[Inputs]:
    """Every combination of some lists, or a row for each."""
    if isinstance(value, dict) and value:
        for name in (name for name, each in value.items() if isinstance(each, dict) and "was" in each):
            raise Fault(f"list its values alone, and write `was: {{{name}: ...}}` beside `scenarios`", name)
        axes = {name: expand_ranges(each) for name, each in value.items()}
        for name in (name for name, each in axes.items() if not each):
            raise Fault("expected at least one value, found none", name)
        _refuse_too_many(math.prod(map(len, axes.values())))
        value = [dict(zip(axes, each, strict=True)) for each in product(*axes.values())]
    rows = _rows(value)
    _refuse_too_many(len(rows))
    return _distinct(rows, "scenario")


def parse_fidelities(value: Any) -> list[Inputs]:
    if not (isinstance(value, list) and value and all(isinstance(each, dict) for each in value)):
        raise ValueError(f"expected a list of mappings, the cheapest first; found {describe(value)}")
    for number in (number for number, each in enumerate(value[:-1]) if COST not in each):
        raise Fault("give its `cost`, as a share of that of the last fidelity", number)
    costs = [parse_number(each.get(COST, 1)) for each in value]
    if costs[-1] != 1:
        raise Fault("the last fidelity is the truth, and costs 1", len(costs) - 1, COST)
    for number, cost in enumerate(costs[:-1]):
        if not 0 < cost < costs[number + 1]:
            raise Fault(f"costs lie above 0 and rise to 1, so this one cannot be {cost:g}", number, COST)
    inputs = [{name: cell for name, cell in each.items() if name != COST} for each in value]
    if not any(inputs):
        raise ValueError("a fidelity needs an input that tells the model which it is, such as {h: 4}")
    rows = _distinct(_rows(inputs), "fidelity")
    return [row | {COST: cost} for row, cost in zip(rows, costs, strict=True)]


def parse_was(value: Any) -> Inputs:
    if not isinstance(value, dict):
        raise ValueError(f"expected inputs with their values, such as {{load: 5}}; found {describe(value)}")
    return _rows([value])[0] if value else {}


def _rows(value: Any) -> list[Inputs]:
    columns = parse_columns(value)
    for name, cells in columns.items():
        if None in cells:
            raise ValueError(f"row {cells.index(None) + 1} has no {name}")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _distinct(rows: list[Inputs], what: str) -> list[Inputs]:
    seen = set[tuple[Choice, ...]]()
    for row in rows:
        if tuple(row.values()) in seen:
            raise ValueError(f"the {what} {spelt(row)} is there twice")
        seen.add(tuple(row.values()))
    return rows


def _refuse_too_many(count: int) -> None:
    if count > MAX_SCENARIOS:
        raise ValueError(f"there are {count:,} scenarios, and the limit is {MAX_SCENARIOS:,}")


def spelt(inputs: Mapping[str, Choice]) -> str:
    return ", ".join(f"{name} = {spell(value)}" for name, value in inputs.items())


@dataclass(frozen=True)
class Settings:
    scenarios: Sequence[Inputs] = ()
    uncertain: Mapping[str, Uncertain] = field(default_factory=dict)
    # Each with its cost.
    fidelities: Sequence[Inputs] = ()

    def __bool__(self) -> bool:
        return bool(self.scenarios or self.uncertain or self.fidelities)

    def stored(self) -> dict[str, Any]:
        """Only what is set."""
        uncertain = {name: each.model_dump(exclude_none=True) for name, each in self.uncertain.items()}
        found = {"scenarios": self.scenarios, "uncertain": uncertain, "fidelities": self.fidelities}
        return {key: value for key, value in found.items() if value}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Settings":
        uncertain = {
            name: Uncertain.model_validate(each) for name, each in stored.get("uncertain", {}).items()
        }
        return cls(stored.get("scenarios", ()), uncertain, stored.get("fidelities", ()))

    @property
    def count(self) -> int:
        """Of scenarios. A problem that lists none has one."""
        return len(self.scenarios) or 1

    @cached_property
    def levels(self) -> list[Inputs]:
        """The inputs of each fidelity."""
        return [{name: cell for name, cell in each.items() if name != COST} for each in self.fidelities] or [
            {}
        ]

    @cached_property
    def costs(self) -> list[float]:
        return [float(each[COST]) for each in self.fidelities] or [1.0]

    @cached_property
    def means(self) -> Inputs:
        return {name: each.nominal for name, each in self.uncertain.items()}

    @cached_property
    def keys(self) -> dict[str, list[str]]:
        """The names of the inputs, by the key that states them."""
        return {
            "scenarios": list(self.scenarios[0]) if self.scenarios else [],
            "uncertain": list(self.uncertain),
            "fidelities": list(self.levels[0]),
        }

    @cached_property
    def names(self) -> list[str]:
        return [name for names in self.keys.values() for name in names]

    @cached_property
    def titles(self) -> list[str]:
        """An input that only names the scenarios: texts that all differ, where the others differ too."""

        def tell_apart(names: list[str]) -> bool:
            return len({tuple(row[name] for name in names) for row in self.scenarios}) == len(self.scenarios)

        names = self.keys["scenarios"]
        texts = [name for name in names if isinstance(self.scenarios[0][name], str) and tell_apart([name])]
        others = [name for name in names if name not in texts[:1]]
        return texts[:1] if others and tell_apart(others) else []

    def offered(self) -> dict[str, dict[str | None, list[Any]]]:
        """For formulas: the values that each input lists."""
        rows = dict.fromkeys(self.keys["scenarios"], self.scenarios)
        rows |= dict.fromkeys(self.keys["fidelities"], self.levels)
        listed: dict[str, dict[str | None, list[Any]]] = {name: {} for name in self.uncertain}
        return listed | {name: {None: list(dict.fromkeys(row[name] for row in rows[name]))} for name in rows}

    def inputs(self, scenario: int = 0, level: int = -1) -> Inputs:
        """With each uncertain one at its mean."""
        return (self.scenarios[scenario] if self.scenarios else {}) | self.means | self.levels[level]

    def earlier(self, was: Inputs) -> Inputs:
        """Check the values that inputs had as constants, and add the title of the scenario that has them."""
        for name, value in was.items():
            if name not in self.names:
                raise Fault(
                    f"{unknown('input', name, self.names)} (a variable has its own `was`)", "was", name
                )
            if name in self.uncertain and isinstance(value, str | bool):
                raise Fault(f"expected a number, found {describe(value)}", "was", name)
        found = dict(was)
        for key, rows in (("scenarios", self.scenarios), ("fidelities", self.levels)):
            if own := {name: was[name] for name in self.keys[key] if name in was}:
                if not (alike := [row for row in rows if own.items() <= row.items()]):
                    raise Fault(f"{spelt(own)} is not among the {key}", "was")
                titles = self.titles if key == "scenarios" and len(alike) == 1 else []
                found |= {name: alike[0][name] for name in (*own, *titles)}
        return found

    def locate(self, setting: Mapping[str, Choice]) -> tuple[int, int] | None:
        """The numbers of a call's scenario and fidelity. None if today's problem has no such setting."""
        scenario, level = (
            numbers.get(tuple(map(setting.get, self.keys[key])))
            for key, numbers in zip(("scenarios", "fidelities"), self._numbers, strict=True)
        )
        has_all = all(isinstance(setting.get(name), int | float) for name in self.uncertain)
        return (scenario, level) if has_all and scenario is not None and level is not None else None

    def nominal_scenario(self, setting: Mapping[str, Choice]) -> int | None:
        """Of a call at the true fidelity in which nothing was drawn."""
        found = self.locate(setting)
        return found[0] if found and setting == self.inputs(found[0]) else None

    def cost_of(self, setting: Mapping[str, Choice]) -> float:
        found = self.locate(setting)
        return self.costs[found[1]] if found else 1.0

    def suffix(self, scenario: int) -> str:
        return f"{IN_SCENARIO}{scenario + 1}" if self.scenarios else ""

    def split(self, name: str) -> tuple[str, int]:
        """The name of one of a design's results, without its suffix, and its scenario."""
        own, found, number = name.rpartition(IN_SCENARIO)
        return (own, int(number) - 1) if self.scenarios and found and number.isdecimal() else (name, 0)

    @cached_property
    def placements(self) -> list[Placement]:
        return [Placement(self.inputs(number), self.suffix(number)) for number in range(self.count)]

    @cached_property
    def _numbers(self) -> list[dict[tuple[Any, ...], int]]:
        lists = {"scenarios": self.scenarios or [{}], "fidelities": self.levels}
        return [
            {tuple(map(row.get, self.keys[key])): number for number, row in enumerate(rows)}
            for key, rows in lists.items()
        ]
