"""However rows are stored in partitions, they give what they give in memory."""

import decimal
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import hicksian as hx

MONTHS = ["Oct", "Nov", "Dec", "Jan", "Feb", "Mar"]
SIZES = ["small", "medium", "large"]


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr("hicksian.data.out_of_core.partitions.CELLS_A_BLOCK", 400)


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(24 * 6), 6)
    x = rng.normal(size=len(unit))
    y = x + 0.5 * np.roll(x, 1) + rng.normal(size=24)[unit] + rng.normal(size=len(unit))
    return pd.DataFrame({"id": unit, "t": time, "x": x, "y": y, "g": rng.integers(3, size=len(y))})


def in_files(frame, folder, changes=(lambda part: part,) * 3):
    for number, change in enumerate(changes):
        change(frame.iloc[number::3]).to_parquet(folder / f"{number}.parquet", row_group_size=20)
    return folder


def by_key(frame, folder, *keys):
    frame.to_parquet(folder, partition_cols=list(keys))
    return folder


def outcome(source, formula, time, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hx.HicksianWarning)
        panel = hx.panel(source, "id", time, **options)
        result = hx.RandomSlopes(formula, panel).fit("pooled")
    return panel, result, {type(each.message) for each in caught}


def assert_same(source, frame, formula="y ~ x + lag(x)", time="t", **options):
    panel, found, warned = outcome(source, formula, time, options)
    _, expected, should_warn = outcome(frame, formula, time, options)
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), rtol=1e-8)
    assert found.record == expected.record
    assert warned == should_warn
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.HicksianWarning)
        loaded = hx.RandomSlopes(formula, panel.load()).fit("pooled")
    pd.testing.assert_frame_equal(loaded.summary(), expected.summary(), rtol=1e-8)


