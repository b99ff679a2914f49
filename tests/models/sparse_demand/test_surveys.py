"""Survey weights and clusters."""

import warnings

import numpy as np
import pandas as pd
import pytest
from designs.many_prices import ELASTICITY, TAX, shared_prices, shoppers, sparse_demand
from households import numbers
from numpy.testing import assert_allclose
from twins import short_chains

import hicksian as hx
from hicksian.inference.families.link import Link

LINEAR = "share_0 ~ log(price_0) + log(price_1) + log(expenditure)"
UNPENALISED = {"penalty": 0, "riesz_penalty": 0, "folds": 1}
EFFECTS = [
    ELASTICITY,
    hx.Elasticity("expenditure"),
    hx.EquivalentVariation("price_0", 0.05, by=hx.Quantiles("expenditure", 2)),
    hx.DeadweightLoss("price_0", 0.05, income_effect="normal_goods", by="odd"),
]


@pytest.fixture(scope="module")
def frame():
    frame = shoppers(240, 12, 2).sample(frac=0.6, random_state=0).sort_index()
    weight = np.random.default_rng(0).integers(1, 4, 240)[frame.household]
    return frame.assign(weight=weight, store=frame.household % 30, odd=frame.month % 2)


def oversampled(seed, informative=True, units=1000):
    """Half the population has an elasticity of -1, and half -5/3. The survey has few of the
    latter, unless the weights are not ``informative``."""
    rng = np.random.default_rng(seed)
    is_rare = rng.random(units) < 0.2
    is_steep = is_rare if informative else rng.random(units) < 0.5
    price, budget, noise = rng.normal(0, [[0.2], [0.3], [0.03]], (3, units))
    columns = {"share_0": 0.3 - 0.2 * is_steep * price + noise, "price_0": np.exp(price)}
    columns |= {"expenditure": 100 * np.exp(budget), "weight": np.where(is_rare, 4, 1)}
    formula = "share_0 ~ log(price_0) + log(expenditure)"
    return hx.SparseDemand(formula, hx.panel(pd.DataFrame(columns)))


