"""What the rows add to the errors of a fit: through the common terms, and within clusters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...data.notes import FewUnits, Note
from ...inference.estimation.clusters import Clusters, RowParts
from ...inference.estimation.statistic import Diagnostics, Statistic, sandwich_error
from .average import Average
from .common_fit import CommonFit
from .instrument_tests import instrument_tests
from .sample import Sample

LEAST_LEFT = 0.25
MUCH_TOO_SMALL = 1.15
"""With a standard error that is too small by this factor, a 95% interval covers 91%."""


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

    def _gradient(self, common: CommonFit, on_summary: np.ndarray) -> np.ndarray:
        """(common columns, values), with the common terms' part in the net outcomes counted."""
        return self.on_common() - common.terms.through_summaries(on_summary)

    def through_common(self, common: CommonFit) -> np.ndarray:
        """(units, values): the influence values that estimating the common terms adds."""
        errors = common.errors(self._gradient(common, self.on_summary()))
        return len(errors) * errors

    def row_weights(self) -> np.ndarray:
        """(rows, values): the derivative of the estimates in each row's outcome."""
        on_summary = self.on_summary()
        weights = self.sample.table.row_weights(on_summary)
        if (common := self.average.common) is not None:
            weights += common.row_weights(self._gradient(common, on_summary))
        return weights

    def by_row(self, by_unit: np.ndarray) -> np.ndarray:
        """(rows, values): the influence values ``by_unit``, shared out among the rows."""
        table = self.sample.table
        rows = self.sample.design.rows
        if self.average.common is None:
            residual = table.columns[:, -1] - table.fitted(self.average.equations.solution)
        else:
            residual = self.average.common.residual
        parts = self.row_weights()
        parts *= (residual if self.average.between else table.demeaned(residual))[:, None]
        parts += self.from_regressors()
        parts *= len(rows.units) * np.sqrt(self.average.inflation)
        # The rest, such as the unit's constant, belongs to all its rows alike.
        parts += ((by_unit - rows.unit_sum(parts)) / rows.counts[:, None])[rows.unit]
        return parts


def with_rows(
    statistic: Statistic, dependence: Dependence, of_coefficients: bool = False
) -> Statistic:
    """With the error of the common coefficients counted, and ready for any clusters."""
    average = dependence.average
    sample = dependence.sample
    if average.common is not None:
        statistic = _with_error_of_common(
            statistic, dependence.through_common(average.common), average.inflation
        )
    influence = statistic.influence

    def rows() -> RowParts:
        by_row = cache(lambda: dependence.by_row(influence()))

        def unmeasured(clusters: Clusters) -> np.ndarray:
            if of_coefficients:
                return _unmeasured(clusters, sample, average)
            return np.zeros(len(statistic.std_error), bool)

        def tests(clusters: Clusters | None) -> tuple[Diagnostics, tuple[Note, ...]]:
            diagnostics: Diagnostics = {}
            notes: tuple[Note, ...] = ()
            if sample.instruments:
                diagnostics, notes = instrument_tests(sample, average, clusters)
            if clusters is not None:
                missed = _for_leverage(clusters, dependence) / clusters.correction
                notes += _on_leverage(clusters, missed[~unmeasured(clusters)])
            return diagnostics, notes

        return replace(
            RowParts.of(sample.design.rows, lambda chosen: by_row()[chosen]),
            correction=lambda clusters: _correction(clusters, dependence),
            at_least_by_unit=unmeasured,
            tests=tests if average.common_slopes else None,
        )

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


def _for_leverage(clusters: Clusters, dependence: Dependence) -> np.ndarray:
    """For each value, the factor that undoes how the fit absorbs the clusters' own shocks.

    It is G/(G-1) if every cluster has the same share of the squared weights on the rows. A price
    that is set by cluster makes the shares uneven, and the factor about G/(G-4). This follows the
    idea of Bell and McCaffrey (2002).
    """
    code = clusters.codes[int(np.argmin(clusters.counts))]
    squares = np.array([np.bincount(code, each**2) for each in dependence.row_weights().T])
    shares = squares / squares.sum(axis=1, keepdims=True).clip(min=1e-300)
    even = 1 / min(clusters.counts)
    left = 1 - 2 * np.sum(shares**2, axis=1).clip(min=even) + even
    return 1 / left.clip(min=LEAST_LEFT)


def _on_leverage(clusters: Clusters, missed: np.ndarray) -> tuple[Note, ...]:
    """Least squares keeps the conventional factor, so that it agrees with Stata and fixest."""
    worst = np.sqrt(missed.max(initial=1.0))
    message = (
        f"A few of the {min(clusters.counts)} clusters carry most of a regressor's variation, so "
        f"the conventional errors are too small, by a factor of up to {worst:.2f}. The ridge, as "
        "in fit(penalty='auto'), corrects for that."
    )
    return (FewUnits(message),) if worst > MUCH_TOO_SMALL else ()


def _correction(clusters: Clusters, dependence: Dependence) -> float | np.ndarray:
    """On the variance from influence values that have the factor for clusters by unit."""
    average = dependence.average
    sample = dependence.sample
    if not average.common_slopes:
        return _for_leverage(clusters, dependence) / average.inflation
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
