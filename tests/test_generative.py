"""Every family's PyMC model is generative, and its sampler draws from that model's posterior."""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from stories import COMPILED, STORIES
from twins import few_draws, slow

import hicksian as hx

pytestmark = pytest.mark.bayesian
GROUPS = ["posterior", "log_likelihood", "log_prior", "prior", "prior_predictive"]
GROUPS += ["posterior_predictive", "observed_data", "constant_data"]
QUICK = [name for name in STORIES if "," not in name or name.endswith("censored")]
EVERY = STORIES | COMPILED


def uncompiled():
    from pytensor.compile.mode import Mode

    return Mode("py", "merge")


def options():
    """Anew for each call, since PyMC changes them."""
    return {"compile_kwargs": {"mode": uncompiled()}}


def predicted(story, trace, name, seed=1):
    import pymc as pm

    found = pm.sample_posterior_predictive(
        trace, story, random_seed=seed, progressbar=False, **options()
    )
    return found.posterior_predictive[name]


def dataset(group):
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


@pytest.fixture(params=[x if x in QUICK else slow(x) for x in EVERY], scope="module")
def model(request):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.DataWarning)  # some rows are left out on purpose
        return EVERY[request.param]()


@pytest.fixture(scope="module")
def posterior(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.HicksianWarning)  # the samples are tiny
        return model.sample(400, chains=2, seed=1, tune=200, workers=1, target_accept=0.9)


@pytest.fixture(scope="module")
def trace(posterior):
    return posterior.to_arviz(full=True)


def test_the_model_is_observed_and_named(model):
    story = model.to_pymc()
    assert story.observed_RVs
    assert not story.potentials
    assert story.data_vars
    for name, variable in story.named_vars.items():
        dims = story.named_vars_to_dims.get(name) or ()
        assert len(dims) == variable.ndim, name
        assert all(story.coords[dim] is not None for dim in dims), name


def test_the_trace_has_every_group_and_the_results_own_draws(model, posterior, trace):
    assert all(dataset(trace[group]).data_vars for group in GROUPS)
    draws = dataset(trace.posterior)
    assert {each.name for each in model.to_pymc().free_RVs} <= set(draws)
    for name in posterior.estimate:
        assert_allclose(draws[name], posterior.draws[name], rtol=1e-7, atol=1e-10, err_msg=name)


