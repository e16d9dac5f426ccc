"""This layer of the gate compares new results with stored ones, allowing for another machine's round-off."""

import math
from collections.abc import Hashable, Iterator
from itertools import chain

from asem_cli.engine.methods.registry import DEFAULT_METHOD
from asem_cli.runner.gate.finding import GateFinding
from asem_cli.runner.reports.scores import ExperimentScores, case_key, geometric_mean, group_records
from asem_cli.runner.reports.targets import solver_cohorts
from asem_cli.runner.runs.run import RunRecord
from asem_cli.runner.runs.solvers import PAPER_SOLVER
from asem_cli.runner.store import ExperimentResults

# Adding the vertices in another order moved the short runs of the paper's method by under 1%, the long
# ones by up to 1.9×, and no run from solved to unsolved. Another processor's LAPACK moved a run of
# asem-plus by 2.6×, so its counts are gated by their mean alone.
SHORT_RUN_EVALUATIONS = 1_500
MAX_SHORT_RUN_RATIO = 1.05
MAX_LONG_RUN_RATIO = 2.5
MAX_MEAN_RATIO = 1.2
MAX_TARGET_FRACTION_DROP = 0.04
# A pair holds a new run and the baseline's.
RunPair = tuple[RunRecord, RunRecord]


def check_baseline(results: ExperimentResults, baseline: ExperimentResults) -> Iterator[GateFinding]:
    """Check that no run failed, that the baseline has the same runs, and that their outcomes agree."""
    scores, baseline_scores = ExperimentScores(results), ExperimentScores(baseline)
    for record in results.records:
        text = f"{record.label} {scores.configuration_name(record)} failed: {record.message}"
        yield GateFinding(not record.failed, text)
    pairs, unpaired = _pair_runs(results.records, baseline.records)
    if unpaired:
        example = f"{unpaired[0].solver} on {unpaired[0].label} with seed {unpaired[0].seed}"
        text = f"the baseline holds other runs than this config gives: {len(unpaired)} are on one side only"
        yield GateFinding(False, f"{text}, such as {example}")
    elif results.layout == "targets":
        yield from _check_target_fractions(scores, baseline_scores)
    if pairs and results.layout != "targets":
        yield from _check_each_run(pairs, scores, baseline_scores)
        yield from _check_evaluations_to_target(pairs, baseline_scores)


def _pair_runs(records: list[RunRecord], stored: list[RunRecord]) -> tuple[list[RunPair], list[RunRecord]]:
    """Pair each run with the stored one of the same id, or else of the same setup, and return the rest too.

    An id also digests the user's files, and an edit of those is what the gate is there to judge.
    """
    by_id = {record.id: record for record in stored}
    pairs = [(record, by_id.pop(record.id)) for record in records if record.id in by_id]
    paired_ids = {record.id for record, _ in pairs}
    by_setup, unpaired = group_records(by_id.values(), _setup), []
    for record in records:
        if record.id in paired_ids:
            continue
        if candidates := by_setup.get(_setup(record)):
            pairs.append((record, candidates.pop(0)))
        else:
            unpaired.append(record)
    return pairs, [*unpaired, *chain.from_iterable(by_setup.values())]


def _setup(record: RunRecord) -> Hashable:
    return case_key(record), record.solver, frozenset(record.parameters.items()), record.budget


def _check_each_run(
    pairs: list[RunPair], scores: ExperimentScores, baseline_scores: ExperimentScores
) -> Iterator[GateFinding]:
    """Compare the counts and the outcome of each run with the baseline's, and then the counts' means."""
    ratios: dict[str, list[float]] = {}
    varying = scores.varying_parameters()
    for record, expected in pairs:
        name = f"{record.label} {scores.configuration_name(record, varying)}"
        is_paper = expected.solver == PAPER_SOLVER
        for count in ("ne", "ni") if is_paper else ("ne",):
            ratio = max(getattr(record, count), 1) / max(getattr(expected, count), 1)
            ratios.setdefault(count, []).append(ratio)
            if is_paper:
                factor = MAX_SHORT_RUN_RATIO if _is_short_paper_run(expected) else MAX_LONG_RUN_RATIO
                yield _check_ratio(ratio, factor, f"{name}: {count.upper()} = {getattr(record, count)}")
        # Where no minimum is known, a run that got worse would be its own reference.
        is_solved, was_solved = baseline_scores.is_solved(record), baseline_scores.is_solved(expected)
        # The paper's method must not change at all, and any other solver may improve.
        agrees = is_solved == was_solved if is_paper else is_solved >= was_solved
        if agrees and _is_short_paper_run(expected):
            agrees = abs(record.f - expected.f) <= scores.results.tolerance * max(1, abs(expected.f))
        yield GateFinding(agrees, f"{name}: f = {record.f:.8g}, and the baseline has {expected.f:.8g}")
    for count, values in ratios.items():
        yield _check_ratio(geometric_mean(values), MAX_MEAN_RATIO, f"the geometric mean of {count.upper()}")


def _check_evaluations_to_target(
    pairs: list[RunPair], baseline_scores: ExperimentScores
) -> Iterator[GateFinding]:
    """Check that no solver has become slower to its targets, which NE hides if a run spends its budget."""
    ratios: dict[tuple[str, str], list[float]] = {}
    for record, expected in pairs:
        new, old = map(baseline_scores.evaluations_to_target, (record, expected))
        if max(new, old) < math.inf:
            ratios.setdefault((record.solver, record.solver_display_name), []).append(new / old)
    for (solver, name), values in ratios.items():
        factor = MAX_MEAN_RATIO
        if solver == DEFAULT_METHOD:
            # Round-off moves each of its runs, and a mean of few runs nearly as far.
            factor = max(factor, MAX_LONG_RUN_RATIO ** (1 / math.sqrt(len(values))))
        mean = geometric_mean(values)
        text = f"{name} takes {mean:.2f}× the baseline's evaluations to the target (geometric mean)"
        yield GateFinding(mean <= factor, f"{text}; the gate is {factor:.2g}×")


def _is_short_paper_run(record: RunRecord) -> bool:
    return record.solver == PAPER_SOLVER and record.ne < SHORT_RUN_EVALUATIONS


def _check_ratio(ratio: float, factor: float, quantity: str) -> GateFinding:
    text = f"{quantity} is {ratio:.2f}× the baseline; the gate is {factor}×"
    return GateFinding(1 / factor <= ratio <= factor, text)


def _check_target_fractions(
    scores: ExperimentScores, baseline_scores: ExperimentScores
) -> Iterator[GateFinding]:
    """Check that asem-plus reaches nearly as many of COCO's targets as in the baseline, and still leads.

    Peers change with their releases, so they need only stay behind, where they ran several instances.
    """
    for cohort, baseline_cohort in zip(solver_cohorts(scores), solver_cohorts(baseline_scores), strict=True):
        fractions = cohort.mean_target_fractions()
        for name, baseline_fraction in baseline_cohort.mean_target_fractions().items():
            if name.startswith(DEFAULT_METHOD):
                passed = fractions[name] >= baseline_fraction - MAX_TARGET_FRACTION_DROP
                standard = f"{baseline_fraction:.3f} in the baseline"
            elif DEFAULT_METHOD in fractions and len(cohort.instances) > 1:
                passed = fractions[name] < fractions[DEFAULT_METHOD]
                standard = f"{DEFAULT_METHOD} must lead"
            else:
                continue
            outcome = f"d = {cohort.dimension}, NE = {cohort.budget}: {name} reaches {fractions[name]:.3f}"
            yield GateFinding(passed, f"{outcome}, and {standard}", always_shown=True)
