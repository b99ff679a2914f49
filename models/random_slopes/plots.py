"""The identification plot."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ...inference.labelled.flat import labels
from ...inference.results.style import GREY, colour, legend, panels, plain


def identification(ratios: xr.DataArray) -> Figure:
    """Quantiles over units for each penalty; a flat line at one is full identification."""
    ratios = ratios.transpose(..., "penalty", "unit")
    titles = labels(ratios.isel(penalty=0, unit=0).to_dataset(name="effect"))
    levels = np.linspace(0.01, 0.99, 99)
    title = f"How much of each unit's own effect is identified. {ratios.attrs['description']}"
    figure, grid = panels(len(titles), title, height=3.4 if len(titles) == 1 else 2.6, sharey=True)
    for axes, name, values in zip(
        grid, titles, ratios.values.reshape(-1, *ratios.shape[-2:]), strict=True
    ):
        axes.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
        for position, by_unit in enumerate(values):
            axes.plot(levels, np.nanquantile(by_unit, levels), color=colour(position))
        axes.set_title(plain(name.removeprefix("effect")[1:-1], 40), fontsize=9)
        axes.set_xlabel("quantile over units", fontsize=9)
        axes.set_ylabel(r"$\|a_i^\lambda\| \,/\, \|a_i\|$")
    legend(figure, [f"penalty {penalty:g}" for penalty in ratios["penalty"].values])
    return figure
