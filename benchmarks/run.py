"""Run the benchmarks and print their table. Name modules to run only those."""

import importlib
import sys

MODULES = (
    "categories",
    "censored",
    "many_terms",
    "markets",
    "reading",
    "ridge",
    "samplers",
    "scale",
    "segments",
    "treatments",
    "types_of_consumers",
)

if __name__ == "__main__":
    print("| measure | Hicksian | peer | ratio | target | |\n|---|--:|--:|--:|--:|---|")
    for name in sys.argv[1:] or MODULES:
        for row in importlib.import_module(name).rows():
            print(row, flush=True)
