"""The evaluations that stand behind the word "converged" when there is no noise."""

from asem_cli.engine.core.protocol import Steps, Value, evaluate, together
from asem_cli.engine.core.steps import Step
from asem_cli.engine.moves.neighbours import poll
from asem_cli.engine.moves.state.terrain import Terrain
from asem_cli.engine.moves.state.walker import Walker

# A space of no more designs than these is enumerated: with no budget, and with one.
MAX_ENUMERATED, MAX_ENUMERATED_WITH_BUDGET = 100, 2_000


def confirm(terrain: Terrain) -> Steps[Value]:
    """Poll around the best design, wait for the pending evaluations, and return the polled value."""
    yield from _enumerate_if_few(terrain)
    polled = terrain.history.best
    yield from poll(Walker(terrain, terrain.history.best_x, polled, terrain.scales.widths))
    yield from together([evaluate(ticket.point) for ticket in terrain.log.pending])
    return polled


def _enumerate_if_few(terrain: Terrain) -> Steps[None]:
    """A priori constraints may leave few designs, and cut the paths that a local search would take."""
    designs = terrain.allowed.designs if terrain.allowed else None
    limit = MAX_ENUMERATED_WITH_BUDGET if terrain.uses(Step.RESTARTS_UNTIL_BUDGET) else MAX_ENUMERATED
    if designs is not None and len(designs) <= limit:
        distances = abs((designs - terrain.history.best_x) / terrain.scales.widths).sum(axis=1)
        yield from together(map(evaluate, designs[distances.argsort(kind="stable")]))
