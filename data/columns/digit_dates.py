"""Dates written as bare digits, such as 31032017, whose order as numbers is not that in time."""

import numpy as np

from ..errors import DataError

_LAYOUTS = {
    "day_first": ("ddmmyyyy", "ddmmyy"),
    "month_first": ("mmddyyyy", "mmddyy", "mmyy"),
    "year_first": ("yymmdd", "yymm"),
}
EXCEL_DAYS = (29_221, 54_789)
"""1980 to 2050, counted from 30 December 1899. Stata's and R's counts of days lie below."""


def with_year_first(numbers: np.ndarray) -> np.ndarray | None:
    """032017 as 201703, whether 03 is a month, a quarter or a week. None if they are not such."""
    whole = numbers.astype(np.int64)
    if np.any(numbers % 1):  # a spreadsheet takes the month 03.2020 for the number 3.202
        whole = np.round(np.minimum(numbers, 100).astype(float) * 10_000).astype(np.int64)
        if not np.allclose(whole / 10_000, numbers, rtol=1e-7) or not np.ptp(whole % 10_000):
            return None
    part, year = np.divmod(whole, 10_000)
    fits = (part >= 1) & (part <= 53) & (year >= 1950) & (year <= 2050)
    # With one part only, they may as well be counts of days, and their order is right.
    return year * 100 + part if fits.all() and np.ptp(part) else None


def days_of_digits(
    whole: np.ndarray, name: str, dates: str | None, is_padded: bool
) -> np.ndarray | None:
    """The dates that these distinct numbers spell, if that is certain or ``dates`` says so.

    None leaves them to be read as counts, or as 201703 and 20170331 are. If they may as well be
    dates in another order, the error asks. ``is_padded`` says that some had leading zeros.
    """
    _refuse_with_clock(whole, name)
    readings = {
        (order, layout): days
        for order, layouts in _LAYOUTS.items()
        for layout in layouts
        if (days := _read(whole, layout)) is not None
    }
    certain = {key: days for key, days in readings.items() if "yyyy" in key[1]}
    if certain:
        said = {key: days for key, days in certain.items() if dates in (None, key[0])}
        if len({days.tobytes() for days in said.values()}) == 1:
            return next(iter(said.values()))
        raise _question(whole, certain, name)
    likely = any(_rivals(whole, days, key[1], is_padded) for key, days in readings.items())
    is_padded = is_padded and whole.max() > 1000  # not just the counts 001 to 120
    for (order, layout), days in readings.items():
        if order == dates and (likely or is_padded or _may_be_told(whole, layout)):
            return days
    if likely and not (dates == "year_first" and _starts_with_a_year(whole)):
        raise _question(whole, readings, name)
    return None


def _read(whole: np.ndarray, layout: str) -> np.ndarray | None:
    """The dates, if all the numbers fit the layout. They may have lost their leading zeros."""
    if whole.min() < 0 or not 10 ** (len(layout) - 2) <= whole.max() < 10 ** len(layout):
        return None

    def field(letter: str) -> np.ndarray:
        digits_after = len(layout) - 1 - layout.rindex(letter)
        return whole // 10**digits_after % 10 ** layout.count(letter)

    year = field("y")
    if "yyyy" not in layout:
        year = year + np.where(year < 30, 2000, 1900)
    month = field("m")
    day = field("d") if "d" in layout else np.ones_like(month)
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    fits = (year >= 1900) & (year <= 2100) & (month >= 1) & (month <= 12)
    return days.astype("M8[us]") if np.all(fits & (days.astype("M8[M]") == months)) else None


def _starts_with_a_year(whole: np.ndarray) -> bool:
    """As the months and weeks 201703 and 201752 do."""
    year, part = np.divmod(whole, 100)
    return bool(np.all((year >= 1800) & (year <= 2200) & (part >= 1) & (part <= 53)))


def _are_excel_days(whole: np.ndarray) -> bool:
    return bool(EXCEL_DAYS[0] <= whole.min() and whole.max() <= EXCEL_DAYS[1])


def _may_be_told(whole: np.ndarray, layout: str) -> bool:
    """Whether ``dates=`` is about this layout. It leaves years, counts and 201103 as they are."""
    if "d" not in layout or whole.max() < 100_000:
        return False
    if not _starts_with_a_year(whole):
        return True
    return bool(whole.min() < 191_300 or whole.max() > 210_000 or np.any(whole % 100 > 12))


