"""Every ordinary way of saving a table gives the result of a clean file, or a clear message."""

import gzip
import zipfile
from functools import cache

import numpy as np
import openpyxl
import pandas as pd
import pytest
from designs.markets import scanner
from designs.treatments import did, taxed
from households import households, numbers
from numpy.testing import assert_allclose

import hicksian as hx


def _days(month):
    return pd.PeriodIndex.from_ordinals(month + 561, freq="M").to_timestamp()


def _panel():
    frame = households(30, (4, 6)).iloc[:, :6].rename(columns={"household": "id", "month": "t"})
    return frame.assign(expenditure=frame.expenditure * 40, money=frame.expenditure * 40)


def _receipts():
    rng, size = np.random.default_rng(0), 400
    columns = {"id": rng.integers(1, 9, size), "t": rng.integers(1, 7, size)}
    columns |= {
        "product": (item := rng.integers(6, size=size)),
        "quantity": rng.integers(1, 4, size),
    }
    goods = np.array(["thé vert", "café"])[item % 2]
    return pd.DataFrame(columns | {"good": goods, "money": rng.uniform(500, 3000, size)})


def _sales():
    frame = scanner(12, 2, 5).iloc[:, :5].rename(columns={"product": "id", "time": "t"})
    return frame.assign(id=frame.id + 1, money=30 * frame.pop("expenditure"))


def _of_panel(source, **options):
    panel = hx.panel(source, "id", "t", **options)
    formula = hx.share_formula(panel, "soda") + " + lag(money)"
    with hx.data.errors.collecting_warnings():  # the first period has no lag
        fit = hx.RandomSlopes(formula, panel).fit()
    return numbers(fit.effect(hx.EquivalentVariation("price_soda", 0.1)))


def _of_receipts(source, **options):
    panel = hx.from_receipts(source, "id", "t", spend="money", min_periods=1, **options)
    by_good = panel[["share", "price"]].sel(good=["café", "thé vert"]).to_array().values
    return np.append(by_good, panel.expenditure)


def _of_sales(source, **options):
    market = hx.market(source, "id", "t", expenditure="money", region="region", **options)
    return hx.price_index(market, "feenstra", sigma=3)["index"].values


KINDS = {"panel": (_panel, _of_panel), "receipts": (_receipts, _of_receipts)}
KINDS["market"] = (_sales, _of_sales)


@cache
def table(kind):
    frame = KINDS[kind][0]().round(4)
    return frame.assign(t=_days(frame.t), town="Köln").round({"money": 2})


@cache
def clean(kind):
    return KINDS[kind][1](table(kind))


def csv(change=lambda f: f, name="a.csv", edit=lambda text: text, encoding="utf-8", **options):
    def write(frame, folder):
        text = edit(change(frame).to_csv(**{"index": False} | options))
        (folder / name).write_bytes(text.encode(encoding))
        return folder / name

    return write


def saved(name, write):
    return lambda frame, folder: (write(frame, folder / name), folder / name)[1]


def periods(form, **options):
    return csv(
        lambda f: f.assign(t=f.t.map(form) if callable(form) else f.t.dt.strftime(form)), **options
    )


def money(form, **options):
    return csv(lambda f: f.assign(money=f.money.map(form)), **options)


def _german(amount):
    return f"{amount:,.2f} €".translate(str.maketrans(",.", ".,"))


def _with_notes_sheet(frame, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["Made for a test"]}).to_excel(book, sheet_name="Notes", index=False)
        frame.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1)
        book.sheets["Data"]["B1"] = "Table 1: purchases"


def _stata(frame, path):
    text = dict.fromkeys(frame.select_dtypes(exclude=["number", "datetime"]), "category")
    frame.astype(text).to_stata(path, write_index=False, convert_dates={"t": "tm"}, version=118)


