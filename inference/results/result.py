"""One result type for sandwich, bootstrap and posterior."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np
import xarray as xr

from ...data.errors import (
    IdentificationError,
    OptionError,
    StorageError,
    counted,
    listed,
    require_choice,
    require_count,
    require_flag,
    require_weights,
)
from ...data.notes import FailedRuns, NoStandardError, Note
from ..estimation.statistic import Statistic, lacks_variation
from ..labelled.flat import DRAWS, flatten, labels, unflatten
from ..posteriors.sampling import Posterior, for_arviz
from ..posteriors.settings import Sampling
from ..resampling import intervals
from ..resampling.bootstrap import KINDS, replicate, without_spread
from ..running.parallel import Executor
from ..running.run import Run
from ..running.seeds import Seed, resolve
from . import foreign, storage
from .estimates import EffectDraws, Estimates
from .record import Effect, Kind, Record, estimator_of, with_method, with_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ONE_UNIT = "it rests on one unit, or on units that are all alike. Use a larger group."
SAME_DRAWS = "every resample gave the same value. Use more draws, or kind='multiplier'."
WILD_INSTEAD = Note(
    "Clusters that cross one another or the units cannot be resampled, so this is a wild "
    "bootstrap, as with kind='multiplier'."
)


class Source(Protocol):
    """What a result needs of the model that it came from. ``families.link`` provides it."""

    @property
    def model(self) -> Any: ...

    def statistic(self, record: Record) -> Statistic:
        """The fit that the record describes, or its effect if it has one."""

    def effect_draws(self, posterior: Estimates, effect: Effect, population: bool) -> EffectDraws:
        """One draw of the effect for each of the posterior."""

    def simulated(self, record: Record) -> Callable[[np.random.Generator], xr.Dataset]:
        """The record's estimate on new data from the fitted story."""

    def by_unit(self, result: Estimates) -> xr.Dataset: ...

    def full_trace(self, posterior: Estimates, draws: int | None) -> xr.DataTree: ...

    def saved(self, record: Record, with_data: bool) -> storage.SavedModel: ...


