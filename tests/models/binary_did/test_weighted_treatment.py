import numpy as np
import pytest
from designs.surveys import ATT, surveyed_treatment
from designs.treatments import did, endogenous, taxed
from households import numbers
from numpy.testing import assert_allclose
from scipy.special import ndtr
from surveyed import coverage, repeated, with_counts
from twins import short_chains

import hicksian as hx
from hicksian.models.binary_did.effects import on_weights
from hicksian.models.binary_did.questions import LatentLaw

METHODS = ("semiparametric", "nonparametric", "parametric", "linear", "probit")
AVERAGE = hx.Contrast("d", base=0, to=1)


@pytest.fixture(scope="module")
def frame():
    frame = with_counts(surveyed_treatment(2000, by_store=0.5))
    rng = np.random.default_rng(1)
    week = rng.integers(15, size=len(frame)) + 15 * frame.t
    return frame.assign(week=week, x=rng.normal(size=len(frame)) + frame["count"] / 2)


@pytest.mark.parametrize("method", METHODS)
def test_whole_weights_give_the_repeated_units_with_the_errors_of_a_survey(frame, method):
    model, copies = (did(each, at=[-1, 1], index="x") for each in (frame, repeated(frame)))
    weighted, plain = model.fit(method, weights="count"), copies.fit(method, cluster="origin")
    # The bandwidths and the damping count the copies as new units.
    is_smooth = method in METHODS[:2]
    pairs = [(weighted, plain), (model.distributions(weighted), copies.distributions(plain))]
    effects = [hx.Contrast("d", base=0, to=1, by=hx.Quantiles("x", 2))]
    if method != "linear":
        effects.append(hx.Distribution(quantiles=[0.5]))
    pairs += [(weighted.effect(each), plain.effect(each)) for each in effects]
    for ours, theirs in pairs:
        (estimate, error), (expected, expected_error) = numbers(ours).T, numbers(theirs).T
        assert np.all(abs(estimate - expected) <= (0.45 if is_smooth else 1e-3) * error)
        has_bandwidth = is_smooth | ours.summary().index.str.contains("%")
        assert np.all(abs(error / expected_error - 1) < np.where(has_bandwidth, 0.2, 0.02))


def test_a_control_that_weighs_more_moves_the_trend_by_as_much_more(frame):
    result = did(frame, at=[0.0]).fit(weights="count")
    statistic = result.source.statistic(result.record)
    units = frame[frame.t == 0]
    heavy = np.flatnonzero(~units.d & (units["count"] >= 3))[:40]
    steps = 1e-3 * np.eye(len(units))[heavy]
    moved = (statistic.reweighted(1 + steps) - statistic.reweighted(1 - steps))[:, 0] / 2e-3
    assert_allclose(np.polyfit(statistic.influence()[heavy, 0] / len(units), moved, 1)[0], 1, 0.1)


def test_the_latent_law_is_weighted_too():
    frame = taxed("2", 4000)
    frame = with_counts(frame.assign(w=frame.id % 4 + 1))
    frame = frame.assign(x=frame["count"] + frame.id % 3)
    frame = frame.assign(z=frame.z + frame.x / 2)
    model, copies = (did(each, index="x") for each in (frame, repeated(frame)))
    weighted = model.latent(model.fit("parametric", weights="count"))
    plain = copies.latent(copies.fit("parametric", cluster="origin"))
    assert_allclose(numbers(weighted), numbers(plain), rtol=0.01)


def test_a_control_function_is_weighted_too():
    frame = endogenous(1500)[0]
    frame = with_counts(frame.assign(w=np.exp(frame.groupby("id").cost.transform("mean"))))
    weighted = did(frame, instrument="cost").fit("parametric", weights="count")
    plain = did(repeated(frame), instrument="cost", at=weighted.model.at).fit(
        "parametric", cluster="origin"
    )
    assert_allclose(numbers(weighted), numbers(plain), rtol=5e-3, atol=1e-6)
    strengths = [each.diagnostics["first_stage_f"] for each in (weighted, plain)]
    assert_allclose(*strengths, rtol=2e-3)


