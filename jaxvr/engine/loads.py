"""Tallying in NumPy. A compiled tally has more kernels than a typical model, so this halves a first call.

A load is several consecutive steps, which one program evaluates, and NumPy then adds as a single chunk.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype
from jaxvr._support.pytree import replace
from jaxvr.engine.sweep import Pipeline, Window, evaluated, places, prepare
from jaxvr.moments.chunks import Chunk
from jaxvr.proposals import Mixture
from jaxvr.samplers import Sobol
from jaxvr.tracing import compiled
from jaxvr.tracing.compiling import FAST_TO_RUN

_MOST_VALUES = 2**15  # in a load, so that NumPy works within the cache
_MOST_NORMALS = 2**18
_MOST_HOST_DIMENSION, _MOST_HOST_DRAWS, _MOST_HOST_VALUES = 128, 2**17, 2**23


def draws_on_host(pipeline: Pipeline, steps: int) -> bool:
    """A mixture is slow to compile too, and NumPy draws a short window of few outputs as fast."""
    is_small = pipeline.problem.space.dim <= _MOST_HOST_DIMENSION
    is_mixture = isinstance(pipeline.proposal, Mixture) and isinstance(pipeline.sampler, Sobol)
    most_draws = min(_MOST_HOST_DRAWS, _MOST_HOST_VALUES // pipeline.design.columns)
    return is_mixture and is_small and steps * pipeline.layout.chunk <= most_draws


def most_steps(pipeline: Pipeline, is_drawn_on_host: bool) -> int:
    calls = pipeline.layout.chunk * pipeline.design.calls_per_index
    most = _MOST_VALUES // (calls * pipeline.design.columns)
    most = min(most, _MOST_NORMALS // (calls * pipeline.problem.rows))
    if is_drawn_on_host:
        most = min(most, _MOST_NORMALS // (calls * pipeline.problem.space.dim))
    return max(most, 1)


def prepare_any(pipeline: Pipeline, window: Window) -> Any:
    if pipeline.sampler._prepares_in_jax:
        return _compiled_prepare(pipeline, window)
    return prepare(_with_host_key(pipeline), window)


def loader(
    pipeline: Pipeline, window: Window, prepared: Any, is_drawn_on_host: bool, fetch: Callable[[Any], Any]
) -> Callable[[int, int], Chunk]:
    """A function from a first step and a count of steps to their chunk. `fetch` brings arrays to NumPy."""
    size, most = pipeline.layout.chunk, most_steps(pipeline, is_drawn_on_host)
    sent = replace(pipeline, proposal=None) if is_drawn_on_host else pipeline
    sent = replace(sent, layout=sent.layout._replace(group=1))  # which only the host uses, and rounds vary
    jitted = _compiled_load.jitted_for(sent)

    def load(first: int, count: int) -> Chunk:
        steps, normals, own = np.arange(first, first + count, dtype=np.int32)[:, None, None], None, {}
        if is_drawn_on_host:
            points, own["log_weights"] = _mixture_draws(_with_host_key(pipeline), window, steps)
            normals = np.zeros((most, len(points), size), float_dtype())
            normals[:count] = points.reshape(len(points), count, size).swapaxes(0, 1)
        found = fetch(jitted(most, sent, window, prepared, np.array([first, count], np.uint32), normals))

        def joined(table: np.ndarray) -> np.ndarray:
            partners = table.reshape(*table.shape[:-1], -1, size)[:count]
            rows = np.moveaxis(partners, 0, -2).astype(bool if table.dtype == bool else float, order="C")
            return rows.reshape(*table.shape[1:-1], count * table.shape[-1])

        used, bins, batches = places(pipeline, window, steps)
        own |= {"used": used.reshape(-1, used.shape[-1]), "bins": bins.ravel(), "batches": batches.ravel()}
        return Chunk(**jax.tree.map(joined, found) | own)

    return load


def _mixture_draws(pipeline: Pipeline, window: Window, steps: np.ndarray) -> tuple[Array, Array]:
    assert isinstance(pipeline.proposal, Mixture)
    number, stream = pipeline.position(steps)
    return pipeline.proposal._without_spares()._move(
        pipeline.sampler._normals(pipeline.block(window, stream, number))
    )


def _with_host_key(pipeline: Pipeline) -> Pipeline:
    return replace(
        pipeline, problem=replace(pipeline.problem, key_data=np.asarray(pipeline.problem.key_data))
    )


def _load(
    most: int, pipeline: Pipeline, window: Window, prepared: Any, steps: Array, normals: Array | None
) -> Any:
    """`steps` are the first and the count. Each output has a first axis with room for the `most` of them."""

    @jax.jit  # so that it is traced once
    def evaluate(row: Array) -> Any:
        own = None if normals is None else lax.dynamic_index_in_dim(normals, row, keepdims=False)
        return evaluated(pipeline, window, prepared, (steps[0] + row).astype(np.int32), own)

    def advance(row: Array, tables: Any) -> Any:
        stored = lambda table, new: lax.dynamic_update_index_in_dim(table, new, row, 0)
        return jax.tree.map(stored, tables, evaluate(row))

    like = evaluate.eval_shape(jax.ShapeDtypeStruct((), np.uint32))
    tables = jax.tree.map(lambda leaf: lax.full((most, *leaf.shape), 0, leaf.dtype), like)
    return lax.fori_loop(np.uint32(0), steps[1], advance, tables)


_compiled_prepare = compiled(prepare, options=FAST_TO_RUN)
_compiled_load = compiled(
    _load, static_argnums=(0,), options=(*FAST_TO_RUN, ("xla_backend_optimization_level", 2))
)
