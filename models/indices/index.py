"""The public function: checks, and the sums that turn a formula into a Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import OptionError, require_choice, require_count, require_flag
from ...data.sales import Sales
from ...inference.intervals import tails
from ...inference.result import DRAWS
from . import elasticities, formulas, multilateral
from .elasticities import Elasticities
from .links import Links

METHODS = (*formulas.MATCHED, "geks", *formulas.ADJUSTED)
TAKES = {
    "geks": ("bilateral", "window"),
    "feenstra": ("sigma", "floor"),
    "ces": ("sigma", "floor"),
    "symmetric_translog": ("semi_elasticity", "floor"),
    "gsa": ("sigma", "semi_elasticity", "floor"),
    "gsa_translog": ("semi_elasticity", "floor"),
}
PARTS = ("continuing_goods", "continuing_adjustment", "net_entry")


def price_index(
    market: xr.Dataset,
    method: str = "tornqvist",
    chain: bool = True,
    sigma: Any = None,
    semi_elasticity: Any = None,
    *,
    floor: Any = None,
    level: float = 0.95,
    bilateral: str | None = None,
    window: int | None = None,
) -> xr.Dataset:
    """The cost of living in a market, 1 in its first period. Regions are pooled.

    Parameters
    ----------
    method
        On the products sold in both periods: "laspeyres", "paasche", "fisher", "jevons",
        "tornqvist", "sato_vartia" and "geks". With entry and exit: "feenstra" and "ces" (which
        take ``sigma``), "symmetric_translog" and "gsa_translog" (``semi_elasticity``), and "gsa"
        (either).
    chain
        Compare each period with the one before, or else with the first. GEKS is the same both ways.
    sigma, semi_elasticity
        A number, a Series or DataArray by product, or a ``Result``, whose draws give bands. For
        "gsa", ``sigma`` holds the partial elasticities, and may vary by product and time. By
        ``group``, it makes the CES indices nested.
    floor
        A number, or one for each product, to which smaller elasticities are raised with a warning.
    bilateral, window
        For GEKS: "fisher" (default) or "tornqvist", and the periods in a window (default all).

    Returns
    -------
    Along ``time``: ``index``; ``continuing_goods``, ``continuing_adjustment`` and ``net_entry``,
    which add up to its logarithm; ``entering_share`` and ``exiting_share``; with entry and exit,
    ``entering_elasticity`` and ``exiting_elasticity``; and from draws, ``lower``, ``upper``,
    ``std_error`` and ``draws``.

    Examples
    --------
    >>> hx.price_index(cereal, "feenstra", sigma=3)["index"].values[:4].round(3)
    array([1.   , 1.03 , 1.019, 1.01 ])
    """
    require_choice("method", method, METHODS)
    tails(level)
    require_flag("chain", chain)
    given = {"sigma": sigma, "semi_elasticity": semi_elasticity}
    for name, value in (given | {"floor": floor, "bilateral": bilateral, "window": window}).items():
        if value is not None and name not in TAKES.get(method, ()):
            takers = ", ".join(repr(each) for each in TAKES if name in TAKES[each])
            raise OptionError(f"method={method!r} does not use {name}. These do: {takers}.")
    given = {name: value for name, value in given.items() if value is not None}
    if method in formulas.ADJUSTED and len(given) != 1:
        wanted = " or ".join(f"{name}=" for name in TAKES[method][:-1])
        raise OptionError(f"method={method!r} needs {wanted}{', not both' * bool(given)}.")

    sales = Sales.of(market, "price_index")
    links, notes = Links.of(sales, bool(chain)), list(sales.notes())
    variables: dict[str, Any] = dict.fromkeys(PARTS, np.zeros(links.count))
    if method == "geks":
        require_choice("bilateral", bilateral := bilateral or "fisher", ("fisher", "tornqvist"))
        require_count("window", 2 if window is None else window, least=2)
        variables[PARTS[0]] = multilateral.geks(sales, bilateral, window)
    elif method in formulas.MATCHED:
        links.require_continuing()
        variables[PARTS[0]] = links.accumulate(formulas.MATCHED[method](links))
    else:
        links.require_continuing()
        [(name, value)] = given.items()
        found = elasticities.matched(name, value, floor, sales, not method.startswith("gsa"))
        variables = _adjusted(links, formulas.ADJUSTED[method](links, found.nested), found, level)
        notes += found.notes
        if method in ("feenstra", "ces") and len(sales.groups[1]) > 1 and not found.nested:
            notes.append("With one sigma, CES takes all products as one group.")
    variables = {"index": np.exp(sum(variables[part] for part in PARTS))} | variables
    variables["entering_share"], variables["exiting_share"] = (
        np.append(np.nan, share[1:]) for share in (links.entering_share, links.exiting_share)
    )
    attrs = {"method": method, "base": "chained" if chain else "fixed"}
    return xr.Dataset(
        {name: ((*DRAWS, "time")[-x.ndim :], x.copy()) for name, x in variables.items()},
        {"time": sales.periods},
        attrs
        | {"notes": " ".join(filter(None, notes))}
        | ({"level": level} if "lower" in variables else {}),
    )


def _adjusted(
    links: Links, formula: formulas.Adjusted, found: Elasticities, level: float
) -> dict[str, np.ndarray]:
    """Each part is linear in the inverse elasticities, so draws cost one matrix product."""
    from scipy.sparse import coo_array

    def terms(link: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> Any:
        shape = (links.count, len(found.inverse))
        return coo_array((weights * found.scale[rows], (link, found.column[rows])), shape)

    sides = [
        terms(links.link, rows, formula.adjustment / 2) for rows in (links.before, links.after)
    ]
    moving = (links.entry_link, links.entering), (links.exit_link, links.exiting)
    entry, exit = terms(*moving[0], formula.entry), terms(*moving[1], formula.exit)
    entering, exiting = (terms(link, rows, links.national.share[rows]) for link, rows in moving)

    def parts(inverse: np.ndarray) -> list[np.ndarray]:
        """From (columns, draws) to three arrays (periods, draws)."""
        adjustment, net = sides[0] @ inverse + sides[1] @ inverse, exit @ inverse - entry @ inverse
        return [links.accumulate(x) for x in (formula.continuing[:, None], adjustment, net)]

    variables = {
        name: x[:, 0] for name, x in zip(PARTS, parts(found.inverse[:, None]), strict=True)
    }
    for name, total, surplus in (
        ("entering", links.entering_share, entering @ found.inverse),
        ("exiting", links.exiting_share, exiting @ found.inverse),
    ):
        variables[f"{name}_elasticity"] = 1 + total / np.where(total > 0, surplus, np.nan)
    if found.draws is not None:
        draws = np.exp(sum(parts(np.ascontiguousarray(np.concatenate(found.draws).T)))).T
        variables["lower"], variables["upper"] = np.nanquantile(draws, tails(level), axis=0)
        variables["std_error"] = np.nanstd(draws, axis=0, ddof=1)
        variables["draws"] = draws.reshape(*found.draws.shape[:2], -1)
    return variables