def _zipped(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data/a.csv", frame.to_csv(index=False))
        archive.writestr("__MACOSX/._a.csv", "")


FORMS = {
    "tabs": csv(name="a.tsv", sep="\t"),
    "gzip": saved("a.csv.gz", lambda f, p: f.to_csv(p, index=False)),
    "bzip2, tabs": saved("a.tsv.bz2", lambda f, p: f.to_csv(p, index=False, sep="\t")),
    "xz": saved("A.CSV.XZ", lambda f, p: f.to_csv(p, index=False, compression="xz")),
    "zip": saved("a.zip", _zipped),
    "byte-order mark": csv(encoding="utf-8-sig"),
    "UTF-16": csv(name="a.txt", encoding="utf-16", sep="\t", lineterminator="\r\n"),
    "UTF-16 without a mark": csv(encoding="utf-16-be"),
    "Windows-1252": csv(encoding="cp1252"),
    "accents apart": csv(edit=lambda text: text.replace("é", "e\u0301", 3)),
    "old Mac line ends": csv(lineterminator="\r"),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "a hint for Excel": csv(sep="|", edit=lambda text: f"sep=|\n{text}"),
    "dollars and thousands": money("${:,.2f}".format),
    "euros and thousands": money(_german, sep=";", decimal=",", encoding="cp1252"),
    "spaces in thousands": money(lambda x: f"{x:,.2f}".replace(",", "\u202f")),
    "per cent signs": csv(lambda f: f.assign(money=f.money.map(lambda x: f"{100 * x:.0f}%"))),
    "title and source": csv(
        edit=lambda text: f"Table 1, purchases\nUnit:,EUR\n\n{text}\nSource: a test, 2017\n"
    ),
    "empty rows and columns": csv(
        edit=lambda text: "".join(
            f",{line},\n" + "  \n,,\n" * (n == 3) for n, line in enumerate(text.splitlines())
        )
    ),
    "two files joined": csv(
        edit=lambda text: text.replace("\n2,", "\n" + text.partition("\n")[0] + "\n2,", 1)
    ),
    "R's row names": csv(index=True, quoting=2),
    "spaces everywhere": csv(edit=lambda text: text.replace(",", " , ")),
    "names as words": csv(lambda f: f.rename(columns=lambda x: f" {x.replace('_', ' ').title()}")),
    "names in capitals": csv(lambda f: f.rename(columns=str.upper)),
    "leading zeros": csv(lambda f: f.assign(id=f.id.map("{:05}".format))),
    "beyond 2^53": csv(lambda f: f.assign(id=f.id + 2**60)),
    "beyond 2^64": csv(lambda f: f.assign(id=f.id.map(lambda x: str(x + 10**25)))),
    "2017-03": periods("%Y-%m"),
    "2017m3": periods(lambda day: f"{day.year}m{day.month}"),
    "201703": periods("%Y%m"),
    "Mar 2017": periods("%b %Y"),
    "Mar-17": periods("%b-%y"),
    "2017Q1": periods(
        lambda day: str(pd.Period(ordinal=12 * (day.year - 2000) + day.month, freq="Q"))
    ),
    "31/03/2017": periods(lambda day: f"{day + pd.offsets.MonthEnd():%d/%m/%Y}"),
    "3/31/2017 1:05 PM": periods(
        lambda day: f"{day.month}/{day.days_in_month}/{day.year} 12:00 AM"
    ),
    "Excel's numbers": periods(lambda day: (day - pd.Timestamp("1899-12-30")).days),
    "xlsx": saved("a.xlsx", lambda f, p: f.to_excel(p, index=False)),
    "xlsx of text": saved("a.xlsx", lambda f, p: f.astype(str).to_excel(p, index=False)),
    "xlsx with a title and notes": saved("a.xlsx", _with_notes_sheet),
    "xlsx with merged cells": saved("a.xlsx", lambda f, p: f.set_index(["id", "t"]).to_excel(p)),
    "Parquet": saved("a.parquet", lambda f, p: f.to_parquet(p)),
    "Stata with labels": saved("a.dta", _stata),
    "netCDF": saved("a.nc", lambda f, p: f.to_xarray().to_netcdf(p)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_result_of_a_clean_table(form, tmp_path):
    for kind, (_, result) in KINDS.items():
        assert_allclose(
            result(FORMS[form](table(kind), tmp_path)), clean(kind), 1e-12, err_msg=kind
        )


@pytest.fixture
def file(tmp_path):
    def write(content, name="a.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("kind", KINDS)
def test_day_and_month_that_cannot_be_told_apart_get_a_question(kind, tmp_path):
    path, result = periods("%d/%m/%Y")(table(kind), tmp_path), KINDS[kind][1]
    with pytest.raises(hx.DataError, match=r"is 01/\d\d/201\d meant as 1 \w+ .* or \d+ January"):
        result(path)
    assert_allclose(result(path, dates="day_first"), clean(kind), 1e-12)


@pytest.mark.parametrize("gap", ["", ".", "NA", "#N/A", "n/a", "#DIV/0!", ".a", ":"])
def test_missing_values(file, gap):
    found = hx.read(file(f"x;y;town\n1,5;{gap};Bonn\n{gap};2;{gap}\n"))
    assert found.isna().to_numpy().tolist() == [[False, True, False], [True, False, True]]
    assert (found.x[0], found.y[1]) == (1.5, 2)
    with pytest.raises(hx.DataError, match="id is missing in 1 row"):
        hx.panel(file(f"id,x\nh1,1\n{gap},2\n"), "id")


def test_codes_for_missing_values_and_namibia(file):
    path = file("country,x\nNA,-99.0\nZA,2\n")
    with pytest.warns(hx.DataWarning, match="NA is read as a label, like ZA"):
        assert hx.read(path).country.tolist() == ["NA", "ZA"]
    assert hx.read(path, missing=["NA", -99]).iloc[0].isna().all()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x,y\n1.234,1\n2.500,2\n", [1.234, 2.5]),
        ("x;y\n1.234;1,5\n2.500;2\n", [1234, 2500]),
        ("x;y\n1.000;1,5\n25;2\n", [1000, 25]),
        ("x;y\n1.234;1.5\n2.500;2\n", [1.234, 2.5]),
        ('x,y\n"1,234",1.5\n"2,500",2\n', [1234, 2500]),
        ("x;y\n" + "1;2,5\n" * 300 + "1.234;2\n", [1] * 300 + [1234]),
        ("x,y\n(3.20),1\n−2,1\n4-,1\n", [-3.2, -2, -4]),
        ("x,y\n007,1\n7,2\n", ["007", "7"]),
        ("x,y\nTRUE,1\nFALSE,2\n", [True, False]),
        ("x,y\n$1,1\n€1,2\n", ["$1", "€1"]),
        ("x,y\n12%,1\n12,2\n", ["12%", "12"]),
        ("x\n1\n2\n", [1, 2]),
    ],
)
def test_columns_are_read_in_the_light_of_the_whole_file(file, content, expected):
    assert hx.read(file(content)).x.tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id;x\n1;1.234\n2;567\n", "does 1.234 have decimals"),
        ('id,x\n1,"1,234"\n2,567\n', "does 1,234 have decimals"),
        ("id,x,x \n1,2,3\n", "More than one column is named x"),
        ("id,x\n1,2,3\n2,3,4\n", "more fields than its header"),
        ("id,x,y\n1,2,3\n2,3,4\n3,4\n", "Line 4 of a.csv has 2 fields"),
        ('id,x\n1,"2\n2,3\n3,4\n', "quotation mark"),
        ("id,x\n1.23457E+11,1\n1.23458E+11,2\n", "rounded a long identifier"),
        ("id,x\n1,Köln Süd\n".encode() + "2,Köln Süd\n".encode("cp1252"), "UTF-8 in part"),
        ("id,x\n1,北京市海淀区\n2,上海市浦东新区\n".encode("gbk"), "Give encoding="),
        ("id,x\n", "no rows"),
        ("", "is empty"),
        (gzip.compress(b"id,x\n1,2\n" * 99, mtime=0)[:-9], "Cannot read a.csv"),
    ],
)
def test_what_cannot_be_read_one_way_is_named(file, content, message):
    with pytest.raises(hx.DataError, match=message):
        hx.panel(file(content), "id")


