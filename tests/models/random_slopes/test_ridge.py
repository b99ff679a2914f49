import numpy as np
import pandas as pd
import plain
import pytest
from households import SLOPES, by_household, households, model_of, numbers, regressors
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import hicksian as hx


@pytest.mark.parametrize("penalty", [1e-4, 0.05, 20.0])
@pytest.mark.parametrize("form", ["common", "per_row"])
def test_estimate_and_variance_equal_a_plain_loop(frame, model, penalty, form):
    units = plain.unit_ridges(frame, lambda rows: penalty / (rows if form == "per_row" else 1))
    theta, covariance = plain.debiased(*units)
    result = model.fit(penalty=penalty, penalty_form=form)
    assert_allclose(result.estimate.coef, theta, rtol=0, atol=1e-10)
    assert_allclose(result.details.covariance, covariance, rtol=0, atol=1e-12)
    assert_allclose(result.std_error.coef, np.sqrt(np.diag(covariance)), rtol=0, atol=1e-10)
    assert_allclose(result.by_unit().coef_undebiased, units[0], rtol=0, atol=1e-9)
    undebiased = model.fit(penalty=penalty, penalty_form=form, debias=False)
    assert_allclose(undebiased.estimate.coef, units[0].mean(axis=0), rtol=0, atol=1e-10)


def test_blocks_of_rows_give_the_same_estimate(frame, model, monkeypatch):
    monkeypatch.setattr("hicksian.data.formulas.design.BLOCK_ROWS", 37)
    assert_allclose(numbers(model_of(frame).fit()), numbers(model.fit()), rtol=1e-12)


def test_property_a_is_the_fixed_point_of_resetting_the_prior_mean(frame, model):
    prior, penalty = np.zeros(4), 0.05 * np.diag([0, 1, 1, 1])
    moments = [
        (b.T @ b / len(b), b.T @ rows["share_soda"].to_numpy() / len(b))
        for rows in by_household(frame)
        for b in [regressors(rows)]
    ]
    for _ in range(150):
        means = np.array([np.linalg.solve(q + penalty, s + penalty @ prior) for q, s in moments])
        prior = means.mean(axis=0)
    result = model.fit(penalty=0.05)
    assert_allclose(result.estimate.coef, prior, atol=1e-10)
    assert_allclose(result.by_unit().coef, means, atol=1e-10)


def test_property_b_a_large_penalty_gives_fixed_effects(frame, model):
    fixed = model.fit("fixed_effects").estimate.coef[1:]
    assert_allclose(model.fit(penalty=1e12, penalty_form="per_row").estimate.coef[1:], fixed)
    # A common penalty weights each unit of an unbalanced panel by 1/T.
    frame["inverse_rows"] = 1 / frame.groupby("household")["month"].transform("size")
    weighted = model_of(frame).fit("fixed_effects", weights="inverse_rows").estimate.coef[1:]
    assert_allclose(model.fit(penalty=1e12).estimate.coef[1:], weighted)
    assert not np.allclose(weighted, fixed, rtol=1e-3)


@pytest.mark.parametrize("penalty", [0, 1e-3, 1.0, 1e6])
def test_property_c_common_coefficients_are_recovered_at_any_penalty(frame, penalty):
    coef = np.array([0.4, *SLOPES])
    result = model_of(frame.assign(share_soda=regressors(frame) @ coef)).fit(penalty=penalty)
    assert_allclose(result.estimate.coef, coef, atol=1e-10)
    loadings = [plain.surplus_loading(rows, 0.2) for rows in by_household(frame)]
    surplus = result.effect(hx.EquivalentVariation("price_soda", change=0.2))
    assert_allclose(surplus.estimate.effect, np.mean(loadings, axis=0) @ coef, atol=1e-9)


@pytest.mark.parametrize("penalty", [0, 1e-12])
def test_property_d_a_small_penalty_gives_the_average_of_unit_effects(penalty):
    frame = households(periods=(6, 10), stuck=0, noise_sd=0)
    result = model_of(frame).fit(penalty=penalty)
    step = np.log(1.1)
    own = frame.expenditure * (frame.true_share * step + frame.true_own * step**2 / 2)
    surplus = result.effect(hx.EquivalentVariation("price_soda", rise=0.1))
    assert_allclose(surplus.estimate.effect, own.groupby(frame.household).mean().mean())
    assert_allclose(result.estimate.coef[1], frame.groupby("household").true_own.first().mean())


