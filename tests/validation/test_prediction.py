import tracemalloc

import numpy as np
import plain
import pytest
import xarray as xr
from households import FORMULA, by_household, households, model_of, regressors
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from twins import short_chains, slow

import hicksian as hx
from hicksian.inference.posteriors.priors import Flat, Normal
from hicksian.inference.posteriors.sampling import for_arviz

pytestmark = pytest.mark.bayesian


@pytest.mark.parametrize(
    "options",
    [{}, {"noise": "proportional", "mundlak": ["log(expenditure)"]}, slow({"scale": "per_term"})],
)
@short_chains
def test_unit_likelihoods_are_the_densities_of_the_rows(options):
    frame = households(20)
    model = model_of(frame, **options)
    posterior = model.sample(3, chains=1, seed=1, tune=20)
    found = model.story.log_likelihood(posterior)(slice(None))
    centre = np.mean([np.log(rows.expenditure).mean() for rows in by_household(frame)])
    for draw in range(3):
        at = posterior.draws.isel(chain=0, draw=draw)
        shift = at.mundlak.values[0] if "mundlak" in at else 0
        expected = [
            plain.log_likelihood(
                unit,
                lambda rows, at=at, s=shift: (
                    at.coef.values + s * (np.log(rows.expenditure).mean() - centre)
                ),
                at.slope_sd.values,
                lambda rows, at=at: (
                    float(at.noise_sd) ** 2 * (rows * 20 / len(frame) if "noise" in options else 1)
                ),
            )
            for unit in by_household(frame)
        ]
        assert_allclose(found[:, draw], expected, atol=1e-8)


def test_loo_equals_arviz_on_the_whole_array():
    import arviz as az

    model = model_of(households(150, periods=(2, 8)))
    posterior = model.sample(seed=1)
    values = model.story.log_likelihood(posterior)(slice(None)).T.reshape(4, 1000, -1)
    tree = posterior.to_datatree()
    tree["log_likelihood"] = xr.Dataset({"y": (("chain", "draw", "unit"), values)})
    expected = az.loo(for_arviz(tree), pointwise=True, reff=1.0)
    found = hx.loo(posterior).pointwise.isel(result=0)
    assert_allclose(found.score, expected.loo_i if hasattr(expected, "loo_i") else expected.elpd_i)
    assert_allclose(found.pareto_k, expected.pareto_k)
    assert_allclose(found.score + found.parameters, logsumexp(values, (0, 1)) - np.log(4000))


@pytest.mark.filterwarnings("ignore:.*Pareto k")
def test_loo_is_close_to_really_leaving_each_unit_out():
    posterior = model_of(households(40)).sample(seed=1)
    exact = hx.kfold(posterior=posterior, folds=40, score="elpd", seed=1, workers=1).pointwise.score
    found = hx.loo(posterior=posterior).pointwise
    assert_allclose(found.score, exact, atol=0.12)
    assert abs(found.score.sum() - exact.sum()) < 0.1 * found.parameters.sum()


def test_loo_and_kfold_find_the_true_story():
    frame = households(300, periods=(4, 10))
    right, wrong = (
        model_of(frame),
        model_of(frame, "share_soda ~ log(price_milk) + log(expenditure)"),
    )
    results = {"wrong": wrong.sample(300, seed=1), "right": right.sample(300, seed=1)}
    for found in (hx.loo(results), hx.kfold(results, seed=1, workers=1)):
        table = found.summary()
        assert list(table.index) == ["right", "wrong"]
        assert abs(table.difference["wrong"]) > 4 * table.difference_error["wrong"]


def test_an_influential_unit_warns(frame):
    frame.loc[frame.household == 1, "share_soda"] *= 30
    with pytest.warns(hx.ConvergenceWarning, match="1 unit with Pareto k"):
        assert hx.loo(model_of(frame).sample(seed=1)).notes


@pytest.mark.long
def test_loo_never_holds_draws_by_units():
    posterior = model_of(households(3000, periods=(3, 4))).sample(seed=1)
    hx.loo(model_of(households()).sample(seed=1))  # imports are not what is measured
    tracemalloc.start()
    hx.loo(posterior)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 3000 * 8 / 3


