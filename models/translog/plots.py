"""Semi-elasticities against shares. Importing this module imports Matplotlib."""

import numpy as np
from matplotlib.figure import Figure

from ...inference.results.style import colour, panels, plain


def semi_elasticities(
    share: np.ndarray,
    estimate: np.ndarray,
    pooled: float,
    sigmas: list[float],
    shading: tuple[str, np.ndarray] | None,
) -> Figure:
    title = "Products on one ray have the same partial elasticity, 1 + semi-elasticity / share"
    figure, grid = panels(2, title, 3.4)
    for axes, shown in zip(grid, (share > 0, share <= np.quantile(share, 0.75)), strict=True):
        shade = (
            {"color": colour(0)}
            if shading is None
            else {"c": shading[1][shown], "vmin": 0, "vmax": 1}
        )
        points = axes.scatter(
            100 * share[shown], 100 * estimate[shown], s=8, alpha=0.7, linewidths=0, **shade
        )
        axes.update_datalim([(0, 0)])
        axes.autoscale_view()
        axes.set_autoscale_on(False)
        axes.axhline(100 * pooled, color="black", linestyle=":", linewidth=1, label="pooled")
        for position, sigma in enumerate(sigmas, 1):
            name = f"elasticity {sigma:g}"
            axes.axline((0, 0), slope=sigma - 1, color=colour(position), linewidth=1, label=name)
        axes.set_xlabel("median share, %", fontsize=9)
    grid[0].set_title("all products", fontsize=9)
    grid[1].set_title("the smallest three quarters", fontsize=9)
    grid[0].set_ylabel("semi-elasticity, percentage points", fontsize=9)
    if shading is not None:
        figure.colorbar(points, ax=grid[1]).set_label(plain(f"rank of {shading[0]}"), fontsize=9)
    handles, names = grid[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    return figure
