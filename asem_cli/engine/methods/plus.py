"""asem-plus: the global step and the local search take turns, until neither has anything left."""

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
from asem_cli.engine.moves.survey import Survey

FEW_DESIGNS, FEW_DESIGNS_WITH_BUDGET = 100, 2_000


def asem_plus(gateway: Gateway, parameters: PlusParameters, seed: int | None) -> Method:
    """Its parts are made at once, so that they learn from what is added before the first point is asked."""
    terrain = Terrain(gateway, parameters.tolerance, parameters.without, seed)
    survey = Survey(terrain, gateway.budget)
    return (
        _search_under_noise(terrain, survey, gateway.budget)
        if gateway.history.is_noisy
        else _search(terrain, survey)
    )


def _search(terrain: Terrain, survey: Survey) -> Method:
    portfolio, history, polled = Portfolio(terrain), terrain.history, None
    # "Converged" speaks of the best point, which a late value or round-off may yet replace.
    while polled != history.best:
        yield from survey.take_turns(portfolio.run)
        yield from _call_the_rest(terrain)
        polled = history.best
        yield from poll(Walker(terrain, history.best_x, polled, terrain.scales.widths))
        yield from together([evaluate(ticket.point) for ticket in terrain.log.pending])
    return Status.CONVERGED


def _search_under_noise(terrain: Terrain, survey: Survey, budget: int | None) -> Method:
    """The end of the budget is kept for choosing the result, and for measuring it."""
    log, (fewest, most) = terrain.log, tuning.CLOSING_CALLS
    closing = (
        min(max(round(tuning.CLOSING_SHARE * budget), fewest), most, budget // 4) if budget else 2 * fewest
    )

    def is_closing() -> bool:
        return budget is not None and log.evaluations + len(log.pending) >= budget - closing

    yield Fork([survey.take_turns(Portfolio(terrain).run)], until=is_closing)
    is_spent = is_closing()
    yield from conclude(terrain, closing, budget)
    return Status.BUDGET if is_spent else Status.CONVERGED


def _call_the_rest(terrain: Terrain) -> Steps[None]:
    """Rules and conditions may leave few designs, and cut the ways between them that the moves would take."""
    designs = terrain.allowed.designs if terrain.allowed else None
    if designs is not None and len(designs) <= (
        FEW_DESIGNS_WITH_BUDGET if terrain.has_budget else FEW_DESIGNS
    ):
        distances = abs((designs - terrain.history.best_x) / terrain.scales.widths).sum(axis=1)
        yield from together(map(evaluate, designs[distances.argsort(kind="stable")]))
