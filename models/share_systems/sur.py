"""Seemingly unrelated regressions under linear restrictions (Zellner 1962)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.errors import IdentificationError
from ...data.formulas.rows import EVERY_ROW, Part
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
    """One for each unit, as in a bootstrap. They multiply the system's survey weights."""

    @cached_property
    def _sums(self) -> np.ndarray:
        system = self.system
        weights = system.survey if self.weights is None else system.survey * self.weights
        return system.values.T * weights[system.design.rows.unit] @ system.values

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
    def _pulls(self) -> np.ndarray:
        """(equations, rows): the residuals times their precision, and times the survey weights."""
        pulls = np.linalg.solve(self._solved[2], self.residuals[:, self.kept].T)
        return pulls * self.system.row_weights

    @cached_property
    def _scores(self) -> np.ndarray:
        """(units, free coefficients)."""
        rows = self.system.design.rows
        regressors = self.system.values[:, : len(self.system.centre)]
        pairs = zip(self._pulls, self.basis[self.kept], strict=True)
        return np.asarray(sum(rows.unit_sum(regressors, pull) @ own for pull, own in pairs))

    @cached_property
    def influence(self) -> np.ndarray:
        """(units, free coefficients)."""
        return len(self._scores) * self._scores @ self.classical_covariance

    def row_influence(self, slopes: np.ndarray, some: Part = EVERY_ROW) -> np.ndarray:
        """(rows, values): the parts of some rows in ``influence @ slopes``."""
        regressors = self.system.values[some, : len(self.system.centre)]
        loadings = self.basis[self.kept] @ (self.classical_covariance @ slopes)
        parts = np.zeros((len(regressors), slopes.shape[1]))
        for pull, own in zip(self._pulls[:, some], loadings, strict=True):
            parts += pull[:, None] * (regressors @ own)
        return len(self.system.survey) * parts

    def own_price_scores(self) -> np.ndarray:
        """(rows, goods): each row's part in the error of the diagonal of gamma."""
        goods = np.arange(len(self.system.goods))
        return self.row_influence(self.basis[goods, 1 + goods].T)

    def gaps_under(self, survey: np.ndarray) -> np.ndarray:
        """(units, free coefficients): each unit's part in how far these weights move the fit."""
        size = len(self.system.centre)
        values = self.system.values
        sums = values.T * survey[self.system.design.rows.unit] @ values
        precision = np.linalg.inv(self._solved[2])
        cross = sums[size:, :size][self.kept]
        weighted = normal_equations(self.basis[self.kept], precision, sums[:size, :size], cross)[0]
        moved = survey[:, None] * self._scores @ np.linalg.pinv(weighted, 1e-12, hermitian=True)
        return moved - self._scores @ self.classical_covariance

    @property
    def log_determinant(self) -> float:
        return float(np.linalg.slogdet(self._covariance(self.table))[1])

    def under(self, weights: np.ndarray) -> np.ndarray:
        try:
            return replace(self, weights=weights).table
        except (IdentificationError, np.linalg.LinAlgError):
            return np.full(self.table.shape, np.nan)
