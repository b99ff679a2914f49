"""What all families do alike: sampling, reading a PyMC trace, and coming back from a file."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import xarray as xr

from ..data.errors import OptionError, listed, require_choice
from ..data.formulas import only_listed, why_unlisted
from ..data.limits import require_memory
from .bootstrap import unit_weights
from .model import Model
from .parallel import parallel_map
from .priors import Priors
from .record import Record
from .result import DRAWS, Result
from .sampling import Posterior, as_datatree, nuts, read_trace, require_chains
from .seeds import Seed, resolve, stream
from .statistic import Note, unflatten

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXTENDED = "pymc"
"""The method on the record of a model that the user changed and sampled."""
INDEPENDENT_ROWS = Note(
    "The twin takes a unit's rows as independent, so its intervals are too narrow."
)


@dataclass(frozen=True)
class Twin:
    """How to sample a family's story, and to read the draws of its PyMC model."""

    variables: Sequence[str]
    """Those of the PyMC model that ``finish`` needs."""
    reported: Sequence[str]
    finish: Callable[[Any], xr.Dataset] = lambda draws: draws
    """Reworks the draws, as by relabelling, before the ``reported`` ones are checked."""
    own: Callable[[], Posterior] | None = None
    """The family's own sampler, which needs no compiling."""
    reuse: Hashable = None
    """Models with the same key differ only in their ``pm.Data``, and are compiled once."""
    notes: Sequence[Note] = ()
    size: int = 10
    """About how many numbers a draw has."""


class Family(Model):
    """The base of the nine model classes. Each adds ``fit``, ``sample``, ``to_pymc`` and
    ``simulate``."""

    _samplers: ClassVar[tuple[str, ...]] = ("nuts",)
    """The first is the default."""
    _data_argument: ClassVar[str] = "panel"
    _graph: ClassVar[dict[str, str]]
    """The parents of each node of the story. A star marks data, and a ? what it may not have."""

    def with_data(self, data: xr.Dataset) -> Self:
        """The same model on other data."""
        other = copy.copy(self)
        other._prepare(data)
        return other

    def from_pymc(self, trace: Any, priors: Priors = None, seed: Seed = None) -> Result:
        """A result from your own run of ``to_pymc()``, to which you may have added priors or terms.

        Parameters
        ----------
        trace
            What ``pm.sample`` or ``nutpie.sample`` returned. Variables that you added are reported
            beside the model's own.
        priors
            Those that you gave ``to_pymc``, if any.
        seed
            For the effects of the result, which draw weights for the units.
        """
        tree = as_datatree(trace) if hasattr(trace, "groups") else None
        if tree is None or "posterior" not in tree.children:
            raise OptionError("from_pymc needs what pm.sample or nutpie.sample returned.")
        draws, chosen = tree["posterior"].to_dataset().drop_attrs(), self._priors(priors)
        story = self.to_pymc(chosen)
        # Names that end in two underscores are PyMC's own, for transformed values.
        added = [str(x) for x in draws if x not in story.named_vars and not str(x).endswith("__")]
        tuning = {"draws": draws.sizes["draw"], "chains": draws.sizes["chain"], "priors": chosen}
        record = self._record("posterior", EXTENDED, tuning | {"added": tuple(added)})
        record = replace(record, seed=resolve(seed))
        twin = self._twin(record, None)
        if absent := [name for name in twin.variables if name not in draws]:
            raise OptionError(f"The trace has no {listed(absent)}. Sample this model's to_pymc().")
        for dim, labels in story.coords.items():
            if (
                labels is not None
                and dim in draws.coords
                and not np.array_equal(draws[dim].values, labels)
            ):
                raise OptionError(f"The trace is of another model: its {dim} differs.")
        posterior = read_trace(
            tree,
            [*twin.variables, *added],
            [*twin.reported, *added],
            lambda found: twin.finish(found[list(twin.variables)]).merge(found[added]),
        )
        return self._concluded(posterior.noting(*twin.notes), record)

    def plot_story(self) -> "Figure":
        """The generative story as a graph, from the parameters that have priors to the data."""
        from .graphs import story

        return story(self._graph, list(self.priors), f"The story of {type(self).__name__}")

    def _posterior(
        self,
        draws: int,
        chains: int,
        seed: Seed,
        priors: Priors,
        method: str,
        tune: int,
        target_accept: float,
        workers: int | None,
        **more: Any,
    ) -> Result:
        require_choice("method", method, ("auto", *self._samplers))
        method = self._samplers[0] if method == "auto" else method
        tuning: dict[str, Any] = {"draws": draws, "chains": chains, "tune": tune}
        require_chains(tuning)
        if method == "exact":
            del tuning["tune"]
        elif method != "gibbs":
            tuning["target_accept"] = target_accept
        tuning |= more | {"priors": self._priors(priors)}
        record = replace(self._record("posterior", method, tuning), seed=resolve(seed))
        twin = self._twin(record, workers)
        what = f"{chains:,} chains of {draws:,} draws"
        require_memory(2 * int(chains) * int(draws) * twin.size, what, "Ask for fewer draws.")
        if twin.own is not None and method != "nuts":
            posterior = twin.own()
        else:
            tree = nuts(self.to_pymc(tuning["priors"]), record, workers, twin.reuse)
            posterior = read_trace(tree, twin.variables, twin.reported, twin.finish)
        return self._concluded(posterior.noting(*twin.notes), record)

    @abstractmethod
    def _record(self, kind: Any, method: str, tuning: dict[str, Any]) -> Record: ...

    @abstractmethod
    def _twin(self, record: Record, workers: int | None) -> Twin: ...

    def _prepare(self, panel: xr.Dataset) -> None:
        """Everything in the constructor that depends on the data."""
        raise NotImplementedError

    def _concluded(self, posterior: Posterior, record: Record) -> Result:
        return Result._of_posterior(posterior, record, self)

    def _repeat(self, record: Record, seed: Seed, **changes: Any) -> Result:
        if record.method == EXTENDED:
            raise OptionError(
                "This posterior is of a PyMC model that you changed, which only you can "
                "sample again."
            )
        return super()._repeat(record, seed, **changes)

    @property
    def _formulas(self) -> Sequence[str | None]:
        """All that the user wrote."""
        return ()

    def _unrestorable(self, record: Record) -> str | None:
        return why_unlisted(*self._formulas)

    @classmethod
    def _restore(cls, configuration: dict[str, Any], data: xr.Dataset) -> Self:
        with only_listed():
            return cls(**{cls._data_argument: data}, **configuration)


def over_draws(
    sizes: Mapping[Any, int],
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


def weights_seed(posterior: Result, population: bool) -> int | None:
    return (posterior.record.seed or 0) if population else None
