"""This module lays out a study's `Explanation` as small tables and notes, for the screen or a page."""

from collections import Counter
from collections.abc import Iterator

from asem_cli.display.table import MISSING, Report, Table, format_number
from asem_cli.engine.core.result import Status
from asem_cli.files.text import format_count
from asem_cli.study.analysis.explanation import Explanation
from asem_cli.study.analysis.predictions import OBJECTIVE_COLUMN, Predictor
from asem_cli.study.analysis.sensitivity import is_trusted
from asem_cli.study.problem.context_space import format_inputs
from asem_cli.study.reports.estimates import format_estimate
from asem_cli.study.reports.summary import format_brief, objective_line, truncated_table
from asem_cli.study.store.study import Study
from asem_cli.system import system

# So many outputs, variables and runners-up fit on a screen, and on a page.
SCREEN_TABLE_SIZES, PAGE_TABLE_SIZES = (5, 8, 4), (10, 40, 10)
# A line of text lists at most so many variables, or outputs.
MAX_LISTED_VARIABLES, MAX_LISTED_OUTPUTS = 12, 5
MIN_SHOWN_R_SQUARED = -9.99
# The advice is to double the number of evaluations, within these bounds on how many to add.
MIN_SAMPLES, MIN_SAMPLES_PER_VARIABLE, MAX_DOUBLING_SAMPLES = 20, 5, 100
UNKNOWN_CELL = "?"
# An exact figure has so many digits. A smaller error than this fraction is rounded up, to keep cells short.
EXACT_DIGITS, MIN_SHOWN_RELATIVE_ERROR = 3, 1e-2


def explanation_report(study: Study, analysis: Explanation, *, is_full_report: bool) -> Report:
    """Return the tables that have any rows, with notes on what is missing and how to get it."""
    max_outputs, max_variables, max_runners_up = PAGE_TABLE_SIZES if is_full_report else SCREEN_TABLE_SIZES
    names = outputs_in_display_order(study, analysis)[:max_outputs]
    tables = [
        _influence_table(study, analysis, names, max_variables),
        _gradient_table(study, analysis, names, max_variables),
        _shadow_price_table(study, analysis),
        _runners_up_table(study, analysis, max_runners_up, max_variables),
        _cross_validation_table(analysis, names),
    ]
    notes = list(_explanation_notes(study, analysis, names))
    return Report(study.title, [table for table in tables if table.rows], notes)


def best_design_line(study: Study, subject: str = "The best design") -> str:
    """Return one line with the best design's values and its objective."""
    if study.best is None:
        return "No design has a result yet."
    if study.formulation.further_objectives:
        subject = "The balanced design"
    values = study.formulation.mask_inactive_values(study.best)
    labels = study.design_space.display_labels.values()
    parts = [f"{label} = {format_brief(value)}" for label, value in zip(labels, values, strict=True)]
    listed = ", ".join(parts[:MAX_LISTED_VARIABLES])
    if len(parts) > MAX_LISTED_VARIABLES:
        listed += ", …"
    outcome = study.outcome()
    if study.is_stochastic and outcome.get("status", Status.UNCONFIRMED) == Status.UNCONFIRMED:
        subject += ", which is not confirmed"
    return f"{subject}: {listed}. {objective_line(study.formulation, outcome, is_brief=True)}"


def outputs_in_display_order(study: Study, analysis: Explanation) -> list[str]:
    """Return the names of the predicted columns: the objectives first, and then the constrained outputs.

    So that no vector fills a table, each one's largest element goes before the second largest of any.
    """
    formulation, predictor = study.per_evaluation_formulation, analysis.predictor
    objectives = [objective.text for objective in formulation.objectives] or [OBJECTIVE_COLUMN]
    constraints = formulation.parsed_as_stated().constraints
    constrained = {node.text for constraint in constraints for node in constraint.condition.walk()}
    at_best = predictor.predict_medians(predictor.encode(predictor.best_x[None])) if predictor else {}
    sort_keys = {}
    n_ranked_elements = Counter[str]()
    for name in sorted(analysis.trust, key=lambda name: -abs(at_best[name][0])):
        vector = _vector_name(name)
        sort_keys[name] = (name not in objectives, n_ranked_elements[vector], vector not in constrained)
        n_ranked_elements[vector] += 1
    return sorted(analysis.trust, key=lambda name: sort_keys[name])


def _vector_name(name: str) -> str:
    """Return `v` for the column `v[3]`, `min(v)` or `max(v)`."""
    return name[4:-1] if name.startswith(("min(", "max(")) else name.split("[")[0]


