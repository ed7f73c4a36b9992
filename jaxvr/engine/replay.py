"""The derivatives of the compiled loop, which make the draws again in place of storing them."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxvr._support.arrays import Array, assign, library_settings
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import pytree, replace, static
from jaxvr._support.unknown import motion, unknown_product
from jaxvr.engine.batching import Moved, moving_leaves
from jaxvr.engine.fixed_points import at_its_mean, can_fix_points, second_moments_of, tilted_chunk
from jaxvr.engine.sweep import Sweep, add_chunks
from jaxvr.jumps import Boundary, Integrand, has_unseen_jump, moving_places, refusal_message, slopes_of
from jaxvr.moments.chunks import Chunk, add, linear_part
from jaxvr.moments.tally import Tally, Totals
from jaxvr.tracing.stacks import in_small_stacks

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
    """Sum again, about the centre and in the scale that the first pass found, and with the boundary term."""
    tally = _with_scales_for_zeros(replayable(axes, most, *primals), axes)
    again = _Replay(axes, most, primals[2], lax.stop_gradient(tally))
    # The boundary term stands for every jump, so none is integrated out as well.
    sweep, tangent = (replace(s, problem=replace(s.problem, pieces=None)) for s in (primals[0], tangents[0]))

    if _holds_points(sweep, tangent.proposal, again.tally):
        held = replace(sweep, proposal=lax.stop_gradient(sweep.proposal))
        no_motion = jax.tree.map(lambda _: np.zeros((), jax.dtypes.float0), sweep.proposal)
        parts = again.along(held, replace(tangent, proposal=no_motion))
        sums, batches = jax.tree.map(jnp.add, parts, again.through_weights(sweep, tangent.proposal))
    else:
        sums, batches = again.along(sweep, tangent)
    return tally, replace(jax.tree.map(jnp.zeros_like, tally), sums=sums, batches=batches)


@pytree
class _MovingSweep:
    """A sweep, some of whose leaves are differentiated. If `first` ones were already, it is their slopes."""

    sweep: Sweep
    tally: Tally
    moved: Moved = static()
    first: Moved | None = static(default=None)

    def integrand_at(self, leaves: Leaves) -> Integrand:
        sweep = self.moved.put(self.sweep, leaves)
        if (first := self.first) is None:
            return _integrand(sweep, self.tally)
        return slopes_of(lambda leaves: _integrand(first.put(sweep, leaves), self.tally), first.taken(sweep))

    def boundary(self) -> Boundary:
        return Boundary(self.integrand_at, self.moved.taken(self.sweep))


def _accepted(boundary: Boundary) -> Boundary:
    if boundary.roles.refused:
        raise TypeError(refusal_message(boundary.roles.refused))
    return boundary


def _doubt(subject: _MovingSweep, boundary: Boundary, most: int, direction: Array) -> Array | float:
    """Return a tangent that is NaN if the model's values show a jump that the boundary term leaves out."""
    sweep = subject.sweep
    if not (boundary.roles.checked or sweep.problem.checks_values):
        return 0.0
    check = sweep.problem.check(most * sweep.size)._replace(dim=boundary.dim)
    return unknown_product(direction, has_unseen_jump(subject, check)).sum()


def _holds_points(sweep: Sweep, proposal_tangent: Any, tally: Tally) -> bool:
    """Return whether the points stay where they are as the proposal moves, so that none crosses a jump."""
    if sweep.proposal is None or sweep.problem.is_pathwise:
        return False
    # A discrete input's boundary term does not allow for a proposal that moves.
    if any(dist is not None and dist._is_discrete for dist in sweep.problem.space.dists):
        return True
    if any(model.program.draws_counts for model in sweep.problem.models):
        return True
    moved, leaves, _ = moving_leaves(sweep.proposal, proposal_tangent)
    if not leaves or not can_fix_points(sweep):
        return False
    return bool(Boundary(lambda new: sweep.problem.integrand(moved.put(sweep.proposal, new), tally), leaves))


