"""Shifters that move, shares that reach zero, odd units and unlike subgroups."""

import numpy as np
import pandas as pd
import pytest
from designs.budgets import GAMMA, budgets
from households import numbers
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from twins import short_chains

import hicksian as hx

MONEY = hx.CompensatingVariation, hx.EquivalentVariation, hx.TaxRevenue
CURVED = "I(log(expenditure) ** 2) + size:log(price_a) + price_b"
LOGS = ["price_a", "price_b", "price_c", "expenditure"]


def system(frame, form="la_aids", **options):
    return hx.ShareSystem(hx.panel(frame), form, **options)


def curved_budgets(rows):
    frame = budgets(rows)
    bend = -0.05 * np.log(2 * frame.expenditure) ** 2 + 0.02 * frame["size"] * np.log(frame.price_a)
    return frame.assign(share_c=frame.share_c + bend, share_a=frame.share_a - bend)


def fitted_shares(result, frame):
    """(rows, goods), as a function of what the logs of the prices and of expenditure gain."""
    weights = frame.filter(like="share").mean().values

    observed = np.log(frame[LOGS].values)
    size = frame["size"].values
    found = {name: each.values for name, each in result.estimate.items()}

    def shares(gain):
        logs = observed + gain
        real = logs[:, 3] - logs[:, :3] @ weights
        total = found["alpha"] + logs[:, :3] @ found["gamma"].T
        total += np.outer(real, found["beta"])
        if "shift" in found:
            shifters = [logs[:, 3] ** 2, size * logs[:, 0], np.exp(logs[:, 1])]
            total += np.column_stack(shifters) @ found["shift"].T
        return total

    return shares


def money_by_integration(result, frame, rise):
    fitted = fitted_shares(result, frame)
    taste = frame.share_a.values - fitted(0)[:, 0]
    zeros = np.zeros(len(frame))

    def share(price, cost):
        gain = np.column_stack([zeros + price, zeros, zeros, cost])
        return (taste + fitted(gain)[:, 0]).clip(0, 1)

    move = np.log1p(rise)
    up = solve_ivp(share, (0, move), zeros, rtol=1e-7, atol=1e-8).y[:, -1]
    down = solve_ivp(share, (move, 0), zeros, rtol=1e-7, atol=1e-8).y[:, -1]
    parts = [np.expm1(up), -np.expm1(down), share(move, zeros) * rise / (1 + rise)]
    return np.mean(parts * frame.expenditure.values, axis=1)


