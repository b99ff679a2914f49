"""The elasticities that a user hands to an index, in whatever form, matched to its rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...data.columns.labels import tidy_label
from ...data.columns.periods import label
from ...data.errors import (
    IdentificationError,
    OptionError,
    StorageError,
    counted,
    is_number,
)
from ...data.markets.sales import Sales, named_products
from ...data.notes import UncertainElasticity
from ...data.warning import warn
from ...inference.labelled.flat import DRAWS
from ...inference.results.result import Result

LIMITS = {"sigma": 1.0, "semi_elasticity": 0.0}
"""What each must exceed, or a good's share would not fall to zero as its price rose."""


class Uncertainty(NamedTuple):
    """By product."""

    value: np.ndarray
    std_error: np.ndarray
    change: np.ndarray
    """How far the inverse could plausibly be from its estimate."""


class Elasticities(NamedTuple):
    """``1 / (elasticity - 1)`` in each national row is ``scale * inverse[column]``."""

    column: np.ndarray
    scale: np.ndarray
    inverse: np.ndarray
    draws: np.ndarray | None
    """(chain, draw, column) of the inverse."""
    nested: bool
    """Whether they were given by group."""
    notes: list[str]
    uncertainty: Uncertainty | None


def matched(name: str, given: Any, floor: Any, sales: Sales, common: bool) -> Elasticities:
    """``name`` is "sigma" or "semi_elasticity"; ``common`` says that products must not differ."""
    national = sales.national
    draws = None
    notes = []
    errors = None
    if isinstance(given, Result):
        if name not in given.estimate:
            raise OptionError(f"This result has no {name}. Pass that of fit() or sample() itself.")
        own = "variety_sigma" if "variety_sigma" in given.estimate and not common else name
        errors = given.std_error[own]
        if name == "semi_elasticity":
            notes += _other_shares(given, sales)
        draws = None if given.draws is None else given.draws[own]
        given = given.estimate[own]
    values = _on_market(name, given, sales)
    nested = "group" in getattr(given, "dims", ())
    if (
        common
        and not (nested and name == "sigma")
        and not np.allclose(values, values[0], rtol=1e-12, atol=0)
    ):
        other = "gsa" if name == "sigma" else "gsa_translog"
        raise OptionError(f"This index takes one {name} for all products. Use method={other!r}.")
    by_row = isinstance(given, xr.DataArray) and "time" in given.dims
    column = np.arange(len(national.product)) if by_row else national.product
    owner = national.product if by_row else np.arange(len(sales.products))
    drawn = None if draws is None else _on_market(name, draws, sales)

    def products(flags: np.ndarray | np.bool) -> str:
        return named_products(sales.products[np.unique(owner[flags])])

    least = np.full(len(values), LIMITS[name])
    if floor is not None:
        least = _on_market("floor", floor, sales)[owner]
        if least.min() <= LIMITS[name]:
            raise OptionError(f"A floor for {name} must be above {LIMITS[name]:g}.")
        if np.any(values < least):
            notes.append(f"{name} was raised to the floor for {products(values < least)}.")
        if drawn is not None and np.any(drawn < least):
            notes.append(
                f"{np.mean(drawn < least):.1%} of its drawn values were raised to the floor."
            )
        values = np.maximum(values, least)
        drawn = None if drawn is None else np.maximum(drawn, least)
    remedy = "Set floor= to the least value that you believe, or pass the posterior of sample()."
    if np.any(values <= LIMITS[name]):
        raise IdentificationError(
            f"{name} is {LIMITS[name]:g} or less for {products(values <= LIMITS[name])}, so no "
            f"price would drive them out, and the index is undefined. {remedy}"
        )
    if drawn is not None and np.any(bad := drawn <= LIMITS[name]):
        notes.append(
            f"There are no bands: in {counted(int(bad.any(axis=-1).sum()), 'draw')}, {name} is "
            f"{LIMITS[name]:g} or less for some of {products(bad.any(axis=(0, 1)))}. {remedy}"
        )
        drawn = None
    if drawn is not None and np.any(lacking := np.isnan(drawn).all(axis=(0, 1))):
        notes.append(f"There are no bands: {name} has no standard error for {products(lacking)}.")
        drawn = None
    return Elasticities(
        column,
        national.share if name == "semi_elasticity" else np.ones(len(column)),
        1 / (values - LIMITS[name]),
        None if drawn is None else 1 / (drawn - LIMITS[name]),
        nested,
        [warn(UncertainElasticity(note)) for note in notes],
        None if by_row else _uncertainty(name, values, errors, least, sales),
    )


def _uncertainty(
    name: str, values: np.ndarray, errors: xr.DataArray | None, least: np.ndarray, sales: Sales
) -> Uncertainty | None:
    excess = values - LIMITS[name]
    if errors is None:
        # Bare numbers are the user's to choose, unless one stands out as nearly at the limit.
        per_share = excess
        if name == "semi_elasticity":
            per_share = excess / sales.by_product("median_share")
        outlying = (per_share < np.median(per_share) / 15) & (excess < np.median(excess) / 15)
        outlying &= values > least
        if not outlying.any():
            return None
        return Uncertainty(values, np.full(len(values), np.nan), np.where(outlying, 1 / excess, 0))
    std_error = _on_market(name, errors, sales, complete=False)
    margin = 2 * np.where(np.isnan(std_error), np.inf, std_error)
    # The inverse has no bound near the limit, so the lower value stops halfway there.
    lower = np.maximum(excess - margin, np.maximum(excess / 2, least - LIMITS[name]))
    change = np.maximum(1 / lower - 1 / excess, 1 / excess - 1 / (excess + margin))
    return Uncertainty(values, std_error, change)


