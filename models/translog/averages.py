"""The average partial elasticity of all products, or of each of some groups of them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...data.columns.periods import label
from ...data.errors import DataError, IdentificationError, OptionError, listed
from ...data.markets.sales import Sales, named_products
from ...inference.results.record import Effect
from ..welfare.effects import Elasticity, Quantiles
from ..welfare.subgroups import MISSING, grouping


class Average(NamedTuple):
    """The effect is ``of(semi_elasticities) - 1``."""

    loadings: Any
    like: xr.Dataset
    description: str
    codes: np.ndarray
    """The number of each product's group."""

    def of(self, values: np.ndarray) -> np.ndarray:
        flat = values.reshape(-1, values.shape[-1]) @ self.loadings
        return flat.reshape(*values.shape[:-1], -1)


def average(
    effect: Effect, sales: Sales, share: np.ndarray, survey: np.ndarray | None = None
) -> Average:
    """``survey`` has a weight for each product, which multiplies its share."""
    from scipy.sparse import csr_array

    if not isinstance(effect, Elasticity):
        raise IdentificationError(
            "Translog gives hx.Elasticity('price'). For welfare, pass the result to "
            "hx.price_index(market, 'gsa_translog', semi_elasticity=result)."
        )
    if effect != Elasticity("price", effect.by):
        raise OptionError(
            "Translog has one elasticity, hx.Elasticity('price'), with or without by=."
        )
    survey = np.ones(len(share)) if survey is None else survey
    codes = np.zeros(len(share), dtype=int)
    words = ""
    coords: dict[str, Any] = {}
    if isinstance(effect.by, Quantiles):
        values = sales.by_product(effect.by.variable)
        if values.dtype.kind not in "iuf" or np.isnan(values).any():
            raise OptionError(
                f"Quantiles needs a number for every product in {effect.by.variable}."
            )
        groups = grouping(effect.by, [values], survey)
        codes = np.searchsorted(np.asarray(groups.cuts), values)
        words = groups.description
        coords = {"group": groups.labels}
    elif effect.by == "product":
        codes = np.arange(len(share))
        coords = {"product": sales.products}
    elif effect.by is not None:
        codes, levels = pd.factorize(sales.by_product(effect.by), sort=True)
        names = [label(level) for level in levels]
        if codes.min() < 0:
            names.append(MISSING)
        codes = codes % len(names)
        coords = {"group": names}
        words = f"By {effect.by}."
    totals = np.bincount(codes, survey * share)
    if not totals.all():
        [names] = coords.values()
        raise IdentificationError(
            f"There is no average for {listed(np.array(names)[totals == 0])}: every product there "
            "has weight zero."
        )
    loadings = csr_array((-survey / totals[codes], (np.arange(len(share)), codes)))
    like = xr.Dataset({"effect": (list(coords), totals if coords else 0.0)}, coords)
    description = (
        "The elasticity of quantity to own price, with the base price fixed, at median shares and "
        f"weighted by them. {words}"
    )
    return Average(loadings, like, description.strip(), codes)


def product_weights(sales: Sales, column: str) -> np.ndarray:
    """A column's survey weights, averaging one."""
    given = sales.by_product(column)
    if given.dtype.kind not in "biuf":
        raise DataError(f"The weight {column} must hold numbers.")
    if np.any(bad := ~(np.isfinite(given) & (given >= 0))):
        raise DataError(
            f"The weight {column} is missing, infinite or negative for "
            f"{named_products(sales.products[bad])}."
        )
    if not given.any():
        raise DataError(f"The weight {column} is zero for every product.")
    return given / given.mean()
