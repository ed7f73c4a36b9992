"""A shift, followed by a shear that flattens a model's curved level sets."""

import dataclasses

import numpy as np

from jaxvr._support.arrays import Array, namespace
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import pytree
from jaxvr.proposals.shift import Shift


@pytree
class Sheared(Shift):
    """After the shift, a point x moves along a direction u by v·x + (Ax)ᵀC(Ax), where v and A are across u.

    A kink on such a quadratic surface then lies across one Sobol coordinate. The shear's Jacobian is 1, so
    even a poor fit adds no bias.
    """

    frame: Array = dataclasses.field(kw_only=True)  # its rows are u, v and those of A
    curvature: Array = dataclasses.field(kw_only=True)  # C

    def _is_neutral(self) -> Array:
        return (self.delta == 0).all() & ~self.frame[0].any()

    def _move(self, z: Array) -> tuple[Array, Array]:
        if self._is_known_flat(z):
            return super()._move(z)
        parts = matmul(namespace(self, z).vstack([self.frame, self.delta]), z)
        along, step = self._step(parts[:-1] + matmul(self.frame, self.delta)[:, None])
        log_weights = -step * (along + step / 2) - parts[-1] - (self.delta**2).sum() / 2
        return z + self.delta[:, None] + self.frame[0][:, None] * step, log_weights

    def _log_weights(self, z: Array) -> Array:
        if self._is_known_flat(z):
            return super()._log_weights(z)
        along, step = self._step(matmul(self.frame, z))
        return super()._log_weights(z) + step * (step / 2 - along + matmul(self.frame[0], self.delta))

    def _is_known_flat(self, z: Array) -> bool:
        """NumPy can see that there is no shear, and skip its products."""
        return namespace(self, z) is np and not self.frame[0].any()

    def _step(self, parts: Array) -> tuple[Array, Array]:
        """From points in the frame's coordinates: their place along u, and how far they move."""
        step = parts[1] + (parts[2:] * matmul(self.curvature, parts[2:])).sum(axis=0)
        return parts[0], step * self.frame[0].any()
