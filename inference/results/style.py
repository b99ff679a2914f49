"""One look for every plot. Importing this module imports Matplotlib, so do it late."""

import io
import math
import textwrap
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#999999",
    "#882255",
)
"""Okabe and Ito's palette and two more, which stay distinct under colour blindness."""
GREY = "#777777"


class NotebookFigure(Figure):
    """A figure that shows once, not twice, when it is the last value of a notebook cell."""

    def _ipython_display_(self) -> None:
        from IPython.display import Image, display

        image = io.BytesIO()
        self.savefig(image, format="png")
        display(Image(image.getvalue()))
        if "inline" in mpl.get_backend():
            plt.close(self)  # or the backend would show it again when the cell ends


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def plain(text: object, width: int = 200) -> str:
    """Text that Matplotlib will not read as mathematics, wrapped."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def panels(
    count: int,
    title: str = "",
    height: float = 2.8,
    across: int = 3,
    square: bool = True,
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    """A grid of ``count`` quiet axes under one title."""
    columns = 2 if count == 4 and square else min(count, across)
    rows = math.ceil(count / columns)
    width = max(3.3 * columns, 7.5)
    title = textwrap.shorten(title, 330, placeholder=" …")
    size = (width, height * rows + 0.7 + 0.2 * len(title) / (12 * width))
    figure = plt.figure(figsize=size, layout="constrained", FigureClass=NotebookFigure)
    grid = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for axes in grid[count:]:
        axes.remove()
    for axes in grid[:count]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    if title:
        figure.suptitle(plain(title, int(12 * width)), fontsize=10)
    return figure, grid[:count]


def legend(figure: Figure, names: list[str], **line: Any) -> None:
    """A legend below the panels, with the colours in their order."""
    handles = [mpl.lines.Line2D([], [], color=colour(n), **line) for n in range(len(names))]
    shown = [plain(name) for name in names]
    place: Any = "outside lower center"
    figure.legend(handles, shown, loc=place, ncols=min(len(names), 5), frameon=False, fontsize=9)


def label_time(axes: Axes, time: Any) -> None:
    """Ticks for an axis of dates, or of numbered periods."""
    if time.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        axes.set_xlabel("period", fontsize=9)
