"""This module builds the report that `asem suggest` prints beside its batch of designs."""

import math

from asem_cli.display.table import MISSING, Report, Table, format_number
from asem_cli.study.analysis.predictions import MIN_EVALUATIONS
from asem_cli.study.reports.explanation import best_design_line
from asem_cli.study.reports.summary import format_brief
from asem_cli.study.running.batch_predictions import BatchPredictions
from asem_cli.study.running.manual_experiments import SuggestedExperiments
from asem_cli.study.store.study import Study

MAX_VARIABLES, MAX_OUTPUTS = 6, 3
MIN_DIGITS, MAX_DIGITS, ERROR_DIGITS = 3, 10, 2
NO_ALLOWED_ROW_TITLE = "No finished experiment meets the bounds and the a priori constraints yet."
UNSUPPORTED_NOTE = f"{MISSING} marks a design that is too far from the experiments so far for a prediction."
REPLICATE_NOTE = "The last design repeats the best so far, to see whether that was luck."
LITTLE_TO_GAIN_NOTE = "Little is left to gain: no design is expected to be much better than the best so far."


def batch_report(
    study: Study, batch: SuggestedExperiments, predictions: BatchPredictions, notes: list[str]
) -> Report:
    """Return a table of the designs with their predicted outputs, under the best design so far."""
    n_measured = len({entry.x for entry in study.evaluations if not study.failure_cause(entry)})
    title = NO_ALLOWED_ROW_TITLE if n_measured else ""
    if study.best:
        title = best_design_line(study, "The best so far")
    gain_notes = [LITTLE_TO_GAIN_NOTE] if batch.has_little_to_gain else []
    notes = [*[REPLICATE_NOTE] * batch.n_replications, *gain_notes, *notes]
    medians, errors = predictions
    if batch.n_space_filling:
        notes.append(_space_filling_note(batch, is_too_few=n_measured < MIN_EVALUATIONS and not medians))
    if not batch.designs or not medians:
        return Report(title, [], notes)
    names = list(medians)[:MAX_OUTPUTS]
    rows = []
    for row, design in enumerate(batch.designs):
        values = study.formulation.mask_inactive_values(design)[:MAX_VARIABLES]
        cells = [_format_prediction(medians[name][row], errors[name][row]) for name in names]
        rows.append([*map(format_brief, values), *cells])
    if any(math.isnan(error) for name in names for error in errors[name]):
        notes.insert(0, UNSUPPORTED_NOTE)
    header = [*study.labels[:MAX_VARIABLES], *(f"predicted {name[:20]}" for name in names)]
    return Report(title, [Table("", header, rows)], notes)


def _space_filling_note(batch: SuggestedExperiments, *, is_too_few: bool) -> str:
    cause = "are too few for predictions" if is_too_few else "do not yet show where to improve"
    is_whole_batch = batch.n_space_filling >= len(batch.designs) - batch.n_replications
    effect = "this batch only spreads out" if is_whole_batch else "a part of this batch only spreads out"
    return f"The experiments so far {cause}, so {effect}."


def _format_prediction(median: float, error: float) -> str:
    """Return a prediction with so many digits that rounding stays within its error. An exact one has none."""
    if math.isnan(error):
        return MISSING
    if not error:
        return format_brief(float(median))
    digits = math.ceil(math.log10(max(abs(median) / error, 1.0))) + 1
    value = format_number(median, min(max(digits, MIN_DIGITS), MAX_DIGITS))
    rounded_error = float(f"{error:.{ERROR_DIGITS}g}")
    return f"{value} ± {format_brief(rounded_error)}"
