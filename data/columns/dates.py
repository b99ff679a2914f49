"""Periods as people write them, read as dates or numbers so that none is ever ordered as text."""

import calendar
import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import DataError, listed
from ..notes import AssumedReading
from ..warning import warn
from .digit_dates import EXCEL_DAYS, days_of_digits, with_year_first

ORDERS = {"day_first": "dmy", "month_first": "mdy", "year_first": "ymd"}

_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: k for k, name in enumerate(_NAMES.split(), 1) for n in (3, 9)} | {"sept": 9}
_YEAR = r"(?P<year>[12]\d{3})"
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})\.?"
_GAP = r"[-/._ ,]*"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_FORMS = [
    (step, re.compile(pattern, re.IGNORECASE))
    for step, pattern in [
        ("day", rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}"),
        ("day", rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)"),
        ("day", rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}"),
        ("day", rf"{_DAY}-{_NAME}-(?P<year>\d\d)"),
        ("day", rf"{_NAME}{_GAP}{_DAY}[-/ ,]+{_YEAR}"),
        ("day", rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}"),
        ("week", rf"{_YEAR}{_GAP}(?P<letter>w)(?P<week>\d\d?)"),
        ("month", rf"{_YEAR}(?:[-/._ ]|{_GAP}m)(?P<month>\d\d?)"),
        ("month", rf"(?P<month>\d\d?)[-/.]{_YEAR}"),
        ("month", rf"{_NAME}{_GAP}{_YEAR}"),
        ("month", rf"{_YEAR}{_GAP}{_NAME}"),
        ("month", rf"{_NAME}-(?P<year>\d\d)"),
        ("quarter", rf"{_YEAR}{_GAP}q(?P<part>\d)"),
        ("quarter", rf"q(?P<part>\d){_GAP}{_YEAR}"),
        ("quarter", rf"(?P<part>\d)q{_GAP}{_YEAR}"),
        ("half-year", rf"{_YEAR}{_GAP}[hs](?P<part>\d)"),
        ("year", _YEAR),
    ]
]
_THREE_NUMBERS = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)")
# An offset is dropped, because a purchase belongs to the month on the shop's own clock.
_CLOCK = (
    r"(?i)^(?P<day>.*?)(?:[ T:]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)?)?$"
)


class Periods(NamedTuple):
    """Dates or numbers; or the text as it was, if it tells nothing about order."""

    values: np.ndarray
    note: str = ""

    @property
    def ordered(self) -> bool:
        return self.values.dtype.kind != "O"


def as_periods(column: pd.Series, name: str, dates: str | None = None) -> Periods:
    """``dates`` is a key of ``ORDERS``, or "numbers" to leave numbers as they are."""
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return Periods(_stored_dates(pd.Index(column)).to_numpy())
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb"
    is_small = is_plain and column.dtype.kind != "f" and not column.max() > 100
    if is_small or (is_plain and dates == "numbers"):
        return Periods(column.to_numpy())
    codes, distinct = pd.factorize(column)
    levels = pd.Index(np.asarray(distinct)).infer_objects()
    if isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex):
        found = Periods(_stored_dates(levels).to_numpy())
    elif levels.dtype.kind in "iufb":
        found = _of_numbers(levels.to_numpy(), name, dates)
    else:
        declared = column.cat.categories if getattr(column.dtype, "ordered", False) else None
        found = _of_text(levels, name, dates, declared)
    return found._replace(values=pd.api.extensions.take(found.values, codes, allow_fill=True))


def as_dates(values: pd.Series | pd.Index, name: str) -> pd.DatetimeIndex:
    found = as_periods(pd.Series(values), name).values
    if found.dtype.kind != "M":
        raise not_periods(pd.Series(values), name)
    return pd.DatetimeIndex(found)


def not_periods(column: pd.Series, name: str) -> DataError:
    return DataError(
        f"{name} holds {listed(map(repr, column.dropna().unique().tolist()), 3)}, whose order in "
        "time is unknown. Write periods as numbers, or as dates such as 2017-03-31 or 2017Q1."
    )


def _stored_dates(index: pd.Index) -> pd.DatetimeIndex:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    return pd.DatetimeIndex(index).tz_localize(None)


