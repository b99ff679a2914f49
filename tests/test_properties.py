"""What must not matter to a fit, its standard errors or its effect, put to every family.

A warning that a test does not collect is an error, so these also show that clean data stay quiet
in whatever form they come.
"""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from families import CASES, UNCHANGED, VARIANTS, Codebook
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hicksian as hx
from hicksian.data.warning import collecting_warnings

EVERY_CASE = CASES | VARIANTS
every_family = pytest.mark.parametrize("name", CASES)
every_case = pytest.mark.parametrize("name", EVERY_CASE)


def examples(count):
    """The same few on every run. Each costs a fit, so a failure is not shrunk."""
    return settings(
        max_examples=count,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=[HealthCheck.too_slow],
    )


def answers(case, data, book=UNCHANGED):
    fit = case.fit(case.model(data, book))
    effect = fit.effect(book.effect(case.effect))
    return pd.concat([fit.summary(), effect.summary()])[["estimate", "std_error"]]


@cache
def frame_of(name):
    return EVERY_CASE[name].frame()


@cache
def expected(name):
    case = EVERY_CASE[name]
    return answers(case, case.data(frame_of(name)))


def assert_same(found, wanted):
    """Row by row, to a thousandth of a standard error, which leaves room for a search."""
    assert len(found) == len(wanted)
    # A term that a lasso left out has no standard error, and must be left out in both.
    scale = wanted["std_error"].fillna(1e-9)
    assert np.all(scale > 0)
    found = found.set_axis(wanted.index).div(scale, axis=0)
    wanted = wanted.div(scale, axis=0)
    assert_allclose(found, wanted, atol=1e-3, err_msg=f"In standard errors:\n{found - wanted}")


@every_case
@examples(3)
@given(data=st.data())
def test_units(name, data):
    case = EVERY_CASE[name]
    wanted = expected(name).copy()
    compared = np.ones(len(wanted), dtype=bool)
    factors = {}
    for unit in case.units:
        factor = data.draw(st.sampled_from([100, 1e-3, 1e6, 1e-6, 1]), label=str(unit.columns))
        for column in unit.columns:
            factors[column] = factors.get(column, 1) * factor
        powers = np.zeros(len(wanted))
        for pattern, power in unit.powers.items():
            powers[wanted.index.str.contains(pattern)] = power
        wanted = wanted.mul(factor**powers, axis=0)
        if unit.absorbing and factor != 1:
            compared &= ~wanted.index.str.contains(unit.absorbing)
    book = Codebook(factors=factors)
    found = answers(case, case.data(book.frame(frame_of(name))), book)
    assert_same(found[compared], wanted[compared])


def columns_in_use(name):
    """Those that the case names in its model or its effect, and those that have a unit."""
    case = EVERY_CASE[name]
    measured = [column for unit in case.units for column in unit.columns]
    return sorted({case.outcome, case.regressor, *measured})


# Each holds a word or a prefix that means something elsewhere: rice, log, ln, share, exp.
GOODS = ["rice", "log_cabin", "lnb", "shared", "expresso", "café", "7up", "Logan", "l"]
IDENTIFIERS = [("hh id", "Période"), ("time_id", "unit_week"), ("price_id", "log"), ("i", "index")]


@every_family
@examples(2)
@given(good=st.sampled_from(GOODS), identifiers=st.sampled_from(IDENTIFIERS), data=st.data())
def test_names_of_goods_identifiers_and_bystanders(name, good, identifiers, data):
    case = EVERY_CASE[name]
    frame = frame_of(name)
    names = dict(zip(("id", "t"), identifiers, strict=True))
    if case.outcome.startswith("share_"):
        own = case.outcome.removeprefix("share_")
        names |= {f"{kind}_{own}": f"{kind}_{good}" for kind in ("share", "price")}
    book = Codebook(names)
    unused = ["weights", "log_income", "lprice", "sales", "C", "I", "np", "effect", "term", "draw"]
    bystanders = data.draw(st.lists(st.sampled_from(unused), min_size=2, max_size=4, unique=True))
    noise = np.random.default_rng(0).lognormal(size=len(frame))
    frame = book.frame(frame).assign(**dict.fromkeys(bystanders, noise))
    assert_same(answers(case, case.data(frame, book), book), expected(name))


SPELLINGS = [
    "lr{}".format,
    "log_{}".format,
    str.upper,
    lambda name: "_".join(reversed(name.split("_"))),
    lambda name: name.title().replace("_", ""),
    "ln{}".format,
    "real_{}".format,
    "{}_2019".format,
    lambda name: f"v{sum(name.encode())}",
]


@every_case
@examples(3)
@given(data=st.data())
def test_any_other_name_gives_the_same_numbers_or_says_something(name, data):
    """Names carry meaning, so one that misleads may be questioned, but never believed quietly."""
    case = EVERY_CASE[name]
    column = data.draw(st.permutations(columns_in_use(name)), label="columns")[0]
    spelling = data.draw(st.sampled_from(SPELLINGS).map(lambda spell: spell(column)))
    book = Codebook({column: spelling})
    try:
        with collecting_warnings() as said:
            source = case.data(book.frame(frame_of(name)), book)
            # A market calls its price and expenditure by those words, whatever the table did.
            found = answers(case, source, book if spelling in source else UNCHANGED)
    except hx.HicksianError:
        return
    if not said:
        assert_same(found, expected(name))


