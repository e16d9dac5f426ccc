"""The model of a problem file."""

import re
import shlex
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PlainValidator, WithJsonSchema, model_validator

from asem_cli.engine.errors import InputError, unknown
from asem_cli.engine.methods import DEFAULT_METHOD, METHODS, method_parameters
from asem_cli.engine.parameters import Parameters
from asem_cli.engine.space import Space, Vector, make_space
from asem_cli.files.fields import (
    DECIMAL,
    Count,
    Natural,
    Number,
    OneOrMany,
    Positive,
    Switch,
    Text,
    parse_integer,
    parse_text,
)
from asem_cli.files.models import Fault, Model, parameter_model
from asem_cli.problems.families import MAX_VARIABLES
from asem_cli.problems.variables import Choice, Variable

Design = dict[str, Choice]
MAX_CONSTRAINTS = 10_000
BUILT_IN_PLACEHOLDERS = ("input", "output", "python")
# NOMAD's BB_OUTPUT_TYPE words.
OBJECTIVE_WORD = "OBJ"
CONSTRAINT_WORDS = ("PB", "EB", "CSTR", "F")
IGNORED_WORDS = ("NOTHING", "EXTRA_O", "-", "CNT_EVAL", "BBO_UNDEFINED")


def parse_words(value: Any) -> list[str]:
    """A list of words, or one line split as a shell would split it."""
    words = list(map(parse_text, value)) if isinstance(value, list) else shlex.split(parse_text(value))
    if not words:
        raise ValueError("expected at least one word, found none")
    return words


def parse_function(value: Any) -> str:
    if not re.fullmatch(r".+\.py:\w+", parse_text(value)):
        raise ValueError(f"expected a function as FILE.py:NAME, found {value!r}")
    return str(value)


def parse_constraints(value: Any) -> int | str:
    if not DECIMAL.fullmatch(parse_text(value)):
        return parse_function(value)
    count = parse_integer(value)
    if not 0 <= count <= MAX_CONSTRAINTS:
        raise ValueError(f"the count must be from 0 to the limit of {MAX_CONSTRAINTS:,}, not {value}")
    return count


Words = Annotated[list[str], BeforeValidator(parse_words), WithJsonSchema({"type": ["string", "array"]})]
Constraints = Annotated[
    int | str, PlainValidator(parse_constraints), WithJsonSchema({"type": ["integer", "string"]})
]
Options = parameter_model(
    "Options", {name: rule for kind in METHODS.values() for name, rule in kind.rules().items()}, axes=False
)


class ProblemFile(Model):
    """A problem for `asem solve`. It runs the code that it names."""

    title: Text | None = None
    variables: dict[str, Variable]
    objective: Annotated[str, BeforeValidator(parse_function)] | None = None
    """FILE.py:NAME, a function that takes the variables by name."""
    command: Words | None = None
    """A program to run for each point, with {NAME}, {input}, {output} or {python} in its arguments."""
    constraints: Constraints | None = None
    """FILE.py:NAME, or how many values follow the objective. A point is feasible when all are <= 0."""
    outputs: Words | None = None
    """The order of the command's values, in the words of NOMAD's BB_OUTPUT_TYPE."""
    timeout: Positive | None = None
    """Seconds for one call of the command."""
    files: Annotated[list[Text], OneOrMany()] = []
    """Other files or folders that the model reads."""
    maximize: Switch = False
    noisy: Switch = False
    """Evaluate a point again whenever the method returns to it."""
    target: Number | None = None
    """Stop at the first feasible value as good as this."""
    max_evaluations: Count | None = None
    time_limit: Positive | None = None
    """Seconds after which no new evaluation starts."""
    method: Annotated[Text, WithJsonSchema({"enum": list(METHODS)})] = DEFAULT_METHOD
    options: Options | None = None  # type: ignore[valid-type]
    """The method's parameters."""
    seed: Natural = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 < len(self.variables) <= MAX_VARIABLES:
            raise Fault(f"give from 1 variable to the limit of {MAX_VARIABLES:,}", "variables")
        if (self.objective is None) == (self.command is None):
            raise Fault("give either `objective` or `command`", "command")
        if self.command:
            self._check_command(self.command)
        for key in ("timeout", "outputs"):
            if self.objective and getattr(self, key) is not None:
                raise Fault(f"{key} applies to a command, not to a Python function", key)
        try:
            self.parameters()
        except InputError as error:
            raise Fault(str(error), "options" if self.method.lower() in METHODS else "method") from None
        return self

    def _check_command(self, command: list[str]) -> None:
        for name in set(self.variables) & set(BUILT_IN_PLACEHOLDERS):
            raise Fault(
                f"{{{name}}} has its own meaning in a command; rename the variable", "variables", name
            )
        known = [*self.variables, *BUILT_IN_PLACEHOLDERS]
        used = {match[1] for word in command for match in self.placeholder().finditer(word)} - {None}
        for name in sorted(used.difference(known)):
            cause = f"{unknown('placeholder', name, known)} (write {{{{ and }}}} for plain braces)"
            raise Fault(cause, "command")
        for name in self.variables:
            if name not in used and "input" not in used:
                raise Fault(f"the command never receives {name}; add {{{name}}} or {{input}}", "command")
        if self.outputs is None:
            return
        if isinstance(self.constraints, int):
            raise Fault("`outputs` already says how many constraints there are", "constraints")
        words = (OBJECTIVE_WORD, *CONSTRAINT_WORDS, *IGNORED_WORDS)
        for word in self.output_words():
            if word not in words:
                raise Fault(f"the output type {word!r} is not supported; use {', '.join(words)}", "outputs")
        if self.output_words().count(OBJECTIVE_WORD) != 1:
            raise Fault(f"exactly one output must be {OBJECTIVE_WORD}", "outputs")

    def placeholder(self) -> re.Pattern[str]:
        """Matches a doubled brace, or a name in braces, which is then its first group."""
        names = "|".join(map(re.escape, self.variables))
        return re.compile(rf"\{{\{{|\}}\}}|\{{({names}|[^\W\d]\w*)\}}")

    def output_words(self) -> list[str]:
        """What each value that the objective or command gives stands for."""
        count = self.constraints if isinstance(self.constraints, int) else 0
        return [word.upper() for word in self.outputs or [OBJECTIVE_WORD] + [CONSTRAINT_WORDS[0]] * count]

    def function_keys(self) -> list[str]:
        return [key for key in ("objective", "constraints") if isinstance(getattr(self, key), str)]

    def function_files(self) -> list[Path]:
        return [Path(getattr(self, key).rpartition(":")[0]) for key in self.function_keys()]

    def parameters(self) -> Parameters:
        options: Any = self.options
        return method_parameters(self.method, options.model_dump(exclude_unset=True) if options else {})

    @property
    def sign(self) -> float:
        """The search minimises sign × objective."""
        return -1.0 if self.maximize else 1.0

    def space(self) -> Space:
        parts = [(each.first, each.is_integer, *each.limits) for each in self.variables.values()]
        start, integer, lower, upper = zip(*parts, strict=True)
        return make_space(start, integer, lower, upper, list(self.variables))

    def design(self, point: Vector) -> Design:
        pairs = zip(self.variables.items(), point.tolist(), strict=True)
        return {name: variable.decode(coordinate) for (name, variable), coordinate in pairs}
