import numpy as np
import pandas as pd
import plain
import pytest
from households import FORMULA, by_household, households, model_of, numbers, regressors
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.stats import norm

import hicksian as hx
from hicksian.models.welfare.income_effects import quantile_regression

RICH = FORMULA + " + I(log(price_soda) ** 2) + log(price_soda):log(expenditure)"


def rich_basis(rows):
    b = regressors(rows)
    return np.column_stack([b, b[:, 1] ** 2, b[:, 1] * b[:, 3]])


def ratio(units, loadings, scales, member=1.0):
    """The plain estimate of mean(a'beta) / mean(scale), and its delta-method error."""
    top, psi, _ = plain.effect(*units, np.array(loadings), member)
    scales = np.array(scales)
    value = top / scales.mean()
    return value, plain.error((psi - value * (scales - scales.mean())) / scales.mean())


@pytest.mark.parametrize("size", [{"rise": 0.1}, {"rise": 0.9}, {"rise": -0.3}, {"change": 0.25}])
def test_welfare_equals_a_plain_loop_with_powers_and_interactions(size):
    frame = households(40)
    result = model_of(frame, RICH).fit()
    units = plain.unit_ridges(frame, lambda _: 0.05, rich_basis)
    expected = {}
    for rows in by_household(frame):
        price = rows.price_soda.to_numpy()
        change = size.get("change") or size["rise"] * price
        revenue = plain.revenue_loading(rows, change, rich_basis)
        for bound, income_effect in enumerate([1 / np.minimum(price, price + change), 0.0]):
            surplus = plain.surplus_loading(rows, change, income_effect, rich_basis)
            kinds = {
                hx.EquivalentVariation: surplus,
                hx.TaxRevenue: revenue,
                hx.DeadweightLoss: surplus - revenue,
            }
            for kind, loading in kinds.items():
                expected.setdefault((kind, bound), []).append(loading)
    for (kind, bound), loadings in expected.items():
        found = result.effect(kind("price_soda", income_effect="normal_goods", **size))
        value, psi, _ = plain.effect(*units, np.array(loadings))
        assert_allclose(numbers(found)[bound], [value, plain.error(psi)], rtol=0, atol=1e-10)


def test_elasticities_equal_a_plain_loop_and_count_the_error_in_the_mean_share(frame):
    result, units = (
        model_of(frame, RICH).fit(),
        plain.unit_ridges(frame, lambda _: 0.05, rich_basis),
    )
    shares = [rows.share_soda.mean() for rows in by_household(frame)]
    means = [regressors(rows).mean(axis=0) for rows in by_household(frame)]
    cases = {
        "price_soda": ([[0, 1, 0, 0, 2 * m[1], m[3]] for m in means], -1),
        "price_milk": ([[0, 0, 1, 0, 0, 0] for _ in means], 0),
        "log(expenditure)": ([[0, 0, 0, 1, 0, m[1]] for m in means], 1),
    }
    for variable, (loadings, offset) in cases.items():
        value, error = ratio(units, np.array(loadings, dtype=float), shares)
        found = result.effect(hx.Elasticity(variable))
        assert_allclose(numbers(found)[0], [value + offset, error], rtol=0, atol=1e-10)
        assert "as a share" in found.record.description


def test_subgroups_equal_a_plain_loop_and_missing_is_a_group(frame):
    frame["season"] = pd.Categorical(
        np.where(frame.month % 2, "winter", "summer"), ["winter", "spring", "summer"]
    )
    frame.loc[frame.month == 2, "season"] = np.nan
    result, units = model_of(frame).fit(), plain.unit_ridges(frame, lambda _: 0.05)
    surplus = result.effect(hx.EquivalentVariation("price_soda", change=0.1, by="season"))
    contrast = result.effect(hx.Contrast("price_soda", change=0.1, by="season"))
    assert list(surplus.estimate.group) == ["winter", "summer", "(missing)"]
    for number, season in enumerate(surplus.estimate.group.values):
        loadings, steps, parts = [], [], []
        for rows in by_household(frame):
            inside = rows[rows.season.astype(object).fillna("(missing)") == season]
            parts.append(len(inside) / len(rows))
            loadings.append(
                parts[-1] * plain.surplus_loading(inside, 0.1) if len(inside) else np.zeros(4)
            )
            steps.append([0, np.log1p(0.1 / inside.price_soda).sum() / len(rows), 0, 0])
        assert_allclose(
            numbers(surplus)[number], ratio(units, loadings, parts, parts), rtol=0, atol=1e-10
        )
        assert_allclose(
            numbers(contrast)[number], ratio(units, steps, parts, parts), rtol=0, atol=1e-10
        )


