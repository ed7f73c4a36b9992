"""What the engine asks of a proposal."""

from typing import Any, ClassVar, Self

import jax
from jax import Array

from jaxvr.inputs import InputSpace


class Proposal:
    """Changes the measure that draws come from. Proposals are pytrees.

    Points have one column each, as a sampler makes them. A proposal that acts on the driving normals
    defines `_move`; any other defines `_draw`.
    """

    _extra: ClassVar[int] = 0
    """Coordinates that it uses ahead of the inputs' own."""

    def _bind(self, space: InputSpace) -> Self:
        """A copy fitted to these inputs."""
        return self

    def _is_valid(self) -> Any:
        return True

    def _is_neutral(self) -> Any:
        """Whether every weight is 1, as when a tuner has found that no shift helps."""
        return False

    def _move(self, z: Array) -> tuple[Array, Array]:
        """The proposal's normals for standard normals `z`, and the log of each likelihood ratio."""
        raise NotImplementedError

    def _draw(self, z: Array, space: InputSpace) -> tuple[Any, Array]:
        """The inputs, with the points along each last axis, and the log of each likelihood ratio."""
        moved, log_weights = self._move(z)
        return jax.vmap(space.from_normal, in_axes=-1, out_axes=-1)(moved), log_weights
