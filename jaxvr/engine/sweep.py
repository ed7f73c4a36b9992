"""The hot loop: make a chunk of points, run the model, add to the tally."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxvr._support.pytree import pytree, replace, static
from jaxvr._support.threefry import for_purpose
from jaxvr.engine.model import Model
from jaxvr.engine.problem import Problem
from jaxvr.moments.tally import Chunk, Design, Tally, add_sums
from jaxvr.proposals import Proposal
from jaxvr.results import Count
from jaxvr.samplers import Block, Sampler
from jaxvr.samplers.normals import normal_from_tail, tails_from_bits


class Window(NamedTuple):
    """The indices to cover in every stream, and the segment that they belong to."""

    start: Count
    stop: Count
    segment_start: Count
    segment_stop: Count


@pytree
class Pipeline:
    """Everything that decides the draws."""

    problem: Problem
    sampler: Sampler
    proposal: Proposal | None
    log_density: Model | None  # the target of self-normalised weights
    design: Design = static()
    chunk_size: int = static()
    group_size: int = static()

    @property
    def extra(self) -> int:
        return 0 if self.proposal is None else self.proposal._extra

    def bound(self) -> "Pipeline":
        """With the sampler and proposal fitted to the inputs. Call it inside the compiled program."""
        space = self.problem.space
        proposal = None if self.proposal is None else self.proposal._bind(space)
        return replace(self, sampler=self.sampler._bind(space, self.extra), proposal=proposal)

    def is_valid(self) -> Array:
        bound = self.bound()
        is_valid = self.problem.space.is_valid() & bound.sampler._is_valid()
        return is_valid if bound.proposal is None else is_valid & bound.proposal._is_valid()

    def block(self, window: Window, stream: Any, number: Any) -> Block:
        segment = (window.segment_start.split(1)[0], window.segment_stop.split(1)[0])
        words, dim = for_purpose(self.problem.words, "draws"), self.problem.space.dim + self.extra
        return Block(words, stream, number, self.chunk_size, dim, segment)

    def evaluate(self, block: Block, prepared: Any) -> tuple[Array, Array | None]:
        """The values and log weights of a block. The draw is the last axis, along which CPUs vectorise."""
        space, log_weights = self.problem.space, None
        each = functools.partial(jax.vmap, in_axes=-1, out_axes=-1)
        if self.proposal is not None:
            x, log_weights = self.proposal._draw(self.sampler._normals(block, prepared), space)
        elif self.sampler._has_bits and not space.is_normal_based:
            tails = tails_from_bits(self.sampler._bits(block))
            x = each(lambda point: space.from_tails(point, normal_from_tail))(tails)
        else:
            x = each(space.from_normal)(self.sampler._normals(block, prepared))
        if (target := self.log_density) is not None:
            log_weights = each(lambda point: target(point).sum() - space.log_prob(point))(x)
        return each(self.problem.values)(x), log_weights


def prepare(pipeline: Pipeline, window: Window) -> Any:
    return pipeline.sampler._prepare(pipeline.block(window, 0, 0), pipeline.design.streams)


def sweep(parts: int, pipeline: Pipeline, window: Window, prepared: Any, part: Any) -> Tally:
    """Tally one of `parts` equal shares of a window."""
    pipeline = pipeline.bound()
    first, last = _steps(pipeline, window, part, parts)
    add = lambda step, tally: tally.add(_chunk(pipeline, window, prepared, step, True))
    return lax.fori_loop(first, last, add, Tally.empty(pipeline.design))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def sweep_own_share(
    axes: tuple[Any, ...], steps: int | None, pipeline: Pipeline, window: Window, prepared: Any
) -> Tally:
    """Tally this device's share along the mesh `axes`. A derivative needs the whole window's `steps`."""
    parts, part = _share(axes)
    return sweep(parts, pipeline, window, prepared, part)


@functools.partial(sweep_own_share.defjvp, symbolic_zeros=True)
def _sweep_jvp(axes: tuple[Any, ...], steps: int, primals: Any, tangents: Any) -> tuple[Tally, Any]:
    """Make the draws again, about the anchor that the first pass found.

    The sums are then linear in the chunks, so reverse mode stores no running totals, and recomputes each
    chunk from its number. Two nested loops keep even the stored numbers to the square root of their count.
    """
    pipeline, window, prepared = primals
    parts, part = _share(axes)
    most_steps = -(-steps // parts)
    tally = _with_scales_for_zeros(sweep_own_share(axes, steps, *primals), axes)
    leaves, structure = jax.tree.flatten(pipeline)
    directions = jax.tree.leaves(tangents[0], is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
    moving = {
        index: direction
        for index, direction in enumerate(directions)
        if not isinstance(direction, SymbolicZero) and direction.dtype != jax.dtypes.float0
    }
    inner_steps = math.isqrt(most_steps - 1) + 1
    anchor, zeros = lax.stop_gradient(tally.anchor), Tally.empty(pipeline.design).sums

    def sums_at(moved: dict[int, Array]) -> Any:
        here = jax.tree.unflatten(structure, [moved.get(*entry) for entry in enumerate(leaves)]).bound()
        first, last = _steps(here, window, part, parts)

        @jax.checkpoint
        def chunk_sums(step: Array) -> Any:
            chunk = _chunk(here, window, prepared, jnp.minimum(step, last - 1), step < last)
            return add_sums(zeros, chunk, anchor, here.design)

        def total(term: Any, steps: Array) -> Any:
            return lax.scan(lambda sums, step: (jax.tree.map(jnp.add, sums, term(step)), None), zeros, steps)[
                0
            ]

        row_sums = jax.checkpoint(
            lambda start: total(chunk_sums, start + jnp.arange(inner_steps, dtype=jnp.int32))
        )
        return total(row_sums, first + jnp.arange(0, most_steps, inner_steps, dtype=jnp.int32))

    _, change = jax.jvp(sums_at, ({index: leaves[index] for index in moving},), (moving,))
    return tally, replace(jax.tree.map(jnp.zeros_like, tally), sums=change)


def _share(axes: tuple[Any, ...]) -> tuple[int, Any]:
    return (lax.axis_size(axes), lax.axis_index(axes)) if axes else (1, 0)


def _with_scales_for_zeros(tally: Tally, axes: tuple[Any, ...]) -> Tally:
    """A column of zeros has the least possible scale, in units of which its derivatives would overflow."""
    scale = lax.stop_gradient(tally.anchor.scale)
    tiny = jnp.finfo(scale.dtype).tiny
    largest = lax.pmax(scale, axes) if axes else scale
    scale = jnp.where(scale > tiny, scale, jnp.where(largest > tiny, largest, tiny**0.25))
    return replace(tally, anchor=tally.anchor._replace(scale=scale))


def _steps(pipeline: Pipeline, window: Window, part: Any, parts: int) -> tuple[Array, Array]:
    """A step is one chunk of one stream."""
    first_block, _ = window.start.split(pipeline.chunk_size)
    last_block, remainder = window.stop.split(pipeline.chunk_size)
    start, stop = (block * pipeline.design.streams for block in (first_block, last_block + (remainder > 0)))
    share = lax.div(stop - start + parts - 1, np.int32(parts))
    first = (start + part * share).astype(jnp.int32)
    return first, jnp.minimum(first + share, stop)


def _chunk(pipeline: Pipeline, window: Window, prepared: Any, step: Array, counts: Any) -> Chunk:
    design, size = pipeline.design, pipeline.chunk_size
    streams, lanes = np.int32(design.streams), np.int32(design.lanes)
    number, stream = (lax.div(step, streams), lax.rem(step, streams)) if design.replicated else (step, 0)
    values, log_weights = pipeline.evaluate(pipeline.block(window, stream, number), prepared)

    place = jnp.arange(size, dtype=jnp.int32)
    (first_block, first_place), (last_block, last_place) = window.start.split(size), window.stop.split(size)
    used = ((number > first_block) | (place >= first_place)) & ((number < last_block) | (place < last_place))
    groups = size // pipeline.group_size
    group = lax.rem(number, lanes) * (groups % design.lanes) + jnp.arange(groups, dtype=jnp.int32)
    return Chunk(values, log_weights, used & counts, stream, lax.rem(group * streams + stream, lanes))
