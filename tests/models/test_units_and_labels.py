"""Stayers, RandomCoefficients, GroupedEffects and RandomSlopes' twin, in other units and orders."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hicksian as hx
from hicksian.inference.posteriors.priors import HalfNormal, Normal


def people(units=1500, periods=2, noise=0.3):
    rng = np.random.default_rng(8)
    frame = pd.DataFrame({"id": np.repeat(np.arange(units), periods)})
    frame["t"] = np.tile(np.arange(periods), units)
    frame[["x", "z", "w"]] = rng.normal(size=(len(frame), 3))
    slope = np.repeat(rng.normal(1, 0.5, units), periods)
    frame["y"] = slope * frame.x + frame.z - frame.w + rng.normal(0, noise, len(frame))
    return frame


def panel(frame):
    return hx.panel(frame, "id", "t")


FITS = {
    "stayers": lambda data: hx.Stayers("y ~ x + z + w", data, at=0).fit(),
    "moments": lambda data: hx.RandomCoefficients("y ~ x + z", data, shifters="w").fit("moments"),
    "groups": lambda data: hx.GroupedEffects("y ~ x + z + w", data, 2).fit(seed=1, starts=2),
}


@pytest.mark.filterwarnings("ignore::hicksian.HicksianWarning")
@pytest.mark.parametrize("family", FITS)
def test_t_ratios_do_not_depend_on_units(family):
    frame = people()
    rescaled = frame.assign(y=1e-6 * frame.y, x=1e3 * frame.x, z=1e9 * frame.z, w=1e-6 * frame.w)
    plain, other = (FITS[family](panel(each)).summary() for each in (frame, rescaled))
    assert_allclose(other.estimate / other.std_error, plain.estimate / plain.std_error, 1e-3)


@pytest.mark.bayesian
def test_floors_lie_below_the_noise_however_vague_the_prior():
    frame = people(noise=0.01)
    stayers = hx.Stayers("y ~ x + z + w", panel(frame), at=0)
    types = hx.RandomCoefficients("y ~ x + z + w", panel(frame), 1)
    for model, name in ((stayers, "noise_sd"), (types, "spread")):
        usual = model.to_pymc()["floor"].get_value()
        assert model.to_pymc({name: HalfNormal(1000)})["floor"].get_value() == pytest.approx(usual)
    # With effects that are all alike, the changes' size says nothing about the noise.
    frame["y"] = frame.x + frame.z + np.random.default_rng(1).normal(0, 0.01, len(frame))
    floor = hx.Stayers("y ~ x + z", panel(frame), at=0).to_pymc()["floor"].get_value()
    assert 0 < floor < 0.01


@pytest.mark.bayesian
@pytest.mark.parametrize("sd", [1e-6, 1e9])
def test_nuts_moves_a_normal_in_its_own_standard_deviations(sd):
    model = hx.RandomSlopes("y ~ x", panel(people(30, 4))).to_pymc({"coef": Normal(3 * sd, sd)})
    transform = model.rvs_to_transforms[model["coef"]]
    assert transform.backward(1.0) == pytest.approx(4 * sd)
    assert transform.forward(4 * sd) == pytest.approx(1)


def test_priors_are_matched_by_label():
    model = hx.RandomSlopes("y ~ x + z", panel(people(30, 4)), mundlak=True)
    labelled = Normal({"z": 2, "x": 1}, pd.Series({"z": 0.2, "x": 0.1}))
    assert model.story.priors({"coef": labelled})["coef"] == Normal([1, 2], [0.1, 0.2])
    assert model.story.priors({"coef": labelled.widened(2)})["coef"] == Normal([1, 2], [0.2, 0.4])
    table = xr.DataArray([[1, 2], [3, 4]], {"term": ["x", "z"], "mean_of": ["x", "z"]})
    assert model.story.priors({"mundlak": Normal(table)})["mundlak"] == Normal([[1, 3], [2, 4]])
    with pytest.raises(hx.OptionError, match="labelled by: x, z"):
        model.sample(priors={"coef": Normal({"x": 1, "w": 2})})


@pytest.mark.parametrize(
    "coef",
    [
        pd.DataFrame({"z": [4, 2], "x": [3, 1]}, index=[2, 1]),
        pd.DataFrame({"z": [2, 4], "x": [1, 3]}),
        pd.DataFrame({2: [4, 3], 1: [2, 1]}, index=["z", "x"]),
        {2: {"z": 4, "x": 3}, 1: {"x": 1, "z": 2}},
    ],
)
def test_a_table_of_parameters_is_matched_by_label(coef):
    model = hx.GroupedEffects("y ~ x + z", panel(people(30)), 2)
    assert_allclose(model.simulate({"coef": coef}, seed=1).truth.coef, [[1, 2], [3, 4]])


def test_bandwidths_are_matched_by_label():
    model = hx.Stayers("y ~ x + z + w", panel(people()), at=0)
    fit = model.fit(bandwidths=pd.Series({"h3": 2, "h0": 0.3, "h1": 0.7, "h2": 1.5}))
    assert fit.record.tuning["bandwidths"] == (0.3, 0.7, 1.5, 2)


def test_absurd_sizes_are_refused():
    data = panel(people(100))
    with pytest.raises(hx.IdentificationError, match="10,000,000 types"):
        hx.RandomCoefficients("y ~ x", data, types=10**7)
    with pytest.raises(hx.TooLargeError, match="frequencies"):
        hx.RandomCoefficients("y ~ x", data).fit(frequencies=10**12)
    with pytest.raises(hx.OptionError, match="order"):
        hx.RandomCoefficients("y ~ x", data).fit("moments", order=10**7)
    with pytest.raises(hx.TooLargeError, match="points"):
        hx.Stayers("y ~ x", data, at=np.linspace(0, 1, 10**5))


@pytest.mark.filterwarnings("ignore::hicksian.HicksianWarning")
def test_one_unit_or_a_group_of_two_has_no_standard_error():
    alone = panel(people(1, 1500))
    assert hx.RandomCoefficients("y ~ x", alone).fit("moments").summary().std_error.isna().all()
    frame = people(40, 6)
    frame.loc[frame.id < 2, "y"] += 50
    table = hx.GroupedEffects("y ~ x", panel(frame), 2).fit(seed=1, starts=4, lasso=False).summary()
    assert np.isnan(table.std_error.iloc[1])
    assert table.std_error.min() > 1e-3


@pytest.mark.parametrize("family", [hx.Stayers, hx.RandomCoefficients, hx.GroupedEffects])
def test_a_copy_in_single_precision_is_collinear(family):
    frame = people(200).assign(x=lambda d: d.x + 1000)
    frame["again"] = (2.2 * frame.x).astype("float32")
    with pytest.raises(hx.IdentificationError, match="collinear"):
        family("y ~ x + again", panel(frame))


def test_random_coefficients_says_when_prices_and_shocks_come_by_period():
    rng = np.random.default_rng(2)
    frame = people(100, 20)
    frame["x"] = rng.normal(size=20)[frame.t] + 0.1 * frame.x
    frame["y"] = (1 + frame.z) * frame.x + frame.w + rng.normal(size=20)[frame.t]
    with pytest.warns(hx.IdentificationWarning, match="Clustering by unit is not enough"):
        hx.RandomCoefficients("y ~ x", panel(frame)).fit("moments")


def test_a_rounded_copy_is_refused_when_a_fit_keeps_both():
    frame = people(200).assign(again=lambda d: (2.2 * d.x).round(3))
    with pytest.raises(hx.IdentificationError, match="collinear"):
        hx.GroupedEffects("y ~ x + again", panel(frame), 1).fit(lasso=False)


def test_a_bundle_in_single_precision_is_still_the_same_bundle():
    rng = np.random.default_rng(3)
    price = np.repeat(rng.uniform(1, 3, (50, 2)), 2, axis=0) * rng.uniform(1, 2, (100, 1))
    frame = people(50)[["id", "t"]].assign(expenditure=price.sum(axis=1))
    frame[["price_a", "price_b"]] = price.astype("float32")
    frame[["share_a", "share_b"]] = (price / price.sum(axis=1)[:, None]).astype("float32")
    assert hx.weak_axiom(panel(frame)).violations.sum() == 0


def test_one_scale_for_regressors_of_unlike_sizes_warns():
    frame = people(30, 4).assign(z=lambda d: 1000 * d.z)
    with pytest.warns(hx.IdentificationWarning, match="scales are far apart.*per_term"):
        hx.RandomSlopes("y ~ x + z", panel(frame)).sample(10, seed=1)
