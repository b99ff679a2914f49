"""Regions, chain drift, relaunches, and elasticities that the data hardly pin down."""

import numpy as np
import pandas as pd
import pytest
from designs.markets import scanner
from numpy.testing import assert_allclose

import hicksian as hx
from hicksian.data.warning import collecting_warnings


def regional_translog():
    """Five regions of unequal size, each with its own shelves; and their true log cost."""
    rng = np.random.default_rng(0)
    d = rng.uniform(0.1, 0.3, 8)
    gamma = np.outer(d, d) / d.sum() - np.diag(d)
    alpha = rng.dirichlet(np.full(8, 80))
    rows = []
    cost = np.zeros((5, 4))
    for region, time in np.ndindex(cost.shape):
        on = np.append([True, True], rng.random(6) < 0.6)
        p = rng.normal(0, 0.03, 8)
        p[~on] = -np.linalg.solve(gamma[~on][:, ~on], alpha[~on] + gamma[~on][:, on] @ p[on])
        cost[region, time] = alpha @ p + p @ gamma @ p / 2
        spend = (1 + region) * (alpha + gamma @ p)
        rows += [(n, region, time, np.exp(p[n]), spend[n]) for n in np.flatnonzero(on)]
    frame = pd.DataFrame(rows, columns=["product", "region", "time", "price", "expenditure"])
    return frame, pd.Series(d), cost - cost[:, :1]


@pytest.mark.parametrize("chain", [True, False])
def test_the_index_is_the_mean_of_the_regions_true_costs(chain):
    frame, d, cost = regional_translog()
    # A region that is seen in one period only is not an entry of all its products.
    visitor = frame[(frame.region == 0) & (frame.time == 2)].assign(region=9)
    for rows in (frame, pd.concat([frame, visitor])):
        market = hx.market(rows, region="region")
        found = hx.price_index(market, "gsa_translog", chain, semi_elasticity=d)
        assert_allclose(np.log(found["index"]), np.arange(1, 6) @ cost / 15, atol=1e-12)


def weekly_sales(stockpiling, weeks=80):
    """Prices return to 1 after each sale. Households that stock up buy less the week after."""
    product, time = np.indices((6, weeks)).reshape(2, -1)
    sale = ((time + product) % 8 == 6) & (time < weeks - 2)
    quantity = np.where(sale, 4, np.where(np.roll(sale, 1), 1 - stockpiling, 1))
    frame = {"product": product, "time": time, "price": 1 - 0.4 * sale, "quantity": quantity}
    return hx.market(pd.DataFrame(frame))


@pytest.mark.parametrize(
    ("method", "given"),
    [
        ("fisher", {}),
        ("tornqvist", {}),
        ("sato_vartia", {}),
        ("paasche", {}),
        ("feenstra", {"sigma": 4}),
        ("gsa_translog", {"semi_elasticity": 0.2}),
    ],
)
def test_chain_drift_is_measured(method, given):
    with pytest.warns(hx.IdentificationWarning, match="chain drift.*geks"):
        assert hx.price_index(weekly_sales(0.7), method, **given)["index"][-1] < 0.9
    assert hx.price_index(weekly_sales(0.7), method, False, **given)["index"][-1] == 1
    if method != "paasche":
        found = hx.price_index(weekly_sales(0), method, **given)
        assert found["index"][-1].item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("jump", [0.0, 0.15])
def test_a_rise_that_comes_with_relaunches_is_named(jump):
    product, time = np.indices((20, 12)).reshape(2, -1)
    relaunched = time >= 4 + product % 4
    price = np.exp(np.random.default_rng(0).normal(size=20)[product] + jump * relaunched)
    frame = {"product": product + 100 * relaunched, "time": time, "price": price, "expenditure": 1}
    with collecting_warnings() as said:
        assert_allclose(hx.price_index(hx.market(pd.DataFrame(frame)))["index"], 1)
    assert ["differ by +0.15" in each for each in said] == ([True] if jump else [])


def one_entrant():
    rows = [(good, t, 1.0, 1.0) for t in (0, 1) for good in "abcdefghi" + "z" * t]
    return hx.market(pd.DataFrame(rows, columns=["product", "time", "price", "quantity"]))


@pytest.mark.parametrize(("name", "limit", "usual"), [("semi_elasticity", 0, 0.3), ("sigma", 1, 3)])
def test_an_uncertain_elasticity_is_named_if_it_moves_the_index(name, limit, usual):
    def index(product, error):
        values = pd.Series(usual * np.linspace(1, 1.1, 10), [*"abcdefghiz"]).rename_axis("product")
        values[product] = usual / 20
        values = values.to_xarray() + limit
        if error is not None:
            values = hx.Result.from_estimates({name: values}, {name: 0 * values + error * usual})
        return hx.price_index(one_entrant(), "gsa", **{name: values})

    for error in (0.1, None):
        with pytest.warns(hx.IdentificationWarning, match=r"uncertain.*1 product \(z\)"):
            index("z", error)
    index("z", 1e-4)
    index("a", 0.1)


def test_semi_elasticities_from_other_shares_are_named():
    whole = hx.market(scanner(60, 4, 5, absent=0), region="region")
    fit = hx.Translog(whole).fit("pooled")
    hx.price_index(whole.where(whole.time > 1, drop=True), "gsa", semi_elasticity=fit)
    with pytest.warns(hx.IdentificationWarning, match="times the share here"):
        hx.price_index(whole.where(whole["product"] < 30, drop=True), "gsa", semi_elasticity=fit)


def test_semi_elasticities_from_regions_do_not_fit_pooled_shares():
    frame = scanner(60, 6, 5, absent=0).query("product > 5 or region < 2")
    fit = hx.Translog(hx.market(frame, region="region")).fit("pooled")
    with pytest.warns(hx.IdentificationWarning, match="same region="):
        hx.price_index(hx.market(frame), "gsa", semi_elasticity=fit)


def test_values_by_group_and_keys_of_another_type_are_matched_by_label():
    frame = scanner(20, 2, 4).assign(group=lambda rows: rows["product"] % 2)
    market = hx.market(frame, group="group")
    by_group = pd.Series({1: 5.0, 0: 2.0}).rename_axis("group")
    by_text = {f" {n}": by_group[n % 2] for n in reversed(range(20))}
    expected = hx.price_index(market, "gsa", sigma=by_group.to_xarray())["index"]
    for sigma in (by_group, by_text):
        assert_allclose(hx.price_index(market, "gsa", sigma=sigma)["index"], expected)


@pytest.mark.parametrize("kind", [None, "cluster", "bayesian", "multiplier"])
def test_two_products_give_no_standard_error(kind):
    frame = scanner(30, 6, 12, absent=0).assign(group=lambda rows: rows["product"] < 2)
    market = hx.market(frame, region="region", group="group")
    with collecting_warnings():
        by_group = hx.CES(market).fit("iv")
        pair = hx.Translog(market.where(market.group, drop=True)).fit("pooled")
        fits = [by_group, pair, pair.effect(hx.Elasticity("price"))]
        if kind is not None:
            fits = [each.bootstrap(30, kind, seed=1) for each in fits]
        index = hx.price_index(market, "feenstra", sigma=fits[0], floor=1.5)
    for fit in fits:
        assert "no standard error" in " ".join(fit.notes)
        assert np.isfinite(fit.summary()["estimate"]).all()
        assert np.isnan(fit.summary()["std_error"].iloc[-1])
    assert fits[0].std_error["sigma"][0] > 0
    assert "lower" not in index
