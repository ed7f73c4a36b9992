"""The boundary term of one draw, from a line through it.

Where a margin g crosses its cut, the derivative of a mean gains E[δ(g) · ∂g/∂θ · jump]. A line along a random
unit vector u that crosses at t estimates that by jump · φ(t) · w · ∂g/∂θ, where the jump is in the direction
of u. `directions.py` has the law of u, and the factor w.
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
from jaxvr.jumps.directions import ByGradient, ByProbes, Directions, is_axis
from jaxvr.jumps.integrand import Integrand, Parameters, Term
from jaxvr.jumps.motion import motion_of
from jaxvr.jumps.search import Bracket, bracket
from jaxvr.proposals.base import Component
from jaxvr.tracing.margins import Margins
from jaxvr.tracing.readers import Edge, Flips
from jaxvr.tracing.reading import primitive_names

PILOT_PAIRS = 32
_LEEWAY = 8  # on how far a margin can change across a bracket without itself having jumped
_NUDGE = 1e-3  # of a parameter
_LEAST_NUDGE = 1e-4
_EARLY_DRAWS = 8  # the chance of the axis of a loop's draw has halved after so many
_MOST_FORWARD = 16  # coordinates whose gradient is found in forward mode


class _Line(NamedTuple):
    """The line through a draw. Its places are measured from its foot, the point nearest the origin."""

    integrand: Integrand
    component: Component
    z: Array
    u: Array
    foot: Array
    moved: Callable[[Array], Array]  # from a place to the proposal's point
    counts: Array

    @staticmethod
    def through(z: Array, u: Array, integrand: Integrand, uniform: Array) -> "_Line":
        component = integrand.component(uniform)
        foot = z - matmul(z, u) * u
        moved = component.along(foot, u)
        counts = materialize(lambda: integrand.counts_at(moved(jnp.zeros((), z.dtype))))
        return _Line(integrand, component, z, u, foot, moved, counts)

    def point(self, place: Array) -> Array:
        return self.integrand.with_seeds_of(self.z, self.moved(place))

    def without_seeds(self, step: Array) -> Array:
        return self.integrand.with_seeds_of(jnp.zeros((), self.z.dtype), step)


class _Crossing(NamedTuple):
    """What a bracket holds. Of the margins that flip in it, two are kept, in columns."""

    coefficients: Array
    taken: Array  # the number of the first of them
    has_jump: Array


class Lines(NamedTuple):
    integrand_at: Callable[[Parameters], Integrand]
    margins: Margins  # of `Integrand.at`, with the parameters as further arguments
    point_moves: bool

    def directions(self, parameters: Parameters, pairs: Array, uniforms: Array) -> Directions:
        """Return the normals of margins that flip between some `pairs` of draws, each with two `uniforms`."""
        integrand = self.integrand_at(parameters)
        margins = self.margins

        def normal(pair: Array, uniforms: Array) -> Array:
            place = integrand.component(uniforms[0]).place
            given = (jnp.zeros(()), integrand.counts_at(place(pair[0])), *parameters)

            def flips(step: Array, taken: Array | float) -> Flips:
                ends = integrand.with_seeds_of(pair[0], jax.vmap(place)(pair + step))
                return margins.across(margins.roles.jumping, ends, taken, *given)[1]

            zeros = jnp.zeros_like(pair[0])
            taken = jnp.ceil(uniforms[1] * flips(zeros, math.inf).total) if self._kept > 1 else jnp.ones(())
            gradient = self._jacobian(lambda step: flips(step, taken).margins[0].sum())(zeros)
            return unit(finite_or_zero(gradient) * ~integrand.is_seed())

        return Directions.of(jax.vmap(normal)(pairs, uniforms))

    def term(self, parameters: Parameters, directions: Directions, z: Array, uniforms: Array) -> Term:
        """Return one draw's term, from one crossing of a random line through it."""
        fixed = lax.stop_gradient(parameters)
        integrand = self.integrand_at(fixed)
        roles = self.margins.roles
        law = self._law(integrand, directions, uniforms)
        line = _Line.through(z, law.direction(), integrand, uniforms[0])
        zero = jnp.zeros((), z.dtype)

        def signed(place: Array) -> tuple[Array, Array]:
            return self.margins.with_signature(roles.jumping, line.point(place), zero, line.counts, *fixed)

        found = bracket(signed, uniforms[2], uniforms[3], is_axis(line.u) & self._may_be_bounded)
        # With no crossing it stays at the draw, where the model's gradient is known to be needed.
        own_place = matmul(z, line.u)
        found = found._replace(ends=jnp.where(found.weight > 0, found.ends, own_place))
        crossing = self._crossing(fixed, law, line, found, uniforms[4])
        is_used = ~found.is_edge | crossing.coefficients.any()
        found = found._replace(
            ends=jnp.where(is_used, found.ends, own_place), is_edge=found.is_edge & is_used
        )

        def moving(moved: Parameters) -> Array:
            ends = materialize(lambda: jax.vmap(line.point)(found.ends))
            if self.point_moves:
                place = self.integrand_at(moved).component(uniforms[0]).place
                points = jax.vmap(lambda at: place(line.foot + at * line.u))(found.ends)
                ends += line.without_seeds(points - lax.stop_gradient(points))
            _, flips = self._across(line, found, ends, crossing.taken, zero, moved)
            return flips.margins[: self._kept].mean(axis=1)

        return Term(crossing.coefficients, motion_of(moving, parameters, roles), crossing.has_jump)

    def _crossing(
        self, fixed: Parameters, law: ByGradient | ByProbes, line: _Line, found: Bracket, uniform: Array
    ) -> _Crossing:
        """Measure the jump in a bracket, and weight it for two of the margins that flip there."""
        places = found.ends
        centre = jnp.where(found.is_edge, places[0], places.mean())
        ends, middle = materialize(lambda: (jax.vmap(line.point)(places), centre))
        step = jnp.where(found.is_edge, jnp.sign(middle), places[1] - places[0])  # an edge is passed outward
        log_density = -(middle**2 + math.log(2 * math.pi)) / 2
        log_weight, weight = line.integrand.split(line.component.log_weight(line.moved(middle)) + log_density)

        def across(ends: Array, taken: Array | float) -> tuple[Array, Flips]:
            return self._across(line, found, ends, taken, log_weight, fixed)

        (before, _), (after, every) = materialize(lambda: [across(ends, side) for side in (0.0, math.inf)])
        jump = _jump(before, after)
        taken = jnp.maximum(jnp.ceil(uniform * (every.total - 1)), 1)
        kept = slice(self._kept)

        def levels(step: Array) -> tuple[Array, Any]:
            values, flips = across(ends + line.without_seeds(step), taken)
            return flips.margins[kept].mean(axis=1), (values, flips)

        z = line.foot + middle * line.u
        weights, (between, flips) = materialize(lambda: law.weigh(levels, line.component.place, z, line.u))
        changes = weights.lengths * jnp.abs(step)
        factors = jnp.sign(step) * weights.factors * _crosses(flips.margins[kept], flips.sizes[kept], changes)
        if self.margins.roles.holds_the_point:
            slid = self._jacobian(
                lambda shift: across(jax.vmap(line.point)(places + shift), taken)[1].margins
            )
            factors *= _share_seen(flips, slid(jnp.zeros_like(middle)) * step)[kept]
        jumps = _shared_out(jump, _jump(between, after), every.total, taken)[:, kept]
        products = found.weight * weight * jumps * factors
        # At an edge, a draw's own density may seem to jump to nothing, where the end of its support moves.
        at_edge = jnp.isfinite(products) & (factors != 0)
        counts = (jumps != 0) & jnp.where(found.is_edge, at_edge, found.weight > 0)
        coefficients = materialize(lambda: jnp.where(counts, products, 0))
        is_crossed = jnp.where(found.is_edge, counts.any(), found.weight > 0)
        return _Crossing(coefficients, taken, is_crossed & _is_beyond_doubt(jump, before, after))

    def _across(
        self, line: _Line, found: Bracket, ends: Array, taken: Any, log_weight: Array, parameters: Parameters
    ) -> tuple[Array, Flips]:
        rest = (log_weight, line.counts, *parameters)
        nudged = (log_weight, line.counts, *_nudged(lax.stop_gradient(parameters)))
        edge = Edge(found.is_edge, nudged) if self._may_be_bounded else None
        return self.margins.across(self.margins.roles.crossable, ends, taken, *rest, edge=edge)

    @property
    def _kept(self) -> int:
        """How many of the margins that flip in one bracket are followed."""
        return min(self.margins.count(self.margins.roles.crossable), 2)

    @property
    def _may_be_bounded(self) -> bool:
        """Whether the model makes a uniform number from a normal one, as any input but a normal does."""
        return not primitive_names(self.margins.roles.jaxpr).isdisjoint(("erf", "erfc"))

    def _law(self, integrand: Integrand, directions: Directions, uniforms: Array) -> ByGradient | ByProbes:
        axes = self._axes(integrand)
        if self.margins.roles.has_while_loop and integrand.space.dim > _MOST_FORWARD:
            return ByProbes(directions, axes, uniforms[1], seed=uniforms[5])
        return ByGradient(directions, axes, uniforms[1], self._jacobian)

    def _axes(self, integrand: Integrand) -> np.ndarray:
        """Return the coordinates along which a line may move, each as often as its chance requires.

        A simulator's come in the order of its draws, and a random loop seldom reaches the late ones.
        """
        axes = integrand.axes()
        if not (self.margins.roles.has_while_loop and integrand.space.seeds):
            return axes
        return np.repeat(axes, -(-len(axes) // (np.arange(len(axes)) + _EARLY_DRAWS)))

    def is_blind(self, parameters: Parameters, z: Array, uniforms: Array) -> Array:
        """Whether a margin moves, but is random only through draws that have no coordinate."""
        parameters = lax.stop_gradient(parameters)
        integrand = self.integrand_at(parameters)
        point = integrand.with_seeds_of(z, integrand.component(uniforms[0]).place(z))
        nearby = integrand.with_seeds_of(z, point + 0.01 * _irregular(z))
        given = [jnp.zeros(()), integrand.counts_at(point)]
        rest = given + list(parameters)
        nudged = given + _nudged(parameters)
        return self.margins.is_blind(point, nearby, integrand.with_seeds_of(z + 1, point), rest, nudged)

    def _jacobian(self, function: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
        return (jax.jacfwd if self.margins.roles.has_while_loop else jax.jacrev)(function, has_aux=has_aux)


def _irregular(like: Array) -> np.ndarray:
    """Return numbers between 1 and 2, so that no two moves cancel."""
    return (1 + np.sqrt(2) * np.arange(like.size) % 1).astype(np.float32).reshape(like.shape)


def _nudged(parameters: Parameters) -> Parameters:
    """Return the parameters, each moved a little. A small one moves enough to show in 1 − p."""
    nudged = []
    for x in parameters:
        outward = jnp.where(x.real < 0, -_LEAST_NUDGE, _LEAST_NUDGE)
        step = jnp.where(jnp.abs(x) * _NUDGE < _LEAST_NUDGE, outward, -_NUDGE * x)
        nudged.append(x + (_irregular(x) * step).astype(x.dtype))
    return nudged


def _crosses(margins: Array, sizes: Array, changes: Array) -> Array:
    """1 for each margin that passes its cut within a bracket, and NaN for one that is not known.

    It is 0 for one that flips because it has itself jumped: by far more than the `changes` that its gradient
    allows across the bracket, and than its rounding.
    """
    most = _LEEWAY * (changes + jnp.finfo(sizes.dtype).eps * sizes)
    return jnp.where(jnp.isnan(sizes), np.nan, jnp.abs(margins[:, 1] - margins[:, 0]) <= most)


def _share_seen(flips: Flips, foretold: Array) -> Array:
    """Return how much of each margin's change across a bracket is `foretold` by its slopes at the two ends.

    Those miss what passes through `stop_gradient`, as an adaptive solver's steps do. But the line meets the
    boundary as often as the true change has it. At a kink, any change between the two is in full agreement.
    """
    measured = flips.margins[:, 1] - flips.margins[:, 0]
    nearest = jnp.clip(measured, foretold.min(axis=1), foretold.max(axis=1))
    is_plain = abs(measured) > _LEEWAY**2 * jnp.finfo(measured.dtype).eps * flips.sizes
    return jnp.where(is_plain, safe_divide(nearest, measured), 1)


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
