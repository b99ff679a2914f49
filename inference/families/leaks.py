"""Regressors that hold the outcome, and so would let a model see what it is asked to predict."""

from collections.abc import Iterator

import numpy as np

from ...data.errors import counted, listed
from ...data.formulas.design import Design
from ...data.formulas.parsing import Use

ROWS_SEARCHED = 5000
LONGEST_SHIFT = 53
FEWEST_STEPS = 30
"""With fewer, unrelated values might rise together by chance."""


def leak_within_rows(design: Design) -> str | None:
    """For a model of levels. A lag is no leak there: each period is predicted from earlier ones."""
    if design.outcome.uses and not _columns_of_outcome_alone(design):
        return (
            f"The regressors use {listed(design.outcome.uses)}, and so hold the outcome that is "
            "to be predicted. Remove those terms."
        )
    rows = design.rows
    outcome = design.outcome.evaluate()[:, 0]
    means = rows.unit_mean(outcome)
    for use, values in _numeric_columns(design):
        is_constant = np.array_equal(values, values[rows.starts][rows.unit])
        tolerance = 1e-6 * np.abs(means).max()
        if is_constant and np.allclose(values[rows.starts], means, rtol=0, atol=tolerance):
            return (
                f"{use} is each unit's mean of the outcome, and so holds what is to be "
                "predicted. Remove it."
            )
    if lead := _shifted_outcome(design, "later"):
        return f"The regressor {lead} holds an outcome that has yet to be predicted. Remove it."
    return None


def lagged_outcome(design: Design) -> str | None:
    """The first regressor that is an earlier value of the outcome, by the formula or its values."""
    own = _columns_of_outcome_alone(design)
    for use in _explanatory_uses(design):
        if use.lag and use.column in own:
            return str(use)
    return _shifted_outcome(design, "earlier")


def leak_across_rows(design: Design) -> str | None:
    """For a model of deviations or changes, in which each number mixes several of a unit's rows."""
    if design.outcome.uses and not _columns_of_outcome_alone(design):
        return leak_within_rows(design)
    shifted = lagged_outcome(design) or _shifted_outcome(design, "later")
    if not shifted:
        return None
    return (
        f"The regressor {shifted} is a lag or lead of the outcome. Once a unit's own level is "
        "taken out, it holds the very noise that is to be predicted, and would win even without "
        "any dynamics. Compare models without it, or models of levels, such as GroupedEffects "
        "without unit effects."
    )


def _explanatory_uses(design: Design) -> list[Use]:
    return design.regressors.uses + (design.extra.uses if design.extra else [])


def _columns_of_outcome_alone(design: Design) -> set[str]:
    """In ``I(spending / budget) ~ log(budget)`` that is spending: the budget is only a scale."""
    explanatory = _explanatory_uses(design)
    return {use.column for use in design.outcome.uses if use not in explanatory}


def _numeric_columns(design: Design) -> Iterator[tuple[Use, np.ndarray]]:
    for use in _explanatory_uses(design):
        values = design.rows.values(use)
        if values.dtype.kind in "biuf":
            yield use, values.astype(float, copy=False)


def _shifted_outcome(design: Design, way: str) -> str | None:
    """A column that holds the outcome of an "earlier" or a "later" row, found by its values."""
    unit = design.rows.unit[:ROWS_SEARCHED]
    outcome = design.outcome.evaluate()[:ROWS_SEARCHED, 0]
    columns = {use: values[:ROWS_SEARCHED] for use, values in _numeric_columns(design)}
    for shift in range(1, min(np.bincount(unit).max(), LONGEST_SHIFT + 1)):
        earlier = np.flatnonzero(unit[:-shift] == unit[shift:])
        later = earlier + shift
        source, copy = (earlier, later) if way == "earlier" else (later, earlier)
        order = np.argsort(outcome[source])
        ascending = outcome[source[order]]
        for use, values in columns.items():
            if _follows(ascending, values[copy[order]]):
                return f"{use} (the outcome {counted(shift, 'row')} {way})"
    return None


def _follows(ascending: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values are these, or a monotone function of them such as their logarithm."""
    rises = np.diff(ascending) > 0
    if len(values) >= FEWEST_STEPS and rises.any() and np.array_equal(ascending, values):
        return True
    steps = np.diff(values)[rises]
    if len(steps) < FEWEST_STEPS:
        return False
    # Not every step, since a dropped row puts a few pairs out of line.
    return bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9)
