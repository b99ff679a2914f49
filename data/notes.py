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
    *facts, **named_facts
        Those that the kind annotates.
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
    """What a debiased effect would be without debiasing.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """


class DroppedRows(Note):
    """So many ``rows`` were left out, for this ``reason``.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    rows : int
        How many.
    reason : str
        Why, in a few words.
    """

    category = DataWarning
    rows: int
    reason: str


class SetAside(Note):
    """Lines of a file, of receipts or of sales were not used.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = DataWarning


class AssumedReading(Note):
    """A file or a column, the ``source``, could be read in more than one way.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    source : str
        The file or the column.
    """

    category = DataWarning
    source: str


class SimilarLabels(Note):
    """Labels in a ``column`` differ only in leading zeros or in capitals.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    column : str
        Its name.
    """

    category = DataWarning
    column: str


class SuspectValues(Note):
    """A ``column`` holds values that do not suit its use, such as shares in per cent.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    column : str
        Its name.
    """

    category = DataWarning
    column: str


class AssumedMeaning(Note):
    """Little shows whether a ``column`` is a level or a logarithm, or what it measures.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    column : str
        Its name.
    """

    category = DataWarning
    column: str


class MissingPeriods(Note):
    """In some period nothing was sold, or nobody bought a good.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = DataWarning


class HiddenPriceChange(Note):
    """The receipts show a change in price that the panel misses.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = DataWarning


class PartlySaved(Note):
    """A saved result will give tables and plots, but no new effects.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = DataWarning


class ChangedFunctions(Note):
    """A study goes on from a checkpoint that other functions wrote.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = DataWarning


class FewUnits(Note):
    """An estimate rests on so few units that its interval is too narrow.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class WeakInstrument(Note):
    """The ``first_stage_f`` is below 10. Of several, it is the smallest.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    first_stage_f : float
        The statistic.
    """

    category = IdentificationWarning
    first_stage_f: float


class DoubtfulExogeneity(Note):
    """A regressor or an instrument that is taken as exogenous may not be.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class NoEstimate(Note):
    """The data do not determine some of the values, which are NaN or left out.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class NoStandardError(Note):
    """The data give an estimate, but cannot measure its error.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class OnBoundary(Note):
    """The estimate lies on a boundary, where the usual standard errors fail.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class Extrapolation(Note):
    """The answer needs values of a ``column`` beyond the data, and rests on the model's form.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    column : str
        Its name.
    """

    category = IdentificationWarning
    column: str


class ShortRunEffect(Note):
    """The effect holds the outcome's past, these ``terms``, fixed.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    terms : tuple[str, ...]
        The terms that hold the outcome's past.
    """

    category = IdentificationWarning
    terms: tuple[str, ...]


class HeldFixed(Note):
    """A ``column`` depends on the changed variable, but cannot be moved with it.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    column : str
        Its name.
    """

    category = IdentificationWarning
    column: str


class UnlikeSubgroups(Note):
    """The subgroups differ in a way that the model leaves out.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class PeriodShocks(Note):
    """Errors that were clustered by period too would be larger, by this ``factor`` at most.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    factor : float
        The largest ratio of the errors.
    """

    category = IdentificationWarning
    factor: float


class UnsuitedClusters(Note):
    """The clusters that were asked for give a standard error that is too small.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class RelatedSlopes(Note):
    """Slopes go with how much their regressors move, which gives the slope of ``term`` a ``bias``.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    term : str
        The term whose bias is largest, relative to its standard error.
    bias : float
        Its estimated size.
    """

    category = IdentificationWarning
    term: str
    bias: float


class InformativeWeights(Note):
    """Survey weights go with the parameters, which were estimated without them.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class UnstableEstimate(Note):
    """An estimate would change materially with another seed.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class DependsOnUnits(Note):
    """The estimate would change with the units of measurement.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class PoorFit(Note):
    """The data contradict an assumption of the model.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class FrozenTerm(Note):
    """A term of a PyMC model is fixed data, and does not follow the column that it is made of.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class IncompleteTrace(Note):
    """``to_arviz(full=True)`` could not make one of its groups.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class AgainstTheory(Note):
    """The estimate is no demand that a consumer could have, as when it rises with the price.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class ChokedDemand(Note):
    """The price change takes fitted demand below zero, where it was stopped.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class ChainDrift(Note):
    """A chained index is this ``gap``, in logarithms, from a transitive one.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    gap : float
        The difference, in logarithms.
    """

    category = IdentificationWarning
    gap: float


class Relaunches(Note):
    """Products with this ``share`` of spending were replaced at other prices.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    share : float
        Their share of spending.
    """

    category = IdentificationWarning
    share: float


class UncertainElasticity(Note):
    """An index rests on an elasticity that is poorly known, or was made for another market.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class LeakedOutcome(Note):
    """A regressor holds the outcome, so a predictive score means nothing.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    """

    category = IdentificationWarning


class Divergences(Note):
    """So many ``transitions`` of NUTS diverged.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    transitions : int
        How many.
    """

    category = ConvergenceWarning
    transitions: int


class ChainsDisagree(Note):
    """The largest ``r_hat`` is above 1.01, or is NaN because there is one chain.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    r_hat : float
        The statistic.
    """

    category = ConvergenceWarning
    r_hat: float


class FewEffectiveDraws(Note):
    """Some parameter has only so many effective ``draws``.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    draws : float
        The least effective number.
    """

    category = ConvergenceWarning
    draws: float


class UnfinishedSearch(Note):
    """Only one of the ``starts`` reached the best value.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    starts : int
        How many were tried.
    """

    category = ConvergenceWarning
    starts: int


class FailedRuns(Note):
    """So many ``runs`` (resamples, starts or replications) gave no answer.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    runs : int
        How many.
    """

    category = ConvergenceWarning
    runs: int


class UnreliableScore(Note):
    """The predictive score of a ``result`` is in doubt.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it.
    result : str
        Its name.
    """

    category = ConvergenceWarning
    result: str
