"""This module defines a variable as a problem file states it, checks it, and chooses its domain.

The docstrings of the fields are shown to users, in the JSON schema.
"""

import math
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, PlainValidator, WithJsonSchema, model_validator

from asem_cli.engine.core.space import MAX_VARIABLES, describe_invalid_variable
from asem_cli.files.fields import (
    BooleanField,
    Count,
    ElementNames,
    Positive,
    Text,
    describe_value,
    parse_boolean,
    parse_number,
    parse_number_or_infinity,
)
from asem_cli.files.validation import FieldError, StrictModel
from asem_cli.study.problem import domains
from asem_cli.study.problem.data_tables import TableColumns, parse_columns
from asem_cli.study.problem.distributions import InputDistribution, ToleranceField, tolerance_distribution
from asem_cli.study.problem.domains import VariableValue, parse_variable_value, quote_numeric_codes
from asem_cli.study.problem.series import ESeries, preferred_numbers

# With a `size`, each of these keys may have a list, with an entry for each element.
ELEMENTWISE_KEYS = ("bounds", "start", "was")
# Each of these keys lists a variable's values. Messages call such a variable by its noun.
NOUNS_BY_LIST_KEY = {"values": "a catalogue", "choices": "a choice", "table": "a table"}


def parse_bounds(value: Any) -> Any:
    """Parse `bounds`: one pair as a tuple, or a list with a pair for each element."""
    if isinstance(value, list) and value and all(isinstance(pair, list) for pair in value):
        return list(map(_parse_pair, value))
    return _parse_pair(value)


def _parse_pair(value: Any) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"expected [lower, upper], found {describe_value(value)}")
    low, high = value
    lower = -math.inf if low is None else parse_number_or_infinity(low)
    upper = math.inf if high is None else parse_number_or_infinity(high)
    return lower, upper


def parse_start(value: Any) -> Any:
    return list(map(parse_variable_value, value)) if isinstance(value, list) else parse_variable_value(value)


VariableValueField = Annotated[
    VariableValue,
    PlainValidator(parse_variable_value),
    WithJsonSchema({"type": ["number", "string", "boolean"]}),
]
ValueListField = Annotated[list[VariableValueField], BeforeValidator(quote_numeric_codes)]
PAIR_SCHEMA = {"type": "array", "items": {"type": ["number", "string", "null"]}, "minItems": 2, "maxItems": 2}
BOUNDS_SCHEMA = {"anyOf": [PAIR_SCHEMA, {"type": "array", "items": PAIR_SCHEMA}]}
BoundsField = Annotated[Any, PlainValidator(parse_bounds), WithJsonSchema(BOUNDS_SCHEMA)]
StartField = Annotated[
    Any, PlainValidator(parse_start), WithJsonSchema({"type": ["number", "string", "boolean", "array"]})
]
TableField = Annotated[
    TableColumns, PlainValidator(parse_columns), WithJsonSchema({"type": ["string", "array"]})
]


