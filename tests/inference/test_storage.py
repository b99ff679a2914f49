import json
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from count_demand import CountDemand, PseudoLikelihood
from families import CASES
from households import households, model_of, numbers
from numpy.testing import assert_allclose

import hicksian as hx
from hicksian.inference.results import netcdf

SURPLUS = hx.EquivalentVariation("price_soda", rise=0.1, by="region")
SAVED = Path(__file__).parent / "saved"


def _rewrite_header(path, change):
    with h5netcdf.File(path, "a") as file:
        header = json.loads(file.attrs["header"])
        change(header)
        file.attrs["header"] = json.dumps(header)


def test_files_of_format_1_open_and_give_effects():
    model = model_of(households(45, periods=(2, 5)))
    contrast = hx.Contrast("price_soda", rise=0.1)
    bootstrap, posterior = (
        hx.load(SAVED / "format_1_bootstrap.nc"),
        hx.load(SAVED / "format_1_posterior.nc"),
    )
    assert bootstrap.record.effect == hx.DeadweightLoss(
        "price_soda", 0.1, None, (0, 1), hx.Quantiles("expenditure", 2)
    )
    assert_allclose(
        bootstrap.estimate.effect,
        bootstrap.model.fit(weights="weight").effect(bootstrap.record.effect).estimate.effect,
    )
    assert (
        bootstrap.draws.effect.shape
        == bootstrap.bootstrap(20, seed=1).draws.effect.shape
        == (1, 20, 2, 2)
    )
    assert posterior.record.tuning["priors"]["slope_sd"] == hx.priors.HalfNormal(0.1)
    again = posterior.model.sample(priors=posterior.record.tuning["priors"], seed=1)
    xr.testing.assert_allclose(posterior.estimate, again.estimate, rtol=1e-4)
    assert (
        abs(
            posterior.effect(contrast).estimate.effect
            - model.fit().effect(contrast).estimate.effect
        )
        < 0.002
    )


def test_a_file_of_format_2_keeps_its_family_its_estimator_and_its_notes():
    saved = hx.load(SAVED / "format_2_outside.nc")
    assert type(saved.model) is CountDemand
    assert saved.record.estimator == PseudoLikelihood(steps=25)
    [dropped] = [note for note in saved.notes if isinstance(note, hx.notes.DroppedRows)]
    assert dropped.rows == 2
    xr.testing.assert_allclose(saved.bootstrap(20, seed=1, workers=1).draws, saved.draws)


def test_awkward_data_come_back_whole(tmp_path):
    data = xr.Dataset(
        {
            "a/b. é": (
                "obs",
                np.array(["x", np.nan, 'é"\\', "x"], dtype=object),
                {"levels": ["x"], "none": None},
            ),
            "text": ("obs", np.array(["", "NA", "nan", "x"], dtype=object)),
            "mixed": ("obs", np.array([1, "1", 2.5, 2**70], dtype=object)),
            "flag": ("obs", [True, False, True, True]),
            "when": (
                "obs",
                pd.to_datetime(["2017-01-01", None, "1700-03-04", "2017-01-01"]).values,
            ),
            "big": (
                "obs",
                np.array([2**63 + 1, 0, 1, 2], dtype="uint64"),
                {"units": "days since 2000"},
            ),
            "grid": (("obs", "good"), np.array([[1.5], [np.nan], [np.inf], [0]], dtype="float32")),
            "scalar": 1.5,
        },
        {"good": ["ß"], "unit": ("obs", [1, 1, 2, 2]), "time": ("obs", [1, 2, 1, 2])},
        {"notes": "", "nested": {"a": [1, None]}},
    )
    groups = {"plain": data, "stacked": data.set_index(obs=["unit", "time"]), "empty": xr.Dataset()}
    netcdf.write(tmp_path / "a.nc", "test", {"x": None}, groups)
    content, header, found = netcdf.read(tmp_path / "a.nc")
    assert (content, header) == ("test", {"x": None})
    for name, group in groups.items():
        xr.testing.assert_identical(found[name], group)
        assert found[name].dtypes == group.dtypes


@pytest.mark.filterwarnings("ignore:The instruments disagree")  # tastes go with price levels
def test_instruments_weights_and_dropped_rows_survive(frame, tmp_path):
    with pytest.warns(hx.DataWarning):
        result = model_of(frame).fit(
            "pooled", weights="weight", instruments="log(price_soda) ~ lag(cost) + freight"
        )
    result.save(tmp_path / "a.nc")
    hx.load(tmp_path / "a.nc").save(tmp_path / "a.nc")
    loaded = hx.load(tmp_path / "a.nc")
    assert loaded.record == result.record
    with pytest.warns(hx.DataWarning):
        assert_allclose(numbers(loaded.effect(SURPLUS)), numbers(result.effect(SURPLUS)))


