"""The boundary term of one draw, from a line through it.

Where a margin g crosses its cut, the derivative of a mean gains E[δ(g) · ∂g/∂θ · jump]. Let u be a random
unit vector, M = E[uuᵀ] and n = ∇g. A line along u that crosses at t then estimates that by
jump · φ(t) · (n·u) / (nᵀMn) · ∂g/∂θ, where the jump is in the direction of u. The weight stays bounded even
where the line grazes the boundary, and any law of u whose M has full rank leaves no bias.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, finite_or_zero
from jaxvr._support.kernels import materialize
from jaxvr._support.linalg import matmul, safe_divide, unit
from jaxvr.jumps.integrand import Integrand
from jaxvr.jumps.search import bracket
from jaxvr.tracing.margins import Flips, Margins

PILOT_PAIRS = 32
_LEAST_SHARE = 0.05  # of each kind of direction
_LEEWAY = 8  # on how far a margin can change across a bracket without itself having jumped
Parameters = list[Array]


class Directions(NamedTuple):
    """The law of u: the normal of a margin at a pilot draw, or else one of the coordinates' axes."""

    normals: Array  # rows
    axis_share: Array

    def draw(self, uniform: Array, axes: np.ndarray) -> Array:
        share, dim = self.axis_share, self.normals.shape[1]
        entry = lambda table, at: jnp.take(table, (at * len(table)).astype(np.int32), axis=0, mode="clip")
        axis = np.arange(dim) == entry(axes, uniform / share)
        return jnp.where(uniform < share, axis, entry(self.normals, safe_divide(uniform - share, 1 - share)))

    def factor(self, normal: Array, u: Array, axes: np.ndarray) -> Array:
        """(n·u) / (nᵀMn), without underflow."""
        size = jnp.max(jnp.abs(normal))
        n = safe_divide(normal, size)
        along_axes = jnp.sum(n**2, where=np.isin(np.arange(len(n)), axes)) / len(axes)
        spread = (1 - self.axis_share) * jnp.mean(matmul(self.normals, n) ** 2) + self.axis_share * along_axes
        return safe_divide(matmul(n, u), spread * size)


