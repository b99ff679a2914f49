"""How a family answers a question, for a fit and for a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import Any, ClassVar, Generic

import numpy as np
import xarray as xr

from ...data.formulas.rows import Rows
from ...data.notes import Note
from ..estimation.statistic import Statistic
from ..labelled.flat import DRAWS, unflatten
from ..resampling.bootstrap import unit_weights
from ..results.estimates import EffectDraws, Estimates
from ..results.record import Effect
from ..running.parallel import parallel_map
from ..running.run import Run
from ..running.seeds import stream
from .story import StoryType

INDEPENDENT_ROWS = Note(
    "The twin takes a unit's rows as independent, so its intervals are too narrow."
)


class Effects(ABC, Generic[StoryType]):
    """The base of a family's effects. ``hx.AverageEffects`` suits most stories.

    Attributes
    ----------
    takes_weights : bool
        Whether ``of_posterior`` averages by the column ``posterior.record.tuning["weights"]``,
        where there is one. Otherwise ``effect(weights=)`` is refused.
    """

    takes_weights: ClassVar[bool] = False

    @abstractmethod
    def of_fit(self, story: StoryType, estimator: Any, effect: Effect, run: Run) -> Statistic:
        """An effect of a frequentist fit. Its bootstraps follow from the statistic.

        Parameters
        ----------
        story : Story
            The prepared data.
        estimator : Estimator
            One of the family's.
        effect
            The question, such as ``hx.Elasticity("price")``.
        run : Run
            The seed and the diagnostics of the fit.

        Returns
        -------
        Statistic
        """

    @abstractmethod
    def of_posterior(
        self, story: StoryType, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        """An effect under each draw of a posterior.

        Parameters
        ----------
        story : Story
            The prepared data.
        posterior : Result
            The result of ``sample``.
        effect
            The question.
        population : bool
            Whether the units stand for a population, and so get random weights in each draw.

        Returns
        -------
        EffectDraws
        """


def over_draws(
    sizes: Mapping[Hashable, int],
    like: xr.Dataset,
    units: int,
    seed: int | None,
    at: Callable[[int, np.ndarray], np.ndarray],
) -> xr.Dataset:
    """``at(draw, weights)`` for each draw, chains end to end, labelled ``like`` a Dataset.

    With a seed the units have Dirichlet weights, which makes an average one of their population
    (Rubin 1981). Without, all weights are one.
    """

    def one(draw: int) -> np.ndarray:
        if seed is None:
            return at(draw, np.ones(units))
        return at(draw, unit_weights("bayesian", 1, units, stream(seed, "units", draw))[0])

    values = parallel_map(one, range(sizes["chain"] * sizes["draw"]), label="Effect")
    return unflatten(np.reshape(values, (sizes["chain"], sizes["draw"], -1)), like, DRAWS)


def weights_column(posterior: Estimates) -> str | None:
    """The survey weights that were asked for in ``effect``."""
    column: str | None = posterior.record.tuning.get("weights")
    return column


def survey_weights(posterior: Estimates, rows: Rows) -> np.ndarray:
    """One for each unit, averaging one. They are all one unless ``effect`` was given a column."""
    column = weights_column(posterior)
    return np.ones(len(rows.units)) if column is None else rows.unit_weights(column)


def weights_seed(posterior: Estimates, population: bool) -> int | None:
    return (posterior.record.seed or 0) if population else None


def for_whom(description: str, population: bool) -> str:
    return description if population else f"{description} For these units alone."
