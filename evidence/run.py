"""Run every family's Monte Carlo studies and calibrations, and rewrite the table in the manual."""

import importlib
from pathlib import Path

FAMILIES = ("random_slopes",)
PAGE = Path(__file__).parents[1] / "docs" / "evidence.md"
HEADER = "| family | design | estimator | quantity | bias | coverage | calibration |"

if __name__ == "__main__":
    rows = [str(row) for name in FAMILIES for row in importlib.import_module(name).rows()]
    table = "\n".join([HEADER, "|---|---|---|---|--:|--:|---|", *rows])
    before, _, rest = PAGE.read_text(encoding="utf-8").partition(HEADER)
    after = rest.partition("\n\n")[2]
    PAGE.write_text(f"{before}{table}\n\n{after}", encoding="utf-8")
    print(table)
