"""Drawing to a PNG that is the same on every run, with users' text left as text."""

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


def draw(paint: Callable[[Figure], None]) -> bytes:
    png = io.BytesIO()
    # Fonts warn of glyphs that they lack, and scales of ranges that they cannot show.
    with matplotlib.rc_context(), warnings.catch_warnings(action="ignore"):
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(STYLE)  # type: ignore[arg-type]
        figure = Figure(dpi=110, layout="constrained")
        paint(figure)
        # Unlike savefig, this lays the figure out without a trial drawing.
        FigureCanvasAgg(figure).print_png(png, metadata={"Software": None})  # type: ignore[no-untyped-call]
    return png.getvalue()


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
