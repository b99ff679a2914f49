"""Clusters of varieties, and for the instrumental estimator any clusters."""

import numpy as np
import pandas as pd
import pytest
from designs.markets import differences, scanner
from designs.trade import branded, imports
from numpy.testing import assert_allclose

import hicksian as hx


def with_twins(frame):
    """Each variety but the reference twice, so that a brand holds no more than a variety did."""
    frame = frame.assign(brand=frame["product"])
    return pd.concat([frame, frame[frame.brand > 0].eval("product = product + 1000")])


@pytest.mark.parametrize("method", ["feenstra", "liml"])
def test_copies_of_a_variety_add_nothing_to_a_brand(method):
    frame = imports(150, 30)
    once = hx.CES(hx.market(frame), reference=0).fit(method)
    model = hx.CES(hx.market(with_twins(frame).sample(frac=1, random_state=0)), reference=0)
    fit = model.fit(method, cluster="brand")
    assert fit.diagnostics["clusters"] == 149
    assert_allclose(fit.std_error.sigma, once.std_error.sigma)
    # The others take sigma's allowance for leaving out whole clusters.
    assert_allclose(fit.std_error.omega, once.std_error.omega, rtol=0.12)
    assert model.fit(method).std_error.sigma < 0.75 * once.std_error.sigma
    for name in ("theta1_error", "theta2_error"):
        assert_allclose(fit.details[name], once.details[name], rtol=0.12)
    assert_allclose(fit.effect(hx.Elasticity("price")).std_error.effect, fit.std_error.sigma)
    drawn = fit.bootstrap(300, seed=1, workers=1)
    assert_allclose(drawn.std_error.sigma, fit.std_error.sigma, rtol=0.2)


@pytest.mark.parametrize("cluster", ["brand", "time", ("brand", "time")])
@pytest.mark.filterwarnings("ignore:Clustered by time, the standard error")
def test_across_regions_it_is_pyfixests_regression(cluster):
    import pyfixest as pf

    frame = scanner(90, 4, 12).eval("brand = product // 3")
    model = hx.CES(hx.market(frame.sample(frac=1, random_state=0), region="region"))
    fit = model.fit("iv", cluster=cluster)
    options = {
        "vcov": {"CRV1": cluster if isinstance(cluster, str) else "+".join(cluster)},
        "ssc": pf.ssc(k_adj=False),
    }
    peer = pf.feols("log_y ~ 1 | cell | x ~ z", differences(frame), **options)
    assert_allclose(fit.std_error.sigma, peer.se().item(), rtol=1e-6)
    assert_allclose(fit.effect(hx.Elasticity("price")).std_error.effect, fit.std_error.sigma)
    first = pf.feols("x ~ z | cell", differences(frame), **options)
    assert_allclose(fit.details.first_stage_f, first.tstat().item() ** 2, rtol=1e-6)


def test_clusters_that_a_category_cannot_use_are_refused_or_named():
    frame = imports(40, 30, categories=2).eval("product = product + 100 * category")
    frame["brand"] = np.where(frame.category == 0, frame["product"], -1)
    model = hx.CES(hx.market(frame), by="category")
    with pytest.raises(hx.OptionError, match="whole varieties"):
        model.fit(cluster="time")
    with pytest.raises(hx.IdentificationError, match="only one category"):
        model.fit(cluster="category")
    with pytest.warns(hx.HicksianWarning) as caught:
        fit = model.fit(cluster="brand")
    assert any("1 of 2 in category: 1" in str(each.message) for each in caught)
    assert fit.std_error.sigma[1] >= model.fit().std_error.sigma[1] * (1 - 1e-9)


@pytest.mark.bayesian
@pytest.mark.filterwarnings("ignore::hicksian.HicksianWarning")
def test_a_posteriors_elasticity_says_why_it_takes_no_weights():
    posterior = hx.CES(hx.market(imports(6, 6))).sample(5, 1, seed=1, tune=5, workers=1)
    with pytest.raises(hx.OptionError, match="no average over varieties"):
        posterior.effect(hx.Elasticity("price"), weights="category")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hicksian.HicksianWarning")
def test_intervals_by_brand_cover():
    covered = []
    for seed in range(200):
        model = hx.CES(hx.market(branded(20, seed=seed)), reference=0)
        found = model.fit("liml", cluster="brand").summary()
        covered.append((found.lower < [3, 1]) & (found.upper > [3, 1]))
    assert np.all(np.mean(covered, axis=0) > 0.9)
