"""Any Dataset into netCDF and back unchanged, and files that are whole or not there at all."""

import io
import json
import os
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import StorageError, TooLargeError
from ...data.limits import require_memory
from ..labelled.values import to_plain

FORMAT_VERSION = 2
UNWRITABLE = re.compile(r"[\x00\ud800-\udfff]")
"""HDF5's text cannot hold a NUL, and UTF-8 cannot hold half of a surrogate pair."""


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary name to write to, which takes the place of ``path`` only on success."""
    target = Path(path).expanduser()
    target = target.resolve() if target.is_symlink() else target
    if target.is_dir():
        raise StorageError(f"{target} is a folder. Name a file in it.")
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    if not target.parent.is_dir():
        raise StorageError(f"Cannot write {target}: there is no folder {target.parent}.")
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)  # a private file stays private
        temporary.replace(target)
    except OSError as error:
        raise StorageError(f"Cannot write {target}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def write(
    path: str | os.PathLike[str],
    content: str,
    header: Mapping[str, object],
    groups: Mapping[str, xr.Dataset],
) -> None:
    """Write groups and a plain ``header``. ``content`` says what sort of thing the file holds."""
    from importlib.metadata import version

    import h5netcdf

    attrs = {"format_version": FORMAT_VERSION, "hicksian_version": version("hicksian")}
    root = xr.Dataset(attrs=attrs | {"content": content, "header": _json(header)})
    encoded = {"/": root, **{name: _encode(group) for name, group in groups.items()}}
    # HDF5 cannot close a file on a full disk, and may then crash, so it writes to memory.
    whole = io.BytesIO()
    with h5netcdf.File(whole, "w") as file:
        # Not to_netcdf, which asks an open Dask client for a lock that a buffer cannot have.
        for name, group in encoded.items():
            group.dump_to_store(xr.backends.H5NetCDFStore(file, group=name, mode="w"))
    with replacing(path) as temporary:
        temporary.write_bytes(whole.getbuffer())


def read(path: str | os.PathLike[str]) -> tuple[str, Any, dict[str, xr.Dataset]]:
    """The content, header and groups that ``write`` wrote."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise StorageError(f"There is no file {source}.")
    try:
        with xr.open_datatree(source, engine="h5netcdf", decode_cf=False) as tree:
            if not {"format_version", "hicksian_version"} <= tree.attrs.keys():
                raise StorageError(f"{source.name} is a netCDF file, but Hicksian did not save it.")
            if tree.attrs["format_version"] > FORMAT_VERSION:
                raise StorageError(
                    f"{source.name} has format {tree.attrs['format_version']}, and this version "
                    f"of Hicksian reads up to {FORMAT_VERSION}. Upgrade Hicksian."
                )
            require_memory(tree.nbytes / 4, f"Loading {source.name}", "Save it with data=False.")
            groups = {
                name: _decode(node.to_dataset().load()) for name, node in tree.children.items()
            }
            return tree.attrs["content"], json.loads(tree.attrs["header"]), groups
    except TooLargeError:
        raise
    except (OSError, LookupError, TypeError, ValueError, RuntimeError) as error:
        raise StorageError(f"{source.name} is damaged, or Hicksian did not save it.") from error


def _json(value: object) -> str:
    return json.dumps(to_plain(value), default=str)


def _name(name: object) -> str:
    return quote(str(name), safe="").replace(".", "%2E") or "%"


def _has_unwritable_text(values: np.ndarray) -> bool:
    text = "".join(value for value in values.ravel().tolist() if isinstance(value, str))
    return bool(UNWRITABLE.search(text))


def _encode(data: xr.Dataset) -> xr.Dataset:
    """netCDF has no booleans, missing text, mixed labels or slashes in names."""
    stacked = {
        str(k): list(v.names) for k, v in data.indexes.items() if v.nlevels > 1 and k in data.dims
    }
    data = data.reset_index(list(stacked))
    variables = {}
    for name, variable in data.variables.items():
        values = variable.values
        dims = tuple(map(_name, variable.dims))
        attrs = {"attrs": _json(variable.attrs), "numpy_dtype": values.dtype.str}
        if values.dtype.kind in "mM":
            values = values.view(np.int64)
        elif values.dtype.kind == "b":
            values = values.astype(np.int8)
        elif values.dtype.kind in "OU" and _has_unwritable_text(values):
            # JSON escapes any character. Each value is a level: pandas' hashing ends at a NUL.
            attrs["levels"] = _json(values.ravel())
            codes = np.where(pd.isna(values).ravel(), -1, np.arange(values.size))
            values = codes.reshape(values.shape)
        elif (
            values.dtype.kind == "O" and pd.api.types.infer_dtype(values, skipna=False) != "string"
        ):
            codes, levels = pd.factorize(values.ravel())
            values = codes.reshape(values.shape)
            attrs["levels"] = _json(list(levels))
        encoding: dict[str, Any] = {}
        if values.size > 1 and values.dtype.kind in "iuf":
            # With a checksum, a damaged byte is an error and not another number.
            encoding = {"fletcher32": True} | (
                {"zlib": True, "complevel": 1} if values.size > 1000 else {}
            )
        variables[_name(name)] = xr.Variable(dims, values, attrs, encoding)
    layout = {"order": list(data.variables), "coords": list(data.coords), "stacked": stacked}
    return xr.Dataset(variables, attrs={"attrs": _json(data.attrs), "layout": _json(layout)})


def _decode(stored: xr.Dataset) -> xr.Dataset:
    layout = json.loads(stored.attrs["layout"])
    variables = {}
    for name in layout["order"]:
        variable = stored.variables[_name(name)]
        values = variable.values
        dtype = np.dtype(variable.attrs["numpy_dtype"])
        if "levels" in variable.attrs:
            levels = pd.Series([*json.loads(variable.attrs["levels"]), np.nan], dtype=object)
            values = levels.to_numpy()[values]
        values = values.view(dtype) if dtype.kind in "mM" else np.asarray(values, dtype)
        dims = tuple(unquote(str(dim)) for dim in variable.dims)
        variables[name] = xr.Variable(dims, values, json.loads(variable.attrs["attrs"]))
    data = xr.Dataset(variables, attrs=json.loads(stored.attrs["attrs"]))
    return data.set_coords(layout["coords"]).set_index(layout["stacked"])
