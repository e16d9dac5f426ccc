"""This module reads a user's problem, and checks it as far as that can be done without running anything.

`read_problem` and `problem_from_mapping` are the entry points, for a YAML file and for Python.
"""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from asem_cli.engine.core.space import Space
from asem_cli.engine.subproblem.feasible_set import APrioriFeasibleSet
from asem_cli.files.document import Document, KeyPath, QuotedString
from asem_cli.files.validation import FieldError
from asem_cli.files.yaml_reader import read_yaml
from asem_cli.study.formulas.functions import FUNCTIONS
from asem_cli.study.formulas.parsing import UNRESOLVED_NAME, parse
from asem_cli.study.formulas.tree import FormulaError
from asem_cli.study.problem.a_priori_constraints import APrioriConstraints
from asem_cli.study.problem.context_space import ContextInputs
from asem_cli.study.problem.data_tables import inline_table_files
from asem_cli.study.problem.design_space import Design, DesignValues
from asem_cli.study.problem.formulation import Formulation
from asem_cli.study.problem.grey_box import UserGreyBoxProblem
from asem_cli.study.problem.literals import LiteralRestorer
from asem_cli.study.problem.problem_file import ProblemFile
from asem_cli.study.simulator.command_template import SEED_PLACEHOLDER, WORKER_PLACEHOLDER
from asem_cli.study.simulator.dependencies import FileDependencies
from asem_cli.study.simulator.path_references import is_code, read_source_text
from asem_cli.study.simulator.private_folder import PrivateFolderLayout
from asem_cli.study.simulator.secrets import (
    SecretMasker,
    secrets_in_environment,
    secrets_in_file,
    secrets_in_text,
)
from asem_cli.study.simulator.source_files import (
    file_digests,
    normalise_path,
    portable_path,
    source_file_of,
    source_files,
)
from asem_cli.study.simulator.source_hints import find_dict_keys, find_referenced_columns
from asem_cli.study.simulator.templates import DeckTemplate
from asem_cli.system import system


