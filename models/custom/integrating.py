"""Each unit's likelihood with its own variables integrated out, from the PyMC model alone.

Units are independent given the shared parameters, so one gradient of the whole model serves them
all. Newton's method finds each unit's peak, and importance sampling from the normal around it
corrects for its shape. For a model that is linear and normal in those variables, that is exact.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import logsumexp

from ...inference.posteriors import evaluating
from ...inference.running import imports
from ...inference.running.parallel import parallel_map
from ...inference.running.seeds import stream
from .reading import Reading
from .units import OfUnits

POINTS = 16
"""Pairs of opposite points at which a unit's integrand is sampled."""
CALL = 20_000
"""Without compiling, a call takes about as long as computing so many numbers."""


def unit_log_likelihood(
    reading: Reading, of_units: Mapping[str, OfUnits], draws: Mapping[str, np.ndarray]
) -> np.ndarray:
    """(units, draws). A unit's variable that cannot be integrated out is taken as drawn, which is
    valid too, and which the Pareto k of ``loo`` then judges."""
    model = reading.model
    points = list(zip(*(draws[each.name] for each in model.free_RVs), strict=True))
    own = _separable(reading, of_units)
    if not own:
        work = len(points) * len(reading.unit)
        by_row = evaluating.function(model.free_RVs, [reading.row_log_density], work=work)
        return np.column_stack([np.bincount(reading.unit, by_row(*each)[0]) for each in points])
    integrand = _Integrand(reading, own, points)
    found = parallel_map(integrand.integral, range(len(points)), workers=1, label="Integrating")
    return np.column_stack(found)


def _separable(reading: Reading, of_units: Mapping[str, OfUnits]) -> dict[str, OfUnits]:
    """Those that are independent between units, and that nothing else learns from."""
    model = reading.model
    own = {}
    for name, where in of_units.items():
        [density] = model.logp([model[name]], sum=False)
        if where.axis < density.ndim:
            own[name] = where
    while True:
        others = [x for x in (*model.basic_RVs, *model.potentials) if x.name not in own]
        others.remove(reading.outcome.variable)
        read = {each.name for each in evaluating.sources(others, model.basic_RVs)}
        if not read & own.keys():
            return own
        own = {name: where for name, where in own.items() if name not in read}


class _Integrand:
    """It works on PyMC's unbounded values. A *state* is an array (units, their own values), in
    about their posterior standard deviations."""

    def __init__(
        self, reading: Reading, own: Mapping[str, OfUnits], points: list[tuple[np.ndarray, ...]]
    ) -> None:
        model = reading.model
        self.unit = reading.unit
        self.own = {model.free_RVs.index(model[name]): where for name, where in own.items()}
        unbounded = [
            x if (way := model.rvs_to_transforms[x]) is None else way.forward(x, *x.owner.inputs)
            for x in model.free_RVs
        ]
        forward = evaluating.function(model.free_RVs, reading.given_the_data(unbounded))
        self.points = [forward(*each) for each in points]
        self.scale = np.std([self._gathered(each) for each in self.points[:200]], axis=0)
        self.scale[self.scale == 0] = 1.0
        self._last_peak: np.ndarray | None = None
        units, size = self.scale.shape
        half = stream(0, "integration").standard_normal((POINTS, units, size))
        self.normals = np.stack([half, -half], axis=1).reshape(-1, units, size)

        densities = model.logp([reading.outcome.variable, *(model[x] for x in own)], sum=False)
        values = [model.value_vars[number] for number in self.own]
        with imports.without_irrelevant_notices():
            slopes = imports.pytensor().grad(sum(each.sum() for each in densities), values)
        work = len(points) * (size + 8) * (len(self.unit) + CALL) / 4
        self._densities = evaluating.function(model.value_vars, densities, work=work)
        self._slopes = evaluating.function(model.value_vars, slopes, work=work)

    def _by_unit(self, values: np.ndarray, where: OfUnits) -> np.ndarray:
        return values.swapaxes(0, where.axis)[where.place].reshape(len(where.place), -1)

    def _gathered(self, point: list[np.ndarray]) -> np.ndarray:
        return np.hstack([self._by_unit(point[n], where) for n, where in self.own.items()])

    def _placed(self, point: list[np.ndarray], state: np.ndarray) -> list[np.ndarray]:
        point = list(point)
        rest = state * self.scale
        for number, where in self.own.items():
            shape = point[number].swapaxes(0, where.axis).shape
            own, rest = np.split(rest, [int(np.prod(shape[1:]))], axis=1)
            in_place = own[np.argsort(where.place)].reshape(shape).swapaxes(0, where.axis)
            point[number] = np.ascontiguousarray(in_place)
        return point

    def height(self, point: list[np.ndarray], state: np.ndarray) -> np.ndarray:
        by_row, *priors = self._densities(*self._placed(point, state))
        total = np.bincount(self.unit, by_row.reshape(len(self.unit), -1).sum(axis=1))
        for prior, where in zip(priors, self.own.values(), strict=True):
            total += self._by_unit(prior, where).sum(axis=1)
        return np.where(np.isnan(total), -np.inf, total)

    def slope(self, point: list[np.ndarray], state: np.ndarray) -> np.ndarray:
        found = zip(self._slopes(*self._placed(point, state)), self.own.values(), strict=True)
        return self.scale * np.hstack([self._by_unit(*each) for each in found])

    def _root(self, point: list[np.ndarray], state: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """(units, values, values): times its transpose, the covariance that the curvature implies.
        The step is wide, so that a kink or a flat spot does not decide it."""
        steps = 0.1 * np.eye(state.shape[1])
        curvature = np.stack([slope - self.slope(point, state + x) for x in steps], axis=1) / 0.1
        values, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
        return vectors / np.sqrt(np.where(values > 1e-8, values, 0.25))[:, None]

    def integral(self, draw: int) -> np.ndarray:
        point = self.points[draw]
        state = self._gathered(point) / self.scale
        with np.errstate(all="ignore"):
            height = self.height(point, state)
            if self._last_peak is not None:  # a unit that was left out is drawn far from its own
                there = self.height(point, self._last_peak)
                state = np.where((there > height)[:, None], self._last_peak, state)
                height = np.maximum(there, height)
            slope = self.slope(point, state)
            for _ in range(30):
                root = self._root(point, state, slope)
                step = _times(root, _times(root.mT, slope))
                for _ in range(8):
                    there = self.height(point, state + step)
                    if not (worse := there < height - 1e-9).any():
                        break
                    step[worse] /= 2
                gain = np.where(worse, 0.0, there - height)
                state = np.where(worse[:, None], state, state + step)
                height = height + gain
                slope = self.slope(point, state)
                is_normal = np.abs(_times(root.mT, slope)).max() < 1e-6
                if is_normal or gain.max() < 0.5:
                    break
            self._last_peak = state
            ratios = []
            for normal in self.normals:
                ratio = self.height(point, state + _times(root, normal))
                ratios.append(ratio + np.vecdot(normal, normal) / 2)
                if len(ratios) == 2 and np.abs(np.subtract(ratios, height)).max() < 1e-6:
                    break
        volume = np.linalg.slogdet(root).logabsdet + np.log(self.scale).sum(axis=1)
        volume += state.shape[1] * np.log(2 * np.pi) / 2
        return logsumexp(ratios, axis=0) - np.log(len(ratios)) + volume


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.vecdot(matrices, vectors[:, None])
