"""Receipts whose imputed or relative prices would hide a change, and receipts that are fine."""

import numpy as np
import pandas as pd
import pytest

import hicksian as hx

MONTH = np.arange(12)


def receipts(log_price, noise=0.03, buying=0.3, taxed=1.0, barcode=None, sizes=1, seed=0):
    """600 households. The first ``taxed`` part of them, in town 1, face ``log_price`` by month."""
    rng = np.random.default_rng(seed)
    household, month = np.divmod(np.arange(600 * 12), 12)
    town = (household < 600 * taxed).astype(int)
    size = rng.integers(sizes, size=len(month))
    price = (1 + size) * np.exp(town * log_price[month] + rng.normal(0, noise, len(month)))
    product = size if barcode is None else size + sizes * barcode[month]
    tea = pd.DataFrame({"household": household, "date": month, "town": town, "quantity": 1.0})
    tea = tea.assign(product=product, good="tea", spend=price)
    rest = tea.assign(product=-1, good="rest", spend=20.0)
    return pd.concat([tea[rng.random(len(tea)) < buying], rest])


def rise(lines, **options):
    """In the log price of tea in town 1, from the first half of the year to the second."""
    panel = hx.from_receipts(lines, period=None, **options)
    taxed = np.isin(panel.unit, lines.household[lines.town == 1])
    log_price = np.log(panel.price.sel(good="tea").values)
    late = panel.time.values >= 6
    return log_price[taxed & late].mean() - log_price[taxed & ~late].mean()


@pytest.mark.parametrize(
    ("log_price", "noise"),
    [
        (0.18 * (MONTH >= 6), 0.15),
        (-0.05 * (MONTH >= 9), 0.02),
        (0.02 * MONTH, 0.03),
        (-0.2 * (MONTH % 3 == 1), 0.03),
        (0.2 * (abs(MONTH - 5) < 2), 0.05),
    ],
    ids=["tax", "cut", "inflation", "promotions", "passing tax"],
)
def test_the_last_price_paid_lags_and_the_remedy_works(log_price, noise):
    lines = receipts(log_price, noise)
    with pytest.warns(hx.DataWarning, match='lags behind the market for tea.*impute="market"'):
        rise(lines)
    expected = log_price[6:].mean() - log_price[:6].mean()
    assert rise(lines, impute="market") == pytest.approx(expected, abs=0.015)


def test_the_market_mean_hides_a_local_tax_and_the_remedy_works():
    lines = receipts(0.2 * (MONTH >= 6), taxed=0.3, buying=0.4)
    with pytest.warns(hx.DataWarning, match="some households and not for others in tea.*peers="):
        assert rise(lines, impute="market") < 0.15
    assert rise(lines, impute="market", peers="town") == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("sizes", [1, 8])
@pytest.mark.parametrize("barcode", [MONTH // 6, MONTH // 2, MONTH // 11])
def test_new_barcodes_hide_a_rise_and_the_remedy_works(barcode, sizes):
    log_price = 0.15 * barcode
    lines = receipts(log_price, buying=1, barcode=barcode, sizes=sizes)
    with pytest.warns(hx.DataWarning, match='replaced by new ones in tea.*price="level"'):
        assert abs(rise(lines)) < 0.01
    expected = log_price[6:].mean() - log_price[:6].mean()
    assert rise(lines, price="level") == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("impute", ["last_paid", "market"])
def test_receipts_that_hide_nothing_are_quiet(impute):
    for seed, buying in enumerate([0.02, 0.1, 0.5]):
        rise(receipts(0 * MONTH, 0.2, buying, sizes=20, seed=seed), impute=impute)
    rise(receipts(0.2 * (MONTH >= 6), buying=1), impute=impute)
    rise(receipts(0 * MONTH, barcode=MONTH // 3), impute=impute)


def test_the_example_receipts_hide_nothing(groceries):
    assert "Pass " not in groceries.attrs["notes"]


def test_the_usual_store_does_not_depend_on_the_currency():
    lines = receipts(0 * MONTH, 0.2)
    lines["store"] = np.random.default_rng(0).integers(3, size=len(lines))
    prices = [
        hx.from_receipts(each, period=None, store="store", impute="market").price
        for each in (lines, lines.assign(spend=lines.spend * 1e-12))
    ]
    np.testing.assert_allclose(*prices)


@pytest.mark.parametrize("argument", ["product", "household", "good", "spend", "store"])
def test_a_list_is_not_a_column(argument):
    with pytest.raises(hx.OptionError, match=f"{argument}= takes the name of one column"):
        hx.from_receipts(receipts(0 * MONTH), **{argument: ["good", "product"]})
