"""Plots of results: densities, intervals and curves. Several results overlay in one plot."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde, norm

from ..labelled.flat import labels
from ..resampling.intervals import curve_dimension
from .estimates import Estimates, draws_table
from .style import GREY, colour, legend, panels, plain

MOST_DENSITIES = 4


def of_result(result: Estimates, level: float, interval: str | None) -> Figure:
    along = curve_dimension(result.estimate)
    if along and result.estimate.sizes[along] > 1:
        return curves(result, along, level, interval)
    name = result.kind if result.kind != "frequentist" else result.record.method
    name += f" ({interval})" if interval else ""
    return overlay(
        {name: result}, labels(result.estimate), level, result.record.description, interval
    )


def overlay(
    results: Mapping[str, Estimates],
    quantities: Sequence[str],
    level: float,
    title: str,
    interval: str | None = None,
) -> Figure:
    """Densities for a few quantities; for more, intervals on one scale."""
    summaries = [result.summary(level, interval).reindex(quantities) for result in results.values()]
    if len(quantities) <= MOST_DENSITIES:
        figure, grid = panels(len(quantities), title, height=3.4 if len(quantities) == 1 else 2.6)
        draws = [draws_table(result) for result in results.values()]
        for axes, quantity in zip(grid, quantities, strict=True):
            _densities(axes, quantity, summaries, draws)
            axes.set_xlabel(plain(f"{quantity}, with {100 * level:g}% intervals", 45), fontsize=9)
    else:
        height = min(0.8 + len(quantities) * (0.14 + 0.08 * len(results)), 40)
        figure, (axes,) = panels(1, title, height)
        _intervals(axes, summaries)
        axes.set_xlabel(f"estimate, with {100 * level:g}% interval", fontsize=9)
    legend(figure, list(results), marker="o", markersize=4)
    return figure


def _densities(
    axes: Axes, quantity: str, summaries: list[pd.DataFrame], draws: list[pd.DataFrame | None]
) -> None:
    peak = 0.0
    for position, (summary, table) in enumerate(zip(summaries, draws, strict=True)):
        estimate, error = summary.loc[quantity, ["estimate", "std_error"]]
        if not error > 1e-12 * abs(estimate):
            continue
        if table is None:
            grid = estimate + error * np.linspace(-4, 4, 200)
            density = norm.pdf(grid, estimate, error)
        else:
            values = table[quantity].dropna().to_numpy()
            low, high = np.quantile(values, [0.002, 0.998])
            grid = np.linspace(low - (high - low) / 6, high + (high - low) / 6, 200)
            density = gaussian_kde(values)(grid)
        axes.plot(grid, density, color=colour(position), linewidth=1.5)
        peak = max(peak, density.max())
    for position, summary in enumerate(summaries):
        height = np.array([-0.07 * (peak or 1.0) * (position + 1)])
        _bars(axes, summary.loc[[quantity]], height, colour(position))
    axes.set_yticks([])
    axes.locator_params(axis="x", nbins=5)
    axes.spines["left"].set_visible(False)


def _intervals(axes: Axes, summaries: list[pd.DataFrame]) -> None:
    rows = np.arange(len(summaries[0]))
    for position, summary in enumerate(summaries):
        offset = 0.7 * (position - (len(summaries) - 1) / 2) / len(summaries)
        _bars(axes, summary, rows + offset, colour(position))
    axes.set_yticks(rows, [plain(name) for name in summaries[0].index])
    axes.set_ylim(len(rows) - 0.4, -0.6)
    if axes.get_xlim()[0] < 0 < axes.get_xlim()[1]:
        axes.axvline(0, color=GREY, linewidth=0.8, zorder=0)


def _bars(axes: Axes, summary: pd.DataFrame, heights: np.ndarray, shade: str) -> None:
    axes.hlines(heights, summary["lower"], summary["upper"], color=shade, linewidth=1.8)
    axes.plot(summary["estimate"], heights, "o", color=shade, markersize=4)


def curves(result: Estimates, along: str, level: float, interval: str | None) -> Figure:
    """A panel for each value of the other dimensions; variables that share them share panels."""
    names = [name for name, variable in result.estimate.items() if along in variable.dims]
    ends = xr.concat(
        [each[names] for each in (result.estimate, *result.interval(level, interval))], "end"
    )
    x = ends[along].values
    lines: dict[str, list[tuple[int, np.ndarray]]] = {}
    for position, name in enumerate(ends.data_vars):
        values = ends[name].transpose(..., "end", along).values.reshape(-1, 3, len(x))
        cells = labels(result.estimate[[name]].isel({along: 0}))
        for cell, line in zip(cells, values, strict=True):
            lines.setdefault(cell.removeprefix(str(name))[1:-1], []).append((position, line))
    many = len(lines) > 9
    height = 3.4 if len(lines) == 1 else 1.9 if many else 2.6
    figure, grid = panels(len(lines), result.record.description, height, 4 if many else 3)
    for axes, (title, drawn) in zip(grid, lines.items(), strict=True):
        for position, (estimate, lower, upper) in drawn:
            axes.plot(x, estimate, color=colour(position), marker="o" if len(x) < 8 else "")
            axes.fill_between(x, lower, upper, color=colour(position), alpha=0.18, linewidth=0)
        if x.dtype.kind == "f" and x.min() > 0 and x.max() / x.min() >= 100:
            axes.set_xscale("log")
        axes.set_title(plain(title, 40), fontsize=9)
        axes.set_xlabel(plain(along), fontsize=9)
    band = f"{100 * level:g}% {'simultaneous' if interval == 'simultaneous' else 'pointwise'} band"
    legend(figure, [f"{name}, with {band}" for name in ends.data_vars])
    return figure
