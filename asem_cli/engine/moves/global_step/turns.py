"""Where the global step looks next. A kind of turn gets more of the calls as it succeeds."""

from dataclasses import dataclass

# The weight of the latest call in a kind's rate of success, and the rate that it is always credited with.
LEARNING, BENEFIT_OF_DOUBT = 0.15, 0.15


@dataclass
class Turn:
    weight: float
    # Whether its model covers the whole space, or only the calls near one design of the front.
    is_wide: bool
    seeks_ends: bool = False
    # Its successes, and what it has saved up towards its next turn.
    rate: float = 1.0
    credit: float = 0.0

    def judge(self, *, has_gained: bool) -> None:
        self.rate += LEARNING * (has_gained - self.rate)


class Turns:
    def __init__(self, *, has_ends: bool) -> None:
        self._kinds = [Turn(3.0, is_wide=True), Turn(3.0, is_wide=False)]
        if has_ends:
            self._kinds[:0] = [
                Turn(1.0, is_wide=True, seeks_ends=True),
                Turn(2.0, is_wide=False, seeks_ends=True),
            ]

    def next(self, *, wide_share: float, local_share: float) -> Turn:
        for kind in self._kinds:
            share = wide_share if kind.is_wide else local_share
            kind.credit += share * kind.weight * (BENEFIT_OF_DOUBT + kind.rate)
        turn = max(self._kinds, key=lambda each: each.credit)
        turn.credit -= sum(each.credit for each in self._kinds)
        return turn
