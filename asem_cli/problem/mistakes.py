"""The mistakes in a problem that only an evaluation's outputs can show."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from asem_cli.engine.core.errors import unknown
from asem_cli.formulas.tree import RESULT
from asem_cli.problem.goal import Goal
from asem_cli.problem.kinds import Choice
from asem_cli.problem.settings import Inputs
from asem_cli.problem.user import UserProblem, refuse_ambiguous_names
from asem_cli.simulator.outcome import Results

# An output that repeats a value may have been printed with only four digits.
ECHO_TOLERANCE = 1e-3


def without_echoes(
    goal: Goal, x: Sequence[Choice], setting: Inputs, results: Results
) -> tuple[Results, str | None]:
    """Drop each output that only repeats a variable, an input or a datum, and give a refusal for any other.

    A formula could not tell the two apart. `x` is the design as it was built.
    """
    owners: Mapping[str, Mapping[str, Any]] = {
        "a variable": goal.designs.variables,
        "an input": setting,
        "an entry of `data`": goal.data,
    }
    if not (
        shared := {name: owner for owner, names in owners.items() for name in results.keys() & names.keys()}
    ):
        return results, None
    given = {**setting, **goal.data, **goal.designs.design(x)}
    differing = (name for name in sorted(shared) if not _is_echo(results[name], given[name]))
    refusals = (
        f"the model gives an output named {name}, as {shared[name]} is, with another value. Rename one"
        for name in differing
    )
    return {name: value for name, value in results.items() if name not in shared}, next(refusals, None)


def _is_echo(output: Any, given: Any) -> bool:
    try:
        expected = np.ravel(np.array(given, dtype=float))
    except (TypeError, ValueError):
        return False
    if np.size(output) != len(expected):
        return False
    printed = np.ravel(output)
    # With a fixed number of decimals, a small value keeps fewer digits.
    is_rounded = any((expected.round(decimals) == printed).all() for decimals in range(2, 10))
    return is_rounded or bool(
        np.isnan(printed).all() or np.allclose(printed, expected, rtol=ECHO_TOLERANCE, atol=0)
    )


def refuse_mistakes(problem: UserProblem, x: Sequence[Choice], results: Results, setting: Inputs) -> bool:
    """Return whether these results were enough to check every formula."""
    goal = problem.goal
    refuse_ambiguous_names(problem, results)
    reading = goal.stated(results)
    in_formulas = {
        name: ("formulas", key)
        for key, node in reversed(reading.formulas.items())
        for name in node.leaves(RESULT)
    }
    lacking = {name: place for name, place in (in_formulas | reading.needs).items() if name not in results}
    for name, place in lacking.items() if goal.is_open else ():
        # Where a function fails, it may leave out a result that it gives elsewhere.
        if name not in problem.returned_names:
            names = [*results, *goal.formulas, *problem.definition.received, *goal.data]
            raise problem.document.error(
                place, f"{unknown('name', name, names)} (the function gave {', '.join(results)[:200]})"
            )
    with problem.naming_faults():
        goal.at(setting).check(goal.designs.as_built(x, setting), results)
    return not lacking
