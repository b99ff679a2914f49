"""Do a household's choices fit one stable preference?"""

import numpy as np
import xarray as xr

from ..data.columns.precision import SAMPLE_ROWS, storage_errors
from ..data.errors import DataError
from ..data.formulas.parsing import Use
from ..data.formulas.rows import Rows
from ..data.panels.panel import goods, require_panel
from ..inference.running.parallel import slices

ROUNDING = 1e-9
SINGLE_ROUNDING = 1e-6


def weak_axiom(panel: xr.Dataset) -> xr.Dataset:
    """Count each unit's violations of the weak axiom of revealed preference.

    A pair of periods violates it when each period's bundle was affordable in the other, and the
    bundles differ. Bundles are ``share * expenditure / price``, imputed prices included.

    Parameters
    ----------
    panel : xarray.Dataset
        With the share and the price of every good, and expenditure.

    Returns
    -------
    xarray.Dataset
        ``violations(unit)`` and ``pairs(unit)``, and ``share_violating``: the share with any
        violation, among the units that have a pair of periods.
    """
    require_panel(panel, "weak_axiom")
    names = goods(panel)
    if len(names) < 2:
        raise DataError("The weak axiom needs two or more goods, each with a price and a share.")
    wanted = ["expenditure", *(f"{stem}_{name}" for name in names for stem in ("price", "share"))]
    rows = Rows(panel, map(Use, wanted))
    price = np.column_stack([rows.numbers(f"price_{name}", positive=True) for name in names])
    share = np.column_stack([rows.numbers(f"share_{name}") for name in names])
    if np.any(partial := np.abs(share.sum(axis=1) - 1) > 0.01):
        raise DataError(
            f"The shares do not add up to one in {rows.describe(partial)}. "
            "The weak axiom needs the share and the price of every good in the budget."
        )
    bundle = share * rows.numbers("expenditure", positive=True)[:, None] / price
    # A bundle that is bought twice must not differ by how its numbers were stored.
    is_narrow = any(
        storage_errors(column[:SAMPLE_ROWS])[0].any() for column in (*price.T, *share.T)
    )
    rounding = SINGLE_ROUNDING if is_narrow else ROUNDING
    violations = np.zeros(len(rows.units), dtype=int)
    for count in np.unique(rows.counts):
        alike = np.flatnonzero(rows.counts == count)
        for part in slices(len(alike), 2**22 // (count**2 * len(names))):
            own = rows.starts[alike[part], None] + np.arange(count)
            violations[alike[part]] = _violations(price[own], bundle[own], rounding)
    pairs = rows.counts * (rows.counts - 1) // 2
    if not pairs.any():
        raise DataError("The weak axiom compares periods, but no unit has more than one.")
    variables = {"violations": ("unit", violations), "pairs": ("unit", pairs)}
    return xr.Dataset(
        variables | {"share_violating": ((), np.mean(violations[pairs > 0] > 0))},
        {"unit": rows.units},
        {"notes": " ".join(rows.notes)},
    )


def _violations(price: np.ndarray, bundle: np.ndarray, rounding: float) -> np.ndarray:
    """Both are (units, periods, goods)."""
    cost = price @ bundle.mT
    affordable = cost <= np.einsum("itt->it", cost)[..., None] * (1 + rounding)
    differ = ~np.isclose(bundle[:, :, None], bundle[:, None], rtol=rounding, atol=0).all(axis=-1)
    return np.sum(affordable & affordable.mT & differ, axis=(1, 2)) // 2
