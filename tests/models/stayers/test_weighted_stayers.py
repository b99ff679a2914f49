import numpy as np
import pytest
from consumers import stayers
from designs.surveys import EFFECT_SD, MEAN_EFFECT, surveyed_stayers
from households import numbers
from numpy.testing import assert_allclose
from surveyed import coverage, repeated, with_counts
from twins import short_chains

import hicksian as hx
from hicksian.models.stayers.weights_check import on_weights

WIDTHS = (0.1, 0.3, 0.6, 0.3)
FORMULA = "y ~ log(budget) + c"
ELASTICITY = hx.Elasticity("budget", outcome="quantity")


def with_budget(frame):
    return with_counts(frame).assign(budget=np.exp(frame.x))


@pytest.fixture(scope="module")
def frame():
    return with_budget(surveyed_stayers(3000, periods=3))


@pytest.mark.parametrize("noise", ["common", "local"])
def test_whole_weights_give_the_repeated_units_with_the_errors_of_a_survey(frame, noise):
    model, copies = (stayers(x, FORMULA, [0.3, 0.7], noise=noise) for x in (frame, repeated(frame)))
    weighted = model.fit(bandwidths=WIDTHS, weights="count")
    plain = copies.fit(bandwidths=WIDTHS, cluster="origin")
    assert_allclose(numbers(weighted), numbers(plain), rtol=1e-3)
    # The kernel regression's bandwidth counts the copies as new units.
    effect = hx.Distribution(ELASTICITY)
    assert_allclose(numbers(weighted.effect(effect)), numbers(plain.effect(effect)), rtol=5e-3)
    ours, theirs = (m.density(r, joint=True) for m, r in ((model, weighted), (copies, plain)))
    assert_allclose(ours, theirs, rtol=0.06)


def test_a_sloping_mean_is_taken_out_under_the_weights(frame):
    frame = frame.assign(y=frame.y + 8 * frame.x**2)
    model, copies = (stayers(x, "y ~ x + c", 0.7, noise="local") for x in (frame, repeated(frame)))
    weighted = model.fit(bandwidths=WIDTHS, weights="count")
    plain = copies.fit(bandwidths=WIDTHS, cluster="origin")
    assert_allclose(numbers(weighted), numbers(plain), rtol=5e-3)


@pytest.mark.parametrize("cluster", ["store", "t", ("id", "t")])
@pytest.mark.filterwarnings("ignore:Clustered by t")
def test_the_controls_are_pyfixests_in_first_differences_among_stayers(cluster):
    import pyfixest

    frame = surveyed_stayers(400, periods=16)
    result = stayers(frame, "y ~ x + c", 0.5).fit(bandwidths=WIDTHS, weights="w", cluster=cluster)
    changes = frame.assign(**frame.groupby("id")[["y", "x", "c"]].diff()).query("abs(x) <= 0.1")
    names = [cluster] if isinstance(cluster, str) else list(cluster)
    plain = pyfixest.ssc(k_adj=False, G_adj=False)
    vcov = {"CRV1": "+".join(names)}
    peer = pyfixest.feols("y ~ x + c | t", changes, vcov, weights="w", ssc=plain)
    count = changes[names].nunique().min()
    assert result.diagnostics["clusters"] == count
    expected = [peer.coef()["c"], peer.se()["c"] * np.sqrt(count / (count - 1))]
    assert_allclose(numbers(result)[2], expected, rtol=1e-6)
    assert result.std_error.control[1:].min() > 0.01  # each period's own drift


def test_rows_add_up_to_their_units(frame):
    result = stayers(frame, FORMULA, 0.5).fit(weights="w")
    for each in (result, result.effect(hx.Distribution(ELASTICITY))):
        statistic = each.source.statistic(each.record)
        rows = statistic.rows()
        sums = np.zeros_like(statistic.influence())
        np.add.at(sums, rows.unit, rows.influence(np.arange(len(rows.unit))))
        assert_allclose(sums, statistic.influence(), atol=1e-9)


def test_scale_zeros_bootstraps_and_files(frame, tmp_path):
    frame = frame.assign(w=frame.w * (frame.id >= 100), small=frame.w * 1e-9)
    with pytest.warns(hx.DataWarning, match="where w is zero"):
        result = stayers(frame, FORMULA, 0.5).fit(weights="w", cluster="store")
    rest = stayers(frame[frame.id >= 100], FORMULA, 0.5).fit(weights="small", cluster="store")
    assert_allclose(numbers(result), numbers(rest), rtol=1e-5)
    assert (result.record.units_used, result.record.rows_dropped) == (2900, {"w is zero": 300})
    draws = result.bootstrap(60, seed=1, workers=1).draws["mean"]
    assert abs(draws.mean() - result.estimate["mean"]) < 0.5 * result.std_error["mean"]
    assert 0.7 < draws.std() / result.std_error["mean"] < 1.3
    result.save(tmp_path / "fit.nc")
    with pytest.warns(hx.DataWarning, match="w is zero"):
        again = hx.load(tmp_path / "fit.nc").effect(ELASTICITY)
    assert_allclose(numbers(again), numbers(result.effect(ELASTICITY)))