@dataclass(frozen=True)
class UserProblem:
    """A user's problem is a checked problem file, with the folder and the files that it refers to."""

    # The document is the problem as it was read, and knows the line of each key for messages.
    document: Document
    definition: ProblemFile
    # Relative paths start here.
    folder: Path
    templates: dict[str, DeckTemplate]
    # The file is None for a problem that is given in Python.
    file: Path | None = None
    # These are the files from which tables, data and scenarios were read.
    table_files: tuple[Path, ...] = ()

    @cached_property
    def formulation(self) -> Formulation:
        """Return the objectives and constraints, checked at the start as far as they need no output."""
        # Until a function has been evaluated, only its source shows that `mass-kg` is one name.
        free_form_names = sorted(
            name
            for name in self.likely_output_names
            if not name.isidentifier() and re.search(r"[^\W\d]", name) and name in self.formula_text
        )
        formulation = self.definition.build_formulation(free_form_names, self.document.row_locations)
        design_space = formulation.design_space
        with self.locating_errors():
            start = formulation.conditions.reset_inactive(design_space.space.start[None])[0]
            formulation.check_formulas(design_space.decode(start))
        return formulation

    @cached_property
    def formula_text(self) -> str:
        """Return the texts of all objectives, constraints and named formulas, in which to look for a name."""
        definition = self.definition
        objectives = (text for text, _ in definition.objectives)
        return "\n".join([*objectives, *definition.subject_to, *definition.formulas.values()])

    @cached_property
    def restore_literals(self) -> LiteralRestorer:
        return LiteralRestorer(self.document.data, is_for_command=bool(self.definition.command))

    @cached_property
    def secrets(self) -> SecretMasker:
        """Return a masker of the secrets in the command, the environment and the simulator's files."""
        secrets = secrets_in_text(" ".join(self.definition.template_words())) | secrets_in_environment()
        return SecretMasker(secrets.union(*map(secrets_in_file, self.reachable_files.files())))

    @cached_property
    def likely_output_names(self) -> set[str]:
        """Return the names of the outputs that the objective function's source seems to give."""
        return find_dict_keys(self._function_files())

    @cached_property
    def columns_read(self) -> dict[str, list[str]]:
        """Return, for each table, the columns that can change an output.

        They are found in the text of the command and its decks, or of the Python code. A price that only a
        formula names is not among them.
        """
        definition = self.definition
        tables = {name: variable.table for name, variable in definition.variables.items() if variable.table}
        if definition.command or not tables:
            texts = [*definition.template_words(), *(template.text for template in self.templates.values())]
            return {name: find_referenced_columns(table, texts) for name, table in tables.items()}
        texts = [read_source_text(path) for path in self.source_files() if path.suffix == ".py"]
        in_formulas = self.formulation.referenced_variables()
        columns_by_table = {}
        for name, table in tables.items():
            mentioned = find_referenced_columns(table, texts) or list(table)
            # A function may hand its row to code that is out of sight, so any other number may count too.
            others = [column for column in table if (name, column) not in in_formulas]
            numeric = [
                column for column in others if not any(isinstance(cell, str) for cell in table[column])
            ]
            columns_by_table[name] = [column for column in table if column in mentioned or column in numeric]
        return columns_by_table

    def _function_files(self) -> list[Path]:
        """Return the source file of the objective function, as a list of one or none."""
        if path := self.definition.function_files().get("objective"):
            return [self.folder / path]
        source_file = source_file_of(self.definition.objective)
        return [source_file] if source_file else []

    def grey_box(self, formulation: Formulation | None = None) -> UserGreyBoxProblem:
        """Return a new grey-box problem for the problem's own formulation, or for one over some scenarios."""
        return UserGreyBoxProblem(formulation or self.formulation, self.columns_read)

    @cached_property
    def space(self) -> Space:
        """Return the engine's space, with its start moved to satisfy the a priori constraints."""
        space, grey_box = self.formulation.design_space.space, self.grey_box()
        if not grey_box.traits.restricts_designs:
            return space
        with self.locating_errors():
            feasible_set = APrioriFeasibleSet(space, grey_box)
            # Enumerating the designs also shows a constraint that cannot be computed for one of them.
            designs = feasible_set.enumerated_designs
            is_empty = designs is not None and len(designs) == 0
            start = None if is_empty else feasible_set.project(space.start, is_thorough=True)
        if start is None:
            raise self.document.error(
                ("subject_to",),
                "no design within the bounds was found that meets all the a priori constraints",
            )
        return replace(space, start=start)

    @cached_property
    def a_priori_constraints(self) -> APrioriConstraints:
        return APrioriConstraints(self.formulation)

    def can_evaluate(self, x: DesignValues, context: ContextInputs) -> bool:
        """Return whether the current bounds, a priori constraints and contexts allow a stored evaluation."""
        formulation = self.formulation
        point = formulation.encode(x) if len(x) == len(formulation.design_space.elements) else None
        if point is None or formulation.context_space.find_indices(context) is None:
            return False
        if not formulation.a_priori_constraints:
            return True
        return bool(self.a_priori_constraints.are_satisfied(point[None])[0])

    def start_design(self) -> Design:
        design_space = self.formulation.design_space
        return design_space.unflatten(design_space.decode(self.space.start))

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Turn a `FieldError` within the block into an error for the user, with its line in the file."""
        try:
            yield
        except FieldError as error:
            raise self.document.error(error.key_path, str(error)) from None

    @cached_property
    def reachable_files(self) -> FileDependencies:
        return self.find_reachable_files()

    def find_reachable_files(self) -> FileDependencies:
        """Search the disk anew for all files that the simulator can reach."""
        return FileDependencies(self.definition, self.folder, self.file)

    @cached_property
    def workspace_layout(self) -> PrivateFolderLayout | None:
        """Return the layout of an evaluation's private folder, or None if it runs in the problem's own."""
        if not self.definition.uses_private_folder:
            return None
        return PrivateFolderLayout(self.definition, self.folder, self.reachable_files)

    def source_files(self) -> list[Path]:
        return source_files(self.definition, self.folder)

    def files_for_workers(self) -> set[Path]:
        """Return the files that must be sent to a worker with no access to this disk."""
        return {*self._definition_files(), *self.source_files(), *self.reachable_files.paths}

    def _definition_files(self) -> list[Path]:
        return [self.file, *self.table_files] if self.file else list(self.table_files)

    def uses_placeholder(self, placeholder: str) -> bool:
        in_templates = any(placeholder in template.used_names for template in self.templates.values())
        return in_templates or placeholder in self.definition.argument_template().placeholder_names()

    def fingerprints(self) -> dict[str, str]:
        """Return digests of the problem file and its tables, decks and code, which no simulator writes."""
        code = filter(is_code, self.source_files())
        templates = (self.folder / name for name in self.templates)
        return file_digests(sorted({*self._definition_files(), *templates, *code}), self.folder)

    def feature_beyond_scenarios(self) -> str | None:
        """Return the name of a feature that needs more than an evaluation in every scenario, or None."""
        if len(self.definition.fidelities) > 1:
            return "`fidelities`"
        parsed = self.formulation.parsed_as_stated()
        nodes = [*(term.node for term in parsed.probabilities), *parsed.statistics]
        return f"`{nodes[0].op}`" if nodes else None

    def with_variable_order(self, names: list[str]) -> "UserProblem":
        """Return the same problem with its variables in another order."""
        return self.with_keys(variables={name: self.document.data["variables"][name] for name in names})

    def with_keys(self, **keys: Any) -> "UserProblem":
        """Return the problem with some keys of its file replaced, and checked anew."""
        document = replace(self.document, data=self.document.data | keys)
        problem = make_problem(document, self.folder, self.folder, self.file)
        return replace(problem, table_files=self.table_files)


def read_problem(path: Path, *, needs_simulator: bool = True) -> UserProblem:
    folder = system.resolve_path(path.absolute().parent)
    return make_problem(
        read_yaml(path), folder, path.parent, folder / path.name, needs_simulator=needs_simulator
    )


def problem_from_mapping(mapping: Mapping[str, Any], *, needs_simulator: bool = True) -> UserProblem:
    document = Document("the problem", to_document_data(mapping))
    return make_problem(document, system.resolve_path(Path.cwd()), Path(), needs_simulator=needs_simulator)


def make_problem(
    document: Document,
    folder: Path,
    displayed_folder: Path,
    file: Path | None = None,
    *,
    needs_simulator: bool = True,
) -> UserProblem:
    """Build and check the problem of a document. `displayed_folder` is the folder as the user wrote it."""
    document, table_files = inline_table_files(document, folder)
    definition = ProblemFile.from_document(document)
    if needs_simulator and definition.objective is None and definition.command is None:
        raise document.error(("command",), "give either `objective` or `command`")
    for location, path in _named_paths(definition):
        may_be_folder = location[0] in ("files", "links")
        if not (folder / path).exists() or (not may_be_folder and (folder / path).is_dir()):
            raise document.error(location, f"no such file: {displayed_folder / path}")
    names = [*definition.simulator_input_names, *definition.data, SEED_PLACEHOLDER, WORKER_PLACEHOLDER]
    templates = {
        portable_path(name): DeckTemplate(folder / name, str(displayed_folder / name), names)
        for name in definition.templates
    }
    table_paths = tuple(map(normalise_path, table_files))
    problem = UserProblem(document, definition, folder, templates, file, table_paths)
    _check_variables_reach_command(problem)
    formulation = problem.formulation  # Building the formulation checks the formulas.
    _check_method(problem, formulation)
    _check_inputs_reach_command(problem)
    refuse_ambiguous_names(problem, definition.results)
    # Rendering each deck once shows its mistakes before any evaluation.
    values = {SEED_PLACEHOLDER: 0, WORKER_PLACEHOLDER: 0, **definition.data, **definition.start_arguments()}
    for template in templates.values():
        template.render(problem.restore_literals(values))
    return problem


def _named_paths(definition: ProblemFile) -> Iterator[tuple[KeyPath, Path]]:
    """Yield each path that must exist, with its location in the problem file."""
    for key, path in definition.function_files().items():
        yield (key,), path
    for key in ("files", "links", "templates"):
        for index, name in enumerate(getattr(definition, key)):
            yield (key, index), Path(name)


def refuse_ambiguous_names(problem: UserProblem, outputs: Collection[str]) -> None:
    """Refuse an output whose name is also a formula, as a-b is beside the outputs a and b."""
    definition = problem.definition
    known_names = {*outputs, *definition.simulator_input_names, *definition.data, *definition.formulas}
    for name in outputs:
        is_used_free_form = not name.isidentifier() and name in problem.formula_text
        if is_used_free_form and _is_formula(name, known_names - {name}):
            cause = f"{name} is the name of an output, and also a formula; rename the output"
            raise problem.document.error((), cause)


def _is_formula(text: str, known_names: set[str]) -> bool:
    """Return whether a text is a formula of known names and functions, with a name and with no
    column in it.
    """
    try:
        nodes = list(parse(text).walk())
    except FormulaError:
        return False
    names = {node.value for node in nodes if node.op == UNRESOLVED_NAME}
    are_functions_known = all(node.value in FUNCTIONS for node in nodes if node.op == "call")
    has_column = any(node.op == "column" for node in nodes)
    return bool(names) and names <= known_names and are_functions_known and not has_column


def _check_method(problem: UserProblem, formulation: Formulation) -> None:
    """Refuse a method or an option that cannot solve this formulation."""
    definition, parsed = problem.definition, formulation.parsed_as_stated()
    needs_surrogate = formulation.further_objectives or parsed.probabilities or parsed.statistics
    if needs_surrogate and definition.given_options().get("surrogate") is False:
        cause = "several objectives and statistics such as `chance` need the surrogate, so it cannot be false"
        raise problem.document.error(("options", "surrogate"), cause)
    if definition.method.lower() == "asem" and (feature := problem.feature_beyond_scenarios()):
        raise problem.document.error(("method",), f"the paper's method takes no {feature}; use asem-plus")


def _needs_placeholders(problem: UserProblem) -> bool:
    """Return whether the simulator is a command that gets no {input} file, and so gets only what it names."""
    return bool(problem.definition.command) and not problem.uses_placeholder("input")


def _check_variables_reach_command(problem: UserProblem) -> None:
    if not _needs_placeholders(problem):
        return
    for name in problem.definition.variables:
        if not problem.uses_placeholder(name):
            in_template = f"put {{{{ {name} }}}} in a template"
            remedy = in_template if problem.templates else f"add {{{name}}} or {{input}}"
            raise problem.document.error(("command",), f"the command never receives {name}; {remedy}")


def _check_inputs_reach_command(problem: UserProblem) -> None:
    """Refuse an input of a context that has no effect, unless it is the scenarios' title."""
    if not _needs_placeholders(problem):
        return
    context_space = problem.definition.context_space
    in_formulas = {name for name, _ in problem.formulation.referenced_variables()}
    for key, names in context_space.input_names_by_key.items():
        for name in names:
            # A fidelity's input must reach the simulator, but any other may serve formulas alone.
            has_effect = problem.uses_placeholder(name) or (key != "fidelities" and name in in_formulas)
            if not has_effect and name not in context_space.scenario_title_inputs:
                remedy = f"put {{{{ {name} }}}} in a template" if problem.templates else f"add {{{name}}}"
                raise problem.document.error((key,), f"the command never receives {name}; {remedy}")


def to_document_data(given: Any) -> Any:
    """Return Python's values, also arrays and data frames, in the shape that the YAML reader gives.

    A string stays text, whatever it looks like.
    """
    if isinstance(given, Mapping):
        return {key: to_document_data(value) for key, value in given.items()}
    if isinstance(given, str | PathLike):
        return QuotedString(os.fspath(given))
    is_data_frame = hasattr(given, "columns") and hasattr(given, "to_dict")
    if is_data_frame:
        return to_document_data(given.astype(object).where(given.notna(), None).to_dict("list"))
    if hasattr(given, "tolist"):
        return to_document_data(given.tolist())
    return [to_document_data(item) for item in given] if isinstance(given, list | tuple | range) else given
