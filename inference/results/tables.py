"""Tables as text, HTML and LaTeX. Users' names stay text in each."""

import html
import math
import os
from collections.abc import Iterable, Mapping

import pandas as pd

from ...data.errors import counted, require_count
from .netcdf import replacing
from .record import Record

MOST_ROWS = 60

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    # After the \\ that ends a row, a bare [ or * would be read as its argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
}


def number(value: object, digits: int = 4) -> str:
    """Significant digits, trailing zeros kept, and an exponent only for extreme sizes."""
    if not isinstance(value, float):
        return str(value)
    if not math.isfinite(value) or value == 0:
        return "" if math.isnan(value) else f"{value:g}"
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
    if not -5 <= exponent < 9:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - exponent, 0)}f}"


def _settings(settings: Mapping[str, object]) -> str:
    def shown(value: object) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    simple = {k: v for k, v in settings.items() if isinstance(v, str | int | float)}
    return ", ".join(f"{name}={shown(value)}" for name, value in simple.items())


def heading(record: Record) -> list[str]:
    tuning = _settings(record.tuning | ({"seed": record.seed} if record.seed is not None else {}))
    uncertainty = {
        "frequentist": "normal 95% intervals",
        "bootstrap": "95% bootstrap intervals",
        "posterior": "posterior means and equal-tailed 95% intervals",
    }[record.kind]
    if record.kind == "bootstrap" and record.bootstrap:
        uncertainty += f" ({_settings(record.bootstrap)})"
    if record.cluster:
        uncertainty = uncertainty.replace("normal", "Student's")
        uncertainty += f", clustered by {' and '.join(record.cluster)}"
    size = ""
    if record.rows_used:
        size = f"{counted(record.rows_used, 'row')} of {counted(record.units_used, 'unit')}; "
    return [
        f"{record.family}, {record.method}" + (f" ({tuning})" if tuning else ""),
        record.description,
        size + uncertainty,
    ]


def footing(record: Record) -> list[str]:
    diagnostics = [f"Diagnostics: {_settings(record.diagnostics)}"] if record.diagnostics else []
    return [*diagnostics, *(f"Note: {note}" for note in record.notes)]


def to_text(above: Iterable[str], table: pd.DataFrame, below: Iterable[str]) -> str:
    body = table.to_string(float_format=number, na_rep="", max_rows=MOST_ROWS)
    return "\n".join([*filter(None, above), "", body, "", *below]).rstrip()


def to_html(above: Iterable[str], table: pd.DataFrame, below: Iterable[str]) -> str:
    def paragraph(lines: Iterable[str]) -> str:
        text = "<br>".join(html.escape(line) for line in lines if line)
        return f"<p>{text}</p>" if text else ""

    body = table.to_html(float_format=number, na_rep="", max_rows=MOST_ROWS, border=0, escape=True)
    # These classes keep a notebook's MathJax from reading "$5 to $10" as a formula.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}{paragraph(above)}{body}{paragraph(below)}</div>"


def to_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """A label that starts like a formula gets an apostrophe, which is how a spreadsheet is told
    that it is text. The byte-order mark makes Excel read accents."""

    def as_text(value: object) -> object:
        starts = isinstance(value, str) and value.lstrip(" ")[:1] in [*"=+-@\t\r"]
        return f"'{value}" if starts else value

    safe = table.rename(index=as_text, columns=as_text).map(as_text)
    text = safe.rename_axis([as_text(name) for name in table.index.names]).to_csv()
    with replacing(path) as temporary:
        temporary.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def escape_latex(text: object) -> str:
    return str(text).translate(str.maketrans(_LATEX))


def to_latex(table: pd.DataFrame, digits: int = 3, caption: str | None = None) -> str:
    """A booktabs table."""
    require_count("digits", digits)

    def cell(value: object) -> str:
        if not isinstance(value, float) or not math.isfinite(value):
            return escape_latex(number(value))
        mantissa, _, exponent = number(value, digits).partition("e")
        return f"${mantissa}" + (rf" \times 10^{{{int(exponent)}}}$" if exponent else "$")

    def row(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    depth = table.index.nlevels
    lines = [rf"\begin{{tabular}}{{{'l' * depth}{'r' * table.shape[1]}}}", r"\toprule"]
    lines += [row([""] * depth + [escape_latex(name) for name in table.columns]), r"\midrule"]
    for key, *values in table.itertuples(name=None):
        lines.append(row([*map(escape_latex, key if depth > 1 else [key]), *map(cell, values)]))
    lines += [r"\bottomrule", r"\end{tabular}"]
    if caption is not None:
        opening = [r"\begin{table}", r"\centering", rf"\caption{{{escape_latex(caption)}}}"]
        lines = [*opening, *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"
