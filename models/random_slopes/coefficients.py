"""The statistic of a fit: the average coefficients, and the common ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...inference.estimation.statistic import Statistic, sandwich
from .average import Average
from .remarks import unmeasured
from .row_errors import Dependence, with_rows
from .sample import Sample


def coefficients(average: Average, sample: Sample) -> Statistic:
    equations = average.equations
    terms = sample.design.own_terms
    units = len(equations.weights)
    common = average.common
    reported = common.terms.reported if common else []
    shared = common.coef[: len(reported)] if common else np.empty(0)
    size = len(terms) + len(reported)
    origin = np.zeros(len(terms))
    origin[0] = common.terms.at_origin(common.coef) if common else 0.0

    def padded(values: np.ndarray) -> np.ndarray:
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, len(reported))])

    def on_summary() -> np.ndarray:
        undo = np.linalg.inv(equations.mean_jacobian) / units
        return padded(equations.weights[:, None, None] * (undo @ average.response().score).mT)

    def on_common() -> np.ndarray:
        assert common is not None
        found = np.zeros((len(common.coef), size))
        found[: len(reported), len(terms) :] = np.eye(len(reported))
        found[: len(reported), 0] = -common.terms.origin
        return found

    def reweighted(draws: np.ndarray) -> np.ndarray:
        return np.hstack([equations.reweighted(draws) - origin, np.tile(shared, (len(draws), 1))])

    found = coefficient_statistic(
        equations.solution - origin,
        np.zeros((len(terms), len(terms))),
        terms,
        units,
        lambda: padded(np.sqrt(average.inflation) * equations.influence),
        reweighted=reweighted,
        diagnostics=average.diagnostics,
    )
    found = with_rows(
        found, Dependence(sample, average, on_summary, on_common), of_coefficients=True
    )
    covariance = sandwich(found.influence())
    if average.covariance is not None and common is None:
        covariance = average.covariance
    unknown = np.zeros(size, bool)
    if average.least_error is not None:
        unknown[1 : len(terms)] = (
            np.sqrt(np.diag(covariance))[1 : len(terms)] <= average.least_error
        )
    if common is not None:
        unknown[len(terms) :] = common.terms.movers(equations.weights > 0, average.between) <= 1
    covariance = np.where(unknown | unknown[:, None], np.nan, covariance)

    estimate = found.estimate
    details = found.details.copy(data={"covariance": covariance[: len(terms), : len(terms)]})
    if reported:
        estimate = estimate.assign(common=xr.DataArray(shared, {"common_term": reported}))
    if common and (absorbed := common.terms.labels[len(reported) :]):
        details["absorbed"] = xr.DataArray(common.coef[len(reported) :], {"dummy": absorbed})
    return replace(
        found,
        estimate=estimate,
        std_error=np.sqrt(np.diag(covariance)),
        details=details,
        notes=average.notes + unmeasured(np.array(terms + reported)[unknown].tolist()),
    )


def coefficient_statistic(
    coef: np.ndarray,
    covariance: np.ndarray,
    terms: list[str],
    units: int,
    influence: Callable[[], np.ndarray],
    **rest: Any,
) -> Statistic:
    estimate = xr.Dataset({"coef": ("term", coef)}, {"term": terms})
    details = xr.Dataset(
        {"covariance": (("term", "other_term"), covariance)}, {"term": terms, "other_term": terms}
    )
    return Statistic(
        estimate, np.sqrt(np.diag(covariance)), units, influence, details=details, **rest
    )
