"""The Lasso on a Gram matrix. Numba is slow to import, so import this late.

It minimises ``coef' gram coef / 2 - target' coef + sum(penalty * |coef|)``. With the target X'y/n
that is the Lasso; with the average of a functional, it is the Riesz Lasso.
"""

import numpy as np

from ..running.compiling import compiler

compiled = compiler(fastmath={"reassoc", "contract"})

TOLERANCE = 1e-9
"""Of the optimality conditions, relative to the largest target, in units of each column."""
MOST_ROUNDS = 200
SWEEPS_A_ROUND = 10


@compiled
def solve_positive(matrix: np.ndarray, vector: np.ndarray) -> bool:
    """Overwrite ``vector`` with the solution and ``matrix`` with its Cholesky factor. A column
    that depends on earlier ones gets zero, and the answer is then False."""
    full = True
    for a in range(len(vector)):
        for b in range(a + 1):
            total = matrix[a, b]
            for c in range(b):
                total -= matrix[a, c] * matrix[b, c]
            if b < a:
                matrix[a, b] = total / matrix[b, b]
            elif total > 1e-11 * matrix[a, a]:
                matrix[a, a] = np.sqrt(total)
            else:
                matrix[a, a] = np.inf
                full = False
        for c in range(a):
            vector[a] -= matrix[a, c] * vector[c]
        vector[a] /= matrix[a, a]
    for a in range(len(vector) - 1, -1, -1):
        vector[a] /= matrix[a, a]
        for c in range(a):
            vector[c] -= matrix[a, c] * vector[a]
    return full


@compiled
def _move(gram: np.ndarray, coef: np.ndarray, slack: np.ndarray, term: int, new: float) -> None:
    change = new - coef[term]
    coef[term] = new
    for other in range(len(coef)):
        slack[other] -= gram[term, other] * change


@compiled
def _newton(gram: np.ndarray, penalty: np.ndarray, coef: np.ndarray, slack: np.ndarray) -> bool:
    """Go towards the minimum with these signs, and say if they held all the way. Coordinate
    descent alone crawls among collinear terms, such as powers."""
    active = np.flatnonzero(coef)
    matrix = np.empty((len(active), len(active)))
    step = np.empty(len(active))
    for a, term in enumerate(active):
        step[a] = slack[term] - penalty[term] * np.sign(coef[term])
        for b in range(a + 1):
            matrix[a, b] = gram[term, active[b]]
        matrix[a, a] *= (
            1 + 1e-10
        )  # along an exact relation, the step is then long, and drops a term
    solve_positive(matrix, step)
    length = 1.0
    first = -1
    for a, term in enumerate(active):
        if penalty[term] > 0 and step[a] * coef[term] < 0 and -coef[term] / step[a] < length:
            length = -coef[term] / step[a]
            first = a
    for a, term in enumerate(active):
        _move(gram, coef, slack, term, 0.0 if a == first else coef[term] + length * step[a])
    return first < 0


@compiled
def descend(gram: np.ndarray, target: np.ndarray, penalty: np.ndarray, coef: np.ndarray) -> bool:
    """Improve ``coef`` in place, and say whether it reached the minimum."""
    slack = target.copy()
    size = 0.0
    for term in range(len(coef)):
        start = coef[term]
        coef[term] = 0.0
        if gram[term, term] > 0:
            size = max(size, target[term] ** 2 / gram[term, term])
            if start != 0:
                _move(gram, coef, slack, term, start)
    for _ in range(MOST_ROUNDS):
        for _ in range(SWEEPS_A_ROUND):
            largest = 0.0
            for term in range(len(coef)):
                if gram[term, term] <= 0 or (coef[term] == 0 and abs(slack[term]) <= penalty[term]):
                    continue
                pull = slack[term] + gram[term, term] * coef[term]
                new = np.sign(pull) * max(abs(pull) - penalty[term], 0.0) / gram[term, term]
                largest = max(largest, (new - coef[term]) ** 2 * gram[term, term])
                _move(gram, coef, slack, term, new)
            if largest <= TOLERANCE**2 * size:
                return True
        while not _newton(gram, penalty, coef, slack):
            pass
    return False
