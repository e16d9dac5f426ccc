"""The designs that no other dominates, kept up to date as calls come in. With one objective, the best."""

import numpy as np

from asem_cli.engine.core.failures import StandIns
from asem_cli.engine.core.history import Call, History
from asem_cli.engine.core.pareto import is_on_front
from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.space import Vector
from asem_cli.engine.core.values import is_usable


class Front:
    def __init__(self, history: History, count_objectives: int) -> None:
        self._history = history
        self._stand_ins = [StandIns() for _ in range(count_objectives)]
        self.calls: list[Call] = []
        # A row for each of those.
        self.objectives = np.zeros((0, count_objectives))
        history.listeners.append(self._note)

    def __len__(self) -> int:
        return len(self.calls)

    def has_failed(self, call: Call) -> bool:
        pairs = zip(objectives_of(call).tolist(), self._stand_ins, strict=False)
        return not is_usable(call.value) or any(value > 0 and value in known for value, known in pairs)

    def _note(self, call: Call, _: Value) -> None:
        """Of designs that tie, one is enough to search from."""
        if not is_usable(call.value):
            return
        own = objectives_of(call)
        for known, value in zip(self._stand_ins, own.tolist(), strict=True):
            known.note(value)
        if call.count > 1:
            self._rebuild([*self._history.calls, *self.calls])
        elif not call.value.violation and not (self.objectives <= own).all(axis=1).any():
            stays = (self.objectives < own).any(axis=1)
            self.calls = [*(self.calls[row] for row in np.flatnonzero(stays).tolist()), call]
            self.objectives = np.vstack([self.objectives[stays], own])
            # A value shows as a stand-in only once there are ordinary ones.
            if any(
                value in known
                for value, known in zip(self.objectives.max(axis=0), self._stand_ins, strict=True)
            ):
                self._rebuild(self.calls)

    def _rebuild(self, calls: list[Call]) -> None:
        feasible = [
            each for each in dict.fromkeys(calls) if not each.value.violation and not self.has_failed(each)
        ]
        objectives = np.reshape([objectives_of(each) for each in feasible], (-1, len(self._stand_ins)))
        rows = np.flatnonzero(is_on_front(objectives))
        self.calls, self.objectives = [feasible[row] for row in rows.tolist()], objectives[rows]


def objectives_of(call: Call) -> Vector:
    several = call.learnt.objectives if call.learnt else None
    return np.array([call.value.f]) if several is None else several
