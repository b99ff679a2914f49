from functools import partial

import numpy as np
import pandas as pd
import pytest
from designs.many_prices import ELASTICITY, TAX, shoppers, sparse_demand, truth
from households import households, numbers
from numpy.testing import assert_allclose

import hicksian as hx

LINEAR = "share_0 ~ log(price_0) + log(price_1) + log(expenditure)"
UNPENALISED = {"penalty": 0, "riesz_penalty": 0, "folds": 1}


@pytest.fixture(scope="module")
def frame():
    return shoppers(400, 3, 6)


@pytest.fixture(scope="module")
def fit(frame):
    return sparse_demand(frame).fit(seed=1)


@pytest.mark.parametrize("instrument", ["income", "C(income)"])
def test_without_a_penalty_it_is_two_stage_least_squares(frame, instrument):
    from linearmodels import IV2SLS

    logs = np.log(frame[["price_0", "price_1", "expenditure"]]).assign(one=1.0)
    outside = (
        frame.income
        if instrument == "income"
        else pd.get_dummies(frame.income, drop_first=True, dtype=float)
    )
    peer = IV2SLS(frame.share_0, logs[["one", "price_0", "price_1"]], logs.expenditure, outside)
    peer = peer.fit(cov_type="clustered", clusters=frame.household)
    found = sparse_demand(frame, LINEAR, instrument, control_degree=1).fit(**UNPENALISED)
    assert_allclose(numbers(found)[:4, 0], peer.params, rtol=1e-6)
    # The errors are the same only if the instruments fit exactly, as one always does.
    assert_allclose(
        numbers(found)[:4, 1], peer.std_errors, rtol=1e-6 if instrument == "income" else 0.01
    )
    rise, shares = np.log(1.1), logs[peer.params.index] @ peer.params
    cost = frame.expenditure * (shares * rise + peer.params.price_0 * rise**2 / 2)
    assert found.effect(TAX).estimate.effect.item() == pytest.approx(cost.mean(), rel=1e-6)


def test_without_an_instrument_it_is_pooled_least_squares_by_subgroup_too():
    panel = hx.panel(households(300), "household", "month")
    formula = hx.share_formula(panel, "soda", 2)
    ours, pooled = (
        hx.SparseDemand(formula, panel).fit(**UNPENALISED),
        hx.RandomSlopes(formula, panel).fit("pooled"),
    )
    for effect in (
        hx.DeadweightLoss("price_soda", 0.1, income_effect="normal_goods"),
        hx.TaxRevenue("price_soda", 0.1, by=hx.Quantiles("expenditure")),
        hx.Elasticity("expenditure"),
        hx.Contrast("price_milk", rise=0.05),
    ):
        found, expected = numbers(ours.effect(effect)), numbers(pooled.effect(effect))
        assert_allclose(found[:, 0], expected[:, 0], rtol=1e-6)
        assert_allclose(found[:, 1], expected[:, 1], rtol=0.02)
    loss = partial(hx.DeadweightLoss, "price_soda", 0.1, income_effect="normal_goods")
    found = ours.effect(loss(by="region"))
    for region in found.estimate.group.values:
        own = panel.isel(obs=panel.region.values == region)
        expected = hx.RandomSlopes(formula, own).fit("pooled").effect(loss())
        assert_allclose(found.estimate.effect.sel(group=region), expected.estimate.effect, 1e-6)
        assert_allclose(found.std_error.effect.sel(group=region), expected.std_error.effect, 0.02)


