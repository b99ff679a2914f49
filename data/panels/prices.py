"""Price indices from single purchases, and prices for the goods that a household did not buy."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

INDICES = ("relative", "level", "stone_lewbel")
IMPUTATIONS = ("last_paid", "market")
CELL = ["row", "good"]


def log_price_index(lines: pd.DataFrame, index: str) -> pd.Series:
    """The expenditure-weighted mean log unit value of the items in each row and good.

    ``lines`` has ``row`` (a household and period), ``good``, ``product``, ``quantity``, ``spend``.
    """
    items = lines.groupby([*CELL, "product"], as_index=False)[["quantity", "spend"]].sum()
    overall = items.groupby(["good", "product"])[["quantity", "spend"]].transform("sum")
    weight = items["spend"] / items.groupby(CELL)["spend"].transform("sum")
    log_price = np.log(items["spend"] / items["quantity"])
    if index != "level":
        # Without this, a switch from cans to crates would look like a rise in price.
        log_price -= np.log(overall["spend"] / overall["quantity"])
    if index == "stone_lewbel":
        # Lewbel (1989): prod (p / w)^w, over the same for a household with the market's shares.
        market = overall["spend"] / items.groupby("good")["spend"].transform("sum")
        entropy = -np.log(market) * items["spend"] / overall["spend"] * market
        log_price -= np.log(weight) + entropy.groupby(items["good"]).transform("sum")
    return (weight * log_price).groupby([items["row"], items["good"]]).sum()


def market_log_prices(paid: pd.DataFrame, rows: pd.DataFrame, peers: Sequence[str]) -> pd.DataFrame:
    """The mean of the period's paid log prices in the narrowest peer group that has any."""
    means = paid.groupby(rows["period"], observed=True).transform("mean")
    for peer in reversed(peers):
        narrower = paid.groupby([rows["period"], rows[peer]], observed=True).transform("mean")
        means = narrower.fillna(means)
    return means


def impute_log_prices(
    paid: pd.DataFrame, market: pd.DataFrame, rows: pd.DataFrame, method: str
) -> tuple[pd.DataFrame, int]:
    """Fill a table of log prices, rows by goods, whose rows are sorted by household and period.

    Tries the household's last purchase (``last_paid`` only), and then the ``market`` mean.
    Also returns how many prices fell back on the good's mean over all periods.
    """
    filled = paid.groupby(rows["household"]).ffill() if method == "last_paid" else paid
    filled = filled.fillna(market)
    return filled.fillna(paid.mean()), int(filled.isna().to_numpy().sum())
