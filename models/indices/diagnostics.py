"""What can make an index wrong although its formula is right, measured in the market at hand.

Each function gives its warnings, and returns the notes that the index keeps.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ...data.columns.periods import label
from ...data.errors import IdentificationError, listed
from ...data.markets.sales import Sales, named_products
from ...data.notes import ChainDrift, Relaunches, UncertainElasticity
from ...data.panels.turnover import replacements
from ...data.warning import warn
from . import multilateral
from .elasticities import Elasticities
from .terms import Terms

MOVES_THE_INDEX = 0.04
"""A change in the log index that one elasticity should not be able to make unnoticed."""
DRIFT_TO_NOTE = 0.02
DRIFT_TO_WARN = 0.08
"""Gaps in logs between a chained index and a transitive one."""


def chain_drift(
    sales: Sales,
    method: str,
    continuing: np.ndarray,
    chained: np.ndarray,
    direct: Callable[[], np.ndarray],
) -> list[str]:
    """``continuing`` is the part of the ``chained`` log index that compares prices, and ``direct``
    gives the same index on a fixed base."""
    if len(sales.periods) < 3:
        return []
    bilateral = "jevons" if method == "jevons" else "tornqvist"
    periods, transitive = multilateral.transitive(sales, bilateral, continuing)
    gap = np.abs(continuing[periods] - transitive)
    if gap.max() <= DRIFT_TO_NOTE:
        return []
    # Formulas differ for other reasons too. Chaining is to blame only if, without it, the same
    # formula gives another answer.
    with suppress(IdentificationError):  # without a direct comparison, GEKS has the last word
        gap = np.minimum(gap, 2 * np.abs(chained - direct())[periods])
    if gap.max() <= DRIFT_TO_NOTE:
        return []
    worst = np.argmax(gap)
    remedy = "Use method='geks'," if method != "geks" else "Use a longer window=,"
    message = (
        f"The index has chain drift: by {label(sales.periods[periods[worst]])} it puts the prices "
        f"of continuing goods at {np.exp(continuing[periods[worst]]):.3g}, where a transitive "
        f"(GEKS) index gives {np.exp(transitive[worst]):.3g}. {remedy} chain=False, or a longer "
        "period= in hx.market."
    )
    return [warn(ChainDrift(message, float(gap[worst]))) if gap[worst] > DRIFT_TO_WARN else message]


def relaunches(sales: Sales, log_index: np.ndarray) -> list[str]:
    """For an index of continuing goods alone: a rise or fall that comes with new products."""
    product, time, price, share = sales.national
    if len(product) == len(sales.products) * len(sales.periods):
        return []
    deflated = np.bincount(product, np.log(price) - log_index[time]) / np.bincount(product)
    for each in replacements(product, time, share, deflated):
        if each.products >= 3 and abs(each.gap) > 4 * each.noise:
            message = (
                f"Between {label(sales.periods[each.start])} and {label(sales.periods[each.end])}, "
                f"products with {each.share:.0%} of spending were replaced by new ones whose log "
                f"prices differ by {each.gap:+.2f}, and an index of continuing goods misses that "
                "turnover. Give a relaunched product its predecessor's code in product=, or use "
                "an index with entry and exit, such as method='feenstra'."
            )
            return [warn(Relaunches(message, float(each.share)))]
    return []


def uncertain_elasticities(name: str, sales: Sales, terms: Terms, found: Elasticities) -> list[str]:
    """Name the products whose elasticity, within its own uncertainty, moves the index."""
    from scipy.sparse import csr_array

    uncertainty = found.uncertainty
    if uncertainty is None:
        return []
    # Products with the very same estimate have it from one parameter, which moves them together.
    _, first, parameter = np.unique(found.inverse, return_index=True, return_inverse=True)
    together = csr_array((np.ones(len(parameter)), (np.arange(len(parameter)), parameter)))
    weights: Any = csr_array(terms.adjustment + terms.net_entry) @ together
    # One parameter for many products is no surprise if its band is shown, or if it is well known.
    expected = uncertainty.std_error[first] * found.inverse[first] < 1 / 3
    expected |= found.draws is not None
    change = np.where(expected & (np.bincount(parameter) > 1), 0, uncertainty.change[first])
    candidates = np.flatnonzero(abs(weights).sum(axis=0) * change > MOVES_THE_INDEX)
    moves = np.abs(terms.accumulate(weights[:, candidates].toarray())).max(axis=0)
    moves = moves * change[candidates]
    findings = []
    for place in np.argsort(-moves)[: np.sum(moves > MOVES_THE_INDEX)]:
        members = np.flatnonzero(parameter == candidates[place])
        who = named_products(sales.products[members])
        error = uncertainty.std_error[members[0]]
        known = f"standard error {error:.2g}" if np.isfinite(error) else "no standard error"
        findings.append(
            f"by {moves[place]:.2g} for {who} at {uncertainty.value[members[0]]:.3g} with {known}"
        )
    if not findings:
        return []
    message = (
        f"The index rests on an uncertain {name}. Another plausible value would move its logarithm "
        f"{listed(findings, 5)}. Set floor= to the least value that you believe, use an estimate "
        "pooled over more products, or report the band from bootstrap() or sample()."
    )
    return [warn(UncertainElasticity(message))]
