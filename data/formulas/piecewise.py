"""Splines and polynomials as tables of coefficients, which any array library can evaluate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.polynomial.polynomial import polyfit

Basis = Callable[[np.ndarray], np.ndarray]
"""From points to an array (points, columns)."""


@dataclass(frozen=True)
class Piecewise:
    """Between two ``knots`` each column is a polynomial in ``(x - middle) / reach``."""

    knots: np.ndarray
    middle: np.ndarray
    reach: np.ndarray
    coef: np.ndarray
    """(powers, pieces, columns)"""

    @classmethod
    def smooth(cls, basis: Basis, low: float, high: float, degree: int) -> "Piecewise":
        return cls._fitted(basis, np.array([low, high]), degree)

    @classmethod
    def between(cls, basis: Basis, knots: Sequence[float], degree: int) -> "Piecewise":
        """With a further piece beyond each end."""
        inner = np.unique(knots)
        span = np.ptp(inner)
        return cls._fitted(basis, np.array([inner[0] - span, *inner, inner[-1] + span]), degree)

    @classmethod
    def _fitted(cls, basis: Basis, ends: np.ndarray, degree: int) -> "Piecewise":
        middle = (ends[1:] + ends[:-1]) / 2
        reach = np.diff(ends) / 2
        nodes = chebpts1(degree + 1)
        pieces = [
            polyfit(nodes, basis(centre + width * nodes), degree)
            for centre, width in zip(middle, reach, strict=True)
        ]
        return cls(ends[1:-1], middle, reach, np.stack(pieces, axis=1))

    def at(self, x: Any, ops: ModuleType) -> Any:
        piece = (x[:, None] >= self.knots).sum(axis=1)
        position = (x - ops.take(self.middle, piece)) / ops.take(self.reach, piece)
        total = ops.take(self.coef[-1], piece, axis=0)
        for coef in self.coef[-2::-1]:
            total = total * position[:, None] + ops.take(coef, piece, axis=0)
        return total
