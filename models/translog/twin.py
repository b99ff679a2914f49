"""The story's arrays, the reading of its draws, and data drawn from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import eval_legendre, ndtri

from ...data.errors import OptionError
from ...data.markets.changes import Changes
from ...data.markets.sales import Sales
from ...inference.labelled.flat import DRAWS
from ...inference.labelled.parameters import Given, Layout, given_arrays, labelled, shapes_of
from ...inference.posteriors.priors import Prior
from . import likelihood
from .features import Scale
from .gradient import LogDensity

PARAMETERS = (
    "level",
    "curve",
    "product_sd",
    "endogeneity",
    "endogeneity_sd",
    "taste_sd",
    "log_noise",
    "noise_slope",
    "log_freedom",
    "log_cost_sd",
    "log_local_sd",
)
"""Those that have priors."""
REPORTED = ["semi_elasticity", "product_sd", "endogeneity"]
CURVED = 0.2
"""The prior scale of bends and of products of two features, relative to that of a feature."""
DEGREE = 6


def basis(scale: Scale, ranks: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each feature's normal score, polynomials in its rank, and the products of pairs of scores.
    Categories are dummies."""
    columns: dict[str, np.ndarray] = {}
    scores: dict[str, np.ndarray] = {}
    start = 0
    for name, known in scale.known.items():
        if known.dtype.kind != "f":
            columns |= {f"{name}: {x}": ranks[:, start + n] for n, x in enumerate(known)}
            start += len(known)
            continue
        rank = ranks[:, start]
        degrees = min(DEGREE + 1, len(np.unique(known)))
        start = start + 1
        columns[name] = ndtri(rank)
        for degree in range(2, degrees):
            size = CURVED * np.sqrt(2 * degree + 1) * 2 / degree
            columns[f"{name}, degree {degree}"] = size * eval_legendre(degree, 2 * rank - 1)
        columns |= {f"{name} by {k}": CURVED * columns[name] * x for k, x in scores.items()}
        scores[name] = columns[name]
    return np.column_stack(list(columns.values())), list(columns)


