import numpy as np
import pandas as pd
import pytest
from consumers import DEMAND, consumers, true_surplus, types_model
from designs.surveys import TYPES, surveyed_types, weekly_types
from households import numbers
from numpy.testing import assert_allclose
from surveyed import coverage, repeated, with_counts
from twins import short_chains

import hicksian as hx
from hicksian.data.warning import collecting_warnings
from hicksian.models.random_coefficients.weights_check import on_weights

TAX = hx.EquivalentVariation("price", rise=0.3)
QUICK = {"seed": 1, "starts": 3, "frequencies": 150, "workers": 1}
pytestmark = pytest.mark.filterwarnings("ignore:Only one of", "ignore:The unrestricted covariance")


def weekly(frame, formula=DEMAND, **options):
    return hx.RandomCoefficients(formula, hx.panel(frame, "id", "t"), 2, **options)


@pytest.fixture(scope="module")
def frame():
    frame = with_counts(surveyed_types(1500))
    urban = np.random.default_rng(1).random(1500) < frame["count"] / 5
    frame = frame.assign(id=frame.index, urban=1 * urban, store=frame.index % 50)
    return frame.assign(quantity=frame.quantity * 1.1**urban)


@pytest.mark.parametrize("options", [{"method": "moments", "order": 3}, QUICK | {"masses": "free"}])
@pytest.mark.filterwarnings("ignore:.*Slutsky", "ignore:.*more than their income")
def test_whole_weights_give_the_repeated_units_with_the_errors_of_a_survey(frame, options):
    model, copies = (types_model(each, shifters="urban") for each in (frame, repeated(frame)))
    weighted, plain = model.fit(weights="count", **options), copies.fit(cluster="origin", **options)
    assert_allclose(numbers(weighted), numbers(plain), rtol=5e-3)
    # Simulations report the types at the unweighted mean of the shifters.
    moved = frame.urban.mean() - np.average(frame.urban, weights=frame["count"])
    expected = plain.estimate.coef + moved * plain.estimate["shift"][0]
    assert_allclose(model.simulate(weighted, 1).truth.coef, expected, rtol=1e-4)
    by_income = hx.EquivalentVariation("price", rise=0.3, by=hx.Quantiles("income", 2))
    for effect in (hx.Elasticity("price"), by_income, hx.Distribution(TAX, quantiles=[0.75])):
        found = weighted.effect(effect)
        ours, theirs = numbers(found).T, numbers(plain.effect(effect)).T
        # Clouds are drawn for each row, and errors of quantiles have bandwidths.
        is_cloud = "order" in options
        assert np.all(abs(ours[0] - theirs[0]) <= (0.5 if is_cloud else 1e-3) * ours[1])
        is_rough = is_cloud | found.summary().index.str.contains("%")
        assert np.all(abs(ours[1] / theirs[1] - 1) < np.where(is_rough, 0.2, 0.02))
    if is_cloud:
        assert_allclose(weighted.details.moment, plain.details.moment)
    else:
        ours, theirs = (m.density(r, TAX)[0] for m, r in ((model, weighted), (copies, plain)))
        assert_allclose(*(x @ x["value"] / x.sum() for x in (ours, theirs)), rtol=0.01)
        ours, theirs = (each.effect(TAX).diagnostics for each in (weighted, plain))
        assert_allclose(ours["violating_slutsky"], theirs["violating_slutsky"])


def assert_pyfixests(model, table, formula, weights, cluster):
    import pyfixest

    names = cluster if isinstance(cluster, str) else "+".join(cluster)
    peer = pyfixest.feols(formula, table, {"CRV1": names}, weights=weights)
    with collecting_warnings() as notes:
        result = model.fit("moments", weights=weights, cluster=cluster)
    assert any(isinstance(x, hx.notes.PeriodShocks) for x in notes) <= (cluster == "store")
    expected = np.column_stack([peer.coef(), peer.se(), peer.confint()])
    assert_allclose(result.summary()[: len(expected)], expected, rtol=1e-5)
    return result


@pytest.mark.parametrize("units", [4, 60])
@pytest.mark.parametrize("cluster", ["store", "t", ("id", "t")])
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_mean_coefficients_are_pyfixests(units, cluster, weights):
    frame = weekly_types(units, 40).sample(frac=0.9, random_state=0)
    frame = frame.assign(w=1.0 + frame.id % 3, store=frame.id % 20)
    table = frame.assign(q=np.log(frame.quantity), p=np.log(frame.price), y=np.log(frame.income))
    if units < 10 and cluster == ("id", "t"):
        cluster = "id"  # a two-way variance from four units is replaced by a one-way one
    result = assert_pyfixests(weekly(frame), table, "q ~ p + y", weights, cluster)
    with collecting_warnings():
        elasticity = result.effect(hx.Elasticity("price"))
    assert_allclose(numbers(elasticity)[0], numbers(result)[1], rtol=1e-4)


