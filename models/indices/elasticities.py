"""The elasticities that a user hands to an index, in whatever form, matched to its rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import (
    IdentificationError,
    IdentificationWarning,
    OptionError,
    counted,
    is_number,
    warn,
)
from ...data.sales import Sales, named_products
from ...inference.result import DRAWS, Result

LIMITS = {"sigma": 1.0, "semi_elasticity": 0.0}
"""What each must exceed, or a good's share would not fall to zero as its price rose."""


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


def matched(name: str, given: Any, floor: Any, sales: Sales, common: bool) -> Elasticities:
    """``name`` is "sigma" or "semi_elasticity"; ``common`` says that products must not differ."""
    national, draws, notes = sales.national, None, []
    if isinstance(given, Result):
        if name not in given.estimate:
            raise OptionError(f"This result has no {name}. Pass that of fit() or sample() itself.")
        own = "variety_sigma" if "variety_sigma" in given.estimate and not common else name
        given, draws = given.estimate[own], None if given.draws is None else given.draws[own]
    values, nested = _on_market(name, given, sales), "group" in getattr(given, "dims", ())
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

    def products(flags: Any) -> str:
        return named_products(sales.products[np.unique(owner[flags])])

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
        values, drawn = (
            np.maximum(values, least),
            None if drawn is None else np.maximum(drawn, least),
        )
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
    return Elasticities(
        column,
        national.share if name == "semi_elasticity" else np.ones(len(column)),
        1 / (values - LIMITS[name]),
        None if drawn is None else 1 / (drawn - LIMITS[name]),
        nested,
        [warn(note, IdentificationWarning) for note in notes],
    )


def _on_market(name: str, given: Any, sales: Sales) -> np.ndarray:
    """A value for each product, or for each national row if it varies in time; draws in front."""
    if is_number(given):
        given = xr.DataArray(float(given))
    elif isinstance(given, Mapping | pd.Series):
        series = pd.Series(given)
        given = xr.DataArray(series.to_numpy(), {"product": series.index.to_numpy()})
    for dim in [
        dim for dim in getattr(given, "dims", ()) if dim not in ("product", "time", *DRAWS)
    ]:
        given = _by_category(name, given, dim, sales)
    allowed = {"product", *DRAWS, *["time"] * (name == "sigma")}
    if not isinstance(given, xr.DataArray) or not set(given.dims) <= allowed & set(given.coords):
        raise OptionError(
            f"{name} must be a number, a Series or DataArray labelled by product, or a Result."
        )
    if given.dtype.kind not in "iuf":
        raise OptionError(f"{name} must hold numbers, not {given.dtype}.")
    labels = {"product": sales.products, "time": sales.periods}
    if any(given.indexes[dim].has_duplicates for dim in given.dims):
        raise OptionError(f"{name} names a product or a period more than once.")
    given = given.reindex({dim: labels[dim] for dim in labels if dim in given.dims})
    if "product" not in given.dims:
        given = given.expand_dims(product=len(sales.products))
    if "time" in given.dims:
        owner, time = sales.national[:2]
        values = given.transpose(..., "product", "time").values[..., owner, time]
    else:
        owner, values = np.arange(len(sales.products)), given.transpose(..., "product").values
    # A bootstrap draw without an estimate stays NaN, as it does in its result.
    if "draw" not in given.dims and not np.isfinite(values).all():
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
    return given.reindex({dim: own}).rename({dim: "product"}).assign_coords(product=sales.products)
