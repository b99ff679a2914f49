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
    """A good's consumer surplus, under one of four shapes of demand.

    Parameters
    ----------
    share : float, array or Series
        The good's share of the budget.
    elasticity : float, array or Series
        Its price elasticity at the observed price, as a positive number.
    demand : str
        "constant_elasticity", "logit", "translog" or "linear".

    Returns
    -------
    float, array or Series
        The surplus, as a part of the same budget.

    Notes
    -----
    With share s and elasticity e, the four surpluses are:

        s / (e - 1),   s / e,   s / (2 (e - 1)),   s / (2 e)

    References
    ----------
    Foley (2022), Estimation and welfare in large-scale demand systems, table 1.1.

    Examples
    --------
    >>> float(hx.single_good_surplus(0.1, 3, "translog"))
    0.025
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
