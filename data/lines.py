"""Lines of sales, as on receipts or from scanners: which of them can be used."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from .errors import DataError, OptionError, counted, listed, require_columns
from .periods import as_dates, spells_dates
from .readers import Source, read

PERIODS = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}


def read_lines(source: Source, identifiers: Collection[str]) -> pd.DataFrame:
    table = read(source, identifiers)
    if isinstance(table, xr.Dataset):
        return table.to_dataframe().reset_index().drop(columns="obs", errors="ignore")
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
            raise DataError(
                f"{names[key]} is not a number in {counted(len(unreadable), 'line')} (first: line "
                f"{unreadable.index[0] + 1}, {unreadable.iloc[0]!r}). Correct or drop them."
            )
        lines[key] = numbers
        positive &= numbers.to_numpy() > 0
    faults = {f"without {names[key]}": lines[key].isna().to_numpy() for key in needed}
    faults[f"without positive {' and '.join(amounts)}"] = ~positive
    keep, set_aside = np.ones(len(lines), dtype=bool), []
    for fault, bad in faults.items():
        if count := np.count_nonzero(keep & bad):
            set_aside.append(f"{counted(int(count), 'line')} {fault}")
            keep &= ~bad
    if not keep.any():
        raise DataError(f"No usable lines are left: {listed(set_aside) or 'the data are empty'}.")
    return lines[keep].copy() if set_aside else lines, set_aside


def in_periods(dates: pd.Series, name: str, period: str) -> pd.DatetimeIndex:
    """The start of the day, week, month, quarter or year of each date."""
    if pd.api.types.is_numeric_dtype(dates):
        if not spells_dates(dates):
            raise OptionError(
                f"{name} holds numbers, not dates. Pass period=None if they number the periods."
            )
        dates = dates.astype("int64")
    return as_dates(dates, name).to_period(PERIODS[period]).to_timestamp()