def _of_numbers(
    numbers: np.ndarray, name: str, dates: str | None, is_padded: bool = False
) -> Periods:
    """Small numbers could count anything, but 20170331 can only be a date."""
    if dates == "numbers" or not len(numbers):
        return Periods(numbers)
    low = numbers.min()
    high = numbers.max()
    if not (low >= 0 and 1 < high < 10**15):
        return Periods(numbers)
    has_fractions = np.any(numbers % 1)
    if (swapped := with_year_first(numbers)) is not None:
        found = _of_years_and_parts(swapped, name, dates)
        return Periods(
            swapped if found is None else found,
            f"{name} is read with the year last, so {numbers[swapped.argmin()]:g} is in "
            f"{swapped.min() // 100}; dates='numbers' keeps the numbers.",
        )
    whole = numbers.astype(np.int64)
    spelt = None if has_fractions else days_of_digits(whole, name, dates, is_padded)
    if spelt is not None:
        return Periods(spelt)
    if EXCEL_DAYS[0] <= low and high <= EXCEL_DAYS[1]:
        days = pd.Timestamp("1899-12-30") + pd.to_timedelta(np.round(numbers * 86_400.0), "s")
        return Periods(
            days.to_numpy(),
            f"{name} is read as Excel's dates, so {low:g} is {days.min():%Y-%m-%d}; "
            "dates='numbers' keeps the numbers.",
        )
    if has_fractions:
        return Periods(numbers)
    if low >= 1800_01_01 and high <= 2200_12_31:
        return Periods(_calendar_days(whole.astype(str).tolist(), name, dates))
    found = _of_years_and_parts(whole, name, dates)
    return Periods(numbers if found is None else found)


def _of_years_and_parts(whole: np.ndarray, name: str, dates: str | None) -> np.ndarray | None:
    """The months 201703 or the quarters 20171. Weeks stay numbers, which are in order."""
    for base, parts in ((100, 12), (10, 4)):
        year, part = np.divmod(whole, base)
        if not np.all((year >= 1800) & (year <= 2200) & (part >= 1) & (part <= parts)):
            continue
        said = re.search(r"(week|wk)|(quarter|qtr|^y?q$)|(month|^y?m$)", name, re.IGNORECASE)
        step = {None: None, 1: "week", 2: "Q", 3: "-"}[said and said.lastindex]
        if step is None and base == 100 and part.max() == 4 and np.ptp(year):
            raise DataError(
                f"Is {whole[part.argmax()]} in {name} a month or a quarter? Write it as "
                f"{year[0]}-04 or {year[0]}Q4, or name the column month or quarter."
            )
        step = step or ("-" if base == 100 else "Q" if np.ptp(year) else None)
        if step in ("-", "Q"):
            text = [f"{a}{step}{b}" for a, b in zip(year, part, strict=True)]
            return _calendar_days(text, name, dates)
    return None


