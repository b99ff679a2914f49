"""The ``hicksian`` command."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
import xarray as xr
from rich import box
from rich.table import Table
from rich.text import Text

import hicksian as hx
from hicksian import reading
from hicksian.analysis import GROUPS, WelfareAnalysis, analyse, in_columns, prepare_folder
from hicksian.console import complain, console, number_or_name, remark_on, reporting_mistakes
from hicksian.index_command import index

app = typer.Typer(
    help="What does a price change cost consumers when consumers differ?",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Good = Annotated[str, typer.Option(help="The good whose price changes.")]
Rise = Annotated[float, typer.Option(help="The change as a proportion: 0.10 is a rise of 10%.")]
Output = Annotated[Path, typer.Option(help="The folder for the report and the saved results.")]
Penalty = Annotated[
    str, typer.Option(help="Of the ridge beside the automatic one: a number, or empirical_bayes.")
]
Degree = Annotated[int, typer.Option(help="Of the polynomials in own price and expenditure.")]
Draws = Annotated[
    int, typer.Option(help="For the bootstrap, and for each of two posterior chains.")
]
Seed = Annotated[int, typer.Option(help="For the bootstrap and the posterior.")]
Data = Annotated[bool, typer.Option(help="Keep the panel in the saved results, for later effects.")]


@app.command()
def demo(
    good: Good = "soda",
    rise: Rise = 0.10,
    output: Output = Path("hicksian-demo"),
    penalty: Penalty = "0.05",
    degree: Degree = 1,
    draws: Draws = 999,
    seed: Seed = 1,
    data: Data = True,
) -> None:
    """Analyse a year of real grocery receipts (The Complete Journey, by 84.51°)."""
    settings = {"degree": degree, "draws": draws, "seed": seed}
    _run(hx.datasets.groceries, good, rise, output, penalty, data, settings)


@app.command()
def welfare(
    file: reading.File,
    good: Good,
    unit: Annotated[
        str, typer.Option(help="The column that identifies a household.")
    ] = "household",
    time: Annotated[str, typer.Option(help="The column that identifies a period.")] = "month",
    rise: Rise = 0.10,
    other: Annotated[
        list[str] | None,
        typer.Option(help="A good whose price is held fixed; repeat it. By default, all."),
    ] = None,
    output: Output = Path("hicksian-welfare"),
    penalty: Penalty = "0.05",
    degree: Degree = 1,
    draws: Draws = 999,
    seed: Seed = 1,
    data: Data = True,
    instrument: Annotated[
        str | None,
        typer.Option(help="A column, such as income, that instruments expenditure in the Lasso."),
    ] = None,
    dates: reading.Dates = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    header: reading.Header = None,
    missing: reading.Missing = None,
    separator: reading.Separator = None,
    sheet: reading.Sheet = None,
    not_missing: reading.NotMissing = None,
) -> None:
    """Analyse your own panel.

    It needs a row for each household and period, with share_GOOD, expenditure, and a column
    price_... for that good and for every other price that should be held fixed.
    """
    settings = {
        "degree": degree,
        "draws": draws,
        "seed": seed,
        "others": other or None,
        "instrument": instrument,
    }

    def read() -> xr.Dataset:
        panel = hx.panel(
            file,
            unit,
            time,
            dates=dates,
            decimal=decimal,
            encoding=encoding,
            header=header,
            missing=reading.missing_codes(missing),
            not_missing=not_missing,
            separator=separator,
            sheet=sheet,
        )
        return panel if isinstance(panel, xr.Dataset) else panel.load()

    _run(read, good, rise, output, penalty, data, settings)


app.command()(index)


def _run(
    read: Callable[[], xr.Dataset],
    good: str,
    rise: float,
    output: Path,
    penalty: str,
    data: bool,
    settings: dict[str, Any],
) -> None:
    from hicksian import report

    with reporting_mistakes() as notes, console(stderr=True).status("Reading the data") as status:
        chosen = number_or_name(penalty)
        analysis = analyse(read(), good, rise, penalty=chosen, announce=status.update, **settings)
        status.update("Writing the report")
        prepare_folder(output)
        analysis.save(output, data)
        report.write(analysis, output / "report.html")
    out = console()
    out.print(analysis.question, style="bold")
    out.print(_table(analysis))
    out.print(analysis.key, style="dim")
    out.print(f"\n{report.answer(analysis)}\n")
    record = analysis.results["ridge"].record
    out.print(
        f"Fitted to {record.rows_used:,} rows of {record.units_used:,} units: {record.description}"
    )
    if "source" in analysis.model.data.attrs:
        out.print(f"Data: {analysis.model.data.attrs['source']}.")
    out.print(
        f"Report: {output / 'report.html'}, with the saved results beside it.", soft_wrap=True
    )
    remark_on(analysis.model.data, notes)


def _table(analysis: WelfareAnalysis) -> Table:
    """Estimators run down the page, so that it fits 80 columns."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column(overflow="fold")
    for group in GROUPS.values():
        table.add_column(group, justify="right", overflow="fold")
    cells = in_columns(analysis.table())
    for quantity in dict.fromkeys(quantity for quantity, _ in cells):
        table.add_section()
        table.add_row(quantity.replace(", ", ",\n"), style="bold")
        for number, name in enumerate(analysis.estimators):
            row = (cells[quantity, group][number] for group in GROUPS.values())
            table.add_row(f"  {name}", *(Text.assemble(x, " ", (error, "dim")) for x, error in row))
    return table


def main() -> None:
    import matplotlib

    matplotlib.use("agg")  # the report needs no window, and a server has none
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        sys.exit(app(standalone_mode=False))
    except typer.Abort:
        sys.exit(130)
    except Exception as error:
        # Typer would draw a box of several lines, and does not export its class of mistakes.
        if not hasattr(error, "format_message"):
            raise
        if message := error.format_message():
            complain(f"{message} See hicksian --help.")
        sys.exit(2)
