"""The model step where some variables are real: a trust-region method on the question's outputs."""

from collections.abc import Callable

import numpy as np

from asem_cli.engine.core.history import Call
from asem_cli.engine.core.protocol import Steps, Value, together
from asem_cli.engine.core.space import Mask
from asem_cli.engine.core.steps import Step
from asem_cli.engine.core.values import beats, lead
from asem_cli.engine.moves.local_step.differencing import DifferencingRegion
from asem_cli.engine.moves.local_step.fit import FitRegion
from asem_cli.engine.moves.local_step.interpolating import InterpolatingRegion
from asem_cli.engine.moves.local_step.local import Local, exact_outlook, visit
from asem_cli.engine.moves.local_step.proposals import Proposal, Proposer
from asem_cli.engine.moves.local_step.region import GOOD, Region
from asem_cli.engine.moves.probe import probe_jitter
from asem_cli.engine.moves.state.walker import Walker
from asem_cli.engine.subproblem.errors import MODEL_FAILURES

# A gain below this share of the objective is none.
NEGLIGIBLE = 1e-13
ROUNDS_PER_VARIABLE = 60
# After so many steps of the integers have failed, they wait until the reals have settled.
INTEGER_MISSES = 2
# A search gives up when it lags by this many times what it gained on its last model.
HOPELESS = 100


def region_at(walker: Walker, centre: Call, held: Mask) -> Region:
    terrain = walker.terrain
    at = exact_outlook(terrain, centre.x[None], centre.outputs[None])
    # Differences would drown in noise.
    if terrain.roughness.is_noisy:
        return InterpolatingRegion(walker, centre, held)
    if terrain.uses(Step.GAUSS_NEWTON):
        return FitRegion(walker, centre, held)
    is_known = at.absolutes.size or at.worst.size or terrain.uses(Step.KNOWN_OBJECTIVE)
    return (DifferencingRegion if is_known else InterpolatingRegion)(walker, centre, held)


class ContinuousSearch:
    def __init__(self, walker: Walker, start: Call, held: Mask, rival: Callable[[], Value]) -> None:
        """`held` variables stay as they are. It gives up when the rival is out of reach."""
        self._walker, self._terrain, self._rival, self._held = walker, walker.terrain, rival, held
        self.region = region_at(walker, start, held)
        self._proposer = Proposer(self.region)
        self._integer_misses = self._crossings = 0
        self._f_when_mended = np.inf

    def run(self, accuracy: float = NEGLIGIBLE) -> Steps[bool]:
        """Until gains fall below this share of the objective. Return whether it got there."""
        try:
            self._move_to_best((yield from self.region.learn_slopes()))
            for _ in range(ROUNDS_PER_VARIABLE * (self._terrain.space.size + 2)):
                has_settled = yield from self._round(accuracy)
                if has_settled is not None and not (accuracy == NEGLIGIBLE and (yield from self._goes_on())):
                    return has_settled
        except MODEL_FAILURES:
            pass
        return False

    def release_integers(self) -> Steps[None]:
        """Learn their slopes too, so that the model can say which other values to try."""
        self._integer_misses, self.region.holds_integers = 0, False
        self.region.radius = max(self.region.radius, 0.01)
        self._move_to_best((yield from self.region.learn_slopes()))

    def _goes_on(self) -> Steps[bool]:
        """What it has settled in may be a long, flat valley, or a ripple."""
        if beats(self._rival(), self._walker.value):
            return False
        landing = (yield from self.region.leap()) if isinstance(self.region, FitRegion) else None
        goes_on = landing or (
            self._terrain.uses(Step.OUTPUT_MODELS) and (yield from probe_jitter(self._walker))
        )
        if goes_on:
            yield from self._begin_anew(landing or self.region.centre)
        return bool(goes_on)

    def _begin_anew(self, start: Call) -> Steps[None]:
        self.region = region_at(self._walker, start, self._held)
        self._proposer = Proposer(self.region)
        self._move_to_best((yield from self.region.learn_slopes()))

    def _round(self, accuracy: float) -> Steps[bool | None]:
        """Step; or else mend the model; or else shorten the steps. None unless the search is over."""
        region, local = self.region, self.region.local()
        self._terrain.log.iterations += 1
        proposals = self._proposer.proposals(local)
        is_promising = self._is_promising(proposals[0], accuracy)
        if is_promising and (yield from self._step(local, proposals)):
            return None
        if (found := (yield from region.mend())) is not None:
            self._move_to_best(found)
            gained = self._f_when_mended - region.centre.value.f
            self._f_when_mended = region.centre.value.f
            return False if self._is_hopeless(gained) else None
        if not is_promising and region.has_settled(accuracy):
            return True
        if not is_promising and region.moves_integers:
            region.holds_integers = True
            return None
        region.shorten(proposals[0].length if is_promising else None)
        if is_promising and (yield from region.finds_jitter(proposals[0].length)):
            yield from self._begin_anew(region.centre)
            return None
        if region.can_go_finer():
            return None
        # Slopes that no step bears out mark a kink. A region that interpolates has only reached its end.
        return isinstance(region, InterpolatingRegion)

    def _is_promising(self, proposal: Proposal, accuracy: float) -> bool:
        region, centre = self.region, self.region.centre
        if centre.value.violation and proposal.gain > 0 and (proposal.x != centre.x).any():
            return True
        least = max(accuracy * abs(region.exact(centre).objective()[0]), region.least_gain())
        has_converged = (abs(proposal.x - centre.x) <= self._terrain.scales.finest(centre.x)).all()
        return bool(proposal.gain > least and not has_converged and not region.is_too_short(proposal.length))

    def _step(self, local: Local, proposals: list[Proposal]) -> Steps[bool]:
        """Return whether the model is worth another step as it is."""
        region = self.region
        others = region.side_points(local, proposals[0].x, self._terrain.log.workers - len(proposals))
        found = yield from together(
            [visit(self._walker, x) for x in [*(each.x for each in proposals), *others]]
        )
        gains = list(map(self._proposer.gain, found[: len(proposals)]))
        # The first is worth a little less gain, since the other points were chosen for it.
        number = 0 if others and gains[0] > GOOD * max(gains) else int(np.argmax(gains))
        point, proposal = found[number], proposals[number]
        if point is not None:
            self._proposer.note_errors(local, point)
        if point is None or not gains[number] > 0:
            return self._note_miss(
                proposal, has_crossed=gains[number] == -np.inf and local.border is not None
            )
        region.move_to(point)
        return region.ratio_test(gains[number] / max(proposal.gain, 1e-300), proposal.length)

    def _note_miss(self, proposal: Proposal, *, has_crossed: bool) -> bool:
        """Return whether it has taught enough for another step at this radius."""
        region, space = self.region, self._terrain.space
        if (proposal.x != region.centre.x)[space.integer].any():
            self._integer_misses += 1
            if self._integer_misses == INTEGER_MISSES:
                region.holds_integers = True
                return True
        # A call beyond the border moves the plane that stands for it, which has a term for each variable.
        self._crossings += 1 if has_crossed else 0
        return has_crossed and self._crossings % (space.size + 1) > 0

    def _move_to_best(self, points: list[Call]) -> None:
        if points and self._proposer.gain(best := max(points, key=self._proposer.gain)) > 0:
            self.region.move_to(best)

    def _is_hopeless(self, gained: float) -> bool:
        terrain, centre = self._terrain, self.region.centre
        lag = lead(self._rival(), centre.value)
        if centre.value.violation or not lag > 0:
            return False
        return 0 < HOPELESS * gained < lag or terrain.scales.are_close(centre.x, terrain.history.best_x)
