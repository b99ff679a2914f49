"""The estimator of Cooprider, Hoderlein and Meister (2020), eq. 2.4.4 and 2.4.6.

For stayers the outcome's change is noise alone. For slight movers, its ratio to the regressor's
change is the marginal effect plus that noise, rescaled; dividing characteristic functions takes
the noise out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.errors import IdentificationError, counted, listed
from ...data.notes import FewUnits, Note, PoorFit
from ...inference.estimation.equations import require_full_rank
from ...inference.estimation.statistic import sandwich_error
from ..welfare.distribution import describe, effective_count, weighted_sd
from . import shapes
from .pairs import Bandwidths, Pairs, least_squares_weights, sums_by

FREQUENCIES = 16
GRID_POINTS = 513
RIDGE = 1.0
WIDER = 2.5
"""The mean's slope comes from this many bandwidths, so that its error is negligible."""
REACH = {"normal": 0.75, "mixture": 4.0}
"""The largest frequency, over the spread of the movers' ratios. Low ones tell a normal's two
moments best; a mixture needs higher ones to see the shape."""
STAYERS = (20, 100)
MOVERS = (10, 50)
"""Fewer than the first is an error, and fewer than the second a warning."""


def smoothness_of_noise(pairs: Pairs) -> float:
    """Eq. 2.6.1: the rate at which the characteristic function of the stayers' changes falls."""
    stayers = pairs.where(np.abs(pairs.step) <= pairs.bandwidths(2).stay)
    change = stayers.change
    if len(change) < STAYERS[0] or not change.std():
        raise IdentificationError(
            f"{counted(len(change), 'stayer')} cannot tell the noise's smoothness."
        )
    frequency = max(effective_count(pairs.weight) ** 0.1, 2.0)
    waves = np.exp(1j * frequency * change / weighted_sd(change, stayers.weight))
    size = np.abs(np.average(waves, weights=stayers.weight))
    return float(np.clip(-np.log(size) / np.log(frequency), 0.5, 6))


def _enough(
    at: np.ndarray, movers: np.ndarray, stayers: np.ndarray, stay: float, local: bool, unequal: bool
) -> tuple[Note, ...]:
    def thin(counts: np.ndarray, least: int) -> str:
        return listed(
            f"{n} at {point:.4g}" for point, n in zip(at, counts, strict=True) if n < least
        )

    for severe, least_stayers, least_movers in zip((True, False), STAYERS, MOVERS, strict=True):
        faults = []
        if stayers.min() < least_stayers:
            few = (
                f"few stayers near some points ({thin(stayers, least_stayers)})"
                if local
                else f"only {counted(stayers[0], 'stayer')}"
            )
            faults.append(f"{few} (a change of at most {stay:.3g})")
        if movers.min() < least_movers:
            faults.append(f"few slight movers near some points ({thin(movers, least_movers)})")
        message = (
            f"There are {' and '.join(faults)}. Move at= inwards, or widen the bandwidths "
            "with a larger alpha=."
        )
        if unequal:
            message += " Pairs count as fewer here, because their weights are unequal."
        if faults and severe:
            raise IdentificationError(message)
    return (FewUnits(message),) if faults else ()


def equal_noise(at: np.ndarray, stayers: Pairs, beside: np.ndarray) -> tuple[Note, ...]:
    """Noise that differs along the regressor would be read as differences in the effect's sd."""
    squares = stayers.residuals() ** 2
    weight = stayers.weight
    squares = squares / (np.average(squares, weights=weight) or 1.0)
    totals = beside @ weight
    ratios = beside @ (weight * squares) / np.where(totals > 0, totals, 1.0)
    error = weighted_sd(squares, weight) / np.sqrt(stayers.counts(beside).clip(min=1))
    unequal = np.abs(ratios - 1) > np.maximum(4 * error, 0.3)
    found = listed(
        f"{ratio:.2g} at {point:.4g}"
        for point, ratio in zip(at[unequal], ratios[unequal], strict=True)
    )
    message = (
        f"The stayers' variance differs along the regressor (times its average: {found}), which "
        "the sd mistakes for differences in the effect. Build the model with noise='local'."
    )
    return (PoorFit(message),) if unequal.any() else ()


