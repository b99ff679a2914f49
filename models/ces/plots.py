"""Leamer's bounds against the pooled estimate. Importing this module imports Matplotlib."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from ...data.columns.periods import label
from ...inference.results.style import GREY, colour, legend, panels, plain

MOST_VARIETIES = 40


def bounds(table: pd.DataFrame, level: float) -> Figure:
    """Of many varieties, those that exclude the estimate come first, and then the best observed."""
    shown = table.sort_values(["excludes", "periods"], ascending=False)[
        :MOST_VARIETIES
    ].sort_values("upper")
    title = (
        f"Bounds on sigma, with their {100 * level:g}% intervals: {table['excludes'].sum()} "
        f"of {len(table)} exclude the pooled estimate"
    )
    figure, (axes,) = panels(1, title, 1 + 0.17 * len(shown))
    most = 4 * max(shown["pooled"].max(), shown["upper"].median())
    heights = np.arange(len(shown))
    ends = shown.filter(regex="lower|upper").clip(upper=most)
    shades = [colour(int(x)) for x in shown["excludes"]]
    axes.hlines(heights, ends["outer_lower"], ends["outer_upper"], shades, linewidth=0.8)
    axes.hlines(heights, ends["lower"], ends["upper"], shades, linewidth=3.5)
    axes.plot(shown["pooled"], heights, "|", color="black", markersize=11)
    names = [
        ", ".join(map(label, key)) if isinstance(key, tuple) else label(key) for key in shown.index
    ]
    axes.set_yticks(heights, [plain(name) for name in names], fontsize=7)
    axes.set(xscale="log", xlim=(1, most), ylim=(-1, len(shown)))
    axes.set_xticks([x for x in (1, 2, 3, 5, 10, 20, 50, 100, 200, 500) if x <= most])
    axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    axes.set_xlabel("sigma; the tick marks the pooled estimate", fontsize=9, color=GREY)
    legend(figure, ["holds it", "excludes it"], linewidth=3.5)
    return figure