@dataclass(frozen=True, eq=False, repr=False)
class Result(Estimates):
    """Estimates with their uncertainty, and a record of where they came from.

    ``fit``, ``sample``, ``effect``, ``bootstrap`` and ``hx.load`` all return one. To wrap numbers
    of your own, use ``from_estimates``.

    Parameters
    ----------
    estimate, std_error : xarray.Dataset
        The estimate and its standard error; for a posterior, its mean and standard deviation.
    record : Record
        The estimator, seed, rows used and dropped, diagnostics and notes.
    draws : xarray.Dataset or None
        Along ``chain`` and ``draw`` for a posterior or a bootstrap.
    details : xarray.Dataset
        Whatever else the method gives, such as ``covariance`` or the statistics of a sampler.
    source
        The link to the model, or None. Use ``model`` to reach it.
    """

    source: Source | None = None

    @classmethod
    def from_estimates(
        cls,
        estimate: Any,
        std_error: Any = None,
        *,
        draws: Any = None,
        kind: str | None = None,
        method: str = "custom",
    ) -> "Result":
        """Wrap an estimator of your own, for tables, plots, ``hx.compare`` and ``hx.study``.

        Parameters
        ----------
        estimate, std_error
            A Series by term, which becomes ``coef``; a dictionary of numbers, Series by term and
            DataArrays; or a Dataset. Both have the same labels.
        draws
            In place of ``std_error``: the same with one row for each draw, such as a DataFrame
            with a column for each term.
        kind : str, optional
            With ``draws``: "bootstrap" (default) or "posterior".
        method : str
            A name for the estimator, for headings and legends.

        Returns
        -------
        Result
            It has no model, so it gives no effects or bootstraps.

        Examples
        --------
        >>> own = hx.Result.from_estimates({"effect": 0.75}, {"effect": 0.1}, method="my estimator")
        >>> own.summary().round(2)
                estimate  std_error  lower  upper
        effect      0.75        0.1   0.55   0.95
        """
        estimate, std_error, draws = foreign.datasets(estimate, std_error, draws)
        kinds = ("frequentist",) if draws is None else ("bootstrap", "posterior")
        require_choice("kind", kind := kind or kinds[0], kinds)
        record = Record(cast(Kind, kind), "Own estimator", str(method))
        return cls(estimate, std_error, record, draws)

    @property
    def model(self) -> Any:
        """The model, an ``hx.Family``, with its data."""
        return source_of(self).model

    def effect(
        self, effect: Effect, population: bool = True, *, weights: str | None = None
    ) -> "Result":
        """An elasticity, a contrast or a welfare measure, with uncertainty of this result's kind.

        Parameters
        ----------
        effect
            The question, such as ``hx.Elasticity("price")``.
        population : bool
            A posterior effect is for the population that the units were drawn from, as sandwich
            and bootstrap errors are. False gives it for these units alone.
        weights : str, optional
            For a posterior: a column with one survey weight for each unit, by which the units'
            effects are averaged. A fit takes its weights in ``fit``.

        Returns
        -------
        Result
            Its variable is usually ``effect``, and its description says what was computed.
        """
        if not isinstance(effect, Effect):
            raise OptionError(f"Pass an effect such as hx.Elasticity('price'), not {effect!r}.")
        if self.record.effect is not None:
            raise OptionError("This result is an effect already. Ask the result that it came from.")
        require_weights(weights)
        record = replace(self.record, effect=effect)
        if self.kind == "posterior":
            source = source_of(self)
            sampling = replace(estimator_of(record, Sampling), weights=weights)
            asked = replace(self, record=with_method(self.record, sampling))
            draws, description, notes = source.effect_draws(asked, effect, population)
            sampling = replace(sampling, population=population)
            record = with_method(replace(record, description=description), sampling)
            return posterior_result(Posterior(draws, self.diagnostics, notes), record, self.source)
        if weights is not None and weights != record.tuning.get("weights"):
            raise OptionError(
                "Only a posterior's effect takes weights. A fit's effects have those of "
                f"fit(weights={weights!r}), in the families that take them."
            )
        if not population:
            raise IdentificationError("Only a posterior gives the effect for these units alone.")
        return to_result(source_of(self).statistic(record), record, self.source)

    def bootstrap(
        self,
        draws: int = 999,
        kind: str = "cluster",
        seed: Seed = None,
        *,
        interval: str = "percentile",
        workers: int | None = None,
        executor: Executor = None,
    ) -> "Result":
        """Keep the estimate, and take errors and intervals from resampling units or clusters.

        Parameters
        ----------
        draws : int
            How many resamples.
        kind : str
            "cluster" (with replacement), "bayesian" (Dirichlet weights), "multiplier" (normal
            weights on the influence values, with no refitting) or "parametric" (new outcomes from
            the fitted story).
        seed : int or numpy.random.Generator, optional
            One seed gives the same resamples to the fit and to all its effects.
        interval : str
            The default of tables, plots, comparisons and studies; see ``interval``.
        workers : int, optional
            How many cores to use; by default all.
        executor : dask.distributed.Client, optional
            Other machines to use instead.

        Returns
        -------
        Result
            With the resamples as its ``draws``.
        """
        if self.kind == "posterior":
            raise OptionError("A posterior has its draws already. Bootstrap the result of fit().")
        require_choice("kind", kind, KINDS)
        require_count("draws", draws, least=2)
        require_choice("interval", interval, intervals.INTERVALS)
        if interval == "bca" and kind != "cluster":
            raise OptionError("BCa intervals need kind='cluster'.")
        statistic = source_of(self).statistic(self.record)
        settings = {"kind": kind, "draws": int(draws), "seed": resolve(seed), "interval": interval}
        started = replace(self, record=replace(self.record, bootstrap=settings))
        return resampled(started, statistic, workers, executor)

    def by_unit(self) -> xr.Dataset:
        """Each unit's own estimates, where the family has them.

        Returns
        -------
        xarray.Dataset
            Along ``unit``.
        """
        return source_of(self).by_unit(self)

    def to_arviz(self, full: bool = False, draws: int | None = None) -> Any:
        """The result in the form that the installed ArviZ takes.

        Parameters
        ----------
        full : bool
            For a posterior: every free variable of ``to_pymc()``, and the groups ``log_likelihood``
            (by unit), ``log_prior``, ``prior``, ``prior_predictive``, ``posterior_predictive``,
            ``observed_data`` and ``constant_data``. PyMC takes it as its own trace. The prior and
            predictive groups are thinned to 200 MB each.
        draws : int, optional
            With ``full``: how many evenly spaced draws to keep of each chain; by default all.

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            The first under ArviZ 1, and the second under ArviZ 0.
        """
        require_flag("full", full)
        if full:
            return for_arviz(source_of(self).full_trace(self, draws), keep_dims=True)
        if draws is not None:
            raise OptionError("draws= thins a full trace. Pass full=True too.")
        return for_arviz(self.to_datatree())

    def plot(self, level: float = 0.95, interval: str | None = None) -> "Figure":
        """Curves with bands along a numeric dimension; otherwise densities or intervals.

        Parameters
        ----------
        level, interval
            As in ``summary``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import plots

        usual = (self.record.bootstrap or {}).get("interval")
        return plots.of_result(self, level, interval or usual)

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write a netCDF file for ``hx.load``.

        Parameters
        ----------
        path : str or pathlib.Path
            The file to write. An earlier one is replaced only once the new one is whole.
        data : bool
            With False the file holds nothing about any unit. It can then be shared when the data
            cannot, and gives tables and plots but no new effects.
        """
        model = self.source.saved(self.record, data) if self.source else None
        storage.save(self, model, path, with_units=data)


