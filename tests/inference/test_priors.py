"""Priors from PyMC and PreliZ."""

import sys

import numpy as np
import pytest
import stories
from households import numbers
from numpy.testing import assert_allclose
from scipy import stats
from twins import assert_converged, short_chains

import hicksian as hx
from hicksian.inference.running import imports

pm = imports.pymc()
pytestmark = pytest.mark.bayesian


def reweighted(posterior, name, log_ratio):
    """The mean under another prior, by importance sampling."""
    draws = posterior.draws[name].values.reshape(-1, *posterior.estimate[name].shape)
    weights = np.exp(log_ratio(draws).reshape(len(draws), -1).sum(axis=1))
    assert weights.sum() ** 2 / (weights @ weights) > 300  # or this is no reference
    return np.average(draws, 0, weights)


def test_the_exact_sampler_takes_any_density_on_a_scale_and_the_file_keeps_it(tmp_path):
    model = stories.slopes()
    posterior = model.sample(seed=1, priors={"slope_sd": pm.Gamma.dist(20, 1000)})
    assert posterior.record.method == "exact"
    usual = model.sample(20_000, seed=1)
    default = model.priors["slope_sd"]
    expected = reweighted(
        usual, "slope_sd", lambda x: stats.gamma.logpdf(x, 20, scale=1e-3) - default.log_density(x)
    )
    assert posterior.estimate.slope_sd == pytest.approx(expected, rel=0.01)
    assert posterior.estimate.slope_sd > 1.3 * usual.estimate.slope_sd
    assert "slope_sd ~ Gamma(alpha=20, beta=1e+03)" in repr(posterior)
    posterior.save(tmp_path / "a.nc")
    loaded = hx.load(tmp_path / "a.nc")
    assert loaded.record == posterior.record
    assert "slope_sd ~ Gamma(alpha=20" in repr(loaded)
    assert "slope_sd" in loaded.to_arviz(full=True, draws=2).prior


@pytest.mark.skipif(sys.version_info < (3, 12), reason="PreliZ needs the newer stack")
def test_preliz_and_pymc_say_the_same():
    import preliz as pz

    model = stories.slopes()
    theirs = {"slope_sd": pz.Gamma(2, 20), "coef": pz.Normal(0, 0.1)}
    ours = {"slope_sd": pm.Gamma.dist(2, 20), "coef": hx.priors.Normal(0, 0.1)}
    assert_allclose(*(numbers(model.sample(seed=1, priors=each)) for each in (theirs, ours)))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (lambda: {"slope_sd": pm.Normal.dist()}, "a positive distribution"),
        (lambda: {"coef": pm.Poisson.dist(1)}, "continuous"),
        (lambda: {"coef": pm.Laplace.dist(np.zeros(2), 1)}, r"shape \(3,\)"),
        (lambda: {"coef": pm.Normal.dist(pm.Normal.dist())}, "hx.Custom"),
        (lambda: {"coef": stats.norm()}, "PreliZ or pm.X.dist"),
    ],
)
def test_a_prior_that_cannot_serve_is_refused(priors, message):
    with pytest.raises(hx.OptionError, match=message):
        stories.slopes().sample(priors=priors())


def test_a_sampler_that_was_asked_for_by_name_refuses_what_it_cannot_use():
    with pytest.raises(hx.OptionError, match=r"exact sampler cannot use coef ~ Laplace.*'nuts'"):
        stories.slopes().sample(method="exact", priors={"coef": pm.Laplace.dist(0, 0.1)})


@pytest.mark.long
@short_chains
@pytest.mark.parametrize(
    ("build", "name", "scale"), [(stories.slopes, "coef", 0.01), (stories.system, "beta", 0.01)]
)
def test_nuts_takes_over_from_a_sampler_that_cannot_use_a_prior_and_says_so(build, name, scale):
    model = build()
    posterior = model.sample(1500, 2, seed=1, priors={name: pm.Laplace.dist(0, scale)})
    assert_converged(posterior)
    assert posterior.record.method == "nuts"
    assert any(f"cannot use {name} ~ Laplace" in note for note in posterior.notes)
    usual = model.sample(10_000, 2, seed=1)
    default = model.priors[name]
    expected = reweighted(usual, name, lambda x: -np.abs(x) / scale - default.log_density(x))
    assert np.all(abs(posterior.estimate[name] - expected) < 0.2 * posterior.std_error[name])
    assert np.any(abs(usual.estimate[name] - expected) > 0.4 * posterior.std_error[name])


@pytest.mark.parametrize("name", ["BinaryDiD", "CES", "GroupedEffects", "SparseDemand", "Translog"])
def test_every_family_builds_its_model_under_other_priors(name):
    from hicksian.inference.posteriors.chosen_priors import is_positive

    model = stories.STORIES[name]()
    priors = {
        key: pm.Gamma.dist(2, 5) if is_positive(prior) else pm.StudentT.dist(4)
        for key, prior in model.priors.items()
    }
    for collapsed in (False, True):
        story = model.to_pymc(priors, collapsed)
        assert all(story[key].owner.op.name in ("gamma", "t") for key in priors)
