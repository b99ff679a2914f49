import gc
import weakref

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from designs.shoppers import DESIGNS
from households import FORMULA, households, model_of, numbers
from numpy.testing import assert_allclose, assert_array_equal

import hicksian as hx
from hicksian.data.formulas.design import Design

EFFECTS = [
    hx.Elasticity("price_soda"),
    hx.Elasticity("price_soda", by="region"),
    hx.Contrast("price_soda", rise=0.1, by="season"),
    hx.DeadweightLoss("price_soda", 0.1, None, "normal_goods", hx.Quantiles("expenditure")),
]


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr("hicksian.data.out_of_core.partitions.CELLS_A_BLOCK", 3000)


@pytest.fixture
def frame():
    frame = households(200)
    frame["season"] = pd.Categorical(
        np.where(frame.month % 2, "winter", "summer"), ["winter", "summer"]
    )
    frame.loc[frame.household > 150, "region"] = "east"  # a level that most blocks never see
    frame.loc[frame.household < 30, "region"] = None
    return frame


def in_folder(frame, folder):
    """Rows shuffled over files, so that nearly every unit spans several."""
    folder.mkdir()
    shuffled = frame.sample(frac=1, random_state=0)
    for part in range(7):
        shuffled.iloc[part::7].to_parquet(folder / f"{part}.parquet", row_group_size=60)
    return folder


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": "auto", "weights": "weight"},
        {"weights": "weight", "penalty": 0.5, "penalty_form": "per_row"},
        {"penalty": 0, "debias": False},
        {"method": "pooled", "weights": "weight"},
        {"method": "fixed_effects"},
        {"method": "mean_group"},
    ],
)
@pytest.mark.filterwarnings("ignore:Left out", "ignore:Group")
def test_fits_and_effects_equal_those_in_memory(frame, tmp_path, options):
    model = model_of(in_folder(frame, tmp_path / "panel"))
    assert len(model.data._blocks) > 4
    found, expected = model.fit(**options), model_of(frame).fit(**options)
    assert_allclose(found.details.covariance, expected.details.covariance, rtol=1e-8)
    for effect in (None, *EFFECTS):
        mine, theirs = (each.effect(effect) if effect else each for each in (found, expected))
        pd.testing.assert_frame_equal(mine.summary(), theirs.summary(), rtol=1e-9, atol=1e-13)
        assert mine.record == theirs.record
    draws = [each.bootstrap(20, "multiplier", seed=1).draws.coef for each in (found, expected)]
    assert_allclose(*draws, rtol=1e-8)


def test_every_layout_and_place_gives_identical_numbers(frame, tmp_path, client):
    frame["household"] = frame.household.map("h{:03}".format)
    frame.to_parquet(tmp_path / "by_month", partition_cols=["month"])
    lazy = dd.from_pandas(frame.sample(frac=1, random_state=1), npartitions=5, sort=False)
    sources = [
        (in_folder(frame, tmp_path / "shuffled"), None),
        (tmp_path / "by_month", None),
        (tmp_path / "by_month", client),
        (lazy, None),
        (lazy, client),
        (dd.from_pandas(frame.set_index("household"), npartitions=3), None),
    ]
    fits = [model_of(source, executor=executor).fit() for source, executor in sources]
    for fit in fits:
        assert_array_equal(numbers(fit), numbers(fits[0]))
        assert_array_equal(numbers(fit.effect(EFFECTS[-1])), numbers(fits[0].effect(EFFECTS[-1])))
    assert_allclose(numbers(fits[0]), numbers(model_of(frame).fit()), rtol=1e-10)


def test_categories_lags_and_dropped_rows_are_those_of_the_whole(frame, tmp_path):
    frame = frame[(frame.household > 60) | (frame.month % 2 == 0)].copy()  # no lag exists there
    frame.loc[frame.index[-50:], "price_milk"] = np.nan
    formula = FORMULA + " + lag(cost) + C(weight):freight + region + season"
    with pytest.warns(hx.DataWarning) as caught:
        found = model_of(in_folder(frame, tmp_path / "panel"), formula).fit("pooled")
    with pytest.warns(hx.DataWarning):
        expected = model_of(frame, formula).fit("pooled")
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), rtol=1e-8)
    assert found.record.rows_dropped == expected.record.rows_dropped
    assert "Dropped 50 rows where price_milk is missing." in [str(w.message) for w in caught]


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda f: pd.concat([f, f.iloc[[500]]]), FORMULA, "Duplicate household and month"),
        (
            lambda f: f.assign(household=f.household.mask(f.index == 9)),
            FORMULA,
            "household is missing in 1 row",
        ),
        (
            lambda f: f.assign(price_soda=f.price_soda.mask(f.index == 900, 0)),
            FORMULA,
            "price_soda <= 0",
        ),
        (lambda f: f, FORMULA + " + income", "no column 'income'"),
        (lambda f: f, FORMULA + " + log(price_soda * price_milk)", "collinear"),
        (lambda f: f, FORMULA + " + weight", "weight is constant within every unit"),
        (lambda f: f, "share_soda ~ center(cost)", "may depend on all rows at once"),
    ],
)
def test_faults_are_named(frame, tmp_path, change, formula, message):
    with pytest.raises(hx.HicksianError, match=message):
        model_of(in_folder(change(frame), tmp_path / "panel"), formula).fit()


