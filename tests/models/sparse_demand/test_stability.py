"""Estimates that a few extreme units, or the deal of the folds, would move."""

import warnings

import numpy as np
import pytest
from designs.many_prices import (
    ELASTICITY,
    ENGEL,
    ENGEL_ELASTICITY,
    a_few_rich,
    shoppers,
    sparse_demand,
)
from households import numbers
from numpy.testing import assert_allclose
from twins import short_chains

import hicksian as hx
from hicksian.inference.families.link import Link
from hicksian.models.sparse_demand.extremes import leverages

BUDGET = hx.Elasticity("expenditure")
SEED = 0
tilted = pytest.mark.filterwarnings("ignore:The first stage is tilted")


def engel(frame, instrument="income", **options):
    return hx.SparseDemand(ENGEL, hx.panel(frame), instrument, **options)


def leverages_of(model):
    return leverages(hx.estimators.DebiasedLasso().fitted(model.story, hx.Run(1)).fits[0].split)


def over_seeds(model, **options):
    return np.vstack([numbers(model.fit(seed=n, **options).effect(BUDGET)) for n in range(6)]).T


@tilted
def test_extreme_households_do_not_make_the_seed_matter():
    model = engel(a_few_rich(seed=SEED))
    [[expected, error]] = numbers(model.fit(folds=1, penalty=0, riesz_penalty=0).effect(BUDGET))
    estimates, errors = over_seeds(model)
    assert np.all(np.abs(estimates - expected) < 0.5 * error)
    assert_allclose(errors, error, rtol=0.2)
    with pytest.warns(hx.IdentificationWarning, match="unstable: over 6 seeds.*anchor=True"):
        held_out = over_seeds(model, anchor=False)[0]
    assert np.ptp(held_out) > 3 * error


@tilted
def test_coefficients_and_bootstraps_are_anchored_too():
    model = engel(a_few_rich(seed=SEED))
    fits = [model.fit(seed=seed) for seed in range(4)]
    estimates, errors = np.array([numbers(fit)[1] for fit in fits]).T
    assert np.ptp(estimates) < 0.5 * errors.min()
    found = fits[0].effect(BUDGET)
    assert any("For this effect, every fold's fit includes" in x for x in found.record.notes)
    statistic = Link(model).statistic(found.record)
    unweighted = statistic.reweighted(np.ones((1, statistic.units)))
    assert_allclose(unweighted, found.estimate.effect, rtol=1e-6)


def test_ordinary_data_keep_the_plain_cross_fit():
    model = sparse_demand(shoppers(400, 3, 6))
    assert leverages_of(model).max() > 0.5
    ours, plain = model.fit(seed=1), model.fit(seed=1, anchor=False)
    assert_allclose(numbers(ours), numbers(plain), rtol=1e-12)
    for effect in (BUDGET, ELASTICITY):
        assert_allclose(numbers(ours.effect(effect)), numbers(plain.effect(effect)), rtol=1e-12)


def test_a_units_leverage_is_that_of_all_its_rows_together():
    frame = shoppers(100, 4, 2)
    frame.loc[frame.household == 7, "price_1"] *= 30
    frame["rare"] = frame.household == 9
    model = sparse_demand(frame, "share_0 ~ log(price_0) + log(price_1) + rare", None)
    x = np.column_stack([np.ones(400), np.log(frame[["price_0", "price_1"]])])
    hat = (x @ np.linalg.pinv(x))[28:32, 28:32]
    found = leverages_of(model)
    assert found[7] == pytest.approx(np.linalg.eigvalsh(hat).max())
    assert np.delete(found, 7).max() < 0.2


@pytest.mark.parametrize("rows", [150, 1500])
def test_an_extreme_unit_is_found_among_many_terms(rows):
    frame = shoppers(rows, 1, 60)
    frame.loc[7, "price_30"] *= 10
    found = leverages_of(sparse_demand(frame, instrument=None))
    assert found[7] > 0.9
    assert np.median(found) < 0.1


def test_what_anchoring_cannot_mend_is_reported():
    """Each of a rare category's few members is extreme only within it."""
    frame = a_few_rich(300)[2:].reset_index(drop=True)
    frame["rare"] = frame.index < 4
    frame.loc[:3, "expenditure"] = [100, 101, 102, 103]
    frame.loc[:3, "share"] = [0.0, 0.3, 0.0, 0.4]
    model = hx.SparseDemand("share ~ log(expenditure) * rare", hx.panel(frame))
    with pytest.warns(hx.IdentificationWarning, match="unstable: over 6 seeds, effect runs from"):
        model.fit(seed=1, penalty=0, riesz_penalty=0).effect(BUDGET)


@short_chains
@pytest.mark.parametrize("verb", ["fit", "sample"])
def test_a_tilted_first_stage_warns_and_its_remedy_works(verb):
    frame = a_few_rich(6000)
    frame.loc[:1, "income"] = 16, 12
    options = {"draws": 200, "chains": 1, "tune": 50} if verb == "sample" else {}

    def error(model):
        [[estimate, error]] = numbers(getattr(model, verb)(seed=1, **options).effect(BUDGET))
        return abs(estimate - ENGEL_ELASTICITY) / error

    with pytest.warns(hx.IdentificationWarning, match="first stage is tilted"):
        error(engel(frame))
    assert error(engel(frame, "log(income)")) < 2.5


def test_an_estimate_that_rests_on_the_extreme_units_warns():
    frame = a_few_rich(600, SEED)
    frame.loc[0, "age"] = 300
    model = engel(frame, None)
    with pytest.warns(hx.IdentificationWarning, match="rests mostly on a few units"):
        model.fit(seed=1).effect(hx.Contrast("age", change=1))


@pytest.mark.long
def test_intervals_cover_where_holding_out_every_unit_fails():
    errors = []
    for seed in range(60):
        model = engel(a_few_rich(seed=seed))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hx.IdentificationWarning)
            fits = [model.fit(seed=1, anchor=anchor) for anchor in (True, False)]
            errors.append([numbers(fit.effect(BUDGET))[0] - (ENGEL_ELASTICITY, 0) for fit in fits])
    error, std_error = np.transpose(errors)
    assert np.mean(np.abs(error[0]) < 1.96 * std_error[0]) >= 0.87
    assert np.mean(error[0] ** 2) < 0.3 * np.mean(error[1] ** 2)