def stein_scores(story, draws):
    """Under the model's own posterior the gradient g of its log density has mean zero, and
    ``(x - mean) g`` has mean minus one (Stein's identity). These are the draws' distances from
    both, in standard errors, for each value and for each variable's average."""
    from pytensor.tensor import as_tensor

    columns = {}
    for variable in story.free_RVs:
        values = np.concatenate(draws[variable.name].values)
        if transform := story.rvs_to_transforms[variable]:
            values = transform.forward(as_tensor(values), *variable.owner.inputs)
            values = values.eval(mode=uncompiled())
        columns[story.rvs_to_values[variable].name] = values
    gradient = story.compile_dlogp(mode=uncompiled())
    count = draws.sizes["chain"] * draws.sizes["draw"]
    slopes = np.array([gradient({x: each[n] for x, each in columns.items()}) for n in range(count)])
    scores = {}
    for name, values in columns.items():
        values = values.reshape(count, -1)
        own, slopes = np.split(slopes, [values.shape[1]], axis=1)
        identities = {"centre": own * values.std(axis=0)}
        identities["spread"] = own * (values - values.mean(axis=0)) + 1
        for kind, errors in identities.items():
            batches = np.column_stack([errors, errors.mean(axis=1)]).reshape(40, count // 40, -1)
            means = batches.mean(axis=1)
            scores[name, kind] = np.abs(means.mean(axis=0) / means.std(axis=0)).max() * np.sqrt(39)
    return scores


def test_the_sampler_draws_from_the_pymc_models_posterior(model, trace):
    """Scores follow Student's t with 39 degrees of freedom, and there are up to a thousand."""
    scores = stein_scores(model.to_pymc(), dataset(trace.posterior))
    assert not {name: score for name, score in scores.items() if not score < 5.5}


def test_arviz_leaves_out_units_as_we_do(posterior, trace):
    import arviz as az

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about Pareto k, in so few units
        ours = hx.loo(posterior).pointwise.squeeze("result")
        efficiency = min(posterior.diagnostics.get("ess_bulk", 800) / 800, 1)
        found = [az.loo(trace, reff=efficiency, pointwise=True), az.loo(trace, pointwise=True)]
    exact, usual = (each.elpd_i if hasattr(each, "elpd_i") else each.loo_i for each in found)
    assert_allclose(exact, ours.score, rtol=1e-9, atol=1e-9)
    [table] = dataset(trace.log_likelihood).values()
    assert np.all(found[0].pareto_k.values[np.ptp(table.values, axis=(0, 1)) < 1e-9] < 0.5)
    # ArviZ judges the draws' efficiency in its own way, which matters only for a heavy tail.
    reliable = ours.pareto_k.values < 0.5
    assert reliable.any()
    assert_allclose(usual.values[reliable], ours.score.values[reliable], atol=0.03)


def test_arviz_labels_the_full_trace_rightly(posterior, trace):
    import arviz as az

    for names in (list(posterior.estimate), list(posterior.estimate)[::-1]):
        table = az.summary(trace, names, kind="stats", round_to="none")
        ours = posterior.summary()["std_error"][table.index]
        assert_allclose(table["sd"].astype(float), ours, rtol=0.01, atol=1e-9)


def test_pymc_takes_the_trace_as_its_own(model, posterior):
    import pymc as pm

    story = model.to_pymc()
    few = posterior.to_arviz(full=True, draws=3)
    name = story.observed_RVs[-1].name
    observed = dataset(few.observed_data)[name]
    assert predicted(story, few, name).shape == (2, 3, *observed.shape)
    prior = pm.sample_prior_predictive(2, model=story, random_seed=1, **options())
    assert np.isfinite(prior.prior_predictive[name]).all()
    quiet = {"extend_inferencedata": False, "progressbar": False}
    by_row = pm.compute_log_likelihood(few, model=story, **quiet, **options())
    assert np.isfinite(by_row[name]).all()
    assert name in pm.model_to_graphviz(story).source.replace("&", ":")

    latent = set(model.story.latent_dims)
    if not any(latent & set(story.named_vars_to_dims.get(x.name, ())) for x in story.free_RVs):
        theirs = by_row[name].values.reshape(6, -1).sum(axis=1)
        ours = dataset(few.log_likelihood)[name].sum("unit").values.ravel()
        # ShareSystem's is of orthonormal contrasts, and the two differ by their Jacobian.
        constant = (theirs - ours)[0] if isinstance(model, hx.ShareSystem) else 0
        assert_allclose(theirs - constant, ours, rtol=1e-7)


def test_a_full_trace_becomes_the_same_result(model, posterior, trace):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.HicksianWarning)
        own = dataset(trace.posterior)
        own = own[[name for name in own if name in model.to_pymc().named_vars]]
        again = model.from_pymc(xr.DataTree.from_dict({"posterior": own}), seed=1)
    xr.testing.assert_allclose(again.std_error, posterior.std_error, rtol=1e-5)


def test_a_column_may_have_the_name_of_any_variable():
    from households import households
    from stories import slopes

    frame = households(10)
    for name in ["coef", "term", "unit_coef", "slope_score", "unit_index", "chain"]:
        model = slopes(frame.assign(**{name: frame.cost}), f"share_soda ~ {name}")
        assert_allclose(model.to_pymc()[f"{name}_data"].get_value(), model.data[name])
    with few_draws():
        model = slopes(frame.assign(coef=frame.share_soda), "coef ~ cost")
        assert "coef_data" in model.sample(5, seed=1).to_arviz(full=True).observed_data