class _Replay(NamedTuple):
    """A second pass over the chunks of a round. It finds tangents of the tally's sums and batches."""

    axes: tuple[str, ...]
    most: int
    numbers: Array
    tally: Tally  # of the first pass, with no derivative

    def along(self, sweep: Sweep, tangent: Sweep) -> tuple[Array, Array | None]:
        """Follow each draw as the sweep moves, and add what crosses a jump."""
        moved, leaves, directions = moving_leaves(sweep, tangent)
        if not leaves:
            return self._zeros()
        rebuilt = functools.partial(moved.put, sweep)
        if sweep.problem.is_pathwise:
            return _jvp(functools.partial(self._sums, _plain_chunks(rebuilt)), leaves, directions)
        subject = _MovingSweep(sweep, self.tally, moved)
        boundary = _accepted(subject.boundary())
        chunk_at = _chunks_with_boundary(rebuilt, leaves, boundary) if boundary else _plain_chunks(rebuilt)
        # An opened loop is the boundary term's own. The draws still pass through its adjoint.
        is_forward = boundary and boundary.roles.has_while_loop and not boundary.roles.has_opened_adjoint
        derivative = _by_columns if is_forward else _jvp

        def summed(leaves: Leaves) -> tuple[Array, Array | None]:
            return in_small_stacks(lambda: self._sums(chunk_at, leaves), sweep)

        sums, batches = derivative(summed, leaves, directions)

        def kinks(direction: Array) -> Array:
            return jnp.sum(_kinks(self.most, moved, sweep, self.tally, self.numbers) * direction, axis=1)

        direction, _ = ravel_pytree(directions)
        added = jax.checkpoint(kinks)(direction) + _doubt(subject, boundary, self.most, direction)
        return _with_deviations(sums, added, self.tally), batches

    def through_weights(self, sweep: Sweep, proposal_tangent: Any) -> tuple[Array, Array | None]:
        """Find how the errors change with the proposal, at fixed points; or else mark that as unknown."""
        moved, leaves, directions = moving_leaves(sweep.proposal, proposal_tangent)
        sums, batches = self._zeros()
        if not leaves:
            return sums, batches
        if not can_fix_points(sweep):
            unknown = unknown_product(ravel_pytree(directions)[0], 1).sum().astype(sums.dtype)
            return assign(sums, Totals._fields.index("unknown"), unknown), batches

        centred = self._replace(tally=at_its_mean(self.tally))

        def chunk_at(new: Leaves, number: Array) -> Chunk:
            return tilted_chunk(sweep, moved.put(sweep.proposal, new), centred.tally.centre, number)

        sums, batches = _jvp(functools.partial(centred._sums, chunk_at), leaves, directions)
        sums = second_moments_of(sums)
        # This is right only to first order, so a second derivative of the errors is NaN.
        return jax.tree.map(lambda part: part + unknown_product(part, motion(sweep)), (sums, batches))

    def _zeros(self) -> tuple[Array, Array | None]:
        return jax.tree.map(jnp.zeros_like, (self.tally.sums, self.tally.batches))

    def _sums(self, chunk_at: Callable[[Leaves, Array], Chunk], leaves: Leaves) -> tuple[Array, Array | None]:
        if self.most == 1 and not self.axes:  # as the first pass is written, so XLA computes the model once
            return linear_part(chunk_at(leaves, np.zeros((), np.int32)), self.tally)

        def of_chunk(number: Array, is_used: Array) -> Any:
            chunk = chunk_at(leaves, number)
            assert chunk.used is not None
            return linear_part(chunk._replace(used=chunk.used & is_used), self.tally)

        return _summed(of_chunk, self._zeros(), self.most, self.numbers)


def _plain_chunks(rebuilt: Callable[[Leaves], Sweep]) -> Callable[[Leaves, Array], Chunk]:
    return lambda moved, number: rebuilt(moved).chunk(number)


def _chunks_with_boundary(
    rebuilt: Callable[[Leaves], Sweep], leaves: Leaves, boundary: Boundary
) -> Callable[[Leaves, Array], Chunk]:
    """Return the chunks, with each draw's boundary term, as a function of the moving leaves."""
    sweep = rebuilt(leaves)
    directions = boundary.directions(leaves, sweep.problem.key_data)

    def chunk_at(moved: Leaves, number: Array) -> Chunk:
        def term(z: Array, uniforms: Array) -> tuple[Array, Array]:
            return boundary.term(moved, directions, z, uniforms, sweep.problem)

        chunk = replace(rebuilt(moved), sampler=lax.stop_gradient(sweep.sampler)).chunk(number)
        terms, is_jump = lax.stop_gradient(sweep).at_each_draw(term, number)
        # The terms are those of the means. What a true jump adds to the squares is not measured.
        return chunk._replace(
            boundary=terms if chunk.boundary is None else chunk.boundary + terms,
            unknown=unknown_product(terms, is_jump),
        )

    return chunk_at


def _integrand(sweep: Sweep, tally: Tally) -> Integrand:
    return sweep.problem.integrand(sweep.proposal, tally)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _kinks(most: int, first: Moved, sweep: Sweep, tally: Tally, numbers: Array) -> Array:
    """Zeros to add to the Jacobian of the sums in the `first` leaves. Their derivative is its boundary term.

    JAX traces that rule only for a second derivative, so a gradient pays only for the zeros.
    """
    size = sum(map(jnp.size, first.taken(sweep)))
    return jnp.broadcast_to(jnp.where(False, tally.sums[0], 0)[:, None], (tally.design.columns, size))


