"""A formula computes what a person means, or says that it cannot."""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hicksian as hx
from hicksian.data.formulas.design import Design

ROWS = 120
PLANS = {10: "none", 20: "basic", 30: "full"}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(1, 3, (ROWS, 4)), columns=["x", "z", "w", "y"])
    return table.assign(
        id=np.arange(ROWS) // 4,
        t=np.arange(ROWS) % 4,
        a=table.x > 2,
        b=table.z > 2,
        age=rng.integers(20, 80, ROWS).astype("int8"),
        kids=rng.integers(0, 4, ROWS).astype("uint8"),
        count=rng.integers(0, 4, ROWS).astype("uint64"),
        code=2**60 + np.arange(ROWS) % 3,
        price=rng.choice([1.49, 1.99, 2.49], ROWS).astype("float32"),
        plan=rng.choice(list(PLANS), ROWS).astype("int8"),
        town=rng.choice(["north", "south"], ROWS),
        size=pd.Categorical(rng.integers(1, 4, ROWS)),
    )


@pytest.fixture(scope="module")
def panel(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("labelled") / "plans.dta"
    table[["id", "t", "plan"]].to_stata(path, write_index=False, value_labels={"plan": PLANS})
    labelled = hx.panel(path, "id", "t")["plan"].variable
    return hx.panel(table, "id", "t").assign(plan=labelled)


FUNCTIONS = {
    "total": lambda a, b: a + b,
    "neither": lambda a, b: ~a & ~b,
    "steps": lambda x: (x > 1.5) + (x > 2.5),
    "squared": lambda x: x * x,
    "is_basic": lambda plan: plan == 20,
}


def design_of(terms, panel):
    return Design(f"y ~ {terms}", panel, FUNCTIONS)


@pytest.mark.parametrize(
    ("term", "of_a_row"),
    [
        ("I(a + b)", lambda r: r.a + r.b),
        ("I(a - b)", lambda r: r.a - r.b),
        ("I(-a)", lambda r: -r.a),
        ("I(a * b + a)", lambda r: r.a * r.b + r.a),
        ("I((x > 2) + (z > 2) + (w > 2))", lambda r: (r.x > 2) + (r.z > 2) + (r.w > 2)),
        ("log(1 + (a + b))", lambda r: np.log(1 + r.a + r.b)),
        ("exp(a)", lambda r: np.e**r.a),
        ("np.add(a, b)", lambda r: r.a + r.b),
        ("C(a + b == 2)", lambda r: r.a and r.b),
        ("I(~a & b | (a ^ b))", lambda r: r.a != r.b),
        ("I(~a + ~b)", lambda r: 2 - r.a - r.b),
        ("total(a, b)", lambda r: r.a + r.b),
        ("neither(a, b)", lambda r: not (r.a or r.b)),
        ("steps(x)", lambda r: (r.x > 1.5) + (r.x > 2.5)),
        ("C(age ** 2 > 2500)", lambda r: r.age > 50),
        ("C(age ** 12 > 50.5 ** 12)", lambda r: r.age > 50),
        ("C(square(age) > 2500)", lambda r: r.age > 50),
        ("C(squared(age) > 2500)", lambda r: r.age > 50),
        ("C(kids - 2 < 0)", lambda r: r.kids < 2),
        ("C(count - 2 < 0)", lambda r: r.count < 2),
        (f"I(code == {2**60 + 1})", lambda r: r.code == 2**60 + 1),
        ("I(code % 2)", lambda r: r.code % 2),
        ("I(price > 1.99)", lambda r: r.price > 2),
        ("I(price == 1.99)", lambda r: 1.9 < r.price < 2),
        ("I(plan == 20)", lambda r: r.plan == 20),
        ("I(plan == 'basic')", lambda r: r.plan == 20),
        ("I(20 != plan)", lambda r: r.plan != 20),
        ("I(plan < 25)", lambda r: r.plan < 25),
        ("I('basic' <= plan)", lambda r: r.plan >= 20),
        ("I(plan in [10, 'full'])", lambda r: r.plan != 20),
        ("I(plan.isin([10, 30]))", lambda r: r.plan != 20),
        ("np.isin(plan, (10, 30))", lambda r: r.plan != 20),
        ("I(plan > age)", lambda r: r.plan > r.age),
        ("where(plan == 30, x, 0)", lambda r: r.x * (r.plan == 30)),
        ("is_basic(plan)", lambda r: r.plan == 20),
        ("I(size == 2)", lambda r: r.size == 2),
        ("I(size >= 2)", lambda r: r.size >= 2),
        ("I(town == 'north ')", lambda r: r.town == "north"),
        (f"I({' + '.join(['a'] * 250)})", lambda r: 250 * r.a),
    ],
    ids=lambda given: given[:30] if isinstance(given, str) else "",
)
def test_a_term_equals_pythons_own_arithmetic_on_each_row(table, panel, term, of_a_row):
    expected = [float(of_a_row(row)) for row in table.itertuples()]
    assert_allclose(design_of(term, panel).matrix[:, 1:].T, [expected])


def test_categories_keep_their_labels(panel):
    assert design_of("a + C(b) + C(a * b) + C(kids // 2) + C(a + b)", panel).terms[1:] == [
        "a",
        "C(b)[T.True]",
        "C(a * b)[T.True]",
        "C(kids // 2)[T.1]",
        "C(a + b)[T.1]",
        "C(a + b)[T.2]",
    ]
    assert len(design_of("C(code) + I(code % 2):x", panel).terms) == 4


def test_lags_and_counterfactuals_do_not_overflow(table, panel):
    with pytest.warns(hx.DataWarning, match="Dropped 30 rows"):
        design = design_of("C(lag(age) ** 2 > 2500) + I(~a + b)", panel)
    assert_array_equal(design.matrix[:, 1], table.age[table.t < 3] > 50)
    rebuild = design.regressors.involving("age", "a")[1]
    found = rebuild({"age": np.full(ROWS, 60, "int8"), "a": np.zeros(ROWS)})
    assert_array_equal(found.T, [np.ones(90), 1 + table.b[table.t > 0]])


@pytest.mark.parametrize(
    "contrast", ["Treatment(20)", "contr.treatment(base='basic')", "levels=[20, 10, 30]"]
)
def test_a_reference_level_is_a_code_or_a_label(table, panel, contrast):
    found = design_of(f"C(plan, {contrast})", panel).matrix[:, 1:]
    assert_array_equal(found.T, [table.plan == 10, table.plan == 30])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I((plan == 2) | a)", r"plan is never 2. Its labels are 10 \('none'\)"),
        ("I((plan != 'Basic') & a)", "plan is never 'Basic'"),
        ("I(plan.isin([10, 40]))", "plan is never 40"),
        ("C(plan, Treatment(1))", "plan is never 1"),
        ("I((town == 1) | a)", "town is never 1"),
        ("I((town == 'North') | a)", "town is never 'North'"),
        ("I(town > 'north')", "no order"),
        ("I(town == kids)", "equals no number"),
        ("I(town == plan)", "no label in common"),
        ("I((kids == '1') | a)", "kids holds numbers"),
        ("I(kids + 1 == 'two')", "text with a number"),
        ("I(~(a + b))", "needs true or false"),
        ("I(1 < x < 2)", "Put each in brackets"),
    ],
)
def test_a_comparison_that_cannot_hold_is_refused(panel, term, message):
    with pytest.raises(hx.FormulaError, match=message):
        design_of(term, panel)


