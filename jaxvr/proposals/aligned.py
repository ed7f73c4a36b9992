"""Changes of variable that lay a model's main feature along the first Sobol coordinate."""

import dataclasses
import math
from typing import ClassVar

import numpy as np

from jaxvr._support.arrays import Array, namespace
from jaxvr._support.linalg import matmul, squared_lengths
from jaxvr._support.pytree import pytree
from jaxvr.proposals.shift import Shift

_WIDENING = (
    1.5  # so that the weights fade at both ends, where Sobol points otherwise make most of their error
)


@pytree
class Sheared(Shift):
    """A shift, after a step along one direction that straightens the edge where a payoff leaves zero.

    The step is quadratic in the other coordinates. Its Jacobian is 1, so even a poor fit adds no bias.
    """

    frame: Array = dataclasses.field(kw_only=True)  # rows: the direction, the linear term, then axes across
    curvature: Array = dataclasses.field(kw_only=True)  # along those axes

    def _is_neutral(self) -> Array:
        return np.False_

    def _move(self, z: Array) -> tuple[Array, Array]:
        parts = matmul(namespace(self, z).vstack([self.delta, self.frame]), z)
        toward_delta, along, linear, across = parts[0], parts[1], parts[2], parts[3:]
        step = linear + (across * matmul(self.curvature, across)).sum(axis=0)
        log_weights = -step * (along + step / 2 + matmul(self.delta, self.frame[0])) - toward_delta
        return z + self.frame[0][:, None] * step + self.delta[:, None], log_weights - (
            self.delta**2
        ).sum() / 2


@pytree
class Radial(Shift):
    """Takes the normals' length from a coordinate of its own, and only their direction from them.

    The length is Wilson and Hilferty's approximate chi quantile, and the weights make up for its error.
    """

    _extra: ClassVar[int] = 1

    def _is_neutral(self) -> Array:
        return np.False_

    def _move(self, z: Array) -> tuple[Array, Array]:
        xp, dim = namespace(self, z), len(z) - 1
        excess = xp.maximum(_slope(dim) * z[0] - 2 / (9 * dim), 1e-6 - 1)
        lengths = xp.sqrt(dim * (1 + excess) ** 3 / squared_lengths(z[1:]))
        return z[1:] * lengths, _radial_log_weights(excess, z[0], dim)

    def _log_weights(self, z: Array) -> Array:
        excess, dim = (squared_lengths(z) / len(z)) ** (1 / 3) - 1, len(z)
        return _radial_log_weights(excess, (excess + 2 / (9 * dim)) / _slope(dim), dim)


def _slope(dim: int) -> float:
    return _WIDENING * (2 / (9 * dim)) ** 0.5


def _radial_log_weights(excess: Array, normal: Array, dim: int) -> Array:
    """`excess` is that over 1 of the cube root of length² / dim, and `normal` is what it was made from."""
    constant = (
        dim / 2 * (math.log(dim / 2) - 1) - math.lgamma(dim / 2) + math.log(3 * _slope(dim) * math.tau**0.5)
    )
    growth = excess * (3 + excess * (3 + excess))
    return (1.5 * dim - 1) * namespace(excess).log1p(excess) - dim / 2 * growth + normal**2 / 2 + constant
