"""Experiments that are run by hand. All that is known of them is in the problem's `known` file."""

from collections.abc import Callable

from asem_cli.engine.core.gateway import Gateway
from asem_cli.engine.methods.suggestion import suggest
from asem_cli.problem.designs import Values
from asem_cli.problem.goal import FAILED
from asem_cli.problem.known import own_column
from asem_cli.problem.user import UserProblem
from asem_cli.running.session import known_entries


def next_designs(problem: UserProblem, count: int, say: Callable[[str], None]) -> list[Values]:
    definition, goal, question = problem.definition, problem.goal, problem.question()
    path = problem.folder / definition.known if definition.known else None
    if path is None or not path.exists() or not path.read_bytes().strip(b"\xef\xbb\xbf \r\n"):
        say(f"{f'{definition.known} holds' if path else 'With no `known` file there are'} no results yet.")
        entries = []
    else:
        entries = known_entries(problem, say)
    for entry in [each for each in entries if each.results][:1]:
        with problem.naming_faults():
            goal.check(entry.x, entry.results)
    places = [x for each in entries if (x := goal.locate(each.x)) is not None]
    outputs = [FAILED if each.cause else question.outputs(each.x, each) for each in entries]
    # An experiment that is repeated gives another value, and each one counts.
    gateway = Gateway(
        problem.space, question=question, noisy=True, equality_tolerance=definition.equality_tolerance
    )
    return list(
        map(goal.designs.values, suggest(gateway, zip(places, outputs, strict=True), count, definition.seed))
    )


def wanted_columns(problem: UserProblem) -> list[str]:
    """Those that the user is to fill in."""
    goal = problem.goal
    limits = (
        f"constraint_{number + 1}" for number in range(problem.definition.count_positional_constraints())
    )
    return [
        own_column(name, goal.designs.labels)
        for name in (goal.reading().needs if goal.objective else ["objective", *limits])
    ]
