"""A named variable as a problem file writes it."""

import math
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, PlainValidator, WithJsonSchema, model_validator

from asem_cli.engine.core.space import MAX_VARIABLES, find_fault
from asem_cli.files.fields import (
    Count,
    Positive,
    Switch,
    Text,
    describe,
    parse_limit,
    parse_number,
    parse_switch,
)
from asem_cli.files.models import Fault, Model
from asem_cli.problem import kinds
from asem_cli.problem.kinds import Choice, parse_choice, with_codes_quoted
from asem_cli.problem.series import Series, preferred_numbers
from asem_cli.problem.spread import Spread, Tolerance, spread_of
from asem_cli.problem.tables import Columns, parse_columns


def parse_bounds(value: Any) -> Any:
    """One pair, or a pair for each element."""
    if isinstance(value, list) and value and all(isinstance(each, list) for each in value):
        return list(map(_parse_pair, value))
    return _parse_pair(value)


def _parse_pair(value: Any) -> tuple[float, float]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"expected [lower, upper], found {describe(value)}")
    low, high = value
    return -math.inf if low is None else parse_limit(low), math.inf if high is None else parse_limit(high)


def parse_start(value: Any) -> Any:
    return list(map(parse_choice, value)) if isinstance(value, list) else parse_choice(value)


ChoiceField = Annotated[
    Choice, PlainValidator(parse_choice), WithJsonSchema({"type": ["number", "string", "boolean"]})
]
Choices = Annotated[list[ChoiceField], BeforeValidator(with_codes_quoted)]
PAIR_SCHEMA = {"type": "array", "items": {"type": ["number", "string", "null"]}, "minItems": 2, "maxItems": 2}
BOUNDS_SCHEMA = {"anyOf": [PAIR_SCHEMA, {"type": "array", "items": PAIR_SCHEMA}]}
Bounds = Annotated[Any, PlainValidator(parse_bounds), WithJsonSchema(BOUNDS_SCHEMA)]
Start = Annotated[
    Any, PlainValidator(parse_start), WithJsonSchema({"type": ["number", "string", "boolean", "array"]})
]
TableField = Annotated[Columns, PlainValidator(parse_columns), WithJsonSchema({"type": ["string", "array"]})]


