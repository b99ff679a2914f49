"""Moves for the local scales of a regularised horseshoe. Numba is slow to import, so import
this late."""

import numpy as np

from ..running.compiling import compiler

compiled = compiler()


@compiled
def _evidence(
    gram: tuple[float, float, float], target: tuple[float, float], first: float, second: float
) -> float:
    """Of two coefficients with these prior precisions, integrated out."""
    a = gram[0] + first
    b = gram[1]
    c = gram[2] + second
    determinant = a * c - b * b
    fit = (c * target[0] ** 2 - 2 * b * target[0] * target[1] + a * target[1] ** 2) / determinant
    return (fit + np.log(first * second / determinant)) / 2


@compiled
def move_in_pairs(
    gram: np.ndarray,
    slack: np.ndarray,
    coef: np.ndarray,
    local: np.ndarray,
    scales: tuple[float, float],
    partners: np.ndarray,
    normal: np.ndarray,
    exponential: np.ndarray,
) -> None:
    """Update each term's scale and its partner's with both coefficients integrated out, and then
    draw those. Given its coefficient a scale barely moves, and of two collinear terms the one
    that is large would stay so; here they can trade places.

    ``gram`` and ``slack`` (the score at ``coef``) are over the noise variance, and ``scales`` are
    the global one and the slab's. Arrays change in place.
    """
    shared = scales[0] ** -2
    slab = scales[1] ** -2
    for j, k in enumerate(partners):
        pair = (gram[j, j], gram[j, k], gram[k, k])
        target = (
            slack[j] + pair[0] * coef[j] + pair[1] * coef[k],
            slack[k] + pair[1] * coef[j] + pair[2] * coef[k],
        )
        own = local[j]
        other = local[k]
        here = _evidence(pair, target, shared / own**2 + slab, shared / other**2 + slab)
        for move in range(6):
            if move % 3 == 0:
                new = own * np.exp((4 - move) * normal[j, move])
                new_other = other
            elif move % 3 == 1:
                new = other * np.exp(normal[j, move] / 2)
                new_other = own * np.exp(normal[j, move] / 2)
            else:
                new = own * np.exp(3 * normal[j, move])
                new_other = other * np.exp(-3 * normal[j, move])
            there = _evidence(pair, target, shared / new**2 + slab, shared / new_other**2 + slab)
            prior = (
                (own + 1 / own)
                * (other + 1 / other)
                / (new + 1 / new)
                / (new_other + 1 / new_other)
            )
            if exponential[j, move] > here - there - np.log(prior):
                own = new
                other = new_other
                here = there
        local[j] = own
        local[k] = other
        a = pair[0] + shared / own**2 + slab
        c = pair[2] + shared / other**2 + slab
        rest = c - pair[1] ** 2 / a
        second = (target[1] - pair[1] * target[0] / a) / rest + normal[j, 6] / np.sqrt(rest)
        first = (target[0] - pair[1] * second) / a + normal[j, 7] / np.sqrt(a)
        for term in range(len(coef)):
            slack[term] -= gram[j, term] * (first - coef[j]) + gram[k, term] * (second - coef[k])
        coef[j] = first
        coef[k] = second


def likely_partners(gram: np.ndarray) -> np.ndarray:
    """(terms, up to 3): the other terms that each is most correlated with."""
    scale = np.sqrt(np.diag(gram)).clip(1e-300)
    closeness = np.abs(gram / scale / scale[:, None])
    np.fill_diagonal(closeness, -1)
    return np.argsort(-closeness, axis=1, kind="stable")[:, : min(3, len(gram) - 1)]


def move_local_scales(
    gram: np.ndarray,
    slack: np.ndarray,
    coef: np.ndarray,
    local: np.ndarray,
    scales: tuple[float, float],
    partners: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """One pass of ``move_in_pairs``, each term with one of its ``partners``."""
    if len(coef) == 1:  # its partner is a term that the data say nothing about
        more = (
            np.pad(gram, (0, 1)),
            np.append(slack, 0),
            np.append(coef, 0),
            np.append(local, abs(rng.standard_cauchy())),
        )
        move_local_scales(*more, scales, np.array([[1], [0]]), rng)
        coef[0] = more[2][0]
        local[0] = more[3][0]
        return
    chosen = partners[np.arange(len(coef)), rng.integers(partners.shape[1], size=len(coef))]
    numbers = rng.standard_normal((len(coef), 8)), rng.standard_exponential((len(coef), 6))
    move_in_pairs(gram, slack, coef, local, (float(scales[0]), float(scales[1])), chosen, *numbers)
