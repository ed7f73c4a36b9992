"""Where a function of one standard normal jumps or kinks, from the decisions in it and in its slope."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.arrays import finite_or_zero, float_dtype
from jaxvr.conditioning.roots import extent, moving_with, scan_grid
from jaxvr.dist.parameters import real
from jaxvr.tracing.margins import Margins
from jaxvr.tracing.reading import primitive_names

_USUAL_ROOTS = 8
_MOST_CHANGES = 1000  # that are looked at, on one line
_WORTH_OF_A_KINK = 0.05  # of a change of 1 in the slope, beside that of a jump of 1


class _Walk(NamedTuple):
    place: Array
    signature: Array  # there
    changes: Array
    roots: Array  # the most important so far
    worths: Array
    are_jumps: Array
    has_lost_a_jump: Array


def boundaries_of(f: Callable[[Array], Any], most: int | None) -> tuple[Array, Array]:
    """The places that matter most, padded with +∞; and whether every jump is among them."""

    def values(z: Array) -> Array:
        return jnp.concatenate([real(jnp.ravel(leaf)) for leaf in jax.tree.leaves(f(z))])

    zero = real(0)
    function, terms = jax.closure_convert(values, zero)

    def with_slope(z: Array, *terms: Array) -> Array:
        return jnp.stack(jax.jvp(lambda z: function(z, *terms), (z,), (real(1),)))

    def without_slope(z: Array, *terms: Array) -> Array:
        value = function(z, *terms)
        return jnp.stack([value, jnp.zeros_like(value)])

    # With no slope, only its jumps are found.
    margins = Margins(with_slope if _has_slope(with_slope, zero, *terms) else without_slope, zero, *terms)
    if not margins.roles.crossable:
        return real(np.zeros(0)), jnp.asarray(True)
    fixed = lax.stop_gradient(terms)
    grid = scan_grid()
    at = jax.jit(lambda z: margins.with_signature(margins.roles.crossable, z, *fixed))
    signatures = jax.vmap(at)(grid)[1]

    def is_ahead(walk: _Walk) -> Array:
        return (grid > walk.place) & (signatures != walk.signature)

    # Rounding may move a root, so its two sides are read this far from it.
    epsilon = float(jnp.finfo(float_dtype()).eps)
    sides = real([-1, 1]) * epsilon**0.6

    def to_next_change(walk: _Walk) -> _Walk:
        end = jnp.argmax(is_ahead(walk))

        def halve(_: Array, ends: Array) -> Array:
            is_same = at(middle := ends.mean())[1] == walk.signature
            return jnp.where(is_same == np.array([True, False]), middle, ends)

        start = jnp.stack([jnp.maximum(walk.place, grid[end - 1]), grid[end]])
        root = lax.fori_loop(0, round(-math.log2(epsilon)), halve, start).mean()
        (before, after), (_, signature) = jax.vmap(at)(root + sides)
        change = abs(after - before)
        steepest = finite_or_zero(jnp.maximum(abs(before), abs(after)))
        # What the slopes and rounding explain is no jump.
        jump = jnp.max(
            jnp.nan_to_num(change[0], nan=1) - 4 * sides[1] * steepest[1] - 4 * epsilon * steepest[0]
        )
        kink = jnp.max(finite_or_zero(change[1]) - 100 * sides[1] * steepest[1])
        worth = jnp.exp(-(root**2) / 2) * (jnp.maximum(jump, 0) + _WORTH_OF_A_KINK * jnp.maximum(kink, 0))
        is_jump = (jump > 0) & (abs(root) < extent()[0])

        # A kink gives way to any jump, and then the least worth to a greater.
        least = jnp.argmin(jnp.where(walk.are_jumps, np.inf, walk.worths))
        is_full = walk.are_jumps[least]
        is_put = (np.arange(len(walk.roots)) == least) & ~is_full & (is_jump | (worth > walk.worths[least]))
        entries = zip((root, worth, is_jump), (walk.roots, walk.worths, walk.are_jumps), strict=True)
        roots, worths, are_jumps = (jnp.where(is_put, new, old) for new, old in entries)
        has_lost = walk.has_lost_a_jump | (is_jump & is_full)
        return _Walk(root + sides[1], signature, walk.changes + 1, roots, worths, are_jumps, has_lost)

    zeros = real(np.zeros(most or min(2 * margins.count(margins.roles.crossable), _USUAL_ROOTS)))
    first = _Walk(grid[0], signatures[0], jnp.int32(0), zeros + np.inf, zeros, zeros > 0, jnp.asarray(False))

    def goes_on(walk: _Walk) -> Array:
        return is_ahead(walk).any() & (walk.changes < _MOST_CHANGES) & ~walk.has_lost_a_jump

    walk = lax.while_loop(goes_on, to_next_change, first)

    is_found = walk.roots < np.inf

    def margin(z: Array) -> Array:
        _, flips = margins.across(margins.roles.crossable, z + sides, real(1), *terms)
        return jnp.mean(flips.margins[0])

    roots = moving_with(jax.vmap(margin), jnp.where(is_found, walk.roots, 0))
    return jnp.where(is_found, roots, np.inf), ~is_ahead(walk).any() & ~walk.has_lost_a_jump


def _has_slope(with_slope: Callable[..., Array], *args: Array) -> bool:
    """A callback has none. That of a `custom_vjp` can be traced, but not run."""
    try:
        return "custom_lin" not in primitive_names(jax.make_jaxpr(with_slope)(*args))
    except (TypeError, ValueError, NotImplementedError):
        return False
