"""The share of COCO's targets that each solver reaches, compared on the same problems only."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from asem_cli.engine.space import Vector
from asem_cli.experiments.running.curve import TARGETS
from asem_cli.experiments.running.run import Record
from asem_cli.reports.scores import Scores, group
from asem_cli.reports.table import MISSING, Report, Table

# Evaluations per variable at which a longer run is also read off.
CHECKPOINT = 100


def hitting_times(record: Record) -> Vector:
    """The evaluation at which each target was first reached, or infinity."""
    if record.minimum is None:
        return np.full(len(TARGETS), np.inf)
    negated, times = [-f for *_, f in record.curve], [*(ne for ne, *_ in record.curve), np.inf]
    return np.array(
        [times[bisect_left(negated, -(record.minimum + target))] for target in TARGETS], dtype=float
    )


def share(records: list[Record], budget: float) -> float:
    return float(np.mean([hitting_times(record) <= budget for record in records]))


@dataclass(frozen=True, eq=False)
class Match:
    """Solvers that all ran the same problems and seeds with at least this budget."""

    variables: int
    budget: int
    runs: dict[str, list[Record]]

    @property
    def sample(self) -> list[Record]:
        return next(iter(self.runs.values()))

    def shares(self) -> dict[str, float]:
        return {name: share(records, self.budget) for name, records in self.runs.items()}

    def describe(self) -> str:
        instances = sorted({record.options.get("instance", 0) for record in self.sample})
        if instances == [0]:
            return MISSING
        is_range = len(instances) > 1 and instances[-1] - instances[0] == len(instances) - 1
        return f"{instances[0]}–{instances[-1]}" if is_range else ",".join(map(str, instances))

    def name_instances(self) -> str:
        listed = self.describe()
        return f"instance {listed}" if listed.isdigit() else f"instances {listed}"


def matches(scores: Scores) -> Iterator[Match]:
    """No solver's steps depend on its budget, so a long run also stands for every shorter one."""

    def case(record: Record) -> tuple[str, str, int]:
        return record.label, str(record.start), record.seed

    for variables, records in sorted(group(scores.results.records, lambda each: each.n + each.m).items()):
        budgets = {record.budget or 0 for record in records}
        for budget in sorted(budgets | {min(CHECKPOINT * variables, max(budgets))}):
            solvers = group((each for each in records if (each.budget or 0) >= budget), scores.setting)
            cases = {name: {case(each): each for each in runs} for name, runs in solvers.items()}
            sets = sorted(
                dict.fromkeys(tuple(sorted(each)) for each in cases.values()), key=len, reverse=True
            )
            for keys in sets:
                runs = {
                    name: [ran[key] for key in keys] for name, ran in cases.items() if set(keys) <= set(ran)
                }
                yield Match(variables, budget, runs)


def targets_report(scores: Scores) -> Report | None:
    records = scores.results.records
    if not all(record.budget and (record.minimum is not None or record.failed) for record in records):
        return None
    names, found = list(group(records, scores.setting)), list(matches(scores))

    def cells(shares: dict[str, float]) -> list[str]:
        return [f"{shares[name]:.3f}" if name in shares else MISSING for name in names]

    header = ["d", "NE", "instance"]
    rows = [
        [str(match.variables), str(match.budget), match.describe(), *cells(match.shares())] for match in found
    ]
    summary = Table("Share of targets reached", [*header, *names], rows, 0)
    if scores.results.axes:
        # Settings are many and their names long, so they go down the page.
        rows = [list(column) for column in zip(*rows, strict=True)]
        header = [f"d={variables} NE={budget}" for variables, budget in zip(rows[0], rows[1], strict=True)]
        summary = Table(
            summary.title, ["", *header], [[n, *row] for n, row in zip(names, rows[3:], strict=True)]
        )
    notes = [
        "The 51 targets lie from 1e2 to 1e-8 above the minimum. d counts the variables. "
        "The solvers in one comparison ran the same problems from the same starts."
    ]
    details = [] if scores.results.axes else [_by_function(match) for match in fullest(found)]
    return Report(scores.results.title, [summary, *details], notes)


def fullest(found: list[Match]) -> list[Match]:
    """For each size and budget, the comparison with the most solvers."""
    by_size = sorted(found, key=lambda match: len(match.runs))
    return sorted({(each.variables, each.budget): each for each in by_size}.values(), key=found.index)


def _by_function(match: Match) -> Table:
    def function(record: Record) -> str:
        return f"f{record.options['function']}" if "function" in record.options else record.label

    runs = {name: group(records, function) for name, records in match.runs.items()}
    rows = []
    for name in group(match.sample, function):
        shares = {solver: share(groups[name], match.budget) for solver, groups in runs.items()}
        leaders = [solver for solver, each in shares.items() if each == max(shares.values())]
        rows.append(
            [name, leaders[0] if len(leaders) == 1 else "tie", *(f"{each:.2f}" for each in shares.values())]
        )
    title = f"By function: d = {match.variables}, NE = {match.budget}, {match.name_instances()}"
    return Table(title, ["", "best", *runs], rows, 2)
