"""A Gibbs sampler: the coefficients given the noise's precision, and that given them."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from ...inference.families.sampler import Gibbs
from ...inference.posteriors.chains import Chain, State
from ...inference.posteriors.priors import Prior
from ...inference.running.run import Run
from .story import SharesStory
from .sur import normal_equations
from .twin import Twin, wishart


class SystemGibbs(Gibbs[SharesStory]):
    def takes_prior(self, prior: Prior, default: Prior) -> bool:
        return type(prior) is type(default)

    def chain(self, story: SharesStory, priors: Mapping[str, Prior], run: Run) -> Chain:
        return partial(_chain, story.twin, priors)


def _chain(twin: Twin, chosen: Mapping[str, Prior], rng: np.random.Generator) -> Iterator[State]:
    """Gibbs. Under concavity the coefficients move by elliptical slices (Murray, Adams and
    MacKay 2010), which always stay inside, however little of the normal does."""
    system = twin.system
    size = len(system.centre)
    prior, pull = twin.prior_precision(chosen)
    scale = twin.noise_scale(chosen, rng)
    sums = system.values.T @ system.values
    basis = np.tensordot(twin.contrasts, twin.basis, 1)
    cross = twin.contrasts @ (sums[size:, :size] - system.origin @ sums[:size, :size])
    free = np.zeros(len(pull))  # equal shares that ignore prices, which is concave
    while True:
        weights = twin.contrasts @ np.hstack([-twin.table(free), np.eye(len(system.goods))])
        precision = wishart(
            scale + weights @ sums @ weights.T, twin.freedom + len(system.shares), rng
        )
        matrix, target = normal_equations(basis, precision, sums[:size, :size], cross)
        root = np.linalg.cholesky(matrix + prior)
        mean = cho_solve((root, True), target + pull)
        noise = solve_triangular(root.T, rng.standard_normal((len(free), 9))).T
        inside = (
            twin.is_concave(twin.table(mean + noise[:4]))
            if twin.concave
            else np.ones(1, dtype=bool)
        )
        free = (
            mean + noise[inside.argmax()]
            if inside.any()
            else _slices(twin, free, mean, noise[4:], rng)
        )
        yield {"free": free, "precision": precision}


def _slices(
    twin: Twin, free: np.ndarray, mean: np.ndarray, noise: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    for other in noise:
        angle = rng.uniform(0, 2 * np.pi)
        low = angle - 2 * np.pi
        high = angle
        while not twin.is_concave(
            twin.table(new := free + (free - mean) * (np.cos(angle) - 1) + other * np.sin(angle))
        ):
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
        free = new
    return free
