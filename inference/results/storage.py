"""A result as the header and the groups of a file. docs/results.md describes the format."""

import os
from dataclasses import dataclass, fields
from typing import Any

import xarray as xr

from ...data.notes import KINDS, Note
from ..labelled.values import from_plain
from . import netcdf
from .estimates import Estimates
from .record import Record

Header = dict[str, Any]


@dataclass(frozen=True)
class SavedModel:
    """A model as plain values. Without ``data`` it cannot be rebuilt."""

    module: str | None
    """Where the family was defined, or None for one of Hicksian's own."""
    options: dict[str, Any]
    data: xr.Dataset | None


def save(
    result: Estimates, model: SavedModel | None, path: str | os.PathLike[str], with_units: bool
) -> None:
    record = result.record
    plain = [each.name for each in fields(Record) if each.name != "estimator"]
    header: Header = {
        "record": {name: getattr(record, name) for name in plain},
        "notes": [{"kind": type(note).__name__, "facts": note.facts} for note in record.notes],
    }
    groups = {"estimate": result.estimate, "std_error": result.std_error, "details": result.details}
    if result.draws is not None:
        groups["draws"] = result.draws
    if not with_units:
        groups = {
            name: each.drop_dims(["unit", "obs"], errors="ignore") for name, each in groups.items()
        }
    if model is not None and model.module is not None:
        header["module"] = model.module
    if model is not None and model.data is not None:
        header["model"] = model.options
        groups["data"] = model.data
    netcdf.write(path, "result", header, groups)


def restore(header: Header, groups: dict[str, xr.Dataset]) -> tuple[Estimates, SavedModel]:
    """The record's method is known by name only."""
    header = from_plain(header)
    saved = dict(header["record"])
    messages = saved.pop("notes", ())
    # Format 1 kept the notes' words alone.
    kinds = header.get("notes", [{}] * len(messages))
    notes = tuple(map(_note, messages, kinds))
    record = Record(notes=notes, **saved)
    estimates = Estimates(
        groups["estimate"], groups["std_error"], record, groups.get("draws"), groups["details"]
    )
    options = header["model"] if "data" in groups else {}
    return estimates, SavedModel(header.get("module"), options, groups.get("data"))


def _note(message: str, described: Header) -> Note:
    if described.get("kind") not in KINDS:
        return Note(message)
    return KINDS[described["kind"]](message, **described["facts"])