def test_a_subgroup_of_units_gets_the_estimate_of_a_fit_to_it_alone(frame):
    south = frame.region == "south"
    frame["share_soda"] += 0.3 * south * np.log(frame.price_soda)
    frame["coupon"] = ~south * frame.cost  # never moves in the south, and is not needed there
    together, alone = model_of(frame, FORMULA + " + coupon").fit(), model_of(frame[south]).fit()
    for kind, size in ((hx.DeadweightLoss, {"rise": 0.1}), (hx.Elasticity, {})):
        grouped = together.effect(kind("price_soda", by="region", **size))
        assert_allclose(
            numbers(grouped)[1:], numbers(alone.effect(kind("price_soda", **size))), rtol=1e-6
        )
        assert not grouped.notes
    pooled = model_of(frame).fit("fixed_effects")
    with pytest.warns(hx.IdentificationWarning, match="forces the subgroups to be alike"):
        pooled = pooled.effect(hx.Elasticity("price_soda", by="region"))
    assert "pooled towards one mean" in pooled.notes[0]


def test_names_decide_the_offset_or_the_effect_asks(frame):
    frame = frame[frame.share_soda > 0].copy()
    frame["price_soda_real"], frame["lprice"] = frame.price_soda, np.log(100 * frame.price_soda)
    frame["spend_soda"], frame["w"] = frame.share_soda * frame.expenditure, frame.share_soda

    def elasticity(formula, variable, **options):
        return float(
            model_of(frame, formula)
            .fit()
            .effect(hx.Elasticity(variable, **options))
            .estimate.effect
        )

    own = elasticity("share_soda ~ log(price_soda)", "price_soda")
    assert elasticity("share_soda ~ lprice", "lprice") == pytest.approx(own)
    assert elasticity(
        "share_soda ~ log(price_soda_real)", "price_soda_real", role="own_price"
    ) == pytest.approx(own)
    for formula, variable in (
        ("share_soda ~ log(price_soda_real)", "price_soda_real"),
        ("log(w) ~ log(price_soda)", "price_soda"),
    ):
        with pytest.raises(hx.OptionError, match="Pass"):
            elasticity(formula, variable)
    right = " ~ log(price_soda) + log(expenditure)"
    options = {"method": "fixed_effects"}
    share, spend = (
        model_of(frame, f"log({y})" + right).fit(**options) for y in ("share_soda", "spend_soda")
    )
    for variable in ("price_soda", "expenditure"):
        assert_allclose(*(numbers(fit.effect(hx.Elasticity(variable))) for fit in (share, spend)))


def test_spend_gives_the_welfare_of_its_share(frame):
    frame["spend_soda"], frame["expenditure"] = 50 * frame.share_soda, 50.0
    share, spend = (
        model_of(frame, f"{y}_soda ~ log(price_soda)").fit() for y in ("share", "spend")
    )
    loss = hx.DeadweightLoss("price_soda", 0.1, income_effect="normal_goods")
    assert_allclose(numbers(spend.effect(loss)), numbers(share.effect(loss)))


def test_identification_ratios_equal_a_plain_loop(frame, model):
    units = plain.unit_ridges(frame, lambda _: 0.05)
    cases = {
        hx.EquivalentVariation("price_soda", change=0.1): lambda rows: plain.surplus_loading(
            rows, 0.1
        ),
        hx.Contrast("price_soda", change=0.1): lambda rows: [
            0,
            np.log1p(0.1 / rows.price_soda).mean(),
            0,
            0,
        ],
    }
    for effect, loading in cases.items():
        expected = plain.effect(*units, np.array([loading(rows) for rows in by_household(frame)]))[
            2
        ]
        assert_allclose(model.identification(effect).sel(penalty=0.05), expected, atol=1e-9)
    figure = model.plot_identification(hx.Elasticity("price_soda", by="region"), [0.01, 1])
    assert [axes.get_title() for axes in figure.axes] == ["north", "south"]
    assert len(figure.axes[0].lines) == 3


