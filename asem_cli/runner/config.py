"""This module defines and validates the YAML config of an experiment.

The docstrings of the two pydantic models and of their fields are shown to users, by `asem schema`.
Checks that need the solvers or the user's files are in `plan`.
"""

from itertools import chain
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    GetJsonSchemaHandler,
    PlainValidator,
    SerializerFunctionWrapHandler,
    WithJsonSchema,
    model_serializer,
    model_validator,
)
from pydantic_core import CoreSchema

from asem_cli.engine.core.parameters import ParameterValue
from asem_cli.engine.core.space import MAX_VARIABLES
from asem_cli.files.document import QuotedString
from asem_cli.files.fields import (
    BOOLEAN_WORDS,
    DECIMAL,
    FRACTION,
    Count,
    Natural,
    Naturals,
    Number,
    OneOrMany,
    Positive,
    Text,
    expand_ranges,
    parse_number,
)
from asem_cli.files.validation import FieldError, StrictModel, parameter_json_schema
from asem_cli.runner.budget import BudgetField
from asem_cli.runner.problems import coco, cutest
from asem_cli.runner.problems.families import find_family
from asem_cli.runner.problems.vessel import OPTIMAL_THICKNESSES, vessel_variant
from asem_cli.runner.runs.run import StartSpec
from asem_cli.runner.runs.solvers import PAPER_SOLVER, SOLVERS, canonical_solver_name
from asem_cli.study.problem.domains import parse_variable_value

ReportLayout = Literal["plain", "table2", "table3", "table4", "table5", "targets", "profiles"]
# These are the parameters of all built-in solvers, in their canonical order.
BUILT_IN_PARAMETERS = {
    name: specification
    for solver in SOLVERS.values()
    for name, specification in solver.parameter_specifications().items()
}


def parse_start(value: Any) -> StartSpec:
    if isinstance(value, list):
        return [parse_number(item) for item in value]
    if not isinstance(value, dict):
        return parse_number(value)
    ends = value.get("range")
    if list(value) != ["range"] or not isinstance(ends, list) or len(ends) != 2:
        raise ValueError("expected a number, a list of numbers, or {range: [low, high]}")
    return {"range": [parse_number(end) for end in ends]}


def parse_parameter_value(value: Any) -> ParameterValue:
    """Parse a value by its spelling alone. The plan checks it later, for each solver that receives it."""
    if isinstance(value, str) and not isinstance(value, QuotedString):
        if value.lower() in BOOLEAN_WORDS:
            return BOOLEAN_WORDS[value.lower()]
        if FRACTION.fullmatch(value):
            return parse_number(value)
        first, _, last = value.partition("..")
        if DECIMAL.fullmatch(first.strip()) and DECIMAL.match(last.strip()):
            raise ValueError(
                f"{value} looks like a range, which only `grid` takes, and only of whole numbers such as "
                "1..3; list the values under `grid`, or put text in quotes"
            )
    return parse_variable_value(value)


def expand_unquoted_ranges(values: list[Any]) -> list[Any]:
    expanded = ([value] if isinstance(value, QuotedString) else expand_ranges([value]) for value in values)
    return list(chain.from_iterable(expanded))


def in_canonical_order(parameters: dict[str, Any]) -> dict[str, Any]:
    """Reorder the parameters, so that a table does not depend on the order in which its config lists them."""
    return {name: parameters[name] for name in BUILT_IN_PARAMETERS if name in parameters} | parameters


def parameters_schema(*, allow_lists: bool) -> WithJsonSchema:
    """Return the JSON Schema of the built-in parameters. It allows other keys, for a user's solver."""
    schemas = {
        name: parameter_json_schema(specification) for name, specification in BUILT_IN_PARAMETERS.items()
    }
    if allow_lists:
        schemas = {
            name: {"anyOf": [schema, {"type": "array", "items": schema}]} for name, schema in schemas.items()
        }
    return WithJsonSchema({"type": "object", "properties": schemas})


ParameterValueField = Annotated[Any, PlainValidator(parse_parameter_value)]
ParametersField = Annotated[dict[str, ParameterValueField], parameters_schema(allow_lists=False)]
GridField = Annotated[
    dict[str, Annotated[list[ParameterValueField], BeforeValidator(expand_unquoted_ranges), OneOrMany()]],
    AfterValidator(in_canonical_order),
    parameters_schema(allow_lists=True),
]
NamesField = Annotated[list[Text], OneOrMany()]
WeightsField = Annotated[list[Positive], OneOrMany()]
StartField = Annotated[
    Any, PlainValidator(parse_start), WithJsonSchema({"type": ["number", "array", "object"]})
]


