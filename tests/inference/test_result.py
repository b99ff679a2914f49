from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from households import by_household, model_of
from numpy.testing import assert_allclose

import hicksian as hx
from hicksian.inference.estimation.statistic import Statistic, sandwich_error
from hicksian.inference.resampling.bootstrap import unit_weights
from hicksian.inference.results.result import resampled, to_result
from hicksian.inference.results.tables import number
from hicksian.inference.running.seeds import stream

SURPLUS = hx.EquivalentVariation("price_soda", rise=0.1, by="region")
NASTY = r"<script>a_b & $\frac$ 5% {#}"


def test_intervals(model):
    result = model.fit()
    table = result.summary(0.9)
    assert list(table.columns) == ["estimate", "std_error", "lower", "upper"]
    assert_allclose(table.upper - table.estimate, 1.6448536269514722 * table.std_error)
    bootstrap = result.bootstrap(200, seed=1)
    assert_allclose(bootstrap.summary(0.8).lower, np.quantile(bootstrap.draws.coef[0], 0.1, axis=0))
    with pytest.raises(hx.OptionError, match="between 0 and 1"):
        result.summary(95)


@pytest.mark.parametrize("method", ["ridge", "pooled", "fixed_effects"])
@pytest.mark.filterwarnings("ignore:The units' slopes are related")  # copies count as evidence
def test_a_bootstrap_draw_is_a_fit_to_resampled_households(frame, model, method):
    bootstrap = model.fit(method).bootstrap(3, seed=5)
    elasticity = hx.Elasticity("price_soda", by="region")
    for draw, counts in enumerate(unit_weights("cluster", 3, 120, stream(5, "bootstrap", 0))):
        picked = [
            rows
            for rows, count in zip(by_household(frame), counts, strict=True)
            for _ in range(int(count))
        ]
        refit = model_of(pd.concat(rows.assign(household=n) for n, rows in enumerate(picked))).fit(
            method
        )
        assert_allclose(bootstrap.draws.coef[0, draw], refit.estimate.coef)
        for effect in (SURPLUS, elasticity):
            assert_allclose(
                bootstrap.effect(effect).draws.effect[0, draw], refit.effect(effect).estimate.effect
            )


def test_effect_and_bootstrap_commute(model):
    result = model.fit()
    one, other = (
        result.bootstrap(50, seed=1).effect(SURPLUS),
        result.effect(SURPLUS).bootstrap(50, seed=1),
    )
    xr.testing.assert_identical(one.draws, other.draws)
    assert one.record == other.record


def test_an_unseeded_run_records_a_seed_that_repeats_it(model):
    first = model.fit().bootstrap(20)
    assert not first.draws.equals(model.fit().bootstrap(20).draws)
    assert first.draws.equals(model.fit().bootstrap(20, seed=first.record.bootstrap["seed"]).draws)


def test_resamples_without_an_estimate_are_counted(frame):
    frame["rare"] = (frame.household == 1) * frame.cost
    with pytest.warns(hx.IdentificationWarning):
        result = model_of(frame, "share_soda ~ cost + rare").fit()
    with pytest.warns(hx.ConvergenceWarning, match="of 100 bootstrap draws had no estimate"):
        bootstrap = result.bootstrap(100, seed=1)
    absent = unit_weights("cluster", 100, 120, stream(1, "bootstrap", 0))[:, 0] == 0
    assert list(bootstrap.draws.coef[0, :, 0].isnull()) == list(absent)
    assert bootstrap.diagnostics["failed_draws"] == absent.sum()
    assert result.bootstrap(100, "bayesian", seed=1).diagnostics["failed_draws"] == 0


def test_names_stay_text(frame):
    result = (
        model_of(frame.assign(region=frame.region.replace("north", NASTY))).fit().effect(SURPLUS)
    )
    result = replace(result, record=replace(result.record, description=NASTY))
    assert "<script>" not in result._repr_html_()
    assert "&lt;script&gt;" in result._repr_html_()
    assert NASTY in repr(result)
    escaped = r"\textless{}script\textgreater{}a\_b \& \$\textbackslash{}frac\$ 5\% \{\#\}"
    assert result.to_latex(caption=NASTY).count(escaped) == 2
    result.plot().canvas.draw()  # as mathematics, the name would raise


def test_latex_holds_the_numbers(model):
    result = model.fit()
    row = result.to_latex(digits=4).splitlines()[5].removesuffix(r" \\").split(" & ")
    assert row[0] == r"coef{[}log(price\_soda){]}"
    assert_allclose(
        [float(cell.strip("$")) for cell in row[1:]], result.summary().iloc[1], rtol=5e-4
    )