@pytest.mark.parametrize("options", [{}, {"own_control": True, "average": "rows"}])
def test_whole_weights_give_the_estimates_of_repeated_units(frame, options):
    copies = [frame[frame.weight > n].eval(f"household = household + {1000 * n}") for n in range(3)]
    tuning = {"folds": 1, "penalty": 0.002, "riesz_penalty": 0.02}
    repeated = sparse_demand(pd.concat(copies), LINEAR, **options).fit(**tuning)
    weighted = sparse_demand(frame, LINEAR, **options).fit(weights="weight", **tuning)
    assert_allclose(weighted.details.lasso, repeated.details.lasso, rtol=1e-6, atol=1e-10)
    for effect in EFFECTS:
        found, expected = numbers(weighted.effect(effect)), numbers(repeated.effect(effect))
        # An averaged control is averaged within blocks, which copies of a unit need not share.
        assert_allclose(found[:, 0], expected[:, 0], rtol=1e-6 if options else 1e-3)
        assert np.all(found[:, 1] > 1.25 * expected[:, 1])


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("cluster", ["store", "month", ("household", "month")])
def test_without_a_penalty_it_is_two_stage_least_squares(frame, weights, cluster):
    from linearmodels import IV2SLS

    logs = np.log(frame[["price_0", "price_1", "expenditure"]]).assign(one=1.0)
    exogenous = logs[["one", "price_0", "price_1"]]
    columns = frame[list(np.atleast_1d(cluster))]
    count = columns.nunique().min()
    errors = {"cov_type": "clustered", "clusters": columns}
    given = frame[weights] if weights else None
    peer = IV2SLS(frame.share_0, exogenous, logs.expenditure, frame.income, weights=given)
    peer = peer.fit(**errors)
    first = IV2SLS(logs.expenditure, exogenous.join(frame.income), None, None, weights=given)
    model = sparse_demand(frame, LINEAR, control_degree=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Clustered by month, the standard error")
        found = model.fit(weights=weights, cluster=cluster, **UNPENALISED)
        slope = found.effect(hx.Contrast("price_0", rise=0.01))
    expected = np.column_stack([peer.params, peer.std_errors * np.sqrt(count / (count - 1))])
    assert_allclose(numbers(found)[:4], expected, rtol=1e-6)
    assert_allclose(numbers(slope)[0], expected[1] * np.log(1.01), rtol=1e-6)
    first_stage_f = first.fit(**errors).tstats.income ** 2 * (count - 1) / count
    assert found.diagnostics["first_stage_f"] == pytest.approx(first_stage_f)
    assert "std_error_known_control" not in slope.details


@pytest.mark.parametrize("way", ["lasso", "own control", "learner"])
def test_rows_add_up_to_their_units(frame, way):
    from sklearn.linear_model import Ridge

    model = sparse_demand(frame, LINEAR, own_control=way == "own control")
    learner = Ridge() if way == "learner" else None
    fit = model.fit(seed=1, repeats=2, weights="weight", learner=learner)
    for result in (fit, *map(fit.effect, EFFECTS)):
        statistic = Link(model).statistic(result.record)
        rows = statistic.rows()
        by_unit = pd.DataFrame(rows.influence(np.arange(len(frame)))).groupby(rows.unit).sum()
        assert_allclose(by_unit, statistic.influence(), atol=1e-9)


def test_clustering_by_unit_changes_only_the_small_sample_factor(frame):
    model = sparse_demand(frame, LINEAR)
    plain, clustered = (model.fit(seed=1, repeats=2, cluster=x) for x in (None, "household"))
    factor = np.array([1, np.sqrt(240 / 239)])
    assert_allclose(numbers(clustered), factor * numbers(plain))
    for effect in EFFECTS:
        assert_allclose(numbers(clustered.effect(effect)), factor * numbers(plain.effect(effect)))


def test_zero_weights_drop_units_and_the_scale_plays_no_part(frame, tmp_path):
    kept = frame.household >= 20
    model = sparse_demand(frame.assign(weight=1000 * frame.weight * kept), LINEAR)
    with pytest.warns(hx.DataWarning, match="weight is zero"):
        found = model.fit(seed=1, weights="weight", cluster="store")
    expected = sparse_demand(frame[kept], LINEAR).fit(seed=1, weights="weight", cluster="store")
    assert found.record.units_used == 220
    assert_allclose(numbers(found), numbers(expected), rtol=1e-6)
    found.save(tmp_path / "a.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.DataWarning)
        again = hx.load(tmp_path / "a.nc").effect(TAX)
    assert_allclose(numbers(again), numbers(expected.effect(TAX)), rtol=1e-6)
    assert_allclose(model.simulate(found, seed=1).truth.coef, expected.details.lasso, atol=1e-9)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_cross_validation_scores_the_units_without_weight_too(frame):
    model = sparse_demand(frame.assign(weight=frame.weight * (frame.household >= 20)), LINEAR)
    fits = {"weighted": model.fit(seed=1, weights="weight"), "plain": model.fit(seed=1)}
    weighted, plain = hx.kfold(**fits, seed=1, workers=1).pointwise.score.values
    assert_allclose(weighted.sum(), plain.sum(), rtol=0.02)


@pytest.mark.parametrize(
    ("weight", "cause"), [("month", "changes within"), ("minus", "negative"), (3, "name of a")]
)
def test_bad_weights(frame, weight, cause):
    with pytest.raises(hx.HicksianError, match=cause):
        sparse_demand(frame.assign(minus=-1), LINEAR).fit(weights=weight)


def test_bootstraps_learners_and_the_path_follow_weights_and_clusters(frame):
    from sklearn.linear_model import LinearRegression

    model = sparse_demand(frame, LINEAR, control_degree=1)
    options = {"seed": 1, "weights": "weight", "cluster": "store", "riesz_penalty": 0}
    fit = model.fit(penalty=0, **options)
    found = fit.effect(TAX)
    drawn = found.bootstrap(150, seed=1, workers=1)
    assert_allclose(numbers(drawn), numbers(found), rtol=0.2)
    assert abs(drawn.draws.effect.mean() - found.estimate.effect) < 0.3 * found.std_error.effect
    assert_allclose(numbers(model.riesz_path(fit, TAX, [0])), numbers(found))
    learned = model.fit(learner=LinearRegression(), **options).effect(TAX)
    assert np.all(np.abs(numbers(learned) - numbers(found)) < 0.5 * numbers(found)[0, 1])


@pytest.mark.filterwarnings("ignore:.*rests on fewer than 8 clusters")  # as twelve stores may
def test_an_instrument_that_varies_by_store_is_weak_once_clustered():
    frame = shoppers(1500, 1, 2).assign(store=lambda x: x.household % 12)
    shock, noise = np.random.default_rng(3).normal(size=(2, 12))
    frame["expenditure"] *= np.exp(0.3 * shock[frame.store])
    noise -= shock * np.polyfit(shock, noise, 1)[0]
    frame["income"] = (0.3 * shock + noise)[frame.store]
    model = sparse_demand(frame, LINEAR, control_degree=1)
    assert model.fit(seed=1).diagnostics["first_stage_f"] > 20
    with pytest.warns(hx.IdentificationWarning, match="instrument is weak"):
        model.fit(seed=1, cluster="store")


def test_a_clusters_own_dummy_keeps_its_error_by_unit(frame):
    model = sparse_demand(frame, f"{LINEAR} + C(month)", None)
    plain, clustered = (model.fit(seed=1, cluster=x) for x in (None, ("household", "month")))
    dummies = np.char.startswith(plain.estimate.term.values.astype(str), "C(month)")
    ratio = numbers(clustered)[dummies, 1] / numbers(plain)[dummies, 1]
    assert np.all((ratio > 0.999) & (ratio < 1.5))


@pytest.mark.filterwarnings("ignore:Clustered by week")
@pytest.mark.parametrize("dummies", ["", " + C(week)"])
def test_shocks_that_the_terms_fit_are_counted_once(dummies):
    """The revenue of a tiny tax is a plain mean, and so has its clustered error."""
    model = shared_prices("week", prices=2 if dummies else 15)
    data = model.data
    fit = hx.SparseDemand(model.formula + dummies, data).fit(seed=1, cluster="week")
    spent = (data.share_0 * data.expenditure).groupby(data.time).mean()
    [[_, error]] = numbers(fit.effect(hx.TaxRevenue("price_0", 1e-4))) / 1e-4
    assert error == pytest.approx(spent.std(ddof=1).item() / np.sqrt(40), rel=0.03)


@short_chains
def test_a_posteriors_effect_is_that_of_the_weighted_population():
    model = oversampled(0)
    expected = numbers(model.fit(seed=1, weights="weight").effect(ELASTICITY))
    posterior = model.sample(400, 1, 1, tune=50)
    found = numbers(posterior.effect(ELASTICITY, weights="weight"))
    assert np.all(np.abs(found - expected) < 0.2 * expected[0, 1])
    assert abs(found[0, 0] + 4 / 3) < 3 * found[0, 1]
    assert posterior.effect(ELASTICITY).estimate.effect > -1.2
    with pytest.warns(hx.IdentificationWarning, match=r"Demand differs with the weights.*-0\.[12]"):
        model.sample(100, 1, 1, tune=50, corrected=False).effect(ELASTICITY, weights="weight")
    plain = oversampled(0, informative=False).sample(100, 1, 1, tune=50, corrected=False)
    assert abs(plain.effect(ELASTICITY, weights="weight").estimate.effect + 4 / 3) < 0.1


@short_chains
def test_a_posterior_with_a_control_takes_zero_weights_and_subgroups(frame):
    model = sparse_demand(frame.assign(weight=frame.weight * (frame.household >= 40)), LINEAR)
    posterior = model.sample(400, 1, 1, tune=50)
    with pytest.warns(hx.DataWarning, match="weight is zero"):
        fit = model.fit(seed=1, weights="weight")
    for effect in EFFECTS:
        found = numbers(posterior.effect(effect, weights="weight"))
        expected = numbers(fit.effect(effect))
        assert np.all(np.abs(found - expected) < [0.6, 0.25] * expected[:, 1:])


@pytest.mark.long
def test_weighted_intervals_cover():
    fits = (oversampled(seed).fit(seed=1, weights="weight") for seed in range(150))
    estimate, error = np.vstack([numbers(fit.effect(ELASTICITY)) for fit in fits]).T
    assert np.mean(np.abs(estimate + 4 / 3) < 1.96 * error) >= 0.91
    assert np.std(estimate) == pytest.approx(error.mean(), rel=0.15)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::hicksian.IdentificationWarning")
@pytest.mark.parametrize("by", ["store", "week"])
def test_clustered_intervals_cover_when_many_prices_are_set_by_cluster(by):
    cluster = by if by == "store" else ("household", "week")
    fits = (shared_prices(by, seed).fit(seed=1, cluster=cluster) for seed in range(120))
    found = pd.concat([fit.effect(ELASTICITY).summary() for fit in fits])
    assert np.mean((found.lower < -4 / 3) & (found.upper > -4 / 3)) >= 0.9
    assert found.estimate.std() == pytest.approx(found.std_error.mean(), rel=0.2)
