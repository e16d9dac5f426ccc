"""This module evaluates one design with the user's simulator, whether that is a command or a function."""

import math
import reprlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, chdir, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.return_values import ReturnValueError, as_constraints, as_objective, refuse_masked
from asem_cli.files.validation import FieldError
from asem_cli.study.formulas.name_resolution import COMPLEX_PART_SUFFIXES
from asem_cli.study.problem.design_space import Design, TrackedTableRow
from asem_cli.study.problem.output_checks import drop_echoed_inputs
from asem_cli.study.problem.preflight import refuse_paths_to_originals
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.running.command import EvaluationSetup, SimulatorCommand
from asem_cli.study.simulator.command_template import SEED_PLACEHOLDER
from asem_cli.study.simulator.function_loader import FunctionLoader, describe_exception, open_function_loader
from asem_cli.study.simulator.mirror import temporary_copy_root
from asem_cli.study.simulator.outcome import EvaluationOutcome, OutputValue, to_builtin
from asem_cli.study.simulator.private_folder import has_writable_file
from asem_cli.study.simulator.source_files import relative_name
from asem_cli.study.simulator.workspace import InPlaceWorkspace, MirroredWorkspace, temporarily_renamed

# These are NumPy's codes for booleans, integers, floats, and objects, which may convert to floats.
REAL_DTYPE_KINDS = "biufO"


