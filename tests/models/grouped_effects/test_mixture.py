import numpy as np
import pytest
from designs.segments import grouped, matched, segmented
from numpy.testing import assert_allclose
from twins import assert_same_posterior, short_chains

import hicksian as hx

pytestmark = [
    pytest.mark.bayesian,
    short_chains,
]


@pytest.mark.long
def test_gibbs_and_nuts_draw_from_one_posterior():
    frame = segmented(60, 4, 1, 2, 2, 2)[0].sample(frac=0.9, random_state=0)
    model = grouped(frame, 2, unit_effects=True)
    gibbs, nuts = (model.sample(2000, 1, 1, method=method) for method in ("gibbs", "nuts"))
    assert_same_posterior(gibbs, nuts)
    assert_allclose(gibbs.estimate.probability, nuts.estimate.probability, atol=0.08)


def test_probabilities_are_honest_about_doubtful_units():
    frame, truth = segmented(800, 3, 1, 0, 3, 3)
    posterior = grouped(frame, 3).sample(300, 1, 1, tune=100)
    wrong, sure = matched(posterior, truth)[0], posterior.estimate.probability.max("group")
    assert 0.05 < wrong == pytest.approx(1 - sure.mean().item(), abs=0.035)
    assigned = posterior.model.assign(posterior, posterior.model.data)
    assert_allclose(assigned.probability, posterior.estimate.probability)


def test_draws_whose_labels_switch_are_put_back():
    model = grouped(segmented(90, 6, 1, 0, 3, 3)[0], 3)
    record = model.fit(seed=1, starts=4).record
    fit = record.estimator.fitted(model.story, record.diagnostics)[1]
    orders = np.array([[[0, 1, 2], [2, 0, 1], [1, 0, 2]]])
    level = fit.time_effect + (fit.coef @ fit.cube.centre[:-1])[:, None]
    value = {
        "slopes": (fit.coef * fit.cube.scale[:-1])[orders],
        "level": level[orders],
        "weight": np.array([0.2, 0.3, 0.5])[orders],
    }
    draws = model.story.twin.relabelled(
        fit, value | dict.fromkeys(["noise_sd", "slab", "global_scale"], np.ones((1, 3)))
    )
    assert_allclose(draws.weight[0], [[0.2, 0.3, 0.5]] * 3)
    assert_allclose(draws.time_effect[0], [fit.time_effect] * 3)


@pytest.mark.long
def test_common_slopes_calibrate():
    model = grouped(segmented(30, 3, 1, 0, 2, 2)[0], 2, slopes="common")
    found = hx.calibrate(model, 30, seed=1, level=1 - 1e-4, chains=1, draws=150, tune=50, workers=1)
    assert found.passed, found
