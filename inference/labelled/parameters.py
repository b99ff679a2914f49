"""Parameters that a user gives to ``simulate``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import OptionError, listed, require_choice
from .matching import by_label

Coords = Mapping[str, Sequence[Any] | np.ndarray]
Layout = Mapping[str, Coords]
"""For each parameter, the labels of each of its dimensions."""
Given = Mapping[Any, Any] | None
"""Parameters by name: a dictionary or a Dataset."""


def given_arrays(
    given: Given, layout: Layout, implied: Sequence[str] = ()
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
        if isinstance(value, xr.DataArray) and set(value.dims) == set(coords):
            value = value.transpose(*coords)
        if (with_labels := by_label(name, value)) is not None:
            value = with_labels.in_order(name, coords)
        array = np.asarray(value, dtype=float)
        shape = tuple(map(len, coords.values()))
        if array.shape not in ((), shape) or not np.isfinite(array).all():
            raise OptionError(f"{name} must be one finite number or have shape {shape}.")
        if name.endswith("_sd") and not name.startswith("log_") and array.min() < 0:
            raise OptionError(f"{name} cannot be negative.")
        arrays[name] = np.broadcast_to(array, shape).copy()
    return arrays


def labelled(arrays: Mapping[str, Any], layout: Layout, leading: Sequence[str] = ()) -> xr.Dataset:
    """Arrays as a Dataset, under any ``leading`` dimensions such as chain and draw."""
    variables = {name: ((*leading, *layout[name]), arrays[name]) for name in arrays}
    data = xr.Dataset(
        variables, {dim: labels for name in arrays for dim, labels in layout[name].items()}
    )
    return data.assign_coords({dim: np.arange(data.sizes[dim]) for dim in leading})


def shapes_of(layout: Layout) -> dict[str, tuple[int, ...]]:
    return {name: tuple(map(len, coords.values())) for name, coords in layout.items()}