def test_the_scores_are_those_of_a_plain_version():
    from sklearn.linear_model import Lasso

    frame = shoppers(150, 3, 2).sample(frac=0.8, random_state=0).sort_index()
    model = sparse_demand(frame, LINEAR, control_degree=2, average="rows")
    found = model.fit(seed=1, folds=3, penalty=0.004, riesz_penalty=0).effect(
        hx.TaxRevenue("price_0", 0.1)
    )
    household = pd.factorize(frame.household)[0]
    fold, y = (
        found.record.estimator.fitted(model.story, hx.Run(1)).fits[0].split.fold[household],
        frame.share_0.values,
    )
    p, q, e = np.log(frame[["price_0", "price_1", "expenditure"]]).T.values
    z = np.column_stack([p**0, p, q, frame.income])
    v = e - z @ np.linalg.lstsq(z, e)[0]
    c = np.column_stack([*[v**0] * 4, v, v**2 / v.var() - 1, v])

    def terms(p):
        return np.column_stack([p**0, p, q, e, p**0, p**0, e - e.mean()])

    x, m, score = terms(p) * c, np.exp(e)[:, None] / 11 * terms(p + np.log(1.1)), np.zeros(len(y))
    for inside in (fold == n for n in range(3)):
        scale = x[:, 1:].std(axis=0)
        lasso = Lasso(0.004, tol=1e-12).fit(x[~inside, 1:] / scale, y[~inside])
        beta, m_bar, c_bar = (
            np.append(lasso.intercept_, lasso.coef_ / scale),
            m[~inside].mean(0),
            c[~inside].mean(0),
        )
        # The functional is averaged within each of the folds that the representer is fitted on.
        block = found.record.estimator.fitted(model.story, hx.Run(1)).fits[0].split.block[household]
        total = sum(m[block == b].sum(0) * c[block == b].mean(0) for b in set(block[~inside]))
        rho = np.linalg.solve(x[~inside].T @ x[~inside], total)
        score[inside] = ((m * c_bar + m_bar * c - m_bar * c_bar) @ beta + x @ rho * (y - x @ beta))[
            inside
        ]
    assert found.estimate.effect.item() == pytest.approx(score.mean(), rel=1e-6)
    by_household = np.bincount(household, score - score.mean())
    assert found.details.std_error_known_control.item() == pytest.approx(
        np.linalg.norm(by_household) / len(y), rel=1e-5
    )
    assert_allclose(
        found.details.score,
        score.mean() + by_household * len(by_household) / len(y),
        rtol=1e-5,
        atol=1e-6,
    )


def test_cross_validation_picks_scikit_learns_penalty(fit):
    from sklearn.linear_model import LassoCV

    from hicksian.models.sparse_demand.folds import FRACTIONS

    cross_fit = fit.record.estimator.fitted(fit.model.story, hx.Run(1)).fits[0]
    dictionary = fit.model.story.dictionary
    fold = cross_fit.split.fold[dictionary.design.rows.unit]
    rest, x, y = fold[fold != 0], dictionary.matrix[fold != 0, 1:], dictionary.outcome[fold != 0]
    path = cross_fit.split.largest_penalty(cross_fit.split.sums[1]) * FRACTIONS[:30]
    splits = [(np.flatnonzero(rest != n), np.flatnonzero(rest == n)) for n in range(1, 5)]
    peer = LassoCV(alphas=path, cv=splits, tol=1e-10, max_iter=10**5).fit(x, y)
    assert cross_fit.penalties[0] == pytest.approx(peer.alpha_)
    assert_allclose(cross_fit.coef[0, 1:], peer.coef_, atol=1e-7)


@pytest.mark.long
def test_intervals_cover_where_the_plug_in_and_ignoring_the_control_fail():
    known, errors = truth(6), []
    for seed in range(60):
        model = sparse_demand(shoppers(700, 3, 6, seed))
        result, naive = model.fit(seed=1), hx.SparseDemand(model.formula, model.data).fit(seed=1)
        found = {"EV": result.effect(TAX), "elasticity": result.effect(ELASTICITY)}
        errors.append(
            [(x.estimate.effect - known[name]) / x.std_error.effect for name, x in found.items()]
        )
        errors[-1].append(
            (found["elasticity"].details.plug_in - known["elasticity"])
            / found["elasticity"].std_error.effect
        )
        cost = naive.effect(TAX)
        errors[-1].append((cost.estimate.effect - known["EV"]) / cost.std_error.effect)
    covered = np.mean(np.abs(errors) < 1.96, axis=0)
    assert np.all(covered[:2] >= 0.88)
    assert_allclose(np.std(errors, axis=0)[:2], 1, atol=0.2)
    assert np.all(covered[2:] < 0.75)


