"""The variables of a Dataset as one flat array, and the name of each of its values."""

import itertools
from collections.abc import Iterable

import numpy as np
import xarray as xr

from ...data.columns.periods import label

DRAWS = ("chain", "draw")


def flatten(data: xr.Dataset, like: xr.Dataset | None = None) -> np.ndarray:
    """Lay the variables end to end. Dimensions that ``like`` lacks (draws) stay in front."""
    pieces = []
    for name, template in (data if like is None else like).data_vars.variables.items():
        values = data[name].transpose(..., *template.dims).values
        pieces.append(values.reshape(*values.shape[: values.ndim - template.ndim], template.size))
    return np.concatenate(pieces, axis=-1)


def unflatten(values: np.ndarray, like: xr.Dataset, leading: Iterable[str] = ()) -> xr.Dataset:
    """Undo ``flatten``, naming the leading dimensions."""
    variables = {}
    start = 0
    leading = tuple(leading)
    for name, template in like.data_vars.variables.items():
        piece = values[..., start : start + template.size]
        shape = values.shape[:-1] + template.shape
        variables[name] = ((*leading, *template.dims), piece.reshape(shape))
        start += template.size
    numbered = {dim: np.arange(size) for dim, size in zip(leading, values.shape, strict=False)}
    return xr.Dataset(variables, {**numbered, **like.coords})


def labels(data: xr.Dataset) -> list[str]:
    """``coef[log(price)]``, ``noise_sd``: a name for each value, in the manner of ArviZ."""
    names = []
    for name, variable in data.data_vars.items():
        axes = [[_coordinate(value) for value in variable[dim].values] for dim in variable.dims]
        cells = itertools.product(*axes)
        names += [f"{name}[{', '.join(cell)}]" if cell else str(name) for cell in cells]
    return names


def _coordinate(value: object) -> str:
    return f"{value:.8g}" if isinstance(value, float) and not value.is_integer() else label(value)


def pooled_chains(draws: xr.Dataset) -> dict[str, np.ndarray]:
    """Each variable with all its chains end to end."""
    return {str(name): np.concatenate(each.values) for name, each in draws.items()}
