"""Parameters that a user gives to ``simulate``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.errors import OptionError, listed, require_choice

Coords = Mapping[str, Sequence[Any] | np.ndarray]


def given_arrays(
    given: Any, layout: Mapping[str, Coords], implied: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """Each parameter in the order of its ``layout``, matched by label where it has labels.

    ``implied`` names what a result reports beside its parameters, and so follows from them.
    """
    if given is not None and not isinstance(given, Mapping):
        raise OptionError(f"parameters must be a dictionary with keys among {listed(layout)}.")
    arrays = {}
    for name, value in (given or {}).items():
        if name in implied and isinstance(given, xr.Dataset):
            continue
        require_choice("parameter", name, layout)
        coords = layout[name]
        if isinstance(value, Mapping | pd.Series) and len(coords) == 1:
            value = xr.DataArray(
                list(dict(value).values()), {next(iter(coords)): list(value.keys())}
            )
        if isinstance(value, xr.DataArray) and value.ndim:
            if {d: set(value[d].values) for d in value.dims} != {
                d: set(c) for d, c in coords.items()
            }:
                labels = listed(label for coord in coords.values() for label in coord)
                raise OptionError(f"{name} must be one number, or be labelled by: {labels}.")
            value = value.sel(coords).transpose(*coords)
        array, shape = np.asarray(value, dtype=float), tuple(map(len, coords.values()))
        if array.shape not in ((), shape) or not np.isfinite(array).all():
            raise OptionError(f"{name} must be one finite number or have shape {shape}.")
        if name.endswith("_sd") and not name.startswith("log_") and array.min() < 0:
            raise OptionError(f"{name} cannot be negative.")
        arrays[name] = np.broadcast_to(array, shape).copy()
    return arrays


def labelled(
    arrays: Mapping[str, Any], layout: Mapping[str, Coords], leading: Sequence[str] = ()
) -> xr.Dataset:
    """Arrays as a Dataset, under any ``leading`` dimensions such as chain and draw."""
    variables = {name: ((*leading, *layout[name]), arrays[name]) for name in arrays}
    data = xr.Dataset(
        variables, {dim: labels for name in arrays for dim, labels in layout[name].items()}
    )
    return data.assign_coords({dim: np.arange(data.sizes[dim]) for dim in leading})
