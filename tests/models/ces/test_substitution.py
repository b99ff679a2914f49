from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from designs.markets import differences, scanner
from designs.trade import imports, pooled_limit
from households import numbers
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from twins import assert_same_density, short_chains

import hicksian as hx


@pytest.fixture(scope="module")
def frame():
    whole = imports(40, 40)
    return whole[(np.random.default_rng(0).random(len(whole)) < 0.9) | (whole["product"] == 0)]


def plain_rows(frame):
    """Double differences against variety 0, and the regression's columns."""
    wide = frame.assign(quantity=frame.expenditure / frame.price).pivot(
        index="time", columns="product"
    )
    share, price = (np.log(wide[name]).diff() for name in ("expenditure", "price"))
    rows = {"s": share.sub(share[0], axis=0), "p": price.sub(price[0], axis=0)}
    rows["scarcity"] = 1 / wide.quantity + 1 / wide.quantity.shift()
    rows = (
        pd.DataFrame({name: x.drop(columns=0).stack() for name, x in rows.items()})
        .dropna()
        .reset_index()
    )
    return rows.assign(y=rows.p**2, x1=rows.s**2, x2=rows.s * rows.p, one=1.0)


def thetas(result):
    return [result.details.theta1.item(), result.details.theta2.item()]


@pytest.mark.reference
def test_the_ten_importers_of_crude_oil(reference):
    oil = reference("crude_oil_imports_annual.csv")
    published = (
        reference("crude_oil_published_sigma.csv").query("grid_fallback == 0").set_index("importer")
    )
    with hx.data.errors.collecting_warnings() as messages:
        market = hx.market(
            oil,
            "origin",
            "year",
            quantity="volume_kbbl",
            expenditure="value_kusd",
            region="importer",
        )
        result = hx.CES(market, by="region", ties="alphabetical").fit(keep_reference=True)
    found = result.details.merge(result.estimate).to_dataframe().loc[published.index]
    assert_allclose(found[["theta1", "theta2"]], published[["theta1", "theta2"]], rtol=0, atol=5e-8)
    assert_allclose(found.sigma.drop("Germany"), published.sigma.drop("Germany"), rtol=1e-5)
    assert list(found.index[found.constrained]) == ["Germany"]
    assert any("boundary" in message and "Germany" in message for message in messages)


def test_the_methods_match_linearmodels(frame):
    from linearmodels import IV2SLS, IVLIML

    model, rows = hx.CES(hx.market(frame)), plain_rows(frame)
    dummies = pd.get_dummies(rows["product"], drop_first=True, dtype=float)
    arguments = rows.y, rows.one, rows[["x1", "x2"]], dummies
    first = IV2SLS(*arguments).fit()
    weights = 1 / (first.resids**2).groupby(rows["product"]).transform("mean")
    assert_allclose(thetas(model.fit(weighted=False)), first.params[1:])
    assert_allclose(thetas(model.fit()), IV2SLS(*arguments, weights=weights).fit().params[1:])
    assert_allclose(
        thetas(model.fit("liml")), IVLIML(*arguments, weights=weights).fit().params[1:], rtol=1e-6
    )
    means, counts = rows.groupby("product").mean(), rows.groupby("product").size()
    root = np.sqrt(counts**3 / means.scarcity)
    expected = np.linalg.lstsq(means[["x1", "x2", "scarcity"]].mul(root, axis=0), means.y * root)[0]
    assert_allclose(thetas(model.fit("broda_weinstein")), expected[:2])


def test_the_constrained_estimate_is_the_best_valid_point():
    frame = imports(30, 10, 4, 0.0, seed=2)
    with pytest.warns(hx.IdentificationWarning, match="boundary"):
        result = hx.CES(hx.market(frame)).fit(weighted=False)
    means = plain_rows(frame).groupby("product").mean()

    def objective(x):
        return np.var(means.y - x[0] * x[1] * means.x1 - (x[1] - x[0]) * means.x2) * 1e6

    best = minimize(objective, [0.3, 0.3], bounds=[(1 / 130.05, 20), (0, 0.999)], tol=1e-14).x
    assert result.estimate.sigma.item() == pytest.approx(1 + 1 / best[0], rel=1e-3)
    assert np.isnan(result.std_error.sigma)


def test_the_regional_instrument_matches_pyfixest():
    import pyfixest as pf

    frame = scanner(60, 4, 5).assign(group=lambda x: x["product"] % 2)
    found = hx.CES(hx.market(frame, region="region", group="group")).fit("iv")
    plain = pf.ssc(k_adj=False, G_adj=False)
    peer = pf.feols(
        "log_y ~ 1 | cell | x ~ z",
        differences(frame).query("group == 1"),
        {"CRV1": "product"},
        ssc=plain,
    )
    assert_allclose(numbers(found)[1], [1 - peer.coef()["x"], peer.se()["x"]])


@pytest.mark.parametrize("method", ["feenstra", "liml"])
@pytest.mark.long
def test_intervals_cover_with_many_years(method):
    market = hx.market(imports(30, 300, categories=150), region="category")
    lower, upper = hx.CES(market, by="region").fit(method).interval()
    assert 0.89 < np.mean((lower.sigma < 3) & (upper.sigma > 3)) < 0.99
    if method == "liml":  # Feenstra's omega is still biased at this length
        assert 0.89 < np.mean((lower.omega < 1) & (upper.omega > 1)) < 0.99


