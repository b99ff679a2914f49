"""Whether survey weights go with parameters that a posterior estimated without them."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ...data.notes import InformativeWeights, Note
from ...inference.estimation.statistic import sandwich_error

FALSE_ALARMS = 0.01


def informative_weights(
    column: str, names: Sequence[str], gaps: np.ndarray, influence: np.ndarray
) -> tuple[Note, ...]:
    """A warning if a weighted fit differs from the unweighted by more than chance (DuMouchel and
    Duncan 1983). ``influence`` (units, values) is that of the ``gaps``, and NaN if unknown."""
    errors = sandwich_error(influence)
    known = errors > 0
    if not known.any():
        return unchecked_weights(column)
    scores = np.where(known, np.abs(gaps) / np.where(known, errors, 1.0), 0.0)
    worst = int(scores.argmax())
    if 2 * ndtr(-scores[worst]) >= FALSE_ALARMS / known.sum():
        return ()
    message = (
        f"The weights {column} go with the parameters, which the posterior estimates without them, "
        f"so this is not the weighted population's effect. In a fit they move {names[worst]} by "
        f"{gaps[worst]:+.3g} (standard error {errors[worst]:.2g}). Use fit(weights={column!r})."
    )
    return (InformativeWeights(message),)


def unchecked_weights(column: str) -> tuple[Note, ...]:
    message = (
        f"The posterior estimates its parameters without the weights {column}, and the data are "
        f"too few to check that they are unrelated. If they are related, only "
        f"fit(weights={column!r}) gives the weighted population's effect."
    )
    return (InformativeWeights(message),)
