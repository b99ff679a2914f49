"""The estimators as statistics whose units are varieties. A category that fails is NaN, with a
reason."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ...data.columns.periods import label
from ...data.errors import IdentificationError, counted, listed
from ...data.markets.changes import FEWEST_PRODUCTS, Changes, informative
from ...data.notes import (
    AgainstTheory,
    FewUnits,
    NoEstimate,
    NoStandardError,
    Note,
    OnBoundary,
    WeakInstrument,
)
from ...inference.estimation.first_stage import WEAK_INSTRUMENT, single_instrument_f
from ...inference.estimation.statistic import FEW_UNITS, Statistic
from .differences import Differences
from .feenstra import SIGMAS, Moments, Regression


@dataclass(frozen=True, eq=False)
class Categories:
    """How results are labelled, and what is said of some categories."""

    by: str | None
    labels: np.ndarray

    def dataset(self, **arrays: np.ndarray) -> xr.Dataset:
        if self.by is None:
            return xr.Dataset({name: values[0] for name, values in arrays.items()})
        return xr.Dataset({n: (self.by, x) for n, x in arrays.items()}, {self.by: self.labels})

    def warning(self, flags: np.ndarray, note: Note) -> list[Note]:
        """The note, if it concerns any category, with their names."""
        if not flags.any():
            return []
        if not self.by:
            return [note]
        names = listed(map(label, self.labels[flags]), 8)
        where = f"This concerns {flags.sum():,} of {len(flags):,} in {self.by}: {names}."
        return [replace(note, message=f"{note} {where}")]

    def statistic(
        self,
        estimates: Mapping[str, np.ndarray],
        errors: np.ndarray,
        category: np.ndarray,
        reweighted: Callable[[np.ndarray], np.ndarray],
        failures: Mapping[str, np.ndarray],
        notes: list[Note],
        details: Mapping[str, np.ndarray],
    ) -> Statistic:
        """``errors`` is (units, estimates): how far each unit moves its own category's."""
        reason = np.full(len(self.labels), "", dtype=object)
        sizes = np.bincount(category, minlength=len(self.labels))
        for why, flags in reversed(list(failures.items())):
            reason[flags] = why
        failed = reason != ""
        if failed.all():
            raise IdentificationError(reason[0])
        for why in failures:
            notes = self.warning(reason == why, NoEstimate(f"There is no estimate. {why}")) + notes
        notes += self.warning(
            ~failed & (sizes < FEW_UNITS),
            FewUnits(f"With fewer than {FEW_UNITS} varieties, intervals are rough."),
        )
        blank = np.where(failed, np.nan, 0)

        def influence() -> np.ndarray:
            spread = np.zeros((len(errors), len(estimates), len(self.labels)))
            spread[np.arange(len(errors)), :, category] = len(errors) * errors
            return spread.reshape(len(errors), -1)

        return Statistic(
            self.dataset(**{name: values + blank for name, values in estimates.items()}),
            np.concatenate([_root_of_squares(x, category, len(blank)) + blank for x in errors.T]),
            len(errors),
            influence,
            lambda draws: np.array([np.ravel(reweighted(weights) + blank) for weights in draws]),
            notes=tuple(notes),
            details=self.dataset(**details, varieties=sizes, failure=reason),
        )


def _root_of_squares(values: np.ndarray, category: np.ndarray, size: int) -> np.ndarray:
    return np.sqrt(np.bincount(category, values**2, size))


