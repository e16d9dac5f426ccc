"""A user's problem, read and checked as far as that can be done without running anything."""

import os
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from asem_cli.engine.core.space import Space
from asem_cli.engine.subproblem.allowed import Allowed
from asem_cli.files.document import Document, Quoted
from asem_cli.files.models import Fault
from asem_cli.files.yaml_reader import read_yaml
from asem_cli.formulas.functions import FUNCTIONS
from asem_cli.formulas.parsing import NAME, parse
from asem_cli.formulas.tree import FormulaError
from asem_cli.problem.designs import Design, Values
from asem_cli.problem.goal import Goal
from asem_cli.problem.problem_file import ProblemFile
from asem_cli.problem.question import UserQuestion
from asem_cli.problem.rules import Rules
from asem_cli.problem.settings import Inputs
from asem_cli.problem.spelling import Spelling
from asem_cli.problem.tables import with_files_read
from asem_cli.simulator.arguments import SEED, WORKER
from asem_cli.simulator.layout import Layout
from asem_cli.simulator.mentions import is_code, source_text
from asem_cli.simulator.reach import Reach
from asem_cli.simulator.secrets import Secrets, secrets_in_environment, secrets_in_file, secrets_in_text
from asem_cli.simulator.source_hints import columns_read, written_keys
from asem_cli.simulator.sources import fingerprints, normal, plain_name, source_files, source_of
from asem_cli.simulator.templates import Deck


