"""One result type for sandwich, bootstrap and posterior."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.errors import (
    ConvergenceWarning,
    IdentificationError,
    IdentificationWarning,
    OptionError,
    StorageError,
    counted,
    listed,
    require_choice,
    require_count,
    warn,
)
from . import foreign, intervals, tables
from .bootstrap import KINDS, replicate, without_spread
from .model import Model
from .parallel import Executor
from .record import Effect, Record
from .sampling import Posterior, for_arviz
from .seeds import Seed, resolve
from .statistic import Note, Statistic, flatten, lacks_variation, unflatten

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWS = ("chain", "draw")
ONE_UNIT = "it rests on one unit, or on units that are all alike. Use a larger group."
SAME_DRAWS = "every resample gave the same value. Use more draws, or kind='multiplier'."


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Estimates with their uncertainty, and a record of where they came from.

    Attributes
    ----------
    estimate, std_error
        The estimate and its standard error; for a posterior, its mean and standard deviation.
    draws
        Along ``chain`` and ``draw`` for a posterior or a bootstrap, otherwise None.
    record
        Method, tuning, seed, rows used and dropped, diagnostics and notes.
    details
        Whatever else the method gives, such as ``covariance`` or the statistics of a sampler.
    """

    estimate: xr.Dataset
    std_error: xr.Dataset
    record: Record
    draws: xr.Dataset | None = None
    details: xr.Dataset = field(default_factory=xr.Dataset)
    _model: Model | Callable[[], Model] | None = None

    @classmethod
    def _of_statistic(cls, statistic: Statistic, record: Record, model: Model) -> "Result":
        lacking = lacks_variation(statistic)
        notes = (*statistic.notes, *_on_unknown_errors(statistic.estimate, lacking, ONE_UNIT))
        record = replace(
            _with_notes(record, notes),
            description=statistic.description or record.description,
            diagnostics=record.diagnostics | statistic.diagnostics,
        )
        std_error = unflatten(np.where(lacking, np.nan, statistic.std_error), statistic.estimate)
        return cls(statistic.estimate, std_error, record, None, statistic.details, model)

    @classmethod
    def _of_posterior(cls, posterior: Posterior, record: Record, model: Model) -> "Result":
        draws = posterior.draws
        mean = draws.mean(DRAWS) if posterior.mean is None else posterior.mean
        record = replace(_with_notes(record, posterior.notes), diagnostics=posterior.diagnostics)
        return cls(
            mean, draws[list(mean)].std(DRAWS, ddof=1), record, draws, posterior.sample_stats, model
        )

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
            with a column for each term. ``kind`` is then "bootstrap" (default) or "posterior".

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
        return cls(estimate, std_error, Record(kind, "Own estimator", str(method)), draws)  # type: ignore[arg-type]

    @property
    def kind(self) -> str:
        """One of "frequentist", "bootstrap" and "posterior"."""
        return self.record.kind

    @property
    def diagnostics(self) -> dict[str, Any]:
        return self.record.diagnostics

    @property
    def notes(self) -> tuple[str, ...]:
        """Every warning and remark on the way to this result."""
        return self.record.notes

    @property
    def model(self) -> Model:
        """The model and its data."""
        if self._model is None:
            raise StorageError(
                "This result has no data with it, so it gives no new effects or bootstraps. "
                "Ask the result that it came from, before saving with data=False."
            )
        return self._model if isinstance(self._model, Model) else self._model()

    def effect(self, effect: Effect, population: bool = True) -> "Result":
        """An elasticity, a contrast or a welfare measure, with uncertainty of this result's kind.

        A posterior effect is for the population that the units were drawn from, as sandwich and
        bootstrap errors are. ``population=False`` gives it for these units alone.
        """
        if not isinstance(effect, Effect):
            raise OptionError(f"Pass an effect such as hx.Elasticity('price'), not {effect!r}.")
        if self.record.effect is not None:
            raise OptionError("This result is an effect already. Ask the result that it came from.")
        record = replace(self.record, effect=effect)
        if self.kind == "posterior":
            draws, description, notes = self.model._effect_draws(self, effect, population)
            tuning = record.tuning | {"population": population}
            record = replace(record, description=description, tuning=tuning)
            return self._of_posterior(Posterior(draws, self.diagnostics, notes), record, self.model)
        if not population:
            raise IdentificationError("Only a posterior gives the effect for these units alone.")
        statistic = self.model._statistic(record)
        result = self._of_statistic(statistic, record, self.model)
        return result._resampled(statistic, **record.bootstrap) if record.bootstrap else result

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
        """Keep the estimate, and take standard errors and intervals from resampling whole units.

        ``kind`` is "cluster" (with replacement), "bayesian" (Dirichlet weights), "multiplier"
        (normal weights on the influence values, with no refitting) or "parametric" (new outcomes
        from the fitted story). ``interval`` becomes the default of tables, plots, comparisons and
        studies; see ``interval``. ``executor`` is a Dask client.
        """
        if self.kind == "posterior":
            raise OptionError("A posterior has its draws already. Bootstrap the result of fit().")
        require_choice("kind", kind, KINDS)
        require_count("draws", draws, least=2)
        require_choice("interval", interval, intervals.INTERVALS)
        if interval == "bca" and kind != "cluster":
            raise OptionError("BCa intervals need kind='cluster'.")
        statistic = self.model._statistic(self.record)
        return self._resampled(
            statistic, kind, draws, resolve(seed), interval, workers=workers, executor=executor
        )

    def _resampled(
        self,
        statistic: Statistic,
        kind: str,
        draws: int,
        seed: int,
        interval: str = "percentile",
        **where: Any,
    ) -> "Result":
        values = replicate(statistic, self.model, self.record, kind, draws, seed, **where)
        identical = without_spread(statistic, values)
        expected = np.isfinite(values).any(axis=0) & ~identical
        expected &= np.isfinite(flatten(statistic.estimate))
        failed = int(np.isnan(values[:, expected]).any(axis=1).sum())
        message = (
            f"{failed:,} of {counted(draws, 'bootstrap draw')} had no estimate, because it rests "
            "on very few units. They are NaN, and intervals use the rest; "
            "kind='bayesian' never leaves a unit out."
        )
        notes = [Note(message, ConvergenceWarning)] if failed else []
        values[:, identical] = np.nan
        newly = identical & ~np.isnan(self._flat(self.std_error))
        notes += _on_unknown_errors(statistic.estimate, newly, SAME_DRAWS)
        record = replace(
            _with_notes(self.record, notes),
            kind="bootstrap",
            bootstrap={"kind": kind, "draws": int(draws), "seed": seed, "interval": interval},
            diagnostics=self.diagnostics | {"failed_draws": failed},
        )
        resamples = unflatten(values[None], statistic.estimate, DRAWS)
        spread = np.full(values.shape[1], np.nan)
        enough = np.isfinite(values).sum(axis=0) >= 2
        spread[enough] = np.nanstd(values[:, enough], axis=0, ddof=1)
        std_error = unflatten(spread, statistic.estimate)
        details = xr.Dataset()
        if kind == "cluster":
            details["acceleration"] = ("value", intervals.acceleration(statistic.influence()))
        return Result(self.estimate, std_error, record, resamples, details, self._model)

    def by_unit(self) -> xr.Dataset:
        """Each unit's own estimates, where the family has them."""
        return self.model._by_unit(self)

    def interval(
        self, level: float = 0.95, method: str | None = None
    ) -> tuple[xr.Dataset, xr.Dataset]:
        """Lower and upper ends.

        ``method`` is "normal" (the default without draws), "percentile" (the default with them),
        "bca" (for a cluster bootstrap) or "simultaneous": a band that holds a whole curve at once,
        or all the values of a variable that is not a curve.
        """
        usual = "normal" if self.draws is None else "percentile"
        method = (self.record.bootstrap or {}).get("interval", usual) if method is None else method
        require_choice("interval", method, intervals.INTERVALS)
        estimate, std_error = flatten(self.estimate), self._flat(self.std_error)
        if method == "normal":
            ends = intervals.normal(estimate, std_error, level)
        elif method == "bca" and "acceleration" not in self.details:
            raise OptionError("BCa intervals need a result of bootstrap(kind='cluster').")
        elif self.draws is None:
            raise OptionError(
                f"{method} intervals need draws; bootstrap(kind='multiplier') is quick."
            )
        elif method == "simultaneous":
            critical = intervals.critical_values(self.estimate, self.std_error, self.draws, level)
            ends = estimate + np.outer([-1, 1], self._flat(critical) * std_error)
        else:
            draws = np.concatenate(self._flat(self.draws))
            without_draws = np.isnan(draws).all(axis=0)
            draws[:, without_draws] = 0  # NumPy would warn of them
            if method == "bca":
                ends = intervals.bca(estimate, draws, self.details["acceleration"].values, level)
            else:
                ends = intervals.percentile(draws, level)
            ends[:, without_draws] = np.nan
        return unflatten(ends[0], self.estimate), unflatten(ends[1], self.estimate)

    def summary(self, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """A table of ``estimate``, ``std_error``, ``lower`` and ``upper``. See ``interval``."""
        lower, upper = self.interval(level, interval)
        columns = {"estimate": self.estimate, "std_error": self.std_error}
        columns |= {"lower": lower, "upper": upper}
        table = {name: self._flat(values) for name, values in columns.items()}
        return pd.DataFrame(table, index=tables.labels(self.estimate))

    def _flat(self, values: xr.Dataset) -> np.ndarray:
        return flatten(values, like=self.estimate)

    def _without_additions(self) -> "Result":
        """Without the variables that a user added to the PyMC model, which the story lacks."""
        if not (added := self.record.tuning.get("added")) or self.draws is None:
            return self
        return replace(
            self, estimate=self.estimate.drop_vars(added), draws=self.draws.drop_vars(added)
        )

    def _pooled_draws(self) -> dict[str, np.ndarray]:
        """Each variable with all its chains end to end."""
        assert self.draws is not None
        return {str(name): np.concatenate(each.values) for name, each in self.draws.items()}

    def _draws_table(self) -> pd.DataFrame | None:
        """One column for each row of the summary."""
        if self.draws is None:
            return None
        values = self._flat(self.draws)
        return pd.DataFrame(np.concatenate(values), columns=tables.labels(self.estimate))

    def to_latex(
        self,
        level: float = 0.95,
        digits: int = 3,
        caption: str | None = None,
        interval: str | None = None,
    ) -> str:
        """The summary as a booktabs table, with ``digits`` significant digits."""
        return tables.to_latex(self.summary(level, interval), digits, caption)

    def to_csv(
        self, path: str | os.PathLike[str], level: float = 0.95, interval: str | None = None
    ) -> None:
        """Write the summary, with labels that a spreadsheet will not take for formulas."""
        tables.to_csv(self.summary(level, interval), path)

    def plot(self, level: float = 0.95, interval: str | None = None) -> "Figure":
        """Curves with bands along a numeric dimension; otherwise densities or intervals."""
        from . import plots

        return plots.of_result(
            self, level, interval or (self.record.bootstrap or {}).get("interval")
        )

    def to_datatree(self) -> xr.DataTree:
        """A tree that ArviZ 1 reads. Bootstrap draws stand in its ``posterior`` group too."""
        groups = {"estimate": self.estimate, "std_error": self.std_error}
        if self.draws is not None:
            groups["posterior"] = self.draws
        if "diverging" in self.details:
            groups["sample_stats"] = self.details
        tree = xr.DataTree.from_dict(groups).copy(deep=True)
        tree.attrs.update(kind=self.kind, family=self.record.family, method=self.record.method)
        return tree

    def to_arviz(self) -> Any:
        """``to_datatree()`` under ArviZ 1, and the same as an InferenceData under ArviZ 0.x."""
        return for_arviz(self.to_datatree())

    def save(self, path: str | os.PathLike[str], data: bool = True) -> None:
        """Write a netCDF file for ``hx.load``.

        With ``data=False`` the file holds nothing about any unit: it can be shared when the data
        cannot, and gives tables and plots but no new effects.
        """
        from .storage import save

        save(self, path, data)

    def __repr__(self) -> str:
        return tables.to_text(*self._display())

    def _repr_html_(self) -> str:
        return tables.to_html(*self._display())

    def _display(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        return tables.heading(self.record), self.summary(), tables.footing(self.record)


def _on_unknown_errors(estimate: xr.Dataset, unknown: np.ndarray, why: str) -> list[Note]:
    if not unknown.any():
        return []
    names = listed(np.array(tables.labels(estimate))[unknown], 4)
    return [Note(f"The standard error of {names} is unknown (NaN): {why}", IdentificationWarning)]


def _with_notes(record: Record, notes: Iterable[Note]) -> Record:
    """Give the warnings that the record does not have yet, and keep them."""
    new = [note for note in dict.fromkeys(notes) if note.message not in record.notes]
    for note in new:
        if note.category is not None:
            warn(note.message, note.category)
    return replace(record, notes=(*record.notes, *(note.message for note in new)))
