"""The limits that name no result. They are kept by every call."""

from typing import NamedTuple

import numpy as np

from asem_cli.engine.core.space import Mask, Vector
from asem_cli.formulas.evaluation import Evaluation
from asem_cli.formulas.functions import joined
from asem_cli.formulas.limits import ROUND_OFF, allowance, smooth_parts
from asem_cli.formulas.tree import VARIABLE, Array, Node, UndefinedHere, constant
from asem_cli.problem.goal import Goal
from asem_cli.problem.reading import at

# An equality is kept to this share of its tolerance, so that no later sum in another order breaks it.
KEPT_SHARE = 1e-3
# Sums and products of multiples of one over this have no round-off.
EXACT_FRACTION = 256
# To see whether a rule reads a variable, that is given up to so many values.
MOST_PROBES = 12


class Part(NamedTuple):
    """Of a rule: an excess, or an equality's difference."""

    # In `subject_to`.
    line: int
    node: Node
    # The variables in it that have a condition.
    conditional: list[str]


class Rules:
    def __init__(self, goal: Goal) -> None:
        self._goal, self._designs = goal, goal.designs
        self._inequalities, self._tightened, self._equalities = list[Part](), list[Part](), list[Part]()
        rules = [(line, each) for line, each in enumerate(goal.reading().limits) if each.is_rule]
        for line, rule in rules:
            for excess in (part for each in rule.inequalities for part in smooth_parts(each)):
                is_discrete = self._is_discrete(excess)
                self._inequalities.append(self._part(line, _forgiving(excess) if is_discrete else excess))
                if not is_discrete and not _is_plain(excess):
                    self._tightened.append(self._part(line, _shifted(excess, ROUND_OFF)))
            self._equalities += [self._part(line, each) for each in rule.equalities]
        self._closeness = [self._closeness_of(each.node) for each in self._equalities]

    def excesses(self, points: Vector) -> tuple[Vector, Vector]:
        evaluate = self._evaluation(points)
        return (
            joined(
                points[:, :0], *(self._value(each, points, evaluate, -1.0) for each in self._inequalities)
            ),
            joined(points[:, :0], *(self._value(each, points, evaluate, 0.0) for each in self._equalities)),
        )

    def are_kept(self, points: Vector) -> Mask:
        evaluate = self._exactly(points[0]) if len(points) == 1 else self._evaluation(points)
        are_kept = np.ones(len(points), dtype=bool)
        for part in self._inequalities:
            are_kept &= (self._value(part, points, evaluate, -1.0) <= 0).all(axis=1)
        for part, closeness in zip(self._equalities, self._closeness, strict=True):
            allowed = self._value(Part(part.line, closeness, []), points, evaluate, 0.0)
            are_kept &= (abs(self._value(part, points, evaluate, 0.0)) <= np.nan_to_num(allowed)).all(axis=1)
        return are_kept

    def are_clear(self, point: Vector) -> bool:
        """Whether a model that works the rules out in its own way also finds them kept, to the last bit."""
        values = self._designs.values(point)
        if all(value * EXACT_FRACTION % 1 == 0 for value in values if isinstance(value, float)):
            return True
        evaluate = self._exactly(point)
        return all((self._value(each, point[None], evaluate, -1.0) <= 0).all() for each in self._tightened)

    def idle_at(self, point: Vector) -> list[str]:
        """The rules that read a variable which is off there."""
        parts = (each for each in (*self._inequalities, *self._equalities) if each.conditional)
        return [self._goal.subject_to[each.line] for each in parts if self._is_idle(each, point[None]).all()]

    def _evaluation(self, points: Vector) -> Evaluation:
        return Evaluation(self._designs.of_points(points), is_lenient=True)

    def _exactly(self, point: Vector) -> Evaluation:
        return Evaluation(self._designs.of_values([self._designs.values(point)]))

    def _value(self, part: Part, points: Vector, evaluate: Evaluation, if_idle: float) -> Array:
        with at("subject_to", part.line):
            try:
                value = evaluate(part.node)
            except UndefinedHere:
                value = np.full((1, 1), np.nan)
            return np.where(self._is_idle(part, points), if_idle, value) if part.conditional else value

    def _is_idle(self, part: Part, points: Vector) -> Mask:
        """Where it changes with a variable that is off. So `v if pump == "on" else 0` does not read v."""
        value, space = self._evaluation(points)(part.node), self._designs.space
        is_idle, off = np.zeros(value.shape, dtype=bool), self._goal.conditions.switched_off(points)
        for place in (self._designs.places[name] for name in part.conditional):
            is_off = off[:, place]
            # A sum over a vector still counts while any of its elements is on.
            is_off = is_off if is_off.shape[1] == value.shape[1] else np.asarray(is_off.all(axis=1))[:, None]
            count = int(min(self._designs.count_values(place.start), MOST_PROBES))
            count = count if space.unordered[place.start] else 2
            for other in np.linspace(
                space.lower[place].clip(-1e9), space.upper[place].clip(None, 1e9), count
            ):
                if is_off.any():
                    moved = points.copy()
                    moved[:, place] = np.where(is_off, other, points[:, place])
                    is_idle |= is_off & (self._evaluation(moved)(part.node) != value)
        return is_idle

    def _part(self, line: int, node: Node) -> Part:
        names = dict.fromkeys(name for name, _ in node.leaves(VARIABLE))
        return Part(line, node, [name for name in names if self._designs.variables[name].when])

    def _closeness_of(self, miss: Node) -> Node:
        allowed = allowance(miss, self._goal.equality_tolerance)
        if self._is_discrete(miss):
            return allowed
        sides = Node("+", *(Node("abs", side) for side in miss.args))
        close = Node(
            "+", Node("*", allowed, constant(KEPT_SHARE)), Node("*", sides, constant(100 * ROUND_OFF))
        )
        return Node("minimum", close, allowed)

    def _is_discrete(self, node: Node) -> bool:
        return all(self._designs.is_discrete(name) for name, _ in node.leaves(VARIABLE))


def _forgiving(excess: Node) -> Node:
    """Where no variable can move by a little, 0.1 + 0.2 <= 0.3 must hold. A strict one is made stricter."""
    is_strict = any(each.op == "below" for each in excess.walk())
    return _shifted(excess, ROUND_OFF if is_strict else -ROUND_OFF)


def _shifted(excess: Node, share: float) -> Node:
    """By a share of its sides, which may be infinite."""
    if excess.op != "+":
        return excess
    size = Node("minimum", Node("+", *(Node("abs", side) for side in excess.args)), constant(1e300))
    return Node("+", excess, Node("*", size, constant(share)))


def _is_plain(excess: Node) -> bool:
    """Such as a <= b, which has no round-off."""
    return all(
        not each.args or each.op in ("neg", "index", "slice") for side in excess.args for each in side.walk()
    )