def test_elasticities_and_curvature_follow_the_shifters():
    frame = curved_budgets(300)
    model = system(frame, shifters=CURVED)
    result = model.fit()
    fitted = fitted_shares(result, frame)
    mean = fitted(0).mean(axis=0)
    slopes = np.array([(fitted(h) - fitted(-h)).mean(axis=0) / 2e-6 for h in 1e-6 * np.eye(4)]).T
    marshallian = slopes[:, :3] / mean[:, None] - np.eye(3)
    expenditure = 1 + slopes[:, 3] / mean
    assert_allclose(model.elasticities(result).estimate.effect, marshallian, atol=1e-6)
    found = result.effect(hx.Elasticity("expenditure"))
    assert_allclose(found.estimate.effect, expenditure, atol=1e-6)
    assert_allclose(found.bootstrap(60, seed=1).std_error.effect, found.std_error.effect, rtol=0.3)
    slutsky = mean[:, None] * (marshallian + np.outer(expenditure, mean))
    relative = np.linalg.svd(np.ones((1, 3)))[2][1:]
    expected = np.linalg.eigvalsh(relative @ (slutsky + slutsky.T) @ relative.T / 2)
    assert_allclose(model.curvature(result).eigenvalues, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The new price_a lies outside")
@pytest.mark.parametrize(
    ("shifters", "rise"), [(CURVED, 0.3), (CURVED, -0.2), (CURVED, 1.5), (None, 9.0), (None, 1.5)]
)
def test_welfare_follows_the_shifters_and_stops_at_zero(shifters, rise):
    frame = curved_budgets(40)
    frame = frame.assign(share_a=frame.share_a - 0.14, share_b=frame.share_b + 0.14)
    result = system(frame, shifters=shifters).fit()
    found = [result.effect(kind("price_a", rise)).estimate.effect.item() for kind in MONEY]
    assert_allclose(found, money_by_integration(result, frame, rise), rtol=3e-4)


@pytest.mark.filterwarnings("ignore:The new price_a lies outside")
def test_a_revenue_that_no_row_pays_is_zero_with_no_standard_error():
    result = system(budgets()).fit()
    with pytest.warns(hx.IdentificationWarning, match="standard error"):
        found = result.effect(hx.TaxRevenue("price_a", 1e4))
    assert found.estimate.effect == 0
    assert found.std_error.effect.isnull()


def test_a_stored_square_moves_as_the_written_one_does():
    frame = curved_budgets(100).assign(square=lambda x: np.log(x.expenditure) ** 2)
    stored = system(frame, shifters="square").fit()
    written = system(frame, shifters="I(log(expenditure) ** 2)").fit()
    for effect in (hx.Elasticity("expenditure"), hx.CompensatingVariation("price_a", 0.04)):
        assert_allclose(numbers(stored.effect(effect)), numbers(written.effect(effect)), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("shifters", ["lag(share_a)", "lag(share_b)", "habit"])
def test_past_shares_make_it_the_short_run(shifters):
    frame = budgets().assign(household=lambda x: x.index // 6, month=lambda x: x.index % 6)
    frame["habit"] = frame.groupby("household").share_c.shift()
    result = hx.ShareSystem(hx.panel(frame, "household", "month"), shifters=shifters).fit()
    for effect in (hx.Elasticity("price_a"), hx.TaxRevenue("price_a", 0.1)):
        with pytest.warns(hx.IdentificationWarning, match="short-run"):
            result.effect(effect)


def test_the_budget_may_be_a_logarithm():
    frame = budgets().assign(log_budget=lambda x: np.log(x.expenditure))
    result = system(frame).fit()
    found = result.effect(hx.TaxRevenue("price_a", 0.1, expenditure="log_budget"))
    assert_allclose(numbers(found), numbers(result.effect(hx.TaxRevenue("price_a", 0.1))))


def test_a_step_in_expenditure_has_no_elasticity():
    result = system(budgets(), shifters="I(expenditure > 1)").fit()
    result.effect(hx.Elasticity("price_a"))
    with pytest.raises(hx.IdentificationError, match="jumps"):
        result.effect(hx.Elasticity("expenditure"))


def in_units(factor):
    frame = budgets()
    income = factor * np.exp(np.random.default_rng(1).normal(0, 0.5, len(frame)))
    frame = frame.assign(income=income, expenditure=factor * frame.expenditure)
    return system(frame, shifters="income + I(income ** 2)")


@short_chains
@pytest.mark.parametrize("factor", [1e-6, 5e4, 1e9])
@pytest.mark.parametrize("verb", ["fit", pytest.param("sample", marks=pytest.mark.bayesian)])
def test_units_do_not_matter(factor, verb):
    options = {"draws": 30, "chains": 1, "tune": 5, "seed": 1} if verb == "sample" else {}
    found, expected = (getattr(in_units(x), verb)(**options) for x in (factor, 1.0))
    for side in ("estimate", "std_error"):
        ours = getattr(found, side)
        theirs = getattr(expected, side)
        assert_allclose(ours.gamma, theirs.gamma, rtol=1e-6)
        assert_allclose(ours["shift"] * [factor, factor**2], theirs["shift"], rtol=1e-6)


def test_a_quadratic_in_calendar_years_settles():
    frame = budgets().assign(year=2000 + np.arange(300) % 7)
    found = system(frame, shifters="year + I(year ** 2)").fit()
    expected = system(frame, shifters="center(year) + I(center(year) ** 2)").fit()
    assert_allclose(found.estimate.gamma, expected.estimate.gamma, rtol=1e-6)


def test_stones_index_warns_of_prices_in_unlike_units():
    frame = budgets().assign(price_a=lambda x: 100 * x.price_a)
    with pytest.warns(hx.IdentificationWarning, match="units of each price"):
        system(frame, deflator="stone").fit()


def test_the_deflator_is_matched_by_label():
    frame = budgets()
    weights = pd.Series({"c": 0.1, "a": 0.7, "b": 0.2})
    expected = numbers(system(frame, deflator=[0.7, 0.2, 0.1]).fit())
    for given in (weights, dict(weights), weights.to_xarray(), weights.add_prefix("share_")):
        assert_allclose(numbers(system(frame, deflator=given).fit()), expected)
    with pytest.raises(hx.OptionError, match="labels are"):
        system(frame, deflator={"a": 0.7, "b": 0.2, "z": 0.1})


def test_subgroups_with_slopes_of_their_own():
    halves = [budgets(300, 1).assign(owner=0), budgets(300, 2, gamma=GAMMA / 4).assign(owner=1)]
    frame = pd.concat(halves, ignore_index=True)
    effect = hx.Elasticity("price_a", by="owner")
    with pytest.warns(hx.IdentificationWarning, match="subgroups differ"):
        system(frame).fit().effect(effect)
    shifters = "owner + owner:(log(price_a) + log(price_b) + log(price_c))"
    found = numbers(system(frame, shifters=shifters).fit().effect(effect))[[0, 3]]
    truth = np.array([-0.08, -0.02]) / 0.2 + 0.04 - 1
    assert np.all(np.abs(found[:, 0] - truth) < 3 * found[:, 1])


def test_one_unit_has_no_clustered_errors():
    panel = hx.panel(budgets(60).assign(country="uk", year=np.arange(60)), "country", "year")
    with pytest.warns(hx.IdentificationWarning, match="no standard errors"):
        result = hx.ShareSystem(panel).fit()
    assert result.std_error.gamma.isnull().all()
    assert np.all(hx.ShareSystem(panel).fit(errors="classical").std_error.gamma > 1e-3)


def test_prices_and_shocks_that_all_stores_share():
    weeks = budgets(40)
    frame = weeks.merge(pd.DataFrame({"store": range(25)}), how="cross")
    noise = np.random.default_rng(0).normal(0, 0.01, (2, len(frame)))
    frame = frame.assign(week=frame.index // 25, share_a=frame.share_a + noise[0])
    frame = frame.assign(share_b=frame.share_b + noise[1], share_c=frame.share_c - noise.sum(0))
    with pytest.warns(hx.IdentificationWarning, match="Clustering by unit is not enough"):
        hx.ShareSystem(hx.panel(frame, "store", "week")).fit()


def test_too_many_coefficients_are_refused():
    columns = {f"{x}_{n}": np.full(5, 1 / 300) for x in ("share", "price") for n in range(300)}
    with pytest.raises(hx.TooLargeError, match="fewer goods"):
        system(pd.DataFrame(columns), "translog")
