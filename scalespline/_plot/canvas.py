"""Figures that need no display and no global state."""

import io
import math
import textwrap
from typing import Any

from scalespline._errors import import_extra

import_extra("matplotlib", "plot", "Plotting")

from matplotlib.figure import Figure  # noqa: E402

BLUE, RED = "#1f5fa8", "#c8402f"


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
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    locator: Any = AutoDateLocator(minticks=3, maxticks=8) if dates else MaxNLocator(5)
    axis.set_major_locator(locator)
    if dates:
        axis.set_major_formatter(ConciseDateFormatter(locator))
