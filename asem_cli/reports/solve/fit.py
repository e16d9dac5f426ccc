"""After a fit: the measured curve against the simulated one, and what is left between them."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from asem_cli.engine.core.space import Vector
from asem_cli.formulas.cutting import shape_of
from asem_cli.formulas.names import folded
from asem_cli.formulas.tree import CONSTANT, Node, negative
from asem_cli.store.study import Study

MAX_CURVES = 3


class Curve(NamedTuple):
    # What the curve runs along, and its name.
    places: Vector
    along: str
    measured: Vector
    simulated: Vector
    name: str


def curves(study: Study) -> list[Curve]:
    """One for each sum of squares in the objective that is of a result less some data."""
    outcome, goal = study.outcome(), study.goal
    calls = study.calls_at(outcome["x"]) if outcome.get("fun") is not None else []
    if not calls or (objective := goal.reading(calls[0].results).objective) is None:
        return []
    evaluate, found = goal.evaluation(calls[0].x, calls[0].results), []
    for square in shape_of(objective, goal.sign).squares:
        if (sides := next(filter(None, map(_sides, square.walk())), None)) is None:
            continue
        simulated, measured = sides
        values = evaluate(measured)[0]
        places = simulated.args[0] if simulated.op == "interp" else None
        along = evaluate(places)[0] if places else np.arange(len(values), dtype=float)
        found.append(
            Curve(along, places.text if places else "element", values, evaluate(simulated)[0], measured.text)
        )
    return [each for each in found if len(each.simulated) == len(each.measured)][:MAX_CURVES]


def fitted(figure: Figure, found: list[Curve]) -> None:
    figure.set_size_inches(max(8, 4.4 * len(found)), 5.5)
    grid = figure.subplots(2, len(found), sharex="col", squeeze=False, height_ratios=(5, 2))
    for curve, (above, below) in zip(found, grid.T, strict=True):
        order = np.argsort(curve.places, kind="stable")
        above.plot(curve.places, curve.measured, ".", color="C0", markersize=4, label="measured")
        above.plot(curve.places[order], curve.simulated[order], color="C1", label="simulated")
        above.set(ylabel=curve.name[:40])
        above.legend()
        below.axhline(0, color="C1", linewidth=1)
        below.plot(curve.places, curve.measured - curve.simulated, ".", color="C0", markersize=4)
        below.set(xlabel=curve.along[:40], ylabel="measured − simulated")


def _sides(node: Node) -> tuple[Node, Node] | None:
    """The simulated side of a difference, and the measured one."""
    if node.op != "+" or len(node.args) != 2:
        return None
    simulated, measured = sorted(node.args, key=lambda each: not each.has_results)
    measured = folded(measured)
    if not simulated.has_results or measured.op != CONSTANT or measured.value.size < 2:
        return None
    if simulated.op == "neg":
        return negative(simulated), measured
    return simulated, Node(CONSTANT, value=-measured.value, text=node.text.rpartition("-")[2].strip())
