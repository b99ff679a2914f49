"""The group translog index within each region, for products that are sold in some regions only.

A semi-elasticity refers to a product's share where it is sold. Pooling would spread that share
over regions that lack the product, and would miss its arrival in further regions.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, csr_array

from ...data.errors import IdentificationError
from ...data.markets.sales import Sales, distinct
from .links import Links
from .terms import Terms

NOTE = (
    "Some products are sold in some regions only, so the index is the mean of the regions' own, "
    "weighted by their spending. The semi-elasticities refer to shares within a region."
)


def by_region(sales: Sales, chain: bool) -> Terms | None:
    """Eq. 1.31 of Foley (2022) in each region; None if nothing enters or leaves any of them."""
    # An item is a product in a region.
    items, item = distinct(sales.product * len(sales.regions) + sales.region)
    links = Links.of(replace(sales, product=item, products=items), chain)
    table = links.national
    product, region = np.divmod(items[table.product], len(sales.regions))
    size = np.zeros((links.count, len(sales.regions)))
    np.add.at(size, (table.time, region), table.share)
    share = table.share / size[table.time, region]

    # A region counts in a link only if it has sales in both periods.
    earlier = np.roll(size, 1, axis=0) if chain else size[:1]
    region_weight = np.where((size > 0) & (earlier > 0), (size + earlier) / 2, 0)
    links_of = np.concatenate([links.link, links.entry_link, links.exit_link])
    rows = np.concatenate([links.after, links.entering, links.exiting])
    stays = np.arange(len(rows)) < len(links.after)
    enters = ~stays & (np.arange(len(rows)) < len(links.after) + len(links.entering))
    weight = region_weight[links_of, region[rows]]
    if not weight[~stays].any():
        return None
    before = np.concatenate([share[links.before], 0 * links.entering, share[links.exiting]])
    after = np.concatenate([share[links.after], share[links.entering], 0 * links.exiting])
    mean = (before + after) / 2

    # A cell is a group in a region and link. Without a continuing good it has no base price.
    group, groups = sales.groups
    place = region[rows] * len(groups) + group[product[rows]]
    cell = distinct(links_of * len(sales.regions) * len(groups) + place)[1]
    stayed = np.bincount(cell, mean * stays)[cell]
    moved = np.bincount(cell, mean * ~stays)[cell]
    others = np.divide(moved, stayed, out=np.zeros(len(rows)), where=stayed > 0)
    comparable = np.bincount(links_of, weight * mean, links.count)
    weight = np.where(stayed > 0, weight, 0)
    covered = np.bincount(links_of, weight * mean, links.count)
    if len(empty := np.flatnonzero(covered[1:] == 0) + 1):
        raise IdentificationError(
            f"No region sells the same product in both {links.name(empty[0])}. Choose a longer "
            "period= or larger regions in hx.market."
        )
    weight = weight / covered[links_of]
    left_out = 1 - covered[1:].sum() / comparable[1:].sum()

    def matrix(values: np.ndarray, chosen: np.ndarray) -> csr_array:
        place = links_of[chosen], product[rows[chosen]]
        return coo_array(((weight * values)[chosen], place), (links.count, len(sales.products)))

    notes = [NOTE]
    if left_out > 1e-9:
        notes.append(
            f"It leaves out {100 * left_out:.2g}% of spending, where a region's group has no "
            "continuing good."
        )
    return Terms(
        links.accumulate,
        links.total((weight * (1 + others) * mean)[stays] * links.price_change),
        matrix(others * mean * (after - before), stays),
        matrix(-mean * (after - before), ~stays),
        matrix(after**2, enters),
        matrix(before**2, ~stays & ~enters),
        np.bincount(links_of, weight * after * ~stays, links.count),
        np.bincount(links_of, weight * before * ~stays, links.count),
        tuple(notes),
    )
