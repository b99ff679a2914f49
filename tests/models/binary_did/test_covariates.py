"""Covariates in odd units, those that read the special regressor, and the twin's subgroups."""

import numpy as np
import pandas as pd
import pytest
from designs.treatments import did, endogenous
from households import numbers
from numpy.testing import assert_allclose
from scipy.special import ndtr
from twins import short_chains

import hicksian as hx


def shoppers(units, tilt=0.0, shifts=(0.6, 0.6)):
    """The special regressor has a slope of 1 + tilt * x."""
    rng = np.random.default_rng(0)
    unit, time = np.indices((units, 2)).reshape(2, -1)
    treated = unit % 2
    x = unit // 2 % 2
    z = rng.normal(0, 1.5, len(unit))
    threshold = rng.normal(size=units)[unit] + time * rng.normal(0, 0.5, len(unit))
    threshold -= treated * time * np.array(shifts)[x]
    bought = threshold < z * (1 + tilt * x)
    return pd.DataFrame({"id": unit, "t": time, "d": treated, "x": x, "z": z, "y": bought})


@pytest.mark.parametrize("method", ["semiparametric", "parametric", "linear", "probit"])
@pytest.mark.parametrize("factor", [1e-6, 1e9])
def test_units_do_not_matter(method, factor):
    frame = endogenous(600)[0]
    frame["income"] = np.exp(np.random.default_rng(1).normal(0, 0.5, len(frame)))
    scaled = frame.assign(
        z=frame.z / factor, income=factor * frame.income, cost=factor * frame.cost
    )
    found, expected = (
        numbers(did(each, index="income + I(income ** 2)", instrument="cost").fit(method))
        for each in (scaled, frame)
    )
    assert_allclose(found, expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("method", ["semiparametric", "parametric"])
def test_the_conditional_effect_follows_the_special_regressor_into_the_index(method):
    model = did(shoppers(8000, tilt=1.5), index="x:z", at=[-1.5, -0.3, 1.5])
    index = np.outer(model.at, [1, 2.5])
    truth = (ndtr((index + 0.6) / 1.25**0.5) - ndtr(index / 1.25**0.5)).mean(axis=1)
    result = model.fit(method)
    assert np.all(np.abs(result.estimate.catt - truth) < 3 * result.std_error.catt)


def test_terms_that_cannot_be_held_fixed_are_refused():
    frame = shoppers(200).assign(cost=lambda x: x.z + np.sin(x.index))
    for options in ({"index": "x:z", "instrument": "cost"}, {"instrument": "cost + cost:z"}):
        with pytest.raises(hx.IdentificationError, match="endogenous too"):
            did(frame, **options)
    with pytest.raises(hx.OptionError, match="hold d fixed"):
        did(frame, index="x + x:d").sample()
    with pytest.raises(hx.TooLargeError):
        did(frame, at=range(10**9))


@short_chains
@pytest.mark.bayesian
def test_the_twin_says_when_subgroups_have_shifts_of_their_own():
    posterior = did(shoppers(1600, shifts=(-1, 1.5)), index="x").sample(40, 1, 1, tune=60)
    with pytest.warns(hx.IdentificationWarning, match="subgroups differ"):
        posterior.effect(hx.Contrast("d", base=0, to=1, by="x"))


def test_periods_are_matched_by_label():
    frame = shoppers(400)
    named = frame.assign(t=frame.t.map({0: "spring", 1: "autumn"}))
    periods = pd.Series({"after": "autumn", "before": "spring"})
    found = did(named, periods=periods).fit("parametric")
    assert_allclose(numbers(found), numbers(did(frame).fit("parametric")))


def test_true_and_false_may_be_categories_or_text():
    frame = shoppers(400)
    written = frame.assign(d=(frame.d == 1).astype("category"), y=frame.y.astype(str).str.upper())
    assert_allclose(numbers(did(written).fit("linear")), numbers(did(frame).fit("linear")))
