"""The model of an experiment's config."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    GetJsonSchemaHandler,
    PlainSerializer,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import CoreSchema

from asem_cli.engine.core.errors import unknown
from asem_cli.engine.core.parameters import Setting
from asem_cli.engine.core.space import MAX_VARIABLES
from asem_cli.experiments.running.run import Start
from asem_cli.experiments.running.solvers import SOLVERS, solver_name
from asem_cli.files.document import Quoted
from asem_cli.files.fields import (
    FRACTION,
    SWITCHES,
    Count,
    Natural,
    Naturals,
    Number,
    OneOrMany,
    Positive,
    Text,
    parse_number,
    parse_text,
)
from asem_cli.files.models import Fault, Model, rule_schema
from asem_cli.problem.kinds import parse_choice
from asem_cli.testbed import coco
from asem_cli.testbed.families import find_family
from asem_cli.testbed.vessel import BEST_THICKNESSES, variant

Layout = Literal["plain", "table2", "table3", "table4", "table5", "targets", "profiles"]
RULES = {name: rule for solver in SOLVERS.values() for name, rule in solver.rules().items()}


class SolverName(str):
    """`label` is what tables and figures call it."""

    label: str | None = None


def parse_solver(value: Any) -> SolverName:
    given = value if isinstance(value, dict) else {"name": value}
    for key in set(given) - {"name", "label"}:
        raise Fault(unknown("key", key, ["name", "label"]), key)
    name = SolverName(solver_name(parse_text(given.get("name"))))
    name.label = None if given.get("label") is None else parse_text(given["label"])
    return name


def parse_start(value: Any) -> Start:
    if not isinstance(value, dict):
        return [parse_number(each) for each in value] if isinstance(value, list) else parse_number(value)
    ends = value.get("range")
    if list(value) != ["range"] or not isinstance(ends, list) or len(ends) != 2:
        raise ValueError("expected a number, a list of numbers, or {range: [low, high]}")
    return {"range": [parse_number(each) for each in ends]}


def parse_setting(value: Any) -> Setting:
    """By how it is written. The plan checks it against the rule of each solver that gets it."""
    if isinstance(value, str) and not isinstance(value, Quoted):
        if value.lower() in SWITCHES:
            return SWITCHES[value.lower()]
        if FRACTION.fullmatch(value):
            return parse_number(value)
    return parse_choice(value)


def in_usual_order(settings: dict[str, Any]) -> dict[str, Any]:
    """So that a table does not depend on how its config was written."""
    return {name: settings[name] for name in RULES if name in settings} | settings


def settings_schema(*, axes: bool) -> WithJsonSchema:
    """Other keys may be those of a user's solver."""
    schemas = {name: rule_schema(rule) for name, rule in RULES.items()}
    lists = {name: {"anyOf": [each, {"type": "array", "items": each}]} for name, each in schemas.items()}
    return WithJsonSchema({"type": "object", "properties": lists if axes else schemas})


SettingField = Annotated[Any, PlainValidator(parse_setting)]
Settings = Annotated[dict[str, SettingField], settings_schema(axes=False)]
Grid = Annotated[
    dict[str, Annotated[list[SettingField], OneOrMany()]],
    AfterValidator(in_usual_order),
    settings_schema(axes=True),
]
SolverField = Annotated[
    Any,
    PlainValidator(parse_solver),
    PlainSerializer(str),
    WithJsonSchema({"type": ["string", "object"], "examples": list(SOLVERS)}),
]
Solvers = Annotated[list[SolverField], OneOrMany()]
Weights = Annotated[list[Positive], OneOrMany()]
StartField = Annotated[
    Any, PlainValidator(parse_start), WithJsonSchema({"type": ["number", "array", "object"]})
]