class NamedEntry(StrictModel):
    """This is the base of the entries that may be given by their name alone."""

    @classmethod
    def expand_shorthand(cls, data: Any) -> Any:
        return {"name": data} if isinstance(data, str) else data

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: CoreSchema, handler: GetJsonSchemaHandler, /) -> Any:
        json_schema = handler.resolve_ref_schema(handler(schema))
        json_schema["type"] = ["string", "object"]
        return json_schema


class SolverEntry(NamedEntry):
    name: Annotated[Text, AfterValidator(canonical_solver_name), Field(examples=list(SOLVERS))]
    """One of asem's methods, a peer, or FILE.py:NAME for your own solver."""
    label: Text | None = None
    """What the reports call it. One solver may stand twice, under two labels."""
    parameters: ParametersField | None = None
    """For this entry alone. They override all other parameters, and the grid."""

    @model_serializer(mode="wrap")
    def _serialise(self, as_mapping: SerializerFunctionWrapHandler) -> Any:
        return as_mapping(self) if self.parameters else self.name


def require_distinct_labels(solvers: list[SolverEntry]) -> list[SolverEntry]:
    """Refuse a list in which two configurations of one solver could not be told apart."""
    seen: dict[tuple[str, str | None], SolverEntry] = {}
    for index, solver in enumerate(solvers):
        if seen.setdefault((solver.name, solver.label), solver) != solver:
            cause = f"{solver.name} stands twice with different parameters; give each a `label` of its own"
            raise FieldError(cause, index)
    return solvers


SolversField = Annotated[list[SolverEntry], OneOrMany(), AfterValidator(require_distinct_labels)]


# An entry under `problems:` stands for one problem, or for several if it lists sizes or names a suite.
class ProblemEntry(NamedEntry):
    name: Text
    """A built-in problem, a suite of COCO's, cutest, a problem file, or FILE.py:NAME for your own suite."""
    n: Natural | None = None
    """How many real variables."""
    m: Natural | None = None
    """How many integer variables."""
    dim: Naturals | None = None
    """Sizes d, each with n = m = d."""
    start: StartField = None
    """One number for all variables, one for each, or {range: [low, high]} to draw one for each seed."""
    a: WeightsField | None = None
    """Weights of the reals in fc, fcd and fpm."""
    b: WeightsField | None = None
    """Weights of the integers in fc and fcd."""
    unit: Positive | None = None
    """The vessel's unit of thickness in inches: 1 or 1/16."""
    max_length: Count | None = None
    """The bound on the vessel's length in inches: 240 or 200."""
    function: Naturals | None = None
    """COCO's functions; by default all."""
    instance: Naturals | None = None
    """COCO's instances; by default 1."""
    variables: Naturals | None = None
    """COCO's sizes, by default 5; or CUTEst's, by default 2..12 unless `problem` is given."""
    problem: NamesField | None = None
    """CUTEst's problems, by names or patterns such as HS*; by default all."""
    exclude: NamesField | None = None
    """CUTEst's problems to leave out, by names or patterns."""
    minimum: Number | None = None
    """A problem file's best value, if it is known and the file does not say so itself."""
    parameters: ParametersField | None = None
    solvers: SolversField | None = None
    max_evaluations: BudgetField | None = None

    @property
    def is_file(self) -> bool:
        """Return whether the entry names a file of the user's: a problem file or a suite."""
        return self.name.lower().endswith((".yaml", ".yml")) or self.is_user_suite

    @property
    def is_user_suite(self) -> bool:
        return self.name.rpartition(":")[0].endswith(".py")

    @property
    def coco_suite(self) -> coco.CocoSuite | None:
        return None if self.is_file else coco.SUITES.get(find_family(self.name).name)

    @property
    def is_cutest(self) -> bool:
        return not self.is_file and find_family(self.name).name == cutest.NAME

    @model_validator(mode="after")
    def _check(self) -> Self:
        allowed_keys = self._allowed_keys()
        for key, value in vars(self).items():
            if value is not None and key != "name" and key not in allowed_keys:
                raise FieldError(f"{self.name} takes no {key!r}; it takes {', '.join(allowed_keys)}", key)
        if self.dim and (self.n is not None or self.m is not None):
            raise FieldError("give `dim`, or `n` and `m`, but not both", "dim")
        self._check_vessel_variant()
        if self.coco_suite:
            self._check_coco_selection(self.coco_suite)
        elif not self.is_file and not self.is_cutest:
            self._check_sizes()
        return self

    def _allowed_keys(self) -> list[str]:
        """Return the keys, other than the name, that this kind of problem takes."""
        common = ["start", "parameters", "solvers", "max_evaluations"]
        if self.is_user_suite:
            return common
        if self.is_file:
            return [*common, "minimum"]
        try:
            family = find_family(self.name)
        except ValueError as error:
            raise FieldError(str(error), "name") from None
        size_keys = [] if "variables" in family.options else ["n", "m", "dim"]
        return [*common, *family.options, *size_keys]

    def _check_vessel_variant(self) -> None:
        unit, max_length = vessel_variant(vars(self))
        if all(unit != known_unit for known_unit, _ in OPTIMAL_THICKNESSES):
            raise FieldError("the unit must be 1 or 1/16", "unit")
        if (unit, max_length) not in OPTIMAL_THICKNESSES:
            raise FieldError("max_length must be 240 or 200", "max_length")

    def _check_coco_selection(self, suite: coco.CocoSuite) -> None:
        """Check that the suite has the chosen functions, instances and dimensions."""
        choices_by_key = {
            "function": suite.functions,
            "instance": coco.INSTANCES,
            "variables": suite.dimensions,
        }
        for key, choices in choices_by_key.items():
            if invalid := set(getattr(self, key) or ()).difference(choices):
                valid = f"{choices[0]}..{choices[-1]}" if isinstance(choices, range) else f"one of {choices}"
                raise FieldError(f"COCO's {key} must be {valid}, not {next(iter(invalid))}", key)

    def _check_sizes(self) -> None:
        """Check that the family allows each size, and that the weights fit it."""
        family = find_family(self.name)
        key = "m" if self.n is None else "n"
        if self.dim:
            key = "dim"
        for n, m in self.sizes():
            if n + m > MAX_VARIABLES:
                raise FieldError(f"{n + m:,} variables are more than the limit of {MAX_VARIABLES:,}", key)
            if not family.sizes.allows(n, m):
                raise FieldError(f"{family.name} needs {family.sizes.description}, not n = {n}, m = {m}", key)
            for name, weights, count in (("a", self.a, n), ("b", self.b, m)):
                if weights and len(weights) not in (1, count):
                    raise FieldError(f"expected 1 or {count} weights, found {len(weights)}", name)

    def sizes(self) -> list[tuple[int, int]]:
        """Return each (n, m) of one of the paper's problems. If only n or m is given, the other equals it."""
        if self.dim:
            return [(d, d) for d in dict.fromkeys(self.dim)]
        sizes = [size for size in (self.n, self.m) if size is not None]
        return [(sizes[0], sizes[-1]) if sizes else find_family(self.name).sizes.default]


