"""A problem file as an experiment sees it."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.question import Outputs
from asem_cli.engine.core.space import Vector
from asem_cli.experiments.running.run import WorkerSlot
from asem_cli.files.document import Document
from asem_cli.problem.designs import Values
from asem_cli.problem.goal import FAILED
from asem_cli.problem.user import UserProblem, as_given, make_problem, read_problem, refuse_ambiguous_names
from asem_cli.running.leftovers import Leftovers
from asem_cli.running.model import Model, open_model
from asem_cli.running.validation import OutputValidation
from asem_cli.running.worker import Call, call_seed, make_call
from asem_cli.simulator.function import describe_exception, open_functions
from asem_cli.simulator.sources import fingerprints, with_imports
from asem_cli.store.bundles import bundle
from asem_cli.store.entry import Entry
from asem_cli.testbed.problem import Problem


@contextmanager
def open_suite(path: Path, function: str) -> Iterator[Iterator[UserProblem]]:
    """The problems that a function yields as dicts. Their paths start beside its file."""

    def problems(given: Callable[..., Any]) -> Iterator[UserProblem]:
        try:
            for number, each in enumerate(given(), 1):
                source = f"problem {number} of {path.name}:{function}"
                # `name` is how a config calls a problem, so it is taken for a title too.
                keys = (
                    {"title" if key == "name" else key: value for key, value in each.items()}
                    if isinstance(each, Mapping)
                    else each
                )
                yield make_problem(Document(source, as_given(keys)), path.parent, Path())
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{path.name}:{function} raised {describe_exception(error)}") from None

    with open_functions(path.parent, with_imports([path], path.parent)) as functions:
        yield problems(functions.find(f"{path.name}:{function}"))


@contextmanager
def open_user_problem(
    path: Path, options: Mapping[str, Any], seed: int, slot: WorkerSlot
) -> Iterator[Problem]:
    """`options` are those of its spec, with the fingerprints that it was planned with."""
    with ExitStack() as stack:
        if "suite" in options:
            problem = next(
                islice(stack.enter_context(open_suite(path, options["suite"])), int(options["number"]), None)
            )
        else:
            problem = read_problem(path)
        _refuse_edits(problem, path, options["files"])
        yield _as_problem(
            problem, stack.enter_context(open_model(problem, is_alone=slot.is_alone)), seed, slot
        )


def _refuse_edits(problem: UserProblem, path: Path, expected: dict[str, str]) -> None:
    found = fingerprints(filter(Path.is_file, map(path.parent.joinpath, expected)), path.parent)
    if found != expected:
        raise InputError(f"{path.name} or its model was edited while the experiment ran")


def _as_problem(problem: UserProblem, model: Model, seed: int, slot: WorkerSlot) -> Problem:
    definition = problem.definition
    goal, designs, settings = problem.goal.over(), definition.designs, definition.settings
    question = problem.question(goal)
    first_failure, calls, validation = list[str](), count(), OutputValidation(problem)
    leftovers, writes, written = Leftovers(problem, slot.outputs), Counter[str](), set[str]()

    def called(values: Values, scenario: int) -> Entry:
        number = next(calls)
        seed_of_call, inputs = call_seed(definition.noisy, seed, number), settings.inputs(scenario)
        call = leftovers.prepared(Call(designs.design(values), seed_of_call, slot.worker, setting=inputs))
        answer = leftovers.vetted(call, make_call(model, call), partial(make_call, model))
        if (use := answer.outcome.files).written:
            leftovers.note(answer.outcome, use.written)
            writes.update(use.written - (use.read or use.written) if problem.layout else use.written)
            # In the problem's own folder, a file that changes only now and then may have been edited.
            is_exact = answer.is_from_copy or problem.layout
            least = 1 if is_exact else max(2, (number + 1) / 2)
            written.update(name for name in use.written if writes[name] >= least)
        entry = validation.entry_of(call, answer)
        refuse_ambiguous_names(problem, entry.results)
        return entry

    def evaluate(point: Vector) -> Outputs:
        """One evaluation is a call in every scenario."""
        values = designs.values(point)
        entries = {each: called(values, each) for each in range(settings.count)}
        entry = bundle(goal, entries) if settings else entries[0]
        if entry.cause and not first_failure:
            first_failure.append(entry.cause)
        return FAILED if entry.cause else question.outputs(values, entry)

    return Problem(
        problem.space,
        evaluate,
        question=question,
        is_constrained=len(goal.reading().limits) > len(goal.rules) or definition.count_constraints() != 0,
        sign=goal.sign,
        target=None if definition.target is None else goal.sign * definition.target,
        noisy=definition.noisy,
        equality_tolerance=definition.equality_tolerance,
        first_failure=first_failure,
        written=written,
    )