def _influence_table(study: Study, analysis: Explanation, names: list[str], max_rows: int) -> Table:
    """Return the total effects, with the most influential variable first."""
    indices = {name: analysis.influence[name] for name in names if name in analysis.influence}
    labels = list(next(iter(indices.values()), {}))
    labels.sort(key=lambda label: -max(by_variable[label] for by_variable in indices.values()))
    cells = {name: {label: f"{indices[name][label]:.0%}" for label in labels} for name in indices}
    title = "Which variable matters: its share of how each result varies"
    return _per_variable_table(study, analysis, title, cells, labels, max_rows)


def _gradient_table(study: Study, analysis: Explanation, names: list[str], max_rows: int) -> Table:
    values, errors = analysis.slopes
    cells = {
        name: {label: _format_figure(value, errors[name][label]) for label, value in values[name].items()}
        for name in names
        if name in values
    }
    labels = [label for label in study.labels if any(label in column for column in cells.values())]
    title = "Slopes at the best design: the change in each result for one unit more"
    return _per_variable_table(study, analysis, title, cells, labels, max_rows)


def _per_variable_table(
    study: Study,
    analysis: Explanation,
    title: str,
    cells: dict[str, dict[str, str]],
    labels: list[str],
    max_rows: int,
) -> Table:
    """Return a row for each variable and a column for each output. `cells` is by output, then by variable."""
    display_labels = study.design_space.display_labels
    rows = [
        [display_labels[label], *(column.get(label, UNKNOWN_CELL) for column in cells.values())]
        for label in labels
    ]
    rows = truncated_table(["variable", *cells], rows, max_rows).rows if rows else []
    return Table(title, ["variable", *(analysis.display_name(name)[:24] for name in cells)], rows)


def _format_figure(value: float, error: float | None) -> str:
    """Return a slope or a price with its error. With None for that, the value is a lower bound."""
    if error is None:
        return f"at least {format_number(value, EXACT_DIGITS)}"
    shown_error = error and max(error, MIN_SHOWN_RELATIVE_ERROR * abs(value))
    return format_estimate(value, shown_error, EXACT_DIGITS)


def _shadow_price_table(study: Study, analysis: Explanation) -> Table:
    """Return each constraint's gain, in the objective's unit and as a fraction of the best objective."""
    best, prices = abs(study.outcome().get("fun") or 0.0), analysis.prices
    rows = [
        [text[:60], _format_figure(gain, prices.errors[text]), f"{gain / best:.2%}" if best else MISSING]
        for text, gain in prices.gains.items()
    ]
    rows += [[text[:60], UNKNOWN_CELL, UNKNOWN_CELL] for text in prices.undetermined]
    header = ["limit", "gain", "share"]
    elements = [prices.binding_elements.get(text, []) for text in (*prices.gains, *prices.undetermined)]
    if any(elements):
        header.append("binds at")
        rows = [[*row, _list_briefly(names)] for row, names in zip(rows, elements, strict=True)]
    return Table("What each limit costs: the objective's gain if it is eased by 1%", header, rows)


def _list_briefly(names: list[str]) -> str:
    n_more = len(names) - MAX_LISTED_OUTPUTS
    return ", ".join(names[:MAX_LISTED_OUTPUTS]) + (f" and {n_more} more" if n_more > 0 else "")


def _runners_up_table(study: Study, analysis: Explanation, max_runners_up: int, max_variables: int) -> Table:
    """Return the runners-up in the variables in which any differs from the best, the discrete ones first."""
    formulation, runners_up = study.formulation, analysis.runners_up[:max_runners_up]
    designs = [
        formulation.mask_inactive_values(formulation.fill_inactive_values(runner_up["design"]))
        for runner_up in runners_up
    ]
    differing = [
        index
        for index, best_value in enumerate(formulation.mask_inactive_values(study.best) if study.best else ())
        if any(design[index] != best_value for design in designs)
    ]
    indices = sorted(differing, key=lambda index: not study.design_space.space.integer[index])[:max_variables]
    rows = [
        [*(format_brief(design[index]) for index in indices), format_brief(runner_up["fun"])]
        for design, runner_up in zip(designs, runners_up, strict=True)
    ]
    header = [
        *(study.design_space.elements[index].display_label for index in indices),
        study.objective_label[:18],
    ]
    return Table("What came next: the best that was tried with other labels, rows or sizes", header, rows)


