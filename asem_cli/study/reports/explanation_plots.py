"""This module plots an explanation: the Sobol' indices, and slices of the surrogate at the best design."""

from collections.abc import Iterable, Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from asem_cli.display.figures import add_legend_below, add_panel_grid
from asem_cli.engine.core.space import Vector
from asem_cli.study.analysis.explanation import Explanation
from asem_cli.study.analysis.predictions import Columns, Predictor
from asem_cli.study.formulas.constraints import FormulaConstraint
from asem_cli.study.formulas.functions import concatenate_columns
from asem_cli.study.formulas.interpreter import FormulaInterpreter
from asem_cli.study.formulas.tree import (
    AGGREGATE_OPS,
    INEQUALITY_OPS,
    FormulaNode,
)
from asem_cli.study.reports.plots import set_variable_axis

MAX_OUTPUTS, MAX_VARIABLES, MAX_BARS, SLICE_POINTS = 5, 6, 12, 41
# A slice shows the evaluations whose other inputs lie within this fraction of their ranges from it.
NEARBY_RANGE_FRACTION = 0.1
# A row of panels spans these percentiles of its curves, and this fraction of that span on each side.
SHOWN_PERCENTILES, AXIS_PADDING = (10, 90), 0.25


def plot_sensitivity(figure: Figure, analysis: Explanation, names: list[str]) -> None:
    """Draw a bar chart of the variables' total-effect indices for each of these outputs."""
    indices = analysis.influence
    labels = sorted(indices[names[0]], key=lambda label: -max(indices[name][label] for name in names))
    labels = labels[:MAX_BARS]
    assert analysis.predictor is not None
    display_labels = analysis.predictor.formulation.design_space.display_labels
    for name, axes in zip(names, add_panel_grid(figure, len(names)), strict=True):
        bars = axes.barh(range(len(labels)), [100 * indices[name][label] for label in labels], color="C0")
        axes.bar_label(bars, fmt="%.0f%%", padding=2)
        axes.set_yticks(range(len(labels)), [display_labels[label][:20] for label in labels])
        axes.set(title=analysis.display_name(name)[:40], xlim=(0, 112), xticks=range(0, 101, 25))
        axes.set(xlabel="total-effect Sobol index, in %")
        axes.invert_yaxis()


def plot_slices(figure: Figure, analysis: Explanation, names: list[str]) -> None:
    """Draw a grid of slices, with a row for each output and a column for each influential variable."""
    predictor = analysis.predictor
    assert predictor is not None
    labels, box = predictor.formulation.design_space.labels, predictor.box

    def greatest_effect(index: int) -> float:
        return max((by_variable[labels[index]] for by_variable in analysis.influence.values()), default=0.0)

    free = np.flatnonzero(box.lower < box.upper).tolist()
    indices = sorted(sorted(free, key=greatest_effect, reverse=True)[:MAX_VARIABLES])
    figure.set_size_inches(max(1.9 * len(indices) + 0.9, 7), 1.8 * len(names) + 1.2)
    grid = figure.subplots(len(names), len(indices), sharex="col", sharey="row", squeeze=False)
    evaluated_inputs = np.array([inputs for inputs, _ in predictor.evaluations])
    evaluated_outputs = np.array([predictor.observed_outputs(entry) for _, entry in predictor.evaluations])
    observed = predictor.compute_columns(evaluated_inputs, evaluated_outputs)
    slices = [
        _plot_slice_column(column, predictor, index, names, evaluated_inputs, observed)
        for index, column in zip(indices, grid.T, strict=True)
    ]
    for row, name in zip(grid, names, strict=True):
        row[0].set_ylabel(analysis.display_name(name)[:24])
        # A band or a curve may run far off at one end, and would flatten the rest.
        ends = [np.nanpercentile(medians[name], SHOWN_PERCENTILES, method="nearest") for medians in slices]
        low, high = np.min(ends), np.max(ends)
        if high > low:
            row[0].set_ylim(low - AXIS_PADDING * (high - low), high + AXIS_PADDING * (high - low))
    add_legend_below(figure, 5)


