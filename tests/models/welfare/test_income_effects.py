"""The "quantile" bounds against the exact loss of consumers whose demand is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit

import hicksian as hx
from hicksian.models.welfare.income_effects import mean_income_effect, quantile_range

ROWS = 3000
RISE = 0.1
DEMANDS = {
    "bought in 7% of rows": lambda y, u: (u < 0.07) * y / 100,
    "more often by the rich": lambda y, u: expit((0.0007 * y - u) / 0.002) * y / 100,
    "one unit or none": lambda y, u: expit((0.0007 * y - u) / 0.002),
    "bulk buys on top of a fixed need": lambda y, u: 0.01 + (u < 0.05) * y / 100,
    "bought in 10% of rows": lambda y, u: (u < 0.1) * y / 100,
    "inferior": lambda y, u: (1 + u) * 100 / y,
    "inferior and rare": lambda y, u: (u < 0.08) * (100 / y) ** 2,
}


def consumers(demand, seed=0):
    """Demand does not depend on the price, so the bounds differ from the truth only through the
    income effect."""
    rng = np.random.default_rng(seed)
    budget = 100 * np.exp(rng.uniform(-0.6, 0.6, ROWS))
    price = np.exp(rng.normal(0, 0.2, ROWS))
    taste = rng.random(ROWS)
    quantity = demand(budget, taste)
    quantity[quantity < 1e-3] = 0
    frame = pd.DataFrame({"quantity": quantity, "price": price, "expenditure": budget})

    def slope(_, spent):
        return RISE * price * (quantity + demand(spent, taste) - demand(budget, taste))

    loss = budget - solve_ivp(slope, (1, 0), budget, rtol=1e-11, atol=1e-11).y[:, -1]
    return frame, loss.mean() / np.mean(RISE * price * quantity)


def loss_of(frame, income_effect):
    model = hx.SparseDemand("quantity ~ expenditure + I(0 * price)", hx.panel(frame))
    with pytest.warns(hx.IdentificationWarning, match="constant or collinear"):
        fit = model.fit(seed=1, folds=1, penalty=0, riesz_penalty=0)
    return fit.effect(hx.EquivalentVariation("price", RISE, income_effect=income_effect))


@pytest.mark.parametrize("name", DEMANDS)
def test_the_bounds_hold_the_exact_loss(name):
    frame, exact = consumers(DEMANDS[name])
    found = loss_of(frame, "quantile").estimate.effect / loss_of(frame, 0.0).estimate.effect
    assert found.sel(bound="lower") < exact < found.sel(bound="upper")
    # They still say more than that all goods are normal.
    normal = loss_of(frame, "normal_goods").estimate.effect
    assert np.ptp(found.values) < 0.8 * np.ptp(normal.values) / normal.max()


def test_the_published_rule_stands_where_the_quantiles_see_the_buyers():
    frame, _ = consumers(lambda y, u: (u < 0.3) * (1 + u) * y / 1000)
    found = quantile_range(*frame.to_numpy().T)
    assert found.source == "from quantile regressions"
    assert found[:2] == pytest.approx((0, 20 * 1.2 / 1000), rel=0.05)


def test_the_mean_income_effect_weights_consumers_by_their_quantity():
    frame, _ = consumers(lambda y, u: u * y)
    x = np.column_stack([np.ones(ROWS), frame.price, frame.expenditure])
    mean, error = mean_income_effect(x, frame.quantity.to_numpy())
    assert abs(mean - 2 / 3) < 3 * error < 0.15


def test_a_handful_of_purchases_gives_the_bounds_for_normal_goods():
    frame, _ = consumers(lambda y, u: (u < 0.003) * y / 100)
    found = loss_of(frame, "quantile")
    assert found.estimate.equals(loss_of(frame, "normal_goods").estimate)
    assert "too few different purchases" in found.record.description