def _other_shares(result: Result, sales: Sales) -> list[str]:
    """A warning if the semi-elasticities were estimated on shares of some other total."""
    try:
        fitted = result.model.data
    except StorageError:
        return []
    if "median_share" not in fitted or fitted["share"].variable.equals(
        sales.data["share"].variable
    ):
        return []
    same_sales = np.isclose(fitted["expenditure"].sum(), sales.data["expenditure"].sum(), atol=0)
    if (
        same_sales
        and len(sales.regions) == 1
        and not Sales.of(fitted, "price_index").sold_everywhere
    ):
        return [
            "semi_elasticity refers to shares in the regions where a product is sold, but this "
            "market pools them with regions where it is not. Give the same region= in hx.market."
        ]
    keys = ["product", "time"]
    if "region" in fitted.coords and "region" in sales.data.coords:
        keys.append("region")
    theirs, ours = (
        pd.Series(each["share"].values).groupby([each[key].values for key in keys]).mean()
        for each in (fitted, sales.data)
    )
    shared = theirs.reindex(ours.index).dropna()
    ratio = ours[shared.index].sum() / shared.sum() if len(shared) else 1.0
    if abs(np.log(ratio)) < 0.1:
        return []
    return [
        f"The same sales have {ratio:.3g} times the share here that they had in the market where "
        "semi_elasticity was estimated, and a semi-elasticity refers to those shares. Fit "
        "hx.Translog to this market, or multiply the estimates by that ratio."
    ]


def _on_market(name: str, given: Any, sales: Sales, complete: bool = True) -> np.ndarray:
    """A value for each product, or for each national row if it varies in time; draws in front."""
    if is_number(given):
        given = xr.DataArray(float(given))
    elif isinstance(given, Mapping | pd.Series):
        series = pd.Series(given)
        # As from result.estimate["sigma"].to_series(), which may be by group.
        dim = series.index.name
        if dim not in sales.data.variables or dim in ("time", "unit"):
            dim = "product"
        given = xr.DataArray(series.to_numpy(), {dim: series.index.to_numpy()})
    for dim in [
        dim for dim in getattr(given, "dims", ()) if dim not in ("product", "time", *DRAWS)
    ]:
        given = _by_category(name, given, dim, sales)
    allowed = {"product", *DRAWS}
    if name == "sigma":
        allowed.add("time")
    if not isinstance(given, xr.DataArray) or not set(given.dims) <= allowed & set(given.coords):
        raise OptionError(
            f"{name} must be a number, a Series or DataArray labelled by product, or a Result."
        )
    if given.dtype.kind not in "iuf":
        raise OptionError(f"{name} must hold numbers, not {given.dtype}.")
    if any(given.indexes[dim].has_duplicates for dim in given.dims):
        raise OptionError(f"{name} names a product or a period more than once.")
    if "product" in given.dims:
        given = _by_label(name, given, "product", sales.products)
    if "time" in given.dims:
        given = given.reindex(time=sales.periods)
    if "product" not in given.dims:
        given = given.expand_dims(product=len(sales.products))
    if "time" in given.dims:
        owner, time = sales.national[:2]
        values = given.transpose(..., "product", "time").values[..., owner, time]
    else:
        owner = np.arange(len(sales.products))
        values = given.transpose(..., "product").values
    # A bootstrap draw without an estimate stays NaN, as it does in its result.
    if complete and "draw" not in given.dims and not np.isfinite(values).all():
        lacking = named_products(sales.products[np.unique(owner[~np.isfinite(values)])])
        raise OptionError(
            f"{name} has no value for {lacking}. Check that the labels are of the market's type; "
            "Translog.predict gives values for new products."
        )
    return values.astype(float)


def _by_category(name: str, given: xr.DataArray, dim: str, sales: Sales) -> xr.DataArray:
    """From values by group, or by another column that is constant within a product."""
    if dim == "region" and len(sales.regions) > 1:
        raise OptionError(
            f"{name} differs by region, which an index pools. Pick one region's rows."
        )
    if dim not in sales.data.variables or dim not in given.coords:
        raise OptionError(f"{name} varies along {dim}, which the market does not have.")
    own = sales.by_product(dim)
    given = _by_label(name, given, dim, own)
    return given.rename({dim: "product"}).assign_coords(product=sales.products)


def _by_label(name: str, given: xr.DataArray, dim: str, wanted: np.ndarray) -> xr.DataArray:
    """In the order of ``wanted``. Failing an exact match, labels are compared as text."""
    index = given.indexes[dim]
    if not pd.Index(wanted).isin(index).all():
        index = pd.Index([tidy_label(label(each)) for each in index])
        wanted = np.array([tidy_label(label(each)) for each in wanted], dtype=object)
    if index.has_duplicates:
        raise OptionError(f"{name} names a {dim} more than once.")
    return given.assign_coords({dim: index.to_numpy()}).reindex({dim: wanted})
