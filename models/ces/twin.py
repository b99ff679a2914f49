"""The story's arrays, the reading of its draws, and data drawn from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import OptionError
from ...data.markets.sales import Sales
from ...inference.labelled.flat import DRAWS
from ...inference.labelled.parameters import Coords, Given, Layout, given_arrays, labelled
from ...inference.posteriors.priors import (
    Prior,
)
from ...inference.running.imports import Tensor
from .differences import Differences

SIDES = ("demand", "supply")
Values = Mapping[Any, Any]


def shocks(
    residual: Tensor, seen: np.ndarray, log_sd: Tensor, ops: ModuleType = np
) -> tuple[Tensor, Tensor, Tensor]:
    """The log density of residuals (varieties, periods) that share an unknown level in each period;
    their distance from its mean; and its variance. The reference is a variety with residual
    zero."""
    precision = ops.exp(-2 * log_sd)
    variance = 1 / (precision @ seen)
    gap = (residual - precision @ residual * variance) * seen
    squares = precision @ (gap**2).sum(axis=1)
    return (ops.log(variance).sum() - squares) / 2 - log_sd @ seen.sum(axis=1), gap, variance


@dataclass(frozen=True, eq=False)
class Twin:
    """For a single category."""

    rows: Differences
    products: np.ndarray
    partial: bool

    @property
    def layout(self) -> Layout:
        each = {"product": self.products}
        layout: dict[str, Coords] = {"sigma": {}, "omega": {}, "demand_sd": each, "supply_sd": each}
        return layout | ({"sigma_spread": {}, "variety_sigma": each} if self.partial else {})

    @property
    def by_variety(self) -> list[str]:
        """The variables that the PyMC model has beside those with priors."""
        scales = [f"{side}_scale" for side in SIDES]
        return [*scales, "variety_effect"] if self.partial else scales

    @property
    def reported(self) -> list[str]:
        return [name for name in self.layout if not name.endswith("_sd")]

    @cached_property
    def grids(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By variety and period: whether there is a change, and those in share and price."""
        periods, period = np.unique(self.rows.time, return_inverse=True)
        seen, share, price = np.zeros((3, len(self.products), len(periods)))
        place = self.rows.variety, period
        seen[place] = 1
        share[place] = self.rows.share
        price[place] = self.rows.price
        return seen, share, price

    @cached_property
    def equations(self) -> np.ndarray:
        """How often each variety's Jacobian counts. The reference's two equations hold
        trivially."""
        return self.rows.counts * ~self.rows.is_reference

    def slopes(self, value: Values, ops: ModuleType = np) -> tuple[Tensor, Tensor]:
        """Of demand, for each variety; and the inverse of supply's."""
        spread = (
            value["sigma_spread"] * value["variety_effect"]
            if self.partial
            else np.zeros(len(self.products))
        )
        return ops.exp(value["log_demand_slope"] + spread), 1 / (1 + ops.exp(-value["log_omega"]))

    def named(self, value: Values) -> dict[str, np.ndarray]:
        """As in a result, with any leading axes."""
        value = {name: np.asarray(each) for name, each in value.items()}
        found = {
            "sigma": 1 + np.exp(value["log_demand_slope"]),
            "omega": np.exp(value["log_omega"]),
        }
        found |= {f"{side}_sd": np.exp(value[f"{side}_scale"]) for side in SIDES}
        if self.partial:
            effects = value["sigma_spread"][..., None] * value["variety_effect"]
            found["sigma_spread"] = value["sigma_spread"]
            found["variety_sigma"] = 1 + np.exp(value["log_demand_slope"][..., None] + effects)
        return found

    def labelled(self, value: Values) -> xr.Dataset:
        return labelled(self.named(value), self.layout, DRAWS)

    def parameters(
        self, given: Given, chosen: Mapping[str, Prior], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        value = {name: prior.draw(rng, ()) for name, prior in chosen.items()}
        fixed = given_arrays(given, self.layout)
        if (
            any(np.min(fixed[n]) <= 1 for n in fixed if n.endswith("sigma"))
            or fixed.get("omega", 0) < 0
        ):
            raise OptionError("The story needs sigma above 1, and omega of 0 or more.")
        value |= {"log_demand_slope": np.log(fixed["sigma"] - 1)} if "sigma" in fixed else {}
        value |= {name: fixed[name] for name in fixed.keys() & {"sigma_spread"}}
        value["variety_effect"] = rng.standard_normal(len(self.products))
        for side in SIDES:
            value[f"{side}_scale"] = rng.normal(
                value[f"log_{side}_sd"], np.exp(value[f"log_{side}_spread"]), len(self.products)
            )
        return self.named(value) | fixed

    def simulate(self, sales: Sales, value: Values, rng: np.random.Generator) -> xr.Dataset:
        """The reference keeps its own prices and sales, and every run of periods its first."""
        rows = self.rows
        data = sales.data
        shocks = [
            rng.normal(0, value[f"{side}_sd"][:, None], (len(self.products), len(sales.periods)))
            for side in SIDES
        ]
        demand, supply = (
            (each - each[rows.is_reference])[rows.variety, rows.time] for each in shocks
        )
        slope = np.broadcast_to(value.get("variety_sigma", value["sigma"]) - 1, len(self.products))[
            rows.variety
        ]
        inverse = value["omega"] / (1 + value["omega"])
        price = (supply + inverse * demand) / (1 + inverse * slope)
        starts = np.ones(rows.sale.max() + 1, dtype=bool)
        starts[rows.later] = False

        def factor(steps: np.ndarray) -> np.ndarray:
            total = np.bincount(rows.later, steps, len(starts)).cumsum()
            return np.exp(total - total[starts][starts.cumsum() - 1])[rows.sale]

        prices = data["price"] * factor(price - rows.price)
        spend = data["expenditure"] * factor(demand - slope * price - rows.share)
        cell = sales.region * len(sales.periods) + sales.time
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
