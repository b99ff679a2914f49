"""Whether each arm has enough independent evidence, under weights and under clusters.

A treatment is often given to a few cities. Many clusters in all are then no comfort: the treated
arm's errors add up to zero, so its own clusters alone can measure them.
"""

import numpy as np

from ...data.errors import IdentificationError
from ...data.notes import FewUnits, Note, WeakInstrument
from ...inference.estimation.clusters import Clusters, RowParts
from ...inference.estimation.first_stage import WEAK_INSTRUMENT
from ...inference.estimation.statistic import FEW_UNITS, Diagnostics
from ..welfare.distribution import effective_count
from .cells import ARMS
from .units import Units

FEW_CLUSTERS = 8
"""In an arm. With fewer, a 95% interval covers less than about 90%."""


def row_parts(units: Units) -> RowParts:
    return RowParts(units.positions.ravel(), np.repeat(np.arange(len(units)), 2))


def _fewest(units: Units, members: list[np.ndarray], codes: np.ndarray) -> tuple[float, str]:
    """The least effective number of clusters in any cell's arm and period, and which arm that is.
    ``codes`` is (units, periods)."""
    found = []
    for cell in members:
        for arm, name in enumerate(ARMS):
            inside = cell[units.treated[cell] == arm]
            sizes = (np.bincount(code, units.weights[inside]) for code in codes[inside].T)
            where = f"the {name} arm" + " of a subgroup" * (len(members) > 1)
            found.append((min(map(effective_count, sizes)), where))
    return min(found)


def on_unequal_weights(units: Units, members: list[np.ndarray]) -> list[Note]:
    count, where = _fewest(units, members, row_parts(units).unit.reshape(-1, 2))
    message = (
        f"The weights are so unequal that {where} counts as {count:.0f} units, so the intervals "
        "are too narrow. Trim the largest weights."
    )
    return [FewUnits(message)] if round(count) < FEW_UNITS else []


def require_clusters_in_each_arm(
    units: Units, members: list[np.ndarray], clusters: Clusters
) -> None:
    for name, codes in zip(clusters.names, clusters.codes, strict=True):
        count, where = _fewest(units, members, codes.reshape(-1, 2))
        if count < 1 + 1e-9:
            raise IdentificationError(
                f"In some period {where} lies in one {name}, so a shock to that {name} cannot be "
                "told from the treatment's effect. Use finer clusters."
            )


def tests(
    units: Units, members: list[np.ndarray], clusters: Clusters | None
) -> tuple[Diagnostics, tuple[Note, ...]]:
    """The diagnostics and warnings that depend on the clusters, which are by default the units."""
    notes = [] if clusters is None else _on_few_clusters(units, members, clusters)
    if not units.stage.size:
        return {}, tuple(notes)
    codes = [] if clusters is None else [each.reshape(-1, 2) for each in clusters.codes]
    # Few clusters can overstate F by chance, so the one by unit is its ceiling.
    strength = min(map(units.first_stage_f, [None, *codes]))
    if strength < WEAK_INSTRUMENT:
        message = f"The instrument is weak (first-stage F {strength:.3g})."
        notes.append(WeakInstrument(message, strength))
    return {"first_stage_f": strength}, tuple(notes)


def _on_few_clusters(units: Units, members: list[np.ndarray], clusters: Clusters) -> list[Note]:
    notes: list[Note] = []
    for name, codes in zip(clusters.names, clusters.codes, strict=True):
        count, where = _fewest(units, members, codes.reshape(-1, 2))
        if round(count) < FEW_CLUSTERS:
            message = (
                f"By {name}, {where} counts as only {count:.0f} clusters, so the intervals are too "
                "narrow. Use finer clusters, if the shocks and the treatment allow it."
            )
            notes.append(FewUnits(message))
    return notes
