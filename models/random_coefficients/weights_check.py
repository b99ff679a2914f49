"""Whether survey weights go with the coefficients, of which a posterior takes no account."""

import numpy as np

from ...data.notes import Note
from ...inference.estimation.statistic import FEW_UNITS
from ..welfare.distribution import effective_count
from ..welfare.weight_check import informative_weights, unchecked_weights
from .moments import monomials
from .sample import Sample, least_squares


def on_weights(sample: Sample, unit_weights: np.ndarray, column: str) -> tuple[Note, ...]:
    """Weights that go with the regressors alone change neither the regression of the outcome nor
    that of its squared residual. The first has the coefficients' mean, and the second their spread.
    """
    if np.allclose(unit_weights, 1):
        return ()
    if effective_count(unit_weights) < FEW_UNITS:
        return unchecked_weights(column)
    rows = sample.rows
    weights = unit_weights[rows.unit]
    terms = sample.design.terms
    to_terms = np.kron(np.eye(1 + len(sample.shifter_names)), sample.basis)
    of_mean = _moves(sample.features, sample.outcome, weights) @ to_terms.T
    names = [f"coef[{term}]" for term in terms]
    names += [f"shift[{shifter}, {term}]" for shifter in sample.shifter_names for term in terms]

    # In the whitened basis, the constant's variance is that of demand at the mean regressors.
    products, which = monomials(sample.regressors, 2)
    of_squares = _moves(products, sample.first_stage()[1] ** 2, weights)[:, np.diag(which)]
    names += ["the variance of the outcome at the mean regressors"]
    names += [f"the variance that the slope of {term} adds" for term in terms[1:]]

    by_unit = rows.unit_sum(np.hstack([of_mean, of_squares]))
    return informative_weights(column, names, by_unit.sum(axis=0), len(by_unit) * by_unit)


def _moves(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(rows, coefficients): each row's part in how far the weights move a regression.

    The residuals are the unweighted fit's. Those of the weighted fit are too small in the rows
    that weigh most, which would raise false alarms.
    """
    ones = np.ones(len(x))
    residual = y - x @ least_squares(x, y, ones)
    weighted, plain = (
        each[:, None] * x @ np.linalg.pinv(x.T * each @ x, 1e-10, hermitian=True)
        for each in (weights, ones)
    )
    return (weighted - plain) * residual[:, None]
