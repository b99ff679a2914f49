"""Survey weights and clusters in a share system."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from designs.budgets import GAMMA, surveyed_budgets
from linearmodels.system import SUR
from numpy.testing import assert_allclose
from scipy import stats

import hicksian as hx

pytestmark = pytest.mark.filterwarnings(
    "ignore:Clustering by unit",
    "ignore:The twin takes",
    "ignore:The subgroups differ",
    "ignore:Clustered by week",
    "ignore::hicksian.ConvergenceWarning",
)
TAX = hx.EquivalentVariation("price_a", 0.1)
OWN = hx.Elasticity("price_a")
BY_BUDGET = hx.EquivalentVariation("price_a", 0.1, by=hx.Quantiles("expenditure", 2))


def system(frame, form="translog", **options):
    shuffled = frame.sample(frac=1, random_state=0)
    return hx.ShareSystem(hx.panel(shuffled, "household", "week"), form, **options)


def repeated(frame):
    copies = frame.loc[frame.index.repeat(frame.weight)]
    return copies.assign(household=copies.household * 10 + copies.groupby(level=0).cumcount())


def values(result):
    return result.summary().estimate


def errors(result):
    return result.summary().std_error


@pytest.fixture(scope="module")
def frame():
    whole = surveyed_budgets(120, 12, related=0.2, shocks="store week")
    return whole.sample(frac=0.8, random_state=1).sort_index()


@pytest.mark.parametrize("method", ["iterated", "one_step"])
def test_whole_weights_give_the_estimates_of_repeated_units(frame, method):
    options = {"form": "la_aids", "shifters": "I(week > 5):log(price_a)"}
    model, copies = system(frame, **options), system(repeated(frame), **options)
    found, expected = model.fit(method, weights="weight"), copies.fit(method)
    assert_allclose(values(found), values(expected), atol=1e-10)
    assert_allclose(found.details.noise_covariance, expected.details.noise_covariance)
    for effect in (TAX, OWN, BY_BUDGET):
        assert_allclose(values(found.effect(effect)), values(expected.effect(effect)), rtol=1e-8)
    for name, value in copies.curvature(expected).items():
        assert_allclose(model.curvature(found)[name], value)


def test_reservation_prices_are_at_the_weighted_means(frame):
    model, copies = system(frame), system(repeated(frame))
    found = model.reservation_prices(model.fit(weights="weight"), "a")
    assert_allclose(values(found), values(copies.reservation_prices(copies.fit(), "a")))


def test_the_scale_of_the_weights_plays_no_part(frame):
    model = system(frame.assign(millions=1e6 * frame.weight))
    small, large = (model.fit(weights=x).effect(BY_BUDGET) for x in ("weight", "millions"))
    assert_allclose(small.summary(), large.summary())


@pytest.mark.parametrize("cluster", ["store", "week", ("store", "week")])
def test_without_restrictions_it_is_pyfixests_regression(frame, cluster):
    import pyfixest as pf

    fit = system(frame, restrictions=()).fit(weights="weight", cluster=cluster)
    peer = pf.feols(
        "share_a ~ np.log(price_a) + np.log(price_b) + np.log(price_c)",
        frame,
        {"CRV1": cluster if isinstance(cluster, str) else "+".join(cluster)},
        weights="weight",
        ssc=pf.ssc(k_adj=False),
        context={"np": np},
    )
    own = fit.summary().loc[["alpha[a]", *(f"gamma[a, {good}]" for good in "abc")]]
    assert_allclose(own, np.column_stack([peer.coef(), peer.se(), peer.confint()]), rtol=1e-6)


def test_under_symmetry_it_is_the_system_of_linearmodels(frame):
    x = sm.add_constant(np.log(frame[["price_a", "price_b"]].div(frame.price_c, axis=0)))
    weights = frame.weight / frame.weight.mean()
    peer = SUR({g: {"dependent": frame[f"share_{g}"], "exog": x, "weights": weights} for g in "ab"})
    peer.add_constraints(pd.DataFrame([[0.0, 0, 1, 0, -1, 0]], columns=peer.param_names))
    peer = peer.fit(
        method="gls", iterate=True, tol=1e-12, cov_type="clustered", clusters=frame.week.values
    )
    fit = system(frame).fit(weights="weight", cluster="week")
    own = fit.summary().loc[["alpha[a]", "gamma[a, a]", "gamma[a, b]"]]
    assert_allclose(own.estimate, peer.params[:3], rtol=1e-6)
    assert_allclose(own.std_error, peer.std_errors[:3] * np.sqrt(12 / 11), rtol=1e-5)


@pytest.mark.filterwarnings("ignore::hicksian.IdentificationWarning")
@pytest.mark.parametrize("effect", [TAX, OWN])
def test_an_effects_error_by_week_is_how_much_each_week_moves_it(effect):
    """The jackknife over weeks, which in a balanced panel needs no formula of ours."""
    frame = surveyed_budgets(25, 30, shocks="week")
    found = system(frame).fit(weights="weight", cluster="week").effect(effect)
    without = [
        values(system(frame[frame.week != week]).fit(weights="weight").effect(effect))
        for week in range(30)
    ]
    assert_allclose(errors(found), np.sqrt(29 * np.var(without, axis=0)), rtol=0.1)


@pytest.mark.filterwarnings("ignore::hicksian.IdentificationWarning")
def test_each_units_rows_add_up_to_its_influence(frame):
    fit = system(frame, "la_aids").fit(weights="weight")
    for result in (fit, fit.effect(BY_BUDGET), fit.effect(hx.Elasticity("price_a", by="week"))):
        statistic = result.source.statistic(result.record)
        rows = statistic.rows()
        parts = pd.DataFrame(rows.influence(np.arange(len(rows.unit)))).groupby(rows.unit).sum()
        assert_allclose(parts, statistic.influence(), atol=1e-9)


def test_bootstraps_multiply_both_kinds_of_weight(frame):
    effect = system(frame).fit(weights="weight", cluster="store").effect(BY_BUDGET)
    drawn = effect.bootstrap(300, seed=1, workers=1)
    assert_allclose(errors(drawn), errors(effect), rtol=0.2)
    assert np.all(
        abs(drawn.draws.effect.mean(["chain", "draw"]) - values(effect)) < errors(effect) / 2
    )


def test_a_weeks_own_dummy_keeps_its_error_by_unit(frame):
    model = system(frame, shifters="C(week)")
    by_week, by_unit = errors(model.fit(cluster="week")), errors(model.fit())
    levels = by_unit.index.str.match("alpha|shift")
    assert np.all(by_week[levels] >= by_unit[levels] * (1 - 1e-9))


def test_a_clustered_wald_test_of_one_restriction_is_the_t_test(frame):
    model = system(frame, goods=["a", "b"], conditional=True)
    found = model.test_restrictions(weights="weight", cluster="week").loc["homogeneity"]
    x = sm.add_constant(np.log(frame[["price_a", "price_b"]]))
    peer = sm.WLS(frame.share_a / (frame.share_a + frame.share_b), x, frame.weight).fit(
        cov_type="cluster", cov_kwds={"groups": frame.week, "use_correction": False}
    )
    t = peer.t_test([0, 1, 1]).tvalue.item() * np.sqrt(11 / 12)
    assert found.wald == pytest.approx(t**2)
    assert found.wald_p_value == pytest.approx(2 * stats.t.sf(abs(t), 11))
    assert np.isnan(found.likelihood_ratio)


def test_a_unit_without_weight_is_dropped_and_the_rest_is_saved(frame, tmp_path):
    model = system(frame.assign(weight=frame.weight * (frame.household > 9)), "la_aids")
    with pytest.warns(hx.DataWarning, match="weight is zero"):
        fit = model.fit(weights="weight", cluster="store")
    expected = system(frame[frame.household > 9], "la_aids").fit(weights="weight", cluster="store")
    assert fit.record.units_used == 110
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(hx.DataWarning, match="weight is zero"):
        loaded = hx.load(tmp_path / "fit.nc").effect(TAX)
    assert_allclose(loaded.summary(), expected.effect(TAX).summary())
    truth = model.simulate(fit, seed=1).truth
    assert_allclose(truth.gamma, fit.estimate.gamma, atol=1e-4)


def test_what_cannot_follow_weights_or_clusters_says_so(frame):
    model = system(frame.assign(minus=-frame.weight, heavy=1 + 1e3 * (frame.household < 5)))
    for options, error, words in [
        ({"errors": "classical", "cluster": "store"}, hx.OptionError, "rows as independent"),
        ({"errors": "classical", "weights": "weight"}, hx.OptionError, "do not hold"),
        ({"weights": frame.weight.values}, hx.OptionError, "name of a column"),
        ({"weights": "minus"}, hx.DataError, "negative"),
        ({"weights": "expenditure"}, hx.DataError, "changes within a household"),
    ]:
        with pytest.raises(error, match=words):
            model.fit(**options)
    with pytest.warns(hx.HicksianWarning, match="so unequal"):
        model.fit(weights="heavy")
    with pytest.raises(hx.OptionError, match="single time series"):
        system(frame[frame.household == 0]).fit(cluster="week")


@pytest.mark.bayesian
def test_a_posteriors_effect_is_weighted_like_the_fits():
    frame = surveyed_budgets(200, 4, seed=3)
    frame["expenditure"] *= frame.weight
    frame[["price_b", "price_c"]] *= frame[["weight"]].values ** 0.3
    frame[["share_a", "share_b", "share_c"]] += np.outer(np.log(frame.weight), -0.3 * GAMMA[0])
    model = system(frame)
    posterior, fit = model.sample(200, 1, seed=1, tune=20), model.fit(weights="weight")
    for effect in (TAX, BY_BUDGET):
        found, expected = posterior.effect(effect, weights="weight"), fit.effect(effect)
        assert_allclose(values(found), values(expected), rtol=0.01)
        assert_allclose(errors(found), errors(expected), rtol=0.2)
    rise = [model.reservation_prices(posterior, "a", weights=x) for x in ("weight", None)]
    gap = rise[0].estimate.log_price - rise[1].estimate.log_price
    logs = np.log(frame[["price_b", "price_c"]])
    moved = np.average(logs, 0, frame.weight) - logs.mean()
    assert gap.item() == pytest.approx(-GAMMA[0, 1:] @ moved / GAMMA[0, 0], rel=0.1)


@pytest.mark.bayesian
def test_a_posterior_warns_if_the_weights_go_with_the_slopes():
    model = system(surveyed_budgets(400, 6, related=0.3))
    posterior = model.sample(100, 1, seed=1, tune=20)
    with pytest.warns(hx.IdentificationWarning, match=r"fit\(weights='weight'\)") as caught:
        found = posterior.effect(OWN, weights="weight")
    stated = float(str(caught[0].message).partition("effect[a] by ")[2].split()[0].rstrip(",."))
    gap = values(model.fit(weights="weight").effect(OWN)) - values(found)
    assert stated == pytest.approx(gap.iloc[0], rel=0.15)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hicksian.HicksianWarning")
def test_weighted_intervals_cover_under_shocks_by_store_and_week():
    covered = []
    for seed in range(200):
        frame = surveyed_budgets(200, 40, seed, related=0.2, shocks="store week")
        fit = system(frame).fit(weights="weight", cluster=("store", "week"))
        slope, own = fit.summary().loc["gamma[a, a]"], fit.effect(OWN).summary().iloc[0]
        truths = zip((slope, own), (GAMMA[0, 0], GAMMA[0, 0] / 0.2 - 1), strict=True)
        covered.append([each.lower < truth < each.upper for each, truth in truths])
    assert np.all(np.mean(covered, axis=0) > 0.9)
