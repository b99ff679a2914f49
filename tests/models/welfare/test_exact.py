import numpy as np
import pytest
from numpy import exp
from numpy.testing import assert_allclose

import hicksian as hx

exact = hx.exact_welfare
NEAR = [0, 1e-15, -1e-12, 1e-9, -1e-6, 1e-3, -0.0999, 0.1001, 0.6, -0.8]


def test_the_two_types_of_foster_and_hahn():
    y = np.array([1.0, 2.5, 10.0])
    types = [(2, -1 / 2, 3 / 2), (4, -3 / 2, 1 / 2), (3, -1, 1)]
    first, second, average = (
        exact.linear(a + b + g * y, b, g, 1.0).equivalent for a, b, g in types
    )
    assert_allclose(first, (1 - exp(-1.5)) * y - exp(-1.5) * 4 / 9 + 7 / 9, rtol=0, atol=1e-12)
    assert_allclose(second, (1 - exp(-0.5)) * y + exp(-0.5) * 4 - 1, rtol=0, atol=1e-12)
    mean = (1 - (exp(-1.5) + exp(-0.5)) / 2) * y - exp(-1.5) * 2 / 9 + exp(-0.5) * 2 - 1 / 9
    assert_allclose((first + second) / 2, mean, rtol=0, atol=1e-12)
    assert_allclose(average, (1 - exp(-1)) * y + 1, rtol=0, atol=1e-12)


@pytest.mark.parametrize("change", [1.0, -0.5])
def test_linear_demand_equals_integration_at_and_near_no_income_effect(change):
    slope = np.array(NEAR)
    found = exact.linear(3 - 1 + slope * 2, -1.0, slope, change)
    assert_allclose(
        found, exact.integrated(lambda p, y: 3 - p + slope * y, 1.0, 1 + change, 2.0), rtol=1e-11
    )
    assert found.equivalent[0] == pytest.approx(2 * change - change**2 / 2, abs=1e-15)


@pytest.mark.parametrize("rise", [0.5, -0.3])
def test_log_linear_demand_equals_integration_at_and_near_unit_elasticities(rise):
    own, engel = np.meshgrid(np.add(NEAR, -1), np.add(NEAR, 1))

    def demand(price, income):
        return 0.6 * (price / 2) ** own * (income / 10) ** engel

    found = exact.log_linear(1.2, own, engel, 10.0, rise)
    assert_allclose(found, exact.integrated(demand, 2.0, 2 * (1 + rise), 10.0), rtol=1e-11)
    assert found.compensating[0, 0] == pytest.approx(
        10 * ((1 + rise) ** 0.12 - 1), abs=1e-14
    )  # Cobb-Douglas


def test_demand_that_outgrows_the_budget_has_limits_not_nan():
    assert exact.log_linear(9.0, 0.0, 0.0, 10.0, 2.0).equivalent == 10
    assert exact.log_linear(9.0, 0.0, 2.0, 10.0, 2.0).compensating == np.inf


def test_average_demand_does_not_identify_compensation_or_a_distribution(model):
    for effect in (
        hx.CompensatingVariation("price_soda", 0.1),
        hx.Distribution(hx.Elasticity("price_soda")),
    ):
        with pytest.raises(hx.IdentificationError, match="does not identify"):
            model.fit().effect(effect)


def test_nobody_loses_more_than_at_the_choke_price():
    assert_allclose(exact.linear(2.0, -1.0, 0.0, [2, 5, 50]), 2.0)
    assert_allclose(exact.linear(-3.0, -1.0, 0.0, [1, -2, -5]), [[0, 0, -2]] * 2)
    assert_allclose(exact.integrated(lambda p, y: 3 - p, 1.0, 6.0, 10.0), 2.0)


@pytest.mark.parametrize("consumers", [12, 300])
def test_linear_demand_equals_integration_past_choke_prices(consumers):
    rng = np.random.default_rng(0)
    quantity, own, engel, change = rng.normal([1, -1, 0, 0], [1.5, 1, 0.4, 2], (consumers, 4)).T

    def demand(price, income):
        return quantity + own * price + engel * income

    found = exact.linear(quantity, own, engel, change)
    assert_allclose(found, exact.integrated(demand, 0.0, change, 0.0, 1e-10), 1e-3, 1e-4)
    assert np.all(found.equivalent * change >= 0)
