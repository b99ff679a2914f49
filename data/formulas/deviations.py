"""Prices as deviations from what each unit usually faces."""

import numpy as np
import xarray as xr

from ..panels.panel import require_panel
from .parsing import Use
from .rows import Rows


def price_deviations(panel: xr.Dataset, price: str, log: bool = False) -> xr.DataArray:
    """A price, or its log, less each unit's mean of it over all the panel's periods.

    Keen buyers shop where prices differ, so a price's level is related to taste. Its deviation is a
    better special regressor (Cooprider, Hoderlein and Wewel 2020). Assign the result to the panel.

    Parameters
    ----------
    panel : xarray.Dataset
        A panel with units.
    price : str
        The column.
    log : bool
        Whether to take its logarithm first.

    Returns
    -------
    xarray.DataArray
        Along ``obs``.
    """
    require_panel(panel, "price_deviations")
    rows = Rows(panel, [Use(price)])
    found = np.full(panel.sizes["obs"], np.nan)
    values = np.log(rows.numbers(price, positive=True)) if log else rows.numbers(price)
    found[rows.positions] = values - rows.unit_mean(values)[rows.unit]
    return xr.DataArray(found, dims="obs", name=f"{price}_deviation")