class Simulator:
    """A simulator calls the user's code, and turns whatever goes wrong in it into a failure with a cause."""

    def __init__(
        self, problem: UserProblem, functions: FunctionLoader, workspace: InPlaceWorkspace | None
    ) -> None:
        """Load the command and the functions. `workspace` is None if each evaluation has a private folder."""
        definition = self._definition = problem.definition
        self.problem, self.formulation, self.workspace = problem, problem.formulation, workspace
        # These are the rows of tables that the functions have been given in this evaluation.
        self._table_rows: list[tuple[str, TrackedTableRow]] = []
        self._functions: dict[str, Callable[..., Any]] = {}
        # These are the inputs that each function has no parameter for.
        self._unused_inputs: dict[str, set[str]] = {}
        # In a noisy problem a function may take the seed, unless a variable or an input has that name.
        is_seed_free = SEED_PLACEHOLDER not in definition.simulator_input_names
        self._seed_names = [SEED_PLACEHOLDER] if definition.noisy and is_seed_free else []
        self.command: SimulatorCommand | None = None
        key = "command"  # An error is reported at the key that was being loaded.
        try:
            if definition.command:
                self.command = SimulatorCommand(problem, workspace.folder if workspace else problem.folder)
            for key in definition.function_keys():
                self._functions[key], self._unused_inputs[key] = functions.load(
                    getattr(definition, key),
                    definition.simulator_input_names,
                    self._optional_inputs(key),
                    self._seed_names,
                )
        except InputError as error:
            raise problem.document.error((key,), str(error)) from None

    @property
    def has_seed_parameter(self) -> bool:
        """Return whether the objective is a Python function that gets the evaluation's seed."""
        is_offered = bool(self._seed_names) and "objective" in self._functions
        return is_offered and SEED_PLACEHOLDER not in self._unused_inputs["objective"]

    def _optional_inputs(self, key: str) -> set[str]:
        """Return the inputs that a function need not take, such as a weight that only the formulas use."""
        context_space = self._definition.context_space
        if key == "constraints":
            return set(context_space.input_names)
        referenced = {name for name, _ in self.formulation.referenced_variables()}
        optional = {*referenced.intersection(context_space.input_names), *context_space.scenario_title_inputs}
        return optional.difference(context_space.input_names_by_key["fidelities"])

    def __call__(
        self, design: Design, setup: EvaluationSetup, stale_files: frozenset[str]
    ) -> EvaluationOutcome:
        """Evaluate a design, and note which files it writes and which of the `stale_files` it reads.

        An error in handling the evaluation's folder is raised, and does not become a failure.
        """
        self._table_rows.clear()
        if self.workspace is None:
            outcome = self._evaluate(design, setup)
        else:
            hidden = setup.hidden_files
            self.workspace.begin_evaluation(stale_files - hidden)
            with temporarily_renamed(self.workspace.folder, hidden) if hidden else nullcontext():
                outcome = self._evaluate(design, setup)
                if self.workspace.needs_rerun():
                    outcome = self._evaluate(design, setup)
            outcome = replace(outcome, file_accesses=self.workspace.end_evaluation())
        if self._table_rows:
            columns_read: dict[str, frozenset[str]] = {}
            for name, row in self._table_rows:
                columns_read[name] = columns_read.get(name, frozenset()).union(row.accessed_columns)
            outcome = replace(outcome, columns_read=columns_read)
        if outcome.cause:
            return replace(outcome, cause=self.problem.secrets.mask_text(outcome.cause))
        return outcome

    def _evaluate(self, design: Design, setup: EvaluationSetup) -> EvaluationOutcome:
        """Run the command or the objective, check its outputs, and then run any `constraints` function."""
        if self.command:
            try:
                outcome = self.command(design, setup)
            except InputError as error:
                return EvaluationOutcome(cause=str(error))
        else:
            outcome = _catch_failures(self._call_objective, design, setup)
        if outcome.results:
            x = self.formulation.design_space.flatten(design)
            outputs, refusal = drop_echoed_inputs(self.formulation, x, setup.inputs, outcome.results)
            if outputs is not outcome.results:
                outcome = replace(outcome, results=dict(outputs), fatal_error=refusal)
        if not outcome.cause:
            outcome = self._validate_outcome(design, setup, outcome)
        if "constraints" not in self._functions:
            return outcome
        # The constraints are evaluated after a failure too, since they may lead to where the simulator works.
        constraint_outcome = _catch_failures(self._call_constraints, design, setup)
        if constraint_outcome.cause:
            return outcome if outcome.cause else constraint_outcome
        return replace(outcome, constraints=outcome.constraints + constraint_outcome.constraints)

    def _call_function(self, key: str, design: Design, setup: EvaluationSetup) -> Any:
        """Call the function under this key of the problem file, with the design and the inputs by name."""
        offered = {**setup.inputs, **dict.fromkeys(self._seed_names, setup.seed)}
        inputs = {name: value for name, value in offered.items() if name not in self._unused_inputs[key]}
        variables = self._definition.design_space.simulator_arguments(design, np.array)
        arguments = self.problem.restore_literals(variables | inputs)
        self._table_rows += [
            (name, row) for name, row in arguments.items() if isinstance(row, TrackedTableRow)
        ]
        return self._functions[key](**arguments)

    def _call_constraints(self, design: Design, setup: EvaluationSetup) -> EvaluationOutcome:
        returned = self._call_function("constraints", design, setup)
        return EvaluationOutcome(constraints=as_constraints(returned))

    def _call_objective(self, design: Design, setup: EvaluationSetup) -> EvaluationOutcome:
        """Call the objective function, and read its outputs by name or by position, as the problem says."""
        definition = self._definition
        returned = self._call_function("objective", design, setup)
        if self.formulation.objective:
            outputs = _numeric_outputs(returned)
            for name in returned.keys() & self.formulation.parsed(outputs).required_outputs.keys():
                refuse_masked(returned[name], name)
            return EvaluationOutcome(results=outputs)
        if isinstance(returned, Mapping):
            names = ", ".join(map(str, returned))
            raise ReturnValueError(
                f"the objective returned named outputs ({names}); choose one with `minimize`"
            )
        n_outputs = len(definition.output_types())
        values = as_constraints(returned) if n_outputs > 1 else (as_objective(returned),)
        if len(values) != n_outputs:
            raise ReturnValueError(
                f"the objective must return {n_outputs} numbers, but it returned {returned!r}"
            )
        return EvaluationOutcome(*definition.split_outputs(values))

    def _validate_outcome(
        self, design: Design, setup: EvaluationSetup, outcome: EvaluationOutcome
    ) -> EvaluationOutcome:
        """Return the outcome with its objective, or with a cause if the formulas cannot be computed."""
        formulation, outputs = self.formulation.in_context(setup.inputs), outcome.results
        if name := formulation.first_missing_output(outputs):
            given = (f"{key} = {reprlib.repr(to_builtin(value))}" for key, value in outputs.items())
            listing = ", ".join(given) or "no numbers"
            return replace(outcome, cause=f"the objective gave no number for {name}; it gave {listing}")
        x = formulation.design_space.flatten(design)
        formulation.record_output_lengths(outputs)
        if cause := formulation.find_length_error(x, outputs):
            return replace(outcome, cause=cause)
        try:
            objectives = formulation.objectives_at(x, outcome)
            formulation.constraint_values(x, outputs)  # This raises if a constraint cannot be computed.
        except FieldError as error:
            return replace(outcome, cause=str(error))
        if formulation.further_objectives:
            for stated, value in zip(formulation.objectives, objectives, strict=True):
                if not math.isfinite(value):
                    cause = f"the objective {stated.text} is {value}".replace(" nan", " NaN")
                    return replace(outcome, cause=cause)
        objective = objectives[0]
        is_usable = formulation.sign * objective < math.inf
        cause = None if is_usable else f"the objective is {objective}".replace("nan", "NaN")
        return replace(outcome, objective=objective, cause=cause)


