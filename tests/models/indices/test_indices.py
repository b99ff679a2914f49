from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from designs.markets import scanner, translog, truth
from numpy.testing import assert_allclose
from scipy.integrate import quad

import hicksian as hx
from hicksian.data.warning import collecting_warnings

GROUP = np.repeat([0, 1, 2], 5)
SCANNER = {"product": "prodID", "price": "prices", "quantity": "quantities"}


def preferences(rng):
    """A group translog: Gamma = -diag(d) + diag(d) G C G' diag(d), with C symmetric, Gamma 1 =
    0."""
    d, dummies = rng.uniform(0.05, 0.2, 15), np.eye(3)[GROUP]
    totals, c = d @ dummies, rng.uniform(0.2, 0.5, (3, 3))
    c = np.triu(c, 1) + np.triu(c, 1).T
    c += np.diag((1 - c @ totals) / totals)
    loadings = d[:, None] * dummies
    return d, rng.dirichlet(np.full(15, 50)), loadings @ c @ loadings.T - np.diag(d)


def availability(rng, periods=6):
    sold = rng.random((periods, 15)) < 0.7
    sold[:, ::5] = True
    return sold


def frame_of(log_price, share, sold):
    time, product = np.nonzero(sold)
    columns = {"time": time, "product": product, "group": GROUP[product]}
    spend = share[sold] * (100 + 7 * time)
    return pd.DataFrame(columns | {"price": np.exp(log_price[sold]), "expenditure": spend})


def translog_market(seed=0, always=False):
    rng = np.random.default_rng(seed)
    d, alpha, gamma = preferences(rng)
    sold, log_price = availability(rng) | always, rng.normal(0, 0.08, (6, 15))
    for p, on in zip(log_price, sold, strict=True):  # Proposition 5's reservation prices
        p[~on] = -np.linalg.solve(gamma[~on][:, ~on], alpha[~on] + gamma[~on][:, on] @ p[on])
    cost = log_price @ alpha + np.einsum("ti,ij,tj->t", log_price, gamma, log_price) / 2
    frame = frame_of(log_price, alpha + log_price @ gamma, sold)
    return hx.market(frame, group="group"), pd.Series(d), np.exp(cost - cost[0])


def ces_market(sigma, always=False):
    rng = np.random.default_rng(1)
    sold, log_price = availability(rng) | always, rng.normal(0, 0.3, (6, 15))
    terms = rng.uniform(1, 3, 15) * np.exp((1 - sigma) * log_price) * sold
    cost = terms.sum(axis=1) ** (1 / (1 - sigma))
    return hx.market(frame_of(log_price, terms / terms.sum(1)[:, None], sold)), cost / cost[0]


