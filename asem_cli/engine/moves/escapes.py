"""The ways out of a point at which sweeps have settled. To add a move, add a row to the table at the end."""

from collections.abc import Callable
from typing import NamedTuple

from asem_cli.engine.core.protocol import Steps, Value, any_of
from asem_cli.engine.core.steps import Step
from asem_cli.engine.moves import tuning
from asem_cli.engine.moves.branching import branch_and_bound
from asem_cli.engine.moves.following import re_solve
from asem_cli.engine.moves.labels import solve_under_labels
from asem_cli.engine.moves.lattice import lattice_moves
from asem_cli.engine.moves.neighbours import pair_moves, poll, seems_separable
from asem_cli.engine.moves.population import Population, Populations, is_large, suits_population
from asem_cli.engine.moves.scan import Scans, scan
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.moves.sweep import sweep

# A descent that ends as soon as it beats a value.
Trial = Callable[[Walker, Callable[[], Value]], Steps[None]]
# Up to this many variables, restarts are so cheap that a population pays only where a scan has shown valleys.
SMALL = 7


class Escapes:
    """Those of one descent."""

    def __init__(self, walker: Walker, trial: Trial) -> None:
        self._walker, self._terrain, self._trial = walker, walker.terrain, trial
        self._has_scanned_in_vain = False

    def run(self) -> Steps[bool]:
        """Try each in its turn, until one gains. With several workers, later ones start early."""
        walker, terrain, before = self._walker, self._terrain, self._walker.value

        def attempt(escape: Escape) -> Steps[bool]:
            if not (yield from escape.move(self, walker.scout())):
                return False
            yield from walker.refresh()
            return terrain.roughness.is_clear_gain(walker.value, before)

        due = [each for each in ESCAPES if terrain.uses(each.step) and each.applies(walker)]
        return (yield from any_of(map(attempt, due)))

    def insist_on_lattice(self, walker: Walker) -> Steps[bool]:
        origin = walker.x
        yield from lattice_moves(walker, len(origin))
        return bool((walker.x != origin)[self._terrain.variables.integers].any())

    def try_labels_in_full(self, walker: Walker) -> Steps[bool]:
        def descend(other: Walker, rival: Value) -> Steps[None]:
            other.steps = tuning.WIDE_STEP * self._terrain.scales.widths
            return self._trial(other, lambda: rival)

        return solve_under_labels(walker, descend)

    def evolve_once(self, walker: Walker) -> Steps[bool]:
        """The first population comes before the dearest local moves, which it often makes needless."""
        terrain = self._terrain
        is_first = not terrain.memory(Populations).wide
        has_valleys = terrain.memory(Scans).has_seen_valleys or not _is_small(walker)
        is_affordable = (
            terrain.uses(Step.RESTARTS_UNTIL_BUDGET) or terrain.roughness.is_noisy or is_large(terrain)
        )
        if not (is_first and has_valleys and is_affordable and suits_population(terrain, walker.value)):
            return False
        # Where the variables act apart, a scan does the same for less.
        if terrain.uses(Step.SCAN) and (yield from seems_separable(walker)):
            return False
        population = Population(walker)
        yield from population.run()
        yield from self._trial(population.walker, lambda: walker.value)
        return walker.adopt(population.walker)

    def scan_once(self, walker: Walker) -> Steps[bool]:
        """A scan is dear, so the first that finds nothing is this descent's last."""
        if not self._has_scanned_in_vain:
            self._has_scanned_in_vain = not (yield from sweep(walker, self._terrain.variables.ordered, scan))
        return not self._has_scanned_in_vain


class Escape(NamedTuple):
    step: Step
    move: Callable[[Escapes, Walker], Steps[bool]]
    applies: Callable[[Walker], bool] = lambda _: True


def _alone(move: Callable[[Walker], Steps[bool]]) -> Callable[[Escapes, Walker], Steps[bool]]:
    """For a move that needs nothing of its descent."""
    return lambda _, walker: move(walker)


def _has_limits(walker: Walker) -> bool:
    return bool(walker.value.constraints)


def _has_no_limits(walker: Walker) -> bool:
    return not walker.value.constraints


def _may_have_overshot(walker: Walker) -> bool:
    """Line searches side by side make up for each other, which can carry an unbounded integer far."""
    variables = walker.terrain.variables
    return (
        walker.terrain.log.workers > 1
        and _has_no_limits(walker)
        and not variables.boxed[variables.integers].all()
    )


def _is_small(walker: Walker) -> bool:
    return len(walker.terrain.variables.ordered) <= SMALL and not walker.terrain.roughness.is_limited


# In their turns. Under limits one variable alone soon meets one, so moves that let the reals follow go first.
ESCAPES = (
    Escape(Step.LATTICE, Escapes.insist_on_lattice, _has_no_limits),
    Escape(Step.POLL, _alone(poll)),
    Escape(Step.BRANCHING, _alone(branch_and_bound), _has_limits),
    Escape(Step.RE_SOLVE, _alone(re_solve), _has_limits),
    Escape(Step.RE_SOLVE, _alone(re_solve), _may_have_overshot),
    Escape(Step.LABELS, Escapes.try_labels_in_full),
    Escape(Step.SCAN, Escapes.scan_once, _is_small),
    Escape(Step.CMA_ES, Escapes.evolve_once),
    Escape(Step.SCAN, Escapes.scan_once, lambda walker: not _is_small(walker)),
    # COCO shows little of its worth. Without it, the paper's Rosenbrock rows stop at 48, where no one step
    # gains.
    Escape(Step.PAIRS, _alone(pair_moves)),
    Escape(Step.LATTICE, Escapes.insist_on_lattice, _has_no_limits),
    Escape(Step.RE_SOLVE, _alone(re_solve), _has_no_limits),
)
