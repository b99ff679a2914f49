"""The distance between the data's characteristic function and that of a few types.

Beran and Millar (1994), as Foster and Hahn apply it. At the frequency (s, t), types with masses
m_k and coefficients (a_k, b_k) give ``sum_k m_k exp(i s a_k) phi(t + s b_k)``, where phi is the
regressors' own characteristic function. So a type costs one evaluation of phi a frequency.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from .fourier import fourier_sums


@dataclass(frozen=True)
class Distance:
    """The parameters are the types' coefficients, then with free masses their logs less the
    first's."""

    outcome: np.ndarray
    regressors: np.ndarray
    """With the constant first."""
    weights: np.ndarray
    """They add up to one."""
    frequencies: np.ndarray
    types: int
    free_masses: bool

    @cached_property
    def points(self) -> np.ndarray:
        return np.column_stack([self.outcome, self.regressors[:, 1:]])

    @cached_property
    def target(self) -> np.ndarray:
        return fourier_sums(self.points, self.weights[None], self.frequencies)[0]

    def unpack(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        support, logs = np.split(parameters, [self.types * self.regressors.shape[1]])
        logs = np.append(0.0, logs) if self.free_masses else np.zeros(self.types)
        return support.reshape(self.types, -1), softmax(logs)

    def _arguments(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each frequency and type: where phi is needed, and the factor in front of it."""
        support, mass = self.unpack(parameters)
        s = self.frequencies[:, :1]
        at = self.frequencies[:, None, 1:] + s[..., None] * support[:, 1:]
        return at.reshape(-1, at.shape[-1]), mass * np.exp(1j * s * support[:, 0])

    def gaps(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model less the data at each frequency, and its derivatives in the parameters."""
        at, factor = self._arguments(parameters)
        sums = fourier_sums(self.regressors[:, 1:], self.regressors.T * self.weights, at)
        terms = sums.T.reshape(*factor.shape, -1) * factor[..., None]
        model = terms[..., 0].sum(axis=1)
        derivatives = [1j * self.frequencies[:, :1] * terms.reshape(len(model), -1)]
        if self.free_masses:
            derivatives.append((terms[..., 0] - np.outer(model, self.unpack(parameters)[1]))[:, 1:])
        return model - self.target, np.hstack(derivatives)

    def value_and_gradient(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        gaps, derivatives = self.gaps(parameters)
        return float(np.mean(np.abs(gaps) ** 2)), 2 * (gaps.conj() @ derivatives).real / len(gaps)

    def noise(self, parameters: np.ndarray) -> float:
        """The distance that sampling alone would give if these were the true types."""
        support, mass = self.unpack(parameters)
        fitted = self.regressors @ support.T
        # Over a standard normal s, the mean of cos(s d) is exp(-d^2 / 2).
        with_data = np.exp(-0.5 * (self.outcome[:, None] - fitted) ** 2) @ mass
        with_model = sum(
            m * np.exp(-0.5 * (fitted - fitted[:, [k]]) ** 2) @ mass for k, m in enumerate(mass)
        )
        return float(self.weights**2 @ (1 - 2 * with_data + with_model))

    def influence(
        self, parameters: np.ndarray, features: np.ndarray, first_stage: np.ndarray
    ) -> np.ndarray:
        """(rows, parameters). The outcome is a residual on ``features``, with that influence."""
        derivatives = self.gaps(parameters)[1]
        curvature = (derivatives.conj().T @ derivatives).real
        # Two types in one place have directions that the distance cannot see at all.
        response = np.linalg.pinv(curvature, 1e-9, hermitian=True) @ derivatives.conj().T
        at, factor = self._arguments(parameters)
        of_model = fourier_sums(
            at, (response[..., None] * factor).reshape(len(response), -1), self.regressors[:, 1:]
        )
        own = (fourier_sums(self.frequencies, response, self.points) - of_model).real.T
        moved = (
            -1j
            * self.frequencies[:, 0]
            * fourier_sums(self.points, features.T * self.weights, self.frequencies)
        )
        own = len(own) * self.weights[:, None] * (own - self.weights @ own)
        return own + first_stage @ (moved @ response.T).real

    def row_gaps(self, parameters: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """Each row's part in the gap at one frequency, less their mean."""
        support, mass = self.unpack(parameters)
        s, t = frequency[0], frequency[1:]
        model = np.exp(1j * s * (self.regressors @ support.T)) @ mass
        gaps = np.exp(1j * (self.regressors[:, 1:] @ t)) * (model - np.exp(1j * s * self.outcome))
        return self.weights * (gaps - self.weights @ gaps)
