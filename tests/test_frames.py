"""The frames that have broken similar libraries, put to every family."""

from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from consumers import curved
from families import CASES
from households import households, model_of, numbers
from numpy.testing import assert_allclose

import hicksian as hx

every_family = pytest.mark.parametrize("name", CASES)


def answers(name, source):
    case = CASES[name]
    fit = case.fit(case.build(source))
    return np.vstack([numbers(fit), numbers(fit.effect(case.effect))])


@cache
def clean(name):
    return answers(name, None)


def as_months(t, form="%b %Y"):
    """From November, so that neither the text's order nor the months' is that of time."""
    return pd.PeriodIndex.from_ordinals(t + 561, freq="M").strftime(form)


FORMS = {
    "shuffled, with text identifiers and periods": lambda f: f.sample(
        frac=1, random_state=0
    ).assign(id=lambda f: f.id.map("é{:05}".format), t=lambda f: as_months(f.t)),
    "categories with unused levels": lambda f: f.astype(
        {"id": pd.CategoricalDtype(range(2000, -1, -1)), "t": pd.CategoricalDtype(range(99))}
    ),
    "nullable, in a MultiIndex": lambda f: f.convert_dtypes().set_index(["id", "t"]),
    "polars, with names in capitals": lambda f: pl.from_pandas(f.rename(columns=str.upper)),
}


@every_family
@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_a_frame_changes_nothing(name, form):
    assert_allclose(answers(name, FORMS[form](CASES[name].frame())), clean(name), rtol=1e-7)


@every_family
def test_a_row_with_a_missing_value_is_as_if_it_were_not_there(name):
    case, frame = CASES[name], CASES[name].frame()
    gone = np.random.default_rng(0).random(len(frame)) < 0.05
    gone |= frame.id == 3  # a whole unit, which must not count as a cluster
    holed = frame.assign(**{case.outcome: frame[case.outcome].mask(gone)})
    holed.loc[gone, case.regressor] *= 50  # would show in any mean over all rows
    with pytest.warns(hx.DataWarning):
        found = answers(name, holed)
    with hx.data.errors.collecting_warnings():
        assert_allclose(found, answers(name, frame[~gone]), rtol=1e-7)


@every_family
@pytest.mark.parametrize("column", ["id", "t"])
def test_a_missing_identifier_is_never_a_unit_or_a_period(name, column):
    case, frame = CASES[name], CASES[name].frame().astype({column: "Int64"})
    frame.loc[[4, 9], column] = pd.NA
    if case.market is None:
        with pytest.raises(hx.DataError, match=f"{column} is missing in 2 rows"):
            case.data(frame)
    else:
        with pytest.warns(hx.DataWarning, match=f"2 lines without {column}"):
            assert case.data(frame).equals(case.data(frame.drop([4, 9])))


@pytest.mark.filterwarnings("ignore::hicksian.DataWarning")
@pytest.mark.parametrize("form", ["%Y-%m", "%Y%m", "%b %Y"])
def test_no_lag_or_difference_jumps_a_gap(form):
    def gapped(frame):
        return frame[frame.t != 3].assign(t=lambda f: as_months(f.t, form))

    frame = CASES["GroupedEffects"].frame()
    panel, formula = hx.panel(gapped(frame), "id", "t"), "share_soda ~ lag(price_soda)"
    for model in (
        hx.RandomSlopes(formula, panel),
        hx.GroupedEffects(formula, panel, 1),
        hx.SparseDemand(formula, panel),
    ):
        assert model.fit(seed=1).record.rows_used == 120 * 5
    with pytest.warns(hx.IdentificationWarning, match="not positive semidefinite"):
        moments = hx.RandomCoefficients(formula, panel).fit("moments")
    assert moments.record.rows_used == 120 * 5
    panel = hx.panel(gapped(curved(800, periods=5)), "id", "t")
    assert hx.Stayers("y ~ x", panel, 0.5).fit().diagnostics["pairs"] == 800 * 2
    case = CASES["CES"]
    assert case.build(gapped(case.frame())).fit().record.rows_used == 59 * 57
    case, frame = CASES["Translog"], CASES["Translog"].frame()
    halves = (case.build(frame[x]).fit("pooled") for x in (frame.t < 3, frame.t > 3))
    used = case.build(gapped(frame)).fit("pooled").record.rows_used
    assert used == sum(half.record.rows_used for half in halves)


