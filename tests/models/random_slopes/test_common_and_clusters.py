import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import plain
import pyfixest
import pytest
from households import FORMULA, households, model_of, numbers, regressors
from numpy.testing import assert_allclose

import hicksian as hx

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")
TERMS = "log(price_soda) + log(price_milk) + log(expenditure)"
SLOPES = [f"coef[{term}]" for term in TERMS.split(" + ")]
CLUSTERS = [None, "month", "store", ("household", "month"), ("store", "month")]
EFFECTS = [
    hx.Elasticity("price_soda", by="region"),
    hx.Contrast("cost", change=1.0),
    hx.EquivalentVariation("price_soda", rise=0.1, income_effect="normal_goods"),
]
METHODS = [
    {},
    {"penalty": "auto"},
    {"penalty": "empirical_bayes"},
    {"debias": False},
    *({"method": x} for x in ("pooled", "fixed_effects", "mean_group", "swamy", "trimmed")),
    {"instruments": "log(price_soda) ~ freight"},
    {"method": "fixed_effects", "instruments": "log(price_soda) ~ freight"},
]


def seasonal(periods, units=90, seed=0):
    """Prices and shares move with the month, and households shop in 15 stores."""
    frame = households(units, (periods - 3, periods), seed, stuck=0)
    rng = np.random.default_rng(seed + 1)
    shocks = rng.normal(size=(2, periods + 1))[:, frame.month]
    return frame.assign(
        price_soda=frame.price_soda * np.exp(0.2 * shocks[0]),
        share_soda=frame.share_soda + 0.02 * shocks.sum(axis=0) + 0.01 * frame.cost,
        store=frame.household % 15,
    )


def quietly(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.HicksianWarning)
        return call(*arguments, **options)


def peer(formula, frame, cluster, **options):
    names = [cluster or "household"] if not isinstance(cluster, tuple) else cluster
    fit = pyfixest.feols(formula, frame, vcov={"CRV1": "+".join(names)}, fixef_tol=1e-12, **options)
    return fit.tidy().iloc[:, [0, 1, 4, 5]]


@pytest.mark.parametrize("cluster", CLUSTERS)
@pytest.mark.parametrize(("periods", "weights"), [(10, None), (30, "weight")])
def test_two_way_fixed_effects_match_pyfixest(periods, weights, cluster):
    frame = seasonal(periods)
    model = model_of(frame, common="cost + C(month)")
    ours = quietly(model.fit, "fixed_effects", cluster=cluster, weights=weights)
    formula = f"share_soda ~ {TERMS} + cost | household + month"
    theirs = peer(formula, frame, cluster, weights=weights)
    columns = 4 if cluster else 2  # only clusters bring Student's intervals
    table = ours.summary().loc[[*SLOPES, "common[cost]"]]
    assert_allclose(table.iloc[:, :columns], theirs.iloc[:, :columns], rtol=1e-6)
    assert ("absorbed" in ours.details) == (periods > 20)
    assert_allclose(np.diag(ours.details.covariance), ours.std_error.coef**2)


@pytest.mark.parametrize("cluster", CLUSTERS[1:])
@pytest.mark.parametrize(
    ("method", "absorbing"), [("pooled", ""), ("fixed_effects", "| household")]
)
def test_clustered_errors_match_pyfixest(method, absorbing, cluster):
    frame = seasonal(24)
    ours = quietly(model_of(frame).fit, method, cluster=cluster).summary().loc[SLOPES]
    assert_allclose(ours, peer(f"share_soda ~ {TERMS} {absorbing}", frame, cluster)[-3:], rtol=1e-6)


@pytest.mark.reference
def test_orange_juice_errors_by_week_match_pyfixest_and_are_far_larger(reference):
    frame = reference("orange_juice.csv.gz").query("brand == 1")
    model = hx.RandomSlopes("logmove ~ log(price1) + deal", hx.panel(frame, "store", "week"))
    with pytest.warns(hx.IdentificationWarning, match=r"cluster=\('store', 'week'\)"):
        by_store = model.fit("fixed_effects").summary()[1:]
    ours = model.fit("fixed_effects", cluster=("store", "week")).summary()[1:]
    theirs = peer("logmove ~ log(price1) + deal | store", frame, ("store", "week"))
    assert_allclose(ours, theirs, rtol=1e-6)
    assert np.all(ours.std_error > 2 * by_store.std_error)


