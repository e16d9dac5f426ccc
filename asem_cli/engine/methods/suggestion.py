"""The next batch of experiments, from all that is known and with no search that goes on between batches."""

from collections.abc import Iterable

import numpy as np

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.libraries import with_one_blas_thread
from asem_cli.engine.core.protocol import Method
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.search import Outputs, Search
from asem_cli.engine.core.space import Vector
from asem_cli.engine.methods.parameters import PlusParameters
from asem_cli.engine.moves.global_step.step import GlobalStep
from asem_cli.engine.moves.state.terrain import Terrain


def suggest(gateway: Gateway, known: Iterable[tuple[Vector, Outputs]], count: int, seed: int) -> list[Vector]:
    """Fewer if the space has no more. All are global steps, since a local one may be too short to weigh."""
    known = list(known)
    if not gateway.space.size:
        return [] if known else [gateway.whole.start]
    # Each batch draws other candidates, and the same knowledge draws the same.
    step = GlobalStep(Terrain(gateway, PlusParameters().tolerance, "none", seed + 1_000_003 * len(known)))
    search, batch = Search(gateway, _nothing()), np.zeros((0, gateway.space.size))
    for x, outputs in known:
        search.add(x, outputs)
    next_design = with_one_blas_thread(step.next_design)
    with np.errstate(all="ignore"):
        while len(batch) < count and (point := next_design(batch)) is not None:
            batch = np.vstack([batch, point])
    return list(map(gateway.widened, batch))


def _nothing() -> Method:
    yield from ()
    return Status.CONVERGED