class Lines(NamedTuple):
    integrand_at: Callable[[Parameters], Integrand]
    margins: Margins  # of `Integrand.at`, with the parameters as further arguments
    point_moves: bool

    def directions(self, parameters: Parameters, pairs: Array, uniforms: Array) -> Directions:
        """From the margins that flip between some `pairs` of draws. Each has two `uniforms`."""
        integrand, margins = self.integrand_at(parameters), self.margins

        def normal(pair: Array, uniforms: Array) -> Array:
            place = integrand.component(uniforms[0]).place
            given = (jnp.zeros(()), integrand.counts_at(place(pair[0])), *parameters)

            def flips(step: Array, taken: Array | float) -> Flips:
                ends = integrand.with_seeds_of(pair[0], jax.vmap(place)(pair + step))
                return margins.across(margins.jumping, ends, taken, *given)[1]

            zeros = jnp.zeros_like(pair[0])
            taken = (
                jnp.ceil(uniforms[1] * flips(zeros, math.inf).total) if margins.count > 1 else jnp.ones(())
            )
            gradient = self._jacobian(lambda step: flips(step, taken).margins[0].sum())(zeros)
            return unit(finite_or_zero(gradient) * ~integrand.is_seed())

        normals = jax.vmap(normal)(pairs, uniforms)
        count = normals.any(axis=1).sum()
        useful = jnp.argsort(~normals.any(axis=1))[np.arange(len(normals)) % jnp.maximum(count, 1)]
        normals = normals[useful]
        # Σn⁴ is 1 for a margin of one coordinate, which is best crossed along its axis.
        share = jnp.clip(jnp.mean(jnp.sum(normals**4, axis=1)), _LEAST_SHARE, 1 - _LEAST_SHARE)
        # A step of power iteration draws similar normals together, which evens out their weights.
        normals = unit(matmul(matmul(normals, normals.T), normals), axis=1)
        return Directions(normals, jnp.where(count > 0, share, 1))

    def term(
        self, parameters: Parameters, directions: Directions, z: Array, uniforms: Array
    ) -> tuple[Array, Array, Array]:
        """Coefficients with a column for each of some margins; those margins; and whether it truly jumps.

        The boundary term is the coefficients times the margins' derivatives.
        """
        margins, fixed = self.margins, lax.stop_gradient(parameters)
        integrand, zero = self.integrand_at(fixed), jnp.zeros((), z.dtype)
        component, axes = integrand.component(uniforms[0]), integrand.axes()
        u = directions.draw(uniforms[1], axes)
        own_place = matmul(z, u)
        foot = z - own_place * u
        on_line = component.along(foot, u)
        point = lambda place: integrand.with_seeds_of(z, on_line(place))
        counts = materialize(lambda: integrand.counts_at(on_line(zero)))
        signed = lambda place: margins.with_signature(margins.jumping, point(place), zero, counts, *fixed)
        found = bracket(signed, uniforms[2], uniforms[3])

        # With no crossing it stays at the draw, where the model's gradient is known to be needed.
        places = jnp.where(found.weight > 0, found.ends, own_place)
        ends, middle = materialize(lambda: (jax.vmap(point)(places), places.mean()))
        log_density = -(middle**2 + math.log(2 * math.pi)) / 2
        log_weight, weight = integrand.split(component.log_weight(on_line(middle)) + log_density)
        across = lambda ends, taken, at: margins.across(
            margins.crossable, ends, taken, log_weight, counts, *at
        )
        (before, _), (after, every) = materialize(
            lambda: [across(ends, side, fixed) for side in (0.0, math.inf)]
        )
        jump = _jump(before, after)
        taken = jnp.maximum(jnp.ceil(uniforms[4] * (every.total - 1)), 1)
        kept = slice(min(margins.count, 2))

        def levels(step: Array) -> tuple[Array, Any]:
            values, flips = across(ends + integrand.with_seeds_of(zero, step), taken, fixed)
            return flips.margins[kept].mean(axis=1), (values, flips)

        gradients, (between, flips) = materialize(lambda: self._jacobian(levels, True)(jnp.zeros_like(z)))
        pull_back = jax.vjp(component.place, foot + middle * u)[1]
        normals = jax.vmap(lambda gradient: pull_back(gradient)[0])(gradients)
        factors = jax.vmap(lambda n: directions.factor(n, u, axes))(normals)
        factors *= _crosses(flips.margins[kept], flips.sizes[kept], normals * (places[1] - places[0]))
        jumps = _shared_out(jump, _jump(between, after), every.total, taken)[:, kept]
        coefficients = jnp.where(
            (found.weight > 0) & (jumps != 0), found.weight * weight * jumps * factors, 0
        )
        coefficients = materialize(lambda: coefficients)
        if self.point_moves:
            place = self.integrand_at(parameters).component(uniforms[0]).place
            moved = jax.vmap(lambda at: place(foot + at * u))(places)
            ends += integrand.with_seeds_of(zero, moved - lax.stop_gradient(moved))
        moving = across(ends, taken, parameters)[1].margins[kept].mean(axis=1)
        return coefficients, moving, (found.weight > 0) & _is_beyond_doubt(jump, before, after)

    def is_blind(self, parameters: Parameters, z: Array, uniforms: Array) -> Array:
        """Whether a margin moves, but is random only through draws that have no coordinate."""
        integrand = self.integrand_at(parameters := lax.stop_gradient(parameters))
        point = integrand.with_seeds_of(z, integrand.component(uniforms[0]).place(z))
        irregular = lambda like: np.float32(1 + np.sqrt(2) * np.arange(like.size) % 1).reshape(like.shape)
        nearby = integrand.with_seeds_of(z, point + 0.01 * irregular(z))
        nudged = [x - 1e-3 * (irregular(x) * jnp.where(x == 0, -1, x)).astype(x.dtype) for x in parameters]
        rest, nudged = ([jnp.zeros(()), integrand.counts_at(point), *own] for own in (parameters, nudged))
        return self.margins.is_blind(point, nearby, integrand.with_seeds_of(z + 1, point), rest, nudged)

    def _jacobian(self, function: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
        return (jax.jacfwd if self.margins.needs_forward_mode else jax.jacrev)(function, has_aux=has_aux)


def _crosses(margins: Array, sizes: Array, changes: Array) -> Array:
    """1 for each margin that passes its cut within a bracket, and NaN for one that is not known.

    It is 0 for one that flips because it has itself jumped: by far more than its gradient's `changes` across
    the bracket, and than its rounding.
    """
    length = jnp.sum(changes * unit(changes, axis=1), axis=1)
    most = _LEEWAY * (length + jnp.finfo(sizes.dtype).eps * sizes)
    return jnp.where(jnp.isnan(sizes), np.nan, jnp.abs(margins[:, 1] - margins[:, 0]) <= most)


def _jump(before: Array, after: Array) -> Array:
    """Between two branches, from the values of each at both ends of a bracket.

    It is the harmonic mean of the two gaps, or 0 if the branches meet in between, as they do at a kink (van
    Leer's limiter). A branch may be undefined beyond its own end, and then only the real values count.
    """
    first, second = after - before
    mean = jnp.where(jnp.sign(first) == jnp.sign(second), first * safe_divide(2 * second, first + second), 0)
    return jnp.where(jnp.isfinite(first + second), mean, after[1] - before[0])


def _is_beyond_doubt(jump: Array, before: Array, after: Array) -> Array:
    """Whether any jump exceeds both rounding and the gap that a smooth join leaves."""
    doubt = finite_or_zero(abs(jnp.diff(after - before, axis=0)[0]))
    return jnp.any(abs(jump) > 2 * doubt + 4 * jnp.finfo(jump.dtype).eps * abs(before[0]))


def _shared_out(whole: Array, rest: Array, count: Array, taken: Array) -> Array:
    """The `whole` jump at `count` tied margins, shared between number `taken` and the next.

    `rest` is the part that those after the first `taken` make. Over a uniform `taken`, each margin gets its
    own part on average. If they all move together, as copies of one comparison do, that adds no noise.
    """
    second = (count - 1) * finite_or_zero(rest) - (count - 1 - taken) * whole
    second = jnp.where(count > 1, second, 0)
    return jnp.stack([whole - second, second], axis=1)
