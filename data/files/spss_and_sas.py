"""SPSS and SAS files, with their dates, value labels and declared missing values."""

import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyreadstat

from ..errors import DataError
from ..limits import require_memory
from ..notes import AssumedReading
from ..warning import warn
from .labelled import with_labels
from .options import Reading

_READERS: dict[str, Any] = {
    "SPSS": pyreadstat.read_sav,
    "SPSS portable": pyreadstat.read_por,
    "SAS": pyreadstat.read_sas7bdat,
    "SAS transport": pyreadstat.read_xport,
}
# Only its display format makes a number a date, and pyreadstat knows too few of those: it would
# leave months and quarters as counts. Each has its first moment, and the seconds in one step.
_DATE_FORMATS = {
    "SPSS": [("[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR", "1582-10-14", 1)],
    "SAS": [
        (
            "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601D[NTXZ]"
            "|NLDATM[A-Z]*|EURDFDT",
            "1960-01-01",
            1,
        ),
        (
            "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN"
            "|(WEEK|WORD)DAT[EX]|(YY)?WEEK[UVW]|(B|E|IS)8601DA|NLDATE[A-Z]*"
            "|EURDF(DD|DE|MY|WDX|WKX)",
            "1960-01-01",
            86_400,
        ),
    ],
}


def read_spss_or_sas(file: BinaryIO, kind: str, path: Path, reading: Reading) -> pd.DataFrame:
    """pyreadstat blanks SPSS's declared missing values and ranges, and SAS's ``.A`` to ``.Z``."""
    if kind == "SAS transport":
        _require_one_table(file, path.name)
    options = {"encoding": reading.encoding} if reading.encoding else {}
    about = _READERS[kind](file, metadataonly=True, **options)[1]
    cells = max(about.number_rows or 0, 0) * about.number_columns
    require_memory(2 * cells, f"Reading {path.name}", "Save it with fewer variables.")
    file.seek(0)
    frame, about = _READERS[kind](file, disable_datetime_conversion=True, **options)
    formats = {name: _format_name(x) for name, x in about.original_variable_types.items()}
    for name in frame.columns:
        if frame[name].dtype.kind == "f":
            frame[name] = _dates_or_numbers(frame[name], kind.split()[0], formats.get(name, ""))
    labels = about.variable_value_labels
    if kind.startswith("SAS"):
        catalogue = _catalogue(path, reading)
        labels = {name: catalogue[x] for name, x in formats.items() if x in catalogue}
    return with_labels(frame, labels, reading)


def _format_name(written: str | None) -> str:
    """Without its width: DATE9. is DATE."""
    return (written or "").upper().rstrip("0123456789.")


def _dates_or_numbers(column: pd.Series, program: str, display: str) -> pd.Series:
    for pattern, origin, seconds in _DATE_FORMATS[program]:
        if re.fullmatch(pattern, display):
            elapsed = (column * seconds * 1000).round().to_numpy().astype("m8[ms]")
            return pd.Series(np.datetime64(origin, "us") + elapsed, column.index)
    # Both programs keep whole numbers, such as identifiers, as floats.
    is_whole = ((column == column.round()) & (column.abs() < 2**53)).all()
    return column.astype(np.int64) if is_whole else column


def _catalogue(path: Path, reading: Reading) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a file of their own, named as the data or ``formats``."""
    beside = {x.name.lower(): x for x in path.parent.glob("*.[sS][aA][sS]7[bB][cC][aA][tT]")}
    stem = re.sub(r"(\.sas7bdat|\.xpt)?(\.\w+)?$", "", path.name.lower(), count=1)
    found = beside.get(f"{stem}.sas7bcat") or beside.get("formats.sas7bcat")
    if found is None:
        return {}
    try:
        labels = pyreadstat.read_sas7bcat(found, reading.encoding)[1].value_labels
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        message = f"Cannot read the labels in {found.name}, so categories stay numbers: {error}."
        reading.notes.append(warn(AssumedReading(message, found.name)))
        return {}
    return {_format_name(name): each for name, each in labels.items()}


def _require_one_table(file: BinaryIO, name: str) -> None:
    """pyreadstat would read a second table's header as rows of the first."""
    tables = len(re.findall(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)", file.read()))
    file.seek(0)
    if tables > 1:
        raise DataError(f"{name} holds {tables} tables. Export the one that you need by itself.")
