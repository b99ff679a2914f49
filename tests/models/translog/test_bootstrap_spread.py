"""Translog stretches its bootstrap draws to its standard errors, so the two always agree.

Here the draws meet what they stand for: the estimates' own errors over fresh samples.
"""

import numpy as np
import pytest
from designs.markets import differences, scanner, translog

import hicksian as hx
from hicksian.data.warning import collecting_warnings

KINDS = ("multiplier", "cluster", "bayesian")
SEMI_ELASTICITY = 0.02
# With one semi-elasticity for all products, a forest has nothing to smooth over, and so no bias.
STORY = {
    "semi_elasticity": SEMI_ELASTICITY,
    "endogeneity": 1,
    "endogeneity_sd": 0.2,
    "taste_sd": 0.5,
    "log_noise": -7.5,
    "log_cost_sd": -3,
    "log_local_sd": -3.3,
    "log_freedom": 3,
    "noise_slope": 0,
}


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def forests():
    model = translog(scanner(120, 3, 4))
    markets = [model.simulate(STORY, seed).data for seed in range(60)]
    with collecting_warnings():  # some of so many small markets have a weak instrument
        return [
            model.with_data(market).fit(seed=seed, trees=200, workers=1)
            for seed, market in enumerate(markets)
        ]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_a_forests_draws_spread_as_its_estimates_do_over_fresh_markets(forests, kind):
    errors = np.array([fit.estimate.semi_elasticity - SEMI_ELASTICITY for fit in forests])
    deviations = []
    for seed, fit in enumerate(forests):
        draws = fit.bootstrap(10, kind, seed, workers=1).draws.semi_elasticity.values[0]
        deviations.extend(draws - fit.estimate.semi_elasticity.values)
    deviations = np.array(deviations)

    # A price index sums over products, so it also needs the draws to move together rightly.
    parts = {
        "a product": lambda x: x,
        "the mean of all": lambda x: x.mean(axis=1),
        "a product less the mean": lambda x: x - x.mean(axis=1, keepdims=True),
    }
    for name, part in parts.items():
        ratio = root_mean_square(part(deviations)) / root_mean_square(part(errors))
        assert 0.9 < ratio < 1.4, name  # little bags err on the wide side


@pytest.mark.long
def test_an_elasticitys_draws_spread_as_its_estimates_do_over_fresh_markets(forests):
    errors = []
    deviations = []
    for seed, fit in enumerate(forests):
        shares = fit.model.data["share"].groupby("product").median()
        effect = fit.effect(hx.Elasticity("price"))
        estimate = effect.estimate.effect.item()
        errors.append(estimate + 1 + SEMI_ELASTICITY / shares.mean().item())
        draws = effect.bootstrap(20, "multiplier", seed, workers=1).draws.effect
        deviations.append(draws.values - estimate)
    assert 0.75 < root_mean_square(deviations) / root_mean_square(errors) < 1.33


@pytest.mark.parametrize("kind", KINDS)
def test_pooled_draws_spread_as_a_jackknife_of_plain_instrumental_variables(kind):
    frame = scanner(80, 4, 5)
    rows = differences(frame)
    slopes = []
    for product in rows["product"].unique():
        others = rows.loc[rows["product"] != product].set_index("cell")[["z", "x", "y"]]
        z, x, y = (others - others.groupby("cell").transform("mean")).to_numpy().T
        slopes.append(z @ y / (z @ x))
    jackknife = np.sqrt((len(slopes) - 1) * np.var(slopes))
    draws = translog(frame).fit("pooled").bootstrap(1000, kind, seed=1, workers=1).draws
    assert draws.semi_elasticity[0, :, 0].std().item() == pytest.approx(jackknife, rel=0.12)