@pytest.mark.parametrize("chain", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_the_group_translog_index_is_the_true_cost_of_living(seed, chain):
    market, d, cost = translog_market(seed)
    for method in ("gsa_translog", "gsa"):
        found = hx.price_index(market, method, chain, semi_elasticity=d[::-1])
        assert_allclose(found["index"], cost, rtol=0, atol=1e-12)
    parts = found.continuing_goods + found.continuing_adjustment + found.net_entry
    assert_allclose(parts, np.log(cost), atol=1e-12)
    with collecting_warnings():  # it ignores entry and exit, and so may drift
        assert abs(hx.price_index(market, "tornqvist", chain)["index"] - cost).max() > 1e-3
    shares = market.to_dataframe().set_index(["product", "time"]).share.to_xarray()
    elasticity = 1 + d.rename_axis("product").to_xarray() / shares
    assert_allclose(hx.price_index(market, "gsa", chain, elasticity)["index"], cost, atol=1e-12)


@pytest.mark.parametrize("chain", [True, False])
@pytest.mark.parametrize("method", ["ces", "feenstra"])
def test_the_ces_indices_are_the_true_cost_of_living(method, chain):
    market, cost = ces_market(3.5)
    found = hx.price_index(market, method, chain, sigma=3.5)
    assert_allclose(found["index"], cost, rtol=0, atol=1e-12)
    assert_allclose(found.entering_elasticity.dropna("time"), 3.5)


def test_without_entry_and_exit_they_are_tornqvist_and_sato_vartia():
    market = translog_market(always=True)[0]
    for method, plain, given in [
        ("gsa_translog", "tornqvist", {"semi_elasticity": 9.0}),
        ("symmetric_translog", "tornqvist", {"semi_elasticity": 0.1}),
        ("gsa", "tornqvist", {"sigma": 4}),
        ("ces", "sato_vartia", {"sigma": 4}),
        ("feenstra", "sato_vartia", {"sigma": 4}),
    ]:
        expected = hx.price_index(market, plain)["index"]
        assert_allclose(hx.price_index(market, method, **given)["index"], expected, atol=1e-13)


def test_proposition_6_semi_elasticities_survive_exit():
    rng = np.random.default_rng(0)
    (d, _, gamma), on = preferences(rng), availability(rng)[0]
    purchased = gamma[on][:, on] - gamma[on][:, ~on] @ np.linalg.solve(
        gamma[~on][:, ~on], gamma[~on][:, on]
    )
    weights = (purchased + np.diag(d[on])) / d[on, None]
    assert not np.allclose(purchased, gamma[on][:, on])
    for group in range(3):  # with the same d, every member of a group has the same base price
        assert_allclose(np.ptp(weights[GROUP[on] == group], axis=0), 0, atol=1e-13)


def test_the_herfindahl_form_and_the_harmonic_means():
    market, d, _ = translog_market()
    table = market.to_dataframe().pivot(index="time", columns="product")
    s0, s1 = table.share.fillna(0).to_numpy()[:2]
    both, mean, change = (s0 > 0) & (s1 > 0), (s0 + s1) / 2, np.log(table.price).diff().iloc[1]
    base = [
        np.average(
            (change + (s1 - s0) / 0.1)[both & (g == GROUP)], weights=mean[both & (g == GROUP)]
        )
        for g in range(3)
    ]
    expected = mean @ np.array(base)[GROUP] - (s1 @ s1 - s0 @ s0) / 0.2
    found = hx.price_index(market, "symmetric_translog", semi_elasticity=0.1)
    assert np.log(found["index"][1].item()) == pytest.approx(expected, abs=1e-13)
    found = hx.price_index(market, "gsa_translog", semi_elasticity=d).isel(time=1)
    for name, share in {"entering": s1[s0 == 0], "exiting": s0 * (s1 == 0)}.items():
        own = d[s0 == 0] if name == "entering" else d
        assert found[f"{name}_share"].item() == pytest.approx(share.sum())
        harmonic = 1 + 1 / np.average(share / own, weights=share)
        assert found[f"{name}_elasticity"].item() == pytest.approx(harmonic)


@pytest.mark.parametrize(
    ("demand", "share", "choke"),
    [
        ("constant_elasticity", lambda x: np.exp(-2 * x), 50),
        ("logit", lambda x: np.exp(x - 3 * np.expm1(x)), 5),
        ("translog", lambda x: 1 - 2 * x, 0.5),
        ("linear", lambda x: np.exp(x) * (1 - 3 * np.expm1(x)), np.log(4 / 3)),
    ],
)
def test_a_single_goods_surplus_is_the_area_under_its_demand(demand, share, choke):
    assert hx.single_good_surplus(0.02, 3, demand) == pytest.approx(0.02 * quad(share, 0, choke)[0])
    with pytest.raises(hx.OptionError, match="positive number"):
        hx.single_good_surplus(0.02, -3, demand)


@pytest.mark.reference
def test_published_scanner_indices(reference):
    def last(market, end, *arguments, **options):
        inside = market.where(
            (market.time >= np.datetime64("2018-12")) & (market.time <= np.datetime64(end)),
            drop=True,
        )
        return hx.price_index(inside, *arguments, **options)["index"][-1].item()

    milk, coffee = (
        hx.market(reference(f"scanner_{good}.csv.gz"), region="retID", **SCANNER)
        for good in ("milk", "coffee")
    )
    found = [
        last(milk, "2020-01", "fisher", False),
        last(milk, "2020-01", "fisher"),
        last(milk, "2019-12", "geks"),
        last(milk, "2019-12", "geks", bilateral="tornqvist"),
        hx.price_index(milk, "geks", window=13)["index"].sel(time="2019-12").item(),
        *(last(coffee, "2019-12", each, False) for each in ("laspeyres", "paasche", "fisher")),
    ]
    published = [
        0.9615501,
        0.9618094,
        0.9876664,
        0.9876167,
        0.9876664,
        1.0167511,
        0.9863043,
        1.0014120,
    ]
    assert_allclose(found, published, rtol=0, atol=5e-8)
    assert last(milk, "2020-01", "jevons", False) == pytest.approx(1.028223, abs=5e-7)
    with pytest.warns(hx.DataWarning, match="52 lines without positive"):
        hx.market(reference("scanner_sugar.csv.gz"), **SCANNER)


@pytest.mark.reference
def test_published_indices_of_the_synthetic_ces_data(reference):
    market = hx.market(reference("ces_sigma2.csv"), **SCANNER)
    published = reference("ces_sigma2_published_indices.csv")
    for chain, base in {True: "chained", False: "fixedbase"}.items():
        for method in ("laspeyres", "paasche", "fisher", "tornqvist", "sato_vartia", "jevons"):
            expected = published[f"{method.replace('_', '')}_{base}"]
            with collecting_warnings() as said:
                found = hx.price_index(market, method, chain)
            assert_allclose(found["index"], expected, rtol=1e-8)
            assert len(said) == (chain and method in ("laspeyres", "paasche"))
        assert_allclose(
            hx.price_index(market, "ces", chain, 2)["index"], published[f"ces_{base}"], rtol=1e-7
        )


def test_a_spliced_geks_is_exact_where_its_bilateral_index_is():
    market, _, cost = translog_market(always=True)
    assert_allclose(hx.price_index(market, "geks", bilateral="tornqvist", window=3)["index"], cost)
    market = translog_market()[0]
    with pytest.warns(hx.IdentificationWarning, match="chain drift.*longer window="):
        spliced = hx.price_index(market, "geks", window=2)
    with pytest.warns(hx.IdentificationWarning, match="chain drift.*'geks'"):
        assert_allclose(spliced["index"], hx.price_index(market, "fisher")["index"])


def test_labels_units_and_row_order_play_no_part():
    frame = scanner(30, 3, 5).assign(group=lambda x: x["product"] % 2)
    other = frame.sample(frac=1, random_state=0)
    other = other.assign(
        price=other.price * (1 + other["product"]),
        expenditure=100 * other.expenditure,
        product=other["product"].map("é{}".format),
    )
    markets = [hx.market(each, region="region", group="group") for each in (frame, other)]
    markets.append(markets[0].isel(obs=slice(None, None, -1)))
    for method, given in {
        "geks": {},
        "fisher": {},
        "gsa": {"sigma": 3},
        "ces": {"sigma": 3},
    }.items():
        first, *others = (hx.price_index(each, method, **given) for each in markets)
        for each in others:
            xr.testing.assert_allclose(first, each, rtol=1e-11)


def test_draws_give_bands_and_plots_show_them():
    frame = scanner(60, 4, 5)
    model = translog(frame)
    draws = model.fit("pooled").bootstrap(50, seed=1)
    found = hx.price_index(model.data, "symmetric_translog", semi_elasticity=draws, level=0.8)
    one = hx.price_index(model.data, "gsa", semi_elasticity=draws.draws.semi_elasticity[0, 7])
    assert_allclose(found.draws[0, 7], one["index"])
    assert_allclose(found.upper, found.draws.quantile(0.9, ("chain", "draw")))
    [axes] = hx.plot_indices(one, banded=found).axes
    assert_allclose(axes.lines[-1].get_ydata(), found["index"])
    assert len(axes.collections) == 1
    assert_allclose(
        hx.plot_entry_and_exit(found, 3).axes[0].lines[1].get_ydata(), found.exiting_elasticity
    )
    spoilt = replace(draws, draws=draws.draws.where(draws.draws.draw != 3, -1))
    with pytest.warns(hx.IdentificationWarning, match="no bands: in 1 draw"):
        assert "lower" not in hx.price_index(model.data, "gsa", semi_elasticity=spoilt)
    with pytest.raises(hx.OptionError, match="one semi_elasticity for all"):
        hx.price_index(model.data, "symmetric_translog", semi_elasticity=truth(frame))


def test_a_semi_elasticity_that_is_not_positive_is_named_and_can_be_floored():
    market, d, _ = translog_market()
    wrong = d.mask(d.index.isin([3, 11]), -0.1)
    with pytest.raises(hx.IdentificationError, match=r"2 products \(3, 11\).*floor="):
        hx.price_index(market, "gsa_translog", semi_elasticity=wrong)
    with pytest.warns(hx.IdentificationWarning, match=r"floor for 2 products \(3, 11\)"):
        found = hx.price_index(market, "gsa_translog", semi_elasticity=wrong, floor=0.01)
    xr.testing.assert_equal(found, hx.price_index(market, "gsa", semi_elasticity=wrong.clip(0.01)))
    with pytest.raises(hx.OptionError, match=r"no value for 1 product \(14\)"):
        hx.price_index(market, "gsa_translog", semi_elasticity=d[:14])


def test_nothing_in_common_is_named():
    rows = [(1, "a", "x"), (1, "b", "tea"), (2, "a", "x"), (2, "c", "tea"), (3, "d", "x")]
    frame = pd.DataFrame(rows, columns=["time", "product", "kind"]).assign(price=1, quantity=1)
    with pytest.raises(hx.IdentificationError, match=r"tea \(1 and 2\).*\(c, b\).*Merge"):
        hx.price_index(hx.market(frame[:4], group="kind"), "gsa", sigma=3)
    for method, cause in {"fisher": "both 2 and 3", "geks": "both 1 and 3"}.items():
        with pytest.raises(hx.IdentificationError, match=cause):
            hx.price_index(hx.market(frame), method)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "törnqvist"}, "Choose from"),
        ({"method": "fisher", "sigma": 2}, "does not use sigma"),
        ({"method": "gsa", "sigma": 2, "semi_elasticity": 1}, "not both"),
        ({"method": "ces", "sigma": 1}, "1 or less"),
        ({"method": "gsa", "semi_elasticity": [1, 2]}, "labelled by product"),
        ({"chain": "no"}, "True or False"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(hx.HicksianError, match=cause):
        hx.price_index(ces_market(2)[0], **options)
