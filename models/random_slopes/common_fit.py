"""The coefficients of the common terms, as the limit of an infinite penalty on them.

Their equations say that the common terms are orthogonal to what each unit's own fit leaves of its
residuals. They are solved together with the estimator's equations for the average slopes, once for
all units. Under fixed effects and pooled regression this is plain least squares.
"""

from dataclasses import dataclass

import numpy as np

from ...data.errors import IdentificationError
from ...inference.estimation.equations import COLLINEAR, LinearEquations
from .common_terms import CommonTerms, quadratic, solve_on
from .responses import Response


@dataclass(frozen=True)
class CommonFit:
    terms: CommonTerms
    response: Response
    row_weight: np.ndarray
    """(units,), with the survey weights."""
    kept: np.ndarray
    jacobian: np.ndarray
    """Of the common terms' equations, once the average slopes are solved out."""
    through_slopes: np.ndarray
    """(columns, terms): how the units' scores enter those equations."""
    weights: np.ndarray
    coef: np.ndarray
    residual: np.ndarray
    """(rows,): at the average slopes and the common coefficients."""

    @classmethod
    def of(cls, terms: CommonTerms, equations: LinearEquations, response: Response) -> "CommonFit":
        """``equations`` and ``response`` are the estimator's, on the outcome as it is."""
        table = terms.table
        rows = terms.design.rows
        weights = equations.weights
        row_weight = weights * response.row_weight
        if weights.all():
            kept = terms.partialled(response.between).kept
        else:
            kept = terms.independent(weights, response.between)

        own = np.column_stack([table.regressors, table.columns[:, -1]])
        left = row_weight[rows.unit, None] * table.unexplained(response.fitted, own)
        on_own = terms.matrix.T @ left
        gram = terms.gram(row_weight)
        middle = (row_weight * rows.counts)[:, None, None] * response.fitted
        on_common = gram - quadratic(terms.summaries, middle)

        undo = np.linalg.inv(equations.mean_jacobian) / len(weights)
        in_scores = (weights[:, None, None] * response.score).mT.reshape(-1, len(undo))
        slopes_move = undo @ (terms.summaries.T @ in_scores).T
        jacobian = on_common - on_own[:, :-1] @ slopes_move
        _require_rows_to_spare(jacobian, gram, kept)
        right = on_own[:, -1] - on_own[:, :-1] @ equations.solution
        coef = solve_on(kept, jacobian, right[:, None])[:, 0]

        slopes = equations.solution - slopes_move @ coef
        residual = table.columns[:, -1] - table.regressors @ slopes - terms.matrix @ coef
        through_slopes = on_own[:, :-1] @ undo
        return cls(
            terms, response, row_weight, kept, jacobian, through_slopes, weights, coef, residual
        )

    def row_weights(self, gradient: np.ndarray) -> np.ndarray:
        """(rows, values): the weight of each row's outcome in ``gradient' coef``."""
        table = self.terms.table
        rows = self.terms.design.rows
        pull = solve_on(self.kept, self.jacobian.T, gradient)
        direct = table.unexplained(self.response.fitted.mT, self.terms.matrix @ pull)
        on_summary = self.response.score.mT @ (self.through_slopes.T @ pull)
        indirect = table.row_weights(self.weights[:, None, None] * on_summary)
        return self.row_weight[rows.unit, None] * direct - indirect


def _require_rows_to_spare(jacobian: np.ndarray, gram: np.ndarray, kept: np.ndarray) -> None:
    size = np.sqrt(np.diag(gram)[kept])
    scaled = jacobian[np.ix_(kept, kept)] / np.outer(size, size)
    if len(kept) and np.abs(np.diag(np.linalg.qr(scaled, mode="r"))).min() < COLLINEAR / 100:
        raise IdentificationError(
            "The units' own regressions leave too little to estimate the common terms from. Use "
            "penalty='auto', method='fixed_effects', or fewer terms."
        )