@dataclass(frozen=True)
class UserProblem:
    document: Document
    definition: ProblemFile
    # Where its relative paths start.
    folder: Path
    decks: dict[str, Deck]
    file: Path | None = None
    # Those of its tables and data.
    table_files: tuple[Path, ...] = ()

    @cached_property
    def goal(self) -> Goal:
        definition = self.definition
        # Until a function has been called, only its text shows that `mass-kg` is one name.
        odd = (
            name for name in self.returned_names if not name.isidentifier() and re.search(r"[^\W\d]", name)
        )
        goal = definition.goal(
            sorted(name for name in odd if name in self.formula_text), self.document.row_places
        )
        with self.naming_faults():
            goal.check(goal.designs.values(goal.conditions.held(goal.designs.space.start[None])[0]))
        return goal

    @cached_property
    def formula_text(self) -> str:
        definition = self.definition
        objectives = (text for text, _ in definition.objectives)
        return "\n".join([*objectives, *definition.subject_to, *definition.formulas.values()])

    @cached_property
    def spelling(self) -> Spelling:
        return Spelling(self.document.data, is_for_text=bool(self.definition.command))

    @cached_property
    def secrets(self) -> Secrets:
        of_command = secrets_in_text(" ".join(self.definition.command_template()))
        return Secrets(secrets_in_environment() | of_command.union(*map(secrets_in_file, self.reach.files())))

    @cached_property
    def returned_names(self) -> set[str]:
        """Those that its function seems to give."""
        return written_keys(self._function_files())

    @cached_property
    def columns_read(self) -> dict[str, list[str]]:
        """For each table, the columns that can change a result.

        A price that only a formula names is not one.
        """
        definition = self.definition
        tables = {name: each.table for name, each in definition.variables.items() if each.table}
        if definition.command or not tables:
            texts = [*definition.command_template(), *(deck.text for deck in self.decks.values())]
            return {name: columns_read(table, texts) for name, table in tables.items()}
        texts = [source_text(path) for path in self.sources() if path.suffix == ".py"]
        found, in_formulas = {}, self.goal.variables_named()
        for name, table in tables.items():
            seen = columns_read(table, texts) or list(table)
            # A function may hand its row to code that is out of sight, so any other number may count too.
            others = [column for column in table if (name, column) not in in_formulas]
            numeric = [
                column for column in others if not any(isinstance(each, str) for each in table[column])
            ]
            found[name] = [column for column in table if column in seen or column in numeric]
        return found

    def _function_files(self) -> list[Path]:
        objective = self.definition.objective
        named = self.definition.function_files().get("objective")
        return list(filter(None, [self.folder / named if named else source_of(objective)]))

    def question(self, goal: Goal | None = None) -> UserQuestion:
        """Of its own goal, or of that over some scenarios."""
        return UserQuestion(goal or self.goal, self.columns_read)

    @cached_property
    def space(self) -> Space:
        """Its start keeps the rules."""
        space, question = self.goal.designs.space, self.question()
        if not question.traits.limits_points:
            return space
        with self.naming_faults():
            allowed = Allowed(space, question)
            # Listing the designs shows a rule that cannot be worked out for one of them.
            has_none = allowed.designs is not None and not len(allowed.designs)
            start = None if has_none else allowed.nearest(space.start, is_thorough=True)
        if start is None:
            raise self.document.error(
                ("subject_to",), "no design within the bounds was found that keeps all the rules"
            )
        return replace(space, start=start)

    @cached_property
    def rules(self) -> Rules:
        return Rules(self.goal)

    def allows(self, x: Values, setting: Inputs) -> bool:
        """Say whether today's bounds, rules and contexts let a stored design be evaluated."""
        goal = self.goal
        point = goal.locate(x) if len(x) == len(goal.designs.slots) else None
        if point is None or goal.settings.locate(setting) is None:
            return False
        return not goal.rules or bool(self.rules.are_kept(point[None])[0])

    def start(self) -> Design:
        designs = self.goal.designs
        return designs.design(designs.values(self.space.start))

    @contextmanager
    def naming_faults(self) -> Iterator[None]:
        try:
            yield
        except Fault as fault:
            raise self.document.error(fault.place, str(fault)) from None

    @cached_property
    def reach(self) -> Reach:
        return self.find_reach()

    def find_reach(self) -> Reach:
        """Search the disk anew for all that the model can reach."""
        return Reach(self.definition, self.folder, self.file)

    @cached_property
    def layout(self) -> Layout | None:
        """None if calls run in the problem's own folder."""
        return Layout(self.definition, self.folder, self.reach) if self.definition.is_private else None

    def sources(self) -> list[Path]:
        return source_files(self.definition, self.folder)

    def needed_elsewhere(self) -> set[Path]:
        """What a worker with no access to this disk must be sent."""
        return {*filter(None, [self.file]), *self.sources(), *self.table_files, *self.reach.paths}

    def uses(self, placeholder: str) -> bool:
        in_decks = any(placeholder in deck.used for deck in self.decks.values())
        return in_decks or placeholder in self.definition.arguments().used()

    def fingerprints(self) -> dict[str, str]:
        """Return digests of the problem file, its tables, its decks and its code, which no model writes."""
        code = filter(is_code, self.sources())
        decks = (self.folder / name for name in self.decks)
        return fingerprints(
            sorted({*filter(None, [self.file]), *self.table_files, *decks, *code}), self.folder
        )

    def beyond_scenarios(self) -> str | None:
        """What it states that cannot be had by calling every scenario, in words."""
        if len(self.definition.fidelities) > 1:
            return "`fidelities`"
        return "`chance`" if self.goal.stated().chances else None

    def in_order(self, names: list[str]) -> "UserProblem":
        """The same problem with its variables in another order."""
        return self.with_keys(variables={name: self.document.data["variables"][name] for name in names})

    def with_keys(self, **keys: Any) -> "UserProblem":
        document = replace(self.document, data=self.document.data | keys)
        problem = make_problem(document, self.folder, self.folder, self.file)
        return replace(problem, table_files=self.table_files)


def read_problem(path: Path, *, needs_model: bool = True) -> UserProblem:
    folder = path.absolute().parent.resolve()
    return make_problem(read_yaml(path), folder, path.parent, folder / path.name, needs_model=needs_model)


def problem_from_mapping(given: Mapping[str, Any], *, needs_model: bool = True) -> UserProblem:
    document = Document("the problem", as_given(given))
    return make_problem(document, Path.cwd().resolve(), Path(), needs_model=needs_model)


