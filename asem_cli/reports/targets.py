"""The share of COCO's targets that each solver reaches, compared on the same problems only."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from asem_cli.engine.core.space import Vector
from asem_cli.experiments.running.curve import TARGETS
from asem_cli.experiments.running.run import Record
from asem_cli.reports.bootstrap import interval
from asem_cli.reports.scores import Scores, case_of, first_hits, group, kind_of
from asem_cli.reports.table import MISSING, Report, Table
from asem_cli.testbed.coco import SUITES

# Evaluations per variable at which a longer run is also read off.
CHECKPOINT = 100
UNSURE = "≈"
# COCO's functions with many valleys.
MANY_VALLEYS = range(15, 25)


def hitting_times(record: Record) -> Vector:
    """The evaluation at which each target was first reached, or infinity."""
    if record.minimum is None:
        return np.full(len(TARGETS), np.inf)
    return first_hits(record, record.minimum + np.array(TARGETS))


def share(records: list[Record], budget: float) -> float:
    return float(run_shares(records, budget).mean())


def run_shares(records: list[Record], budget: float) -> Vector:
    shares: Vector = np.mean([hitting_times(record) <= budget for record in records], axis=1)
    return shares


@dataclass(frozen=True, eq=False)
class Match:
    """Solvers that all ran the same problems and seeds with at least this budget."""

    variables: int
    budget: int
    runs: dict[str, list[Record]]

    @property
    def sample(self) -> list[Record]:
        return next(iter(self.runs.values()))

    @property
    def instances(self) -> list[int]:
        return sorted({int(record.options.get("instance", 0)) for record in self.sample})

    def shares(self) -> dict[str, float]:
        return {name: share(records, self.budget) for name, records in self.runs.items()}

    def describe(self) -> str:
        instances = self.instances
        if instances == [0]:
            return MISSING
        is_range = len(instances) > 1 and instances[-1] - instances[0] == len(instances) - 1
        return f"{instances[0]}–{instances[-1]}" if is_range else ",".join(map(str, instances))

    def title(self) -> str:
        instances = "" if self.describe() == MISSING else f", {self.name_instances()}"
        count = len({kind_of(record) for record in self.sample if "function" in record.options})
        suites = {record.problem for record in self.sample if "function" in record.options}
        total = sum(len(SUITES[name].functions) for name in suites)
        functions = f", {count} of {total} functions" if 0 < count < total else ""
        return f"{self.variables} variables, {self.budget:,} evaluations{instances}{functions}"

    def name_instances(self) -> str:
        listed = self.describe()
        return f"instance {listed}" if listed.isdigit() else f"instances {listed}"


def matches(scores: Scores) -> Iterator[Match]:
    """The start of a long run stands for a shorter one, unless the solver has a run nearer to that budget."""

    every = [
        each
        if each.minimum is not None
        else each.model_copy(update={"minimum": scores.reference(each.label)})
        for each in scores.results.records
    ]
    for variables, records in sorted(group(every, lambda each: each.n + each.m).items()):
        budgets = {record.budget or 0 for record in records}
        for budget in sorted(budgets | {min(CHECKPOINT * variables, max(budgets))}):
            enough = [each for each in records if (each.budget or 0) >= budget]
            solvers = group(sorted(enough, key=lambda each: -(each.budget or 0)), scores.setting)
            solvers = {name: solvers[name] for name in group(enough, scores.setting)}
            cases = {name: {case_of(each): each for each in runs} for name, runs in solvers.items()}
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
    if not all(record.budget for record in records):
        return None
    found = list(matches(scores))
    notes = [
        "The 51 targets lie from 1e2 to 1e-8 above the minimum. The solvers in one table ran the same "
        "problems from the same starts. The intervals are from a bootstrap over instances, or else seeds.",
        f"{UNSURE} marks a lead that is within the intervals, and those that it is over. "
        "By function, * marks the best.",
    ]
    if any(record.minimum is None and not record.failed for record in records):
        notes.append("Where no minimum is known, the best value found stands for it.")
    details = [] if scores.results.axes else [_by_function(match) for match in fullest(found)]
    return Report(scores.results.title, [*map(_standings, found), *details], notes)


def _standings(match: Match) -> Table:
    shares = dict(sorted(match.shares().items(), key=lambda each: -each[1]))
    ends = {name: interval(runs, run_shares(runs, match.budget)) for name, runs in match.runs.items()}
    leader, *others = shares
    floor = -np.inf if (first := ends[leader]) is None else first[0]
    close = [name for name in others if (own := ends[name]) is None or own[1] >= floor]
    rows = [
        [
            f"{name} {UNSURE}" if close and name in (leader, *close) else name,
            f"{each:.3f}",
            MISSING if (own := ends[name]) is None else f"{own[0]:.3f}–{own[1]:.3f}",
        ]
        for name, each in shares.items()
    ]
    return Table(f"Share of targets reached: {match.title()}", ["solver", "share", "95% interval"], rows)


def fullest(found: list[Match]) -> list[Match]:
    """For each size and budget, the comparison on the most problems. One on fewer may flatter a solver."""
    by_size = sorted(found, key=lambda match: (len(match.sample), len(match.runs)))
    return sorted({(each.variables, each.budget): each for each in by_size}.values(), key=found.index)


def _by_function(match: Match) -> Table:
    suites = {record.problem for record in match.sample}

    def function(record: Record) -> str:
        is_alone = "function" in record.options and len(suites) == 1
        return f"f{record.options['function']}" if is_alone else kind_of(record)

    runs = {name: group(records, function) for name, records in match.runs.items()}
    names = sorted(group(match.sample, function), key=lambda name: (len(name), name))
    valleys = [f"f{each}" for each in MANY_VALLEYS]
    sets = {name: [name] for name in names} | (
        {"f15–24": valleys} if set(valleys) <= set(names) and "bbob-constrained" not in suites else {}
    )
    rows = []
    for label, members in sets.items():
        shares = [
            share([run for name in members for run in groups[name]], match.budget) for groups in runs.values()
        ]
        rows.append([label, *(f"{'*' * (each == max(shares))}{each:.2f}" for each in shares)])
    return Table(f"By function: {match.title()}", ["", *runs], rows)
