"""Whatever is written in a known way is read back as it was, or asked about."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import hicksian as hx
from hicksian.data.columns.dates import as_periods
from hicksian.data.columns.numerals import Numerals
from hicksian.data.columns.periods import period_numbers

WRITTEN = {
    "D": ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%d-%b-%y"],
    "M": ["%Y-%m", "%Ym%m", "%YM%m", "%Y%m", "%b %Y", "%B %Y", "%m/%Y", "%b-%y", "%Y.%m"],
    "Q": ["%YQ%q", "%Yq%q", "%Y-Q%q", "Q%q %Y", "%Y%q"],
    "Y": ["%Y"],
}


@pytest.mark.parametrize(("step", "form"), [(s, x) for s, forms in WRITTEN.items() for x in forms])
def test_periods_keep_their_order_and_their_gaps(step, form):
    for rng in np.random.default_rng(0).spawn(10):
        steps = rng.permutation([*range(14), *rng.integers(14, 25, 6)])
        periods = pd.period_range(pd.Period(f"{rng.integers(1960, 2000)}-11-20", step), periods=25)
        found = as_periods(pd.Series(periods[steps].strftime(form)), "t").values
        assert_array_equal(period_numbers(found, "t"), steps)
        assert step == "Y" or np.all(found == periods[steps].to_timestamp())


def test_day_and_month_are_right_or_asked_about():
    asked = 0
    for rng in np.random.default_rng(1).spawn(300):
        days = pd.Timestamp("1995") + pd.to_timedelta(
            rng.integers(9000, size=rng.integers(1, 4)), "D"
        )
        order, year, mark = (
            rng.choice(["day", "month"]),
            rng.choice(["%Y", "%y"]),
            rng.choice([*"/.-"]),
        )
        text = pd.Series(
            days.strftime(mark.join([*["%d", "%m"][:: 1 if order == "day" else -1], year]))
        )
        assert np.all(as_periods(text, "t", f"{order}_first").values == days)
        try:
            found = as_periods(text, "t").values
        except hx.DataError as error:
            asked += "Say which" in str(error)
            found = days if "Say which" in str(error) else None
        assert np.all(found == days)
    assert 30 < asked < 200


@pytest.mark.parametrize(
    ("written", "steps"),
    [
        (["2016w51", "2016w52", "2017w1", "2017w3"], [0, 1, 2, 4]),
        (["2015-W52", "2015-W53", "2016-W01"], [0, 1, 2]),
        ([201651, 201652, 201701, 201703], [0, 1, 2, 4]),
        (["wave 9", "wave 10", "wave 12"], [0, 1, 3]),
        (["2011-12", "2012-13", "2014-15"], [0, 1, 3]),
        ([2016.75, 2017.0, 2017.5], [0, 1, 3]),
        (["2017-03-31", "2017-04-28", "2017-05-31", "2017-07-31"], [0, 1, 2, 4]),
        (["2017-01-02", "2017-01-30", "2017-03-27"], [0, 1, 3]),
        (["1/13/2017 11:00 AM", "1/13/2017 12:00 PM", "1/13/2017 2:00 PM"], [0, 1, 3]),
        (["2017H2", "2018H1", "2019H1"], [0, 1, 3]),
        ([42736, 42767, 42826], [0, 1, 3]),
    ],
)
def test_other_calendars(written, steps):
    assert period_numbers(as_periods(pd.Series(written), "t").values, "t").tolist() == steps


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (["2017M12", "2017M13"], "'2017M13', which is not a date"),
        (["2017-02-28", "2017-02-30"], "'2017-02-30'"),
        (["2017Q4", "2017"], "different lengths"),
        (["13/01/2017", "01/13/2017"], "Write all dates one way"),
        (["2017-01-02", "13/02/2017"], "may swap their day and month"),
        ([201703, 201704, 201801], "a month or a quarter"),
        (["spring", "autumn"], "order in time is unknown"),
    ],
)
def test_what_is_not_a_calendar_is_refused(written, message):
    with pytest.raises(hx.DataError, match=message):
        period_numbers(as_periods(pd.Series(written), "t").values, "t")


DIGITS = {"%d%m%Y": "day", "%m%d%Y": "month", "%d%m%y": "day", "%m%d%y": "month", "%y%m%d": "year"}


@pytest.mark.parametrize("form", [*DIGITS, "%m%Y", "%m%y", "%y%m", "%V%G", "%G%V", "%m.%Y"])
@pytest.mark.parametrize("start", ["1999-09-15", "2004-11-01", "2019-10-20"])
def test_dates_in_bare_digits_are_in_order_or_asked_about(form, start):
    for step in ("7D", "29D", "MS", "ME", "QS"):
        text = pd.Series(pd.date_range(start, periods=18, freq=step).strftime(form).unique())
        told = {"%m%y": "month", "%y%m": "year"}.get(form, DIGITS.get(form))
        for written in (text, pd.to_numeric(text)):
            try:
                found = as_periods(written, "t").values
            except hx.DataError as error:
                assert f"dates='{told}_first'" in str(error)  # noqa: PT017
                found = as_periods(written, "t", f"{told}_first").values
            assert np.all(found[1:] > found[:-1]), written


@pytest.mark.parametrize(
    "counts", [range(1, 1300), range(20_100, 22_000, 7), range(101, 131), [101, 102, 201, 202]]
)
def test_counts_that_happen_to_spell_dates_stay_counts(counts):
    assert_array_equal(as_periods(pd.Series(counts), "t").values, counts)


def test_numbers_come_back_exactly_and_never_as_another():
    for rng in np.random.default_rng(2).spawn(400):
        mark, decimals = rng.choice([".", ","]), rng.integers(5)
        group = rng.choice(["", " ", "\u00a0", "'", {".": ",", ",": "."}[mark]])
        dress = rng.choice(["{}", "${}", "{} €", "EUR {}", "{}%", "{} %"])
        minus = rng.choice(["-{}", "−{}", "({})"])
        values = (rng.normal(size=3) * 10.0 ** rng.integers(-1, 7)).round(decimals)
        digits = (f"{abs(x):,.{decimals}f}".translate({44: group, 46: mark}) for x in values)
        text = [
            (minus if x < 0 else "{}").format(dress.format(d))
            for x, d in zip(values, digits, strict=True)
        ]
        expected = [float(f"{x:.{decimals}f}" + "e-2" * ("%" in dress)) for x in values]
        found = Numerals.of(pa.array(text))
        assert mark in found.marks, text
        for each in [mark] if found.two_ways else found.marks:
            assert found.values(each).tolist() == expected, text


@pytest.mark.parametrize(
    "text", ["1,23,4", "1.2.3", "12 34", "1-2", "--1", "(1", "1e", "5 kg", "$", "2017-03"]
)
def test_what_is_not_a_number(text):
    assert not Numerals.of(pa.array([text])).marks
