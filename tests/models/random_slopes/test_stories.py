"""Censored and heavy-tailed outcomes, instruments, and the priors behind the ridge's relatives."""

import numpy as np
import pandas as pd
import pytest
from households import FORMULA, by_household, households, model_of, regressors
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp
from stories import INSTRUMENTS, slopes, with_zeros
from twins import assert_converged, few_draws, short_chains

import hicksian as hx

pytestmark = pytest.mark.bayesian
FLAT = hx.priors.Flat()


def censored_truth(frame, truth, rise):
    """Each household's mean change in its censored share, by simulating the noise."""
    unit = frame.household.to_numpy() - 1
    coef = np.column_stack([truth.unit_constant, truth.unit_coef])[unit]
    latent = np.vecdot(regressors(frame), coef)
    latent = latent + truth.noise_sd.item() * stats.norm.ppf(np.arange(0.5, 400) / 400)[:, None]
    change = (latent + coef[:, 1] * np.log1p(rise)).clip(0) - latent.clip(0)
    return pd.Series(change.mean(axis=0)).groupby(unit).mean().mean()


def test_the_censored_story_finds_what_the_normal_one_misses():
    frame = with_zeros(600, periods=(4, 10))
    model = model_of(frame, likelihood="censored")
    values = {"coef": [-0.2, 0.05, 0.0], "slope_sd": 0.05, "noise_sd": 0.1}
    data, truth = model.simulate(values | {"level": 0.03, "level_sd": 0.1}, seed=1)
    assert 0.3 < (data.share_soda == 0).mean() < 0.5
    with few_draws():
        posterior = model.with_data(data).sample(400, 2, seed=1, workers=1)
    assert_converged(posterior)
    for name, estimate in posterior.estimate.items():
        assert np.all(abs(estimate - truth[name]) < 3.5 * posterior.std_error[name]), name
    normal = hx.RandomSlopes(FORMULA, data).sample(seed=1)
    assert normal.estimate.coef[0] > -0.14
    effect = posterior.effect(hx.Contrast("price_soda", rise=0.3), population=False)
    gap = effect.estimate.effect - censored_truth(frame, truth, 0.3)
    assert abs(gap) < 3 * effect.std_error.effect
    check = hx.posterior_predictive(posterior, draws=20, seed=1).summary().loc["part that is zero"]
    assert check.simulated == pytest.approx(check.observed, abs=0.03)


def test_censored_welfare_starts_from_what_was_spent():
    """The zeros here come from small budgets, which the story does not know."""
    frame = households(300, (6, 10))
    frame["share_soda"] *= frame.expenditure > frame.expenditure.quantile(0.3)
    tax = hx.EquivalentVariation("price_soda", 0.001)
    with few_draws():
        posterior = model_of(frame, likelihood="censored").sample(200, 2, seed=1, tune=100)
    spent = (frame.share_soda * frame.expenditure).groupby(frame.household).mean().mean()
    for population in (True, False):
        effect = posterior.effect(tax, population)
        assert effect.estimate.effect == pytest.approx(0.001 * spent, rel=0.01)


