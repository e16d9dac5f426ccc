"""What `asem suggest` says beside its batch."""

from collections.abc import Mapping, Sequence

from asem_cli.engine.core.space import Vector
from asem_cli.problem.designs import Values
from asem_cli.reports.solve.explanation import best_line
from asem_cli.reports.solve.summary import brief
from asem_cli.reports.table import Report, Table, number
from asem_cli.store.study import Study

MOST_VARIABLES, MOST_RESULTS = 6, 3
REPLICATE = "The last design repeats the best so far, to see whether that was luck."
LITTLE_TO_GAIN = "Little is left to gain: no design is expected to be much better than the best so far."


def batch_report(
    study: Study,
    designs: Sequence[Values],
    values: Mapping[str, Vector],
    errors: Mapping[str, Vector],
    notes: list[str],
) -> Report:
    if not values:
        notes = [
            *notes,
            *["The results are too few for predictions, so this batch only spreads out."] * bool(designs),
        ]
    names = list(values)[:MOST_RESULTS]
    rows = [
        [
            *map(brief, study.goal.shown_values(design)[:MOST_VARIABLES]),
            *(f"{number(values[name][row], 3)} ± {number(errors[name][row], 2)}" for name in names),
        ]
        for row, design in enumerate(designs)
    ]
    header = [*study.labels[:MOST_VARIABLES], *(f"predicted {name[:20]}" for name in names)]
    title = best_line(study, "The best so far") if study.best else ""
    return Report(title, [Table("", header, rows)] if values and rows else [], notes)
