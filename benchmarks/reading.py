"""Reading a file of ten times the rows, clean and as a German Excel saves it."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import Row, in_fresh_process, peak_megabytes, seconds

import hicksian as hx


def _write(path: Path, rows: int) -> None:
    rng, (household, month) = np.random.default_rng(0), np.divmod(np.arange(rows), 25)
    months = pd.period_range("2017-01", periods=25, freq="M").strftime("%b %Y")
    frame = pd.DataFrame({"household": household, "month": months[month], "town": "Köln"})
    frame[[f"price_{n}" for n in range(6)]] = rng.lognormal(0, 1, (rows, 6)).round(4)
    if path.suffix == ".xlsx":
        frame.to_excel(path, index=False)
    elif path.stem == "clean":
        frame.to_csv(path, index=False)
    else:
        table = frame.to_csv(index=False, sep=";", decimal=",")
        path.write_text(f"Preise\n\n{table}\nQuelle: erfunden\n", encoding="cp1252")


def measured(path: str) -> tuple[float, float]:
    hx.read(Path(path).with_name("first.csv"))  # loads what is loaded late
    before = peak_megabytes()
    taken = seconds(lambda: hx.panel(path, "household", "month"), 1)
    return taken, peak_megabytes() - before


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder) / "first.csv", 50)
        for name, what, size in (
            ("clean.csv", "a clean CSV", 2_000_000),
            ("german.csv", "a Windows CSV with decimal commas, a title and a source", 1_000_000),
            ("book.xlsx", "a workbook", 100_000),
        ):
            path, found = Path(folder) / name, []
            for count in (size // 10, size):
                _write(path, count)
                found.append(in_fresh_process(measured, str(path)))
            (short, small), (long, large) = found
            yield Row(f"Reading {size:,} rows of {what}, to a tenth", long, short, "s", 13)
            yield Row("Its extra memory, to the tenth's", large, small, "MB", 13)
            if name == "clean.csv":
                peer = seconds(lambda path=path: pd.read_csv(path), 1)
                yield Row("That panel, to pandas' bare reading", long, peer, "s", 3)
