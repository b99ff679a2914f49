import warnings

import numpy as np
import pandas as pd
import pytest
from designs.shoppers import endogenous_prices
from households import model_of, numbers
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose

import hicksian as hx


def survey(rows=800, seed=0, invalid=0.0):
    rng = np.random.default_rng(seed)
    cost, freight, age, taste, noise = rng.normal(size=(5, rows))
    price = cost + 0.5 * freight + 0.3 * age + taste
    y = 2 - price + 0.2 * age + invalid * freight + (taste + noise) * np.exp(0.3 * cost)
    columns = {"y": y, "price": price, "age": age, "cost": cost, "freight": freight}
    return pd.DataFrame(columns).assign(town=np.arange(rows) % 40, w=rng.uniform(1, 3, rows))


@pytest.mark.parametrize(("cluster", "weights"), [(None, None), ("town", "w")])
def test_a_cross_section_matches_linearmodels(cluster, weights):
    frame = survey()
    model = hx.RandomSlopes("y ~ age + price", hx.panel(frame))
    options = {"weights": frame[weights]} if weights else {}
    errors = {"clusters": frame[cluster]} if cluster else {}
    kind = "clustered" if cluster else "robust"
    for instruments, right in (
        (None, "price"),
        ("price ~ cost + freight", "[price ~ cost + freight]"),
    ):
        ours = model.fit("pooled", instruments=instruments, cluster=cluster, weights=weights)
        formula = f"y ~ 1 + age + {right}"
        theirs = IV2SLS.from_formula(formula, frame, **options)
        theirs = theirs.fit(cov_type=kind, debiased=True, **errors)
        assert_allclose(numbers(ours).T, [theirs.params, theirs.std_errors])
    gmm = IVGMM.from_formula(formula, frame, weight_type=kind, **options, **errors).fit()
    found = [ours.diagnostics[f"hansen_{name}"] for name in ("j", "df", "p_value")]
    assert_allclose(found, [gmm.j_stat.stat, 1, gmm.j_stat.pval])


def test_hansens_test_needs_a_spare_instrument_and_warns_of_a_bad_one():
    model = hx.RandomSlopes("y ~ age + price", hx.panel(survey(invalid=0.5)))
    assert "hansen_j" not in model.fit("pooled", instruments="price ~ cost").diagnostics
    with pytest.warns(hx.IdentificationWarning, match="instruments disagree"):
        model.fit("pooled", instruments="price ~ cost + freight")


def test_a_cross_section_has_effects_and_names_the_method_that_suits_it():
    model = hx.RandomSlopes("y ~ age + price", hx.panel(survey()))
    fit = model.fit("pooled", instruments="price ~ cost")
    assert_allclose(numbers(fit.effect(hx.Contrast("price", change=1.0)))[0], numbers(fit)[2])
    for call in (model.fit, model.sample):
        with pytest.raises(hx.IdentificationError, match=r"cross-section use fit\('pooled'\)"):
            call()


def ridge(seed, **design):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.IdentificationWarning)
        fit = model_of(endogenous_prices(seed, **design), "y ~ x").fit(instruments="x ~ z")
    weak = [note for note in fit.notes if isinstance(note, hx.notes.WeakInstrument)]
    return fit.summary().iloc[1], weak, fit.diagnostics["unit_first_stage_f"]


def test_the_ridge_warns_of_its_first_stages_although_their_f_is_above_ten():
    row, [note], strength = ridge(0, units=20_000, strength=12)
    assert strength > 11
    assert row.estimate + 1 > 4 * row.std_error
    assert_allclose(float(note.split("about ")[1].split()[0]), row.estimate + 1, rtol=0.3)
    assert not ridge(0, units=20_000, strength=12, endogeneity=0.0)[1]
    assert not ridge(0, units=200, strength=400)[1]


@pytest.mark.long
def test_the_ridge_covers_wherever_it_does_not_warn():
    designs = [{"units": n, "strength": f} for n in (100, 2000) for f in (12, 50, 400)]
    runs = [ridge(seed, **design) for design in designs for seed in range(150)]
    silent = [row.lower < -1 < row.upper for row, weak, _ in runs if not weak]
    assert len(silent) > 250
    assert np.mean(silent) > 0.92
