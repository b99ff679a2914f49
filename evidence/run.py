"""Run the studies and calibrations of every family, or those named, and rewrite their rows."""

import importlib
import sys
from pathlib import Path

FAMILIES = (
    "binary_did",
    "ces",
    "grouped_effects",
    "share_systems",
    "random_coefficients",
    "random_slopes",
    "related_slopes",
    "sparse_demand",
    "stayers",
    "translog",
)
PAGE = Path(__file__).parents[1] / "docs" / "evidence.md"
HEADER = "| family | design | estimator | quantity | bias | coverage | calibration |"

if __name__ == "__main__":
    modules = [importlib.import_module(name) for name in sys.argv[1:] or FAMILIES]
    rows = [str(row) for module in modules for row in module.rows()]
    before, _, rest = PAGE.read_text(encoding="utf-8").partition(HEADER)
    earlier, _, after = rest.partition("\n\n")
    renewed = {row.split("|")[1] for row in rows}
    rows += [row for row in earlier.splitlines()[2:] if row.split("|")[1] not in renewed]
    rows.sort(key=lambda row: row.split("|")[1])
    table = "\n".join([HEADER, "|---|---|---|---|--:|--:|---|", *rows])
    PAGE.write_text(f"{before}{table}\n\n{after}", encoding="utf-8")
    print(table)
