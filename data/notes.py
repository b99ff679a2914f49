"""The kinds of warning and remark that a result can carry, each with its facts.

A note is also its own message, so it prints and compares as text. To act on one, ask for its kind
and not for its words: ``isinstance(note, hx.notes.WeakInstrument)``.
"""

from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self, dataclass_transform

from .errors import ConvergenceWarning, DataWarning, HicksianWarning, IdentificationWarning

KINDS: dict[str, type["Note"]] = {}
"""By name, for reading a saved result."""


@dataclass_transform(frozen_default=True, eq_default=False)
class _HasFacts:
    """Makes the annotations of each subclass its fields."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)
        KINDS.setdefault(cls.__name__, cls)  # type: ignore[arg-type]


class Note(str, _HasFacts):
    """A remark that stays on a result. A kind that has a ``category`` is also given as a warning.

    To add a kind, subclass it, set ``category`` and annotate the facts.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category: ClassVar[type[HicksianWarning] | None] = None
    message: str

    def __new__(cls, message: str, *facts: object, **named_facts: object) -> Self:
        return super().__new__(cls, message)

    @property
    def facts(self) -> dict[str, Any]:
        """What the note knows besides its message, by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)[1:]}


class PlugInValue(Note):
    """What a debiased effect would be without debiasing."""


class DroppedRows(Note):
    """So many ``rows`` were left out, for this ``reason``."""

    category = DataWarning
    rows: int
    reason: str


class SetAside(Note):
    """Lines of a file, of receipts or of sales were not used."""

    category = DataWarning


class AssumedReading(Note):
    """A file or a column, the ``source``, could be read in more than one way."""

    category = DataWarning
    source: str


class SimilarLabels(Note):
    """Labels in a ``column`` differ only in leading zeros or in capitals."""

    category = DataWarning
    column: str


class SuspectValues(Note):
    """A ``column`` holds values that do not suit its use, such as shares in per cent."""

    category = DataWarning
    column: str


class AssumedMeaning(Note):
    """Little shows whether a ``column`` is a level or a logarithm, or what it measures."""

    category = DataWarning
    column: str


class MissingPeriods(Note):
    """In some period nothing was sold, or nobody bought a good."""

    category = DataWarning


class HiddenPriceChange(Note):
    """The receipts show a change in price that the panel misses."""

    category = DataWarning


class PartlySaved(Note):
    """A saved result will give tables and plots, but no new effects."""

    category = DataWarning


class ChangedFunctions(Note):
    """A study goes on from a checkpoint that other functions wrote."""

    category = DataWarning


class FewUnits(Note):
    """An estimate rests on so few units that its interval is too narrow."""

    category = IdentificationWarning


class WeakInstrument(Note):
    """The ``first_stage_f`` is below 10. Of several, it is the smallest."""

    category = IdentificationWarning
    first_stage_f: float


class DoubtfulExogeneity(Note):
    """A regressor or an instrument that is taken as exogenous may not be."""

    category = IdentificationWarning


class NoEstimate(Note):
    """The data do not determine some of the values, which are NaN or left out."""

    category = IdentificationWarning


class NoStandardError(Note):
    """The data give an estimate, but cannot measure its error."""

    category = IdentificationWarning


class OnBoundary(Note):
    """The estimate lies on a boundary, where the usual standard errors fail."""

    category = IdentificationWarning


class Extrapolation(Note):
    """The answer needs values of a ``column`` beyond the data, and rests on the model's form."""

    category = IdentificationWarning
    column: str


class ShortRunEffect(Note):
    """The effect holds the outcome's past, these ``terms``, fixed."""

    category = IdentificationWarning
    terms: tuple[str, ...]


class HeldFixed(Note):
    """A ``column`` depends on the changed variable, but cannot be moved with it."""

    category = IdentificationWarning
    column: str


class UnlikeSubgroups(Note):
    """The subgroups differ in a way that the model leaves out."""

    category = IdentificationWarning


class PeriodShocks(Note):
    """Errors that were clustered by period too would be larger, by this ``factor`` at most."""

    category = IdentificationWarning
    factor: float


class DependsOnUnits(Note):
    """The estimate would change with the units of measurement."""

    category = IdentificationWarning


class PoorFit(Note):
    """The data contradict an assumption of the model."""

    category = IdentificationWarning


class AgainstTheory(Note):
    """The estimate is no demand that a consumer could have, as when it rises with the price."""

    category = IdentificationWarning


class ChokedDemand(Note):
    """The price change takes fitted demand below zero, where it was stopped."""

    category = IdentificationWarning


class ChainDrift(Note):
    """A chained index is this ``gap``, in logarithms, from a transitive one."""

    category = IdentificationWarning
    gap: float


class Relaunches(Note):
    """Products with this ``share`` of spending were replaced at other prices."""

    category = IdentificationWarning
    share: float


class UncertainElasticity(Note):
    """An index rests on an elasticity that is poorly known, or was made for another market."""

    category = IdentificationWarning


class LeakedOutcome(Note):
    """A regressor holds the outcome, so a predictive score means nothing."""

    category = IdentificationWarning


class Divergences(Note):
    """So many ``transitions`` of NUTS diverged."""

    category = ConvergenceWarning
    transitions: int


class ChainsDisagree(Note):
    """The largest ``r_hat`` is above 1.01, or is NaN because there is one chain."""

    category = ConvergenceWarning
    r_hat: float


class FewEffectiveDraws(Note):
    """Some parameter has only so many effective ``draws``."""

    category = ConvergenceWarning
    draws: float


class UnfinishedSearch(Note):
    """Only one of the ``starts`` reached the best value."""

    category = ConvergenceWarning
    starts: int


class FailedRuns(Note):
    """So many ``runs`` (resamples, starts or replications) gave no answer."""

    category = ConvergenceWarning
    runs: int


class UnreliableScore(Note):
    """The predictive score of a ``result`` is in doubt."""

    category = ConvergenceWarning
    result: str
