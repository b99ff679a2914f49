"""Which period comes right after which, and how a period is written."""

import numpy as np
import pandas as pd

from ..errors import DataError
from .dates import as_periods, not_periods


def period_numbers(time: np.ndarray, name: str) -> np.ndarray:
    """Number the periods so that neighbours differ by one, and a gap by more."""
    codes, levels = pd.factorize(time)
    periods = as_periods(pd.Series(levels), name, "numbers")
    if not periods.ordered:
        raise not_periods(pd.Series(levels), name)
    if periods.values.dtype.kind == "M":
        ticks = _ticks_of_dates(pd.DatetimeIndex(periods.values))
    else:
        ticks = _ticks_of_numbers(periods.values.astype(float), name)
    ticks = ticks - ticks.min()
    return (ticks // max(np.gcd.reduce(ticks), 1))[codes]


def _ticks_of_numbers(numbers: np.ndarray, name: str) -> np.ndarray:
    if np.any(numbers % 1):
        # R writes a quarter as 2017.25, and a month as 2017.083.
        if np.abs(12 * numbers - np.round(12 * numbers)).max() > 0.05:
            raise DataError(
                f"{name} has fractions that are not months. Use whole numbers or dates."
            )
        return np.round(12 * numbers).astype(np.int64)
    ticks = numbers.astype(np.int64)
    year, part = np.divmod(ticks, 100)
    if not np.all((year >= 1800) & (year <= 2200)) or not np.ptp(year):
        return ticks
    if not 1 <= part.min() <= part.max() <= 53:
        raise DataError(f"Cannot tell the calendar of {name}. Convert it to dates.")
    if part.max() <= 12:
        return year * 12 + part
    long_years = np.unique(year[part == 53])
    return year * 52 + part + long_years.searchsorted(year)


def _ticks_of_dates(dates: pd.DatetimeIndex) -> np.ndarray:
    if not (dates == dates.normalize()).all():
        return np.asarray(dates.asi8)
    months = np.asarray(dates.year * 12 + dates.month)
    weekly = dates.day_of_week.nunique() == 1
    steps = np.diff(np.sort(dates.values)) / np.timedelta64(1, "D")
    # Such as the last working day of each month.
    spaced = not weekly and len(set(months)) == len(dates) and np.all(steps >= 26)
    if dates.is_month_end.all() or dates.day.nunique() == 1 or spaced:
        return months
    if not weekly and np.all(dates.day_of_year % 7 == 1):  # Stata's 52 weeks a year
        return np.asarray(dates.year * 52 + dates.day_of_year // 7)
    return np.asarray(dates.asi8)


def label(value: object) -> str:
    """An identifier or a period as a person would write it."""
    if isinstance(value, np.datetime64 | pd.Timestamp):
        text = str(pd.Timestamp(value)).removesuffix(" 00:00:00")
        return text.removesuffix("-01") if len(text) == 10 else text
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)
