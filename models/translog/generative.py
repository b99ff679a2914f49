"""The story, for product i, period t and region r:

    change in log price = cell effect + cost_it + local_itr
    change in share = -d_i (change in log price - that of the base price)
                      + response_i E[local_itr | prices] + noise_i (taste_it + error_itr)
    log d_i = level + curve' basis(features_i) + product effect

Costs are national, and say nothing about tastes: that is Hausman's instrument. Local shocks move
price and share together. The base price is the Stone index of the cell under median shares.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import eval_legendre, ndtri

from ...data.changes import Changes
from ...data.errors import OptionError
from ...data.sales import Sales
from ...inference import imports
from ...inference.family import Twin
from ...inference.gradients import Density, nuts_on_gradient
from ...inference.parameters import given_arrays, labelled
from ...inference.priors import (
    Flat,
    HalfNormal,
    Normal,
    Prior,
    Priors,
    replace_priors,
    standardised,
)
from ...inference.record import Record
from ...inference.result import DRAWS
from ...inference.sampling import Posterior
from . import likelihood
from .features import Scale
from .gradient import LogDensity

GRAPH = {
    "d[product]": "level, curve, product_sd, features*",
    "cost": "log_cost_sd",
    "local shock": "log_local_sd",
    "change in price*": "cost, local shock",
    "taste": "local shock, endogeneity, endogeneity_sd, taste_sd, log_noise, "
    "noise_slope, log_freedom",
    "change in share*": "d[product], change in price*, taste",
}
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
        rank, degrees, start = ranks[:, start], min(DEGREE + 1, len(np.unique(known))), start + 1
        columns[name] = ndtri(rank)
        for degree in range(2, degrees):
            size = CURVED * np.sqrt(2 * degree + 1) * 2 / degree
            columns[f"{name}, degree {degree}"] = size * eval_legendre(degree, 2 * rank - 1)
        columns |= {f"{name} by {k}": CURVED * columns[name] * x for k, x in scores.items()}
        scores[name] = columns[name]
    return np.column_stack(list(columns.values())), list(columns)


@dataclass(frozen=True, eq=False)
class Story:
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
    def layout(self) -> dict[str, dict[str, Any]]:
        by_label: dict[str, Any] = {
            "semi_elasticity": {"product": self.sales.products},
            "curve": {"term": self.terms},
        }
        return {name: {} for name in self._defaults} | by_label

    @cached_property
    def _defaults(self) -> dict[str, Prior]:
        changes = self.changes
        price_sd = max(changes.within_cells(changes.price).std(), 1e-6) / np.sqrt(2)
        scaled = changes.share / np.sqrt(self.share[changes.product] / self.typical)
        return {
            "level": Normal(np.log(2 * self.typical), 1.0),  # an elasticity of 3
            "curve": Normal(0.0, 0.7),
            "product_sd": HalfNormal(0.5),
            "endogeneity": Normal(0.0, 1.0),
            "endogeneity_sd": HalfNormal(0.3),
            "taste_sd": HalfNormal(0.5),
            "log_noise": Normal(np.log(max(0.7 * scaled.std(), 1e-12)), 1.0),
            "noise_slope": Normal(0.5, 0.4),
            "log_freedom": Normal(np.log(15), 0.8),
            "log_cost_sd": Normal(np.log(price_sd), 0.7),
            "log_local_sd": Normal(np.log(price_sd), 0.7),
        }

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: tuple(map(len, coords.values())) for name, coords in self.layout.items()}

    def priors(self, given: Priors) -> dict[str, Prior]:
        return replace_priors(self._defaults, given, self._shapes, same_family=True)

    def centre(self, value: Mapping[str, Any]) -> Any:
        """Of log d, with products on the first axis."""
        return value["level"] + self.basis @ value["curve"].T

    def to_pymc(self, chosen: Mapping[str, Prior]) -> Any:
        pt = imports.tensor()
        pm = imports.pymc()
        coords = {"product": np.arange(len(self.share)), "term": self.terms}
        if self.sales.products.dtype.kind in "iufOU":
            coords["product"] = self.sales.products
        with pm.Model(coords=coords) as model:
            value = {n: standardised(n, x, tuple(self.layout[n])) for n, x in chosen.items()}
            data = {name: pm.Data(name, values) for name, values in self.sums.items()}
            centre = value["level"] + pm.Data("basis", self.basis) @ value["curve"]
            # NUTS moves best in log d where the data pin it down, and else in its standard score.
            pinned, sd = pm.Data("pinned", self._rough[1]), value["product_sd"]
            raw = pm.Normal("product_effect", pinned * centre, sd**pinned, dims="product")
            log_d = centre + sd ** (1 - pinned) * (raw - pinned * centre)
            d = pm.Deterministic("semi_elasticity", pt.exp(log_d), dims="product")
            pm.Potential("prices", likelihood.of_prices(data, value, pt).sum())
            pm.Potential("shares", likelihood.OfShares(data, value, pt)(d[:, None]).sum())
        return model

    @cached_property
    def _rough(self) -> tuple[np.ndarray, np.ndarray]:
        """Each product's own log d, and the part of it that its data settle. These only steer the
        sampler: any values give the same model."""
        guess = {n: np.mean(x.parameters().get("mu", 0.2)) for n, x in self._defaults.items()}
        best, error = (each[:, 0] for each in likelihood.OfShares(self.sums, guess).peak())
        signal = 0.2**2 * np.maximum(np.maximum(best / error, 0) ** 2 - 1, 0)
        return np.log(np.where(signal > 0, best, 2 * self.share)), signal / (1 + signal)

    def density(self, chosen: Mapping[str, Prior]) -> Density:
        (own, pinned), level = self._rough, chosen["level"].parameters()["mu"]
        terms = np.column_stack([np.ones(len(own)), self.basis])
        weighted = terms.T * (4 * pinned)
        coef = np.linalg.solve(weighted @ terms + np.eye(len(weighted)), weighted @ (own - level))
        start = {"product_effect": pinned * own, "level": level + coef[0], "curve": coef[1:]}
        shapes = self._shapes | {"product_effect": self.share.shape}
        rest = LogDensity(self.sums, self.basis, pinned)
        return Density({**chosen, "product_effect": Flat()}, shapes, rest, start)

    def twin(self, record: Record, workers: int | None) -> Twin:
        chosen = record.tuning["priors"]

        def finish(value: Any) -> xr.Dataset:
            if "semi_elasticity" not in value:
                log_d = LogDensity(self.sums, self.basis, self._rough[1]).log_semi_elasticity(
                    value
                )[0]
                value = value | {"semi_elasticity": np.exp(log_d)}
            return labelled({n: np.asarray(value[n]) for n in self.layout}, self.layout, DRAWS)

        def direct() -> Posterior:
            return nuts_on_gradient(self.density(chosen), record, workers, finish, REPORTED)

        reuse = self.basis.shape
        return Twin(list(self.layout), REPORTED, finish, direct, reuse, size=2 * len(self.share))

    def log_likelihood(self, value: Mapping[str, np.ndarray], products: slice) -> np.ndarray:
        """(products, draws), for products whose own d is unknown."""
        data = {name: x if name == "sizes" else x[products] for name, x in self.sums.items()}
        centre = value["level"] + self.basis[products] @ value["curve"].T
        shares = likelihood.OfShares(data, value).integrated(centre, value["product_sd"])
        return likelihood.of_prices(data, value) + np.where(data["rows"] > 0, shares, 0)

    def parameters(
        self, given: Any, chosen: Mapping[str, Prior], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        value = {name: prior.draw(rng, self._shapes[name]) for name, prior in chosen.items()}
        value |= given_arrays(given, self.layout)
        effects = value["product_sd"] * rng.standard_normal(len(self.share))
        value.setdefault("semi_elasticity", np.exp(self.centre(value) + effects))
        if value["semi_elasticity"].min() <= 0:
            raise OptionError("The story needs a positive semi_elasticity for every product.")
        return value

    def simulate(self, value: Mapping[str, np.ndarray], rng: np.random.Generator) -> xr.Dataset:
        changes, size = self.changes, np.bincount(self.changes.block)
        product, block = changes.product, changes.block
        cost_sd, local_sd = np.exp(value["log_cost_sd"]), np.exp(value["log_local_sd"])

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
        data, order, later = self.sales.data, self.changes.order, self.changes.later
        starts = np.ones(len(order), dtype=bool)
        starts[later] = False
        first, run = np.flatnonzero(starts), starts.cumsum() - 1

        def moved(steps: np.ndarray) -> np.ndarray:
            total = np.bincount(later, steps, len(order)).cumsum()
            return total - total[first][run]

        old, back = data["share"].values[order], np.argsort(order)
        new = old + moved(share)
        new += np.maximum(
            np.minimum.reduceat(old, first) / 10 - np.minimum.reduceat(new, first), 0
        )[run]
        prices, spend = (
            data["price"] * np.exp(moved(price))[back],
            data["expenditure"] * (new / old)[back],
        )
        return data.assign(
            price=prices, quantity=spend / prices, expenditure=spend, share=("obs", new[back])
        )


def features(changes: Changes) -> dict[str, float]:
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
