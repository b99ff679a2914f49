"""Slopes that go with how much their regressors move: the remedy, its twin and the warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from designs.shoppers import DESIGNS, SLOPE, TERM, Shoppers
from households import by_household, households, model_of, numbers
from numpy.testing import assert_allclose

import hicksian as hx
from hicksian.models.random_slopes.focus import small_penalty


def kinds(call, kind=hx.notes.RelatedSlopes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.HicksianWarning)
        return [note for note in call().notes if isinstance(note, kind)]


def test_with_one_term_it_is_the_ridge_at_a_small_part_of_the_median_variance():
    design = DESIGNS["short"]
    frame = design.frame(0, 2000)
    median = np.log(frame.price).groupby(frame.household).var(ddof=0).median()
    model = design.model(0, 2000)
    assert_allclose(numbers(model.fit(penalty="auto")), numbers(model.fit(penalty=0.0015 * median)))


def test_each_slope_comes_from_a_ridge_in_which_it_alone_is_almost_free():
    frame = households(60, (3, 4), stuck=0)
    model = model_of(frame)
    focus = model.story.sample().focus
    assert [len(block) for block in focus.blocks] == [1, 1, 1]
    scores, jacobians = np.zeros((3, 3)), np.zeros((3, 3, 3))
    for rows in by_household(frame):
        x = np.log(rows[["price_soda", "price_milk", "expenditure"]].to_numpy())
        x -= x.mean(axis=0)
        for term in range(3):
            penalty = focus.penalty.copy()
            penalty[term, term] *= focus.relief[term]
            weights = np.linalg.solve(x.T @ x + len(x) * penalty, x.T)
            scores[term] += weights @ rows.share_soda
            jacobians[term] += weights @ x
    expected = np.diag(np.linalg.solve(jacobians, scores[..., None])[..., 0])
    assert_allclose(model.fit(penalty="auto").estimate.coef[1:], expected)
    assert np.all(focus.relief * np.diag(focus.penalty) < 0.1 * small_penalty(60))


@pytest.mark.parametrize("periods", [(4, 6), (10, 14)])
@pytest.mark.parametrize(
    "terms", ["price + milk + budget", "log(price) + I(log(price) ** 2) + log(milk) + log(budget)"]
)
def test_no_effect_depends_on_the_units(terms, periods):
    frame = households(150, periods, stuck=0)
    found = []
    for cents, thousands in ((1, 1), (100, 1e-3)):
        rows = frame[["household", "month"]].assign(
            quantity=frame.share_soda,
            price=20 * cents * frame.price_soda,
            milk=frame.price_milk / cents,
            budget=thousands * frame.expenditure,
        )
        fit = model_of(rows.sample(frac=1, random_state=cents), f"quantity ~ {terms}")
        fit = fit.fit(penalty="auto")
        effects = [hx.Elasticity("price"), hx.Contrast(("price", "budget"), rise=(0.1, 0.1))]
        effects.append(hx.EquivalentVariation("price", rise=0.1))
        found.append(
            np.vstack([numbers(fit.effect(each)) for each in effects]) / [[1], [1], [cents]]
        )
    assert_allclose(*found, rtol=1e-6)


def test_a_few_vast_incomes_do_not_set_the_penalty():
    frame = DESIGNS["related"].frame(0, 4000)
    noise = np.random.default_rng(0).normal(size=len(frame))
    frame["x"] = np.log(frame.price) * np.where(frame.household < 5, 1e3, 1)
    frame["share"] = frame.share.where(frame.household >= 5, 0.3 + SLOPE * frame.x)
    fit = model_of(frame.rename(columns={"share": "y"}).assign(z=noise), "y ~ x + z")
    estimate, error = numbers(fit.fit(penalty="auto"))[1]
    assert abs(estimate - SLOPE) < 3 * error < 0.005


def test_weights_bootstraps_and_saving(tmp_path):
    frame = DESIGNS["related"].frame(1, 3000)
    is_volatile = np.log(frame.price).groupby(frame.household).transform("std") > 0.15
    frame["w"] = np.where(is_volatile, 3.0, 1.0)
    copies = frame[is_volatile]
    repeated = pd.concat(
        [frame, *(copies.assign(household=copies.household + n) for n in (1e4, 2e4))]
    )
    model_of(frame, "share ~ log(price)").fit(penalty="auto", weights="w").save(tmp_path / "a.nc")
    fit = hx.load(tmp_path / "a.nc")
    expected = numbers(model_of(repeated, "share ~ log(price)").fit(penalty="auto"))[1, 0]
    assert abs(numbers(fit)[1, 0] - expected) < 0.2 * numbers(fit)[1, 1]
    effect = fit.effect(hx.Elasticity("price"))
    assert_allclose(numbers(effect.bootstrap(999, seed=1)), numbers(effect), rtol=0.08)


@pytest.mark.parametrize("name", list(DESIGNS)[1:])
def test_the_default_warns_with_the_size_of_its_bias_and_auto_is_right(name):
    model = DESIGNS[name].model(3, 3000)
    with pytest.warns(hx.IdentificationWarning) as caught:
        default = model.fit()
    assert any("penalty='auto'" in str(each.message) for each in caught)
    [note] = [note for note in default.notes if isinstance(note, hx.notes.RelatedSlopes)]
    right = model.fit(penalty="auto").summary().loc[TERM]
    assert abs(right.estimate - SLOPE) < 3 * right.std_error
    assert note.term == "log(price)"
    assert_allclose(note.bias, default.summary().estimate[TERM] - SLOPE, rtol=0.35)


def test_cross_validation_does_not_repeat_the_warning():
    model = DESIGNS["related"].model(0)
    with pytest.warns(hx.IdentificationWarning, match="related to how much"):
        fits = {"paper": model.fit(), "auto": model.fit(penalty="auto")}
    assert not hx.kfold(fits, folds=2, seed=1, workers=1).notes


def test_a_penalty_that_is_small_enough_is_not_warned_of():
    assert not kinds(lambda: DESIGNS["related"].model(0).fit(penalty=1e-5))
    assert kinds(lambda: DESIGNS["seasons"].model(0).fit(penalty=1e-5))
    assert kinds(lambda: DESIGNS["related"].model(0).fit(penalty="empirical_bayes"))


@pytest.mark.long
@pytest.mark.parametrize("name", DESIGNS)
def test_coverage_and_the_rate_of_warnings(name):
    models = [DESIGNS[name].model(seed) for seed in range(1000, 1400)]
    rows = pd.DataFrame([model.fit(penalty="auto").summary().loc[TERM] for model in models])
    assert np.mean((rows.lower < SLOPE) & (rows.upper > SLOPE)) >= 0.92
    warned = np.mean([bool(kinds(model.fit)) for model in models])
    assert warned <= 0.05 if name == "unrelated" else warned >= 0.8


@pytest.mark.long
def test_false_alarms_are_rare_among_many_terms():
    design = Shoppers(relation=0, other_prices=14, skewed=True)
    assert np.mean([bool(kinds(design.model(seed).fit)) for seed in range(300)]) <= 0.05


@pytest.mark.bayesian
@pytest.mark.filterwarnings("ignore:The share share lies far")  # some skewed prices are extreme
@pytest.mark.parametrize("name", ["skewed", "short", "fifteen prices", "promotions"])
def test_the_posterior_warns_and_the_twin_agrees_with_auto(name):
    design = DESIGNS[name]
    [note] = kinds(lambda: design.model(2).sample(500, 1, seed=1))
    assert "mundlak='variation'" in note
    model = design.model(2, mundlak="variation")
    twin, ridge = model.sample(1000, 1, seed=1), model.fit(penalty="auto")
    assert twin.record.method == "exact"
    effect = hx.Elasticity("price")
    for pair in (
        [x.summary().loc[[TERM]] for x in (twin, ridge)],
        [x.effect(effect).summary() for x in (twin, ridge)],
    ):
        found, expected = (each.iloc[0] for each in pair)
        assert abs(found.estimate - expected.estimate) < expected.std_error
        assert 0.75 < found.std_error / expected.std_error < 1.4


@pytest.mark.bayesian
@pytest.mark.long
@pytest.mark.parametrize("name", ["skewed", "short"])
def test_the_twins_intervals_cover(name):
    models = (DESIGNS[name].model(seed, mundlak="variation") for seed in range(1000, 1400))
    rows = pd.DataFrame([each.sample(1000, 1, seed=1).summary().loc[TERM] for each in models])
    assert np.mean((rows.lower < SLOPE) & (rows.upper > SLOPE)) >= 0.92


@pytest.mark.bayesian
@pytest.mark.long
def test_the_twin_warns_where_correlated_prices_leave_it_biased():
    model = Shoppers(other_prices=14, correlation=0.5).model(1, 6000, mundlak="variation")
    [note] = kinds(lambda: model.sample(500, 1, seed=1))
    assert "follows only part" in note


@pytest.mark.bayesian
def test_the_twin_is_free_of_units_and_can_be_saved(tmp_path):
    frame = households(150, (6, 10)).rename(columns={"share_soda": "quantity"})
    found = []
    for cents in (1, 100):
        rows = frame.assign(price_soda=cents * frame.price_soda)
        model = model_of(rows, "quantity ~ price_soda + expenditure", mundlak="variation")
        model.sample(2000, seed=1).save(tmp_path / "twin.nc")
        posterior = hx.load(tmp_path / "twin.nc")
        assert posterior.model.story.slope_ratios == model.story.slope_ratios
        elasticity = numbers(posterior.effect(hx.Elasticity("price_soda")))[0]
        found.append([*posterior.estimate.coef.values * [cents, 1], *elasticity])
    assert_allclose(found[0][:2], found[1][:2], rtol=1e-4)
    assert_allclose(found[0][2:], found[1][2:], rtol=0.04)


@pytest.mark.bayesian
def test_a_tight_prior_on_the_population_mean_leaves_room_for_these_units():
    """The mean slope of 500 units differs from the population's by about 0.003."""
    model = DESIGNS["skewed"].model(0, mundlak="variation")
    loose = model.sample(2000, seed=1).summary().loc[TERM]
    prior = hx.priors.Normal(loose.estimate + loose.std_error, loose.std_error)
    tight = model.sample(2000, seed=1, priors={"coef": prior}).summary().loc[TERM]
    expected = [loose.estimate + loose.std_error / 2, loose.std_error / np.sqrt(2)]
    assert_allclose([tight.estimate, tight.std_error], expected, atol=0.08 * loose.std_error)


