"""A small case of every family, for the tests that hold for all. A new family adds one here."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import count_demand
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
class Codebook:
    """How another user's table differs: new names for columns, and factors for their units."""

    names: dict[str, str] = field(default_factory=dict)
    factors: dict[str, float] = field(default_factory=dict)

    def __call__(self, text):
        """A formula, a name or a label, with this table's names."""
        return re.sub(r"\w+", lambda word: self.names.get(word[0], word[0]), text)

    def values(self, column, values):
        return [value * self.factors.get(column, 1) for value in values]

    def frame(self, frame):
        scaled = {column: frame[column] * factor for column, factor in self.factors.items()}
        return frame.assign(**scaled).rename(columns=self.names)

    def effect(self, effect):
        texts = {key: self(value) for key, value in vars(effect).items() if isinstance(value, str)}
        return replace(effect, **texts)


UNCHANGED = Codebook()


@dataclass(frozen=True)
class Unit:
    """Columns that share a unit of measurement, and what a change of it does to the results.

    ``powers`` maps a pattern for the labels of a summary to the power of the factor that
    multiplies those rows, and the last match counts. Rows that match ``absorbing``, such as an
    intercept beside a logarithm, take up the change. Every other row must stay as it is.
    """

    columns: tuple[str, ...]
    powers: dict[str, int] = field(default_factory=dict)
    absorbing: str | None = None


@dataclass(frozen=True)
class Case:
    """The frame's ``id`` is a unit or a product, and ``t`` its period, from 1.

    ``model`` takes the data and a Codebook, through which it passes its formulas and names.
    """

    frame: Callable[[], pd.DataFrame]
    model: Callable
    effect: object
    outcome: str
    regressor: str
    units: tuple[Unit, ...]
    market: dict | None = None
    quicker: dict = field(default_factory=dict)
    few: int | None = None
    """Units enough for calibration, where sampling all would be slow."""
    larger: Callable[[], pd.DataFrame] | None = None
    """A sample that outweighs the prior, where the usual one does not."""
    posterior_width: dict = field(default_factory=dict)
    """The posterior's sd over the fit's error, for the "parameters" or the "effect", if not 1.

    The two estimators then differ in efficiency. Before you enter a number, check over fresh
    samples that the posterior mean varies as much as the posterior says.
    """

    def data(self, source, book=UNCHANGED):
        if self.market is None:
            return hx.panel(source, book("id"), book("t"))
        roles = {role: book(column) for role, column in self.market.items()}
        return hx.market(source, book("id"), book("t"), **roles)

    def build(self, source=None):
        return self.model(self.data(self.frame() if source is None else source), UNCHANGED)

    def fit(self, model):
        return model.fit(seed=1, **self.quicker)


def _named(frame, unit, time):
    frame = frame.rename(columns={unit: "id", time: "t"})
    return frame.assign(t=frame.t - frame.t.min() + 1)


def _each_row_a_unit(frame):
    return frame.assign(id=np.arange(len(frame)), t=1)


def packs(units=200, periods=4):
    rng = np.random.default_rng(1)
    unit, time = np.indices((units, periods)).reshape(2, -1)
    price = rng.uniform(1, 3, len(unit))
    bought = rng.poisson(4 * price**-1.2).astype(float)
    return pd.DataFrame({"id": unit, "t": time + 1, "price": price, "packs": bought})