@every_family
@pytest.mark.filterwarnings("ignore::hicksian.DataWarning")
def test_units_with_one_row(name):
    """They count where rows are pooled, and add nothing where changes are used."""
    case, frame = CASES[name], CASES[name].frame()
    lone = frame.groupby("id").head(1).iloc[1:21].assign(id=lambda f: f.id + 5000)
    if case.market is not None:
        lone["expenditure"] *= 1e-12  # or the others' shares would move
    before, after = (case.build(x) for x in (frame, pd.concat([frame, lone])))
    method = {"RandomSlopes": "fixed_effects", "Translog": "pooled"}.get(name)
    before, after = (x.fit(method) if method else case.fit(x) for x in (before, after))
    assert np.isfinite(after.summary()["estimate"]).all()
    if name in ("BinaryDiD", "CES", "RandomSlopes", "Stayers", "Translog"):
        shared = before.summary().index.drop("coef[Intercept]", errors="ignore")
        assert_allclose(after.summary().estimate[shared], before.summary().estimate[shared], 1e-6)
    else:
        assert after.record.units_used == before.record.units_used + 20


@every_family
def test_very_few_clusters_are_never_passed_in_silence(name):
    case, frame = CASES[name], CASES[name].frame()
    if name == "Stayers":
        frame = curved(12, periods=80)
    elif name in ("RandomCoefficients", "ShareSystem"):  # the same rows, in six units
        frame = frame.assign(id=frame.id % 6, t=lambda f: f.groupby("id").cumcount())
    else:
        frame = frame[frame.id < 12]
    try:
        with hx.data.errors.collecting_warnings() as said:
            case.fit(case.build(frame))
    except (hx.DataError, hx.IdentificationError) as error:
        said = [str(error)]
    assert any(
        word in " ".join(said)
        for word in ("With only", "fewer than", "With 12", "too little", "among stayers")
    ), said


@every_family
def test_a_regressor_that_is_constant_within_every_unit(name):
    case, frame = CASES[name], CASES[name].frame()
    frame[case.regressor] = frame.groupby("id")[case.regressor].transform("first")
    if name == "BinaryDiD":  # z need vary only between units, so outcomes must follow it
        noise = np.random.default_rng(0).normal(size=len(frame))
        frame["y"] = noise < frame.z
    if name in ("RandomSlopes", "Stayers", "Translog", "CES"):
        with pytest.raises(hx.IdentificationError, match=case.regressor):
            case.fit(case.build(frame))
    elif name == "GroupedEffects":  # the outcome ignores the new price, so the lasso drops it
        with pytest.warns(hx.IdentificationWarning, match="No term that this effect moves"):
            assert np.isfinite(answers(name, frame)[-1]).all()
    else:  # these compare units with one another
        assert np.isfinite(answers(name, frame)[-1]).all()
    if name == "GroupedEffects":
        with pytest.raises(hx.IdentificationError, match="price_soda"):
            hx.GroupedEffects("share_soda ~ price_soda", case.data(frame), unit_effects=True)


@pytest.mark.parametrize("name", ["CES", "CountDemand", "Translog"])
def test_weights_are_refused_where_they_would_be_ignored(name):
    # A family without a signature of its own for fit has its options checked by name.
    with pytest.raises(hx.OptionError if name == "CountDemand" else TypeError, match="weights"):
        CASES[name].build().fit(weights="w")


