"""A problem file as an experiment sees it."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.search import Outputs
from asem_cli.engine.core.space import Vector
from asem_cli.problem.designs import Values
from asem_cli.problem.goal import FAILED
from asem_cli.problem.mistakes import refuse_namesakes
from asem_cli.problem.user import read_problem
from asem_cli.running.model import keep_count, open_model
from asem_cli.running.worker import Call, call_seed, make_call
from asem_cli.simulator.mentions import is_code
from asem_cli.store.bundles import bundle
from asem_cli.store.journal import Entry
from asem_cli.testbed.problem import Problem


@contextmanager
def open_user_problem(path: Path, expected: dict[str, str], seed: int, worker: int) -> Iterator[Problem]:
    """`expected` has the fingerprints that it was planned with."""
    problem = read_problem(path)
    definition, found = problem.definition, problem.fingerprints()
    # The model itself may write any other file.
    fixed = [
        name for name in expected if name == path.name or name in problem.decks or is_code(path.parent / name)
    ]
    if any(found.get(name) != expected[name] for name in fixed):
        raise InputError(f"{path.name} or its model was edited while the experiment ran")
    goal, designs, settings = problem.goal.over(), definition.designs, definition.settings
    question = problem.question(goal)
    first_failure, counts, calls = list[str](), list[int](), count()
    with open_model(problem) as model:

        def called(values: Values, scenario: int) -> Entry:
            seed_of_call, inputs = call_seed(definition.noisy, seed, next(calls)), settings.inputs(scenario)
            call = Call(designs.design(values), seed_of_call, worker, setting=inputs)
            outcome = keep_count(make_call(model, call).outcome, counts)
            refuse_namesakes(problem, values, outcome.results)
            given = {key: getattr(outcome, key) for key in ("objective", "constraints", "results", "cause")}
            return Entry.model_construct(x=values, **given)

        def evaluate(point: Vector) -> Outputs:
            """One evaluation is a call in every scenario."""
            values = designs.values(point)
            entries = {each: called(values, each) for each in range(settings.count)}
            entry = bundle(goal, entries) if settings else entries[0]
            if entry.cause and not first_failure:
                first_failure.append(entry.cause)
            return FAILED if entry.cause else question.outputs(values, entry)

        yield Problem(
            problem.space,
            evaluate,
            question=question,
            is_constrained=len(goal.reading().limits) > len(goal.rules)
            or definition.count_constraints() != 0,
            sign=goal.sign,
            target=None if definition.target is None else goal.sign * definition.target,
            noisy=definition.noisy,
            equality_tolerance=definition.equality_tolerance,
            first_failure=first_failure,
        )
