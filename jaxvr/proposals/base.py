"""What the engine asks of a proposal."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from jaxvr._support.arrays import Array
from jaxvr.dist.base import Distribution
from jaxvr.inputs import InputSpace
from jaxvr.results import Flags


class Component(NamedTuple):
    """One draw's part of a proposal: a continuous map from standard normals to a point."""

    affine: Callable[[Array], Array]
    log_weight: Callable[[Array], Array]  # log p/q at a point, for the whole proposal
    bent: Callable[[Array, Array], Array] = lambda z, point: point  # the point, from z and its affine image

    def place(self, z: Array) -> Array:
        return self.bent(z, self.affine(z))

    def along(self, foot: Array, direction: Array) -> Callable[[Array], Array]:
        """`place` on a line. The affine part, which may hold a costly product, is done once."""
        origin, velocity = jax.jvp(self.affine, (foot,), (direction,))
        return lambda t: self.bent(foot + t * direction, origin + t * velocity)


class Proposal:
    """Changes the measure that draws come from. Proposals are pytrees.

    Points have one column each, as a sampler makes them. A proposal that acts on the driving normals
    defines `_move`; any other defines `_draw`. By itself it makes plain draws.
    """

    _extra: ClassVar[int] = 0
    """Coordinates that it uses ahead of the inputs' own."""
    _is_elementwise: ClassVar[bool] = True
    """Whether a `Component` moves each coordinate by itself."""

    def _bind(self, space: InputSpace) -> Self:
        """A copy fitted to these inputs."""
        return self

    def _is_valid(self) -> Any:
        return True

    def _flags(self) -> Flags:
        """Return the flags that any estimate with this proposal must have."""
        return np.int32(0)

    def _is_neutral(self) -> Any:
        """Whether every weight is 1, as when a tuner has found that no shift helps."""
        return False

    def _move(self, z: Array) -> tuple[Array, Array]:
        """The proposal's normals for standard normals `z`, and the log of each likelihood ratio."""
        return z, 0 * z[0]

    def _draw(self, z: Array, space: InputSpace) -> tuple[Any, Array]:
        """The inputs, with the points along each last axis, and the log of each likelihood ratio."""
        moved, log_weights = self._move(z)
        return jax.vmap(space.from_normal, in_axes=-1, out_axes=-1)(moved), log_weights

    # A boundary term follows one draw as it moves.

    def _component(self, uniform: Array) -> Component:
        """Of this proposal, or of one much like it. `uniform` chooses among the parts of a mixture."""
        return Component(lambda z: z, lambda point: 0 * point[0])

    def _inputs(self, point: Array, space: InputSpace) -> tuple[Any, Array | float, Array | bool]:
        """The inputs at a point, any further log weight, and whether they lie in their support."""
        return space.from_normal(point), 0.0, True

    def _kept(self, space: InputSpace) -> tuple[Distribution | None, ...]:
        """The inputs' distributions, where it draws by them."""
        return space.dists
