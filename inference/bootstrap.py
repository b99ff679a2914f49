"""The bootstraps. One seed gives the same resamples to every statistic of a sample."""

from collections.abc import Callable

import numpy as np

from ..data.errors import DataError, IdentificationError, OptionError, collecting_warnings
from ..data.limits import require_memory
from ..data.panel import resample_units
from .model import Model
from .parallel import Executor, parallel_map, slices
from .record import Record
from .seeds import resolve, stream
from .statistic import ROUNDING, Statistic, flatten, lacks_variation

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
    model: Model,
    record: Record,
    kind: str,
    draws: int,
    seed: int,
    workers: int | None = None,
    executor: Executor = None,
) -> np.ndarray:
    """(draws, values) of the statistic that ``record`` describes; NaN where there is none."""
    estimate, units = flatten(statistic.estimate), statistic.units
    what = f"{draws:,} draws of {len(estimate):,} values"
    require_memory(3 * int(draws) * len(estimate), what, "Ask for fewer draws, or for one effect.")
    size = min(statistic.draws_at_once, 2**22 // units)
    draw: Callable[[int, np.random.Generator], np.ndarray]
    if kind == "parametric":
        draw, size = _parametric(statistic, model, record), 8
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

    batches = parallel_map(
        lambda part: draw(part.stop - part.start, stream(seed, "bootstrap", part.start)),
        slices(draws, size),
        workers,
        executor,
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
    statistic: Statistic, model: Model, record: Record
) -> Callable[[int, np.random.Generator], np.ndarray]:
    """Resample the units' regressors, draw outcomes from the fitted story, and fit again.

    On fixed regressors the draws would leave out the sampling of units, which dominates welfare.
    """
    parameters, like = model._fitted_parameters(record), statistic.estimate

    def once(rng: np.random.Generator) -> np.ndarray:
        try:
            with collecting_warnings():  # they were given for the sample itself
                units = model.with_data(resample_units(model.data, rng))
                simulated = units.with_data(units.simulate(parameters, resolve(rng)).data)
                return flatten(simulated._statistic(record).estimate.reindex_like(like), like)
        except (DataError, IdentificationError):
            return np.full(len(flatten(like)), np.nan)

    return lambda count, rng: np.array([once(each) for each in rng.spawn(count)])
