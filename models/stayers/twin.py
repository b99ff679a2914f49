"""The story's curves and noise, the reading of its draws, and changes drawn from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.polynomial.legendre import legvander

from ...data.errors import IdentificationError, OptionError, counted, listed
from ...data.notes import FewUnits, Note, PoorFit
from ...inference.labelled.parameters import Coords, Given, given_arrays, labelled
from ...inference.posteriors.chosen_priors import usual_size
from ...inference.posteriors.priors import Prior
from .deconvolution import MOVERS, equal_noise
from .pairs import Pairs

DECAY = np.array([1, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16])
"""How the prior's spread falls with the degree of the polynomial, which makes the curves smooth."""
NOISE_CONCENTRATION = 3.0
QUIETEST = 0.1
"""The least noise_sd, over the size of the changes. Changes of exactly zero, as between two periods
without a purchase, would otherwise make the likelihood infinite."""


def _highest_floor(chosen: Mapping[str, Prior]) -> float:
    """Simulations use it, so that no data that they make can put the floor above the truth."""
    return QUIETEST * usual_size(chosen["noise_sd"])


def rough_noise(pairs: Pairs) -> float:
    """The noise's sd, from the median residual of the quarter of the pairs that move least.

    Infinite if they show no noise.
    """
    from scipy.stats import median_abs_deviation

    pairs = pairs.where(pairs.change != 0)
    if len(pairs.step) < 20:
        return np.inf
    residual = pairs.residuals()[np.abs(pairs.step) <= np.quantile(np.abs(pairs.step), 0.25)]
    noise = float(median_abs_deviation(residual, scale="normal"))
    return noise if noise > 1e-8 * np.abs(pairs.change).max() else np.inf


