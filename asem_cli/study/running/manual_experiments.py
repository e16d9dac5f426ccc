"""This module suggests batches of experiments that are run by hand, for `asem suggest`.

No search goes on between batches. All that is known of the experiments is in the problem's `known` file, the
sheet, in which a row with no outputs is an experiment that is planned. Where a row has only some outputs, the
batch is chosen as if the others were at their posterior medians. That is the kriging believer of Ginsbourger,
Le Riche and Carraro, "Kriging is well-suited to parallelize optimization", 2010.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.evaluator import Evaluator
from asem_cli.engine.core.space import Vector
from asem_cli.engine.methods.parameters import PlusParameters
from asem_cli.engine.steps.bayesian.suggestion import KnownPoint, suggest_batch
from asem_cli.engine.strategy import choose_strategy, features_of
from asem_cli.files.spreadsheet import Spreadsheet, create_spreadsheet
from asem_cli.files.text import format_value
from asem_cli.study.analysis.predictions import OBJECTIVE_COLUMN
from asem_cli.study.formulas.tree import SIMULATOR_OUTPUT, FormulaNode
from asem_cli.study.problem.design_rounding import round_design
from asem_cli.study.problem.design_space import DesignValues
from asem_cli.study.problem.design_tolerance import DesignTolerance
from asem_cli.study.problem.formulation import FAILED_SEARCH_VALUES, Formulation
from asem_cli.study.problem.known_evaluations import (
    MIN_TYPO_SIMILARITY,
    KnownEvaluations,
    KnownRow,
    read_known_evaluations,
    unique_column_name,
)
from asem_cli.study.problem.user_problem import UserProblem
from asem_cli.study.running.batch_predictions import BatchPredictions, BatchPredictor, fill_outputs
from asem_cli.study.running.known_rows import describe_known, entry_from_row, select_rows_for_search
from asem_cli.study.store.entry import JournalEntry
from asem_cli.study.store.manifest import build_manifest
from asem_cli.study.store.study import Study

# A batch has little to gain below this acquisition value, which is a fraction of the objective's variation.
NEGLIGIBLE_ACQUISITION_VALUE = 5e-3
# Under noise, the best design is replicated from this acquisition value down, until it has so many rows.
MAX_ACQUISITION_TO_REPLICATE, TARGET_REPLICATES = 0.05, 3
# A file is empty if it has only these bytes: UTF-8's byte order mark, spaces and line ends.
BLANK_BYTES = b"\xef\xbb\xbf \r\n"
SHEET_SUFFIXES = (".csv", ".xlsx", ".tsv", ".txt")


class SuggestedExperiments(NamedTuple):
    """Suggested experiments are the designs of the next batch."""

    designs: list[DesignValues]
    # The last so many designs repeat one that has been measured.
    n_replications: int
    n_space_filling: int
    has_little_to_gain: bool


class ManualExperiments:
    """This class reads a problem's sheet of experiments, suggests the next ones, and appends them to it."""

    def __init__(self, problem: UserProblem, say: Callable[[str], None]) -> None:
        self._problem, self._formulation = problem, problem.formulation
        self.path = problem.folder / problem.definition.known if problem.definition.known else None
        self.entries: list[JournalEntry] = []
        # These still lack an output that the formulation needs, and are not among the `entries`.
        self._partial: list[JournalEntry] = []
        self._planned: list[DesignValues] = []
        self._tolerance = DesignTolerance(self._formulation)
        self._known: KnownEvaluations | None = None
        # The summary of the sheet is a warning if rows had to be left out, since that is most likely a slip.
        self.warning: str | None = None
        if self.path is None or not self.path.exists() or not self.path.read_bytes().strip(BLANK_BYTES):
            say(self._describe_missing_file())
            return
        self._known = read_known_evaluations(self.path, problem)
        # A measured row is informative even if it lies off a step or beyond a bound. But no model has a
        # fixed variable among its inputs, so a row with another value of one would mislead.
        rows = [row for row in self._known.rows if self._tolerance.keeps_fixed_variables(row.x)]
        # With a real variable no batch meets a row again, so a long sheet need not be known whole.
        searched = rows if problem.space.integer.all() else select_rows_for_search(problem, rows)
        for row in searched:
            if not row.is_blank:
                entry = entry_from_row(problem, row)
                (self._partial if self._is_partial(row, entry) else self.entries).append(entry)
        self._planned = [row.x for row in rows if row.is_blank]
        summary = describe_known(problem, self._known, rows, len(self._planned), len(self._partial))
        say(summary)
        if len(rows) < len(self._known.rows):
            self.warning = summary
        if success := next((entry for entry in self.entries if not entry.cause), None):
            with problem.locating_errors():
                self._formulation.in_context(success.setting).check_formulas(success.x, success.results)

    @cached_property
    def _manifest(self) -> dict[str, Any]:
        return build_manifest(self._problem, {}, with_files=False)

    def study(self) -> Study:
        return Study(self._manifest, self.entries, partial_rows=self._partial)

    def suggest_designs(self, count: int) -> SuggestedExperiments:
        """Suggest up to `count` designs by Bayesian optimisation, with the planned ones taken as pending."""
        problem, formulation, definition = self._problem, self._formulation, self._problem.definition
        if statistics := formulation.parsed_as_stated().statistics:
            message = (
                f"suggest cannot estimate {statistics[0].text or 'a statistic'} from single experiments. "
                "Measure it and make it a column of its own, or use `asem solve`"
            )
            raise problem.document.error((), message)
        if formulation.has_contexts:
            keys = (key for key, names in formulation.context_space.input_names_by_key.items() if names)
            message = "suggest takes no scenarios, chances or fidelities; use `asem solve`"
            raise problem.document.error((next(keys, "subject_to"),), message)
        modelled = self._modelled_formulation()
        grey_box, imputed = (
            problem.grey_box(modelled),
            self._impute_partial_rows(modelled) if modelled else [],
        )
        known = [
            KnownPoint(
                self._point(entry.x),
                FAILED_SEARCH_VALUES if entry.cause else grey_box.outputs(entry.x, entry),
                self._tolerance.allows(entry.x),
            )
            for entry in (*self.entries, *imputed)
        ]
        # An experiment that is repeated gives another value, and each one counts.
        evaluator = Evaluator(
            problem.space, problem=grey_box, noisy=True, equality_tolerance=definition.equality_tolerance
        )
        imputed_designs = {entry.x for entry in imputed}
        unused = [entry.x for entry in self._partial if entry.x not in imputed_designs]
        planned = list(map(self._point, [*self._planned, *unused]))
        strategy = choose_strategy(features_of(evaluator, PlusParameters()))
        batch = suggest_batch(evaluator, strategy, known, planned, count, definition.seed)
        designs = [round_design(problem, formulation.design_space.decode(point)) for point in batch.points]
        replicates = []
        # A replicate never displaces the only new design of a batch.
        if count > 1 or not designs:
            n_free_slots = count - len(designs)
            replicates = self._choose_replicates(batch.incumbent, batch.acquisition_value, n_free_slots)
        # With fewer designs than this, a low acquisition value is not to be believed.
        min_designs = 2 * evaluator.space.size + 4
        has_little_to_gain = (
            batch.acquisition_value < NEGLIGIBLE_ACQUISITION_VALUE
            and len({entry.x for entry in self.entries if not entry.cause}) >= min_designs
            and not self._may_change_best(imputed)
        )
        designs = [*designs[: count - len(replicates)], *replicates]
        return SuggestedExperiments(designs, len(replicates), batch.n_space_filling, has_little_to_gain)

    def predict(self, designs: Sequence[DesignValues]) -> BatchPredictions:
        n_variables = len(self._formulation.design_space.elements)
        return self._predictor.predict(np.reshape(list(map(self._point, designs)), (-1, n_variables)))

    def as_sheet_rows(self, designs: Sequence[DesignValues]) -> tuple[list[str], list[list[Any]]]:
        """Return a header and a row for each design, in the sheet's own columns if there is a sheet."""
        labels = self._formulation.design_space.labels
        header = self._known.sheet.header if self._known else None
        names = list(header.names) if header else [*labels, *self._output_columns()]
        rows: list[list[Any]] = [[None] * len(names) for _ in designs]
        masked_designs = list(map(self._formulation.mask_inactive_values, designs))
        for index, label in enumerate(labels):
            for column in header.column_indices(label) if header else [index]:
                for row, design in zip(rows, masked_designs, strict=True):
                    value = design[index]
                    row[column] = format_value(value) if isinstance(value, bool) else value
        return names, rows

    def append(self, designs: Sequence[DesignValues]) -> None:
        """Append a row for each design to the sheet, which is created if need be."""
        problem, labels = self._problem, self._formulation.design_space.labels
        if self.path is None:
            raise InputError(f"{problem.document.source}: --append needs `known: runs.csv`, or another file")
        header, rows = self.as_sheet_rows(designs)
        for label in labels:
            if self._known and not self._known.sheet.header.column_indices(label):
                raise InputError(f"{self.path}: add a column {label!r} for the new rows")
        try:
            if self._known:
                sheet = self._known.sheet
            else:
                create_spreadsheet(self.path, header)
                sheet = Spreadsheet(self.path, labels, problem.definition.labels())
            sheet.append(rows)
        except ValueError as error:
            raise InputError(f"{self.path}: nothing was added: {error}") from None

    def _choose_replicates(
        self, incumbent: Vector | None, acquisition_value: float, n_free_slots: int
    ) -> list[DesignValues]:
        """Under noise, list the best design if it is due for a replicate, since it may have been lucky.

        It is due if new designs have little to gain and it has few replicates, or if the batch has room left.
        """
        prefers_new_designs = acquisition_value > MAX_ACQUISITION_TO_REPLICATE and not n_free_slots
        if not self._problem.definition.noisy or prefers_new_designs:
            return []
        study = self.study()
        if study.best is None:
            return []
        matching = (
            entry.x for entry in self.entries if np.array_equal(self._point(entry.x), np.asarray(incumbent))
        )
        best = next(matching, study.best)
        point = self._formulation.encode(best)
        is_allowed = point is not None and self._problem.grey_box().is_a_priori_feasible(point[None])[0]
        n_replications = [entry.x for entry in self.entries].count(best)
        is_due = n_replications < TARGET_REPLICATES or n_free_slots
        return [best] if is_allowed and is_due and best not in self._planned else []

    def _point(self, x: DesignValues) -> Vector:
        return np.asarray(self._tolerance.relaxed_point(x))

    def _is_partial(self, row: KnownRow, entry: JournalEntry) -> bool:
        """Return whether the cell of a required output is still empty."""
        formulation = self._formulation
        if formulation.objective is None:
            lacks_result = math.isnan(entry.objective)
        else:
            lacks_result = bool(formulation.first_missing_output(entry.results))
        lacks_output = lacks_result or any(map(math.isnan, entry.constraints))
        return lacks_output and not row.is_marked_failed

    @cached_property
    def _predictor(self) -> BatchPredictor:
        successful = [entry for entry in self.entries if not entry.cause]
        return BatchPredictor(self._formulation, self._manifest, [*successful, *self._partial])

    def _modelled_formulation(self) -> Formulation | None:
        """Return the formulation without the objectives and constraints whose outputs too few rows have.

        None means that no objective is left.
        """
        formulation = self._formulation
        if not self._partial:
            return formulation
        modelled = self._predictor.modelled_outputs
        if formulation.objective is None:
            return formulation if OBJECTIVE_COLUMN in modelled else None

        def is_modelled(node: FormulaNode) -> bool:
            return modelled.issuperset(node.leaf_values(SIMULATOR_OUTPUT))

        parsed = formulation.parsed(self._partial[0].results)
        pairs = zip(formulation.objectives, parsed.objectives, strict=True)
        objectives = [(objective.text, objective.maximize) for objective, node in pairs if is_modelled(node)]
        if not objectives:
            return None
        lines = zip(formulation.subject_to, parsed.constraints, strict=True)
        (objective, maximize), *further = objectives
        return replace(
            formulation,
            objective=objective,
            maximize=maximize,
            further_objectives=further,
            subject_to=[text for text, constraint in lines if is_modelled(constraint.condition)],
            stated_cache={},
        )

    def _impute_partial_rows(self, formulation: Formulation) -> list[JournalEntry]:
        """List the partial rows, with posterior medians for the outputs that they lack."""
        imputed = (
            fill_outputs(formulation, entry, self._predictor.impute(entry, self._point(entry.x)))
            for entry in self._partial
        )
        return list(filter(None, imputed))

    def _may_change_best(self, imputed: list[JournalEntry]) -> bool:
        """Return whether a partial row is expected to lead once it is complete."""
        if not imputed:
            return False
        view = Study(self._manifest, [*self.entries, *imputed]).view
        leaders = view.front() or filter(None, [view.best([])])
        return bool({design.x for design in leaders} & {entry.x for entry in imputed})

    def _describe_missing_file(self) -> str:
        """Say that there are no experiments yet, or refuse a sheet whose name looks mistyped."""
        name, path = self._problem.definition.known, self.path
        if path is None:
            return "With no `known` file there are no experiments yet."
        if path.exists():
            return f"{name} holds no finished experiment yet."
        if not path.parent.is_dir():
            cause = f"{name}: no such folder: {Path(str(name)).parent}"
            raise self._problem.document.error(("known",), cause)
        sheets = (other for other in path.parent.iterdir() if other.suffix.lower() in SHEET_SUFFIXES)
        # A batch that ignores the results so far would be wrong.
        if meant := next((sheet.name for sheet in sheets if _is_likely_typo(sheet.stem, path.stem)), None):
            cause = f"{name} does not exist. Did you mean {meant}? To begin a new sheet, create an empty file"
            raise self._problem.document.error(("known",), cause)
        return f"{name} does not exist, so there are no experiments yet."

    def _output_columns(self) -> list[str]:
        """List the names of the columns that the user is to fill in."""
        formulation = self._formulation
        n_constraints = self._problem.definition.count_positional_constraints()
        unnamed = ["objective", *(f"constraint_{number + 1}" for number in range(n_constraints))]
        names = formulation.parsed().required_outputs if formulation.objective else unnamed
        return [unique_column_name(name, formulation.design_space.labels) for name in names]


def _is_likely_typo(stem: str, expected: str) -> bool:
    """Return whether two file names nearly match.

    One that differs only in its number is another campaign's.
    """
    if stem != expected and re.sub(r"[\d_-]", "", stem) == re.sub(r"[\d_-]", "", expected):
        return False
    return SequenceMatcher(None, stem.lower(), expected.lower()).ratio() >= MIN_TYPO_SIMILARITY
