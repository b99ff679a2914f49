"""The data in a basis that has no units of measurement, and the distribution that is estimated."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...data.errors import FormulaError, IdentificationError, counted
from ...data.formulas.design import Design
from ...data.notes import Note
from ...inference.estimation.clusters import Clusters
from ...inference.estimation.equations import require_full_rank
from ...inference.estimation.statistic import Diagnostics
from ...inference.labelled.parameters import Coords
from ..welfare.distribution import weighted_sd


class Population(NamedTuple):
    """Types of consumers, each a point or a normal cloud, in the whitened basis.

    A consumer's coefficients are those of a type, plus ``(shifters - their mean) @ shift``.
    """

    centre: np.ndarray
    mass: np.ndarray
    covariance: np.ndarray
    shift: np.ndarray

    def flat(self) -> np.ndarray:
        return np.concatenate([np.ravel(part) for part in self])

    def like(self, flat: np.ndarray) -> "Population":
        pieces = np.split(flat, np.cumsum([part.size for part in self])[:-1])
        return Population(
            *(piece.reshape(part.shape) for piece, part in zip(pieces, self, strict=True))
        )

    def roots(self) -> np.ndarray:
        """Symmetric square roots of the covariances."""
        values, vectors = np.linalg.eigh(self.covariance)
        return vectors * np.sqrt(values.clip(min=0))[..., None, :] @ vectors.mT


@dataclass(frozen=True)
class Estimate:
    population: Population
    influence: Callable[[], np.ndarray]
    """(rows, the population laid flat)"""
    refit: Callable[[np.ndarray], Population]
    """Under a weight for each row."""
    notes: tuple[Note, ...] = ()
    diagnostics: Diagnostics = field(default_factory=dict)
    tests: Callable[[Clusters | None], tuple[Diagnostics, tuple[Note, ...]]] | None = None
    """Of those, the ones that depend on the clusters, as in ``RowParts``."""


class Sample:
    """``regressors`` are a constant and the other terms whitened: ``design.matrix @ basis``.

    ``weights`` are the rows' survey weights, and average one.
    """

    def __init__(self, design: Design, basis_of: "Sample | None" = None) -> None:
        self.design = design
        self.rows = design.rows
        self.outcome = design.outcome.evaluate()[:, 0]
        if design.terms[:1] != ["Intercept"] or len(design.terms) < 2:
            raise FormulaError("RandomCoefficients needs a constant and a slope: 'q ~ p'.")
        self.shifter_names = design.extra.labels[1:] if design.extra else []
        shifters = design.extra.evaluate()[:, 1:] if design.extra else np.empty((len(self.rows), 0))
        weights = self.rows.weights[self.rows.unit]
        self.weights = weights / weights.mean()
        self.shifter_mean: np.ndarray = basis_of.shifter_mean if basis_of else self.mean(shifters)
        self.basis: np.ndarray = basis_of.basis if basis_of else _whitening(design, self.weights)
        self.shifters = shifters - self.shifter_mean
        self.regressors = design.matrix @ self.basis
        if basis_of is None:
            names = [
                f"{x}:{w}".removesuffix(":Intercept")
                for x in self.shifter_names
                for w in design.terms
            ]
            if len(self.rows) <= 5 * self.features.shape[1]:
                raise IdentificationError(
                    f"{len(self.rows)} rows are too few for a distribution of these coefficients."
                )
            require_full_rank(self.features.T @ self.features, [*design.terms, *names])
            if self.scale <= 1e-10 * self.outcome.std() or np.ptp(self.outcome) == 0:
                raise IdentificationError(
                    "The regression fits exactly: coefficients do not differ."
                )

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the rows, under their survey weights."""
        return self.weights @ values / len(self.weights)

    def require_room_for(self, types: int) -> None:
        if types >= len(self.rows):
            raise IdentificationError(
                f"{counted(len(self.rows), 'row')} cannot tell {types:,} types apart. Use fewer "
                "types=: two to five are usual."
            )

    @cached_property
    def features(self) -> np.ndarray:
        """The regressors, and their interactions with the shifters."""
        interactions = self.shifters[:, :, None] * self.regressors[:, None, :]
        return np.hstack([self.regressors, interactions.reshape(len(self.rows), -1)])

    def first_stage(self, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Least squares: the mean coefficients above the shifts, and the residuals. Any ``weights``
        multiply the survey's."""
        weighted = self.features.T * (self.weights if weights is None else self.weights * weights)
        coef = np.linalg.solve(weighted @ self.features, weighted @ self.outcome)
        return coef.reshape(-1, self.regressors.shape[1]), self.outcome - self.features @ coef

    @cached_property
    def scale(self) -> float:
        return weighted_sd(self.first_stage()[1], self.weights)

    def first_stage_influence(self) -> np.ndarray:
        return least_squares_influence(self.features, self.first_stage()[1], self.weights)

    def mean_influence(self) -> np.ndarray:
        """(rows, terms): on the mean coefficients by least squares, in the formula's terms."""
        return self.first_stage_influence()[:, : len(self.basis)] @ self.basis.T

    def layout(self, types: int) -> dict[str, Coords]:
        term: Coords = {"term": self.design.terms}
        kinds: Coords = {"type": np.arange(1, types + 1)}
        layout = {"coef": term, "sd": term, "support": {**kinds, **term}, "mass": kinds}
        layout["shift"] = {"shifter": self.shifter_names, **term}
        return layout | {"covariance": {**kinds, **term, "other_term": self.design.terms}}

    def reported(self, population: Population) -> dict[str, np.ndarray]:
        """In the formula's own terms; the arrays may have leading axes of draws."""
        support = population.centre @ self.basis.T
        mass = population.mass[..., None]
        covariance = self.basis @ population.covariance @ self.basis.T
        coef = np.sum(mass * support, axis=-2)
        variance = (support - coef[..., None, :]) ** 2 + np.einsum("...jj->...j", covariance)
        arrays = {
            "coef": coef,
            "sd": np.sqrt(np.sum(mass * variance, axis=-2).clip(min=0)),
            "support": support,
        }
        arrays |= {"mass": population.mass, "covariance": covariance}
        return arrays | ({"shift": population.shift @ self.basis.T} if self.shifter_names else {})

    def adopted(self, population: Population, other: "Sample") -> Population:
        """Another sample's population, in this one's basis and at its mean shifters."""
        if other is self:
            return population
        if (other.design.terms, other.shifter_names) != (self.design.terms, self.shifter_names):
            raise IdentificationError(
                "Some category occurs only where the weight is zero, so the fit says nothing of "
                "those rows. Drop them from the panel."
            )
        moved = (self.shifter_mean - other.shifter_mean) @ population.shift
        return self.whitened(other.reported(population._replace(centre=population.centre + moved)))

    def whitened(self, arrays: Any) -> Population:
        """Undo ``reported``."""
        undo = np.linalg.inv(self.basis)
        support = np.asarray(arrays["support"])
        none = np.empty((*support.shape[:-2], 0, support.shape[-1]))
        shift = np.asarray(arrays["shift"]) if self.shifter_names else none
        covariance = undo @ np.asarray(arrays["covariance"]) @ undo.T
        return Population(support @ undo.T, np.asarray(arrays["mass"]), covariance, shift @ undo.T)


def least_squares(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    root = np.sqrt(weights)
    return np.linalg.lstsq(x * root[:, None], (y.T * root).T)[0]


def least_squares_influence(x: np.ndarray, residual: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (weights * residual)[:, None] * x @ np.linalg.inv(x.T * weights @ x / len(x))


def _whitening(design: Design, weights: np.ndarray) -> np.ndarray:
    """Triangular, so that rescaling or shifting a regressor changes nothing in the new basis."""
    slopes = design.matrix[:, 1:]
    covariance = np.atleast_2d(np.cov((slopes - slopes[0]).T, ddof=0, aweights=weights))
    where = " with one another or the constant"
    require_full_rank(covariance, design.terms[1:], where, design.regressors.rounding[1:])
    basis = np.eye(len(design.terms))
    basis[1:, 1:] = np.linalg.inv(np.linalg.cholesky(covariance)).T
    basis[0, 1:] = -np.average(slopes, 0, weights) @ basis[1:, 1:]
    return basis