def _catch_failures(
    evaluate: Callable[[Design, EvaluationSetup], EvaluationOutcome], design: Design, setup: EvaluationSetup
) -> EvaluationOutcome:
    try:
        return evaluate(design, setup)
    except ReturnValueError as error:
        return EvaluationOutcome(cause=str(error))
    except (Exception, SystemExit) as error:
        return EvaluationOutcome(cause=describe_exception(error))


def _numeric_outputs(returned: Any) -> dict[str, OutputValue]:
    """Return a function's named outputs as floats and vectors, without those that are not numbers.

    A complex output becomes two, its real and its imaginary part.
    """
    if not hasattr(returned, "items"):
        raise ReturnValueError(
            f"the objective must return a dict of outputs, but it returned {reprlib.repr(returned)}"
        )
    outputs: dict[str, OutputValue] = {}
    for name, value in returned.items():
        with suppress(TypeError, ValueError, OverflowError):
            array = np.asarray(value)
            if np.ma.is_masked(value):
                continue
            if array.dtype.kind == "c":
                real, imaginary = (f"{name}{part}" for part in COMPLEX_PART_SUFFIXES)
                outputs |= _numeric_outputs({real: array.real, imaginary: array.imag})
            elif array.dtype.kind in REAL_DTYPE_KINDS and array.size and value is not None:
                outputs[str(name)] = array.astype(float).ravel() if array.size > 1 else as_objective(value)
    return outputs


@contextmanager
def open_simulator(problem: UserProblem, *, is_alone: bool = True) -> Iterator[Simulator]:
    """Load a problem's simulator in this process. `is_alone` is false if other workers run it too."""
    refuse_paths_to_originals(problem)
    with ExitStack() as stack:
        workspace = _open_workspace(problem, stack, is_alone=is_alone)
        folder = workspace.folder if workspace else problem.folder
        functions = FunctionLoader(folder)
        if problem.definition.function_files():
            names = (relative_name(problem.folder, path) for path in problem.reachable_files.files())
            functions = stack.enter_context(open_function_loader(folder, [folder / name for name in names]))
        elif folder != problem.folder:
            stack.enter_context(chdir(folder))
        yield Simulator(problem, functions, workspace)


def _open_workspace(problem: UserProblem, stack: ExitStack, *, is_alone: bool) -> InPlaceWorkspace | None:
    """Return the folder in which this process runs its evaluations, or None if each has a private one.

    That is a copy of the problem's folder if others run beside it, or if it might write to a linked file.
    """
    if layout := problem.workspace_layout:
        if layout.has_protected_links:
            layout.protect_links(stack.enter_context(temporary_copy_root(problem.folder)))
        return None
    if is_alone and not _may_write_to_links(problem):
        return InPlaceWorkspace(problem.folder, problem.reachable_files)
    root = stack.enter_context(temporary_copy_root(problem.folder))
    return MirroredWorkspace(problem.folder, problem.reachable_files, root, problem.definition.links)


def _may_write_to_links(problem: UserProblem) -> bool:
    return any(has_writable_file(problem.folder / name) for name in problem.definition.links)
