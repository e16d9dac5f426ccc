"""The base of every file's model, and the translation of its errors into a place and a cause."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
    create_model,
    model_validator,
)

from asem_cli.engine.core.errors import unknown
from asem_cli.engine.core.parameters import Rule, Setting
from asem_cli.files.document import Document, Place
from asem_cli.files.fields import (
    describe,
    numeric_schema,
    parse_integer,
    parse_number,
    parse_switch,
    parse_text,
)

PARSERS = {float: parse_number, int: parse_integer, bool: parse_switch, str: parse_text}
EXPECTED = {"list_type": "a list", "dict_type": "a mapping", "tuple_type": "a list"}


class Fault(ValueError):
    """A cause that lies at `place`, below the part being validated."""

    def __init__(self, cause: str, *place: str | int) -> None:
        super().__init__(cause)
        self.place: Place = place


class Model(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, use_attribute_docstrings=True)

    @classmethod
    def expand_shorthand(cls, data: Any) -> Any:
        return data

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        data = cls.expand_shorthand(data)
        if not isinstance(data, dict):
            raise ValueError(f"expected `key: value` pairs, found {describe(data)}")
        for key in data:
            if key not in cls.model_fields:
                raise Fault(unknown("key", key, cls.model_fields), key)
        return data

    @classmethod
    def from_document(cls, document: Document) -> Self:
        try:
            return cls.model_validate(document.data)
        except ValidationError as errors:
            error = errors.errors()[0]
        place, raised = error["loc"], error.get("ctx", {}).get("error")
        if raised is not None:
            raise document.error((*place, *getattr(raised, "place", ())), str(raised))
        if error["type"] == "missing":
            raise document.error(place, f"the key {place[-1]!r} is missing")
        wanted = EXPECTED.get(error["type"], error["msg"].replace("Input should be", "a value that is"))
        raise document.error(place, f"expected {wanted}, found {describe(error['input'])}")


def parameter_model(name: str, rules: Mapping[str, Rule]) -> Any:
    """A model with an optional key for each parameter."""
    fields: dict[str, Any] = {
        key: (
            Annotated[
                Any, PlainValidator(partial(parse_parameter, key, rule)), WithJsonSchema(rule_schema(rule))
            ],
            Field(default_factory=type(None), description=rule.meaning),
        )
        for key, rule in rules.items()
    }
    return create_model(name, __base__=Model, **fields)


def parse_parameter(name: str, rule: Rule, value: Any) -> Setting:
    return rule.check(name, PARSERS[rule.kind](value))


def rule_schema(rule: Rule) -> dict[str, Any]:
    if rule.kind is str:
        return {"enum": list(rule.choices)} if rule.choices else {"type": "string"}
    if rule.kind is bool:
        return {"type": "boolean"}
    schema = numeric_schema("integer" if rule.kind is int else "number")
    keys = {"[": "minimum", "(": "exclusiveMinimum", "]": "maximum", ")": "exclusiveMaximum"}
    for bracket, end in zip((rule.interval[0], rule.interval[-1]), rule.ends, strict=True):
        if abs(end) < float("inf"):
            schema[keys[bracket]] = end
    return schema