@pytest.mark.parametrize("cluster", [None, "month"])
def test_instruments_with_period_effects_match_pyfixest(cluster):
    frame = seasonal(30).assign(own=lambda rows: np.log(rows.price_soda))
    model = model_of(frame, "share_soda ~ own", common="C(month)")
    ours = quietly(model.fit, "fixed_effects", instruments="own ~ freight", cluster=cluster)
    theirs = peer("share_soda ~ 1 | household + month | own ~ freight", frame, cluster)
    assert_allclose(numbers(ours)[1], theirs.iloc[0, :2], rtol=1e-6)
    estimate, error = peer("own ~ freight | household + month", frame, cluster).iloc[0, :2]
    assert_allclose(ours.diagnostics["first_stage_f"], (estimate / error) ** 2, rtol=1e-6)


def test_a_common_term_is_the_limit_of_an_infinite_penalty():
    """In the paper's ridge, a term that is scaled towards zero has a penalty without bound."""
    frame = seasonal(8)
    small = 1e-4

    def basis(rows):
        dummies = rows.month.to_numpy()[:, None] == np.arange(2, 9)
        return np.column_stack([regressors(rows), small * rows.cost, small * dummies])

    coef, covariance = plain.debiased(*plain.unit_ridges(frame, lambda rows: 0.05, basis))
    scale = np.where(np.arange(len(coef)) < 4, 1, small)
    expected = np.column_stack([coef, np.sqrt(np.diag(covariance))]) * scale[:, None]
    assert_allclose(numbers(model_of(frame, common="cost + C(month)").fit()), expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["pooled", "fixed_effects"])
@pytest.mark.parametrize("cluster", [None, ("household", "month")])
def test_under_least_squares_a_common_term_is_any_other(method, cluster):
    frame = seasonal(24)
    options = {"weights": "weight", "cluster": cluster, "small_sample": False}
    apart = quietly(model_of(frame, common="cost + C(month)").fit, method, **options)
    together = quietly(model_of(frame, f"{FORMULA} + cost + C(month)").fit, method, **options)
    for effect in EFFECTS:
        found, expected = (numbers(quietly(fit.effect, effect)) for fit in (apart, together))
        assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("options", METHODS, ids=str)
def test_the_outcome_may_hold_any_common_effects(options):
    frame = seasonal(24, 40)
    shifted = frame.assign(share_soda=frame.share_soda + np.cos(frame.month) + 3 * frame.cost)
    first, second = (
        quietly(quietly(model_of, each, common="cost + C(month)").fit, **options).summary()
        for each in (frame, shifted.sample(frac=1, random_state=0))
    )
    second.loc["common[cost]", "estimate"] -= 3
    assert_allclose(first.iloc[1:, :2], second.iloc[1:, :2], rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"penalty": "auto"}, {"method": "mean_group"}], ids=str)
def test_errors_count_the_estimate_of_the_common_terms(options):
    """An influence value is the derivative of the estimate in its unit's weight."""
    frame = seasonal(24, 24)

    def values(weight, column):
        model = model_of(frame.assign(w=weight), common="cost + C(month)")
        fit = quietly(model.fit, weights="w", **options)
        results = [fit, *(quietly(fit.effect, effect) for effect in EFFECTS[1:])]
        return np.concatenate([numbers(each)[:, column] for each in results])

    step = 1e-6
    moved = np.array([values(1 + step * (frame.household == n), 0) for n in range(1, 25)])
    slopes = (moved - values(1.0, 0)) / step
    correction = 24 / 23 if "method" in options else 1
    assert_allclose(values(1.0, 1), np.sqrt(correction * np.sum(slopes**2, axis=0)), rtol=1e-3)


@pytest.mark.parametrize("options", METHODS[:2] + METHODS[6:8] + METHODS[9:10], ids=str)
def test_each_rows_weight_is_the_derivative_in_its_outcome(options, monkeypatch):
    from hicksian.models.random_slopes import row_errors

    frame = seasonal(12, 30)
    seen = []
    original = row_errors.Dependence.by_row
    monkeypatch.setattr(
        row_errors.Dependence, "by_row", lambda self, x: seen.append(self) or original(self, x)
    )

    def effect(rows):
        fit = quietly(model_of(rows, common="cost").fit, cluster="month", **options)
        return numbers(quietly(fit.effect, hx.TaxRevenue("price_soda", rise=0.1)))[0, 0]

    before = effect(frame)
    weights = seen[-1].row_weights()[:, 0]
    nudge = 1e-6 * np.random.default_rng(0).normal(size=len(frame))
    change = effect(frame.assign(share_soda=frame.share_soda + nudge)) - before
    # Swamy's weights move with the outcome too, which is of second order.
    assert_allclose(change, weights @ nudge, rtol=0.2 if "swamy" in options.values() else 1e-5)


