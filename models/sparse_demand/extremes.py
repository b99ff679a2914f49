"""Units whose regressors lie so far out that a fit without them has to extrapolate.

Held out, such a unit's score is the product of two extrapolations: the Riesz representer and the
residual. One household in 1,500 can then move an estimate by many standard errors, and by another
amount for each seed. *Anchoring* keeps these units in the fit of every fold, as least squares does.
"""

import numpy as np

from ...inference.estimation.statistic import FEW_UNITS
from .control import whitening
from .dictionary import Dictionary

HIGH_LEVERAGE = 0.25
TIMES_THE_MEDIAN = 3
ROWS_A_TERM = 4
"""With fewer, every row has a high leverage on all the terms together."""


def leverages(dictionary: Dictionary) -> np.ndarray:
    """For each unit, the largest part that its rows hold of any direction's sum of squares."""
    rows = dictionary.design.rows
    matrix = dictionary.matrix
    # A term that only a few units have, such as a rare dummy, is theirs by construction.
    typical = np.median(matrix[:: max(len(matrix) // 1000, 1)], axis=0)
    differs = np.logical_or.reduceat(matrix != typical, rows.starts)
    is_common = differs.sum(axis=0) >= FEW_UNITS
    is_common[0] = True
    terms = matrix[:, is_common]
    terms *= np.sqrt(dictionary.row_weights)[:, None]
    if len(terms) < ROWS_A_TERM * terms.shape[1]:
        squares = rows.unit_sum(terms**2)
        return np.max(squares / squares.sum(axis=0).clip(min=1e-300), axis=1)
    terms = terms @ whitening(terms)
    found = rows.unit_sum(np.vecdot(terms, terms))
    # That sum is an upper bound, which is enough for most units.
    for unit in np.flatnonzero((found > HIGH_LEVERAGE) & (rows.counts > 1)):
        own = terms[rows.starts[unit] : rows.starts[unit] + rows.counts[unit]]
        found[unit] = np.linalg.norm(own, 2) ** 2
    return found


def extreme_units(dictionary: Dictionary) -> np.ndarray:
    leverage = leverages(dictionary)
    return leverage > max(HIGH_LEVERAGE, TIMES_THE_MEDIAN * np.median(leverage))
