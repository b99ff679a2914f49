"""The story: shares are linear in the regressors, with normal errors that add up to zero.

Every coefficient has a normal prior, conditioned on the restrictions, and the errors' covariance an
inverse Wishart. Both treat all goods alike, so no equation needs to be dropped.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import cho_solve, solve_triangular

from ...data.errors import IdentificationError, OptionError
from ...data.panel import with_column
from ...inference import imports
from ...inference.model import Simulation
from ...inference.parameters import given_arrays, labelled
from ...inference.priors import Fixed, Normal, Prior, Priors, replace_priors
from ...inference.result import DRAWS
from .questions import eigenvalues
from .sur import normal_equations
from .system import System

GRAPH = {
    "noise_covariance": "noise_sd",
    "expected shares": "mean_share, gamma, beta?, shift?, prices*",
    "shares*": "expected shares, noise_covariance",
}
Values = Mapping[Any, Any]
MOST_TRIES = 5000


def _wishart(scale_inverse: np.ndarray, freedom: float, rng: np.random.Generator) -> np.ndarray:
    """By Bartlett's decomposition."""
    size = len(scale_inverse)
    root = np.tril(rng.standard_normal((size, size)), -1) + np.diag(
        np.sqrt(rng.chisquare(freedom - np.arange(size)))
    )
    root = solve_triangular(np.linalg.cholesky(scale_inverse).T, root)
    return root @ root.T


