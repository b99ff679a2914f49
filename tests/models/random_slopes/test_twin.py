import numpy as np
import plain
import pytest
import xarray as xr
from households import SLOPES, by_household, households, model_of, regressors
from numpy.testing import assert_allclose
from scipy import stats
from twins import assert_converged, short_chains, slow

import hicksian as hx
from hicksian.inference.posteriors.grids import covering_grid
from hicksian.inference.posteriors.priors import (
    Exponential,
    Flat,
    HalfNormal,
    InverseGamma,
    LogNormal,
    Normal,
)
from hicksian.inference.posteriors.sampling import convergence

pytestmark = pytest.mark.bayesian
KNOWN = {"coef": Flat(), "slope_sd": 0.04, "noise_sd": 0.03}
BUDGET = ["log(expenditure)"]


@pytest.mark.parametrize("noise", ["equal", "proportional"])
def test_posterior_mean_is_the_ridge(groceries, noise):
    model = hx.RandomSlopes(hx.share_formula(groceries, "soda"), groceries, noise=noise)
    ratio = (0.03 / 0.04) ** 2
    if noise == "equal":
        ridge = model.fit(penalty=ratio, penalty_form="per_row")
    else:
        ridge = model.fit(penalty=ratio / (21088 / 2017))
    posterior = model.sample(2, chains=1, priors=KNOWN, seed=1)
    assert_allclose(posterior.estimate.coef, ridge.estimate.coef[1:], rtol=0, atol=1e-12)


def test_unit_slopes_and_effects_centre_on_the_ridge(model):
    ridge = model.fit(penalty=(0.03 / 0.04) ** 2, penalty_form="per_row")
    posterior = model.sample(priors=KNOWN, seed=1)
    assert_allclose(posterior.by_unit().coef, ridge.by_unit().coef[:, 1:], atol=4e-4)
    surplus = hx.EquivalentVariation("price_soda", rise=0.1)
    these, everyone = posterior.effect(surplus, population=False), posterior.effect(surplus)
    expected = ridge.effect(surplus)
    assert abs(these.estimate.effect - expected.estimate.effect) < 0.06 * these.std_error.effect
    assert_allclose(everyone.std_error.effect, expected.std_error.effect, rtol=0.05)
    assert these.std_error.effect < everyone.std_error.effect / 5


@pytest.mark.parametrize("scale", ["common", slow("per_term")])
def test_unit_slopes_and_in_sample_effects_have_the_conjugate_variance(scale):
    frame, slope_sd = (
        households(30),
        np.array([0.04, 0.04, 0.04] if scale == "common" else [0.02, 0.05, 0.1]),
    )
    priors = {"coef": Normal(SLOPES, 1e-7), "noise_sd": 0.03}
    priors["slope_sd"] = hx.priors.Fixed(0.04 if scale == "common" else slope_sd)
    model = model_of(frame, scale=scale)
    posterior = model.sample(2000, chains=2, priors=priors, seed=1)
    means, sds, effect_mean, effect_variance = [], [], 0.0, 0.0
    for rows in by_household(frame):
        b, prior = regressors(rows), np.diag([0, *slope_sd**-2])
        covariance = np.linalg.inv(b.T @ b / 0.03**2 + prior)
        mean = covariance @ (b.T @ rows.share_soda.to_numpy() / 0.03**2 + prior @ [0, *SLOPES])
        loading = plain.surplus_loading(rows, 0.2) / 30
        effect_mean += loading @ mean
        effect_variance += loading @ covariance @ loading
        means.append(mean[1:])
        sds.append(np.sqrt(np.diag(covariance))[1:])
    assert_allclose(posterior.by_unit().coef, means, atol=1e-6)
    assert_allclose(posterior.by_unit().coef_sd, sds, rtol=0.05)
    effect = posterior.effect(hx.EquivalentVariation("price_soda", change=0.2), population=False)
    assert_allclose(effect.estimate.effect, effect_mean, atol=0.06 * np.sqrt(effect_variance))
    assert_allclose(effect.std_error.effect, np.sqrt(effect_variance), rtol=0.04)


def test_effects_of_one_posterior_share_their_draws(model):
    posterior = model.sample(50, seed=1)
    surplus, revenue, loss = (
        posterior.effect(kind("price_soda", rise=0.1)).draws
        for kind in (hx.EquivalentVariation, hx.TaxRevenue, hx.DeadweightLoss)
    )
    xr.testing.assert_allclose(surplus - revenue, loss)