def test_the_bootstrap_repeats_the_first_stage():
    frame = shoppers(600, 1, 2)
    control = np.log(frame.expenditure) - 0.2 * frame.income
    frame["share_0"] = 0.5 + frame.share_0 / 10 + 0.1 * (control - control.mean())
    found = sparse_demand(frame, LINEAR, control_degree=1).fit(seed=1).effect(ELASTICITY)
    drawn = found.bootstrap(200, seed=1, workers=1).std_error.effect.item()
    assert drawn == pytest.approx(found.std_error.effect.item(), rel=0.15)
    assert drawn > 1.5 * found.details.std_error_known_control


@pytest.mark.reference
@pytest.mark.parametrize("forest", [False, True])
def test_the_effect_of_401k_eligibility(reference, forest):
    from sklearn.ensemble import RandomForestRegressor

    controls = "age + inc + educ + fsize + marr + twoearn + db + pira + hown"
    powers = " + ".join(f"I(center({x}) ** {n})" for x in ("age", "inc", "educ") for n in (2, 3))
    formula = f"net_tfa ~ e401 * ({controls} + {powers})"
    learner = RandomForestRegressor(20, min_samples_leaf=10, max_features=0.2) if forest else None
    result = hx.SparseDemand(formula, hx.panel(reference("pension_401k.csv.gz"))).fit(
        seed=1, learner=learner
    )
    [[estimate, error]] = numbers(result.effect(hx.Contrast("e401", base=0, to=1)))
    assert abs(estimate - 8074) < 1179
    assert error == pytest.approx(1179, rel=0.25)


@pytest.mark.parametrize("instrument", [None, "income"])
def test_least_squares_as_a_learner_gives_the_unpenalised_effects(frame, instrument, tmp_path):
    from sklearn.linear_model import LinearRegression

    model = sparse_demand(frame, f"{LINEAR} + I(log(price_0) ** 2)", instrument, control_degree=1)
    learned, plain = model.fit(seed=1, learner=LinearRegression()), model.fit(seed=1, penalty=0)
    for effect in (hx.EquivalentVariation("price_0", 0.1, None, "normal_goods"), ELASTICITY):
        found, expected = numbers(learned.effect(effect)), numbers(plain.effect(effect))
        assert np.all(np.abs(found - expected) < (0.15 if instrument else 1e-6) * expected[:, 1:])
    drawn = learned.effect(ELASTICITY).bootstrap(40, seed=1, workers=1)
    assert_allclose(numbers(drawn), found, rtol=0.3)
    with pytest.warns(hx.DataWarning, match="cannot hold a learner"):
        learned.save(tmp_path / "a.nc")
    with pytest.raises(hx.StorageError, match="LinearRegression"):
        hx.load(tmp_path / "a.nc").effect(TAX)


def test_order_labels_and_units_play_no_part(frame, fit):
    other = frame.sample(frac=1, random_state=0)
    other = other.assign(
        household=other.household.map("h{}".format),
        price_0=100 * other.price_0,
        expenditure=100 * other.expenditure,
    )
    again = sparse_demand(other).fit(seed=1)
    assert_allclose(numbers(again.effect(ELASTICITY)), numbers(fit.effect(ELASTICITY)), rtol=1e-5)
    assert_allclose(numbers(again.effect(TAX)), 100 * numbers(fit.effect(TAX)), rtol=1e-5)
    one, two = (numbers(fit.effect(TAX).bootstrap(20, seed=1, workers=n)) for n in (1, 2))
    assert_allclose(one, two, rtol=1e-12)


