"""Saving and loading results. docs/results.md describes the format."""

import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import xarray as xr

from ..data.errors import StorageError, collecting_warnings, warn
from ..data.panel import is_partitioned
from . import netcdf
from .model import Model
from .record import Record
from .result import Result
from .values import from_plain


@dataclass(frozen=True)
class _StoredModel:
    """A model that is rebuilt on first use, so that opening a file evaluates no formula."""

    family: str
    configuration: dict[str, Any]
    data: xr.Dataset

    @cached_property
    def _restored(self) -> Model:
        if self.family not in Model.families:
            raise StorageError(f"The file holds a {self.family} model, which is not defined here.")
        with collecting_warnings():  # they are on the record already
            return Model.families[self.family]._restore(self.configuration, self.data)

    def __call__(self) -> Model:
        return self._restored


def save(result: Result, path: str | os.PathLike[str], data: bool) -> None:
    header: dict[str, Any] = {
        "record": {f.name: getattr(result.record, f.name) for f in fields(Record)}
    }
    groups = {"estimate": result.estimate, "std_error": result.std_error, "details": result.details}
    if result.draws is not None:
        groups["draws"] = result.draws
    if not data:
        groups = {name: each.drop_dims("unit", errors="ignore") for name, each in groups.items()}
    model = result._model
    if data and isinstance(model, _StoredModel):
        header["model"], groups["data"] = model.configuration, model.data
    elif data and isinstance(model, Model) and is_partitioned(model.data):
        warn("A partitioned panel is not saved, so the file gives no new effects. Pass data=False.")
    elif data and isinstance(model, Model):
        header["model"], groups["data"] = model._configuration(), model.data
        if reason := model._unrestorable(result.record):
            warn(f"The saved result will give tables and plots, but no new effects. {reason}")
    netcdf.write(path, "result", header, groups)


def _restore(header: dict[str, Any], groups: dict[str, xr.Dataset]) -> Result:
    header = from_plain(header)
    record, draws = Record(**header["record"]), groups.get("draws")
    model = (
        _StoredModel(record.family, header["model"], groups["data"]) if "data" in groups else None
    )
    return Result(groups["estimate"], groups["std_error"], record, draws, groups["details"], model)


READERS: dict[str, Callable[[Any, dict[str, xr.Dataset]], Any]] = {"result": _restore}
"""By what a file holds. Higher folders add their own."""


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved ``Result`` or ``Study``. No text in the file is run as code."""
    content, header, groups = netcdf.read(path)
    if content not in READERS:
        raise StorageError(f"{path} holds a {content}, which this version of Hicksian cannot read.")
    try:
        return READERS[content](header, groups)
    except (AttributeError, KeyError, TypeError) as error:
        raise StorageError(f"{path} is damaged: {error}") from error
