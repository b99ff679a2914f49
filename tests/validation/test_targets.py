"""loo and kfold compare predictions of the same thing, and nothing else."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import helmert
from scipy.stats import norm

import hicksian as hx

QUICK = {"starts": 2, "rounds": 0, "seed": 1}


def shoppers(units=60, periods=5):
    rng = np.random.default_rng(4)
    frame = pd.DataFrame({"id": np.repeat(np.arange(units), periods)})
    frame["t"] = np.tile(np.arange(periods), units)
    frame["x"] = rng.normal(size=len(frame))
    frame["y"] = 20 + np.repeat(rng.normal(size=units), periods) + rng.normal(frame.x)
    return frame


def panel(frame):
    return hx.panel(frame, "id", "t")


def within(frame, formula="y ~ x"):
    return hx.RandomSlopes(formula, panel(frame)).fit("fixed_effects")


def errors(**fits):
    return hx.kfold(fits, folds=2, seed=1, workers=1).summary().squared_error


@pytest.mark.bayesian
@pytest.mark.filterwarnings("ignore::hicksian.ConvergenceWarning")
def test_two_models_of_deviations_score_the_same_contrasts_in_any_units():
    leads = []
    for factor in (1, 1e4):
        frame = shoppers().assign(y=lambda d, factor=factor: factor * d.y)
        slopes = hx.RandomSlopes("y ~ x", panel(frame)).sample(200, 2, seed=1)
        model = hx.GroupedEffects("y ~ x", panel(frame), 1, unit_effects=True)
        groups = model.sample(200, 2, seed=1, tune=50)
        elpd = hx.loo(slopes=slopes, groups=groups).summary().elpd
        leads.append(elpd["slopes"] - elpd["groups"])
    assert abs(leads[0]) < 10
    assert leads[0] == pytest.approx(leads[1], abs=0.5)
    draw = groups.draws.isel(chain=0, draw=0, group=0)
    residual = (frame.y - draw.coef.item() * frame.x).values.reshape(-1, 5)
    contrasts = (residual - draw.time_effect.values) @ helmert(5).T
    expected = norm.logpdf(contrasts, scale=draw.noise_sd.item()).sum(axis=1)
    assert_allclose(model.story.log_likelihood(groups)(slice(None))[:, 0], expected)


def test_levels_and_deviations_are_not_compared():
    frame = shoppers()
    levels = hx.GroupedEffects("y ~ x", panel(frame), 1).fit(**QUICK)
    with pytest.raises(hx.OptionError, match=r"levels, and the second .* deviations"):
        errors(within=within(frame), levels=levels)
    groups = hx.GroupedEffects("y ~ x", panel(frame), 1, unit_effects=True).fit(**QUICK)
    found = errors(within=within(frame), groups=groups)
    assert found["groups"] == pytest.approx(found["within"], rel=0.1)


def test_one_outcome_at_two_precisions_is_compared_but_not_in_two_units():
    frame = shoppers().assign(stored=lambda d: np.log(d.y).astype("float32"))
    found = errors(a=within(frame, "log(y) ~ x"), b=within(frame, "stored ~ x"))
    assert found["a"] == pytest.approx(found["b"], rel=1e-4)
    with pytest.raises(hx.OptionError, match="other units"):
        errors(a=within(frame), b=within(frame, "I(100 * y) ~ x"))


@pytest.mark.filterwarnings("ignore::hicksian.HicksianWarning")
@pytest.mark.parametrize("term", ["lag(y)", "x:log(lag(y))", "before", "log_before", "after"])
def test_a_lag_of_the_outcome_is_refused_under_any_name(term):
    frame = shoppers()
    frame["before"] = frame.groupby("id").y.shift(1)
    frame["log_before"] = np.log(frame.groupby("id").y.shift(2)).fillna(0).astype("float32")
    frame["after"] = frame.groupby("id").y.shift(-1).fillna(0)
    with pytest.raises(hx.OptionError, match="lag or lead of the outcome"):
        errors(static=within(frame[frame.t > 0]), dynamic=within(frame, f"y ~ x + {term}"))


@pytest.mark.filterwarnings("ignore::hicksian.HicksianWarning")
def test_other_lags_and_shared_columns_are_no_leak():
    frame = shoppers().assign(budget=lambda d: np.exp(d.x / 10))
    fits = {
        "one": within(frame, "I(y / budget) ~ budget + lag(budget)"),
        "two": within(frame, "I(y / budget) ~ budget + lag(x) + t"),
    }
    assert len(errors(**fits)) == 2


def test_the_mean_of_the_outcome_is_a_leak_in_levels():
    frame = shoppers().assign(usual=lambda d: d.groupby("id").y.transform("mean"))
    fit = hx.GroupedEffects("y ~ x + usual", panel(frame), 1).fit(**QUICK)
    with pytest.warns(hx.IdentificationWarning, match="usual is each unit's mean"):
        errors(fit=fit)


@pytest.mark.filterwarnings("ignore::hicksian.DataWarning")
def test_in_levels_a_lag_is_noted_and_a_lead_refused():
    frame = shoppers().assign(after=lambda d: d.groupby("id").y.shift(-1).fillna(0))
    static, lagged, ahead = (
        hx.GroupedEffects(formula, panel(rows), 1).fit(**QUICK)
        for formula, rows in (
            ("y ~ x", frame[frame.t > 0]),
            ("y ~ x + lag(y)", frame),
            ("y ~ x + after", frame[frame.t > 0]),
        )
    )
    found = hx.kfold(static=static, lagged=lagged, folds=2, seed=1, workers=1)
    assert any("Only lagged can predict" in note for note in found.notes)
    with pytest.raises(hx.OptionError, match="yet to be predicted"):
        errors(static=static, ahead=ahead)
