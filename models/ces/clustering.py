"""What ``cluster=`` needs to know of the estimators, and what it changes beside the errors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError, OptionError
from ...inference.estimation.clustered_errors import clustered
from ...inference.estimation.clusters import Clusters, RowParts
from ...inference.estimation.statistic import Statistic
from ..welfare.effective_sizes import in_few_clusters, rows_by_cluster


@dataclass(frozen=True, eq=False)
class Varieties:
    """The units of an estimate, and the market's rows behind them."""

    category: np.ndarray
    """Of each variety."""
    categories: int
    positions: np.ndarray
    variety: np.ndarray
    """Of each row."""
    widening: Callable[[np.ndarray], float] | None = None
    """From each variety's cluster to a factor on the variance, used if it exceeds G/(G-1)."""

    def influence(self, errors: np.ndarray, category: np.ndarray | None = None) -> np.ndarray:
        """From how far each variety, or each row of some ``category``, moves its own category's
        estimates, to its influence on those of all categories."""
        category = self.category if category is None else category
        spread = np.zeros((*errors.shape, self.categories))
        spread[np.arange(len(errors)), :, category] = len(self.category) * errors
        return spread.reshape(len(errors), -1)

    def rows(self, estimates: int, by_row: np.ndarray | None) -> RowParts:
        """``by_row`` (rows, estimates) has the errors of an estimator that is a sum over rows."""
        influence: Callable[[np.ndarray], np.ndarray] = _refuse_to_split
        if by_row is not None:

            def influence(some: np.ndarray) -> np.ndarray:
                return self.influence(by_row[some], self.category[self.variety[some]])

        return RowParts(
            self.positions,
            self.variety,
            influence,
            self._correction,
            at_least_by_unit=lambda clusters: np.tile(self._in_one_cluster(clusters), estimates),
        )

    def _correction(self, clusters: Clusters) -> float:
        if self.widening is None or not all(clusters.hold_units):
            return clusters.correction
        cluster = np.zeros(len(self.category), dtype=int)
        cluster[self.variety] = clusters.codes[np.argmin(clusters.counts)]
        return float(np.fmax(self.widening(cluster), clusters.correction))

    def _in_one_cluster(self, clusters: Clusters) -> np.ndarray:
        """A category's scores add up to zero, so one cluster says nothing of its error."""
        alone = np.zeros(self.categories, dtype=bool)
        for name, code in zip(clusters.names, clusters.codes, strict=True):
            counts = rows_by_cluster(self.category[self.variety], self.categories, code)
            present = np.count_nonzero(counts, axis=1)
            if present.max() < 2:
                raise IdentificationError(
                    f"Each category has its own estimate and only one {name}, but errors need "
                    "several clusters in a category. Cluster by a finer column, such as a brand."
                )
            alone |= present == 1
        return alone

    def _clusters(self, data: xr.Dataset, names: tuple[str, ...]) -> Clusters:
        return Clusters.of(data, names, RowParts(self.positions, self.variety))

    def are_split(self, data: xr.Dataset, names: tuple[str, ...]) -> bool:
        """Whether no column keeps each variety's rows together."""
        return not any(self._clusters(data, names).hold_units)

    def in_few_clusters(self, data: xr.Dataset, names: tuple[str, ...]) -> np.ndarray:
        """For each category."""
        clusters = self._clusters(data, names)
        few = in_few_clusters(self.category[self.variety], self.categories, clusters)
        return few | self._in_one_cluster(clusters)

    def std_error(
        self,
        errors: np.ndarray,
        by_row: np.ndarray | None,
        data: xr.Dataset,
        names: tuple[str, ...],
    ) -> np.ndarray:
        """(estimates, categories): the clustered errors of something that is only a detail."""
        influence = self.influence(errors)
        size = influence.shape[1]
        statistic = Statistic(
            xr.Dataset({"detail": ("value", np.zeros(size))}),
            np.linalg.norm(influence, axis=0) / len(influence),
            len(influence),
            lambda: influence,
            rows=lambda: self.rows(errors.shape[1], by_row),
        )
        return clustered(statistic, data, names).std_error.reshape(-1, self.categories)


def _refuse_to_split(some: np.ndarray) -> NoReturn:
    raise OptionError(
        "These clusters split a variety's rows, but this estimate is a regression on each "
        "variety's moments over all its periods. Cluster by a column that groups whole varieties, "
        "such as a brand, or use method='iv', which takes any clusters."
    )