@pytest.mark.parametrize(
    ("likelihood", "options"),
    [("censored", {}), ("student_t", {}), ("normal", {"constants": "pooled"})],
)
def test_a_units_likelihood_is_its_integral_over_level_and_slope(likelihood, options):
    import xarray as xr

    frame = with_zeros(30)
    model = model_of(frame, "share_soda ~ log(price_soda)", likelihood=likelihood, **options)
    value = {"slope_sd": 0.1, "noise_sd": 0.05, "level": 0.03, "level_sd": 0.08, "nu": 4.0}
    draws = xr.Dataset(value | {"coef": ("term", [-0.05])}).expand_dims(chain=1, draw=1)
    result = hx.Result.from_estimates(draws.isel(chain=0, draw=0), draws=draws, kind="posterior")
    found = model.story.log_likelihood(result)(slice(None))[:, 0]

    level, slope = np.meshgrid(np.linspace(-0.8, 0.8, 401), np.linspace(-0.65, 0.55, 121))
    prior = stats.norm.logpdf(slope, -0.05, 0.1) + np.log(0.004 * 0.01)
    expected = []
    for rows in by_household(frame):
        x = np.log(rows.price_soda.to_numpy())
        x = x - (np.log(frame.price_soda).mean() if options else x.mean())
        y = rows.share_soda.to_numpy()
        centre = level[..., None] + slope[..., None] * x
        if likelihood == "student_t":
            density = stats.t.logpdf(y, 4, centre, 0.05).sum(axis=-1) + np.log(len(y)) / 2
        else:
            by_row = stats.norm.logpdf(y, centre, 0.05)
            if likelihood == "censored":
                by_row = np.where(y == 0, stats.norm.logcdf(0, centre, 0.05), by_row)
            density = by_row.sum(axis=-1) + stats.norm.logpdf(level, 0.03, 0.08)
        expected.append(logsumexp(density + prior))
    assert_allclose(found, expected, atol=1e-4 if options else 0.15)
    assert np.mean(found - expected) == pytest.approx(0, abs=0.02)


def test_a_censored_story_refuses_negative_outcomes_and_unlike_comparisons():
    with pytest.raises(hx.DataError, match="share_soda is negative in"):
        slopes(households(20).eval("share_soda = share_soda - 0.3"), likelihood="censored")
    censored = slopes(with_zeros(), likelihood="censored")
    with few_draws():
        results = {"a": censored.sample(60, 2, tune=20), "b": slopes(with_zeros()).sample(60, 2)}
    with pytest.raises(hx.OptionError, match="probability in place of a density"):
        hx.loo(results)
    with pytest.raises(hx.IdentificationError, match="another likelihood="):
        censored.fit().bootstrap(kind="parametric")


def test_a_saved_censored_posterior_gives_the_same_effects(tmp_path):
    with few_draws():
        posterior = slopes(with_zeros(), likelihood="censored").sample(30, 2, seed=1, tune=20)
    posterior.save(tmp_path / "a.nc")
    effect = hx.Elasticity("price_soda")
    loaded = hx.load(tmp_path / "a.nc")
    assert loaded.effect(effect).summary().equals(posterior.effect(effect).summary())
    posterior.save(tmp_path / "b.nc", data=False)
    assert "unit" not in hx.load(tmp_path / "b.nc").draws.dims


def test_no_spread_of_slopes_gives_fixed_effects_and_a_vast_one_the_mean_group():
    model = model_of(households(60, (6, 10), stuck=0))
    for method, slope_sd in {"fixed_effects": 1e-7, "mean_group": 1e3}.items():
        posterior = model.sample(10, priors={"coef": FLAT, "slope_sd": slope_sd, "noise_sd": 0.03})
        assert_allclose(posterior.estimate.coef, model.fit(method).estimate.coef[1:], rtol=1e-5)


def test_known_scales_give_swamys_weighted_average():
    frame = households(60, (6, 10), stuck=0)
    weights, own = [], []
    for rows in by_household(frame):
        x = regressors(rows)[:, 1:] - regressors(rows)[:, 1:].mean(axis=0)
        own.append(np.linalg.lstsq(x, rows.share_soda)[0])
        weights.append(np.linalg.inv(0.04**2 * np.eye(3) + 0.03**2 * np.linalg.inv(x.T @ x)))
    expected = np.linalg.solve(sum(weights), sum(w @ b for w, b in zip(weights, own, strict=True)))
    model = model_of(frame)
    posterior = model.sample(10, priors={"coef": FLAT, "slope_sd": 0.04, "noise_sd": 0.03})
    assert_allclose(posterior.estimate.coef, expected, rtol=1e-8)