@dataclass(frozen=True, eq=False)
class Twin:
    sales: Sales
    changes: Changes
    share: np.ndarray
    """Each product's median share."""
    typical: float
    basis: np.ndarray
    terms: list[str]

    @cached_property
    def sums(self) -> dict[str, np.ndarray]:
        return likelihood.sums(self.changes, self.share, self.typical)

    @property
    def layout(self) -> Layout:
        by_label: dict[str, Any] = {
            "semi_elasticity": {"product": self.sales.products},
            "curve": {"term": self.terms},
        }
        return {name: {} for name in PARAMETERS} | by_label

    @property
    def coords(self) -> dict[str, Any]:
        products = self.sales.products
        is_plain = products.dtype.kind in "iufOU"
        return {"product": products if is_plain else np.arange(len(products)), "term": self.terms}

    def noise_scale(self, value: Mapping[str, Any], ops: Any = np) -> Any:
        """(products, draws): the typical size of a product's noise, which grows with its share."""
        return ops.exp(value["log_noise"] + value["noise_slope"] * self.sums["log_share"])

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return shapes_of(self.layout)

    def labelled(self, pinned: np.ndarray, value: Any) -> xr.Dataset:
        """The direct sampler leaves the semi-elasticities to be worked out."""
        if "semi_elasticity" not in value:
            density = LogDensity(self.sums, self.basis, pinned)
            value = value | {"semi_elasticity": np.exp(density.log_semi_elasticity(value)[0])}
        return labelled({name: np.asarray(value[name]) for name in self.layout}, self.layout, DRAWS)

    def centre(self, value: Mapping[str, Any]) -> Any:
        """Of log d, with products on the first axis."""
        return value["level"] + self.basis @ value["curve"].T

    def log_likelihood(self, value: Mapping[str, np.ndarray], products: slice) -> np.ndarray:
        """(products, draws), for products whose own d is unknown."""
        data = {name: x if name == "sizes" else x[products] for name, x in self.sums.items()}
        centre = value["level"] + self.basis[products] @ value["curve"].T
        shares = likelihood.OfShares(data, value).integrated(centre, value["product_sd"])
        return likelihood.of_prices(data, value) + np.where(data["rows"] > 0, shares, 0)

    def parameters(
        self, given: Given, chosen: Mapping[str, Prior], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        value = {name: prior.draw(rng, self.shapes[name]) for name, prior in chosen.items()}
        value |= given_arrays(given, self.layout)
        effects = value["product_sd"] * rng.standard_normal(len(self.share))
        value.setdefault("semi_elasticity", np.exp(self.centre(value) + effects))
        if value["semi_elasticity"].min() <= 0:
            raise OptionError("The story needs a positive semi_elasticity for every product.")
        return value

    def simulate(self, value: Mapping[str, np.ndarray], rng: np.random.Generator) -> xr.Dataset:
        changes = self.changes
        size = np.bincount(changes.block)
        product = changes.product
        block = changes.block
        cost_sd = np.exp(value["log_cost_sd"])
        local_sd = np.exp(value["log_local_sd"])

        def shocks(national: np.ndarray, local: np.ndarray | float) -> np.ndarray:
            return rng.normal(0, national, len(size))[block] + rng.normal(0, local, len(block))

        relative = changes.within_cells(shocks(cost_sd, local_sd))
        price = relative + changes.price - changes.within_cells(changes.price)
        cost = np.bincount(block, relative) * cost_sd**2 / (size * cost_sd**2 + local_sd**2)
        scale = np.exp(value["log_noise"]) * (self.share / self.typical) ** value["noise_slope"]
        freedom = np.exp(value["log_freedom"])
        noise = scale * np.sqrt(freedom / rng.chisquare(freedom, len(scale)))
        response = rng.normal(value["endogeneity"] * scale, value["endogeneity_sd"] * noise)
        share = (
            -value["semi_elasticity"][product] * changes.within_cells(price, self.share[product])
            + response[product] * (relative - cost[block]) / local_sd
            + noise[product] * shocks(value["taste_sd"], 1.0)
        )
        return self._market(price - changes.price, share - changes.share)

    def _market(self, price: np.ndarray, share: np.ndarray) -> xr.Dataset:
        """Add these to the changes. The story says nothing of levels, so each run of periods
        starts where it did, or higher if its share would fall to less than a tenth of its least."""
        data = self.sales.data
        order = self.changes.order
        later = self.changes.later
        starts = np.ones(len(order), dtype=bool)
        starts[later] = False
        first = np.flatnonzero(starts)
        run = starts.cumsum() - 1

        def moved(steps: np.ndarray) -> np.ndarray:
            total = np.bincount(later, steps, len(order)).cumsum()
            return total - total[first][run]

        old = data["share"].values[order]
        back = np.argsort(order)
        new = old + moved(share)
        new += np.maximum(
            np.minimum.reduceat(old, first) / 10 - np.minimum.reduceat(new, first), 0
        )[run]
        prices = data["price"] * np.exp(moved(price))[back]
        spend = data["expenditure"] * (new / old)[back]
        return data.assign(
            price=prices, quantity=spend / prices, expenditure=spend, share=("obs", new[back])
        )


def predictive_statistics(changes: Changes) -> dict[str, float]:
    """How prices and shares move together, nationally and locally."""
    price, instrument = map(changes.within_cells, (changes.price, changes.instrument))
    standard = changes.share / changes.share.std()
    return {
        "sd of share changes": float(changes.share.std()),
        "kurtosis of share changes": float(np.mean(standard**4)),
        "sd of price changes": float(price.std()),
        "price with price elsewhere": float(np.corrcoef(price, instrument)[0, 1]),
        "share with price": float(np.corrcoef(standard, price)[0, 1]),
        "share with price elsewhere": float(np.corrcoef(standard, instrument)[0, 1]),
    }
