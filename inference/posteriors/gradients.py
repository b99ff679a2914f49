"""NUTS on a density whose gradient is written out, which saves compiling a PyMC model.

Compiling takes up to a minute for each shape of data, and most twins then sample in seconds.
The coordinates are those of ``standard_parameters``, so a test can set the two side by side.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..running import imports
from ..running.run import Run
from ..running.seeds import stream
from .chains import each_chain
from .priors import Flat, HalfNormal, Prior
from .sampling import STATS, Posterior, as_datatree, summarised
from .settings import Sampling

Values = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Density:
    """Normal, HalfNormal or Flat priors, and the ``rest`` of a log density with its gradient."""

    priors: Mapping[str, Prior]
    shapes: Mapping[str, tuple[int, ...]]
    rest: Callable[[Values], tuple[float, Values]]
    start: Values
    """Where chains begin, give or take; by default at the priors' centres."""

    @cached_property
    def places(self) -> dict[str, slice]:
        ends = np.cumsum([0, *(int(np.prod(self.shapes[name])) for name in self.priors)])
        return {name: slice(*ends[n : n + 2]) for n, name in enumerate(self.priors)}

    @cached_property
    def _maps(self) -> tuple[np.ndarray, ...]:
        """For each coordinate: its prior's centre and scale; whether it is logged, and proper."""
        columns = [
            [
                np.broadcast_to(each, self.shapes[name]).ravel()
                for each in (
                    prior.parameters().get("mu", 0.0),
                    prior.parameters().get("sigma", 1.0),
                    isinstance(prior, HalfNormal),
                    not isinstance(prior, Flat),
                )
            ]
            for name, prior in self.priors.items()
        ]
        return tuple(map(np.concatenate, zip(*columns, strict=True)))

    def _standard(self, point: np.ndarray) -> np.ndarray:
        return np.exp(point, out=point.copy(), where=self._maps[2])

    def _named(self, flat: np.ndarray) -> Values:
        return {
            name: flat[..., place].reshape((*flat.shape[:-1], *self.shapes[name]))[()]
            for name, place in self.places.items()
        }

    def values(self, point: np.ndarray) -> Values:
        """The parameters at a point, or at many along leading axes."""
        return self._named(self._maps[0] + self._maps[1] * self._standard(point))

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        centre, scale, logged, proper = self._maps
        with np.errstate(all="ignore"):  # far out, NUTS takes what is not finite as a divergence
            standard = self._standard(point)
            gradient = np.empty(len(point))
            total, by_name = self.rest(self._named(centre + scale * standard))
            for name, place in self.places.items():
                gradient[place] = np.ravel(by_name[name])
            pull = standard * proper
            gradient = (gradient * scale - pull) * np.where(logged, standard, 1)
            gradient += np.where(logged, 1.0, 0.0)  # from the Jacobian of the logarithm
            return float(total - pull @ pull / 2 + point @ logged), gradient

    def first_point(self, rng: np.random.Generator) -> np.ndarray:
        centre, scale, logged, _ = self._maps
        point = np.where(logged, -1.0, 0.0)
        for name, value in self.start.items():
            place = self.places[name]
            standard = (np.ravel(value) - centre[place]) / scale[place]
            point[place] = np.log(standard) if logged[place].all() else standard
        return point + rng.uniform(-0.3, 0.3, len(point))


def nuts_on_gradient(
    density: Density,
    sampling: Sampling,
    run: Run,
    finish: Callable[[Values], xr.Dataset],
    reported: Sequence[str],
) -> Posterior:
    """``finish`` turns arrays by chain and draw into the labelled draws of a result."""
    settings = sampling.nuts_options() | {"chains": 1}

    def one(chain: int) -> tuple[np.ndarray, xr.Dataset]:
        nutpie = imports.nutpie()
        rng = stream(run.seed, "nuts", chain)
        size = len(density.first_point(rng))
        model = nutpie.compiled_pyfunc.from_pyfunc(
            size,
            lambda: density,
            lambda *_: lambda point: {"point": point.copy()},
            [np.dtype(float)],
            [(size,)],
            ["point"],
            make_initial_point_fn=lambda seed: density.first_point(np.random.default_rng(seed)),
        )
        quiet = {"cores": 1, "save_warmup": False, "progress_bar": False}
        tree = as_datatree(nutpie.sample(model, seed=int(rng.integers(2**32)), **settings, **quiet))
        return np.asarray(tree["posterior/point"])[0], tree["sample_stats"].to_dataset()[STATS]

    points, stats = zip(*each_chain(one, sampling, run), strict=True)
    joined = xr.concat(stats, "chain").assign_coords(chain=np.arange(len(stats)))
    return summarised(finish(density.values(np.array(points))), list(reported), joined.drop_attrs())
