import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from households import FORMULA, model_of, numbers
from numpy.testing import assert_allclose, assert_array_equal

import hicksian as hx

FORMS = {
    "polars": pl.from_pandas,
    "indexed": lambda f: f.set_index(["household", "month"]),
    "gridded": lambda f: f.set_index(["household", "month"]).to_xarray(),
    "long": lambda f: f.to_xarray(),
    "nullable": lambda f: f.convert_dtypes(),
    "categorical": lambda f: f.astype({"household": pd.CategoricalDtype(range(200))}),
    "periods": lambda f: f.assign(month=pd.PeriodIndex.from_ordinals(f.month + 600, freq="M")),
    "padded": lambda f: f.assign(month=f.month.map("{:02}".format)),
    "panel": lambda f: hx.panel(f, "household", "month"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_frame_gives_the_same_result(frame, model, form):
    assert_allclose(numbers(model_of(FORMS[form](frame)).fit()), numbers(model.fit()), rtol=1e-11)


def test_shape_and_filtering(frame):
    panel = hx.panel(frame, "household", "month")
    assert (dict(panel.sizes), set(panel.coords)) == ({"obs": len(frame)}, {"unit", "time"})
    north = hx.RandomSlopes(FORMULA, panel.where(panel.region == "north", drop=True)).fit()
    assert_allclose(numbers(north), numbers(model_of(frame[frame.region == "north"]).fit()))
    assert not hx.panel(frame).coords


@pytest.mark.filterwarnings("ignore:The units' slopes are related")  # as they are among buyers
def test_filtering_on_one_good(groceries):
    bought = groceries.where(~groceries.imputed.sel(good="soda", drop=True), drop=True)
    assert (
        hx.RandomSlopes(FORMULA, bought).fit().record.rows_used == (groceries.share[:, 0] > 0).sum()
    )
    with pytest.raises(hx.DataError, match="Pick one good in the condition"):
        hx.RandomSlopes(FORMULA, groceries.where(~groceries.imputed, drop=True))


def test_a_good_dimension_and_wide_columns_are_the_same(groceries):
    gridded = groceries[["share", "price", "expenditure"]].set_index(obs=["unit", "time"]).unstack()
    wide = pd.DataFrame({"household": groceries.unit, "month": groceries.time})
    for good in groceries.good.values:
        wide[f"price_{good}"] = groceries.price.sel(good=good)
    wide = wide.assign(
        share_milk=groceries.share.sel(good="milk"), expenditure=groceries.expenditure
    )
    fits = [
        numbers(hx.RandomSlopes(hx.share_formula(panel, "milk"), panel).fit())
        for panel in (
            groceries,
            hx.panel(wide, "household", "month"),
            hx.panel(gridded, "unit", "time"),
        )
    ]
    assert_array_equal(fits[1], fits[0])
    assert_array_equal(fits[2], fits[0])


def test_identifiers_in_a_text_file_stay_distinct(tmp_path):
    (tmp_path / "a.csv").write_text("id,t,x\n007,1,1\n7,1,2\nNA,1,3\nZA,10,4\n")
    with pytest.warns(hx.DataWarning, match="NA is read as a label"):
        panel = hx.panel(tmp_path / "a.csv", "id", "t")
    assert (list(panel.unit.values), list(panel.time.values)) == (
        ["007", "7", "NA", "ZA"],
        [1, 1, 1, 10],
    )
    (tmp_path / "a.csv").write_text(f"id,t,x\n{2**53},1,1\n{2**53 + 1},1,2\n")
    assert list(hx.panel(tmp_path / "a.csv", "id", "t").unit.values) == [2**53, 2**53 + 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda f: pd.concat([f, f.iloc[[2, 20]]]),
            r"Duplicate household and month in 2 rows \(first: household 1, month 3\)",
        ),
        (
            lambda f: f.assign(household=f.household.where(f.index != 4)),
            r"household is missing in 1 row \(first: row 5",
        ),
        (
            lambda f: f.rename(columns={"month": "months"}),
            r"no column 'month' \(did you mean 'months'\?\)",
        ),
        (lambda f: f.assign(unit="kg"), "another column is named 'unit'"),
        (lambda f: f.rename(columns={"cost": "freight"}), "More than one column is named freight"),
        (lambda f: f.iloc[:0], "no rows"),
        (lambda f: f.to_numpy(), "Cannot read data from a ndarray"),
        (lambda f: "nowhere.csv", "There is no file nowhere.csv"),
    ],
)
def test_faults_are_named(frame, change, message):
    with pytest.raises(hx.DataError, match=message):
        hx.panel(change(frame), "household", "month")


def test_duplicates_made_after_the_panel_are_caught_by_the_model(frame):
    panel = hx.panel(frame, "household", "month")
    with pytest.raises(hx.DataError, match="Duplicate"):
        hx.RandomSlopes(FORMULA, xr.concat([panel, panel.isel(obs=[0])], "obs"))


def test_a_large_frame_is_shared_but_its_later_edits_do_not_reach_the_panel(frame, monkeypatch):
    monkeypatch.setattr(sys.modules["hicksian.data.panels.panel"], "LARGE", 0)
    panel, before = hx.panel(frame, "household", "month"), frame.cost.to_numpy(copy=True)
    assert np.shares_memory(panel.cost.values, frame.cost.to_numpy())
    frame.loc[0, "cost"] = 99.0
    del frame
    assert_array_equal(panel.cost, before)
