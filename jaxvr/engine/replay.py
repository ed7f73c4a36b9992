"""The derivative of the compiled loop, which makes the draws again in place of storing them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxvr._support.arrays import Array, library_settings
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import replace
from jaxvr.engine.batching import moving_leaves
from jaxvr.engine.sweep import Sweep, add_chunks
from jaxvr.jumps import Boundary, Integrand
from jaxvr.moments.chunks import Chunk, add, linear_part
from jaxvr.moments.tally import Tally

Leaves = list[Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def replayable(axes: tuple[str, ...], most: int, sweep: Sweep, empty: Tally, numbers: Array) -> Tally:
    """`add_chunks`, for at `most` so many chunks on each device along the mesh `axes`."""
    if most > 1 or axes:
        return add_chunks(sweep, empty, numbers)
    # A study of many short runs is twice as fast with no loop, and its groups dealt to the bins in order.
    chunk = sweep.chunk(np.zeros((), np.int32))._replace(bins=None, batches=None)
    return add(jax.tree.map(jnp.asarray, empty), lambda: chunk)


@functools.partial(replayable.defjvp, symbolic_zeros=True)
@library_settings()
def _replay(axes: tuple[str, ...], most: int, primals: Any, tangents: Any) -> tuple[Tally, Tally]:
    """Sum again, about the centre and in the scale that the first pass found, and with the boundary term.

    The sums are then linear in the chunks, so reverse mode stores no running totals, and recomputes each
    chunk from its number. Two nested loops keep even the stored numbers to the square root of their count.
    """
    sweep, _, (first, stop, step) = primals
    tally = _with_scales_for_zeros(replayable(axes, most, *primals), axes)
    fixed, row = lax.stop_gradient(tally), math.isqrt(most - 1) + 1
    zeros = jax.tree.map(jnp.zeros_like, (fixed.sums, fixed.batches))
    # The boundary term stands for every jump, so none is integrated out as well.
    whole = lambda sweep: replace(sweep, problem=replace(sweep.problem, pieces=None))
    rebuilt, leaves, directions = moving_leaves(whole(sweep), whole(tangents[0]))
    chunk_at, needs_forward_mode = _with_boundary(rebuilt, leaves, fixed)

    def total(term: Callable[[Array], Any], over: Array) -> Any:
        return lax.scan(lambda sums, each: (jax.tree.map(jnp.add, sums, term(each)), None), zeros, over)[0]

    def sums_of(moved: Leaves) -> Any:
        if most == 1 and not axes:  # written as the first pass is, so that XLA computes the model once
            return linear_part(chunk_at(moved, np.zeros((), np.int32)), fixed)

        def of_chunk(count: Array) -> Any:
            number = first + count * step
            chunk = chunk_at(moved, jnp.minimum(number, stop - 1))
            return linear_part(chunk._replace(used=chunk.used & (number < stop)), fixed)

        of_row = lambda start: total(jax.checkpoint(of_chunk), start + jnp.arange(row, dtype=jnp.int32))
        return total(jax.checkpoint(of_row), jnp.arange(0, most, row, dtype=jnp.int32))

    sums, batches = (_by_columns if needs_forward_mode else _jvp)(sums_of, leaves, directions)
    return tally, replace(jax.tree.map(jnp.zeros_like, tally), sums=sums, batches=batches)


def _with_boundary(
    rebuilt: Callable[[Leaves], Sweep], leaves: Leaves, tally: Tally
) -> tuple[Callable[[Leaves, Array], Chunk], bool]:
    """The chunks as a function of the moving leaves, and whether only forward mode can pass through it."""
    sweep = rebuilt(leaves)
    if sweep.problem.is_pathwise:
        return lambda moved, number: rebuilt(moved).chunk(number), False
    # No mean depends on the proposal, and a discrete input's boundary term does not allow for its moving.
    holds_proposal = any(dist is not None and dist._is_discrete for dist in sweep.problem.space.dists)

    def sweep_at(moved: Leaves) -> Sweep:
        own = rebuilt(moved)
        return replace(own, proposal=lax.stop_gradient(own.proposal)) if holds_proposal else own

    def integrand_at(moved: Leaves) -> Integrand:
        own = sweep_at(moved)
        return own.problem.integrand(own.proposal, tally)

    if not (boundary := Boundary(integrand_at, leaves)):
        return lambda moved, number: sweep_at(moved).chunk(number), False
    directions = boundary.directions(leaves, sweep.problem.key_data)

    def chunk_at(moved: Leaves, number: Array) -> Chunk:
        term = lambda z, uniforms: boundary.term(moved, directions, z, uniforms, sweep.problem)[0]
        chunk = replace(sweep_at(moved), sampler=lax.stop_gradient(sweep.sampler)).chunk(number)
        terms = lax.stop_gradient(sweep).at_each_draw(term, number)
        return chunk._replace(boundary=terms if chunk.boundary is None else chunk.boundary + terms)

    return chunk_at, boundary.needs_forward_mode


def _jvp(function: Callable[[Leaves], Any], leaves: Leaves, directions: Leaves) -> Any:
    return jax.jvp(function, (leaves,), (directions,))[1]


def _by_columns(function: Callable[[Leaves], Any], leaves: Leaves, directions: Leaves) -> Any:
    """`_jvp` through the whole Jacobian, so that `jax.grad` need not transpose a `while_loop`."""
    (flat, unflatten), direction = ravel_pytree(leaves), ravel_pytree(directions)[0]
    jacobian = jax.jacfwd(lambda flat: function(unflatten(flat)))(flat)
    return jax.tree.map(lambda columns: matmul(columns, direction).astype(columns.dtype), jacobian)


def _with_scales_for_zeros(tally: Tally, axes: tuple[str, ...]) -> Tally:
    """A column of zeros has the least possible scale, in units of which its derivatives would overflow."""
    scale = lax.stop_gradient(tally.scale)
    tiny = jnp.finfo(scale.dtype).tiny
    largest = lax.pmax(scale, axes) if axes else scale
    return replace(
        tally, scale=jnp.where(scale > tiny, scale, jnp.where(largest > tiny, largest, tiny**0.25))
    )