def test_options_settle_it_and_idle_ones_are_refused(file, frame):
    path = file("id;x\n1;1.234\n2;567\n")
    assert [hx.read(path, decimal=mark).x[0] for mark in ".,"] == [1.234, 1234]
    assert hx.read(file("a b\n1 2\n3 4\n"), separator=" ", header=2).columns.tolist() == ["1", "2"]
    assert hx.read(file("x,y\nŁódź,1\n".encode("cp1250")), encoding="cp1250").x[0] == "Łódź"
    for source, options in [
        (path, {"sheet": "a"}),
        (frame, {"decimal": ","}),
        (path, {"sep": ";"}),
    ]:
        with pytest.raises(hx.OptionError, match=next(iter(options))):
            hx.panel(source, **options)
    with pytest.raises(hx.DataError, match="Cannot tell the format"):
        hx.read(file(b"RDX3", "a.rds"))
    with pytest.raises(hx.DataError, match="Cannot read a.parquet"):
        hx.read(file(b"not Parquet", "a.parquet"))


def test_what_was_assumed_or_skipped_is_said(file):
    found = hx.panel(file("Sales\nid,town\n1,Köln\n2,Bonn\n".encode("cp1252")), "id")
    assert "as cp1252, which gives 'Köln'" in found.notes
    assert "1 row above a.csv's header: 'Sales'" in found.notes
    with pytest.warns(hx.DataWarning, match="as cp1251, which gives 'Нижний Новгород'"):
        hx.read(file("town,x\nНижний Новгород,1\nМосква,2\nСанкт-Петербург,3\n".encode("cp1251")))
    with pytest.warns(hx.DataWarning, match="row of units"), pytest.warns(match="'Total'"):
        assert hx.read(file("id,x,y\n,kg,EUR\n1,2,3\n2,3,4\nTotal,5,7\n")).x.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("cell", "shown"), [("ca. 1,5", "ca. 1,5"), ("-", "-"), ("2,5 kg", "2,5 kg")]
)
def test_a_word_among_numbers_is_named_when_it_is_used(file, cell, shown):
    path = file(f"id;t;y;x\n1;1;1;0,5\n1;2;2;{cell}\n2;1;3;1,25\n2;2;4;3,5\n")
    with pytest.raises(hx.DataError, match=f"x looks like numbers.*'{shown}'"):
        hx.RandomSlopes("y ~ x", hx.panel(path, "id", "t"))
    with pytest.raises(hx.DataError, match=f"line 2 of the data: '{shown}'"):
        hx.market(path, "id", "t", "x", "y")


