"""The numbers of an estimator from elsewhere, as the Datasets of a result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import OptionError, listed
from ..labelled.flat import labels


def datasets(
    estimate: Any, std_error: Any, draws: Any
) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset | None]:
    """Errors and draws are matched to the estimate by label, never by position."""
    if (std_error is None) == (draws is None):
        raise OptionError("Give either std_error or draws.")
    like = _dataset("estimate", estimate, False)
    if draws is None:
        errors = _matched("std_error", _dataset("std_error", std_error, False), like)
        if any((each < 0).any() for each in errors.values()):
            raise OptionError("std_error cannot be negative.")
        return like, errors, None
    found = _dataset("draws", draws, True)
    if not all("draw" in each.dims for each in found.values()):
        raise OptionError("Every variable of draws needs the dimension draw.")
    found = _matched("draws", found if "chain" in found.dims else found.expand_dims("chain"), like)
    found = found.assign_coords({dim: np.arange(found.sizes[dim]) for dim in ("chain", "draw")})
    return like, found.std(("chain", "draw"), ddof=1), found.transpose("chain", "draw", ...)


def _dataset(what: str, given: Any, drawn: bool) -> xr.Dataset:
    given = {"coef": given} if isinstance(given, pd.Series | pd.DataFrame) else given
    if not isinstance(given, Mapping) or not len(given):
        raise OptionError(f"{what} must be a Series by term, a dictionary or a Dataset.")
    variables = {}
    leading = ["draw"] if drawn else []
    for name, value in given.items():
        if isinstance(value, pd.DataFrame if drawn else pd.Series):
            terms = list(map(str, value.columns if drawn else value.index))
            value = xr.DataArray(value.to_numpy(), {"term": terms}, [*leading, "term"])
        elif not isinstance(value, xr.DataArray):
            if np.ndim(value) != drawn:
                raise OptionError(f"{name} in {what} needs labels: use a Series or a DataArray.")
            value = xr.DataArray(np.asarray(value), dims=leading)
        if value.dtype.kind not in "iuf":
            raise OptionError(f"{name} in {what} must hold numbers.")
        variables[str(name)] = value.astype(float)
    try:
        return xr.Dataset(
            dict(zip(variables, xr.align(*variables.values(), join="exact"), strict=True))
        )
    except ValueError as error:
        raise OptionError(f"The variables of {what} label a dimension differently.") from error


def _matched(what: str, found: xr.Dataset, like: xr.Dataset) -> xr.Dataset:
    one = found.isel(chain=0, draw=0, drop=True, missing_dims="ignore")
    if sorted(labels(one)) != sorted(labels(like)):
        raise OptionError(f"{what} has {listed(labels(one))}, but estimate {listed(labels(like))}.")
    return found[list(like)].reindex_like(like)
