"""What only some families can do. A part has an ability if it has the methods."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr

from ..labelled.parameters import Given
from ..results.estimates import Estimates
from ..running.run import Run
from .targets import Target


@runtime_checkable
class DescribesData(Protocol):
    """Of a story, for ``hx.prior_predictive`` and ``hx.posterior_predictive``."""

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        """The outcome in real or simulated data, and statistics that test the story."""


@runtime_checkable
class PredictsUnits(Protocol):
    """Of a story, for ``hx.loo`` and ``hx.kfold``."""

    def target(self) -> Target:
        """What its scores are of."""

    def log_likelihood(
        self, posterior: Estimates, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        """From a slice of the units of ``data``, by default its own, to an array (units, draws)."""


@runtime_checkable
class TakesInstruments(Protocol):
    """Of a story, for ``instruments=`` in ``hx.calibrate``."""

    def instrumented(self, instruments: str) -> Any:
        """The story with a first stage."""


@runtime_checkable
class FitsTheStory(Protocol):
    """Of an estimator, for the parametric bootstrap and for ``simulate``."""

    def fitted_parameters(self, story: Any, run: Run) -> Given:
        """Values for all that the story's ``simulate`` would otherwise draw from a prior."""


@runtime_checkable
class EstimatesUnits(Protocol):
    """Of a family's effects, for ``result.by_unit()``."""

    def by_unit(self, story: Any, result: Estimates) -> xr.Dataset:
        """Each unit's own estimates."""


@runtime_checkable
class PredictsOutcomes(Protocol):
    """Of a family's effects, for ``hx.kfold(score="squared_error")``."""

    def squared_error(self, story: Any, result: Estimates, data: xr.Dataset) -> np.ndarray:
        """For each unit of ``data``, which the result has not seen."""