def test_exact_average_surplus_of_simulated_consumers_lies_within_the_bounds():
    frame = households(400, periods=(6, 10), noise_sd=0.002, slope_sd=0.02)
    price, budget = frame.price_soda.to_numpy(), frame.expenditure.to_numpy()

    def cost_of_living(z, spent):
        """Shephard's lemma along the new indifference curve, back to the old price."""
        at = price * (1 + 0.5 * z)
        share = (
            frame.true_share
            + frame.true_own * np.log(at / price)
            + frame.true_budget * np.log(spent / budget)
        )
        return 0.5 * price * share.to_numpy() * spent / at

    loss = budget - solve_ivp(cost_of_living, (1, 0), budget, rtol=1e-9).y[:, -1]
    exact = pd.Series(loss).groupby(frame.household).mean().mean()
    result = model_of(frame).fit(penalty=0.001)
    widths = []
    for bounds in ("normal_goods", "quantile", (0.1, 0.5)):
        effect = hx.EquivalentVariation("price_soda", rise=0.5, income_effect=bounds)
        lower, upper = result.effect(effect).estimate.effect.sel(bound=["lower", "upper"]).values
        assert lower < exact < upper
        widths.append(upper - lower)
    assert widths[2] < widths[0] / 2


def test_quantile_bound_is_tighter_for_a_small_good(frame):
    from statsmodels.api import QuantReg

    frame["share_soda"] /= 100
    x = np.column_stack([np.ones(len(frame)), frame.price_soda, frame.expenditure])
    quantity = (frame.share_soda * frame.expenditure / frame.price_soda).to_numpy()
    peer = [
        QuantReg(quantity, x).fit(q, p_tol=1e-10, max_iter=20000).params
        for q in (0.1, 0.25, 0.5, 0.75, 0.9)
    ]
    assert_allclose(quantile_regression(x, quantity, 0.25), peer[1], rtol=1e-3)
    result = model_of(frame).fit()
    found, by_hand = (
        result.effect(hx.DeadweightLoss("price_soda", 0.1, income_effect=bounds))
        for bounds in ("quantile", (0, 20 * max(coef[2] for coef in peer)))
    )
    assert_allclose(numbers(found), numbers(by_hand), rtol=1e-4)


def test_linear_demand_has_its_textbook_surplus(frame):
    frame["quantity"] = 10 - 2 * frame.price_soda
    result = model_of(frame, "quantity ~ price_soda").fit()
    loss = result.effect(hx.DeadweightLoss("price_soda", change=0.3))
    assert_allclose(loss.estimate.effect, 0.5 * 2 * 0.3**2)
    means = frame.groupby("household")[["price_soda", "quantity"]].mean().mean()
    elasticity = result.effect(hx.Elasticity("price_soda"))
    assert_allclose(elasticity.estimate.effect, -2 * means.price_soda / means.quantity)


def test_with_a_log_outcome_the_coefficient_is_the_elasticity(frame):
    frame["income"] = np.exp(frame.share_soda)
    frame["log_rate"], frame["lnq"] = np.log(frame.price_soda), frame.share_soda
    for formula, effect in (
        ("log(income) ~ log(price_soda) + month", hx.Elasticity("price_soda")),
        ("lnq ~ log_rate + month", hx.Elasticity("log_rate")),
        ("log(income) ~ log_rate + month", hx.Contrast("log_rate", change=1)),  # taxable income
        ("share_soda ~ cost", hx.Elasticity("cost", outcome="log_quantity", logged=True)),
    ):
        result = model_of(frame, formula).fit()
        assert_allclose(numbers(result.effect(effect))[0], numbers(result)[1], atol=1e-11)
    result = model_of(
        frame.assign(share_soda=frame.income / 10), "log(share_soda) ~ log(price_soda)"
    ).fit()
    assert_allclose(
        result.effect(hx.Elasticity("price_soda")).estimate.effect, result.estimate.coef[1] - 1
    )