def test_without_data_the_file_names_no_household(frame, tmp_path):
    frame["household"] = [f"SECRET{number}" for number in frame.household]
    frame.loc[0, "price_soda"] = np.nan
    with pytest.warns(hx.DataWarning, match="SECRET1"):
        result = model_of(frame).fit().bootstrap(30, seed=1).effect(SURPLUS)
    result.save(tmp_path / "with.nc")
    result.save(tmp_path / "without.nc", data=False)
    assert b"SECRET" in (tmp_path / "with.nc").read_bytes()
    assert b"SECRET" not in (tmp_path / "without.nc").read_bytes()
    with xr.open_datatree(tmp_path / "without.nc") as tree:
        sizes = {dim: size for node in tree.subtree for dim, size in node.sizes.items()}
    assert sizes == {"chain": 1, "draw": 30, "group": 2, "value": 2}
    loaded = hx.load(tmp_path / "without.nc")
    assert repr(loaded) == repr(result)
    with pytest.raises(hx.StorageError, match="no data"):
        loaded.bootstrap()


@pytest.mark.parametrize("place", ["left", "right", "instruments"])
def test_a_formula_in_a_file_is_not_run(model, tmp_path, place):
    model.fit().save(tmp_path / "a.nc")
    touched = tmp_path / "touched"
    code = f"center(open({str(touched)!r}, 'w').close())"

    def plant(header):
        if place == "instruments":
            header["record"]["tuning"]["instruments"] = f"{code} ~ {code}"
        else:
            header["model"]["formula"] = f"{code} ~ cost" if place == "left" else f"cost ~ {code}"

    _rewrite_header(tmp_path / "a.nc", plant)
    with pytest.raises(hx.FormulaError, match="A formula in a file may use"):
        hx.load(tmp_path / "a.nc").effect(SURPLUS)
    assert not touched.exists()


def test_saving_an_unlisted_transform_warns_and_keeps_the_numbers(frame, tmp_path):
    result = model_of(frame, "share_soda ~ np.cbrt(price_soda)").fit()
    with pytest.warns(hx.DataWarning, match=r"no new effects.*np.cbrt\(price_soda\)"):
        result.save(tmp_path / "a.nc")
    assert_allclose(numbers(hx.load(tmp_path / "a.nc")), numbers(result))


def test_other_files_are_refused(model, tmp_path):
    model.fit().save(tmp_path / "newer.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "newer.nc").read_bytes()[:5000])
    with h5netcdf.File(tmp_path / "newer.nc", "a") as file:
        file.attrs["format_version"] = 99
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    messages = {
        "newer": "Upgrade",
        "cut": "damaged",
        "foreign": "did not save",
        "absent": "no file",
    }
    for name, message in messages.items():
        with pytest.raises(hx.StorageError, match=message):
            hx.load(tmp_path / f"{name}.nc")


@pytest.mark.filterwarnings("ignore::hicksian.HicksianWarning")
@pytest.mark.parametrize("name", sorted(CASES.keys() - {"RandomSlopes", "CountDemand"}))
def test_each_familys_file_of_format_1_gives_its_effect_again(name):
    saved = hx.load(SAVED / f"format_1_{name}.nc")
    again = saved.source.statistic(saved.record)
    assert saved.record.effect == CASES[name].effect
    xr.testing.assert_allclose(again.estimate, saved.estimate, rtol=1e-4)


def test_saving_and_loading_while_a_dask_client_is_open(model, client, tmp_path):
    result = model.fit()
    result.save(tmp_path / "a.nc")
    xr.testing.assert_identical(hx.load(tmp_path / "a.nc").estimate, result.estimate)


def test_text_that_hdf5_cannot_hold_comes_back(tmp_path):
    fixed = np.array(["a\0b", "a\0c", "caf\udce9"])
    gappy = np.array(["a\0b", "a\0c", np.nan], dtype=object)
    data = xr.Dataset({"fixed": ("obs", fixed), "gappy": ("obs", gappy)})
    netcdf.write(tmp_path / "a.nc", "data", {}, {"data": data})
    found = netcdf.read(tmp_path / "a.nc")[2]["data"]
    assert found["fixed"].values.tolist() == fixed.tolist()
    assert repr(found["gappy"].values.tolist()) == repr(gappy.tolist())
