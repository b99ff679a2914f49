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
from ..welfare.split_products import misses_products, on_split_products
from .clustering import Varieties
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
        by_row: np.ndarray | None,
        varieties: Varieties,
        reweighted: Callable[[np.ndarray], np.ndarray],
        failures: Mapping[str, np.ndarray],
        notes: list[Note],
        details: Mapping[str, np.ndarray],
    ) -> Statistic:
        """``errors`` is (units, estimates): how far each unit moves its own category's.
        ``by_row`` is the same for the rows, if the estimator is a sum over them."""
        category = varieties.category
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

        return Statistic(
            self.dataset(**{name: values + blank for name, values in estimates.items()}),
            np.concatenate([_root_of_squares(x, category, len(blank)) + blank for x in errors.T]),
            len(errors),
            lambda: varieties.influence(errors),
            lambda draws: np.array([np.ravel(reweighted(weights) + blank) for weights in draws]),
            notes=tuple(notes),
            details=self.dataset(**details, varieties=sizes, failure=reason),
            rows=lambda: varieties.rows(len(estimates), by_row),
        )


UnderClusters = Callable[[xr.Dataset, tuple[str, ...]], tuple[xr.Dataset, list[Note]]]
"""From the market and the cluster columns to the details that change, and to warnings."""


def _on_few_clusters(
    categories: Categories, varieties: Varieties, data: xr.Dataset, names: tuple[str, ...]
) -> list[Note]:
    message = (
        "A category's varieties lie in few of the clusters, so its intervals are too narrow. With "
        "a single cluster, its errors are those by variety. Use finer clusters."
    )
    return categories.warning(varieties.in_few_clusters(data, names), FewUnits(message))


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
) -> tuple[Statistic, UnderClusters]:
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
    positions = np.flatnonzero(np.isin(rows.of_market, used))
    variety = np.searchsorted(used, rows.of_market[positions])
    varieties = Varieties(moments.category, size, positions, variety, fit.widening)

    def under_clusters(data: xr.Dataset, names: tuple[str, ...]) -> tuple[xr.Dataset, list[Note]]:
        first, second = np.where(few, np.nan, varieties.std_error(fit.errors, None, data, names))
        changed = categories.dataset(theta1_error=first, theta2_error=second)
        return changed, _on_few_clusters(categories, varieties, data, names)

    statistic = categories.statistic(
        dict(zip(("sigma", "omega"), fit.elasticities, strict=True)),
        fit.elasticity_errors,
        None,
        varieties,
        lambda weights: replace(fit, resampled=weights).elasticities,
        failures,
        notes,
        details,
    )
    return statistic, under_clusters


def across_regions(
    changes: Changes, group: np.ndarray, categories: Categories
) -> tuple[Statistic, UnderClusters]:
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
    # A change lies in the later of its two rows.
    varieties = Varieties(category, size, changes.order[changes.later], product)
    z, price, share = (changes.within_cells(x) for x in values)
    of_row = category[product]
    by_row = -z * (share + (estimate[of_row] - 1) * price) / total[1, of_row]

    def under_clusters(data: xr.Dataset, names: tuple[str, ...]) -> tuple[xr.Dataset, list[Note]]:
        scores = z * (price - (total[1] / total[0])[of_row] * z)
        [noise] = varieties.std_error(first_stage[:, None], scores[:, None], data, names)
        strength = np.where(lacking, np.nan, single_instrument_f(total[1], noise**2))
        message = (
            f"Clustered by {' and '.join(names)}, the instrument is weak: its F is below "
            f"{WEAK_INSTRUMENT:g}."
        )
        weak = categories.warning(
            (strength < WEAK_INSTRUMENT) & (first_stage_f >= WEAK_INSTRUMENT),
            WeakInstrument(message, float(np.fmin.reduce(strength))),
        )
        found = weak + _on_few_clusters(categories, varieties, data, names)
        if len(names) == 1 and varieties.are_split(data, names):
            alone, both = (
                varieties.std_error(errors[:, None], by_row[:, None], data, each)[0]
                for each in (names, ("product", *names))
            )
            missed = misses_products(alone, both, products)
            found += categories.warning(missed, on_split_products(*names))
        return categories.dataset(first_stage_f=strength), found

    statistic = categories.statistic(
        {"sigma": estimate},
        errors[:, None],
        by_row[:, None],
        varieties,
        lambda weights: np.where(lacking, np.nan, sigma(sums(weights)[1])),
        failures,
        notes,
        {"first_stage_f": first_stage_f},
    )
    return statistic, under_clusters