def test_treatment_effect_on_a_binary_outcome():
    rng = np.random.default_rng(1)
    taste, response = rng.normal(size=(2, 3000, 1)) * [[[0.7]], [[0.4]]] + [[[0]], [[0.8]]]
    treated = rng.random((3000, 20)) < norm.cdf(taste / 2)
    bought = taste + response * treated > rng.normal(size=treated.shape)
    unit, time = np.indices(treated.shape).reshape(2, -1)
    frame = pd.DataFrame(
        {"household": unit, "month": time, "bought": bought.ravel(), "treated": treated.ravel()}
    )
    frame["arm"] = np.where(frame.treated, "new", "old")
    gain = norm.cdf(taste + response) - norm.cdf(taste)
    result = model_of(frame, "bought ~ treated").fit(penalty=1e-4)
    [(average, error)] = numbers(result.effect(hx.Contrast("treated", base=0, to=1)))
    assert abs(average - gain.mean()) < 2.5 * error < 0.015
    on_treated, error = numbers(result.effect(hx.Contrast("treated", base=0, to=1, by="treated")))[
        1
    ]
    assert abs(on_treated - np.sum(gain * treated) / treated.sum()) < 2.5 * error
    as_text = model_of(frame, "bought ~ arm").fit(penalty=1e-4)
    assert_allclose(
        as_text.effect(hx.Contrast("arm", base="old", to="new")).estimate.effect, average
    )


def test_a_policy_moves_several_variables_to_columns(frame):
    frame["taxed"] = frame.price_soda * np.where(frame.region == "north", 1.2, 1.0)
    result = model_of(frame).fit("pooled")
    policy = hx.Contrast(("price_soda", "price_milk"), to=("taxed", 1.0))
    means = frame.assign(
        own=np.log(frame.taxed / frame.price_soda), cross=-np.log(frame.price_milk)
    )
    means = means.groupby("household")[["own", "cross"]].mean().mean()
    assert_allclose(
        result.effect(policy).estimate.effect, means.to_numpy() @ result.estimate.coef.values[1:3]
    )


def test_a_contrast_whose_loadings_cancel_stays_stable(frame):
    centre = float(frame.groupby("household").cost.mean().mean())
    result = model_of(frame, "share_soda ~ cost").fit()
    own = result.by_unit().coef[:, 1].values
    expected = np.mean(own * (centre - frame.groupby("household").cost.mean()))
    assert_allclose(result.effect(hx.Contrast("cost", to=centre)).estimate.effect, expected)


def test_stateful_transforms_keep_their_centre_at_counterfactual_prices(frame):
    effect = hx.EquivalentVariation("price_soda", rise=0.2)
    plainly, centred, orthogonal = (
        model_of(frame, f"share_soda ~ {terms}").fit("fixed_effects").effect(effect)
        for terms in (
            "log(price_soda) + I(log(price_soda) ** 2)",
            "center(log(price_soda)) + I(scale(log(price_soda)) ** 2)",
            "poly(log(price_soda), 2)",
        )
    )
    assert_allclose(numbers(centred), numbers(plainly))
    assert_allclose(numbers(orthogonal), numbers(plainly))
    with pytest.raises(hx.FormulaError, match="statistic of price_soda across rows"):
        model_of(frame, "share_soda ~ I(price_soda - price_soda.mean())").fit().effect(effect)


def test_a_lagged_price_moves_with_the_price(frame):
    with pytest.warns(hx.DataWarning):
        result = model_of(frame, "share_soda ~ log(price_soda) + lag(log(price_soda))").fit(
            "pooled"
        )
    contrast = result.effect(hx.Contrast("price_soda", rise=0.1))
    assert_allclose(contrast.estimate.effect, np.log(1.1) * result.estimate.coef[1:].sum())


def test_a_spline_extends_to_counterfactual_prices(frame):
    effect = hx.EquivalentVariation("price_soda", rise=0.1)
    spline, cubic = (
        model_of(frame, f"share_soda ~ {terms}").fit("fixed_effects").effect(effect)
        for terms in ("bs(log(price_soda), df=3)", "poly(log(price_soda), 3)")
    )
    assert_allclose(numbers(spline), numbers(cubic))


