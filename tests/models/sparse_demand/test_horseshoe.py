import numpy as np
import pytest
from designs.many_prices import ELASTICITY, TAX, shoppers, sparse_demand, truth
from households import numbers
from numpy.testing import assert_allclose
from scipy import stats
from twins import assert_same_posterior, short_chains

pytestmark = [
    pytest.mark.bayesian,
    short_chains,
]
FORMULA = "share_0 ~ log(price_0) + log(price_1) + log(expenditure) + I(log(price_0) ** 3)"


@pytest.mark.long
def test_gibbs_and_nuts_draw_from_one_posterior():
    model = sparse_demand(shoppers(300, 1, 2), FORMULA, control_degree=2)
    gibbs, nuts = (model.sample(3000, 1, 1, method=method) for method in ("gibbs", "nuts"))
    assert_same_posterior(gibbs, nuts)


def test_one_term_against_quadrature():
    frame = shoppers(200, 1, 2)
    model = sparse_demand(frame, "share_0 ~ log(price_0)", None)
    found = model.sample(4000, 1, 1, {"global_scale": 0.005, "slab": 0.05, "noise_sd": 0.13})
    x = np.log(frame.price_0.values)
    slope, error = np.polyfit(x, frame.share_0, 1)[0] * x.std(), 0.13 / np.sqrt(200)
    local = np.tan(np.pi / 2 * np.linspace(0, 1, 4001)[1:-1])
    variance = 1 / ((0.005 * local) ** -2 + 0.05**-2)
    weights = stats.norm.pdf(slope, 0, np.sqrt(variance + error**2))
    mean = np.average(slope * variance / (variance + error**2), weights=weights)
    assert found.estimate.coef[1].item() * x.std() == pytest.approx(mean, abs=0.1 * error)


def test_the_correction_undoes_a_prior_that_shrinks_too_much():
    model = sparse_demand(shoppers(1000, 3, 8))
    tight = {"global_scale": 1e-6, "slab": 1e-3}
    corrected, plain = (
        model.sample(400, 1, 1, tight, corrected=flag, tune=50) for flag in (True, False)
    )
    assert corrected.draws.equals(plain.draws)
    fit = model.fit(seed=1)
    for effect in (TAX, ELASTICITY):
        found, expected = numbers(corrected.effect(effect)), numbers(fit.effect(effect))
        assert abs(found - expected)[0, 0] < 0.7 * expected[0, 1]
        assert_allclose(found[:, 1], expected[:, 1], rtol=0.2)
    assert plain.effect(ELASTICITY).summary().lower.item() > truth(8)["elasticity"] + 0.2
    assert "plain posterior" in plain.effect(TAX).notes[-1]
    assert (
        corrected.effect(TAX, population=False).std_error.effect
        < corrected.effect(TAX).std_error.effect
    )