def source_of(result: Result) -> Source:
    if result.source is None and result.record.family == "Custom":
        raise StorageError(
            "A file holds no code, so this result has lost its story. For new effects, build the "
            "model again and call model.from_pymc(result.to_datatree())."
        )
    if result.source is None:
        raise StorageError(
            "This result has no data with it, so it gives no new effects or bootstraps. "
            "Ask the result that it came from, before saving with data=False."
        )
    return result.source


def to_result(statistic: Statistic, record: Record, source: Source | None) -> Result:
    """A statistic with its own standard errors, or under the record's bootstrap if it has one."""
    lacking = lacks_variation(statistic)
    notes = (*statistic.notes, *_on_unknown_errors(statistic.estimate, lacking, ONE_UNIT))
    record = replace(
        with_notes(record, notes),
        description=statistic.description or record.description,
        diagnostics=record.diagnostics | statistic.diagnostics,
    )
    std_error = unflatten(np.where(lacking, np.nan, statistic.std_error), statistic.estimate)
    result = Result(statistic.estimate, std_error, record, None, statistic.details, source)
    return resampled(result, statistic) if record.bootstrap else result


def posterior_result(posterior: Posterior, record: Record, source: Source | None) -> Result:
    draws = posterior.draws
    mean = draws.mean(DRAWS) if posterior.mean is None else posterior.mean
    spread = draws[list(mean)].std(DRAWS, ddof=1)
    record = replace(with_notes(record, posterior.notes), diagnostics=posterior.diagnostics)
    return Result(mean, spread, record, draws, posterior.sample_stats, source)


def resampled(
    result: Result, statistic: Statistic, workers: int | None = None, executor: Executor = None
) -> Result:
    """The result under the bootstrap that its record describes."""
    settings = {"interval": "percentile"} | (result.record.bootstrap or {})
    kind = settings["kind"]
    draws = int(settings["draws"])
    simulated = source_of(result).simulated(result.record) if kind == "parametric" else None
    run = Run(int(settings["seed"]), workers, executor)
    values = replicate(statistic, kind, draws, run, simulated)
    identical = without_spread(statistic, values)
    expected = np.isfinite(values).any(axis=0) & ~identical
    expected &= np.isfinite(flatten(statistic.estimate))
    failed = int(np.isnan(values[:, expected]).any(axis=1).sum())
    notes: list[Note] = []
    if statistic.only_wild and kind != "multiplier":
        notes.append(WILD_INSTEAD)
    if failed:
        message = (
            f"{failed:,} of {counted(draws, 'bootstrap draw')} had no estimate, because it rests "
            "on very few units. They are NaN, and intervals use the rest; "
            "kind='bayesian' never leaves a unit out."
        )
        notes.append(FailedRuns(message, failed))
    values[:, identical] = np.nan
    newly = identical & ~np.isnan(flatten(result.std_error, like=result.estimate))
    notes += _on_unknown_errors(statistic.estimate, newly, SAME_DRAWS)
    record = replace(
        with_notes(result.record, notes),
        kind="bootstrap",
        diagnostics=result.diagnostics | {"failed_draws": failed},
    )
    resamples = unflatten(values[None], statistic.estimate, DRAWS)
    spread = np.full(values.shape[1], np.nan)
    enough = np.isfinite(values).sum(axis=0) >= 2
    spread[enough] = np.nanstd(values[:, enough], axis=0, ddof=1)
    std_error = unflatten(spread, statistic.estimate)
    details = xr.Dataset()
    if kind == "cluster":
        details["acceleration"] = ("value", intervals.acceleration(statistic.influence()))
    return Result(result.estimate, std_error, record, resamples, details, result.source)


def _on_unknown_errors(estimate: xr.Dataset, unknown: np.ndarray, why: str) -> list[Note]:
    if not unknown.any():
        return []
    names = listed(np.array(labels(estimate))[unknown], 4)
    return [NoStandardError(f"The standard error of {names} is unknown (NaN): {why}")]
