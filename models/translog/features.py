"""Products' features as ranks, so that no result depends on their units or their skew."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ...data.columns.periods import label
from ...data.errors import DataError, listed, require_columns
from ...data.files.lines import read_lines
from ...data.files.options import Reading
from ...data.files.readers import Source
from ...data.markets.cuts import current_sales
from ...data.markets.sales import Sales, named_products
from ...data.notes import Extrapolation
from ...data.warning import warn


def table(sales: Sales, names: Sequence[str]) -> pd.DataFrame:
    index = pd.Index(sales.products, name="product")
    return pd.DataFrame({name: sales.by_product(name) for name in names}, index)


def new_products(source: Source, names: Sequence[str], fitted: Sales) -> pd.DataFrame:
    """A table labelled by product, from a market or from a table."""
    if isinstance(source, xr.Dataset) and "obs" in source.dims:
        sales = Sales.of(source, "predict")
        # A part of the fitted market keeps its shares, since the semi-elasticities refer to them.
        shares = table(sales, ["median_share"])
        if not shares.equals(table(fitted, ["median_share"]).reindex(shares.index)):
            sales = current_sales(source, "predict")
        return table(sales, names)
    frame = read_lines(source, Reading(["product"]), names)
    frame = frame.set_index("product") if "product" in frame else frame
    if frame.index.has_duplicates or not len(frame):
        raise DataError("predict needs one row for each new product.")
    return frame


@dataclass(frozen=True, eq=False)
class Scale:
    """A number gives one column of ranks in the market; text gives a column for each category."""

    known: dict[str, np.ndarray]
    """A feature's sorted numbers, or its categories."""

    @classmethod
    def of(cls, products: pd.DataFrame) -> "Scale":
        known = {}
        for name in products:
            values = _values(products, name)
            known[name] = np.sort(values) if values.dtype.kind == "f" else np.unique(values)
        return cls(known)

    @property
    def owners(self) -> list[str]:
        """The feature behind each column."""
        widths = {n: 1 if x.dtype.kind == "f" else len(x) for n, x in self.known.items()}
        return [name for name, width in widths.items() for _ in range(width)]

    def ranks(self, products: pd.DataFrame) -> np.ndarray:
        """(products, columns), between 0 and 1."""
        require_columns(self.known, products.columns)
        columns = [np.empty((len(products), 0))]
        for name, known in self.known.items():
            values = _values(products, name)
            if known.dtype.kind == "f" and values.dtype.kind != "f":
                raise DataError(f"{name} is a number in the market, so it must be one here.")
            if known.dtype.kind == "f":
                places = known.searchsorted(values, "left") + known.searchsorted(values, "right")
                columns.append((places[:, None] + 1) / (2 * len(known) + 2))
                continue
            values = np.array([label(value) for value in values])
            if len(new := np.setdiff1d(values, known)):
                message = (
                    f"The market has no {name} {listed(new)}, so it counts as none of the others."
                )
                warn(Extrapolation(message, name))
            columns.append(values[:, None] == known)
        return np.hstack(columns)


def _values(products: pd.DataFrame, name: str) -> np.ndarray:
    column = products[name]
    if column.dtype.kind == "M":
        column = (column - pd.Timestamp(0)).dt.total_seconds()
    numeric = pd.api.types.is_numeric_dtype(column)
    values = column.to_numpy(float if numeric else object, na_value=np.nan)
    if np.any(missing := ~np.isfinite(values) if numeric else pd.isna(values)):
        raise DataError(
            f"The feature {name} is missing for {named_products(products.index[missing].values)}. "
            "Fill it in, or leave it out of features=."
        )
    if not numeric:
        return np.array([label(value) for value in values])
    fraction, exponent = np.frexp(values)  # equal but for rounding error is a tie
    return np.ldexp(fraction.round(11), exponent)
