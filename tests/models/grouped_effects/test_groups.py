import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from designs.segments import grouped, matched, segmented, two_kinds
from households import numbers
from numpy.testing import assert_allclose, assert_array_equal

import hicksian as hx

small_groups = pytest.mark.filterwarnings("ignore:There are fewer than 20", "ignore:Only one start")
QUICK = {"seed": 1, "starts": 6}


@pytest.fixture(scope="module")
def ragged():
    frame, truth = segmented(150, 8, 2, terms=6, groups=3)
    keep = (np.random.default_rng(0).random(len(frame)) < 0.8) | (frame.t < 2)
    return frame[keep], truth


@pytest.fixture(scope="module")
def kinds():
    panel = hx.panel(two_kinds(), "household", "month")
    return hx.GroupedEffects(hx.share_formula(panel, "soda"), panel, 2).fit(
        force="price_soda", **QUICK
    )


@small_groups
@pytest.mark.reference
@pytest.mark.long
def test_bonhomme_and_manresas_democracies(reference):
    panel, published = (
        hx.panel(reference("bm_democracy.csv"), "unit", "year"),
        reference("bm_published_estimates.csv"),
    )

    def fit(groups, seed, unit_effects=False, **options):
        model = hx.GroupedEffects(
            "dem ~ lag_dem + lag_income", panel, groups, "common", unit_effects=unit_effects
        )
        return model.fit(seed=seed, lasso=False, **options)

    for row in published[:10].itertuples():
        found = fit(row.G, seed=row.G).estimate
        assert found.ssr.item() == pytest.approx(row.ssr, abs=0.001)
        assert_allclose(found.coef[0], [row.lag_dem, row.lag_income], atol=0.001)
    chosen = fit(range(1, 16), 0, starts=20)
    assert chosen.diagnostics["groups"] == 10
    assert_allclose(chosen.details.bic, published.bic, atol=0.0007)
    with_effects = fit(range(1, 6), 0, True, starts=30).details.ssr_by_groups
    assert_allclose(with_effects, [17.517, 12.859, 10.400, 9.221, 8.174], atol=0.001)


