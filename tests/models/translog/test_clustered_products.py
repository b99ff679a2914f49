"""Clusters for the pooled estimator, and weights for a posterior's average elasticity."""

from dataclasses import replace

import numpy as np
import pytest
from designs.markets import differences, scanner, translog, truth
from numpy.testing import assert_allclose

import hicksian as hx

PRICE = hx.Elasticity("price")


@pytest.fixture(scope="module")
def frame():
    frame = scanner(90, 4, 12).eval("brand = product // 3").sample(frac=1, random_state=0)
    return frame.assign(weight=1 + 4 * (frame.niche > 0.5))


@pytest.mark.parametrize("outcome", ["share", "log_share"])
@pytest.mark.parametrize("cluster", ["brand", "time", ("product", "time")])
@pytest.mark.filterwarnings("ignore:Clustered by time, the standard error")
def test_pooled_it_is_pyfixests_regression(frame, cluster, outcome):
    import pyfixest as pf

    model = translog(frame)
    fit = model.fit("pooled", outcome=outcome, cluster=cluster)
    options = {
        "vcov": {"CRV1": cluster if isinstance(cluster, str) else "+".join(cluster)},
        "ssc": pf.ssc(k_adj=False),
    }
    y = "y" if outcome == "share" else "log_y"
    peer = pf.feols(f"{y} ~ 1 | cell | x ~ z", differences(frame), **options)
    t = abs(peer.tstat().item())
    for result in (fit, model.predict(fit, model.data)):
        assert_allclose((result.estimate / result.std_error).semi_elasticity, t, rtol=1e-6)
    effect = fit.effect(hx.Elasticity("price", by="brand"))
    assert_allclose(-(effect.estimate.effect + 1) / effect.std_error.effect, t, rtol=1e-6)
    strength = pf.feols("x ~ z | cell", differences(frame), **options).tstat().item() ** 2
    assert_allclose(fit.details.first_stage_f, strength, rtol=1e-6)
    assert fit.diagnostics["first_stage_f"] == pytest.approx(strength)


def test_the_forest_says_why_it_takes_no_clusters(frame):
    with pytest.raises(hx.OptionError, match="trees draw single products"):
        translog(frame).fit(cluster="brand")


@pytest.mark.bayesian
@pytest.mark.filterwarnings("ignore::hicksian.ConvergenceWarning", "ignore:The twin")
def test_a_posteriors_average_is_weighted_and_checked(frame):
    model = translog(frame.assign(minus=-1.0), ["popularity"])
    sampled = model.sample(20, 1, seed=1, tune=20, workers=1)
    share = model.story.share
    weight = frame.groupby("product").weight.first().values

    def at(d):
        """As if the posterior lay closely around these values."""
        draws = d * np.random.default_rng(0).normal(1, 0.01, (1, 20, 1))
        return replace(
            sampled,
            draws=sampled.draws.assign(semi_elasticity=(("chain", "draw", "product"), draws)),
            estimate=sampled.estimate.assign(semi_elasticity=("product", d)),
        )

    d = truth(frame).values
    true = -1 - weight @ d / (weight @ share)
    assert at(d).effect(PRICE, weights="weight").estimate.effect == pytest.approx(true, rel=0.01)
    with pytest.warns(hx.IdentificationWarning, match="Add weight to") as caught:
        pooled = at(share * d.sum() / share.sum()).effect(PRICE, weights="weight")
    stated = float(str(caught[0].message).partition("effect by ")[2].split()[0].rstrip("."))
    assert stated == pytest.approx(true - pooled.estimate.effect.item(), rel=0.3)
    with pytest.raises(hx.DataError, match="negative"):
        sampled.effect(PRICE, weights="minus")
    with pytest.raises(hx.DataError, match="varies within"):
        sampled.effect(PRICE, weights="price")


def test_periods_alone_warn_since_successive_changes_share_a_shock():
    market = hx.market(scanner(300, 4, 20), region="region")
    for model, method in ((hx.Translog(market, "niche"), "pooled"), (hx.CES(market), "iv")):
        with pytest.warns(hx.IdentificationWarning, match="Clustered by time") as caught:
            model.fit(method, cluster="time")
        assert any("a product's changes go together" in str(each.message) for each in caught)
        model.fit(method, cluster=("product", "time"))
