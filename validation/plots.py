"""Plots of studies, calibrations, predictive checks and predictive comparisons."""

import numpy as np
from matplotlib.figure import Figure

from ..data.errors import OptionError, require_choice
from ..inference.style import GREY, colour, legend, panels, plain
from . import uniformity
from .calibration import BINS, Calibration
from .cross_validation import PredictiveComparison
from .performance import MEASURES, Study
from .predictive_checks import PredictiveCheck

MOST_PANELS = 12


def study(found: Study, measures: tuple[str, ...]) -> Figure:
    measures = (measures,) if isinstance(measures, str) else measures
    for measure in measures:
        require_choice("measure", measure, MEASURES)
    performance = found.performance
    designs, estimators, quantities = (
        performance[d].values for d in ("design", "estimator", "quantity")
    )
    if not len(quantities):
        raise OptionError("Every run failed, so there is nothing to plot. See study.failures.")
    shown = quantities[:MOST_PANELS]
    title = "Monte Carlo study, with two Monte Carlo errors either way"
    title += f"; the first {len(shown)} of {len(quantities)} quantities" * (
        len(shown) < len(quantities)
    )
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
            axes.axvline(
                found.level if measure == "coverage" else 0, color=GREY, linewidth=0.8, zorder=0
            )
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


def calibration(found: Calibration) -> Figure:
    table, size = found.summary(), len(found.ranks)
    shown = table[table.index.isin(table["p_value"].nsmallest(MOST_PANELS).index)]
    at = np.arange(BINS + 1) / BINS

    def excess(counts: np.ndarray) -> np.ndarray:
        return np.concatenate([[0], counts / size, [1]]) - at

    lower, upper = map(excess, uniformity.band(size, BINS, found.risk))
    figure, grid = panels(len(shown), found.verdict, height=2.3, sharey=True)
    for axes, (name, row) in zip(grid, shown.iterrows(), strict=True):
        counts = uniformity.counts_below(found.ranks.sel(quantity=name).values, BINS)
        axes.fill_between(at, lower, upper, color=GREY, alpha=0.2, linewidth=0)
        axes.plot(at, excess(counts), color=colour(0 if row["passed"] else 1))
        axes.set_title(plain(name, 40), fontsize=9)
        axes.set_xlabel("rank of the truth", fontsize=9)
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel("ECDF less uniform", fontsize=9)
    legend(figure, ["inside the band", "leaves the band"])
    return figure


def predictive_check(found: PredictiveCheck) -> Figure:
    names = found.observed["statistic"].values
    figure, (first, *grid) = panels(
        1 + len(names), f"{found.kind.capitalize()} predictive check", 2.1, across=4
    )
    probability = found.observed["probability"]
    first.plot(
        found.simulated["quantile"][:40].T, probability, color=colour(0), alpha=0.25, linewidth=0.8
    )
    first.plot(found.observed["quantile"], probability, color=colour(1))
    first.locator_params(axis="x", nbins=4)
    first.set_title("distribution function of the outcome", fontsize=9)
    for axes, name in zip(grid, names, strict=True):
        simulated, observed = (
            each["value"].sel(statistic=name) for each in (found.simulated, found.observed)
        )
        axes.hist(simulated, bins=20, color=colour(0), alpha=0.7)
        axes.axvline(float(observed), color=colour(1))
        axes.set_title(plain(name, 40), fontsize=9)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.locator_params(axis="x", nbins=4)
    legend(figure, ["simulated", "observed"])
    return figure


def predictive_comparison(found: PredictiveComparison) -> Figure:
    table = found.summary()
    figure, (axes,) = panels(1, found._display()[0][0], height=0.6 + 0.35 * len(table))
    rows = np.arange(len(table))
    axes.errorbar(
        table["difference"], rows, xerr=2 * table["difference_error"], fmt="o", color=colour(0)
    )
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    axes.set_yticks(rows, [plain(name) for name in table.index])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.set_xlabel(
        f"{found.score.replace('_', ' ')} less the best, with two standard errors", fontsize=9
    )
    return figure