def test_without_a_penalty_units_that_never_move_do_not_count():
    frame = households(periods=(3, 6), stuck=0.3)
    slopes = [
        np.polyfit(np.log(rows.price_soda), rows.share_soda, 1)[0]
        for rows in by_household(frame)
        if rows.price_soda.nunique() > 1
    ]
    result = model_of(frame, "share_soda ~ log(price_soda)").fit(penalty=0)
    assert_allclose(result.estimate.coef[1], np.mean(slopes))


def test_fixed_effects_is_biased_when_slopes_go_with_price_variation_and_ridge_is_not():
    rng = np.random.default_rng(3)
    spread = rng.uniform(0.1, 0.6, 4000)
    slope = -0.2 - 2 * spread
    x = rng.normal(0, spread[:, None], (4000, 12))
    y = slope[:, None] * x + rng.normal(0, 0.1, x.shape)
    unit, time = np.indices(x.shape).reshape(2, -1)
    frame = pd.DataFrame({"household": unit, "month": time, "x": x.ravel(), "y": y.ravel()})
    model = model_of(frame, "y ~ x")
    assert model.fit("fixed_effects").estimate.coef[1] - slope.mean() < -0.18
    assert abs(model.fit(penalty=1e-4).estimate.coef[1] - slope.mean()) < 0.005


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty_form": "per_row"},
        {"weights": "weight"},
        {"instruments": "log(price_soda) ~ cost"},
    ],
)
@pytest.mark.filterwarnings("ignore:.*no more rows than instruments", "ignore:Within a unit")
def test_path_equals_separate_fits(model, options):
    path = model.penalty_path([1.0, 1e-3, 0.05], **options)
    effect = hx.Elasticity("price_soda", by="region")
    effects, draws = path.effect(effect), path.bootstrap(20, seed=1).draws
    for penalty in (1e-3, 0.05, 1.0):
        for suffix, debias in (("", True), ("_undebiased", False)):
            single = model.fit(penalty=penalty, debias=debias, **options)
            for whole, one, name in (
                (path, single, "coef"),
                (effects, single.effect(effect), "effect"),
            ):
                at = {"penalty": penalty}
                assert_allclose(
                    whole.estimate[name + suffix].sel(at), one.estimate[name], atol=1e-11
                )
                assert_allclose(
                    whole.std_error[name + suffix].sel(at), one.std_error[name], atol=1e-11
                )
            expected = single.bootstrap(20, seed=1).draws.coef
            assert_allclose(draws["coef" + suffix].sel(penalty=penalty), expected, atol=1e-10)


def test_empirical_bayes_maximises_the_plain_marginal_likelihood():
    frame = households(40)
    pieces = []
    for rows in by_household(frame):
        contrasts = np.linalg.svd(np.ones((1, len(rows))))[2][1:]
        pieces.append((contrasts @ regressors(rows)[:, 1:], contrasts @ rows.share_soda.to_numpy()))

    def deviance(logs):
        slope, noise = np.exp(2 * logs)
        gram, total = np.zeros((4, 4)), 0.0
        for x, y in pieces:
            covariance, both = slope * x @ x.T + noise * np.eye(len(x)), np.column_stack([x, y])
            gram += both.T @ np.linalg.solve(covariance, both)
            total += np.linalg.slogdet(covariance)[1]
        residual = gram[3, 3] - gram[3, :3] @ np.linalg.solve(gram[:3, :3], gram[:3, 3])
        return total + np.linalg.slogdet(gram[:3, :3])[1] + residual

    found = minimize(deviance, [-3, -3], method="Nelder-Mead", options={"xatol": 1e-7})
    slope_sd, noise_sd = np.exp(found.x)
    model = model_of(frame, "share_soda ~ log(price_soda) + log(price_milk) + log(expenditure)")
    result = model.fit(penalty="empirical_bayes")
    assert_allclose(result.diagnostics["penalty"], (noise_sd / slope_sd) ** 2, rtol=1e-4)
    assert_allclose(result.diagnostics["noise_sd"], noise_sd, rtol=1e-5)
    same = model.fit(penalty=result.diagnostics["penalty"], penalty_form="per_row")
    assert_allclose(numbers(result), numbers(same))