def as_decimals(column):
    return column.map(Decimal)


def exact_types(column):
    """Conversions that lose nothing of this column."""
    if column.dtype.kind not in "iuf":
        return ["category", "string[pyarrow]", "object"]
    types = ["float32", "Float32", "Float64", "double[pyarrow]", "object", as_decimals]
    if np.all(column % 1 == 0):
        smallest = pd.to_numeric(column.astype(int), downcast="integer").dtype.name
        types = [smallest, smallest.title(), f"{smallest}[pyarrow]", *types]
        if column.min() >= 0:
            types.insert(0, np.min_scalar_type(int(column.max())).name)
    if column.isin([0, 1]).all():
        types = ["bool", "boolean", *types]
    return types


@cache
def in_cents(name):
    """Whole amounts, and no more digits elsewhere than single precision holds."""
    case = EVERY_CASE[name]
    factors = {}
    for unit in case.units:
        factors |= {column: 100 * factors.get(column, 1) for column in unit.columns}
    book = Codebook(factors=factors)
    frame = book.frame(frame_of(name))
    frame = frame.assign(**{column: np.ceil(frame[column]) for column in book.factors})
    fractions = frame.select_dtypes(float).columns
    frame[fractions] = frame[fractions].astype("float32").astype(float)
    return frame, book, answers(case, case.data(frame), book)


@every_case
@examples(2)
@given(data=st.data())
def test_dtypes(name, data):
    case = EVERY_CASE[name]
    frame, book, wanted = in_cents(name)
    converted = {}
    for key, column in frame.items():
        dtype = data.draw(st.sampled_from(exact_types(column)), label=key)
        converted[key] = dtype(column) if callable(dtype) else column.astype(dtype)
    assert_same(answers(case, case.data(pd.DataFrame(converted)), book), wanted)


@every_family
@examples(3)
@given(
    after=st.booleans(),
    key=st.sampled_from(["chance", "t", "outcome", "id"]),
    descending=st.booleans(),
)
def test_the_order_of_rows_before_or_after_building(name, after, key, descending):
    case = EVERY_CASE[name]
    frame = frame_of(name)
    chance = np.random.default_rng(0).random(len(frame))
    keys = frame.assign(chance=chance, outcome=frame[case.outcome])
    order = keys.sort_values(key, ascending=not descending).index.to_numpy()
    if not after:
        # An index with repeats, as pd.concat leaves, must not be used to align anything.
        source = case.data(frame.iloc[order].set_axis(order % 7))
    else:
        source = case.data(frame).isel(obs=order)
    assert_same(answers(case, source), expected(name))


@every_family
def test_a_bootstrap_can_be_sent_to_an_executor(name):
    """Any executor gets its work pickled, as Dask's workers do."""
    case = CASES[name]
    fit = case.fit(case.build(frame_of(name)))
    with ThreadPoolExecutor(2) as pool:
        for result in (fit, fit.effect(case.effect)):
            with collecting_warnings():  # so few draws may all be alike
                here = result.bootstrap(4, seed=1, workers=1)
                there = result.bootstrap(4, seed=1, executor=pool)
            assert here.draws.identical(there.draws)


WRITERS = {
    "a.dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "a.sav": pyreadstat.write_sav,
    "semicolons.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "indexed.parquet": lambda frame, path: frame.set_index(["id", "t"]).to_parquet(path),
    "a.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "utf16.txt": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


@every_family
@examples(3)
@given(file=st.sampled_from(list(WRITERS)), labelled=st.booleans())
def test_file_formats(name, file, labelled):
    case = CASES[name]
    frame = frame_of(name)
    if labelled:
        frame = frame.assign(id=frame.id.map("no. {:05}".format))
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[file](frame, Path(folder) / file)
        source = case.data(Path(folder) / file)
    assert_same(answers(case, source), expected(name))


def chosen_rows(unit, time, rule):
    """Works alike on the columns of a frame and the coordinates of a Dataset."""
    if rule == "units":
        return unit % 4 != 1
    if rule == "scattered":
        return (unit * 7 + time * 3) % 11 != 0
    return (time > 1) | (time.max() <= 2)


@every_case
@examples(2)
@given(rule=st.sampled_from(["units", "scattered", "periods"]), by_position=st.booleans())
def test_subsetting_before_or_after_building(name, rule, by_position):
    case = EVERY_CASE[name]
    frame = frame_of(name)
    whole = case.data(frame)
    keep = chosen_rows(whole["unit" if case.market is None else "product"], whole["time"], rule)
    with collecting_warnings():  # a subset has gaps and short units, and is rightly told so
        after = whole.isel(obs=keep.values) if by_position else whole.where(keep, drop=True)
        before = case.data(frame[chosen_rows(frame.id, frame.t, rule)])
        found = answers(case, after)
        wanted = answers(case, before)
    assert_same(found, wanted)
