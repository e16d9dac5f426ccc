"""MINLPLib instances with their constraints as rules.

The folder with their files and their reader is an argument.
"""

import ast
import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from asem_cli import Optimizer

ACCURACY = 1e-3


class Instance(NamedTuple):
    problem: Any
    rules: list[str]
    has_nonlinear_equality: bool

    @property
    def goal(self) -> float:
        return float(self.problem.best + ACCURACY * max(1, abs(self.problem.best)))

    def stated(self) -> dict[str, Any]:
        problem = self.problem
        described = zip(problem.bounds, problem.integrality, problem.x0, strict=True)
        variables = {
            f"x{index}": {"type": "integer" if is_whole else "real", "bounds": bounds, "start": start}
            for index, (bounds, is_whole, start) in enumerate(described)
        }
        stated = {
            "variables": variables,
            "objective": lambda **values: problem.objective(list(values.values())),
        }
        return stated | {"subject_to": self.rules, "equality_tolerance": 1e-4}

    def calls_as_black_box(self, budget: int) -> float:
        problem = self.problem
        box = {"bounds": problem.bounds, "integrality": problem.integrality}
        search = Optimizer(
            problem.x0, max_evaluations=budget, target=self.goal, equality_tolerance=1e-4, **box
        )
        while not search.done:
            x = search.ask()
            search.tell(x, problem.objective(x), problem.inequalities(x), problem.equalities(x))
        return search.result.nfev if search.result.status == "target" else np.inf


class _AsFormula(ast.NodeTransformer):
    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        return ast.Name(f"x{ast.unparse(node.slice)}")

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = ast.unparse(node.func)
        if name == "pow":
            return ast.BinOp(node.args[0], ast.Pow(), node.args[1])
        return ast.Call(ast.Name(name.replace("fabs", "abs")), node.args, [])


def instances(folder: Path) -> Iterator[Instance]:
    problems = runpy.run_path(str(folder / "minlplib.py"))["problems"]
    compile_source = problems.__globals__["_compile"]

    def with_formula(source: str) -> Any:
        function = compile_source(source)
        function.formula = ast.unparse(_AsFormula().visit(ast.parse(source)))
        return function

    problems.__globals__["_compile"] = with_formula
    for problem in problems(folder):
        below, equal = (
            each.__closure__[0].cell_contents for each in (problem.inequalities, problem.equalities)
        )
        rules = [f"{each.formula} <= 0" for each in below] + [f"{each.formula} == 0" for each in equal]
        low, high = np.transpose(problem.bounds)
        first, second = low + (high - low) * np.random.default_rng(0).random((2, len(low)))
        ends = np.add(problem.equalities(first), problem.equalities(second)) / 2
        yield Instance(problem, rules, not np.allclose(ends, problem.equalities((first + second) / 2)))
