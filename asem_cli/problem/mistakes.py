"""The mistakes in a formula that only a call's results can show."""

from collections.abc import Sequence

import numpy as np

from asem_cli.engine.core.errors import InputError, unknown
from asem_cli.formulas.tree import RESULT
from asem_cli.problem.kinds import Choice
from asem_cli.problem.settings import Inputs
from asem_cli.problem.user import UserProblem
from asem_cli.simulator.outcome import Results


class Namesakes(InputError):
    """Results that have the names of variables, and that the search had taken for those."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(
            f"the function gives a result named {names[0]}, as a variable is. Rename one of them, "
            "or write that key out in the dict that the function returns"
        )
        self.names = names


class Rejudged(Exception):
    """A call has shown that earlier ones, which the search has taken in, were not whole."""


def refuse_namesakes(problem: UserProblem, x: Sequence[Choice], results: Results) -> None:
    """One that only echoes its variable does no harm."""
    goal = problem.goal
    if goal.is_open and (shared := results.keys() & goal.designs.variables.keys() - set(goal.results)):
        design, needs = goal.designs.design(x), goal.reading(results).needs
        differing = [
            name
            for name in sorted(shared)
            if name in needs and not np.array_equal(np.ravel(results[name]), np.ravel(np.array(design[name])))
        ]
        if differing:
            raise Namesakes(differing)


def _refuse_changed_inputs(results: Results, setting: Inputs) -> None:
    """A formula would read the input where the result was meant. An echo does no harm."""
    for name in sorted(results.keys() & setting.keys()):
        given = setting[name]
        if isinstance(given, str) or not np.allclose(results[name], given, rtol=1e-6, atol=0):
            raise InputError(f"the function gives a result named {name}, as an input is. Rename one of them")


def refuse_mistakes(problem: UserProblem, x: Sequence[Choice], results: Results, setting: Inputs) -> bool:
    """Return whether these results were enough to check every formula."""
    goal = problem.goal
    _refuse_changed_inputs(results, {name: setting[name] for name in goal.settings.names if name in setting})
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
