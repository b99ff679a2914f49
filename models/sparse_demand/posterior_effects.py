"""An effect for each draw of the share regression: plain, or corrected by the Riesz term."""

import numpy as np

from ...inference.bootstrap import unit_weights
from ...inference.parallel import parallel_map, slices
from ...inference.seeds import stream
from .questions import Asked
from .scores import CrossFit

CELLS_AT_ONCE = 2**21
"""Units times draws."""


def effect_draws(
    fit: CrossFit, asked: Asked, coef: np.ndarray, corrected: bool, population: bool, seed: int
) -> np.ndarray:
    """(draws, values), from raw coefficients (draws, terms) and a fit on a single fold.

    The correction is the mean of the representer times the draw's residual, under Dirichlet
    weights on units. The same weights carry the first stage's error and, for the population, the
    averages over units.
    """
    dictionary, target, question = fit.dictionary, asked.target, asked.question
    rows, size, units = dictionary.design.rows, dictionary.size, len(target.importance)
    functions = np.average(dictionary.unit_functions, axis=0, weights=target.importance)
    averaged = coef[:, :size] + coef[:, size:] * functions @ dictionary.partners.T
    edges = asked.edges(target.loading @ averaged.mean(axis=0))
    if corrected:
        targets = fit.riesz_targets(target)
        representers = fit.representers(
            targets, np.array([fit.split.cross_validated(x) for x in targets])
        )
        by_row = dictionary.matrix @ representers[0].T / rows.counts.mean()
        moments = np.stack([rows.unit_sum(dictionary.matrix, x) for x in by_row.T], axis=1)
        constant = rows.unit_sum(by_row, dictionary.outcome) + fit.first_stage_term(
            representers, target
        )
        standard = coef * dictionary.scale
        standard[:, 0] += coef @ dictionary.centre
        pull = target.loading.mean(axis=0) @ dictionary.partners
        surprise = target.importance[:, None] * (dictionary.unit_functions - functions)

    def block(part: slice) -> np.ndarray:
        count = part.stop - part.start
        weights = unit_weights("bayesian", count, units, stream(seed, "units", part.start)) / units
        over = weights if population else np.full((1, units), 1 / units)
        total = np.vecdot(np.tensordot(over, target.loading, 1), averaged[part, None])
        total += over @ edges if population else 0
        if corrected:
            total += weights @ constant - np.vecdot(
                np.tensordot(weights, moments, 1), standard[part, None]
            )
            total += (weights @ surprise * coef[part, size:]) @ pull.T
        return question.ratio(total, over @ asked.scale)

    return np.vstack(parallel_map(block, slices(len(coef), CELLS_AT_ONCE // units), label="Effect"))
