"""The first stage, whose residual is the control variable."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.errors import FormulaError, IdentificationError, counted, listed
from ...data.formulas.design import Design
from ...data.formulas.rows import EVERY_ROW, Part
from ...inference.estimation.first_stage import first_stage_f


@dataclass(frozen=True, eq=False)
class FirstStage:
    """Least squares of the endogenous term on the instrument and on the terms that are exogenous.

    Regressors are standardised, with a constant first and the ``excluded`` ones last.
    """

    design: Design
    position: int
    exogenous: list[int]
    centre: np.ndarray
    scale: np.ndarray
    weights: np.ndarray
    """One survey weight for each unit."""

    @classmethod
    def of(
        cls, design: Design, endogenous: str, with_terms: bool, weights: np.ndarray
    ) -> "FirstStage":
        assert design.extra is not None
        parts = [part for part in design.regressors.expressions if part.text == endogenous]
        if endogenous not in design.terms or not parts or parts[0].transform is None:
            raise FormulaError(
                f"endogenous={endogenous!r} must be a term of the formula, and a column "
                "or its log. "
                f"The terms are: {listed(design.terms, 20)}."
            )
        if both := [use for use in design.extra.uses if use in design.regressors.uses]:
            raise FormulaError(f"{listed(both)} is in the formula, so it cannot be the instrument.")
        moving = {0, *design.regressors.involving(parts[0].uses[0].column)[0]}
        exogenous = [n for n in range(len(design.terms)) if with_terms and n not in moving]
        raw = _columns(design, exogenous)
        if raw.shape[1] > len(raw) / 4:
            raise IdentificationError(
                f"The first stage has {counted(raw.shape[1], 'regressor')} for "
                f"{counted(len(raw), 'row')}. Pass first_stage='instrument' if {endogenous} does "
                "not depend on the other terms, or use fewer."
            )
        return cls(design, design.terms.index(endogenous), exogenous, *standardising(raw), weights)

    @property
    def labels(self) -> list[str]:
        assert self.design.extra is not None
        outside = [name for name in self.design.extra.labels if name != "Intercept"]
        return ["Intercept", *(self.design.terms[n] for n in self.exogenous), *outside]

    @property
    def excluded(self) -> int:
        return len(self.centre) - 1 - len(self.exogenous)

    @cached_property
    def regressors(self) -> np.ndarray:
        regressors = _columns(self.design, self.exogenous)
        regressors -= self.centre
        regressors /= self.scale
        return regressors

    @property
    def outcome(self) -> np.ndarray:
        return self.design.matrix[:, self.position]

    @property
    def row_weights(self) -> np.ndarray:
        return self.weights[self.design.rows.unit]

    @cached_property
    def gram(self) -> np.ndarray:
        return weighted_gram(self.regressors, self.row_weights)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.pinv(self.gram, 1e-11, hermitian=True)

    def coef(self, weights: np.ndarray | None = None) -> np.ndarray:
        """``weights`` has one entry for each unit, and multiplies the survey weights."""
        if weights is None:
            return self._inverse @ (self.outcome * self.row_weights @ self.regressors)
        weighted = self.regressors.T * (weights * self.weights)[self.design.rows.unit]
        inverse = np.linalg.pinv(weighted @ self.regressors, 1e-11, hermitian=True)
        return inverse @ (weighted @ self.outcome)

    def residual(self, coef: np.ndarray) -> np.ndarray:
        return self.outcome - self.regressors @ coef

    def influence_on(self, derivative: np.ndarray, chosen: Part = EVERY_ROW) -> np.ndarray:
        """(rows, values): some rows' influence on values that have this ``derivative``
        (regressors, values) in the coefficients."""
        pull = self.regressors[chosen] @ (self._inverse @ derivative)
        return pull * self._errors[chosen, None]

    @cached_property
    def _errors(self) -> np.ndarray:
        return len(self.weights) * self.row_weights * self.residual(self.coef())

    @cached_property
    def influence(self) -> np.ndarray:
        """(units, regressors), whose mean is about the error of the coefficients."""
        return self.design.rows.unit_sum(self.regressors, self._errors) @ self._inverse

    @cached_property
    def first_stage_f(self) -> float:
        """The clustered F statistic of the instrument."""
        outside = slice(-self.excluded, None)
        return first_stage_f(self.coef()[outside], self.influence[:, outside])


def _columns(design: Design, exogenous: list[int]) -> np.ndarray:
    assert design.extra is not None
    outside = [
        x
        for name, x in zip(design.extra.labels, design.extra.columns(), strict=True)
        if name != "Intercept"
    ]
    if not any(np.ptp(column) for column in outside):
        raise IdentificationError("The instrument is the same in every row.")
    # By rows in memory, since folds pick rows. The first column holds the instruments' places.
    columns = design.matrix.take([0, *exogenous, *[0] * len(outside)], axis=1)
    columns[:, -len(outside) :] = np.transpose(outside)
    return columns


def weighted_gram(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if np.any(weights != 1):  # without weights, make no copy
        matrix = matrix * np.sqrt(weights)[:, None]
    return matrix.T @ matrix


def whitening(gram: np.ndarray) -> np.ndarray:
    """What turns columns of like size, with this Gram matrix, into an orthonormal basis."""
    values, vectors = np.linalg.eigh(gram)
    spanned = values > 1e-11 * values[-1]
    return vectors[:, spanned] / np.sqrt(values[spanned])


def mean_and_sd(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the first axis."""
    mean = weights @ values / weights.sum()
    squares = values - mean
    squares *= squares
    return mean, np.sqrt(weights @ squares / weights.sum())


def standardising(
    matrix: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations that leave a first column of ones as it is, and turn any
    other constant into zeros."""
    weights = np.ones(len(matrix)) if weights is None else weights
    centre, scale = np.empty((2, matrix.shape[1]))
    for start in range(0, len(scale), 32):  # a few at a time, to make no copy of the whole
        some = slice(start, start + 32)
        centre[some], scale[some] = mean_and_sd(matrix[:, some], weights)
    constant = scale <= 1e-12 * np.abs(centre)
    centre[constant] = matrix[weights.argmax(), constant]
    scale[constant] = 1.0
    centre[0] = 0.0
    return centre, scale
