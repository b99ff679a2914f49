"""Saving and loading results. docs/results.md describes the format."""

import os
import warnings
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import xarray as xr

from ..data.errors import HicksianWarning, StorageError, warn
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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HicksianWarning)  # they are on the record already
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
    model = result._model
    if data and isinstance(model, _StoredModel):
        header["model"], groups["data"] = model.configuration, model.data
    elif data and isinstance(model, Model):
        header["model"], groups["data"] = model._configuration(), model.data
        if reason := model._unrestorable(result.record):
            warn(f"The saved result will give tables and plots, but no new effects. {reason}")
    netcdf.write(path, "result", header, groups)


def load(path: str | os.PathLike[str]) -> Result:
    """Open a file that ``Result.save`` wrote. No text in the file is run as code."""
    content, header, groups = netcdf.read(path)
    if content != "result":
        raise StorageError(f"{path} holds a {content}, not a result.")
    try:
        header = from_plain(header)
        record = Record(**header["record"])
        model = (
            _StoredModel(record.family, header["model"], groups["data"])
            if "data" in groups
            else None
        )
        draws = groups.get("draws")
        return Result(
            groups["estimate"], groups["std_error"], record, draws, groups["details"], model
        )
    except (KeyError, TypeError) as error:
        raise StorageError(f"{path} is damaged: {error}") from error
