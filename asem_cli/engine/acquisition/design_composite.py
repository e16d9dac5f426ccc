"""The composite objective of a problem with no contexts, as the surrogate models it."""

from collections.abc import Sequence

import numpy as np

from asem_cli.engine.core.contexts import Composite
from asem_cli.engine.core.front import Front, objectives_of
from asem_cli.engine.core.history import Call, History
from asem_cli.engine.core.question import Question
from asem_cli.engine.core.space import Vector
from asem_cli.engine.surrogate.surrogate import MAX_OUTPUTS


class DesignComposite(Composite):
    """With too many outputs, the objectives and the constraints are modelled in their place."""

    def __init__(self, question: Question, history: History, front: Front) -> None:
        self._question, self._history, self._front = question, history, front

    def evaluate(self, inputs: Vector, outputs: Vector, betas: Vector) -> tuple[Vector, Vector]:
        question, count = self._question, self._question.traits.count_objectives
        if self._history.count_outputs <= MAX_OUTPUTS:
            terms = question.terms(inputs, outputs)
            return terms.rest if count > 1 else terms.objective()[:, None], terms.limits
        is_known = question.traits.is_objective_known and count == 1
        objectives = question.known_objective(inputs)[:, None] if is_known else outputs[:, :count]
        return objectives, outputs[:, count:]

    def outputs_of(self, calls: Sequence[Call]) -> Vector:
        """Return (calls, outputs), with NaN for each that a failed call lacks."""
        history, front = self._history, self._front
        if history.count_outputs <= MAX_OUTPUTS:
            found = np.array(list(map(history.outputs, calls)))
            found[[front.has_failed(each) and not history.has_failed(each) for each in calls]] = np.nan
            return found
        worked = [each for each in calls if not front.has_failed(each)]
        rows = {each: np.append(objectives_of(each), each.value.constraints) for each in worked}
        lacking = np.full(max(map(len, rows.values()), default=1), np.nan)
        return np.array([rows.get(each, lacking) for each in calls])
