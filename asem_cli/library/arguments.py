"""This module validates the arguments that `minimize` and `Optimizer` share, and starts their search."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.linear_constraints import LinearConstraints
from asem_cli.engine.core.parameters import Parameters, ParameterSpecification
from asem_cli.engine.core.search import Search
from asem_cli.engine.core.space import Space, make_space
from asem_cli.engine.core.statistics import StochasticProgram
from asem_cli.engine.methods.registry import METHODS, method_parameters
from asem_cli.engine.strategy import keep_a_priori, start_search

COUNT_SPEC = ParameterSpecification("a count", int, "[1, inf)")
SEED_SPEC = ParameterSpecification("a seed", int, "[0, inf)")
NUMBER_SPEC = ParameterSpecification("a finite number", float)
POSITIVE_SPEC = ParameterSpecification("a positive number", float, "(0, inf)")


@dataclass(frozen=True)
class SearchConfiguration:
    """A configuration holds all that determines a search, apart from the values that it is told."""

    space: Space
    parameters: Parameters
    budget: int | None
    seed: int
    target: float | None
    noisy: bool
    equality_tolerance: float

    def as_arguments(self) -> dict[str, Any]:
        """Return the arguments of `parse_configuration` that give this configuration, as plain data."""
        space = self.space
        method_by_class = {parameters_class: name for name, parameters_class in METHODS.items()}
        return {
            "x0": space.start.tolist(),
            "integrality": space.integer.tolist(),
            "bounds": np.column_stack([space.lower, space.upper]).tolist(),
            "method": method_by_class[type(self.parameters)],
            "options": asdict(self.parameters),
            "max_evaluations": self.budget,
            **{name: getattr(self, name) for name in ("seed", "target", "noisy", "equality_tolerance")},
        }

    def start(self, workers: int, linear: LinearConstraints | None = None) -> Search:
        """Return a new search, which expects so many evaluations to run at a time."""
        space, problem = keep_a_priori(self.space, linear, self.parameters, self.equality_tolerance)
        evaluator = Evaluator(
            space,
            problem=problem,
            budget=self.budget,
            target=self.target,
            noisy=self.noisy,
            stochastic=StochasticProgram() if self.noisy else None,
            equality_tolerance=self.equality_tolerance,
        )
        evaluator.log.workers = workers
        return start_search(evaluator, self.parameters, self.seed)


def parse_configuration(
    x0: Any,
    integrality: Any,
    bounds: Any,
    method: str,
    max_evaluations: float | None,
    seed: int | None,
    options: Mapping[str, Any] | None,
    target: float | None,
    noisy: bool,
    equality_tolerance: float,
) -> SearchConfiguration:
    """Return the configuration that these arguments of `minimize` give, or raise an `InputError`."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"options must be a dict, not {options!r}")
    if isinstance(noisy, str):
        raise InputError(
            f"noisy takes True or False here, not {noisy!r}; only `solve` gives a simulator its seeds"
        )
    parameters = method_parameters(method, options or {})
    return SearchConfiguration(
        space=make_space(x0, integrality, *split_bounds(bounds)),
        parameters=parameters,
        budget=None if max_evaluations is None else int(COUNT_SPEC.check("max_evaluations", max_evaluations)),
        seed=int(np.random.default_rng().integers(2**63) if seed is None else SEED_SPEC.check("seed", seed)),
        target=None if target is None else float(NUMBER_SPEC.check("target", target)),
        noisy=bool(noisy),
        equality_tolerance=float(POSITIVE_SPEC.check("equality_tolerance", equality_tolerance)),
    )


def resolve_worker_count(workers: Any, name: str = "workers") -> int:
    """Return the number of workers, where −1 means one for each core. `name` is for error messages."""
    if isinstance(workers, int | np.integer) and workers == -1:
        from asem_cli.study.running.processes import count_cores

        return count_cores()
    return int(COUNT_SPEC.check(name, workers))


def split_bounds(bounds: Any) -> tuple[Any, Any]:
    """Return the lower and the upper bounds, from SciPy's `Bounds` or from pairs with None for no bound."""
    if bounds is None:
        return None, None
    try:
        # Iterating over a data frame would give the names of its columns.
        if hasattr(bounds, "columns"):
            bounds = np.where(bounds.isna(), np.array(None), bounds.to_numpy(dtype=object)).tolist()
        pairs = list(np.broadcast(bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds)
        return (
            [-np.inf if low is None else low for low, _ in pairs],
            [np.inf if high is None else high for _, high in pairs],
        )
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"bounds takes a (lower, upper) pair for each variable, not {bounds!r}") from None
