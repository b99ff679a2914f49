"""What every family owes its users. A new family adds one line to FAMILIES."""

import numpy as np
import pytest
import xarray as xr
from consumers import consumers, curved, stayers, types_model
from designs.budgets import budgets
from designs.many_prices import TAX, shoppers, sparse_demand
from designs.markets import scanner, translog
from designs.segments import two_kinds
from designs.trade import imports
from designs.treatments import did, taxed
from households import households, model_of, numbers
from numpy.testing import assert_array_equal

import hicksian as hx
from hicksian.inference.model import Model

LINEAR = "share_0 ~ log(price_0) + log(price_1) + log(expenditure)"
FAMILIES = {
    "BinaryDiD": (
        lambda: did(taxed("1", 300), at=[-0.5, 0.5]),
        hx.Contrast("d", base=0, to=1),
    ),
    "CES": (lambda: hx.CES(hx.market(imports(60, 60))), hx.Elasticity("price")),
    "GroupedEffects": (
        lambda: hx.GroupedEffects(
            "share_soda ~ log(price_soda)", hx.panel(two_kinds(), "household", "month"), 2
        ),
        hx.EquivalentVariation("price_soda", 0.1),
    ),
    "RandomSlopes": (lambda: model_of(households()), hx.EquivalentVariation("price_soda", 0.1)),
    "RandomCoefficients": (
        lambda: types_model(consumers(300, cloud=0.05)),
        hx.EquivalentVariation("price", 0.1),
    ),
    "Stayers": (
        lambda: stayers(curved(1500), at=(0.3, 0.5, 0.7)),
        hx.Distribution(quantiles=[0.25]),
    ),
    "ShareSystem": (
        lambda: hx.ShareSystem(hx.panel(budgets(300)), "la_aids"),
        hx.EquivalentVariation("price_a", 0.1),
    ),
    "SparseDemand": (lambda: sparse_demand(shoppers(500, 2, 2), LINEAR, control_degree=1), TAX),
    "Translog": (lambda: translog(scanner(160, 6, 5), ["popularity"]), hx.Elasticity("price")),
}
QUICKER_FIT = {"GroupedEffects": {"starts": 4}, "Translog": {"trees": 100}}
WITHOUT_PARAMETRIC_BOOTSTRAP = ("BinaryDiD", "CES", "Stayers", "SparseDemand", "Translog")
WITHOUT_PREDICTION = ("CES",)  # its varieties share the reference's shocks, so none can be left out
pytestmark = [
    pytest.mark.bayesian,
    # The contract is about shapes and promises, and uses short chains and small samples.
    pytest.mark.filterwarnings(
        "ignore::hicksian.ConvergenceWarning", "ignore::hicksian.IdentificationWarning"
    ),
]


def fitted(model):
    return model.fit(seed=1, **QUICKER_FIT.get(type(model).__name__, {}))


# Module scope keeps a family's tests together, so that one worker compiles and samples it once.
@pytest.fixture(params=FAMILIES, scope="module")
def family(request):
    build, effect = FAMILIES[request.param]
    return build(), effect


@pytest.fixture(scope="module")
def posterior(family):
    return family[0].sample(150, chains=2, seed=1, tune=150)


@pytest.fixture(params=["frequentist", "bootstrap", "posterior"])
def result(request, family, posterior):
    if request.param == "posterior":
        return posterior
    fit = fitted(family[0])
    return fit.bootstrap(99, seed=1, workers=1) if request.param == "bootstrap" else fit


def test_every_public_family_is_under_contract():
    public = {name for name in hx.__all__ if getattr(hx, name) in Model.families.values()}
    assert public == set(FAMILIES)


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


@pytest.mark.parametrize("kind", ["cluster", "bayesian", "multiplier", "parametric"])
def test_every_bootstrap_is_about_as_wide_as_the_standard_error(family, kind):
    effect = fitted(family[0]).effect(family[1])
    if kind == "parametric" and type(family[0]).__name__ in WITHOUT_PARAMETRIC_BOOTSTRAP:
        with pytest.raises(hx.IdentificationError, match="no parametric bootstrap"):
            effect.bootstrap(kind=kind)
        return
    assert np.allclose(
        numbers(effect.bootstrap(200, kind, seed=1, workers=1)), numbers(effect), rtol=0.2
    )


def test_the_tools_of_validation_apply(family, posterior):
    model, here = family[0], {"seed": 1, "workers": 1}
    estimators = {"fit": lambda data: fitted(model.with_data(data))}
    name, prior = list(model.priors.items())[-1]
    wider = {"wider": {name: prior.widened(2)}}
    reports = [
        # A chain's path depends on the processor, so each machine draws these ranks afresh, and a
        # usual level would now and then fail a correct sampler. `make validate` has the sharp test.
        hx.calibrate(model, 10, level=1 - 1e-6, tune=120, chains=1, draws=120, **here),
        hx.study(lambda seed: model.simulate(posterior, seed), estimators, 3, **here),
        hx.prior_predictive(model, draws=10, **here),
        hx.posterior_predictive(posterior, draws=10, **here),
        hx.prior_sensitivity(posterior, wider, effect=family[1], workers=1),
    ]
    if type(model).__name__ in WITHOUT_PREDICTION:
        with pytest.raises(hx.IdentificationError, match="does not predict units"):
            hx.loo(posterior)
    elif isinstance(model, hx.BinaryDiD):  # its fits predict the treated alone
        reports += [hx.loo(posterior), hx.kfold(posterior, folds=2, score="elpd", **here)]
    else:
        reports += [
            hx.loo(posterior),
            hx.kfold(fit=fitted(model), posterior=posterior, folds=2, **here),
        ]
    assert reports[0].passed, reports[0]
    for report in reports:
        assert report.to_latex().count(r"\\") == len(report.summary()) + 1
        assert "<table" in report._repr_html_()
        report.plot().canvas.draw()


def test_a_seed_fixes_everything(family):
    model = family[0]
    for run in (
        lambda seed: model.sample(10, 2, seed=seed, tune=20).draws,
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