@pytest.mark.parametrize("cluster", ["store", "week", ("store", "week"), ("id", "week")])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.filterwarnings("ignore:Clustered by week")
def test_the_linear_baseline_is_pyfixests(frame, weights, cluster):
    import pyfixest

    names = cluster if isinstance(cluster, str) else "+".join(cluster)
    table = frame.assign(y=frame.y * 1.0, d=frame.d * 1.0)
    peer = pyfixest.feols("y ~ d * t + z", table, {"CRV1": names}, weights=weights)
    ours = did(frame).fit("linear", weights=weights, cluster=cluster).summary().loc["att"]
    expected = [peer.coef()["d:t"], peer.se()["d:t"], *peer.confint().loc["d:t"]]
    assert_allclose(ours, expected, rtol=1e-6)


@pytest.mark.parametrize("method", ["parametric", "probit"])
def test_rows_add_up_to_their_units(method):
    story = did(endogenous(800)[0], instrument="cost", at=[0.0]).story
    [estimator] = [each() for each in hx.BinaryDiD.estimators if each.name == method]
    statistic = estimator.answer(story, story.question())
    by_row = statistic.rows().influence(np.arange(1600)).reshape(800, 2, -1)
    assert_allclose(by_row.sum(axis=1), statistic.influence(), atol=0.02)
    assert np.all(by_row.std(axis=0) > 0.1)


def test_scale_zeros_bootstraps_and_files(frame, tmp_path):
    frame = frame.assign(w=frame.w * (frame.id >= 100), large=frame.w * 1e9)
    with pytest.warns(hx.DataWarning, match="Dropped 200 rows where w is zero"):
        result = did(frame, at=[0.0]).fit(weights="w", cluster="store")
    rest = did(frame[frame.id >= 100], at=[0.0]).fit(weights="large", cluster="store")
    assert_allclose(numbers(result), numbers(rest), rtol=1e-6)
    assert (result.record.units_used, result.record.rows_dropped) == (1900, {"w is zero": 200})
    draws = result.bootstrap(100, seed=1, workers=1).draws.att
    assert abs(draws.mean() - result.estimate.att) < 0.4 * result.std_error.att
    assert 0.75 < draws.std() / result.std_error.att < 1.25
    result.save(tmp_path / "fit.nc")
    with pytest.warns(hx.DataWarning, match="w is zero"):
        again = hx.load(tmp_path / "fit.nc").effect(AVERAGE)
    assert_allclose(numbers(again), numbers(result)[:1])


def test_the_weight_of_an_arm_as_a_whole_plays_no_part(frame):
    model = did(frame.assign(v=frame.w * np.where(frame.d, 1e-3, 1)), at=[0.0])
    assert_allclose(numbers(model.fit(weights="v")), numbers(model.fit(weights="w")), rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.assign(w=f.w + f.t), {"weights": "w"}, "changes within"),
        (lambda f: f.assign(w=-f.w), {"weights": "w"}, "negative"),
        (lambda f: f.assign(w=f.w * f.d), {"weights": "w"}, "control arm is empty"),
        (lambda f: f, {"weights": [1, 2]}, "name of a column"),
        (lambda f: f, {"cluster": "week"}, "rows together"),
        (lambda f: f, {"method": "linear", "cluster": "t"}, "lies in one t"),
        (lambda f: f.assign(city=f.store * ~f.d + f.d), {"cluster": "city"}, "treated arm lies"),
    ],
)
def test_bad_weights_and_clusters_are_refused(frame, change, options, message):
    with pytest.raises(hx.HicksianError, match=message):
        did(change(frame)).fit(**options)


