"""asem-plus: descents and populations side by side, then a last look at the best point."""

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.core.protocol import Fork, Method, Steps, evaluate, together
from asem_cli.engine.core.result import Status
from asem_cli.engine.methods.parameters import PlusParameters
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.neighbours import poll
from asem_cli.engine.moves.portfolio import Portfolio
from asem_cli.engine.moves.selection import conclude
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.moves.survey import Survey, labels_dominate

FEW_DESIGNS, FEW_DESIGNS_WITH_BUDGET = 100, 2_000


def asem_plus(gateway: Gateway, parameters: PlusParameters, seed: int | None) -> Method:
    """The terrain is made at once, so that it learns from what is added before the first point is asked."""
    terrain = Terrain(gateway, parameters.tolerance, parameters.without, seed)
    return _search_under_noise(terrain, gateway.budget) if gateway.tallies else _search(terrain)


def _search(terrain: Terrain) -> Method:
    """It knows whether there is a budget but not how large, so a raised budget only lengthens a run."""
    portfolio, polled = Portfolio(terrain), None
    yield from _survey(terrain)
    # "Converged" speaks of the best point, which a late value or round-off may yet replace.
    while polled != terrain.record.best:
        yield from portfolio.run()
        yield from _call_the_rest(terrain)
        polled = terrain.record.best
        yield from poll(Walker(terrain, terrain.record.best_x, polled, terrain.scales.widths))
        yield from together([evaluate(ticket.point) for ticket in terrain.log.pending])
    return Status.CONVERGED


def _search_under_noise(terrain: Terrain, budget: int | None) -> Method:
    """The end of the budget is kept for choosing the result, and for measuring it."""
    log = terrain.log
    fewest, most = tuning.CLOSING_CALLS
    closing = (
        min(max(round(tuning.CLOSING_SHARE * budget), fewest), most, budget // 4) if budget else 2 * fewest
    )

    def is_closing() -> bool:
        return budget is not None and log.evaluations + len(log.pending) >= budget - closing

    portfolio = Portfolio(terrain)
    yield Fork([_survey(terrain)], until=is_closing)
    yield Fork([portfolio.run()], until=is_closing)
    is_spent = is_closing()
    yield from conclude(terrain, closing, budget)
    return Status.BUDGET if is_spent else Status.CONVERGED


def _survey(terrain: Terrain) -> Steps[None]:
    if labels_dominate(terrain) and terrain.uses("survey"):
        yield from Survey(terrain).run()


def _call_the_rest(terrain: Terrain) -> Steps[None]:
    """Rules and conditions may leave few designs, and cut the ways between them that the moves would take."""
    designs = terrain.allowed.designs if terrain.allowed else None
    if designs is not None and len(designs) <= (
        FEW_DESIGNS_WITH_BUDGET if terrain.has_budget else FEW_DESIGNS
    ):
        distances = abs((designs - terrain.record.best_x) / terrain.scales.widths).sum(axis=1)
        yield from together(map(evaluate, designs[distances.argsort(kind="stable")]))
