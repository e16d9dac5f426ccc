"""Where the search looks next. Each kind of turn gets a share of the calls that grows with its success."""

from dataclasses import dataclass, field

from asem_cli.engine.core.space import Vector
from asem_cli.engine.moves.global_step.record import Record

# The weight of the latest call in a kind's rate of success, and the rate that it is always credited with.
LEARNING, BENEFIT_OF_DOUBT = 0.15, 0.15


@dataclass
class Turn:
    weight: float
    # Whether its models cover the whole space, or only the calls near one design of the front.
    is_wide: bool
    seeks_ends: bool
    # Its successes, and what it has saved up towards its next turn.
    rate: float = 1.0
    credit: float = 0.0
    unjudged: list[Vector] = field(default_factory=list)


class Turns:
    def __init__(self, record: Record) -> None:
        self._record = record
        self._kinds = [
            Turn(1.0, is_wide=True, seeks_ends=True),
            Turn(3.0, is_wide=True, seeks_ends=False),
            Turn(2.0, is_wide=False, seeks_ends=True),
            Turn(3.0, is_wide=False, seeks_ends=False),
        ]

    def next(self, *, wide_share: float, local_share: float) -> Turn:
        for kind in self._kinds:
            self._judge(kind)
            share = wide_share if kind.is_wide else local_share
            kind.credit += share * kind.weight * (BENEFIT_OF_DOUBT + kind.rate)
        turn = max(self._kinds, key=lambda each: each.credit)
        turn.credit -= sum(each.credit for each in self._kinds)
        return turn

    def _judge(self, kind: Turn) -> None:
        record = self._record
        for x in kind.unjudged:
            if x in record:
                kind.rate += LEARNING * (record.is_on_front(x) - kind.rate)
        kind.unjudged = [x for x in kind.unjudged if x not in record]
