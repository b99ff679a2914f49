"""The link from a result back to its model, for effects, bootstraps and saving."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np
import xarray as xr

from ...data.errors import FormulaError, IdentificationError, OptionError
from ...data.formulas.parsing import why_unlisted
from ...data.notes import PartlySaved
from ...data.panels.panel import is_partitioned, resample_units
from ...data.warning import warn
from ..estimation.clustered_errors import clustered
from ..estimation.clusters import RowParts
from ..estimation.statistic import Statistic
from ..labelled.parameters import Given
from ..posteriors.settings import Sampling
from ..results.estimates import EffectDraws, Estimates
from ..results.record import Effect, NamedMethod, Record, run_of, with_method
from ..results.storage import SavedModel
from ..running.seeds import resolve, stream
from .abilities import EstimatesUnits, FitsTheStory
from .effects import Effects, weights_column
from .estimator import AnyEstimator, Estimator, named_estimator
from .formula_story import FormulaStory
from .full_trace import full_trace
from .story import Story


class Parts(Protocol):
    """What a link needs of a family."""

    estimators: ClassVar[tuple[type[AnyEstimator], ...]]
    effects: ClassVar[Effects[Any]]

    @property
    def story(self) -> Story: ...


def home_of(family: type) -> str | None:
    """The module that defines a family, or None for one of Hicksian's own."""
    return None if family.__module__.partition(".")[0] == "hicksian" else family.__module__


def with_estimator(record: Record, estimators: Sequence[type[AnyEstimator]]) -> Record:
    """A record from a file, with its method as the object that it describes."""
    if not isinstance(record.estimator, NamedMethod):
        return record
    if record.kind == "posterior":
        return with_method(record, Sampling(name=record.method, **record.tuning))
    estimator = named_estimator(estimators, record.method, record.tuning)
    if reason := estimator.why_unsaved():  # its options may hold a formula with code in it
        raise FormulaError(reason)
    return with_method(record, estimator)


def with_clusters(statistic: Statistic, story: Story, cluster: tuple[str, ...]) -> Statistic:
    if not cluster:
        return statistic
    if is_partitioned(story.data):
        raise OptionError("cluster= needs the panel in memory: use panel.load().")
    if statistic.rows is None and isinstance(story, FormulaStory):
        rows = story.design.rows
        if statistic.units == len(rows.units):
            statistic = replace(statistic, rows=lambda: RowParts.of(rows))
    return clustered(statistic, story.data, cluster)


@dataclass(frozen=True)
class Link:
    model: Parts

    def statistic(self, record: Record) -> Statistic:
        story = self.model.story
        return with_clusters(self._statistic(story, record), story, record.cluster)

    def _statistic(self, story: Story, record: Record) -> Statistic:
        estimator = self._estimator(record)
        if record.effect is None:
            return estimator.estimate(story, run_of(record))
        return self.model.effects.of_fit(story, estimator, record.effect, run_of(record))

    def _estimator(self, record: Record) -> AnyEstimator:
        estimator = with_estimator(record, self.model.estimators).estimator
        assert isinstance(estimator, Estimator)
        return estimator

    def effect_draws(self, posterior: Estimates, effect: Effect, population: bool) -> EffectDraws:
        column = weights_column(posterior)
        if column is not None and not self.model.effects.takes_weights:
            raise OptionError(f"The effects of {posterior.record.family} take no weights.")
        found = self.model.effects.of_posterior(self.model.story, posterior, effect, population)
        if column is None:
            return found
        return found._replace(description=f"{found.description} Weighted by {column}.")

    def fitted_parameters(self, record: Record) -> Given:
        """None if the record's estimator does not fit the whole story."""
        estimator = self._estimator(record)
        if not isinstance(estimator, FitsTheStory):
            return None
        return estimator.fitted_parameters(self.model.story, run_of(record))

    def simulated(self, record: Record) -> Callable[[np.random.Generator], xr.Dataset]:
        """Resample the units' regressors, draw outcomes from the fitted story, and fit again.

        On fixed regressors the draws would leave out the sampling of units, which dominates
        welfare.
        """
        if record.cluster:
            raise OptionError(
                "The parametric bootstrap draws independent units, so it cannot follow cluster=. "
                "Use kind='cluster' or 'multiplier'."
            )
        parameters = self.fitted_parameters(record)
        if parameters is None:
            raise IdentificationError(f"{record.family} has no parametric bootstrap.")
        story = self.model.story

        def estimate(rng: np.random.Generator) -> xr.Dataset:
            units = story.on(resample_units(story.data, rng))
            data = units.simulate(parameters, None, stream(resolve(rng), "simulate")).data
            return self._statistic(units.on(data), record).estimate

        return estimate

    def by_unit(self, result: Estimates) -> xr.Dataset:
        if not isinstance(self.model.effects, EstimatesUnits):
            raise IdentificationError(f"{result.record.family} has no estimates for single units.")
        result = replace(result, record=with_estimator(result.record, self.model.estimators))
        return self.model.effects.by_unit(self.model.story, result)

    def full_trace(self, posterior: Estimates, draws: int | None) -> xr.DataTree:
        posterior = replace(
            posterior, record=with_estimator(posterior.record, self.model.estimators)
        )
        return full_trace(self.model.story, posterior, draws)

    def saved(self, record: Record, with_data: bool) -> SavedModel:
        story = self.model.story
        module = home_of(type(self.model))
        if not with_data or not story.can_be_saved:
            return SavedModel(module, {}, None)
        if is_partitioned(story.data):
            message = (
                "A partitioned panel is not saved, so the file gives no new effects. "
                "Pass data=False."
            )
            warn(PartlySaved(message))
            return SavedModel(module, {}, None)
        options = story.options()
        reason = why_unlisted(*story.formulas)
        if record.kind != "posterior":
            reason = self._estimator(record).why_unsaved() or reason
        if reason:
            message = f"The saved result will give tables and plots, but no new effects. {reason}"
            warn(PartlySaved(message))
        return SavedModel(module, options, story.data)
