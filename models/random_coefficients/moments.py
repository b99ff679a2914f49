"""Moments of the coefficients, from regressions of powers of the residual (Beran and Hall 1992)."""

from collections import Counter
from itertools import combinations_with_replacement, product
from math import comb, factorial, prod

import numpy as np
import xarray as xr
from scipy import optimize

from ...data.errors import IdentificationError
from ...data.limits import require_memory
from ...data.notes import NoEstimate, Note, OnBoundary, PoorFit
from ...inference.estimation.equations import collinear_terms
from .sample import Estimate, Population, Sample, least_squares, least_squares_influence

HIGHEST_ORDER = 20
"""Beyond it, powers of the residual are those of the largest residual alone."""


def monomials(regressors: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns that multiply each distinct moment, and which one each cell of the tensor is."""
    terms = regressors.shape[1]
    numbers = 10 * terms**degree + 2 * len(regressors) * comb(terms + degree - 1, degree)
    require_memory(numbers, f"Moments of order {degree}", "Use a lower order=, or fewer terms.")
    cells = list(combinations_with_replacement(range(terms), degree))
    ways = [factorial(degree) / prod(map(factorial, Counter(cell).values())) for cell in cells]
    columns = np.column_stack([regressors[:, cell].prod(axis=1) for cell in cells]) * ways
    which = [cells.index(tuple(sorted(cell))) for cell in product(range(terms), repeat=degree)]
    return columns, np.reshape(which, (terms,) * degree)


def _identified(columns: np.ndarray) -> bool:
    return not collinear_terms(columns.T @ columns, ["any"] * columns.shape[1])


def _covariance(
    columns: np.ndarray, which: np.ndarray, squares: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Least squares among positive semidefinite matrices, and whether that constraint binds."""
    gram = (columns.T * weights) @ columns / weights.sum()
    free = np.linalg.solve(gram, (weights * squares) @ columns / weights.sum())
    values, vectors = np.linalg.eigh(free[which])
    if values[0] >= 0:
        return free[which], False
    root = np.linalg.cholesky(gram).T
    upper = np.triu_indices(len(which))

    def covariance(flat: np.ndarray) -> np.ndarray:
        return flat.reshape(which.shape) @ flat.reshape(which.shape).T

    start = vectors * np.sqrt(values.clip(min=0.01))
    found = optimize.least_squares(
        lambda x: root @ (covariance(x)[upper] - free), start.ravel(), ftol=1e-14, gtol=1e-12
    )
    return covariance(found.x), True


def estimate(sample: Sample) -> Estimate:
    """One normal type, with the mean and covariance that the regressions give."""
    columns, which = monomials(sample.regressors, 2)
    if not _identified(columns):
        raise IdentificationError(
            "The regressors' squares and products are collinear, as with a dummy or a polynomial, "
            "so the coefficients' covariance is not identified. Move dummies to shifters=."
        )

    def fit(weights: np.ndarray) -> tuple[Population, bool]:
        coef, residual = sample.first_stage(weights)
        squares = (residual / sample.scale) ** 2
        covariance, binds = _covariance(columns, which, squares, weights * sample.weights)
        return Population(coef[:1], np.ones(1), sample.scale**2 * covariance[None], coef[1:]), binds

    def influence() -> np.ndarray:
        # The error of the first stage does not matter for the squares, to first order.
        first = sample.first_stage_influence()
        squares = sample.first_stage()[1] ** 2
        terms = len(which)
        residual = squares - columns @ least_squares(columns, squares, sample.weights)
        second = least_squares_influence(columns, residual, sample.weights)
        return np.column_stack(
            [first[:, :terms], np.zeros(len(first)), second[:, which.ravel()], first[:, terms:]]
        )

    population, binds = fit(np.ones(len(columns)))
    message = (
        "The unrestricted covariance of the coefficients is not positive semidefinite, so the "
        "estimate lies on that boundary, and its standard errors are rough."
    )
    notes = (OnBoundary(message),) if binds else ()
    return Estimate(population, influence, lambda weights: fit(weights)[0], notes)


def higher_moments(sample: Sample, order: int) -> tuple[xr.Dataset, tuple[Note, ...]]:
    """The unrestricted central moments up to ``order``, and whether any distribution has them."""
    residual = sample.first_stage()[1] / sample.scale
    terms = sample.design.terms
    tensors: dict[int, np.ndarray] = {0: np.ones(()), 1: np.zeros(len(terms))}
    moments = {}
    notes: list[Note] = []
    for degree in range(2, order + 1):
        columns, which = monomials(sample.regressors, degree)
        if not _identified(columns):
            notes.append(
                NoEstimate(f"The regressors take too few values for moments of order {degree}.")
            )
            break
        tensors[degree] = natural = least_squares(columns, residual**degree, sample.weights)[which]
        for _ in range(degree):
            natural = np.tensordot(natural, sample.scale * sample.basis, (0, 1))
        for cell in combinations_with_replacement(range(len(terms)), degree):
            moments[" × ".join(terms[j] for j in cell)] = natural[cell]
    # Any distribution gives every squared polynomial a mean that is not negative.
    half = [
        c
        for d in range(max(tensors) // 2 + 1)
        for c in combinations_with_replacement(range(len(terms)), d)
    ]
    matrix = np.array([[tensors[len(a + b)][a + b] for b in half] for a in half])
    if max(tensors) >= 4 and np.linalg.eigvalsh(matrix)[0] < 0:
        notes.append(
            PoorFit(f"No distribution has the estimated moments up to order {max(tensors)}.")
        )
    return xr.Dataset(
        {"moment": ("product", list(moments.values()))}, {"product": list(moments)}
    ), tuple(notes)
