"""The twin's likelihood, from a few sums for each product, so that its cost ignores the rows.

Within a block (a product in a period) rows differ from their mean independently of it, so every
sum of squares has a part within blocks, and a part between them for each size of block.
"""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp

from ...data.markets.changes import Changes

NUMPY = SimpleNamespace(exp=np.exp, log=np.log, gammaln=gammaln)
PAIRS = ("yy", "yp", "pp", "yw", "pw", "ww")
"""y is the change in share; p and w are that in log price, less the base price's and the cell's."""
_NODES = np.linspace(-6, 6, 25)


def sums(changes: Changes, share: np.ndarray, typical: float) -> dict[str, np.ndarray]:
    """Arrays by product, by size of block, or both. A last axis of one leaves room for draws."""
    series = {
        "y": changes.share,
        "p": changes.within_cells(changes.price, share[changes.product]),
        "w": changes.within_cells(changes.price),
    }
    size = np.bincount(changes.block)
    sizes, kind = np.unique(size, return_inverse=True)
    place = changes.product * len(sizes) + kind[changes.block]
    shape = (changes.products, len(sizes))

    def by_size(values: np.ndarray) -> np.ndarray:
        return np.bincount(place, values, shape[0] * shape[1]).reshape(shape)

    means = {k: (np.bincount(changes.block, x) / size)[changes.block] for k, x in series.items()}
    found = {"sizes": sizes[:, None], "rows": changes.counts[:, None]}
    for a, b in map(tuple, PAIRS):
        within = (series[a] - means[a]) * (series[b] - means[b])
        found[f"within_{a}{b}"] = changes.by_product(within)[:, None]
        found[f"between_{a}{b}"] = by_size(means[a] * means[b])
    # Removing a cell's mean uses up one of its price changes.
    free = 1 - 1 / np.bincount(changes.cell)[changes.cell]
    part = 1 / size[changes.block]
    found["blocks"] = by_size(part)
    found["free_blocks"] = by_size(free * part)
    found["free_within"] = changes.by_product(free * (1 - part))[:, None]
    found["log_share"] = np.log(share / typical)[:, None]
    return {name: np.ascontiguousarray(x, dtype=float) for name, x in found.items()}


def of_prices(data: Mapping[str, Any], value: Mapping[str, Any], ops: Any = NUMPY) -> Any:
    """(products, draws): each price change is a national cost shock plus a local one."""
    local = ops.exp(2 * value["log_local_sd"])
    between = local + data["sizes"] * ops.exp(2 * value["log_cost_sd"])
    return -0.5 * (
        data["free_within"] * ops.log(2 * np.pi * local)
        + data["within_ww"] / local
        + data["free_blocks"] @ ops.log(2 * np.pi * between)
        + data["between_ww"] @ (1 / between)
    )


class OfShares:
    """The log density of a product's changes in share as a function of its semi-elasticity d.

    Its response to local shocks (normal) and its noise variance (inverse gamma) are integrated
    out, which leaves ``constant - power * log(c0 + 2 c1 d + c2 d²)``.
    """

    def __init__(self, data: Mapping[str, Any], value: Mapping[str, Any], ops: Any = NUMPY) -> None:
        local_sd = ops.exp(value["log_local_sd"])
        freedom = ops.exp(value["log_freedom"])
        local_part = 1 / (1 + data["sizes"] * ops.exp(2 * value["log_cost_sd"]) / local_sd**2)
        inflation = 1 + data["sizes"] * value["taste_sd"] ** 2
        total = {}
        for pair in PAIRS:
            weight = local_part ** pair.count("w") / inflation
            total[pair] = data[f"within_{pair}"] + data[f"between_{pair}"] @ weight
        log_scale = value["log_noise"] + value["noise_slope"] * data["log_share"]
        response = value["endogeneity"] * ops.exp(log_scale) / local_sd
        spread = (value["endogeneity_sd"] / local_sd) ** 2
        shrink = spread / (1 + spread * total["ww"])
        cross = total["yw"] - response * total["ww"]
        prior = freedom * ops.exp(2 * log_scale)
        self.c0 = prior + total["yy"] - response * (total["yw"] + cross) - shrink * cross**2
        self.c1 = total["yp"] - (response + shrink * cross) * total["pw"]
        self.c2 = total["pp"] - shrink * total["pw"] ** 2
        self.power = (freedom + data["rows"]) / 2
        self.ops = ops
        self._response = (response + shrink * cross, shrink * total["pw"], shrink)
        self.constant = (
            ops.gammaln(self.power)
            - ops.gammaln(freedom / 2)
            + freedom / 2 * ops.log(prior)
            - data["rows"] / 2 * np.log(np.pi)
            - (data["blocks"] @ ops.log(inflation) + ops.log(1 + spread * total["ww"])) / 2
        )

    def __call__(self, d: Any) -> Any:
        return self.constant - self.power * self.ops.log(self.squares(d))

    def squares(self, d: Any) -> Any:
        return self.c0 + d * (2 * self.c1 + d * self.c2)

    def response(self, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share's slope in a local shock, given the data: its mean, and its variance over
        that of the noise."""
        at_zero, with_d, variance = self._response
        return at_zero + d * with_d, variance

    def peak(self) -> tuple[np.ndarray, np.ndarray]:
        """The best d and its standard error, which is huge for a product without data."""
        curvature = np.maximum(self.c2, 1e-30)
        least = np.maximum(self.c0 - self.c1**2 / curvature, 1e-12 * self.c0)
        return -self.c1 / curvature, np.sqrt(least / curvature / (2 * self.power))

    def integrated(self, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """Over a lognormal d, by the trapezoid rule around the peak of the integrand."""
        best, error = self.peak()
        coarse = centre + sd * _NODES[:, None, None] * 4 / 3
        candidates = np.vstack([coarse, np.log(np.maximum(best, error * 1e-3))[None]])

        def log_integrand(x: np.ndarray) -> np.ndarray:
            return self(np.exp(x)) - ((x - centre) / sd) ** 2 / 2

        top = np.take_along_axis(candidates, log_integrand(candidates).argmax(axis=0)[None], 0)[0]
        width = (sd**-2 + (np.exp(top) / error) ** 2) ** -0.5
        # Under sinh the nodes are dense at the peak, and still reach a heavy tail.
        steps = _NODES[:, None, None] * 0.65
        nodes = top + width * np.sinh(steps)
        lengths = np.log(width * np.cosh(steps) * (steps[1] - steps[0]) / sd / np.sqrt(2 * np.pi))
        return logsumexp(log_integrand(np.minimum(nodes, 50)) + lengths, axis=0)