def test_one_failing_category_does_not_stop_the_rest(frame):
    tiny = imports(3, 40).assign(category=1, product=lambda x: x["product"] + 100)
    market = hx.market(pd.concat([frame, tiny]), group="category")
    with pytest.warns(hx.IdentificationWarning, match="It takes 4 varieties.*1 of 2 in group: 1"):
        found = hx.CES(market).fit()
    assert_allclose(numbers(found)[::2], numbers(hx.CES(hx.market(frame)).fit()))
    assert np.isnan(numbers(found)[1::2]).all()
    assert "4 varieties" in found.details.failure.values[1]
    assert np.isfinite(found.bootstrap(20, seed=1).std_error.sigma[0])
    with pytest.raises(hx.IdentificationError, match="It takes 4 varieties"):
        hx.CES(hx.market(tiny)).fit()


def test_order_labels_and_units_play_no_part_but_the_reference_does(frame):
    other = frame.sample(frac=1, random_state=0)
    other = other.assign(
        product=other["product"].map("v{}".format).str[::-1],
        price=other.price * 100,
        expenditure=other.expenditure / 7,
    )
    for method in ("feenstra", "broda_weinstein", "liml"):
        first, second = (hx.CES(hx.market(each)).fit(method) for each in (frame, other))
        assert_allclose(numbers(first), numbers(second), rtol=1e-7)
    chosen = hx.CES(hx.market(frame), reference=7).fit()
    assert chosen.details.reference == 7
    assert chosen.estimate.sigma != first.estimate.sigma
    with pytest.raises(hx.OptionError, match="not a product"):
        hx.CES(hx.market(frame), reference="Atlantis")


def test_leamers_bounds_hold_each_varietys_truth_in_a_large_sample():
    sigma = np.linspace(2, 6, 30)
    model = hx.CES(hx.market(imports(30, 4000, sigma)), reference=0)
    exact = replace(model.fit(), estimate=model.fit().estimate.assign(omega=1.0))
    table = model.leamer_bounds(exact)
    truth = np.where(table["of"] == "sigma", sigma[1:], 2)
    assert set(table["of"]) == {"sigma", "supply slope"}
    assert np.all((table.lower < truth) & (truth < table.upper))
    assert np.all((table.outer_lower < table.lower) & (table.upper < table.outer_upper))
    errors = abs(table.own_sigma / sigma[1:] - 1)  # large where supply shocks are small
    assert errors.median() < 0.03
    assert errors.max() < 0.25
    assert table.excludes.any()
    assert len(model.plot_bounds(exact).axes[0].get_yticks()) == np.sum(table["of"] == "sigma")


def test_unequal_elasticities_send_the_pooled_estimate_outside_their_range():
    """Both experiments of Foley (2022, section 2.5.2), on the limits of the moments."""
    one_odd = [
        pooled_limit(np.append(np.full(49, 4.0), odd), typical_last=True) for odd in (1.5, 3, 4)
    ]
    mixed = [pooled_limit(np.where(np.arange(50) < n, 3.0, 4.0)) for n in range(0, 51, 5)]
    assert_allclose([one_odd[-1], mixed[0], mixed[-1]], [4, 4, 3])
    assert min(one_odd[:2]) > 4
    assert max(mixed) > 4


def test_any_result_feeds_an_index_and_nests_are_exact():
    rng, sigma = np.random.default_rng(0), np.array([3.0, 6.0])
    price, sold = (
        rng.lognormal(0, 0.2, (2, 6, 5)),
        (rng.random((2, 6, 5)) < 0.7) | (np.arange(6) == 0)[:, None],
    )
    terms = price ** (1 - sigma[:, None, None]) * sold
    nest = terms.sum(axis=1) ** (1 / (1 - sigma[:, None]))
    spend = (
        terms / terms.sum(axis=1, keepdims=True) * (1 / nest / np.sum(1 / nest, axis=0))[:, None]
    )
    group, product, time = np.nonzero(sold)
    rows = {
        "group": group,
        "product": 10 * group + product,
        "time": time,
        "price": price[sold],
        "expenditure": spend[sold],
    }
    market, cost = hx.market(pd.DataFrame(rows), group="group"), 1 / np.sum(1 / nest, axis=0)
    by_group = pd.Series(sigma).rename_axis("group").to_xarray()
    for method in ("feenstra", "ces"):
        assert_allclose(
            hx.price_index(market, method, sigma=by_group)["index"], cost / cost[0], atol=1e-12
        )
    frame = imports(30, 40, categories=2).assign(product=lambda x: x["product"] + 100 * x.category)
    frame = frame[(frame["product"] % 7 != 3) | (frame.time > 5)]
    for options in ({}, {"group": "category"}):
        market = hx.market(frame if options else frame[frame.category == 0], **options)
        drawn = hx.CES(market).fit().bootstrap(30, seed=1)
        found = hx.price_index(market, "feenstra", sigma=drawn)
        assert_allclose(
            found["index"], hx.price_index(market, "feenstra", sigma=drawn.estimate.sigma)["index"]
        )
        assert found.std_error[-1] > 0


@pytest.mark.bayesian
@pytest.mark.parametrize("pooling", ["common", "partial"])
def test_the_sampler_has_the_density_of_the_pymc_model(pooling):
    model = hx.CES(hx.market(imports(6, 8).drop(index=[11, 30])), pooling=pooling)
    assert_same_density(model.to_pymc(), model.samplers[0].density(model.story, model.priors))


@short_chains
@pytest.mark.bayesian
def test_the_partially_pooled_twin_stays_between_the_true_elasticities():
    sigma = np.where(np.arange(50) % 2, 3.0, 4.0)
    market = hx.market(imports(50, 60, sigma))
    posterior = hx.CES(market, pooling="partial").sample(250, 1, 1, tune=250)
    assert 3 < posterior.estimate.sigma < 4
    assert np.corrcoef(posterior.estimate.variety_sigma, sigma)[0, 1] > 0.4
    assert "lower" in hx.price_index(market, "gsa", sigma=posterior)
