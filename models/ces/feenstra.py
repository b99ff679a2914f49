"""Feenstra's regression and its relatives, for all categories at once, from sums by variety.

    price² = theta1 share² + theta2 share price + a term for error in prices

With a = 1 / (sigma - 1) and b = omega / (1 + omega), theta1 = a b and theta2 = b - a.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...inference.estimation.clusters import crossed
from .differences import Differences

SIGMAS = (1.05, 131.05)
"""The range of the constrained search, as in Broda and Weinstein's."""
SLOPES = np.linspace(0, 0.999, 1000)
"""Its values of b. Given b, the best a has a closed form."""


def _solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """For a stack of symmetric systems, with NaN where one is singular."""
    scale = np.sqrt(np.abs(np.einsum("...ii->...i", matrix))).clip(1e-300)[..., None]
    scaled = np.nan_to_num(matrix / scale / scale.mT)
    singular = np.abs(np.linalg.eigvalsh(scaled)).min(axis=-1)[..., None, None] < 1e-12
    solved = (
        np.linalg.solve(np.where(singular, np.eye(matrix.shape[-1]), scaled), vector / scale)
        / scale
    )
    return np.where(singular, np.nan, solved)


@dataclass(frozen=True, eq=False)
class Moments:
    """By variety: means, and means of products, of the regressors and then the squared price."""

    category: np.ndarray
    categories: int
    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, rows: Differences, used: np.ndarray, error_term: str | None) -> "Moments":
        errors = {"constant": [np.ones(len(rows.share))], "quantity": [rows.scarcity], None: []}
        columns = [rows.share**2, rows.share * rows.price, *errors[error_term], rows.price**2]
        squares = np.empty((len(used), len(columns), len(columns)))
        for a, b in zip(*np.tril_indices(len(columns)), strict=True):
            squares[:, a, b] = squares[:, b, a] = rows.mean(columns[a] * columns[b])[used]
        means = np.column_stack([rows.mean(column)[used] for column in columns])
        return cls(rows.category[used], len(rows.categories), rows.counts[used], means, squares)

    @cached_property
    def between(self) -> np.ndarray:
        return self.means[:, :, None] * self.means[:, None]

    def total(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """By category."""
        from scipy.sparse import csr_array

        place = (self.category, np.arange(len(weights)))
        adding = csr_array((weights, place), (self.categories, len(weights)))
        return (adding @ values.reshape(len(weights), -1)).reshape(-1, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class Regression:
    """``resampled`` has a weight for each variety, as in a bootstrap."""

    moments: Moments
    method: str
    reweight: bool
    resampled: np.ndarray

    def _coefficients(self, matrix: np.ndarray) -> np.ndarray:
        """(categories, columns), with -1 for the outcome."""
        theta = _solve(matrix[:, :-1, :-1], matrix[:, :-1, -1:])[..., 0]
        return np.column_stack([theta, -np.ones(len(theta))])

    @cached_property
    def weights(self) -> np.ndarray:
        moments = self.moments
        weights = moments.counts * self.resampled
        if not self.reweight:
            return weights
        if self.method == "broda_weinstein":
            return weights * moments.counts**2 / moments.means[:, 2]
        first = self._coefficients(moments.total(weights, moments.between))[moments.category]
        noise = np.einsum("ia,iab,ib->i", first, moments.squares, first)
        return weights / np.maximum(noise, 1e-14 * moments.squares[:, -1, -1].mean())

    @cached_property
    def _root(self) -> np.ndarray:
        """By category: LIML's least ratio of variance between varieties to all of it, or zero."""
        if self.method != "liml":
            return np.zeros(self.moments.categories)
        between, whole = (
            self.moments.total(self.weights, x)
            for x in (self.moments.between, self.moments.squares)
        )
        ratios = _solve(whole, between)
        least = np.linalg.eigvals(np.nan_to_num(ratios)).real.min(axis=1)
        return np.where(np.isnan(ratios).any(axis=(1, 2)), 0.0, least)

    @cached_property
    def _by_variety(self) -> np.ndarray:
        return (
            self.moments.between
            - self._root[self.moments.category, None, None] * self.moments.squares
        )

    @cached_property
    def _matrix(self) -> np.ndarray:
        return self.moments.total(self.weights, self._by_variety)

    @cached_property
    def coefficients(self) -> np.ndarray:
        return self._coefficients(self._matrix)

    @property
    def invalid(self) -> np.ndarray:
        first, second = self.coefficients[:, :2].T
        return (first <= 0) | (first + second >= 1)

    @cached_property
    def inverse_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """a and b. Where the estimate is invalid they minimise the same objective within bounds."""
        first, second = self.coefficients[:, :2].T
        invalid = self.invalid
        root = np.sqrt(np.where(invalid, 1, second**2 + 4 * first))
        a = (root - second) / 2
        b = (root + second) / 2
        matrix = self._matrix[invalid]
        if matrix.shape[1] > 3:  # the term for error in prices is free
            matrix = matrix - matrix[:, :, 2:3] * matrix[:, 2:3] / matrix[:, 2:3, 2:3]
        fixed, moved = np.zeros((2, len(SLOPES), matrix.shape[1]))
        fixed[:, 1] = SLOPES
        fixed[:, -1] = -1
        moved[:, 0] = SLOPES
        moved[:, 1] = -1
        level, tilt, bend = (
            np.vecdot(x @ matrix, y) for x, y in ((fixed, fixed), (fixed, moved), (moved, moved))
        )
        best = np.clip(-tilt / bend, 1 / (SIGMAS[1] - 1), 1 / (SIGMAS[0] - 1))
        chosen = np.argmin(level + best * (2 * tilt + best * bend), axis=1)
        a[invalid] = best[np.arange(len(chosen)), chosen]
        b[invalid] = SLOPES[chosen]
        return a, b

    @property
    def elasticities(self) -> np.ndarray:
        """(2, categories): sigma and omega."""
        a, b = self.inverse_slopes
        return np.array([1 + 1 / a, b / (1 - b)])

    @cached_property
    def errors(self) -> np.ndarray:
        """(varieties, 2): how far each moves its category's thetas, as if it were left out."""
        return self._errors(None)

    def _errors(self, cluster: np.ndarray | None) -> np.ndarray:
        """With each variety's ``cluster``, its part in what leaving out that cluster would do."""
        moments = self.moments
        coefficients = self.coefficients[moments.category]
        own = self.weights[:, None, None] * self._by_variety
        scores = -np.vecdot(own, coefficients[:, None])
        if self.method == "liml":  # the root moves too, which takes out what goes with the residual
            with_residual = np.vecdot(
                moments.total(self.weights, moments.squares), self.coefficients[:, None]
            )
            loading = with_residual / np.vecdot(with_residual, self.coefficients)[:, None]
            scores -= loading[moments.category] * np.vecdot(scores, coefficients)[:, None]
        if cluster is not None:
            cell = crossed(moments.category, cluster)
            together = np.zeros((cell.max() + 1, *own.shape[1:]))
            np.add.at(together, cell, own)
            own = together[cell]
        return _solve((self._matrix[moments.category] - own)[:, :-1, :-1], scores[:, :-1, None])[
            :, :2, 0
        ]

    @property
    def elasticity_errors(self) -> np.ndarray:
        """The same for sigma and omega, by the delta method; NaN on a boundary."""
        return self._on_elasticities(self.errors)

    def widening(self, cluster: np.ndarray) -> float:
        """How much larger sigma's variance is if whole clusters are left out, than if the errors of
        their varieties are added up. It is the median over categories, or NaN if none has one.

        A cluster of like varieties draws the fit to itself more than any one of them does.
        """
        category = self.moments.category
        cell = crossed(category, cluster)
        variances = []
        for errors in (self._errors(cluster), self.errors):
            on_sigma = self._on_elasticities(errors)[:, 0]
            variances.append(np.bincount(category, on_sigma * np.bincount(cell, on_sigma)[cell]))
        whole, added = variances
        known = np.isfinite(whole) & (added > 0)
        return float(np.median(whole[known] / added[known])) if known.any() else np.nan

    def _on_elasticities(self, errors: np.ndarray) -> np.ndarray:
        a, b = (x[self.moments.category] for x in self.inverse_slopes)
        first, second = errors.T
        moved = [
            -(first - a * second) / (a + b) / a**2,
            (first + b * second) / (a + b) / (1 - b) ** 2,
        ]
        return np.where(self.invalid[self.moments.category, None], np.nan, np.column_stack(moved))
