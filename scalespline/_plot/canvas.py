"""Figures that need no display and no global state."""

import io
import math
import textwrap
from typing import Any

from scalespline._errors import import_extra

import_extra("matplotlib", "plot", "Plotting")

from matplotlib import rcParams  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402
from matplotlib.ticker import MaxNLocator  # noqa: E402

BLUE, RED = "#1f5fa8", "#c8402f"
_MOST_GAPS = 5  # between ticks
_DIGIT_WIDTH = 0.64  # of the font's size


class Picture(Figure):
    def _repr_png_(self) -> bytes:
        """For notebooks, which otherwise show a figure only once pyplot is in use."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def literal(text: object, width: int = 44) -> str:
    """Users' text, which is never mathtext."""
    lines = (textwrap.fill(line, width) for line in str(text).splitlines())
    return "\n".join(lines).replace("$", r"\$")


def panels(
    count: int, title: str, size: tuple[float, float] = (4.6, 3.7)
) -> tuple[Figure, list[Any]]:
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure = Picture(figsize=(size[0] * columns, size[1] * rows + 0.3), layout="constrained")
    figure.suptitle(literal(title, 48 * columns), fontsize="medium")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def label(axes: Any, title: object = "", x: object = "", y: object = "") -> None:
    axes.set_title(literal(title), fontsize="medium")
    axes.set(xlabel=literal(x), ylabel=literal(y))


def colour_bar(axes: Any, shown: Any, **options: Any) -> None:
    """As tall as its panel, whatever the shape of the map."""
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)), **options)


def tidy_ticks(axis: Any, dates: bool) -> None:
    """Numbers are written in full, as few as have room: a UTM coordinate has seven digits."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import ScalarFormatter

    if dates:
        axis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        axis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axis.set_major_locator(_RoomyLocator(_MOST_GAPS, steps=[1, 2, 2.5, 5, 10], min_n_ticks=1))
        axis.set_major_formatter(formatter := ScalarFormatter(useOffset=False))
        formatter.set_powerlimits((-5, 9))


class _RoomyLocator(MaxNLocator):
    """It drops every other tick until the labels fit along a horizontal axis."""

    def __call__(self) -> Any:
        ticks = super().__call__()
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        if axis.axis_name != "x" or len(ticks) < 2:
            return ticks
        points = axis.axes.bbox.width * 72 / axis.figure.dpi
        letters = max(len(f"{each:.10g}") for each in ticks) + 1.5
        needed = letters * _DIGIT_WIDTH * rcParams["font.size"] / points * (high - low)
        inside = ticks[(ticks >= low) & (ticks <= high)]
        return inside[:: math.ceil(needed / (ticks[1] - ticks[0]))]
