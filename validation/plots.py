"""Plots of studies, calibrations, predictive checks and predictive comparisons."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ..data.errors import OptionError
from ..inference.results.style import GREY, colour, legend, panels, plain
from . import uniformity

MOST_PANELS = 12


def study(performance: xr.Dataset, level: float, measures: tuple[str, ...]) -> Figure:
    designs, estimators, quantities = (
        performance[d].values for d in ("design", "estimator", "quantity")
    )
    if not len(quantities):
        raise OptionError("Every run failed, so there is nothing to plot. See study.failures.")
    shown = quantities[:MOST_PANELS]
    title = "Monte Carlo study, with two Monte Carlo errors either way"
    if len(shown) < len(quantities):
        title += f"; the first {len(shown)} of {len(quantities)} quantities"
    height = 0.8 + len(designs) * (0.15 + 0.13 * len(estimators))
    figure, grid = panels(
        len(shown) * len(measures), title, height, across=len(measures), square=False, sharey=True
    )
    rows = np.arange(len(designs))
    for axes, (quantity, measure) in zip(
        grid, ((q, m) for q in shown for m in measures), strict=True
    ):
        for position, estimator in enumerate(estimators):
            own = performance.sel(quantity=quantity, estimator=estimator)
            offset = 0.7 * (position - (len(estimators) - 1) / 2) / len(estimators)
            error = 2 * own[f"{measure}_mc_error"]
            axes.errorbar(
                own[measure],
                rows + offset,
                xerr=error,
                fmt="o",
                markersize=4,
                color=colour(position),
            )
        if measure in ("bias", "coverage"):
            axes.axvline(level if measure == "coverage" else 0, color=GREY, linewidth=0.8, zorder=0)
        axes.set_title(plain(f"{measure} of {quantity}", 38), fontsize=9)
        axes.set_yticks(rows, [plain(design, 26) for design in designs])
        axes.set_ylim(len(rows) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=4)
    failures = performance["failures"].sum("design").values
    names = [
        f"{name} ({count} failed)" if count else name
        for name, count in zip(estimators, failures, strict=True)
    ]
    legend(figure, names, marker="o", markersize=4)
    return figure


def calibration(
    ranks: xr.DataArray, table: pd.DataFrame, bins: int, risk: float, verdict: str
) -> Figure:
    size = len(ranks)
    shown = table[table.index.isin(table["p_value"].nsmallest(MOST_PANELS).index)]
    at = np.arange(bins + 1) / bins

    def excess(counts: np.ndarray) -> np.ndarray:
        return np.concatenate([[0], counts / size, [1]]) - at

    lower, upper = map(excess, uniformity.band(size, bins, risk))
    figure, grid = panels(len(shown), verdict, height=2.3, sharey=True)
    for axes, (name, row) in zip(grid, shown.iterrows(), strict=True):
        counts = uniformity.counts_below(ranks.sel(quantity=name).values, bins)
        axes.fill_between(at, lower, upper, color=GREY, alpha=0.2, linewidth=0)
        axes.plot(at, excess(counts), color=colour(0 if row["passed"] else 1))
        axes.set_title(plain(name, 40), fontsize=9)
        axes.set_xlabel("rank of the truth", fontsize=9)
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel("ECDF less uniform", fontsize=9)
    legend(figure, ["inside the band", "leaves the band"])
    return figure


def predictive_check(observed: xr.Dataset, simulated: xr.Dataset, kind: str) -> Figure:
    names = observed["statistic"].values
    figure, (first, *grid) = panels(
        1 + len(names), f"{kind.capitalize()} predictive check", 2.1, across=4
    )
    probability = observed["probability"]
    first.plot(
        simulated["quantile"][:40].T, probability, color=colour(0), alpha=0.25, linewidth=0.8
    )
    first.plot(observed["quantile"], probability, color=colour(1))
    first.locator_params(axis="x", nbins=4)
    first.set_title("distribution function of the outcome", fontsize=9)
    for axes, name in zip(grid, names, strict=True):
        axes.hist(simulated["value"].sel(statistic=name), bins=20, color=colour(0), alpha=0.7)
        axes.axvline(float(observed["value"].sel(statistic=name)), color=colour(1))
        axes.set_title(plain(name, 40), fontsize=9)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.locator_params(axis="x", nbins=4)
    legend(figure, ["simulated", "observed"])
    return figure


def predictive_comparison(table: pd.DataFrame, score: str, title: str) -> Figure:
    figure, (axes,) = panels(1, title, height=0.6 + 0.35 * len(table))
    rows = np.arange(len(table))
    axes.errorbar(
        table["difference"], rows, xerr=2 * table["difference_error"], fmt="o", color=colour(0)
    )
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    axes.set_yticks(rows, [plain(name) for name in table.index])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_xlabel(
        f"{score.replace('_', ' ')} less the best, with two standard errors", fontsize=9
    )
    return figure
