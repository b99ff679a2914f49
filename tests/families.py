"""A small case of every family, for the tests that hold for all. A new family adds one here."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from consumers import DEMAND, consumers, curved
from designs.budgets import budgets
from designs.many_prices import TAX, shoppers
from designs.markets import scanner
from designs.segments import two_kinds
from designs.trade import imports
from designs.treatments import taxed
from households import FORMULA, households

import hicksian as hx


@dataclass(frozen=True)
class Case:
    """The frame's ``id`` is a unit or a product, and ``t`` its period, from 1."""

    frame: Callable[[], pd.DataFrame]
    model: Callable
    effect: object
    outcome: str
    regressor: str
    market: dict | None = None
    quicker: dict = field(default_factory=dict)
    few: int | None = None
    """Units enough for calibration, where sampling all would be slow."""

    def data(self, source):
        if self.market is None:
            return hx.panel(source, "id", "t")
        return hx.market(source, "id", "t", **self.market)

    def build(self, source=None):
        return self.model(self.data(self.frame() if source is None else source))

    def fit(self, model):
        return model.fit(seed=1, **self.quicker)


def _named(frame, unit, time):
    frame = frame.rename(columns={unit: "id", time: "t"})
    return frame.assign(t=frame.t - frame.t.min() + 1)


def _each_row_a_unit(frame):
    return frame.assign(id=np.arange(len(frame)), t=1)


LINEAR = "share_0 ~ log(price_0) + log(price_1) + log(expenditure)"
SODA = hx.EquivalentVariation("price_soda", 0.1)
CASES = {
    "BinaryDiD": Case(
        lambda: _named(taxed("1", 300), "id", "t").astype({"y": float}),
        lambda data: hx.BinaryDiD(data, "y", "d", "z", at=[-0.5, 0.5]),
        hx.Contrast("d", base=0, to=1),
        "y",
        "z",
        few=80,
    ),
    "CES": Case(
        lambda: _named(imports(60, 60), "product", "time"),
        hx.CES,
        hx.Elasticity("price"),
        "expenditure",
        "price",
        market={},
        few=6,
    ),
    "GroupedEffects": Case(
        lambda: _named(two_kinds(), "household", "month"),
        lambda data: hx.GroupedEffects("share_soda ~ log(price_soda)", data, 2),
        SODA,
        "share_soda",
        "price_soda",
        quicker={"starts": 4},
    ),
    "RandomSlopes": Case(
        lambda: _named(households(), "household", "month"),
        lambda data: hx.RandomSlopes(FORMULA, data),
        SODA,
        "share_soda",
        "price_soda",
    ),
    "RandomCoefficients": Case(
        lambda: _each_row_a_unit(consumers(300, cloud=0.05)),
        lambda data: hx.RandomCoefficients(DEMAND, data, 2),
        hx.EquivalentVariation("price", 0.1),
        "quantity",
        "price",
        quicker={"starts": 4, "frequencies": 200},
    ),
    "Stayers": Case(
        lambda: curved(1500),
        lambda data: hx.Stayers("y ~ x", data, (0.3, 0.5, 0.7)),
        hx.Distribution(quantiles=[0.25]),
        "y",
        "x",
    ),
    "ShareSystem": Case(
        lambda: _each_row_a_unit(budgets(300)),
        lambda data: hx.ShareSystem(data, "la_aids"),
        hx.EquivalentVariation("price_a", 0.1),
        "share_a",
        "price_a",
    ),
    "SparseDemand": Case(
        lambda: _named(shoppers(500, 2, 2), "household", "month"),
        lambda data: hx.SparseDemand(LINEAR, data, "income", control_degree=1),
        TAX,
        "share_0",
        "price_0",
    ),
    "Translog": Case(
        lambda: _named(scanner(160, 6, 5), "product", "time"),
        lambda data: hx.Translog(data, ["popularity"]),
        hx.Elasticity("price"),
        "expenditure",
        "price",
        market={"region": "region"},
        quicker={"trees": 100},
        few=16,
    ),
}
