"""A model's outputs, as the rows of a tally and back."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True)
class Outputs:
    """The pytree that one draw returns. Each tuple has an entry for each leaf."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    is_boolean: tuple[bool, ...]
    is_fixed: tuple[bool, ...]  # believed, and not flagged, when every draw gives the same value
    epsilon: float  # of the least precise leaf

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def for_each_number(self, per_leaf: tuple[bool, ...]) -> np.ndarray:
        return np.repeat(per_leaf, self.sizes)

    def split(self, flat: Array) -> list[Array]:
        return jnp.split(flat, np.cumsum(self.sizes)[:-1].tolist())

    def unflatten(self, flat: Array) -> Any:
        """Back to the pytree. Any axes after the first are kept."""
        parts = zip(self.split(flat), self.shapes, strict=True)
        return self.structure.unflatten(part.reshape(shape + flat.shape[1:]) for part, shape in parts)
