"""What produced a result."""

from dataclasses import dataclass, field
from typing import Any, Literal

from ..data.design import Design
from .values import Value


class Effect(Value):
    """A question to put to a result. The economics is in ``models.welfare``."""


@dataclass(frozen=True)
class Record:
    """Enough to report a result, and with its data to compute it again. It names no unit."""

    kind: Literal["frequentist", "bootstrap", "posterior"]
    family: str
    method: str
    tuning: dict[str, Any] = field(default_factory=dict)
    """The options of ``fit`` or ``sample``."""
    seed: int | None = None
    rows_used: int = 0
    units_used: int = 0
    rows_dropped: dict[str, int] = field(default_factory=dict)
    """How many rows were left out, by reason."""
    diagnostics: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """Every warning and remark that the data, the model or the estimator gave."""
    description: str = ""
    """What the numbers are: the formula, or the effect in words."""
    effect: Effect | None = None
    bootstrap: dict[str, Any] | None = None
    """The ``kind``, ``draws``, ``seed`` and ``interval`` of the resampling."""

    @classmethod
    def of_rows(
        cls, kind: Any, family: str, method: str, tuning: dict[str, Any], design: Design
    ) -> "Record":
        """For a method that uses all the rows of a design."""
        rows = design.rows
        notes = (*filter(None, [rows.data.attrs.get("notes")]), *rows.notes)
        return cls(
            kind,
            family,
            method,
            tuning,
            None,
            len(rows),
            len(rows.units),
            rows.dropped,
            {},
            notes,
            design.formula,
        )
