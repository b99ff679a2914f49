"""``hicksian index``: price indices from a file of sales."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer
import xarray as xr

import hicksian as hx
from hicksian import reading
from hicksian.console import console, number_or_name, remark_on, reporting_mistakes
from hicksian.data.columns.periods import label
from hicksian.data.errors import require_choice
from hicksian.inference.results.tables import to_csv
from hicksian.models.indices.index import METHODS, TAKES

Amount = Annotated[str | None, typer.Option(help="Its column. Give two of the three amounts.")]


def index(
    file: reading.File,
    product: Annotated[str, typer.Option(help="The column that identifies a product.")] = "product",
    time: Annotated[str, typer.Option(help="The column of periods or dates.")] = "time",
    price: Amount = None,
    quantity: Amount = None,
    expenditure: Amount = None,
    region: Annotated[str | None, typer.Option(help="The column of regions or stores.")] = None,
    group: Annotated[str | None, typer.Option(help="The column of groups of products.")] = None,
    period: Annotated[
        str | None, typer.Option(help="Gather dates by week, month and so on.")
    ] = None,
    method: Annotated[
        list[str] | None, typer.Option(help=f"Repeat it for several: {', '.join(METHODS)}.")
    ] = None,
    chain: Annotated[bool, typer.Option("--chain/--fixed-base", help="The base.")] = True,
    sigma: Annotated[float | None, typer.Option(help="The elasticity of substitution.")] = None,
    semi_elasticity: Annotated[
        str | None, typer.Option(help="A number; or forest, pooled or posterior to estimate it.")
    ] = None,
    floor: Annotated[float | None, typer.Option(help="The least semi-elasticity allowed.")] = None,
    window: Annotated[int | None, typer.Option(help="The periods in a GEKS window.")] = None,
    seed: Annotated[int, typer.Option(help="For the forest and the posterior.")] = 1,
    output: Annotated[Path | None, typer.Option(help="A CSV file for the table.")] = None,
    dates: reading.Dates = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    header: reading.Header = None,
    missing: reading.Missing = None,
    separator: reading.Separator = None,
    sheet: reading.Sheet = None,
    not_missing: reading.NotMissing = None,
) -> None:
    """Compute price indices from rows of sales, with or without entry and exit.

    By default: Törnqvist, and the index that --sigma or --semi-elasticity makes possible.
    """
    defaults = ["tornqvist"]
    if sigma is not None:
        defaults.append("feenstra")
    if semi_elasticity:
        defaults.append("gsa_translog")
    methods = method or defaults
    given: dict[str, Any] = {
        "sigma": sigma,
        "semi_elasticity": semi_elasticity,
        "floor": floor,
        "window": window,
    }
    with reporting_mistakes() as notes:
        for name in methods:
            require_choice("method", name, METHODS)
        options = {name: _options(name, given) for name in methods}
        for name, value in given.items():
            if value is not None and not any(name in each for each in options.values()):
                raise hx.OptionError(f"None of these methods uses --{name.replace('_', '-')}.")
        if output is not None and output.resolve() == file.resolve():
            raise hx.OptionError("--output would replace the file of sales. Name another.")
        market = hx.market(
            file,
            product,
            time,
            price,
            quantity,
            expenditure,
            region,
            group,
            period=period,
            dates=dates,
            decimal=decimal,
            encoding=encoding,
            header=header,
            missing=reading.missing_codes(missing),
            not_missing=not_missing,
            separator=separator,
            sheet=sheet,
        )
        if semi_elasticity is not None:
            given["semi_elasticity"] = _semi_elasticity(market, semi_elasticity, seed)
        columns = {}
        for name in methods:
            found = hx.price_index(market, name, chain, **_options(name, given))
            columns[name] = found["index"].values
            columns |= {
                f"{name}_{end}": found[end].values for end in ("lower", "upper") if end in found
            }
        table = pd.DataFrame(columns, pd.Index(_periods(found["time"]), name="time"))
        if output is not None:
            to_csv(table, output)
    out = console()
    out.print(
        table.reset_index().to_string(index=False, float_format="{:.4f}".format), soft_wrap=True
    )
    remark_on(market, notes)


def _options(method: str, given: dict[str, Any]) -> dict[str, Any]:
    """The floor is for semi-elasticities: one sigma needs none."""
    taken = {name: given[name] for name in TAKES.get(method, ()) if given.get(name) is not None}
    return {name: x for name, x in taken.items() if name != "floor" or "semi_elasticity" in taken}


def _periods(time: xr.DataArray) -> list[str]:
    """Among days, the first of a month is not a month."""
    if time.dtype.kind == "M" and (time.dt.day > 1).any():
        return list(time.to_index().astype(str))
    return [label(value) for value in time.values]


def _semi_elasticity(market: xr.Dataset, text: str, seed: int) -> float | hx.Result:
    if isinstance(value := number_or_name(text), float):
        return value
    require_choice("--semi-elasticity, unless a number", value, ("forest", "pooled", "posterior"))
    model = hx.Translog(market)
    return model.sample(seed=seed) if value == "posterior" else model.fit(value, seed)
