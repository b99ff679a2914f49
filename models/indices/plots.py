"""Indices over time, and the elasticities of the goods that come and go."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from ...data.errors import OptionError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_indices(*indices: xr.Dataset | Mapping[str, xr.Dataset], **named: xr.Dataset) -> "Figure":
    """Draw results of ``price_index`` on one plot, with their bands.

    Parameters
    ----------
    *indices : xarray.Dataset or dict
        Indices, which are named by their methods, or dictionaries of them.
    **named : xarray.Dataset
        Indices, by name.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from ...inference.results.style import GREY, colour, legend

    lines: list[tuple[str, Any]] = []
    for each in (*indices, named):
        lines += each.items() if isinstance(each, dict) else [(getattr(each, "method", ""), each)]
    if not lines or not all(isinstance(x, xr.Dataset) and "index" in x for _, x in lines):
        raise OptionError("plot_indices takes one or more results of hx.price_index.")
    figure, axes = _over_time("The cost of living", "index, 1 in the first period", lines[0][1])
    axes.axhline(1, color=GREY, linewidth=0.8)
    for position, (_, index) in enumerate(lines):
        axes.plot(index["time"], index["index"], color=colour(position))
        if "lower" in index:
            band = (index["time"], index["lower"], index["upper"])
            axes.fill_between(*band, color=colour(position), alpha=0.18, linewidth=0)
    legend(
        figure,
        [name + (f", with {100 * x.level:g}% band" if "lower" in x else "") for name, x in lines],
    )
    return figure


def plot_entry_and_exit(index: xr.Dataset, sigma: float | None = None) -> "Figure":
    """Draw the average elasticity of entering and of exiting goods.

    Parameters
    ----------
    index : xarray.Dataset
        From ``price_index``, by a method with entry and exit.
    sigma : float, optional
        A CES elasticity to draw beside them.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from ...inference.results.style import colour, legend

    if not isinstance(index, xr.Dataset) or "entering_elasticity" not in index:
        raise OptionError("This needs an index with entry and exit, such as 'gsa_translog'.")
    title = "Goods with a lower elasticity are worth more for their share"
    figure, axes = _over_time(title, "partial elasticity (harmonic mean)", index)
    names = ["entering", "exiting"]
    for position, name in enumerate(names):
        axes.plot(index["time"], index[f"{name}_elasticity"], "o-", color=colour(position), ms=3)
    if sigma is not None:
        axes.axhline(sigma, color=colour(2))
    entries = [f"{name} goods" for name in names]
    legend(figure, entries if sigma is None else [*entries, "CES"])
    return figure


def _over_time(title: str, measure: str, index: xr.Dataset) -> tuple["Figure", Any]:
    from ...inference.results.style import label_time, panels

    figure, (axes,) = panels(1, title, 3.6)
    axes.set_ylabel(measure, fontsize=9)
    label_time(axes, index["time"])
    return figure, axes
