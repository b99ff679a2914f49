"""The shocks that the sampler integrates out, drawn given the parameters and the data."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ...data.markets.changes import Changes
from .likelihood import OfShares
from .twin import Twin

Values = Mapping[str, np.ndarray]
SWEEPS = 8
"""Of Gibbs steps between costs and cell effects. One would do if every product were sold in every
region, and these leave nothing to see in ragged markets."""


def free_variables(twin: Twin, value: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Arrays have the draws first. Within this module, they come last."""
    d = value["semi_elasticity"].T
    found = {"product_effect": (np.log(d) - twin.centre(value)) / value["product_sd"]}
    found |= _of_prices(twin.changes, value, rng) | _of_shares(twin, value, rng)
    return {**value, **{name: each.T for name, each in found.items()}}


def _of_prices(changes: Changes, value: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
    cost_variance = np.exp(2 * value["log_cost_sd"])
    local_variance = np.exp(2 * value["log_local_sd"])
    meet = csr_array((np.ones(len(changes.block)), (changes.block, changes.cell)))
    in_block, in_cell = (np.bincount(each)[:, None] for each in (changes.block, changes.cell))
    block_sums, cell_sums = (
        np.bincount(each, changes.price)[:, None] for each in (changes.block, changes.cell)
    )
    # Costs can fall and cell effects rise together within a group and period, and prices stay.
    of_cell = connected_components(meet.T @ meet)[1]
    of_block = np.empty(len(in_block), dtype=int)
    of_block[changes.block] = of_cell[changes.cell]
    gather = csr_array((np.ones(len(of_block)), (of_block, np.arange(len(of_block)))))
    together = np.bincount(of_block)[:, None]
    cell = cell_sums / in_cell + np.zeros_like(cost_variance)
    for _ in range(SWEEPS):
        variance = 1 / (in_block / local_variance + 1 / cost_variance)
        cost = rng.normal(variance * (block_sums - meet @ cell) / local_variance, np.sqrt(variance))
        cost -= rng.normal(gather @ cost / together, np.sqrt(cost_variance / together))[of_block]
        cell = rng.normal((cell_sums - meet.T @ cost) / in_cell, np.sqrt(local_variance / in_cell))
    return {"cost": cost, "cell_effect": cell}


def _of_shares(twin: Twin, value: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
    changes = twin.changes
    d = value["semi_elasticity"].T
    shares = OfShares(twin.sums, value)
    noise = np.sqrt(shares.squares(d) / rng.chisquare(2 * shares.power))
    slope, relative_variance = shares.response(d)
    slope = rng.normal(slope, noise * np.sqrt(relative_variance))
    local_sd = np.exp(value["log_local_sd"])
    scale = twin.noise_scale(value)

    size = np.bincount(changes.block)[:, None]
    product = np.empty(len(size), dtype=int)
    product[changes.block] = changes.product
    share, price, relative = (
        np.bincount(changes.block, each)[:, None]
        for each in (
            changes.share,
            changes.within_cells(changes.price, twin.share[changes.product]),
            changes.within_cells(changes.price),
        )
    )
    local = relative / (1 + size * np.exp(2 * value["log_cost_sd"]) / local_sd**2)
    left = (share + d[product] * price - slope[product] * local) / noise[product]
    variance = 1 / (1 + size * value["taste_sd"] ** 2)
    response = slope * local_sd
    return {
        "noise_precision": (scale / noise) ** 2,
        "response_score": (response - value["endogeneity"] * scale)
        / (value["endogeneity_sd"] * noise),
        "taste_score": rng.normal(variance * value["taste_sd"] * left, np.sqrt(variance)),
    }
