"""Simulation-based calibration: Talts, Betancourt, Simpson, Vehtari and Gelman (2018).

If parameters come from the prior and data from the story, the truth is one more draw from the
posterior, so its rank among a correct sampler's draws is uniform.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from ..data.errors import (
    IdentificationError,
    OptionError,
    counted,
    listed,
    require_count,
)
from ..data.notes import FailedRuns
from ..data.warning import collecting_warnings, warn
from ..inference.families.abilities import PredictsUnits, TakesInstruments
from ..inference.families.family import AnyFamily, Family, with_story
from ..inference.labelled.flat import DRAWS, flatten, labels, unflatten
from ..inference.posteriors.priors import Priors
from ..inference.resampling.intervals import tails
from ..inference.results.result import Result
from ..inference.running.parallel import Executor, parallel_map
from ..inference.running.seeds import Seed, resolve, stream
from . import uniformity
from .showing import Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BINS = 100
JOINT = "(all together)"
LIKELIHOOD = "(log likelihood)"
MOST_FAILURES = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Shown):
    """Whether a sampler draws from its story's posterior. ``hx.calibrate`` returns one.

    Parameters
    ----------
    ranks : xarray.DataArray
        The rank of the truth among 99 draws, along ``replication`` and ``quantity``.
    failures, warnings : dict
        The messages of the replications that failed or warned, by number.
    level : float
        The chance that a correct sampler passes.
    seed : int
        The seed of the run.
    """

    ranks: xr.DataArray
    failures: dict[int, str]
    warnings: dict[int, str]
    level: float
    seed: int

    @property
    def risk(self) -> float:
        """For each quantity, so that a correct sampler fails any with chance 1 - level at most."""
        return (1 - self.level) / self.ranks.sizes["quantity"]

    @cached_property
    def _p_values(self) -> np.ndarray:
        return uniformity.p_values(self.ranks.values, BINS)

    def summary(self) -> pd.DataFrame:
        """Test each quantity's ranks.

        Returns
        -------
        pandas.DataFrame
            The mean rank (0.5 if unbiased), the coverage of 90% intervals, and the test.
        """
        place = (self.ranks.values + 0.5) / BINS
        columns = {
            "mean_rank": place.mean(axis=0),
            "coverage_90": np.mean(abs(place - 0.5) < 0.45, axis=0),
        }
        columns |= {"p_value": self._p_values, "passed": self._p_values >= self.risk}
        return pd.DataFrame(columns, self.ranks["quantity"].values.tolist())

    @property
    def _too_many_failures(self) -> bool:
        return len(self.failures) > MOST_FAILURES * (len(self.failures) + len(self.ranks))

    @property
    def passed(self) -> bool:
        """Whether every quantity's ranks are uniform, and few replications failed."""
        return bool(self.summary()["passed"].all()) and not self._too_many_failures

    @property
    def verdict(self) -> str:
        """The outcome in a sentence, which names what is wrong."""
        table = self.summary()
        faults = [
            f"{name} ({_fault(name, row)})" for name, row in table[~table["passed"]].iterrows()
        ]
        if faults:
            return f"Failed: the ranks are not uniform for {listed(faults, 6)}."
        if self._too_many_failures:
            return f"Failed: the sampler gave no posterior {counted(len(self.failures), 'time')}."
        passed = (
            f"Passed: every rank ECDF stays inside its {100 * self.level:g}% simultaneous band."
        )
        if len(self.ranks) < 200:
            passed += " With so few runs, only gross faults would show."
        return passed

    def plot(self) -> "Figure":
        """Draw the ranks' ECDF less the uniform's, with the band; of many quantities, the worst.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import plots

        return plots.calibration(self.ranks, self.summary(), BINS, self.risk, self.verdict)

    def _display(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        above = [
            f"Calibration: {counted(len(self.ranks), 'replication')}, seed {self.seed}",
            self.verdict,
        ]
        below = [
            f"The sampler {verb} {counted(len(messages), 'time')}. "
            f"Most often: {Counter(messages.values()).most_common(1)[0][0]}"
            for verb, messages in (("failed", self.failures), ("warned", self.warnings))
            if messages
        ]
        return above, self.summary(), below


def _fault(name: object, row: pd.Series) -> str:
    """Whichever of the mean rank and the coverage is further off, in standard deviations."""
    shift = (row["mean_rank"] - 0.5) / 0.289
    excess = (row["coverage_90"] - 0.9) / 0.3
    if name == LIKELIHOOD:
        return "the draws fit the data too " + ("poorly" if shift > 0 else "well")
    if name == JOINT:
        return "too narrow or off centre" if shift > 0 else "too wide"
    if abs(shift) > abs(excess):
        return "too low" if shift > 0 else "too high"
    return "too wide" if excess > 0 else "too narrow"


def calibrate(
    model: AnyFamily,
    replications: int = 500,
    seed: Seed = None,
    executor: Executor = None,
    *,
    priors: Priors = None,
    sampler: Callable[..., Result] | None = None,
    level: float = 0.99,
    workers: int | None = None,
    **options: Any,
) -> Calibration:
    """Check that ``model.sample`` draws from the posterior of the story in ``model.simulate``.

    Parameters
    ----------
    model : Family
        Use one with few units: the check is as sharp, and quicker.
    replications : int
        How many data sets to simulate and sample.
    seed : int or numpy.random.Generator, optional
        The source of all randomness.
    executor : dask.distributed.Client, optional
        A cluster to use instead.
    priors : dict, optional
        Replacements for the priors, which are otherwise scaled to the model's own data. They are
        the same in every replication.
    sampler : callable, optional
        ``sampler(model, seed=, priors=, **options)`` stands in for ``sample``.
    level : float
        The chance that a correct sampler passes.
    workers : int, optional
        How many cores to use; by default all.
    **options
        These go to ``sample``, whose draws are thinned to 99.

    Returns
    -------
    Calibration

    References
    ----------
    Talts and others (2018); the band is that of Säilynoja, Bürkner and Vehtari (2022).
    """
    require_count("replications", replications, least=10)
    tails(level)
    if not isinstance(model, Family):
        raise OptionError(f"calibrate needs a model, not a {type(model).__name__}.")
    seed = resolve(seed)
    if options.get("instruments") and isinstance(model.story, TakesInstruments):
        model = with_story(model, model.story.instrumented(options["instruments"]))
    frozen = model.story.priors(priors)
    options = {"draws": 250, "chains": 2} | options

    def once(number: int) -> tuple[dict[str, int] | str, str]:
        rng = stream(seed, "calibration", number)
        data, truth = model.simulate(seed=resolve(rng), priors=frozen)
        try:
            with collecting_warnings() as messages:
                sample = sampler or type(model).sample
                fresh = model.with_data(data)
                posterior = sample(fresh, seed=resolve(rng), priors=frozen, **options)
        except (OptionError, TypeError):
            raise  # a mistake in the call, which every replication would repeat
        except Exception as error:
            return f"{type(error).__name__}: {error}", ""
        return _ranks(fresh, posterior, truth, rng), " ".join(messages)

    found = parallel_map(
        once, range(replications), workers, executor, processes=True, label="Calibration"
    )
    failures = {n: outcome for n, (outcome, _) in enumerate(found) if isinstance(outcome, str)}
    ranks = {n: outcome for n, (outcome, _) in enumerate(found) if n not in failures}
    if not ranks:
        raise IdentificationError(f"The sampler failed every time. The first: {failures[0]}")
    if failures:
        warn(
            FailedRuns(
                f"The sampler failed {counted(len(failures), 'time')}: "
                f"{next(iter(failures.values()))}",
                len(failures),
            )
        )
    table = pd.DataFrame.from_dict(ranks, orient="index").dropna(axis=1).astype(int)
    warned = {number: message for number, (_, message) in enumerate(found) if message}
    return Calibration(
        xr.DataArray(table, dims=("replication", "quantity"), name="rank"),
        failures,
        warned,
        level,
        seed,
    )


def _ranks(
    model: AnyFamily, posterior: Result, truth: xr.Dataset, rng: np.random.Generator
) -> dict[str, int] | str:
    if (
        posterior.draws is None
        or posterior.draws.sizes["chain"] * posterior.draws.sizes["draw"] < BINS - 1
    ):
        raise OptionError(f"Calibration needs a posterior with {BINS - 1} or more draws.")
    like = posterior.draws[[name for name in posterior.draws if name in truth]].isel(
        chain=0, draw=0, drop=True
    )
    draws = np.concatenate(flatten(posterior.draws, like))
    thinned = draws[np.linspace(0, len(draws) - 1, BINS - 1).round().astype(int)]
    pooled = np.vstack([flatten(truth.reindex_like(like), like), thinned])
    if not np.isfinite(pooled).all():
        return "The posterior has draws that are not finite."
    free = ~np.isclose(pooled, pooled[0], rtol=1e-12, atol=0).all(axis=0)  # not fixed by a prior
    ranked = set(posterior.estimate) - set(model.story.label_dependent)
    free &= np.repeat([name in ranked for name in like], [each.size for each in like.values()])
    order = np.lexsort((rng.random(pooled[:, free].shape), pooled[:, free]), axis=0).argsort(axis=0)
    # The truth's distance from the centre of the draws sees a wrong spread or correlation far
    # sooner than single ranks do. The truth is treated like any draw, so its rank is uniform too.
    scores = ndtri((order + 0.5) / BINS)
    if scores.shape[1] < BINS // 4:
        # Repeats, as in a symmetric matrix, add no direction. QR would invent one that singles
        # out the first row, which is the truth.
        directions, sizes, _ = np.linalg.svd(scores, full_matrices=False)
        scores = directions[:, sizes > 1e-8 * sizes.max(initial=0)]
    distance = np.sum(scores**2, axis=1).round(12) + 1e-13 * rng.random(BINS)
    names = np.array(labels(like))[free].tolist()
    ranks = dict(zip(names, order[0].tolist(), strict=True))
    # A sampler that ignored the data, and returned the prior, would pass on parameters alone
    # (Modrák and others 2023). How well each draw fits the data gives it away.
    if isinstance(model.story, PredictsUnits):
        every = replace(posterior, draws=unflatten(pooled[None], like, DRAWS))
        with suppress(IdentificationError):  # its latent variables cannot be integrated out
            fit = model.story.log_likelihood(every)(slice(None)).sum(axis=0)
            ranks[LIKELIHOOD] = int(np.sum(fit < fit[0]))
    return ranks | {JOINT: int(np.sum(distance < distance[0]))}
