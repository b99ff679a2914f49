"""What every family owes its users."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr
from families import CASES
from households import numbers
from numpy.testing import assert_array_equal
from twins import few_draws, slow

import hicksian as hx

WITHOUT_PARAMETRIC_BOOTSTRAP = ("BinaryDiD", "CES", "Stayers", "SparseDemand", "Translog")
SLOW_TO_COMPILE = ("CountDemand", "RandomCoefficients", "Stayers")
pytestmark = pytest.mark.bayesian


def fitted(model):
    return CASES[type(model).__name__].fit(model)


@contextmanager
def wide_types():
    """Under a wider prior, or away from the posterior, some consumers' demand slopes upwards."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* violate Slutsky's condition")
        yield


def sampled(model):
    with few_draws():
        return model.sample(150, chains=2, seed=1, tune=150)


# Module scope keeps a family's tests together, so that one worker compiles and samples it once.
@pytest.fixture(params=[slow(x) if x in SLOW_TO_COMPILE else x for x in CASES], scope="module")
def family(request):
    return CASES[request.param].build(), CASES[request.param].effect


@pytest.fixture(scope="module")
def posterior(family):
    return sampled(family[0])


@pytest.fixture(scope="module")
def results(family, posterior):
    fit = fitted(family[0])
    bootstrap = fit.bootstrap(99, seed=1, workers=1)
    return {"frequentist": fit, "bootstrap": bootstrap, "posterior": posterior}


@pytest.fixture(params=["frequentist", "bootstrap", "posterior"])
def result(request, results):
    return results[request.param]


def test_every_public_family_is_under_contract():
    public = {name for name in hx.__all__ if getattr(hx, name) in hx.Family.families.values()}
    # Custom has no estimators, and models/custom/test_custom.py holds it to the rest.
    assert public == CASES.keys() - {"CountDemand"} | {"Custom"}


def test_a_result_and_its_effect_show_themselves(family, result):
    for each in (result, result.effect(family[1])):
        table = each.summary()
        assert each.kind == result.kind
        assert (each.draws is None) == (each.kind == "frequentist")
        assert np.all((table.lower < table.estimate) & (table.estimate < table.upper))
        assert table.index[0] in repr(each)
        assert table.index[0] in each._repr_html_()
        assert each.to_latex().count(r"\\") == len(table) + 1
        assert each.plot().axes


def test_a_saved_result_is_the_same_result(family, result, tmp_path):
    for each in (result.effect(family[1]), result):
        each.save(tmp_path / "a.nc")
        loaded = hx.load(tmp_path / "a.nc")
        xr.testing.assert_identical(loaded.to_datatree(), each.to_datatree())
        xr.testing.assert_identical(loaded.details, each.details)
        assert loaded.record == each.record
    assert_array_equal(numbers(loaded.effect(family[1])), numbers(result.effect(family[1])))


def test_arviz_reads_the_draws(posterior):
    import arviz as az

    table = az.summary(posterior.to_arviz(), list(posterior.estimate), round_to="none")
    assert sorted(table.index) == sorted(posterior.summary().index)
    assert np.allclose(
        table["sd"].astype(float), posterior.summary()["std_error"][table.index], rtol=0.01
    )


@pytest.mark.parametrize("kind", ["cluster", "bayesian", "multiplier", slow("parametric")])
def test_every_bootstrap_is_about_as_wide_as_the_standard_error(family, kind):
    effect = fitted(family[0]).effect(family[1])
    if kind == "parametric" and type(family[0]).__name__ in WITHOUT_PARAMETRIC_BOOTSTRAP:
        with pytest.raises(hx.IdentificationError, match="no parametric bootstrap"):
            effect.bootstrap(kind=kind)
        return
    drawn = effect.bootstrap(200, kind, seed=1, workers=1)
    if isinstance(family[0], hx.Translog):
        # Its draws are stretched to its standard error, so only their centre can be wrong here.
        # translog/test_bootstrap_spread.py checks their width.
        centre = drawn.draws.effect.mean().item()
        assert abs(centre - effect.estimate.effect) < 0.5 * effect.std_error.effect
    else:
        assert np.allclose(numbers(drawn), numbers(effect), rtol=0.2)


def test_the_posterior_is_as_wide_as_the_fits_error_implies(family, posterior):
    """The fit's errors share no code with the sampler. The limits are a factor of two apart, so
    a posterior that passes would fail if its sd were halved or doubled."""
    model, effect = family
    case = CASES[type(model).__name__]
    if case.larger:
        model = case.build(case.larger())
        posterior = sampled(model)
    fit = fitted(model)
    pairs = {
        "parameters": (posterior, fit),
        "effect": (posterior.effect(effect), fit.effect(effect)),
    }
    for part, (bayesian, frequentist) in pairs.items():
        ratios = (bayesian.summary().std_error / frequentist.summary().std_error).dropna()
        typical = np.exp(np.log(ratios).mean()) / case.posterior_width.get(part, 1)
        assert 2**-0.5 < typical < 2**0.5, (part, ratios)


