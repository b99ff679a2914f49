"""What must not matter to an index, Translog or CES: when rows are picked, and units."""

import numpy as np
import pytest
import xarray as xr
from designs.markets import scanner
from numpy.testing import assert_allclose

import hicksian as hx
from hicksian.data.warning import collecting_warnings

OPTIONS = {"region": "region", "group": "group", "brand": "brand", "buyer": "buyer"}
FILTERS = {"min_rows": 14, "min_regions": 3}


@pytest.fixture(scope="module")
def lines():
    frame = scanner(90, 5, 6).sample(frac=1.8, replace=True, random_state=0)
    product = frame["product"]
    frame = frame.assign(group=np.where(product % 2, "tea", "coffee"), brand=product % 7)
    return frame.assign(buyer=np.arange(len(frame)) % 50, own=product % 3 == 0)


def answers(market):
    with collecting_warnings():
        model = hx.Translog(market)
        forest = model.fit(seed=1, trees=100)
        pooled = model.fit("pooled")
        fits = [forest, pooled, model.predict(forest, market)]
        fits += [pooled.effect(hx.Elasticity("price", by="own"))]
        fits += [hx.CES(market, by="own").fit(each) for each in ("broda_weinstein", "iv")]
        indices = [
            hx.price_index(market, "gsa_translog", semi_elasticity=pooled),
            hx.price_index(market, "feenstra", sigma=3),
            hx.price_index(market, "geks"),
        ]
    return [*(each.estimate for each in fits), *(each.std_error for each in fits), *indices]


@pytest.mark.parametrize(
    "chosen",
    [
        lambda rows: rows["group"] == "tea",
        lambda rows: rows["region"] > 0,
        lambda rows: rows["time"] > 1,
        lambda rows: rows["product"] % 5 > 0,
    ],
    ids=["group", "region", "period", "product"],
)
def test_a_cut_market_equals_one_built_from_its_rows(lines, chosen):
    whole = hx.market(lines, **OPTIONS, **FILTERS)
    built = hx.market(lines[chosen(lines)], **OPTIONS, **FILTERS)
    cut = whole.where(chosen(whole), drop=True)
    xr.testing.assert_allclose(hx.Translog(cut).data, hx.Translog(built).data)
    expected = answers(built)
    for market in (cut, whole.isel(obs=np.flatnonzero(chosen(whole))[::-1])):
        for found, right in zip(answers(market), expected, strict=True):
            xr.testing.assert_allclose(found, right, rtol=1e-7)


def test_sel_and_lost_attributes(lines):
    whole = hx.market(lines, **OPTIONS)
    expected = hx.Translog(hx.market(lines[lines.group == "tea"], **OPTIONS)).fit("pooled")
    for cut in (
        whole.set_xindex("group").sel(group="tea"),
        whole.set_index(obs=["group", "product", "region", "time"]).sel(group="tea"),
        whole.where(whole.group == "tea", drop=True).drop_attrs(),
    ):
        xr.testing.assert_allclose(hx.Translog(cut).fit("pooled").estimate, expected.estimate)


def test_folds_and_predictions_keep_the_shares_of_the_whole_market(lines):
    model = hx.Translog(hx.market(lines, **OPTIONS))
    rows = model.data["product"].values < 45
    assert_allclose(model.story.on_part(rows).data.share, model.data.share[rows])
    with collecting_warnings():
        fit = model.fit(seed=1, trees=100)
        found = model.predict(fit, model.data.isel(obs=rows)).estimate
    xr.testing.assert_allclose(found, fit.estimate.isel(product=slice(45)))


def test_the_units_of_prices_and_quantities_play_no_part(lines):
    # In small groups, many of a tree's nodes have only two products that share a cell.
    lines = lines.assign(group=lines["product"] % 12)
    expected = answers(hx.market(lines, **OPTIONS))
    for price, money in ((1e-9 / 3, 1e7), (1e11, 1e-6)):
        other = lines.assign(price=price * lines.price, expenditure=money * lines.expenditure)
        for found, right in zip(answers(hx.market(other, **OPTIONS)), expected, strict=True):
            xr.testing.assert_allclose(found, right, rtol=1e-6)


@pytest.mark.parametrize("argument", ["product", "time", "region", "group", "price"])
def test_a_list_is_not_a_column(lines, argument):
    with pytest.raises(hx.OptionError, match=f"{argument}= takes the name of one column"):
        hx.market(lines, **{argument: ["brand", "product"]})
