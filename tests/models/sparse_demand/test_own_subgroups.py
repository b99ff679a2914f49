"""Subgroups that the dictionary does not know, a learner's seed, odd units and absurd sizes."""

import numpy as np
import pandas as pd
import pytest
from households import numbers
from numpy.testing import assert_allclose
from twins import short_chains

import hicksian as hx

LINEAR = "share ~ log(price) + log(expenditure)"


def owners(units=1500, seed=0):
    """Owners buy more of the good, and their demand is steeper."""
    rng = np.random.default_rng(seed)
    wealth = rng.normal(size=units)
    owner = wealth > 0
    log_price, income, taste, noise = rng.normal(0, [[0.25], [0.3], [0.2], [0.01]], (4, units))
    share = 0.1 + 0.1 * owner - 0.06 * owner * log_price + noise
    columns = {"share": share, "price": np.exp(log_price), "income": np.exp(income)}
    columns |= {"expenditure": 100 * np.exp(income + taste), "owner": owner, "wealth": wealth}
    return pd.DataFrame(columns)


def assert_covers(result, truth):
    found = numbers(result)
    assert np.all(np.abs(found[:, 0] - truth) < 3 * found[:, 1])
    assert np.all(found[:, 1] < 0.05 * np.abs(truth))


@short_chains
@pytest.mark.parametrize(
    "way", ["fit", "learner", pytest.param("twin", marks=pytest.mark.bayesian)]
)
@pytest.mark.parametrize("instrument", [None, "log(income)"])
def test_each_subgroup_gets_its_own_effect(way, instrument):
    from sklearn.linear_model import LinearRegression

    model = hx.SparseDemand(LINEAR, hx.panel(owners()), instrument)
    if way == "twin":
        result = model.sample(200, 1, 1, tune=50)
    else:
        result = model.fit(seed=1, learner=LinearRegression() if way == "learner" else None)
    assert_covers(result.effect(hx.Elasticity("price", by="owner")), [-1, -1.3])
    rise = np.log(1.05)
    cost = 100 * np.exp(0.13 / 2) * np.array([0.1 * rise, 0.2 * rise - 0.03 * rise**2])
    assert_covers(result.effect(hx.EquivalentVariation("price", 0.05, by="owner")), cost)
    halves = hx.Quantiles("wealth", 2)
    assert_covers(result.effect(hx.EquivalentVariation("price", 0.05, by=halves)), cost)


def test_the_bootstrap_refits_each_subgroup():
    result = hx.SparseDemand(LINEAR, hx.panel(owners())).fit(seed=1)
    found = result.effect(hx.Elasticity("price", by="owner"))
    draws = found.bootstrap(60, seed=1, workers=1).draws.effect
    assert_allclose(draws.mean(["chain", "draw"]), found.estimate.effect, atol=0.01)
    assert_allclose(draws.std(["chain", "draw"]), found.std_error.effect, rtol=0.35)


def test_it_says_when_a_subgroup_is_given_the_pooled_demand():
    frame = owners().assign(few=lambda x: x.index < 8)
    with pytest.warns(hx.IdentificationWarning, match="subgroups differ"):
        hx.SparseDemand(f"{LINEAR} + owner", hx.panel(frame)).fit(seed=1).effect(
            hx.Elasticity("price", by="owner")
        )
    with pytest.warns(hx.IdentificationWarning) as caught:
        hx.SparseDemand(LINEAR, hx.panel(frame)).fit(seed=1).effect(
            hx.Elasticity("price", by="few")
        )
    assert any("demand of all the rows" in str(each.message) for each in caught)


def test_one_seed_reaches_all_of_a_learner_and_leaves_it_alone():
    from sklearn.feature_selection import SelectKBest
    from sklearn.linear_model import LinearRegression
    from sklearn.model_selection import GridSearchCV, ShuffleSplit
    from sklearn.pipeline import make_pipeline
    from sklearn.tree import ExtraTreeRegressor

    grid = {"linearregression": [ExtraTreeRegressor(max_depth=depth) for depth in (2, 3)]}
    pick = SelectKBest(lambda x, y: np.random.random(x.shape[1]), k=1)  # noqa: NPY002
    search = GridSearchCV(make_pipeline(pick, LinearRegression()), grid, cv=ShuffleSplit(1))
    model = hx.SparseDemand(LINEAR, hx.panel(owners(200)))
    before = np.random.get_state()[1:3]  # noqa: NPY002
    first, second = (
        numbers(model.fit(seed=1, folds=2, learner=search).effect(hx.Elasticity("price")))
        for _ in range(2)
    )
    assert np.array_equal(first, second)
    assert search.cv.random_state is None
    assert grid["linearregression"][0].random_state is None
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


@short_chains
@pytest.mark.parametrize("factor", [1e-6, 1e9])
@pytest.mark.parametrize("verb", ["fit", pytest.param("sample", marks=pytest.mark.bayesian)])
def test_units_do_not_matter(factor, verb):
    frame = owners(400).assign(quantity=lambda x: x.share * x.expenditure / x.price)
    scaled = ["quantity", "price", "expenditure", "income"]
    formula = "quantity ~ price + I(price ** 2) + expenditure + I(expenditure ** 2)"
    options = {"draws": 30, "chains": 1, "tune": 5} if verb == "sample" else {}

    def elasticities(frame):
        model = hx.SparseDemand(formula, hx.panel(frame), "income", endogenous="expenditure")
        result = getattr(model, verb)(seed=1, **options)
        return numbers(result.effect(hx.Elasticity("price", by="owner")))

    found = elasticities(frame.assign(**{name: factor * frame[name] for name in scaled}))
    assert_allclose(found, elasticities(frame), rtol=1e-5)


def test_a_copy_in_single_precision_is_collinear():
    frame = owners(300).assign(cents=lambda x: (100 * x.price).astype("float16"))
    with pytest.warns(hx.IdentificationWarning, match="collinear"):
        result = hx.SparseDemand(f"{LINEAR} + log(cents)", hx.panel(frame)).fit(seed=1)
    assert result.estimate.coef.sel(term="log(expenditure)").notnull()
    assert result.estimate.coef.sel(term=["log(price)", "log(cents)"]).isnull().all()


def test_absurd_sizes_are_refused():
    panel = hx.panel(owners(5000))
    with pytest.raises(hx.TooLargeError):
        hx.SparseDemand(LINEAR, panel, "income", control_degree=10**9)
    for options in ({"repeats": 10**9}, {"folds": 2500}):
        with pytest.raises(hx.TooLargeError):
            hx.SparseDemand(LINEAR, panel).fit(**options)