class Config(StrictModel):
    """An experiment: problems × solvers × grid × seeds."""

    title: Text | None = None
    table: ReportLayout = "plain"
    """The layout of the report."""
    problems: Annotated[list[ProblemEntry], OneOrMany()]
    solvers: SolversField = Field(default=[PAPER_SOLVER], validate_default=True)
    parameters: ParametersField | None = None
    """For every solver that has them. A problem's own parameters override these, and the grid both."""
    grid: GridField | None = None
    """Every combination of these values is run."""
    seeds: Naturals = [0]
    max_evaluations: BudgetField | None = None
    """A number, or a formula in a problem's n reals and m integers, such as 100 * (n + m + 1)."""
    tolerance: Positive = 0.01
    """A run has solved its problem if it ends this close to the minimum."""

    @property
    def solver_lists(self) -> list[list[SolverEntry]]:
        return [self.solvers, *(entry.solvers for entry in self.problems if entry.solvers)]

    def display_name(self, solver: SolverEntry) -> str:
        """Return what reports call an entry: its label, or else its name.

        An entry without a label borrows the one that its solver has, with no parameters, in other lists.
        """
        other_entries = (other for entries in self.solver_lists if solver not in entries for other in entries)
        labels = {
            other.label
            for other in other_entries
            if other.name == solver.name and other.label and not other.parameters
        }
        return solver.label or (labels.pop() if len(labels) == 1 else solver.name)

    @model_validator(mode="after")
    def _check(self) -> Self:
        solver_by_name: dict[str, str] = {}
        for solver in chain.from_iterable(self.solver_lists):
            name = self.display_name(solver)
            if solver_by_name.setdefault(name, solver.name) != solver.name:
                raise FieldError(f"two solvers would both be called {name}", "solvers")
        return self
