"""Estimators that solve linear equations in averages over units, and their rank conditions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.columns.precision import Rounding
from ...data.errors import IdentificationError, listed

COLLINEAR = 1e-11
"""A correlation matrix with a smaller eigenvalue leaves about five correct digits."""


@dataclass(frozen=True)
class LinearEquations:
    """``mean(weight_i * (score_i - jacobian_i @ theta)) = 0``, one term for each unit.

    Least squares, instrumental variables and averages of unit estimates all have this form, so
    one piece of code gives their solutions, influence values and bootstraps.
    """

    score: np.ndarray
    jacobian: np.ndarray
    weights: np.ndarray
    """They average one. A unit with weight zero is left out."""

    @cached_property
    def mean_jacobian(self) -> np.ndarray:
        return np.tensordot(self.weights, self.jacobian, 1) / len(self.weights)

    @cached_property
    def solution(self) -> np.ndarray:
        return np.linalg.solve(self.mean_jacobian, self.weights @ self.score / len(self.weights))

    @cached_property
    def influence(self) -> np.ndarray:
        surprise = self.score - self.jacobian @ self.solution
        return self.weights[:, None] * surprise @ np.linalg.inv(self.mean_jacobian).T

    def reweighted(self, weights: np.ndarray) -> np.ndarray:
        """The solution under each row of ``weights``; NaN where the equations have none."""
        weights = weights * self.weights / len(self.weights)
        jacobian = np.tensordot(weights, self.jacobian, 1)
        return solve_each(jacobian, weights @ self.score, self.mean_jacobian)


def solve_each(jacobian: np.ndarray, score: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Solve a stack of systems, giving NaN for the singular ones.

    They are judged relative to the ``usual`` matrix, so that units of measurement play no part.
    """
    relative = np.linalg.inv(usual) @ jacobian
    singular = np.linalg.slogdet(relative).logabsdet < np.log(1e-6)
    singular[singular] = np.abs(np.linalg.eigvals(relative[singular])).min(axis=-1) < 1e-9
    solvable = np.where(singular[..., None, None], usual, jacobian)
    return np.where(
        singular[..., None], np.nan, np.linalg.solve(solvable, score[..., None])[..., 0]
    )


def scaled_inverse(gram: np.ndarray) -> np.ndarray:
    """By way of the correlations, so that units of measurement cost no precision."""
    scale = np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
    return np.linalg.inv(gram / scale) / scale


def collinear_terms(
    gram: np.ndarray, terms: Sequence[str], rounding: Rounding | None = None
) -> list[str]:
    """The terms that take part in a linear relation, from their Gram matrix.

    With ``rounding``, the relation need only hold as closely as the columns were stored, and
    ``gram`` must be an average over rows, such as a covariance.
    """
    scale = np.sqrt(np.diag(gram))
    scale = np.where(scale > 0, scale, 1.0)
    noise = np.zeros_like(gram) if rounding is None else rounding.beside(gram)
    values, vectors = np.linalg.eigh((gram - noise) / np.outer(scale, scale))
    # Rounding also gives the other terms small parts in the relation.
    least_part = np.clip(np.max(np.sqrt(np.diag(noise)) / scale, initial=0) / 2, 1e-4, 0.03)
    involved = np.linalg.norm(vectors[:, values < COLLINEAR], axis=1) > least_part
    return [term for term, flag in zip(terms, involved, strict=True) if flag]


def require_full_rank(
    gram: np.ndarray, terms: Sequence[str], where: str = "", rounding: Rounding | None = None
) -> None:
    involved = collinear_terms(gram, terms)
    if not involved and rounding is not None:
        involved = collinear_terms(gram, terms, rounding)
        where += ", up to the rounding of the stored numbers"
    if involved:
        raise IdentificationError(
            f"These terms are collinear{where}: {listed(involved)}. Remove one of them."
        )
