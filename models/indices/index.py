"""The public function: checks, and the sums that turn a formula into a Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import OptionError, require_choice, require_count, require_flag
from ...data.markets.cuts import current_sales
from ...data.markets.sales import Sales
from ...inference.labelled.flat import DRAWS
from ...inference.resampling.intervals import tails
from . import diagnostics, elasticities, formulas, multilateral, regional
from .elasticities import Elasticities
from .links import Links
from .terms import Terms, pooled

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
    """The cost of living in a market, 1 in its first period.

    Regions are pooled, unless semi-elasticities are given and some products are sold in some
    regions only. A warning names chain drift, relaunched products and uncertain elasticities.

    Parameters
    ----------
    market : xarray.Dataset
        From ``hx.market``.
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
    level : float
        The coverage of the bands.
    bilateral, window
        For GEKS: "fisher" (default) or "tornqvist", and the periods in a window (default all).

    Returns
    -------
    xarray.Dataset
        Along ``time``: ``index``; ``continuing_goods``, ``continuing_adjustment`` and
        ``net_entry``, which add up to its logarithm; ``entering_share`` and ``exiting_share``; with
        entry and exit, ``entering_elasticity`` and ``exiting_elasticity``; and from draws,
        ``lower``, ``upper``, ``std_error`` and ``draws``.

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
        raise OptionError(f"method={method!r} needs {wanted}{', not both' if given else ''}.")

    sales = current_sales(market, "price_index")
    links = Links.of(sales, bool(chain))
    notes = list(sales.notes())
    if method in formulas.ADJUSTED:
        links.require_continuing()
        [(name, value)] = given.items()
        found = elasticities.matched(name, value, floor, sales, not method.startswith("gsa"))
        variables, remarks = _with_entry_and_exit(links, method, name, found, level)
    else:
        variables, remarks = _of_continuing_goods(links, method, bilateral or "fisher", window)
    notes += remarks
    variables = {"index": np.exp(sum(variables[part] for part in PARTS))} | variables
    attrs = {"method": method, "base": "chained" if chain else "fixed"}
    return xr.Dataset(
        {name: ((*DRAWS, "time")[-x.ndim :], x.copy()) for name, x in variables.items()},
        {"time": sales.periods},
        attrs
        | {"notes": " ".join(filter(None, notes))}
        | ({"level": level} if "lower" in variables else {}),
    )


def _of_continuing_goods(
    links: Links, method: str, bilateral: str, window: int | None
) -> tuple[dict[str, np.ndarray], list[str]]:
    sales = links.sales
    if method == "geks":
        require_choice("bilateral", bilateral, ("fisher", "tornqvist"))
        require_count("window", 2 if window is None else window, least=2)
        formula = formulas.MATCHED[bilateral]
        log_index = multilateral.geks(sales, bilateral, window)
        chained = window is not None and window < links.count
    else:
        links.require_continuing()
        formula = formulas.MATCHED[method]
        log_index = links.accumulate(formula(links))
        chained = links.chain

    messages = diagnostics.relaunches(sales, log_index)
    if chained:
        messages += diagnostics.chain_drift(
            sales, method, log_index, log_index, lambda: formula(_fixed_base(sales))
        )
    variables = dict.fromkeys(PARTS, np.zeros(links.count)) | {PARTS[0]: log_index}
    return variables | _turnover(links), messages


def _with_entry_and_exit(
    links: Links, method: str, name: str, found: Elasticities, level: float
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each part is linear in the inverse elasticities, so draws cost one matrix product."""
    sales = links.sales

    def terms_of(links: Links) -> Terms:
        formula = formulas.ADJUSTED[method](links, found.nested)
        if name == "semi_elasticity" and not sales.sold_everywhere:
            return regional.by_region(sales, links.chain) or pooled(links, formula, found)
        return pooled(links, formula, found)

    def log_index(terms: Terms) -> np.ndarray:
        return np.sum(terms.parts(found.inverse[:, None]), axis=0)[:, 0]

    terms = terms_of(links)
    parts = terms.parts(found.inverse[:, None])
    variables = {part: values[:, 0] for part, values in zip(PARTS, parts, strict=True)}
    for side, total, surplus in (
        ("entering", terms.entering_share, terms.entering @ found.inverse),
        ("exiting", terms.exiting_share, terms.exiting @ found.inverse),
    ):
        variables[f"{side}_elasticity"] = 1 + total / np.where(total > 0, surplus, np.nan)
    if found.draws is not None:
        inverse = np.ascontiguousarray(np.concatenate(found.draws).T)
        draws = np.exp(sum(terms.parts(inverse))).T
        variables["lower"], variables["upper"] = np.nanquantile(draws, tails(level), axis=0)
        variables["std_error"] = np.nanstd(draws, axis=0, ddof=1)
        variables["draws"] = draws.reshape(*found.draws.shape[:2], -1)

    messages = diagnostics.uncertain_elasticities(name, sales, terms, found)
    if links.chain:
        messages += diagnostics.chain_drift(
            sales,
            method,
            variables[PARTS[0]],
            log_index(terms),
            lambda: log_index(terms_of(_fixed_base(sales))),
        )
    notes = [*found.notes, *terms.notes, *messages]
    if method in ("feenstra", "ces") and len(sales.groups[1]) > 1 and not found.nested:
        notes.append("With one sigma, CES takes all products as one group.")
    return variables | _turnover(terms), notes


def _fixed_base(sales: Sales) -> Links:
    links = Links.of(sales, chain=False)
    links.require_continuing()
    return links


def _turnover(source: Links | Terms) -> dict[str, np.ndarray]:
    return {
        "entering_share": np.append(np.nan, source.entering_share[1:]),
        "exiting_share": np.append(np.nan, source.exiting_share[1:]),
    }
