"""Today's results against the stored ones, allowing for another machine's round-off."""

from collections.abc import Iterator

from asem_cli.engine.methods.registry import DEFAULT_METHOD
from asem_cli.experiments.running.solvers import PAPER_SOLVER
from asem_cli.experiments.store import Results
from asem_cli.reports.check.finding import Finding
from asem_cli.reports.scores import Scores, geometric_mean
from asem_cli.reports.targets import matches

# Adding the vertices in another order moved the short runs of the paper's method by under 1%, the long
# ones by up to 1.9×, and no run from solved to unsolved. Another processor's LAPACK moved a run of
# asem-plus by 2.6×, so its counts are gated by their mean alone.
SHORT_RUN = 1_500
SHORT_FACTOR = 1.05
LONG_FACTOR = 2.5
MEAN_FACTOR = 1.2
SHARE_DROP = 0.04


def check_baseline(results: Results, baseline: Results) -> Iterator[Finding]:
    stored = {record.id: record for record in baseline.records}
    now, then = Scores(results), Scores(baseline)
    for record in results.records:
        yield Finding(not record.failed, f"{record.label} {now.setting(record)} failed: {record.message}")
    if stored.keys() != {record.id for record in results.records}:
        yield Finding(False, "the baseline holds other runs or settings than this config gives")
    elif results.table == "targets":
        yield from _shares(now, then)
    else:
        ratios = []
        for record in results.records:
            old, name = stored[record.id], f"{record.label} {now.setting(record, now.varying())}"
            is_short = old.solver == PAPER_SOLVER and old.ne < SHORT_RUN
            ratios.append(record.ne / max(old.ne, 1))
            if old.solver == PAPER_SOLVER:
                factor = SHORT_FACTOR if is_short else LONG_FACTOR
                yield _within(ratios[-1], factor, f"{name}: NE = {record.ne}")
            text = f"{name}: f = {record.f:.8g}, and the baseline has {old.f:.8g}"
            same_value = not is_short or abs(record.f - old.f) <= results.tolerance * max(1, abs(old.f))
            yield Finding(now.solved(record) == then.solved(old) and same_value, text)
        yield _within(geometric_mean(ratios), MEAN_FACTOR, "the geometric mean of NE")


def _within(ratio: float, factor: float, what: str) -> Finding:
    return Finding(
        1 / factor <= ratio <= factor, f"{what} is {ratio:.2f}× the baseline; the gate is {factor}×"
    )


def _shares(now: Scores, then: Scores) -> Iterator[Finding]:
    """Peers change with their releases, so they need only stay behind, where they ran several instances."""
    for match, old in zip(matches(now), matches(then), strict=True):
        shares, where = match.shares(), f"d = {match.variables}, NE = {match.budget}"
        for name, before in old.shares().items():
            if name.startswith(DEFAULT_METHOD):
                text = f"{where}: {name} reaches {shares[name]:.3f}, and {before:.3f} in the baseline"
                yield Finding(shares[name] >= before - SHARE_DROP, text, notable=True)
            elif DEFAULT_METHOD in shares and len(match.instances) > 1:
                text = f"{where}: {name} reaches {shares[name]:.3f}, and {DEFAULT_METHOD} must lead"
                yield Finding(shares[name] < shares[DEFAULT_METHOD], text, notable=True)