def _rivals(whole: np.ndarray, days: np.ndarray, layout: str, is_padded: bool) -> bool:
    """Whether these dates are as likely as the usual reading of the numbers, and contradict it.

    Many counts happen to spell dates, but those dates are then scattered over decades. Real
    periods are evenly spaced, or close together.
    """
    keeps_order = np.array_equal(np.argsort(whole), np.argsort(days))
    if keeps_order and not (layout == "yymmdd" and _are_excel_days(whole)):
        return False
    usual = _usual_days(whole)
    other = days.astype("M8[D]").astype(np.int64)
    if "d" not in layout:
        return _months_rival(whole, usual, other, is_padded)
    day_of_month = days.astype("M8[D]") - days.astype("M8[M]").astype("M8[D]")
    are_months = _starts_with_a_year(whole) and np.all(whole % 100 <= 12)
    if _evenly_spaced(other) and not np.ptp(day_of_month) and not are_months:
        return True
    if _evenly_spaced(usual) and np.ptp(usual) < 400 * len(usual):
        return False
    if _evenly_spaced(other):
        return True
    is_count = usual is whole
    on_firsts = len(days) > 2 and not day_of_month.any()
    if are_months or (not is_count and not on_firsts and np.all(whole % 100 == 1)):
        return False
    far_fewer_gaps = len(other) > 3 and 3 * _steps(other) < _steps(usual)
    close_together = np.ptp(other) < (30 * 365 if on_firsts else 1.5 * np.ptp(usual))
    return bool((is_padded and is_count) or close_together or far_fewer_gaps)


def _months_rival(whole: np.ndarray, usual: np.ndarray, other: np.ndarray, is_padded: bool) -> bool:
    # 0316, 0416, ..., 1216, 0117 are evenly spaced too, but no count goes in steps of 100.
    if _evenly_spaced(usual) and np.ptp(usual) < 50 * len(usual):
        return False
    most_months = 3 * len(other)
    if np.any(whole % 100 > 12):  # waves may be numbered 101, 102, 201, 202, but seldom 113
        most_months = max(most_months, min(12 * len(other), 60))
    return bool(is_padded or _evenly_spaced(other) or np.ptp(other) < 31 * most_months)


def _usual_days(whole: np.ndarray) -> np.ndarray:
    """Each number's place in time, in days, under the reading that keeps their order."""
    readings = []
    if _starts_with_a_year(whole):
        year, part = np.divmod(whole, 100)
        readings.append(365.25 * (year + part / (12 if part.max() <= 12 else 53)))
    for layout in () if _are_excel_days(whole) else _LAYOUTS["year_first"]:
        days = _read(whole, layout)
        if days is not None and np.array_equal(np.argsort(whole), np.argsort(days)):
            readings.append(days.astype("M8[D]").astype(np.int64))
    return min(readings, key=lambda each: (not _evenly_spaced(each), np.ptp(each)), default=whole)


def _steps(days: np.ndarray) -> float:
    """How many periods of the shortest length the dates would fill."""
    return float(np.ptp(days) / np.diff(np.sort(days)).min() + 1)


def _evenly_spaced(days: np.ndarray) -> bool:
    return len(days) >= 4 and _steps(days) <= 1.2 * len(days)


def _refuse_with_clock(whole: np.ndarray, name: str) -> None:
    for clock in (10**4, 10**6):
        if any(_read(whole // clock, x) is not None for x in ("ddmmyyyy", "mmddyyyy")):
            raise DataError(
                f"{name} holds {whole[0]}, which looks like a date and a time with the year in the "
                "middle. Write it as 2017-03-31 14:05, or give dates='numbers' if it is a count."
            )


def _question(
    whole: np.ndarray, readings: dict[tuple[str, str], np.ndarray], name: str
) -> DataError:
    row = int(np.argmax(np.ptp(np.array(list(readings.values())), axis=0)))
    choices = [
        f"{days[row].astype('M8[D]' if 'd' in layout else 'M8[M]')} (dates={order!r})"
        for (order, layout), days in readings.items()
    ]
    if _starts_with_a_year(whole) and ("year_first", "yymmdd") not in readings:
        choices.append(f"a part of {whole[row] // 100} (dates='year_first')")
    return DataError(
        f"In {name}, is {whole[row]} meant as {' or '.join(choices)}, or as a plain number "
        "(dates='numbers')? Say which."
    )
