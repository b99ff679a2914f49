"""A user's own PyMC model as a family.

Most tests make a result from values of our choosing, since compiling takes ten seconds a model.
"""

import warnings

import numpy as np
import pytest
import xarray as xr
from households import FORMULA, households
from numpy.testing import assert_allclose
from scipy import integrate, stats
from stories import shuffled, with_zeros
from twins import assert_converged, short_chains

import hicksian as hx
from hicksian.inference.running import imports

pm = imports.pymc()
pytestmark = pytest.mark.bayesian
ELASTICITY = hx.Elasticity("price_soda")
TAX = hx.EquivalentVariation("price_soda", 0.1)


def panel_of(frame):
    return hx.panel(shuffled(frame), "household", "month")


@pytest.fixture(scope="module")
def panel():
    return panel_of(households(50))


def story_with(mean, observed="share_soda", expose=("price_soda",), outcome=None):
    """``mean`` takes the exposed columns and the panel, and may add variables."""

    def story(panel):
        with pm.Model() as model:
            columns = [pm.Data(name, panel[name].values) for name in expose]
            centre = mean(*columns, panel)
            if outcome is not None:
                outcome(centre, panel)
            elif observed:
                sd = pm.HalfNormal("noise_sd", 0.1)
                pm.Normal(observed, centre, sd, observed=panel[observed].values)
        return model

    return story


def linear(price, panel):
    return pm.Normal("level", 0.3, 0.2) + pm.Normal("slope", 0, 0.2) * pm.math.log(price)


def unit_levels(price, panel):
    labels, unit = np.unique(panel.unit, return_inverse=True)
    sd = pm.HalfNormal("level_sd", 0.1)
    return linear(price, panel) + sd * pm.Normal("own", shape=len(labels))[unit]


def result_at(model, draws=4, jitter=1e-9, **values):
    """As if a sampler had returned these values, and zeros for the rest."""
    rng = np.random.default_rng(0)
    variables = {}
    for name, coords in model.story.layout.items():
        shape = (2, draws, *map(len, coords.values()))
        dims = ["chain", "draw", *(f"{name}_{n}" for n in range(len(coords)))]
        variables[name] = (dims, values.get(name, 0.0) + jitter * rng.random(shape))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.ConvergenceWarning)
        return model.from_pymc(xr.DataTree.from_dict({"posterior": xr.Dataset(variables)}), seed=1)


def exactly(result, effect):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The story's mean misses")  # the values are made up
        return result.effect(effect, population=False).estimate.effect.values


def over_units(panel, values):
    return panel.assign(x=("obs", np.asarray(values))).x.groupby("unit").mean().mean().item()


def test_effects_are_those_of_a_constant_elasticity_demand(panel):
    def demand(price, panel):
        return pm.Normal("level") * price ** pm.Normal("slope")

    result = result_at(hx.Custom(story_with(demand), panel), level=0.3, slope=-0.4, noise_sd=1)
    share = 0.3 * panel.price_soda**-0.4
    contrast = exactly(result, hx.Contrast("price_soda", rise=0.2))
    assert contrast == pytest.approx(over_units(panel, share * (1.2**-0.4 - 1)))
    slope = over_units(panel, -0.4 * share) / over_units(panel, panel.share_soda)
    assert exactly(result, ELASTICITY) == pytest.approx(slope - 1)
    loss = panel.expenditure * share * (1.1**-0.4 - 1) / -0.4
    assert exactly(result, TAX) == pytest.approx(over_units(panel, loss))
    north = (panel.region == "north").values
    by_region = exactly(result, hx.EquivalentVariation("price_soda", 0.1, by="region"))
    assert by_region[0] == pytest.approx(over_units(panel.isel(obs=north), loss[north]))
    bounds = exactly(result, hx.EquivalentVariation("price_soda", 0.1, income_effect=(0, 0.05)))
    assert bounds[0] < bounds[1] == pytest.approx(over_units(panel, loss))


