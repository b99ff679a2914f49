"""From lines on receipts to a panel of shares, prices and expenditure."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..columns.periods import label
from ..errors import DataError, counted, listed, require_choice, require_column_names, require_count
from ..files.lines import PERIODS, in_periods, read_lines, usable_lines
from ..files.options import Reading, ReadOptions
from ..files.readers import Source
from ..notes import MissingPeriods, Note, SetAside
from ..warning import warn
from .hidden_prices import imputation_warnings, turnover_warnings
from .panel import panel
from .prices import IMPUTATIONS, INDICES, impute_log_prices, log_price_index, market_log_prices


def from_receipts(
    source: Source,
    household: str = "household",
    date: str = "date",
    product: str = "product",
    good: str = "good",
    quantity: str = "quantity",
    spend: str = "spend",
    period: str | None = "month",
    impute: str = "last_paid",
    min_periods: int = 6,
    *,
    price: str = "relative",
    store: str | None = None,
    peers: Sequence[str] = (),
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Build a household panel from single purchases.

    Parameters
    ----------
    source
        One row for each line of a receipt, in any form that ``panel`` takes.
    household, date, product, good, quantity, spend
        The names of the columns. A product is an item with a barcode; a good is a group of them.
    period
        "day", "week", "month", "quarter" or "year"; or None if ``date`` already numbers them.
    impute
        The price of a good that was not bought: "last_paid" (the household's last purchase, else
        as "market") or "market" (the geometric mean of the prices paid in that period).
    min_periods
        Households with purchases in fewer periods are set aside, after helping to set prices.
    price
        "relative" divides each item's unit value by its overall unit value, "level" does not, and
        "stone_lewbel" adds Lewbel's correction for the variety of the household's purchases.
    store, peers
        Narrow the market mean: first to the household's usual store, then to each of the columns
        ``peers`` in turn, from the narrowest to the widest, until someone there bought the good.
    **options
        Those of ``hx.read``, such as ``dates="day_first"``.

    Returns
    -------
    A panel with ``share``, ``price`` and ``imputed`` by ``obs`` and ``good``, and ``expenditure``.
    ``attrs["notes"]`` says what was set aside, and names any change in price that the panel misses.
    """
    require_column_names(household=household, date=date, product=product, good=good, store=store)
    require_column_names(quantity=quantity, spend=spend)
    require_choice("price", price, INDICES)
    require_choice("impute", impute, IMPUTATIONS)
    require_count("min_periods", min_periods)
    if period is not None:
        require_choice("period", period, PERIODS)
    groups = [*([store] if store else []), *([peers] if isinstance(peers, str) else peers)]
    for name in groups:
        require_column_names(peers=name)
    names = {"household": household, "period": date, "product": product, "good": good}
    names |= {"quantity": quantity, "spend": spend}
    names |= {f"peer {number}": name for number, name in enumerate(groups)}
    amounts = ("quantity", "spend")
    identifiers = [name for key, name in names.items() if key not in amounts]
    needed = ("household", "period", "product", "good")
    reading = Reading.of(identifiers, date, options)
    table = read_lines(source, reading, (quantity, spend))
    lines, set_aside = usable_lines(table, names, needed, amounts)
    if period is not None or not getattr(lines["period"].dtype, "ordered", False):
        lines["period"] = in_periods(lines["period"], date, period, reading)

    by_row = lines.groupby(["household", "period"], observed=True)
    lines["row"] = by_row.ngroup()
    rows = by_row["spend"].sum().rename("expenditure").reset_index()
    lines["good"], goods = pd.factorize(lines["good"], sort=True)
    lines["product"] = pd.factorize(lines["product"], sort=True)[0]
    peer_keys = [key for key in names if key.startswith("peer")]
    for key, name in zip(peer_keys, groups, strict=True):
        rows[key] = _usual(lines, key, "household" if name == store else "row", rows)

    paid = log_price_index(lines, price).unstack()
    market = market_log_prices(paid, rows, peer_keys)
    log_price, unpriced = impute_log_prices(paid, market, rows, impute)
    spent = lines.groupby(["row", "good"])["spend"].sum().unstack(fill_value=0.0)
    keep = (rows.groupby("household", observed=True).transform("size") >= min_periods).to_numpy()
    if not keep.any():
        raise DataError(f"No household has purchases in {min_periods} periods. Lower min_periods.")
    if not keep.all():
        rare = counted(rows["household"][~keep].nunique(), "household")
        set_aside.append(f"{rare} with purchases in fewer than {min_periods} periods")
    notes: list[Note] = [SetAside(f"Set aside {listed(set_aside)}.")] if set_aside else []
    if unpriced:
        notes.append(
            MissingPeriods(
                f"{counted(unpriced, 'price')} took the good's mean over all periods, because "
                "nobody bought it in that period."
            )
        )
    notes += imputation_warnings(paid, market, rows, impute, goods)
    if price != "level":
        notes += turnover_warnings(lines, goods)
    for note in notes:
        warn(note)

    imputed = paid.isna().to_numpy()[keep]
    notes.append(
        Note(f"{imputed.mean():.0%} of prices are imputed ({impute}), as the good was not bought.")
    )
    time = period or "period"
    table = rows.loc[keep, ["household", "period", "expenditure"]].rename(columns={"period": time})
    by_good = ("obs", "good")
    data = panel(table, unit="household", time=time, dates="numbers").assign(
        share=(by_good, spent.div(rows["expenditure"], axis="index").to_numpy()[keep]),
        price=(by_good, np.exp(log_price.to_numpy()[keep])),
        imputed=(by_good, imputed),
    )
    data = data.assign_coords(good=[label(name) for name in goods])
    return data.assign_attrs(
        price_index=price, imputation=impute, notes=" ".join([*reading.notes, *notes])
    )


def _usual(lines: pd.DataFrame, column: str, within: str, rows: pd.DataFrame) -> pd.Series:
    """For each row, the value of ``column`` at which its household, or it alone, spent most."""
    spend = lines.groupby([within, column], observed=True, as_index=False)["spend"].sum()
    # Rounding makes a tie a tie whatever the order of the sum; the first label then wins.
    total = spend.groupby(within, observed=True)["spend"].transform("sum")
    spend["spend"] = (spend["spend"] / total).round(10)
    ranked = spend.sort_values("spend", ascending=False, kind="stable")
    usual = ranked.drop_duplicates(within).set_index(within)[column]
    return usual.reindex(rows.index if within == "row" else rows[within]).set_axis(rows.index)
