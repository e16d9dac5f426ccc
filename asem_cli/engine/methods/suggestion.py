"""The next batch of experiments, from all that is known and with no search that goes on between batches."""

from collections.abc import Callable, Iterable

import numpy as np

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.protocol import Method, Ticket
from asem_cli.engine.core.result import Status
from asem_cli.engine.core.search import Outputs, Search
from asem_cli.engine.core.space import Vector
from asem_cli.engine.methods.front import FrontSearch
from asem_cli.engine.methods.parameters import PlusParameters
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.moves.survey import Survey


def suggest(gateway: Gateway, known: Iterable[tuple[Vector, Outputs]], count: int, seed: int) -> list[Vector]:
    """Fewer if the space has no more.

    A descent's steps depend on its earlier ones and may be tiny, so experiments by hand get the survey's
    points.
    """
    known = list(known)
    # Each batch draws other candidates, and the same knowledge draws the same.
    next_point = _chooser(gateway, seed + 1_000_003 * len(known))
    search, points = Search(gateway, _nothing()), list[Vector]()
    for x, outputs in known:
        search.add(x, outputs)
    with np.errstate(all="ignore"):
        while (
            len(points) < count
            and (point := next_point() if gateway.space.size else gateway.space.start) is not None
        ):
            if isinstance(ticket := gateway.admit(point), Ticket):
                points.append(ticket.x)
            if not gateway.space.size:
                break
    return points


def _chooser(gateway: Gateway, seed: int) -> Callable[[], Vector | None]:
    """Each point that it gives counts as under way from then on."""
    if gateway.question.count_objectives == 1:
        return Survey(Terrain(gateway, PlusParameters().tolerance, "none", seed)).next_point
    front, asked = FrontSearch(gateway, seed), list[Vector]()

    def next_point() -> Vector | None:
        if (point := front.next_design(np.reshape(asked, (-1, gateway.space.size)))) is not None:
            asked.append(point)
        return point

    return next_point


def _nothing() -> Method:
    yield from ()
    return Status.CONVERGED
