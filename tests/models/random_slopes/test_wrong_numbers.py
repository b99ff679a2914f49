"""Inputs on which an estimate or its error would look right and be wrong."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hicksian as hx
from hicksian.inference.estimation.clustering import ClusterSums, period_shocks

METHODS = ["pooled", "fixed_effects", "mean_group", "trimmed", "swamy"]


def draw(units=60, periods=8, seed=0):
    rng = np.random.default_rng(seed)
    names = ["x", "w", "cost", "freight", "noise"]
    table = pd.DataFrame(rng.normal(size=(units * periods, len(names))), columns=names)
    table["id"], table["t"] = np.divmod(table.index, periods)
    taste = rng.normal(size=(3, units))[:, table.id]
    y = taste[0] + (1 + taste[1]) * table.x + taste[2] * table.w + 0.1 * table.noise
    return table.assign(y=y, taste=taste[0], kids=table.id % 2)


def fit(formula, table, method="fixed_effects", **options):
    return hx.RandomSlopes(formula, hx.panel(table, "id", "t")).fit(method, **options)


def slopes(result):
    return result.estimate["coef"].values[1:]


@pytest.fixture(scope="module")
def market():
    table = draw(200)
    table["x"] = table.cost + table.noise
    table["old_x"] = table.groupby("id").x.shift()
    table["old_cost"] = table.groupby("id").cost.shift()
    return table.assign(y=table.noise - table.x, cpi=np.exp(table.w / 10))


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("terms", "instruments", "regressors", "by_hand"),
    [
        ("x + x:kids", "x ~ cost", "x, x * kids", "cost, cost * kids"),
        ("x + x:C(kids)", "x ~ cost", "x, x * kids", "cost, cost * kids"),
        ("x + x:kids", "x ~ cost + I(cost * kids)", "x, x * kids", "cost, cost * kids"),
        ("x + x:kids", "x:kids ~ cost + cost:kids", "x, x * kids", "cost, cost * kids"),
        ("x + w + x:w", "x + x:w ~ cost + cost:w", "x, w, x * w", "cost, w, cost * w"),
        ("x + I(x ** 2)", "x ~ cost + I(cost ** 2)", "x, x ** 2", "cost, cost ** 2"),
        ("x + lag(x)", "x ~ cost", "x, old_x", "cost, old_cost"),
        ("x + lag(x)", "x ~ cost + lag(cost)", "x, old_x", "cost, old_cost"),
        ("x + lag(x)", "x ~ cost + lag(x)", "x, old_x", "cost, old_x"),
        ("I(x / cpi) + I(w / cpi)", "I(x / cpi) ~ cost", "x / cpi, w / cpi", "cost, w / cpi"),
    ],
)
def test_terms_that_involve_an_instrumented_variable_are_endogenous(
    market, terms, instruments, regressors, by_hand
):
    rows = market.dropna() if "lag" in terms else market

    def within(columns):
        table = pd.concat([rows.eval(each.strip()) for each in columns.split(",")], axis=1)
        table.columns = range(table.shape[1])
        return (table - table.groupby(rows.id).transform("mean")).to_numpy()

    z = within(by_hand)
    expected = np.linalg.solve(z.T @ within(regressors), z.T @ within("y"))[:, 0]
    assert_allclose(slopes(fit(f"y ~ {terms}", market, instruments=instruments)), expected)


def test_an_endogenous_term_without_an_instrument_is_named(market):
    with pytest.raises(hx.IdentificationError, match=r"I\(x \*\* 2\) is endogenous too"):
        fit("y ~ x + I(x ** 2)", market, instruments="x ~ cost")
    with pytest.raises(hx.FormulaError, match="x:kids is endogenous, and cannot"):
        fit("y ~ x + x:kids", market, instruments="x ~ cost + x:kids")
    with pytest.warns(hx.IdentificationWarning, match="computed from what it instruments"):
        fit("y ~ x", market, instruments="x ~ I(x > 0)")
    with pytest.warns(hx.IdentificationWarning, match="^x shares a column with"):
        fit("y ~ x + x:kids", market, instruments="x:kids ~ I(cost * (id % 2))")
    noted = fit("y ~ x + x:kids", market, instruments="x ~ cost").record.notes
    assert "Treated x:kids as endogenous too. Added the instruments cost:kids." in noted


STORES = {
    "float32": lambda x: x.astype("float32"),
    "float32 as text": lambda x: x.astype("float32").astype(str).astype(float),
    "two decimals": lambda x: x.round(2),
    "cents": lambda x: (100 * x).round(),
    "six digits": lambda x: x.map(lambda value: float(f"{value:.6g}")),
}


@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
def test_collinearity_is_judged_at_the_stored_precision(store):
    table = draw()
    table["year"] = store(2015 + table.t / 12)
    table["age"] = store(40 + 10 * table.taste + table.t / 12)
    table["food"] = store(1000 * np.exp(table.cost / 100))
    table["heads"] = store(20 * np.exp(table.freight / 10))
    table["each"] = store(50 * np.exp(table.cost / 100 - table.freight / 10))
    with pytest.raises(hx.IdentificationError, match="collinear .*: year, age. Remove"):
        fit("y ~ x + year + age", table)
    with pytest.raises(hx.IdentificationError, match=r": log\(food\), log\(heads\), log\(each\)."):
        fit("y ~ x + log(food) + log(heads) + log(each)", table, "pooled")
    powers = " + ".join(f"I(log(heads) ** {n})" for n in (1, 2, 3))
    assert np.isfinite(slopes(fit(f"y ~ x + year + {powers}", table))).all()


def test_exact_numbers_with_few_digits_are_not_taken_for_rounded_ones():
    table = draw()
    table["rate"] = np.where(table.cost > 1.5, 0.06, 0.05)
    table["price"] = (2 + table.taste / 4).round(2) + 0.01 * (table.freight > 1)
    table["age"] = table.id + table.t + (table.w > 1.5)
    assert np.isfinite(slopes(fit("y ~ rate + price + age + t", table))).all()


def test_the_mean_group_leaves_out_units_that_only_rounding_identifies():
    table = draw()
    table["x"] += 500
    table["w"] = (table.w + 300).mask(table.id < 5, 0.7 * table.x)
    with pytest.warns(hx.DataWarning, match="Left out 5 of 60"):
        fit("y ~ x + w", table.astype({"x": "float32", "w": "float32"}), "mean_group")


@pytest.mark.filterwarnings("ignore:Left out 6 of 60")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scales", [(100, 1), (1e9, 1e-6), (1e-12, 1e-12)])
def test_only_the_ridge_depends_on_units(method, scales):
    table = draw()
    rescaled = table.assign(x=table.x * scales[0], w=table.w * scales[1], y=table.y * 1000)
    usual, other = (fit("y ~ x + w", each, method).summary() for each in (table, rescaled))
    for column in ("estimate", "std_error"):
        assert_allclose(other[column] * [1, *scales] / 1000, usual[column], rtol=1e-8)


def test_the_ridge_warns_when_scales_are_far_apart():
    table = draw()
    table["w"] *= 1000
    with pytest.warns(hx.IdentificationWarning, match="far apart: within units w has"):
        fit("y ~ x + w", table, "ridge")
    fit("y ~ x + scale(w)", table, "ridge")
    fit("y ~ x + w", table, "ridge", penalty=0)


def shared(prices, shocks, seed=0):
    """A panel in which these fractions of the variances are common to a period."""
    table = draw(80, 30, seed)
    common = np.random.default_rng([1, seed]).normal(size=(2, 30))[:, table.t]
    x = np.sqrt(prices) * common[0] + np.sqrt(1 - prices) * table.x
    error = np.sqrt(shocks) * common[1] + np.sqrt(1 - shocks) * table.noise
    return table.assign(x=x, y=error - x)


@pytest.mark.parametrize("method", ["ridge", "pooled", "fixed_effects", "mean_group"])
def test_prices_and_errors_that_a_period_shares_get_a_warning(method):
    with pytest.warns(hx.IdentificationWarning, match=r"cluster=\('id', 't'\).*common='C\(t\)'"):
        fit("y ~ x", shared(0.9, 0.3), method)
    fit("y ~ x", shared(0.9, 0.0), method)
    fit("y ~ x", shared(0.0, 0.3), method)


def test_slight_period_shocks_matter_in_a_wide_panel():
    table = draw(4000, 20)
    common = np.random.default_rng(1).normal(size=(2, 20))[:, table.t]
    table["x"] = common[0] + 0.3 * table.x
    with pytest.warns(hx.IdentificationWarning, match="unit is not enough"):
        fit("y ~ x", table.assign(y=table.noise + 0.07 * common[1]))


def test_period_effects_are_a_remedy():
    assert_allclose(slopes(fit("y ~ x + C(t)", shared(0.9, 0.3)))[0], -1, atol=0.15)


def test_the_stated_factor_gives_the_true_spread_of_the_estimate():
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(40 * 50), 50)
    errors, variances, alarms = [], [], 0
    for _ in range(300):
        x = rng.normal(size=50)[period] + 0.3 * rng.normal(size=len(unit))
        own = rng.normal(size=len(unit))
        y = own + 0.5 * rng.normal(size=50)[period]
        errors.append(x @ y / (x @ x))
        sums = ClusterSums.of((x * (y - errors[-1] * x) / (x @ x))[:, None], unit, period)
        variances.append(sums.unit_variance * sums.understatement**2)
        alarms += len(period_shocks((x * own)[:, None], unit, period, ["x"], ""))
    assert_allclose(np.sqrt(np.mean(variances)), np.std(errors), rtol=0.12)
    assert alarms == 0


@pytest.mark.parametrize("method", ["ridge", "pooled", "fixed_effects"])
def test_one_unit_gives_no_standard_error(method):
    table = draw()
    table["treated"] = (table.id == 3) * (table.t > 3) * 1.0
    with pytest.warns(hx.IdentificationWarning) as caught:
        errors = fit("y ~ x + treated", table, method).summary()["std_error"]
    assert errors.isna().tolist() == [False, False, True]
    assert any("no standard error for treated" in str(each.message) for each in caught)


def test_as_many_slopes_as_changes_give_no_standard_error():
    with pytest.warns(hx.IdentificationWarning):
        errors = fit("y ~ x + w", draw(2, 2)).summary()["std_error"]
    assert errors.iloc[1:].isna().all()