def test_numbers_keep_their_digits():
    shown = [number(x, 3) for x in (0.5, 0.099996, 1234.6, -0.000123456, 2e-9, 0.0, np.nan)]
    assert shown == ["0.500", "0.100", "1235", "-0.000123", "2.00e-09", "0", ""]


def test_plots_show_the_intervals(model):
    result = model.sample(100, seed=1)
    [axes] = result.plot(0.8).axes
    drawn = np.array([segment[:, 0] for segment in axes.collections[0].get_segments()])
    assert_allclose(drawn, result.summary(0.8)[["lower", "upper"]])
    path = model.penalty_path()
    panels = path.plot().axes
    assert [axes.get_title() for axes in panels] == model.terms
    assert_allclose(panels[1].lines[1].get_ydata(), path.estimate.coef_undebiased[:, 1])


def test_misuse_is_named(model):
    result = model.fit()
    with pytest.raises(hx.OptionError, match="an effect already"):
        result.effect(SURPLUS).effect(SURPLUS)
    with pytest.raises(hx.OptionError, match="Pass an effect"):
        result.effect("price_soda")
    with pytest.raises(hx.OptionError, match="'cluster', 'bayesian'"):
        result.bootstrap(kind="wild")
    with pytest.raises(hx.OptionError, match="draws already"):
        model.sample(10, seed=1).bootstrap()
    with pytest.raises(hx.IdentificationError, match="Only a posterior"):
        result.effect(SURPLUS, population=False)


def _bootstrap_of(result, statistic, kind, draws):
    settings = {"kind": kind, "draws": draws, "seed": 1}
    return resampled(replace(result, record=replace(result.record, bootstrap=settings)), statistic)


def _means_of_groups(values, group):
    """Each group's mean, and a last value that is one by construction."""
    member = np.eye(group.max() + 1)[group]
    means = values @ member / member.sum(axis=0)
    influence = np.c_[member * (values[:, None] - means) / member.mean(axis=0), 0 * values]

    def reweighted(weights):
        with np.errstate(invalid="ignore"):
            return np.c_[weights * values @ member / (weights @ member), np.ones(len(weights))]

    estimate = xr.Dataset({"mean": ("group", means), "total": 1.0}, {"group": ["many", "one"]})
    errors = sandwich_error(influence)
    return Statistic(estimate, errors, len(values), lambda: influence, reweighted)


@pytest.mark.parametrize("kind", ["cluster", "bayesian", "multiplier"])
def test_one_unit_gives_no_standard_error_but_a_constant_keeps_its_zero(model, kind):
    values = np.random.default_rng(0).normal(size=40)
    statistic = _means_of_groups(values, (np.arange(40) == 3).astype(int))
    with pytest.warns(hx.IdentificationWarning, match=r"mean\[one\] is unknown"):
        result = to_result(statistic, model.fit().record, None)
    drawn = _bootstrap_of(result, statistic, kind, 400)
    expected = [np.delete(values, 3).std() / np.sqrt(39), np.nan, 0]
    for each in (result, drawn):
        assert_allclose(each.summary()["std_error"], expected, rtol=0.15)
        assert each.summary()["lower"].isna().tolist() == [False, True, False]
        assert "unknown" in repr(each)
    assert drawn.diagnostics["failed_draws"] == 0


def test_resamples_that_never_move_give_no_standard_error(model):
    fit = model.fit()
    statistic = fit.source.statistic(fit.record)
    stuck = replace(statistic, reweighted=lambda w: np.tile(fit.estimate.coef, (len(w), 1)))
    with pytest.warns(hx.IdentificationWarning, match="every resample gave the same value"):
        found = _bootstrap_of(fit, stuck, "cluster", 20)
    assert found.summary(interval="bca").drop(columns="estimate").isna().all().all()


@pytest.mark.bayesian
def test_an_element_that_cannot_move_is_no_sign_that_chains_disagree():
    from hicksian.inference.posteriors.sampling import convergence

    values = np.random.default_rng(0).normal(size=(4, 500, 2))
    values[..., 0] = 1.0
    assert not convergence(xr.Dataset({"correlation": (("chain", "draw", "k"), values)}))[1]
    values[0, :, 1] += 1
    notes = convergence(xr.Dataset({"correlation": (("chain", "draw", "k"), values)}))[1]
    assert isinstance(notes[0], hx.notes.ChainsDisagree)