@pytest.mark.filterwarnings("ignore:Clustered by", "ignore:The 23 clusters")
def test_an_arm_that_rests_on_little_warns(frame):
    city = np.where(frame.d, frame.store % 6, frame.store)
    heavy = np.where(frame.id < 10, 500, 1)
    model = did(frame.assign(city=city, east=frame.store < 8), at=[0.0])
    with pytest.warns(hx.HicksianWarning, match="treated arm counts as only 3 clusters"):
        assert any("only 3" in note for note in model.fit(cluster="city").notes)
    with pytest.warns(hx.HicksianWarning, match="of a subgroup counts as only 4 clusters"):
        model.fit(cluster="store").effect(hx.Contrast("d", base=0, to=1, by="east"))
    with pytest.warns(hx.HicksianWarning, match="weights are so unequal"):
        did(frame.assign(w=heavy), at=[0.0]).fit("linear", weights="w")


def test_an_instrument_is_judged_by_its_clusters():
    frame = surveyed_treatment(4000)
    rng = np.random.default_rng(0)
    cost, shock = rng.normal(size=(2, 40, 2))[:, frame.store, frame.t]
    model = did(frame.assign(cost=cost, z=frame.z + 0.3 * cost + shock), instrument="cost")
    assert model.fit("linear").diagnostics["first_stage_f"] > 10
    with pytest.warns(hx.HicksianWarning, match="instrument is weak"):
        assert model.fit("linear", cluster="store").diagnostics["first_stage_f"] < 10


@pytest.mark.bayesian
@short_chains
def test_a_posterior_averages_by_the_weights_and_warns_when_that_is_not_enough():
    frame = surveyed_treatment(6000)
    later = frame.groupby("id").z.transform("last")
    frame = frame.assign(high=1.0 * (later > 1.5))
    model = did(frame, at=[0.0])
    posterior = model.sample(40, 1, 1, tune=60)
    found = posterior.effect(AVERAGE, population=False, weights="high").draws.effect.values[0]
    z = frame.query("d and t == 1 and high == 1").z
    each = did(frame, at=np.quantile(z, (np.arange(200) + 0.5) / 200))
    curve = each.story.answers(each.story.question(), posterior.draws).catt
    assert_allclose(found, curve.mean("at").values[0], atol=1e-3)
    assert abs(found.mean() - posterior.estimate.att) > 0.02
    with pytest.warns(hx.HicksianWarning, match=r"fit\(weights='w'\)"):
        notes = posterior.effect(AVERAGE, weights="w").notes
    assert any(isinstance(note, hx.notes.InformativeWeights) for note in notes)


@pytest.mark.bayesian
@short_chains
def test_a_posteriors_latent_law_is_at_the_weighted_mean_of_the_covariates():
    frame = surveyed_treatment(1500, drawn=0.5)
    x = np.random.default_rng(0).normal(size=1500)[frame.id]
    frame = frame.assign(x=x, z=frame.z + x, w=ndtr(2 * x))
    posterior = did(frame, at=[0.0], index="x").sample(40, 1, 1, tune=60)
    plain, weighted = (posterior.effect(LatentLaw(), weights=w).estimate for w in (None, "w"))
    treated = frame[frame.d]
    moved = np.average(treated.x, weights=treated.w) - treated.x.mean()
    assert_allclose((weighted - plain)["mean"], [moved, 0, 0], atol=0.15)


@pytest.mark.long
def test_intervals_cover_and_harmless_weights_seldom_warn():
    def fit(seed):
        model = did(surveyed_treatment(2000, seed, by_store=0.6), at=[0.0])
        return model.fit(weights="w", cluster="store")

    def warns(seed):
        story = did(surveyed_treatment(2000, seed, drawn=0.5)).story
        story = story.with_units(story.units.weighted_by("w"))
        return bool(on_weights(story, story.question(AVERAGE), "w"))

    assert coverage(fit, [ATT], 150) >= 0.9
    assert sum(map(warns, range(150))) <= 5
