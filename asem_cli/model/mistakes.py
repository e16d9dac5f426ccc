"""The mistakes in a formula that only a call's results can show."""

from collections.abc import Sequence

from asem_cli.engine.errors import unknown
from asem_cli.formulas.tree import RESULT
from asem_cli.model.kinds import Choice
from asem_cli.model.outcome import Results
from asem_cli.model.user import UserProblem


def refuse_mistakes(problem: UserProblem, x: Sequence[Choice], results: Results) -> bool:
    """Return whether these results were enough to check every formula."""
    goal = problem.goal
    reading = goal.reading(results)
    in_formulas = {
        name: ("formulas", key)
        for key, node in reversed(reading.formulas.items())
        for name in node.leaves(RESULT)
    }
    lacking = {name: place for name, place in (in_formulas | reading.needs).items() if name not in results}
    for name, place in lacking.items() if goal.is_open else ():
        # Where a function fails, it may leave out a result that it gives elsewhere.
        if name not in problem.returned_names:
            names = [*results, *goal.formulas, *goal.designs.variables, *goal.data]
            raise problem.document.error(
                place, f"{unknown('name', name, names)} (the function gave {', '.join(results)[:200]})"
            )
    with problem.naming_faults():
        goal.check(x, results)
    return not lacking
