"""Two ways in which setting a column would give a plausible wrong effect, and are refused."""

from collections.abc import Sequence

import numpy as np

from ...data.errors import IdentificationError, listed
from ...data.panels.panel import columns, with_column
from ...data.warning import collecting_warnings
from ...inference.posteriors import evaluating
from ..welfare.following import functions_in_panel
from .means import Setting, mean_under
from .reading import Reading
from .story import CustomStory

Point = Sequence[np.ndarray]


def _at(reading: Reading, setting: Setting, point: Point) -> np.ndarray:
    return evaluating.function(reading.model.free_RVs, [mean_under(reading, setting)])(*point)[0]


def require_live(story: CustomStory, column: str, point: Point) -> None:
    """Refuse a second copy of the column, such as ``np.log(price)``, which setting it would miss.

    A few rows swap their values, in any column that was computed from it too, which leaves means
    and spreads as they were. The story built on those data must have the mean that setting gives.
    """
    reading = story.reading
    order = _swaps(reading, columns(reading.data)[column].values)
    moving = [column]
    if columns(reading.data)[column].dtype.kind in "iuf":
        moving += functions_in_panel(reading.design.rows, column)
    slots = [slot for slot in reading.exposed if slot.column in moving]
    setting = {slot: slot.of(slot.variable.get_value())[order] for slot in slots}
    data = story.data
    for name in moving:
        whole = columns(data)[name].values.copy()
        whole[reading.positions] = whole[reading.positions][order]
        data = with_column(data, name, whole)
    with collecting_warnings():
        rebuilt = Reading(story.build(data), data, story.outcome)
    if any(slot.form == "codes" for slot in slots):  # labels may be numbered as they appear
        own = [slot for slot in rebuilt.exposed if slot.column == column]
        setting = {x: y.variable.get_value() for x, y in zip(slots, own, strict=True)}
    was_set = _at(reading, setting, point)
    gap = np.abs(_at(rebuilt, {}, point) - was_set)
    # A statistic that does depend on the order, such as a correlation, moves every row a little.
    if gap.max() <= 100 * np.median(gap) + 1e-6 * np.abs(was_set).mean():
        return
    live = {slot.variable.name for slot in slots}
    stale = [
        x.name
        for x in reading.model.data_vars
        if x.name not in live
        and not np.array_equal(x.get_value(), rebuilt.model[x.name].get_value())
    ]
    what = f"{listed(stale)} is fixed data that" if stale else "Part of the story's mean"
    raise IdentificationError(
        f"{what} was computed from {column} outside the model, and would stay as it is when "
        f"{column} moves. Compute it from pm.Data({column!r}, ...), with pm.math."
    )


def _swaps(reading: Reading, values: np.ndarray) -> np.ndarray:
    """An order of the rows that swaps a few pairs, each within a unit if its values differ."""
    rows = reading.design.rows
    first = rows.positions[:-1:2]
    second = rows.positions[1::2]
    differ = values[first] != values[second]
    within = differ & (reading.unit[first] == reading.unit[second])
    pairs = np.flatnonzero(within if within.any() else differ)
    chosen = np.random.default_rng(0).permutation(pairs)[: np.clip(len(rows) // 100, 3, 200)]
    order = np.arange(len(rows))
    order[first[chosen]] = second[chosen]
    order[second[chosen]] = first[chosen]
    return order


def require_local(reading: Reading, column: str, point: Point) -> None:
    """Refuse ``price - price.mean()`` inside the model, which would cancel a change in every row.

    The last row of every other unit moves. No other row's mean may follow, even through a lag.
    """
    slots = [x for x in reading.exposed if x.column == column and x.variable.dtype == "float64"]
    rows = reading.design.rows
    moves = np.zeros(len(rows), dtype=bool)
    moves[rows.positions[rows.starts + rows.counts - 1][::2]] = True
    setting = {}
    for slot in slots:
        values = slot.of(slot.variable.get_value())
        setting[slot] = values + moves * 0.01 * values.std() * (slot.form != "codes")
    change = np.abs(_at(reading, setting, point) - _at(reading, {}, point))
    if change[~moves].max(initial=0) > 1e-6 * change.max():
        raise IdentificationError(
            f"The story computes a statistic of {column} across rows, such as its mean, which "
            "would move with the counterfactual and cancel it. Compute that statistic from the "
            "panel with NumPy, so that it stays fixed."
        )
