"""The model of a problem file."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, PlainValidator, WithJsonSchema, model_validator

from asem_cli.engine.core.errors import InputError, unknown
from asem_cli.engine.core.gateway import EQUALITY_TOLERANCE
from asem_cli.engine.core.parameters import Parameters
from asem_cli.engine.core.pareto import MAX_OBJECTIVES
from asem_cli.engine.core.question import Numbers
from asem_cli.engine.core.space import MAX_VARIABLES
from asem_cli.engine.methods.registry import DEFAULT_METHOD, METHODS, method_parameters
from asem_cli.files.fields import (
    DECIMAL,
    SWITCHES,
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
from asem_cli.problem.designs import Designs
from asem_cli.problem.goal import Goal
from asem_cli.problem.settings import Inputs, Settings, parse_fidelities, parse_scenarios, parse_was
from asem_cli.problem.spread import Uncertain
from asem_cli.problem.tables import parse_data
from asem_cli.problem.variables import Variable
from asem_cli.simulator.arguments import BUILT_IN_PLACEHOLDERS, SEED, WORKER, Arguments
from asem_cli.simulator.readers import ANY_SIZE, Reader
from asem_cli.simulator.shell import find_expansion, find_operator, unquoted
from asem_cli.simulator.sources import plain_name
from asem_cli.system import system

Function = str | Callable[..., Any]
MAX_CONSTRAINTS = 10_000
# NOMAD's BB_OUTPUT_TYPE words.
OBJECTIVE_WORD = "OBJ"
CONSTRAINT_WORDS = ("PB", "EB", "CSTR", "F")
IGNORED_WORDS = ("NOTHING", "EXTRA_O", "-", "CNT_EVAL", "BBO_UNDEFINED")


def parse_words(value: Any) -> list[str]:
    """A list of words, or one line split as a shell would split it."""
    words = list(map(parse_text, value)) if isinstance(value, list) else [*system.lexer(parse_text(value))]
    if not words:
        raise ValueError("expected at least one word, found none")
    return words


def parse_function(value: Any) -> Function:
    if callable(value):
        return value  # type: ignore[no-any-return]
    if not re.fullmatch(r".+\.py:\w+", parse_text(value)):
        raise ValueError(f"expected a function as FILE.py:NAME, found {value!r}")
    return str(value)


def parse_constraints(value: Any) -> int | Function:
    if not DECIMAL.fullmatch(str(value)):
        return parse_function(value)
    count = parse_integer(value)
    if not 0 <= count <= MAX_CONSTRAINTS:
        raise ValueError(f"the count must be from 0 to the limit of {MAX_CONSTRAINTS:,}, not {value}")
    return count


def parse_objectives(value: Any) -> list[str]:
    return [
        parse_text(each) for each in (value if isinstance(value, list) else [value] * (value is not None))
    ]


def parse_maximize(value: Any) -> bool | list[str]:
    return SWITCHES[str(value).lower()] if str(value).lower() in SWITCHES else parse_objectives(value)


def stay_relative(name: str) -> str:
    if Path(name).anchor:
        raise ValueError(f"{name} lies outside the call's folder; give its path from the problem file")
    return name


def parse_command(value: Any) -> str | list[str]:
    words = parse_words(value) if isinstance(value, list) or not parse_text(value).strip() else None
    return words or parse_text(value)


CommandLine = Annotated[
    str | list[str], PlainValidator(parse_command), WithJsonSchema({"type": ["string", "array"]})
]
Words = Annotated[list[str], BeforeValidator(parse_words), WithJsonSchema({"type": ["string", "array"]})]
Constraints = Annotated[
    int | Function, PlainValidator(parse_constraints), WithJsonSchema({"type": ["integer", "string"]})
]
Objective = Annotated[Function, PlainValidator(parse_function), WithJsonSchema({"type": "string"})]
Minimize = Annotated[
    list[str], PlainValidator(parse_objectives), WithJsonSchema({"type": ["string", "array"]})
]
Maximize = Annotated[
    bool | list[str], PlainValidator(parse_maximize), WithJsonSchema({"type": ["boolean", "string", "array"]})
]
Formula = Annotated[
    str, BeforeValidator(lambda value: parse_text(str(value) if isinstance(value, int | float) else value))
]
Data = Annotated[
    Any, PlainValidator(parse_data), WithJsonSchema({"type": ["number", "string", "array", "object"]})
]
Scenarios = Annotated[
    list[Inputs], PlainValidator(parse_scenarios), WithJsonSchema({"type": ["string", "array", "object"]})
]
Fidelities = Annotated[list[Inputs], PlainValidator(parse_fidelities), WithJsonSchema({"type": "array"})]
Was = Annotated[Inputs, PlainValidator(parse_was), WithJsonSchema({"type": "object"})]
Options = parameter_model(
    "Options", {name: rule for kind in METHODS.values() for name, rule in kind.rules().items()}
)


class ProblemFile(Model):
    """A problem for `asem solve`. It runs the code that it names."""

    title: Text | None = None
    variables: dict[str, Variable]
    scenarios: Scenarios = []
    """The limits hold in each: every combination of some lists, a list of mappings, or a CSV file."""
    uncertain: dict[str, Uncertain] = {}
    """Inputs that nobody chooses. `chance` draws them, and other formulas see their means."""
    fidelities: Fidelities = []
    """The inputs of each version of the model, with its `cost`. The last is the truth, and costs 1."""
    was: Was = {}
    """The value that an input of those three had in earlier calls, when it was a constant."""
    objective: Objective | None = None
    """FILE.py:NAME, a function that takes the variables by name."""
    command: CommandLine | None = None
    """A program to run for each point, with {NAME}, {seed}, {worker}, {input}, {output} or {python} in it."""
    shell: Switch = False
    """sh runs the command, with pipes, < and &&. Values stay text."""
    private: Switch = False
    """Each call runs in a copy of the problem's folder, as it does with `templates`."""
    templates: Annotated[list[Annotated[Text, AfterValidator(stay_relative)]], OneOrMany(or_none=True)] = []
    """Jinja2 decks. Each call runs in a folder of its own, which holds them and the `files`."""
    results: dict[str, Reader] = {}
    """Where the command's results are found, by name. For a Python function, only their `size`."""
    data: dict[str, Data] = {}
    """Constants for formulas and decks: a number, a list, or a CSV file."""
    formulas: dict[str, Formula] = {}
    """Named values, shown beside the results. One may use another."""
    minimize: Minimize = []
    """A result or a formula, or a list of them. With `maximize`, there may be up to four objectives."""
    subject_to: Annotated[list[Text], OneOrMany(or_none=True)] = []
    """Limits, such as mass <= 2.5 or cutoff == 1000 +- 5.

    One that names no result is a rule, which every call keeps.
    """
    equality_tolerance: Positive = EQUALITY_TOLERANCE
    """By how much a limit with == and no +- may be missed. By default a millionth of its sides."""
    constraints: Constraints | None = None
    """FILE.py:NAME, or how many values follow the objective. A point is feasible when all are <= 0."""
    outputs: Words | None = None
    """The order of the command's values, in the words of NOMAD's BB_OUTPUT_TYPE."""
    timeout: Positive | None = None
    """Seconds for one call of the command."""
    files: Annotated[list[Text], OneOrMany(or_none=True)] = []
    """Other files or folders that the model reads."""
    links: Annotated[list[Text], OneOrMany(or_none=True)] = []
    """Like `files`, but linked and not copied: for large inputs that are only read."""
    known: Text | None = None
    """A CSV file of earlier evaluations, with the columns of evaluations.csv."""
    jobs: Count | None = None
    """Calls at a time. By default one, or with a cluster one for each of its threads."""
    maximize: Maximize = False
    """Like `minimize`, or true for an objective with no name."""
    noisy: Switch = False
    """The same point may give another value. The result is then a mean over several calls."""
    target: Number | None = None
    """Stop at the first feasible value as good as this."""
    minimum: Number | None = None
    """The best value, if it is known. An experiment measures its runs against it, and no solver sees it."""
    max_evaluations: Count | None = None
    time_limit: Positive | None = None
    """Seconds after which no new evaluation starts."""
    method: Annotated[Text, WithJsonSchema({"enum": list(METHODS)})] = DEFAULT_METHOD
    options: Options | None = None  # type: ignore[valid-type]
    """The method's parameters."""
    seed: Natural = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 < sum(each.size or 1 for each in self.variables.values()) <= MAX_VARIABLES:
            raise Fault(f"give from 1 variable to the limit of {MAX_VARIABLES:,}", "variables")
        if self.objective is not None and self.command is not None:
            raise Fault("give either `objective` or `command`", "command")
        self._check_inputs()
        if self.command:
            self._check_command()
        for key in ("timeout", "outputs", "templates", "shell", "private"):
            if self.objective and getattr(self, key):
                raise Fault(f"{key} applies to a command, not to a Python function", key)
        for name, reader in self.results.items():
            if self.objective and not reader.is_size_alone:
                raise Fault(
                    "a Python function returns its results, so only their `size` applies", "results", name
                )
            if self.command and reader.is_size_alone:
                raise Fault("give one of `match`, `key` and `column`", "results", name)
        self._check_objectives()
        self._check_names()
        try:
            self.parameters()
        except InputError as error:
            raise Fault(str(error), "options" if self.method.lower() in METHODS else "method") from None
        return self

    def _check_objectives(self) -> None:
        if self.minimize and self.maximize is True:
            raise Fault("with `minimize`, `maximize` takes the name of another objective", "maximize")
        texts, key = [text for text, _ in self.objectives], "maximize" if self.maximize else "minimize"
        if len(texts) > MAX_OBJECTIVES:
            cause = (
                f"there are {len(texts)} objectives, and the limit is {MAX_OBJECTIVES}; "
                "make the others limits"
            )
            raise Fault(cause, key)
        for text in {text for text in texts if texts.count(text) > 1}:
            raise Fault(f"{text} is an objective twice", key)
        if len(texts) > 1 and self.target is not None:
            raise Fault("a target takes one objective only; write it as a limit under `subject_to`", "target")
        if len(texts) > 1 and self.given_options().get("without", "none") != "none":
            raise Fault("the search for a front has no part to leave out", "options", "without")
        if len(texts) > 1 and self.method.lower() == "asem":
            raise Fault("the paper's method takes one objective only; use asem-plus", "method")

    def _check_inputs(self) -> None:
        owners = dict.fromkeys(self.variables, "a variable") | dict.fromkeys(self.results, "a result")
        owners |= {
            name: f"an entry of `{key}`" for key in ("data", "formulas") for name in getattr(self, key)
        }
        owners |= dict.fromkeys(BUILT_IN_PLACEHOLDERS if self.command else (), "a placeholder")
        for key, names in self.settings.keys.items():
            for name in names:
                if name in owners:
                    raise Fault(f"{owners[name]} has the name {name} already", key)
                owners[name] = f"an input of `{key}`"
        self.settings.earlier(self.was)
        if (count := self.settings.count) > (self.max_evaluations or count):
            cause = f"the result is called in each of the {count:,} scenarios, so it must allow as many"
            raise Fault(cause, "max_evaluations")

    def _check_names(self) -> None:
        owners = dict.fromkeys(self.variables, "a variable")
        for key in ("data", "formulas"):
            for name in getattr(self, key):
                if owner := owners.get(name) or ("a result" if name in self.results else None):
                    raise Fault(f"{owner} has this name already", key, name)
                owners[name] = "an entry of `data`"
        objective, key = self.objective_text, "minimize" if self.minimize else "maximize"
        if objective is None:
            if self.results:
                raise Fault("name the objective with `minimize: NAME` or `maximize: NAME`", "results")
            return
        if self.outputs or isinstance(self.constraints, int):
            cause = "named results have no order; write their limits under `subject_to`"
            raise Fault(cause, "outputs" if self.outputs else "constraints")
        if self.command and not self.results:
            raise Fault(f"say under `results` where the command gives {objective}", key)
        for name, reader in self.results.items():
            try:
                stay_relative(reader.file if reader.file and self.is_private else "")
            except ValueError as error:
                raise Fault(str(error), "results", name, "file") from None

    def _check_shell(self) -> None:
        if self.shell and not isinstance(self.command, str):
            raise Fault("with `shell`, write the command as one text, and not as a list", "command")
        if isinstance(self.command, list):
            for word in filter(re.compile(r"\$[A-Za-z_]\w*").fullmatch, self.command):
                raise Fault(
                    f"{word} needs a shell; write the command as one text, with `shell: true`", "command"
                )
        if self.shell or not isinstance(self.command, str):
            return
        plain = Arguments([], self.received, in_shell=True).blanked(self.command)
        if found := find_operator(plain) or find_expansion(plain):
            cure = "add `shell: true`, or put it in single quotes if it is meant as an argument"
            raise Fault(f"{found} needs a shell; {cure}", "command")
        try:
            list(system.lexer(self.command))
        except ValueError as error:
            raise Fault(str(error), "command") from None

    def _check_command(self) -> None:
        self._check_shell()
        for name in set(self.variables) & set(BUILT_IN_PLACEHOLDERS):
            raise Fault(
                f"{{{name}}} has its own meaning in a command; rename the variable", "variables", name
            )
        known = [*self.received, *BUILT_IN_PLACEHOLDERS, SEED, WORKER]
        for name in sorted(self.arguments().used().difference(known)):
            cause = f"{unknown('placeholder', name, known)} (write {{{{ and }}}} for plain braces)"
            raise Fault(cause, "command")
        start = self.designs.given(self.designs.start, list) | self.settings.inputs()
        try:
            self.arguments().fill(dict.fromkeys(known, 0) | start)
            for texts in self._texts_given():
                self.arguments().fill(dict.fromkeys(known, 0) | start | texts)
        except LookupError as error:
            raise Fault(error.args[0], "command") from None
        except ValueError as error:
            lead = (
                "" if str(error).startswith("cmd") else "a placeholder's format does not suit its variable: "
            )
            raise Fault(f"{lead}{error}", "command") from None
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

    def _texts_given(self) -> Iterator[dict[str, Any]]:
        """Each label and row that the command may get, by its name, since a shell may not take every text."""
        designs = self.designs
        for name, variable in self.variables.items():
            for value in variable.listed if variable.labels() and name in self.arguments().used() else ():
                design = designs.start | {name: [value] * variable.size if variable.size else value}
                yield {name: designs.given(design, list)[name]}
        for name, offered in self.settings.offered().items():
            yield from ({name: each} for each in offered.get(None, []) if isinstance(each, str))

    def arguments(self, words: list[str] | None = None) -> Arguments:
        """`words` replace the command's own. Each item of a list is one argument, as a quoted word is."""
        bare = unquoted(self.command).split() if isinstance(self.command, str) else []
        return Arguments(words or self.command_template(), self.received, in_shell=self.shell, unquoted=bare)

    def command_template(self) -> list[str]:
        """The command's words, or for a shell its whole text as one."""
        if isinstance(self.command, str):
            return [self.command] if self.shell else list(system.lexer(self.command))
        return list(self.command or [])

    def command_words(self) -> list[str]:
        """As far as they can be told apart without running a shell."""
        if not self.shell:
            return self.command_template()
        try:
            return list(system.lexer(str(self.command), parts_operators=True)) or [""]
        except ValueError:
            return str(self.command).split()

    @property
    def is_private(self) -> bool:
        """Whether each call has a folder of its own."""
        return self.private or bool(self.templates)

    @cached_property
    def designs(self) -> Designs:
        return Designs(self.variables)

    @cached_property
    def settings(self) -> Settings:
        return Settings(self.scenarios, self.uncertain, self.fidelities)

    @property
    def received(self) -> list[str]:
        """The names that the model is given."""
        return [*self.variables, *self.settings.names]

    @property
    def objectives(self) -> list[tuple[str, bool]]:
        """Those that have a name, each with whether it is maximised."""
        maximised = self.maximize if isinstance(self.maximize, list) else []
        return [*((text, False) for text in self.minimize), *((text, True) for text in maximised)]

    @property
    def objective_text(self) -> str | None:
        """Of the first."""
        return next((text for text, _ in self.objectives), None)

    def goal(self, returned: Iterable[str], row_places: Mapping[str, Sequence[str]]) -> Goal:
        """`returned` are results that a function is known to give."""
        return Goal(
            self.designs,
            self.objective_text,
            bool(self.maximize) and not self.minimize,
            self.subject_to,
            self.equality_tolerance if "equality_tolerance" in self.model_fields_set else None,
            self.formulas,
            self.data,
            [name for name in (*self.results, *returned) if name not in self.variables],
            is_open=self.objective_text is not None and not self.command,
            further=self.objectives[1:],
            sizes={
                name: int(each.size)
                for name, each in self.results.items()
                if each.size and each.size != ANY_SIZE
            },
            settings=self.settings,
            is_strict=True,
            row_places=row_places,
        )

    def output_words(self) -> list[str]:
        """What each value that the objective or command gives stands for."""
        count = self.constraints if isinstance(self.constraints, int) else 0
        return [word.upper() for word in self.outputs or [OBJECTIVE_WORD] + [CONSTRAINT_WORDS[0]] * count]

    def split_outputs(self, values: Sequence[float]) -> tuple[float, Numbers]:
        words = self.output_words()
        limits = (value for word, value in zip(words, values, strict=True) if word in CONSTRAINT_WORDS)
        return values[words.index(OBJECTIVE_WORD)], tuple(limits)

    def count_positional_constraints(self) -> int:
        return sum(word in CONSTRAINT_WORDS for word in self.output_words())

    def count_constraints(self) -> int | None:
        """Of those with no name. None if a function decides."""
        return None if "constraints" in self.function_keys() else self.count_positional_constraints()

    def function_keys(self) -> list[str]:
        return [key for key in ("objective", "constraints") if not isinstance(getattr(self, key), int | None)]

    def callables(self) -> dict[str, Callable[..., Any]]:
        """The functions that are given as they are, and not by their file."""
        return {key: getattr(self, key) for key in self.function_keys() if callable(getattr(self, key))}

    def function_files(self) -> dict[str, Path]:
        references = {key: getattr(self, key) for key in self.function_keys()}
        return {
            key: Path(each.rpartition(":")[0]) for key, each in references.items() if isinstance(each, str)
        }

    def labels(self) -> list[str]:
        return [each for variable in self.variables.values() for each in variable.labels()]

    def texts_given(self) -> list[str]:
        """List each text that the model may be given, any of which may name a file."""
        listed = (
            cells
            for columns in (self.designs.offered() | self.settings.offered()).values()
            for cells in columns.values()
        )
        tables = (
            each if isinstance(each, dict) else {None: each} for each in self.data.values() if self.command
        )
        data = (cells for table in tables for cells in table.values() if isinstance(cells, list))
        return list(
            dict.fromkeys(each for cells in (*listed, *data) for each in cells if isinstance(each, str))
        )

    def result_files(self) -> set[str]:
        return {plain_name(reader.file) for reader in self.results.values() if reader.file}

    def given_options(self) -> dict[str, Any]:
        options: Any = self.options
        return dict(options.model_dump(exclude_unset=True)) if options else {}

    def parameters(self) -> Parameters:
        return method_parameters(self.method, self.given_options())
