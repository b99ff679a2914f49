import numpy as np
import pandas as pd
import pytest
from households import model_of, numbers
from numpy.testing import assert_allclose, assert_array_equal

import hicksian as hx
from hicksian.data.formulas.design import Design
from hicksian.data.formulas.parsing import why_unlisted


def test_share_formula(frame):
    panel = hx.panel(frame, "household", "month")
    assert hx.share_formula(panel, "soda", degree=2) == (
        "share_soda ~ log(price_soda) + log(price_milk) + log(expenditure)"
        " + I(log(price_soda) ** 2) + I(log(expenditure) ** 2)"
    )
    with pytest.raises(hx.DataError, match="The goods are: soda, milk"):
        hx.share_formula(panel, "tea")
    with pytest.raises(hx.DataError, match="no column 'share_milk'"):
        hx.share_formula(panel, "milk")


@pytest.mark.parametrize(
    "good", ["ice cream", "café", "a+b ~ c", "<b>$1 & 2%", "Ben's (big)", '12" pizza']
)
def test_any_name_of_a_good_works(frame, model, good):
    panel = hx.panel(frame.rename(columns=lambda c: c.replace("soda", good)), "household", "month")
    result = hx.RandomSlopes(hx.share_formula(panel, good), panel).fit()
    assert good in result.estimate.term.values[1]
    found = result.effect(hx.Elasticity(f"price_{good}"))
    assert_allclose(numbers(found), numbers(model.fit().effect(hx.Elasticity("price_soda"))))


@pytest.mark.parametrize(
    "periods",
    [
        [1, 2, 3, 4, 5],
        [1990, 1995, 2000, 2005, 2010],
        [201611, 201612, 201701, 201702, 201703],
        [20161201, 20170101, 20170201, 20170301, 20170401],
        ["2016-11", "2016-12", "2017-01", "2017-02", "2017-03"],
        pd.date_range("2016-11-30", periods=5, freq="ME"),
        pd.date_range("2016-10-01", periods=5, freq="QS"),
        pd.date_range("2016-12-18", periods=5, freq="W"),
    ],
)
def test_a_lag_stays_within_its_unit_and_does_not_jump_a_gap(periods):
    frame = pd.DataFrame({"id": [1, 1, 1, 1, 2, 2], "t": pd.Index(periods)[[0, 1, 3, 4, 0, 1]]})
    frame = frame.assign(x=[1.0, 2, 4, 5, 10, 20], y=[np.nan, 1, 1, 1, 1, 1]).iloc[::-1]
    with pytest.warns(hx.DataWarning):
        design = Design("y ~ lag(I(2 * x))", hx.panel(frame, "id", "t"))
    assert design.terms == ["Intercept", "lag(I(2 * x))"]
    assert_array_equal(design.matrix[:, 1], [2, 8, 20])


def test_a_lag_refuses_periods_that_it_cannot_order(frame):
    with pytest.raises(hx.DataError, match="Say which"):
        model_of(
            frame.assign(month=[f"01/{m:02}/2017" for m in frame.month]), "cost ~ lag(freight)"
        )


def test_own_functions_are_found_but_own_variables_are_not(frame):
    def cube(x):
        return x**3

    panel = hx.panel(frame, "household", "month")
    expected = numbers(hx.RandomSlopes("share_soda ~ I(cost ** 3)", panel).fit())
    assert_allclose(numbers(hx.RandomSlopes("share_soda ~ cube(cost)", panel).fit()), expected)
    with pytest.raises(hx.DataError, match="no column 'frame'"):
        hx.RandomSlopes("share_soda ~ frame", panel)


def test_small_integers_do_not_overflow_and_columns_may_be_named_like_transforms(frame):
    frame["C"], frame["scale"] = (frame.month * 10).astype("int8"), frame.cost
    design = Design("share_soda ~ I(C ** 2) + scale", hx.panel(frame, "household", "month"))
    assert_array_equal(design.matrix[:, 1:].T, [(frame.month * 10) ** 2, frame.cost])


def test_dates_need_a_choice_between_trend_and_dummies(groceries):
    with pytest.raises(hx.FormulaError, match=r"Write C\(month\)"):
        Design("share_soda ~ month", groceries)
    assert Design("share_soda ~ C(month)", groceries).terms[1] == "C(month)[T.2017-02]"


def test_listed_transforms():
    assert not why_unlisted(
        "log(`a b`) ~ np.log(x / 2):C(g, contr.treatment('a')) + bs(z, df=4) + I(x ** (1 / 3) > 2)"
    )
    for term in (
        "eval('1')",
        "x.mean()",
        "I(x.__class__)",
        "np.load('f')",
        "I(9 ** 9 ** 9)",
        "I([a for a in x])",
        "I(np)",
        "center(x, _state=1)",
    ):
        assert "may use arithmetic" in why_unlisted(f"y ~ {term}"), term
