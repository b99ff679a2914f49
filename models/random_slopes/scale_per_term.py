"""The collapsed likelihood when each term has its own scale, as a PyTensor operation.

A unit's projections are then correlated, so each evaluation takes one small Cholesky factorisation
a unit. One compiled loop gives the value and the gradient together.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify

from ...inference.running.imports import Tensor
from .compiled import compiled
from .likelihood import Collapsed


@compiled
def _value_and_gradient(
    mean: np.ndarray, slope_variance: np.ndarray, noise_variance: np.ndarray, table: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """``table[i]`` has a row a direction: ``sqrt(e) v'``, the projection, 1 if it counts."""
    units, size = mean.shape
    value = np.zeros(1)
    by_noise = np.zeros(1)
    by_mean = np.zeros((units, size))
    by_slope = np.zeros(size)
    root = np.empty((size, size))
    solved = np.empty((size, size + 1))
    scaled = np.empty(size)
    for unit in range(units):
        rank = int(table[unit, :, -1].sum())
        rows = table[unit, size - rank :]
        for a in range(rank):
            gap = rows[a, size]
            for k in range(size):
                scaled[k] = rows[a, k] * slope_variance[k]
                solved[a, k] = rows[a, k]
                gap -= rows[a, k] * mean[unit, k]
            solved[a, size] = gap
            # Row a of the covariance's Cholesky factor, and of its inverse times (directions, gap).
            for b in range(a + 1):
                entry = noise_variance[0] if a == b else 0.0
                for k in range(size):
                    entry += scaled[k] * rows[b, k]
                for k in range(b):
                    entry -= root[a, k] * root[b, k]
                root[a, b] = np.sqrt(entry) if a == b else entry / root[b, b]
            for b in range(a):
                for k in range(size + 1):
                    solved[a, k] -= root[a, b] * solved[b, k]
            for k in range(size + 1):
                solved[a, k] /= root[a, a]
            surprise = solved[a, size]
            value[0] -= np.log(root[a, a]) + 0.5 * (surprise**2 + np.log(2 * np.pi))
            by_noise[0] += 0.5 * (surprise**2 - 1)
            for k in range(size):
                by_mean[unit, k] += solved[a, k] * surprise
                by_slope[k] -= 0.5 * solved[a, k] ** 2
        for k in range(size):
            by_slope[k] += 0.5 * by_mean[unit, k] ** 2
    # So far by_noise is for scaling all variances at once; take out the slopes' part.
    by_noise[0] = (by_noise[0] - np.sum(by_slope * slope_variance)) / noise_variance[0]
    return value, by_mean, by_slope, by_noise


class _Likelihood(Op):
    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [pt.dvector(), pt.dmatrix(), pt.dvector(), pt.dvector()])

    def perform(
        self, node: Apply, inputs: list[np.ndarray], outputs: list[list[np.ndarray]]
    ) -> None:
        for output, value in zip(outputs, _value_and_gradient(*inputs), strict=True):
            output[0] = value

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        from pytensor.gradient import DisconnectedType

        if not all(isinstance(each.type, DisconnectedType) for each in cotangents[1:]):
            raise NotImplementedError("With a scale per term, only first derivatives are known.")
        gradients = [cotangents[0][0] * gradient for gradient in outputs[1:]]
        return [*gradients, grad_not_implemented(self, 3, inputs[3])]

    if not hasattr(Op, "pullback"):
        L_op = pullback  # its name before PyTensor 3


@numba_funcify.register(_Likelihood)
def _for_numba(op: _Likelihood, **options: object) -> Callable[..., tuple[np.ndarray, ...]]:
    return _value_and_gradient


def log_likelihood(
    collapsed: Collapsed, mean: Tensor, slope_sd: Tensor, noise_sd: Tensor
) -> Tensor:
    columns = (collapsed.directions, collapsed.projection[..., None], collapsed.informed[..., None])
    table = np.ascontiguousarray(np.concatenate(columns, axis=-1))
    return _Likelihood()(mean, slope_sd**2, noise_sd[None] ** 2, table)[0][0]