@pytest.mark.parametrize(
    "family", [x if x == "RandomSlopes" else slow(x) for x in CASES], indirect=True
)
def test_the_tools_of_validation_apply(family):
    model, here = family[0], {"seed": 1, "workers": 1}
    case = CASES[type(model).__name__]
    with few_draws():
        posterior = model.sample(100, chains=1, seed=1, tune=80)
    small = case.build(case.frame().query("id < @case.few")) if case.few else model
    estimators = {"fit": lambda data: fitted(model.with_data(data))}
    name, prior = list(model.priors.items())[-1]
    wider = {"wider": {name: prior.widened(2)}}
    with few_draws(), wide_types():
        sensitivity = hx.prior_sensitivity(posterior, wider, effect=family[1], workers=1)
    reports = [
        # Ten runs catch only a sampler that is far off, such as one with stale data. The test
        # above catches a wrong width, and `make validate` has the long calibrations.
        hx.calibrate(small, 10, level=1 - 1e-6, tune=120, chains=1, draws=120, **here),
        hx.study(lambda seed: model.simulate(posterior, seed), estimators, 3, **here),
        hx.prior_predictive(model, draws=10, **here),
        hx.posterior_predictive(posterior, draws=10, **here),
        sensitivity,
    ]
    if isinstance(model, hx.CES):  # new varieties would need the reference's shocks
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* Pareto k above")  # of so few draws
            reports.append(hx.loo(posterior))
    elif isinstance(model, hx.BinaryDiD):  # its fits predict the treated alone
        with few_draws():
            reports += [hx.loo(posterior), hx.kfold(posterior, folds=2, score="elpd", **here)]
    else:
        fit = fitted(model)
        with few_draws():
            reports += [hx.loo(posterior), hx.kfold(fit=fit, posterior=posterior, folds=2, **here)]
    assert reports[0].passed, reports[0]
    for report in reports:
        assert report.to_latex().count(r"\\") == len(report.summary()) + 1
        assert "<table" in report._repr_html_()
        report.plot().canvas.draw()


def test_a_seed_fixes_everything(family):
    model = family[0]

    def ten_draws(seed):
        with few_draws():
            return model.sample(10, 2, seed=seed, tune=20).draws

    for run in (
        ten_draws,
        lambda seed: fitted(model).bootstrap(20, seed=seed, workers=1).draws,
        lambda seed: model.simulate(seed=seed).data,
    ):
        assert run(1).identical(run(1))
        assert not run(1).equals(run(2))


def test_story_sampler_and_simulation_name_the_same_parameters(family, posterior):
    model = family[0]
    draws, pymc_model = posterior.draws, model.to_pymc()
    truth = model.simulate(seed=1).truth
    assert all(draws[name].dims[2:] == truth[name].dims for name in draws)
    assert all(
        name in pymc_model.named_vars and f"{name} ~" in repr(model) for name in model.priors
    )
    nodes = {x for node, parents in model.story.graph().items() for x in (node, *parents)}
    assert nodes >= model.priors.keys()
    assert {x.get_text() for x in model.plot_story().axes[0].texts} >= model.priors.keys()


def test_a_trace_of_the_pymc_model_becomes_a_result(family, posterior):
    """Points near PyMC's initial one stand in for draws, since compiling takes up to a minute."""
    from pytensor.compile.mode import Mode

    (model, effect), rng = family, np.random.default_rng(0)
    story = model.to_pymc()
    variables, quick = story.free_RVs + story.deterministics, Mode("py", None)
    outputs = story.replace_rvs_by_values(variables)
    at = story.compile_fn(outputs, inputs=story.value_vars, mode=quick, on_unused_input="ignore")
    start = story.initial_point()
    points = [
        at({k: x + rng.normal(0, 0.01, x.shape) for k, x in start.items()}) for _ in range(12)
    ]
    draws = {"mine": (("chain", "draw"), rng.normal(size=(2, 6)))}
    for variable, values in zip(variables, zip(*points, strict=True), strict=True):
        named = story.named_vars_to_dims.get(variable.name) or [
            f"{variable.name}_{n}" for n in range(variable.ndim)
        ]
        draws[variable.name] = (
            ("chain", "draw", *named),
            np.reshape(values, (2, 6, *values[0].shape)),
        )
    coords = {"chain": [0, 1], "draw": range(6)} | {
        k: list(x) for k, x in story.coords.items() if x is not None
    }
    trace = xr.DataTree.from_dict({"posterior": xr.Dataset(draws, coords)})
    with pytest.warns(hx.ConvergenceWarning) as caught:
        result = model.from_pymc(trace)
    assert any("effective draws" in str(warning.message) for warning in caught)
    assert list(result.summary().index) == [*posterior.summary().index, "mine"]
    with wide_types():
        comparison = hx.compare(a=posterior, b=result, effect=effect)
    assert np.isfinite(comparison.summary()["estimate"]).all()
    assert len(hx.posterior_predictive(result, draws=2, workers=1).summary())
    assert model.simulate(result).data.sizes == model.data.sizes
