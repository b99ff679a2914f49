"""Tests of the restrictions of demand theory."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc, fdtrc

from ...inference.estimation.clustered_errors import clustered
from ...inference.estimation.clusters import RowParts
from ...inference.estimation.statistic import Statistic, sandwich, sandwich_error
from .sur import Sur
from .system import System

COLUMNS = ["restrictions", "wald", "wald_p_value", "likelihood_ratio", "likelihood_ratio_p_value"]


def tests(system: System, cluster: tuple[str, ...]) -> pd.DataFrame:
    """Each restriction against the model without it, by a clustered Wald test and the
    likelihood ratio."""
    kept = np.arange(len(system.goods) - 1)
    # The ratio is chi-squared only for independent rows that all count the same.
    has_likelihood = not cluster and np.ptp(system.survey) == 0
    rows = len(system.shares) if has_likelihood else np.nan
    both = ("homogeneity", "symmetry")
    free, homogeneous, regular = (
        Sur(system, system.restricted(both[:n]), kept, True) for n in range(3)
    )
    pairs = {
        "homogeneity": (homogeneous, free),
        "symmetry, given homogeneity": (regular, homogeneous),
        "both": (regular, free),
    }
    if system.aids:
        pairs["homotheticity, given both"] = (
            Sur(system, system.restricted(both, True), kept, True),
            regular,
        )
    table = {}
    for name, (narrow, wide) in pairs.items():
        if freedom := wide.basis.shape[-1] - narrow.basis.shape[-1]:
            overlap = np.tensordot(wide.basis, narrow.basis, ((0, 1), (0, 1)))
            outside = np.linalg.svd(overlap)[0][:, -freedom:]
            ratio = rows * (narrow.log_determinant - wide.log_determinant)
            table[name] = freedom, *_wald(wide, outside, cluster), ratio, chdtrc(freedom, ratio)
    return pd.DataFrame.from_dict(table, "index", columns=COLUMNS)


def _wald(wide: Sur, outside: np.ndarray, cluster: tuple[str, ...]) -> tuple[float, float]:
    """That the fit is zero in the directions ``outside``; and the p-value."""
    system = wide.system
    rows = system.design.rows
    freedom = outside.shape[1]
    gap = np.tensordot(wide.table - system.origin, wide.basis, 2) @ outside
    influence = wide.influence @ outside
    covariance = sandwich(influence)
    count = len(influence)
    if cluster:
        by_unit = Statistic(
            xr.Dataset({"gap": ("direction", gap)}),
            sandwich_error(influence),
            count,
            lambda: influence,
            details=xr.Dataset({"covariance": (("direction", "other"), covariance)}),
            rows=lambda: RowParts.of(rows, lambda some: wide.row_influence(outside, some)),
        )
        found = clustered(by_unit, rows.data, cluster)
        covariance = found.details["covariance"].values
        count = found.diagnostics["clusters"]
    # Clustering two ways can leave a direction without a positive variance.
    is_singular = bool(cluster) and np.linalg.matrix_rank(covariance, rtol=1e-10) < freedom
    if count <= freedom + 1 or is_singular:
        return np.nan, np.nan
    wald = gap @ np.linalg.solve(covariance, gap)
    if not cluster:
        return wald, chdtrc(freedom, wald)
    # Hotelling's distribution, which for one restriction is that of Student's t squared.
    left = count - freedom
    return wald, fdtrc(freedom, left, wald * left / (freedom * (count - 1)))