@dataclass(frozen=True)
class Twin:
    """``pairs`` are those within ``window`` of the diagonal. Curves are flat beyond ``ends``."""

    pairs: Pairs
    window: float
    ends: tuple[float, float]
    rotation: np.ndarray
    at: np.ndarray
    controls: list[str]
    local_noise: bool

    @classmethod
    def of(
        cls, pairs: Pairs, window: float, at: np.ndarray, controls: list[str], local_noise: bool
    ) -> "Twin":
        near = pairs.where(np.abs(pairs.step) <= window)
        moving = near.midpoint[near.step != 0]
        if len(np.unique(moving)) < 5 * len(DECAY):
            raise IdentificationError(
                f"Only {counted(len(np.unique(moving)), 'distinct pair')} move by at most "
                f"{window:.3g}. Widen window=."
            )
        low, high = np.quantile(moving, [0.005, 0.995])
        twin = cls(
            near,
            window,
            (min(low, at.min()), max(high, at.max())),
            np.eye(len(DECAY)),
            at,
            controls,
            local_noise,
        )
        # Orthonormal over the sample, so that each coefficient is a part of the curve's spread.
        basis = twin.basis(moving)
        return replace(
            twin, rotation=np.linalg.inv(np.linalg.cholesky(basis.T @ basis / len(basis))).T
        )

    def warnings(self, everyone: Pairs) -> tuple[Note, ...]:
        """A curve reaches any point, so say where it has few pairs; and if noise is unequal."""
        near = (
            np.abs(self.pairs.midpoint[self.pairs.step != 0] - self.at[:, None])
            <= everyone.bandwidths(2).near
        )
        thin = [
            f"{n} at {x:.4g}"
            for x, n in zip(self.at, near.sum(axis=1), strict=True)
            if n < MOVERS[1]
        ]
        message = (
            f"There are few slight movers near some points ({listed(thin)}), so the curves "
            "extrapolate."
        )
        widths = everyone.bandwidths(2)
        stayers = everyone.where(np.abs(everyone.step) <= widths.stay)
        beside = np.abs(stayers.midpoint - self.at[:, None]) <= widths.near
        unequal = (
            ()
            if self.local_noise or len(stayers.step) < 20
            else equal_noise(self.at, stayers, beside)
        )
        zeros = np.mean(self.pairs.change == 0)
        notes: list[Note] = [FewUnits(message)] if thin else []
        if zeros > 0.05:
            still = (
                f"{zeros:.0%} of the changes are exactly zero, which the story takes for a "
                "small sd."
            )
            notes.append(PoorFit(still))
        return (*notes, *unequal)

    def on(self, pairs: Pairs) -> "Twin":
        return replace(self, pairs=pairs.where(np.abs(pairs.step) <= self.window))

    def basis(self, midpoint: np.ndarray) -> np.ndarray:
        return legvander(np.interp(midpoint, self.ends, [-1, 1]), len(DECAY) - 1) @ self.rotation

    @cached_property
    def layout(self) -> dict[str, Coords]:
        """The parameters, and then what they imply at the points."""
        degree = {"degree": np.arange(len(DECAY))}
        parts = {"part": [1, 2]}
        layout: dict[str, Coords] = {"mean_curve": degree, "log_sd_curve": degree, "drift": {}}
        layout |= (
            {"log_noise_curve": {"bend": np.arange(1, len(DECAY))}} if self.local_noise else {}
        )
        layout |= {"control": {"term": self.controls}} if self.controls else {}
        return layout | {
            "noise_sd": parts,
            "noise_mass": parts,
            "mean": {"at": self.at},
            "sd": {"at": self.at},
        }

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(map(len, self.layout[name].values()))

    def floor(self, chosen: Mapping[str, Prior]) -> float:
        """The data set it, below the noise that they show. A prior can only lower it."""
        change = float(np.sqrt(np.mean(self.pairs.change**2)))
        return min(QUIETEST * change, rough_noise(self.pairs) / 2, _highest_floor(chosen))

    def labelled(
        self, values: Mapping[str, np.ndarray], leading: tuple[str, ...] = ()
    ) -> xr.Dataset:
        basis = self.basis(self.at).T
        curves = {
            "mean": values["mean_curve"] @ basis,
            "sd": np.exp(values["log_sd_curve"] @ basis),
        }
        return labelled({**curves, **values}, self.layout, leading)

    def parameters(
        self, given: Given, chosen: Mapping[str, Prior], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        values = {name: prior.draw(rng, self.shape(name)) for name, prior in chosen.items()}
        values["noise_sd"] += _highest_floor(chosen)
        values["noise_mass"] = rng.dirichlet([NOISE_CONCENTRATION] * 2)
        values |= given_arrays(given, {name: self.layout[name] for name in values}, ("mean", "sd"))
        if values["noise_mass"].min() < 0 or abs(values["noise_mass"].sum() - 1) > 1e-6:
            raise OptionError("noise_mass must be two shares that add up to one.")
        return values

    def centre_and_variance(
        self, values: Mapping[str, np.ndarray], pairs: Pairs
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of each pair's change without its noise: (..., pairs), for any leading axes of draws."""
        basis = self.basis(pairs.midpoint).T
        centre = np.asarray(values["drift"])[..., None] + pairs.step * (
            values["mean_curve"] @ basis
        )
        centre = centre + (values["control"] @ pairs.controls.T if self.controls else 0)
        return centre, pairs.step**2 * np.exp(2 * values["log_sd_curve"] @ basis)

    def noise_level(self, values: Mapping[str, np.ndarray], pairs: Pairs) -> np.ndarray | float:
        if not self.local_noise:
            return 1.0
        return np.exp(values["log_noise_curve"] @ self.basis(pairs.midpoint)[:, 1:].T)

    def draw_changes(
        self, values: Mapping[str, np.ndarray], pairs: Pairs, rng: np.random.Generator
    ) -> np.ndarray:
        centre, variance = self.centre_and_variance(values, pairs)
        noise = values["noise_sd"][(rng.random(len(centre)) < values["noise_mass"][1]).astype(int)]
        return rng.normal(
            centre, np.sqrt(variance + (noise * self.noise_level(values, pairs)) ** 2)
        )

    def log_likelihood(
        self, draws: Mapping[str, np.ndarray], units: int, part: slice
    ) -> np.ndarray:
        """(units, draws); zero for a unit without a pair near the diagonal."""
        first, last, _ = part.indices(units)
        pairs = self.pairs.where((self.pairs.unit >= first) & (self.pairs.unit < last))
        centre, variance = self.centre_and_variance(draws, pairs)
        variance = variance + (draws["noise_sd"].T[..., None] * self.noise_level(draws, pairs)) ** 2
        parts = np.log(draws["noise_mass"].T[..., None]) - 0.5 * (
            np.log(2 * np.pi * variance) + (pairs.change - centre) ** 2 / variance
        )
        total = np.zeros((last - first, len(centre)))
        np.add.at(total, pairs.unit - first, np.logaddexp(*parts).T)
        return total

    def predictive_statistics(self) -> dict[str, float]:
        pairs = self.pairs
        still = np.abs(pairs.step) <= np.median(np.abs(pairs.step))
        found: dict[str, Any] = {}
        for words, change in (
            ("small steps", pairs.change[still]),
            ("larger steps", (pairs.change * np.sign(pairs.step))[~still]),
        ):
            standard = (change - change.mean()) / change.std()
            found |= {
                f"sd, {words}": change.std(),
                f"skewness, {words}": np.mean(standard**3),
                f"kurtosis, {words}": np.mean(standard**4),
            }
        return {name: float(value) for name, value in found.items()}

    def relabelled(self, chosen: Mapping[str, Prior], raw: xr.Dataset) -> xr.Dataset:
        """The quieter part of the noise comes first."""
        values = {str(name): each.values for name, each in raw.items()}
        values["noise_sd"] = values["noise_sd"] + self.floor(chosen)
        order = values["noise_sd"].argsort(axis=-1)
        values |= {
            name: np.take_along_axis(values[name], order, -1) for name in ("noise_sd", "noise_mass")
        }
        return self.labelled(values, ("chain", "draw"))