def test_plain_text_may_have_lost_a_label_to_a_subset(table, panel):
    with pytest.warns(hx.DataWarning, match="town is never 'west'") as caught:
        design = design_of("I((town == 'west') | a)", panel)
    assert_array_equal(design.matrix[:, 1], table.a)
    assert design.rows.notes == [str(each.message) for each in caught]


@pytest.mark.parametrize(
    "terms",
    [
        *("(x)^2", "((x))**2", "(x + 1)**2", "(x - z)^2", "(x:z)**2", "(x / z)**2", "(x + x)**2"),
        *("x*x", "(x):(x)", "x:z:x", "x*z*x", "x:(z + x)", "(x + z)*(x + w)", "x/x", "x:Q('x')"),
        *("I(x^2)", "I(x^2 + z)", "C(age^2 > 2500)", "C(age^kids)", "I(a^2)", "log(x^2)"),
        *("(log(x))**2", "log(x):log( x )", "lag(x):lag(x, 1)", "(x)**0.5", "x**-1"),
    ],
)
def test_a_power_that_would_vanish_is_refused(panel, terms):
    with pytest.raises(hx.FormulaError, match=r"I\((x|log\(x\)|Q\('x'\)|lag\(x, 1\)) \*\* "):
        design_of(terms, panel)


@pytest.mark.parametrize("terms", ["(x + z)**2", "(x + z)^3", "(x + z)*(x + z)", "x*z"])
def test_a_power_of_a_sum_still_expands(panel, terms):
    assert design_of(terms, panel).terms == ["Intercept", "x", "z", "x:z"]


@pytest.mark.parametrize(
    "terms",
    [
        f"I({' + '.join(['x'] * 5000)})",
        f"I({' + '.join(['x'] * 600)})",
        f"I({' ** '.join(['x'] * 210)})",
        f"I({'-' * 5000}x)",
        f"{'(' * 5000}x{')' * 5000}",
        f"{'log(' * 150}x{')' * 150}",
        f"{'log(' * 5000}x{')' * 5000}",
    ],
    ids=range(7),
)
def test_deep_nesting_gets_a_short_refusal(panel, terms, request):
    # Importing PyTensor raises Python's limit, and some of these formulas then simply work.
    request.addfinalizer(partial(sys.setrecursionlimit, sys.getrecursionlimit()))
    sys.setrecursionlimit(1000)
    with pytest.raises(hx.HicksianError, match="nested") as caught:
        hx.RandomSlopes(f"y ~ {terms}", panel)
    assert len(str(caught.value)) < 400


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("terms", "value", "message"),
    [
        ("log(lag(x))", 0, r"because of 1 row \(first: id 1, t 1\) where x <= 0"),
        ("lag(log(x), 2)", 0, r"because of 1 row \(first: id 1, t 1\) where x <= 0"),
        ("lag(x)", np.inf, r"^x is infinite or undefined in 1 row \(first: id 1, t 1\)"),
        ("sqrt(lag(x))", -1, r"which read x in 1 row \(first: id 1, t 1\)"),
        ("where(x > 0, log(x), 0) + sqrt(z - 2)", 0, r"^sqrt\(z - 2\) is infinite or undefined"),
    ],
)
def test_a_message_blames_the_row_that_holds_the_value(table, terms, value, message):
    spoilt = hx.panel(table.assign(x=table.x.mask(table.index == 5, value)), "id", "t")
    with pytest.raises(hx.DataError, match=message):
        design_of(terms, spoilt).regressors.evaluate()


def test_dropped_rows_name_the_code_that_was_read_as_missing(table, tmp_path):
    table = table[["id", "t", "y", "x"]].assign(x=table.x.astype(object).mask(table.a, "NA"))
    table.to_csv(tmp_path / "gaps.csv", index=False)
    panel = hx.panel(tmp_path / "gaps.csv", "id", "t")
    with pytest.warns(hx.DataWarning, match="x is missing .'NA' was read as missing"):
        design_of("x", panel)
