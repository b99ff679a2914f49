"""Small frozen values, such as effects and priors, that a saved file describes as plain data."""

from dataclasses import fields
from typing import Any

import numpy as np

from ...data.errors import StorageError

_CLASSES: dict[str, type] = {}


class Value:
    """The base of frozen dataclasses that can be rebuilt from their name and their fields."""

    def __init_subclass__(cls) -> None:
        _CLASSES.setdefault(cls.__name__, cls)

    def __repr__(self) -> str:
        given = ((field, getattr(self, field.name)) for field in fields(self))  # type: ignore[arg-type]
        shown = [f"{f.name}={v!r}" for f, v in given if type(v) is tuple or v != f.default]
        return f"{type(self).__name__}({', '.join(shown)})"


def to_plain(value: Any) -> Any:
    """Numbers, text, lists and dictionaries only: what JSON holds."""
    if isinstance(value, Value):
        arguments = {f.name: getattr(value, f.name) for f in fields(value)}  # type: ignore[arg-type]
        return {"class": type(value).__name__, "arguments": to_plain(arguments)}
    if isinstance(value, dict):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "M":
        return value.astype(str).tolist()
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def from_plain(value: Any) -> Any:
    """Undo ``to_plain``. Sequences come back as tuples."""
    if isinstance(value, list):
        return tuple(from_plain(item) for item in value)
    if not isinstance(value, dict):
        return value
    if value.keys() != {"class", "arguments"}:
        return {key: from_plain(item) for key, item in value.items()}
    if value["class"] not in _CLASSES:
        raise StorageError(f"The file uses {value['class']!r}, which is not defined here.")
    return _CLASSES[value["class"]](**from_plain(value["arguments"]))