def _of_text(levels: pd.Index, name: str, dates: str | None, declared: pd.Index | None) -> Periods:
    text = pd.Series(levels.astype(str)).str.strip()
    if text.str.fullmatch(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d").all():
        # Receipts may have millions of distinct times, which pandas reads far more quickly.
        stamps = pd.to_datetime(text, format="ISO8601", errors="coerce")
        if not stamps.hasnans:
            return Periods(stamps.to_numpy())
    if text.str.fullmatch(r"-?\d{1,18}").all():
        return _of_numerals(text.astype(np.int64), name, dates, text.str.match(r"0\d").any())
    if text.str.fullmatch(r"\d{4}[-/](\d\d|\d{4})").all() and len(text) > 1:
        first = text.str[:4].astype(int)
        if ((first + 1) % 100 == text.str[-2:].astype(int)).all():
            return Periods(first.to_numpy(), f"{name} holds fiscal years, named by their start.")
    is_month = text.str.fullmatch(r"\d{4}\.(0[1-9]|1[0-2])|\d\d?\.\d{4}").all()
    is_month |= bool(text.str.fullmatch(r"\d{4}\.\d\d?").all() and text.str.endswith(".10").any())
    if text.str.fullmatch(r"-?\d+([.,]\d+)?").all() and not is_month:
        return _of_numerals(text.str.replace(",", ".").astype(float), name, dates, False)
    months = text.str.lower().str.rstrip(".").map(_MONTHS)
    if months.notna().all():
        if declared is not None:
            return Periods(declared.get_indexer(levels) + 1)
        message = f"{name} names months without a year, so they run from January to December."
        return Periods(months.to_numpy(int), warn(AssumedReading(message, name)))
    parts = text.str.extract(_CLOCK)
    codes, days = pd.factorize(parts["day"].fillna(""))
    if any(_THREE_NUMBERS.fullmatch(day) or _form(day) for day in days):
        return Periods(_calendar_days(list(days), name, dates)[codes] + _time_of_day(parts))
    counter = text.str.extract(r"^(?P<word>[^\W\d]+)[ _]?(?P<number>\d{1,9})$")
    if counter["word"].notna().all() and counter["word"].str.lower().nunique() == 1:
        return Periods(counter["number"].astype(np.int64).to_numpy())
    return Periods(levels.to_numpy(object))


def _of_numerals(numbers: pd.Series, name: str, dates: str | None, is_padded: bool) -> Periods:
    places, distinct = pd.factorize(numbers.to_numpy())  # 07 and 7 are one period
    found = _of_numbers(distinct, name, dates, is_padded)
    return found._replace(values=found.values[places])


def _time_of_day(parts: pd.DataFrame) -> np.ndarray:
    hour, minute, second = (parts[x].astype(float).fillna(0) for x in ("hour", "minute", "second"))
    half = parts["half"].fillna("").astype(str).str.lower()
    hour = hour.where(half == "", hour % 12 + np.where(half == "pm", 12, 0))
    return ((hour * 3600 + minute * 60 + second) * 1e6).round().to_numpy(np.int64).view("m8[us]")


def _form(text: str) -> tuple[str, dict[str, str]] | None:
    for step, pattern in _FORMS:
        if match := pattern.fullmatch(text):
            return step, match.groupdict()
    return None


def _calendar_days(texts: list[str], name: str, dates: str | None) -> np.ndarray:
    """The first day of each period. All must be of one length, or a year would pass for January."""
    if any(map(_THREE_NUMBERS.fullmatch, texts)):
        return _in_one_order(texts, name, dates)
    days = []
    examples = {}
    for text in texts:
        if (form := _form(text)) is None or (day := _first_day(*form)) is None:
            raise DataError(f"{name} holds {text!r}, which is not a date or a period. Correct it.")
        days.append(day)
        examples[form[0]] = f"a {form[0]} ({text})"
    if len(examples) > 1:
        raise DataError(
            f"{name} has periods of different lengths: {listed(examples.values())}. Keep one kind."
        )
    return np.array(days, dtype="M8[us]")


def _first_day(step: str, part: dict[str, str]) -> dt.date | None:
    year = _whole_year(part["year"])
    month = _MONTHS[part["name"].lower()] if "name" in part else int(part.get("month", 1))
    if "part" in part:
        month = (int(part["part"]) - 1) * (3 if step == "quarter" else 6) + 1
    try:
        if step != "week":
            return dt.date(year, month, int(part.get("day", 1)))
        week = int(part["week"])
        if part["letter"] == "W":
            return dt.date.fromisocalendar(year, week, 1)
    except ValueError:
        return None
    # Stata's 2017w5 counts 52 weeks from New Year's Day.
    return dt.date(year, 1, 1) + dt.timedelta(weeks=week - 1) if 1 <= week <= 52 else None


def _whole_year(digits: str) -> int:
    """Excel's rule: 29 is 2029, and 30 is 1930."""
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 30 else 1900)


def _in_one_order(texts: list[str], name: str, dates: str | None) -> np.ndarray:
    """Dates such as 31/03/2017, if one order alone fits them all."""
    matches = [_THREE_NUMBERS.fullmatch(text) for text in texts]
    if not all(matches):
        other, numeric = (texts[[bool(m) for m in matches].index(x)] for x in (False, True))
        raise DataError(
            f"{name} has both {numeric!r} and {other!r}. Write all dates one way, and check the "
            "original: a spreadsheet that converts some of them may swap their day and month."
        )
    numbers = [match.groups() for match in matches if match]
    readings = {key: [_day(each, ORDERS[key]) for each in numbers] for key in ORDERS}
    readings = {dates: readings[dates]} if dates in readings else readings
    whole = {key: tuple(days) for key, days in readings.items() if None not in days}
    if not whole:
        best = min(readings, key=lambda key: readings[key].count(None))
        raise DataError(
            f"{name} holds {texts[readings[best].index(None)]!r}, which is not a date with the "
            f"{best.replace('_', ' ')}. Write all dates one way."
        )
    if len(set(whole.values())) > 1:
        row = next(
            n for n, days in enumerate(zip(*whole.values(), strict=True)) if len({*days}) > 1
        )
        choices = (
            f"{day.day} {calendar.month_name[day.month]} {day.year} (dates={key!r})"
            for key, days in whole.items()
            if (day := days[row])
        )
        raise DataError(f"In {name}, is {texts[row]} meant as {' or '.join(choices)}? Say which.")
    return np.array(next(iter(whole.values())), dtype="M8[us]")


def _day(numbers: tuple[str, ...], order: str) -> dt.date | None:
    part = dict(zip(order, numbers, strict=True))
    if len(part["y"]) < 2:
        return None
    try:
        return dt.date(_whole_year(part["y"]), int(part["m"]), int(part["d"]))
    except ValueError:
        return None
