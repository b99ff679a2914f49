"""Grids that find where a one-dimensional density has its mass, for exact sampling."""

from collections.abc import Callable

import numpy as np

from ...data.errors import IdentificationError

NEGLIGIBLE = 18.0
"""How far below its peak a log density may be cut off: what is lost is about 1e-8."""
FIRST_REACH = 4.0


def covering_grid(
    log_density: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    points: int,
    name: str,
    reach: float = FIRST_REACH,
) -> np.ndarray:
    """Evenly spaced points that span the mass of a density, for each element of ``centre``.

    ``log_density`` maps an array (..., points) to another. The search widens where mass lies at
    an end, and narrows until half of its points matter, so the first guess can be poor.
    """
    low = centre - reach
    high = centre + reach
    probes = 25
    found = np.empty((2, *np.shape(centre)))
    settled = np.zeros(np.shape(centre), dtype=bool)
    for _ in range(60):
        values = log_density(np.linspace(low, high, probes, axis=-1))
        matters = values >= np.max(values, axis=-1, keepdims=True) - NEGLIGIBLE
        first = matters.argmax(axis=-1)
        last = probes - 1 - matters[..., ::-1].argmax(axis=-1)
        step = (high - low) / (probes - 1)
        fits = (first > 0) & (last < probes - 1) & (last - first >= probes // 2)
        # When one end moves out, the other keeps a margin, or a peak beside it would be overshot.
        margin = np.where((first == 0) | (last == probes - 1), 3, 1)
        new_low = np.where(first == 0, low - probes * step, low + (first - margin) * step)
        high = np.where(last == probes - 1, high + probes * step, low + (last + margin) * step)
        low = new_low
        found = np.where(settled, found, [low, high])
        settled = settled | fits
        if settled.all():
            return np.linspace(found[0], found[1], points, axis=-1)
        low, high = found
        if np.max(np.abs([low - centre, high - centre])) > 150:
            break
    raise IdentificationError(
        f"The posterior of {name} piles up at zero or infinity. Give it a more informative prior."
    )


def spacing(grid: np.ndarray) -> np.ndarray:
    """The width of a grid's cells; a grid of one point, for a known value, has none."""
    return np.ptp(grid, axis=-1) / max(grid.shape[-1] - 1, 1)