@pytest.mark.parametrize(
    "options",
    [{}, {"noise": "proportional", "mundlak": BUDGET}, {"scale": "per_term", "mundlak": BUDGET}],
)
def test_pymc_model_has_the_likelihood_of_the_rows(options):
    from pytensor.compile.mode import Mode

    frame, rng, uncompiled = households(25), np.random.default_rng(0), Mode("py", None)
    pymc_model = model_of(frame, **options).to_pymc(collapsed=True)
    likelihood = pymc_model.compile_fn(
        pymc_model.datalogp, inputs=pymc_model.value_vars, mode=uncompiled
    )
    gradient = pymc_model.compile_dlogp(mode=uncompiled)
    density = pymc_model.compile_logp(mode=uncompiled)
    centre = np.mean([np.log(rows.expenditure).mean() for rows in by_household(frame)])
    gaps = []
    for _ in range(3):
        start = pymc_model.initial_point()
        point = {
            k: rng.normal(-3 if "log" in k else 0, 0.3 if "log" in k else 0.05, v.shape)
            for k, v in start.items()
        }
        shift, variance = (
            point.get("mundlak", np.zeros((1, 3)))[0],
            np.exp(2 * point["noise_sd_log__"]),
        )
        expected = plain.log_likelihood(
            frame,
            lambda rows, p=point, s=shift: (
                p["coef"] + s * (np.log(rows.expenditure).mean() - centre)
            ),
            np.exp(point["slope_sd_log__"]),
            lambda rows, v=variance: v * (rows / (len(frame) / 25) if "noise" in options else 1),
        )
        gaps.append(likelihood(point) - expected)
    assert np.ptp(gaps) < 1e-7  # equal up to a constant
    direction = {name: rng.normal(size=np.shape(value)) for name, value in point.items()}
    up, down = (density({k: point[k] + h * direction[k] for k in point}) for h in (1e-6, -1e-6))
    along = np.concatenate([direction[variable.name].ravel() for variable in pymc_model.value_vars])
    assert_allclose(gradient(point) @ along, (up - down) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "priors"),
    [
        ({}, None),
        slow({"mundlak": BUDGET}, {"coef": Normal(0.02, 0.01), "slope_sd": LogNormal(-3, 0.4)}),
        slow(
            {"noise": "proportional"},
            {"slope_sd": Exponential(0.02), "noise_sd": InverseGamma(30, 1.2)},
        ),
        slow({}, {"coef": Flat(), "slope_sd": 0.05}),
        slow({}, {"noise_sd": 0.02}),
    ],
)
@short_chains
def test_exact_sampler_and_nuts_give_one_posterior(options, priors):
    model = model_of(households(25, slope_sd=0.08), **options)
    exact = model.sample(5000, priors=priors, seed=1)
    nuts = model.sample(2500, priors=priors, seed=1, method="nuts", target_accept=0.9)
    assert_converged(nuts)
    assert (exact.record.method, nuts.record.method) == ("exact", "nuts")
    table = hx.compare(exact=exact, nuts=nuts).summary().xs("nuts", level="result")
    table = table[table["std_error"] > 1e-12]
    assert table["difference"].abs().max() < 0.06
    assert table["distance"].max() < 0.06
    assert_allclose(table["width_ratio"], 1, atol=0.06)
    xr.testing.assert_allclose(exact.estimate, exact.draws.mean(["chain", "draw"]), atol=5e-4)


def test_exact_sampler_follows_the_long_tail_when_slopes_do_not_differ():
    frame = households(20, slope_sd=0)
    priors = {"coef": Normal(SLOPES, 1e-9), "noise_sd": 0.03, "slope_sd": HalfNormal(0.05)}
    grid = np.linspace(0, 0.12, 121)
    log_density = [
        plain.log_likelihood(frame, lambda _: SLOPES, t, lambda _: 0.03**2) for t in grid
    ]
    density = np.exp(log_density - np.max(log_density)) * stats.norm.pdf(grid, 0, 0.05)
    cumulative = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
    draws = model_of(frame).sample(5000, priors=priors, seed=1).draws.slope_sd.values.ravel()
    assert (
        stats.kstest(draws, lambda t: np.interp(t, grid, cumulative / cumulative[-1])).pvalue > 0.01
    )


@short_chains
@pytest.mark.long
def test_a_scale_per_term_is_recovered():
    model = model_of(households(300, periods=(6, 12)), scale="per_term")
    data, truth = model.simulate(
        {"coef": SLOPES, "slope_sd": [0.03, 0.06, 0.12], "noise_sd": 0.02}, seed=1
    )
    posterior = hx.RandomSlopes(model.formula, data, scale="per_term").sample(500, seed=1)
    assert_converged(posterior)
    for name in ("coef", "slope_sd", "noise_sd"):
        assert np.all(abs(posterior.estimate[name] - truth[name]) < 3.5 * posterior.std_error[name])
    assert np.all(posterior.std_error.slope_sd < 0.006)


def test_mundlak_mean_removes_the_bias_from_slopes_that_go_with_budgets():
    frame = households(600, periods=(6, 10), stuck=0)
    budget = np.log(frame.expenditure).groupby(frame.household).transform("mean")
    frame["price_soda"] **= np.exp(1.5 * (budget - 4))  # larger budgets see more variation
    model = model_of(frame, mundlak=BUDGET)
    parameters = {"coef": SLOPES, "mundlak": [[0.1, 0, 0]], "slope_sd": 0.01, "noise_sd": 0.03}
    data, truth = model.simulate(parameters, seed=1)
    with_mean = hx.RandomSlopes(model.formula, data, mundlak=BUDGET).sample(seed=1)
    with pytest.warns(hx.IdentificationWarning, match="related to how much"):
        without = hx.RandomSlopes(model.formula, data).sample(seed=1)
    assert np.all(
        abs(with_mean.estimate.mundlak - truth.mundlak) < 3.5 * with_mean.std_error.mundlak
    )
    assert abs(with_mean.estimate.coef[0] - SLOPES[0]) < 3 * with_mean.std_error.coef[0]
    assert without.estimate.coef[0] - SLOPES[0] > 4 * without.std_error.coef[0]


