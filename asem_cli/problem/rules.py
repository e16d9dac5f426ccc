"""The limits that name no result. They are kept by every call."""

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.functions import joined
from asem_cli.formulas.limits import smooth_parts
from asem_cli.formulas.tree import VARIABLE, Node, constant
from asem_cli.problem.goal import Goal

# An equality is kept to this share of its tolerance, so that no later sum in another order breaks it.
EQUALITY_SHARE = 1e-3
# Where no variable can move by a little, 0.1 + 0.2 <= 0.3 must hold. This is a share of the sides.
ROUND_OFF = 1e-14
# Sums and products of multiples of one over this have no round-off.
EXACT_FRACTION = 256


class Rules:
    def __init__(self, goal: Goal) -> None:
        self._designs, self._tolerance = goal.designs, EQUALITY_SHARE * goal.equality_tolerance
        self._exact_tolerance = goal.equality_tolerance
        parts = [part for rule in goal.rules for each in rule.inequalities for part in smooth_parts(each)]
        self._inequalities = [self._forgiving(part) if self._is_discrete(part) else part for part in parts]
        self._tightened = [
            _shifted(part, ROUND_OFF) for part in parts if not self._is_discrete(part) and not _is_plain(part)
        ]
        self._equalities = [each for rule in goal.rules for each in rule.equalities]

    def excesses(self, points: Vector) -> tuple[Vector, Vector]:
        evaluate = Evaluation(self._designs.of_points(points))
        return joined(points[:, :0], *evaluate.all(self._inequalities)), joined(
            points[:, :0], *evaluate.all(self._equalities)
        )

    def are_kept(self, points: Vector) -> Mask:
        if len(points) == 1:
            evaluate = Evaluation(self._designs.of_values([self._designs.values(points[0])]))
        else:
            evaluate = Evaluation(self._designs.of_points(points))
        are_kept = np.ones(len(points), dtype=bool)
        for excess in evaluate.all(self._inequalities):
            are_kept &= (excess <= 0).all(axis=1)
        for node in self._equalities:
            sides = sum(abs(side) for side in evaluate.all(list(node.args)))
            close = np.minimum(self._tolerance + 100 * ROUND_OFF * sides, self._exact_tolerance)
            are_kept &= (
                abs(evaluate(node)) <= (self._exact_tolerance if self._is_discrete(node) else close)
            ).all(axis=1)
        return are_kept

    def are_clear(self, point: Vector) -> bool:
        """Whether a model that works the rules out in its own way also finds them kept, to the last bit."""
        values = self._designs.values(point)
        if all(value * EXACT_FRACTION % 1 == 0 for value in values if isinstance(value, float)):
            return True
        evaluate = Evaluation(self._designs.of_values([values]))
        return all((evaluate(each) <= 0).all() for each in self._tightened)

    def _is_discrete(self, node: Node) -> bool:
        return all(self._designs.is_discrete(name) for name, _ in node.leaves(VARIABLE))

    def _forgiving(self, excess: Node) -> Node:
        """A strict inequality is made stricter by as much."""
        is_strict = any(each.op == "below" for each in excess.walk())
        return _shifted(excess, ROUND_OFF if is_strict else -ROUND_OFF)


def _shifted(excess: Node, share: float) -> Node:
    """By a share of its sides."""
    size = Node("+", *(Node("abs", side) for side in excess.args))
    return Node("+", excess, Node("*", size, constant(share))) if excess.op == "+" else excess


def _is_plain(excess: Node) -> bool:
    """Such as a <= b, which has no round-off."""
    return all(
        not each.args or each.op in ("neg", "index", "slice") for side in excess.args for each in side.walk()
    )