@functools.partial(_kinks.defjvp, symbolic_zeros=True)
@library_settings()
def _kinks_rule(most: int, first: Moved, primals: Any, tangents: Any) -> tuple[Array, Array]:
    sweep, tally, numbers = primals
    zeros = _kinks(most, first, sweep, tally, numbers)
    second, leaves, directions = moving_leaves(sweep, tangents[0])
    if moving_places(lambda leaves: _integrand(second.put(sweep, leaves), tally), leaves):
        # A discrete input's term tries its neighbouring values, but `slopes_of` takes only normals.
        return zeros, (zeros + np.nan) * ravel_pytree(directions)[0].sum().astype(zeros.dtype)

    subject = _MovingSweep(sweep, tally, second, first)
    boundary = _accepted(subject.boundary())
    doubt = (zeros + _doubt(subject, boundary, most, ravel_pytree(directions)[0])).astype(zeros.dtype)
    if not boundary:
        return zeros, doubt
    lines = boundary.directions(leaves, sweep.problem.key_data)
    fixed = lax.stop_gradient(sweep)

    def sums_of(leaves: Leaves) -> Array:
        def term(z: Array, uniforms: Array) -> Array:
            return boundary.term(leaves, lines, z, uniforms, sweep.problem)[0]

        def of_chunk(number: Array, is_used: Array) -> Array:
            terms = jnp.reshape(fixed.at_each_draw(term, number), (*zeros.shape, -1, sweep.size))
            return jnp.where(is_used & fixed.groups(number)[0].ravel(), terms, 0).mean(axis=2).sum(axis=2)

        return _summed(of_chunk, jnp.zeros_like(zeros), most, numbers)

    return zeros, doubt + _jvp(sums_of, leaves, directions)


def _with_deviations(sums: Array, added: Array, tally: Tally) -> Array:
    """Add to each column's sum of deviations. If they are self-normalised, the last is the weights'."""

    def is_row(name: str) -> Array:
        return (np.arange(len(sums)) == Totals._fields.index(name))[:, None]

    added = jnp.real(added).astype(sums.dtype)
    sums += jnp.where(is_row("deviation"), added, 0)
    return sums + jnp.where(is_row("mass"), added[-1], 0) if tally.design.weighting == "self" else sums


def _summed(term: Callable[[Array, Array], Any], zeros: Any, most: int, numbers: Array) -> Any:
    """`term(number, is_used)` over at `most` so many chunks, of which those in `range(*numbers)` are used.

    Reverse mode stores no running totals of such a sum, and recomputes each chunk from its number. Two nested
    loops keep even the stored numbers to the square root of their count.
    """
    first, stop, step = numbers
    row = math.isqrt(most - 1) + 1

    def total(term: Callable[[Array], Any], over: Array) -> Any:
        return lax.scan(lambda sums, each: (jax.tree.map(jnp.add, sums, term(each)), None), zeros, over)[0]

    def of_chunk(count: Array) -> Any:
        number = first + count * step
        return term(jnp.minimum(number, stop - 1), number < stop)

    def of_row(start: Array) -> Any:
        return total(jax.checkpoint(of_chunk), start + jnp.arange(row, dtype=jnp.int32))

    return total(jax.checkpoint(of_row), jnp.arange(0, most, row, dtype=jnp.int32))


def _jvp(function: Callable[[Leaves], Any], leaves: Leaves, directions: Leaves) -> Any:
    return jax.jvp(function, (leaves,), (directions,))[1]


def _by_columns(function: Callable[[Leaves], Any], leaves: Leaves, directions: Leaves) -> Any:
    """`_jvp` through the whole Jacobian, so that `jax.grad` need not transpose a `while_loop`."""
    flat, unflatten = ravel_pytree(leaves)
    direction, _ = ravel_pytree(directions)
    jacobian = jax.jacfwd(lambda flat: function(unflatten(flat)))(flat)

    def along_direction(columns: Array) -> Array:
        # In a plain product, an unknown entry would spoil the gradients of the other figures.
        is_unknown = jnp.isnan(columns)
        known = matmul(jnp.where(is_unknown, 0, columns), direction)
        return (known + unknown_product(is_unknown, direction).sum(axis=-1)).astype(columns.dtype)

    return jax.tree.map(along_direction, jacobian)


def _with_scales_for_zeros(tally: Tally, axes: tuple[str, ...]) -> Tally:
    """A column of zeros has the least possible scale, in units of which its derivatives would overflow."""
    scale = lax.stop_gradient(tally.scale)
    tiny = jnp.finfo(scale.dtype).tiny
    largest = lax.pmax(scale, axes) if axes else scale
    return replace(
        tally, scale=jnp.where(scale > tiny, scale, jnp.where(largest > tiny, largest, tiny**0.25))
    )