def test_empirical_bayes_on_a_boundary_warns():
    frame = households(periods=(8, 8), slope_sd=0, stuck=0)
    for _, rows in frame.groupby("household"):  # noise that no unit's slopes can explain
        b, noise = regressors(rows), rows.share_soda - rows.true_share
        frame.loc[rows.index, "share_soda"] -= b @ np.linalg.lstsq(b, noise)[0]
    with pytest.warns(hx.IdentificationWarning, match="boundary"):
        result = model_of(frame).fit(penalty="empirical_bayes")
    assert any("boundary" in note for note in result.notes)


def test_instrumented_ridge_says_when_first_stages_fit_noise():
    import statsmodels.formula.api as smf

    frame = households(25, periods=(12, 12), stuck=0)
    model = model_of(frame.assign(noise=np.random.default_rng(0).normal(size=len(frame))))
    with pytest.warns(hx.IdentificationWarning, match="Within a unit the instruments are weak"):
        model.fit(instruments="log(price_soda) ~ noise")
    stage = "np.log(price_soda) ~ C(household) * (np.log(price_milk) + np.log(expenditure){})"
    full, restricted = (smf.ols(stage.format(extra), frame).fit() for extra in (" + cost", ""))
    strength = model.fit(instruments="log(price_soda) ~ cost").diagnostics["unit_first_stage_f"]
    assert strength == pytest.approx(full.compare_f_test(restricted)[0])


@pytest.mark.filterwarnings("ignore:Within a unit")
def test_instrumented_ridge_equals_ridge_on_projected_regressors(frame, model):
    def projected(rows):
        b = regressors(rows)
        z = np.column_stack([b[:, [0, 2, 3]], rows.cost, rows.freight])
        return z @ np.linalg.lstsq(z, b)[0]

    theta, covariance = plain.debiased(*plain.unit_ridges(frame, lambda _: 0.05, projected))
    short = sum(1 < len(rows) <= 5 for rows in by_household(frame))
    with pytest.warns(hx.IdentificationWarning, match=f"{short} of 120 units have no more rows"):
        result = model.fit(instruments="log(price_soda) ~ cost + freight")
    assert_allclose(result.estimate.coef, theta, atol=1e-10)
    assert_allclose(result.details.covariance, covariance, atol=1e-12)


def test_a_term_that_few_units_move_warns(frame):
    frame["rare"] = (frame.household <= 5) * frame.cost
    with pytest.warns(hx.IdentificationWarning, match="rare moves in fewer than 20 units"):
        model_of(frame, "share_soda ~ log(price_soda) + rare").fit()


def test_receipts_give_the_known_picture(groceries):
    soda, milk = (
        hx.RandomSlopes(hx.share_formula(groceries, g), groceries) for g in ("soda", "milk")
    )

    def value(result, effect):
        return float(result.effect(effect).estimate.effect)

    # From an independent script on the same receipts, whose price index differs in details.
    assert value(soda.fit(), hx.Elasticity("price_soda")) == pytest.approx(-1.01, abs=0.03)
    assert value(milk.fit(), hx.Elasticity("price_milk")) == pytest.approx(-0.72, abs=0.02)
    assert value(milk.fit("pooled"), hx.Elasticity("price_milk")) == pytest.approx(-1.37, abs=0.02)
    assert value(soda.fit(), hx.EquivalentVariation("price_soda", 0.1)) == pytest.approx(
        0.76, abs=0.005
    )
    assert value(soda.fit(), hx.DeadweightLoss("price_soda", 0.1)) == pytest.approx(
        0.035, abs=0.001
    )
    with pytest.warns(hx.IdentificationWarning, match=r"bias is about -0.0018 for log\(expend"):
        scales = soda.fit(penalty="empirical_bayes").diagnostics
    assert (scales["noise_sd"], scales["slope_sd"]) == pytest.approx((0.172, 0.077), abs=0.0005)


def test_the_compiled_solver_for_large_panels_gives_the_same_estimate(model, monkeypatch):
    expected = numbers(model.fit(penalty_form="per_row"))
    monkeypatch.setattr("hicksian.models.random_slopes.ridge.WORTH_COMPILING", 0)
    assert_allclose(numbers(model.fit(penalty_form="per_row")), expected, rtol=1e-11)
