"""Loops over units that NumPy cannot make fast. Numba is slow to import, so import this late."""

import numpy as np

from ...inference.running.compiling import compiler

compiled = compiler(fastmath={"reassoc", "contract"})


@compiled
def solve_ridges(within: np.ndarray, penalty: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """``(G + penalty metric)^-1 [G, g]`` for each unit. Positive definite, so without pivoting."""
    units = len(within)
    size = within.shape[1] - 1
    solved = np.empty((units, size, size + 1))
    table = np.empty((size, 2 * size + 1))
    pivot = np.empty(2 * size + 1)
    for unit in range(units):
        for a in range(size):
            for b in range(size):
                table[a, b] = within[unit, a, b] + penalty[unit] * metric[a, b]
            for b in range(size + 1):
                table[a, size + b] = within[unit, a, b]
        for a in range(size):
            scale = 1 / table[a, a]
            for c in range(2 * size + 1):
                pivot[c] = table[a, c] * scale
            for b in range(size):
                factor = table[b, a]
                for c in range(2 * size + 1):
                    table[b, c] -= factor * pivot[c]
            for c in range(2 * size + 1):
                table[a, c] = pivot[c]
        for a in range(size):
            for b in range(size + 1):
                solved[unit, a, b] = table[a, size + b]
    return solved


@compiled
def _lift(vectors: np.ndarray, mean: np.ndarray, lifted: np.ndarray) -> None:
    """Each eigenvector as a row of coefficients, with the constant that keeps the unit's mean."""
    for k in range(len(vectors)):
        lifted[k, 0] = 0.0
        for j in range(len(vectors)):
            lifted[k, j + 1] = vectors[j, k]
            lifted[k, 0] -= vectors[j, k] * mean[j]


@compiled
def path_sums(
    values: np.ndarray,
    vectors: np.ndarray,
    score: np.ndarray,
    mean: np.ndarray,
    penalties: np.ndarray,
    share: np.ndarray,
) -> np.ndarray:
    """(penalties, terms, slopes + 1): what the slopes add to the averages of ``[W_i, beta_i]``."""
    units, size = values.shape
    lifted = np.empty((size, size + 1))
    inverse = np.zeros((size * 16, penalties.shape[1]))
    table = np.zeros((size * 16, (size + 1) ** 2))
    total = np.zeros((penalties.shape[1], (size + 1) ** 2))
    for unit in range(units):
        _lift(vectors[unit], mean[unit], lifted)
        for k in range(size):
            row = (unit % 16) * size + k
            value = values[unit, k]
            for p in range(penalties.shape[1]):
                inverse[row, p] = share[unit] / (value + penalties[unit, p]) if value > 0 else 0.0
            for a in range(size + 1):
                cells = table[row, a * (size + 1) :]
                weight = value * lifted[k, a]
                for b in range(size):
                    cells[b] = weight * lifted[k, b + 1]
                cells[size] = lifted[k, a] * score[unit, k]
        if unit % 16 == 15 or unit == units - 1:  # one product for sixteen units, while in cache
            filled = (unit % 16 + 1) * size
            total += inverse[:filled].T @ table[:filled]
    return total.reshape(-1, size + 1, size + 1)


@compiled
def path_errors(
    values: np.ndarray,
    vectors: np.ndarray,
    score: np.ndarray,
    mean: np.ndarray,
    penalties: np.ndarray,
    share: np.ndarray,
    debiased: np.ndarray,
    plain: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's share of ``beta_i - W_i theta``, and the sum of squares about the plain average.

    ``debiased`` and ``plain`` are (terms, penalties).
    """
    units, size = values.shape
    count = penalties.shape[1]
    surprise = np.empty((count, units, size + 1))
    squares = np.zeros((size + 1, count))
    lifted = np.empty((size, size + 1))
    both = np.empty((size, 2 * count))
    for unit in range(units):
        _lift(vectors[unit], mean[unit], lifted)
        along = vectors[unit].T @ debiased[1:]
        for k in range(size):
            value = values[unit, k]
            for p in range(count):
                inverse = 1 / (value + penalties[unit, p]) if value > 0 else 0.0
                both[k, p] = inverse * (score[unit, k] - value * along[k, p])
                both[k, count + p] = inverse * score[unit, k]
        found = lifted.T @ both
        for p in range(count):
            found[0, p] += mean[unit, size] - debiased[0, p]
            found[0, count + p] += mean[unit, size]
        for a in range(size + 1):
            for p in range(count):
                if a < size:
                    found[0, p] -= mean[unit, a] * debiased[a + 1, p]
                squares[a, p] += (share[unit] * (found[a, count + p] - plain[a, p])) ** 2
        for p in range(count):
            for a in range(size + 1):
                surprise[p, unit, a] = share[unit] * found[a, p]
    return surprise, squares
