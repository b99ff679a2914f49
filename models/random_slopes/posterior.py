"""Independent draws from the posterior, without a Markov chain.

Given the two scales, the mean of the slopes is Gaussian and integrates out. What remains is a
density in two dimensions, which a fine grid holds: the log of ``slope_sd / noise_sd``, and for
each of its values the log of ``noise_sd``.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from ...inference.posteriors.grids import FIRST_REACH, covering_grid, spacing
from ...inference.posteriors.priors import Fixed, Prior
from .likelihood import Collapsed

RATIO_POINTS = 192
NOISE_POINTS = 96
WIDE = 300
FEWER_RATIO_POINTS = 40
"""Each point factorises a matrix of the means. With more than ``WIDE`` of them the grid is coarser,
which adds about 1% to the variance of ``slope_sd``."""


@dataclass(frozen=True)
class Parameters:
    """Draws along the first axis, or one value without it."""

    mean: np.ndarray
    """(..., 1 + Mundlak terms, slopes): ``coef``, then the rows of ``mundlak``."""
    slope_sd: np.ndarray
    noise_sd: np.ndarray
    weights: np.ndarray | None = None
    """Under instruments: the outcome net of the first stage's errors, from the moments' columns."""
    common: np.ndarray | None = None

    def by_name(self) -> dict[str, np.ndarray]:
        found = {"coef": self.mean[..., 0, :], "mundlak": self.mean[..., 1:, :]}
        found |= {"slope_sd": self.slope_sd, "noise_sd": self.noise_sd}
        return found if self.common is None else found | {"common": self.common}

    def at(self, draws: slice) -> "Parameters":
        return Parameters(**{name: x[draws] for name, x in vars(self).items() if x is not None})


@dataclass(frozen=True)
class _GivenRatio:
    """For each ratio, a basis in which prior and likelihood of the mean are both diagonal."""

    basis: np.ndarray
    from_data: np.ndarray
    from_prior: np.ndarray
    score: np.ndarray
    sum_of_squares: np.ndarray
    log_determinant: np.ndarray
    rows: int

    def log_likelihood(self, log_noise: np.ndarray) -> np.ndarray:
        """Of ``log_noise`` (ratios, points), with the mean integrated over its prior."""
        variance = np.exp(2 * log_noise)
        precision = self.from_data[:, None] + self.from_prior[:, None] * variance[..., None]
        unexplained = self.sum_of_squares[:, None] - np.sum(
            self.score[:, None] ** 2 / precision, -1
        )
        volume = np.log(precision).sum(axis=-1) + self.log_determinant[:, None]
        return (self.score.shape[1] - self.rows) * log_noise - (unexplained / variance + volume) / 2

    def conditional(self, cell: np.ndarray, noise_sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean's centre and standard deviation in the basis."""
        precision = self.from_data[cell] + self.from_prior[cell] * noise_sd[..., None] ** 2
        return self.score[cell] / precision, noise_sd[..., None] / np.sqrt(precision)


