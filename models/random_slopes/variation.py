"""``mundlak="variation"``: a mean slope that depends on how much a unit's regressor moves.

The posterior weights a unit by the inverse of ``slope_sd^2 + noise_sd^2 / S``, where S is its
regressor's sum of squares. Once the mean slope may follow a function close to 1/S, that weighting
cannot bias the average, whatever the true relation is. The steepest function here is that one, with
the small penalty of ``penalty="auto"``. The others follow the relation over the bulk of the units.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...data.errors import OptionError
from ...inference.posteriors.chains import normal_moments
from ...inference.posteriors.priors import Prior
from .focus import STILL, small_penalty, typical
from .likelihood import Collapsed, most_likely_scales
from .moments import UnitMoments

VARIATION = "variation"
LABELS = ["high variation", "middling variation", "low variation"]
MIDPOINTS = (3.0, 0.2)
"""Where the first functions reach a half, relative to the typical sum of squares."""
SCORING_STEPS = 5
UNITS_AT_ONCE = 2048


@dataclass(frozen=True)
class Variation:
    """Functions of each term's sum of squares that are orthonormal over the units."""

    midpoints: np.ndarray
    """(functions, slopes)"""
    least: np.ndarray
    """(slopes,): a unit with a smaller sum does not move, and gets the average slope."""
    centre: np.ndarray
    mixing: np.ndarray
    """(slopes, functions, functions)"""

    @classmethod
    def of(cls, moments: UnitMoments) -> "Variation":
        squares = _squares(moments)
        steps = [*MIDPOINTS, small_penalty(len(squares))]
        midpoints = np.outer(steps, [typical(each) for each in squares.T])
        least = STILL * squares.mean(axis=0)
        moves = (squares > least)[:, None]
        raw = squares[:, None] / (squares[:, None] + midpoints)
        centre = np.sum(raw * moves, axis=0) / moves.sum(axis=0)
        centred = (raw - centre) * moves
        mixing = np.array([_orthonormal(centred[..., n]) for n in range(moments.slopes)])
        return cls(midpoints, least, centre, mixing)

    @property
    def in_use(self) -> np.ndarray:
        """(functions, slopes). A term that moves alike in all units has none."""
        return np.abs(self.mixing).max(axis=1).T > 0

    def at(self, moments: UnitMoments) -> np.ndarray:
        """(units, functions, slopes)"""
        squares = _squares(moments)[:, None]
        centred = (squares / (squares + self.midpoints) - self.centre) * (squares > self.least)
        return np.einsum("imj,jmn->inj", centred, self.mixing)


def _squares(moments: UnitMoments) -> np.ndarray:
    return moments.counts[:, None] * np.einsum("ijj->ij", moments.gram)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Gram-Schmidt, as the matrix that does it. A column that adds nothing becomes zero."""
    units, size = columns.shape
    mixing = np.zeros((size, size))
    for number in range(size):
        weights = np.eye(size)[number] - mixing @ (
            (columns @ mixing).T @ columns[:, number] / units
        )
        sd = np.sqrt(np.mean((columns @ weights) ** 2))
        if sd > 1e-7:
            mixing[:, number] = weights / sd
    return mixing


def for_population(
    variation: Variation,
    drawn: dict[str, np.ndarray],
    priors: Mapping[str, Prior],
    rng: np.random.Generator,
) -> tuple[dict[str, np.ndarray], np.ndarray, float]:
    """From draws in which ``coef`` is the mean slope of these units, to draws of the whole story.

    Those were made under the prior of the population's ``coef``, which is a little too narrow for
    them. A Metropolis step makes up the difference, and hardly ever rejects. Also returns the mean
    shift in ``coef``, and the part of the draws that were accepted.
    """
    prior_mean, prior_precision = normal_moments(priors["coef"])
    centre, precision = normal_moments(priors["centre_error"])
    if np.any(precision == 0):
        raise OptionError("Under a flat prior on centre_error, the data say nothing about coef.")
    slopes = drawn["mundlak"] * variation.in_use
    variance = np.sum(slopes**2 / precision, axis=1)
    gap = drawn["coef"] - prior_mean
    surprise = gap - np.sum(slopes * centre, axis=1)
    widened = 1 + variance * prior_precision
    log_weight = prior_precision * (gap**2 - surprise**2 / widened) - np.log(widened)

    # Matheron's rule, for the errors given the sum that they make with coef.
    errors = centre + rng.standard_normal(slopes.shape) / np.sqrt(precision)
    unexplained = prior_precision * (gap - np.sum(slopes * errors, axis=1))
    unexplained -= np.sqrt(prior_precision) * rng.standard_normal(gap.shape)
    errors += slopes / precision * (unexplained / widened)[:, None]
    whole = drawn | {
        "centre_error": errors,
        "coef": drawn["coef"] - np.sum(slopes * errors, axis=1),
    }
    shift = np.mean(surprise / widened - gap, axis=0)

    kept = _independence_chain(log_weight.sum(axis=1) / 2, rng)
    accepted = float(np.mean(kept == np.arange(len(kept))))
    return {name: values[kept] for name, values in whole.items()}, shift, accepted


def _independence_chain(log_weight: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The number of the proposal at which the chain stands after each."""
    kept = np.arange(len(log_weight))
    margins = rng.standard_exponential(len(kept))
    for step in range(1, len(kept)):
        if log_weight[kept[step - 1]] - log_weight[step] > margins[step]:
            kept[step] = kept[step - 1]
    return kept


