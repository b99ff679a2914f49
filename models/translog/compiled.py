"""Growing and reading trees. Numba is slow to import, so import this late.

A tree is a table of nodes. A node that splits has a column, a cut, and its left child, with the
right one next to it. A leaf has column -1, and a range of the products that fill the tree.
"""

import numpy as np

from ...inference.running.compiling import compiler

compiled = compiler()
COLUMN, LEFT, FIRST, LAST, DEPTH = range(5)


@compiled
def influences(
    members: np.ndarray,
    starts: np.ndarray,
    cell: np.ndarray,
    values: np.ndarray,
    sums: np.ndarray,
    influence: np.ndarray,
    relevance: np.ndarray,
) -> bool:
    """Eq. 1.42 of Foley (2022), up to a factor, summed by product, with the cell effects of this
    node removed. ``values`` has the instrument, the price and the outcome."""
    for product in members:
        for row in range(starts[product], starts[product + 1]):
            for k in range(3):
                sums[cell[row], k] += values[row, k]
            sums[cell[row], 3] += 1
    outcome = price = size = explained = unexplained = 0.0
    for product in members:
        own_outcome = own_price = 0.0
        for row in range(starts[product], starts[product + 1]):
            at = cell[row]
            part = 1 / sums[at, 3]
            instrument = values[row, 0] - sums[at, 0] * part
            own_price += instrument * (values[row, 1] - sums[at, 1] * part)
            own_outcome += instrument * (values[row, 2] - sums[at, 2] * part)
        influence[product] = own_outcome
        relevance[product] = own_price
        outcome = outcome + own_outcome
        price = price + own_price
        size = size + abs(own_price)
    for product in members:
        explained += abs(influence[product])
        influence[product] -= outcome / price * relevance[product]
        unexplained += abs(influence[product])
        for row in range(starts[product], starts[product + 1]):
            for k in range(4):
                sums[cell[row], k] = 0.0
    # When only two products share cells, one slope fits both. A split would then follow rounding
    # error, which depends on the units of prices.
    return abs(price) > 1e-12 * size + 1e-24 and unexplained > 1e-9 * explained


@compiled
def best_split(
    members: np.ndarray,
    ranks: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    influence: np.ndarray,
    alpha: float,
    least: int,
) -> tuple[int, float]:
    """The column and cut that maximise eq. 1.44, or column -1 if none is allowed."""
    rows = 0
    total = 0.0
    for product in members:
        rows = rows + starts[product + 1] - starts[product]
        total = total + influence[product]
    best = 1e-18 * np.sum(influence[members] ** 2) / rows  # a smaller gain is rounding error
    chosen = -1
    cut = 0.0
    place = np.empty(len(members))
    for column in columns:
        for n in range(len(members)):
            place[n] = ranks[members[n], column]
        order = np.argsort(place)
        left_rows = 0
        left = 0.0
        for n in range(len(members) - least):
            product = members[order[n]]
            left_rows = left_rows + starts[product + 1] - starts[product]
            left = left + influence[product]
            here = place[order[n]]
            beyond = place[order[n + 1]]
            if n + 1 < least or here == beyond or min(left_rows, rows - left_rows) < alpha * rows:
                continue
            gain = left**2 / left_rows + (total - left) ** 2 / (rows - left_rows)
            if gain > best * (1 + 1e-9):  # rounding error must not settle a tie
                best = gain
                chosen = column
                cut = (here + beyond) / 2
    return chosen, cut


@compiled
def partition(members: np.ndarray, ranks: np.ndarray, column: int, cut: float) -> int:
    """Move those at or below the cut to the front, and count them."""
    count = 0
    for n in range(len(members)):
        if ranks[members[n], column] <= cut:
            members[count], members[n] = members[n], members[count]
            count += 1
    return count


@compiled
def grow(
    data: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int],
    growing: np.ndarray,
    filling: np.ndarray,
    tried: np.ndarray,
    shuffled: np.ndarray,
    alpha: float,
    least: int,
    nodes: np.ndarray,
    cuts: np.ndarray,
) -> None:
    """Fill ``nodes`` and ``cuts``, and reorder ``filling`` so that each leaf is a range of it.

    The n-th search for a split tries the first ``tried[n]`` columns of ``shuffled[n]``.
    """
    ranks, starts, cell, values, cells = data
    sums = np.zeros((cells, 4))
    influence = np.empty(len(ranks))
    relevance = np.empty(len(ranks))
    begin = np.zeros(len(nodes), np.int64)
    end = np.zeros(len(nodes), np.int64)
    end[0] = len(growing)
    nodes[0, LAST] = len(filling)
    node = 0
    count = 1
    searches = 0
    while node < count:
        members = growing[begin[node] : end[node]]
        first = nodes[node, FIRST]
        last = nodes[node, LAST]
        column = -1
        cut = 0.0
        if (
            len(members) >= 2 * least
            and last - first > 1
            and influences(members, starts, cell, values, sums, influence, relevance)
        ):
            columns = shuffled[searches, : tried[searches]]
            column, cut = best_split(members, ranks, columns, starts, influence, alpha, least)
            searches += 1
        if column < 0:
            node += 1
            continue
        middle = begin[node] + partition(members, ranks, column, cut)
        border = first + partition(filling[first:last], ranks, column, cut)
        # A child that nothing would fill is pruned, and the other takes this node's place.
        if border == first:
            begin[node] = middle
        elif border == last:
            end[node] = middle
        else:
            nodes[node, COLUMN] = column
            nodes[node, LEFT] = count
            cuts[node] = cut
            begin[count] = begin[node]
            end[count] = middle
            begin[count + 1] = middle
            end[count + 1] = end[node]
            nodes[count, FIRST] = first
            nodes[count, LAST] = border
            nodes[count + 1, FIRST] = border
            nodes[count + 1, LAST] = last
            nodes[count, DEPTH] = nodes[count + 1, DEPTH] = nodes[node, DEPTH] + 1
            node = node + 1
            count = count + 2


@compiled
def spread(
    trees: tuple[np.ndarray, np.ndarray, np.ndarray],
    counts: np.ndarray,
    targets: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray,
    by_tree: np.ndarray,
) -> None:
    """Add each target's weights (eq. 1.41) to ``weights``, and put each tree's weighted sum of
    ``scores`` (targets, products) in ``by_tree``."""
    nodes, cuts, filling = trees
    for tree in range(len(nodes)):
        for target in range(len(targets)):
            node = 0
            while nodes[tree, node, COLUMN] >= 0:
                beyond = targets[target, nodes[tree, node, COLUMN]] > cuts[tree, node]
                node = nodes[tree, node, LEFT] + beyond
            rows = 0
            total = 0.0
            for n in range(nodes[tree, node, FIRST], nodes[tree, node, LAST]):
                rows = rows + counts[filling[tree, n]]
                total = total + scores[target, filling[tree, n]]
            by_tree[tree, target] = total / rows
            for n in range(nodes[tree, node, FIRST], nodes[tree, node, LAST]):
                weights[target, filling[tree, n]] += 1 / (rows * len(nodes))
