"""Setting a raw column of a PyMC story moves its outcome as the family's own effect says."""

import warnings

import numpy as np
import pytest
import stories
from households import households
from numpy.testing import assert_allclose
from test_generative import dataset, predicted
from twins import few_draws

import hicksian as hx
from hicksian.inference.families.inputs import Inputs
from hicksian.inference.posteriors import evaluating
from hicksian.inference.running import imports

pm = imports.pymc()
pytestmark = pytest.mark.bayesian


def sampled(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.HicksianWarning)
        return model.sample(20, 1, seed=1, tune=60)


def moved(model, posterior, column, new):
    """The outcome under ``pm.do``, less the outcome without, with the same noise in both."""
    story = model.to_pymc()
    trace = posterior.to_arviz(full=True)
    name = story.observed_RVs[-1].name
    old = story[column].get_value()
    before, after = (predicted(pm.do(story, {column: x}), trace, name) for x in (old, new(old)))
    return after - before, dataset(trace.posterior)


@pytest.mark.parametrize(
    "formula",
    [
        "log(price_soda) * C(region) + I(center(log(expenditure)) ** 2)",
        "center(price_soda) + center(price_soda):center(log(price_milk))",
        "scale(price_soda) + C(month, contr.sum) + C(region):C(weight)",
        "bs(log(price_soda), df=5) + poly(price_milk, 3):region + cr(expenditure, df=4) - 1",
        "lag(log(price_soda), 2) + log(price_soda / lag(price_milk))",
        "I((price_soda > 1) & ~(region == 'north')) + np.maximum(price_soda, 1) + I(-cost % 2)",
        "where(weight in [1, 2], sqrt(price_soda), 0) + C(price_soda > 1):exp(price_milk)",
    ],
)
def test_terms_in_pytensor_follow_their_columns(formula):
    from hicksian.data.formulas.design import Design

    panel = hx.panel(stories.shuffled(households(30)), "household", "month")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.DataWarning)  # a lag drops rows
        design = Design(f"share_soda ~ {formula}", panel)
    with pm.Model() as model:
        inputs = Inputs(design.rows, "share_soda")
        [terms] = inputs.terms(design.regressors)
    assert {each.name for each in model.data_vars} == {x.column for x in design.regressors.uses}
    assert_allclose(evaluating.values([terms])[0], inputs.arranged(design.matrix), atol=1e-10)
    positions, rebuild = design.regressors.involving("price_soda")
    expected = design.matrix.copy()
    expected[:, positions] = rebuild({"price_soda": 1.4 * panel.price_soda.values})
    pm.set_data({"price_soda": 1.4 * model["price_soda"].get_value()}, model)
    assert_allclose(evaluating.values([terms])[0], inputs.arranged(expected), atol=1e-9)


def test_a_users_function_is_fixed_data_and_warns_only_if_its_column_could_be_set():
    def steep(x):
        return x**3

    panel = hx.panel(households(10), "household", "month")
    story = hx.RandomSlopes("share_soda ~ log(price_soda) + steep(cost)", panel).to_pymc()
    assert_allclose(story["steep(cost)"].get_value(), panel.cost**3)
    with pytest.warns(hx.IdentificationWarning, match=r"steep\(cost\) .* when you set cost"):
        hx.RandomSlopes("share_soda ~ cost + steep(cost)", panel).to_pymc()


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("RandomSlopes, Mundlak", "price_soda"),
        ("SparseDemand", "price_0"),
        ("SparseDemand, instrument", "expenditure"),
    ],
)
def test_a_higher_price_moves_each_row_by_its_terms(name, column):
    model = stories.STORIES[name]()
    posterior = sampled(model)
    change, draws = moved(model, posterior, column, lambda old: 1.1 * old)
    by_unit = change.assign_coords(unit=("obs", model.data.unit.values)).groupby("unit").mean()
    contrast = hx.Contrast(column, rise=0.1)
    if name.startswith("RandomSlopes"):
        own = draws.unit_coef[..., 0]
        assert_allclose(by_unit, np.log(1.1) * own, atol=1e-12)
        effect = posterior.effect(contrast, population=False).draws.effect
        assert_allclose(by_unit.mean("unit"), effect, atol=1e-12)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hx.HicksianWarning)
            plain = model.sample(20, 1, seed=1, tune=60, corrected=False)
        effect = plain.effect(contrast, population=False).draws.effect
        # Under a control function PyMC draws the first stage's errors anew.
        tolerance = 0.5 * effect.std().item() if "instrument" in name else 1e-12
        assert_allclose(by_unit.mean("unit"), effect, atol=tolerance)