def test_a_censored_outcome_needs_no_expected_but_a_wrong_one_warns():
    panel = panel_of(with_zeros())

    def censored(centre, panel):
        latent = pm.Normal.dist(centre, pm.HalfNormal("noise_sd"))
        pm.Censored("share_soda", latent, 0, None, observed=panel.share_soda.values)

    def misnamed(price, panel):
        return pm.Deterministic("expected", linear(price, panel))

    def mean(price):
        centre = 0.02 - 0.1 * np.log(price)
        return centre * stats.norm.cdf(centre / 0.1) + 0.1 * stats.norm.pdf(centre / 0.1)

    values = {"level": 0.02, "slope": -0.1, "noise_sd": 0.1}
    contrast = hx.Contrast("price_soda", rise=0.2)
    result = result_at(hx.Custom(story_with(linear, outcome=censored), panel), **values)
    change = mean(1.2 * panel.price_soda) - mean(panel.price_soda)
    assert exactly(result, contrast) == pytest.approx(over_units(panel, change))
    result = result_at(hx.Custom(story_with(misnamed, outcome=censored), panel), **values)
    with pytest.warns(hx.IdentificationWarning, match="take expected as the mean"):
        result.effect(contrast)


def test_data_are_known_by_their_values_as_logarithms_goods_or_codes(panel):
    def story(panel):
        with pm.Model() as model:
            prices = np.column_stack([panel.price_milk, panel.price_soda])
            logs = pm.Data("log_prices", np.log(prices))
            region = pm.Data("region", (panel.region == "north").values.astype(int))
            mean = logs @ pm.Normal("slopes", shape=2) + pm.Normal("levels", shape=2)[region]
            pm.Normal("y", mean, 1, observed=np.log(panel.share_soda.values))
        return model

    values = {"slopes": np.array([0.2, -0.5]), "levels": np.array([1.0, 1.3])}
    result = result_at(hx.Custom(story, panel), **values)
    assert exactly(result, ELASTICITY) == pytest.approx(-1.5)
    assert exactly(result, hx.Contrast("region", base="south", to="north")) == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("story", "message"),
    [
        (lambda panel: None, "return model"),
        (
            story_with(linear, observed=None),
            r'no observed outcome(.|\n)*observed=panel\["share_soda',
        ),
        (
            story_with(
                linear, outcome=lambda m, x: pm.Normal("y", m, observed=x.cost.values[::-1])
            ),
            "neither a column",
        ),
        (story_with(lambda price, _: price * pm.Bernoulli("buys", 0.5)), "discrete buys"),
    ],
)
def test_a_story_that_cannot_work_is_refused_with_the_remedy(panel, story, message):
    with pytest.raises(hx.HicksianError, match=message):
        hx.Custom(story, panel)


@pytest.mark.parametrize(
    ("story", "message"),
    [
        (
            story_with(lambda panel: linear(panel.price_soda.values, panel), expose=()),
            r'price_soda = pm.Data\("price_soda", panel\["price_soda"\].values\)',
        ),
        (
            story_with(lambda p, panel: linear(p, panel) + 0.1 * panel.price_soda.values**2),
            "computed from price_soda outside the model",
        ),
        (
            story_with(lambda p, panel: linear(p, panel) + 0.1 * panel.squared.values),
            "computed from price_soda outside the model",
        ),
        (story_with(lambda p, panel: linear(p / p.mean(), panel)), "statistic of price_soda"),
    ],
)
def test_an_effect_that_setting_the_data_would_get_wrong_is_refused(panel, story, message):
    panel = panel.assign(squared=panel.price_soda**2)
    result = result_at(hx.Custom(story, panel), slope=-0.1, noise_sd=0.1)
    with pytest.raises(hx.HicksianError, match=message):
        result.effect(ELASTICITY)


def test_a_centre_that_numpy_computed_is_no_second_copy(panel):
    story = story_with(lambda p, panel: linear(p / panel.price_soda.values.mean(), panel))
    result = result_at(hx.Custom(story, panel), slope=-0.1, noise_sd=0.1)
    assert exactly(result, hx.Contrast("price_soda", rise=0.1)) == pytest.approx(-0.1 * np.log(1.1))


@pytest.mark.filterwarnings("ignore:steep.*is fixed data")
def test_a_users_own_function_in_a_formula_is_refused_by_name(panel):
    def steep(x):
        return x**3

    formula = "share_soda ~ log(price_soda) + steep(price_soda)"
    model = hx.RandomSlopes(formula, panel)
    custom = hx.Custom(lambda data: model.with_data(data).to_pymc(), panel)
    result = result_at(custom, coef=0.1, slope_sd=0.1, noise_sd=0.1)
    with pytest.raises(hx.IdentificationError, match=r"steep\(price_soda\) is fixed data"):
        result.effect(ELASTICITY)