def slope_ratios(collapsed: Collapsed) -> list[float]:
    """Each slope's standard deviation over the first one's, by Fisher scoring on the likelihood.

    One scale for all terms would depend on their units, and would make the interval too narrow for
    a price whose slope varies more than the others'. A scale for each has no exact sampler. Ratios
    that are estimated first, and then held fixed, keep both.
    """
    scales = most_likely_scales(replace(collapsed, averages=collapsed.averages[:, :1]))
    gram = collapsed.weighted_gram(np.array([scales.slope_sd / scales.noise_sd]))[0][0]
    size = np.sqrt(np.diag(gram)[:-1]).clip(min=1e-150)
    scaled = gram[:-1, :-1] / np.outer(size, size)
    mean = np.linalg.lstsq(scaled, gram[:-1, -1] / size, rcond=1e-12)[0] / size
    gaps = np.zeros(collapsed.information.shape)
    gaps[collapsed.informed] = collapsed.table @ np.append(-mean, 1.0)
    variances = np.append(scales.slope_sd * collapsed.ratios, scales.noise_sd) ** 2
    for _ in range(SCORING_STEPS):
        variances = _scoring_step(collapsed, gaps, variances)
    return np.sqrt(variances[:-1] / variances[0]).tolist()


def _scoring_step(collapsed: Collapsed, gaps: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """``variances`` are the slopes', and last the noise's."""
    from scipy.optimize import nnls

    size = len(variances) - 1
    noise = variances[-1]
    information = np.zeros((size + 1, size + 1))
    observed = np.zeros(size + 1)
    for start in range(0, len(gaps), UNITS_AT_ONCE):
        part = slice(start, start + UNITS_AT_ONCE)
        directions = collapsed.directions[part]
        precision = np.linalg.inv(
            (directions * variances[:-1]) @ directions.mT + noise * np.eye(size)
        )
        precision *= collapsed.informed[part, :, None]
        weighted = precision @ directions
        information[:-1, :-1] += np.sum((directions.mT @ weighted) ** 2, axis=0)
        information[:-1, -1] += np.sum(weighted**2, axis=(0, 1))
        information[-1, -1] += np.sum(precision**2)
        observed[:-1] += np.sum(np.einsum("ijk,ij->ik", weighted, gaps[part]) ** 2, axis=0)
        observed[-1] += np.sum((precision @ gaps[part, :, None]) ** 2)
    information[-1, :-1] = information[:-1, -1]
    information[-1, -1] += collapsed.residual_df.sum() / noise**2
    observed[-1] += collapsed.residual_ss.sum() / noise**2
    scale = np.sqrt(np.diag(information))
    root = np.linalg.cholesky(information / np.outer(scale, scale) + 1e-10 * np.eye(size + 1))
    found = nnls(root.T, np.linalg.solve(root, observed / scale))[0] / scale
    # No variance is set below about its own standard error, and so none is zero.
    return np.maximum(found, 1 / scale)
