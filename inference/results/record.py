"""What produced a result."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol, TypeVar

from ...data.errors import OptionError
from ...data.formulas.design import Design
from ...data.notes import Note
from ...data.warning import warn
from ..estimation.statistic import Diagnostics, rows_used_by
from ..labelled.values import Value
from ..running.run import Run

Kind = Literal["frequentist", "bootstrap", "posterior"]


class Effect(Value):
    """A question to put to a result. The economics is in ``models.welfare``."""


class Method(Protocol):
    """An estimator, or the settings of a sampler."""

    @property
    def name(self) -> str: ...

    @property
    def tuning(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class NamedMethod:
    """A method that is known only by name: the user's own, or one of a family not yet imported."""

    name: str
    tuning: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Record:
    """Enough to report a result, and with its data to compute it again. It names no unit.

    Attributes
    ----------
    kind : str
        "frequentist", "bootstrap" or "posterior".
    family : str
        The name of the model's class.
    method : str
        The name of the estimator or the sampler.
    tuning : dict
        The options of ``fit`` or ``sample``.
    seed : int or None
        None if nothing was random.
    rows_used, units_used : int
        How many the result rests on.
    rows_dropped : dict
        How many rows were left out, by reason.
    diagnostics : dict
        Numbers that describe the fit or the chains.
    notes : tuple of Note
        Every warning and remark that the data, the model or the estimator gave.
    description : str
        What the numbers are: the formula, or the effect in words.
    effect
        The question that the result answers, or None for the model's own parameters.
    bootstrap : dict or None
        The ``kind``, ``draws``, ``seed`` and ``interval`` of the resampling.
    estimator
        The estimator with its options, or the settings of the sampler. ``method`` and ``tuning``
        say the same in plain values, and are what a file holds.
    cluster : tuple of str
        The columns by which errors are clustered; empty if they are clustered by unit.
    """

    kind: Kind
    family: str
    method: str
    tuning: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None
    rows_used: int = 0
    units_used: int = 0
    rows_dropped: dict[str, int] = field(default_factory=dict)
    diagnostics: Diagnostics = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    description: str = ""
    effect: Effect | None = None
    bootstrap: dict[str, Any] | None = None
    estimator: Method = field(default=NamedMethod(""), repr=False, compare=False)
    cluster: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "cluster", tuple(self.cluster))  # a file holds a list
        # A record may be built, or changed by dataclasses.replace, through its plain values alone.
        if (self.estimator.name, self.estimator.tuning) != (self.method, self.tuning):
            object.__setattr__(self, "estimator", NamedMethod(self.method, self.tuning))

    @classmethod
    def of_rows(
        cls, kind: Kind, family: str, method: str, tuning: dict[str, Any], design: Design
    ) -> "Record":
        """The record of a method, known by name, that uses all the rows of a design.

        Parameters
        ----------
        kind, family, method, tuning
            As in the record.
        design : Design
            The rows, with what was said of them.

        Returns
        -------
        Record
        """
        used = rows_used_by(design)
        return cls(
            kind,
            family,
            method,
            tuning,
            rows_used=used.rows,
            units_used=used.units,
            rows_dropped=used.dropped,
            notes=tuple(note if isinstance(note, Note) else Note(note) for note in used.notes),
            description=design.formula,
        )


def with_method(record: Record, method: Method) -> Record:
    return replace(record, method=method.name, tuning=method.tuning, estimator=method)


Wanted = TypeVar("Wanted")


def estimator_of(record: Record, wanted: type[Wanted]) -> Wanted:
    """The record's estimator, which must be of this class."""
    if not isinstance(record.estimator, wanted):
        raise OptionError(f"This does not apply to a result of method={record.method!r}.")
    return record.estimator


def run_of(record: Record) -> Run:
    """The run that computes the record's fit again."""
    return Run(record.seed or 0, earlier=record.diagnostics)


def with_notes(record: Record, notes: Iterable[Note]) -> Record:
    """Give the warnings that the record does not have yet, and keep them."""
    new = [warn(note) for note in dict.fromkeys(notes) if note not in record.notes]
    return replace(record, notes=(*record.notes, *new))
