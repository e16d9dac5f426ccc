"""This module describes the contexts of evaluations: scenarios, uncertain inputs and fidelities.

The context of one evaluation maps the name of each input to its value. If tolerances were drawn, it also has
the actual value of each such variable. A nominal context is one in which nothing was drawn.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

from asem_cli.engine.core.errors import unknown_name_message
from asem_cli.files.fields import describe_value, expand_ranges, parse_number
from asem_cli.files.text import format_value
from asem_cli.files.validation import FieldError
from asem_cli.study.formulas.specialisation import ContextBinding
from asem_cli.study.problem.data_tables import parse_columns, to_rows
from asem_cli.study.problem.distributions import UncertainInput
from asem_cli.study.problem.domains import VariableValue

ContextInputs = dict[str, VariableValue]
MAX_SCENARIOS = 10_000
COST_KEY = "cost"
# When a design's evaluations are merged, their outputs get names such as "stress in scenario 2".
SCENARIO_SEPARATOR = " in scenario "


def parse_scenarios(value: Any) -> list[ContextInputs]:
    """Parse `scenarios`: a list with a row for each, or lists by input, of which every combination is one."""
    rows = _parse_rows(_all_combinations(value) if isinstance(value, dict) and value else value)
    _check_scenario_count(len(rows))
    return _require_distinct(rows, "scenario")


def _all_combinations(values_by_input: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a row for each element of the Cartesian product of the inputs' values."""
    for name, values in values_by_input.items():
        if isinstance(values, dict) and "was" in values:
            cause = f"list its values alone, and write `was: {{{name}: ...}}` beside `scenarios`"
            raise FieldError(cause, name)
    axes = {name: expand_ranges(values) for name, values in values_by_input.items()}
    for name, values in axes.items():
        if not values:
            raise FieldError("expected at least one value, found none", name)
    _check_scenario_count(math.prod(map(len, axes.values())))
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def parse_fidelities(value: Any) -> list[ContextInputs]:
    """Parse `fidelities` into a row of inputs for each, with its cost. The costs rise to 1."""
    if not (isinstance(value, list) and value and all(isinstance(fidelity, dict) for fidelity in value)):
        raise ValueError(f"expected a list of mappings, the cheapest first; found {describe_value(value)}")
    for index, fidelity in enumerate(value[:-1]):
        if COST_KEY not in fidelity:
            raise FieldError("give its `cost`, as a fraction of that of the last fidelity", index)
    costs = [parse_number(fidelity.get(COST_KEY, 1)) for fidelity in value]
    if costs[-1] != 1:
        raise FieldError("the last fidelity is the truth, and costs 1", len(costs) - 1, COST_KEY)
    for index, cost in enumerate(costs[:-1]):
        if not 0 < cost < costs[index + 1]:
            raise FieldError(
                f"costs lie above 0 and rise to 1, so this one cannot be {cost:g}", index, COST_KEY
            )
    inputs = list(map(_without_cost, value))
    if not any(inputs):
        raise ValueError("a fidelity needs an input that tells the simulator which it is, such as {h: 4}")
    rows = _require_distinct(_parse_rows(inputs), "fidelity")
    return [row | {COST_KEY: cost} for row, cost in zip(rows, costs, strict=True)]


def _without_cost(fidelity: ContextInputs) -> ContextInputs:
    return {name: value for name, value in fidelity.items() if name != COST_KEY}


def parse_was(value: Any) -> ContextInputs:
    """Parse `was`, the values that inputs had in earlier evaluations, when they were constants."""
    if not isinstance(value, dict):
        raise ValueError(
            f"expected inputs with their values, such as {{load: 5}}; found {describe_value(value)}"
        )
    return _parse_rows([value])[0] if value else {}


def _parse_rows(value: Any) -> list[ContextInputs]:
    columns = parse_columns(value)
    for name, cells in columns.items():
        if None in cells:
            raise ValueError(f"row {cells.index(None) + 1} has no {name}")
    return to_rows(columns)


