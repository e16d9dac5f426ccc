"""One descent: stages of moves, from the cheapest to the dearest, until none of them gains."""

from collections.abc import Callable

from asem_cli.engine.plus import tuning
from asem_cli.engine.plus.moves.branching import branch_and_bound
from asem_cli.engine.plus.moves.labels import solve_under_labels, try_labels
from asem_cli.engine.plus.moves.lattice import lattice_moves
from asem_cli.engine.plus.moves.line_search import line_search
from asem_cli.engine.plus.moves.neighbours import pair_moves, poll, re_solve
from asem_cli.engine.plus.moves.scan import scan
from asem_cli.engine.plus.moves.simplex import simplex_search
from asem_cli.engine.plus.moves.sweep import sweep
from asem_cli.engine.plus.moves.trust_region import FIRST_RADIUS, TrustRegion
from asem_cli.engine.plus.state.values import beats, height, is_level, lead
from asem_cli.engine.plus.state.walker import Walker
from asem_cli.engine.protocol import FAILURE, Steps, Value, any_of

# A walker is dropped when it lags by more than this many times what its last stage gained.
LAG = 3
# The reals are solved to this resolution before the integers are questioned, and fully only after.
COARSE = 1e-3
POLISHING_SWEEPS = 10
# Polishing that gains more than this share of f has not converged yet.
STILL_GAINING = 1e-3


class Descent:
    """`rival` gives the best value of the other descents. The dear moves are for a walker that beats it.

    A trial keeps its labels, and ends as soon as it leads.
    """

    def __init__(self, walker: Walker, rival: Callable[[], Value], *, is_trial: bool = False) -> None:
        self._walker, self._terrain, self._rival, self._is_trial = walker, walker.terrain, rival, is_trial
        self._scanned = False
        self._polished = FAILURE

    def run(self) -> Steps[None]:
        walker, terrain = self._walker, self._terrain
        while not (self._is_trial and self._leads()):
            origin, before = walker.x, walker.value
            yield from self._walk()
            led = self._leads()
            if not led and self._is_hopeless(before):
                return
            if (walker.x != origin)[terrain.space.integer].any():
                continue
            region = TrustRegion(walker)
            if not is_level(walker.value, self._polished):
                yield from region.run(COARSE, None if led else self._rival())
            modelled = walker.x
            if not self._leads():
                # Sweeps cannot slide along a constraint, so they have not shown what these integers lead to.
                if (
                    terrain.uses("branching")
                    and not terrain.are_close(walker.x, terrain.best_x)
                    and (yield from branch_and_bound(walker))
                ):
                    continue
                return
            settled = walker.x
            if self._is_trial or (yield from self._escape()):
                continue
            if is_level(walker.value, self._polished):
                return
            converged = yield from self._polish(
                region if walker.x is modelled else TrustRegion(walker, FIRST_RADIUS / 10)
            )
            # If the reals went far, the integers must be questioned again.
            stayed = not terrain.space.integer.any() or terrain.are_close(walker.x, settled)
            if converged and stayed and not (yield from poll(walker)):
                return

    def _leads(self) -> bool:
        rival = self._rival()
        return beats(self._walker.value, rival)

    def _walk(self) -> Steps[None]:
        walker, terrain = self._walker, self._terrain
        # Descents that never lead are counted in the stage before them.
        if self._leads() and terrain.log.iterations:
            terrain.log.end_stage()
            terrain.log.begin_stage(float(abs(walker.steps).max()))
        yield from sweep(walker, terrain.ordered, line_search)
        if not self._is_trial and len(terrain.choices):
            yield from sweep(walker, terrain.choices, try_labels)
        if terrain.uses("lattice"):
            yield from lattice_moves(walker, 2, leading=self._leads())

    def _is_hopeless(self, before: Value) -> bool:
        walker, value = self._walker, self._walker.value
        if value is FAILURE or self._terrain.are_close(walker.x, self._terrain.best_x):
            return True
        # A constraint stalls a sweep long before it stalls the trust region.
        return not value.constraints and lead(self._rival(), value) > LAG * lead(value, before)

    def _escape(self) -> Steps[bool]:
        """Try each way out of a point at which the sweeps have settled, until one is found."""
        moves: list[tuple[str, Callable[[Walker], Steps[bool]]]] = [
            ("lattice", self._insist_on_lattice),
            ("poll", poll),
            ("labels", self._try_labels_in_full),
            ("scan", self._scan_once),
            ("pairs", pair_moves),
            ("lattice", self._insist_on_lattice),
            ("re-solve", re_solve),
        ]
        if self._walker.value.constraints:
            # One variable alone soon meets a constraint, so moves that let the reals follow go first.
            moves = [moves[1], ("branching", branch_and_bound), moves[-1], *moves[2:5]]
        return (
            yield from any_of(move(self._walker.scout()) for part, move in moves if self._terrain.uses(part))
        )

    def _insist_on_lattice(self, walker: Walker) -> Steps[bool]:
        origin = walker.x
        yield from lattice_moves(walker, len(origin))
        return bool((walker.x != origin)[self._terrain.integers].any())

    def _try_labels_in_full(self, walker: Walker) -> Steps[bool]:
        def descend(other: Walker, rival: Value) -> Steps[None]:
            other.steps = tuning.WIDE_STEP * self._terrain.scale
            return Descent(other, lambda: rival, is_trial=True).run()

        return solve_under_labels(walker, descend)

    def _scan_once(self, walker: Walker) -> Steps[bool]:
        """A scan is dear, so the first that finds nothing is this descent's last."""
        self._scanned = self._scanned or not (yield from sweep(walker, self._terrain.ordered, scan))
        return not self._scanned

    def _polish(self, region: TrustRegion) -> Steps[bool]:
        """Solve the reals fully. Return whether they converged."""
        walker, terrain, reals = self._walker, self._terrain, self._terrain.reals
        yield from region.run(0.0)
        modelled = walker.value
        if region.rough and len(reals):
            walker.steps[reals] = min(100 * region.resolution, FIRST_RADIUS) * region.frame.units
            for _ in range(POLISHING_SWEEPS):
                before = walker.value
                yield from sweep(walker, reals, line_search)
                if is_level(walker.value, before):
                    break
            if terrain.uses("simplex"):
                yield from simplex_search(walker)
        moved = (abs(walker.x - region.centre) > 1e3 * terrain.finest(walker.x) + 1e-8 * terrain.scale).any()
        if (
            region.rough
            and moved
            and lead(walker.value, modelled) > STILL_GAINING * abs(height(walker.value))
        ):
            return False
        self._polished = walker.value
        return True
