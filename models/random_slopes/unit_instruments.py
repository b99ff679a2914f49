"""A ridge in which every unit has a first stage of its own, and the bias that this brings."""

from dataclasses import replace

import numpy as np

from ...data.errors import listed
from ...data.notes import Note, WeakInstrument
from ...inference.estimation.statistic import sandwich_error
from .average import Average
from .responses import Response
from .ridge import inverse_grams
from .sample import Sample

MATERIAL = 0.4
"""A bias of so many standard errors leaves a 95% interval a coverage of 93%."""


def instrumented(average: Average, sample: Sample, penalties: np.ndarray) -> Average:
    """Complete the ``average`` of ridges on projected regressors."""
    inverse = inverse_grams(sample.for_ridge[0], penalties)

    def response() -> Response:
        stages = sample.moments.first_stages()
        slopes = inverse @ stages.mT
        found = Response.of_slopes(sample.moments, slopes, stages @ slopes)
        return replace(found, row_weight=average.response().row_weight)

    notes = average.notes
    if not any(isinstance(note, WeakInstrument) for note in notes):
        notes += _on_bias(sample, average, _bias(sample, average, inverse))
    diagnostics = {"unit_first_stage_f": sample.unit_first_stage}
    return replace(average, response=response, notes=notes, diagnostics=diagnostics)


def _bias(sample: Sample, average: Average, inverse: np.ndarray) -> np.ndarray:
    """Of the average slopes. ``inverse`` is each unit's ``(G + penalty I)^-1``, after projection.

    A unit's fitted regressors hold some of its first-stage errors, which go with its outcome's. By
    Stein's lemma its ridge is off by ``H ((L - tr W) I - W') s / T``, where L counts its
    instruments and s is the covariance of those errors. More units do not shrink this.
    """
    moments = sample.moments
    projected, rank = moments.projected()
    x = moments.x
    equations = average.equations
    left = moments.within[:, x][..., [*range(moments.slopes), -1]] - projected.within[:, x]
    residual = np.append(-equations.solution[1:], 1.0)
    spare_rows = equations.weights @ (moments.counts - 1 - rank)
    if spare_rows == 0:
        return np.zeros(moments.slopes)  # that has a warning of its own
    covariance = (equations.weights * moments.counts) @ (left @ residual) / spare_rows
    kept = inverse @ projected.gram
    noise = (rank - np.einsum("ijj->i", kept))[:, None] * covariance - covariance @ kept
    by_unit = np.einsum("ijk,ik->ij", inverse, noise) / moments.counts[:, None]
    mean = equations.weights @ by_unit / len(by_unit)
    return np.linalg.solve(equations.mean_jacobian[1:, 1:], mean)


def _on_bias(sample: Sample, average: Average, bias: np.ndarray) -> tuple[Note, ...]:
    error = sandwich_error(average.equations.influence)[1:]
    size = np.abs(bias) / np.where(error > 0, error, np.inf)
    worst_first = [n for n in np.argsort(-size) if size[n] > MATERIAL]
    if not worst_first:
        return ()
    shown = (
        f"{bias[n]:+.2g} for {sample.slopes[n]} ({size[n]:.1f} standard errors)"
        for n in worst_first
    )
    message = (
        f"Each unit's own first stage fits some noise (F {sample.unit_first_stage:.1f}), which "
        f"pulls the estimate towards the uninstrumented one. Its bias is about {listed(shown, 4)}. "
        "method='fixed_effects' pools the first stage, and has no such bias."
    )
    return (WeakInstrument(message, sample.unit_first_stage),)