def test_percentages_without_a_sign_are_noticed(frame):
    with pytest.warns(hx.DataWarning, match="share_soda is often above 1"):
        panel = hx.panel(frame.assign(share_soda=100 * frame.share_soda), "household", "month")
    assert "per cent" in hx.RandomSlopes("share_soda ~ price_soda", panel).fit().notes[0]


def test_workbooks_with_several_tables_or_rounded_identifiers(tmp_path):
    book = openpyxl.Workbook()
    for sheet, rows in {"2017": [[1, 2.5], [2, "1,234.5"]], "2018": [[2**60, 1], [3, 1]]}.items():
        for row in [["id", "x"], *rows]:
            (book[sheet] if sheet in book else book.create_sheet(sheet)).append(row)
    book.save(path := tmp_path / "a.xlsx")
    with pytest.raises(hx.DataError, match="sheets 2017, 2018. Name one with sheet="):
        hx.panel(path, "id")
    assert hx.panel(path, "id", sheet="2017").x.values.tolist() == [2.5, 1234.5]
    with pytest.raises(hx.DataError, match="rounded a long identifier"):
        hx.panel(path, "id", sheet="2018")
    with pytest.raises(hx.DataError, match="stored as floats"):
        hx.panel(pd.DataFrame({"id": np.float32([2**24, 1])}), "id")


def test_statas_value_labels(tmp_path):
    frame = taxed("1", 200).astype({"y": "int8", "d": "int8"})
    frame["age"] = np.where(frame.id % 9, 40, 99)
    labels = {"y": {0: "none", 1: "bought"}, "t": {0: "pre", 1: "post"}, "age": {99: "refused"}}
    frame.to_stata(path := tmp_path / "a.dta", write_index=False, value_labels=labels)
    with pytest.warns(hx.DataWarning, match=r"age is read as numbers.*99 \(refused\)"):
        assert hx.read(path).y.cat.categories.tolist() == ["none", "bought"]
    panel = hx.panel(path, "id", "t", missing={"Age": 99})
    assert np.nanmax(panel.age) == 40
    found = hx.BinaryDiD(panel, "y", "d", "z").fit("parametric")
    assert_allclose(numbers(found), numbers(did(frame).fit("parametric")))
