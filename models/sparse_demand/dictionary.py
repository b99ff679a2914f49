"""The dictionary: the formula's terms, and products of a term with a function of the control."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from ...data.errors import FormulaError, IdentificationError
from ...data.formulas.design import Design
from ...data.formulas.rows import Part
from ...inference.estimation.equations import COLLINEAR
from ...inference.running.imports import Tensor
from .control import FirstStage, mean_and_sd, standardising


class Collinear(NamedTuple):
    """The ``directions`` (terms, directions) of the coefficients that the data say nothing of."""

    directions: np.ndarray
    tolerance: float = 1e-6

    def carry(self, loading: np.ndarray) -> np.ndarray:
        """Which functionals (values, terms) of the standardised coefficients depend on them."""
        along = np.linalg.norm(loading @ self.directions, axis=1)
        return along > self.tolerance * np.linalg.norm(loading, axis=1)


@dataclass(frozen=True, eq=False)
class Control:
    """The k-th control term is ``(terms @ partners[:, k]) * functions(v)[:, k]``.

    They are v, Hermite polynomials in it up to ``degree``, and from degree 2 its product with the
    centred endogenous term.
    """

    stage: FirstStage
    coef: np.ndarray
    sd: float
    degree: int
    partners: np.ndarray

    @classmethod
    def of(cls, stage: FirstStage, degree: int) -> "Control":
        sd = float(mean_and_sd(stage.residual(coef := stage.coef()), stage.row_weights)[1])
        if not sd > 1e-8 * stage.outcome.std():
            raise IdentificationError(
                f"The instrument predicts {stage.design.terms[stage.position]} exactly, so there "
                "is no control variable. Leave instrument= out."
            )
        partners = np.zeros((len(stage.design.terms), degree + (degree > 1)))
        partners[0] = 1
        if degree > 1:
            mean = np.average(stage.outcome, weights=stage.row_weights)
            partners[[0, stage.position], -1] = -mean, 1
        return cls(stage, coef, sd, degree, partners)

    @property
    def labels(self) -> list[str]:
        names = ["control", *(f"control, degree {n}" for n in range(2, self.degree + 1))]
        if self.degree > 1:
            names.append(f"control by {self.stage.design.terms[self.stage.position]}")
        return names

    @property
    def _orders(self) -> np.ndarray:
        """The degree of each function. The last is the control once more, for its interaction."""
        orders = list(range(1, self.degree + 1))
        if self.degree > 1:
            orders.append(1)
        return np.array(orders)

    @cached_property
    def variable(self) -> np.ndarray:
        return self.stage.residual(self.coef)

    @cached_property
    def functions(self) -> np.ndarray:
        return self.sd * hermevander(self.variable / self.sd, self.degree)[:, self._orders]

    def functions_of(self, variable: Tensor, ops: ModuleType) -> Tensor:
        """The same of any values, in NumPy or PyTensor, by the polynomials' recurrence."""
        score = variable / self.sd
        hermite = [ops.ones_like(score), score]
        for order in range(1, self.degree):
            hermite.append(score * hermite[order] - order * hermite[order - 1])
        return self.sd * ops.stack([hermite[order] for order in self._orders], axis=1)

    def slopes(self) -> np.ndarray:
        """The derivatives of the functions."""
        orders = self._orders
        return orders * hermevander(self.variable / self.sd, self.degree)[:, orders - 1]

    def terms(self, functions: np.ndarray) -> np.ndarray:
        return self.stage.design.matrix @ self.partners * functions