def by_heteroskedasticity(
    rows: Differences,
    products: np.ndarray,
    categories: Categories,
    method: str,
    used: np.ndarray,
    error_term: str | None,
    weighted: bool,
) -> Statistic:
    """``error_term`` is the regressor that allows for error in prices: "constant" or "quantity"."""
    moments = Moments.of(rows, used, error_term)
    fit = Regression(moments, method, weighted, np.ones(len(used)))
    size = len(rows.categories)
    needed = moments.means.shape[1]
    few = np.bincount(rows.category[rows.informative], minlength=size) < needed
    moves = np.bincount(rows.category[rows.variety], np.abs(rows.price) > 1e-10, size) > 0
    failures = {
        f"It takes {needed} varieties sold in adjacent periods, besides the reference.": few,
        "No price ever moves against the reference's.": ~moves,
        "The varieties' variances do not differ enough to tell demand from supply.": np.isnan(
            fit.coefficients[:, 0]
        ),
    }
    constrained = fit.invalid & ~few & moves
    notes = categories.warning(
        constrained,
        OnBoundary(
            "The estimate fits no falling demand and rising supply, so it is the best point on "
            f"their boundary, with sigma from {SIGMAS[0]} to {SIGMAS[1]}, and has no standard "
            "error."
        ),
    )
    unknown = np.isnan(_root_of_squares(fit.errors[:, 0], moments.category, size))
    notes += categories.warning(
        unknown & ~np.any([constrained, *failures.values()], axis=0),
        NoStandardError(
            "There is no standard error: without one of the varieties there would be no estimate. "
            "Merge the category with another."
        ),
    )
    details = {"constrained": constrained, "reference": products[rows.product[rows.is_reference]]}
    for n, name in enumerate(("theta1", "theta2")):
        details[name] = np.where(few, np.nan, fit.coefficients[:, n])
        details[f"{name}_error"] = np.where(
            few, np.nan, _root_of_squares(fit.errors[:, n], moments.category, size)
        )
    return categories.statistic(
        dict(zip(("sigma", "omega"), fit.elasticities, strict=True)),
        fit.elasticity_errors,
        moments.category,
        lambda weights: replace(fit, resampled=weights).elasticities,
        failures,
        notes,
        details,
    )


def across_regions(changes: Changes, group: np.ndarray, categories: Categories) -> Statistic:
    """The change in log share on that in log price, instrumented by the price's in other regions.
    ``group`` has each product's category."""
    size = len(categories.labels)
    product = np.searchsorted(changes.sampled, changes.product)
    category = group[changes.sampled]
    values = (changes.instrument, changes.price, changes.log_share)

    def sums(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The instrument times each of the values, by product and by category."""
        within = [changes.within_cells(x, weights[product].clip(1e-300)) for x in values]
        own = weights * np.array([np.bincount(product, within[0] * x) for x in within])
        total = np.array([np.bincount(category, x, size) for x in own])
        return own, np.where(np.abs(total[1]) > 1e-20, total, np.nan)

    def sigma(total: np.ndarray) -> np.ndarray:
        return 1 - total[2:] / total[1]

    own, total = sums(np.ones(len(category)))
    estimate = sigma(total)[0]
    first_stage = own[1] - (total[1] / total[0])[category] * own[0]
    errors = -(own[2] + (estimate[category] - 1) * own[1]) / total[1, category]
    first_stage_f = single_instrument_f(total[1], np.bincount(category, first_stage**2, size))
    products = np.bincount(category, informative(own[0], total[0, category]), size)
    lacking = np.isfinite(estimate) & (products < FEWEST_PRODUCTS)
    errors[lacking[category]] = np.nan
    first_stage_f[lacking] = np.nan
    notes = categories.warning(
        lacking,
        NoStandardError(
            "There is no standard error: the estimate rests on two varieties, and errors clustered "
            "by variety need three or more. Merge the category with another."
        ),
    )
    notes += categories.warning(
        first_stage_f < WEAK_INSTRUMENT,
        WeakInstrument(
            f"The instrument is weak: its F is below {WEAK_INSTRUMENT:g}.",
            float(np.fmin.reduce(first_stage_f)),
        ),
    )
    notes += categories.warning(
        estimate <= 1,
        AgainstTheory("sigma is 1 or less, which an index with entry and exit cannot use."),
    )
    failures = {
        f"It takes {counted(2, 'product')} whose prices change, in two or more regions.": np.isnan(
            estimate
        )
    }
    return categories.statistic(
        {"sigma": estimate},
        errors[:, None],
        category,
        lambda weights: np.where(lacking, np.nan, sigma(sums(weights)[1])),
        failures,
        notes,
        {"first_stage_f": first_stage_f},
    )