def test_welfare_warns_if_the_mean_misses_what_was_bought(panel):
    model = hx.Custom(story_with(linear), panel)
    fitting = result_at(model, 50, level=panel.share_soda.mean().item(), slope=-0.03, noise_sd=0.1)
    assert fitting.effect(TAX).estimate.effect > 0
    with pytest.warns(hx.IdentificationWarning, match="misses what was bought"):
        result_at(model, 50, level=0.5, noise_sd=0.1).effect(TAX)


def test_a_units_own_variables_are_integrated_out_of_its_likelihood(panel):
    values = {"level": 0.3, "slope": -0.05, "level_sd": 0.04, "noise_sd": 0.05}
    own = np.random.default_rng(0).normal(size=(2, 4, 50))
    model = hx.Custom(story_with(unit_levels), panel)
    result = result_at(model, own=own, **values)
    assert list(result.estimate) == ["level_sd", "level", "slope", "noise_sd"]
    assert_allclose(result.by_unit().own, own.mean(axis=(0, 1)), atol=1e-8)
    found = model.story.log_likelihood(result)(slice(None))
    for row, (_, rows) in zip(found, panel.groupby("unit"), strict=True):
        covariance = 0.05**2 * np.eye(rows.sizes["obs"]) + 0.04**2
        law = stats.multivariate_normal(0.3 - 0.05 * np.log(rows.price_soda), covariance)
        assert_allclose(row, law.logpdf(rows.share_soda), atol=1e-4)


def test_they_are_integrated_out_of_counts_too_whatever_their_order(panel):
    rng = np.random.default_rng(0)
    panel = panel.assign(packs=("obs", rng.poisson(2, panel.sizes["obs"])))

    def story(panel):
        unit, labels = panel.unit.to_series().factorize()
        with pm.Model(coords={"household": labels}) as model:
            rate = pm.Gamma("rate", pm.HalfNormal("shape", 5), 1.5, dims="household")
            pm.Poisson("packs", rate[unit], observed=panel.packs.values)
        return model

    model = hx.Custom(story, panel)
    result = result_at(model, shape=3.0, rate=rng.gamma(9, 0.25, (2, 4, 50)))
    found = model.story.log_likelihood(result)(slice(None))[:, 0]

    def exact(packs):
        def integrand(rate):
            return stats.gamma.pdf(rate, 3, scale=1 / 1.5) * stats.poisson.pmf(packs, rate).prod()

        return np.log(integrate.quad(integrand, 0, 20, epsabs=0)[0])

    errors = found - [exact(rows.packs.values) for _, rows in panel.groupby("unit")]
    assert np.abs(errors).max() < 0.15
    assert abs(errors.mean()) < 0.01


def test_a_saved_result_gives_tables_and_comes_back_to_life_with_its_story(panel, tmp_path):
    model = hx.Custom(story_with(unit_levels), panel)
    result = result_at(model, jitter=0.01, level=0.3, slope=-0.05, level_sd=0.04, noise_sd=0.05)
    result.save(tmp_path / "mine.nc")
    loaded = hx.load(tmp_path / "mine.nc")
    assert loaded.summary().equals(result.summary())
    assert loaded.plot().axes
    with pytest.raises(hx.StorageError, match="from_pymc"):
        loaded.effect(ELASTICITY)
    with pytest.warns(hx.ConvergenceWarning):
        again = model.from_pymc(loaded.to_datatree(), seed=1)
    assert again.effect(ELASTICITY).summary().equals(result.effect(ELASTICITY).summary())
    result.save(tmp_path / "shared.nc", data=False)
    assert "own" not in hx.load(tmp_path / "shared.nc").draws


def test_priors_are_read_from_the_story_and_can_be_replaced(panel):
    model = hx.Custom(story_with(unit_levels), panel)
    assert model.priors["slope"] == hx.priors.Normal(0, 0.2)
    assert "own" not in model.priors
    narrow = {"slope": pm.Uniform.dist(2, 3), "level_sd": 1e-9, "noise_sd": 1e-9}
    data, truth = model.simulate({"level": 0.5}, seed=1, priors=narrow)
    assert 2 < truth.slope < 3
    assert_allclose(data.share_soda, 0.5 + truth.slope * np.log(data.price_soda), atol=1e-7)


