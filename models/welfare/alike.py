"""A warning for subgroups that differ in the data, when the model forces them to be alike."""

from typing import Literal

import numpy as np

from ...data.formulas.design import Design
from ...data.notes import Note, UnlikeSubgroups
from ...inference.estimation.clusters import is_nested
from .effects import Quantiles
from .measures import Measure
from .pilot import Pilot
from .subgroups import Grouping

REMEDY = "Interact it with the regressors, or fit each group apart."


def unlike_groups(
    design: Design,
    by_row: Measure,
    groups: Grouping,
    own: Literal["slopes", "constant", "nothing"],
    matrix: np.ndarray | None = None,
    remedy: str = REMEDY,
) -> tuple[Note, ...]:
    """``own`` is what each unit has of its own in the model, and ``matrix`` holds the model's
    regressors, if they are more than the formula's."""
    if groups.labels is None or len(groups.labels) < 2:
        return ()
    rows = design.rows
    codes = groups.codes(rows)
    if own == "slopes" and np.array_equal(codes, codes[rows.starts][rows.unit]):
        return ()
    pilot = Pilot.of(design, by_row.positions, own != "nothing", matrix)
    if pilot is None:
        return ()
    weights = np.zeros(len(pilot.coef))
    weights[by_row.positions] = by_row.shift[0].mean(axis=0)
    # Welfare reads the level of demand from the model. Other effects need only its slopes.
    needs_level = by_row.level.any() and (own == "nothing" or pilot.within)
    if design.absorbed and any(is_nested(each, codes) for each in design.absorbed.codes):
        needs_level = False  # each group has dummies of its own, which the pilot lacks
    for code in range(len(groups.labels)):
        member = codes == code
        slope = pilot.slope_differs(member, weights, unit_slopes=own == "slopes")
        if slope or (needs_level and pilot.level_differs(member)):
            column = groups.by.variable if isinstance(groups.by, Quantiles) else groups.by
            message = (
                f"The {'slopes' if slope else 'level'} of demand in the data differ"
                f"{'' if slope else 's'} by {column}, but this model forces the subgroups to be "
                f"alike, so these are not their own effects. {remedy}"
            )
            return (UnlikeSubgroups(message),)
    return ()
