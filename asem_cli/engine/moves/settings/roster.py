"""The designs at one fidelity: which are believed, which deserve another call, and which must be checked."""

import math

import numpy as np

from asem_cli.engine.core.pareto import spread
from asem_cli.engine.core.settings import Setting, SettingsQuestion
from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.settings.outlook import Design, Outlook, Review

# A design is believed once no call has more than this chance to turn out badly.
DOUBT = 0.05
# It is given up once its chance to be feasible and a gain is less than this.
HOPE = 0.1
# Draws for one proposal, at least. Then another design teaches as much.
FEWEST_DRAWS = 3


class Roster:
    def __init__(self, question: SettingsQuestion) -> None:
        self._question, self._count_objectives = question, question.traits.count_objectives
        self._by_point: dict[bytes, Design] = {}
        self.count_calls = 0
        # The believed designs that no other dominates.
        self.front: list[Design] = []

    @property
    def designs(self) -> list[Design]:
        return list(self._by_point.values())

    @property
    def reviewed(self) -> list[Design]:
        """The best first."""
        found = (each for each in self._by_point.values() if each.is_reviewed)
        return sorted(found, key=lambda each: (each.review.violation, each.review.objectives.tolist()))

    def design(self, x: Vector) -> Design:
        unknown = Review(np.full(self._count_objectives, np.inf), -np.inf, 0.0, np.inf, [])
        return self._by_point.setdefault((x + 0.0).tobytes(), Design(x + 0.0, unknown))

    def missing(self, design: Design) -> int:
        return self._question.count_scenarios - len(design.outputs)

    def objectives(self, designs: list[Design]) -> Vector:
        return np.reshape([each.review.objectives for each in designs], (-1, self._count_objectives))

    def is_settled(self, design: Design) -> bool:
        """Whether another proposal of it would teach nothing."""
        is_known = not self.missing(design) and not self._question.count_chances
        return design.is_refuted or design.is_believed or design.proposals > 1 or is_known

    def follow_up(
        self, outlook: Outlook, busy: list[Design], *, may_call: bool
    ) -> tuple[Design, Setting] | None:
        """The best design that is still in doubt, and where to call it. If there is none, find the front."""
        has_one, front = self._count_objectives == 1, list[Design]()
        designs = [each for each in self.designs if not (each.is_refuted or each.is_dropped)]
        fresh = [each for each in designs if not each.is_reviewed]
        for design in fresh:
            outlook.review(design, self.objectives(self.front))
        for design in sorted(designs, key=lambda each: each.review.objectives.tolist()):
            if has_one and front:
                break
            # What the surrogate has learnt since may cast doubt on the leader.
            if design not in busy and (has_one or not design.is_believed):
                rivals = [] if design.is_believed else [each for each in designs if each.is_believed]
                outlook.review(design, self.objectives(rivals))
                if (setting := self._judge(design)) and may_call:
                    return design, setting
            if design.is_believed and not self._is_dominated(design, front):
                front.append(design)
        self.front = front
        return None

    def to_check(self, room: float) -> Design | None:
        """The next design that may be a part of the result, if the budget can have it called everywhere."""
        affordable = [each for each in self.reviewed if self.missing(each) <= room and not each.is_refuted]
        front = [each for each in self.front if each in affordable]
        # The ends of a front first, then always its widest gap.
        rows = (row for count in range(len(front)) for row in spread(self.objectives(front), count + 1))
        if unchecked := next(filter(self.missing, map(front.__getitem__, rows)), None):
            return unchecked
        checked = [each for each in affordable if each.is_believed and not self.missing(each)]
        others = [each for each in affordable if self.missing(each) and not self._is_dominated(each, checked)]
        believed = [each for each in others if each.is_believed]
        # Calls in its scenarios would show nothing of a design's chances.
        is_worth_a_try = not (checked and self._question.count_chances)
        doubtful = [each for each in others if is_worth_a_try and not (checked and each.is_dropped)]
        return next(iter(believed), None) or max(
            doubtful, key=lambda each: each.review.log_chance, default=None
        )

    def least_bad(self, room: float) -> Design | None:
        """If no design has worked in every scenario, one that may yet, whatever limits it breaks."""
        worked = [each for each in self.designs if all(found is not None for found in each.outputs.values())]
        if not all(map(self.missing, worked)):
            return None
        affordable = (each for each in worked if self.missing(each) <= room)
        return min(affordable, key=lambda each: each.review.violation, default=None)

    def _is_dominated(self, design: Design, others: list[Design]) -> bool:
        return bool((self.objectives(others) <= design.review.objectives).all(axis=1).any())

    def _judge(self, design: Design) -> Setting | None:
        """Believe it, or give it up, or else give the setting in which to call it."""
        review = design.review
        may_draw = design.draws < max(FEWEST_DRAWS, self._question.count_chances) * design.proposals
        doubtful = (setting for doubt, setting in review.doubts if doubt > DOUBT)
        setting = next((each for each in doubtful if each.draw is None or may_draw), None)
        chance = math.exp(review.log_chance)
        design.is_dropped = chance * review.chance_to_gain < HOPE or (
            setting is None and chance < 1 - 4 * DOUBT
        )
        design.is_believed = setting is None and not design.is_dropped
        return None if design.is_dropped else setting
