import numpy as np
import pandas as pd
import pytest
import xarray as xr
from designs.markets import scanner
from numpy.testing import assert_allclose

import hicksian as hx

COLUMNS = ["product", "time", "region", "price", "quantity", "brand", "buyer"]
LINES = pd.DataFrame(
    [
        ("a", 1, "N", 2.0, 1, "x", 1),
        ("a", 1, "N", 1.0, 2, "x", 2),
        ("b", 1, "N", 4.0, 3, "x", 1),
        ("a", 1, "S", 2.0, 2, "x", 3),
        ("a", 2, "N", 3.2, 5, "x", 1),
        ("c", 2, "N", 1.0, 4, "y", 1),
        ("b", 3, "S", 9.0, 1, "x", 3),
        ("c", 3, "S", 1.0, 1, "y", 1),
    ],
    columns=COLUMNS,
)


def small(frame=LINES, **options):
    return hx.market(frame, region="region", brand="brand", buyer="buyer", **options)


def test_unit_values_shares_and_features_by_hand():
    table = small().to_dataframe().set_index(["product", "region", "time"])
    first = table.loc["a", "N", 1]
    assert (first.price, first.quantity, first.share) == pytest.approx((4 / 3, 3, 0.25))
    assert_allclose(table.groupby(["region", "time"]).share.sum(), 1)
    products = table.groupby("product").first()
    assert_allclose(products.median_share, [0.8, 0.825, 0.15])
    assert_allclose(products.national_share, [0.6, 0.75, 0.15])
    assert_allclose(products.deflated_price, [1.6, 4.25, 0.5])  # the level doubles, then stays
    assert_allclose(products.brand_share, [0.9, 0.9, 0.15])
    assert_allclose(products.buyers, [1, 1, 1])


def test_any_two_amounts_any_order_and_any_format_give_one_market(tmp_path):
    spent = LINES.assign(expenditure=LINES.price * LINES.quantity)
    LINES.to_csv(tmp_path / "a.csv", index=False)
    small().to_netcdf(tmp_path / "a.nc")
    for source in (
        spent.drop(columns="price"),
        spent.drop(columns="quantity"),
        LINES[::-1],
        tmp_path / "a.csv",
    ):
        xr.testing.assert_allclose(small(source), small())
    again = hx.market(tmp_path / "a.nc", region="region")
    xr.testing.assert_allclose(again.share, small().share)


def test_the_filters():
    with pytest.warns(hx.DataWarning, match="1 product with fewer than 2 buyers"):
        assert set(small(min_buyers=2)["product"].values) == {"a", "b"}
    assert small(min_rows=3).in_sample.values.tolist() == [True] * 3 + [False] * 4
    assert small(min_regions=2).in_sample.values.tolist() == [True, False, True] + [False] * 4


def test_periods_are_in_order_of_time_not_of_text():
    for times in (["9", "10", "11"], ["2017-09-30", "2017-10-31", "2017-11-30"]):
        found = small(LINES.assign(time=np.array(times)[LINES.time - 1]))
        assert_allclose(hx.price_index(found, "jevons")["index"], [1, 2, 2])
    days = pd.to_datetime("2017-01-03") + pd.to_timedelta(31 * LINES.time + LINES.index, "D")
    assert len(np.unique(small(LINES.assign(time=days), period="month").time)) == 3


def test_other_columns_are_kept_where_they_have_one_value():
    found = small(LINES.assign(size=LINES["product"].map({"a": 1, "b": 2, "c": 3}), till=range(8)))
    assert found["size"].values.tolist() == [1, 1, 1, 2, 2, 3, 3]
    assert "till" not in found
    assert "till" in found.notes


def test_periods_without_sales_are_named():
    frame = scanner(10, 2, 5)
    with pytest.warns(hx.DataWarning, match="without sales between 1 and 3.*longer period="):
        hx.market(frame[frame.time != 2])
    with pytest.warns(hx.DataWarning) as caught:
        hx.market(frame.assign(price=frame.price.where(frame.time != 4, 0)))
    assert "without positive price" in str(caught[0].message)
    assert "no sales in 4" in str(caught[1].message)
    whole = hx.market(frame, region="region")
    for use in (hx.price_index, hx.Translog):
        with pytest.warns(hx.DataWarning, match="between 1 and 3"):
            use(whole.where(whole.time != 2, drop=True))


@pytest.mark.parametrize(
    ("frame", "options", "cause"),
    [
        (LINES.drop(columns="quantity"), {}, "Name two of"),
        (
            LINES,
            {"price": "price", "quantity": "quantity", "expenditure": "buyer"},
            "third follows",
        ),
        (LINES, {"group": "region"}, "region must be the same.*3 products .a, b, c."),
        (LINES.assign(price="2,50"), {}, "price is not a number"),
        (LINES.assign(time="spring"), {}, "order in time is unknown"),
        (LINES, {"product": "upc"}, "no column 'upc'"),
        (LINES, {"min_buyers": 3}, "needs buyer="),
    ],
)
def test_bad_input(frame, options, cause):
    with pytest.raises(hx.HicksianError, match=cause):
        hx.market(frame, **options)


def test_cereal():
    with pytest.warns(hx.DataWarning, match="without positive"):
        market = hx.datasets.cereal()
    lines = hx.datasets.receipts().query("good == 'cereal' and quantity > 0 and spend > 0")
    assert market.expenditure.sum().item() == pytest.approx(lines.spend.sum())
    assert [len(np.unique(market[name])) for name in ("region", "time")] == [4, 12]
    assert {"brand_share", "buyers", "private_label"} <= set(market)
