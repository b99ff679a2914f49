"""The story: supply and demand for each variety, in changes relative to the reference.

    share + (sigma_i - 1) price = demand shock_it - the reference's
    price - omega / (1 + omega) share = supply shock_it - the reference's

Shocks are independent normals, with two standard deviations for each variety. The reference's are
common to all equations of a period, and are integrated out. log(sigma_i - 1) is common, or normal.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import OptionError
from ...data.sales import Sales
from ...inference import imports
from ...inference.gradients import Density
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
from ...inference.result import DRAWS
from .differences import Differences

GRAPH = {
    "sigma[variety]": "log_demand_slope, sigma_spread?",
    "demand shock": "log_demand_sd, log_demand_spread",
    "supply shock": "log_supply_sd, log_supply_spread",
    "omega": "log_omega",
    "price and share*": "sigma[variety], demand shock, supply shock, omega",
}
SIDES = ("demand", "supply")
Values = Mapping[Any, Any]


def _shocks(residual: Any, seen: np.ndarray, log_sd: Any, ops: Any = np) -> tuple[Any, Any, Any]:
    """The log density of residuals (varieties, periods) that share an unknown level in each period;
    their distance from its mean; and its variance. The reference is a variety with residual
    zero."""
    precision = ops.exp(-2 * log_sd)
    variance = 1 / (precision @ seen)
    gap = (residual - precision @ residual * variance) * seen
    squares = precision @ (gap**2).sum(axis=1)
    return (ops.log(variance).sum() - squares) / 2 - log_sd @ seen.sum(axis=1), gap, variance


@dataclass(frozen=True, eq=False)
class Story:
    """For a single category."""

    rows: Differences
    products: np.ndarray
    partial: bool

    @property
    def layout(self) -> dict[str, dict[str, Any]]:
        each = {"product": self.products}
        layout: dict[str, Any] = {"sigma": {}, "omega": {}, "demand_sd": each, "supply_sd": each}
        return layout | ({"sigma_spread": {}, "variety_sigma": each} if self.partial else {})

    @property
    def reported(self) -> list[str]:
        return [name for name in self.layout if not name.endswith("_sd")]

    @cached_property
    def _grids(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By variety and period: whether there is a change, and those in share and price."""
        periods, period = np.unique(self.rows.time, return_inverse=True)
        seen, share, price = np.zeros((3, len(self.products), len(periods)))
        place = self.rows.variety, period
        seen[place], share[place], price[place] = 1, self.rows.share, self.rows.price
        return seen, share, price

    @cached_property
    def _equations(self) -> np.ndarray:
        """How often each variety's Jacobian counts. The reference's two equations hold
        trivially."""
        return self.rows.counts * ~self.rows.is_reference

    def priors(self, given: Priors) -> dict[str, Prior]:
        rows, used = self.rows, self.rows.informative
        defaults: dict[str, Prior] = {
            "log_demand_slope": Normal(np.log(3), 1.0),
            "log_omega": Normal(-0.7, 1.2),
        }
        for side, residual in zip(
            SIDES, (rows.share + 3 * rows.price, rows.price - rows.share / 3), strict=True
        ):
            typical = np.median(rows.mean(residual**2)[used]) / 2
            defaults[f"log_{side}_sd"] = Normal(np.log(max(typical, 1e-12)) / 2, 1.0)
            defaults[f"log_{side}_spread"] = Normal(np.log(0.5), 0.4)
        defaults |= {"sigma_spread": HalfNormal(0.4)} if self.partial else {}
        return replace_priors(defaults, given, dict.fromkeys(defaults, ()), same_family=True)

    def _slopes(self, value: Values, ops: Any = np) -> tuple[Any, Any]:
        """Of demand, for each variety; and the inverse of supply's."""
        spread = (
            value["sigma_spread"] * value["variety_effect"]
            if self.partial
            else np.zeros(len(self.products))
        )
        return ops.exp(value["log_demand_slope"] + spread), 1 / (1 + ops.exp(-value["log_omega"]))

    def to_pymc(self, chosen: Mapping[str, Prior]) -> Any:
        pt = imports.tensor()
        pm = imports.pymc()
        seen, share, price = self._grids
        with pm.Model(coords={"product": self.products}) as model:
            value = {name: standardised(name, prior, ()) for name, prior in chosen.items()}
            if self.partial:
                value["variety_effect"] = pm.Normal("variety_effect", dims="product")
            demand, inverse = self._slopes(value, pt)
            pm.Deterministic("sigma", 1 + pt.exp(value["log_demand_slope"]))
            pm.Deterministic("omega", pt.exp(value["log_omega"]))
            for side, residual in zip(
                SIDES, (share + demand[:, None] * price, price - inverse * share), strict=True
            ):
                moments = value[f"log_{side}_sd"], pt.exp(value[f"log_{side}_spread"])
                log_sd = pm.Normal(f"{side}_scale", *moments, dims="product")
                pm.Potential(side, _shocks(residual, seen, log_sd, pt)[0])
            pm.Potential("jacobian", self._equations @ pt.log1p(inverse * demand))
        return model

    def density(self, chosen: Mapping[str, Prior]) -> Density:
        own = [f"{side}_scale" for side in SIDES] + ["variety_effect"] * self.partial
        priors = {
            **chosen,
            **{name: Normal() if name == "variety_effect" else Flat() for name in own},
        }
        start = {f"{side}_scale": chosen[f"log_{side}_sd"].parameters()["mu"] for side in SIDES}
        return Density(
            priors,
            dict.fromkeys(chosen, ()) | dict.fromkeys(own, self.products.shape),
            self._log_density,
            start,
        )

    def _log_density(self, value: Values) -> tuple[float, dict[str, Any]]:
        (seen, share, price), (demand, inverse), gradient = self._grids, self._slopes(value), {}
        total, pulls = self._equations @ np.log1p(inverse * demand), []
        for side, residual in zip(
            SIDES, (share + demand[:, None] * price, price - inverse * share), strict=True
        ):
            log_sd, log_spread = value[f"{side}_scale"], value[f"log_{side}_spread"]
            (density, gap, variance), precision = (
                _shocks(residual, seen, log_sd),
                np.exp(-2 * log_sd),
            )
            score = (log_sd - value[f"log_{side}_sd"]) * np.exp(-log_spread)
            total += density - score @ score / 2 - len(score) * log_spread
            shrink = score * np.exp(-log_spread)
            gradient[f"{side}_scale"] = (
                precision * (np.vecdot(gap, gap) + seen @ variance) - self.rows.counts - shrink
            )
            gradient[f"log_{side}_sd"], gradient[f"log_{side}_spread"] = (
                shrink.sum(),
                score @ score - len(score),
            )
            pulls.append(precision * np.vecdot(gap, price if side == "demand" else share))
        jacobian = self._equations / (1 + inverse * demand)
        by_log_demand = demand * (inverse * jacobian - pulls[0])
        gradient["log_demand_slope"] = by_log_demand.sum()
        gradient["log_omega"] = inverse * (1 - inverse) * (jacobian @ demand + pulls[1].sum())
        if self.partial:
            gradient["variety_effect"] = value["sigma_spread"] * by_log_demand
            gradient["sigma_spread"] = by_log_demand @ value["variety_effect"]
        return total, gradient

    def _named(self, value: Values) -> dict[str, np.ndarray]:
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
        return labelled(self._named(value), self.layout, DRAWS)

    def parameters(
        self, given: Any, chosen: Mapping[str, Prior], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        value, fixed = (
            {name: prior.draw(rng, ()) for name, prior in chosen.items()},
            given_arrays(given, self.layout),
        )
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
        return self._named(value) | fixed

    def simulate(self, sales: Sales, value: Values, rng: np.random.Generator) -> xr.Dataset:
        """The reference keeps its own prices and sales, and every run of periods its first."""
        rows, data = self.rows, sales.data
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

        prices, spend = (
            data["price"] * factor(price - rows.price),
            data["expenditure"] * factor(demand - slope * price - rows.share),
        )
        cell = sales.region * len(sales.periods) + sales.time
        return data.assign(
            price=prices,
            quantity=spend / prices,
            expenditure=spend,
            share=spend / np.bincount(cell, spend)[cell],
        )


def features(rows: Differences) -> tuple[np.ndarray, dict[str, float]]:
    """The changes in share; and their size, their tails and how they go with prices."""
    own, used = ~rows.is_reference[rows.variety], rows.informative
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
