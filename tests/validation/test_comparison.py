import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import wasserstein_distance

import hicksian as hx
from hicksian.inference.results.record import Record


def normal(estimate, error):
    return hx.Result(
        xr.Dataset({"x": estimate}),
        xr.Dataset({"x": error}),
        Record("frequentist", "Test", "given"),
    )


def test_measures_have_their_closed_forms():
    table = (
        hx.compare(
            base=normal(1.0, 2.0),
            shifted=normal(2.0, 2.0),
            narrow=normal(1.0, 1.0),
            far=normal(21.0, 2.0),
        )
        .summary()
        .loc["x"]
    )
    half = 2 * 1.959964
    assert_allclose(table.difference, [0, 0.5, 0, 10])
    assert_allclose(table.width_ratio, [1, 1, 0.5, 1])
    assert_allclose(table.overlap, [1, (2 * half - 1) / (2 * half + 1), 0.5, 0], rtol=1e-6)
    assert_allclose(table.distance, [0, 0.5, 0.5 * np.sqrt(2 / np.pi), 10], rtol=1e-3)


def test_results_are_matched_by_label_and_the_rest_is_named(model):
    ridge, posterior = model.fit().bootstrap(seed=1), model.sample(seed=1)
    comparison = hx.compare({"the <ridge>": ridge}, posterior=posterior, reference="posterior")
    row = comparison.summary().loc["coef[log(price_milk)]", "the <ridge>"]
    milk = {"term": "log(price_milk)"}
    distance = wasserstein_distance(
        *(r.draws.coef.sel(milk).values.ravel() for r in (ridge, posterior))
    )
    assert row.estimate == ridge.estimate.coef.sel(milk)
    assert row.distance == pytest.approx(
        distance / float(posterior.std_error.coef.sel(milk)), rel=0.03
    )
    assert "Only in posterior: slope_sd, noise_sd." in repr(comparison)
    assert "<ridge>" not in comparison._repr_html_()
    assert len(comparison.to_latex().splitlines()) == 6 + 6
    assert [len(axes.collections) for axes in comparison.plot().axes] == [2, 2, 2]


def test_an_effect_is_put_to_each_result(model):
    tax, ridge = hx.EquivalentVariation("price_soda", rise=0.1), model.fit()
    comparison = hx.compare(
        ridge=ridge, pooled=model.fit("pooled").effect(tax), effect=tax, level=0.5
    )
    assert_allclose(comparison.summary().iloc[0, :4], ridge.effect(tax).summary(0.5).iloc[0])


def test_misuse_is_named(model):
    ridge = model.fit()
    for call, message in (
        (lambda: hx.compare(ridge, ridge), "Name each result"),
        (lambda: hx.compare(ridge=ridge), "two or more"),
        (lambda: hx.compare(ridge=ridge, model=model), "model is a RandomSlopes"),
        (lambda: hx.compare(a=ridge, b=normal(1.0, 1.0)), "no quantity in common"),
    ):
        with pytest.raises(hx.OptionError, match=message):
            call()
