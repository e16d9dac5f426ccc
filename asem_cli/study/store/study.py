"""This module reads a solve folder for reports and analyses, without the problem file or the simulator."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

from asem_cli.engine.core.errors import InputError
from asem_cli.engine.core.problem import CoordinateInfo
from asem_cli.engine.core.protocol import Value
from asem_cli.engine.core.replications import ReplicationTable
from asem_cli.engine.core.result import Status
from asem_cli.files.folder import MANIFEST, read_manifest
from asem_cli.files.json_lines import read_json_lines
from asem_cli.study.problem.context_space import ContextInputs
from asem_cli.study.problem.design_space import DesignSpace, DesignValues
from asem_cli.study.problem.formulation import SEEDED, Formulation
from asem_cli.study.problem.input_encoding import DesignContextEncoder
from asem_cli.study.problem.parsed_formulation import StatedObjective
from asem_cli.study.problem.user_problem import to_document_data
from asem_cli.study.problem.variables import Variable
from asem_cli.study.store.entry import SAMPLE_SEARCH_ID, JournalEntry
from asem_cli.study.store.format import FORMAT, KNOWN_FILE, VERSION
from asem_cli.study.store.formula_estimates import ERRORS_KEY, FormulaEstimator, estimate_stored_design
from asem_cli.study.store.journal_view import JournalView, RatedEntry
from asem_cli.study.store.manifest_keys import VARIABLE_NAMES_KEY
from asem_cli.study.store.migration import read_stored_study
from asem_cli.study.store.replication_record import ReplicationRecord
from asem_cli.study.store.stochastic_outcome import as_unconfirmed, stochastic_outcome
from asem_cli.study.store.stochastic_program import UserStochasticProgram

BETTER_SAMPLE_MESSAGE = "A sample has since found a better design. Run `asem solve` again to go on from it."
# A label on a plot has at most so many characters of an objective's text, alone or beside its direction.
MAX_LABEL_LENGTH, MAX_DIRECTED_LABEL_LENGTH = 40, 32


class Study:
    """A study is the content of a solve folder, judged by the formulation that it was last run with.

    It has the journal's evaluations as they are stored. `entries`, `ratings` and `ranks` have one item for
    each of those, and judge a design over all its scenarios.
    """

    def __init__(
        self,
        manifest: dict[str, Any],
        entries: list[JournalEntry],
        stored_result: dict[str, Any] | None = None,
        known: Sequence[JournalEntry] = (),
        folder: Path | None = None,
        partial_rows: Sequence[JournalEntry] = (),
    ) -> None:
        self.evaluations = entries
        self.stored_result = stored_result or {}
        self.known = list(known)
        # These experiments still lack an output that the formulation needs, so only the surrogate uses them.
        self.partial_rows = list(partial_rows)
        self.folder = folder
        names: list[str] = list(manifest["model"][VARIABLE_NAMES_KEY])
        shown = manifest["shown"]
        self.title: str = shown.get("title") or "asem solve"
        self.problem_file: str | None = shown.get("file")
        self.is_manual = not (manifest["model"].get("@objective") or manifest["model"].get("@command"))
        # If the `known` file is one that asem writes, its rows must be written to it again.
        self.lists_known = bool(shown.get("lists_known"))
        stored = shown["variables"]
        variables = {name: Variable.model_validate(to_document_data(stored[name])) for name in names}
        self.design_space = DesignSpace(variables)
        noisy = {repr(value): value for value in (True, SEEDED)}.get(manifest["search"].get("noisy"), False)
        self.per_evaluation_formulation = replace(
            Formulation.from_stored(self.design_space, shown["goal"]), noisy=noisy
        )
        self.is_noisy = bool(noisy)
        self._target: float | None = manifest["stops"][1]
        self.view = JournalView(
            self.per_evaluation_formulation,
            entries,
            self.known,
            manifest["search_id"],
            # An experiment that is repeated gives another value, and each one counts.
            is_noisy=self.is_noisy or self.is_manual,
            is_manual=self.is_manual,
        )
        self.formulation = self.view.worst_case_formulation

    @property
    def labels(self) -> list[str]:
        return self.design_space.labels

    @cached_property
    def entries(self) -> list[JournalEntry]:
        """List one entry for each evaluation.

        A design's evaluations in all scenarios are merged into one entry, in the place of the last. Any
        evaluation that does not complete a successful replicate gets an entry with no value.
        """
        view = self.view
        merged = {id(last): entry for x in view.designs for last, entry in view.complete_replicates(x)}
        return [
            merged.get(id(entry)) or JournalEntry(x=entry.x, objective=math.nan) for entry in self.evaluations
        ]

    @cached_property
    def ratings(self) -> list[RatedEntry]:
        # The view has already rated each entry that is stored as it is.
        return [
            self.view.rating(entry) if entry is stored else RatedEntry.from_entry(self.formulation, entry)
            for entry, stored in zip(self.entries, self.evaluations, strict=True)
        ]

    @cached_property
    def ranks(self) -> list[Value]:
        return [rating.rank for rating in self.ratings]

    @cached_property
    def allowed_indices(self) -> list[int]:
        """List the indices of the entries that have a value, and whose designs the problem allows."""
        pairs = enumerate(zip(self.entries, self.ranks, strict=True))
        return [index for index, (entry, rank) in pairs if rank.f < math.inf and self.view.allows(entry.x)]

    def objective(self, number: int) -> float:
        return self.ratings[number].objective

    def objectives(self, number: int) -> list[float]:
        return self.ratings[number].objectives

    @property
    def objective_label(self) -> str:
        return (self.formulation.objective or "objective")[:MAX_LABEL_LENGTH]

    @staticmethod
    def label_of(objective: StatedObjective) -> str:
        direction = "more" if objective.maximize else "less"
        return f"{objective.text[:MAX_DIRECTED_LABEL_LENGTH]} ({direction} is better)"

    @property
    def front(self) -> list[dict[str, Any]]:
        front: list[dict[str, Any]] = self.outcome().get("front", [])
        return front

    def failure_cause(self, entry: JournalEntry) -> str | None:
        """Return why an evaluation failed. One that the formulation cannot use keeps its stored cause."""
        return entry.cause if self.view.is_unusable(entry) else self.view.failure_cause(entry)

    def outcome(self) -> dict[str, Any]:
        """Return what result.json should hold, or for a search that has not ended the best design so far."""
        return self._outcome

    @property
    def best(self) -> DesignValues | None:
        """Return the best design, or None while no design has a value."""
        if self._outcome.get("fun") is None:
            return None
        return self.formulation.fill_inactive_values(self._outcome["x"])

    @cached_property
    def tightest_context(self) -> ContextInputs:
        """Return the inputs of the scenario in which the best design comes nearest to a constraint."""
        scenario = 0
        if self.best and self.formulation.context_space.scenarios:
            measured = self.best_estimator
            scenario = measured.tightest_scenario() if measured else self.view.tightest_scenario(self.best)
        return self.formulation.context_space.nominal_inputs(scenario)

    @cached_property
    def _outcome(self) -> dict[str, Any]:
        """Return the stored result, updated by what samples have shown since the search ended."""
        stored = self.stored_result
        ends_with_sample = bool(self.evaluations) and self.evaluations[-1].search == SAMPLE_SEARCH_ID
        if self.is_stochastic and (ends_with_sample or ERRORS_KEY not in stored):
            return stochastic_outcome(self.replications, stored, self._target)
        if stored and not ends_with_sample:
            return stored
        best_so_far = self._best_so_far()
        if not (stored and best_so_far):
            return stored or best_so_far
        has_same_best = best_so_far["x"] == stored["x"] and stored["fun"] is not None
        if has_same_best and not self.formulation.further_objectives:
            return stored
        outcome = {key: value for key, value in stored.items() if key != "uncertainty"} | best_so_far
        # A better design contradicts only a result that claimed to be an optimum.
        if stored["status"] in (Status.BUDGET, Status.TIME_LIMIT, Status.TARGET) or stored.get("front"):
            return outcome
        return as_unconfirmed(outcome, BETTER_SAMPLE_MESSAGE)

    @property
    def is_stochastic(self) -> bool:
        """Return whether designs are judged by replications. Experiments by hand are too few for that."""
        return self.per_evaluation_formulation.is_stochastic and not self.is_manual

    @cached_property
    def replications(self) -> ReplicationRecord:
        """Return the replications of a stochastic problem."""
        formulation, entries = self.per_evaluation_formulation, [*self.known, *self.evaluations]
        encoder = DesignContextEncoder(formulation, [CoordinateInfo()] * len(self.design_space.elements))
        has_unnamed = any(entry.constraints for entry in entries)
        objective = UserStochasticProgram(formulation, encoder, has_unnamed_constraints=has_unnamed)
        record = ReplicationRecord(self.view, objective, ReplicationTable(objective))
        record.add(entries)
        return record

    def estimator_at(self, x: DesignValues) -> FormulaEstimator | None:
        """Return the estimator of a stochastic problem's design, or None if no replication of it worked."""
        estimate = estimate_stored_design(self.replications, x)
        return estimate and FormulaEstimator(self.replications, estimate)

    @cached_property
    def best_estimator(self) -> FormulaEstimator | None:
        """Return the best design of a stochastic problem, and None for any other problem."""
        return self.estimator_at(self.best) if self.best and self.is_stochastic else None

    def _best_so_far(self) -> dict[str, Any]:
        """Return the best design and any front under the keys of result.json, or nothing if there is none."""
        front = self.view.front()
        if (best := self.view.best(front)) is None:
            return {}
        summary = {
            "x": self.formulation.masked_design(best.x),
            "fun": self.formulation.sign * best.rank.f + 0.0,
            "maxcv": best.violation,
            **best.outputs(),
        }
        if front:
            summary["front"] = [design.as_front_row() for design in front]
        return summary

    def replicates_at(self, design: dict[str, Any]) -> list[JournalEntry]:
        """List a design's replicates, each merged over all scenarios. Only under noise are there several."""
        x = self.formulation.fill_inactive_values(design)
        return [merged for _, merged in self.view.complete_replicates(x)]

    def constraints_at(self, design: dict[str, Any]) -> list[float]:
        """Return the mean, over a design's replicates, of each constraint that is given by position."""
        rows = [entry.constraints for entry in self.replicates_at(design)]
        return [fmean(column) for column in zip(*rows, strict=False)]


def read_study(folder: Path) -> Study:
    manifest, entries, stored_result, _ = read_stored_study(folder, read_manifest(folder, FORMAT, VERSION))
    try:
        known = list(read_json_lines(folder / KNOWN_FILE, JournalEntry))
        return Study(manifest, entries, stored_result, known, folder)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / MANIFEST}: the file is damaged ({error!r})") from None
