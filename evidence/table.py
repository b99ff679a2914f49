"""Rows of the table of evidence, from a study or a calibration."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass

import hicksian as hx


@dataclass(frozen=True)
class Row:
    family: str
    design: str
    estimator: str
    quantity: str
    bias: str = ""
    coverage: str = ""
    calibration: str = ""

    def __str__(self) -> str:
        return f"| {' | '.join(astuple(self))} |"


def of_study(family: str, study: hx.Study, rmse: bool = False) -> Iterator[Row]:
    for (design, quantity, estimator), row in study.summary().iterrows():
        failed = f", {row.failures:.0f} failed" if row.failures else ""
        bias = f"{row.bias:+.4f} ({row.bias_mc_error:.4f})" + f", RMSE {row.rmse:.3f}" * rmse
        coverage = f"{row.coverage:.1%} ({100 * row.coverage_mc_error:.1f}){failed}"
        yield Row(family, design, estimator, quantity, bias, coverage)


def of_calibration(
    family: str, design: str, sampler: str, found: hx.Calibration, of: str = "all parameters"
) -> Row:
    verdict = "passed" if found.passed else "**failed**"
    runs = f"{len(found.ranks):,} runs" + (
        f", {len(found.failures)} lost" if found.failures else ""
    )
    return Row(family, design, sampler, of, calibration=f"{verdict} ({runs})")