class Variable(Model):
    type: Literal["real", "integer", "boolean"] = "real"
    bounds: Bounds | None = None
    """[lower, upper], with null for no bound.

    They hold in every call. With `size`, there may be a pair for each.
    """
    log: Switch = False
    """The variable spans decades, and is searched in its logarithm."""
    step: Positive | None = None
    """The variable takes only the values lower + k·step."""
    values: Choices | None = None
    """An ordered catalogue, in place of type and bounds."""
    choices: Choices | None = None
    """Labels with no order, in place of type and bounds."""
    table: TableField | None = None
    """A CSV file or a list of mappings, in place of type and bounds. The variable picks a row."""
    series: Series | None = None
    """The variable takes the preferred numbers of this series within its bounds."""
    tolerance: Tolerance | None = None
    """How the part as built differs: uniformly within 5% or 0.1, or normally as {sd: 0.02}."""
    start: Start | None = None
    """By default the middle of the bounds or the catalogue, or else the value nearest to 0."""
    size: Count | None = None
    """That many variables of this kind, as one vector."""
    when: Text | None = None
    """A condition on other variables. While it is false, this one is held at its start."""
    was: Start | None = None
    """The value that it had in earlier calls, when it was a constant."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("bounds", "start", "was"):
            if isinstance(each := getattr(self, key), list) and len(each) != self.size:
                raise Fault(
                    (
                        f"{len(each)} are given, "
                        f"but the variable has {f'a size of {self.size}' if self.size else 'no `size`'}"
                    ),
                    key,
                )
        if (self.size or 0) > MAX_VARIABLES:
            raise Fault(f"the size is above the limit of {MAX_VARIABLES:,}", "size")
        for element in self.elements:
            element._check_one()
        return self

    @cached_property
    def elements(self) -> "list[Variable]":
        """Each as a variable with no size."""
        if self.size is None:
            return [self]
        shared = {key: getattr(self, key) for key in self.model_fields_set - {"size"}}
        own = [key for key in ("bounds", "start", "was") if isinstance(shared.get(key), list)]
        if not own:
            return [Variable.model_construct(**shared)] * self.size
        return [
            Variable.model_construct(**shared | {key: shared[key][index] for key in own})
            for index in range(self.size)
        ]

    @property
    def has_own_bounds(self) -> bool:
        """Whether each element has."""
        return isinstance(self.bounds, list)

    @property
    def is_boolean(self) -> bool:
        return self.type == "boolean" or {type(each) for each in self.listed} == {bool}

    @property
    def is_logarithmic_count(self) -> bool:
        return self.log and self.type == "integer"

    def _check_one(self) -> None:
        given = {
            key
            for key in self.model_fields_set - {"start", "when", "was", "tolerance"}
            if getattr(self, key) not in (None, False)
        }
        for own, what in (("values", "a catalogue"), ("choices", "a choice"), ("table", "a table")):
            if getattr(self, own) is not None:
                for key in sorted(given - {own}):
                    raise Fault(f"{what} takes no {key}", key)
                if not self.listed or len(set(self.listed)) < len(self.listed) or None in self.listed:
                    where = " in its first column, which names the rows" if self.table else ""
                    raise Fault(f"{what} needs at least one value, and none twice{where}", own)
        for key in sorted(given - {"type"}) if self.type == "boolean" else []:
            raise Fault(f"a boolean takes no {key}", key)
        if self.series:
            self._check_series(given)
        if not self.listed:
            self._check_numbers()
        if self.tolerance is not None:
            self._check_tolerance()
        if self.start is not None and self.kind.encode(self._start) is None:
            where = "lower + k·step" if self.step else "among the values"
            raise Fault(f"the start {self.start!r} is not {where}", "start")
        if self.was is not None:
            try:
                self._as_value(self.was)
            except ValueError as error:
                raise Fault(str(error), "was") from None

    def _check_series(self, given: set[str]) -> None:
        for key in sorted(given - {"series", "bounds", "log"}):
            raise Fault(f"a series takes no {key}", key)
        low, high = self._ends
        if not 0 < low <= high < math.inf:
            raise Fault("a series needs `bounds` that are finite and above 0, the lower one first", "series")
        if not self.listed:
            raise Fault(f"{self.series} has no value within [{low:g}, {high:g}]", "bounds")

    def _check_tolerance(self) -> None:
        if self.type == "integer":
            raise Fault(
                "an integer is never fractional; for a whole nominal value, write `step: 1`", "tolerance"
            )
        if self.choices or self.table or self.is_boolean or self.labels():
            raise Fault("only a number has a tolerance; for a table's column, use `uncertain`", "tolerance")

    @property
    def spread(self) -> Spread | None:
        return None if self.tolerance is None else spread_of(self.tolerance)

    @property
    def earlier_value(self) -> Any:
        """Its `was`, as a design holds it."""
        values = [each._as_value(each.was) for each in self.elements]
        return values if self.size else values[0]

    def _as_value(self, given: Any) -> Choice:
        """A number may lie outside today's bounds."""
        value = self._parsed(given)
        place = self.kind.encode(value)
        if place is None and self.labels():
            raise ValueError(f"{given!r} is not among the values")
        return self.kind.decode(place) if place is not None and self.kind.is_integer else value

    @cached_property
    def listed(self) -> list[Choice]:
        """The values of a catalogue, a series or a choice, or the names of a table's rows."""
        if self.series:
            return list(preferred_numbers(self.series, *self._ends))
        return self.values or self.choices or next(iter((self.table or {}).values()), [])

    def _check_numbers(self) -> None:
        low, high = self._ends
        is_whole = self.type == "integer"
        if self.log and not (low > 0 and high < math.inf):
            raise Fault(f"a `log` range must be finite and above 0, not [{low:g}, {high:g}]", "log")
        if self.step and (self.log or not math.isfinite(low)):
            raise Fault("a `step` needs a lower bound to count from, and no `log`", "step")
        if self.step and is_whole and not (self.step.is_integer() and low.is_integer()):
            raise Fault("an integer's step and lower bound must be whole numbers", "step")
        plain = (kinds.Integer if is_whole else kinds.Real)(low, high)
        if fault := find_fault(
            plain.middle if self.start is None else float(self._start), is_whole, low, high
        ):
            raise ValueError(fault)

    @property
    def _ends(self) -> tuple[float, float]:
        low, high = self.bounds or (-math.inf, math.inf)
        return low, high

    @property
    def _start(self) -> Any:
        return self._parsed(self.start)

    def _parsed(self, given: Any) -> Any:
        if not self.listed:
            return parse_switch(given) if self.type == "boolean" else parse_number(given)
        # By itself, a label such as 0012 reads as a number.
        return next((each for each in self.labels() if parse_choice(str(each)) == given), given)

    def labels(self) -> list[str]:
        """Those of its values that are text."""
        return [each for each in self.listed if isinstance(each, str)]

    @cached_property
    def kind(self) -> kinds.Real:
        if self.table:
            return kinds.Rows(self.table)
        if self.listed:
            return (kinds.Labels if self.choices else kinds.Catalogue)(self.listed)
        if self.type == "boolean":
            return kinds.Boolean()
        if self.step:
            return kinds.Stepped(*self._ends, self.step, is_whole=self.type == "integer")
        if self.type == "integer":
            return kinds.Integer(*self._ends)
        return (kinds.Logarithmic if self.log else kinds.Real)(*self._ends)

    @property
    def first(self) -> float:
        """The start, as the search sees it."""
        if self.start is not None:
            return self.kind.encode(self._start) or 0.0
        if self.is_logarithmic_count:
            # An integer must be able to take every value, so its coordinate is no logarithm.
            low, high = self._ends
            return float(min(max(round(math.sqrt(low * high)), math.ceil(low)), math.floor(high)))
        return self.kind.middle
