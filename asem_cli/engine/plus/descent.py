"""One descent: stages of moves, from the cheapest to the dearest, until none of them gains."""

from collections.abc import Callable

from asem_cli.engine.plus import tuning
from asem_cli.engine.plus.moves.branching import branch_and_bound
from asem_cli.engine.plus.moves.following import re_solve
from asem_cli.engine.plus.moves.labels import solve_under_labels, try_labels
from asem_cli.engine.plus.moves.lattice import lattice_moves
from asem_cli.engine.plus.moves.line_search import line_search
from asem_cli.engine.plus.moves.neighbours import pair_moves, poll, seems_separable
from asem_cli.engine.plus.moves.polishing import polish
from asem_cli.engine.plus.moves.population import Population
from asem_cli.engine.plus.moves.probe import probe_noise
from asem_cli.engine.plus.moves.scan import scan
from asem_cli.engine.plus.moves.sweep import sweep
from asem_cli.engine.plus.moves.trust_region import TrustRegion
from asem_cli.engine.plus.state.values import beats, is_level, lead
from asem_cli.engine.plus.state.walker import Walker
from asem_cli.engine.protocol import FAILURE, Steps, Value, any_of

Move = Callable[[Walker], Steps[bool]]


class Descent:
    """`rival` gives the best value of the other descents. The dear moves are for a walker that beats it.

    A trial keeps its labels, and ends as soon as it leads.
    """

    def __init__(self, walker: Walker, rival: Callable[[], Value], *, is_trial: bool = False) -> None:
        self._walker, self._terrain, self._rival, self._is_trial = walker, walker.terrain, rival, is_trial
        self._scanned = self._has_swept = False
        self._polished = FAILURE

    def run(self) -> Steps[None]:
        walker, terrain = self._walker, self._terrain
        while not (self._is_trial and self._leads()):
            origin, before = walker.x, walker.value
            yield from self._walk()
            led = self._leads()
            if not led and self._is_hopeless(before):
                return
            is_creeping = walker.value.violation > tuning.CREEPING * before.violation
            if (
                (walker.x != origin)[terrain.space.integer].any()
                and self._is_clear_gain(before)
                and not is_creeping
            ):
                continue
            region = TrustRegion(walker)
            if not is_level(walker.value, self._polished):
                yield from region.run(tuning.COARSE, None if led else self._rival())
                yield from probe_noise(walker, region.error)
            modelled = walker.x
            if not self._leads():
                # Sweeps cannot slide along a constraint, so they have not shown what these integers lead to.
                is_apart = terrain.uses("branching") and not terrain.are_close(walker.x, terrain.best_x)
                if is_apart and (yield from branch_and_bound(walker)):
                    continue
                return
            settled = walker.x
            if self._is_trial or (yield from self._escape()):
                continue
            if is_level(walker.value, self._polished):
                return
            if not (yield from polish(walker, region if walker.x is modelled else None)):
                continue
            self._polished = walker.value
            if terrain.blur.is_present and (yield from self._smooth(walker)):
                continue
            # If the reals went far, the integers must be questioned again.
            stayed = not terrain.space.integer.any() or terrain.are_close(walker.x, settled)
            if terrain.blur.tallies or (stayed and not (yield from poll(walker))):
                return

    def _leads(self) -> bool:
        rival = self._rival()
        return beats(self._walker.value, rival)

    def _is_clear_gain(self, before: Value) -> bool:
        """Under noise, a step from one lucky draw to the next is none."""
        blur, value = self._terrain.blur, self._walker.value
        return not blur.tallies or lead(value, before) > tuning.CLEAR_GAIN * blur.near(value)

    def _walk(self) -> Steps[None]:
        walker, terrain = self._walker, self._terrain
        # Descents that never lead are counted in the stage before them.
        if self._leads() and terrain.log.iterations:
            terrain.log.end_stage()
            terrain.log.begin_stage(float(abs(walker.steps).max()))
        if self._has_swept and terrain.archive.has_equalities():
            if walker.value is terrain.best and not walker.value.violation:
                terrain.tighten(walker.x)
            # One variable alone cannot keep an equality. The single steps are for the models.
            yield from poll(walker)
        else:
            yield from sweep(walker, terrain.ordered, line_search)
        self._has_swept = True
        if not self._is_trial and len(terrain.choices):
            yield from sweep(walker, terrain.choices, try_labels)
        if terrain.uses("lattice"):
            yield from lattice_moves(walker, 2, leading=self._leads())
        yield from walker.refresh()

    def _is_hopeless(self, before: Value) -> bool:
        walker, value = self._walker, self._walker.value
        if value is FAILURE or self._terrain.are_close(walker.x, self._terrain.best_x):
            return True
        # A constraint stalls a sweep long before it stalls the trust region.
        return not value.constraints and lead(self._rival(), value) > tuning.LAG * lead(value, before)

    def _escape(self) -> Steps[bool]:
        """Try each way out of a point at which the sweeps have settled, until one is found."""
        walker, before = self._walker, self._walker.value
        moves: dict[str, Move] = {
            "lattice": self._insist_on_lattice,
            "poll": poll,
            "labels": self._try_labels_in_full,
            "population": self._evolve_once,
            "scan": self._scan_once,
            "pairs": pair_moves,
            "re-solve": re_solve,
            "branching": branch_and_bound,
        }
        wide = ["scan", "population"] if self._is_small() else ["population", "scan"]
        order = ["lattice", "poll", "labels", *wide, "pairs", "lattice", "re-solve"]
        if walker.value.constraints:
            # One variable alone soon meets a constraint, so moves that let the reals follow go first.
            order = ["poll", "branching", "re-solve", "labels", *wide, "pairs"]

        def attempt(move: Move) -> Steps[bool]:
            if not (yield from move(walker.scout())):
                return False
            yield from walker.refresh()
            return self._is_clear_gain(before)

        return (yield from any_of(attempt(moves[part]) for part in order if self._terrain.uses(part)))

    def _is_small(self) -> bool:
        """Whether restarts are so cheap that a population pays only where a scan has shown valleys."""
        return len(self._terrain.ordered) <= tuning.SMALL and not self._terrain.blur.is_present

    def _insist_on_lattice(self, walker: Walker) -> Steps[bool]:
        origin = walker.x
        yield from lattice_moves(walker, len(origin))
        return bool((walker.x != origin)[self._terrain.integers].any())

    def _try_labels_in_full(self, walker: Walker) -> Steps[bool]:
        def descend(other: Walker, rival: Value) -> Steps[None]:
            other.steps = tuning.WIDE_STEP * self._terrain.scale
            return Descent(other, lambda: rival, is_trial=True).run()

        return solve_under_labels(walker, descend)

    def _evolve_once(self, walker: Walker) -> Steps[bool]:
        """The first population comes before the dearest local moves, which it often makes needless."""
        terrain = self._terrain
        if (
            terrain.populations
            or (self._is_small() and not terrain.is_rugged)
            or not (terrain.has_budget or terrain.blur.tallies or terrain.is_large)
            or not terrain.suits_population(walker.value)
        ):
            return False
        # Where the variables act apart, a scan does the same for less.
        if terrain.uses("scan") and (yield from seems_separable(walker)):
            return False
        population = Population(walker)
        yield from population.run()
        yield from Descent(population.walker, lambda: walker.value, is_trial=True).run()
        return walker.adopt(population.walker)

    def _smooth(self, walker: Walker) -> Steps[bool]:
        """Where values are blurred, a regression over many points finds gains that no single step shows."""
        if not self._terrain.suits_population(walker.value):
            return False
        before, population = walker.value, Population(walker, is_local=True)
        yield from population.run()
        return walker.adopt(population.walker) and self._is_clear_gain(before)

    def _scan_once(self, walker: Walker) -> Steps[bool]:
        """A scan is dear, so the first that finds nothing is this descent's last."""
        self._scanned = self._scanned or not (yield from sweep(walker, self._terrain.ordered, scan))
        return not self._scanned