def test_with_the_scales_learnt_the_posterior_is_near_swamys_estimate():
    """Swamy's also pools the constants, and estimates a whole covariance of the slopes."""
    model = model_of(households(150, (40, 50), stuck=0))
    swamy = model.fit("swamy")
    gap = model.sample(seed=1).estimate.coef - swamy.estimate.coef
    assert np.all(abs(gap) < 0.3 * swamy.std_error.coef)


@pytest.mark.long
@short_chains
def test_no_spread_of_slopes_or_constants_gives_pooled_least_squares():
    model = model_of(households(60), constants="pooled")
    priors = {"coef": FLAT, "level": FLAT, "slope_sd": 1e-7, "level_sd": 1e-7}
    posterior = model.sample(1000, 2, seed=1, priors=priors)
    pooled, within = (model.fit(x).estimate.coef for x in ("pooled", "fixed_effects"))
    assert np.all(abs(posterior.estimate.coef - pooled) < 0.1 * posterior.std_error.coef)
    assert np.any(abs(posterior.estimate.coef - within) > posterior.std_error.coef)


def endogenous(units=300):
    model = model_of(households(units, (4, 10), stuck=0))
    values = {"coef": [-0.1, 0.02, 0.0], "slope_sd": 0.02, "noise_sd": 0.02, "endogeneity": 0.15}
    values |= {"first_stage": [[0.0, 0.0, 0.4, 0.2]], "first_stage_sd": 0.2}
    return model.simulate(values, seed=1, instruments=INSTRUMENTS)


def test_simulated_endogeneity_fools_least_squares_but_not_the_instruments():
    model = hx.RandomSlopes(FORMULA, endogenous().data)
    assert model.fit("fixed_effects").estimate.coef[1] > -0.06
    fit = model.fit("fixed_effects", instruments=INSTRUMENTS)
    assert abs(fit.estimate.coef[1] + 0.1) < 3 * fit.std_error.coef[1]


@pytest.mark.long
@short_chains
def test_the_twin_with_instruments_agrees_with_two_stage_least_squares(tmp_path):
    data, truth = endogenous()
    model = hx.RandomSlopes(FORMULA, data)
    posterior = model.sample(500, 2, seed=1, instruments=INSTRUMENTS)
    assert_converged(posterior)
    for name, estimate in posterior.estimate.items():
        assert np.all(abs(estimate - truth[name]) < 3.5 * posterior.std_error[name]), name
    effect = hx.Elasticity("price_soda")
    ours = posterior.effect(effect).summary().iloc[0]
    theirs = model.fit("fixed_effects", instruments=INSTRUMENTS).effect(effect).summary().iloc[0]
    assert abs(ours.estimate - theirs.estimate) < 0.7 * theirs.std_error
    assert ours.std_error == pytest.approx(theirs.std_error, rel=0.2)
    posterior.save(tmp_path / "a.nc")
    loaded = hx.load(tmp_path / "a.nc")
    assert loaded.effect(effect).summary().iloc[0].equals(ours)
    assert len(hx.posterior_predictive(loaded, draws=5).summary())
    assert len(hx.kfold(posterior, folds=2, score="elpd", workers=1).summary())


def test_what_the_twin_with_instruments_cannot_do_is_refused():
    with pytest.raises(hx.OptionError, match="default likelihood="):
        slopes(likelihood="student_t").sample(instruments=INSTRUMENTS)
    model = slopes(formula="share_soda ~ log(price_soda) * price_milk")
    with pytest.raises(hx.OptionError, match="simulate draws"):
        model.simulate(instruments=INSTRUMENTS)


@pytest.mark.long
def test_the_censored_sampler_is_calibrated():
    model = slopes(with_zeros(12), "share_soda ~ log(price_soda)", likelihood="censored")
    priors = {"level": hx.priors.Normal(0.05, 0.03), "level_sd": hx.priors.LogNormal(-2.5, 0.3)}
    priors |= {"noise_sd": hx.priors.LogNormal(-2.5, 0.3)}
    report = hx.calibrate(model, 150, seed=1, priors=priors, chains=1, draws=400, tune=100)
    assert report.passed, report
