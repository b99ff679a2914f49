"""Changes in price that the receipts show, and that a panel made from them would miss."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..columns.periods import label
from ..errors import listed
from ..notes import HiddenPriceChange, Note
from .turnover import replacements

FEWEST_PURCHASES = 10
"""Of a good, before anything is said of its prices."""
STANDARD_ERRORS = 4
"""How far a finding must be from chance. Many goods and dates are tried."""


class Purchases(NamedTuple):
    """The rows in which one good was bought, by household and period."""

    household: np.ndarray
    time: np.ndarray
    log_price: np.ndarray

    def noise(self, deviation: np.ndarray) -> float:
        """The standard deviation of a household's price from one purchase to the next."""
        steps = np.diff(deviation)[np.diff(self.household) == 0]
        return float(np.sqrt(np.mean(steps**2) / 2) if len(steps) else deviation.std())


def imputation_warnings(
    paid: pd.DataFrame, among_peers: pd.DataFrame, rows: pd.DataFrame, method: str, goods: pd.Index
) -> list[Note]:
    """``paid`` and ``among_peers`` are log prices, rows by goods; the second is the market mean."""
    household = pd.factorize(rows["household"])[0]
    time = pd.factorize(rows["period"], sort=True)[0]
    stale = []
    local = []
    for number, good in enumerate(goods):
        prices = paid.iloc[:, number].to_numpy()
        bought = ~np.isnan(prices)
        if bought.sum() < FEWEST_PURCHASES or bought.mean() > 0.95:
            continue
        purchases = Purchases(household[bought], time[bought], prices[bought])
        if method == "last_paid":
            last = pd.Series(np.where(bought, time, np.nan)).groupby(household).ffill()
            priced_in = np.where(last.isna(), time, last).astype(int)
            if finding := _stale(purchases, time, priced_in):
                stale.append(f"{label(good)} ({finding})")
        elif spread := _local_change(purchases, among_peers.iloc[:, number].to_numpy()[bought]):
            local.append(f"{label(good)} (a standard deviation of {spread:.2f} in logs)")
    messages = []
    if stale:
        messages.append(
            f"The last price paid lags behind the market for {listed(stale, 5)}, so responses to "
            'price will look too small. Pass impute="market", with store= or peers= if the '
            "change is local."
        )
    if local:
        messages.append(
            f"Prices changed lastingly for some households and not for others in {listed(local, 5)}"
            ', which impute="market" averages away when the good is not bought. Pass store= or '
            "peers=, with the column that tells these households apart."
        )
    return [HiddenPriceChange(message) for message in messages]


def _stale(purchases: Purchases, time: np.ndarray, priced_in: np.ndarray) -> str | None:
    """What is lost of the market's movements when each row has the price of ``priced_in``."""
    periods = time.max() + 1
    buyers = np.bincount(purchases.time, minlength=periods)
    market = np.bincount(purchases.time, purchases.log_price, periods) / buyers.clip(1)
    seen = buyers > 0
    if seen.sum() < 2 or buyers.sum() < 2 * seen.sum():
        return None
    deviation = purchases.log_price - market[purchases.time]
    noise = purchases.noise(deviation)
    variance = deviation @ deviation / (buyers.sum() - seen.sum())
    lag = (market[time] - market[priced_in])[seen[time]]
    time = time[seen[time]]

    def after_less_before(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """For each date at which the periods can be split in two."""
        before = totals[seen].cumsum()[:-1]
        count = counts[seen].cumsum()[:-1]
        return (totals.sum() - before) / (counts.sum() - count) - before / count

    # A lasting shift, such as a tax or inflation.
    shift = after_less_before(market * buyers, buyers)
    missed = after_less_before(
        np.bincount(time, lag, periods), np.bincount(time, minlength=periods)
    )
    earlier = buyers[seen].cumsum()[:-1]
    error = np.sqrt(variance * (1 / earlier + 1 / (buyers.sum() - earlier)))
    notable = np.abs(missed) > np.clip(noise / 3, 0.005, 0.05)
    notable &= (missed * shift > 0.1 * shift**2) & (np.abs(shift) > STANDARD_ERRORS * error)
    if notable.any():
        split = np.argmax(np.abs(shift) * notable)
        return f"it misses {missed[split]:+.2f} of a shift of {shift[split]:+.2f} in log price"

    # Movements that pass, such as promotions, if they are most of the variation in prices.
    chance = 2 * variance * np.mean(1 / buyers[time])
    if lag.var() > max(noise**2, STANDARD_ERRORS * chance, 0.01**2):
        return f"it is typically {lag.std():.2f} from the period's mean log price"
    return None


def _local_change(purchases: Purchases, imputed: np.ndarray) -> float | None:
    """The spread over households of lasting changes in what they pay, against the imputed price.

    The change from a household's first purchase to its last, and that from its second to its
    last but one, share only what lasts. Their covariance is its variance.
    """
    deviation = purchases.log_price - imputed
    counts = np.bincount(purchases.household)
    last = (counts.cumsum() - 1)[counts >= 4]
    first = last - counts[counts >= 4] + 1
    if len(last) < FEWEST_PURCHASES:
        return None
    both = (deviation[last] - deviation[first]) * (deviation[last - 1] - deviation[first + 1])
    error = both.std() / np.sqrt(len(both))
    least = np.clip(purchases.noise(deviation), 0.02, 0.08) ** 2
    return (
        float(np.sqrt(both.mean())) if both.mean() > max(least, STANDARD_ERRORS * error) else None
    )


def turnover_warnings(lines: pd.DataFrame, goods: pd.Index) -> list[Note]:
    """For prices that are relative to each product's own mean."""
    sales = lines[["good", "product", "quantity", "spend"]]
    sales = sales.assign(time=pd.factorize(lines["period"], sort=True)[0])
    findings = []
    for good, own in sales.groupby("good"):
        if len(own) < FEWEST_PURCHASES:
            continue
        product = pd.factorize(own["product"])[0]
        spend = own["spend"].to_numpy()
        usual = np.log(np.bincount(product, spend) / np.bincount(product, own["quantity"]))
        for each in replacements(product, own["time"].to_numpy(), spend, usual):
            # When nearly all products are replaced, nothing else ties the periods together.
            if each.share > 0.8 or abs(each.gap) > 3 * each.noise:
                findings.append(
                    f"{label(goods[good])} ({each.share:.0%} of spending, at log prices that "
                    f"differ by {each.gap:+.2f})"
                )
                break
    if not findings:
        return []
    message = (
        f"Products were replaced by new ones in {listed(findings, 5)}. Each price is relative to "
        "the product's own mean, so the panel misses a change that comes with new products. Pass "
        'price="level" if quantities are in a common unit, or give a product and its successor '
        "one code in product=."
    )
    return [HiddenPriceChange(message)]
