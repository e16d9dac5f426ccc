"""This module defines the schema of a problem file, and the checks that need nothing but its text.

The docstrings of `ProblemFile` and of its fields are shown to users, in the JSON schema. A simulator gives
its outputs either by name (`results`) or by position, as an objective and some constraint values.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, PlainValidator, WithJsonSchema, model_validator

from asem_cli.engine.core.errors import InputError, unknown_name_message
from asem_cli.engine.core.evaluator import EQUALITY_TOLERANCE
from asem_cli.engine.core.parameters import Parameters
from asem_cli.engine.core.pareto import MAX_OBJECTIVES
from asem_cli.engine.core.problem import Numbers
from asem_cli.engine.core.space import MAX_VARIABLES
from asem_cli.engine.methods.registry import DEFAULT_METHOD, METHODS, method_parameters
from asem_cli.files.fields import (
    BOOLEAN_WORDS,
    DECIMAL,
    BooleanField,
    Count,
    Natural,
    Number,
    OneOrMany,
    Positive,
    Text,
    describe_value,
    parse_integer,
    parse_text,
)
from asem_cli.files.validation import FieldError, StrictModel, parameter_model
from asem_cli.study.problem.context_space import (
    ContextInputs,
    ContextSpace,
    parse_fidelities,
    parse_scenarios,
    parse_was,
)
from asem_cli.study.problem.data_tables import parse_data
from asem_cli.study.problem.design_space import DesignSpace
from asem_cli.study.problem.distributions import UncertainInput
from asem_cli.study.problem.formulation import SEEDED, Formulation
from asem_cli.study.problem.variables import Variable
from asem_cli.study.simulator.command_template import (
    BUILT_IN_PLACEHOLDERS,
    SEED_PLACEHOLDER,
    WORKER_PLACEHOLDER,
    CommandTemplate,
)
from asem_cli.study.simulator.readers import ANY_SIZE, Reader
from asem_cli.study.simulator.shell_syntax import blank_quoted, find_expansion, find_operator
from asem_cli.study.simulator.source_files import portable_path
from asem_cli.system import system

FunctionReference = str | Callable[..., Any]
MAX_CONSTRAINTS = 10_000
# `outputs` takes these words of NOMAD's BB_OUTPUT_TYPE.
OBJECTIVE_OUTPUT_TYPE = "OBJ"
CONSTRAINT_OUTPUT_TYPES = ("PB", "EB", "CSTR", "F")
IGNORED_OUTPUT_TYPES = ("NOTHING", "EXTRA_O", "-", "CNT_EVAL", "BBO_UNDEFINED")
SHELL_VARIABLE = re.compile(r"\$[A-Za-z_]\w*")


def parse_words(value: Any) -> list[str]:
    """Parse a list of words, or split one line as a shell would."""
    if isinstance(value, list):
        words = list(map(parse_text, value))
    else:
        words = list(system.shell_lexer(parse_text(value)))
    if not words:
        raise ValueError("expected at least one word, found none")
    return words


def parse_function(value: Any) -> FunctionReference:
    if callable(value):
        return value  # type: ignore[no-any-return]
    if not re.fullmatch(r".+\.py:\w+", parse_text(value)):
        raise ValueError(f"expected a function as FILE.py:NAME, found {value!r}")
    return str(value)


def parse_constraints(value: Any) -> int | FunctionReference:
    """Parse `constraints`: the number of values that follow the objective, or a function."""
    if not DECIMAL.fullmatch(str(value)):
        return parse_function(value)
    count = parse_integer(value)
    if not 0 <= count <= MAX_CONSTRAINTS:
        raise ValueError(f"the count must be from 0 to the limit of {MAX_CONSTRAINTS:,}, not {value}")
    return count


def parse_objectives(value: Any) -> list[str]:
    if value is None:
        return []
    return list(map(parse_text, value)) if isinstance(value, list) else [parse_text(value)]


def parse_maximize(value: Any) -> bool | list[str]:
    """Parse `maximize`: a boolean for an objective with no name, or else objectives."""
    word = str(value).lower()
    return BOOLEAN_WORDS[word] if word in BOOLEAN_WORDS else parse_objectives(value)


def parse_noisy(value: Any) -> bool | str:
    word = str(value).lower()
    if word != SEEDED and word not in BOOLEAN_WORDS:
        raise ValueError(f"expected true, false or {SEEDED}, found {describe_value(value)}")
    return BOOLEAN_WORDS.get(word, SEEDED)


def require_relative_path(name: str) -> str:
    if Path(name).anchor:
        raise ValueError(f"{name} lies outside the evaluation's folder; give its path from the problem file")
    return name


def parse_command(value: Any) -> str | list[str]:
    """Parse `command`: a list of words, or one text, which stays whole since a shell may get it."""
    if isinstance(value, list) or not parse_text(value).strip():
        return parse_words(value)  # This refuses an empty command.
    return parse_text(value)


CommandField = Annotated[
    str | list[str], PlainValidator(parse_command), WithJsonSchema({"type": ["string", "array"]})
]
WordsField = Annotated[list[str], BeforeValidator(parse_words), WithJsonSchema({"type": ["string", "array"]})]
ConstraintsField = Annotated[
    int | FunctionReference,
    PlainValidator(parse_constraints),
    WithJsonSchema({"type": ["integer", "string"]}),
]
ObjectiveField = Annotated[
    FunctionReference, PlainValidator(parse_function), WithJsonSchema({"type": "string"})
]
MinimizeField = Annotated[
    list[str], PlainValidator(parse_objectives), WithJsonSchema({"type": ["string", "array"]})
]
MaximizeField = Annotated[
    bool | list[str], PlainValidator(parse_maximize), WithJsonSchema({"type": ["boolean", "string", "array"]})
]
NoisyField = Annotated[
    bool | str, PlainValidator(parse_noisy), WithJsonSchema({"enum": [False, True, SEEDED]})
]
FormulaField = Annotated[
    str, BeforeValidator(lambda value: parse_text(str(value) if isinstance(value, int | float) else value))
]
DataField = Annotated[
    Any, PlainValidator(parse_data), WithJsonSchema({"type": ["number", "string", "array", "object"]})
]
ScenariosField = Annotated[
    list[ContextInputs],
    PlainValidator(parse_scenarios),
    WithJsonSchema({"type": ["string", "array", "object"]}),
]
FidelitiesField = Annotated[
    list[ContextInputs], PlainValidator(parse_fidelities), WithJsonSchema({"type": "array"})
]
WasField = Annotated[ContextInputs, PlainValidator(parse_was), WithJsonSchema({"type": "object"})]
Options = parameter_model(
    "Options", {name: spec for method in METHODS.values() for name, spec in method.specifications().items()}
)


class ProblemFile(StrictModel):
    """A problem for `asem solve`. It runs the code that it names."""

    title: Text | None = None
    variables: dict[str, Variable]
    scenarios: ScenariosField = []
    """The constraints hold in each. Give lists to combine, a list of mappings, or a CSV file."""
    uncertain: dict[str, UncertainInput] = {}
    """Inputs that nobody chooses. `chance` draws them, and other formulas see their means."""
    fidelities: FidelitiesField = []
    """The inputs of each version of the simulator, with its `cost`. The last is the truth, and costs 1."""
    was: WasField = {}
    """The value that an input of those three had in earlier evaluations, when it was a constant."""
    objective: ObjectiveField | None = None
    """FILE.py:NAME, a function that takes the variables by name."""
    command: CommandField | None = None
    """A program to run for each point, with {NAME}, {seed}, {worker}, {input}, {output} or {python} in it."""
    shell: BooleanField = False
    """sh runs the command, with pipes, < and &&. Values stay text."""
    private: BooleanField = False
    """Each evaluation runs in a copy of the problem's folder, as it does with `templates`."""
    templates: Annotated[
        list[Annotated[Text, AfterValidator(require_relative_path)]], OneOrMany(allow_empty=True)
    ] = []
    """Jinja2 decks. Each evaluation runs in a folder of its own, which holds them and the `files`."""
    results: dict[str, Reader] = {}
    """Where the command's outputs are found, by name. For a Python function, only their `size`."""
    data: dict[str, DataField] = {}
    """Constants for formulas and decks: a number, a list, or a CSV file."""
    formulas: dict[str, FormulaField] = {}
    """Named values, shown beside the outputs. One may use another."""
    minimize: MinimizeField = []
    """An output or a formula, or a list of them. With `maximize`, there may be up to four objectives."""
    subject_to: Annotated[list[Text], OneOrMany(allow_empty=True)] = []
    """Constraints, such as mass <= 2.5 or cutoff == 1000 +- 5.

    One that names no output is an a priori constraint, which every evaluated design meets.
    """
    equality_tolerance: Positive = EQUALITY_TOLERANCE
    """By how much a constraint with == and no +- may be missed. By default a millionth of its sides."""
    constraints: ConstraintsField | None = None
    """FILE.py:NAME, or how many values follow the objective. A point is feasible when all are <= 0."""
    outputs: WordsField | None = None
    """The order of the command's values, in the words of NOMAD's BB_OUTPUT_TYPE."""
    timeout: Positive | None = None
    """Seconds for one evaluation of the command."""
    files: Annotated[list[Text], OneOrMany(allow_empty=True)] = []
    """Other files or folders that the simulator reads."""
    links: Annotated[list[Text], OneOrMany(allow_empty=True)] = []
    """Like `files`, but linked and not copied: for large inputs that are only read."""
    known: Text | None = None
    """A CSV file of earlier evaluations, with the columns of evaluations.csv."""
    jobs: Count | None = None
    """Evaluations at a time. By default one, or with a cluster one for each of its threads."""
    maximize: MaximizeField = False
    """Like `minimize`, or true for an objective with no name."""
    noisy: NoisyField = False
    """True if the same design may give another value, or `seeded` if its seed decides that value."""
    target: Number | None = None
    """Stop at the first feasible value as good as this."""
    minimum: Number | None = None
    """The best value, if it is known. An experiment measures its runs against it, and no solver sees it."""
    truth: ObjectiveField | None = None
    """FILE.py:NAME, a function that gives the outputs without their noise. It scores an experiment."""
    max_evaluations: Count | None = None
    time_limit: Positive | None = None
    """Seconds after which no new evaluation starts."""
    method: Annotated[Text, WithJsonSchema({"enum": list(METHODS)})] = DEFAULT_METHOD
    options: Options | None = None  # type: ignore[valid-type]
    """The method's parameters."""
    seed: Natural = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 < sum(variable.size or 1 for variable in self.variables.values()) <= MAX_VARIABLES:
            raise FieldError(f"give from 1 variable to the limit of {MAX_VARIABLES:,}", "variables")
        if self.objective is not None and self.command is not None:
            raise FieldError("give either `objective` or `command`", "command")
        if self.truth and not self.noisy:
            raise FieldError("only a noisy problem has a `truth`; add `noisy: true`", "truth")
        self._check_context_inputs()
        if self.command:
            self._check_command()
        if self.objective:
            self._check_function()
        self._check_objectives()
        self._check_unique_names()
        self._check_named_outputs()
        try:
            self.method_parameters()
        except InputError as error:
            raise FieldError(str(error), "options" if self.method.lower() in METHODS else "method") from None
        return self

    def _check_function(self) -> None:
        """Refuse what applies only to a command."""
        for key in ("timeout", "outputs", "templates", "shell", "private"):
            if getattr(self, key):
                raise FieldError(f"{key} applies to a command, not to a Python function", key)
        for name, reader in self.results.items():
            if not reader.reads_nothing:
                cause = "a Python function returns its outputs, so only their `size` and `names` apply"
                raise FieldError(cause, "results", name)

    def _check_objectives(self) -> None:
        """Check that the objectives are distinct and few, and that the other keys allow several."""
        if self.minimize and self.maximize is True:
            raise FieldError("with `minimize`, `maximize` takes the name of another objective", "maximize")
        texts = [text for text, _ in self.objectives]
        if len(texts) <= 1:
            return
        key = "maximize" if self.maximize else "minimize"
        if len(texts) > MAX_OBJECTIVES:
            cause = f"there are {len(texts)} objectives, and the limit is {MAX_OBJECTIVES}"
            raise FieldError(f"{cause}; make the others constraints", key)
        for text in texts:
            if texts.count(text) > 1:
                raise FieldError(f"{text} is an objective twice", key)
        if self.target is not None:
            cause = "a target takes one objective only; write it as a constraint under `subject_to`"
            raise FieldError(cause, "target")
        if self.given_options().get("without", "none") != "none":
            raise FieldError("the search for a front has no part to leave out", "options", "without")
        if self.method.lower() == "asem":
            raise FieldError("the paper's method takes one objective only; use asem-plus", "method")

    def _check_context_inputs(self) -> None:
        """Check that the contexts' inputs have names of their own, and that `was` and the budget fit them."""
        owners = dict.fromkeys(self.variables, "a variable") | dict.fromkeys(self.results, "an output")
        owners |= dict.fromkeys(self.data, "an entry of `data`")
        owners |= dict.fromkeys(self.formulas, "an entry of `formulas`")
        if self.command:
            owners |= dict.fromkeys(BUILT_IN_PLACEHOLDERS, "a placeholder")
        for key, names in self.context_space.input_names_by_key.items():
            for name in names:
                if name in owners:
                    raise FieldError(f"{owners[name]} has the name {name} already", key)
                owners[name] = f"an input of `{key}`"
        self.context_space.resolve_earlier_inputs(self.was)
        n_scenarios = self.context_space.n_scenarios
        if self.max_evaluations and self.max_evaluations < n_scenarios:
            cause = f"the result is evaluated in each of the {n_scenarios:,} scenarios, so allow as many"
            raise FieldError(cause, "max_evaluations")

    def _check_unique_names(self) -> None:
        """Refuse data and formulas that have the name of something else."""
        owners = dict.fromkeys(self.results, "an output") | dict.fromkeys(self.variables, "a variable")
        for key in ("data", "formulas"):
            for name in getattr(self, key):
                if name in owners:
                    raise FieldError(f"{owners[name]} has this name already", key, name)
                owners[name] = f"an entry of `{key}`"

    def _check_named_outputs(self) -> None:
        """Check that outputs are either named or positional, and that a command's named ones can be read."""
        objective = self.first_objective_text
        if objective is None:
            if self.results:
                raise FieldError("name the objective with `minimize: NAME` or `maximize: NAME`", "results")
            return
        if self.outputs or isinstance(self.constraints, int):
            cause = "named outputs have no order; write their constraints under `subject_to`"
            raise FieldError(cause, "outputs" if self.outputs else "constraints")
        if self.command and not self.results:
            key = "minimize" if self.minimize else "maximize"
            raise FieldError(f"say under `results` where the command gives {objective}", key)
        for name, reader in self.results.items():
            if reader.file and self.uses_private_folder:
                try:
                    require_relative_path(reader.file)
                except ValueError as error:
                    raise FieldError(str(error), "results", name, "file") from None

    def _check_command(self) -> None:
        self._check_shell()
        self._check_placeholders()
        if self.outputs is not None:
            self._check_output_types()
        for name, reader in self.results.items():
            if reader.reads_nothing:
                raise FieldError("give one of `match`, `key` and `column`", "results", name)

    def _check_shell(self) -> None:
        """Check that a command for a shell is one text, and that any other has no shell syntax in it."""
        if not isinstance(self.command, str):
            if self.shell:
                raise FieldError("with `shell`, write the command as one text, and not as a list", "command")
            for word in self.template_words():
                if SHELL_VARIABLE.fullmatch(word):
                    cause = f"{word} needs a shell; write the command as one text, with `shell: true`"
                    raise FieldError(cause, "command")
        elif not self.shell:
            template = CommandTemplate([], self.simulator_input_names, in_shell=True)
            blanked_command = template.blank_placeholders(self.command)
            if shell_syntax := find_operator(blanked_command) or find_expansion(blanked_command):
                remedy = "add `shell: true`, or put it in single quotes if it is meant as an argument"
                raise FieldError(f"{shell_syntax} needs a shell; {remedy}", "command")
            try:
                list(system.shell_lexer(self.command))
            except ValueError as error:
                raise FieldError(str(error), "command") from None

    def _check_placeholders(self) -> None:
        """Check that the command's placeholders are known, and that it renders with every label."""
        for name in self.variables:
            if name in BUILT_IN_PLACEHOLDERS:
                cause = f"{{{name}}} has its own meaning in a command; rename the variable"
                raise FieldError(cause, "variables", name)
        template = self.argument_template()
        built_in_names = [*BUILT_IN_PLACEHOLDERS, SEED_PLACEHOLDER, WORKER_PLACEHOLDER]
        known_names = [*self.simulator_input_names, *built_in_names]
        if unknown_names := template.placeholder_names().difference(known_names):
            cause = unknown_name_message("placeholder", min(unknown_names), known_names)
            raise FieldError(f"{cause} (write {{{{ and }}}} for plain braces)", "command")
        values = dict.fromkeys(known_names, 0) | self.start_arguments()
        try:
            template.render(values)
            for texts in self._text_arguments():
                template.render(values | texts)
        except LookupError as error:
            raise FieldError(error.args[0], "command") from None
        except ValueError as error:
            # The refusal of a text by the Windows shell, cmd, is a whole message already.
            is_from_cmd = str(error).startswith("cmd")
            prefix = "" if is_from_cmd else "a placeholder's format does not suit its variable: "
            raise FieldError(f"{prefix}{error}", "command") from None

    def _check_output_types(self) -> None:
        """Check that `outputs` has only supported words, and one objective."""
        if isinstance(self.constraints, int):
            raise FieldError("`outputs` already says how many constraints there are", "constraints")
        supported_types = (OBJECTIVE_OUTPUT_TYPE, *CONSTRAINT_OUTPUT_TYPES, *IGNORED_OUTPUT_TYPES)
        for output_type in self.output_types():
            if output_type not in supported_types:
                cause = f"the output type {output_type!r} is not supported; use {', '.join(supported_types)}"
                raise FieldError(cause, "outputs")
        if self.output_types().count(OBJECTIVE_OUTPUT_TYPE) != 1:
            raise FieldError(f"exactly one output must be {OBJECTIVE_OUTPUT_TYPE}", "outputs")

    def _text_arguments(self) -> Iterator[dict[str, Any]]:
        """Yield {name: value} for each label and row that the command may get, as a shell may refuse some."""
        design_space = self.design_space
        for name, variable in self.variables.items():
            if variable.labels() and name in self.argument_template().placeholder_names():
                for value in variable.listed_values:
                    design = design_space.start | {name: [value] * variable.size if variable.size else value}
                    yield {name: design_space.simulator_arguments(design, list)[name]}
        for name, listed in self.context_space.listed_values().items():
            yield from ({name: value} for value in listed.get(None, []) if isinstance(value, str))

    def start_arguments(self) -> dict[str, Any]:
        """Return what a command or a deck gets at the stated start, in the first nominal context."""
        arguments = self.design_space.simulator_arguments(self.design_space.start, list)
        return arguments | self.context_space.nominal_inputs()

    def argument_template(self, words: list[str] | None = None) -> CommandTemplate:
        """Return the template that renders the command's arguments, from `words` or else from its own words.

        If the command is a list, each item is one argument, as a quoted word is.
        """
        unquoted_words = blank_quoted(self.command).split() if isinstance(self.command, str) else []
        return CommandTemplate(
            words or self.template_words(),
            self.simulator_input_names,
            in_shell=self.shell,
            unquoted=unquoted_words,
        )

    def template_words(self) -> list[str]:
        """Return the command's words with their placeholders, or for a shell its whole text as one word."""
        if isinstance(self.command, str):
            return [self.command] if self.shell else list(system.shell_lexer(self.command))
        return list(self.command or [])

    def command_words(self) -> list[str]:
        """Return the command's words, as far as they can be told apart without running a shell."""
        if not self.shell:
            return self.template_words()
        try:
            return list(system.shell_lexer(str(self.command), split_operators=True)) or [""]
        except ValueError:
            return str(self.command).split()

    @property
    def uses_private_folder(self) -> bool:
        """Return whether each evaluation runs in a folder of its own."""
        return self.private or bool(self.templates)

    @cached_property
    def design_space(self) -> DesignSpace:
        return DesignSpace(self.variables)

    @cached_property
    def context_space(self) -> ContextSpace:
        return ContextSpace(self.scenarios, self.uncertain, self.fidelities)

    @property
    def simulator_input_names(self) -> list[str]:
        """Return the names of the variables and of the contexts' inputs, which the simulator is given."""
        return [*self.variables, *self.context_space.input_names]

    @property
    def objectives(self) -> list[tuple[str, bool]]:
        """Return (text, is maximised) for each named objective, the minimised ones first."""
        maximised = self.maximize if isinstance(self.maximize, list) else []
        return [*((text, False) for text in self.minimize), *((text, True) for text in maximised)]

    @property
    def first_objective_text(self) -> str | None:
        return next((text for text, _ in self.objectives), None)

    def build_formulation(
        self, returned_names: Iterable[str], row_locations: Mapping[str, Sequence[str]]
    ) -> Formulation:
        """Return the formulation. `returned_names` are outputs that a Python function is known to give."""
        has_tolerance = "equality_tolerance" in self.model_fields_set
        output_names = (*self.results, *returned_names)
        return Formulation(
            design_space=self.design_space,
            objective=self.first_objective_text,
            maximize=bool(self.maximize) and not self.minimize,
            subject_to=self.subject_to,
            equality_tolerance=self.equality_tolerance if has_tolerance else None,
            formulas=self.formulas,
            data=self.data,
            declared_outputs=[name for name in output_names if name not in self.variables],
            allows_undeclared_outputs=self.first_objective_text is not None and not self.command,
            further_objectives=self.objectives[1:],
            output_sizes={
                name: int(reader.size)
                for name, reader in self.results.items()
                if reader.size and reader.size != ANY_SIZE
            },
            output_element_names={
                name: reader.names for name, reader in self.results.items() if reader.names
            },
            context_space=self.context_space,
            noisy=self.noisy,
            is_strict=True,
            row_locations=row_locations,
        )

    def output_types(self) -> list[str]:
        """Return the type of each positional output, in NOMAD's words."""
        if self.outputs:
            return [output_type.upper() for output_type in self.outputs]
        n_constraints = self.constraints if isinstance(self.constraints, int) else 0
        return [OBJECTIVE_OUTPUT_TYPE] + [CONSTRAINT_OUTPUT_TYPES[0]] * n_constraints

    def split_outputs(self, values: Sequence[float]) -> tuple[float, Numbers]:
        """Return the objective and the constraint values among the positional outputs."""
        output_types = self.output_types()
        constraints = (
            value
            for output_type, value in zip(output_types, values, strict=True)
            if output_type in CONSTRAINT_OUTPUT_TYPES
        )
        return values[output_types.index(OBJECTIVE_OUTPUT_TYPE)], tuple(constraints)

    def count_positional_constraints(self) -> int:
        return sum(output_type in CONSTRAINT_OUTPUT_TYPES for output_type in self.output_types())

    def count_constraints(self) -> int | None:
        """Return the number of unnamed constraints, or None if a function of their own decides it."""
        return None if "constraints" in self.function_keys() else self.count_positional_constraints()

    def function_keys(self) -> list[str]:
        """Return those of the keys `objective` and `constraints` that give a Python function."""
        return [key for key in ("objective", "constraints") if not isinstance(getattr(self, key), int | None)]

    def callables(self) -> dict[str, Callable[..., Any]]:
        """Return the functions that are given as objects, and not as FILE.py:NAME, by key."""
        return {key: getattr(self, key) for key in self.function_keys() if callable(getattr(self, key))}

    def function_files(self) -> dict[str, Path]:
        """Return the file of each function that is given as FILE.py:NAME, by key."""
        references = {key: getattr(self, key) for key in self.function_keys()}
        return {
            key: Path(reference.rpartition(":")[0])
            for key, reference in references.items()
            if isinstance(reference, str)
        }

    def labels(self) -> list[str]:
        return [label for variable in self.variables.values() for label in variable.labels()]

    def string_inputs(self) -> list[str]:
        """Return each text that the simulator may be given, any of which may name a file."""
        tables = list((self.design_space.listed_values() | self.context_space.listed_values()).values())
        if self.command:
            # The data reach only a command's decks.
            tables += [entry if isinstance(entry, dict) else {None: entry} for entry in self.data.values()]
        columns = (cells for table in tables for cells in table.values() if isinstance(cells, list))
        return list(dict.fromkeys(cell for cells in columns for cell in cells if isinstance(cell, str)))

    def output_files(self) -> set[str]:
        return {portable_path(reader.file) for reader in self.results.values() if reader.file}

    def given_options(self) -> dict[str, Any]:
        options: Any = self.options
        return dict(options.model_dump(exclude_unset=True)) if options else {}

    def method_parameters(self) -> Parameters:
        return method_parameters(self.method, self.given_options())