@dataclass(frozen=True)
class Deconvolution:
    """``parameters`` have a row for each point, in units of ``spread`` about ``centre``."""

    stayers: Pairs
    movers: Pairs
    near: np.ndarray
    """(points, movers)"""
    apart: np.ndarray
    """(points, movers): how far each lies from the point, in bandwidths."""
    quiet: np.ndarray
    """(points, stayers): those whose changes stand for the noise at each point."""
    shape: str
    notes: tuple[Note, ...]

    @classmethod
    def of(
        cls,
        pairs: Pairs,
        at: np.ndarray,
        widths: Bandwidths,
        locate: str,
        shape: str,
        controls: list[str],
        local_noise: bool,
    ) -> "Deconvolution":
        size = np.abs(pairs.step)
        stayers = pairs.where(size <= widths.stay)
        movers = pairs.where((size > widths.least) & (size <= widths.most))
        apart = (
            (movers.midpoint if locate == "midpoint" else movers.first) - at[:, None]
        ) / widths.near
        near = np.abs(apart) <= 1
        beside = np.abs(stayers.midpoint - at[:, None]) <= widths.near
        quiet = beside if local_noise else np.ones_like(beside)
        counts = movers.counts(near), stayers.counts(quiet)
        notes = _enough(at, *counts, widths.stay, local_noise, bool(np.ptp(pairs.weight)))
        notes += () if local_noise else equal_noise(at, stayers, beside)
        if controls:
            moved = stayers.controls - stayers.controls[0]
            require_full_rank(
                np.atleast_2d(np.cov(moved.T)), controls, ", or change alike for all, among stayers"
            )
        used = np.any(np.abs(apart) <= WIDER, axis=0)
        return cls(stayers, movers.where(used), near[:, used], apart[:, used], quiet, shape, notes)

    @cached_property
    def _control_columns(self) -> np.ndarray:
        stayers = self.stayers
        step = [stayers.step] if stayers.step.std() else []
        return np.column_stack([stayers.controls, *step, np.ones(len(stayers.step))])

    def controls(self, weights: np.ndarray) -> np.ndarray:
        """Eq. 2.4.9: among stayers the controls' coefficients are those of fixed effects."""
        weights = weights[self.stayers.unit] * self.stayers.weight
        solution = least_squares_weights(self._control_columns, weights) @ self.stayers.change
        return solution[: self.stayers.controls.shape[1]]

    @cached_property
    def _scaling(self) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """Each point's rough centre and spread; the noise's centre, which is any common trend; and
        how much of each mover's effect is owed to its not being at the point.

        Left in, that last part would tilt the mean towards where the data are dense.
        """
        controls = self.controls(np.ones(self.stayers.unit.max() + 1))
        noise = self.stayers.change - self.stayers.controls @ controls
        drift = float(np.average(noise, weights=self.stayers.weight))
        ratio = (self.movers.change - self.movers.controls @ controls - drift) / self.movers.step
        weight = self.movers.weight
        wide = (np.abs(self.apart) <= WIDER) * weight
        centred = self.apart - np.average(self.apart, 1, wide, keepdims=True)
        offsets = centred * wide
        moment = offsets @ ratio
        variance = np.sum(
            (offsets * (ratio - (wide @ ratio / wide.sum(axis=1))[:, None])) ** 2, axis=1
        )
        # A slope within two standard errors of zero would add more noise than it takes away bias.
        trust = np.maximum(1 - 4 * variance / np.maximum(moment**2, 1e-300), 0)
        slopes = trust * moment / np.maximum(np.sum(offsets * centred, axis=1), 1e-12)
        tilt = slopes[:, None] * self.apart
        centre, spread = np.transpose(
            [
                describe((ratio - each)[near], weight[near], ())
                for each, near in zip(tilt, self.near, strict=True)
            ]
        )
        if not np.all(spread > 1e-12 * np.abs(centre)):
            raise IdentificationError(
                "The outcome's change is exactly proportional to the regressor's."
            )
        return centre, spread, drift, tilt

    @cached_property
    def frequencies(self) -> np.ndarray:
        return REACH[self.shape] * (np.arange(FREQUENCIES) + 0.5) / FREQUENCIES

    @cached_property
    def _grid(self) -> np.ndarray:
        """The noise's characteristic function is computed here, and interpolated."""
        largest = REACH[self.shape] / self._scaling[1].min() / np.abs(self.movers.step).min()
        return np.linspace(-largest, largest, GRID_POINTS)

    def _waves(self, controls: np.ndarray) -> np.ndarray:
        """(stayers, grid)"""
        noise = self.stayers.change - self.stayers.controls @ controls - self._scaling[2]
        # Stayers do move a little. Their average response to that would count as noise, and so
        # be taken out of the marginal effect's variance.
        step = self.stayers.step - np.average(self.stayers.step, weights=self.stayers.weight)
        weighted = self.stayers.weight * step
        noise -= step * (weighted @ noise) / (weighted @ step or 1.0)
        turn = np.exp(1j * noise * (self._grid[1] - self._grid[0]))
        half = np.cumprod(np.broadcast_to(turn[:, None], (len(turn), GRID_POINTS // 2)), axis=1)
        return np.hstack([half[:, ::-1].conj(), np.ones((len(turn), 1)), half])

    @cached_property
    def _plain_waves(self) -> np.ndarray:
        return self._waves(np.empty(0))

    def _pieces(
        self, weights: np.ndarray, controls: np.ndarray
    ) -> tuple[np.ndarray, list["_Point"]]:
        waves = self._waves(controls) if len(controls) else self._plain_waves
        stayer = weights[self.stayers.unit] * self.stayers.weight
        counted_in = self.quiet * stayer
        noises = counted_in @ waves / counted_in.sum(axis=1)[:, None]
        centre, spread, drift, tilts = self._scaling
        ratio = (self.movers.change - self.movers.controls @ controls - drift) / self.movers.step
        points = []
        for near, middle, scale, noise, tilt in zip(
            self.near, centre, spread, noises, tilts, strict=True
        ):
            argument = np.outer(1 / (scale * self.movers.step[near]), self.frequencies)
            wave = np.exp(1j * np.outer(((ratio - tilt)[near] - middle) / scale, self.frequencies))
            # The floor of the denominator is one mover, so the weights average one at each point.
            survey = self.movers.weight[near] / self.movers.weight[near].mean()
            points.append(
                _Point(
                    weights[self.movers.unit[near]] * survey,
                    argument,
                    wave,
                    np.interp(argument, self._grid, noise),
                )
            )
        return waves, points

    def fit(
        self,
        weights: np.ndarray,
        starts: np.ndarray | None = None,
        controls: np.ndarray | None = None,
    ) -> np.ndarray:
        """Under a weight for each unit."""
        found = []
        for number, point in enumerate(
            self._pieces(weights, self.controls(weights) if controls is None else controls)[1]
        ):
            if starts is not None:
                found.append(
                    shapes.closest(
                        point.estimate, self.frequencies, [shapes.off_boundary(starts[number])]
                    )
                )
                continue
            normal = shapes.closest(point.estimate, self.frequencies, [np.array([0.0, 0.8])])
            found.append(
                normal
                if self.shape == "normal"
                else shapes.closest(point.estimate, self.frequencies, shapes.mixture_starts(normal))
            )
        return np.array(found)

    def mixtures(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The components' means, standard deviations and masses, in the data's own units."""
        mean, sd, mass = shapes.unpack(parameters)
        (centre, spread, *_) = self._scaling
        return centre[:, None] + spread[:, None] * mean, spread[:, None] * sd, mass

    @cached_property
    def unit(self) -> np.ndarray:
        """Of the pairs that are used: the movers, and then the stayers."""
        return np.append(self.movers.unit, self.stayers.unit)

    def pair_ending_in(self, rows: int) -> np.ndarray:
        """For each of the design's rows: its place among those pairs, or -1."""
        found = np.full(rows, -1)
        later = np.append(np.asarray(self.movers.later_row), np.asarray(self.stayers.later_row))
        found[later] = np.arange(len(later))
        return found

    def influence(self, parameters: np.ndarray, units: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the parameters (pairs, points, parameters), and of the controls' coefficients. The
        pairs are those of ``unit``, and each unit's add up to its influence values."""
        ones = np.ones(units)
        stayers = self.stayers
        controls = self.controls(ones)
        waves, points = self._pieces(ones, controls)
        influence = np.zeros((len(self.unit), *parameters.shape))
        movers = len(self.movers.unit)
        of_movers, of_stayers = influence[:movers], influence[movers:]
        for number, point in enumerate(points):
            derivatives = shapes.characteristic(parameters[number], self.frequencies)[1]
            response = (
                np.linalg.pinv((derivatives.conj().T @ derivatives).real, 1e-9)
                @ derivatives.conj().T
            )
            response = response / point.denominator
            own = point.wave * point.noise.conj() - point.estimate * np.abs(point.noise) ** 2
            weights = point.weights[:, None]
            of_movers[self.near[number], number] = units * weights * (own @ response.T).real
            # A stayer moves the noise's characteristic function, on which every mover leans.
            cell = np.rint(
                (point.argument - self._grid[0]) / (self._grid[1] - self._grid[0])
            ).astype(int)
            leaning = np.zeros((len(response), GRID_POINTS), dtype=complex)
            for row, each in zip(leaning, response, strict=True):
                np.add.at(
                    row,
                    cell,
                    weights * (each * point.wave).conj()
                    - 2 * weights * (each * point.estimate).real * point.noise.conj(),
                )
            quiet = self.quiet[number]
            moved = (waves[quiet] @ leaning.T).real
            shares = stayers.weight[quiet] / stayers.weight[quiet].sum()
            of_stayers[quiet, number] = units * shares[:, None] * (moved - shares @ moved)
        columns = self._control_columns
        by_pair = least_squares_weights(columns, stayers.weight)
        residual = stayers.change - columns @ (by_pair @ stayers.change)
        of_controls = np.zeros((len(self.unit), len(controls)))
        of_controls[movers:] = units * (residual[:, None] * by_pair.T)[:, : len(controls)]
        errors = sandwich_error(sums_by(self.unit, of_controls, units))
        for column, step in zip(of_controls.T, np.diag(errors / 100), strict=True):
            up, down = (self.fit(ones, parameters, controls + sign * step) for sign in (1, -1))
            influence += np.multiply.outer(column, (up - down) / (2 * step.sum() or 1.0))
        return influence, of_controls


@dataclass(frozen=True)
class _Point:
    """The movers near one point; arrays are (movers, frequencies)."""

    weights: np.ndarray
    argument: np.ndarray
    wave: np.ndarray
    noise: np.ndarray

    @cached_property
    def denominator(self) -> np.ndarray:
        return self.weights @ np.abs(self.noise) ** 2

    @cached_property
    def estimate(self) -> np.ndarray:
        """The marginal effect's characteristic function.

        The thesis adds a ridge to the denominator, which shrinks the function even at zero and so
        widens the distribution. A floor guards against division by zero without that.
        """
        return self.weights @ (self.wave * self.noise.conj()) / np.maximum(self.denominator, RIDGE)
