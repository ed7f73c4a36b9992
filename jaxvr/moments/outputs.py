"""A model's outputs, as the columns of a tally and back."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from jaxvr._support.arrays import Array, namespace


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

    def each(self, per_leaf: tuple[bool, ...] | Array) -> Array:
        """An entry for each number, from one for each leaf."""
        return namespace(per_leaf).asarray(per_leaf).repeat(np.array(self.sizes))

    def split(self, flat: Array) -> list[Array]:
        return [flat[start:end] for start, end in itertools.pairwise([0, *itertools.accumulate(self.sizes)])]

    def unflatten(self, flat: Array) -> Any:
        """Back to the pytree. Any axes after the first are kept."""
        parts = zip(self.split(flat), self.shapes, strict=True)
        return self.structure.unflatten([part.reshape(shape + flat.shape[1:]) for part, shape in parts])
