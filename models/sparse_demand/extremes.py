"""Units whose regressors lie so far out that a fit without them has to extrapolate.

Held out, such a unit's score is the product of two extrapolations: the Riesz representer and the
residual. One household in 1,500 can then move an estimate by many standard errors, and by another
amount for each seed. *Anchoring* keeps these units in the fit of every fold, as least squares does.
"""

import numpy as np

from ...inference.estimation.statistic import FEW_UNITS
from ...inference.running.seeds import stream
from .control import whitening
from .dictionary import Dictionary
from .folds import Split

HIGH_LEVERAGE = 0.25
TIMES_THE_MEDIAN = 3
ROWS_A_TERM = 4
"""With fewer, every row has a high leverage on all the terms together."""
SKETCH = 96
"""With more terms, leverages are first estimated along so many fixed random directions."""


def _common_terms(dictionary: Dictionary) -> np.ndarray:
    """A term that only a few units have, such as a rare dummy, is theirs by construction."""
    rows = dictionary.design.rows
    matrix = dictionary.matrix
    sample = matrix[rows.starts[:: max(len(rows.units) // 200, 1)]]
    typical = np.median(sample, axis=0)
    is_common = np.sum(sample != typical, axis=0) >= FEW_UNITS
    is_common[0] = True
    unsure = np.flatnonzero(~is_common)
    differs = np.logical_or.reduceat(matrix[:, unsure] != typical[unsure], rows.starts)
    is_common[unsure] = differs.sum(axis=0) >= FEW_UNITS
    return is_common


def leverages(split: Split) -> np.ndarray:
    """For each unit, the largest part that its rows hold of any direction's sum of squares. Those
    that are clearly low are not exact."""
    dictionary = split.dictionary
    rows = dictionary.design.rows
    matrix = dictionary.matrix
    weights = dictionary.weights
    is_common = _common_terms(dictionary)
    gram = split.sums[0].sum(axis=0)[np.ix_(is_common, is_common)]
    if len(rows) < ROWS_A_TERM * len(gram):
        squares = rows.unit_sum(matrix[:, is_common] ** 2)
        return weights * np.max(squares / np.diag(gram).clip(min=1e-300), axis=1)
    directions = np.eye(len(is_common))[:, is_common] @ whitening(gram)
    sketch = directions
    if (size := directions.shape[1]) > SKETCH:
        sketch = directions @ stream(0, "sketch").normal(0, SKETCH**-0.5, (size, SKETCH))
    found = weights * rows.unit_sum(np.sum((matrix @ sketch) ** 2, axis=1))
    for unit in np.flatnonzero(found > HIGH_LEVERAGE / 1.5):
        own = matrix[rows.starts[unit] : rows.starts[unit] + rows.counts[unit]]
        found[unit] = weights[unit] * np.linalg.norm(own @ directions, 2) ** 2
    return found


def extreme_units(split: Split) -> np.ndarray:
    leverage = leverages(split)
    return leverage > max(HIGH_LEVERAGE, TIMES_THE_MEDIAN * np.median(leverage))
