"""The hot loop: make points, run the model, add to the tally. A step is one chunk of one stream."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, finite_or_zero, library_settings, namespace
from jaxvr._support.pytree import pytree, replace, static
from jaxvr._support.threefry import for_purpose
from jaxvr.engine.batching import jvp_of_moving
from jaxvr.engine.model import Model
from jaxvr.engine.problem import Problem, each_point
from jaxvr.engine.schedule import Layout
from jaxvr.moments.chunks import Chunk, add, add_sums
from jaxvr.moments.tally import Design, Tally
from jaxvr.proposals import Proposal
from jaxvr.results import Count
from jaxvr.samplers import Block, Sampler
from jaxvr.samplers.normals import normal_from_tail, tails_from_bits


class Window(NamedTuple):
    """The indices that one round covers in every stream."""

    start: Count
    stop: Count


@pytree
class Pipeline:
    """Everything that decides the draws. Its sampler and proposal are bound to the inputs."""

    problem: Problem
    sampler: Sampler
    proposal: Proposal | None
    log_density: Model | None  # the target of self-normalised weights
    design: Design = static()
    layout: Layout = static()

    def empty(self) -> Tally:
        return Tally.empty(self.design, self.layout.bins)

    def steps(self, window: Window) -> tuple[Array, Array]:
        """The first step of a window, and the one after its last."""
        (first, _), (last, remainder) = (end.split(self.layout.chunk) for end in window)
        return first * self.design.streams, (last + (remainder > 0)) * self.design.streams

    def position(self, step: Array) -> tuple[Array, Array]:
        """Which chunk of which stream a step is."""
        return _divmod(step, self.design.streams) if self.design.replicated else (step, 0)

    def block(self, window: Window, stream: Array, number: Array) -> Block:
        dim = self.problem.space.dim + (0 if self.proposal is None else self.proposal._extra)
        segment = (window.start.split(1)[0], window.stop.split(1)[0])
        return Block(
            for_purpose(self.problem.key_data, "draws"), stream, number, self.layout.chunk, dim, segment
        )

    def draws(self, block: Block, prepared: Any) -> tuple[Any, Array | None]:
        """The inputs and log weights of a block. The draw is the last axis, along which CPUs vectorise."""
        space = self.problem.space
        if self.proposal is not None:
            return self.proposal._draw(self.sampler._normals(block, prepared), space)
        if self.sampler._has_bits and not space.is_normal_based:
            tails = tails_from_bits(self.sampler._bits(block, prepared))
            return each_point(lambda point: space.from_tails(point, normal_from_tail), tails), None
        return each_point(space.from_normal, self.sampler._normals(block, prepared)), None

    def evaluate(self, x: Any) -> dict[str, Array | None]:
        """The fields of a `Chunk` that come from the user's functions."""
        problem, target = self.problem, self.log_density
        values, overran = each_point(problem.values, x)
        found = {"values": values, "overran": overran}
        if target is not None:
            found["log_weights"] = each_point(lambda x: target(x).sum() - problem.space.log_prob(x), x)
        if problem.may_be_coarse:
            found["nudges"] = lax.stop_gradient(_nudges(*lax.stop_gradient((problem, x, values))))
        return found


def _nudges(problem: Problem, x: Any, values: Array) -> Array:
    """How far the values move when the draws move by their rounding. A callback is not called again."""
    nudged = each_point(problem.space.nudged, x)
    moved = jax.tree.map(lambda a, b: (a != b).reshape(-1, a.shape[-1]), x, nudged)
    has_moved = jnp.concatenate(jax.tree.leaves(moved)).any(axis=0)
    if problem.has_callback:
        return jnp.where(has_moved, abs(values), 0)
    change = lambda: jnp.where(has_moved, each_point(problem.values, nudged)[0] - values, 0)
    return finite_or_zero(lax.cond(has_moved.any(), change, lambda: jnp.zeros_like(values)))


def prepare(pipeline: Pipeline, window: Window) -> Any:
    return pipeline.sampler._prepare(pipeline.block(window, 0, 0), pipeline.design.streams)


