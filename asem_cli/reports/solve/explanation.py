"""An explanation in plain words and small tables."""

from collections import Counter
from collections.abc import Iterator

from asem_cli.analysis.explanation import Explanation
from asem_cli.analysis.influence import is_trusted
from asem_cli.files.text import counted
from asem_cli.problem.settings import spelt
from asem_cli.reports.solve.summary import brief, fitted_table, objective_line
from asem_cli.reports.table import MISSING, Report, Table, number
from asem_cli.store.study import Study
from asem_cli.system import system

# Results, variables and runners-up that fit on a screen, and on a page.
SCREEN, PAGE = (5, 8, 4), (10, 40, 10)
UNKNOWN = "?"


def explained(study: Study, found: Explanation, *, is_whole: bool) -> Report:
    columns, rows, runners = PAGE if is_whole else SCREEN
    names = shown_results(study, found)[:columns]
    tables = [
        _by_variable(
            "Which variable matters: its share of how each result varies",
            found.influence,
            names,
            rows,
            is_share=True,
        ),
        _by_variable(
            "Slopes at the best design: the change in each result for one unit more",
            found.slopes,
            names,
            rows,
            is_share=False,
        ),
        _prices(study, found),
        _runners_up(study, found, runners, rows),
        _trust(found, names),
    ]
    return Report(
        study.title, [each for each in tables if each and each.rows], list(_notes(study, found, names))
    )


def best_line(study: Study, which: str = "The best design") -> str:
    outcome = study.outcome()
    if study.best is None:
        return "No design has a result yet."
    values = [
        f"{label} = {brief(each)}"
        for label, each in zip(study.labels, study.goal.shown_values(study.best or ()), strict=True)
    ]
    which = "The balanced design" if study.goal.further else which
    listed = ", ".join(values[:12]) + ", …" * (len(values) > 12)
    return f"{which}: {listed}. {objective_line(study.goal, outcome, is_brief=True)}"


def shown_results(study: Study, found: Explanation) -> list[str]:
    """The objectives first, then what the limits name."""
    goal = study.goal_of_a_call
    objectives = [each.text for each in goal.objectives] or ["objective"]
    limited = {node.text for each in goal.stated().limits for node in each.condition.walk()}
    predictor = found.predictor
    at_best = predictor.medians(predictor.places(predictor.best[None])) if predictor else {}
    # Each vector's largest element goes before the second largest of any.
    turns, counts = {}, Counter[str]()
    for name in sorted(found.trust, key=lambda name: -abs(at_best[name][0])):
        turns[name] = counts[_whole_name(name)]
        counts[_whole_name(name)] += 1
    return sorted(
        found.trust, key=lambda name: (name not in objectives, turns[name], _whole_name(name) not in limited)
    )


def _whole_name(name: str) -> str:
    return name[4:-1] if name.startswith(("min(", "max(")) else name.split("[")[0]


def _by_variable(
    title: str, figures: dict[str, dict[str, float]], names: list[str], most: int, *, is_share: bool
) -> Table | None:
    names = [name for name in names if name in figures]
    labels = list(dict.fromkeys(label for name in names for label in figures[name]))
    if is_share:
        labels.sort(key=lambda label: -max(figures[name][label] for name in names))

    def cell(value: float | None) -> str:
        return UNKNOWN if value is None else f"{value:.0%}" if is_share else number(value, 3)

    rows = [[label, *(cell(figures[name].get(label)) for name in names)] for label in labels]
    rows = fitted_table(["variable", *names], rows, most).rows if rows else []
    return Table(title, ["variable", *(name[:18] for name in names)], rows)


def _prices(study: Study, found: Explanation) -> Table:
    best = abs(study.outcome().get("fun") or 0.0)
    rows = [
        [text[:60], number(gain, 3), f"{gain / best:.2%}" if best else MISSING]
        for text, gain in found.prices.gains.items()
    ]
    rows += [[text[:60], UNKNOWN, UNKNOWN] for text in found.prices.unsure]
    return Table(
        "What each limit costs: the objective's gain if it is eased by 1%", ["limit", "gain", "share"], rows
    )


def _runners_up(study: Study, found: Explanation, count: int, most: int) -> Table:
    designs, shown = study.designs, found.runners_up[:count]
    values = [study.goal.shown_values(study.goal.held_values(each["design"])) for each in shown]
    differing = [
        index
        for index in range(len(designs.slots))
        if any(each[index] != (study.best or each)[index] for each in values)
    ]
    indices = sorted(differing, key=lambda index: not designs.space.integer[index])[:most]
    rows = [
        [*(brief(each[index]) for index in indices), brief(runner["fun"])]
        for each, runner in zip(values, shown, strict=True)
    ]
    header = [*(designs.labels[index] for index in indices), study.objective_label[:18]]
    return Table("What came next: the best that was tried with other labels, rows or sizes", header, rows)


def _trust(found: Explanation, names: list[str]) -> Table:
    exact = found.predictor.exact if found.predictor else set()
    rows = [
        [
            name[:40],
            MISSING if (score := found.trust[name]) is None else f"{max(score, -9.99):.2f}",
            "a formula, so exact" if name in exact else "trusted" if is_trusted(score) else "not trusted",
        ]
        for name in names
    ]
    return Table(
        "How sure: R² on calls that were left out, with those near them", ["result", "R²", ""], rows, 3
    )


def _command_for_more(study: Study, *flags: str) -> str:
    """One that adds its calls to this very study."""
    problem = study.problem_file or "PROBLEM.yaml"
    out = ["--out", str(study.folder)] if study.folder else []
    words = ["suggest", problem] if study.is_by_hand else ["sample", problem, *flags, *out]
    return f"`{system.join_command(['asem', *words])}`"


def _notes(study: Study, found: Explanation, names: list[str]) -> Iterator[str]:
    calls = len(study.calls) + len(study.known)
    more = _command_for_more(study, "--count", str(max(5 * len(study.labels), min(calls, 100), 20)))
    yield f"From {counted(calls, 'call')}, with no new one."
    if found.predictor is None:
        yield f"They are too few to be trusted, so there are no figures. {more} would add some."
        return
    if study.goal.settings.scenarios:
        scenario = study.goal.settings.scenarios[found.predictor.scenario]
        yield f"Shares and slopes are for the scenario {spelt(scenario)}."
    if doubted := [name for name in found.trust if name not in found.influence]:
        listed = ", ".join(doubted[:5]) + f" and {len(doubted) - 5} more" * (len(doubted) > 5)
        yield f"The surrogate cannot be trusted for {listed}, so it gives no shares. {more} would help."
    space = study.designs.space
    reals = [
        label
        for label, is_real in zip(study.labels, ~space.integer & (space.lower < space.upper), strict=True)
        if is_real
    ]
    lacking = [label for label in reals if any(label not in found.slopes.get(name, {}) for name in names)]
    if lacking or found.prices.unsure:
        remedy = _command_for_more(study, "--along", [*lacking, *reals][0])
        yield f"Too few calls lie near the best design for some slopes or prices. {remedy} would help."
    if study.goal.stated().chances:
        yield "Limits have no prices here, since the design is held by its chances."
    if len(found.trust) > len(names):
        yield f"`asem explain --json` has {counted(len(found.trust) - len(names), 'more result')}."