@pytest.mark.reference
def test_the_published_growth_figures(reference):
    import statsmodels.api as sm

    growth = reference("hdm_growth.csv")
    controls = growth.drop(columns=["Outcome", "intercept", "gdpsh465"])
    residuals, selected = [], np.zeros(controls.shape[1], dtype=bool)
    for name in ("Outcome", "gdpsh465"):
        found = hx.GroupedEffects(f"{name} ~ {' + '.join(controls)}", hx.panel(growth), 1).fit()
        residuals.append(growth[name] - controls @ found.estimate.coef.values[0])
        selected |= found.details.selected.values[0]
    assert np.polyfit(residuals[1], residuals[0], 1)[0] == pytest.approx(-0.04981, abs=5e-6)
    both = sm.OLS(growth.Outcome, growth[["gdpsh465", "intercept"]].join(controls.loc[:, selected]))
    assert both.fit().params["gdpsh465"] == pytest.approx(-0.05001, abs=5e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_post_lasso_is_hdmpys(seed):
    import hdmpy

    frame = segmented(300, 1, None, seed, 30, 1)[0]
    frame["y"] += frame.x0 * np.random.default_rng(seed).normal(size=300)
    peer = hdmpy.rlasso(frame.filter(regex="^x").to_numpy(), frame.y.to_numpy()).est["beta"]
    assert 1 < np.count_nonzero(peer) < 15
    assert_allclose(grouped(frame, 1).fit().estimate.coef[0], np.ravel(peer), atol=1e-4)


@small_groups
@pytest.mark.parametrize(
    ("slopes", "unit_effects"), [("common", False), ("group", False), ("common", True)]
)
def test_the_search_finds_the_best_of_all_groupings(slopes, unit_effects):
    frame = segmented(9, 5, 1, 3, 1, 2)[0].drop(index=[3, 12, 40])
    x = np.column_stack([pd.get_dummies(frame.t), frame.x0])

    def squares(member):
        inside = member[frame.id, None]
        own = x if slopes == "group" else x[:, :-1]
        design = np.column_stack([x, inside * own, pd.get_dummies(frame.id) * unit_effects]).astype(
            float
        )
        return np.sum((frame.y - design @ np.linalg.lstsq(design, frame.y)[0]) ** 2)

    least = min(squares(np.array([0, *rest])) for rest in itertools.product([0, 1], repeat=8))
    found = grouped(frame, 2, slopes=slopes, unit_effects=unit_effects).fit(seed=1, lasso=False)
    assert found.estimate.ssr.item() == pytest.approx(least)


@pytest.mark.parametrize("unit_effects", [False, True])
@pytest.mark.parametrize("slopes", ["group", "common"])
def test_given_the_groups_it_is_pyfixests_regression(ragged, slopes, unit_effects):
    import pyfixest as pf

    frame = ragged[0]
    found = grouped(frame, 3, slopes=slopes, unit_effects=unit_effects).fit(lasso=False, **QUICK)
    frame = frame.assign(g=found.estimate.membership.sel(unit=frame.id.values).values)
    own = frame.assign(cell=frame.g * 100 + frame.t)[(frame.g == 2) | (slopes == "common")]
    formula = f"{found.model.formula} | cell{' + id' * unit_effects}"
    peer = pf.feols(formula, own, {"CRV1": "id"}, ssc=pf.ssc(k_adj=False), fixef_rm="none")
    assert_allclose(found.estimate.coef.sel(group=2), peer.coef(), atol=1e-6)
    assert_allclose(
        found.std_error.coef.sel(group=2), peer.se(), rtol=1e-5 if slopes == "group" else 0.02
    )
    assert_array_equal(
        found.model.assign(found, found.model.data).membership, found.estimate.membership
    )


def test_groups_terms_and_their_number_are_recovered(ragged):
    frame, truth = ragged
    found = grouped(frame, range(1, 6)).fit(**QUICK)
    wrong, truth = matched(found, truth)
    assert found.diagnostics["groups"] == 3
    assert found.diagnostics["starts_at_best"] > 1
    squares = found.model.story.cube.squares(truth.coef.values, truth.time_effect.values)
    knowing = replace(
        found, estimate=found.estimate.assign_coords(membership=("unit", squares.argmin(1) + 1))
    )
    assert wrong <= matched(knowing, ragged[1])[0] + 0.02
    assert_array_equal(found.details.selected, truth.coef != 0)
    assert_array_equal(found.std_error.coef.isnull(), truth.coef == 0)
    forced = grouped(frame, 3).fit(force=["x0", "x5"], **QUICK).details.selected
    assert forced.sel(term=["x0", "x5"]).all()
    assert not forced.all()


def test_intervals_cover():
    covered = []
    for seed in range(40):
        frame, truth = segmented(120, 12, 2, seed, 5, 2)
        found = grouped(frame, 2).fit(seed=1, starts=2, rounds=0, workers=1)
        truth, (lower, upper) = matched(found, truth)[1], found.interval()
        inside = {
            name: (lower[name].values < truth[name].values)
            & (truth[name].values < upper[name].values)
            for name in lower
        }
        covered.append([inside["coef"][truth.coef != 0].mean(), inside["time_effect"].mean()])
    assert_allclose(np.mean(covered, axis=0), 0.945, atol=0.035)


def test_order_labels_units_and_workers_play_no_part(ragged, client):
    frame = ragged[0]
    other = frame.sample(frac=1, random_state=0)
    other = other.assign(id=-other.id, x0=1000 * other.x0 + 5, y=other.y / 100)
    first = grouped(frame, 3).fit(workers=1, **QUICK)
    second = grouped(other, 3).fit(workers=2, **QUICK)
    assert_array_equal(first.estimate.membership, second.estimate.membership[::-1])
    assert_allclose(
        first.estimate.coef, second.estimate.coef * [1e5, 100, 100, 100, 100, 100], atol=1e-9
    )
    xr.testing.assert_identical(first.model.fit(executor=client, **QUICK).estimate, first.estimate)
    means = frame.groupby("id").y.mean().groupby(first.estimate.membership.values).mean()
    assert means.is_monotonic_increasing


def test_the_bootstrap_keeps_each_groups_label(ragged):
    found = grouped(ragged[0], 3).fit(**QUICK)
    drawn = found.bootstrap(60, seed=1, workers=1).draws.coef
    assert abs(drawn - found.estimate.coef).max() < 0.5


def test_effects_by_group_and_the_competition_sets(kinds):
    frame, model = two_kinds(), kinds.model
    rows = frame.assign(group=kinds.estimate.membership.sel(unit=frame.household.values).values)
    slope, rise = kinds.estimate.coef.sel(term="log(price_soda)").to_series(), np.log(1.1)
    rows["cost"] = rows.expenditure * (rows.share_soda * rise + rows.group.map(slope) * rise**2 / 2)
    means = rows.groupby("group")[["share_soda", "cost"]].mean()
    assert_allclose(
        kinds.effect(hx.Elasticity("price_soda", "group")).estimate.effect,
        slope / means.share_soda - 1,
    )
    assert_allclose(
        kinds.effect(hx.EquivalentVariation("price_soda", 0.1, by="group")).estimate.effect,
        means.cost,
    )
    by_region = kinds.effect(hx.EquivalentVariation("price_soda", 0.1, by="region"))
    assert_allclose(by_region.estimate.effect, rows.groupby("region").cost.mean())
    for effect in (by_region, kinds.effect(hx.Elasticity("price_soda", "group"))):
        assert_allclose(
            numbers(effect.bootstrap(150, seed=1, workers=1)), numbers(effect), rtol=0.2
        )
    assert model.competition(kinds).relation.to_dict() == {
        (1, "price_milk"): "substitute",
        (2, "price_chips"): "complement",
    }
    with pytest.warns(hx.IdentificationWarning, match="selected in group 2.*force="):
        kinds.effect(hx.Elasticity("price_milk"))
    profile = model.profile(kinds, ["region", "expenditure"])
    assert_allclose(
        profile.loc["region"].T, pd.crosstab(rows.group, rows.region, normalize="index")
    )
    assert_allclose(profile.loc["expenditure", "mean"], rows.groupby("group").expenditure.mean())


def test_new_units_plots_and_a_file_without_units(kinds, tmp_path):
    new, model = two_kinds(seed=1), kinds.model
    found = model.assign(kinds, hx.panel(new[new.month > 3], "household", "month"))
    assert np.mean(found.membership.values == new.groupby("household").kind.first() + 1) > 0.97
    with pytest.raises(hx.DataError, match="no time effect for 9"):
        model.assign(kinds, hx.panel(new.assign(month=new.month + 1), "household", "month"))
    lines = model.plot_time_effects(kinds).axes[0].lines
    assert_allclose([line.get_ydata().mean() for line in lines], [0.2, 0.35], atol=0.01)
    assert len(model.plot_coefficients(kinds).axes[0].texts) == kinds.details.selected.sum()
    kinds.save(tmp_path / "a.nc", data=False)
    assert "unit" not in hx.load(tmp_path / "a.nc").estimate.dims


@small_groups
def test_an_empty_period_and_a_term_that_is_constant_in_a_group():
    frame = two_kinds()
    frame = frame[(frame.kind == 0) | (frame.month > 1)]
    frame = frame.assign(price_chips=frame.price_chips.where(frame.kind == 1, 1.0))
    panel = hx.panel(frame, "household", "month")
    with pytest.warns(
        hx.IdentificationWarning, match=r"log\(price_chips\) does not vary enough within group 1"
    ):
        found = hx.GroupedEffects(hx.share_formula(panel, "soda"), panel, 2).fit(
            lasso=False, **QUICK
        )
    assert np.argwhere(found.estimate.time_effect.isnull().values).tolist() == [[1, 0]]
    assert found.bootstrap(10, seed=1, workers=1).diagnostics["failed_draws"] == 0


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda x: grouped(x, 0), "whole number"),
        (lambda x: grouped(x[x.id < 3]), "3 units cannot fill 4 groups"),
        (lambda x: grouped(x.assign(x0=x.t**2)), "time effects leave no variation in x0"),
        (
            lambda x: grouped(x.assign(x0=x.id / 7), unit_effects=True),
            "unit and time effects leave no variation in x0",
        ),
        (lambda x: grouped(x.assign(x0=x.x1 - x.t)), "collinear: x0, x1"),
        (lambda x: hx.GroupedEffects("y ~ x0", hx.panel(x, "id")), "needs periods"),
        (lambda x: grouped(x).fit(force="x9"), "Cannot force 'x9'"),
        (lambda x: grouped(x, [2, 90]).fit(), "parameters for"),
        (lambda x: grouped(x, [2, 3]).sample(), "one number of groups"),
    ],
)
def test_bad_input(ragged, attempt, cause):
    with pytest.raises(hx.HicksianError, match=cause):
        attempt(ragged[0])
