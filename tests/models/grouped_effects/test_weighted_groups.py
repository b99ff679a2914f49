"""Survey weights and clusters in grouped effects."""

import numpy as np
import pandas as pd
import pytest
from designs.segments import grouped, segmented, surveyed_segments, two_kinds
from numpy.testing import assert_allclose, assert_array_equal

import hicksian as hx

pytestmark = pytest.mark.filterwarnings("ignore:Only one start")
QUICK = {"seed": 1, "starts": 4, "rounds": 1, "lasso": False, "workers": 1}
SLOPE = hx.Contrast("x", change=1)
BY_SIZE = hx.Contrast("x", change=1, by=hx.Quantiles("x_other", 2))
BY_GROUP = hx.Contrast("x", change=1, by="group")


def repeated(frame, unit="id"):
    copies = frame.loc[frame.index.repeat(frame.weight)]
    return copies.assign(**{unit: copies[unit] * 10 + copies.groupby(level=0).cumcount()})


def values(result):
    return result.summary().estimate


def errors(result):
    return result.summary().std_error


@pytest.fixture(scope="module")
def frame():
    whole = surveyed_segments(150, 12, related=0.1, shocks="store t")
    return whole.sample(frac=0.85, random_state=1)


@pytest.mark.parametrize("options", [{}, {"slopes": "common"}, {"unit_effects": True}])
def test_whole_weights_give_the_estimates_of_repeated_units(frame, options):
    frame = frame.assign(y=frame.y + 3 * frame.kind * np.cos(frame.t))
    model, copies = grouped(frame, 2, **options), grouped(repeated(frame), 2, **options)
    found, expected = model.fit(weights="weight", **QUICK), copies.fit(**QUICK)
    assert_allclose(values(found), values(expected), atol=1e-9)
    for effect in (SLOPE, BY_SIZE, BY_GROUP):
        assert_allclose(values(found.effect(effect)), values(expected.effect(effect)))
    own, theirs = model.profile(found, "store"), copies.profile(expected, "store")
    assert_allclose(own.loc["store"], theirs.loc["store"])
    assert_allclose(own.loc["weight"], theirs.loc["units"] / theirs.loc["units"].values.sum())


