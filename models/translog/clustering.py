"""The pooled estimator as a sum over changes, which is what ``cluster=`` needs to know of it."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ...data.markets.changes import Changes
from ...data.notes import Note, WeakInstrument
from ...inference.estimation.clustered_errors import clustered
from ...inference.estimation.clusters import Clusters, RowParts
from ...inference.estimation.first_stage import WEAK_INSTRUMENT
from ...inference.estimation.statistic import Statistic
from ...inference.results.record import with_notes
from ...inference.results.result import Result
from ..welfare.split_products import misses_products, on_split_products

NOT_FOR_THE_FOREST = (
    "The forest takes no cluster=: its trees draw single products, and its errors come from how "
    "the trees differ. Use method='pooled', which takes any clusters."
)


def _slope(changes: Changes, outcome: np.ndarray, regressor: np.ndarray) -> tuple[float, RowParts]:
    """Under the instrument, and each change's influence on it. A change lies in its later row."""
    z, x, y = (changes.within_cells(each) for each in (changes.instrument, regressor, outcome))
    slope = z @ y / (z @ x)
    influence = len(changes.sampled) * z * (y - slope * x) / (z @ x)
    product = np.searchsorted(changes.sampled, changes.product)
    return slope, RowParts(changes.order[changes.later], product, lambda x: influence[x, None])


def pooled_rows(changes: Changes, outcome: np.ndarray, loadings: np.ndarray) -> RowParts:
    """For values that are these ``loadings`` times minus the pooled slope."""
    rows = _slope(changes, outcome, changes.price)[1]
    on_slope = rows.influence
    assert on_slope is not None
    return replace(rows, influence=lambda some: -on_slope(some) * loadings)


def _std_error(rows: RowParts, data: xr.Dataset, names: tuple[str, ...]) -> np.ndarray:
    """Of one slope."""
    assert rows.influence is not None
    by_product = np.bincount(rows.unit, rows.influence(np.arange(len(rows.unit)))[:, 0])
    statistic = Statistic.from_influence(xr.Dataset({"slope": 0.0}), by_product[:, None])
    return clustered(replace(statistic, rows=lambda: rows), data, names).std_error


def under_clusters(result: Result, changes: Changes, data: xr.Dataset) -> Result:
    """With the first-stage F of the result's clusters, and the warnings that depend on them."""
    before = result.diagnostics["first_stage_f"]
    if np.isnan(before):
        return result
    names = result.record.cluster
    slope, rows = _slope(changes, changes.price, changes.instrument)
    [error] = _std_error(rows, data, names)
    strength = float(slope**2 / max(error**2, 1e-12 * slope**2))
    notes: list[Note] = []
    if strength < WEAK_INSTRUMENT <= before:
        message = (
            f"Clustered by {' and '.join(names)}, the instrument is weak (first-stage F "
            f"{strength:.3g}), so neither estimates nor intervals can be trusted."
        )
        notes.append(WeakInstrument(message, strength))
    if Clusters.of(data, names, rows).hold_units == [False]:
        outcome = getattr(changes, result.record.tuning["outcome"])
        rows = _slope(changes, outcome, changes.price)[1]
        alone, both = (_std_error(rows, data, each) for each in (names, ("product", *names)))
        if misses_products(alone, both, np.array([len(changes.sampled)])).any():
            notes.append(on_split_products(*names))
    record = replace(result.record, diagnostics=result.diagnostics | {"first_stage_f": strength})
    details = result.details.assign(
        first_stage_f=xr.full_like(result.details["first_stage_f"], strength)
    )
    return replace(result, record=with_notes(record, notes), details=details)
