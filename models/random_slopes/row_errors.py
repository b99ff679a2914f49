"""What the rows add to the errors of a fit: through the common terms, and within clusters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...inference.estimation.clusters import Clusters, RowParts
from ...inference.estimation.statistic import Statistic, sandwich_error
from .average import Average
from .instrument_tests import instrument_tests
from .sample import Sample


@dataclass(frozen=True)
class Dependence:
    """How some estimates move with the data. Only the rows' methods read the rows."""

    sample: Sample
    average: Average
    on_summary: Callable[[], np.ndarray]
    """(units, summary, values): on the summaries of the units' net outcomes."""
    on_common: Callable[[], np.ndarray]
    """(common columns, values): on the common coefficients, at given net outcomes."""
    from_regressors: Callable[[], np.ndarray | float] = float
    """(rows, values): each row's part in the error that its regressors cause."""

    @cached_property
    def _own_weights(self) -> np.ndarray:
        return self.sample.table.row_weights(self.on_summary())

    @cached_property
    def _common_weights(self) -> np.ndarray:
        """(rows, values): of the outcomes, by way of the common coefficients."""
        common = self.average.common
        assert common is not None
        return common.row_weights(self.on_common() - common.terms.matrix.T @ self._own_weights)

    def through_common(self) -> np.ndarray:
        """(units, values): the influence values that estimating the common terms adds."""
        assert self.average.common is not None
        rows = self.sample.design.rows
        parts = rows.unit_sum(self._common_weights, self.average.common.residual)
        return len(rows.units) * parts

    def by_row(self, by_unit: np.ndarray) -> np.ndarray:
        """(rows, values): the influence values ``by_unit``, shared out among the rows."""
        table = self.sample.table
        rows = self.sample.design.rows
        residual = table.columns[:, -1] - table.regressors @ self.average.equations.solution
        weights = self._own_weights
        if self.average.common is not None:
            residual -= self.average.common.terms.matrix @ self.average.common.coef
            weights = weights + self._common_weights
        if not self.average.between:
            residual = table.demeaned(residual)
        parts = weights * residual[:, None] + self.from_regressors()
        parts *= len(rows.units) * np.sqrt(self.average.inflation)
        # The rest, such as the unit's constant, belongs to all its rows alike.
        return parts + ((by_unit - rows.unit_sum(parts)) / rows.counts[:, None])[rows.unit]


def with_rows(
    statistic: Statistic, dependence: Dependence, of_coefficients: bool = False
) -> Statistic:
    """With the error of the common coefficients counted, and ready for any clusters."""
    average = dependence.average
    sample = dependence.sample
    if average.common is not None:
        statistic = _with_error_of_common(statistic, dependence.through_common(), average.inflation)
    influence = statistic.influence

    def rows() -> RowParts:
        known: list[np.ndarray] = []

        def by_row(chosen: np.ndarray) -> np.ndarray:
            if not known:
                known.append(dependence.by_row(influence()))
            return known[0][chosen]

        found = replace(
            RowParts.of(sample.design.rows, by_row),
            correction=lambda clusters: _correction(clusters, sample, average),
        )
        if of_coefficients:
            found = replace(found, at_least_by_unit=lambda x: _unmeasured(x, sample, average))
        if sample.instruments and average.common_slopes:
            found = replace(found, tests=lambda x: instrument_tests(sample, average, x))
        return found

    return replace(statistic, rows=rows)


def _with_error_of_common(statistic: Statistic, added: np.ndarray, inflation: float) -> Statistic:
    """A bootstrap moves the common coefficients by one step, which saves solving for hundreds."""
    influence = statistic.influence() + np.sqrt(inflation) * added
    given = statistic.reweighted

    def reweighted(draws: np.ndarray) -> np.ndarray:
        assert given is not None
        return given(draws) + draws @ added / len(added)

    return replace(
        statistic,
        std_error=sandwich_error(influence),
        influence=lambda: influence,
        reweighted=reweighted,
    )


def _correction(clusters: Clusters, sample: Sample, average: Average) -> float:
    """On the variance from influence values that have the factor for clusters by unit."""
    if not average.common_slopes:
        return clusters.correction / average.inflation
    if average.inflation == 1:  # small_sample=False
        return 1.0
    rows = len(clusters.unit)
    parameters = sample.parameters(average.between, clusters)
    return clusters.correction * (rows - 1) / max(rows - parameters, 1) / average.inflation


def _unmeasured(clusters: Clusters, sample: Sample, average: Average) -> np.ndarray:
    """Clusters of periods see neither how the units' constants differ, nor a period's own dummy."""
    design = sample.design
    found = np.zeros(len(design.terms), bool)
    if sample.common:
        found[design.own :] = sample.common.nested_in(clusters.codes)[: len(found) - design.own]
    has_base = found.any() or design.absorbed is not None
    found[0] = has_base or not (average.between or any(clusters.hold_units))
    return found
