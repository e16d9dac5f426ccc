"""How an actual value lies about its nominal one: a variable's `tolerance`, or an `uncertain` input."""

from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import PlainValidator, WithJsonSchema, model_validator

from asem_cli.engine.core.space import Vector
from asem_cli.files.fields import Number, describe, parse_number
from asem_cli.files.models import Fault, Model

Shape = Literal["uniform", "normal", "lognormal"]
# A number, or a percentage as text.
Width = float | str


class Spread(NamedTuple):
    shape: Shape
    # Half the range of a uniform one, or else the standard deviation.
    width: Width

    @property
    def is_relative(self) -> bool:
        return isinstance(self.width, str)

    def actual(self, nominal: Vector | float, scores: Vector) -> Vector:
        """For standard normal scores. The nominal value is the mean."""
        from scipy.special import ndtr

        width = np.abs(nominal) * float(self.width[:-1]) / 100 if isinstance(self.width, str) else self.width
        if self.shape == "lognormal":
            variance = np.log1p((width / nominal) ** 2)
            return np.asarray(nominal * np.exp(np.sqrt(variance) * scores - variance / 2))
        return np.asarray(nominal + width * (2 * ndtr(scores) - 1 if self.shape == "uniform" else scores))


def parse_width(value: Any) -> Width:
    text = str(value).strip().removeprefix("±").removeprefix("+-")
    try:
        number = parse_number(text.removesuffix("%"))
    except ValueError:
        raise ValueError(f"expected a number or a percentage, found {describe(value)}") from None
    if number <= 0:
        raise ValueError(f"it must be above 0, not {text}")
    return f"{number!r}%" if text.endswith("%") else number


def parse_tolerance(value: Any) -> Width | dict[str, Width]:
    if not isinstance(value, dict):
        width = parse_width(value)
        if isinstance(width, str) and float(width[:-1]) >= 100:
            raise ValueError(f"it must be below 100%, not {value}")
        return width
    if list(value) != ["sd"]:
        raise ValueError("expected a width such as 5% or 0.1, or a standard deviation as {sd: 0.02}")
    return {"sd": parse_width(value["sd"])}


def spread_of(tolerance: Width | dict[str, Width]) -> Spread:
    return Spread("normal", tolerance["sd"]) if isinstance(tolerance, dict) else Spread("uniform", tolerance)


Tolerance = Annotated[
    Any, PlainValidator(parse_tolerance), WithJsonSchema({"type": ["number", "string", "object"]})
]
Deviation = Annotated[Any, PlainValidator(parse_width), WithJsonSchema({"type": ["number", "string"]})]


class Uncertain(Model):
    """An input that nobody chooses."""

    mean: Number | None = None
    sd: Deviation | None = None
    """The standard deviation: a number, or a percentage of the mean."""
    shape: Shape | None = None
    """By default normal, or uniform with `bounds`."""
    bounds: tuple[Number, Number] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        has_moments = (self.mean is not None, self.sd is not None)
        if any(has_moments) if self.bounds else not all(has_moments):
            raise Fault("give either `mean` and `sd`, or `bounds`")
        if self.shape and (self.shape == "uniform") != bool(self.bounds):
            raise Fault(
                f"a {self.shape} input takes {'`mean` and `sd`' if self.bounds else '`bounds`'}", "shape"
            )
        if self.bounds and self.bounds[0] >= self.bounds[1]:
            raise Fault("the lower bound must be below the upper one", "bounds")
        if self.shape == "lognormal" and self.nominal <= 0:
            raise Fault("a lognormal input has a mean above 0", "mean")
        if self.spread.is_relative and not self.nominal:
            raise Fault("a percentage of a mean of 0 is no spread; give a number", "sd")
        return self

    def centred_at(self, value: float) -> "Uncertain":
        return self.model_copy(update={"mean": value, "bounds": None})

    @property
    def nominal(self) -> float:
        return sum(self.bounds) / 2 if self.bounds else self.mean or 0.0

    @property
    def spread(self) -> Spread:
        if self.bounds:
            return Spread("uniform", (self.bounds[1] - self.bounds[0]) / 2)
        return Spread(self.shape or "normal", self.sd or 0.0)
