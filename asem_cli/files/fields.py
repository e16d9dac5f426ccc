"""Field types that parse the text of a YAML scalar or a command-line flag."""

import math
import re
from decimal import Decimal
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, GetCoreSchemaHandler, GetJsonSchemaHandler, WithJsonSchema
from pydantic_core import CoreSchema, core_schema

DECIMAL = re.compile(r"[-+]?([0-9]+(_[0-9]+)*\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,5})?")
INFINITY = re.compile(r"[-+]?\.?inf(inity)?", re.IGNORECASE)
FRACTION = re.compile(r"([-+]?[0-9]{1,15})/([1-9][0-9]{0,14})")
CODE = re.compile(r"0[0-9]+")
RANGE = re.compile(r"(-?[0-9]{1,18}) *\.\. *(-?[0-9]{1,18})")
THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]+)?")
SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
LONGEST_RANGE = 200_000


def describe(value: Any) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a mapping"
    return "nothing" if value is None else repr(value if len(str(value)) < 60 else f"{str(value)[:57]}...")


def _numeral(value: Any) -> str:
    return str(value).strip().replace("−", "-")


def comma_advice(numeral: str) -> str | None:
    """Say how to write a number that has commas, if they may separate its thousands or its decimals."""
    whole, decimal = numeral.replace(",", ""), numeral.replace(",", ".")
    if not THOUSANDS.fullmatch(numeral):
        is_decimal = "," in numeral and DECIMAL.fullmatch(decimal)
        return f"looks like a decimal comma; write {decimal}" if is_decimal else None
    if numeral.endswith(",000") or decimal.count(".") > 1:
        return f"looks like a thousands separator; write {whole}"
    return f"may have a thousands separator or a decimal comma; write {whole} or {decimal}"


def parse_limit(value: Any) -> float:
    """A number, which may be infinite."""
    text = _numeral(value)
    if DECIMAL.fullmatch(text):
        return float(text)
    if INFINITY.fullmatch(text):
        return float(text.replace(".", ""))
    if fraction := FRACTION.fullmatch(text):
        return int(fraction[1]) / int(fraction[2])
    hint = ""
    if advice := comma_advice(text):
        hint = f", which {advice}"
    elif re.fullmatch(r"[-+0-9., ]+", text) and "," in text:
        hint = "; write a decimal point for a decimal comma, no thousands separator, and a list as [a, b]"
    raise ValueError(f"expected a number, found {describe(value)}{hint}")


def parse_number(value: Any) -> float:
    number = parse_limit(value)
    if not math.isfinite(number):
        raise ValueError(f"expected a finite number, found {describe(value)}")
    return number


def parse_integer(value: Any) -> int:
    number, text = parse_number(value), _numeral(value)
    exact = Decimal(text if DECIMAL.fullmatch(text) else number)
    if exact != int(exact):
        raise ValueError(f"expected a whole number, found {describe(value)}")
    return int(exact)


def parse_switch(value: Any) -> bool:
    if str(value).lower() not in SWITCHES:
        raise ValueError(f"expected true or false, found {describe(value)}")
    return SWITCHES[str(value).lower()]


def parse_text(value: Any) -> str:
    if not isinstance(value, str) or "\0" in value:
        raise ValueError(f"expected text, found {describe(value)}")
    return str(value)


def expand_ranges(value: Any) -> list[Any]:
    """Write out each `first..last` in a list of whole numbers."""
    items: list[Any] = []
    for item in value if isinstance(value, list) else [value]:
        ends = RANGE.fullmatch(item) if isinstance(item, str) else None
        numbers = range(int(ends[1]), int(ends[2]) + 1) if ends else [item]
        if not numbers:
            raise ValueError(f"the range {item} runs backwards")
        if len(items) + len(numbers) > LONGEST_RANGE:
            raise ValueError(f"the list is longer than the limit of {LONGEST_RANGE:,} values")
        items += numbers
    return items


class OneOrMany:
    """Marks a list for which a lone value stands as a list of one."""

    def __init__(self, *, or_none: bool = False) -> None:
        self._fewest = 0 if or_none else 1

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_before_validator_function(self._as_list, handler(source))

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: GetJsonSchemaHandler) -> Any:
        many = handler(schema)
        return {"anyOf": [many["items"], many | {"minItems": self._fewest}]}

    def _as_list(self, value: Any) -> list[Any]:
        values = [] if value is None else value if isinstance(value, list) else [value]
        if len(values) < self._fewest:
            raise ValueError("expected at least one value, found none")
        return values


def numeric_schema(kind: str) -> dict[str, Any]:
    # Editors take 10_000, 1/16 and 1..5 for text.
    return {"type": [kind, "string"], "pattern": r"^[-+.\d][-+.\d_eE/ ]*$"}


def _numeric(kind: str, minimum: int | None = None) -> WithJsonSchema:
    schema = numeric_schema(kind)
    return WithJsonSchema(schema if minimum is None else schema | {"minimum": minimum})


Number = Annotated[float, BeforeValidator(parse_number), _numeric("number")]
Positive = Annotated[float, Field(gt=0), BeforeValidator(parse_number), _numeric("number", 0)]
Natural = Annotated[int, Field(ge=0, lt=10**18), BeforeValidator(parse_integer), _numeric("integer", 0)]
Count = Annotated[int, Field(ge=1, lt=10**18), BeforeValidator(parse_integer), _numeric("integer", 1)]
Naturals = Annotated[list[Natural], BeforeValidator(expand_ranges), OneOrMany()]
Switch = Annotated[bool, BeforeValidator(parse_switch)]
Text = Annotated[str, BeforeValidator(parse_text)]