class ExactPosterior:
    """``prior_mean`` and ``prior_sd`` run along the columns of the likelihood's table. An infinite
    sd is a flat prior. A ``guess`` is a posterior with about the same scales."""

    def __init__(
        self,
        collapsed: Collapsed,
        prior_mean: np.ndarray,
        prior_sd: np.ndarray,
        slope_prior: Prior,
        noise_prior: Prior,
        guess: "ExactPosterior | None" = None,
    ) -> None:
        self._collapsed = collapsed
        self._prior_mean = prior_mean
        self._prior_precision = prior_sd**-2.0
        self._slope_prior = slope_prior
        self._noise_prior = noise_prior
        total = collapsed.residual_ss.sum() + np.sum(collapsed.projection**2)
        self._rough_noise = np.sqrt(total / collapsed.rows)
        if isinstance(slope_prior, Fixed) and isinstance(noise_prior, Fixed):
            self.log_ratio = np.log([slope_prior.value / noise_prior.value])
        else:
            centre = np.log(collapsed.typical_ratio)
            reach = FIRST_REACH
            if guess is not None:
                centre = guess.log_ratio.mean()
                reach = 0.6 * np.ptp(guess.log_ratio)
            self.log_ratio = covering_grid(
                lambda log_ratio: logsumexp(self._on_grid(log_ratio, 24)[2], axis=1),
                centre,
                RATIO_POINTS if len(prior_mean) <= WIDE else FEWER_RATIO_POINTS,
                "slope_sd",
                reach,
            )
        self._given, self._log_noise, log_mass = self._on_grid(self.log_ratio, NOISE_POINTS)
        self._mass = np.exp(log_mass - logsumexp(log_mass))

    def _diagonalise(self, log_ratio: np.ndarray) -> _GivenRatio:
        gram, log_determinant = self._collapsed.weighted_gram(np.exp(log_ratio))
        centre = np.append(-self._prior_mean, 1.0)
        # The sum is positive definite even where the data or the prior alone is not.
        prior = np.diag(self._prior_precision) * self._rough_noise**2
        root = np.linalg.cholesky(gram[:, :-1, :-1] + prior)
        whiten = np.linalg.inv(root)
        prior_part, rotation = np.linalg.eigh(whiten @ prior @ whiten.mT)
        basis = whiten.mT @ rotation
        prior_part = prior_part.clip(0, 1)
        return _GivenRatio(
            basis,
            1 - prior_part,
            prior_part / self._rough_noise**2,
            np.einsum("gjk,gj->gk", basis, gram[:, :-1] @ centre),
            gram @ centre @ centre,
            log_determinant + 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1),
            self._collapsed.rows,
        )

    def _on_grid(
        self, log_ratio: np.ndarray, points: int
    ) -> tuple[_GivenRatio, np.ndarray, np.ndarray]:
        """A grid of log noise_sd for each ratio, and the log posterior mass of each cell."""
        given = self._diagonalise(log_ratio)

        def log_posterior(log_noise: np.ndarray) -> np.ndarray:
            total = given.log_likelihood(log_noise)
            log_slope = log_noise + log_ratio[:, None]
            for prior, log_scale in (
                (self._noise_prior, log_noise),
                (self._slope_prior, log_slope),
            ):
                if not isinstance(prior, Fixed):
                    total += prior.log_density(np.exp(log_scale)) + log_scale
            return total

        if isinstance(self._noise_prior, Fixed):
            log_noise = np.full((len(log_ratio), 1), np.log(self._noise_prior.value))
        elif isinstance(self._slope_prior, Fixed):
            log_noise = np.log(self._slope_prior.value) - log_ratio[:, None]
        else:
            centre = np.full(len(log_ratio), np.log(self._rough_noise))
            log_noise = covering_grid(log_posterior, centre, points, "noise_sd")
            return given, log_noise, log_posterior(log_noise) + np.log(spacing(log_noise))[:, None]
        return given, log_noise, log_posterior(log_noise)

    def mean(self) -> Parameters:
        """By summing over the grid, so without Monte Carlo error."""
        noise_sd = np.exp(self._log_noise)
        cells = np.arange(len(self.log_ratio))
        centre, _ = self._given.conditional(cells[:, None], noise_sd)
        shift = np.einsum(
            "gjk,gk->j", self._given.basis, np.einsum("gs,gsk->gk", self._mass, centre)
        )
        return self._parameters(
            self._prior_mean + shift,
            np.exp(self.log_ratio) @ np.sum(self._mass * noise_sd, axis=1),
            np.sum(self._mass * noise_sd),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Parameters:
        chosen = rng.choice(self._mass.size, count, p=self._mass.ravel())
        cell, point = np.unravel_index(chosen, self._mass.shape)
        # Spreading the draws over their cells makes them continuous.
        within = rng.uniform(-0.5, 0.5, (2, count))
        ratio = np.exp(self.log_ratio[cell] + within[0] * spacing(self.log_ratio))
        noise_sd = np.exp(self._log_noise[cell, point] + within[1] * spacing(self._log_noise)[cell])
        if isinstance(self._slope_prior, Fixed):
            noise_sd = self._slope_prior.value / ratio
        centre, sd = self._given.conditional(cell, noise_sd)
        mean = rng.normal(centre, sd)
        for each in np.unique(cell):
            mean[cell == each] = mean[cell == each] @ self._given.basis[each].T
        scales = [
            np.full(count, prior.value) if isinstance(prior, Fixed) else drawn
            for prior, drawn in (
                (self._slope_prior, ratio * noise_sd),
                (self._noise_prior, noise_sd),
            )
        ]
        return self._parameters(self._prior_mean + mean, *scales)

    def _parameters(
        self, mean: np.ndarray, slope_sd: np.ndarray, noise_sd: np.ndarray
    ) -> Parameters:
        collapsed = self._collapsed
        shape = collapsed.averages.shape[1], len(collapsed.ratios)
        own, common = np.split(mean, [shape[0] * shape[1]], axis=-1)
        found = Parameters(own.reshape(*mean.shape[:-1], *shape), slope_sd, noise_sd)
        return replace(found, common=common) if collapsed.common else found
