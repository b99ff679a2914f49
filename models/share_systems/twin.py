"""The story's coefficients and noise, the reading of its draws, and data drawn from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import solve_triangular

from ...data.errors import IdentificationError, OptionError, listed
from ...data.panels.panel import with_column
from ...inference.families.story import Simulation
from ...inference.labelled.flat import DRAWS
from ...inference.labelled.parameters import Given, Layout, given_arrays, labelled
from ...inference.posteriors.priors import Fixed, Normal, Prior
from .questions import eigenvalues
from .system import System

Values = Mapping[Any, Any]
MOST_TRIES = 5000


def wishart(scale_inverse: np.ndarray, freedom: float, rng: np.random.Generator) -> np.ndarray:
    """By Bartlett's decomposition."""
    size = len(scale_inverse)
    root = np.tril(rng.standard_normal((size, size)), -1) + np.diag(
        np.sqrt(rng.chisquare(freedom - np.arange(size)))
    )
    root = solve_triangular(np.linalg.cholesky(scale_inverse).T, root)
    return root @ root.T


@dataclass(frozen=True, eq=False)
class Twin:
    """Errors are held in ``contrasts``, an orthonormal basis of what adds up to zero."""

    system: System
    basis: np.ndarray
    concave: bool

    @cached_property
    def contrasts(self) -> np.ndarray:
        return np.linalg.svd(np.ones((1, len(self.system.goods))))[2][1:]

    @property
    def freedom(self) -> int:
        """The fewest with which the prior's covariance has a mean."""
        return len(self.contrasts) + 2

    @property
    def layout(self) -> Layout:
        return self.system.layout | {"noise_covariance": self.system.layout["gamma"]}

    def prior_precision(self, chosen: Mapping[str, Prior]) -> tuple[np.ndarray, np.ndarray]:
        """The precision of the free coefficients, and that times their mean."""
        system = self.system
        flat = self.basis.reshape(-1, self.basis.shape[-1])
        given = {
            n: (chosen["mean_share" if n == "alpha" else n].parameters(), x.shape)
            for n, x in system.parts(system.origin).items()
        }
        mean, sd = (
            system.table({n: np.broadcast_to(x[key], shape) for n, (x, shape) in given.items()})
            for key in ("mu", "sigma")
        )
        mean = mean * system.scale
        sd = sd * system.scale
        return flat.T / sd.ravel() ** 2 @ flat, ((mean - system.origin) / sd**2).ravel() @ flat

    def noise_scale(self, chosen: Mapping[str, Prior], rng: np.random.Generator) -> np.ndarray:
        return chosen["noise_sd"].draw(rng, ()) ** 2 * np.eye(len(self.contrasts))

    def table(self, free: np.ndarray) -> np.ndarray:
        return self.system.origin + np.tensordot(free, self.basis, (-1, -1))

    def is_concave(self, table: np.ndarray) -> np.ndarray:
        """At the mean of the regressors."""
        return eigenvalues(self.system, table, table[..., 0])[..., -1] <= 0

    def _reported(self, value: Values) -> dict[str, np.ndarray]:
        parts = self.system.parts(self.system.raw(self.table(np.asarray(value["free"]))))
        return parts | {
            "noise_covariance": self.contrasts.T
            @ np.linalg.inv(np.asarray(value["precision"]))
            @ self.contrasts
        }

    def labelled(self, value: Values) -> xr.Dataset:
        """With ``noise_sd`` if it was sampled."""
        scale = {"noise_sd": np.asarray(value["noise_sd"])} if "noise_sd" in value else {}
        return labelled(self._reported(value) | scale, {**self.layout, "noise_sd": {}}, DRAWS)

    def free_variables(
        self, draws: Values, noise_sd: Prior, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Of the PyMC model, from a result's draws. Half of ``bartlett`` is never used."""
        free = np.tensordot(self.centred(draws) - self.system.origin, self.basis, 2)
        sd = noise_sd.value if isinstance(noise_sd, Fixed) else draws["noise_sd"][:, None, None]
        covariance = self.contrasts @ draws["noise_covariance"] @ self.contrasts.T
        root = np.linalg.cholesky(np.linalg.inv(covariance)) * sd
        return {
            **draws,
            "free": free,
            "bartlett_diagonal": np.einsum("...jj->...j", root) ** 2,
            "bartlett": np.tril(root, -1) + np.triu(rng.standard_normal(root.shape)),
        }

    def centred(self, value: Values) -> np.ndarray:
        """Tables of the standard regressors, from what a result reports."""
        table = self.system.table(value)
        table[..., 0] += table @ self.system.centre
        return table * self.system.scale

    def _drawn(
        self, chosen: Mapping[str, Prior], concave: bool, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        others = [
            x for x, each in chosen.items() if x != "noise_sd" and not isinstance(each, Normal)
        ]
        if others:
            raise OptionError(
                f"Under the restrictions only a normal prior can be drawn from, but that of "
                f"{listed(others)} is not. Use hx.priors.Normal."
            )
        prior, pull = self.prior_precision(chosen)
        root = np.linalg.cholesky(prior)
        precision = wishart(self.noise_scale(chosen, rng), self.freedom, rng)
        for _ in range(MOST_TRIES):
            free = solve_triangular(
                root.T, solve_triangular(root, pull, lower=True) + rng.standard_normal(len(pull))
            )
            if not concave or self.is_concave(self.table(free)):
                return self._reported({"free": free, "precision": precision})
        raise IdentificationError(
            "The prior is hardly ever concave. Give gamma and mean_share narrower priors."
        )

    def simulate(
        self, given: Given, chosen: Mapping[str, Prior], rng: np.random.Generator
    ) -> Simulation:
        system = self.system
        fixed = given_arrays(given, self.layout, ["noise_sd"])
        value = self._drawn(chosen, self.concave and "gamma" not in fixed, rng) | fixed
        table = system.table(value)
        rows = system.design.rows
        excess = (table - system.origin).sum(axis=0) * system.scale
        if np.abs(excess).max() > 1e-6:
            raise OptionError(
                "Over goods, alpha must add up to one, and the other coefficients to zero."
            )
        variances, axes = np.linalg.eigh(
            self.contrasts @ value["noise_covariance"] @ self.contrasts.T
        )
        noise = (
            rng.normal(0, np.sqrt(variances.clip(0)), (len(rows), len(variances)))
            @ axes.T
            @ self.contrasts
        )
        shares = system.regressors @ table.T + noise
        if system.aids and system.stone:  # the new shares move the index, which moves them
            change = np.vecdot(shares - system.shares, system.log_prices) / (
                1 + system.log_prices @ value["beta"]
            )
            shares -= np.outer(change, value["beta"])
        data = rows.data
        for good, column in zip(system.goods, shares.T, strict=True):
            whole = np.full(data.sizes["obs"], np.nan)
            whole[rows.positions] = column
            data = with_column(data, f"share_{good}", whole)
        return Simulation(data, labelled(value, self.layout))

    def log_likelihood(self, system: System, value: Values, units: slice) -> np.ndarray:
        """(units, draws), on these or other data."""
        rows = system.design.rows
        tables = system.table(value)
        starts = rows.starts[units]
        part = slice(starts[0], starts[-1] + rows.counts[units][-1])
        root = np.linalg.cholesky(self.contrasts @ value["noise_covariance"] @ self.contrasts.T)
        whiten = np.linalg.solve(root, self.contrasts)
        by_row = np.empty((part.stop - part.start, len(tables)))
        for draw, table in enumerate(tables):
            scores = (system.shares[part] - system.regressors[part] @ table.T) @ whiten[draw].T
            by_row[:, draw] = -np.vecdot(scores, scores) / 2
        by_row -= np.log(np.einsum("dii->di", root) * np.sqrt(2 * np.pi)).sum(axis=1)
        return np.add.reduceat(by_row, starts - starts[0])


def predictive_statistics(system: System) -> dict[str, float]:
    """Each share's mean, and what normal, independent errors may get wrong."""
    regressors = system.values[:, : len(system.centre)]
    shares = system.shares
    residuals = shares - regressors @ np.linalg.lstsq(regressors, shares)[0]
    standard = residuals / residuals.std(axis=0)
    found = {
        "part of shares at or below zero": np.mean(shares <= 0),
        "residual sd": residuals.std(),
    }
    found |= {
        "skewness": np.mean(standard**3),
        "correlation with the row before": np.mean(standard[1:] * standard[:-1]),
    }
    return {name: float(value) for name, value in found.items()}
