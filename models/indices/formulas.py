"""Bilateral index numbers, as log changes. Equation numbers are those of Foley (2022)."""

from typing import NamedTuple

import numpy as np

from ...data.columns.periods import label
from ...data.errors import IdentificationError, listed
from ...data.markets.sales import named_products
from .links import Links


class Adjusted(NamedTuple):
    """An index with entry and exit, as weights on each good's e = 1 / (elasticity - 1).

    A link's log change is ``continuing``, plus ``adjustment`` times the mean e of each continuing
    good, less ``entry`` times the e of each entering good, plus ``exit`` times that of each
    exiting.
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


class _Cells:
    """Each link's groups, or all its goods as one: who is where, and the shares by cell."""

    def __init__(self, links: Links, grouped: bool) -> None:
        group, labels = links.sales.groups
        product, _, _, share = links.national
        self.width = len(labels) if grouped else 1
        sides = (
            (links.link, links.after),
            (links.entry_link, links.entering),
            (links.exit_link, links.exiting),
        )
        self.own, self.entering, self.exiting = (
            link if self.width == 1 else link * self.width + group[product[rows]]
            for link, rows in sides
        )
        self.size = links.count * self.width
        self.new = share[links.entering]
        self.old = share[links.exiting]
        self.before, self.after = (self.total(each) for each in links.shares)
        self.gained = np.bincount(self.entering, self.new, self.size)
        self.lost = np.bincount(self.exiting, self.old, self.size)
        if len(stranded := np.flatnonzero((self.before == 0) & (self.gained + self.lost > 0))):
            first = np.append(
                links.entering[self.entering == stranded[0]],
                links.exiting[self.exiting == stranded[0]],
            )
            places = [
                f"{label(labels[n % self.width])} ({links.name(n // self.width)})" for n in stranded
            ]
            raise IdentificationError(
                "These groups have no continuing good, so their base price is unknown: "
                f"{listed(places, 5)}. The first has only "
                f"{named_products(links.sales.products[product[first]])}, which enter or "
                "exit. Merge "
                "each with a neighbouring group, or choose a longer period= in hx.market."
            )
        self.empty = self.before == 0
        self.before[self.empty] = self.after[self.empty] = 1.0
        self.whole = self.before + self.lost, self.after + self.gained

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.own, values, self.size)

    def sato_vartia(self) -> np.ndarray:
        """Each cell's weight in its link."""
        weights = (_logarithmic_mean(*self.whole) * ~self.empty).reshape(-1, self.width)
        return (weights / weights.sum(axis=1, keepdims=True).clip(1e-300)).ravel()


def feenstra(links: Links, nested: bool) -> Adjusted:
    """Sato-Vartia times the ratio of the continuing goods' shares to the power 1 / (sigma - 1).
    Nests have an index each, and are joined by Sato-Vartia (Broda and Weinstein 2006)."""
    cells = _Cells(links, nested)
    own = cells.own
    top = cells.sato_vartia()
    weights = _logarithmic_mean(
        links.shares[0] / cells.before[own], links.shares[1] / cells.after[own]
    )
    entry, exit = (
        top * np.log1p(moved / stayed) / moved.clip(1e-300)
        for moved, stayed in ((cells.gained, cells.after), (cells.lost, cells.before))
    )
    continuing = links.total(top[own] * weights / cells.total(weights)[own] * links.price_change)
    return Adjusted(
        continuing, 0 * weights, entry[cells.entering] * cells.new, exit[cells.exiting] * cells.old
    )


def ces(links: Links, nested: bool) -> Adjusted:
    """Eq. 1.25, within each nest."""
    cells = _Cells(links, nested)
    own = cells.own
    top = cells.sato_vartia()
    before, after = (
        share / whole[own] for share, whole in zip(links.shares, cells.whole, strict=True)
    )
    weights = _logarithmic_mean(before, after)
    mass = cells.total(weights)[own]
    return Adjusted(
        links.total(top[own] * weights / mass * links.price_change),
        top[own] * (1 / mass - 1) * (after - before),
        (top / cells.whole[1])[cells.entering] * cells.new,
        (top / cells.whole[0])[cells.exiting] * cells.old,
    )


def gsa(links: Links, nested: bool) -> Adjusted:
    """Eq. 1.22 with finite choke prices (1.23). With translog elasticities it is eq. 1.31.
    It has a base price for each group, whether or not the elasticities are ``nested`` in them."""
    cells = _Cells(links, True)
    before, after = links.shares
    others = ((cells.gained + cells.lost) / (cells.before + cells.after))[cells.own]
    continuing = links.total((1 + others) * (before + after) * links.price_change) / 2
    return Adjusted(continuing, others * (after - before), cells.new / 2, cells.old / 2)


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