def _plot_slice_column(
    column: list[Axes],
    predictor: Predictor,
    index: int,
    names: list[str],
    evaluated_inputs: Vector,
    observed: Columns,
) -> Columns:
    """Draw each output along the variable at `index`, with two standard deviations. Return the medians."""
    box, element = predictor.box, predictor.formulation.design_space.elements[index]
    coordinates = np.linspace(box.lower[index], box.upper[index], SLICE_POINTS)
    if box.integer[index]:
        coordinates = np.rint(coordinates)
    coordinates = np.unique(np.append(coordinates, predictor.best_x[index]))
    points = np.tile(predictor.best_x, (len(coordinates), 1))
    points[:, index] = coordinates
    slice_inputs = predictor.encode(predictor.grey_box.reset_inactive_variables(points))
    medians, errors = predictor.predict(slice_inputs)
    to_position = set_variable_axis(column[-1], "x", element)
    x = np.array([to_position(element.domain.decode(coordinate)) for coordinate in coordinates.tolist()])
    nearby = _nearby_evaluations(predictor, evaluated_inputs, index)
    nearby_x = [to_position(predictor.evaluations[row][1].x[index]) for row in nearby]
    is_best = coordinates == predictor.best_x[index]
    drawstyle = "steps-mid" if box.integer[index] else "default"
    for axes, name in zip(column, names, strict=True):
        low, high = medians[name] - 2 * errors[name], medians[name] + 2 * errors[name]
        if box.categorical[index] or element.variable.table:
            axes.vlines(x, low, high, color="C0", alpha=0.25, linewidth=6, label="two standard errors")
            axes.plot(x, medians[name], "_", color="C0", markersize=10, label="prediction")
        else:
            axes.fill_between(x, low, high, color="C0", alpha=0.2, linewidth=0, label="two standard errors")
            axes.plot(x, medians[name], color="C0", label="prediction")
        # The first panel's legend serves for all, so a panel with no threshold gets an invisible one.
        thresholds = _constraint_thresholds(predictor, name, slice_inputs) or [np.full(len(x), np.nan)]
        for number, threshold in enumerate(thresholds):
            label = "constraint" if number == 0 else None
            axes.plot(x, threshold, "--", color="C3", linewidth=1, drawstyle=drawstyle, label=label)
        axes.plot(
            nearby_x, observed[name][nearby], ".", color="0.3", markersize=3, label="nearby evaluations"
        )
        axes.plot(x[is_best], medians[name][is_best], "*", color="C1", markersize=11, label="best design")
        axes.grid()
    return medians


def _nearby_evaluations(predictor: Predictor, inputs: Vector, index: int) -> list[int]:
    """Return the rows of `inputs` that lie near the slice along the variable at `index`."""
    space, best = predictor.encoder.space, predictor.encode(predictor.best_x[None])[0]
    ranges = np.where(space.bounded, space.upper - space.lower, np.ptp(inputs, axis=0))
    radii = np.where(space.categorical, 0.0, NEARBY_RANGE_FRACTION * ranges)
    radii[index] = np.inf
    return list(np.flatnonzero((abs(inputs - best) <= radii).all(axis=1)).tolist())


def _constraint_thresholds(predictor: Predictor, name: str, inputs: Vector) -> list[Vector]:
    """Return, at these inputs, each scalar that a constraint compares with this output.

    A bound on the output's absolute value gives two thresholds.
    """
    vector_name = name.split("[")[0]
    signs_by_text = {name: (1,), vector_name: (1,), f"abs({vector_name})": (1, -1)}
    evaluate = FormulaInterpreter(predictor.encoder.variable_lookup(inputs), is_lenient=True)
    thresholds = []
    for subject, bound in _compared_sides(predictor.formulation.parsed_as_stated().constraints):
        if subject.text in signs_by_text and _depends_on_inputs_alone(bound):
            values = concatenate_columns(inputs[:, :0], evaluate(bound))
            if values.shape[1] == 1:
                thresholds += [sign * values[:, 0] for sign in signs_by_text[subject.text]]
    return thresholds


def _compared_sides(constraints: Iterable[FormulaConstraint]) -> Iterator[tuple[FormulaNode, FormulaNode]]:
    """Yield the two sides of each comparison in these constraints, in both orders."""
    for constraint in constraints:
        for node in constraint.condition.walk():
            if node.op in (*INEQUALITY_OPS, "==") and len(node.args) == 2:
                left, right = node.args
                yield left, right
                yield right, left


def _depends_on_inputs_alone(tree: FormulaNode) -> bool:
    is_aggregate = any(node.op in AGGREGATE_OPS for node in tree.walk())
    return not (tree.depends_on_outputs or is_aggregate)
