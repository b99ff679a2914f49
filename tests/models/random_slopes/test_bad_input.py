import numpy as np
import pytest
from households import FORMULA, model_of, numbers
from numpy.testing import assert_allclose

import hicksian as hx


def test_missing_values_are_named_counted_and_kept_out_of_everything(frame):
    holes = frame.copy()
    holes.loc[[9, 10, 40], "price_milk"] = np.nan
    holes.loc[frame.household == 30, "share_soda"] = np.nan
    first = f"household {frame.household[9]}, month {frame.month[9]}"
    with pytest.warns(hx.DataWarning) as caught:
        result = model_of(holes).fit(weights="weight")
    assert f"Dropped 3 rows (first: {first}) where price_milk is missing." in [
        str(w.message) for w in caught
    ]
    assert {w.filename.rpartition("/")[2] for w in caught} <= {"households.py", "test_bad_input.py"}
    gone = int(np.sum(frame.household == 30))
    assert result.record.rows_dropped == {"share_soda is missing": gone, "price_milk is missing": 3}
    assert result.record.units_used == 119
    complete = model_of(holes.dropna()).fit(weights="weight")
    effect = hx.EquivalentVariation("price_soda", 0.1, by=hx.Quantiles("expenditure"))
    for mine, theirs in ((result, complete), (result.effect(effect), complete.effect(effect))):
        assert_allclose(numbers(mine), numbers(theirs))
        assert_allclose(numbers(mine.bootstrap(20, seed=1)), numbers(theirs.bootstrap(20, seed=1)))


def _set(column, row, value):
    def change(frame):
        frame[column] = frame[column].astype(object if isinstance(value, str) else float)
        frame.loc[row, column] = value
        return frame

    return change


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (
            _set("price_soda", [0, 3], 0),
            FORMULA,
            r"log\(price_soda\) is undefined in 2 rows \(first: household 1, month 1\) where",
        ),
        (_set("price_milk", 0, -1), FORMULA, "where price_milk <= 0"),
        (_set("cost", 0, np.inf), "share_soda ~ cost", "cost is infinite or undefined in 1 row"),
        (_set("cost", 0, "1,5"), "share_soda ~ cost", "cost looks like numbers .* '1,5'"),
        (lambda f: f.assign(cost=np.nan), "share_soda ~ cost", "No rows are left: cost is missing"),
        (
            lambda f: f,
            "share_soda ~ log(price_sodaa) + income",
            r"'price_sodaa' \(did you mean 'price_soda'\?\), 'income'",
        ),
        (lambda f: f, "region ~ cost", "outcome must be one numeric column"),
        (lambda f: f, "share_soda ~ 0 + cost", "needs a constant and a slope"),
        (lambda f: f, "share_soda ~ log(price_soda)**2", r"write I\(log\(price_soda\) \*\* 2\)"),
        (lambda f: f, "share_soda ~ cost:cost", r"write I\(cost \*\* 2\)"),
        (lambda f: f, "share_soda ~ 1", "needs a constant and a slope"),
        (lambda f: f, "share_soda + cost", "must have the form"),
        (lambda f: f, "share_soda ~ cost | household", "must have the form"),
        (lambda f: f, "share_soda ~ log(cost", "Cannot read the formula"),
        (lambda f: f, "share_soda ~ lg(price_soda)", "lg"),
    ],
)
def test_data_and_formula_faults_are_named(frame, change, formula, message):
    with pytest.raises(hx.DataError, match=message):
        model_of(change(frame), formula)


def test_collinear_terms_are_named(frame):
    with pytest.raises(hx.IdentificationError) as caught:
        model_of(frame, FORMULA + " + log(price_soda / price_milk)")
    assert "log(price_soda), log(price_milk), log(price_soda / price_milk)." in str(caught.value)
    with pytest.raises(hx.IdentificationError, match="k is the same in every row"):
        model_of(frame.assign(k=0.1), FORMULA + " + k")


@pytest.mark.parametrize("method", ["ridge", "fixed_effects", "mean_group", "swamy", "sample"])
def test_terms_that_units_absorb_are_named(frame, method):
    def run(model):
        return model.sample() if method == "sample" else model.fit(method)

    model = model_of(frame, FORMULA + " + region")
    assert "coef[region[T.south]]" in model.fit("pooled").summary().index
    with pytest.raises(hx.IdentificationError, match=r"region\[T.south\] is constant within"):
        run(model)
    with pytest.raises(hx.IdentificationError, match="within units: month, age."):
        run(model_of(frame.assign(age=frame.month + frame.household), FORMULA + " + month + age"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ols"}, "Choose from 'ridge', 'pooled'"),
        ({"debias": "False"}, "True or False"),
        ({"penalty": -1}, "at least 0"),
        ({"penalty": np.nan}, "finite number"),
        ({"penalty": [1, 2]}, "penalty_path"),
        ({"penalty": "best"}, "empirical_bayes"),
        ({"penalty": "auto", "debias": False}, "neither penalty_form nor debias"),
        ({"penalty": "auto", "instruments": "log(price_soda) ~ month"}, "no instruments"),
        ({"cluster": ("a", "b", "c")}, "one column or two"),
        ({"method": "pooled", "penalty": 1}, "but not penalty"),
        ({"method": "trimmed", "trim": 10}, "share of the units"),
        ({"weights": np.ones(3)}, "name of a column"),
        ({"weights": "cost"}, "weight cost is negative"),
        ({"weights": "month"}, "changes within a household"),
        ({"instruments": "cost"}, "endogenous terms ~ instruments"),
        ({"instruments": "price_soda ~ cost"}, "price_soda cannot be instrumented"),
        ({"instruments": "log(price_soda) ~ log(price_soda)"}, "its own instrument"),
        ({"instruments": "log(price_soda) + log(price_milk) ~ cost"}, "fewer instruments"),
        ({"instruments": "log(price_soda) ~ weight"}, "weight is constant within every unit"),
    ],
)
def test_bad_options_are_named(model, options, message):
    with pytest.raises(hx.HicksianError, match=message):
        model.fit(**options)


def test_zero_weights_are_reported(frame):
    frame.loc[frame.household <= 2, "weight"] = 0
    with pytest.warns(hx.DataWarning, match="where weight is zero"):
        result = model_of(frame).fit(weights="weight")
    expected = model_of(frame[frame.household > 2]).fit(weights="weight")
    assert_allclose(numbers(result), numbers(expected))


def test_a_frame_or_a_single_unit_is_not_a_panel(frame):
    with pytest.raises(hx.DataError, match=r"hx.panel\(data"):
        hx.RandomSlopes(FORMULA, frame)
    with pytest.raises(hx.IdentificationError, match="at least two"):
        model_of(frame[frame.household == 1])


def test_a_lagged_outcome_warns(frame):
    with pytest.warns(hx.HicksianWarning) as caught:
        model_of(frame, "share_soda ~ lag(share_soda) + cost")
    assert any("not strictly exogenous" in str(warning.message) for warning in caught)
