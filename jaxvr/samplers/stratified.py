"""Stratification along one direction."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxvr._support.arrays import Array, namespace, stop_gradient
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import is_traced, pytree, replace
from jaxvr._support.threefry import for_purpose
from jaxvr.inputs import InputSpace, as_coordinates
from jaxvr.samplers.base import Block, Sampler
from jaxvr.samplers.iid import random_normals
from jaxvr.samplers.sobol import Sobol


@pytree
class Stratified(Sampler):
    """One point in each of many equally likely slices along `direction`, and independent across it.

    It removes the variance that the direction explains, with no bias. `direction` is in the space of the
    driving normals and shaped like the inputs; its length does not matter. The error comes from 16 to 31
    independent sets of points.
    """

    direction: Any
    _replicated: ClassVar[bool] = True

    def __post_init__(self) -> None:
        direction = self.__dict__["direction"] = as_coordinates("direction", self.direction)
        if not is_traced(direction) and not any(np.any(leaf) for leaf in jax.tree.leaves(direction)):
            raise ValueError("direction must not be zero.")

    @property
    def _has_bits(self) -> bool:
        return False

    def _bind(self, space: InputSpace, extra: int) -> Self:
        vector = stop_gradient(space.flatten("direction", self.direction))
        xp = namespace(vector)
        vector = xp.pad(vector / xp.max(xp.abs(vector)), (extra, 0))
        return replace(self, direction=vector / xp.linalg.norm(vector))

    def _is_valid(self) -> Array:
        return namespace(self).isfinite(self.direction).all()

    def _normals(self, block: Block, prepared: Any = None) -> Array:
        # The first Sobol coordinate is stratified at every power of two, so a run can be extended.
        along = Sobol()._normals(
            dataclasses.replace(block, dim=1, key_data=for_purpose(block.key_data, "strata"))
        )
        if block.dim == 1:
            return self.direction[:, None] * along
        z = random_normals(block)
        return z + self.direction[:, None] * (along - matmul(self.direction[None], z))