def weekly_prices(seed, units=60, weeks=30):
    rng = np.random.default_rng(seed)
    unit, week = np.indices((units, weeks)).reshape(2, -1)
    log_price = rng.normal(0, 0.2, weeks)[week] + rng.normal(0, 0.05, len(unit))
    share = rng.normal(0.3, 0.03, units)[unit] + rng.normal(-0.1, 0.05, units)[unit] * log_price
    share += rng.normal(0, 0.02, weeks)[week] + rng.normal(0, 0.02, len(unit))
    rows = {"household": unit, "month": week, "share": share, "price": np.exp(log_price)}
    return model_of(pd.DataFrame(rows).assign(expenditure=100.0), "share ~ log(price)")


@pytest.mark.long
@pytest.mark.parametrize(("weeks", "least"), [(30, 0.91), (10, 0.89)])
def test_two_way_intervals_cover_when_prices_are_set_by_week(weeks, least):
    step = np.log(1.1)
    loss = 100 * (0.3 * step - 0.1 * step**2 / 2)
    covered = []
    for seed in range(300):
        fit = quietly(weekly_prices(seed, weeks=weeks).fit, penalty="auto", cluster=CLUSTERS[3])
        cost = fit.effect(hx.EquivalentVariation("price", rise=0.1))
        rows = [fit.summary().iloc[1], fit.bootstrap(399, seed=1).summary().iloc[1]]
        rows.append(cost.summary().iloc[0])
        covered.append(
            [x.lower < y < x.upper for x, y in zip(rows, (-0.1, -0.1, loss), strict=True)]
        )
    assert np.all((least <= np.mean(covered, axis=0)) & (np.mean(covered, axis=0) <= 0.985))


def test_least_squares_warns_when_few_weeks_set_the_price():
    few, many = (weekly_prices(1, weeks=weeks) for weeks in (8, 60))
    with pytest.warns(hx.IdentificationWarning, match="conventional errors are too small"):
        few.fit("fixed_effects", cluster=CLUSTERS[3])
    assert not many.fit("fixed_effects", cluster=CLUSTERS[3]).notes


@pytest.mark.parametrize("cluster", CLUSTERS[2:])
@pytest.mark.parametrize("kind", ["cluster", "bayesian", "multiplier"])
def test_bootstraps_follow_the_clusters(kind, cluster, tmp_path):
    model = model_of(seasonal(24), common="cost")
    quietly(model.fit, penalty="auto", cluster=cluster).save(tmp_path / "fit.nc")
    effect = hx.load(tmp_path / "fit.nc").effect(hx.Elasticity("price_soda"))
    drawn = effect.bootstrap(1500, kind, seed=1)
    assert_allclose(numbers(drawn), numbers(effect), rtol=0.1)
    is_wild = any("wild" in note for note in drawn.notes)
    assert is_wild == (kind != "multiplier" and cluster != "store")
    assert "clustered by" in repr(drawn)


def test_clusters_that_leave_out_the_sampling_of_units_warn():
    fit = model_of(households(200, (12, 12))).fit("fixed_effects", cluster=("household", "month"))
    assert not fit.notes
    fit = model_of(households(200, (12, 12), slope_sd=0)).fit("fixed_effects", cluster="month")
    with pytest.warns(hx.IdentificationWarning, match=r"cluster=\('household', 'month'\)"):
        fit.effect(hx.EquivalentVariation("price_soda", rise=0.1))


