"""A named variable of a problem file: real, integer, or chosen from an ordered catalogue."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, PlainValidator, WithJsonSchema, model_validator

from asem_cli.engine.space import INTEGER_HORIZON, find_fault
from asem_cli.files.document import Quoted
from asem_cli.files.fields import DECIMAL, describe, parse_integer, parse_limit, parse_number, parse_text
from asem_cli.files.models import Fault, Model

Choice = int | float | str


def parse_choice(value: Any) -> Choice:
    """A number if it is written as one, without quotes. Anything else is text."""
    text = parse_text(value)
    if isinstance(value, Quoted) or not DECIMAL.fullmatch(text) or math.isinf(float(text)):
        return text
    return parse_integer(text) if text.lstrip("+-").replace("_", "").isdigit() else float(text)


def parse_bounds(value: Any) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f"expected [lower, upper], found {describe(value)}")
    low, high = value
    return -math.inf if low is None else parse_limit(low), math.inf if high is None else parse_limit(high)


ChoiceField = Annotated[Choice, PlainValidator(parse_choice), WithJsonSchema({"type": ["number", "string"]})]
BOUNDS_SCHEMA = {
    "type": "array",
    "items": {"type": ["number", "string", "null"]},
    "minItems": 2,
    "maxItems": 2,
}
Bounds = Annotated[tuple[float, float], BeforeValidator(parse_bounds), WithJsonSchema(BOUNDS_SCHEMA)]


class Variable(Model):
    type: Literal["real", "integer"] = "real"
    bounds: Bounds | None = None
    """[lower, upper], with null for no bound. They hold in every call."""
    values: list[ChoiceField] | None = None
    """An ordered catalogue, in place of type and bounds."""
    start: ChoiceField | None = None
    """By default the middle of the bounds or the catalogue, or else the value nearest to 0."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.values is not None:
            for key in self.model_fields_set & {"type", "bounds"}:
                raise Fault(f"a catalogue takes no {key}", key)
            if not self.values or len(set(self.values)) < len(self.values):
                raise Fault("a catalogue needs at least one value, and none twice", "values")
            if self.start is not None and self.start not in self.values:
                raise Fault(f"the start {self.start!r} is not among the values", "start")
        if fault := find_fault(self.first, self.is_integer, *self.limits):
            raise ValueError(fault)
        return self

    @property
    def is_integer(self) -> bool:
        """Whether the search sees an integer, as it does for a place in a catalogue."""
        return self.values is not None or self.type == "integer"

    @property
    def limits(self) -> tuple[float, float]:
        if self.values is not None:
            return 0.0, len(self.values) - 1.0
        return self.bounds or (-math.inf, math.inf)

    @property
    def first(self) -> float:
        if self.start is not None:
            return float(self.values.index(self.start)) if self.values else parse_number(self.start)
        low, high = self.limits
        if self.is_integer and math.isfinite(low):
            low = math.ceil(low)
        if self.is_integer and math.isfinite(high):
            high = math.floor(high)
        # A bound such as 1e308 stands for none, and its middle is no place to start.
        middle = low / 2 + high / 2 if max(-low, high) < INTEGER_HORIZON else min(max(0.0, low), high)
        return float(math.floor(middle) if self.is_integer and math.isfinite(middle) else middle)

    def decode(self, coordinate: float) -> Choice:
        """The value that the user's code receives."""
        if self.values is not None:
            return self.values[int(coordinate)]
        return int(coordinate) if self.is_integer else coordinate