def test_a_term_that_is_called_variation_keeps_its_meaning(frame):
    rows = frame.assign(variation=frame.cost)
    model = model_of(rows, "share_soda ~ log(price_soda) + variation", mundlak="variation")
    assert model.story.layout["mundlak"]["mean_of"] == ["variation"]
    assert "centre_error" not in model.priors


@pytest.mark.bayesian
@pytest.mark.parametrize("likelihood", ["normal", "censored"])
def test_a_posteriors_effect_takes_weights(likelihood):
    frame = households(300, (6, 10))
    frame["share_soda"] = frame.share_soda.clip(lower=0)
    is_rich = frame.groupby("household").expenditure.transform("mean") > 60
    model = model_of(frame.assign(w=np.where(is_rich, 4.0, 1.0)), likelihood=likelihood)
    effect = hx.EquivalentVariation("price_soda", rise=0.1, by="region")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.ConvergenceWarning)
        posterior = model.sample(400, 1, seed=1, tune=100)
    found, expected = posterior.effect(effect, weights="w"), model.fit(weights="w").effect(effect)
    assert_allclose(numbers(found)[:, 0], numbers(expected)[:, 0], rtol=0.01)
    assert_allclose(numbers(found)[:, 1], numbers(expected)[:, 1], rtol=0.15)
    assert np.all(numbers(found)[:, 0] > 1.15 * numbers(posterior.effect(effect))[:, 0])
    with pytest.raises(hx.OptionError, match=r"fit\(weights='w'\)"):
        model.fit().effect(effect, weights="w")


@pytest.mark.bayesian
def test_weights_that_go_with_the_slopes_warn_unless_the_rows_make_up_for_it():
    def notes(periods, noise_sd):
        frame = households(1500, periods, noise_sd=noise_sd, stuck=0)
        posterior = model_of(frame.assign(w=np.where(frame.true_own < -0.06, 5, 1))).sample(
            300, 1, 1
        )
        weighted = lambda: posterior.effect(hx.Elasticity("price_soda"), weights="w")  # noqa: E731
        return kinds(weighted, hx.notes.InformativeWeights)

    assert notes((5, 6), 0.03)
    assert not notes((20, 20), 0.002)
