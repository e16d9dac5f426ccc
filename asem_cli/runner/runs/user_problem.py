"""This module opens a user's problem file or suite as a benchmark problem.

It evaluates the simulator with the same parts as `asem solve`, but serially and with no journal.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, chdir, contextmanager
from dataclasses import replace
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.problem import EvaluationOutputs
from asem_cli.engine.core.space import Vector
from asem_cli.files.document import Document
from asem_cli.runner.problems.problem import BenchmarkProblem, EvaluationFunction, TruthError
from asem_cli.runner.runs.noise import SimulatorNoise, find_generators
from asem_cli.runner.runs.run import WorkerSlot
from asem_cli.study.problem.design_space import DesignValues
from asem_cli.study.problem.formulation import FAILED_SEARCH_VALUES
from asem_cli.study.problem.user_problem import (
    UserProblem,
    make_problem,
    read_problem,
    refuse_ambiguous_names,
    to_document_data,
)
from asem_cli.study.running.simulator import Simulator, open_simulator
from asem_cli.study.running.stale_files import StaleFileGuard
from asem_cli.study.running.validation import OutputValidator
from asem_cli.study.running.worker import (
    EvaluationRequest,
    EvaluationResponse,
    run_evaluation,
)
from asem_cli.study.simulator.function_loader import describe_exception, open_function_loader
from asem_cli.study.simulator.source_files import file_digests, import_closure
from asem_cli.study.store.entry import JournalEntry
from asem_cli.study.store.scenario_merging import merge_scenarios

COMMAND_KEYS = ("command", "timeout", "outputs", "templates", "shell", "private")


@contextmanager
def open_suite(path: Path, function: str) -> Iterator[Iterator[UserProblem]]:
    """Yield an iterator over the problems that a user's function gives as dicts.

    Their relative paths start at the folder of the function's file.
    """

    def problems(suite_function: Callable[..., Any]) -> Iterator[UserProblem]:
        try:
            for number, definition in enumerate(suite_function(), 1):
                source = f"problem {number} of {path.name}:{function}"
                if isinstance(definition, Mapping):
                    # A config names its problems with `name`, so that key is accepted for `title` too.
                    definition = {
                        "title" if key == "name" else key: value for key, value in definition.items()
                    }
                yield make_problem(Document(source, to_document_data(definition)), path.parent, Path())
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{path.name}:{function} raised {describe_exception(error)}") from None

    with open_function_loader(path.parent, import_closure([path], path.parent)) as functions:
        yield problems(functions.resolve(f"{path.name}:{function}"))


@contextmanager
def open_user_problem(path: Path, options: Mapping[str, Any], slot: WorkerSlot) -> Iterator[BenchmarkProblem]:
    """Yield a user's problem with its simulator open.

    `options` are those of its spec. They hold the digests that its files had when the run was planned.
    """
    with ExitStack() as stack:
        # Generators that exist before the user's code is loaded belong to libraries.
        if "suite" in options:
            other_generators = find_generators()
            suite = stack.enter_context(open_suite(path, options["suite"]))
            problem = next(islice(suite, int(options["number"]), None))
        else:
            problem = read_problem(path)
            other_generators = find_generators() if problem.formulation.is_noisy else set()
        _check_files_unchanged(path, options["files"])
        simulator = stack.enter_context(open_simulator(problem, is_alone=slot.is_serial))
        is_noisy = problem.formulation.is_noisy
        # A function that is not given the seed can only draw from generators of its own.
        draws_alone = bool(problem.definition.function_keys()) and not simulator.has_seed_parameter
        own_generators = find_generators() - other_generators if is_noisy and draws_alone else set()
        noise = SimulatorNoise(is_noisy=is_noisy, own_generators=own_generators)
        truth = stack.enter_context(open_truth(problem)) if problem.definition.truth else None
        benchmark = _as_benchmark_problem(problem, simulator, noise, slot)
        yield replace(benchmark, truth=truth, restart_noise=noise.restart)


def with_truth_file(problem: UserProblem) -> UserProblem:
    """Return the problem with the file of its `truth` among its `files`, so that an edit of it is seen."""
    reference = problem.definition.truth
    if not isinstance(reference, str):
        return problem
    name = reference.rpartition(":")[0]
    if not (problem.folder / name).is_file():
        raise problem.document.error(("truth",), f"no such file: {name}")
    return problem.with_keys(files=to_document_data([*problem.definition.files, name]))


@contextmanager
def open_truth(problem: UserProblem) -> Iterator[EvaluationFunction]:
    """Yield the evaluation of a noisy problem by its `truth`, which stands in for its simulator.

    It raises a TruthError where the truth fails, or shows noise of its own.
    """
    truth_problem = _with_truth_as_objective(problem)
    sources = with_truth_file(problem).source_files()
    with open_function_loader(problem.folder, sources, change_directory=False) as functions:
        try:
            with chdir(problem.folder):
                simulator = Simulator(truth_problem, functions, None)
        except InputError as error:
            # The simulator has put its cause at the key `objective`.
            raise problem.document.error(("truth",), str(error.__context__)) from None
        benchmark = _as_benchmark_problem(
            truth_problem, simulator, SimulatorNoise(is_noisy=True), WorkerSlot()
        )

        is_checked = has_noise = False

        def evaluate(x: Vector) -> EvaluationOutputs:
            nonlocal is_checked, has_noise
            benchmark.first_failure.clear()
            with chdir(problem.folder):
                outputs = benchmark.evaluate(x)
                repeated = outputs if is_checked else benchmark.evaluate(x)
            if benchmark.first_failure:
                raise TruthError(benchmark.first_failure[0])
            has_noise |= benchmark.to_value(outputs) != benchmark.to_value(repeated)
            if has_noise:
                raise TruthError("`truth` or `constraints` gave two values at one point; remove its noise")
            is_checked = True
            return outputs

        yield evaluate


def _with_truth_as_objective(problem: UserProblem) -> UserProblem:
    """Return the problem with `truth` as its objective function, and without what only a command takes."""
    definition, document = problem.definition, problem.document
    data = {key: value for key, value in document.data.items() if key not in COMMAND_KEYS}
    data["objective"] = definition.truth
    data["results"] = {
        name: {key: value for key in ("size", "names") if (value := getattr(reader, key))}
        for name, reader in definition.results.items()
        if reader.size or reader.names
    }
    if definition.outputs and definition.count_positional_constraints():
        if definition.constraints:
            cause = "with `truth`, give the constraints under `outputs` or by a function, but not both"
            raise document.error(("constraints",), cause)
        data["constraints"] = definition.count_positional_constraints()
    return make_problem(replace(document, data=data), problem.folder, problem.folder, problem.file)


def _check_files_unchanged(path: Path, expected: dict[str, str]) -> None:
    files = (path.parent / name for name in expected)
    if file_digests(filter(Path.is_file, files), path.parent) != expected:
        raise InputError(f"{path.name} or its simulator was edited while the experiment ran")


class _WrittenFiles:
    """This class collects in `names` the user's files that a run's evaluations can be said to write."""

    def __init__(self, problem: UserProblem) -> None:
        self._problem = problem
        self._write_counts = Counter[str]()
        self.names: set[str] = set()

    def record(self, response: EvaluationResponse, n_evaluations: int) -> None:
        """Count the writes of the latest of `n_evaluations` evaluations."""
        written, read = response.outcome.file_accesses.written, response.outcome.file_accesses.read
        is_in_private_folder = bool(self._problem.workspace_layout)
        if not is_in_private_folder:
            self._write_counts.update(written)
        elif read:
            # The original of a file that was read is an input, whatever became of its private copy.
            self._write_counts.update(written - read)
        # In the problem's own folder, a file that changes only now and then may have been edited.
        is_certain = response.is_from_copy or is_in_private_folder
        min_writes = 1 if is_certain else max(2, n_evaluations / 2)
        self.names.update(name for name in written if self._write_counts[name] >= min_writes)


def _as_benchmark_problem(
    problem: UserProblem, simulator: Simulator, noise: SimulatorNoise, slot: WorkerSlot
) -> BenchmarkProblem:
    """Wrap a user's problem so that one evaluation runs the simulator once in every scenario."""
    definition = problem.definition
    formulation = problem.formulation.over_scenarios()
    designs, contexts = definition.design_space, definition.context_space
    grey_box = problem.grey_box(formulation)
    validator = OutputValidator(problem)
    stale_files = StaleFileGuard(problem, slot.output_files)
    written_files = _WrittenFiles(problem)
    evaluation_numbers = count()
    first_failure: list[str] = []

    def evaluate_scenario(values: DesignValues, scenario: int) -> JournalEntry:
        number = next(evaluation_numbers)
        inputs = contexts.nominal_inputs(scenario)
        with noise.evaluation() as seed:
            request = EvaluationRequest(designs.unflatten(values), seed, slot.worker, context=inputs)
            request = stale_files.prepare_request(request)
            response = run_evaluation(simulator, request)
            response = stale_files.rerun_if_stale(request, response, partial(run_evaluation, simulator))
        if written := response.outcome.file_accesses.written:
            stale_files.record_outcome(response.outcome, written)
            written_files.record(response, number + 1)
        entry = validator.build_entry(request, response)
        refuse_ambiguous_names(problem, entry.results)
        return entry

    def evaluate(point: Vector) -> EvaluationOutputs:
        values = designs.decode(point)
        entries = {index: evaluate_scenario(values, index) for index in range(contexts.n_scenarios)}
        entry = merge_scenarios(formulation, entries) if contexts else entries[0]
        if entry.cause and not first_failure:
            first_failure.append(entry.cause)
        return FAILED_SEARCH_VALUES if entry.cause else grey_box.outputs(values, entry)

    has_output_constraints = len(formulation.parsed().constraints) > len(formulation.a_priori_constraints)
    return BenchmarkProblem(
        problem.space,
        evaluate,
        grey_box=grey_box,
        # The count is None if a function decides how many constraints there are.
        is_constrained=has_output_constraints or definition.count_constraints() != 0,
        sign=formulation.sign,
        target=None if definition.target is None else formulation.sign * definition.target,
        noisy=formulation.is_noisy,
        equality_tolerance=definition.equality_tolerance,
        first_failure=first_failure,
        written_files=written_files.names,
    )
