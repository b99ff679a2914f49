"""A unit's likelihood with its level and slopes integrated out, where that has no closed form.

The integrand's peak is found by Newton's method, and importance sampling from the normal around
it corrects for its shape. For normal noise that is exact. Numba is slow to import, so import this
late.
"""

import math

import numpy as np

from .compiled import compiled

NORMAL, CENSORED, STUDENT_T = range(3)
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@compiled
def _log_chance_below(score: float) -> float:
    if score > -25:
        return math.log(0.5 * math.erfc(-score / math.sqrt(2)))
    return -0.5 * score**2 - math.log(-score) - LOG_ROOT_TWO_PI - score**-2


@compiled
def _log_density(kind: int, outcome: np.ndarray, centre: np.ndarray, nu: float) -> float:
    """Of all rows, in units of the noise's scale, and without the constants."""
    total = 0.0
    for row in range(len(outcome)):
        gap = outcome[row] - centre[row]
        if kind == STUDENT_T:
            total -= (nu + 1) / 2 * math.log1p(gap**2 / nu)
        elif kind == CENSORED and outcome[row] == 0:
            total += _log_chance_below(gap)
        else:
            total -= gap**2 / 2
    return total


@compiled
def _pull_and_weight(kind: int, outcome: float, centre: float, nu: float) -> tuple[float, float]:
    """A row's slope in its centre, and a curvature that is positive."""
    gap = outcome - centre
    if kind == STUDENT_T:
        weight = (nu + 1) / (nu + gap**2)
        return weight * gap, weight
    if kind == CENSORED and outcome == 0:
        ratio = math.exp(-(gap**2) / 2 - LOG_ROOT_TWO_PI - _log_chance_below(gap))
        return -ratio, min(max(ratio * (gap + ratio), 0.0), 1.0)
    return gap, 1.0


@compiled
def _factorise(
    loadings: np.ndarray, weights: np.ndarray, precision: np.ndarray, root: np.ndarray
) -> None:
    """The Cholesky factor of ``loadings diag(weights) loadings' + diag(precision)``."""
    for a in range(len(precision)):
        for b in range(a + 1):
            entry = precision[a] if a == b else 0.0
            for row in range(len(weights)):
                entry += loadings[a, row] * weights[row] * loadings[b, row]
            for k in range(b):
                entry -= root[a, k] * root[b, k]
            root[a, b] = math.sqrt(entry) if a == b else entry / root[b, b]


@compiled
def _solve_lower(root: np.ndarray, vector: np.ndarray) -> None:
    for a in range(len(vector)):
        for k in range(a):
            vector[a] -= root[a, k] * vector[k]
        vector[a] /= root[a, a]


@compiled
def _solve_upper(root: np.ndarray, vector: np.ndarray) -> None:
    for a in range(len(vector) - 1, -1, -1):
        vector[a] /= root[a, a]
        for k in range(a):
            vector[k] -= root[a, k] * vector[a]


@compiled
def _move(start: np.ndarray, loadings: np.ndarray, step: np.ndarray, out: np.ndarray) -> None:
    out[:] = start
    for a in range(len(step)):
        for row in range(len(out)):
            out[row] += loadings[a, row] * step[a]


@compiled
def integrated(
    kind: int,
    outcome: np.ndarray,
    terms: np.ndarray,
    offsets: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    precision: np.ndarray,
    noise_sd: np.ndarray,
    nu: np.ndarray,
    normals: np.ndarray,
) -> np.ndarray:
    """The log density of one unit's outcome under each draw.

    ``terms`` (coefficients, rows) starts with a row of ones. Under a draw each coefficient is
    ``mean + sd * score``, and its score has this ``precision``: one, or zero for a flat prior.
    ``offsets`` (draws, rows) is what the common terms add.
    """
    size, rows = terms.shape
    found = np.empty(len(noise_sd))
    loadings = np.empty((size, rows))
    root = np.empty((size, size))
    step = np.empty(size)
    score = np.zeros(size)
    base, centre, moved, weights, pulls = np.empty((5, rows))
    ratios = np.empty(len(normals))
    continuous = np.sum(outcome != 0) if kind == CENSORED else rows
    for draw in range(len(noise_sd)):
        scaled = outcome / noise_sd[draw]
        for a in range(size):
            loadings[a] = terms[a] * (sd[draw, a] / noise_sd[draw])
        _move(offsets[draw] / noise_sd[draw], terms, mean[draw] / noise_sd[draw], base)
        if kind == STUDENT_T:
            score[:] = 0.0  # with several peaks, the last draw's would make order matter
        for _ in range(100):
            _move(base, loadings, score, centre)
            for row in range(rows):
                pulls[row], weights[row] = _pull_and_weight(
                    kind, scaled[row], centre[row], nu[draw]
                )
            _factorise(loadings, weights, precision, root)
            for a in range(size):
                step[a] = np.sum(loadings[a] * pulls) - precision[a] * score[a]
            _solve_lower(root, step)
            gain = np.sum(step**2)
            _solve_upper(root, step)
            score += step
            if gain < 1e-3:
                break
        constant = -LOG_ROOT_TWO_PI
        if kind == STUDENT_T:
            # The weights that find the peak overstate how sharp it is.
            _factorise(loadings, weights**2 * (nu[draw] / (nu[draw] + 3)) ** 1.5, precision, root)
            constant = math.lgamma((nu[draw] + 1) / 2) - math.lgamma(nu[draw] / 2)
            constant -= math.log(nu[draw] * math.pi) / 2
        for number in range(len(normals)):
            step[:] = normals[number]
            _solve_upper(root, step)
            ratio = 0.0
            for a in range(size):
                step[a] += score[a]
                ratio += (normals[number, a] ** 2 - precision[a] * step[a] ** 2) / 2
            _move(base, loadings, step, moved)
            ratios[number] = ratio + _log_density(kind, scaled, moved, nu[draw])
        top = ratios.max()
        found[draw] = top + math.log(np.mean(np.exp(ratios - top)))
        found[draw] += continuous * (constant - math.log(noise_sd[draw]))
        for a in range(size):
            found[draw] -= math.log(root[a, a])
            if precision[a] == 0:
                found[draw] += math.log(sd[draw, a]) + LOG_ROOT_TWO_PI
    return found