def _cross_validation_table(analysis: Explanation, names: list[str]) -> Table:
    """Return each output's R², and whether its surrogate is trusted."""
    exact = analysis.predictor.exact_columns if analysis.predictor else set()
    rows = []
    for name in names:
        r_squared = analysis.trust[name]
        score = MISSING if r_squared is None else f"{max(r_squared, MIN_SHOWN_R_SQUARED):.2f}"
        verdict = "trusted" if is_trusted(r_squared) else "not trusted"
        rows.append(
            [analysis.display_name(name)[:40], score, "a formula, so exact" if name in exact else verdict]
        )
    title = "How sure: R² on calls that were left out, with those near them"
    return Table(title, ["result", "R²", ""], rows, text_columns=3)


def _sampling_command(study: Study, *flags: str) -> str:
    """Return, in backticks, the command that would add evaluations to this study."""
    problem = study.problem_file or "PROBLEM.yaml"
    out = ["--out", str(study.folder)] if study.folder else []
    words = ["suggest", problem] if study.is_manual else ["sample", problem, *flags, *out]
    return f"`{system.join_command(['asem', *words])}`"


def _explanation_notes(study: Study, analysis: Explanation, names: list[str]) -> Iterator[str]:
    """Yield what the figures rest on, and then each reason why some are missing, with its remedy."""
    n_evaluations = len(study.evaluations) + len(study.known) + len(study.partial_rows)
    min_samples = max(MIN_SAMPLES_PER_VARIABLE * len(study.labels), MIN_SAMPLES)
    n_samples = max(min(n_evaluations, MAX_DOUBLING_SAMPLES), min_samples)
    remedy = _sampling_command(study, "--count", str(n_samples))
    yield f"From {format_count(n_evaluations, 'call')}, with no new one."
    if study.is_stochastic and study.design_space.space.integer.any():
        yield "There are no runners-up, since only the result is measured by fresh replications."
    if analysis.predictor is None:
        yield f"They are too few to be trusted, so there are no figures. {remedy} would add some."
        return
    if study.formulation.context_space.scenarios:
        scenario = study.formulation.context_space.scenarios[analysis.predictor.scenario]
        yield f"Shares and slopes are for the scenario {format_inputs(scenario)}."
    untrusted = [name for name, r_squared in analysis.trust.items() if not is_trusted(r_squared)]
    has_equalities = _has_a_priori_equalities(analysis.predictor)
    if not analysis.influence and (has_equalities or len(untrusted) < len(analysis.trust)):
        yield "There are no shares, since the rules let no variable vary alone."
    elif untrusted:
        listed = _list_briefly(list(map(analysis.display_name, untrusted)))
        yield f"The surrogate cannot be trusted for {listed}, so it gives no shares. {remedy} would help."
    yield from _local_notes(study, analysis, analysis.predictor, names)
    if study.formulation.parsed_as_stated().statistics:
        yield "`expected`, `sd` and `quantile` have no shares or slopes here, and so limits have no prices."
    elif study.formulation.parsed_as_stated().probabilities:
        yield "Limits have no prices here, since the design is held by its chances."
    if len(analysis.trust) > len(names):
        yield f"`asem explain --json` has {format_count(len(analysis.trust) - len(names), 'more result')}."


def _has_a_priori_equalities(predictor: Predictor) -> bool:
    _, equalities = predictor.grey_box.a_priori_constraints(predictor.best_x[None])
    return bool(equalities.size)


def _local_notes(
    study: Study, analysis: Explanation, predictor: Predictor, names: list[str]
) -> Iterator[str]:
    """Yield why slopes or prices are missing, with the command that would give them if there is one."""
    n_continuous = len(predictor.continuous_indices()) if study.best else 0
    lacks_slopes = any(len(analysis.slopes.values.get(name, {})) < n_continuous for name in names)
    if lacks_slopes and _has_a_priori_equalities(predictor):
        yield "No call can show the slope by a variable that an equality ties to others."
        lacks_slopes = False
    errors = analysis.prices.errors.values()
    if not n_continuous and any(error is not None for error in errors):
        yield "Prices compare the designs that were called, and those within a step in one or two variables."
    can_replace_bounds = not n_continuous and None in errors and analysis.n_stencil_evaluations
    if not (lacks_slopes or analysis.prices.undetermined or can_replace_bounds):
        return
    if study.is_manual:
        yield "Too few experiments lie near the best design for some slopes or prices."
    elif analysis.n_stencil_evaluations:
        remedy, cost = (
            _sampling_command(study, "--near"),
            ("" if n_continuous else "at most ") + format_count(analysis.n_stencil_evaluations, "call"),
        )
        yield f"Too few calls lie near the best design for some slopes or prices. {remedy} adds {cost} there."
    else:
        yield "Some slopes or prices are left out, since the calls near the best design do not settle them."
