"""A shift of the driving normals, with an optional scale."""

from typing import Any, Self

import jax
import numpy as np

from jaxvr._support.arrays import Array, namespace
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import is_traced, pytree, replace
from jaxvr.inputs import InputSpace, as_coordinates
from jaxvr.proposals.base import Component
from jaxvr.proposals.fitted import Fitted, no_doubts


@pytree
class Shift(Fitted):
    """Draw the driving normals from N(delta, scale²), and weight each draw by its likelihood ratio.

    It is unbiased, and helps when one region away from the origin makes most of the answer. `delta` and
    `scale` are shaped like the inputs, or are single numbers. They act on the normals behind the inputs,
    so they work for any distribution. A scale below 0.71 can make the variance infinite.
    `optimize_is_shift` finds `delta`.
    """

    delta: Any
    scale: Any = None
    _doubts: Array | None = no_doubts()

    def __post_init__(self) -> None:
        self.__dict__["delta"] = as_coordinates("delta", self.delta)
        if self.scale is not None:
            scale = self.__dict__["scale"] = as_coordinates("scale", self.scale)
            if not is_traced(scale) and any(np.any(leaf <= 0) for leaf in jax.tree.leaves(scale)):
                raise ValueError("scale must be positive.")

    def _bind(self, space: InputSpace) -> Self:
        scale = None if self.scale is None else space.flatten("scale", self.scale)
        return replace(self, delta=space.flatten("delta", self.delta), scale=scale)

    def _is_valid(self) -> Array:
        return (namespace(self).isfinite(self.delta) & (self.scale is None or self.scale > 0)).all()

    def _is_neutral(self) -> Array:
        return (self.scale is None) & (self.delta == 0).all()

    def _move(self, z: Array) -> tuple[Array, Array]:
        moved = (z if self.scale is None else self.scale[:, None] * z) + self.delta[:, None]
        if self.scale is None:  # written in z, so that XLA need not store the moved points first
            return moved, shift_log_weights(self.delta, z) - (self.delta**2).sum()
        return moved, self._log_weights(moved)

    def _component(self, uniform: Array) -> Component:
        def place(z: Array) -> Array:
            return (z if self.scale is None else self.scale * z) + self.delta

        return Component(place, lambda point: Shift._log_weights(self, point[:, None])[0])

    def _log_weights(self, z: Array) -> Array:
        """log p/q at points `z`, wherever they came from."""
        if self.scale is None:
            return shift_log_weights(self.delta, z)
        xp = namespace(z)
        standard = (z - self.delta[:, None]) / self.scale[:, None]
        return xp.sum((standard - z) * (standard + z), axis=0) / 2 + xp.sum(xp.log(self.scale))


def shift_log_weights(delta: Array, z: Array) -> Array:
    """The log of the standard normal density over that of N(delta, 1), at each column of `z`."""
    return (delta**2).sum() / 2 - matmul(delta, z)
