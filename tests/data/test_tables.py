"""Missing codes and labels mean the same in every type of column and every kind of source."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hicksian as hx


def _decimals(column):
    return column.map(lambda x: Decimal(f"{x:.2f}"))


TYPES = {
    **{name: lambda x, name=name: x.astype(name) for name in ("f2", "f4", "f8", "Float32")},
    "Arrow float": lambda x: x.astype("float32[pyarrow]"),
    "Arrow half": lambda x: x.astype("f2").astype("float16[pyarrow]"),
    "once float32": lambda x: x.astype("f4").astype(float),
    "sparse": lambda x: x.astype("Sparse[float]"),
    "decimal": _decimals,
    "Arrow decimal": lambda x: _decimals(x).astype(pd.ArrowDtype(pa.decimal128(8, 2))),
    "categories": lambda x: x.astype("f4").astype("category"),
    "objects": lambda x: x.astype(object),
    "text": lambda x: x.map(" {:.4f}".format),
}


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("code", [999.99, -99])
def test_a_code_is_found_in_every_type(kind, code):
    frame = pd.DataFrame({"x": TYPES[kind](pd.Series([1.5, code, 2.25]))})
    before = frame.copy()
    for source in (frame, frame.to_xarray()):
        found = hx.panel(source, missing=code).x
        assert_array_equal(found.values.astype(float), [1.5, np.nan, 2.25])
        assert found.attrs["read_as_missing"]
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("kind", ["int8", "Int8", "int8[pyarrow]", "category", "str"])
def test_a_code_is_found_among_whole_numbers(kind):
    frame = pd.DataFrame({"x": pd.Series([1, -99, 2]).astype(kind)})
    found = hx.panel(frame, missing=[-99.0, 1.5, 257, "refused"]).x
    assert_array_equal(found.values.astype(float), [1, np.nan, 2])


@pytest.mark.parametrize(
    "codes",
    [{-98, -99}, range(-99, 0), np.float32([-99, -98]), pd.Series([-99, -98]), [range(-99, -97)]],
)
def test_codes_come_in_any_collection(codes, tmp_path):
    frame = pd.DataFrame({"x": [1.5, -99, -98], "y": [1, 2, 3]})
    frame.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",")
    for source in (frame, pl.from_pandas(frame), tmp_path / "a.csv"):
        for missing in (codes, {"X": codes}, pd.Series({"x": codes})):
            assert_array_equal(hx.read(source, missing=missing).x, [1.5, np.nan, np.nan])


def test_codes_leave_other_values_alone():
    frame = pd.DataFrame({"id": [2**60, 2**60 + 1, -9], "code": ["09", "9", "9.0"]})
    frame["day"] = pd.to_datetime(["2017-03-01", "1900-01-01", "2017-03-02"])
    found = hx.read(frame, missing=[-9, 9, "1900-01-01"])
    assert found.id.dropna().tolist() == [2**60, 2**60 + 1]
    assert found.code.dropna().tolist() == ["09"]
    assert found.day.isna().tolist() == [False, True, False]
    for wrong in (range(10**9), pd.Interval(-9, 0), {"id": {"a": 1}}, lambda x: x < 0):
        with pytest.raises(hx.OptionError, match="missing= takes"):
            hx.read(frame, missing=wrong)


def _saved(name, write):
    return lambda frame, folder: (write(frame, folder / name), folder / name)[1]


SOURCES = {
    "frame": lambda f, _: f,
    "objects": lambda f, _: f.astype({"item": object}),
    "categories": lambda f, _: f.astype({"item": "category"}),
    "Arrow": lambda f, _: f.convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda f, _: pl.from_pandas(f),
    "Dataset": lambda f, _: f.to_xarray(),
    "CSV": _saved("a.csv", lambda f, p: f.to_csv(p, index=False)),
    "Parquet": _saved("a.parquet", lambda f, p: f.to_parquet(p)),
    "Stata": _saved("a.dta", lambda f, p: f.to_stata(p, write_index=False, version=118)),
    "Excel": _saved("a.xlsx", lambda f, p: f.to_excel(p, index=False)),
}


def _sales(items):
    rows = pd.DataFrame([(item, t) for item in items for t in range(6)], columns=["item", "t"])
    rng = np.random.default_rng(0)
    return rows.assign(price=rng.uniform(1, 2, len(rows)), quantity=rng.integers(1, 9, len(rows)))


def _chained_jevons(rows):
    return np.exp(np.log(rows.price).groupby(rows.t).mean().diff().sum())


def _index(source):
    return hx.price_index(hx.market(source, "item", "t"), "jevons")["index"].values[-1]


@pytest.mark.parametrize("source", SOURCES)
def test_labels_that_look_alike_are_one(source, tmp_path):
    rows = _sales(["thé vert", "eau"])
    odd = [" thé vert\t", "thé\xa0vert", "thé  vert", "the\u0301 vert", "thé\u200b vert\u2060"]
    written = rows.assign(item=[*odd, *rows.item[5:]])
    given = SOURCES[source](written, tmp_path)
    assert hx.panel(given, "item", "t").unit.values.tolist() == rows.item.tolist()
    assert_allclose(_index(given), _chained_jevons(rows))
    blank = SOURCES[source](rows.assign(item=["", " \u200b", *rows.item[2:]]), tmp_path)
    with pytest.raises(hx.DataError, match="item is missing in 2 rows"):
        hx.panel(blank, "item", "t")


@pytest.mark.parametrize("source", SOURCES)
def test_a_barcode_gets_its_zeros_back(source, tmp_path):
    rows = _sales(["0049000001", "0049000002"])
    given = SOURCES[source](rows.assign(item=["49000001", "049000001", *rows.item[2:]]), tmp_path)
    with pytest.warns(hx.DataWarning, match="1 code both with and without some zeros"):
        assert hx.panel(given, "item", "t").unit.values.tolist() == rows.item.tolist()
    with pytest.warns(hx.DataWarning, match="is read as '0049000001'"):
        assert_allclose(_index(given), _chained_jevons(rows))


@pytest.mark.parametrize("pair", [("007", "7"), ("007", 7), ("7", "7.0"), ("SODA", "Soda")])
def test_labels_that_may_differ_stay_apart_with_a_warning(pair):
    with pytest.warns(hx.DataWarning, match="kept apart"):
        panel = hx.panel(pd.DataFrame({"id": pair, "t": [1, 2]}), "id", "t")
    assert len(set(panel.unit.values)) == 2
    assert hx.panel(pd.DataFrame({"id": pair, "t": 1}), "id", "t").notes == ""


def test_tidy_categories_keep_their_order():
    size = pd.Categorical(["small ", "large", "small", ""], ["small ", "", "small", "large"])
    panel = hx.panel(pd.DataFrame({"band": size}))
    assert panel.band.attrs["levels"] == ["small", "large"]
    assert "read as one, such as 'small'" in panel.notes


@pytest.mark.parametrize("first", [10**17, 10**25])
def test_long_decimal_identifiers_stay_distinct(first):
    codes = [Decimal(first + n) for n in range(3)]
    panel = hx.panel(pd.DataFrame({"id": codes, "store": codes}), "id")
    assert len(set(panel.unit.values)) == len(set(panel.store.values)) == 3


def test_a_code_that_was_read_as_missing_is_named_and_can_be_kept(tmp_path):
    rows = _sales(["a", "b"]).assign(region=["NA"] * 6 + ["EMEA"] * 6)
    rows.to_csv(path := tmp_path / "a.csv", index=False)
    named = r"\('NA' was read as missing; if NA is a label, give not_missing='NA'\)"
    with pytest.raises(hx.DataError, match=named):
        hx.panel(path, "region", "t")
    with pytest.warns(hx.DataWarning, match=named):
        hx.market(path, "item", "t", region="region")
    assert hx.panel(hx.read(path)).region.attrs["read_as_missing"] == ["NA"]
    assert hx.read(path, not_missing="NA").region.tolist() == rows.region.tolist()
