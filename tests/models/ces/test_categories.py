"""The twin of several categories, and the likelihood of a variety."""

import numpy as np
import pandas as pd
import pytest
import stories
from designs.trade import imports
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp
from twins import assert_converged, assert_same_density, short_chains

import hicksian as hx
from hicksian.models.ces import latent

pytestmark = [pytest.mark.bayesian, short_chains]


def market(sigmas, sizes):
    parts = [
        imports(size, 25, sigma, seed=n).assign(group=f"g{n}")
        for n, (sigma, size) in enumerate(zip(sigmas, sizes, strict=True))
    ]
    frame = pd.concat([x.assign(product=x.group + "-" + x["product"].astype(str)) for x in parts])
    return hx.market(
        frame, "product", "time", price="price", expenditure="expenditure", group="group"
    )


def test_large_categories_keep_their_sigma_and_a_small_one_borrows():
    data = market([2.0, 2.5, 4.0, 3.0], [30, 30, 30, 2])
    posterior = hx.CES(data).sample(300, 2, seed=1, tune=300)
    assert_converged(posterior)
    sigma, error = posterior.estimate.sigma, posterior.std_error.sigma
    assert sigma.dims == ("group",)
    assert np.all(abs(sigma - [2.0, 2.5, 4.0, 3.0]) < 3 * error)
    assert sigma[0] + 3 * error[0] < sigma[2]
    alone = hx.CES(data.where(data.group == "g3", drop=True)).sample(300, 2, seed=1, tune=300)
    assert error[3] < 0.8 * alone.std_error.sigma
    assert hx.price_index(data, "feenstra", sigma=posterior).draws is not None
    assert posterior.effect(hx.Elasticity("price")).estimate.effect.dims == ("group",)
    with pytest.raises(hx.IdentificationError, match="Use hx.loo"):
        hx.kfold(posterior, score="elpd")


def test_a_varietys_likelihood_integrates_out_its_scales():
    model = stories.ces()
    twin = model.story.twin
    rows = twin.rows
    rng = np.random.default_rng(0)
    value = {"log_demand_slope": 0.7, "log_omega": 0.0, "log_demand_sd": -1.2, "log_supply_sd": -2}
    value = {x: np.array([each]) for x, each in value.items()}
    value |= {f"log_{side}_spread": np.log([0.5]) for side in ("demand", "supply")}
    shocks = rng.normal(0, 0.1, (2, 1, twin.cell.max() + 1))
    value |= {"reference_demand": shocks[0], "reference_supply": shocks[1]}
    grid = np.linspace(-6, 3, 901)

    def over_scale(residual, centre):
        density = stats.norm.logpdf(residual[:, None], 0, np.exp(grid)).sum(axis=0)
        return logsumexp(density + stats.norm.logpdf(grid, centre, 0.5)) + np.log(0.01)

    expected = []
    for variety in rows.informative:
        own = rows.variety == variety
        demand = rows.share[own] + np.exp(0.7) * rows.price[own] + shocks[0, 0, twin.cell[own]]
        supply = rows.price[own] - rows.share[own] / 2 + shocks[1, 0, twin.cell[own]]
        jacobian = own.sum() * np.log(1 + np.exp(0.7) / 2)
        expected.append(over_scale(demand, -1.2) + over_scale(supply, -2) + jacobian)
    assert_allclose(latent.log_likelihood(twin, value, slice(None))[:, 0], expected, atol=1e-3)


@pytest.mark.parametrize("collapsed", [False, True])
def test_the_sampler_has_the_density_of_the_pymc_model(collapsed):
    model = stories.two_categories(pooling="partial")
    density = model.samplers[0].density(model.story, model.priors)
    assert_same_density(model.to_pymc(collapsed=collapsed), density)