@pytest.mark.reference
@pytest.mark.parametrize("cluster", ["week", ("store", "week")])
def test_orange_juice_is_clustered_as_in_pyfixest(reference, cluster):
    juice = reference("orange_juice.csv.gz").query("brand == 1")
    juice = juice.assign(p=np.log(juice.price1), w=1.0 + juice.store % 4)
    model = hx.RandomCoefficients("logmove ~ p", hx.panel(juice, "store", "week"))
    assert_pyfixests(model, juice, "logmove ~ p", "w", cluster)


def test_scale_zeros_bootstraps_and_files(frame, tmp_path):
    frame = frame.assign(w=frame.w * (frame.id >= 100), large=frame.w * 1e9)
    with pytest.warns(hx.DataWarning, match="where w is zero"):
        result = types_model(frame).fit(weights="w", cluster="store", **QUICK)
    rest = types_model(frame[100:]).fit(weights="large", cluster="store", **QUICK)
    assert_allclose(numbers(result), numbers(rest), rtol=1e-4)
    assert (result.record.units_used, result.record.rows_dropped) == (1400, {"w is zero": 100})
    effect = result.effect(TAX)
    draws = effect.bootstrap(60, seed=1, workers=1).draws.effect
    assert abs(draws.mean() - effect.estimate.effect) < 0.5 * effect.std_error.effect
    assert 0.7 < draws.std() / effect.std_error.effect < 1.3
    result.save(tmp_path / "fit.nc")
    with pytest.warns(hx.DataWarning, match="w is zero"):
        assert_allclose(numbers(hx.load(tmp_path / "fit.nc").effect(TAX)), numbers(effect))


def test_what_weights_cannot_do_is_said(frame):
    model = types_model(frame.assign(heavy=np.where(frame.id < 10, 1000, 1)))
    with pytest.raises(hx.IdentificationError, match="cannot follow weights="):
        model.fit("moments", weights="w").bootstrap(8, kind="parametric")
    with pytest.warns(hx.HicksianWarning, match="units count as 13"):
        model.fit("moments", weights="heavy")


def test_the_misfit_is_judged_by_the_clusters():
    model = weekly(weekly_types(600, 20))
    with collecting_warnings() as notes:
        plain = model.fit(**QUICK)
    assert sum(isinstance(note, hx.notes.PoorFit) for note in notes) == 2
    result = model.fit(cluster="t", **QUICK)
    assert result.diagnostics["misfit"] < plain.diagnostics["misfit"] / 10
    assert result.effect(hx.Elasticity("price")).diagnostics == result.diagnostics
    frame = consumers(3000, mass=[0.8, 0.2]).assign(store=np.arange(3000) % 40)
    with pytest.warns(hx.HicksianWarning) as caught:
        types_model(frame).fit(cluster="store", **QUICK)
    assert sum("times what sampling explains" in str(each.message) for each in caught) == 1


@pytest.mark.bayesian
@pytest.mark.long
@short_chains
@pytest.mark.filterwarnings("ignore:.*Slutsky", "ignore:.*more than their income")
def test_a_posterior_averages_by_the_weights_and_warns_when_that_is_not_enough():
    frame = surveyed_types(400, seed=1)
    rich = frame.income + 10 * (frame.index % 3) > 35
    posterior = types_model(frame.assign(rich=1 * rich)).sample(30, 1, 1, tune=100)
    weighted = posterior.effect(TAX, population=False, weights="rich")
    by_rich = hx.EquivalentVariation("price", rise=0.3, by="rich")
    assert_allclose(numbers(weighted)[0], numbers(posterior.effect(by_rich, False))[1])
    with pytest.raises(hx.DataError, match="zero in the subgroup 0"):
        posterior.effect(by_rich, weights="rich")
    with pytest.warns(hx.HicksianWarning, match=r"fit\(weights='w'\)"):
        posterior.effect(TAX, weights="w")


def test_weights_that_go_with_the_spread_alone_are_found():
    calm, varied = (consumers(1500, TYPES[:1], seed=n, cloud=0.1 * n) for n in (1, 3))
    story = types_model(pd.concat([calm, varied], ignore_index=True)).story
    [note] = on_weights(story.sample, np.repeat([0.5, 1.5], 1500), "w")
    assert "variance" in note


@pytest.mark.long
def test_intervals_cover_and_harmless_weights_seldom_warn():
    def surveyed(seed):
        return types_model(surveyed_types(1500, seed)).fit(weights="w", **QUICK).effect(TAX)

    def by_week(seed):
        result = weekly(weekly_types(40, 40, seed)).fit(cluster=("id", "t"), **QUICK)
        return result.effect(hx.Elasticity("price"))

    def warns(seed):
        story = types_model(surveyed_types(1000, seed, drawn=0.5)).story
        return bool(on_weights(story.sample, story.design.rows.unit_weights("w"), "w"))

    assert coverage(surveyed, [true_surplus(consumers(10**6), 0.3).mean()], 60) >= 0.87
    assert coverage(by_week, [TYPES[:, 1].mean()], 60) >= 0.87
    assert sum(map(warns, range(200))) <= 6
