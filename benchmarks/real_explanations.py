"""This benchmark compares the slopes and prices of real simulators with references from many evaluations.

Each problem is searched with its own budget, and explained after `asem sample --near`. The outputs
are rounded or rough, so a reference comes from a quadratic that is fitted by least squares to many
evaluations in a small box. For the prices, the box follows that quadratic's optimum, and SLSQP solves the
problem there with and without each relaxation. The antenna needs nec2c, and the bracket gmsh and CalculiX.

A catalogue problem is solved again on its simulator, over the designs that were evaluated and all those
within a step of the best in two variables. The gain with three shows how much that choice matters.
"""

import tempfile
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import minimize

from asem_cli import solve
from asem_cli.engine.core.space import Vector
from asem_cli.engine.models.regression import count_quadratic_terms
from asem_cli.study.analysis.explanation import Explanation, explain_study
from asem_cli.study.problem.user_problem import UserProblem, problem_from_mapping, read_problem
from asem_cli.study.reports.estimates import format_estimate
from asem_cli.study.running.simulator import open_simulator
from asem_cli.study.running.worker import EvaluationRequest, run_evaluation
from asem_cli.study.store.study import Study, read_study
from benchmarks import run_sections
from benchmarks.honest_explanations import Claim, coverage, sample_near
from benchmarks.suites.sizing import SIZINGS, SizingProblem

ROOT = Path(__file__).parent.parent
EVALUATIONS_PER_COEFFICIENT, MAX_BOXES = 5, 12
# A box reaches this fraction of each range from its centre. An optimum within this part of it is interior.
SLOPE_BOX_RADIUS, PRICE_BOX_RADIUS, INTERIOR_FRACTION = 0.01, 0.03, 0.95
# The last box is sampled so many times, to show how well the reference itself is determined.
N_REFERENCES = 4
N_HANOI_SEEDS, HANOI_BUDGET = 10, 500


class ReferenceSurface:
    """A reference surface is a quadratic fit of a simulator's outputs, in steps from −1 to 1 across a box."""

    def __init__(
        self, problem: UserProblem, centre: Vector, free: np.ndarray, radius: float, seed: int = 0
    ) -> None:
        self.problem, self._centre, self._free = problem, centre, free
        space, design_space = problem.space, problem.formulation.design_space
        self.radii = radius * (space.upper - space.lower)[free]
        self._bounds = np.clip(
            [(side - centre)[free] / self.radii for side in (space.lower, space.upper)], -1, 1
        )
        n_steps = EVALUATIONS_PER_COEFFICIENT * count_quadratic_terms(len(free))
        steps = np.random.default_rng(seed).uniform(self._bounds[0], self._bounds[1], (n_steps, len(free)))
        designs = (design_space.unflatten(design_space.decode(self.point(step))) for step in steps)
        with open_simulator(problem) as simulator:
            rows = [
                run_evaluation(simulator, EvaluationRequest(design, 1)).outcome.results for design in designs
            ]
        features = np.array(list(map(_quadratic_features, steps)))
        self.coefficients = {
            name: np.linalg.lstsq(features, np.array([row[name] for row in rows]))[0] for name in rows[0]
        }

        # These are the standard errors of the coefficients, in the same layout.
        self.errors = {}
        leverages = np.linalg.inv(features.T @ features).diagonal()
        for name, coefficients in self.coefficients.items():
            residuals = [row[name] for row in rows] - features @ coefficients
            variances = (residuals**2).sum(axis=0) / (n_steps - len(leverages))
            self.errors[name] = np.sqrt(np.outer(leverages, variances))

    def point(self, step: Vector) -> Vector:
        point = self._centre.copy()
        point[self._free] += step * self.radii
        return point

    def solve(self, relaxed: str | None, start: Vector) -> tuple[Vector, float]:
        """Return the best step and its objective, with one constraint relaxed by 1% of its bound."""
        formulation = self.problem.formulation

        def evaluate(step: Vector, node: Any) -> Vector:
            outputs = {name: _quadratic_features(step) @ each for name, each in self.coefficients.items()}
            values = formulation.design_space.decode(self.point(step))
            return np.asarray(formulation.formula_evaluator(values, outputs)(node)[0])

        def slacks(step: Vector) -> Vector:
            parts = []
            for constraint in parsed.constraints:
                relaxation = (
                    0.01 * abs(evaluate(step, constraint.condition.args[1])) * (constraint.text == relaxed)
                )
                parts += [relaxation - evaluate(step, node) for node in constraint.inequalities]
            return np.concatenate(parts)

        parsed = formulation.parsed(self.coefficients)
        result = minimize(
            lambda step: formulation.sign * evaluate(step, parsed.objective)[0],
            start,
            method="SLSQP",
            bounds=self._bounds.T,
            constraints={"type": "ineq", "fun": slacks},
            options={"ftol": 1e-10, "maxiter": 300},
        )
        return result.x, float(result.fun)


def _quadratic_features(step: Vector) -> Vector:
    return np.concatenate([[1.0], step, np.outer(step, step)[np.triu_indices(len(step))]])


