"""Markov chains that are written by hand: running them, and the steps that they share."""

from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..running.parallel import parallel_map
from ..running.run import Run
from ..running.seeds import stream
from .priors import Fixed, Flat, Prior, horseshoe_sd
from .settings import Sampling

WORTH_PROCESSES = 1500
"""Iterations over all chains. Fewer are done before a process would have started."""


State = Mapping[str, ArrayLike]
Chain = Callable[[np.random.Generator], Iterable[State]]
"""From a generator to an endless sequence of states."""
Output = TypeVar("Output")


def each_chain(one: Callable[[int], Output], sampling: Sampling, run: Run) -> list[Output]:
    """Chains whose steps are Python calls, and so cannot share a process's time."""
    iterations = sampling.chains * (sampling.draws + (sampling.tune or 0))
    workers = 1 if iterations < WORTH_PROCESSES else run.workers
    return parallel_map(one, range(sampling.chains), workers, processes=True, label="Chains")


def run_gibbs(start: Chain, sampling: Sampling, run: Run) -> dict[str, np.ndarray]:
    """Arrays by chain and draw."""
    tune = sampling.tune or 0

    def one(chain: int) -> dict[str, np.ndarray]:
        endless = start(stream(run.seed, "gibbs", chain))
        states = list(islice(endless, tune, tune + sampling.draws))
        return {name: np.array([state[name] for state in states]) for name in states[0]}

    chains = each_chain(one, sampling, run)
    return {name: np.array([chain[name] for chain in chains]) for name in chains[0]}


def normal_moments(prior: Prior) -> tuple[Any, Any]:
    """The mean and the precision of a Normal or Flat prior."""
    if isinstance(prior, Flat):
        return 0.0, 0.0
    given = prior.parameters()
    return given["mu"], given["sigma"] ** -2


def random_walk(
    prior: Prior,
    current: Any,
    log_likelihood: Callable[[Any], Any],
    step: float,
    rng: np.random.Generator,
) -> Any:
    """A Metropolis step in the logarithm of a scale, or of each of an array of independent ones."""
    here = log_likelihood(current)
    if isinstance(prior, Fixed):
        return current
    proposed = current * np.exp(step * rng.standard_normal(np.shape(current)))
    gain = log_likelihood(proposed) - here + _odds(prior, proposed, current)
    return np.where(rng.standard_exponential(np.shape(current)) > -gain, proposed, current)[()]


def scale_given_squares(
    prior: Prior, current: Any, squares: Any, count: Any, rng: np.random.Generator
) -> Any:
    """A normal's sd: proposed from its posterior under a log-uniform prior, and accepted under
    ours."""
    if isinstance(prior, Fixed):
        return current
    proposed = np.sqrt(np.maximum(squares, 1e-300) / rng.chisquare(count))
    accept = rng.standard_exponential(np.shape(proposed)) > -_odds(prior, proposed, current)
    return np.where(accept, proposed, current)[()]


def conditional_draws(
    log_density: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    step: np.ndarray | float,
    rng: np.random.Generator,
    moves: int = 60,
) -> np.ndarray:
    """One draw from each of an array of one-dimensional densities, by Metropolis steps that are
    about a third of ``step``, that, and three times that in turn."""
    current = start
    here = log_density(current)
    for move in range(moves):
        proposed = current + step * 3.0 ** (move % 3 - 1) * rng.standard_normal(current.shape)
        there = log_density(proposed)
        accept = rng.standard_exponential(current.shape) > here - there
        current = np.where(accept, proposed, current)
        here = np.where(accept, there, here)
    return current


def local_scales(
    coef: np.ndarray, global_scale: np.ndarray, slab: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """A horseshoe's ``local_scale`` and ``score`` given its coefficients, which a result keeps."""

    def log_density(log_local: np.ndarray) -> np.ndarray:
        sd = horseshoe_sd(np.exp(log_local), global_scale, slab)
        return -np.log(sd * np.cosh(log_local)) - (coef / sd) ** 2 / 2

    start = np.log(np.abs(coef / global_scale).clip(1e-6))
    local = np.exp(conditional_draws(log_density, start, 2.0, rng))
    return {"local_scale": local, "score": coef / horseshoe_sd(local, global_scale, slab)}


def _odds(prior: Prior, proposed: Any, current: Any) -> Any:
    """Of the prior for the logarithm."""
    return prior.log_density(proposed) - prior.log_density(current) + np.log(proposed / current)
