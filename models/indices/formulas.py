"""Bilateral index numbers, as log changes. Equation numbers are those of Foley (2022)."""

from typing import NamedTuple

import numpy as np

from ...data.errors import IdentificationError, listed
from ...data.periods import label
from ...data.sales import named_products
from .links import Links


class Adjusted(NamedTuple):
    """An index with entry and exit. With e = 1 / (elasticity - 1), a link's log change is

    continuing + sum(adjustment * mean(e) * change in share) - sum(entry * e * share) + sum(exit
    * e * share)

    over the continuing, the entering and the exiting goods.
    """

    continuing: np.ndarray
    adjustment: np.ndarray
    entry: np.ndarray
    exit: np.ndarray


def laspeyres(links: Links) -> np.ndarray:
    return np.log1p(links.mean(np.expm1(links.price_change), links.shares[0]))


def paasche(links: Links) -> np.ndarray:
    return -np.log1p(links.mean(np.expm1(-links.price_change), links.shares[1]))


def fisher(links: Links) -> np.ndarray:
    return (laspeyres(links) + paasche(links)) / 2


def jevons(links: Links) -> np.ndarray:
    return links.mean(links.price_change, np.ones(len(links.link)))


def tornqvist(links: Links) -> np.ndarray:
    return np.mean([links.mean(links.price_change, share) for share in links.shares], axis=0)


def sato_vartia(links: Links) -> np.ndarray:
    matched = [share / links.total(share)[links.link] for share in links.shares]
    return links.mean(links.price_change, _logarithmic_mean(*matched))


def _logarithmic_mean(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    growth = np.log(second / first)
    return first * np.divide(np.expm1(growth), growth, out=np.ones(len(first)), where=growth != 0)


def feenstra(links: Links) -> Adjusted:
    """Sato-Vartia times the ratio of the continuing goods' shares to the power 1 / (sigma - 1)."""

    def per_share(share: np.ndarray) -> np.ndarray:
        return np.divide(-np.log1p(-share), share, out=np.ones(links.count), where=share > 0)

    entry, exit = per_share(links.entering_share), per_share(links.exiting_share)
    return Adjusted(sato_vartia(links), np.zeros(len(links.link)), entry, exit)


def ces(links: Links) -> Adjusted:
    """Eq. 1.25."""
    weights, whole = _logarithmic_mean(*links.shares), np.ones(links.count)
    adjustment = 1 / links.total(weights)[links.link] - 1
    return Adjusted(links.mean(links.price_change, weights), adjustment, whole, whole)


def gsa(links: Links) -> Adjusted:
    """Eq. 1.22 with finite choke prices (1.23). With translog elasticities it is eq. 1.31."""
    (group, labels), (product, _, _, share) = links.sales.groups, links.national
    size = links.count * len(labels)

    def cell(link: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return link if len(labels) == 1 else link * len(labels) + group[product[rows]]

    own, mean_share = cell(links.link, links.after), (links.shares[0] + links.shares[1]) / 2
    continuing = np.bincount(own, mean_share, size)
    moving = ((links.entry_link, links.entering), (links.exit_link, links.exiting))
    others = sum(np.bincount(cell(link, rows), share[rows] / 2, size) for link, rows in moving)
    if len(stranded := np.flatnonzero((continuing == 0) & (others > 0))):
        first = np.concatenate([rows[cell(link, rows) == stranded[0]] for link, rows in moving])
        places = [
            f"{label(labels[n % len(labels)])} ({links.name(n // len(labels))})" for n in stranded
        ]
        raise IdentificationError(
            f"These groups have no continuing good, so their base price is unknown: "
            f"{listed(places, 5)}. The first has only "
            f"{named_products(links.sales.products[product[first]])}, which enter or exit. Merge "
            "each with a neighbouring group, or choose a longer period= in hx.market."
        )
    adjustment, half = (
        (others / np.where(continuing > 0, continuing, 1))[own],
        np.full(links.count, 0.5),
    )
    return Adjusted(
        links.total((1 + adjustment) * mean_share * links.price_change), adjustment, half, half
    )


MATCHED = {
    each.__name__: each for each in (laspeyres, paasche, fisher, jevons, tornqvist, sato_vartia)
}
ADJUSTED = {
    "feenstra": feenstra,
    "ces": ces,
    "symmetric_translog": gsa,
    "gsa": gsa,
    "gsa_translog": gsa,
}
