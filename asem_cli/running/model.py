"""One call of a user's model, whether that is a command or a function."""

import math
import reprlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, chdir, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.returned import ReturnError, as_constraints, as_objective, refuse_masked
from asem_cli.files.models import Fault
from asem_cli.formulas.names import COMPLEX_PARTS
from asem_cli.problem.designs import Design, Row
from asem_cli.problem.hazards import refuse_paths_to_originals
from asem_cli.problem.mistakes import without_echoes
from asem_cli.problem.user import UserProblem
from asem_cli.running.command import Command, Turn
from asem_cli.simulator.function import Functions, describe_exception, open_functions
from asem_cli.simulator.layout import may_be_written
from asem_cli.simulator.mirror import folder_for_copies
from asem_cli.simulator.outcome import Measured, Outcome, plain
from asem_cli.simulator.sources import name_from
from asem_cli.simulator.workspace import OwnFolder, WorkingCopy, temporarily_renamed


class Model:
    """Calls the user's code. Whatever goes wrong in a call becomes the cause of a bad point."""

    def __init__(self, problem: UserProblem, functions: Functions, workspace: OwnFolder | None) -> None:
        """It has no workspace if each evaluation has a private folder."""
        definition = self._definition = problem.definition
        self.problem, self.goal, self.workspace = problem, problem.goal, workspace
        # The rows of tables that the functions have been given in this evaluation.
        self._rows: list[tuple[str, Row]] = []
        self._functions: dict[str, Callable[..., Any]] = {}
        # For each function, the inputs that it has no use for.
        self._spared: dict[str, set[str]] = {}
        self.command: Command | None = None
        key = "command"
        try:
            if definition.command:
                self.command = Command(problem, workspace.folder if workspace else problem.folder)
            for key in definition.function_keys():
                self._functions[key], self._spared[key] = functions.load(
                    getattr(definition, key), definition.received, self._optional(key)
                )
        except InputError as error:
            raise problem.document.error((key,), str(error)) from None

    def _optional(self, key: str) -> set[str]:
        """A scenario's weight, say, may serve the formulas alone."""
        settings = self._definition.settings
        if key == "constraints":
            return set(settings.names)
        named = {name for name, _ in self.goal.variables_named()}.intersection(settings.names)
        return {*named, *settings.titles} - set(settings.keys["fidelities"])

    def __call__(self, design: Design, turn: Turn, leftovers: frozenset[str]) -> Outcome:
        """Trouble with the call's folder passes through."""
        self._rows.clear()
        if self.workspace is None:
            outcome = self._evaluate(design, turn)
        else:
            self.workspace.begin(leftovers - turn.without)
            with temporarily_renamed(self.workspace.folder, turn.without) if turn.without else nullcontext():
                outcome = self._evaluate(design, turn)
                if self.workspace.must_repeat():
                    outcome = self._evaluate(design, turn)
            outcome = replace(outcome, files=self.workspace.end())
        if self._rows:
            read = {
                name: frozenset(column for of, row in self._rows if of == name for column in row.read)
                for name, _ in self._rows
            }
            outcome = replace(outcome, columns=read)
        return (
            replace(outcome, cause=self.problem.secrets.masked(outcome.cause)) if outcome.cause else outcome
        )

    def _evaluate(self, design: Design, turn: Turn) -> Outcome:
        try:
            outcome = self.command(design, turn) if self.command else None
        except InputError as error:
            return Outcome(cause=str(error))
        outcome = outcome or _guarded(lambda: self._call_objective(design, turn))
        if outcome.results:
            results, refusal = without_echoes(
                self.goal, self.goal.designs.flatten(design), turn.inputs, outcome.results
            )
            outcome = (
                outcome
                if results is outcome.results
                else replace(outcome, results=dict(results), refusal=refusal)
            )
        outcome = outcome if outcome.cause else self._checked(design, turn, outcome)
        if "constraints" not in self._functions:
            return outcome
        # They are asked after a failure too, since they may lead to where the model works.
        more = _guarded(lambda: Outcome(constraints=as_constraints(self._call("constraints", design, turn))))
        if more.cause:
            return outcome if outcome.cause else more
        return replace(outcome, constraints=outcome.constraints + more.constraints)

    def _call(self, key: str, design: Design, turn: Turn) -> Any:
        inputs = {name: value for name, value in turn.inputs.items() if name not in self._spared[key]}
        given = self.problem.spelling(self._definition.designs.given(design, np.array) | inputs)
        self._rows += [(name, each) for name, each in given.items() if isinstance(each, Row)]
        return self._functions[key](**given)

    def _call_objective(self, design: Design, turn: Turn) -> Outcome:
        definition = self._definition
        returned, count = self._call("objective", design, turn), len(definition.output_words())
        if self.goal.objective:
            results = _named(returned)
            for name in returned.keys() & self.goal.reading(results).needs.keys():
                refuse_masked(returned[name], name)
            return Outcome(results=results)
        if isinstance(returned, Mapping):
            names = ", ".join(map(str, returned))
            raise ReturnError(f"the objective returned named results ({names}); choose one with `minimize`")
        values = as_constraints(returned) if count > 1 else (as_objective(returned),)
        if len(values) != count:
            raise ReturnError(f"the objective must return {count} numbers, but it returned {returned!r}")
        return Outcome(*definition.split_outputs(values))

    def _checked(self, design: Design, turn: Turn, outcome: Outcome) -> Outcome:
        goal, results = self.goal.at(turn.inputs), outcome.results
        if name := goal.lacks(results):
            there = (
                ", ".join(f"{key} = {reprlib.repr(plain(value))}" for key, value in results.items())
                or "no numbers"
            )
            return replace(outcome, cause=f"the objective gave no number for {name}; it gave {there}")
        x = goal.designs.flatten(design)
        goal.note_lengths(results)
        if cause := goal.cut_short(x, results):
            return replace(outcome, cause=cause)
        try:
            objectives, _ = goal.objectives_at(x, outcome), goal.excesses(x, results)
        except Fault as error:
            return replace(outcome, cause=str(error))
        for each, value in zip(goal.objectives, objectives, strict=True) if goal.further else ():
            if not math.isfinite(value):
                return replace(outcome, cause=f"the objective {each.text} is {value}".replace(" nan", " NaN"))
        objective = objectives[0]
        is_usable = goal.sign * objective < math.inf
        cause = None if is_usable else f"the objective is {objective}".replace("nan", "NaN")
        return replace(outcome, objective=objective, cause=cause)


