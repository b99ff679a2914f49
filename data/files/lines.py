"""Lines of sales, as on receipts or from scanners: which of them can be used."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ..columns.dates import as_periods, not_periods
from ..columns.missing import naming_codes
from ..columns.numerals import least_like_a_number
from ..errors import DataError, OptionError, counted, listed, require_columns
from .options import Reading
from .readers import Source, read_table

PERIODS = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}


def read_lines(source: Source, reading: Reading, others: Collection[str] = ()) -> pd.DataFrame:
    """The frame's ``attrs`` are those of ``readers.Table``."""
    table, attrs = read_table(source, reading, others)
    if isinstance(table, xr.Dataset):
        gaps = {name: x.attrs.get("read_as_missing") for name, x in table.variables.items()}
        attrs = {"read_as_missing": {str(name): x for name, x in gaps.items() if x is not None}}
        table = table.to_dataframe().reset_index().drop(columns="obs", errors="ignore")
    table.attrs |= {key: each for key, each in attrs.items() if each}
    return table


def usable_lines(
    table: pd.DataFrame, names: Mapping[str, str], needed: Collection[str], amounts: Collection[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The columns under the keys of ``names``, indexed by position, and what was set aside.

    A line must have the ``needed`` keys, and positive ``amounts``.
    """
    require_columns(names.values(), table.columns)
    lines = pd.DataFrame({key: table[name].array for key, name in names.items()}, copy=False)
    positive = np.ones(len(lines), dtype=bool)
    for key in amounts:
        numbers = pd.to_numeric(lines[key], errors="coerce").astype(float)
        unreadable = lines[key][lines[key].notna() & ~np.isfinite(numbers)]
        if len(unreadable):
            # Among decimal commas, only one value may be to blame.
            odd = unreadable[unreadable == least_like_a_number(unreadable.unique())]
            raise DataError(
                f"{names[key]} is not a number in line {odd.index[0] + 1} of the data: "
                f"{odd.iloc[0]!r}. Correct or drop such lines."
            )
        lines[key] = numbers
        positive &= numbers.to_numpy() > 0
    faults = {}
    for key in needed:
        codes = table.attrs.get("read_as_missing", {}).get(names[key], ())
        named = naming_codes(codes, lines[key].dtype.kind in "OU")
        faults[f"without {names[key]}{named}"] = lines[key].isna().to_numpy()
    faults[f"without positive {' and '.join(amounts)}"] = ~positive
    keep = np.ones(len(lines), dtype=bool)
    set_aside = []
    for fault, bad in faults.items():
        if count := np.count_nonzero(keep & bad):
            set_aside.append(f"{counted(int(count), 'line')} {fault}")
            keep &= ~bad
    if not keep.any():
        raise DataError(f"No usable lines are left: {listed(set_aside) or 'the data are empty'}.")
    return lines[keep].copy() if set_aside else lines, set_aside


def in_periods(column: pd.Series, name: str, period: str | None, reading: Reading) -> np.ndarray:
    """The start of the day, week, month, quarter or year of each date; or the periods as such."""
    found = as_periods(column, name, reading.dates)
    if found.note and found.note not in reading.notes:
        reading.notes.append(found.note)
    if not found.ordered:
        raise not_periods(column, name)
    if period is None:
        return found.values
    if found.values.dtype.kind != "M":
        raise OptionError(
            f"{name} holds numbers, not dates. Pass period=None if they number the periods."
        )
    return pd.DatetimeIndex(found.values).to_period(PERIODS[period]).to_timestamp().to_numpy()
