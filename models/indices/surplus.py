"""What one good is worth to consumers, under four shapes of demand: Foley (2022, Table 1.1)."""

from typing import Any

import numpy as np

from ...data.errors import OptionError, require_choice

DEMANDS = {
    "constant_elasticity": (1.0, 1.0),
    "logit": (1.0, 0.0),
    "translog": (0.5, 1.0),
    "linear": (0.5, 0.0),
}
"""The surplus is ``factor * share / (elasticity - limit)``; these are the factor and the limit."""


def single_good_surplus(share: Any, elasticity: Any, demand: str = "translog") -> Any:
    """A good's consumer surplus, as a part of the budget that ``share`` is of.

    ``elasticity`` is positive, and is that at the observed price. ``demand`` is
    "constant_elasticity", "logit", "translog" or "linear". Numbers, arrays and Series all work.
    """
    require_choice("demand", demand, DEMANDS)
    factor, limit = DEMANDS[demand]
    if not np.all((np.asarray(share) >= 0) & (np.asarray(share) <= 1)):
        raise OptionError("share must lie between 0 and 1.")
    if not np.all(np.asarray(elasticity) > limit):
        raise OptionError(
            f"Under {demand} demand the surplus is finite only if the elasticity, taken as a "
            f"positive number, is above {limit:g}."
        )
    return np.divide(np.multiply(factor, share), np.subtract(elasticity, limit))
