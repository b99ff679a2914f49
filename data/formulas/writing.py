"""The usual formulas of demand, written out from a panel's columns."""

from collections.abc import Sequence

import xarray as xr

from ..columns.names import respellings
from ..errors import DataError, listed, require_columns, require_count
from ..panels.panel import columns, goods, is_partitioned
from .parsing import expressions, quoted, split


def share_formula(
    panel: xr.Dataset, good: str, degree: int = 1, others: Sequence[str] | None = None
) -> str:
    """The share of one good on every log price and on log expenditure.

    Parameters
    ----------
    panel : xarray.Dataset
        With columns such as ``share_soda``, ``price_soda`` and ``expenditure``.
    good : str
        The good whose share is the outcome.
    degree : int
        Above 1, the good's own log price and log expenditure enter as polynomials.
    others : sequence of str, optional
        The other goods whose prices enter; by default every ``price_...`` does.

    Returns
    -------
    str

    Examples
    --------
    >>> hx.share_formula(groceries, "soda", others=["milk"])
    'share_soda ~ log(price_soda) + log(price_milk) + log(expenditure)'
    """
    require_count("degree", degree)
    if is_partitioned(panel):
        panel = xr.Dataset({name: ("obs", []) for name in panel.columns})
    if not isinstance(panel, xr.Dataset):
        raise DataError("share_formula needs a panel. Make one with hx.panel(data, unit, time).")
    priced = goods(panel)
    spelt = respellings([good], priced)
    priced = [spelt.get(name, name) for name in priced]
    if good not in priced and priced:
        raise DataError(f"The data have no price_{good}. The goods are: {listed(priced, 40)}.")
    require_columns([f"share_{good}", f"price_{good}", "expenditure"], columns(panel))
    others = priced if others is None else [others] if isinstance(others, str) else others
    prices = [f"price_{name}" for name in dict.fromkeys([good, *others])]
    require_columns(prices, columns(panel))
    terms = [f"log({quoted(name)})" for name in (*prices, "expenditure")]
    powers = [f"I({term} ** {n})" for term in (terms[0], terms[-1]) for n in range(2, degree + 1)]
    return f"{quoted(f'share_{good}')} ~ {' + '.join(terms + powers)}"


def dictionary_formula(
    panel: xr.Dataset,
    good: str,
    degree: int = 4,
    others: Sequence[str] | None = None,
    covariates: str | Sequence[str] = (),
) -> str:
    """The dictionary of Chernozhukov, Hausman and Newey (2019), for ``SparseDemand``.

    It has every log price and its square, and polynomials in the good's own log price and in log
    expenditure. Powers are of centred logs, so that results do not depend on units.

    Parameters
    ----------
    panel : xarray.Dataset
        With columns such as ``share_soda``, ``price_soda`` and ``expenditure``.
    good : str
        The good whose share is the outcome.
    degree : int
        The degree of the two polynomials.
    others : sequence of str, optional
        The other goods whose prices enter; by default all.
    covariates : str or sequence of str
        Columns that enter alone and times log expenditure.

    Returns
    -------
    str
    """
    require_count("degree", degree)
    linear = share_formula(panel, good, 1, others)
    covariates = [covariates] if isinstance(covariates, str) else covariates
    require_columns(covariates, columns(panel))
    own, *prices, budget = [part.text for part in expressions(split(linear)[1]) if part.uses]
    degrees = {own: degree, budget: degree} | dict.fromkeys(prices, min(degree, 2))
    terms = [f"I(center({x}) ** {n})" for x, most in degrees.items() for n in range(2, most + 1)]
    terms += [f"{name} + {name}:center({budget})" for name in map(quoted, covariates)]
    return " + ".join([linear, *terms])