def make_problem(
    document: Document, folder: Path, shown: Path, file: Path | None = None, *, needs_model: bool = True
) -> UserProblem:
    """`shown` is the folder as the user wrote it."""
    document, table_files = with_files_read(document, folder)
    definition = ProblemFile.from_document(document)
    if needs_model and definition.objective is None and definition.command is None:
        raise document.error(("command",), "give either `objective` or `command`")
    named: list[tuple[tuple[Any, ...], Any]] = [
        ((key,), path) for key, path in definition.function_files().items()
    ]
    for key in ("files", "links", "templates"):
        named += [((key, index), name) for index, name in enumerate(getattr(definition, key))]
    for place, name in named:
        if not (folder / name).exists() or (place[0] not in ("files", "links") and (folder / name).is_dir()):
            raise document.error(place, f"no such file: {shown / name}")
    names = [*definition.received, *definition.data, SEED, WORKER]
    decks = {plain_name(name): Deck(folder / name, str(shown / name), names) for name in definition.templates}
    problem = UserProblem(document, definition, folder, decks, file, tuple(map(normal, table_files)))
    for name in definition.variables if definition.command and not problem.uses("input") else []:
        if not problem.uses(name):
            remedy = f"put {{{{ {name} }}}} in a template" if decks else f"add {{{name}}} or {{input}}"
            raise document.error(("command",), f"the command never receives {name}; {remedy}")
    designs = problem.goal.designs
    _check_settings(problem)
    refuse_ambiguous_names(problem, definition.results)
    start = designs.given(designs.start, list) | definition.settings.inputs()
    for deck in decks.values():
        deck.render(problem.spelling({SEED: 0, WORKER: 0, **definition.data, **start}))
    return problem


def refuse_ambiguous_names(problem: UserProblem, outputs: Collection[str]) -> None:
    """Beside the outputs a and b, the text a-b may be a third output or their difference."""
    definition = problem.definition
    known = {*outputs, *definition.received, *definition.data, *definition.formulas}
    for name in (each for each in outputs if not each.isidentifier() and each in problem.formula_text):
        with suppress(FormulaError):
            nodes = list(parse(name).walk())
            names = {each.value for each in nodes if each.op == NAME}
            are_calls_known = all(each.value in FUNCTIONS for each in nodes if each.op == "call")
            if (
                names
                and names <= known - {name}
                and are_calls_known
                and not any(each.op == "column" for each in nodes)
            ):
                raise problem.document.error(
                    (), f"{name} is the name of an output, and also a formula; rename the output"
                )


def _check_settings(problem: UserProblem) -> None:
    definition, error = problem.definition, problem.document.error
    if definition.given_options().get("surrogate") is False and (
        problem.goal.further or problem.goal.stated().chances
    ):
        raise error(
            ("options", "surrogate"),
            "several objectives and `chance` need the surrogate, so it cannot be false",
        )
    if definition.method.lower() == "asem" and (beyond := problem.beyond_scenarios()):
        raise error(("method",), f"the paper's method takes no {beyond}; use asem-plus")
    if not definition.command or problem.uses("input"):
        return
    named = {name for name, _ in problem.goal.variables_named()}
    for key, names in definition.settings.keys.items():
        idle = [
            name for name in names if not problem.uses(name) and (key == "fidelities" or name not in named)
        ]
        # A column of texts may only name the scenarios.
        titles = definition.settings.titles
        for name in (name for name in idle if name not in titles):
            remedy = f"put {{{{ {name} }}}} in a template" if problem.decks else f"add {{{name}}}"
            raise error((key,), f"the command never receives {name}; {remedy}")


def as_given(given: Any) -> Any:
    """Python's values in the shape that the YAML reader gives.

    A string stays text, whatever it looks like.
    """
    if isinstance(given, Mapping):
        return {key: as_given(value) for key, value in given.items()}
    if isinstance(given, str | PathLike):
        return Quoted(os.fspath(given))
    if hasattr(given, "columns") and hasattr(given, "to_dict"):  # a data frame
        return as_given(given.astype(object).where(given.notna(), None).to_dict("list"))
    if hasattr(given, "tolist"):
        return as_given(given.tolist())
    return [as_given(each) for each in given] if isinstance(given, list | tuple | range) else given