# A variable is a scalar, or with a `size` a vector. Its domain and its start are those of a scalar, so for a
# vector they are taken from its `elements`. A docstring here would appear in the JSON schema.
class Variable(StrictModel):
    type: Literal["real", "integer", "boolean"] = "real"
    bounds: BoundsField | None = None
    """[lower, upper], with null for no bound.

    They hold in every evaluation. With `size`, there may be a pair for each.
    """
    log: BooleanField = False
    """The variable spans decades, and is searched in its logarithm."""
    step: Positive | None = None
    """The variable takes only the values lower + k·step."""
    values: ValueListField | None = None
    """An ordered catalogue, in place of type and bounds."""
    choices: ValueListField | None = None
    """Labels with no order, in place of type and bounds."""
    table: TableField | None = None
    """A CSV file or a list of mappings, in place of type and bounds. The variable picks a row."""
    series: ESeries | None = None
    """The variable takes the preferred numbers of this series within its bounds."""
    tolerance: ToleranceField | None = None
    """How the part as built differs: uniformly within 5% or 0.1, or normally as {sd: 0.02}."""
    start: StartField | None = None
    """By default the middle of the bounds or the catalogue, or else the value nearest to 0."""
    size: Count | None = None
    """That many variables of this kind, as one vector."""
    names: ElementNames | None = None
    """With `size`, a name for each element, for reports."""
    when: Text | None = None
    """A condition on other variables. While it is false, this one is held at its start."""
    was: StartField | None = None
    """The value that it had in earlier evaluations, when it was a constant."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in (*ELEMENTWISE_KEYS, "names"):
            if isinstance(value := getattr(self, key), list) and len(value) != self.size:
                size = f"a size of {self.size}" if self.size else "no `size`"
                raise FieldError(f"{len(value)} are given, but the variable has {size}", key)
        if (self.size or 0) > MAX_VARIABLES:
            raise FieldError(f"the size is above the limit of {MAX_VARIABLES:,}", "size")
        for element in self.elements:
            element._check_element()
        return self

    @cached_property
    def elements(self) -> "list[Variable]":
        """Return each element as a scalar variable. A scalar is its own only element."""
        if self.size is None:
            return [self]
        shared = {key: getattr(self, key) for key in self.model_fields_set - {"size", "names"}}
        elementwise_keys = [key for key in ELEMENTWISE_KEYS if isinstance(shared.get(key), list)]
        if not elementwise_keys:
            return [Variable.model_construct(**shared)] * self.size
        return [
            Variable.model_construct(**shared | {key: shared[key][index] for key in elementwise_keys})
            for index in range(self.size)
        ]

    @property
    def has_elementwise_bounds(self) -> bool:
        return isinstance(self.bounds, list)

    @property
    def is_boolean(self) -> bool:
        return self.type == "boolean" or {type(value) for value in self.listed_values} == {bool}

    @property
    def is_log_integer(self) -> bool:
        return self.log and self.type == "integer"

    def _check_element(self) -> None:
        """Check that the keys of a scalar fit together, and that it can take its start and its `was`."""
        # The keys that are left out here go with any kind of variable.
        given_keys = {
            key
            for key in self.model_fields_set - {"start", "when", "was", "tolerance"}
            if getattr(self, key) not in (None, False)
        }
        for list_key in NOUNS_BY_LIST_KEY:
            if getattr(self, list_key) is not None:
                self._check_list(list_key, given_keys)
        if self.type == "boolean":
            _refuse_keys("a boolean", given_keys - {"type"})
        if self.series:
            self._check_series(given_keys)
        if not self.listed_values:
            self._check_numeric_range()
        if self.tolerance is not None:
            self._check_tolerance()
        if self.start is not None and self.domain.encode(self._parsed_start) is None:
            where = "lower + k·step" if self.step else "among the values"
            raise FieldError(f"the start {self.start!r} is not {where}", "start")
        if self.was is not None:
            try:
                self._to_design_value(self.was)
            except ValueError as error:
                raise FieldError(str(error), "was") from None

    def _check_list(self, list_key: str, given_keys: set[str]) -> None:
        noun, values = NOUNS_BY_LIST_KEY[list_key], self.listed_values
        _refuse_keys(noun, given_keys - {list_key})
        if not values or len(set(values)) < len(values) or None in values:
            where = " in its first column, which names the rows" if self.table else ""
            raise FieldError(f"{noun} needs at least one value, and none twice{where}", list_key)

    def _check_series(self, given_keys: set[str]) -> None:
        _refuse_keys("a series", given_keys - {"series", "bounds", "log"})
        low, high = self._bounds_or_infinite
        if not 0 < low <= high < math.inf:
            raise FieldError(
                "a series needs `bounds` that are finite and above 0, the lower one first", "series"
            )
        if not self.listed_values:
            raise FieldError(f"{self.series} has no value within [{low:g}, {high:g}]", "bounds")

    def _check_tolerance(self) -> None:
        if self.type == "integer":
            raise FieldError(
                "an integer is never fractional; for a whole nominal value, write `step: 1`", "tolerance"
            )
        if self.choices or self.table or self.is_boolean or self.labels():
            raise FieldError(
                "only a number has a tolerance; for a table's column, use `uncertain`", "tolerance"
            )

    @property
    def distribution(self) -> InputDistribution | None:
        return None if self.tolerance is None else tolerance_distribution(self.tolerance)

    @property
    def earlier_value(self) -> Any:
        """Return the variable's `was`, as a design holds it."""
        values = [element._to_design_value(element.was) for element in self.elements]
        return values if self.size else values[0]

    def _to_design_value(self, given: Any) -> VariableValue:
        """Return a given value as a design holds it. A number may lie outside the current bounds."""
        value = self._parse_value(given)
        coordinate = self.domain.encode(value)
        if coordinate is None and self.labels():
            raise ValueError(f"{given!r} is not among the values")
        return self.domain.decode(coordinate) if coordinate is not None and self.domain.is_integer else value

    @cached_property
    def listed_values(self) -> list[VariableValue]:
        """Return the values of a catalogue, a series or a choice, or the names of a table's rows, or none."""
        if self.series:
            return list(preferred_numbers(self.series, *self._bounds_or_infinite))
        return self.values or self.choices or next(iter((self.table or {}).values()), [])

    def _check_numeric_range(self) -> None:
        """Check the bounds, the step and the start of a variable that lists no values."""
        low, high = self._bounds_or_infinite
        is_integer = self.type == "integer"
        if self.log and not (low > 0 and high < math.inf):
            raise FieldError(f"a `log` range must be finite and above 0, not [{low:g}, {high:g}]", "log")
        if self.step and (self.log or not math.isfinite(low)):
            raise FieldError("a `step` needs a lower bound to count from, and no `log`", "step")
        if self.step and is_integer and not (self.step.is_integer() and low.is_integer()):
            raise FieldError("an integer's step and lower bound must be whole numbers", "step")
        linear_domain = domains.IntegerDomain(low, high) if is_integer else domains.RealDomain(low, high)
        start = linear_domain.midpoint if self.start is None else float(self._parsed_start)
        if cause := describe_invalid_variable(start, is_integer, low, high):
            raise ValueError(cause)

    @property
    def _bounds_or_infinite(self) -> tuple[float, float]:
        low, high = self.bounds or (-math.inf, math.inf)
        return low, high

    @property
    def _parsed_start(self) -> Any:
        return self._parse_value(self.start)

    def _parse_value(self, given: Any) -> Any:
        if not self.listed_values:
            return parse_boolean(given) if self.type == "boolean" else parse_number(given)
        # By itself, a label such as 0012 reads as a number.
        return next((label for label in self.labels() if parse_variable_value(str(label)) == given), given)

    def labels(self) -> list[str]:
        """Return those of the listed values that are text."""
        return [value for value in self.listed_values if isinstance(value, str)]

    @cached_property
    def domain(self) -> domains.RealDomain:
        """Return the map between a scalar's values and its coordinate."""
        if self.table:
            return domains.TableDomain(self.table)
        if self.listed_values:
            catalogue_class = domains.CategoricalDomain if self.choices else domains.CatalogueDomain
            return catalogue_class(self.listed_values)
        if self.type == "boolean":
            return domains.BooleanDomain()
        low, high = self._bounds_or_infinite
        if self.step:
            return domains.SteppedDomain(low, high, self.step, has_integer_values=self.type == "integer")
        if self.type == "integer":
            return domains.IntegerDomain(low, high)
        return domains.LogarithmicDomain(low, high) if self.log else domains.RealDomain(low, high)

    @property
    def start_coordinate(self) -> float:
        """Return the coordinate of a scalar's start."""
        if self.start is not None:
            return self.domain.encode(self._parsed_start) or 0.0
        if self.is_log_integer:
            # An integer must be able to take every value, so its coordinate is no logarithm, and the
            # geometric mean of the bounds is not its domain's midpoint.
            low, high = self._bounds_or_infinite
            return float(min(max(round(math.sqrt(low * high)), math.ceil(low)), math.floor(high)))
        return self.domain.midpoint


def _refuse_keys(noun: str, keys: set[str]) -> None:
    if keys:
        raise FieldError(f"{noun} takes no {min(keys)}", min(keys))
