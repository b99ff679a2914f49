"""The story's arrays, the reading of its draws, and data drawn from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...data.columns.periods import label
from ...data.errors import OptionError
from ...data.markets.sales import Sales
from ...inference.labelled.flat import DRAWS
from ...inference.labelled.parameters import Coords, Given, Layout, given_arrays, labelled
from ...inference.posteriors.priors import Prior
from ...inference.running import imports
from ...inference.running.imports import Tensor
from .differences import Differences

SIDES = ("demand", "supply")
BY_CATEGORY = {
    "category_slope": ("log_demand_slope", "category_spread"),
    "category_omega": ("log_omega", "omega_spread"),
}
"""The categories' log(sigma - 1) and log omega, each with the names of its mean and its sd."""
SPREADS = [spread for _, spread in BY_CATEGORY.values()]
Values = Mapping[Any, Any]


def shocks(
    residual: np.ndarray, seen: np.ndarray, log_sd: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log density of residuals (varieties, periods) that share an unknown level in each period;
    their distance from its mean; and its variance. The reference is a variety with residual
    zero."""
    precision = np.exp(-2 * log_sd)
    variance = 1 / (precision @ seen)
    gap = (residual - precision @ residual * variance) * seen
    squares = precision @ (gap**2).sum(axis=1)
    return (np.log(variance).sum() - squares) / 2 - log_sd @ seen.sum(axis=1), gap, variance


class Category(NamedTuple):
    """Its varieties; and by variety and period, whether there is a change, and those in share and
    price."""

    varieties: slice
    seen: np.ndarray
    share: np.ndarray
    price: np.ndarray


@dataclass(frozen=True, eq=False)
class Twin:
    """With several categories, each has a sigma and an omega of its own around typical ones."""

    rows: Differences
    products: np.ndarray
    partial: bool
    by: str | None

    @property
    def several(self) -> bool:
        return len(self.rows.categories) > 1

    @cached_property
    def varieties(self) -> Coords:
        """They are the products, unless a product is in several categories, as with regions."""
        rows = self.rows
        products = self.products[rows.product]
        if len(np.unique(rows.product)) == len(rows.product):
            return {"product": products}
        pairs = zip(rows.categories[rows.category], products, strict=True)
        return {"variety": [f"{label(category)}: {label(x)}" for category, x in pairs]}

    @property
    def layout(self) -> Layout:
        by: Coords = {str(self.by): self.rows.categories} if self.several else {}
        each = self.varieties
        layout: dict[str, Coords] = {"sigma": by, "omega": by, "demand_sd": each, "supply_sd": each}
        if self.several:
            layout |= {name: {} for name in ("typical_sigma", "typical_omega", *SPREADS)}
        return layout | ({"sigma_spread": {}, "variety_sigma": each} if self.partial else {})

    @property
    def latent(self) -> dict[str, Coords]:
        """The variables that the sampler has beside those with priors."""
        found = {f"{side}_scale": self.varieties for side in SIDES}
        if self.partial:
            found["variety_effect"] = self.varieties
        if self.several:
            found |= dict.fromkeys(BY_CATEGORY, self.layout["sigma"])
        return found

    @property
    def reported(self) -> list[str]:
        return [name for name in self.layout if not name.endswith("_sd")]

    @cached_property
    def cell(self) -> np.ndarray:
        """Each row's category and period, numbered in that order."""
        rows = self.rows
        key = rows.category[rows.variety] * (rows.time.max() + 1) + rows.time
        return np.unique(key, return_inverse=True)[1]

    @cached_property
    def categories(self) -> list[Category]:
        rows = self.rows
        found = []
        for number in range(len(rows.categories)):
            first, last = np.searchsorted(rows.category, [number, number + 1])
            own = slice(*np.searchsorted(rows.variety, [first, last]))
            periods, period = np.unique(rows.time[own], return_inverse=True)
            seen, share, price = np.zeros((3, last - first, len(periods)))
            place = rows.variety[own] - first, period
            seen[place] = 1
            share[place] = rows.share[own]
            price[place] = rows.price[own]
            found.append(Category(slice(first, last), seen, share, price))
        return found

    @cached_property
    def equations(self) -> np.ndarray:
        """How often each variety's Jacobian counts. The reference's two equations hold
        trivially."""
        return self.rows.counts * ~self.rows.is_reference

    def _logs(self, value: Values) -> tuple[Tensor, Tensor]:
        """(..., categories): of sigma less one, and of omega."""
        if self.several:
            return value["category_slope"], value["category_omega"]
        return value["log_demand_slope"][..., None], value["log_omega"][..., None]

    def category_slopes(self, value: Values, ops: ModuleType = np) -> tuple[Tensor, Tensor]:
        """(..., categories): of demand, and the inverse of supply's."""
        demand, omega = self._logs(value)
        return ops.exp(demand), 1 / (1 + ops.exp(-omega))

    def slopes(self, value: Values, ops: ModuleType = np) -> tuple[Tensor, Tensor]:
        """The same, with demand's for each variety."""
        demand = self._logs(value)[0][..., self.rows.category]
        if self.partial:
            demand = demand + value["sigma_spread"][..., None] * value["variety_effect"]
        return ops.exp(demand), self.category_slopes(value, ops)[1]

    def elasticities(self, value: Values, ops: ModuleType = np) -> dict[str, Tensor]:
        demand, omega = (x if self.several else x[..., 0] for x in self._logs(value))
        return {"sigma": 1 + ops.exp(demand), "omega": ops.exp(omega)}

    def with_latent(self, parameters: Values) -> dict[str, Tensor]:
        """Add the variables of the categories and the varieties to the PyMC model being built."""
        pt = imports.tensor()
        pm = imports.pymc()
        value = dict(parameters)
        each = tuple(self.varieties)
        if self.several:
            for name, (mean, spread) in BY_CATEGORY.items():
                sd = pt.exp(value[f"log_{spread}"])
                value[name] = pm.Normal(name, value[mean], sd, dims=self.by)
        if self.partial:
            value["variety_effect"] = pm.Normal("variety_effect", dims=each)
        for side in SIDES:
            moments = value[f"log_{side}_sd"], pt.exp(value[f"log_{side}_spread"])
            value[f"{side}_scale"] = pm.Normal(f"{side}_scale", *moments, dims=each)
        for name, elasticity in self.elasticities(value, pt).items():
            pm.Deterministic(name, elasticity, dims=tuple(self.layout[name]) or None)
        return value

    def named(self, value: Values) -> dict[str, np.ndarray]:
        """As in a result, with any leading axes."""
        value = {name: np.asarray(each) for name, each in value.items()}
        found = self.elasticities(value)
        found |= {f"{side}_sd": np.exp(value[f"{side}_scale"]) for side in SIDES}
        if self.several:
            found["typical_sigma"] = 1 + np.exp(value["log_demand_slope"])
            found["typical_omega"] = np.exp(value["log_omega"])
            found |= {name: np.exp(value[f"log_{name}"]) for name in SPREADS}
        if self.partial:
            found["sigma_spread"] = value["sigma_spread"]
            found["variety_sigma"] = 1 + self.slopes(value)[0]
        return found

    def unnamed(self, draws: Values) -> dict[str, np.ndarray]:
        """Undo ``named``, for arrays with one leading axis."""
        logs = np.log(draws["sigma"] - 1), np.log(draws["omega"])
        found = {f"{side}_scale": np.log(draws[f"{side}_sd"]) for side in SIDES}
        found["log_demand_slope"], found["log_omega"] = logs
        if self.several:
            found["category_slope"], found["category_omega"] = logs
            found["log_demand_slope"] = np.log(draws["typical_sigma"] - 1)
            found["log_omega"] = np.log(draws["typical_omega"])
            found |= {f"log_{name}": np.log(draws[name]) for name in SPREADS}
        if self.partial:
            centre = logs[0].reshape(len(logs[0]), -1)[:, self.rows.category]
            gaps = np.log(draws["variety_sigma"] - 1) - centre
            found["variety_effect"] = gaps / draws["sigma_spread"][:, None]
        return found

    def labelled(self, value: Values) -> xr.Dataset:
        return labelled(self.named(value), self.layout, DRAWS)

    def parameters(
        self, given: Given, chosen: Mapping[str, Prior], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        value = {name: prior.draw(rng, ()) for name, prior in chosen.items()}
        fixed = given_arrays(given, self.layout)
        if any(np.min(x) <= 1 for name, x in fixed.items() if name.endswith("sigma")) or any(
            np.min(x) < 0 for name, x in fixed.items() if name.endswith("omega")
        ):
            raise OptionError("The story needs sigma above 1, and omega of 0 or more.")
        value |= {name: x for name, x in fixed.items() if name in chosen}
        count = len(self.rows.product)
        value["variety_effect"] = rng.standard_normal(count)
        for side in SIDES:
            spread = np.exp(value[f"log_{side}_spread"])
            value[f"{side}_scale"] = rng.normal(value[f"log_{side}_sd"], spread, count)
        if self.several:
            if "typical_sigma" in fixed:
                value["log_demand_slope"] = np.log(fixed["typical_sigma"] - 1)
            if "typical_omega" in fixed:
                value["log_omega"] = np.log(fixed["typical_omega"].clip(1e-300))
            for name, (mean, sd) in BY_CATEGORY.items():
                spread = fixed.get(sd, np.exp(value[f"log_{sd}"]))
                value[name] = rng.normal(value[mean], spread, len(self.rows.categories))
        found = self.named(value)
        if self.partial and "sigma" in fixed:  # the varieties lie around the sigma that is given
            ratio = np.ravel((fixed["sigma"] - 1) / (found["sigma"] - 1))[self.rows.category]
            found["variety_sigma"] = 1 + (found["variety_sigma"] - 1) * ratio
        return found | fixed

    def simulate(self, sales: Sales, value: Values, rng: np.random.Generator) -> xr.Dataset:
        """The reference keeps its own prices and sales, and every run of periods its first."""
        rows = self.rows
        data = sales.data
        shocks = [
            rng.normal(0, value[f"{side}_sd"][:, None], (len(rows.product), len(sales.periods)))
            for side in SIDES
        ]
        reference = np.flatnonzero(rows.is_reference)[rows.category]
        demand, supply = ((each - each[reference])[rows.variety, rows.time] for each in shocks)
        sigma = value.get("variety_sigma", np.ravel(value["sigma"])[rows.category])
        slope = sigma[rows.variety] - 1
        omega = np.ravel(value["omega"])[rows.category[rows.variety]]
        inverse = omega / (1 + omega)
        price = (supply + inverse * demand) / (1 + inverse * slope)
        starts = np.ones(rows.sale.max() + 1, dtype=bool)
        starts[rows.later] = False

        def factor(steps: np.ndarray) -> np.ndarray:
            total = np.bincount(rows.later, steps, len(starts)).cumsum()
            return np.exp(total - total[starts][starts.cumsum() - 1])[rows.sale]

        prices = data["price"] * factor(price - rows.price)
        spend = data["expenditure"] * factor(demand - slope * price - rows.share)
        group = sales.groups[0][sales.product]
        cell = (group * len(sales.regions) + sales.region) * len(sales.periods) + sales.time
        return data.assign(
            price=prices,
            quantity=spend / prices,
            expenditure=spend,
            share=spend / np.bincount(cell, spend)[cell],
        )


def predictive_statistics(rows: Differences) -> tuple[np.ndarray, dict[str, float]]:
    """The changes in share; and their size, their tails and how they go with prices."""
    own = ~rows.is_reference[rows.variety]
    used = rows.informative
    shares, prices, cross = (
        rows.mean(x)[used] for x in (rows.share**2, rows.price**2, rows.share * rows.price)
    )
    correlation = cross / np.sqrt(shares * prices).clip(1e-300)
    found = {
        "median sd of share changes": np.sqrt(np.median(shares)),
        "median sd of price changes": np.sqrt(np.median(prices)),
    }
    found |= {"mean correlation": correlation.mean(), "sd of correlations": correlation.std()}
    found["kurtosis of share changes"] = np.mean(
        rows.mean(rows.share**4)[used] / shares.clip(1e-150) ** 2
    )
    return rows.share[own], {name: float(value) for name, value in found.items()}