def test_doubtful_effects_warn(frame, model, groceries):
    with pytest.warns(hx.DataWarning, match="points of that index, not in money"):
        hx.RandomSlopes(FORMULA, groceries).fit().effect(hx.TaxRevenue("price_soda", change=0.1))
    with pytest.warns(hx.DataWarning, match="far outside 0 to 1 in 1 row"):
        model_of(frame.assign(share_soda=frame.share_soda.mask(frame.index == 3, -9))).fit().effect(
            hx.TaxRevenue("price_soda", 0.1)
        )
    with pytest.warns(hx.IdentificationWarning, match="outside the observed range"):
        model.fit().effect(hx.EquivalentVariation("price_soda", rise=10))
    with pytest.warns(hx.IdentificationWarning, match="Group True has fewer than 20 units"):
        model_of(frame.assign(few=frame.household < 4)).fit().effect(
            hx.TaxRevenue("price_soda", 0.1, by="few")
        )


EV = hx.EquivalentVariation


@pytest.mark.parametrize(
    ("formula", "effect", "message"),
    [
        (
            FORMULA,
            lambda: EV("price_milk", 0.1),
            "price_milk is not the price that goes with share_soda",
        ),
        (FORMULA, lambda: EV("price_tea", 0.1), "No regressor uses 'price_tea'"),
        (FORMULA, lambda: EV("price_soda"), "either rise="),
        (FORMULA, lambda: EV("price_soda", 0.1, 0.1), "either rise="),
        (FORMULA, lambda: EV("price_soda", -1), "leaves no price"),
        (FORMULA, lambda: EV("price_soda", change=-0.9), "new price_soda is not positive"),
        (FORMULA, lambda: EV("price_soda", 0.1, income_effect=(1, 0)), r"\(least, most\)"),
        (FORMULA, lambda: EV("price_soda", 0.1, expenditure="budget"), "no column 'budget'"),
        (
            FORMULA,
            lambda: EV("price_soda", 0.1, by="expenditure"),
            r"hx.Quantiles\('expenditure'\)",
        ),
        (FORMULA, lambda: EV("price_soda", 0.1, by=hx.Quantiles("weight", 5)), "too few distinct"),
        (
            FORMULA,
            lambda: hx.Elasticity("price_soda", by="stuck"),
            r"effect\[True\] is not identified",
        ),
        (
            FORMULA,
            lambda: hx.DeadweightLoss("price_soda", 0.1, by="stuck"),
            r"effect\[True\] is not identified",
        ),
        (FORMULA, lambda: hx.Contrast("price_soda"), "exactly one of"),
        (FORMULA, lambda: hx.Contrast("log(price_soda)", change=1), "moves a column, not a term"),
        (
            "share ~ log(price_soda) + log(price_milk)",
            lambda: EV("price_milk", 0.1),
            "pass role='own_price'",
        ),
        (
            "share_soda ~ log(price_soda) + log(income)",
            lambda: EV("price_soda", 0.1),
            "expenditure='income'",
        ),
        (FORMULA, lambda: hx.Contrast("price_soda", to=0), "undefined at the counterfactual"),
        ("log(income) ~ log(price_soda)", lambda: EV("price_soda", 0.1), "needs average demand"),
        ("cost ~ log(price_soda)", lambda: hx.Elasticity("price_soda"), "Pass outcome="),
        ("budget_share ~ log(price_soda)", lambda: hx.Elasticity("price_soda"), "Pass role="),
        ("share_soda ~ cost", lambda: hx.Elasticity("cost"), "pass logged=True"),
        ("share_percent ~ log(price_soda)", lambda: EV("price_soda", 0.1), "Divide percentages"),
        ("share_soda ~ I(month > 3)", lambda: hx.Elasticity("month", role="other"), "jumps"),
        (
            "share_soda ~ C(month)",
            lambda: hx.Contrast("month", to=99),
            "category that the data lack",
        ),
        (
            "share_soda ~ C(month)",
            lambda: hx.Contrast("month", change=1),
            "category that the data lack",
        ),
        (
            "share_soda ~ cost:region",
            lambda: hx.Contrast("region", to="east"),
            "region is never 'east'",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*fewer than 20 units")
@pytest.mark.filterwarnings("ignore:share_percent is often above 1")
def test_an_effect_that_would_be_wrong_is_refused(frame, formula, effect, message):
    frame["budget_share"] = frame.share_soda
    frame["share"], frame["income"] = frame.share_soda, frame.expenditure
    frame["share_percent"] = 100 * frame.share_soda
    frame["stuck"] = frame.groupby("household").price_soda.transform("nunique") == 1
    with pytest.raises(hx.HicksianError, match=message):
        model_of(frame, formula).fit().effect(effect())
