"""The groups' time effects, and their table of slopes. Importing this module imports Matplotlib."""

import numpy as np
from matplotlib.figure import Figure

from ...inference.resampling.intervals import percentile
from ...inference.results.estimates import pooled_draws
from ...inference.results.result import Result
from ...inference.results.style import colour, label_time, legend, panels, plain
from ...inference.results.tables import number


def time_effects(result: Result, centre: np.ndarray, level: float) -> Figure:
    """A raw time effect is the outcome where every term is zero, which may be far from the data."""
    figure, (axes,) = panels(
        1, f"Each group's outcome at the mean of the terms, with {100 * level:g}% bands", 3.8
    )
    shift = result.estimate["coef"].values @ centre
    time = result.estimate["time"].values
    effect = result.estimate["time_effect"].values + shift[:, None]
    value = pooled_draws(result)
    lower, upper = percentile(value["time_effect"] + (value["coef"] @ centre)[..., None], level)
    time = time.astype(str) if time.dtype.kind == "O" else time
    for group, line in enumerate(effect):
        axes.plot(time, line, "o-" if group < 9 else "s--", color=colour(group), markersize=3)
        axes.fill_between(
            time, lower[group], upper[group], color=colour(group), alpha=0.15, linewidth=0
        )
    label_time(axes, time)
    legend(figure, [f"group {n + 1}" for n in range(len(effect))])
    return figure


def coefficients(result: Result, scale: np.ndarray) -> Figure:
    coef = result.estimate["coef"].transpose("term", "group")
    shown = coef.values.any(axis=1) | (not coef.values.any())
    values = coef.values[shown]
    size = (coef.values * scale[:, None])[shown]
    title = "Slopes, shaded by what one standard deviation of the term does. Blank: left out."
    figure, (axes,) = panels(1, title, 0.6 + 0.26 * len(values))
    most = 1.4 * np.abs(size).max() or 1.0
    axes.imshow(size, cmap="RdBu", vmin=-most, vmax=most, aspect="auto")
    for term, group in zip(*np.nonzero(values), strict=True):
        value = float(values[term, group])
        text = "≈0" if abs(size[term, group]) < most / 1000 else number(value, 2)
        axes.text(group, term, text, ha="center", va="center", fontsize=8)
    axes.set_yticks(range(len(values)), [plain(name) for name in coef["term"].values[shown]])
    axes.set_xticks(range(values.shape[1]), [str(name) for name in coef["group"].values])
    axes.set_xlabel("group", fontsize=9)
    axes.spines[:].set_visible(False)
    return figure
