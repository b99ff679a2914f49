"""SPSS, SAS, Stata and OpenDocument files."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from odf import opendocument, table, text

import hicksian as hx

SAS = Path(__file__).parent / "sas"
"""Four rows and a catalogue, made with ReadStat's writer, since pyreadstat writes neither."""
MONTHS = pd.to_datetime(["2017-01-01", "2017-02-01"] * 2)


@pytest.mark.parametrize(("name", "compress"), [("a.sav", False), ("a.zsav", True)])
def test_spss_labels_dates_and_declared_missing_values(name, compress, tmp_path):
    frame = pd.DataFrame({"id": [1, 1, 2, 2], "month": MONTHS, "plan": [2, 1, 9, 2]})
    frame = frame.assign(spend=[2.5, -8, -1, 99], town=["Ulm", "none", "", "Ulm "])
    pyreadstat.write_sav(
        frame,
        tmp_path / name,
        compress=compress,
        variable_format={"month": "MOYR8"},
        variable_value_labels={"plan": {1: "none", 2: "full", 9: "refused"}, "spend": {99: "?"}},
        missing_ranges={"plan": [9], "spend": [{"lo": -9, "hi": -1}, 99], "town": ["none"]},
    )
    panel = hx.panel(tmp_path / name, "id", "month")
    assert_array_equal(panel.time, MONTHS)
    assert_array_equal(panel.spend, [2.5, np.nan, np.nan, np.nan])
    assert panel.unit.dtype.kind == "i"
    assert panel.town.fillna("-").values.tolist() == ["Ulm", "-", "-", "Ulm"]
    assert panel.plan.fillna("-").values.tolist() == ["full", "none", "-", "full"]
    assert (panel.plan.levels, panel.plan.codes) == (["none", "full"], [1, 2])
    assert panel.notes == ""


@pytest.mark.parametrize(("name", "write"), [("a.por", "write_por"), ("a.xpt", "write_xport")])
def test_portable_files(name, write, tmp_path):
    frame = pd.DataFrame({"ID": [1, 1, 2, 2], "MONTH": MONTHS.date, "X": [0, 0.5, np.nan, -3]})
    getattr(pyreadstat, write)(frame, tmp_path / name)
    panel = hx.panel(tmp_path / name, "id", "month")
    assert_array_equal(panel.time, MONTHS)
    assert_array_equal(panel.X, frame.X)


def test_a_transport_file_with_two_tables_is_refused(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"x": [1.0]}), path := tmp_path / "a.xpt")
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(hx.DataError, match="holds 2 tables"):
        hx.read(path)


def test_sas_with_and_without_its_catalogue(tmp_path):
    alone = SAS / "survey.sas7bdat.gz"
    for packed in SAS.iterdir():
        (tmp_path / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    panel = hx.panel(path := tmp_path / "survey.sas7bdat", "id", "month")
    assert_array_equal(panel.time, MONTHS)
    assert_array_equal(panel.spend, [2.5, np.nan, 4, 1.25])  # .A
    assert panel.plan.fillna("-").values.tolist() == ["basic", "full", "full", "-"]
    assert (panel.plan.levels, panel.plan.codes) == (["basic", "full"], [1, 2])
    assert_array_equal(hx.read(alone).plan, [1, 2, 2, np.nan])
    (tmp_path / "survey.sas7bcat").write_bytes(b"damaged")
    with pytest.warns(hx.DataWarning, match="Cannot read the labels in survey.sas7bcat"):
        hx.read(path)


def test_statas_lettered_gaps_and_labelled_codes(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"plan": [1, "a", 2, 9], "x": [0.5, "z", 1.5, 2.0]}),
        path := tmp_path / "a.dta",
        missing_user_values={"plan": ["a"], "x": ["z"]},
        variable_value_labels={"plan": {1: "none", 2: "full", 9: "refused", "a": "not asked"}},
    )
    assert_array_equal(hx.read(path).x, [0.5, np.nan, 1.5, 2])
    for source in (path, hx.read(path), hx.panel(path)):
        for code in (9, 9.0, "refused"):
            plan = hx.panel(source, missing=code).plan
            assert plan.fillna("-").values.tolist() == ["none", "-", "full", "-"]
            assert plan.codes[:2] == [1, 2]


def test_merged_cells_in_ods_as_pandas_writes_them(tmp_path):
    frame = pd.DataFrame({"id": [*"aaabbcdd"], "t": [1, 2, 3, 1, 2, 1, 1, 2], "x": range(8)})
    frame.set_index(["id", "t"]).to_excel(tmp_path / "a.ods", startrow=2)
    assert hx.read(tmp_path / "a.ods").to_dict("list") == frame.to_dict("list")


def test_merged_cells_in_ods_as_libreoffice_writes_them(tmp_path):
    def cell(word, kind=table.TableCell, **attributes):
        made = kind(valuetype="string", **attributes)
        made.addElement(text.P(text=word))
        return made

    rows = [
        [cell("t"), cell("town")],
        [cell("1"), cell("Ulm", numberrowsspanned=3)],
        [cell("2"), table.CoveredTableCell()],
        [cell("3"), cell("hidden", table.CoveredTableCell)],
        [cell("4"), table.TableCell()],
    ]
    sheet = table.Table(name="Data")
    sheet.addElement(empty := table.TableRow(numberrowsrepeated=2))
    empty.addElement(table.TableCell(numbercolumnsrepeated=4))
    for cells in rows:
        sheet.addElement(row := table.TableRow())
        for each in [table.TableCell(numbercolumnsrepeated=2), *cells]:
            row.addElement(each)
    book = opendocument.OpenDocumentSpreadsheet()
    book.spreadsheet.addElement(sheet)
    book.save(tmp_path / "a.ods")
    assert hx.read(tmp_path / "a.ods").town.fillna("-").tolist() == ["Ulm", "Ulm", "Ulm", "-"]
