"""Markov chains that are written by hand: running them, and the steps that they share."""

from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any

import numpy as np

from .parallel import parallel_map
from .priors import Fixed, Flat, Prior
from .record import Record
from .sampling import require_chains
from .seeds import stream

WORTH_PROCESSES = 1500
"""Iterations over all chains. Fewer are done before a process would have started."""


def each_chain(run: Callable[[int], Any], record: Record, workers: int | None) -> list[Any]:
    """Chains whose steps are Python calls, and so cannot share a process's time."""
    require_chains(record.tuning)
    chains = record.tuning["chains"]
    if chains * (record.tuning["draws"] + record.tuning["tune"]) < WORTH_PROCESSES:
        workers = 1
    return parallel_map(run, range(chains), workers, processes=True, label="Chains")


def run_gibbs(
    start: Callable[[np.random.Generator], Iterable[Mapping[str, Any]]],
    record: Record,
    workers: int | None,
) -> dict[str, np.ndarray]:
    """Arrays by chain and draw, from a function that gives an endless chain of states."""
    tune, draws, seed = record.tuning["tune"], record.tuning["draws"], record.seed or 0

    def run(chain: int) -> dict[str, np.ndarray]:
        states = list(islice(start(stream(seed, "gibbs", chain)), tune, tune + draws))
        return {name: np.array([state[name] for state in states]) for name in states[0]}

    chains = each_chain(run, record, workers)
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


def _odds(prior: Prior, proposed: Any, current: Any) -> Any:
    """Of the prior for the logarithm."""
    return prior.log_density(proposed) - prior.log_density(current) + np.log(proposed / current)