def test_simulation_follows_the_story(groceries):
    model = hx.RandomSlopes("share_soda ~ log(price_soda)", groceries, noise="proportional")
    parameters = {
        "coef": {"Intercept": 0.5, "log(price_soda)": -0.1},
        "slope_sd": 0.2,
        "noise_sd": 0.05,
    }
    data, truth = model.simulate(parameters, seed=1)
    xr.testing.assert_identical(data.drop_sel(good="soda"), groceries.drop_sel(good="soda"))
    own = truth.sel(unit=data.unit).isel(term=0)
    soda = data.sel(good="soda")
    noise = soda.share - own.unit_constant - own.unit_coef * np.log(soda.price)
    rows = data.unit.to_series().map(data.unit.to_series().value_counts()).to_numpy()
    assert (
        stats.kstest(noise / np.sqrt(rows / (21088 / 2017)), stats.norm(0, 0.05).cdf).pvalue > 0.01
    )
    assert stats.kstest(truth.unit_coef[:, 0], stats.norm(-0.1, 0.2).cdf).pvalue > 0.01
    assert float(truth.unit_constant.mean()) == pytest.approx(0.5)


def test_simulation_undoes_a_logarithm(frame):
    model = model_of(frame, "log(expenditure) ~ cost")
    data, _ = model.simulate({"coef": 0.7, "slope_sd": 0, "noise_sd": 0}, seed=1)
    assert_allclose(hx.RandomSlopes(model.formula, data).fit().estimate.coef[1], 0.7)


def test_short_chains_warn_and_the_warning_stays(model):
    with pytest.warns(hx.ConvergenceWarning) as caught:
        result = model.sample(20, chains=2, tune=15, method="nuts", seed=1)
    assert any("effective draws" in note for note in result.notes)
    assert [str(w.message) for w in caught if w.category is hx.ConvergenceWarning] == list(
        result.notes
    )
    assert result.effect(hx.Elasticity("price_soda")).notes == result.notes
    assert "diverging" in result.to_datatree()["sample_stats"]


def test_diagnostics_see_disagreement_and_divergence():
    values = np.random.default_rng(0).normal(size=(4, 1000))
    assert convergence(xr.Dataset({"x": (("chain", "draw"), values)}))[1] == ()
    values[0] += 1
    diagnostics, notes = convergence(xr.Dataset({"x": (("chain", "draw"), values)}), divergences=3)
    assert diagnostics["r_hat"] > 1.05
    assert [note.message[:19] for note in notes[:2]] == [
        "3 transitions diver",
        "The chains disagree",
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.sample(priors={"tau": 1}), "'coef', 'slope_sd', 'noise_sd'"),
        (lambda m: m.sample(priors={"noise_sd": Normal()}), "must be one of hx.priors.HalfNormal"),
        (lambda m: m.sample(priors={"coef": Normal([0, 1])}), r"shape \(3,\)"),
        (lambda m: m.sample(priors={"slope_sd": 0}), "must be positive"),
        (lambda m: m.sample(method="slice"), "'auto', 'exact', 'gibbs', 'nuts'"),
        (lambda m: m.sample(method="gibbs"), "is for likelihood='censored'"),
        (lambda m: m.sample(draws=0.5), "draws must be a whole number"),
        (lambda m: m.simulate(priors={"coef": Flat()}), "cannot be drawn from"),
        (lambda m: m.simulate({"coef": {"price": 1}}), r"labelled by: log\(price_soda\)"),
        (lambda m: m.simulate({"noise_sd": -1}), "cannot be negative"),
        (lambda m: m.sample(priors={"coef": Normal(m.fit().estimate.coef)}), "labelled by: log"),
        (lambda m: m.identification(hx.Elasticity("price_soda"), penalty=1), "'penalties'"),
        (lambda m: HalfNormal(0), "must be positive"),
    ],
)
def test_bad_options_are_named(model, call, message):
    with pytest.raises(hx.OptionError, match=message):
        call(model)


def test_the_grid_search_settles_for_many_densities_at_once():
    rng = np.random.default_rng(0)
    centre, width = rng.normal(0, 10, (2000, 1)), 10 ** rng.uniform(-4, 0.3, (2000, 1))
    grid = covering_grid(lambda x: -0.5 * ((x - centre) / width) ** 2, np.zeros(2000), 50, "x")
    reach = (grid[:, [0, -1]] - centre) / width * [-1, 1]
    assert np.all((reach > 5.9) & (reach < 7.5))
