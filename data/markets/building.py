"""From scanner rows to a market: unit values and shares by product, region and period."""

from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..columns.periods import label
from ..errors import (
    DataError,
    OptionError,
    counted,
    listed,
    require_choice,
    require_column_names,
    require_count,
)
from ..files.lines import PERIODS, in_periods, read_lines, usable_lines
from ..files.options import Reading, ReadOptions
from ..files.readers import Source
from ..notes import MissingPeriods, Note, SetAside
from ..panels.panel import identifier_codes, plain_variable
from ..warning import collecting_warnings, warn
from . import product_features
from .cuts import ROW_BUYERS, Recipe, in_sample
from .sales import Sales, distinct, per_product

AMOUNTS = ("price", "quantity", "expenditure")
RESERVED = ("obs", "unit", "product", "time", "region", "group", "share", "in_sample", *AMOUNTS)


def market(
    source: Source,
    product: str = "product",
    time: str = "time",
    price: str | None = None,
    quantity: str | None = None,
    expenditure: str | None = None,
    region: str | None = None,
    group: str | None = None,
    *,
    period: str | None = None,
    brand: str | None = None,
    buyer: str | None = None,
    min_buyers: int = 1,
    min_rows: int = 1,
    min_regions: int = 1,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Make a market: a row for each product, region and period with sales, along ``obs``.

    Parameters
    ----------
    source
        Sales, in any form that ``panel`` takes. Repeated rows are summed.
    product, time, region, group
        The names of columns. A group is a set of products that share a base price.
    price, quantity, expenditure
        The columns of any two. Columns with these very names need not be given.
    period
        "day", "week", "month", "quarter" or "year", to gather dates into.
    brand, buyer
        Columns from which the features ``brand_share`` and ``buyers`` are made.
    min_buyers
        Products that fewer buyers ever bought are set aside altogether.
    min_rows, min_regions
        ``in_sample`` marks the rows of products with this many rows, in the periods when this
        many regions sell them. Only they are used for estimation; indices use every row.
        Foley (2022) takes 20 buyers, 100 rows and 5 regions.
    **options
        Those of ``hx.read``, such as ``dates="day_first"``.

    Returns
    -------
    ``price`` (the unit value), ``quantity``, ``expenditure``, ``share`` (of the region's spending
    in the period), each product's features, and the other columns that repeated rows agree on.

    Examples
    --------
    >>> sales = pd.DataFrame({"product": [*"aab"], "time": 1, "price": [1, 2, 3], "quantity": 1})
    >>> hx.market(sales)["price"].values
    array([1.5, 3. ])
    """
    require_column_names(product=product, time=time, region=region, group=group, brand=brand)
    require_column_names(buyer=buyer, price=price, quantity=quantity, expenditure=expenditure)
    for name, least in {"buyers": min_buyers, "rows": min_rows, "regions": min_regions}.items():
        require_count(f"min_{name}", least)
    if period is not None:
        require_choice("period", period, PERIODS)
    if min_buyers > 1 and buyer is None:
        raise OptionError("min_buyers needs buyer=, the column that identifies a household.")
    given = {"product": product, "time": time, "region": region, "group": group, "brand": brand}
    names = {role: name for role, name in (given | {"buyer": buyer}).items() if name is not None}
    reading = Reading.of(names.values(), time, options)
    asked = dict(zip(AMOUNTS, (price, quantity, expenditure), strict=True))
    table = read_lines(source, reading, [name or key for key, name in asked.items()])
    amounts = _amounts(table, asked)
    lines, set_aside = usable_lines(table, names | amounts, names, amounts)
    if min_buyers > 1:
        lines = _often_bought(lines, min_buyers, set_aside)

    sales, row = _summed(lines, names, in_periods(lines["time"], time, period, reading))
    variables = _features(sales, lines, row, names)
    variables["in_sample"] = ("obs", in_sample(sales, min_rows, min_regions))
    kept, left_out = _other_columns(table, lines.index, row, {*variables}, names | amounts)
    data = sales.data.assign(variables | kept)
    data = data.set_coords("group") if group else data
    features = [name for name in product_features.BUILT_IN if name in variables]
    data = Recipe(0, int(min_rows), int(min_regions), features).written_on(data)

    notes: list[Note] = [SetAside(f"Set aside {listed(set_aside)}.")] if set_aside else []
    notes += filter(None, [sales.gaps()])
    if set_aside:
        every = _all_periods(table[time], time, period, reading)
        if len(lost := np.setdiff1d(every, sales.periods)):
            message = f"That leaves no sales in {listed(map(label, lost))}: check those rows."
            notes.append(MissingPeriods(message))
    for note in notes:
        warn(note)
    if left_out:
        message = f"Not kept, as repeated rows disagree or the name is taken: {listed(left_out)}."
        notes.append(Note(message))
    return data.assign_attrs(notes=" ".join([*reading.notes, *notes]))


def _amounts(table: pd.DataFrame, given: dict[str, str | None]) -> dict[str, str]:
    named = {key: name for key, name in given.items() if name is not None}
    if len(named) == len(AMOUNTS):
        raise OptionError("Give two of price=, quantity= and expenditure=: the third follows.")
    for key in AMOUNTS:
        if len(named) < 2 and key not in named and key in table and key not in named.values():
            named[key] = key
    if len(named) < 2:
        raise DataError(
            "Name two of price=, quantity= and expenditure=. "
            f"The data have: {listed(table.columns, 40)}."
        )
    return named


def _often_bought(lines: pd.DataFrame, least: int, set_aside: list[str]) -> pd.DataFrame:
    keep = lines.groupby("product", observed=True)["buyer"].transform("nunique") >= least
    if not keep.any():
        raise DataError(f"No product has {least} buyers. Lower min_buyers.")
    if not keep.all():
        rare = counted(lines["product"][~keep].nunique(), "product")
        set_aside.append(f"{rare} with fewer than {least} buyers")
    return lines[keep]


def _all_periods(column: pd.Series, name: str, period: str | None, reading: Reading) -> np.ndarray:
    """With those of the lines that were set aside."""
    with collecting_warnings():  # they have been given
        return in_periods(column.dropna().drop_duplicates(), name, period, reading)


def _numbered(
    column: pd.Series | np.ndarray, role: str, name: str
) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(column, pd.Series) and not isinstance(column.dtype, np.dtype):
        # Through the distinct values, since making Python strings of every row is slow.
        codes, levels = pd.factorize(column)
        order, labels = _numbered(plain_variable(pd.Series(levels)).values, role, name)
        return order[codes], labels
    data = xr.Dataset({role: ("obs", np.asarray(column))}, attrs={f"{role}_name": name})
    return identifier_codes(data, role)


def _summed(
    lines: pd.DataFrame, names: dict[str, str], times: np.ndarray
) -> tuple[Sales, np.ndarray]:
    """The market's rows, by product, region and time, and the row that each line went into."""
    product, products = _numbered(lines["product"], "product", names["product"])
    time, periods = _numbered(times, "time", names["time"])
    region, regions = (
        _numbered(lines["region"], "region", names["region"])
        if "region" in names
        else (np.zeros(len(lines), dtype=int), np.array(["all"]))
    )
    key, row = distinct((product * len(regions) + region) * len(periods) + time)
    product, cell = np.divmod(key, len(regions) * len(periods))
    region, time = np.divmod(cell, len(periods))
    spend = lines["expenditure"] if "expenditure" in lines else lines["price"] * lines["quantity"]
    bought = lines["quantity"] if "quantity" in lines else spend / lines["price"]
    spend = np.bincount(row, spend)
    bought = np.bincount(row, bought)
    values = {"price": spend / bought, "quantity": bought, "expenditure": spend}
    values["share"] = spend / np.bincount(cell, spend)[cell]
    coords = {"product": products[product], "time": periods[time]}
    coords |= {"region": regions[region]} if "region" in names else {}
    data = xr.Dataset(
        {name: ("obs", each) for name, each in values.items()},
        {name: ("obs", each) for name, each in coords.items()},
    )
    return Sales(data, product, time, region, products, periods, regions), row


def _features(
    sales: Sales, lines: pd.DataFrame, row: np.ndarray, names: dict[str, str]
) -> dict[str, Any]:
    found = {}
    numbers = {}
    buyers = None
    for role in {"group", "brand"} & names.keys():
        codes, labels = _numbered(lines[role], role, names[role])
        numbers[role] = per_product(codes, sales.product[row], sales.products, names[role])
        found[role] = labels[numbers[role]]
    if "buyer" in names:
        buyers = lines["buyer"].groupby(row).nunique().to_numpy()
    found = dict(sorted(found.items()))
    found |= product_features.features(sales, numbers.get("brand"), buyers)
    variables = {name: ("obs", values[sales.product]) for name, values in found.items()}
    if buyers is not None:
        variables[ROW_BUYERS] = ("obs", buyers)
    return variables


def _other_columns(
    table: pd.DataFrame, used: pd.Index, row: np.ndarray, taken: set[str], names: dict[str, str]
) -> tuple[dict[str, xr.Variable], list[str]]:
    """Those that can be carried over to the market's rows, and the names of the rest."""
    kept = {}
    left_out = []
    others = [name for name in table.columns if name not in names.values()]
    if others:
        line = np.empty(row.max() + 1, dtype=int)
        line[row] = np.arange(len(row))
    for name in others:
        column = table[name].iloc[used]
        codes = pd.factorize(column)[0]
        if name in {*RESERVED, *taken} or np.any(codes != codes[line][row]):
            left_out.append(name)
        else:
            kept[name] = plain_variable(column.iloc[line])
    return kept, left_out
