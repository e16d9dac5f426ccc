"""Drawing to a file that is the same on every run, with users' text left as text."""

import io
import math
import warnings
from collections.abc import Callable, Sequence

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from asem_cli.reports.table import number

STYLE = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.25,
}
COLUMNS = 3
# In inches: a column of a journal with two.
COLUMN_WIDTH = 3.4
# Publishers refuse Type 3 fonts, and a fixed salt keeps an SVG's ids the same.
FOR_PAPER = {"font.size": 8, "pdf.fonttype": 42, "svg.hashsalt": "asem", "lines.linewidth": 1.1}
NO_DATES: dict[str, dict[str, None]] = {
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
    "png": {"Software": None},
}


def draw(paint: Callable[[Figure], None], form: str | None = None) -> bytes:
    """A PNG for the screen, or with a form, such as "pdf", a figure for a paper."""
    file = io.BytesIO()
    # Fonts warn of glyphs that they lack, and scales of ranges that they cannot show.
    with matplotlib.rc_context(), warnings.catch_warnings(action="ignore"):
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(STYLE | (FOR_PAPER if form else {}))  # type: ignore[arg-type]
        figure = Figure(dpi=300 if form else 110, layout="constrained")
        paint(figure)
        if form:
            figure.savefig(file, format=form, metadata=NO_DATES[form])
        else:
            # Unlike savefig, this lays the figure out without a trial drawing.
            FigureCanvasAgg(figure).print_png(file, metadata=NO_DATES["png"])  # type: ignore[no-untyped-call]
    return file.getvalue()


def panels(figure: Figure, count: int) -> list[Axes]:
    columns = min(count, 2 if count == 4 else COLUMNS)
    rows = math.ceil(count / columns)
    figure.set_size_inches((8, 4.5) if count == 1 else (3.8 * columns + 0.6, 2.9 * rows + 0.7))
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def legend_below(figure: Figure, columns: int) -> None:
    """That of the first panel serves for all."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


class _LogTicks(LogLocator):
    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        """A short range holds no two powers of ten."""
        return MaxNLocator(5).tick_values(vmin, vmax) if vmax < 15 * vmin else super().tick_values(vmin, vmax)


def logarithmic(axes: Axes, name: str) -> None:
    """A log scale for "x" or "y", labelled without the math text that STYLE turns off."""
    axes.set(**{f"{name}scale": "log"})
    axis = axes.xaxis if name == "x" else axes.yaxis
    axis.set_major_locator(_LogTicks())
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 5)))
    axis.set_minor_locator(NullLocator())  # minor ticks are slow to draw
