"""What ``cluster=`` needs of a cross-fit.

Folds are of units whatever the clusters are, so that clustering never moves an estimate. Folds of
whole clusters could not fit a cluster's own dummy, nor follow clusters that cut across units. But a
fit has then seen the other units of each cluster, and terms that vary between clusters take up a
part of the clusters' shocks. The variance is corrected for that part.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ...inference.estimation.clustered_errors import clustered
from ...inference.estimation.clusters import Clusters, RowParts, crossed
from ...inference.estimation.statistic import Statistic
from .control import FirstStage, orthonormal
from .scores import CrossFit

MOST_ABSORBED = 0.95
"""Of the clusters' shocks. Beyond it a correction would only magnify noise."""


def _totals(code: np.ndarray, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """(clusters, columns)."""
    from scipy.sparse import csr_array

    weights = np.ones(len(code)) if weights is None else weights
    return csr_array((weights, (code, np.arange(len(code))))) @ values


def absorbed(fit: CrossFit, representers: np.ndarray, code: np.ndarray) -> np.ndarray:
    """For each value, the part of its clustered variance that the selected terms take out of the
    residuals if errors are independent (Bell and McCaffrey 2002). A unit's own rows are not in its
    fit, and so do not count."""
    dictionary = fit.dictionary
    root = np.sqrt(fit.row_weights)[:, None]
    selected = np.mean(fit.coef != 0, axis=0) >= 0.5
    selected[0] = True
    basis = orthonormal(dictionary.matrix[:, selected] * root)
    own = crossed(code, dictionary.design.rows.unit)
    found = []
    for representer in np.nan_to_num(fit.on_rows(representers) * root).T:
        both = [np.sum(_totals(each, basis, representer) ** 2) for each in (code, own)]
        found.append((both[0] - both[1]) / (representer @ representer or 1.0))
    return np.array(found)


@dataclass(frozen=True, eq=False)
class ByRow:
    """A statistic, row by row. The functions are called only if there are clusters."""

    influence: Callable[[np.ndarray], np.ndarray]
    """From the numbers of some rows to an array (rows, values)."""
    riesz: Callable[[np.ndarray], np.ndarray]
    """The part of it that comes from the residuals."""
    fits: list[tuple[CrossFit, np.ndarray]]
    """Share regressions with their representers, in the order of the values."""
    splitting: np.ndarray
    """The factor on each variance for the noise of repeated splits."""
    is_least_squares: bool
    """Then the errors are the usual clustered ones of least squares."""

    def parts(self, at_least_by_unit: Callable[[Clusters], np.ndarray] | None = None) -> RowParts:
        rows = self.fits[0][0].dictionary.design.rows
        correction: Any = self._correction
        return RowParts(rows.positions, rows.unit, self.influence, correction, at_least_by_unit)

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
            part = np.concatenate([absorbed(*each, code) for each in self.fits])
            factor = 1 / (1 - part.clip(0, MOST_ABSORBED))
            variances.append(np.sum(_totals(code, influence) ** 2, axis=0))
            added.append((factor - usual).clip(min=0) * np.sum(_totals(code, riesz) ** 2, axis=0))
        variance = np.max(variances, axis=0)
        more = np.max(added, axis=0) / np.where(variance > 0, variance, np.inf)
        return (usual + np.nan_to_num(more)) * self.splitting


def of_one_cluster(fit: CrossFit, clusters: Clusters) -> np.ndarray:
    """Which terms are a cluster's own, such as its dummy. The constant then is another's."""
    dictionary = fit.dictionary
    found = np.zeros(len(dictionary.labels), dtype=bool)
    for code in clusters.codes:
        holding = np.count_nonzero(_totals(code, np.abs(dictionary.design.matrix)), axis=0)
        found[: dictionary.size] |= holding == 1
    found[0] = found.any()
    return found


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
