"""A user's problem: its file, the sources that it names, and one call of its model."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from asem_cli.engine.errors import InputError
from asem_cli.engine.returned import ReturnError, as_constraints, as_objective
from asem_cli.engine.space import Vector
from asem_cli.files.document import Document
from asem_cli.files.yaml_reader import read_yaml
from asem_cli.problems.command import CallFailed, CallTimedOut, Command
from asem_cli.problems.function import Functions, describe_exception, open_functions
from asem_cli.problems.problem import Problem
from asem_cli.problems.problem_file import CONSTRAINT_WORDS, OBJECTIVE_WORD, Design, ProblemFile
from asem_cli.problems.sources import fingerprints, source_files


class Outcome(NamedTuple):
    """What one call gave, in the user's own sign. A failed call has a cause."""

    objective: float
    constraints: tuple[float, ...] = ()
    cause: str | None = None
    timed_out: bool = False


@dataclass(frozen=True)
class UserProblem:
    document: Document
    definition: ProblemFile
    file: Path
    sources: list[Path]

    @property
    def folder(self) -> Path:
        return self.file.parent

    def fingerprints(self) -> dict[str, str]:
        """Of the problem file and its sources."""
        return fingerprints([self.file, *self.sources], self.folder)


def read_problem(path: Path) -> UserProblem:
    document = read_yaml(path)
    definition, folder = ProblemFile.from_document(document), path.absolute().parent.resolve()
    for key, file in zip(definition.function_keys(), definition.function_files(), strict=True):
        if not (folder / file).is_file():
            raise document.error((key,), f"no such file: {path.parent / file}")
    for index, name in enumerate(definition.files):
        if not (folder / name).exists():
            raise document.error(("files", index), f"no such file: {path.parent / name}")
    return UserProblem(document, definition, folder / path.name, source_files(definition, folder))


class Model:
    """Calls the user's code. Whatever goes wrong in a call becomes the cause of a bad point."""

    def __init__(self, problem: UserProblem, functions: Functions) -> None:
        definition = problem.definition
        self._words = definition.output_words()
        self._functions: dict[str, Callable[..., Any]] = {}
        self._command: Command | None = None
        self.constraint_count: int | None = None
        key = "command"
        try:
            if definition.command:
                self._command = Command(definition, problem.folder)
            for key in definition.function_keys():
                self._functions[key] = functions.load(getattr(definition, key), definition.variables)
        except InputError as error:
            raise problem.document.error((key,), str(error)) from None

    def __call__(self, design: Design) -> Outcome:
        try:
            objective, constraints = self._evaluate(design)
        except (CallFailed, ReturnError) as error:
            return Outcome(math.nan, cause=str(error), timed_out=isinstance(error, CallTimedOut))
        except (Exception, SystemExit) as error:
            return Outcome(math.nan, cause=describe_exception(error))
        return Outcome(objective, constraints, "the objective is NaN" if math.isnan(objective) else None)

    def _evaluate(self, design: Design) -> tuple[float, tuple[float, ...]]:
        values = self._command(design) if self._command else self._call_objective(design)
        labelled = list(zip(self._words, values, strict=True))
        objective = values[self._words.index(OBJECTIVE_WORD)]
        constraints = tuple(value for word, value in labelled if word in CONSTRAINT_WORDS)
        if "constraints" in self._functions:
            constraints += as_constraints(self._functions["constraints"](**design))
        if math.isfinite(objective) and self.constraint_count is None:
            self.constraint_count = len(constraints)
        if self.constraint_count not in (None, len(constraints)):
            count = self.constraint_count
            raise ReturnError(f"the constraints gave {len(constraints)} values, but {count} before")
        return objective, constraints

    def _call_objective(self, design: Design) -> list[float]:
        returned, count = self._functions["objective"](**design), len(self._words) - 1
        if not count:
            return [as_objective(returned)]
        values = as_constraints(returned)
        if len(values) != count + 1:
            raise ReturnError(f"the objective must return {count + 1} numbers, but it returned {returned!r}")
        return list(values)


@contextmanager
def open_model(problem: UserProblem) -> Iterator[Model]:
    with ExitStack() as stack:
        functions = Functions(problem.folder)
        if problem.definition.function_keys():
            functions = stack.enter_context(open_functions(problem.folder, problem.sources))
        yield Model(problem, functions)


@contextmanager
def open_user_problem(path: Path, expected: dict[str, str] | None) -> Iterator[Problem]:
    """The problem file as an experiment sees it. `expected` has the fingerprints that it was planned with."""
    problem = read_problem(path)
    if expected not in (None, problem.fingerprints()):
        raise InputError(f"{path.name} or its model was edited while the experiment ran")
    definition = problem.definition
    sign, first_failure = definition.sign, list[str]()
    with open_model(problem) as model:

        def evaluate(point: Vector) -> tuple[float, tuple[float, ...]]:
            outcome = model(definition.design(point))
            if outcome.cause and not first_failure:
                first_failure.append(outcome.cause)
            return sign * outcome.objective, outcome.constraints

        yield Problem(
            definition.space(),
            evaluate,
            sign=sign,
            target=None if definition.target is None else sign * definition.target,
            noisy=definition.noisy,
            first_failure=first_failure,
        )
