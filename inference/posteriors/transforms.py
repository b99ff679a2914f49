"""A change of scale for PyMC's samplers. It loads PyMC, so import it late."""

from typing import Any

import numpy as np

from ..running import imports

Transform: Any = imports.pymc().distributions.transforms.Transform


class Standardise(Transform):
    """Sample a variable in standard deviations from its prior mean, whatever its units."""

    name = "standardised"

    def __init__(self, mean: np.ndarray, sd: np.ndarray) -> None:
        self.mean = mean
        self.sd = sd

    def forward(self, value: imports.Tensor, *inputs: imports.Tensor) -> imports.Tensor:
        return (value - self.mean) / self.sd

    def backward(self, value: imports.Tensor, *inputs: imports.Tensor) -> imports.Tensor:
        return self.mean + self.sd * value

    def log_jac_det(self, value: imports.Tensor, *inputs: imports.Tensor) -> imports.Tensor:
        return imports.tensor().zeros_like(value) + np.log(self.sd)