@dataclass(frozen=True, eq=False)
class Dictionary:
    """Estimators work on ``matrix``, in which every term but the constant has mean 0 and sd 1."""

    design: Design
    control: Control | None
    centre: np.ndarray
    scale: np.ndarray
    weights: np.ndarray
    """One survey weight for each unit; they average one."""

    @classmethod
    def of(cls, design: Design, control: Control | None, weights: np.ndarray) -> "Dictionary":
        if design.terms[0] != "Intercept" or len(design.terms) < 2:
            raise FormulaError("SparseDemand needs the constant, and one or more other terms.")
        by_row = weights[design.rows.unit]
        centre, scale = standardising(design.matrix, by_row)
        if control is not None:
            mean, sd = mean_and_sd(control.terms(control.functions), by_row)
            centre, scale = np.append(centre, mean), np.append(scale, sd)
        return cls(design, control, centre, scale, weights)

    def on(self, design: Design) -> "Dictionary":
        """The same terms on other rows, with the first stage as it was fitted."""
        weights = design.rows.weights
        control = self.control and replace(
            self.control, stage=replace(self.control.stage, design=design, weights=weights)
        )
        return replace(self, design=design, control=control, weights=weights)

    def refitted(self, weights: np.ndarray) -> "Dictionary":
        """With the first stage fitted again under these weights on the units."""
        if self.control is None:
            return self
        return replace(self, control=replace(self.control, coef=self.control.stage.coef(weights)))

    @property
    def labels(self) -> list[str]:
        return self.design.terms + (self.control.labels if self.control else [])

    @property
    def size(self) -> int:
        """Of the formula's own terms, which come first."""
        return len(self.design.terms)

    @cached_property
    def row_weights(self) -> np.ndarray:
        """The survey weights, scaled so that a weighted mean over rows is one over units of their
        sums."""
        rows = self.design.rows
        return self.weights[rows.unit] / self.rows_a_unit

    @cached_property
    def rows_a_unit(self) -> float:
        return float(np.average(self.design.rows.counts, weights=self.weights))

    @cached_property
    def outcome(self) -> np.ndarray:
        return self.design.outcome.evaluate()[:, 0]

    @cached_property
    def matrix(self) -> np.ndarray:
        matrix = np.empty((len(self.design.rows), len(self.centre)))
        np.subtract(self.design.matrix, self.centre[: self.size], out=matrix[:, : self.size])
        if self.control is not None:
            matrix[:, self.size :] = (
                self.control.terms(self.control.functions) - self.centre[self.size :]
            )
        matrix /= self.scale
        return matrix

    @property
    def partners(self) -> np.ndarray:
        return self.control.partners if self.control else np.empty((self.size, 0))

    @cached_property
    def unit_functions(self) -> np.ndarray:
        """(units, control terms): each unit's mean of the functions of the control."""
        rows = self.design.rows
        return (
            rows.unit_mean(self.control.functions)
            if self.control
            else np.empty((len(rows.units), 0))
        )

    def first_stage_term(self, derivative: np.ndarray, chosen: Part | None = None) -> np.ndarray:
        """The influence through the first stage, of each unit or of some rows."""
        if self.control is None:
            return np.zeros(derivative.shape[1])
        stage = self.control.stage
        if chosen is None:
            return stage.influence @ derivative
        return stage.influence_on(derivative, chosen)

    def raw(self, coef: np.ndarray) -> np.ndarray:
        """Coefficients of the terms as they were written, along the last axis."""
        raw = coef / self.scale
        raw[..., 0] -= raw @ self.centre
        return raw

    def standard(self, loading: np.ndarray) -> np.ndarray:
        """A functional of the raw coefficients, as one of the standardised ones."""
        return (loading - loading[..., :1] * self.centre) / self.scale

    def averaged(self, loading: np.ndarray, functions: np.ndarray) -> np.ndarray:
        """Loadings on the formula's terms, extended to the control terms at these means."""
        return np.concatenate([loading, loading @ self.partners * functions], axis=-1)

    def unidentified(self, gram: np.ndarray) -> Collinear:
        """From the Gram matrix of some rows, at the precision of the stored columns. With more
        terms than rows many are always collinear, and only sparsity can tell them apart, so then
        just constants count."""
        rows = round(gram[0, 0])
        gram = gram / gram[0, 0]
        if len(gram) >= rows - 1:
            constant = np.diag(gram) - gram[0] ** 2 < COLLINEAR
            constant[0] = False
            directions = np.eye(len(gram))[:, constant]
            directions[0] = -gram[0, constant]
            return Collinear(directions)
        values, vectors = np.linalg.eigh(gram)
        exact = Collinear(vectors[:, values < COLLINEAR])
        own = slice(self.size)
        scales = np.outer(self.scale[own], self.scale[own])
        noise = np.zeros(gram.shape)
        noise[own, own] = self.design.regressors.rounding.beside(gram[own, own] * scales) / scales
        if not np.any((values >= COLLINEAR) & (values < COLLINEAR + np.trace(noise))):
            return exact
        values, vectors = np.linalg.eigh(gram - noise)
        if np.sum(values < COLLINEAR) <= exact.directions.shape[1]:
            return exact
        # Rounding also gives the other terms small parts in the relation.
        tolerance = float(np.clip(np.sqrt(np.diag(noise).max()), 1e-4, 0.03))
        return Collinear(vectors[:, values < COLLINEAR], tolerance)
