"""Quantile curves, and the density of effects along the regressor."""

import xarray as xr
from matplotlib.figure import Figure

from ...inference.results.result import Result
from ...inference.results.style import colour, legend, panels, plain


def quantiles(result: Result, regressor: str, level: float) -> Figure:
    figure, (axes,) = panels(1, result.record.description, height=3.6)
    curves, lower, upper = (each["effect"] for each in (result.estimate, *result.interval(level)))
    names = list(curves["statistic"].values[2:])
    for position, name in enumerate(names):
        low, high = (end.sel(statistic=name) for end in (lower, upper))
        axes.plot(curves["at"], curves.sel(statistic=name), color=colour(position), marker=".")
        axes.fill_between(curves["at"], low, high, color=colour(position), alpha=0.15, linewidth=0)
    axes.set(xlabel=plain(regressor), ylabel=f"quantiles, with {100 * level:g}% bands")
    legend(figure, names)
    return figure


def density(found: xr.DataArray, regressor: str) -> Figure:
    figure, (axes,) = panels(1, found.attrs["description"], height=3.6)
    if found.sizes["at"] == 1:
        axes.plot(found["value"], found[0], color=colour(0))
        axes.set(xlabel="effect", ylabel=str(found.name))
        return figure
    filled = axes.contourf(found["at"], found["value"], found.T, levels=12, cmap="Blues")
    figure.colorbar(filled, label=str(found.name))
    axes.set(xlabel=plain(regressor), ylabel="effect")
    return figure
