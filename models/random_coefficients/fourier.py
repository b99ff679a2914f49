"""Sums of complex exponentials at scattered points, which are all that the distance needs."""

import numpy as np

from ...inference.running.parallel import slices

ACCURACY = 1e-9
LARGEST_GRID = 2e6


def fourier_sums(points: np.ndarray, weights: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """``weights @ exp(1j * points @ frequencies.T)``, with a row of ``weights`` for each sum.

    In up to three dimensions a non-uniform FFT takes time in proportion to the points plus the
    frequencies, not their product (Barnett, Magland and af Klinteberg 2019).
    """
    grid = np.prod(np.ptp(points, axis=0) * np.ptp(frequencies, axis=0) / np.pi + 12)
    pairs = len(points) * len(frequencies)
    if points.shape[1] <= 3 and grid < min(LARGEST_GRID, pairs / (10 * len(weights))):
        import finufft

        transform = getattr(finufft, f"nufft{points.shape[1]}d3")
        sources, targets = (np.ascontiguousarray(each.T) for each in (points, frequencies))
        strengths = np.ascontiguousarray(weights, dtype=complex)
        sums = transform(*sources, strengths, *targets, eps=ACCURACY, isign=1, nthreads=1)
        return sums.reshape(len(weights), -1)
    parts = slices(len(frequencies), 2**20 // len(points))
    return np.hstack([weights @ np.exp(1j * (points @ frequencies[part].T)) for part in parts])