def test_the_search_minimises_the_weighted_squares():
    """Two of three clear groups must merge, and the weights decide which."""
    unit, time = np.indices((90, 4)).reshape(2, -1)
    x, noise = np.random.default_rng(0).normal(0, 0.1, (2, len(unit)))
    frame = pd.DataFrame({"id": unit, "t": time, "x": x, "weight": np.where(unit < 60, 10, 1)})
    model = grouped(frame.assign(y=np.array([0, 1, 2.2])[unit // 30] + noise), 2)
    assert_array_equal(model.fit(**QUICK).details.units, [60, 30])
    assert_array_equal(model.fit(weights="weight", **QUICK).details.units, [30, 60])


@pytest.mark.parametrize("unit_effects", [False, True])
@pytest.mark.parametrize("cluster", ["store", "t", ("store", "t")])
@pytest.mark.filterwarnings("ignore:The two-way variance")
def test_one_group_is_pyfixests_regression(frame, cluster, unit_effects):
    import pyfixest as pf

    model = grouped(frame, 1, unit_effects=unit_effects)
    fit = model.fit(weights="weight", cluster=cluster, **QUICK)
    peer = pf.feols(
        "y ~ x + x_other | t" + " + id" * unit_effects,
        frame,
        {"CRV1": cluster if isinstance(cluster, str) else "+".join(cluster)},
        weights="weight",
        ssc=pf.ssc(k_adj=False),
    )
    expected = np.column_stack([peer.coef(), peer.se(), peer.confint()])
    assert_allclose(fit.summary()[:2], expected, rtol=1e-5)
    assert_allclose(fit.effect(SLOPE).summary(), expected[:1], rtol=1e-5)


def test_clusters_of_one_unit_change_no_error(frame):
    model = grouped(frame, 2)
    assert_allclose(errors(model.fit(cluster="id", **QUICK)), errors(model.fit(**QUICK)))


def test_time_effects_keep_their_errors_by_unit_under_clusters_of_periods(frame):
    model = grouped(frame, 2)
    by_period, by_unit = (model.fit(cluster=x, **QUICK).std_error for x in ("t", None))
    assert np.all(by_period.time_effect >= by_unit.time_effect * (1 - 1e-9))


@pytest.mark.parametrize("options", [{}, {"slopes": "common"}, {"unit_effects": True}])
@pytest.mark.filterwarnings("ignore::hicksian.IdentificationWarning")
def test_each_units_rows_add_up_to_its_influence(options):
    frame = two_kinds().sample(frac=0.8, random_state=0)
    panel = hx.panel(frame.assign(weight=1 + frame.household % 3), "household", "month")
    model = hx.GroupedEffects(hx.share_formula(panel, "soda"), panel, 2, **options)
    fit = model.fit(weights="weight", **QUICK)
    effects = [
        hx.Elasticity("price_soda", by="group"),
        hx.Elasticity("price_soda", by="month"),
        hx.EquivalentVariation(
            "price_soda", 0.1, income_effect=(0, 1), by=hx.Quantiles("expenditure", 2)
        ),
    ]
    for result in (fit, *map(fit.effect, effects)):
        statistic = result.source.statistic(result.record)
        rows = statistic.rows()
        parts = pd.DataFrame(rows.influence(np.arange(len(rows.unit)))).groupby(rows.unit).sum()
        assert_allclose(parts, statistic.influence(), atol=1e-9)


@pytest.mark.filterwarnings("ignore:The weights")
def test_unequal_weights_do_not_make_the_lasso_select_noise():
    frame, truth = segmented(300, 4, active=2, terms=60, groups=1)
    weight = np.random.default_rng(0).lognormal(0, 1.2, 300)[frame.id]
    model = grouped(frame.assign(weight=weight, millions=1e6 * weight), 1)
    fit = model.fit(weights="weight", seed=1)
    assert_array_equal(fit.details.selected, truth.coef != 0)
    assert_allclose(model.fit(weights="millions", seed=1).summary(), fit.summary())


@pytest.mark.filterwarnings("ignore:The weights")
def test_unequal_weights_do_not_make_bic_add_groups():
    frame, _ = segmented(200, 10, 2, terms=5, groups=3)
    model = grouped(
        frame.assign(w=np.random.default_rng(0).lognormal(0, 1, 200)[frame.id]), [2, 3, 4]
    )
    assert model.fit(weights="w", **QUICK).diagnostics["groups"] == 3


def test_bootstraps_multiply_both_kinds_of_weight(frame):
    effect = grouped(frame, 2).fit(weights="weight", cluster="store", **QUICK).effect(SLOPE)
    drawn = effect.bootstrap(200, seed=1, workers=1)
    assert_allclose(errors(drawn), errors(effect), rtol=0.2)
    assert abs(drawn.draws.effect.mean() - values(effect).item()) < errors(effect).item() / 2


def test_a_unit_without_weight_is_dropped_everywhere(frame, tmp_path):
    model = grouped(frame.assign(weight=frame.weight * (frame.id > 9)), 2)
    with pytest.warns(hx.DataWarning, match="weight is zero"):
        fit = model.fit(weights="weight", **QUICK)
    expected = grouped(frame[frame.id > 9], 2).fit(weights="weight", **QUICK)
    assert fit.record.units_used == 140
    assert fit.by_unit().equals(expected.by_unit())
    assigned = model.assign(fit, hx.panel(frame.drop(columns="weight"), "id", "t")).membership
    assert_array_equal(assigned[10:], fit.estimate.membership)
    assert_allclose(model.simulate(fit, seed=1).truth.coef, fit.estimate.coef)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(hx.DataWarning, match="weight is zero"):
        loaded = hx.load(tmp_path / "fit.nc").effect(BY_SIZE)
    assert_allclose(loaded.summary(), expected.effect(BY_SIZE).summary())


@pytest.mark.filterwarnings("ignore:Clustered by town")
def test_a_group_in_few_clusters_or_on_few_heavy_units_warns(frame):
    model = grouped(frame.assign(heavy=1 + 99 * (frame.kind & (frame.id < 12))), 2)
    with pytest.warns(hx.HicksianWarning, match="weights in group 2 are so unequal"):
        model.fit(weights="heavy", **QUICK)
    town = np.where(frame.kind & (frame.id < 75), frame.id % 6, frame.id % 40)
    few = frame.assign(town=town)[~frame.kind | (frame.id < 75)]
    with pytest.warns(hx.HicksianWarning, match="group 2 lie in few of the clusters"):
        grouped(few, 2).fit(cluster="town", **QUICK)


@pytest.mark.bayesian
@pytest.mark.filterwarnings("ignore::hicksian.ConvergenceWarning")
def test_a_posterior_reweights_the_groups_and_warns_of_the_rest():
    model = grouped(surveyed_segments(300), 2)
    posterior = model.sample(150, 1, seed=1, tune=50, workers=1)
    found = posterior.effect(SLOPE, weights="weight")
    expected = model.fit(weights="weight", **QUICK).effect(SLOPE)
    assert_allclose(values(found), values(expected), atol=0.025)
    assert_allclose(errors(found), errors(expected), rtol=0.2)
    assert values(found).item() > values(posterior.effect(SLOPE)).item() + 0.05

    model = grouped(surveyed_segments(300, related=0.2), 2)
    posterior = model.sample(150, 1, seed=1, tune=50, workers=1)
    with pytest.warns(hx.IdentificationWarning, match=r"by \+0\.\d+\. Use fit\(weights='weight'\)"):
        posterior.effect(SLOPE, weights="weight")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hicksian.HicksianWarning")
def test_weighted_intervals_cover_under_shocks_by_store_and_period():
    covered = []
    for seed in range(200):
        model = grouped(surveyed_segments(150, 20, seed, related=0.1, shocks="store t"), 2)
        fit = model.fit(weights="weight", cluster=("store", "t"), **QUICK | {"rounds": 0})
        found = fit.summary().iloc[0], fit.effect(SLOPE).summary().iloc[0]
        covered.append(
            [x.lower < truth < x.upper for x, truth in zip(found, (1, 1.6), strict=True)]
        )
    assert np.all(np.mean(covered, axis=0) > 0.9)
