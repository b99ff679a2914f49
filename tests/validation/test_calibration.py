from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from families import CASES
from households import households, model_of

import hicksian as hx
from hicksian.inference.families.link import Link
from hicksian.validation import uniformity
from hicksian.validation.calibration import _ranks

pytestmark = pytest.mark.bayesian


def distorted(change):
    def sampler(model, **options):
        result = model.sample(**options)
        return replace(result, draws=change(result.draws, result.estimate, result.std_error))

    return sampler


@pytest.fixture(scope="module")
def small():
    return model_of(households(30))


@pytest.mark.long
def test_the_twin_passes(small):
    found = hx.calibrate(small, seed=1)
    assert found.passed, found
    assert found.ranks.shape == (500, 7)
    assert not found.failures


@pytest.mark.long
def test_the_options_of_the_twin_pass():
    model = model_of(households(30), noise="proportional", mundlak=["log(expenditure)"])
    found = hx.calibrate(model, 200, seed=1, priors={"noise_sd": 0.05}, workers=1)
    assert found.passed, found
    assert "noise_sd" not in found.summary().index


@pytest.mark.long
def test_a_variance_30_percent_too_small_fails(small):
    narrow = distorted(lambda draws, mean, sd: mean + np.sqrt(0.7) * (draws - mean))
    found = hx.calibrate(small, seed=1, sampler=narrow)
    assert not found.passed
    assert "too narrow" in found.verdict
    assert found.summary().p_value.min() < 1e-6
    [*_, joint] = found.plot().axes
    band = joint.collections[0].get_paths()[0].vertices[:, 1]
    assert joint.lines[0].get_ydata().min() < band.min()


@pytest.mark.long
def test_a_sampler_that_ignores_some_of_the_data_fails(small):
    def partial(model, **options):
        return model.with_data(model.data.where(model.data.unit <= 10, drop=True)).sample(**options)

    found = hx.calibrate(small, 60, seed=1, sampler=partial, workers=1)
    assert "the draws fit the data too poorly" in found.verdict


@pytest.mark.long
def test_a_bias_is_named(small):
    shifted = distorted(lambda draws, mean, sd: draws.assign(noise_sd=draws.noise_sd + sd.noise_sd))
    assert (
        "noise_sd (too high)" in hx.calibrate(small, 60, seed=1, sampler=shifted, workers=1).verdict
    )


def test_a_sampler_that_often_crashes_does_not_pass(small):
    def crashing(model, seed, **options):
        if seed % 3 == 0:
            raise FloatingPointError("overflow")
        return model.sample(seed=seed, **options)

    with pytest.warns(hx.ConvergenceWarning, match="FloatingPointError: overflow"):
        found = hx.calibrate(small, 30, seed=1, sampler=crashing, workers=1)
    assert len(found.failures) + len(found.ranks) == 30
    assert "gave no posterior" in found.verdict


def test_dask_gives_the_same_ranks(small, client):
    here, there = (
        hx.calibrate(small, 12, seed=1, **where) for where in ({"workers": 1}, {"executor": client})
    )
    xr.testing.assert_identical(here.ranks, there.ranks)


@pytest.mark.parametrize("size", [30, 400])
def test_bands_and_p_values_have_their_level(size):
    ranks = np.random.default_rng(0).integers(100, size=(size, 20000))
    lower, upper = uniformity.band(size, 100, 0.05)
    counts = np.array([uniformity.counts_below(column, 100) for column in ranks.T])
    leaves = np.any((counts < lower) | (counts > upper), axis=1)
    assert leaves.mean() == pytest.approx(0.05, abs=0.006)
    assert list(uniformity.p_values(ranks[:, :300], 100) < 0.05) == list(leaves[:300])


def test_ten_runs_at_the_contracts_level_catch_a_sampler_with_stale_data(small):
    def stale(model, **options):
        return replace(small.sample(**options), source=Link(model))

    assert not hx.calibrate(small, 10, seed=1, sampler=stale, level=1 - 1e-6, workers=1).passed


def test_repeated_quantities_raise_no_false_alarm():
    """Exchangeable draws of one number under five names, as symmetry gives."""
    model, ranks = CASES["CES"].build(), []
    for rng in np.random.default_rng(0).spawn(200):
        values = xr.DataArray(np.repeat(rng.normal(size=(100, 1)), 5, axis=1), dims=("draw", "k"))
        truth = values[0].to_dataset(name="x")
        drawn = hx.Result.from_estimates(truth, draws={"x": values[1:]}, kind="posterior")
        ranks.append(_ranks(model, drawn, truth, rng)["(all together)"])
    assert abs(np.mean(ranks) - 49.5) < 6