@dataclass(frozen=True, eq=False)
class Story:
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
    def layout(self) -> dict[str, dict[str, Any]]:
        return self.system.layout | {"noise_covariance": self.system.layout["gamma"]}

    def priors(self, given: Priors) -> dict[str, Prior]:
        system, size = self.system, len(self.system.centre)
        regressors, count = system.values[:, :size], len(system.goods)
        residuals = system.shares - regressors @ np.linalg.lstsq(regressors, system.shares)[0]
        defaults: dict[str, Prior] = {
            "mean_share": Normal(1 / count, 1 / count),
            "gamma": Normal(0.0, 3 / count),
        }
        defaults |= {"beta": Normal(0.0, 1 / count)} if system.aids else {}
        if system.shifters:
            spread = system.scale[system.first_shifter :]
            defaults["shift"] = Normal(0.0, np.outer(np.full(count, 0.5 / count), 1 / spread))
        defaults["noise_sd"] = Fixed(max(residuals.std(), 1e-9))
        shapes = {
            "mean_share" if n == "alpha" else n: x.shape
            for n, x in system.parts(system.origin).items()
        }
        labels = system.layout | {"mean_share": system.layout["alpha"]}
        return replace_priors(
            defaults, given, shapes | {"noise_sd": ()}, same_family=True, labels=labels
        )

    def _prior(self, chosen: Mapping[str, Prior]) -> tuple[np.ndarray, np.ndarray]:
        """The precision of the free coefficients, and that times their mean."""
        system, flat = self.system, self.basis.reshape(-1, self.basis.shape[-1])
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

    def _scale(self, chosen: Mapping[str, Prior]) -> np.ndarray:
        return chosen["noise_sd"].parameters()["value"] ** 2 * np.eye(len(self.contrasts))

    def table(self, free: np.ndarray) -> np.ndarray:
        return self.system.origin + np.tensordot(free, self.basis, (-1, -1))

    def is_concave(self, table: np.ndarray) -> Any:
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
        return labelled(self._reported(value), self.layout, DRAWS)

    def centred(self, value: Values) -> np.ndarray:
        """Tables of the standard regressors, from what a result reports."""
        table = self.system.table(value)
        table[..., 0] += table @ self.system.centre
        return table * self.system.scale

    def chain(
        self, chosen: Mapping[str, Prior], rng: np.random.Generator
    ) -> Iterator[dict[str, Any]]:
        """Gibbs. Under concavity the coefficients move by elliptical slices (Murray, Adams and
        MacKay 2010), which always stay inside, however little of the normal does."""
        system, size, (prior, pull), scale = (
            self.system,
            len(self.system.centre),
            self._prior(chosen),
            self._scale(chosen),
        )
        sums, basis = system.values.T @ system.values, np.tensordot(self.contrasts, self.basis, 1)
        cross = self.contrasts @ (sums[size:, :size] - system.origin @ sums[:size, :size])
        free = np.zeros(len(pull))  # equal shares that ignore prices, which is concave
        while True:
            weights = self.contrasts @ np.hstack([-self.table(free), np.eye(len(system.goods))])
            precision = _wishart(
                scale + weights @ sums @ weights.T, self.freedom + len(system.shares), rng
            )
            matrix, target = normal_equations(basis, precision, sums[:size, :size], cross)
            root = np.linalg.cholesky(matrix + prior)
            mean, noise = (
                cho_solve((root, True), target + pull),
                solve_triangular(root.T, rng.standard_normal((len(free), 9))).T,
            )
            inside = (
                self.is_concave(self.table(mean + noise[:4]))
                if self.concave
                else np.ones(1, dtype=bool)
            )
            free = (
                mean + noise[inside.argmax()]
                if inside.any()
                else self._slices(free, mean, noise[4:], rng)
            )
            yield {"free": free, "precision": precision}

    def _slices(
        self, free: np.ndarray, mean: np.ndarray, noise: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        for other in noise:
            angle = rng.uniform(0, 2 * np.pi)
            low, high = angle - 2 * np.pi, angle
            while not self.is_concave(
                self.table(
                    new := free + (free - mean) * (np.cos(angle) - 1) + other * np.sin(angle)
                )
            ):
                low, high = (angle, high) if angle < 0 else (low, angle)
                angle = rng.uniform(low, high)
            free = new
        return free

    def to_pymc(self, chosen: Mapping[str, Prior]) -> Any:
        pt = imports.tensor()
        pm = imports.pymc()
        system, size, (prior, pull) = self.system, len(self.contrasts), self._prior(chosen)
        with pm.Model(
            coords={dim: x for each in self.layout.values() for dim, x in each.items()}
        ) as model:
            free = pm.Flat("free", shape=len(pull), initval=np.zeros(len(pull)))
            pm.Potential("prior", free @ pull - free @ prior @ free / 2)
            table = system.origin + (self.basis.reshape(-1, len(pull)) @ free).reshape(
                system.origin.shape
            )
            parts = system.parts(table @ system.raw(np.eye(len(system.centre))))
            for name, part in parts.items():
                pm.Deterministic(name, part, dims=tuple(self.layout[name]))
            pm.Deterministic("mean_share", table[:, 0], dims="good")
            sd = pm.Deterministic(
                "noise_sd", pt.constant(float(np.sqrt(self._scale(chosen)[0, 0])))
            )
            diagonal = pm.ChiSquared("bartlett_diagonal", self.freedom - np.arange(size))
            root = (
                pt.sqrt(diagonal) * np.eye(size)
                + pm.Normal("bartlett", shape=(size, size)) * np.tri(size, k=-1)
            ) / sd
            precision = pm.Deterministic("precision", root @ root.T)
            weights = self.contrasts @ pt.concatenate([-table, np.eye(size + 1)], axis=1)
            squares = weights @ (system.values.T @ system.values) @ weights.T
            pm.Potential(
                "shares",
                (len(system.shares) * pt.log(diagonal).sum() - (precision * squares).sum()) / 2,
            )
            if self.concave:
                shares = table[:, 0]
                matrix = parts["gamma"] + pt.outer(shares, shares) - shares * np.eye(size + 1)
                if system.aids and not system.stone:
                    matrix += pt.outer(parts["beta"], shares - system.weights)
                through = table @ system.mean_through_shifters
                matrix += through[:, :-1] + pt.outer(through[:, -1], shares)
                largest = pt.linalg.eigh(self.contrasts @ (matrix + matrix.T) @ self.contrasts.T)[
                    0
                ].max()
                pm.Potential("concavity", pt.switch(largest <= 0, 0.0, -np.inf))
        return model

    def _drawn(
        self, chosen: Mapping[str, Prior], concave: bool, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        prior, pull = self._prior(chosen)
        root, precision = (
            np.linalg.cholesky(prior),
            _wishart(self._scale(chosen), self.freedom, rng),
        )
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
        self, given: Any, chosen: Mapping[str, Prior], rng: np.random.Generator
    ) -> Simulation:
        system, fixed = self.system, given_arrays(given, self.layout)
        value = self._drawn(chosen, self.concave and "gamma" not in fixed, rng) | fixed
        table, rows = system.table(value), system.design.rows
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
        rows, tables = system.design.rows, system.table(value)
        starts = rows.starts[units]
        part = slice(starts[0], starts[-1] + rows.counts[units][-1])
        root = np.linalg.cholesky(self.contrasts @ value["noise_covariance"] @ self.contrasts.T)
        whiten, by_row = (
            np.linalg.solve(root, self.contrasts),
            np.empty((part.stop - part.start, len(tables))),
        )
        for draw, table in enumerate(tables):
            scores = (system.shares[part] - system.regressors[part] @ table.T) @ whiten[draw].T
            by_row[:, draw] = -np.vecdot(scores, scores) / 2
        by_row -= np.log(np.einsum("dii->di", root) * np.sqrt(2 * np.pi)).sum(axis=1)
        return np.add.reduceat(by_row, starts - starts[0])


def features(system: System) -> dict[str, float]:
    """Each share's mean, and what normal, independent errors may get wrong."""
    regressors, shares = system.values[:, : len(system.centre)], system.shares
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