def test_files_that_differ_in_types_or_are_empty(frame, tmp_path):
    frame["kids"] = (frame.weight > 1).astype("boolean").mask(frame.household > 170)
    folder = in_folder(frame[frame.household > 50], tmp_path / "panel")
    frame[frame.household <= 50].astype({"season": str}).to_parquet(folder / "8.parquet")
    frame.iloc[:0].to_parquet(folder / "9.parquet")
    effect = hx.Elasticity("price_soda", by="kids")
    found, expected = (model_of(source).fit().effect(effect) for source in (folder, frame))
    pd.testing.assert_frame_equal(found.summary(), expected.summary(), rtol=1e-9)


def test_numbers_that_may_be_categories_need_a_choice(frame, tmp_path):
    """Only where the files do not record which; test_partitioned_sources has those that do."""
    for weight, rows in frame.groupby("weight"):
        (tmp_path / f"weight={weight}").mkdir()
        rows.drop(columns="weight").to_parquet(tmp_path / f"weight={weight}" / "0.parquet")
    with pytest.raises(hx.FormulaError, match=r"or C\(weight\) for dummies"):
        model_of(tmp_path, FORMULA + " + weight")


def test_what_needs_memory_says_so_and_load_gives_it(frame, tmp_path):
    panel = hx.panel(in_folder(frame, tmp_path / "panel"), "household", "month")
    model = hx.RandomSlopes(hx.share_formula(panel, "soda"), panel)
    result = model.fit()
    for call in (
        model.sample,
        model.simulate,
        model.penalty_path,
        result.bootstrap,
        result.by_unit,
        lambda: model.fit("swamy"),
        lambda: model.fit(penalty="empirical_bayes"),
        lambda: hx.weak_axiom(panel),
    ):
        with pytest.raises(hx.HicksianError, match="needs the panel in memory"):
            call()
    assert_allclose(numbers(hx.RandomSlopes(FORMULA, panel.load()).fit()), numbers(result))
    with pytest.warns(hx.DataWarning, match="is not saved"):
        result.save(tmp_path / "a.nc")
    assert_array_equal(numbers(hx.load(tmp_path / "a.nc")), numbers(result))


def test_the_scratch_copy_goes_with_the_panel(frame, tmp_path):
    (tmp_path / "scratch").mkdir()
    panel = hx.panel(
        in_folder(frame, tmp_path / "panel"), "household", "month", scratch=tmp_path / "scratch"
    )
    result = hx.RandomSlopes(FORMULA, panel).fit()
    del panel
    gc.collect()
    assert result.effect(EFFECTS[0]).record.rows_used == len(frame)
    del result
    gc.collect()
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.filterwarnings("ignore:Group")
def test_no_block_stays_in_memory(frame, tmp_path, monkeypatch):
    model, seen, alive = model_of(in_folder(frame, tmp_path / "panel")), [], []
    design_on = Design.on

    def watched(design, data):
        block = design_on(design, data)
        seen.append(weakref.ref(block))
        alive.append(sum(each() is not None for each in seen))
        return block

    monkeypatch.setattr("hicksian.inference.running.parallel.available_cores", lambda: 1)
    monkeypatch.setattr(Design, "on", watched)
    fit = model.fit()
    for effect in EFFECTS:
        fit.effect(effect)
    assert max(alive) == 1


@pytest.mark.parametrize("name", ["related", "fifteen prices"])
def test_related_slopes_get_the_same_warning_and_the_same_remedy(name, tmp_path):
    design = DESIGNS[name]
    frame = design.frame(0, 300)
    models = [model_of(x, design.formula) for x in (frame, in_folder(frame, tmp_path / "panel"))]
    assert_allclose(*(numbers(model.fit(penalty="auto")) for model in models), rtol=1e-9)
    with pytest.warns(hx.IdentificationWarning, match="related to how much"):
        notes = [model.fit().notes for model in models]
    assert notes[0] == notes[1]