class ProblemEntry(Model):
    name: Text
    """A built-in problem, one of COCO's suites, a problem file, or FILE.py:NAME for a suite of your own."""
    n: Natural | None = None
    """How many real variables."""
    m: Natural | None = None
    """How many integer variables."""
    dim: Naturals | None = None
    """Sizes d, each with n = m = d."""
    start: StartField = None
    """One number for all variables, one for each, or {range: [low, high]} to draw one for each seed."""
    a: Weights | None = None
    """Weights of the reals in fc, fcd and fpm."""
    b: Weights | None = None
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
    """COCO's sizes; by default 5."""
    minimum: Number | None = None
    """A problem file's best value, if it is known and the file does not say so itself."""
    parameters: Settings | None = None
    solvers: Solvers | None = None
    max_evaluations: Count | None = None

    @classmethod
    def expand_shorthand(cls, data: Any) -> Any:
        return {"name": data} if isinstance(data, str) else data

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: CoreSchema, handler: GetJsonSchemaHandler, /) -> Any:
        described = handler.resolve_ref_schema(handler(schema))
        described["type"] = ["string", "object"]
        return described

    @property
    def is_file(self) -> bool:
        return self.name.lower().endswith((".yaml", ".yml")) or self.is_own_suite

    @property
    def is_own_suite(self) -> bool:
        return self.name.rpartition(":")[0].endswith(".py")

    @property
    def suite(self) -> coco.Suite | None:
        return None if self.is_file else coco.SUITES.get(find_family(self.name).name)

    @model_validator(mode="after")
    def _check(self) -> Self:
        allowed = ["name", "start", "parameters", "solvers", "max_evaluations"]
        if self.is_file:
            allowed += [] if self.is_own_suite else ["minimum"]
        else:
            try:
                family = find_family(self.name)
            except ValueError as error:
                raise Fault(str(error), "name") from None
            allowed += [*family.options, *(() if self.suite else ("n", "m", "dim"))]
        for key, value in vars(self).items():
            if value is not None and key not in allowed:
                raise Fault(f"{self.name} takes no {key!r}; it takes {', '.join(allowed[1:])}", key)
        if self.dim and (self.n is not None or self.m is not None):
            raise Fault("give `dim`, or `n` and `m`, but not both", "dim")
        unit, max_length = variant(vars(self))
        if all(unit != known for known, _ in BEST_THICKNESSES):
            raise Fault("the unit must be 1 or 1/16", "unit")
        if (unit, max_length) not in BEST_THICKNESSES:
            raise Fault("max_length must be 240 or 200", "max_length")
        suite = self.suite or coco.SUITES["coco"]
        of_coco = {"function": suite.functions, "instance": coco.INSTANCES, "variables": suite.sizes}
        for key, choices in of_coco.items():
            for value in set(getattr(self, key) or ()).difference(choices):
                valid = f"{choices[0]}..{choices[-1]}" if isinstance(choices, range) else f"one of {choices}"
                raise Fault(f"COCO's {key} must be {valid}, not {value}", key)
        if not self.is_file and not self.suite:
            self._check_sizes()
        return self

    def _check_sizes(self) -> None:
        family, key = find_family(self.name), "dim" if self.dim else "m" if self.n is None else "n"
        for n, m in self.sizes():
            if n + m > MAX_VARIABLES:
                raise Fault(f"{n + m:,} variables are more than the limit of {MAX_VARIABLES:,}", key)
            if not family.sizes.allows(n, m):
                raise Fault(f"{family.name} needs {family.sizes.rule}, not n = {n}, m = {m}", key)
            for name, weights, count in (("a", self.a, n), ("b", self.b, m)):
                if weights and len(weights) not in (1, count):
                    raise Fault(f"expected 1 or {count} weights, found {len(weights)}", name)

    def sizes(self) -> list[tuple[int, int]]:
        """Each (n, m) of one of the paper's problems. If only one is given, the other equals it."""
        if self.dim:
            return [(d, d) for d in dict.fromkeys(self.dim)]
        sizes = [size for size in (self.n, self.m) if size is not None]
        return [(sizes[0], sizes[-1]) if sizes else find_family(self.name).sizes.default]


class Config(Model):
    """An experiment: problems × solvers × grid × seeds."""

    title: Text | None = None
    table: Layout = "plain"
    """The layout of the report."""
    problems: Annotated[list[ProblemEntry], OneOrMany()]
    solvers: Solvers = ["asem"]
    parameters: Settings | None = None
    """For every solver that has them. A problem's own parameters override these, and the grid both."""
    grid: Grid | None = None
    """Every combination of these values is run."""
    seeds: Naturals = [0]
    max_evaluations: Count | None = None
    tolerance: Positive = 0.01
    """A run has solved its problem if it ends this close to the minimum."""

    @cached_property
    def labels(self) -> dict[str, str]:
        """Of the solvers that have one."""
        named = [*self.solvers, *(each for entry in self.problems for each in entry.solvers or ())]
        labels: dict[str, str] = {}
        for name, label in ((str(each), each.label) for each in named if getattr(each, "label", None)):
            if labels.setdefault(name, label) != label:
                raise Fault(f"{name} has two labels; to compare its settings, use `grid`", "solvers")
        shown = [labels.get(name, name) for name in dict.fromkeys(map(str, named))]
        for label in (label for label in shown if shown.count(label) > 1):
            raise Fault(f"two solvers would both be called {label}", "solvers")
        return labels

    @model_validator(mode="after")
    def _check(self) -> Self:
        _ = self.labels
        return self