def test_a_higher_price_moves_a_censored_mean_as_the_effect_says():
    model = stories.STORIES["RandomSlopes, censored"]()
    with few_draws():
        posterior = model.sample(500, 4, seed=1, workers=1)
    change, _ = moved(model, posterior, "price_soda", lambda old: 1.5 * old)
    by_unit = change.assign_coords(unit=("obs", model.data.unit.values)).groupby("unit").mean()
    effect = posterior.effect(hx.Contrast("price_soda", rise=0.5), population=False).estimate.effect
    assert by_unit.mean().item() == pytest.approx(effect.item(), rel=0.01)
    assert abs(effect) < 0.8 * np.log(1.5) * abs(posterior.estimate.coef[0])


def test_a_higher_price_moves_a_system_by_gamma_and_beta():
    model = stories.system()
    change, draws = moved(model, sampled(model), "price_a", lambda old: 1.1 * old)
    weight = model.story.system.weights[0]
    slope = draws.gamma.sel(other_good="a") - weight * draws.beta
    assert_allclose(change.mean("obs"), np.log(1.1) * slope[..., :-1], atol=1e-12)


def test_the_time_effects_of_a_group_do_not_absorb_a_higher_price():
    model = stories.grouped(unit_effects=True, slopes="common")
    change, draws = moved(model, sampled(model), "price_soda", lambda old: 1.1 * old)
    seen = model.to_pymc()["seen"].get_value()
    assert_allclose(change, np.log(1.1) * draws.coef.values[..., :1, :] * seen, atol=1e-12)


def test_withdrawing_the_treatment_gives_the_effect_on_the_treated():
    model = stories.treatment()
    with few_draws():
        posterior = model.sample(300, 2, seed=1, tune=150, workers=1)
    story = model.to_pymc()
    trace = posterior.to_arviz(full=True)
    treated = story["d"].get_value() == 1
    before = predicted(story, trace, "y") % 2
    after = predicted(pm.do(story, {"d": 0 * story["d"].get_value()}), trace, "y") % 2
    assert (before - after).values[..., treated].mean() == pytest.approx(
        posterior.estimate.att.item(), abs=0.01
    )


def test_one_varietys_higher_price_lowers_its_share_by_sigma_less_one():
    model = stories.ces()
    data = model.data
    other = next(x for x in np.unique(data["product"]) if x not in model.story.references)
    last = (
        (data["product"] == other) & (data.time == data.time[data["product"] == other].max())
    ).values
    change, draws = moved(model, sampled(model), "price", lambda old: old * np.where(last, 1.1, 1))
    assert_allclose(change.sum("change"), -np.log(1.1) * (draws.sigma - 1), atol=1e-10)


def test_one_products_higher_price_lowers_its_share_by_its_semi_elasticity():
    model = stories.translog()
    changes = model.story.changes
    row = np.flatnonzero(np.diff(changes.later) > 1)[0]  # the last period of some run
    chosen = np.arange(model.data.sizes["obs"]) == changes.order[changes.later[row]]
    change, draws = moved(
        model, sampled(model), "price", lambda old: old * np.where(chosen, 1.1, 1)
    )
    shares = model.story.share[changes.product]
    in_base = shares[row] / shares[changes.cell == changes.cell[row]].sum()
    own = draws.semi_elasticity.isel(product=changes.product[row])
    assert_allclose(change.isel(change=row), -own * np.log(1.1) * (1 - in_base), atol=1e-12)


@pytest.mark.parametrize(
    "build",
    [
        lambda: stories.slopes(formula="share_soda ~ price_soda", scale="per_term", mundlak=True),
        lambda: stories.types(1, shifters="age"),
        lambda: hx.GroupedEffects("share_soda ~ price_soda", stories.slopes().data, 1),
        lambda: stories.system(goods=["a", "b"], conditional=True, concave=True),
        lambda: hx.SparseDemand("share_soda ~ price_soda", stories.slopes().data),
        lambda: stories.treatment(instrument="age"),
    ],
)
def test_a_story_with_one_of_something_has_a_density_and_can_be_drawn_from(build):
    """PyTensor does not stretch a dimension of length one, as NumPy would."""
    story = build().to_pymc()
    start = evaluating.initial_values(story)
    assert np.isfinite(evaluating.function(story.value_vars, [story.logp()])(*start)[0])
    drawn = evaluating.draw(story.observed_RVs, np.random.default_rng(0))
    assert all(np.isfinite(each).all() for each in drawn)
