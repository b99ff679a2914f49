"""Households whose price slope may go with how much their price moves. Its mean is ``SLOPE``."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import hicksian as hx

SLOPE = -0.1
TERM = "coef[log(price)]"


@dataclass(frozen=True)
class Shoppers:
    relation: float = -0.5
    """How the slope changes with the standard deviation of the household's log price."""
    skewed: bool = False
    periods: tuple[int, int] = (12, 12)
    seasons: bool = False
    other_prices: int = 0

    @property
    def formula(self) -> str:
        others = "".join(f" + log(price_{k})" for k in range(self.other_prices))
        return "share ~ log(price)" + others + " + C(month)" * self.seasons

    def frame(self, seed: int, units: int = 500) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        household, month = np.indices((units, self.periods[1])).reshape(2, -1)
        stays = rng.integers(self.periods[0], self.periods[1] + 1, units)
        frame = pd.DataFrame({"household": household, "month": month})[month < stays[household]]
        own = frame["household"].to_numpy()
        spread = 0.05 + (rng.exponential(0.15, units) if self.skewed else 0.3 * rng.random(units))
        slope = rng.normal(SLOPE + self.relation * (spread - 0.2), 0.04)
        season = self.seasons * np.sin(frame["month"].to_numpy())
        log_price = rng.normal(0.05 * season, spread[own])
        share = rng.normal(0.3, 0.03, units)[own] + slope[own] * log_price + 0.02 * season
        prices = {"price": np.exp(log_price)}
        for k in range(self.other_prices):
            other = rng.normal(0, 0.2, len(own))
            share += rng.normal(0.005, 0.01, units)[own] * other
            prices[f"price_{k}"] = np.exp(other)
        return frame.assign(share=rng.normal(share, 0.02), **prices)

    def model(self, seed: int, units: int = 500, **options: object) -> hx.RandomSlopes:
        panel = hx.panel(self.frame(seed, units), "household", "month")
        return hx.RandomSlopes(self.formula, panel, **options)


class Promotions:
    """Unlike the others in every way, and not used in choosing any constant.

    Prices are in cents and drop in promotions, which stores time alike. A rival's price follows.
    Slopes are skewed, and are steepest for households that meet a middling number of promotions.
    Noise has heavy tails and differs by household, and each of 30 weeks has its own shock.
    """

    formula = "share ~ log(price) + log(rival) + income"

    def frame(self, seed: int, units: int = 500) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        household, week = np.indices((units, 30)).reshape(2, -1)
        frame = pd.DataFrame({"household": household, "month": week})
        frame = frame[rng.random(len(frame)) < rng.uniform(0.25, 0.9, units)[household]]
        own, week = frame["household"].to_numpy(), frame["month"].to_numpy()
        rate = rng.beta(2, 5, units)  # its mean is 2/7, and its mean square 3/28
        on_sale = rng.random(len(own)) < rate[own] * (1 + 0.5 * np.cos(week))
        log_price = np.log(349) - 0.35 * on_sale + rng.normal(0, 0.04, len(own))
        log_rival = 0.5 * log_price + rng.normal(3, 0.06, len(own))
        income = rng.lognormal(10, 0.6, units)[own] * rng.lognormal(0, 0.15, len(own))
        hump = rate * (1 - rate) - (2 / 7 - 3 / 28)
        slope = SLOPE - 0.8 * hump - (rng.gamma(2, 0.02, units) - 0.04)
        share = 0.3 + slope[own] * (log_price - np.log(349)) + 0.03 * np.sin(week / 3)
        share += rng.normal(0.03, 0.02, units)[own] * (log_rival - 6) - 1e-6 * income
        share += rng.uniform(0.005, 0.02, units)[own] * rng.standard_t(4, len(own))
        return frame.assign(
            share=share, price=np.exp(log_price), rival=np.exp(log_rival), income=income
        )

    def model(self, seed: int, units: int = 500, **options: object) -> hx.RandomSlopes:
        panel = hx.panel(self.frame(seed, units), "household", "month")
        return hx.RandomSlopes(self.formula, panel, common="C(month)", **options)


DESIGNS = {
    "unrelated": Shoppers(relation=0),
    "related": Shoppers(),
    "skewed": Shoppers(skewed=True),
    "short": Shoppers(periods=(3, 4)),
    "seasons": Shoppers(seasons=True),
    "fifteen prices": Shoppers(other_prices=14),
    "promotions": Promotions(),
}


def endogenous_prices(
    seed: int, units: int, strength: float, endogeneity: float = 0.7, periods: int = 12
) -> pd.DataFrame:
    """The mean slope of y on x is -1. ``strength`` is about the F of a unit's own first stage, and
    ``endogeneity`` the correlation of its error with the outcome's."""
    rng = np.random.default_rng(seed)
    household, month = np.indices((units, periods)).reshape(2, -1)
    z, shock, noise = 0.2 * rng.normal(size=(3, len(month)))
    x = z + shock * np.sqrt((periods - 1) / (strength - 1))
    error = endogeneity * shock + np.sqrt(1 - endogeneity**2) * noise
    y = rng.normal(size=units)[household] + rng.normal(-1, 0.3, units)[household] * x + error
    return pd.DataFrame({"household": household, "month": month, "y": y, "x": x, "z": z})
