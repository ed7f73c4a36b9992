"""The compiled loop: make a chunk of points, run the model, add to the tally.

Chunks are numbered through all the streams, which take turns.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support import cotangents
from jaxvr._support.arrays import Array, finite_or_zero, namespace
from jaxvr._support.kernels import materialize
from jaxvr._support.pytree import pytree, replace, static
from jaxvr._support.threefry import for_purpose
from jaxvr.engine.problem import Problem, each_point
from jaxvr.jumps import uniforms_for
from jaxvr.moments.chunks import Chunk, add
from jaxvr.moments.tally import Design, Tally
from jaxvr.proposals import Proposal
from jaxvr.results import Count
from jaxvr.samplers import Block, Sampler
from jaxvr.samplers.normals import normal_from_tail, tails_from_bits


@pytree
class Sweep:
    """All that decides the draws of one round. The sampler and the proposal are bound to the inputs."""

    problem: Problem
    sampler: Sampler
    proposal: Proposal | None
    start: Count  # the round covers these indices of every stream
    stop: Count
    streams: Array  # the first so many of the design's
    prepared: Any  # what the sampler has worked out for the round
    design: Design = static()
    size: int = static()  # indices in a chunk. No result depends on it
    bins: int = static()
    group: int = static()  # consecutive indices that share a bin
    remainder: int = static()  # indices in a last, short chunk, if the model must not be called for padding

    def prepare(self) -> Any:
        return self.sampler._prepare(self.block(0), self.design.streams)

    def numbers(self) -> tuple[Array, Array]:
        """Of the round's first chunk, and of the one after its last."""
        (first, _), (last, rest) = self.start.split(self.size), self.stop.split(self.size)
        return first * self._streams(), (last + (rest > 0)) * self._streams()

    def block(self, number: Any) -> Block:
        dim = self.problem.space.dim + (0 if self.proposal is None else self.proposal._extra)
        place, stream = self._position(number)
        bounds = (self.start.split(1)[0], self.stop.split(1)[0])
        return Block(for_purpose(self.problem.key_data, "draws"), stream, place, self.size, dim, bounds)

    def chunk(self, number: Array) -> Chunk:
        return self.completed(self.evaluate(number), number)

    def evaluate(self, number: Array, normals: Array | None = None) -> Chunk:
        """The user's functions at a chunk's points. `normals` are those points, if they are already made."""
        if self.problem.pieces is not None:
            return self._along_lines(self.block(number))
        if normals is None:
            x, log_weights = self._draws(self.block(number))
        else:
            x, log_weights = each_point(self.problem.space.from_normal, normals), None
        if self.remainder:
            is_short = jnp.asarray(self._position(number)[0] == self.stop.split(self.size)[0])
            chunk = lax.cond(is_short, lambda: self._without_padding(x), lambda: _at(self.problem, x))
        else:
            chunk = _at(self.problem, x)
        if self.problem.boundary is not None:
            terms = self.at_each_draw(functools.partial(self.problem.boundary, self.proposal), number)
            chunk = chunk._replace(boundary=terms)
        return chunk if log_weights is None else chunk._replace(log_weights=log_weights)

    def at_each_draw(self, function: Callable[[Array, Array], Any], number: Array) -> Any:
        """`function` of each draw's standard normals, and of some further uniform numbers."""
        block = self.block(number)
        z = materialize(lambda: self.sampler._normals(block, self.prepared))
        uniforms = uniforms_for(block, self.design.calls_per_index, is_even=self.design.replicated)
        return each_point(lambda pair: function(*pair), (z, uniforms))

    def completed(self, chunk: Chunk, number: Array) -> Chunk:
        """Ready to tally. In NumPy, `number` may be of several chunks, with the shape (chunks, 1, 1)."""
        problem, (used, bins, batches) = self.problem, self.groups(number)
        chunk = chunk._replace(
            used=used.reshape(-1, used.shape[-1]), bins=bins.ravel(), batches=batches.ravel()
        )
        if (
            problem.log_offset is not None
        ):  # a value or its weight alone may underflow, so both go in the weight
            logs = chunk.values - problem.log_offset + (0 if chunk.log_weights is None else chunk.log_weights)
            ones = namespace(logs).where(logs == logs, 1, np.nan).astype(logs.dtype)
            return chunk._replace(values=ones, log_weights=logs[0], perturbations=None)
        if problem.baseline is not None and problem.pieces is None:  # each piece has had it taken off
            return chunk._replace(values=chunk.values - problem.baseline[:, None])
        return chunk

    def groups(self, number: Array) -> tuple[Array, Array, Array]:
        """For each of a chunk's groups: which of its indices are in the round, its bin, and its batch."""
        xp, design, size = namespace(number, self.stop, self.streams), self.design, self.size
        place, stream = self._position(number)
        (first_place, first_index), (last_place, last_index) = self.start.split(size), self.stop.split(size)
        index = xp.arange(size, dtype=np.int32).reshape(-1, min(self.group, size))
        is_started = index >= xp.where(place > first_place, 0, first_index)
        used = is_started & (index < xp.where(place < last_place, size, last_index))

        def counted(modulus: int) -> Array:
            """The number of each group in its stream, modulo `modulus`, with no overflow on the way."""
            first = _divmod(_divmod(place, max(self.group // size, 1))[0], modulus)[1]
            rows = xp.arange(len(index), dtype=np.int32)[:, None]
            return _divmod(first * (len(index) % modulus) + rows, modulus)[1]

        bins = _divmod(counted(self.bins) * self._streams() + stream, self.bins)[1]
        return used, bins, stream if design.replicated else counted(max(design.batches, 1))

    def with_host_key(self) -> "Sweep":
        """Its sampler then works in NumPy."""
        return replace(self, problem=replace(self.problem, key_data=np.asarray(self.problem.key_data)))

    def _position(self, number: Any) -> tuple[Any, Any]:
        """A chunk's place in its stream, and that stream."""
        return _divmod(number, self.streams) if self.design.replicated else (number, 0)

    def _streams(self) -> Array | int:
        return self.streams if self.design.replicated else 1

    def _draws(self, block: Block) -> tuple[Any, Array | None]:
        """The inputs and their log weights. The draw is the last axis, along which CPUs vectorise."""
        space = self.problem.space
        if self.proposal is not None:
            return self.proposal._draw(jnp.asarray(self.sampler._normals(block, self.prepared)), space)
        if self.sampler._has_bits and not space.is_normal_based:
            tails = tails_from_bits(self.sampler._bits(block, self.prepared))
            return each_point(lambda point: space.from_tails(point, normal_from_tail), tails), None
        return each_point(space.from_normal, self.sampler._normals(block, self.prepared)), None

    def _along_lines(self, block: Block) -> Chunk:
        problem = self.problem
        centre = 0 if problem.baseline is None else problem.baseline[:, None]

        def at(z: Array) -> Chunk:
            x, log_weights = (self.proposal or Proposal())._draw(z, problem.space)
            chunk = _at(problem, x)._replace(log_weights=None if self.proposal is None else log_weights)
            return chunk._replace(values=chunk.values - centre, spread=(chunk.values - centre) ** 2)

        chunk = problem.along_lines(jnp.asarray(self.sampler._normals(block, self.prepared)), at)
        assert chunk.spread is not None
        return chunk._replace(spread=jnp.maximum(finite_or_zero(chunk.spread - chunk.values**2), 0))

    def _without_padding(self, x: Any) -> Chunk:
        calls = self.design.calls_per_index
        wanted = (self.size * np.arange(calls)[:, None] + np.arange(self.remainder)).ravel()
        padded = lambda part: (
            jnp.zeros((*part.shape[:-1], calls * self.size), part.dtype).at[..., wanted].set(part)
        )
        return jax.tree.map(padded, _at(self.problem, jax.tree.map(lambda leaf: leaf[..., wanted], x)))


def add_chunks(sweep: Sweep, tally: Tally, numbers: Array) -> Tally:
    """With the chunks `range(*numbers)` added."""
    first, stop, step = numbers
    advance = lambda number, tally: (number + step, add(tally, lambda: sweep.chunk(number)))
    return lax.while_loop(lambda carry: carry[0] < stop, lambda carry: advance(*carry), (first, tally))[1]


def _at(problem: Problem, x: Any) -> Chunk:
    (entered, entered_x), token = cotangents.enter((problem, x))
    values, overran = each_point(entered.values, entered_x)
    values = cotangents.leave(values, token)
    log_weights = perturbations = None
    if (target := problem.log_density) is not None:
        log_weights = each_point(lambda x: target(x).sum() - problem.space.log_prob(x), x)
    if problem.may_be_coarse:
        perturbations = lax.stop_gradient(_perturbations(*lax.stop_gradient((problem, x, values))))
    return Chunk(values, log_weights, overran, perturbations)


def _perturbations(problem: Problem, x: Any, values: Array) -> Array:
    """How far the values move when the draws move by their rounding error.

    A callback is not called again, so all of its value is in doubt wherever a draw moves.
    """
    perturbed = each_point(problem.space.perturbed, x)
    moved = jax.tree.map(lambda a, b: (a != b).reshape(-1, a.shape[-1]), x, perturbed)
    has_moved = jnp.concatenate(jax.tree.leaves(moved)).any(axis=0)
    if problem.has_callback:
        return jnp.where(has_moved, jnp.abs(values), 0)
    change = lambda: jnp.where(has_moved, each_point(problem.values, perturbed)[0] - values, 0)
    return finite_or_zero(lax.cond(has_moved.any(), change, lambda: jnp.zeros_like(values)))


def _divmod(count: Array, divisor: Array | int) -> tuple[Array, Array]:
    """JAX's own would spend operations on negative counts."""
    if namespace(count) is np:
        quotient = count // divisor
        return quotient, count - quotient * divisor
    divisor = jnp.asarray(divisor, np.int32)
    return lax.div(count, divisor), lax.rem(count, divisor)
