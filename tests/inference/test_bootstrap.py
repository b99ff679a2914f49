import numpy as np
import pandas as pd
import pytest
import xarray as xr
from households import SLOPES, households, model_of, numbers
from numpy.testing import assert_allclose
from scipy import stats
from twins import slow

import hicksian as hx

SURPLUS = hx.EquivalentVariation("price_soda", rise=0.1)


def skewed(seed, units):
    """Exact unit slopes with an exponential distribution, so the estimate is their mean."""
    slopes = np.random.default_rng(seed).exponential(size=units)
    unit, x = np.indices((units, 2)).reshape(2, -1)
    frame = pd.DataFrame({"household": unit, "month": x, "x": x, "y": slopes[unit] * x})
    return slopes, model_of(frame, "y ~ x").fit()


def test_bca_matches_scipy():
    slopes, result = skewed(0, 25)
    bootstrap = result.bootstrap(20_000, seed=1)
    earlier = stats.bootstrap([slopes], np.mean, n_resamples=2)
    earlier.bootstrap_distribution = bootstrap.draws.coef.values[0, :, 1]
    for interval in ("bca", "percentile"):
        peer = stats.bootstrap(
            [slopes], np.mean, n_resamples=0, bootstrap_result=earlier, method=interval
        )
        assert_allclose(
            bootstrap.summary(interval=interval).iloc[1, 2:], peer.confidence_interval, rtol=1e-4
        )
    chosen = result.bootstrap(20_000, seed=1, interval="bca")
    pd.testing.assert_frame_equal(chosen.summary(), bootstrap.summary(interval="bca"))


@pytest.mark.long
def test_bca_covers_a_skewed_mean_on_both_sides():
    misses = {"bca": [], "percentile": []}
    for seed in range(600):
        bootstrap = skewed(seed, 40)[1].bootstrap(499, seed=seed)
        for interval, found in misses.items():
            lower, upper = bootstrap.interval(0.9, interval)
            found.append([lower.coef[1] > 1, upper.coef[1] < 1])
    bca, percentile = (np.mean(found, axis=0) for found in misses.values())
    assert 0.86 <= 1 - bca.sum() <= 0.93
    assert np.ptp(bca) < np.ptp(percentile)


def test_multiplier_draws_have_the_sandwich_covariance(model):
    result = model.fit("fixed_effects", weights="weight")
    draws = result.bootstrap(40_000, "multiplier", seed=1).draws.coef[0]
    scale = np.outer(result.std_error.coef, result.std_error.coef)
    assert_allclose(np.cov(draws.T) / scale, result.details.covariance / scale, atol=0.025)


@pytest.mark.long
def test_parametric_intervals_cover():
    def covered(seed):
        result = model_of(households(60, (3, 8), seed)).fit()
        table = result.bootstrap(24, "parametric", seed=seed, workers=1).summary(0.8, "normal")[1:]
        return (table.lower < SLOPES) & (table.upper > SLOPES)

    assert 0.69 <= np.mean([covered(seed) for seed in range(45)]) <= 0.88


@pytest.mark.long
def test_parametric_draws_follow_the_story_where_the_cluster_bootstrap_follows_the_data():
    frame = households(300, periods=(8, 8), stuck=0, slope_sd=0.001, noise_sd=0.005)
    noisy = frame.weight == 3
    frame["price_soda"] **= np.where(noisy, 3.0, 1.0)
    frame["share_soda"] = 0.3 + np.random.default_rng(0).normal(0, np.where(noisy, 0.005, 0.05))
    result = model_of(frame).fit("fixed_effects")
    cluster, parametric = (
        result.bootstrap(150, kind, seed=1) for kind in ("cluster", "parametric")
    )
    assert parametric.std_error.coef[1] > 1.4 * cluster.std_error.coef[1]


@pytest.mark.long
def test_a_simultaneous_band_holds_the_whole_curve():
    inside = {"simultaneous": [], "percentile": []}
    for seed in range(200):
        path = model_of(households(200, (3, 6), seed)).penalty_path([1e-4, 3e-3, 0.1, 3.0])
        bootstrap = path.bootstrap(299, "multiplier", seed=seed)
        for interval, found in inside.items():
            lower, upper = (end.coef[:, 1:] for end in bootstrap.interval(0.9, interval))
            found.append(((lower < SLOPES) & (upper > SLOPES)).all("penalty"))
    assert 0.865 <= np.mean(inside["simultaneous"]) <= 0.935
    assert np.mean(inside["percentile"]) < 0.82
    assert (
        "simultaneous band"
        in bootstrap.plot(interval="simultaneous").legends[0].texts[0].get_text()
    )


def test_a_band_over_independent_groups_is_sidaks(model):
    effect = model.fit().effect(hx.Elasticity("price_soda", by="weight"))
    table = effect.bootstrap(40_000, "multiplier", seed=1).summary(interval="simultaneous")
    expected = stats.norm.ppf((1 + 0.95 ** (1 / 3)) / 2)
    assert_allclose((table.upper - table.estimate) / table.std_error, expected, rtol=0.01)


@pytest.mark.parametrize("kind", ["cluster", "bayesian", "multiplier", slow("parametric")])
def test_one_worker_two_and_dask_give_identical_draws(model, client, kind):
    effect, draws = model.fit().effect(SURPLUS), 20 if kind == "parametric" else 300
    one, two, there = (
        effect.bootstrap(draws, kind, seed=1, **where)
        for where in ({"workers": 1}, {"workers": 2}, {"executor": client})
    )
    xr.testing.assert_identical(one.draws, two.draws)
    xr.testing.assert_identical(one.draws, there.draws)
    assert_allclose(
        numbers(model.fit().bootstrap(draws, kind, seed=1).effect(SURPLUS)), numbers(one)
    )


def test_intervals_that_do_not_apply_are_refused(model):
    result = model.fit()
    with pytest.raises(hx.OptionError, match="kind='cluster'"):
        result.bootstrap(20, "bayesian").summary(interval="bca")
    with pytest.raises(hx.OptionError, match="need draws"):
        result.summary(interval="simultaneous")
    with pytest.raises(hx.IdentificationError, match="does not suit instruments"):
        model.fit("pooled", instruments="log(price_soda) ~ cost").bootstrap(kind="parametric")