@pytest.mark.parametrize("method", ["ridge", "pooled", "fixed_effects"])
def test_weights_that_are_counts_zero_or_negative(method):
    frame = households(300, (4, 8))
    copies = frame.loc[frame.index.repeat(frame.weight)]
    copies["household"] = copies.household * 10 + copies.groupby(level=0).cumcount()
    weighted = model_of(frame).fit(method, weights="weight")
    assert_allclose(weighted.estimate.coef, model_of(copies).fit(method).estimate.coef)
    drawn = weighted.bootstrap(2000, seed=1)
    assert_allclose(drawn.std_error.coef, weighted.std_error.coef, rtol=0.08)
    assert np.all(
        abs(drawn.draws.coef.mean("draw") - weighted.estimate.coef) < 0.1 * drawn.std_error.coef
    )

    light = frame.weight == 1
    with pytest.warns(hx.DataWarning, match="weight is zero"):
        zeroed = model_of(frame.assign(weight=frame.weight.mask(light, 0))).fit(
            method, weights="weight"
        )
    without = model_of(frame[~light]).fit(method, weights="weight")
    assert_allclose(*(numbers(x.bootstrap(50, seed=1)) for x in (zeroed, without)))
    with pytest.raises(hx.DataError, match="negative"):
        model_of(frame.assign(weight=frame.weight - 2)).fit(method, weights="weight")


def test_a_unit_or_product_that_was_not_in_the_sample():
    case, frame = CASES["GroupedEffects"], CASES["GroupedEffects"].frame()
    model = case.build(frame)
    fit, strangers = (
        case.fit(model),
        frame[frame.id < 9].assign(id=lambda f: f.id.map("new {}".format)),
    )
    assert_allclose(model.assign(fit, case.data(strangers)).membership, fit.estimate.membership[:9])
    with pytest.raises(hx.DataError, match="no time effect for 99"):
        model.assign(fit, case.data(strangers.replace({"t": {8: 99}})))

    case, frame = CASES["Translog"], CASES["Translog"].frame()
    model = case.build(frame)
    fit, known = model.fit("pooled"), frame.groupby("id").popularity.first()
    new = pd.DataFrame({"Product": ["new"], "Popularity": known.median()})
    assert model.predict(fit, new).estimate.semi_elasticity.sel(product="new") == pytest.approx(
        fit.estimate.semi_elasticity[0].item()
    )
    with pytest.raises(hx.OptionError, match=r"no value for 1 product \(777\)"):
        hx.price_index(
            case.data(frame.replace({"id": {5: 777}})), "gsa_translog", semi_elasticity=fit
        )
    with pytest.raises(KeyError):
        model_of(households()).fit().by_unit().sel(unit=777)


@every_family
def test_dates_accents_and_a_stacked_index_are_saved_whole(name, tmp_path):
    case = CASES[name]
    frame = case.frame().assign(
        id=lambda f: f.id.map("Zoë/{} 東".format), t=lambda f: as_months(f.t)
    )
    if case.market is None:
        frame = frame.set_index(["id", "t"]).to_xarray().stack(obs=["id", "t"]).dropna("obs")
    result = case.fit(case.build(frame))
    result.save(tmp_path / "a.nc")
    loaded = hx.load(tmp_path / "a.nc")
    assert loaded.record == result.record
    xr.testing.assert_identical(loaded.to_datatree(), result.to_datatree())
    xr.testing.assert_identical(loaded.model.data, result.model.data)
    assert loaded.model.data.time.dtype.kind == "M"
    assert_allclose(numbers(loaded.effect(case.effect)), numbers(result.effect(case.effect)))


def test_one_column_cannot_be_two_regressors(frame):
    with pytest.raises(hx.DataError, match="no column 'Price_Soda'"):
        model_of(frame, "share_soda ~ log(price_soda) + I(log(Price_Soda) ** 2)")
    fit = model_of(frame, "share_soda ~ log(Price_Soda)").fit()
    assert fit.notes == ("Read the column 'price_soda' as Price_Soda.",)