LINEAR = "share_0 ~ log(price_0) + log(price_1) + log(expenditure)"
SODA = hx.EquivalentVariation("price_soda", 0.1)
MONEY = {"^effect": 1}
AMOUNTS = {"price": "price", "expenditure": "expenditure"}
CASES = {
    "BinaryDiD": Case(
        lambda: _named(taxed("1", 300), "id", "t").astype({"y": float}),
        lambda data, book: hx.BinaryDiD(
            data, book("y"), book("d"), book("z"), at=book.values("z", [-0.5, 0.5])
        ),
        hx.Contrast("d", base=0, to=1),
        "y",
        "z",
        (Unit(("z",)),),
        few=80,
    ),
    "CES": Case(
        lambda: _named(imports(60, 60), "product", "time"),
        lambda data, book: hx.CES(data),
        hx.Elasticity("price"),
        "expenditure",
        "price",
        (Unit(("price",)), Unit(("expenditure",))),
        market=AMOUNTS,
        few=6,
        posterior_width={"parameters": 0.7, "effect": 0.6},
    ),
    "CountDemand": Case(
        packs,
        lambda data, book: count_demand.CountDemand(book("packs ~ log(price)"), data),
        hx.EquivalentVariation("price", 0.1),
        "packs",
        "price",
        (Unit(("price",), MONEY, absorbing="Intercept"),),
    ),
    "GroupedEffects": Case(
        lambda: _named(two_kinds(), "household", "month"),
        lambda data, book: hx.GroupedEffects(book("share_soda ~ log(price_soda)"), data, 2),
        SODA,
        "share_soda",
        "price_soda",
        (Unit(("price_soda",), absorbing="time_effect"), Unit(("expenditure",), MONEY)),
        quicker={"starts": 4},
    ),
    "RandomSlopes": Case(
        lambda: _named(households(), "household", "month"),
        lambda data, book: hx.RandomSlopes(book(FORMULA), data),
        SODA,
        "share_soda",
        "price_soda",
        (
            Unit(("price_soda",), absorbing="Intercept"),
            Unit(("expenditure",), MONEY, absorbing="Intercept"),
        ),
    ),
    "RandomCoefficients": Case(
        lambda: _each_row_a_unit(consumers(300, cloud=0.05)),
        lambda data, book: hx.RandomCoefficients(book(DEMAND), data, 2),
        hx.EquivalentVariation("price", 0.1),
        "quantity",
        "price",
        (
            Unit(("price", "income"), MONEY, absorbing="Intercept"),
            Unit(("quantity", "income"), MONEY, absorbing="Intercept"),
        ),
        quicker={"starts": 4, "frequencies": 200},
        posterior_width={"parameters": 0.6},
    ),
    "Stayers": Case(
        lambda: curved(1500),
        lambda data, book: hx.Stayers(book("y ~ x"), data, book.values("x", [0.3, 0.5, 0.7])),
        hx.Distribution(quantiles=[0.25]),
        "y",
        "x",
        (Unit(("y",), {"": 1}), Unit(("x",), {"": -1})),
    ),
    "ShareSystem": Case(
        lambda: _each_row_a_unit(budgets(300)),
        lambda data, book: hx.ShareSystem(data, "la_aids"),
        hx.EquivalentVariation("price_a", 0.1),
        "share_a",
        "price_a",
        (Unit(("price_a",), absorbing="alpha"), Unit(("expenditure",), MONEY, absorbing="alpha")),
    ),
    "SparseDemand": Case(
        lambda: _named(shoppers(500, 2, 2), "household", "month"),
        lambda data, book: hx.SparseDemand(
            book(LINEAR),
            data,
            book("income"),
            endogenous=book("log(expenditure)"),
            control_degree=1,
        ),
        TAX,
        "share_0",
        "price_0",
        (
            Unit(("price_0",), absorbing="Intercept"),
            Unit(("expenditure",), MONEY, absorbing="Intercept"),
            Unit(("income",)),
        ),
        larger=lambda: _named(shoppers(6000, 2, 2), "household", "month"),
    ),
    "Translog": Case(
        lambda: _named(scanner(160, 6, 5), "product", "time"),
        lambda data, book: hx.Translog(data, [book("popularity")]),
        hx.Elasticity("price"),
        "expenditure",
        "price",
        (Unit(("price",)), Unit(("expenditure",)), Unit(("popularity",))),
        market=AMOUNTS | {"region": "region"},
        quicker={"trees": 100},
        few=16,
        posterior_width={"parameters": 1.2, "effect": 0.5},
    ),
}


def _variant(family, model, **changes):
    return replace(CASES[family], model=model, **changes)


LEVELS = "share_soda ~ price_soda + I(price_soda ** 2) + expenditure"
IN_LEVELS = (
    Unit(("price_soda",), {"price_soda": -1, r"\*\*": -2}),
    Unit(("expenditure",), MONEY | {"expenditure": -1}),
)
# A logarithm turns a change of units into a shift, which hides most faults of scale. These cases
# have regressors in levels, or use what is worked out when the data are built.
VARIANTS = {
    "GroupedEffects in levels": _variant(
        "GroupedEffects",
        lambda data, book: hx.GroupedEffects(book(LEVELS), data, 2),
        units=IN_LEVELS,
    ),
    "RandomSlopes in levels": _variant(
        "RandomSlopes",
        lambda data, book: hx.RandomSlopes(book(LEVELS), data),
        units=IN_LEVELS,
        quicker={"method": "fixed_effects"},
    ),
    "RandomCoefficients in levels": _variant(
        "RandomCoefficients",
        lambda data, book: hx.RandomCoefficients(book("log(quantity) ~ price + income"), data, 2),
        effect=hx.Elasticity("price"),
        units=(
            Unit(("price",), {"price": -1}),
            Unit(("income",), {"income": -1}),
            Unit(("quantity",), absorbing="Intercept"),
        ),
    ),
    "ShareSystem with a shifter": _variant(
        "ShareSystem",
        lambda data, book: hx.ShareSystem(data, "translog", shifters=book("size")),
        units=(*CASES["ShareSystem"].units, Unit(("size",), {"size": -1})),
    ),
    "SparseDemand in levels": _variant(
        "SparseDemand",
        lambda data, book: hx.SparseDemand(
            book("share_0 ~ price_0 + price_1 + log(expenditure)"), data
        ),
        units=(Unit(("price_0",), {"price_0": -1}), Unit(("price_1",), {"price_1": -1})),
    ),
    "Translog on its own features": _variant(
        "Translog",
        lambda data, book: hx.Translog(data),
        units=(Unit(("price",)), Unit(("expenditure",))),
    ),
}
