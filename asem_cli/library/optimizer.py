"""Ask and tell, for evaluations made elsewhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from asem_cli.engine.errors import InputError
from asem_cli.engine.methods import DEFAULT_METHOD
from asem_cli.engine.result import Result
from asem_cli.engine.returned import as_constraints, as_objective
from asem_cli.engine.space import Vector
from asem_cli.library.arguments import open_search
from asem_cli.library.callback import Callback, Watcher


class Optimizer:
    """The search of `minimize`, one point at a time. The arguments mean the same.

    >>> optimizer = Optimizer([3, 3], integrality=[False, True])
    >>> while not optimizer.done:
    ...     x = optimizer.ask()
    ...     optimizer.tell(x, (x[0] - 1) ** 2 + (x[1] - 2) ** 2)
    """

    def __init__(
        self,
        x0: ArrayLike,
        *,
        integrality: ArrayLike | None = None,
        bounds: Any = None,
        method: str = DEFAULT_METHOD,
        max_evaluations: float | None = None,
        seed: int | None = 0,
        callback: Callback | None = None,
        options: Mapping[str, Any] | None = None,
        target: float | None = None,
        noisy: bool = False,
    ) -> None:
        self._search = open_search(
            x0, integrality, bounds, method, max_evaluations, seed, options, target, noisy
        )
        self._watcher = None if callback is None else Watcher(self._search, callback)

    @property
    def done(self) -> bool:
        return self._search.done

    @property
    def result(self) -> Result:
        """The best point so far. Its status is "running" until the search is done."""
        return self._search.gateway.result()

    def ask(self) -> Vector:
        """The point to evaluate next. It stays the same until it is told."""
        if self.done:
            raise InputError(f"the search is done ({self.result.status}); read `result`")
        return self._search.gateway.pending.copy()

    def tell(self, x: ArrayLike, value: Any, constraints: Any = ()) -> None:
        """Give the objective and any constraint values at the asked point. NaN marks a failure."""
        asked = self.ask()
        if not np.array_equal(x, asked):
            raise InputError(f"tell() got the point {x!r}, but ask() gave {asked}")
        self._search.tell(as_objective(value), as_constraints(constraints))
        if self._watcher:
            self._watcher.notify()
