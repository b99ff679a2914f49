"""What a family provides, so that it gets bootstraps, effects, tables and storage for nothing."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr

from ..data.errors import IdentificationError, OptionError
from .priors import Prior, Priors
from .record import Effect, Record
from .seeds import Seed
from .statistic import Note, Statistic
from .targets import Target
from .values import to_plain

if TYPE_CHECKING:
    from .result import Result


class Simulation(NamedTuple):
    """New data, and the parameters that made them, named as in a result."""

    data: xr.Dataset
    truth: xr.Dataset


class EffectDraws(NamedTuple):
    draws: xr.Dataset
    description: str
    notes: tuple[Note, ...] = ()


class Model(ABC):
    """A generative story and its estimators. Constructors check and prepare, never estimate."""

    families: ClassVar[dict[str, type["Model"]]] = {}
    data: xr.Dataset
    _label_dependent: ClassVar[tuple[str, ...]] = ()
    """Variables whose labels are arbitrary, and so cannot be set beside a truth."""

    def __init_subclass__(cls) -> None:
        Model.families.setdefault(cls.__name__, cls)

    @abstractmethod
    def fit(self, method: str = ..., seed: Seed = None) -> "Result":
        """A frequentist estimate."""

    @abstractmethod
    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
        method: str = "auto",
    ) -> "Result":
        """The posterior."""

    @abstractmethod
    def to_pymc(self, priors: Priors = None) -> Any:
        """The PyMC model whose posterior ``sample`` draws from."""

    @abstractmethod
    def simulate(
        self, parameters: Any = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """New data on the same design; parameters that are not given come from the prior."""

    @abstractmethod
    def with_data(self, data: xr.Dataset) -> Self:
        """The same model on other data."""

    @property
    def priors(self) -> dict[str, Prior]:
        """The default priors. Replace any of them by name through ``priors=``."""
        return self._priors(None)

    # What follows is called by results, storage and validation, not by users.

    @abstractmethod
    def _priors(self, given: Priors) -> dict[str, Prior]:
        """The defaults, scaled to these data, with any replacements."""

    def _repeat(self, record: Record, seed: Seed, **changes: Any) -> "Result":
        """Do on these data what the record says was done, short of effects and bootstraps."""
        verb: Any = self.sample if record.kind == "posterior" else self.fit
        return verb(method=record.method, seed=seed, **record.tuning | changes)

    @abstractmethod
    def _statistic(self, record: Record) -> Statistic:
        """The estimator that ``record`` describes, or its effect if it has one."""

    @abstractmethod
    def _effect_draws(self, posterior: "Result", effect: Effect, population: bool) -> EffectDraws:
        """Draws of an effect, one for each posterior draw."""

    @abstractmethod
    def _configuration(self) -> dict[str, Any]:
        """The constructor's arguments besides the data, as plain values."""

    @classmethod
    @abstractmethod
    def _restore(cls, configuration: dict[str, Any], data: xr.Dataset) -> Self:
        """Rebuild a model from a file, running none of its text as code."""

    def _unrestorable(self, record: Record) -> str | None:
        """Why the model would refuse this record after a round trip through a file."""
        return None

    def _by_unit(self, result: "Result") -> xr.Dataset:
        raise IdentificationError(f"{type(self).__name__} has no estimates for single units.")

    def _fitted_parameters(self, record: Record) -> Any:
        """What ``simulate`` needs in order to draw from a frequentist fit."""
        raise IdentificationError(f"{type(self).__name__} has no parametric bootstrap.")

    def _features(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        """The outcome in these or simulated data, and statistics that test the story."""
        raise IdentificationError(f"{type(self).__name__} has no predictive checks.")

    def _training_fold(self, rows: np.ndarray) -> Self:
        """The model on some of its own rows (a mask along ``obs``), for cross-validation."""
        return self.with_data(self.data.isel(obs=rows))

    def _target(self) -> Target:
        """What the two scores below are of."""
        raise IdentificationError(f"{type(self).__name__} does not predict units.")

    def _log_likelihood(
        self, posterior: "Result", data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        """From a slice of the units of ``data`` (by default its own) to an array (units, draws)."""
        raise IdentificationError(f"{type(self).__name__} has no likelihood by unit.")

    def _squared_error(self, result: "Result", data: xr.Dataset) -> np.ndarray:
        """For each unit of ``data``."""
        raise IdentificationError(f"{type(self).__name__} does not predict units.")

    @staticmethod
    def _posterior_means(parameters: Any) -> Any:
        """What ``simulate`` takes from a result. Anything else passes through."""
        if not isinstance(record := getattr(parameters, "record", None), Record):
            return parameters
        if record.kind != "posterior" or record.effect is not None:
            raise OptionError("simulate needs a posterior: a fit has no model of the noise.")
        return parameters._without_additions().draws.mean(("chain", "draw"))

    def _require_whole(self, result: "Result") -> None:
        self._require_own(result)
        if result.record.effect is not None:
            raise OptionError("Pass the result of fit() or sample(), not an effect of it.")

    def _require_own(self, result: "Result") -> None:
        other = result.model
        same = other is self or (
            type(other) is type(self)
            and other.data.equals(self.data)
            and to_plain(other._configuration()) == to_plain(self._configuration())
        )
        if not same:
            raise OptionError("This result is another model's. Ask result.model instead.")
