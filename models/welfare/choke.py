"""Where a price change takes average demand below zero."""

from collections.abc import Callable

import numpy as np

from ...data.formulas.design import Design
from ...data.notes import ChokedDemand, Note
from .following import Movement
from .pilot import Pilot

BELOW_ZERO = 0.01
"""The part of all demand that a price change may push below zero before demand is stopped there."""


def choke(
    design: Design, movement: Movement, new_terms: np.ndarray, per_outcome: np.ndarray | float
) -> tuple[Callable[[np.ndarray], np.ndarray] | None, tuple[Note, ...]]:
    """If the change takes demand below zero: which rows still buy at given terms, and a warning.

    The choke prices are the pilot's. Demand is zero there, so a small error in them moves the
    effect only at second order, and it stays linear in the family's own coefficients.
    """
    pilot = Pilot.of(design, movement.positions)
    if pilot is None:
        return None, ()
    observed = design.matrix[:, movement.positions]
    before = pilot.fitted(design)

    def fitted(terms: np.ndarray) -> np.ndarray:
        return before + (terms - observed) @ pilot.coef[movement.positions]

    after = fitted(new_terms)
    # What is below zero at observed prices too is the error of a linear fit, and averages out.
    crossing = np.sum((np.minimum(after, 0) - np.minimum(before, 0)) * per_outcome)
    if abs(crossing) <= BELOW_ZERO * np.sum(np.maximum(after, 0) * per_outcome):
        return None, ()
    message = (
        f"Fitted demand is negative in {np.mean(np.minimum(before, after) < 0):.0%} of rows at the "
        "old or the new price, so it was stopped at zero, where least squares puts the choke "
        "price. Consumers drop out at different prices, which average demand does not show, so "
        "the effect is rough. Try a smaller change, or a formula that bends."
    )
    return lambda terms: fitted(terms) > 0, (ChokedDemand(message),)