def _guarded(call: Callable[[], Outcome]) -> Outcome:
    try:
        return call()
    except ReturnError as error:
        return Outcome(cause=str(error))
    except (Exception, SystemExit) as error:
        return Outcome(cause=describe_exception(error))


def _named(returned: Any) -> dict[str, Measured]:
    """A function's named results. Those that are no numbers are left out."""
    if not hasattr(returned, "items"):
        raise ReturnError(
            f"the objective must return a dict of results, but it returned {reprlib.repr(returned)}"
        )
    results: dict[str, Measured] = {}
    for name, value in returned.items():
        with suppress(TypeError, ValueError, OverflowError):
            array = np.asarray(value)
            if np.ma.is_masked(value):
                continue
            if array.dtype.kind == "c":
                real, imaginary = (f"{name}{part}" for part in COMPLEX_PARTS)
                results |= _named({real: array.real, imaginary: array.imag})
            elif array.dtype.kind in "biufO" and array.size and value is not None:
                results[str(name)] = array.astype(float).ravel() if array.size > 1 else as_objective(value)
    return results


@contextmanager
def open_model(problem: UserProblem, *, is_alone: bool = True) -> Iterator[Model]:
    """A model that is not alone runs beside others of its kind, so it works in a copy of its folder."""
    refuse_paths_to_originals(problem)
    with ExitStack() as stack:
        layout, workspace = problem.layout, None
        if layout and layout.has_protected_links:
            layout.protect_links(stack.enter_context(folder_for_copies(problem.folder)))
        elif not layout and is_alone and not _may_write_to_links(problem):
            workspace = OwnFolder(problem.folder, problem.reach)
        elif not layout:
            root = stack.enter_context(folder_for_copies(problem.folder))
            workspace = WorkingCopy(problem.folder, problem.reach, root, problem.definition.links)
        folder = workspace.folder if workspace else problem.folder
        functions = Functions(folder)
        if problem.definition.function_files():
            sources = [folder / name_from(problem.folder, path) for path in problem.reach.files()]
            functions = stack.enter_context(open_functions(folder, sources))
        elif folder != problem.folder:
            stack.enter_context(chdir(folder))
        yield Model(problem, functions, workspace)


def _may_write_to_links(problem: UserProblem) -> bool:
    return any(may_be_written(problem.folder / name) for name in problem.definition.links)