def test_bad_clusters_and_common_terms_are_named():
    frame = seasonal(24)
    frame["list_price"] = 1 + frame.month / 10
    frame["chain"] = frame.store.where(frame.household > 1)
    model = model_of(frame.assign(country=1, big=frame.store.clip(upper=5)))
    with pytest.raises(hx.DataError, match="cluster chain is missing in"):
        model.fit("pooled", cluster="chain")
    with pytest.raises(hx.IdentificationError, match="country has one value"):
        model.fit("pooled", cluster="country")
    with pytest.raises(hx.OptionError, match="parametric bootstrap draws independent"):
        quietly(model.fit, cluster="store").bootstrap(kind="parametric")
    assert any("so unequal" in x for x in quietly(model.fit, cluster="big").notes)
    assert any("only 2 clusters" in x for x in quietly(model.fit, cluster="region").notes)
    with pytest.raises(hx.IdentificationError, match=r"explain all the movement of log\(list"):
        model_of(frame, "share_soda ~ log(list_price)", common="C(month)").fit()
    with pytest.raises(hx.IdentificationError, match="weight is collinear with the units' own"):
        model_of(frame, common="weight").fit()
    with pytest.raises(hx.FormulaError, match="month is in a common term that is absorbed"):
        model_of(frame, common="C(month)").fit().effect(hx.Contrast("month", base=1, to=2))
    with pytest.raises(hx.FormulaError, match="a common term cannot be"):
        model_of(frame, common="I(log(price_soda) ** 2)").fit(instruments="log(price_soda) ~ cost")
    with pytest.raises(hx.FormulaError, match="right side of a formula"):
        model_of(frame, common=["cost"])
    with pytest.raises(hx.IdentificationError, match="leave too little"):
        model_of(households(80, (4, 4), stuck=0), common="cost").fit("mean_group")


def test_redundant_dummies_that_are_absorbed_change_nothing():
    frame = seasonal(24)
    least = model_of(frame, common="C(region):C(month)").fit()
    more = model_of(frame, common="C(month) + C(region):C(month) + C(household)").fit()
    assert_allclose(numbers(more)[1:], numbers(least)[1:])


@pytest.mark.bayesian
@pytest.mark.parametrize("periods", [8, 24])
def test_the_twin_with_common_terms_is_the_ridge_at_known_scales(periods, tmp_path):
    model = model_of(seasonal(periods), common="cost + C(month)")
    flat = hx.priors.Flat()
    priors = {"coef": flat, "common": flat, "slope_sd": 0.03, "noise_sd": 0.03}
    model.sample(1000, seed=1, priors=priors).save(tmp_path / "posterior.nc")
    posterior = hx.load(tmp_path / "posterior.nc")
    ridge = model.fit(penalty=1.0, penalty_form="per_row")
    assert_allclose(posterior.estimate.coef, ridge.estimate.coef[1:], rtol=1e-8)
    reported = ridge.estimate.common
    assert_allclose(posterior.estimate.common[: len(reported)], reported, rtol=1e-8)
    for effect in (EFFECTS[2], EFFECTS[1]):
        found, expected = (numbers(each.effect(effect)) for each in (posterior, ridge))
        assert_allclose(found[:, 0], expected[:, 0], atol=0.1 * expected[0, 1])
        assert_allclose(found[:, 1], expected[:, 1], rtol=0.25)


def test_a_fit_with_common_terms_simulates_and_has_a_path():
    model = model_of(seasonal(24), common="cost + C(month)")
    fit = model.fit()
    data, truth = model.simulate(fit.bootstrap(20, seed=1), 1, {"noise_sd": 0.02, "slope_sd": 0.02})
    assert_allclose(truth.common[1:], fit.details.absorbed)
    assert np.corrcoef(model.with_data(data).fit().details.absorbed, truth.common[1:])[0, 1] > 0.98
    drawn = fit.bootstrap(60, "parametric", seed=1, workers=1)
    assert_allclose(drawn.std_error.coef[1:], fit.std_error.coef[1:], rtol=0.35)
    path = model.penalty_path([0.05, 1.0])
    assert_allclose(path.estimate.coef[0], fit.estimate.coef)
    assert_allclose(path.std_error.coef[0], fit.std_error.coef)


@pytest.mark.bayesian
@pytest.mark.parametrize("likelihood", ["normal", "student_t"])
def test_a_units_likelihood_is_that_of_its_outcome_net_of_the_common_terms(likelihood):
    frame = seasonal(24, 12)
    model = model_of(frame, common="cost + C(month)", noise="proportional")
    posterior = quietly(model.sample, 2, chains=1, seed=1)
    draws = posterior.draws.assign(nu=1e6 + 0 * posterior.draws.noise_sd)
    story = model_of(frame, common=model.story.common, noise="proportional", likelihood=likelihood)
    found = story.story.log_likelihood(replace(posterior, draws=draws))(slice(3, 12))[:, 0].sum()
    draw = draws.isel(chain=0, draw=0)
    shared = draw.common.values
    net = frame.share_soda - shared[0] * frame.cost - np.append(0, shared[1:])[frame.month - 1]
    expected = plain.log_likelihood(
        frame.assign(share_soda=net).query("household > 3"),
        lambda rows: draw.coef.values,
        draw.slope_sd.item(),
        lambda rows: draw.noise_sd.item() ** 2 * rows / (len(frame) / 12),
    )
    assert_allclose(found, expected, atol=1e-6 if likelihood == "normal" else 0.05)


