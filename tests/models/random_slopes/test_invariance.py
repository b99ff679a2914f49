"""What must not change a result."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from households import households, model_of, numbers
from numpy.testing import assert_allclose, assert_array_equal

import hicksian as hx

METHODS = ["ridge", "pooled", "fixed_effects", "mean_group", "swamy", "trimmed"]
LOSS = hx.DeadweightLoss("price_soda", 0.1, None, "normal_goods", hx.Quantiles("expenditure", 2))
pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore:Swamy's covariance")


@pytest.mark.parametrize("method", METHODS)
def test_row_order_and_labels(frame, model, method):
    expected = model.fit(method)
    shuffled = model_of(frame.sample(frac=1, random_state=1)).fit(method)
    assert_array_equal(
        numbers(shuffled.bootstrap(30, seed=1)), numbers(expected.bootstrap(30, seed=1))
    )
    renamed = model_of(frame.assign(household=[f"é{h * 7919 % 1009}" for h in frame.household]))
    assert_allclose(numbers(renamed.fit(method)), numbers(expected), rtol=1e-8)
    assert_allclose(
        numbers(renamed.fit(method).effect(LOSS)), numbers(expected.effect(LOSS)), rtol=1e-7
    )


@pytest.mark.parametrize("method", METHODS)
def test_currency(frame, model, method):
    in_cents = frame.assign(
        **{c: 100 * frame[c] for c in ("price_soda", "price_milk", "expenditure")}
    )
    result, expected = model_of(in_cents).fit(method), model.fit(method)
    assert_allclose(numbers(result.effect(LOSS)), 100 * numbers(expected.effect(LOSS)), rtol=1e-6)
    elasticity = hx.Elasticity("price_soda")
    assert_allclose(
        numbers(result.effect(elasticity)), numbers(expected.effect(elasticity)), rtol=1e-6
    )


@pytest.mark.parametrize("method", METHODS[1:])
def test_regressors_of_wildly_different_sizes(frame, method):
    formula = "share_soda ~ cost + expenditure"
    scaled = frame.assign(cost=frame.cost * 1e-4, expenditure=frame.expenditure * 1e5)
    result, expected = model_of(scaled, formula).fit(method), model_of(frame, formula).fit(method)
    assert_allclose(numbers(result) * [[1], [1e-4], [1e5]], numbers(expected), rtol=1e-6)


@pytest.mark.parametrize("method", ["ridge", "pooled", "fixed_effects", "mean_group"])
def test_a_weight_counts_like_copies_of_a_unit(frame, model, method):
    copies = pd.concat(
        frame[frame.weight > copy].assign(household=lambda f, c=copy: f.household + 1000 * c)
        for copy in range(3)
    )
    weighted, repeated = model.fit(method, weights="weight"), model_of(copies).fit(method)
    assert_allclose(weighted.estimate.coef, repeated.estimate.coef)
    assert_allclose(weighted.effect(LOSS).estimate.effect, repeated.effect(LOSS).estimate.effect)
    rescaled = model_of(frame.assign(weight=frame.weight * 1e6)).fit(method, weights="weight")
    assert_allclose(numbers(rescaled), numbers(weighted))


@pytest.mark.parametrize("kind", ["cluster", "bayesian"])
@pytest.mark.parametrize("method", METHODS)
def test_bootstrap_agrees_with_the_analytic_error_under_weights(method, kind):
    result = model_of(households(500, periods=(6, 10))).fit(method, weights="weight")
    for each in (
        result,
        result.effect(LOSS),
        result.effect(hx.Elasticity("price_soda", by="region")),
    ):
        assert_allclose(numbers(each.bootstrap(1500, kind, seed=2)), numbers(each), rtol=0.08)


def test_workers_and_cores(frame, monkeypatch):
    def everything(workers):
        monkeypatch.setattr("hicksian.inference.running.parallel.available_cores", lambda: workers)
        model = model_of(frame)
        results = model.fit().bootstrap(300, seed=1, workers=workers), model.sample(seed=1)
        return [each.effect(LOSS).draws for each in results]

    for one, three in zip(everything(1), everything(3), strict=True):
        xr.testing.assert_identical(one, three)


def test_inputs_are_never_changed(frame):
    before = frame.copy(deep=True)
    panel = hx.panel(frame, "household", "month")
    panel_before = panel.copy(deep=True)
    model = hx.RandomSlopes(hx.share_formula(panel, "soda"), panel)
    expected = numbers(model.fit().effect(LOSS))
    model.simulate(seed=1)
    pd.testing.assert_frame_equal(frame, before)
    xr.testing.assert_identical(panel, panel_before)

    frame.loc[0, "price_soda"] = 9.0
    panel["expenditure"] = panel["expenditure"] * 2
    assert_array_equal(numbers(model.fit().effect(LOSS)), expected)
    panel["price_soda"].values[0] = np.pi
    with pytest.raises(hx.DataError, match="price_soda was changed in place"):
        model.fit().effect(LOSS)
