"""This module lays out a study's `Explanation` as small tables and notes, for the screen or a page."""

from collections import Counter
from collections.abc import Iterator
from itertools import chain

from asem_cli.display.table import MISSING, Report, Table, format_number
from asem_cli.engine.core.result import Status
from asem_cli.files.text import format_count
from asem_cli.study.analysis.explanation import Explanation
from asem_cli.study.analysis.predictions import OBJECTIVE_COLUMN, Predictor
from asem_cli.study.analysis.sensitivity import has_a_priori_equalities, is_trusted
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
# Below this R², Sobol' indices are given, but called rough.
MIN_PRECISE_R_SQUARED = 0.9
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
        return "No design has all its outputs yet."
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
    elif study.is_manual and study.is_noisy:
        subject += ", whose readings may be lucky"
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
    title = "Total-effect Sobol indices: how much each variable matters. Their effects may overlap"
    return _per_variable_table(study, analysis, title, cells, labels, max_rows)


def _gradient_table(study: Study, analysis: Explanation, names: list[str], max_rows: int) -> Table:
    values, errors = analysis.slopes
    cells = {
        name: {label: _format_figure(value, errors[name][label]) for label, value in values[name].items()}
        for name in names
        if name in values
    }
    labels = [label for label in study.labels if any(label in column for column in cells.values())]
    title = "Gradients at the best design: the change in each output per unit of each variable"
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
    """Return a derivative or a shadow price with its error. With None for that, it is a lower bound."""
    if error is None:
        return f"at least {format_number(value, EXACT_DIGITS)}"
    shown_error = error and max(error, MIN_SHOWN_RELATIVE_ERROR * abs(value))
    return format_estimate(value, shown_error, EXACT_DIGITS)


def _shadow_price_table(study: Study, analysis: Explanation) -> Table:
    """Return each constraint's gain, in the objective's unit and as a fraction of the best objective."""
    best, prices = abs(study.outcome().get("fun") or 0.0), analysis.prices
    rows = []
    for text, gain in prices.gains.items():
        error = 0.0 if text in prices.from_evaluations else prices.errors[text]
        rows.append([text[:60], _format_figure(gain, error), f"{gain / best:.2%}" if best else MISSING])
    rows += [[text[:60], UNKNOWN_CELL, UNKNOWN_CELL] for text in prices.undetermined]
    header = ["constraint", "gain", "relative gain"]
    elements = [prices.binding_elements.get(text, []) for text in (*prices.gains, *prices.undetermined)]
    if any(elements):
        header.append("binding elements")
        rows = [[*row, _list_briefly(names)] for row, names in zip(rows, elements, strict=True)]
    return Table("Shadow prices: the objective's gain if a constraint is relaxed by 1%", header, rows)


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
    return Table("Runners-up: the best evaluated designs with other discrete values", header, rows)


def _cross_validation_table(analysis: Explanation, names: list[str]) -> Table:
    """Return each output's R², and whether its surrogate is trusted."""
    exact = analysis.predictor.exact_columns if analysis.predictor else set()
    rows = []
    for name in names:
        r_squared = analysis.trust[name]
        score = MISSING if r_squared is None else f"{max(r_squared, MIN_SHOWN_R_SQUARED):.2f}"
        verdict = "trusted" if is_trusted(r_squared) else "not trusted"
        rows.append([analysis.display_name(name)[:40], score, "exact formula" if name in exact else verdict])
    title = "Cross-validation: the surrogate's R² on held-out evaluations"
    return Table(title, ["output", "R²", ""], rows, text_columns=3)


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
    if study.is_stochastic and study.design_space.space.integer.any():
        yield "There are no runners-up, since only the result is measured by fresh replications."
    if (predictor := analysis.predictor) is None:
        cure = "Fill in the empty cells of the sheet." if study.partial_rows else f"{remedy} would add some."
        yield f"Too few evaluations have all their outputs to fit a surrogate. {cure}"
        return
    n_usable = len(predictor.evaluations) + len(predictor.partial_evaluations)
    usable = f"{n_usable} of " if n_usable < n_evaluations else ""
    yield f"The figures rest on {usable}{format_count(n_evaluations, 'evaluation')}, and no new one was made."
    if predictor.omitted_outputs:
        listed = _list_briefly(predictor.omitted_outputs)
        yield f"Too many evaluations lack {listed}, so there are no figures for that or for formulas of it."
    if study.formulation.context_space.scenarios:
        scenario = study.formulation.context_space.scenarios[predictor.scenario]
        yield f"The Sobol indices and the gradients are for the scenario {format_inputs(scenario)}."
    yield from _sobol_notes(study, analysis, predictor, remedy)
    yield from _shadow_price_notes(study, analysis, predictor)
    yield from _local_notes(study, analysis, predictor, names)
    if len(analysis.trust) > len(names):
        yield f"`asem explain --json` has {format_count(len(analysis.trust) - len(names), 'more output')}."


