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


def impute_log_prices(
    paid: pd.DataFrame, rows: pd.DataFrame, method: str, peers: Sequence[str]
) -> tuple[pd.DataFrame, int]:
    """Fill a table of log prices, rows by goods, whose rows are sorted by household and period.

    Tries the household's last purchase (``last_paid`` only), then the period's mean in each peer
    group in turn, then the period's mean over everyone. Means use only prices that were paid.
    Also returns how many prices fell back on the good's mean over all periods.
    """
    filled = paid.groupby(rows["household"]).ffill() if method == "last_paid" else paid
    for keys in (*([rows["period"], rows[peer]] for peer in peers), [rows["period"]]):
        filled = filled.fillna(paid.groupby(keys, observed=True).transform("mean"))
    return filled.fillna(paid.mean()), int(filled.isna().to_numpy().sum())