def test_a_point_whose_movers_all_weigh_little_keeps_its_estimate(frame):
    first = frame.groupby("id").x.transform("first")
    frame = frame.assign(w=np.where(first < 0.9, 1e-4, 1.0))[frame.t < 2]
    model = stayers(frame, "y ~ x + c", 0.2, noise="local")
    weighted, plain = (model.fit(bandwidths=WIDTHS, weights=w).estimate for w in ("w", None))
    assert_allclose([weighted["mean"], weighted["sd"]], [plain["mean"], plain["sd"]], atol=0.05)


@pytest.mark.filterwarnings("ignore:Clustered by")
def test_a_point_that_rests_on_little_warns(frame):
    midpoint = frame.groupby("id").x.transform("mean")
    town = np.where(abs(midpoint - 0.5) < 0.6, frame.id % 3, 3 + frame.id % 50)
    model = stayers(frame.assign(town=town, w=np.where(frame.id % 40, 1, 60)), FORMULA, 0.5)
    with pytest.warns(hx.HicksianWarning) as caught:
        model.fit(cluster="town")
    assert any("few clusters (3 at 0.5)" in str(each.message) for each in caught)
    with pytest.warns(hx.HicksianWarning, match="weights are unequal"):
        model.fit(weights="w")


def test_store_weeks_that_set_the_regressor_are_not_independent():
    frame = surveyed_stayers(2400, periods=4, drawn=0.5)
    rng = np.random.default_rng(0)
    store = frame.id % 300
    x = rng.normal(0.5, 0.5, (300, 4))[store, frame.t]
    frame = frame.assign(x=x, y=x * frame.w + frame.c / 10, store=store, cell=4 * store + frame.t)
    model = stayers(frame, at=0.5)
    with pytest.warns(hx.HicksianWarning, match="moves alike within each cell"):
        model.fit(cluster=("id", "cell"))
    assert_allclose(
        numbers(model.fit(cluster=("store", "cell"))), numbers(model.fit(cluster="store"))
    )


def test_a_trend_takes_weights_and_clusters_of_whole_units():
    frame = with_counts(surveyed_stayers(3000, periods=4))
    x = frame.groupby(["id", frame.t // 2]).x.transform("first")
    frame = frame.assign(x=x, y=x * frame.t * frame["count"] + frame.c / 30)
    model, copies = (stayers(each, at=0.5, trend="slope") for each in (frame, repeated(frame)))
    weighted = model.fit(bandwidths=WIDTHS, weights="count")
    plain = copies.fit(bandwidths=WIDTHS, cluster="origin")
    assert_allclose(numbers(weighted), numbers(plain), rtol=1e-3)
    with pytest.raises(hx.OptionError, match="rows together"):
        model.fit(cluster="t")


@pytest.mark.bayesian
@pytest.mark.long
@short_chains
def test_a_posterior_divides_by_the_weighted_level_and_warns_when_that_is_not_enough():
    frame = with_budget(surveyed_stayers(3000))
    rich = frame.id % 2
    frame = frame.assign(y=frame.y + 10 * rich, rich=rich)
    posterior = stayers(frame, FORMULA, 0.5).sample(40, 1, 1, tune=80)
    found = posterior.effect(ELASTICITY, weights="rich").estimate.effect
    level = frame.query("rich == 1 and abs(x - 0.5) < 0.1").y.mean()
    assert_allclose(found, posterior.estimate["mean"] / level, rtol=0.01)
    with pytest.warns(hx.HicksianWarning, match=r"they move mean.*fit\(weights='w'\)"):
        posterior.effect(ELASTICITY, weights="w")


def test_weights_that_cannot_be_checked_say_so(frame):
    story = stayers(frame, FORMULA, 0.5).story
    [note] = on_weights(story, 1.0 * (np.arange(3000) < 12), "few", True)
    assert "too few to check" in note


@pytest.mark.long
def test_intervals_cover_and_harmless_weights_seldom_warn():
    def by_store(seed):
        model = stayers(surveyed_stayers(4000, seed, by_store=0.5), "y ~ x + c", 0.5)
        return model.fit(weights="w", cluster="store")

    def by_period(seed):
        frame = surveyed_stayers(200, seed, drawn=0.5, periods=21, by_period=0.4)
        return stayers(frame.assign(y=frame.y - 0.3 * frame.c), at=0.5).fit(cluster=("id", "t"))

    def warns(seed):
        story = stayers(surveyed_stayers(3000, seed, drawn=0.5), "y ~ x + c", 0.5).story
        return bool(on_weights(story, story.design.rows.unit_weights("w"), "w", True))

    assert np.all(coverage(by_store, [MEAN_EFFECT, np.hypot(EFFECT_SD, 0.5)], 300) >= 0.89)
    assert coverage(by_period, [MEAN_EFFECT], 40) >= 0.85
    assert sum(map(warns, range(100))) <= 4
