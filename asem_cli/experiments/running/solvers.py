"""The solvers that an experiment may name, with what each takes and needs."""

from dataclasses import dataclass
from importlib.util import find_spec

from asem_cli.engine.errors import InputError, unknown
from asem_cli.engine.methods import METHODS
from asem_cli.engine.parameters import Parameters, Rule
from asem_cli.problems.families import fold

PAPER_SOLVER = "asem"
PENALTY = Rule("weight of a squared violation in fad and vessel", float, "(0, inf)")


@dataclass(frozen=True)
class Solver:
    name: str
    summary: str
    aliases: tuple[str, ...] = ()
    # A peer's module, and the distribution that holds it.
    module: str | None = None
    distribution: str | None = None

    @property
    def is_peer(self) -> bool:
        return self.name not in METHODS

    @property
    def parameters(self) -> type[Parameters]:
        return METHODS.get(self.name, Parameters)

    def rules(self) -> dict[str, Rule]:
        return self.parameters.rules() | ({"penalty": PENALTY} if self.name == PAPER_SOLVER else {})


SOLVERS = {
    solver.name: solver
    for solver in (
        Solver(PAPER_SOLVER, "the paper's method"),
        Solver("asem-plus", "the default of `minimize` and `asem solve`"),
        Solver("nomad", "NOMAD 4", ("pynomad",), "PyNomad", "PyNomadBBO"),
        Solver("cma-es", "CMA-ES with integer handling", ("cma",), "cma", "cma"),
        Solver("scipy-de", "SciPy's differential evolution", ("de",), "scipy", "scipy"),
        Solver("scipy-nm", "SciPy's Nelder–Mead with rounding", ("nelder-mead",), "scipy", "scipy"),
        Solver("optuna-tpe", "Optuna's TPE", ("tpe", "optuna"), "optuna", "optuna"),
    )
}


def find_solver(name: str) -> Solver:
    for solver in SOLVERS.values():
        if fold(name.replace("+", "plus")) in map(fold, (solver.name, *solver.aliases)):
            return solver
    raise InputError(unknown("solver", name, SOLVERS))


def require(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        command = f'pip install ".[{extra}]"'
        raise InputError(f"{purpose} needs the `{extra}` extra. In a checkout of asem, run: {command}")
