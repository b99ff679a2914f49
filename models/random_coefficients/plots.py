"""The density of an effect over consumers."""

import xarray as xr
from matplotlib.figure import Figure

from ...inference.results.style import colour, legend, panels, plain


def density(found: xr.DataArray) -> Figure:
    groups = found["group"].values if "group" in found.dims else [""]
    figure, grid = panels(len(groups), found.attrs["description"], 3.4 if len(groups) == 1 else 2.6)
    for axes, group, curves in zip(
        grid, groups, found.values.reshape(len(groups), *found.shape[-2:]), strict=True
    ):
        for position, curve in enumerate(curves):
            axes.plot(found["value"], curve, color=colour(position))
        axes.set(
            title=plain(group), xlabel="effect on one consumer", ylabel="density", ylim=(0, None)
        )
    legend(figure, list(found["heterogeneity"].values))
    return figure
