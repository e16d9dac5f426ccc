"""This module lists the solvers that an experiment may name, with their parameters and requirements."""

import ast
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from asem_cli.engine.core.errors import InputError, unknown_name_message
from asem_cli.engine.core.parameters import ParameterSpecification
from asem_cli.engine.methods.registry import METHODS
from asem_cli.runner.problems.families import normalise_name
from asem_cli.system import system

PAPER_SOLVER = "asem"
PEERS_FOLDER = Path(__file__).parents[1] / "peers"
PENALTY_PARAMETERS = {
    "penalty": ParameterSpecification("weight of a violation in fad and vessel", float, "(0, inf)"),
    "penalty_form": ParameterSpecification(
        "squared, or relative to the size of each constraint's bound", str, choices=("squared", "relative")
    ),
}
PEER_PARAMETER_HELP = {
    "first_step": "the first step, as a share of each range",
    "population_factor": "multiplies cma's default population",
    "direction_type": "NOMAD's DIRECTION_TYPE",
    "popsize": "members for each variable",
    "recombination": "the chance of a crossover",
    "multivariate": "whether TPE models the variables together",
    "initial_radius": "COBYQA's first trust-region radius",
    "scale_to_bounds": "whether COBYQA maps the bounds to [-1, 1]",
    "difference_step": "the step of SLSQP's finite differences",
}
# The runner passes these to every search function, so they are not parameters.
STANDARD_ARGUMENTS = ("bounds", "integrality", "constraints", "max_evaluations", "seed")
# It passes these to some peers.
PEER_ARGUMENTS = ("structure", "share_recommender")


class SearchSignature(NamedTuple):
    """A search function declares these parameters, and may take others as `**parameters`."""

    # A default is None unless the parameter is keyword-only and its default a literal.
    defaults: dict[str, Any]
    takes_any_parameter: bool


@dataclass(frozen=True)
class BenchmarkSolver:
    """A solver is one of asem's own methods, a peer, or a function in a user's file."""

    name: str
    summary: str
    aliases: tuple[str, ...] = ()
    # A peer imports this module, which this distribution provides.
    module: str | None = None
    distribution: str | None = None
    needs_finite_bounds: bool = False
    # Such a peer is told which constraints are linear, and which are equalities.
    takes_structure: bool = False
    # Such a peer can say at any evaluation which point it would return.
    recommends: bool = False
    user_file: Path | None = None

    @property
    def is_asem_method(self) -> bool:
        return self.name in METHODS

    @property
    def file(self) -> Path:
        return self.user_file or PEERS_FOLDER / f"{self.name.replace('-', '_')}.py"

    @property
    def function_name(self) -> str:
        return self.name.rpartition(":")[2] if self.user_file else "search"

    def defaults(self) -> dict[str, Any]:
        if not self.is_asem_method:
            declared = self._signature.defaults
            return {name: declared[name] for name in declared if name not in PEER_ARGUMENTS or self.user_file}
        defaults = asdict(METHODS[self.name]())
        return {name: default for name, default in defaults.items() if default is not None}

    def takes_any_parameter(self) -> bool:
        return not self.is_asem_method and self._signature.takes_any_parameter

    def parameter_specifications(self) -> dict[str, ParameterSpecification]:
        """Return the type, range and description of each parameter. A user's solver specifies none."""
        if self.is_asem_method:
            return METHODS[self.name].specifications() | (
                PENALTY_PARAMETERS if self.name == PAPER_SOLVER else {}
            )
        defaults = {} if self.user_file else self.defaults()
        return {
            name: ParameterSpecification(PEER_PARAMETER_HELP[name], type(default), "(0, inf)")
            for name, default in defaults.items()
        }

    @cached_property
    def _signature(self) -> SearchSignature:
        """Read the search function's signature from its source. If that fails, allow any parameter.

        The file is not imported, since the solver's library may be on a cluster's workers alone.
        """
        with suppress(SyntaxError, ValueError):
            for node in ast.parse(self.file.read_bytes()).body:
                if isinstance(node, ast.FunctionDef) and node.name == self.function_name:
                    return _parse_signature(node.args)
        return SearchSignature({}, takes_any_parameter=True)


def _parse_signature(arguments: ast.arguments) -> SearchSignature:
    # The first two arguments are `fun` and `x0`.
    defaults: dict[str, Any] = dict.fromkeys(argument.arg for argument in arguments.args[2:])
    for argument, default in zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True):
        defaults[argument.arg] = default.value if isinstance(default, ast.Constant) else None
    parameters = {name: default for name, default in defaults.items() if name not in STANDARD_ARGUMENTS}
    return SearchSignature(parameters, takes_any_parameter=bool(arguments.kwarg))


SOLVERS = {
    solver.name: solver
    for solver in (
        BenchmarkSolver(PAPER_SOLVER, "the paper's method, and the default of `asem run` and `asem sweep`"),
        BenchmarkSolver("asem-plus", "the default of `minimize` and `asem solve`"),
        BenchmarkSolver("nomad", "NOMAD 4", ("pynomad",), "PyNomad", "PyNomadBBO"),
        BenchmarkSolver("cma-es", "CMA-ES with integer handling", ("cma",), "cma", "cma", recommends=True),
        BenchmarkSolver("lq-cma-es", "CMA-ES with a quadratic surrogate", ("lq-cma",), "cma", "cma"),
        BenchmarkSolver(
            "scipy-de", "SciPy's differential evolution", ("de",), "scipy", "scipy", needs_finite_bounds=True
        ),
        BenchmarkSolver("scipy-nm", "SciPy's Nelder–Mead with rounding", ("nelder-mead",), "scipy", "scipy"),
        BenchmarkSolver(
            "optuna-tpe", "Optuna's TPE", ("tpe", "optuna"), "optuna", "optuna", needs_finite_bounds=True
        ),
        BenchmarkSolver("cobyqa", "SciPy's COBYQA with rounding", (), "scipy", "scipy", takes_structure=True),
        BenchmarkSolver(
            "slsqp", "SciPy's SLSQP by finite differences", (), "scipy", "scipy", takes_structure=True
        ),
    )
}


def canonical_solver_name(name: str) -> str:
    """Return the name in `SOLVERS` for an alias or another spelling. FILE.py:NAME stays as it is."""
    if name.rpartition(":")[0].endswith(".py"):
        return name
    for solver in SOLVERS.values():
        if normalise_name(name.replace("+", "plus")) in map(normalise_name, (solver.name, *solver.aliases)):
            return solver.name
    if name.endswith(".py"):
        raise InputError(f"{name} is a file; name its function too, as in {name}:search")
    raise InputError(unknown_name_message("solver", name, SOLVERS))


def find_solver(name: str, folder: Path) -> BenchmarkSolver:
    """Return the solver of a canonical name. The path of a user's file starts at `folder`."""
    if name in SOLVERS:
        return SOLVERS[name]
    file = folder / name.rpartition(":")[0]
    if not file.is_file():
        raise InputError(f"no such file: {file}")
    return BenchmarkSolver(name, "", user_file=system.resolve_path(file))