def sweep(pipeline: Pipeline, window: Window, prepared: Any, tally: Tally, steps: tuple[Array, ...]) -> Tally:
    """Add the steps `range(*steps)` to a tally."""
    first, stop, stride = steps
    advance = lambda step, tally: (
        step + stride,
        add(tally, lambda: _chunk(pipeline, window, prepared, step)),
    )
    if pipeline.layout.is_one_chunk:
        return advance(np.int32(0), jax.tree.map(jnp.asarray, tally))[1]
    return lax.while_loop(lambda carry: carry[0] < stop, lambda carry: advance(*carry), (first, tally))[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def sweep_own_share(
    axes: tuple[Any, ...], steps: int | None, pipeline: Pipeline, window: Window, prepared: Any
) -> Tally:
    """Tally this device's share along the mesh `axes`. A derivative needs the whole window's `steps`."""
    (first, stop), (parts, part) = pipeline.steps(window), _share(axes)
    return sweep(pipeline, window, prepared, pipeline.empty(), (first + part, stop, parts))


@functools.partial(sweep_own_share.defjvp, symbolic_zeros=True)
@library_settings()
def _sweep_jvp(axes: tuple[Any, ...], steps: int, primals: Any, tangents: Any) -> tuple[Tally, Any]:
    """Make the draws again, about the anchor that the first pass found.

    The sums are then linear in the chunks, so reverse mode stores no running totals, and recomputes each
    chunk from its number. Two nested loops keep even the stored numbers to the square root of their count.
    """
    pipeline, window, prepared = primals
    (first, stop), (parts, part) = pipeline.steps(window), _share(axes)
    tally = _with_scales_for_zeros(sweep_own_share(axes, steps, *primals), axes)
    anchor, zeros = lax.stop_gradient(tally.anchor), pipeline.empty().sums
    most_steps = -(-steps // parts)
    inner_steps = math.isqrt(most_steps - 1) + 1

    def sums_of(moved: Pipeline) -> Any:
        @jax.checkpoint
        def chunk_sums(number: Array) -> Any:
            step = first + part + number * parts
            chunk = _chunk(moved, window, prepared, jnp.minimum(step, stop - 1))
            return add_sums(zeros, chunk._replace(used=chunk.used & (step < stop)), anchor, moved.design)

        def total(term: Any, numbers: Array) -> Any:
            accumulate = lambda sums, number: (jax.tree.map(jnp.add, sums, term(number)), None)
            return lax.scan(accumulate, zeros, numbers)[0]

        row = jnp.arange(inner_steps, dtype=jnp.int32)
        row_sums = jax.checkpoint(lambda start: total(chunk_sums, start + row))
        return total(row_sums, jnp.arange(0, most_steps, inner_steps, dtype=jnp.int32))

    _, change = jvp_of_moving(sums_of, primals[:1], tangents[:1])
    return tally, replace(jax.tree.map(jnp.zeros_like, tally), sums=change)


def _share(axes: tuple[Any, ...]) -> tuple[int, Array]:
    return (lax.axis_size(axes), lax.axis_index(axes)) if axes else (1, 0)


def _with_scales_for_zeros(tally: Tally, axes: tuple[Any, ...]) -> Tally:
    """A column of zeros has the least possible scale, in units of which its derivatives would overflow."""
    scale = lax.stop_gradient(tally.anchor.scale)
    tiny = jnp.finfo(scale.dtype).tiny
    largest = lax.pmax(scale, axes) if axes else scale
    scale = jnp.where(scale > tiny, scale, jnp.where(largest > tiny, largest, tiny**0.25))
    return replace(tally, anchor=tally.anchor._replace(scale=scale))


def _chunk(pipeline: Pipeline, window: Window, prepared: Any, step: Array) -> Chunk:
    found, (used, bins, batches) = evaluated(pipeline, window, prepared, step), places(pipeline, window, step)
    if pipeline.layout.is_one_chunk:
        return pipeline.problem.exponentiated(Chunk(**found, used=used))
    return pipeline.problem.exponentiated(
        Chunk(**found, used=used, bins=bins.ravel(), batches=batches.ravel())
    )


def evaluated(
    pipeline: Pipeline, window: Window, prepared: Any, step: Array, normals: Array = None
) -> dict[str, Array]:
    """The fields of a step's `Chunk` that hold numbers. `normals` are its points, if already made."""
    number, stream = pipeline.position(step)
    if normals is None:
        x, log_weights = pipeline.draws(pipeline.block(window, stream, number), prepared)
    else:
        x, log_weights = each_point(pipeline.problem.space.from_normal, normals), None
    if not pipeline.layout.remainder:
        return {"log_weights": log_weights} | pipeline.evaluate(x)
    is_short = jnp.asarray(number == window.stop.split(pipeline.layout.chunk)[0])
    found = lax.cond(is_short, lambda: _evaluate_first(pipeline, x), lambda: pipeline.evaluate(x))
    return {"log_weights": log_weights} | found


def places(pipeline: Pipeline, window: Window, step: Array) -> tuple[Array, Array, Array]:
    """For each group of a step, in a row: which of its indices are in the window, its bin and its batch."""
    xp, design, layout = namespace(step, window), pipeline.design, pipeline.layout
    number, stream = pipeline.position(step)
    (first_block, first_place), (last_block, last_place) = (end.split(layout.chunk) for end in window)
    place = xp.arange(layout.chunk, dtype=np.int32).reshape(-1, min(layout.group, layout.chunk))
    start = xp.where(number > first_block, 0, first_place)
    used = (place >= start) & (place < xp.where(number < last_block, layout.chunk, last_place))

    def groups(modulus: int) -> Array:
        """The number of each group in its stream, modulo `modulus`, with no overflow on the way."""
        first = _divmod(_divmod(number, max(layout.group // layout.chunk, 1))[0], modulus)[1]
        rows = xp.arange(len(place), dtype=np.int32)[:, None]
        return _divmod(first * (len(place) % modulus) + rows, modulus)[1]

    bins = _divmod(groups(layout.bins) * design.streams + stream, layout.bins)[1]
    return used, bins, stream if design.replicated else groups(max(design.batches, 1))


def _divmod(count: Array, divisor: int) -> tuple[Array, Array]:
    """JAX's own would spend operations on negative counts."""
    if namespace(count) is np:
        quotient = count // divisor
        return quotient, count - quotient * divisor
    return lax.div(count, np.int32(divisor)), lax.rem(count, np.int32(divisor))


def _evaluate_first(pipeline: Pipeline, x: Any) -> dict[str, Array | None]:
    """`Pipeline.evaluate` for the last chunk of a run, without calling the model for the padding."""
    calls, size, count = pipeline.design.calls_per_index, pipeline.layout.chunk, pipeline.layout.remainder
    wanted = (size * np.arange(calls)[:, None] + np.arange(count)).ravel()
    spread = lambda part: jnp.zeros((*part.shape[:-1], calls * size), part.dtype).at[..., wanted].set(part)
    return jax.tree.map(spread, pipeline.evaluate(jax.tree.map(lambda leaf: leaf[..., wanted], x)))
