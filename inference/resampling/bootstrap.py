"""The bootstraps. One seed gives the same resamples to every statistic of a sample."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import xarray as xr

from ...data.errors import DataError, IdentificationError, OptionError
from ...data.limits import require_memory
from ...data.warning import collecting_warnings
from ..estimation.statistic import ROUNDING, Statistic, lacks_variation
from ..labelled.flat import flatten
from ..running.parallel import parallel_map, slices
from ..running.run import Run
from ..running.seeds import stream

KINDS = ("cluster", "bayesian", "multiplier", "parametric")


def unit_weights(kind: str, draws: int, units: int, rng: np.random.Generator) -> np.ndarray:
    """Weights (draws, units) that average one: counts of a resample, or Dirichlet."""
    if kind == "bayesian":
        weights = rng.standard_exponential((draws, units))
        return weights / weights.mean(axis=1, keepdims=True)
    picks = rng.integers(units, size=(draws, units)) + units * np.arange(draws)[:, None]
    return np.bincount(picks.ravel(), minlength=picks.size).reshape(draws, units).astype(float)


def replicate(
    statistic: Statistic,
    kind: str,
    draws: int,
    run: Run,
    simulated: Callable[[np.random.Generator], xr.Dataset] | None = None,
) -> np.ndarray:
    """(draws, values), with NaN where there is none. For the parametric bootstrap, ``simulated``
    gives the estimate on data from the fitted story."""
    estimate = flatten(statistic.estimate)
    units = statistic.units
    what = f"{draws:,} draws of {len(estimate):,} values"
    require_memory(3 * int(draws) * len(estimate), what, "Ask for fewer draws, or for one effect.")
    if statistic.only_wild:
        kind = "multiplier"
    size = min(statistic.draws_at_once, 2**22 // units)
    draw: Callable[[int, np.random.Generator], np.ndarray]
    if simulated is not None:
        draw = partial(_parametric, simulated, statistic.estimate)
        size = 8
    elif kind == "multiplier":
        influence = statistic.influence() / units

        def draw(count: int, rng: np.random.Generator) -> np.ndarray:
            return estimate + rng.standard_normal((count, units)) @ influence

    elif statistic.reweighted is None:
        raise OptionError(f"kind={kind!r} needs the panel in memory. Use kind='multiplier'.")
    else:
        reweighted = statistic.reweighted

        def draw(count: int, rng: np.random.Generator) -> np.ndarray:
            return reweighted(unit_weights(kind, count, units, rng))

    seed = run.seed  # the run holds the executor, which cannot be sent to its own workers
    batches = parallel_map(
        lambda part: draw(part.stop - part.start, stream(seed, "bootstrap", part.start)),
        slices(draws, size),
        run.workers,
        run.executor,
        processes=kind == "parametric" or (kind != "multiplier" and statistic.draws_at_once < 128),
        label="Bootstrap",
    )
    values = np.concatenate(batches)
    values[~np.isfinite(values)] = np.nan
    # A value without a standard error has no influence values to multiply either.
    expected = np.isfinite(estimate) & ~np.isnan(statistic.std_error)
    if np.any(np.isfinite(values).sum(axis=0)[expected] < 2):
        raise IdentificationError("Hardly any resample has an estimate. Try kind='multiplier'.")
    if kind != "parametric":
        return values
    # The story may not hold what the estimate measured, such as a difference between groups,
    # so only the spread of its draws carries over.
    mean = np.nansum(values, axis=0) / np.maximum(np.isfinite(values).sum(axis=0), 1)
    return values - mean + estimate


def without_spread(statistic: Statistic, values: np.ndarray) -> np.ndarray:
    """Which values are the same in every draw, although they are not known exactly."""
    rounding = ROUNDING * np.abs(flatten(statistic.estimate))
    spread = np.fmax.reduce(values) - np.fmin.reduce(values)
    exact = (statistic.std_error <= rounding) & ~lacks_variation(statistic)
    # A value with no standard error may lie on a boundary, which a search finds less exactly.
    rounding = np.where(np.isnan(statistic.std_error), 100 * rounding, rounding)
    if statistic.fixed is not None:
        exact |= statistic.fixed
    return (spread <= rounding) & ~exact


def _parametric(
    simulated: Callable[[np.random.Generator], xr.Dataset],
    like: xr.Dataset,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    values = np.full((count, len(flatten(like))), np.nan)
    for number, own in enumerate(rng.spawn(count)):
        # The warnings were given for the sample itself.
        with suppress(DataError, IdentificationError), collecting_warnings():
            values[number] = flatten(simulated(own).reindex_like(like), like)
    return values
