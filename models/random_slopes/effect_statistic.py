"""An effect of a fit in memory, with what common terms and clusters need of its rows."""

from collections.abc import Iterator

import numpy as np

from ...inference.estimation.statistic import Statistic
from ..welfare.functional import Functional, Question
from . import averages
from .average import Average
from .common_terms import common_loadings
from .row_errors import Dependence, with_rows
from .sample import Sample


def effect_statistic(
    average: Average, sample: Sample, question: Question, functional: Functional
) -> Statistic:
    weights = average.equations.weights
    common = average.common
    loadings = []
    from_common = None
    if common is not None:
        loadings = common_loadings(common.terms, question, functional)
        from_common = np.column_stack([each @ common.coef for each in loadings])
    units = averages.Contributions(average, averages.own_part(functional, average), from_common)
    solution = averages.solve(units.sums(weights), average, question)
    influences = solution.influence(units)
    found = averages.as_statistic(solution, question, weights, influences, average, units)
    share = weights[:, None] / solution.sums.scale

    def on_summary() -> np.ndarray:
        response = average.response()
        terms = solution.theta.shape[1]
        pull = solution.pull
        on_score = functional.member[..., None] * pull[:, :terms] + pull[:, terms + 1 :]
        on_coef = (1 + pull[:, [terms]]) * units.functional.loading
        return (share[..., None] * (on_score @ response.score + on_coef @ response.coef)).mT

    def on_common() -> np.ndarray:
        return np.column_stack([x @ each for x, each in zip(share.T, loadings, strict=True)])

    def from_regressors() -> np.ndarray:
        rows = sample.design.rows
        values = np.column_stack(list(_row_values(solution, units, sample, question)))
        return values * (share / rows.counts[:, None])[rows.unit]

    return with_rows(found, Dependence(sample, average, on_summary, on_common, from_regressors))


def _row_values(
    solution: averages.Solution, units: averages.Contributions, sample: Sample, question: Question
) -> Iterator[np.ndarray]:
    """For each value: every row's effect at the average slopes and its unit's mean residual, less
    the estimate. The rest of a row's residual counts through its weight."""
    design = sample.design
    rows = design.rows
    average = units.average
    by_row = units.functional.by_row
    group = question.grouping.codes(rows)
    coef = np.zeros(len(design.terms))
    coef[: design.own] = average.equations.solution
    fitted = sample.table.regressors @ average.equations.solution
    if average.common is not None:
        coef[design.own :] = average.common.coef[: len(coef) - design.own]
        fitted += average.common.terms.matrix @ average.common.coef
    if not average.between:
        fitted += rows.unit_mean(sample.table.columns[:, -1] - fitted)[rows.unit]
    for value, ratio in enumerate(solution.ratio):
        code, bound = divmod(value, len(by_row.level))
        effect = by_row.level[bound] * fitted + by_row.shift[bound] @ coef[by_row.positions]
        yield (group == code) * (effect - ratio * by_row.scale)