def test_kfold_equals_refitting_by_hand_for_both_kinds(frame, model, client):
    known = {"coef": Flat(), "slope_sd": 0.03, "noise_sd": 0.03}
    results = {
        "ridge": model.fit(penalty=1.0, penalty_form="per_row"),
        "twin": model.sample(10, priors=known),
    }
    found = hx.kfold(results, folds=3, seed=1, workers=1).pointwise
    for fold in range(3):
        out = frame.household.isin(found.unit.values[found.fold == fold])
        coef = model_of(frame[~out]).fit(penalty=1.0, penalty_form="per_row").estimate.coef.values
        expected = [
            np.var(rows.share_soda - regressors(rows) @ coef) * len(rows)
            for rows in by_household(frame[out])
        ]
        assert_allclose(found.score[:, found.fold == fold], [expected, expected], atol=1e-12)
    xr.testing.assert_identical(
        hx.kfold(results, folds=3, seed=1, executor=client).pointwise, found
    )


def test_held_out_units_get_the_basis_of_the_training_units(frame):
    fits = {
        name: model_of(frame, f"share_soda ~ {terms}").fit("fixed_effects")
        for name, terms in {"raw": "cost + I(cost ** 2)", "orthogonal": "poly(cost, 2)"}.items()
    }
    scores = hx.kfold(fits, seed=1, workers=1).pointwise.score
    assert_allclose(scores[0], scores[1], atol=1e-12)


def test_scores_of_different_rows_or_outcomes_are_refused(frame, model):
    for other in (model_of(frame.iloc[1:]), model_of(frame, "cost ~ log(price_soda)")):
        with pytest.raises(hx.OptionError, match="b and a do not predict the same outcome"):
            hx.kfold(a=model.fit(), b=other.fit())
    with pytest.raises(hx.OptionError, match=r"needs the result of model.sample\(\)"):
        hx.loo(ridge=model.fit())


def test_posterior_check_passes_the_true_story_and_sees_unequal_noise():
    frame = households(200, periods=(6, 10))
    fair = hx.posterior_predictive(model_of(frame).sample(seed=1), seed=1).summary()
    assert fair.p_value.between(0.01, 0.99).all(), fair
    frame["share_soda"] += (frame.weight == 3) * np.random.default_rng(0).normal(0, 0.1, len(frame))
    unfair = hx.posterior_predictive(model_of(frame).sample(seed=1), seed=1)
    assert unfair.summary().p_value["inequality of units' sds"] == 0
    assert "outside 98% of the simulations in: inequality" in repr(unfair)


def test_posterior_check_is_fair_to_levels_and_to_dropped_rows():
    frame = households(600, (2, 3), slope_sd=0.01, noise_sd=0.06)
    frame.loc[::7, "price_milk"] = np.nan
    with pytest.warns(hx.DataWarning):
        posterior = model_of(frame).sample(seed=1)
    statistics = {
        "sd": lambda d: d.share_soda.std(),
        "spend": lambda d: (d.share_soda * d.expenditure).sum(),
    }
    assert (
        hx.posterior_predictive(posterior, statistics, seed=1)
        .summary()
        .p_value.between(0.05, 0.95)
        .all()
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The units' slopes are related")  # by chance, in many fits
def test_prior_check_follows_the_priors_and_the_users_statistics(model, client):
    priors = {"coef": Normal(0.5, 0.1), "slope_sd": 1e-6, "noise_sd": 1e-6}
    statistics = {"slope": lambda data: hx.RandomSlopes(FORMULA, data).fit().estimate.coef[1]}
    found = hx.prior_predictive(model, statistics, 150, seed=1, priors=priors)
    slopes = found.simulated.value.values
    assert (slopes.mean(), slopes.std()) == pytest.approx((0.5, 0.1), abs=0.02)
    assert found.summary().observed["slope"] == model.fit().estimate.coef[1]
    there = hx.prior_predictive(model, statistics, 150, seed=1, priors=priors, executor=client)
    xr.testing.assert_identical(there.simulated, found.simulated)


def test_sensitivity_is_small_for_the_defaults_and_conjugate_for_a_tight_prior(model):
    table = hx.prior_sensitivity(model.sample(seed=1)).summary()
    assert len(table.index.unique("result")) == 7
    assert table.difference.abs().max() < 0.1

    one = model_of(households(), "share_soda ~ log(price_soda)")
    flat = one.sample(50_000, 1, 1, {"coef": Flat(), "slope_sd": 0.03, "noise_sd": 0.03})
    tight = {"tight": {"coef": Normal(0, float(flat.std_error.coef[0]))}}
    row = hx.prior_sensitivity(flat, tight).summary().loc["coef[log(price_soda)]", "tight"]
    assert (row.estimate, row.width_ratio) == pytest.approx(
        (float(flat.estimate.coef[0]) / 2, 0.5**0.5), rel=0.01
    )
