"""Time: reading dates, and telling which period comes before which."""

import numpy as np
import pandas as pd

from .errors import DataError


def as_dates(values: pd.Series | pd.Index, name: str) -> pd.DatetimeIndex:
    """Read dates, or year-first text. Other text is refused: 01/02/2017 could be either month."""
    index = pd.Index(values)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None)
    codes, levels = pd.factorize(index)
    # The offset goes first, because a purchase belongs to the month on the shop's own clock.
    local = levels.astype(str).str.replace(
        r"(:\d\d(?:\.\d+)?)(Z|[+-]\d\d:?\d\d)$", r"\1", regex=True
    )
    dates = pd.to_datetime(local, format="ISO8601", errors="coerce")
    if dates.hasnans:
        raise DataError(
            f"{name} holds {levels[dates.isna()][0]!r}, which is not a year-first date such as "
            "2017-03-31. Convert it with pandas.to_datetime(..., format=...)."
        )
    return dates.take(codes, allow_fill=True, fill_value=pd.NaT)


def spells_dates(numbers: np.ndarray | pd.Series) -> bool:
    """Small numbers could be weeks, days or years; 20170331 can only be a date."""
    return bool(np.all((numbers >= 18000101) & (numbers <= 22001231)))


def period_numbers(time: np.ndarray, name: str) -> np.ndarray:
    """Number the periods so that neighbours differ by one, and a gap by more."""
    codes, levels = pd.factorize(time)
    if levels.dtype.kind in "iuf" and spells_dates(levels):
        levels = levels.astype(np.int64).astype(str)
    if levels.dtype.kind in "iuf":
        if np.any(levels != np.round(levels)):
            raise DataError(f"A lag needs {name} in whole numbers or dates, not fractions.")
        ticks = levels.astype(np.int64)
        year, month = np.divmod(ticks, 100)
        if np.all((year >= 1800) & (year <= 2200)):
            per_year = next((n for n in (12, 52) if 1 <= month.min() <= month.max() <= n), 0)
            if per_year != 12 and np.ptp(year):
                raise DataError(f"Cannot tell the calendar of {name}. Convert it to dates.")
            ticks = year * 12 + month
    else:
        dates = as_dates(pd.Index(levels), name)
        monthly = dates.is_month_end.all() or dates.day.nunique() == 1
        whole_days = (dates == dates.normalize()).all()
        ticks = np.asarray(dates.year * 12 + dates.month if monthly and whole_days else dates.asi8)
    ticks = ticks - ticks.min()
    return (ticks // max(np.gcd.reduce(ticks), 1))[codes]


def label(value: object) -> str:
    """An identifier or a period as a person would write it."""
    if isinstance(value, np.datetime64 | pd.Timestamp):
        text = str(pd.Timestamp(value)).removesuffix(" 00:00:00")
        return text.removesuffix("-01") if len(text) == 10 else text
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)
