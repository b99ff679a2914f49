"""The options that say how to read a file, for every command that takes one."""

from pathlib import Path
from typing import Annotated

import typer

from hicksian.data.errors import OptionError

_PANEL = "If the file is ambiguous"


def _option(text: str) -> typer.models.OptionInfo:
    return typer.Option(help=text, rich_help_panel=_PANEL)


File = Annotated[Path, typer.Argument(help="CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or netCDF.")]
Dates = Annotated[str | None, _option("day_first, month_first or year_first; or numbers.")]
Decimal = Annotated[str | None, _option("The decimal mark: . or ,")]
Encoding = Annotated[str | None, _option("Such as cp1250.")]
Header = Annotated[int | None, _option("The row that has the names, counting from 1.")]
Missing = Annotated[
    list[str] | None, _option("A code for missing, such as -99 or age=99; repeat it.")
]
NotMissing = Annotated[list[str] | None, _option("A word such as NA that is a label; repeat it.")]
Separator = Annotated[str | None, _option("One character, or tab.")]
Sheet = Annotated[str | None, _option("The name of a workbook's sheet.")]


def missing_codes(given: list[str] | None) -> list[str] | dict[str, list[str]] | None:
    """``-99`` is for every column, and ``age=99`` for one."""
    if not given or not any("=" in code for code in given):
        return given or None
    if not all("=" in code for code in given):
        raise OptionError("Give --missing either for all columns, or each time as COLUMN=CODE.")
    by_column: dict[str, list[str]] = {}
    for column, _, code in (each.rpartition("=") for each in given):
        by_column.setdefault(column, []).append(code)
    return by_column