def test_repeated_splits_steady_the_estimate(fit):
    def spread(repeats):
        return np.std(
            [
                fit.model.fit(seed=seed, repeats=repeats).effect(ELASTICITY).estimate.effect
                for seed in range(8)
            ]
        )

    assert spread(6) < 0.7 * spread(1)


def test_the_riesz_path_runs_from_least_squares_to_the_plug_in(fit):
    path = fit.model.riesz_path(fit, ELASTICITY, [0, 0.05, 2])
    exact = fit.model.fit(seed=1, riesz_penalty=0).effect(ELASTICITY)
    assert_allclose(numbers(path)[0], numbers(exact)[0])
    assert path.estimate.effect[-1].item() == pytest.approx(exact.details.plug_in.item())
    assert_allclose(path.plot().axes[0].lines[0].get_xdata(), [0, 0.05, 2])


def test_more_terms_than_rows():
    model = sparse_demand(shoppers(150, 1, 100), first_stage="instrument")
    [[estimate, error]] = numbers(model.fit(seed=1).effect(hx.EquivalentVariation("price_0", 0.02)))
    assert abs(estimate - truth(100)["EV"] * 0.21) < 3 * error < 0.3


def test_a_file_without_data_has_no_scores(fit, tmp_path):
    fit.effect(TAX).save(tmp_path / "a.nc", data=False)
    assert set(hx.load(tmp_path / "a.nc").details) == {
        "plug_in",
        "riesz_penalty",
        "std_error_known_control",
    }


def test_leaving_the_support_and_a_weak_instrument_warn(frame, fit):
    with pytest.warns(
        hx.IdentificationWarning, match=r"price_0 lies outside the observed range.* \d+% of rows"
    ):
        fit.effect(hx.EquivalentVariation("price_0", 0.6))
    with pytest.warns(hx.IdentificationWarning, match="instrument is weak"):
        sparse_demand(frame.assign(income=frame.household % 2)).fit(seed=1)


def test_collinear_terms_spoil_only_the_effects_that_lean_on_them(frame):
    twins = sparse_demand(
        frame.assign(price_2=frame.price_1, price_3=2.0),
        f"{LINEAR} + log(price_2) + log(price_3)",
        None,
    )
    with pytest.warns(
        hx.IdentificationWarning, match=r"NaN:.*log\(price_1\), log\(price_2\), log\(price_3\)"
    ):
        result = twins.fit(seed=1)
    plain = sparse_demand(frame, LINEAR, None).fit(seed=1)
    assert_allclose(
        numbers(result.effect(ELASTICITY)), numbers(plain.effect(ELASTICITY)), rtol=0.05
    )
    for price in ("price_1", "price_3"):
        with pytest.raises(hx.IdentificationError, match="not identified"):
            result.effect(hx.Elasticity(price))


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda x: sparse_demand(x, "tea"), "no price_tea"),
        (lambda x: sparse_demand(x, "share_0 ~ log(price_0)"), "must be a term of the formula"),
        (lambda x: sparse_demand(x, LINEAR, "price_1"), "cannot be the instrument"),
        (lambda x: sparse_demand(x.assign(income=3)), "same in every row"),
        (lambda x: sparse_demand(x.assign(income=np.log(x.expenditure))), "exactly"),
        (lambda x: sparse_demand(x, f"{LINEAR} - 1", None), "needs the constant"),
        (lambda x: sparse_demand(x[:45]), "first_stage='instrument'"),
        (lambda x: sparse_demand(x[:15], LINEAR, None).fit(), "cannot fill the folds"),
        (lambda x: sparse_demand(x).fit(penalty=-1), "cannot be negative"),
        (lambda x: sparse_demand(x).fit(learner=np.mean), "fit and predict"),
    ],
)
def test_bad_input(frame, attempt, cause):
    with pytest.raises(hx.HicksianError, match=cause):
        attempt(frame)
