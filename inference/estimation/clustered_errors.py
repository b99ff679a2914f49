"""A statistic's errors clustered by one or two columns (Cameron, Gelbach and Miller 2011)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import xarray as xr
from scipy.special import chdtri, ndtri

from ...data.errors import OptionError, listed
from ...data.notes import FewUnits, Note, PeriodShocks, UnsuitedClusters
from ...data.panels.panel import role_name
from ..labelled.flat import flatten, labels
from .clusters import Clusters, RowParts, crossed, effective_size
from .statistic import FEW_UNITS, Statistic, sandwich, sandwich_error

CELLS_AT_ONCE = 2**22
COLLAPSED = 0.25
"""A two-way variance is a difference. Below this part of a one-way variance it is mostly noise."""
MUCH_SMALLER = 2 / 3
"""With a variance that is too small by this factor, a 95% interval covers 89%."""
FALSE_ALARMS = 1e-3
FEW_CLUSTERS = 5
FEW_BEHIND_A_VALUE = 8


def clustered(statistic: Statistic, data: xr.Dataset, names: tuple[str, ...]) -> Statistic:
    """The same estimate, with the clusters as its independent units."""
    if statistic.rows is None:
        raise OptionError(
            "This estimate takes no cluster=. Its errors rest on its own units, which are those "
            "that a bootstrap resamples."
        )
    rows = statistic.rows()
    clusters = Clusters.of(data, names, rows)
    if rows.influence is None and not all(clusters.hold_units):
        unit = role_name(data, "unit")
        raise OptionError(
            f"{names[clusters.hold_units.index(False)]} changes within a {unit}, but this estimate "
            f"takes each {unit}'s rows together. Cluster by a column that groups whole units."
        )
    sums = _Sums(statistic, rows, clusters)
    variance, replaced = sums.variance()
    known = ~np.isnan(statistic.std_error)
    std_error = np.where(known, np.sqrt(variance), np.nan)

    notes = list(statistic.notes)
    diagnostics = {"clusters": min(clusters.counts)}
    if rows.tests is not None:
        by_unit = rows.tests(None)[1]
        tested, warnings = rows.tests(clusters)
        notes = [note for note in notes if note not in by_unit] + list(warnings)
        diagnostics |= tested
    if not all(clusters.hold_units):
        notes = [note for note in notes if not isinstance(note, PeriodShocks)]
    notes += _on_few_clusters(clusters)
    if not any(isinstance(note, FewUnits) for note in notes):
        notes += _on_concentration(sums)
    notes += _on_small_errors(sums, variance, role_name(data, "unit"))
    if (replaced & known).any():
        values = listed(np.array(labels(statistic.estimate))[replaced & known], 4)
        notes.append(
            Note(
                f"The two-way variance of {values} is negative or near zero, so the larger "
                "one-way variance is used."
            )
        )
    units, influence, reweighted = _for_bootstraps(sums, variance)
    return replace(
        statistic,
        std_error=std_error,
        units=units,
        influence=influence,
        reweighted=reweighted,
        notes=tuple(notes),
        diagnostics=statistic.diagnostics | diagnostics,
        details=_with_covariance(statistic.details, sums.covariance, std_error),
        rows=None,
        only_wild=reweighted is None and statistic.reweighted is not None,
    )


@dataclass(frozen=True)
class _Sums:
    statistic: Statistic
    rows: RowParts
    clusters: Clusters

    @cached_property
    def by_unit(self) -> np.ndarray:
        """A value that has no standard error may have no influence values either."""
        return np.nan_to_num(self.statistic.influence())

    @cached_property
    def widening(self) -> np.ndarray:
        """For each value, the small-sample factor on its standard error."""
        own = self.rows.correction
        correction = self.clusters.correction if own is None else own(self.clusters)
        return np.sqrt(correction) * np.ones(self.by_unit.shape[1])

    @property
    def correction(self) -> np.ndarray:
        return np.outer(self.widening, self.widening)

    @cached_property
    def unmeasured(self) -> np.ndarray:
        own = self.rows.at_least_by_unit
        return np.zeros(self.by_unit.shape[1], bool) if own is None else own(self.clusters)

    def cluster_of_unit(self, code: np.ndarray) -> np.ndarray:
        """A unit without rows has no influence, so any cluster will do for it."""
        found = np.zeros(len(self.by_unit), int)
        found[self.rows.unit] = code
        return found

    def by_cluster(self, code: np.ndarray) -> np.ndarray:
        """(clusters, values), for clusters that hold whole units."""
        totals = np.zeros((code.max() + 1, self.by_unit.shape[1]))
        np.add.at(totals, self.cluster_of_unit(code), self.by_unit)
        return totals / len(self.by_unit)

    def squares(self, code: np.ndarray, holds_units: bool) -> np.ndarray:
        """The covariance that these clusters give, before any correction."""
        if holds_units:
            totals = self.by_cluster(code)
            return totals.T @ totals
        size = self.by_unit.shape[1]
        return sum((x.T @ x for _, x in self.in_parts(code)), np.zeros((size, size)))

    def in_parts(self, code: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some clusters at a time: a row of each, and their totals (clusters, values)."""
        assert self.rows.influence is not None
        order = np.argsort(code, kind="stable")
        ends = np.append(0, np.cumsum(np.bincount(code)))
        step = max(CELLS_AT_ONCE // self.by_unit.shape[1], 1)
        cuts = np.unique(np.searchsorted(ends, [*range(0, len(code), step), len(code)]))
        for first, last in pairwise(cuts):
            parts = np.nan_to_num(self.rows.influence(order[ends[first] : ends[last]]))
            totals = np.add.reduceat(parts, ends[first:last] - ends[first]) / len(self.by_unit)
            yield order[ends[first:last]], totals

    def across_clusters(self) -> np.ndarray:
        """(units, values): what each unit's rows in different clusters add to a variance."""
        found = (self.by_unit / len(self.by_unit)) ** 2
        for row, totals in self.in_parts(crossed(self.rows.unit, self.clusters.codes[0])):
            np.subtract.at(found, self.rows.unit[row], totals**2)
        return found

    @cached_property
    def one_way(self) -> list[np.ndarray]:
        pairs = zip(self.clusters.codes, self.clusters.hold_units, strict=True)
        return [self.correction * self.squares(*pair) for pair in pairs]

    @cached_property
    def covariance(self) -> np.ndarray:
        if len(self.one_way) == 1:
            return self.one_way[0]
        both = self.squares(crossed(*self.clusters.codes), all(self.clusters.hold_units))
        return self.one_way[0] + self.one_way[1] - self.correction * both

    def variance(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each value; and for which of them a one-way variance stands in."""
        larger = np.max([np.diag(each) for each in self.one_way], axis=0)
        collapsed = np.diag(self.covariance) < COLLAPSED * larger
        variance = np.where(collapsed, larger, np.diag(self.covariance))
        floor = np.where(self.unmeasured, sandwich_error(self.by_unit) ** 2, 0.0)
        return np.maximum(variance, floor), collapsed & ~self.unmeasured


def _scaled_to(covariance: np.ndarray, std_error: np.ndarray) -> np.ndarray:
    """The same correlations, made valid where two-way clustering has left them not so."""
    sd = np.sqrt(np.abs(np.diag(covariance)))
    sd = np.where(sd > 0, sd, 1.0)
    correlation = covariance / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1.0)
    values, vectors = np.linalg.eigh(correlation)
    correlation = (vectors * values.clip(min=0)) @ vectors.T
    scale = std_error / np.sqrt(np.diag(correlation))
    return correlation * np.outer(scale, scale)


def _with_covariance(details: xr.Dataset, covariance: np.ndarray, sd: np.ndarray) -> xr.Dataset:
    """A ``covariance`` in the details is that of the first values."""
    if "covariance" not in details:
        return details
    own = details["covariance"]
    size = round(np.sqrt(own.size))
    first = _scaled_to(covariance[:size, :size], sd[:size])
    return details.assign(covariance=own.copy(data=first.reshape(own.shape)))


def _for_bootstraps(
    sums: _Sums, variance: np.ndarray
) -> tuple[int, Callable[[], np.ndarray], Callable[[np.ndarray], np.ndarray] | None]:
    """How many influence values there are, values that give this variance, and the estimate under
    weights on the clusters."""
    clusters = sums.clusters
    if clusters.hold_units != [True]:
        return 2 * len(variance), partial(_root_as_influence, sums.covariance, variance), None
    [code] = clusters.codes
    influence = sums.by_cluster(code) * clusters.counts[0] * sums.widening
    by_unit = sums.statistic.reweighted
    if by_unit is None:
        return len(influence), lambda: influence, None
    cluster = sums.cluster_of_unit(code)
    estimate = flatten(sums.statistic.estimate)
    widening = np.sqrt(clusters.correction)
    units_at_once = max(CELLS_AT_ONCE // len(cluster), 1)

    def reweighted(draws: np.ndarray) -> np.ndarray:
        found = []
        for start in range(0, len(draws), units_at_once):
            weights = draws[start : start + units_at_once, cluster]
            found.append(by_unit(weights / weights.mean(axis=1, keepdims=True)))
        return estimate + widening * (np.concatenate(found) - estimate)

    return len(influence), lambda: influence, reweighted


def _root_as_influence(covariance: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Normal multipliers need only a root of the covariance. Both signs give it no skewness."""
    values, vectors = np.linalg.eigh(_scaled_to(covariance, np.ones(len(variance))))
    root = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T * np.sqrt(variance)
    return np.vstack([root, -root]) * np.sqrt(2) * len(root)


def _on_few_clusters(clusters: Clusters) -> list[Note]:
    """Student's t allows for few clusters, but not for a few that hold most of the rows."""
    notes: list[Note] = []
    for name, code in zip(clusters.names, clusters.codes, strict=True):
        sizes = np.bincount(code)
        as_if = effective_size(sizes.astype(float))
        if len(sizes) < FEW_CLUSTERS:
            reason = f"{name} has only {len(sizes)} clusters"
        elif as_if < min(FEW_UNITS, len(sizes) / 2):
            reason = (
                f"The {len(sizes)} clusters of {name} are so unequal that they count as {as_if:.0f}"
            )
        else:
            continue
        notes.append(FewUnits(f"{reason}, so the intervals are unreliable. Use finer clusters."))
    return notes


def _on_concentration(sums: _Sums) -> list[Note]:
    """A subgroup, or a treatment, may lie in a few of many clusters. Its error then comes from
    those alone, although it is spread over many of their units."""
    clusters = sums.clusters
    squares = sums.by_unit**2
    checked = ~sums.unmeasured & (sums.statistic.std_error > 0)

    def as_if(parts: np.ndarray) -> np.ndarray:
        # Scaled first, since these are squares already, and theirs could underflow.
        return effective_size((parts / parts.sum(axis=0).clip(min=1e-300)).T)

    for name, code, whole in zip(clusters.names, clusters.codes, clusters.hold_units, strict=True):
        if not whole:
            continue
        by_cluster = np.zeros((code.max() + 1, squares.shape[1]))
        np.add.at(by_cluster, sums.cluster_of_unit(code), squares)
        # A few extreme units concentrate the error too, which is no fault of the clusters.
        most = np.minimum(min(FEW_BEHIND_A_VALUE, min(clusters.counts) / 3), as_if(squares) / 3)
        if (few := checked & (as_if(by_cluster) < most)).any():
            values = listed(np.array(labels(sums.statistic.estimate))[few], 4)
            message = (
                f"{values} rests on fewer than {FEW_BEHIND_A_VALUE} clusters of {name}, so its "
                "interval is too narrow. Use larger groups, or finer clusters."
            )
            return [FewUnits(message)]
    return []


def _on_small_errors(sums: _Sums, variance: np.ndarray, unit: str) -> list[Note]:
    """Clusters can miss what the errors by unit count."""
    clusters = sums.clusters
    by_unit = np.diag(sandwich(sums.by_unit))
    checked = ~sums.unmeasured & (sums.statistic.std_error > 0)
    level = FALSE_ALARMS / max(checked.sum(), 1)
    freedom = min(clusters.counts) - 1
    too_small = variance < min(chdtri(freedom, 1 - level) / freedom, MUCH_SMALLER) * by_unit
    remedy = "That happens when a regressor moves in few clusters. Rely on the larger error."
    if not any(clusters.hold_units):
        each = sums.across_clusters()
        missed = each.sum(axis=0)
        is_clear = missed > -ndtri(level) * np.linalg.norm(each, axis=0)
        too_small |= is_clear & (variance < MUCH_SMALLER * (variance + missed))
        remedy = (
            f"These clusters take one {unit}'s rows as independent, which they are not. Use "
            f"cluster=({unit!r}, {clusters.names[0]!r})."
        )
    too_small &= checked
    if not too_small.any():
        return []
    values = listed(np.array(labels(sums.statistic.estimate))[too_small], 4)
    message = (
        f"Clustered by {' and '.join(clusters.names)}, the standard error of {values} is too "
        f"small: it leaves out variation that clustering by {unit} counts. {remedy}"
    )
    return [UnsuitedClusters(message)]
