"""Seemingly unrelated regressions under linear restrictions (Zellner 1962), and tests of those."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ...data.errors import IdentificationError
from .system import System

MOST_STEPS = 1000


def normal_equations(
    basis: np.ndarray, precision: np.ndarray, gram: np.ndarray, cross: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of generalised least squares for the free coefficients; ``cross`` is (goods, regressors)."""
    flat = basis.reshape(-1, basis.shape[-1])
    weighted = np.tensordot(precision, gram @ basis, 1).reshape(flat.shape)
    return flat.T @ weighted, (precision @ cross).ravel() @ flat


@dataclass(frozen=True, eq=False)
class Sur:
    """Coefficients are those of the standard regressors. ``kept`` lists the equations that are
    used."""

    system: System
    basis: np.ndarray
    kept: np.ndarray
    iterate: bool
    weights: np.ndarray | None = None
    """One for each unit."""

    @cached_property
    def _sums(self) -> np.ndarray:
        values = self.system.values
        return (
            values.T
            if self.weights is None
            else values.T * self.weights[self.system.design.rows.unit]
        ) @ values

    def _covariance(self, table: np.ndarray) -> np.ndarray:
        weights = np.hstack([-table, np.eye(len(table))])[self.kept]
        return weights @ self._sums @ weights.T / self._sums[0, 0]

    def _step(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        system = self.system
        size = len(system.centre)
        if np.linalg.eigvalsh(covariance)[0] < 1e-14 * max(np.trace(covariance), 1e-6):
            raise IdentificationError(
                "Some combination of the shares fits exactly, as when a good is never "
                "bought. Leave it out."
            )
        gram = self._sums[:size, :size]
        cross = (self._sums[size:, :size] - system.origin @ gram)[self.kept]
        matrix, target = normal_equations(
            self.basis[self.kept], np.linalg.inv(covariance), gram, cross
        )
        return system.origin + self.basis @ np.linalg.solve(matrix, target), matrix

    @cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """The table; the information and the covariance of errors behind it; and the steps
        taken."""
        table = self._step(np.eye(len(self.kept)))[0]
        previous = np.inf
        for step in range(1, MOST_STEPS + 1):
            covariance = self._covariance(table)
            before = table
            table, information = self._step(covariance)
            change = np.abs(table - before).max()
            # Among nearly collinear shifters, rounding error keeps the steps from shrinking more.
            free = np.tensordot(table - before, self.basis, 2)
            stalled = change >= previous and free @ information @ free < 1e-8
            if not self.iterate or change < 1e-11 or stalled:
                return table, information, covariance, step
            previous = change
        raise IdentificationError(
            f"Iterated SUR did not settle in {MOST_STEPS:,} steps. Use method='one_step'."
        )

    @property
    def table(self) -> np.ndarray:
        return self._solved[0]

    @property
    def steps(self) -> int:
        return self._solved[3]

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.system.values @ np.hstack([-self.table, np.eye(len(self.table))]).T

    @cached_property
    def classical_covariance(self) -> np.ndarray:
        """Of the free coefficients."""
        return np.linalg.inv(self._solved[1])

    @cached_property
    def influence(self) -> np.ndarray:
        """(units, free coefficients)."""
        rows = self.system.design.rows
        regressors = self.system.values[:, : len(self.system.centre)]
        weighted = np.linalg.solve(self._solved[2], self.residuals[:, self.kept].T)
        scores = sum(
            rows.unit_sum(regressors, x) @ own
            for x, own in zip(weighted, self.basis[self.kept], strict=True)
        )
        return len(rows.units) * scores @ self.classical_covariance

    def own_price_scores(self) -> np.ndarray:
        """(rows, goods): each row's part in the error of the diagonal of gamma."""
        goods = np.arange(len(self.system.goods))
        pull = self.classical_covariance @ self.basis[goods, 1 + goods].T
        regressors = self.system.values[:, : len(self.system.centre)]
        weighted = np.linalg.solve(self._solved[2], self.residuals[:, self.kept].T)
        scores = np.zeros(self.residuals.shape)
        for residual, own in zip(weighted, self.basis[self.kept], strict=True):
            scores += residual[:, None] * (regressors @ (own @ pull))
        return scores

    @property
    def log_determinant(self) -> float:
        return float(np.linalg.slogdet(self._covariance(self.table))[1])

    def under(self, weights: np.ndarray) -> np.ndarray:
        try:
            return replace(self, weights=weights).table
        except (IdentificationError, np.linalg.LinAlgError):
            return np.full(self.table.shape, np.nan)


def tests(system: System) -> pd.DataFrame:
    """Each restriction against the model without it, by a clustered Wald test and the
    likelihood ratio."""
    kept = np.arange(len(system.goods) - 1)
    rows = len(system.shares)
    both = ("homogeneity", "symmetry")
    free, homogeneous, regular = (
        Sur(system, system.restricted(both[:n]), kept, True) for n in range(3)
    )
    pairs = {
        "homogeneity": (homogeneous, free),
        "symmetry, given homogeneity": (regular, homogeneous),
        "both": (regular, free),
    }
    if system.aids:
        pairs["homotheticity, given both"] = (
            Sur(system, system.restricted(both, True), kept, True),
            regular,
        )
    table = {}
    for name, (narrow, wide) in pairs.items():
        if freedom := wide.basis.shape[-1] - narrow.basis.shape[-1]:
            outside = np.linalg.svd(np.tensordot(wide.basis, narrow.basis, ((0, 1), (0, 1))))[0][
                :, -freedom:
            ]
            gap = np.tensordot(wide.table - system.origin, wide.basis, 2) @ outside
            influence = wide.influence @ outside
            enough = len(influence) > freedom + 1
            wald = (
                gap @ np.linalg.solve(influence.T @ influence, gap) * len(influence) ** 2
                if enough
                else np.nan
            )
            ratio = rows * (narrow.log_determinant - wide.log_determinant)
            table[name] = freedom, wald, chdtrc(freedom, wald), ratio, chdtrc(freedom, ratio)
    names = ["restrictions", "wald", "wald_p_value", "likelihood_ratio", "likelihood_ratio_p_value"]
    return pd.DataFrame.from_dict(table, "index", columns=names)
