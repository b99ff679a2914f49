"""What a family provides, so that it gets bootstraps, effects, tables and storage for nothing."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import xarray as xr

from ..data.errors import IdentificationError
from .priors import Priors
from .record import Effect, Record
from .seeds import Seed
from .statistic import Note, Statistic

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
    def simulate(self, parameters: Any = None, seed: Seed = None) -> Simulation:
        """New data on the same design; parameters that are not given come from the prior."""

    # What follows is called by Result and by storage, not by users.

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