@pytest.mark.bayesian
@pytest.mark.parametrize("periods", [8, 24])
def test_period_effects_predict_held_out_units_better(periods):
    frame = seasonal(periods, 40)
    models = {"with": model_of(frame, common="C(month)"), "without": model_of(frame)}
    for score, make in (("squared_error", "fit"), ("elpd", "sample")):
        results = {name: quietly(getattr(model, make), seed=1) for name, model in models.items()}
        assert quietly(hx.kfold, results, folds=3, seed=1, score=score).summary().index[0] == "with"


@pytest.mark.bayesian
def test_the_censored_twin_moves_common_terms_like_the_ridge_when_nothing_is_zero():
    frame = seasonal(8).eval("share_soda = share_soda + 0.2")
    model = model_of(frame, common="cost + C(month)", likelihood="censored")
    posterior = quietly(model.sample, 400, chains=1, seed=1, tune=100)
    assert posterior.record.method == "gibbs"
    for effect in EFFECTS[1:]:
        found, expected = (numbers(each.effect(effect)) for each in (posterior, model.fit()))
        assert_allclose(found[:, 0], expected[:, 0], atol=0.5 * expected[0, 1])


@pytest.mark.parametrize("method", ["ridge", "pooled"])
def test_a_common_term_that_few_units_inform_is_warned_of(method):
    frame = households(60, (10, 10))

    def treated(count):
        policy = (frame.household <= count) & (frame.month > 5)
        return model_of(frame.assign(policy=1.0 * policy), common="policy + C(month)")

    assert np.isnan(quietly(treated(1).fit, method).std_error.common[0])
    with pytest.warns(hx.IdentificationWarning, match="policy moves in fewer than 10 units"):
        treated(3).fit(method)
    assert not treated(20).fit(method).notes


def test_a_subgroup_in_a_few_of_many_clusters_is_warned_of():
    frame = households(800, (8, 8), stuck=0).eval("store = household % 40")
    frame = frame.assign(few=frame.store < 3, half=frame.store < 20)
    fit = model_of(frame).fit(penalty="auto", cluster="store")
    assert not fit.effect(hx.Elasticity("price_soda", by="half")).notes
    with pytest.warns(hx.IdentificationWarning, match=r"effect\[True\] rests on fewer than 8"):
        fit.effect(hx.Elasticity("price_soda", by="few"))


@pytest.mark.parametrize("method", ["pooled", "fixed_effects"])
def test_common_terms_with_large_means_lose_no_precision(method):
    frame = seasonal(10).eval("year = 2015 + month").eval("level = 1e6 + cost")
    model = model_of(frame, common="year + I(year ** 2) + level")
    fit = quietly(model.fit, method)
    centred = frame.eval("year = year - 2015").eval("level = cost")
    expected = quietly(model_of(centred, f"{FORMULA} + year + I(year ** 2) + level").fit, method)
    assert_allclose(numbers(fit)[[1, 2, 3, 5, 6]], numbers(expected)[[1, 2, 3, 5, 6]], rtol=1e-6)
    assert_allclose(*(numbers(x.effect(EFFECTS[2])) for x in (fit, expected)), rtol=1e-6)
    at_zero = expected.estimate.coef.values @ [1, 0, 0, 0, -2015, 2015**2, -1e6]
    assert_allclose(fit.estimate.coef[0], at_zero, rtol=1e-6)
    data = model.simulate(fit, 1, {"noise_sd": 0.01, "slope_sd": 1e-4}).data
    assert_allclose(data.share_soda.mean(), frame.share_soda.mean(), atol=0.01)


@pytest.mark.bayesian
def test_a_posteriors_weights_may_leave_out_all_who_inform_a_term():
    frame = households(100, (8, 8))
    frame = frame.assign(extra=frame.cost.where(frame.household <= 40, 0), w=frame.household > 40)
    posterior = model_of(frame, f"{FORMULA} + extra").sample(200, 1, seed=1)
    found = posterior.effect(EFFECTS[2], weights="w")
    expected = model_of(frame[frame.w]).fit().effect(EFFECTS[2])
    assert_allclose(numbers(found)[:, 0], numbers(expected)[:, 0], rtol=0.02)
