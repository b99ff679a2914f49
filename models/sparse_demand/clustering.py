"""What ``cluster=`` needs of a cross-fit.

Folds are of units whatever the clusters are, so that clustering never moves an estimate. Folds of
whole clusters could not fit a cluster's own dummy, nor follow clusters that cut across units. But a
fit has then seen the other units of each cluster, and terms that vary between clusters take up a
part of the clusters' shocks. The variance is corrected for that part.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...inference.estimation.clustered_errors import clustered
from ...inference.estimation.clusters import Clusters, RowParts, crossed
from ...inference.estimation.statistic import Statistic
from .control import FirstStage, whitening
from .scores import CrossFit
from .target import Target

MOST_ABSORBED = 0.95
"""Of the clusters' shocks. Beyond it a correction would only magnify noise."""


def _totals(code: np.ndarray, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """(clusters, columns)."""
    from scipy.sparse import csr_array

    weights = np.ones(len(code)) if weights is None else weights
    return csr_array((weights, (code, np.arange(len(code))))) @ values


class Fitted(NamedTuple):
    """A share regression with its representers, and their target unless they are coefficients'."""

    fit: CrossFit
    representers: np.ndarray
    target: Target | None = None

    def absorbed(self, code: np.ndarray) -> np.ndarray:
        """For each value, the part of its clustered variance that is lost if errors are independent
        (after Bell and McCaffrey 2002): what the selected terms take out of the residuals, less
        what comes back in the plug-in. A unit's own rows are not in its fit, and do not count."""
        fit, target = self.fit, self.target
        dictionary = fit.dictionary
        root = np.sqrt(fit.row_weights)[:, None]
        selected = np.mean(fit.coef != 0, axis=0) >= 0.5
        selected[0] = True
        terms = dictionary.matrix[:, selected] * root
        directions = np.eye(len(selected))[:, selected] @ whitening(terms.T @ terms)
        basis = terms @ directions[selected]
        own = crossed(code, dictionary.design.rows.unit)

        def between_units(values: np.ndarray, weights: np.ndarray) -> float:
            whole, apart = (np.sum(_totals(each, values, weights) ** 2) for each in (code, own))
            return float(whole - apart)

        representers = np.nan_to_num(fit.on_rows(self.representers) * root).T
        lost = np.array([between_units(basis, each) for each in representers])
        if target is not None:
            by_bound = target.applied(dictionary.raw(directions.T).T[: dictionary.size])
            for value, weights in enumerate(target.by_value(np.ones(by_bound.shape[:2])).T):
                effects = by_bound[value % len(by_bound)]
                lost[value] -= between_units(effects - weights @ effects / weights.sum(), weights)
        return lost / np.vecdot(representers, representers).clip(min=1e-300)


@dataclass(frozen=True, eq=False)
class ByRow:
    """A statistic, row by row. The functions are called only if there are clusters."""

    influence: Callable[[np.ndarray], np.ndarray]
    """From the numbers of some rows to an array (rows, values)."""
    riesz: Callable[[np.ndarray], np.ndarray]
    """The part of it that comes from the residuals."""
    fits: list[Fitted]
    """In the order of the values."""
    splitting: np.ndarray
    """The factor on each variance for the noise of repeated splits."""
    is_least_squares: bool
    """Then the errors are the usual clustered ones of least squares."""

    def parts(self) -> RowParts:
        rows = self.fits[0].fit.dictionary.design.rows
        return RowParts(
            rows.positions, rows.unit, self.influence, self._correction, self._unmeasured
        )

    def _unmeasured(self, clusters: Clusters) -> np.ndarray:
        """The coefficients of a cluster's own terms, such as its dummy. The constant is then that
        of another cluster."""
        found = np.zeros(len(self.splitting), dtype=bool)
        fit, _, target = self.fits[0]
        if target is None:
            terms = np.abs(fit.dictionary.design.matrix)
            for code in clusters.codes:
                found[: terms.shape[1]] |= np.count_nonzero(_totals(code, terms), axis=0) == 1
            found[0] = found.any()
        return found

    def _correction(self, clusters: Clusters) -> np.ndarray:
        """One factor for each value."""
        usual = clusters.correction
        if self.is_least_squares:
            return usual * self.splitting
        every = np.arange(len(clusters.unit))
        influence, riesz = self.influence(every), self.riesz(every)
        variances = []
        added = []
        for code in clusters.codes:
            part = np.concatenate([each.absorbed(code) for each in self.fits])
            factor = 1 / (1 - part.clip(0, MOST_ABSORBED))
            variances.append(np.sum(_totals(code, influence) ** 2, axis=0))
            added.append((factor - usual).clip(min=0) * np.sum(_totals(code, riesz) ** 2, axis=0))
        variance = np.max(variances, axis=0)
        more = np.max(added, axis=0) / np.where(variance > 0, variance, np.inf)
        more[self._unmeasured(clusters)] = 0
        return (usual + np.nan_to_num(more)) * self.splitting


def clustered_f(stage: FirstStage, cluster: tuple[str, ...]) -> float:
    """The F statistic of the instrument under these clusters."""
    rows = stage.design.rows
    excluded = np.eye(len(stage.centre))[:, -stage.excluded :]
    coef = stage.coef() @ excluded
    found = Statistic.from_influence(
        xr.Dataset({"coef": ("term", coef)}), stage.influence @ excluded
    )
    found = replace(
        found,
        details=xr.Dataset({"covariance": (("term", "other"), np.eye(len(coef)))}),
        rows=lambda: RowParts.of(rows, lambda chosen: stage.influence_on(excluded, chosen)),
    )
    covariance = clustered(found, rows.data, cluster).details["covariance"].values
    return float(coef @ np.linalg.pinv(covariance, hermitian=True) @ coef / len(coef))