@pytest.mark.long
@short_chains
def test_the_random_slopes_story_gives_what_random_slopes_does():
    panel = panel_of(households(80))
    family = hx.RandomSlopes(FORMULA, panel)
    ours = family.sample(seed=1)
    custom = hx.Custom(lambda data: family.with_data(data).to_pymc(), panel)
    theirs = custom.sample(1000, 2, seed=1)
    assert_converged(theirs)
    pairs = [(theirs, ours), (theirs.effect(ELASTICITY), ours.effect(ELASTICITY))]
    pairs.append((theirs.effect(TAX, population=False), ours.effect(TAX, population=False)))
    for mine, known in pairs:
        mine, known = mine.summary(), known.summary()
        assert np.all(abs(mine.estimate - known.estimate) < 0.2 * known.std_error)
        assert_allclose(mine.std_error, known.std_error, rtol=0.12)
    assert_allclose(theirs.by_unit().unit_coef, ours.by_unit().coef, atol=0.004)


@pytest.mark.long
@short_chains
def test_it_takes_part_in_every_tool(panel):
    from hicksian.inference.posteriors import compiled_models

    here = {"seed": 1, "workers": 1}
    model = hx.Custom(story_with(unit_levels), panel)
    posterior = model.sample(300, 2, **here)
    pooled = hx.Custom(story_with(linear), panel).sample(300, 2, **here)
    loo = hx.loo(own=posterior, pooled=pooled).summary()
    folds = hx.kfold(own=posterior, pooled=pooled, score="elpd", folds=4, **here).summary()
    assert list(loo.index) == list(folds.index) == ["own", "pooled"]
    assert folds.elpd["own"] == pytest.approx(loo.elpd["own"], abs=4)
    errors = hx.kfold(own=posterior, pooled=pooled, folds=4, **here).summary().squared_error
    assert errors["own"] == pytest.approx(errors["pooled"], rel=0.15)  # it has not seen the unit

    compiled = len(compiled_models._COMPILED)
    calibration = hx.calibrate(model, 40, draws=200, chains=1, tune=200, **here)
    assert calibration.passed, calibration
    sample = {"mine": lambda data: model.with_data(data).sample(100, 1, seed=1, tune=150)}
    study = hx.study(lambda seed: model.simulate(posterior, seed), sample, 3, **here)
    assert len(compiled_models._COMPILED) == compiled
    ridge = hx.RandomSlopes(FORMULA, panel).fit()
    reports = [
        study,
        hx.compare(ridge=ridge, mine=posterior, effect=ELASTICITY),
        hx.prior_predictive(model, draws=10, **here),
        hx.posterior_predictive(posterior, draws=10, **here),
        hx.prior_sensitivity(posterior, {"tight": {"slope": hx.priors.Normal(0, 1e-3)}}, workers=1),
    ]
    assert all(len(each.summary()) for each in reports)
    assert "own" not in posterior.to_arviz(full=True, draws=50).log_prior


def test_survey_weights_average_the_units_and_are_checked():
    frame = households(200)
    rng = np.random.default_rng(0)
    weight = rng.integers(1, 5, 200)[np.unique(frame.household, return_inverse=True)[1]]
    frame = frame.assign(weight=weight, expenditure=frame.expenditure * weight)
    noise = rng.normal(0, 0.01, len(frame))

    def posterior(frame, related=0.0):
        slope = -0.1 + related * (frame.weight - 2.5)
        share = 0.3 + slope * np.log(frame.price_soda) + noise[frame.index]
        model = hx.Custom(story_with(linear), panel_of(frame.assign(share_soda=share)))
        return result_at(model, level=0.3, slope=-0.1, noise_sd=0.01)

    copies = frame.loc[frame.index.repeat(frame.weight)]
    copies["household"] = copies.household * 10 + copies.groupby(level=0).cumcount()
    found = posterior(frame).effect(TAX, population=False, weights="weight")
    assert_allclose(found.estimate.effect, posterior(copies).effect(TAX, False).estimate.effect)
    doubling = hx.Contrast("price_soda", rise=1.0)
    with pytest.warns(hx.IdentificationWarning, match="depend on weight") as caught:
        posterior(frame, related=0.04).effect(doubling, weights="weight")
    stated = float(str(caught[0].message).partition("effect by ")[2].split()[0].rstrip("."))
    assert stated == pytest.approx(0.04 * 0.5 * np.log(2), rel=0.3)