def _require_distinct(rows: list[ContextInputs], noun: str) -> list[ContextInputs]:
    seen = set[tuple[VariableValue, ...]]()
    for row in rows:
        if tuple(row.values()) in seen:
            raise ValueError(f"the {noun} {format_inputs(row)} is there twice")
        seen.add(tuple(row.values()))
    return rows


def _check_scenario_count(n_scenarios: int) -> None:
    if n_scenarios > MAX_SCENARIOS:
        raise ValueError(f"there are {n_scenarios:,} scenarios, and the limit is {MAX_SCENARIOS:,}")


def format_inputs(inputs: Mapping[str, VariableValue]) -> str:
    return ", ".join(f"{name} = {format_value(value)}" for name, value in inputs.items())


@dataclass(frozen=True)
class ContextSpace:
    """A context space holds a problem's scenarios, uncertain inputs and fidelities. It is false with none.

    Scenarios and fidelities are known by their indices. A problem that lists none has one of each, with no
    inputs.
    """

    scenarios: Sequence[ContextInputs] = ()
    uncertain: Mapping[str, UncertainInput] = field(default_factory=dict)
    # Each has its inputs and its cost. The last is the true simulator.
    fidelities: Sequence[ContextInputs] = ()

    def __bool__(self) -> bool:
        return bool(self.scenarios or self.uncertain or self.fidelities)

    def to_stored(self) -> dict[str, Any]:
        """Return the keys that are set, as plain data for the manifest and the search id."""
        uncertain = {
            name: uncertain_input.model_dump(exclude_none=True)
            for name, uncertain_input in self.uncertain.items()
        }
        stored = {"scenarios": self.scenarios, "uncertain": uncertain, "fidelities": self.fidelities}
        return {key: value for key, value in stored.items() if value}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "ContextSpace":
        uncertain = {
            name: UncertainInput.model_validate(definition)
            for name, definition in stored.get("uncertain", {}).items()
        }
        return cls(stored.get("scenarios", ()), uncertain, stored.get("fidelities", ()))

    @property
    def n_scenarios(self) -> int:
        return len(self.scenarios) or 1

    @cached_property
    def fidelity_inputs(self) -> list[ContextInputs]:
        return list(map(_without_cost, self.fidelities)) or [{}]

    @cached_property
    def fidelity_costs(self) -> list[float]:
        return [float(fidelity[COST_KEY]) for fidelity in self.fidelities] or [1.0]

    @cached_property
    def uncertain_means(self) -> ContextInputs:
        return {name: uncertain_input.nominal for name, uncertain_input in self.uncertain.items()}

    @cached_property
    def input_names_by_key(self) -> dict[str, list[str]]:
        """Return the names of the inputs, by the key of the problem file that states them."""
        return {
            "scenarios": list(self.scenarios[0]) if self.scenarios else [],
            "uncertain": list(self.uncertain),
            "fidelities": list(self.fidelity_inputs[0]),
        }

    @cached_property
    def input_names(self) -> list[str]:
        return [name for names in self.input_names_by_key.values() for name in names]

    @cached_property
    def scenario_title_inputs(self) -> list[str]:
        """Return the input that only gives the scenarios their titles, as a list of one or none.

        That is the first input whose values are distinct texts, if the other inputs also tell the scenarios
        apart.
        """

        def tell_apart(names: list[str]) -> bool:
            return len({tuple(row[name] for name in names) for row in self.scenarios}) == len(self.scenarios)

        names = self.input_names_by_key["scenarios"]
        for name in names:
            if isinstance(self.scenarios[0][name], str) and tell_apart([name]):
                others = [other for other in names if other != name]
                return [name] if others and tell_apart(others) else []
        return []

    def listed_values(self) -> dict[str, dict[str | None, list[Any]]]:
        """Return the values that each input lists, in the form of `FormulaScope.variables`."""
        rows = dict.fromkeys(self.input_names_by_key["scenarios"], self.scenarios)
        rows |= dict.fromkeys(self.input_names_by_key["fidelities"], self.fidelity_inputs)
        listed: dict[str, dict[str | None, list[Any]]] = {name: {} for name in self.uncertain}
        return listed | {name: {None: list(dict.fromkeys(row[name] for row in rows[name]))} for name in rows}

    def nominal_inputs(self, scenario: int = 0, fidelity: int = -1) -> ContextInputs:
        """Return the inputs of a scenario at a fidelity, with each uncertain input at its mean."""
        scenario_inputs = self.scenarios[scenario] if self.scenarios else {}
        return scenario_inputs | self.uncertain_means | self.fidelity_inputs[fidelity]

    def resolve_earlier_inputs(self, was: ContextInputs) -> ContextInputs:
        """Check the values that inputs had as constants, and add the title of the scenario that has them."""
        for name, value in was.items():
            if name not in self.input_names:
                cause = unknown_name_message("input", name, self.input_names)
                raise FieldError(f"{cause} (a variable has its own `was`)", "was", name)
            if name in self.uncertain and isinstance(value, str | bool):
                raise FieldError(f"expected a number, found {describe_value(value)}", "was", name)
        resolved = dict(was)
        for key, rows in (("scenarios", self.scenarios), ("fidelities", self.fidelity_inputs)):
            given_inputs = {name: was[name] for name in self.input_names_by_key[key] if name in was}
            if not given_inputs:
                continue
            matching_rows = [row for row in rows if given_inputs.items() <= row.items()]
            if not matching_rows:
                raise FieldError(f"{format_inputs(given_inputs)} is not among the {key}", "was")
            titles = self.scenario_title_inputs if key == "scenarios" and len(matching_rows) == 1 else []
            resolved |= {name: matching_rows[0][name] for name in (*given_inputs, *titles)}
        return resolved

    def find_indices(self, context: Mapping[str, VariableValue]) -> tuple[int, int] | None:
        """Return the indices of a context's scenario and fidelity, or None if it is not in this space."""
        scenario = self._find_row("scenarios", context)
        fidelity = self._find_row("fidelities", context)
        has_uncertain_inputs = all(isinstance(context.get(name), int | float) for name in self.uncertain)
        if scenario is None or fidelity is None or not has_uncertain_inputs:
            return None
        return scenario, fidelity

    def nominal_scenario(self, context: Mapping[str, VariableValue]) -> int | None:
        """Return the scenario of a nominal context at the true fidelity, and None for any other context."""
        indices = self.find_indices(context)
        return indices[0] if indices and context == self.nominal_inputs(indices[0]) else None

    def cost_of(self, context: Mapping[str, VariableValue]) -> float:
        indices = self.find_indices(context)
        return self.fidelity_costs[indices[1]] if indices else 1.0

    def scenario_suffix(self, scenario: int) -> str:
        return f"{SCENARIO_SEPARATOR}{scenario + 1}" if self.scenarios else ""

    def split_output_name(self, name: str) -> tuple[str, int]:
        """Return a merged output's name without its scenario's suffix, and the index of that scenario."""
        base_name, separator, digits = name.rpartition(SCENARIO_SEPARATOR)
        if self.scenarios and separator and digits.isdecimal():
            return base_name, int(digits) - 1
        return name, 0

    @cached_property
    def scenario_bindings(self) -> list[ContextBinding]:
        return [
            ContextBinding(self.nominal_inputs(index), self.scenario_suffix(index))
            for index in range(self.n_scenarios)
        ]

    def _find_row(self, key: str, context: Mapping[str, VariableValue]) -> int | None:
        return self._index_lookups[key].get(tuple(map(context.get, self.input_names_by_key[key])))

    @cached_property
    def _index_lookups(self) -> dict[str, dict[tuple[Any, ...], int]]:
        """Return, for the scenarios and for the fidelities, the index of each row by its inputs' values."""
        rows_by_key = {"scenarios": self.scenarios or [{}], "fidelities": self.fidelity_inputs}
        return {
            key: {tuple(map(row.get, self.input_names_by_key[key])): index for index, row in enumerate(rows)}
            for key, rows in rows_by_key.items()
        }
