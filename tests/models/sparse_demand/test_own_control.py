"""Effects at each row's own control."""

import numpy as np
import pytest
from designs.many_prices import shoppers, sparse_demand
from households import numbers
from numpy.testing import assert_allclose
from twins import short_chains

import hicksian as hx

LINEAR = "share_0 ~ log(price_0) + log(price_1) + log(expenditure)"
TINY = 1e-4


def with_strong_tastes(units=800, seed=0):
    """Big spenders, given their income, like the good much more."""
    frame = shoppers(units, 2, 2, seed)
    control = np.log(frame.expenditure / 100) - 0.2 * (frame.income - 2)
    control -= 0.3 * np.log(frame.price_1)
    return frame.assign(share_0=0.4 + frame.share_0 / 5 + 0.35 * control.clip(-1, 1))


@short_chains
@pytest.mark.parametrize("way", ["fit", "learner", "bootstrap", "corrected", "plain"])
def test_the_revenue_of_a_tiny_tax_is_what_households_spend(way):
    from sklearn.linear_model import LinearRegression

    frame = with_strong_tastes()

    def spending(by=None, **options):
        model = sparse_demand(frame, LINEAR, **options)
        if way in ("corrected", "plain"):
            result = model.sample(200, 1, 1, tune=50, corrected=way == "corrected")
        else:
            result = model.fit(seed=1, learner=LinearRegression() if way == "learner" else None)
        found = result.effect(hx.TaxRevenue("price_0", TINY, by=by))
        if way == "bootstrap":
            found = found.bootstrap(40, seed=1, workers=1)
            return found.draws.effect.mean(["chain", "draw"]).values / TINY
        return found.estimate.effect.values / TINY

    spent = frame.share_0 * frame.expenditure
    assert_allclose(spending(own_control=True), spent.mean(), rtol=0.01)
    assert spending() < 0.96 * spent.mean()
    by_income = spent.groupby(frame.income).mean()
    assert_allclose(spending("income", own_control=True), by_income, rtol=0.02)


def test_it_equals_least_squares_by_hand_and_its_error_that_of_the_jackknife():
    frame = with_strong_tastes(300)
    p, q, e = np.log(frame[["price_0", "price_1", "expenditure"]]).T.values
    z = np.column_stack([p**0, p, q, frame.income])

    def revenue(kept):
        v = e - z @ np.linalg.lstsq(z[kept], e[kept])[0]
        x = np.column_stack([p**0, p, q, e, v, v**2, v * e])
        coef = np.linalg.lstsq(x[kept], frame.share_0[kept])[0]
        return np.mean((np.exp(e) / 11 * (x @ coef + coef[1] * np.log(1.1)))[kept])

    model = sparse_demand(frame, LINEAR, control_degree=2, own_control=True)
    found = model.fit(folds=1, penalty=0, riesz_penalty=0).effect(hx.TaxRevenue("price_0", 0.1))
    [[estimate, error]] = numbers(found)
    assert estimate == pytest.approx(revenue(frame.household >= 0), rel=1e-8)
    left_out = [revenue(frame.household != n) for n in range(300)]
    assert error == pytest.approx(np.std(left_out) * np.sqrt(299), rel=0.005)
    assert "own control" in found.record.description


def test_a_file_keeps_the_option(tmp_path):
    fit = sparse_demand(with_strong_tastes(200), LINEAR, own_control=True).fit(seed=1)
    fit.save(tmp_path / "a.nc")
    tax = hx.TaxRevenue("price_0", 0.05)
    assert_allclose(numbers(hx.load(tmp_path / "a.nc").effect(tax)), numbers(fit.effect(tax)))


def test_it_needs_an_instrument():
    with pytest.raises(hx.OptionError, match="needs an instrument"):
        sparse_demand(shoppers(50, 1, 2), LINEAR, None, own_control=True)


@pytest.mark.long
def test_intervals_cover():
    many = with_strong_tastes(500_000, 999)
    truth = np.mean(many.share_0 * many.expenditure) * TINY
    scores = []
    for seed in range(100):
        model = sparse_demand(with_strong_tastes(400, seed), LINEAR, own_control=True)
        [[estimate, error]] = numbers(model.fit(seed=1).effect(hx.TaxRevenue("price_0", TINY)))
        scores.append((estimate - truth) / error)
    assert np.mean(np.abs(scores) < 1.96) >= 0.9
    assert np.std(scores) == pytest.approx(1, abs=0.2)
