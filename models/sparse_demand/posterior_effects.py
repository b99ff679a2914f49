"""An effect for each draw of the share regression: plain, or corrected by the Riesz term."""

import numpy as np

from ...inference.resampling.bootstrap import unit_weights
from ...inference.running.parallel import parallel_map, slices
from ...inference.running.seeds import stream
from .pieces import Piece
from .questions import Asked

CELLS_AT_ONCE = 2**21
"""Units times draws."""


class _Totals:
    """A piece's totals for draws of the raw coefficients (draws, terms)."""

    def __init__(self, piece: Piece, coef: np.ndarray, corrected: bool) -> None:
        [fit] = piece.fits
        dictionary = fit.dictionary
        target = piece.target
        rows = dictionary.design.rows
        if fit.pooled is not None:
            # The draws are of the pooled demand, and move by the subgroup's departure from it.
            coef = coef + dictionary.raw(fit.coef[0] - fit.pooled.coef[0])
        own, self.on_control = np.split(coef, [dictionary.size], axis=1)
        functions = np.average(dictionary.unit_functions, axis=0, weights=target.mixture)
        self.pull = target.loading.mean(axis=0) @ dictionary.partners
        self.surprise = target.mixture[:, None] * (dictionary.unit_functions - functions)
        if target.own_control:
            self.loading = np.concatenate([target.loading, target.own_loading(dictionary)], axis=-1)
            self.coef = coef
            self.surprise[:] = 0  # no distribution of the control is estimated
        else:
            self.loading = target.loading
            self.coef = own + self.on_control * functions @ dictionary.partners.T
        self.by_unit = self.loading @ self.coef.mean(axis=0)
        self.corrected = corrected
        self.derivative = np.empty((0, self.loading.shape[1]))
        if not corrected:
            return
        targets = fit.riesz_targets(target)
        penalties = np.array([fit.split.cross_validated(each) for each in targets])
        representers = fit.representers(targets, penalties)
        by_row = dictionary.matrix @ representers[0].T * fit.row_weights[:, None]
        if piece.is_own:
            self.by_unit += fit.riesz_term_by_unit(representers)
        self.moments = np.stack([rows.unit_sum(dictionary.matrix, x) for x in by_row.T], axis=1)
        self.constant = rows.unit_sum(by_row, dictionary.outcome)
        self.derivative = fit.first_stage_derivative(representers, target)
        self.constant += dictionary.first_stage_term(self.derivative)
        self.standard = coef * dictionary.scale
        self.standard[:, 0] += coef @ dictionary.centre

    def of(self, part: slice, weights: np.ndarray, over: np.ndarray) -> np.ndarray:
        """For some draws. The correction takes ``weights``, and the average over units ``over``."""
        total = np.vecdot(np.tensordot(over, self.loading, 1), self.coef[part, None])
        if self.corrected:
            fitted = np.vecdot(np.tensordot(weights, self.moments, 1), self.standard[part, None])
            total += weights @ self.constant - fitted
            total += (weights @ self.surprise * self.on_control[part]) @ self.pull.T
        return total


def effect_draws(
    pieces: list[Piece],
    asked: Asked,
    coef: np.ndarray,
    corrected: bool,
    population: bool,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """(draws, values), from raw coefficients (draws, terms) and fits on a single fold; and the
    corrected effect's derivative in the first stage's coefficients.

    The correction is the mean of the representer times the draw's residual, under Dirichlet
    weights on units. The same weights carry the first stage's error and, for the population, the
    averages over units.
    """
    units = len(asked.scale)
    totals = [_Totals(piece, coef, corrected) for piece in pieces]
    edges = asked.edges(np.hstack([each.by_unit for each in totals]))

    def block(part: slice) -> np.ndarray:
        count = part.stop - part.start
        weights = unit_weights("bayesian", count, units, stream(seed, "units", part.start)) / units
        over = weights if population else np.full((1, units), 1 / units)
        total = np.hstack([each.of(part, weights, over) for each in totals])
        if population:
            total += over @ edges
        return asked.question.ratio(total, over @ asked.scale)

    blocks = parallel_map(block, slices(len(coef), CELLS_AT_ONCE // units), label="Effect")
    derivative = np.hstack([each.derivative for each in totals]) / asked.scale.mean(axis=0)
    return np.vstack(blocks), derivative