def compare_slopes(problem: UserProblem, explanation: Explanation) -> None:
    """Print how many slopes of the vector outputs hold. An error includes that of the reference."""
    predictor, (values, errors) = explanation.predictor, explanation.slopes
    assert predictor is not None
    free, labels = predictor.continuous_indices(), problem.formulation.design_space.labels
    surface = ReferenceSurface(problem, predictor.best_x, free, SLOPE_BOX_RADIUS)
    slopes = []
    for name, coefficients in surface.coefficients.items():
        for row, element in np.ndindex(len(free), coefficients.shape[1]):
            column, label, radius = f"{name}[{element}]", labels[free[row]], surface.radii[row]
            error = np.hypot(
                errors.get(column, {}).get(label, np.nan), surface.errors[name][1 + row, element] / radius
            )
            slopes.append(
                Claim(
                    values.get(column, {}).get(label, np.nan), error, coefficients[1 + row, element] / radius
                )
            )
    n_given = sum(claim.is_given for claim in slopes)
    print(f"  {n_given} of {len(slopes)} slopes are given, and {coverage(slopes):.0%} are within two errors")


def compare_prices(problem: UserProblem, explanation: Explanation) -> None:
    """Print each binding constraint's price beside the gain from solving again."""
    predictor, prices = explanation.predictor, explanation.prices
    assert predictor is not None
    centre, free = predictor.best_x, predictor.continuous_indices()
    for _ in range(MAX_BOXES):
        surface = ReferenceSurface(problem, centre, free, PRICE_BOX_RADIUS)
        step, optimum = surface.solve(None, np.zeros(len(free)))
        centre = surface.point(step)
        if abs(step).max() < INTERIOR_FRACTION:
            break
    print(
        f"  the search reached {predictor.study.outcome()['fun']:.5g}, and the reference {abs(optimum):.5g}"
    )
    surfaces = [
        ReferenceSurface(problem, centre, free, PRICE_BOX_RADIUS, seed) for seed in range(N_REFERENCES)
    ]
    solutions = [surface.solve(None, np.zeros(len(free))) for surface in surfaces]
    for text in (*prices.gains, *prices.undetermined):
        stated = format_estimate(prices.gains.get(text), prices.errors.get(text))
        gains = [
            optimum - surface.solve(text, step)[1]
            for surface, (step, optimum) in zip(surfaces, solutions, strict=True)
        ]
        print(f"  {text}: {stated}, and by solving again {', '.join(f'{gain:.2g}' for gain in gains)}")


def true_discrete_gains(sizing: SizingProblem, study: Study, max_changes: int) -> dict[str, float]:
    """Return each constraint's gain, over the evaluated designs and those that step so many variables."""
    sizes = np.array(sizing.sizes)
    best = np.searchsorted(sizes, np.array(study.best, dtype=float))
    axes = np.eye(len(best), dtype=int)
    steps = [step for step in (*axes, *-axes) if min(best + step) >= 0 and max(best + step) < len(sizes)]
    moves = [sum(chosen) for count in range(1, max_changes + 1) for chosen in combinations(steps, count)]
    designs = [sizes[best + move] for move in moves] + [np.array(entry.x) for entry in study.evaluations]
    costs = np.array([sizing.cost(design.tolist()) for design in designs])
    rows = np.flatnonzero(costs <= sizing.cost(sizes[best].tolist()))
    costs, values = costs[rows], np.array([sizing.constraint_values(designs[row]) for row in rows])
    optimum = costs[(values <= 0).all(axis=1)].min()
    return {
        text: float(optimum - costs[(values <= relaxation).all(axis=1)].min())
        for text, relaxation in zip(sizing.constraints, 0.01 * np.eye(len(sizing.constraints)), strict=True)
    }


def compare_discrete_prices(name: str, seed: int, budget: int) -> None:
    """Search a catalogue problem, and print its prices beside the gains from solving again."""
    stated = SIZINGS[name].stated(seed) | {"max_evaluations": budget}
    with tempfile.TemporaryDirectory() as folder:
        solve(stated, out=folder)
        n_evaluations = sample_near(problem_from_mapping(stated), Path(folder))
        study = read_study(Path(folder))
    prices = explain_study(study).prices
    print(f"{name}, seed {seed}: `--near` made {n_evaluations} evaluations")
    by_two, by_three = (true_discrete_gains(SIZINGS[name], study, max_changes) for max_changes in (2, 3))
    for text in (*prices.gains, *prices.undetermined):
        price = f"{prices.gains.get(text, np.nan):.5g}"
        print(
            f"  {text}: {price}, and by solving again {by_two[text]:.5g}, or {by_three[text]:.5g} with three"
        )


def _search_and_compare(file: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        solve(file, out=folder)
        problem = read_problem(file)
        print(f"{file.stem}: `--near` made {sample_near(problem, Path(folder))} evaluations")
        explanation = explain_study(read_study(Path(folder)))
    compare_slopes(problem, explanation)
    compare_prices(problem, explanation)


def antenna() -> None:
    _search_and_compare(ROOT / "benchmarks/suites/yagi/yagi.yaml")


def bracket() -> None:
    _search_and_compare(ROOT / "configs/examples/bracket/bracket.yaml")


def hanoi() -> None:
    for seed in range(N_HANOI_SEEDS):
        compare_discrete_prices("Hanoi network", seed, HANOI_BUDGET)


if __name__ == "__main__":
    run_sections(antenna, bracket, hanoi)
