import numpy as np
import pytest
from designs.markets import FEATURES, differences, scanner, translog, truth
from numpy.testing import assert_allclose
from scipy import integrate, stats
from twins import assert_same_density, short_chains

import hicksian as hx
from hicksian.models.translog import likelihood

pytestmark = [
    pytest.mark.bayesian,
    short_chains,
]
VALUES = {"endogeneity": 0.7, "endogeneity_sd": 0.4, "taste_sd": 0.6, "log_noise": -6.0}
VALUES |= {"noise_slope": 0.8, "log_freedom": 2.0, "log_cost_sd": -3.0, "log_local_sd": -3.4}


@pytest.fixture(scope="module")
def ragged():
    return scanner(20, 4, 5).sample(frac=0.85, random_state=0)


def test_the_sampler_has_the_density_of_the_pymc_model(ragged):
    model = translog(ragged, FEATURES[:2])
    assert_same_density(
        model.to_pymc(collapsed=True), model.samplers[0].density(model.story, model.priors)
    )


def test_the_sums_give_the_multivariate_t_of_the_rows(ragged):
    model, rows = translog(ragged), differences(ragged)
    twin, local_sd = model.story.twin, np.exp(-3.4)
    weight = twin.share[rows["product"]]
    base = (rows.x * weight).groupby(rows.cell).transform("sum") / (0 * rows.x + weight).groupby(
        rows.cell
    ).transform("sum")
    rows = rows.assign(p=rows.x - base, w=rows.x - rows.groupby("cell").x.transform("mean"))
    found = likelihood.OfShares(twin.sums, VALUES)(0.1)[:, 0]
    for product, own in rows.groupby("product"):
        same, eye = own.time.values[:, None] == own.time.values, np.eye(len(own))
        local = local_sd * np.linalg.solve(local_sd**2 * eye + np.exp(-6) * same, own.w)
        scale = np.exp(-6) * (twin.share[product] / twin.typical) ** 0.8
        shape = scale**2 * (eye + 0.6**2 * same + 0.4**2 * np.outer(local, local))
        plain = stats.multivariate_t(0.7 * scale * local - 0.1 * own.p, shape, np.exp(2))
        assert found[product] == pytest.approx(plain.logpdf(own.y))


@pytest.mark.parametrize(("centre", "sd"), [(-2.3, 0.5), (-2.3, 0.02), (-4.0, 1.0), (-1.5, 0.2)])
def test_a_new_products_likelihood_integrates_its_semi_elasticity_out(ragged, centre, sd):
    shares = likelihood.OfShares(translog(ragged).story.twin.sums, VALUES)
    grid = np.linspace(-9, 9, 20001)
    values = np.exp(shares(np.exp(centre + sd * grid))) * stats.norm.pdf(grid)
    assert_allclose(
        shares.integrated(np.full((20, 1), centre), sd)[:, 0],
        np.log(integrate.trapezoid(values, grid)),
        atol=0.02,
    )


@pytest.mark.long
def test_the_posterior_undoes_endogeneity_in_a_market_that_it_did_not_simulate():
    frame = scanner(150, 6, 8)
    model, d = translog(frame, FEATURES[:2]), truth(frame)
    posterior = model.sample(300, 1, seed=1, tune=300)
    lower, upper = posterior.interval()
    rows = differences(frame)
    assert -np.polyfit(rows.x, rows.y, 1)[0] < 0.8 * d.mean()
    assert posterior.estimate.semi_elasticity.mean().item() == pytest.approx(
        d.mean().item(), rel=0.05
    )
    assert ((lower.semi_elasticity < d) & (d < upper.semi_elasticity)).mean() > 0.8
    assert posterior.estimate.endogeneity.item() == pytest.approx(1, abs=0.15)
    band = hx.price_index(model.data, "gsa_translog", semi_elasticity=posterior)
    exact = hx.price_index(model.data, "gsa_translog", semi_elasticity=d)["index"]
    assert np.all(abs(band["index"] - exact) <= 4 * band.std_error)
    new = model.predict(posterior, frame.groupby("product")[FEATURES].first())
    assert np.corrcoef(new.estimate.semi_elasticity, d)[0, 1] > 0.95
    assert new.std_error.semi_elasticity.mean() > posterior.std_error.semi_elasticity.mean()
