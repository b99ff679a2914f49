"""From whatever the user has (a frame, a Dataset, a path) to a pandas frame or a Dataset."""

import csv
import os
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from .errors import DataError, listed

Source = Any
"""A pandas or polars frame, an xarray Dataset, or a path."""

COMPRESSIONS = (".gz", ".bz2", ".xz", ".zip")
SEPARATORS = {".csv": ",", ".tsv": "\t"}
FORMATS = (*SEPARATORS, ".parquet", ".xlsx", ".dta", ".nc")


def read(source: Source, identifiers: Collection[str] = ()) -> pd.DataFrame | xr.Dataset:
    """Open ``source``. The ``identifiers`` of a text file keep their leading zeros."""
    if isinstance(source, str | os.PathLike):
        source = _read_file(Path(source).expanduser(), identifiers)
    elif type(source).__module__.startswith("polars"):
        source = (source.collect() if hasattr(source, "collect") else source).to_pandas()
    if isinstance(source, xr.Dataset):
        return source
    if not isinstance(source, pd.DataFrame):
        raise DataError(
            f"Cannot read data from a {type(source).__name__}. "
            "Pass a pandas or polars frame, an xarray Dataset or the path of a file."
        )
    in_index = [n for n in source.index.names if n is not None and n not in source.columns]
    frame = source.reset_index(in_index) if in_index else source
    frame = frame.set_axis([str(name) for name in frame.columns], axis="columns")
    _refuse_repeated_names(frame.columns)
    return frame


def _refuse_repeated_names(names: pd.Index) -> None:
    if names.has_duplicates:
        repeated = listed(names[names.duplicated()].unique())
        raise DataError(f"More than one column is named {repeated}. Rename or drop the copies.")


def _read_file(path: Path, identifiers: Collection[str]) -> pd.DataFrame | xr.Dataset:
    if not path.exists():
        raise DataError(f"There is no file {path}.")
    plain = path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path
    suffix = plain.suffix.lower()
    if suffix not in FORMATS:
        raise DataError(f"Cannot tell the format of {path.name}. Use one of {listed(FORMATS)}.")
    try:
        if suffix == ".parquet":
            return pd.read_parquet(path)
        if suffix == ".dta":
            return pd.read_stata(path)
        if suffix == ".nc":
            return xr.load_dataset(path)
        return _read_table(path, SEPARATORS.get(suffix), identifiers)
    except DataError:
        raise
    except UnicodeDecodeError as error:
        raise DataError(f"{path.name} is not UTF-8 text. Save it as UTF-8.") from error
    except Exception as error:  # each parser has error classes of its own
        raise DataError(f"Cannot read {path.name} as {suffix[1:]}: {error}") from error


def _read_table(path: Path, separator: str | None, identifiers: Collection[str]) -> pd.DataFrame:
    def load(**options: Any) -> pd.DataFrame:
        if separator is None:
            return pd.read_excel(path, **options)
        return pd.read_csv(path, sep=separator, index_col=False, low_memory=False, **options)

    # pandas would rename a repeated header to "price.1", and carry on.
    header = pd.Index(load(header=None, nrows=1, dtype=str).iloc[0].dropna())
    _refuse_repeated_names(header)
    if separator and len(header) == 1 and set(header[0]) & set(";\t|"):
        found = csv.Sniffer().sniff(header[0], delimiters=";\t|").delimiter
        raise DataError(
            f"The columns of {path.name} are separated by {found!r}, not {separator!r}. "
            "Read it with pandas.read_csv(sep=..., decimal=...) or save it again with commas."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        try:
            frame = load()
        except pd.errors.ParserWarning as error:
            raise DataError(f"The rows of {path.name} have more fields than its header.") from error
    if names := list(set(identifiers) & set(header)):
        # Read again as typed: "007" is not 7, and "NA" may be Namibia.
        for name, column in load(usecols=names, dtype=str, keep_default_na=False).items():
            frame[name] = _identifier(column)
    return frame


def _identifier(column: pd.Series) -> pd.Series:
    """Whole numbers if that loses nothing, else text."""
    text = column.astype("string").str.strip().replace("", pd.NA)
    levels = pd.Series(text.dropna().unique())
    if levels.str.fullmatch(r"(0|-?[1-9]\d{0,17})(\.0)?|NA|NaN|nan|\.|#N/A").all():
        digits = text.str.removesuffix(".0")
        return digits.where(digits.str.fullmatch(r"-?\d+").fillna(False)).astype("Int64")
    return text
