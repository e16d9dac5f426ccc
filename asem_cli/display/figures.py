"""This module renders matplotlib figures in a common style, to bytes that are the same on every run.

Math text is turned off, so that a `$` in a user's label is shown as it is.
"""

import io
import math
import warnings
from collections.abc import Callable, Sequence

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from asem_cli.display.table import format_number

STYLE = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.25,
}
MAX_PANEL_COLUMNS = 3
SCREEN_DPI, PAPER_DPI = 110, 300
# A log axis whose ends differ by less than this factor gets evenly spaced tick values.
MIN_LOG_TICK_RATIO = 15
# This width in inches fits a column of LaTeX's two-column `article`, which is narrower than most journals'.
JOURNAL_COLUMN_WIDTH = 3.15
# Publishers refuse Type 3 fonts, and a fixed salt keeps an SVG's ids the same.
PAPER_STYLE = {"font.size": 8, "pdf.fonttype": 42, "svg.hashsalt": "asem", "lines.linewidth": 1.1}
REPRODUCIBLE_METADATA: dict[str, dict[str, None]] = {
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
    "png": {"Software": None},
}


def render_figure(draw: Callable[[Figure], None], file_format: str | None = None) -> bytes:
    """Render what `draw` draws, as a PNG for the screen, or for a paper in a format such as "pdf"."""
    file = io.BytesIO()
    # Matplotlib would warn of glyphs that a font lacks, and of ranges that a scale cannot show.
    with matplotlib.rc_context(), warnings.catch_warnings(action="ignore"):
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(STYLE | (PAPER_STYLE if file_format else {}))  # type: ignore[arg-type]
        figure = Figure(dpi=PAPER_DPI if file_format else SCREEN_DPI, layout="constrained")
        draw(figure)
        if file_format:
            figure.savefig(file, format=file_format, metadata=REPRODUCIBLE_METADATA[file_format])
        else:
            # Unlike savefig, this lays the figure out without a trial drawing.
            FigureCanvasAgg(figure).print_png(file, metadata=REPRODUCIBLE_METADATA["png"])  # type: ignore[no-untyped-call]
    return file.getvalue()


def add_panel_grid(figure: Figure, n_panels: int) -> list[Axes]:
    """Size the figure for a grid of panels, and return their axes row by row. Four panels make a square."""
    columns = min(n_panels, 2 if n_panels == 4 else MAX_PANEL_COLUMNS)
    rows = math.ceil(n_panels / columns)
    figure.set_size_inches((8, 4.5) if n_panels == 1 else (3.8 * columns + 0.6, 2.9 * rows + 0.7))
    return [figure.add_subplot(rows, columns, index + 1) for index in range(n_panels)]


def add_legend_below(figure: Figure, columns: int) -> None:
    """Add one legend under all the panels, with the entries of the first."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


class _ShortRangeLogLocator(LogLocator):
    """This locator falls back to linear ticks on a range that may be too short to hold two powers of ten."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        if vmax < MIN_LOG_TICK_RATIO * vmin:
            return MaxNLocator(5).tick_values(vmin, vmax)
        return super().tick_values(vmin, vmax)


def set_log_scale(axes: Axes, axis_name: str) -> None:
    """Give the axis "x" or "y" a log scale, labelled without the math text that `STYLE` turns off."""
    axes.set(**{f"{axis_name}scale": "log"})
    axis = axes.xaxis if axis_name == "x" else axes.yaxis
    axis.set_major_locator(_ShortRangeLogLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: format_number(value, 5)))
    axis.set_minor_locator(NullLocator())  # Minor ticks are slow to draw.
