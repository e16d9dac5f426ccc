"""From the arguments that `minimize` and `Optimizer` share to a started search."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from asem_cli.engine.errors import InputError
from asem_cli.engine.gateway import Gateway
from asem_cli.engine.methods import method_parameters, start_search
from asem_cli.engine.parameters import Rule
from asem_cli.engine.search import Search
from asem_cli.engine.space import make_space

COUNT = Rule("a count", int, "[1, inf)")
SEED = Rule("a seed", int, "[0, inf)")
NUMBER = Rule("a finite number", float)


def open_search(
    x0: Any,
    integrality: Any,
    bounds: Any,
    method: str,
    max_evaluations: float | None,
    seed: int | None,
    options: Mapping[str, Any] | None,
    target: float | None,
    noisy: bool,
) -> Search:
    if not isinstance(options, Mapping | None):
        raise InputError(f"options must be a dict, not {options!r}")
    parameters = method_parameters(method, options or {})
    gateway = Gateway(
        make_space(x0, integrality, *split_bounds(bounds)),
        budget=None if max_evaluations is None else int(COUNT.check("max_evaluations", max_evaluations)),
        target=None if target is None else float(NUMBER.check("target", target)),
        remember=not noisy,
    )
    return start_search(gateway, parameters, None if seed is None else int(SEED.check("seed", seed)))


def split_bounds(bounds: Any) -> tuple[Any, Any]:
    """Lower and upper bounds from SciPy's `Bounds`, or from pairs in which None means no bound."""
    if bounds is None:
        return None, None
    try:
        pairs = list(np.broadcast(bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds)
        return (
            [-np.inf if low is None else low for low, _ in pairs],
            [np.inf if high is None else high for _, high in pairs],
        )
    except (TypeError, ValueError):
        raise InputError(f"bounds takes a (lower, upper) pair for each variable, not {bounds!r}") from None