UNITS = {
    "long decimals": lambda n: decimal.Decimal(10**17 + n),
    "longer decimals": lambda n: decimal.Decimal(10**25 + n),
    "long integers": lambda n: 2**62 + n,
    "unsigned": lambda n: np.uint64(2**63 + n),
    "1 and 01": lambda n: f"0{n - 12}" if n >= 12 else str(n),
    "long codes that differ by a zero": lambda n: "0" * (n // 12) + str(10**7 + n % 12),
    "dates": lambda n: (pd.Timestamp("2020-01-01") + pd.Timedelta(days=n)).date(),
    "escaped text": lambda n: f"a/b={n} é%20",
}


@pytest.mark.parametrize("label", UNITS.values(), ids=UNITS)
@pytest.mark.parametrize("keys", [(), ("id",)])
def test_units_stay_apart(rows, tmp_path, label, keys):
    rows["id"] = [label(int(n)) for n in rows.id]
    assert_same(by_key(rows, tmp_path, *keys) if keys else in_files(rows, tmp_path), rows)


PERIODS = {
    "declared months": lambda t: pd.Categorical.from_codes(t, MONTHS, ordered=True),
    "pandas periods": lambda t: pd.period_range("2019-11", periods=6, freq="M")[t],
    "zoned times": lambda t: pd.date_range("2020-03-27", periods=6, tz="Europe/Rome")[t],
    "digits": lambda t: np.array([201911, 201912, 202001, 202002, 202004, 202005])[t],
    "text": lambda t: np.array([f"wave {n}" for n in range(8, 14)])[t],
}


@pytest.mark.parametrize("label", PERIODS.values(), ids=PERIODS)
def test_periods_keep_their_order(rows, tmp_path, label):
    rows["t"] = label(rows.t.to_numpy())
    assert_same(in_files(rows, tmp_path), rows)
    assert_same(dd.from_pandas(rows, 3), rows)


def test_files_that_each_declare_a_part_of_the_order(rows, tmp_path):
    rows["t"] = PERIODS["declared months"](rows.t)
    parts = [rows[(rows.t >= "Dec") & (rows.id < 12)], rows[rows.t < "Dec"]]
    parts.append(rows.drop(parts[0].index).drop(parts[1].index))
    for number, part in enumerate(parts):
        months = MONTHS[:3] if number == 1 else MONTHS[2:]
        part.assign(t=part.t.cat.set_categories(months)).to_parquet(tmp_path / f"{number}.parquet")
    assert_same(tmp_path, rows)


def test_categories_keep_their_order_and_numbers_their_kind(rows, tmp_path_factory):
    new, formula = tmp_path_factory.mktemp, "y ~ x + g"
    for levels in (SIZES, [30, 10, 20], pd.interval_range(0, 3)):
        frame = rows.assign(g=pd.Categorical.from_codes(rows.g, levels))
        assert_same(dd.from_pandas(frame, 3), frame, formula)
    for column in (pd.Categorical.from_codes(rows.g, SIZES), rows.g.astype("category")):
        frame = rows.assign(g=column)
        assert_same(in_files(frame, new("files")), frame, formula)
    texts = rows.g.map({0: "01", 1: "2", 2: None})
    for column in (rows.g, rows.g / 2, rows.g > 0, rows.g.astype("category"), texts):
        frame = rows.assign(g=column)
        assert_same(
            by_key(frame, new("keys"), "g"), frame, "y ~ x + C(g)" if column is texts else formula
        )


def test_an_index_is_columns(rows, tmp_path_factory):
    for names in ("id", ["id", "t"]):
        assert_same(in_files(rows.set_index(names), tmp_path_factory.mktemp("index")), rows)
    assert_same(dd.from_pandas(rows, 2).groupby(["id", "t"]).sum(), rows)
    folder = tmp_path_factory.mktemp("range")
    for unit, part in rows.groupby("id"):
        part.drop(columns="t").set_axis(pd.RangeIndex(6, name="t")).to_parquet(folder / f"{unit}")
    assert_same(folder, rows)


def test_a_key_that_is_in_some_files_too(rows, tmp_path):
    for time, part in rows.groupby("t"):
        (tmp_path / f"t={time}").mkdir()
        part.drop(columns=["t"] if time % 2 else []).to_parquet(tmp_path / f"t={time}" / "0.pq")
    (tmp_path / "_SUCCESS").touch()
    assert_same(tmp_path, rows)


def test_files_with_other_types_or_without_a_column(rows, tmp_path):
    rows["g"] = np.array(SIZES)[rows.g]
    rows["g"] = rows.g.mask(rows.index % 3 == 0)
    changes = (
        lambda part: part.assign(g=np.nan).astype({"id": "int8"}),
        lambda part: part.astype({"g": "category", "t": float}).assign(more=1),
        lambda part: part[part.columns[::-1]].rename(columns={"x": " x"}),
    )
    assert_same(in_files(rows, tmp_path, changes), rows, "y ~ x + g")
    rows.astype({"x": str}).to_parquet(tmp_path / "text.parquet")
    with pytest.raises(hx.DataError, match=r"x is stored as double .*text\.parquet"):
        hx.panel(tmp_path, "id", "t")


def test_missing_codes_and_untidy_labels(rows, tmp_path):
    rows["kids"] = rows.g.mask(rows.index == 140, -99)
    rows["x"] = rows.x.mask(rows.index == 7, -99)
    rows["g"] = np.array(["a", " a", "b\xa0", "", "b"])[rows.index % 5]
    rows["id"] = [f"h{unit}" + " " * (time % 2) for unit, time in zip(rows.id, rows.t, strict=True)]
    for missing in (-99, {"x": [-99], "kids": {-99}}):
        for source in (in_files(rows, tmp_path), dd.from_pandas(rows, 3)):
            assert_same(source, rows, "y ~ x + g + C(kids)", missing=missing)
    rows.loc[:1, "id"] = " "
    with pytest.raises(hx.DataError, match="id is missing in 2 rows"):
        hx.RandomSlopes("y ~ x", hx.panel(in_files(rows, tmp_path), "id", "t"))


def test_a_code_in_one_block_changes_the_type_in_all(rows, tmp_path):
    rows["x"] = rows.x.round(2).astype(str).mask(rows.index == 140, "refused")
    rows["g"] = (2**60 + rows.g).astype("Int64").mask(rows.index == 3)
    assert_same(in_files(rows, tmp_path), rows, "y ~ x + C(g)", missing="refused")


def test_names_in_another_letter_case(rows, tmp_path):
    rows = rows.rename(columns=str.upper)
    assert_same(in_files(rows, tmp_path), rows)


def _by_period(rows, rng):
    """Shocks that are common to a period and lean on its price, but leave the slope alone."""
    price = np.array([-1.0, -1, 0, 0, 1, 1])[rows.t]
    return rows.assign(x=price, y=price + np.array([3, -3, 0, 0, 3, -3])[rows.t] + rows.x / 9)


DOUBTS = {
    "prices by period": (_by_period, "y ~ x", "fixed_effects"),
    "scales": (lambda d, rng: d.assign(z=1e4 * rng.normal(size=len(d))), "y ~ x + z", "ridge"),
    "one mover": (lambda d, rng: d.assign(z=d.g * (d.id == 20)), "y ~ x + z", "fixed_effects"),
    "one unit apart": (lambda d, rng: d.assign(z=1.0 * (d.id == 20)), "y ~ x + z", "pooled"),
    "no such label": (
        lambda d, rng: d.assign(g=np.array(SIZES)[d.id // 8]),
        "y ~ x + I(g in ['small', 'huge'])",
        "pooled",
    ),
}


@pytest.mark.parametrize(("change", "formula", "method"), DOUBTS.values(), ids=DOUBTS)
def test_a_fit_has_the_doubts_that_it_has_in_memory(rows, tmp_path, change, formula, method):
    rows = change(rows, np.random.default_rng(1))
    fits = []
    for source in (in_files(rows, tmp_path), rows):
        with pytest.warns(hx.HicksianWarning):
            fits.append(hx.RandomSlopes(formula, hx.panel(source, "id", "t")).fit(method))
    assert fits[0].notes == fits[1].notes
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary(), rtol=1e-7)


def test_collinearity_is_judged_at_the_stored_precision(rows, tmp_path):
    rows = rows.assign(z=rows.x + 1000).astype({"x": "float32", "z": "float32"})
    with pytest.raises(hx.IdentificationError, match="collinear"):
        hx.RandomSlopes("y ~ x + z", hx.panel(in_files(rows, tmp_path), "id", "t")).fit()


def test_subgroups_that_differ_are_noticed_across_blocks(rows, tmp_path):
    rows = pd.concat([rows.assign(id=rows.id + 24 * n, g=n // 2) for n in range(4)])
    rows["y"] += 3 * rows.g * rows.x
    found = []
    for source in (in_files(rows, tmp_path), rows):
        fit = hx.RandomSlopes("y ~ x", hx.panel(source, "id", None)).fit("fixed_effects")
        with pytest.warns(hx.IdentificationWarning, match="differ by g"):
            found.append(fit.effect(hx.Contrast("x", change=0.1, by="g")))
    assert found[0].notes == found[1].notes


def test_blocks_that_read_a_column_differently_are_not_added_up(rows, tmp_path):
    rows["z"] = np.where(rows.id < 12, rows.x**2, rows.g)  # follows x in the first block only
    fit = hx.RandomSlopes("y ~ x + z", hx.panel(in_files(rows, tmp_path), "id", "t")).fit()
    with pytest.raises(hx.OptionError, match="Some blocks"):
        fit.effect(hx.Contrast("x", change=0.1))
