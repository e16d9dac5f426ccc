"""asem-plus: descents and populations side by side, then a last look around the best point."""

from asem_cli.engine.gateway import Gateway
from asem_cli.engine.plus.moves.neighbours import poll
from asem_cli.engine.plus.parameters import PlusParameters
from asem_cli.engine.plus.portfolio import Portfolio
from asem_cli.engine.plus.state.terrain import Terrain
from asem_cli.engine.plus.state.walker import Walker
from asem_cli.engine.protocol import Method, evaluate, together
from asem_cli.engine.result import Status


def asem_plus(gateway: Gateway, parameters: PlusParameters, seed: int | None) -> Method:
    """The terrain is made at once, so that it learns from what is added before the first point is asked."""
    return _search(Terrain(gateway, parameters, seed), gateway.budget)


def _search(terrain: Terrain, budget: int | None) -> Method:
    # It learns whether there is a budget but not how large, so a raised budget only lengthens a run.
    portfolio = Portfolio(terrain, budget is not None)
    polled = None
    # "Converged" speaks of the best point, which a late value or round-off may yet replace.
    while polled is not terrain.best:
        yield from portfolio.run()
        polled = terrain.best
        yield from poll(Walker(terrain, terrain.best_x, polled, terrain.scale))
        yield from together([evaluate(ticket.point) for ticket in terrain.log.pending])
    return Status.CONVERGED
