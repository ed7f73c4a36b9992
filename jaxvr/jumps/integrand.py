"""What a run sums, at one value of its parameters."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxvr._support.arrays import Array, flattened
from jaxvr._support.pytree import replace
from jaxvr.inputs import InputSpace, as_space
from jaxvr.proposals import Proposal
from jaxvr.proposals.base import Component
from jaxvr.tracing.reading import primitive_names

Parameters = list[Array]


class Term(NamedTuple):
    """Part of one draw's boundary term: the coefficients times the derivatives of the margins."""

    coefficients: Array  # a row for each summand, and a column for each margin
    margins: Array
    has_jump: Array  # the draw met a true jump, and not just a kink


class Integrand(NamedTuple):
    """A draw is a vector z of standard normals. The proposal moves it to a point, which gives the inputs."""

    space: InputSpace
    proposal: Proposal
    summands: Callable[[Any, Array], Array]  # of the inputs and a log weight: a vector, weighted
    needs_weight: bool = False  # without it, a summand may overflow

    def component(self, uniform: Array) -> Component:
        return self.proposal._component(uniform)

    def at(self, point: Array, log_weight: Array, counts: Array) -> Array:
        """The summands. `log_weight` is that of the move to the point, and `counts` are from `counts_at`."""
        x, own, is_inside = self.proposal._inputs(point, self.space)
        parts, given = self.space.structure.flatten_up_to(x), self.space.split(counts)
        entries = zip(self._are_held(), given, parts, strict=True)
        x = self.space.structure.unflatten(count if is_held else part for is_held, count, part in entries)
        return jnp.where(is_inside, self.summands(x, log_weight + own), 0)

    def split(self, log_weight: Array) -> tuple[Array, Array]:
        """A log weight for `at`, and a factor for the jumps, which weighting a large value would round."""
        zero = jnp.zeros_like(log_weight)
        return (log_weight, zero + 1) if self.needs_weight else (zero, jnp.exp(log_weight))

    def with_seeds_of(self, z: Array, point: Array) -> Array:
        """A simulator's seeds are only hashed, so they must not change along a line."""
        return jnp.where(self.is_seed(), z, point) if self.space.seeds else point

    def counts_at(self, point: Array) -> Array:
        """The inputs that are held, at their coordinates. A count is costly, so a line finds it once."""
        parts = zip(
            self._are_held(), self.space.dists, map(jnp.asarray, self.space.split(point)), strict=True
        )
        return flattened(
            [dist._from_normal(part) if is_held and dist else part for is_held, dist, part in parts]
        )

    def axes(self) -> np.ndarray:
        """The coordinates along which a line may move."""
        is_held = np.repeat(self._are_held(), [math.prod(shape) for shape in self.space.shapes])
        return np.flatnonzero(~(is_held | self.is_seed()))

    def is_discrete(self) -> np.ndarray:
        """Return which coordinates are those of discrete inputs that have a boundary term of their own."""
        has_term = [dist is not None and dist._has_neighbours for dist in self.proposal._kept(self.space)]
        return np.repeat(has_term, [math.prod(shape) for shape in self.space.shapes])

    def _are_held(self) -> list[bool]:
        is_count = lambda dist: dist is not None and dist._has_neighbours and dist._is_whole
        return [self.proposal._is_elementwise and is_count(dist) for dist in self.proposal._kept(self.space)]

    def is_seed(self) -> np.ndarray:
        return np.isin(np.arange(self.space.dim), self.space.seeds)

    def drawn(self, z: Array) -> tuple[Any, Array]:
        """The inputs and the log weight of a draw, whose first normals are the proposal's own."""
        return jax.tree.map(lambda rows: rows[..., 0], self.proposal._draw(z[:, None], self.space))


def slopes_of(integrand_at: Callable[[Any], Integrand], parameters: Any) -> Integrand:
    """The one that sums each draw's Jacobian in the parameters. It jumps where the other has a kink.

    Its inputs are the draw's normals, since the parameters may move all that is made from those.
    """
    flat, unflatten = ravel_pytree(parameters)

    def summands(z: Array, log_weight: Array) -> Array:
        def at(flat: jax.Array) -> Array:
            integrand = integrand_at(unflatten(flat))
            x, of_the_draw = integrand.drawn(z)
            return integrand.summands(x, log_weight + of_the_draw)

        traced, outputs = jax.make_jaxpr(at, return_shape=True)(flat)
        names = primitive_names(traced)
        is_reverse = "custom_vjp_call" in names or (outputs.size < flat.size and "while" not in names)
        return (jax.jacrev if is_reverse else jax.jacfwd)(at)(flat).ravel()

    space, proposal, _, needs_weight = integrand_at(parameters)
    seeds = tuple(proposal._extra + seed for seed in space.seeds)
    normals = replace(as_space(proposal._extra + space.dim), seeds=seeds)
    return Integrand(normals, Proposal(), summands, needs_weight)