def _sobol_notes(study: Study, analysis: Explanation, predictor: Predictor, remedy: str) -> Iterator[str]:
    """Yield why Sobol' indices are missing. `remedy` is the command that fills the design space."""
    untrusted = [name for name, r_squared in analysis.trust.items() if not is_trusted(r_squared)]
    has_trusted = len(untrusted) < len(analysis.trust)
    if not analysis.influence and (has_trusted or has_a_priori_equalities(predictor)):
        yield "There are no Sobol indices, since the a priori constraints let no variable vary alone."
        return
    cure = "Add experiments across the whole ranges." if study.is_manual else f"{remedy} would help."
    if analysis.unexplored:
        outputs = _list_briefly(list(map(analysis.display_name, analysis.unexplored)))
        labels = dict.fromkeys(chain.from_iterable(analysis.unexplored.values()))
        variables = _list_briefly([study.design_space.display_labels[label] for label in labels])
        yield (
            f"There are no Sobol indices for {outputs}, whose evaluations leave much of the range of "
            f"{variables} unexplored. {cure}"
        )
    if rough := [name for name in analysis.influence if (analysis.trust[name] or 0) < MIN_PRECISE_R_SQUARED]:
        yield (
            f"The Sobol indices for {_list_briefly(list(map(analysis.display_name, rough)))} are rough. With "
            f"R² under {MIN_PRECISE_R_SQUARED}, one variable may get a part of another's share."
        )
    if poorly_fitted := [name for name in untrusted if name not in analysis.unexplored]:
        outputs = _list_briefly(list(map(analysis.display_name, poorly_fitted)))
        yield f"The surrogate is not trusted for {outputs}, and gives no Sobol indices. {cure}"


def _shadow_price_notes(study: Study, analysis: Explanation, predictor: Predictor) -> Iterator[str]:
    """Yield what the shadow prices compare, and why no evaluation would give some of them."""
    prices, parsed, box = analysis.prices, study.formulation.parsed_as_stated(), predictor.box
    if prices.from_evaluations:
        yield (
            "A gain with no standard error compares the best design with the best evaluated one that the "
            "relaxation admits. Solving again may gain more, or less if the search stopped short."
        )
    has_estimates = len(prices.gains) > len(prices.from_evaluations)
    if has_estimates and (box.integer & (box.lower < box.upper)).any():
        yield "An estimated gain holds the discrete variables fixed. Changing them as well may gain more."
    if prices.a_priori_barriers:
        yield (
            f"There is no shadow price for {_list_briefly(prices.a_priori_barriers)}, since no evaluation "
            "may violate an a priori constraint. Relax it in the problem file, and run "
            f"`asem {'suggest' if study.is_manual else 'solve'}` again."
        )
    if parsed.statistics:
        yield "`expected`, `sd` and `quantile` get no Sobol indices or gradients, and allow no shadow prices."
    elif parsed.probabilities:
        yield "There are no shadow prices, since the problem has chance constraints."


def _local_notes(
    study: Study, analysis: Explanation, predictor: Predictor, names: list[str]
) -> Iterator[str]:
    """Yield why gradients or shadow prices are missing, with the command that would give them."""
    n_continuous, prices = len(predictor.continuous_indices()) if study.best else 0, analysis.prices
    lacks_gradients = any(len(analysis.slopes.values.get(name, {})) < n_continuous for name in names)
    if lacks_gradients and has_a_priori_equalities(predictor):
        yield "No evaluation can show the derivative by a variable that an equality ties to others."
        lacks_gradients = False
    lacks_prices = len(prices.undetermined) > len(prices.a_priori_barriers)
    command, cost = (
        _sampling_command(study, "--near"),
        format_count(analysis.n_near_evaluations, "evaluation"),
    )
    remedy = f"{command} adds {'' if n_continuous else 'at most '}{cost} there."
    if not (lacks_gradients or lacks_prices):
        if prices.from_evaluations and analysis.n_near_evaluations and not n_continuous:
            yield f"Designs near the best may change these gains. {remedy}"
    elif study.is_manual:
        yield "Too few experiments lie near the best design for some gradients or shadow prices."
    elif analysis.n_near_evaluations:
        yield f"Too few evaluations lie near the best design for some gradients or shadow prices. {remedy}"
    else:
        yield "The evaluations near the best design do not determine some gradients or shadow prices."
