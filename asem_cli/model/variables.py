"""A named variable as a problem file writes it."""

import math
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, PlainValidator, WithJsonSchema, model_validator

from asem_cli.engine.space import find_fault
from asem_cli.files.document import Quoted
from asem_cli.files.fields import (
    DECIMAL,
    Positive,
    Switch,
    describe,
    parse_integer,
    parse_limit,
    parse_number,
    parse_switch,
    parse_text,
)
from asem_cli.files.models import Fault, Model
from asem_cli.model import kinds
from asem_cli.model.kinds import Choice


def parse_choice(value: Any) -> Choice:
    """A number if it is written as one, without quotes. Anything else is text."""
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    text = parse_text(value)
    if isinstance(value, Quoted) or not DECIMAL.fullmatch(text) or math.isinf(float(text)):
        return text
    return parse_integer(text) if text.lstrip("+-").replace("_", "").isdigit() else float(text)


def parse_bounds(value: Any) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f"expected [lower, upper], found {describe(value)}")
    low, high = value
    return -math.inf if low is None else parse_limit(low), math.inf if high is None else parse_limit(high)


ChoiceField = Annotated[
    Choice, PlainValidator(parse_choice), WithJsonSchema({"type": ["number", "string", "boolean"]})
]
BOUNDS_SCHEMA = {
    "type": "array",
    "items": {"type": ["number", "string", "null"]},
    "minItems": 2,
    "maxItems": 2,
}
Bounds = Annotated[tuple[float, float], BeforeValidator(parse_bounds), WithJsonSchema(BOUNDS_SCHEMA)]


class Variable(Model):
    type: Literal["real", "integer", "boolean"] = "real"
    bounds: Bounds | None = None
    """[lower, upper], with null for no bound. They hold in every call."""
    log: Switch = False
    """The variable spans decades, and is searched in its logarithm."""
    step: Positive | None = None
    """The variable takes only the values lower + k·step."""
    values: list[ChoiceField] | None = None
    """An ordered catalogue, in place of type and bounds."""
    choices: list[ChoiceField] | None = None
    """Labels with no order, in place of type and bounds."""
    start: ChoiceField | None = None
    """By default the middle of the bounds or the catalogue, or else the value nearest to 0."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = {key for key in self.model_fields_set - {"start"} if getattr(self, key) not in (None, False)}
        for own, what in (("values", "a catalogue"), ("choices", "a choice")):
            if (listed := getattr(self, own)) is not None:
                for key in sorted(given - {own}):
                    raise Fault(f"{what} takes no {key}", key)
                if not listed or len(set(listed)) < len(listed):
                    raise Fault(f"{what} needs at least one value, and none twice", own)
        for key in sorted(given - {"type"}) if self.type == "boolean" else []:
            raise Fault(f"a boolean takes no {key}", key)
        if not (self.values or self.choices):
            self._check_numbers()
        if self.start is not None and self.kind.encode(self._start) is None:
            where = "lower + k·step" if self.step else "among the values"
            raise Fault(f"the start {self.start!r} is not {where}", "start")
        return self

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
        return self.bounds or (-math.inf, math.inf)

    @property
    def _start(self) -> Any:
        if self.values or self.choices:
            return self.start
        return parse_switch(self.start) if self.type == "boolean" else parse_number(self.start)

    def labels(self) -> list[str]:
        """Those of its values that are text."""
        return [each for each in self.values or self.choices or [] if isinstance(each, str)]

    @cached_property
    def kind(self) -> kinds.Real:
        if self.values or self.choices:
            return kinds.Catalogue(self.values) if self.values else kinds.Labels(self.choices or [])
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
        if self.log and self.type == "integer":
            # An integer must be able to take every value, so only its start follows the logarithm.
            low, high = self._ends
            return float(min(max(round(math.sqrt(low * high)), math.ceil(low)), math.floor(high)))
        return self.kind.middle
