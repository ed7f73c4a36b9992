"""The evaluator on the host: a compiled program finds the values of some chunks, and NumPy takes them.

It serves pilots, `External`, `draw`, and any round that is short enough to tally in NumPy. A compiled tally
has more kernels than a typical model, so leaving it out halves a first call.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype, rounded
from jaxvr._support.pytree import replace
from jaxvr.engine.hosted import draw_size
from jaxvr.engine.problem import Problem, each_point
from jaxvr.engine.sweep import Sweep
from jaxvr.moments.chunks import Chunk
from jaxvr.proposals import Mixture, Proposal
from jaxvr.samplers import Sobol
from jaxvr.tracing import compiled, type_of
from jaxvr.tracing.compiling import FAST_TO_COMPILE, FAST_TO_RUN

_MOST_VALUES = 2**15  # that one call of the program returns, so that NumPy works within the cache
_MOST_COORDINATES = 2**18  # of the points that pass between NumPy and the program in one call
_MOST_PILOT_COORDINATES = 2**17
_MOST_HOST_DIMENSION, _MOST_HOST_DRAWS, _MOST_HOST_VALUES = 128, 2**17, 2**23


def _tabulated(function: Callable[..., Any], room: int, count: Array, *args: Any) -> Any:
    """`function(row, *args)` for `count` rows, in tables with `room` for more: no count compiles again."""
    once = jax.jit(lambda row: function(row, *args))  # so that it is traced once
    like = once.eval_shape(jax.ShapeDtypeStruct((), np.uint32))
    tables = jax.tree.map(lambda leaf: lax.full((room, *leaf.shape), 0, leaf.dtype), like)

    def advance(row: Array, tables: Any) -> Any:
        stored = lambda table, new: lax.dynamic_update_index_in_dim(table, new, row, 0)
        return jax.tree.map(stored, tables, once(row))

    return lax.fori_loop(np.uint32(0), count, advance, tables)


_for_rounds = compiled(_tabulated, (0, 1), (*FAST_TO_RUN, ("xla_backend_optimization_level", 2)))
_for_pilots = compiled(_tabulated, (0, 1), FAST_TO_COMPILE)


def _as_table(columns: Array, room: int, size: int) -> np.ndarray:
    """A row for each chunk of `size` columns. The last column pads: at zeros a model might never end."""
    table, (full, rest) = np.zeros((room, len(columns), size), float_dtype()), divmod(columns.shape[1], size)
    table[:full] = columns[:, : full * size].reshape(len(columns), full, size).swapaxes(0, 1)
    if rest:
        table[full, :, :rest], table[full, :, rest:] = columns[:, -rest:], columns[:, -1:]
    return table


def _as_columns(table: Array, count: int, size: int) -> np.ndarray:
    """The first `count` rows side by side, in float64. Antithetic partners stay in a second half."""
    *shape, calls = table.shape[1:]
    rows = np.asarray(table)[:count].reshape(count, *shape, calls // size, size)
    columns = np.moveaxis(rows, 0, -2).astype(bool if table.dtype == bool else float, order="C")
    return columns.reshape(*shape, count * calls)


def _row_of(tables: Any, row: Array) -> Any:
    return jax.tree.map(lambda table: lax.dynamic_index_in_dim(table, row, keepdims=False), tables)


def _with_hosted_values(problem: Problem, columns: np.ndarray) -> np.ndarray:
    """In place of a hosted model's values the program returns the draws, at which it is now called."""
    if not problem.is_hosted:
        return columns
    size = draw_size(problem.space) if problem.model.host else problem.model.outputs.size
    parts = zip((model.host for model in problem.models), np.split(columns, [size]), strict=False)
    return np.vstack([host.values(np.array(part.T, order="C")).T if host else part for host, part in parts])


# The draws of a round.


def is_drawn_in_numpy(sweep: Sweep, chunks: int) -> bool:
    """Compiling a mixture doubles a first call, and NumPy draws a short round of few outputs as fast."""
    is_mixture = isinstance(sweep.proposal, Mixture) and isinstance(sweep.sampler, Sobol)
    is_short = chunks * sweep.size <= min(_MOST_HOST_DRAWS, _MOST_HOST_VALUES // sweep.design.columns)
    is_narrow = sweep.problem.space.dim <= _MOST_HOST_DIMENSION
    return is_mixture and is_short and is_narrow and sweep.problem.boundary is sweep.problem.pieces is None


def chunks_at_once(sweep: Sweep, in_numpy: bool = False) -> int:
    space, calls = sweep.problem.space, sweep.size * sweep.design.calls_per_index
    passed = max(in_numpy * space.dim, draw_size(space) if sweep.problem.is_hosted else 1)
    return max(min(_MOST_VALUES // sweep.design.columns, _MOST_COORDINATES // passed) // calls, 1)


def at_chunks(sweep: Sweep, first: int, count: int, in_numpy: bool = False) -> Chunk:
    """Up to `chunks_at_once` consecutive chunks, as one. `in_numpy` is from `is_drawn_in_numpy`."""
    chunk, numbers = _evaluated(sweep, first, count, in_numpy)
    if sweep.problem.is_hosted:
        order, rows = _call_order(sweep, numbers), sweep.design.outputs + sweep.design.controls
        values = np.zeros((rows, chunk.values.shape[1]))
        values[:, order] = _with_hosted_values(sweep.problem, np.asarray(chunk.values[:, order]))
        changes = None if chunk.perturbations is None else abs(values) * chunk.perturbations.any(axis=0)
        chunk = chunk._replace(values=values, perturbations=changes)
    return sweep.completed(chunk, numbers)


def hosted_draws(sweep: Sweep, first: int, count: int) -> tuple[Array, Array]:
    """The draws at which `at_chunks` would call a hosted model, one in each row; and their log weights."""
    chunk, numbers = _evaluated(sweep, first, count, False)
    order = _call_order(sweep, numbers)
    log_weights = np.zeros(len(order)) if chunk.log_weights is None else chunk.log_weights[order]
    return chunk.values[:, order].T, log_weights


def _evaluated(sweep: Sweep, first: int, count: int, in_numpy: bool) -> tuple[Chunk, np.ndarray]:
    numbers = np.arange(first, first + count, dtype=np.int32)[:, None, None]
    room = chunks_at_once(sweep, in_numpy)
    # Only NumPy uses the bins, and other ones would compile again.
    sent, normals = replace(sweep, problem=sweep.problem.without_host(), bins=0, group=0), None
    if in_numpy:
        assert isinstance(sweep.proposal, Mixture)
        standard = sweep.sampler._normals(sweep.with_host_key().block(numbers))
        points, log_weights = sweep.proposal._without_spares()._move(standard)
        sent, normals = replace(sent, proposal=None, prepared=None), _as_table(points, room, sweep.size)
    tables = _for_rounds(_of_sweep, room, np.uint32(count), sent, np.uint32(first), normals)
    chunk = jax.tree.map(lambda table: _as_columns(table, count, sweep.size), tables)
    return chunk._replace(log_weights=log_weights) if in_numpy else chunk, numbers


def _of_sweep(row: Array, sweep: Sweep, first: Array, normals: Array | None) -> Chunk:
    return sweep.evaluate((first + row).astype(np.int32), _row_of(normals, row))


def _call_order(sweep: Sweep, numbers: Array) -> np.ndarray:
    """The columns that are not padding, with antithetic partners side by side."""
    used = sweep.groups(numbers)[0]
    return (np.flatnonzero(used)[:, None] + used.size * np.arange(sweep.design.calls_per_index)).ravel()


# The points of a pilot.


def at_points(
    problem: Problem, proposal: Proposal | None, points: Array, factors: Array | None, size: int, usual: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """`values_and_gradients` in chunks of `size`, with gradients at only as many points as have `factors`.

    The program has room for the `usual` number of points. A callback gets no padding.
    """
    room = -(-min(usual, max(_MOST_PILOT_COORDINATES // len(points), size)) // size)
    shared, started = (problem.without_host(), rounded(proposal)), []
    for start in range(0, points.shape[1], room * size):
        own = [None if part is None else part[:, start : start + room * size] for part in (points, factors)]
        counts = [0 if part is None else part.shape[1] for part in own]
        shape = (1, counts[0]) if problem.has_callback else (room, size)
        chunks = [-(-count // shape[1]) for count in counts]
        tables = [None if part is None else _as_table(part, *shape) for part in own]
        found = _for_pilots(_of_pilot, shape[0], np.uint32(chunks[0]), *shared, tables, np.uint32(chunks[1]))
        started.append((found, chunks, counts))  # and left to run while the next is laid out

    def joined(which: int) -> np.ndarray:
        parts = ((found[which], chunks[which], counts[which]) for found, chunks, counts in started)
        return np.hstack(
            [_as_columns(table, rows, table.shape[-1])[:, :count] for table, rows, count in parts]
        )

    return _with_hosted_values(problem, joined(0)), None if factors is None else joined(1)


def values_and_gradients(
    problem: Problem,
    proposal: Proposal | None,
    points: Array,
    factors: Array | None,
    wanted: Array | None = None,
) -> tuple[Array, Array | None]:
    """At columns of normals: the outputs and controls; and if `wanted`, the gradient of Σ factor · output."""
    space, on_cpu = problem.space, problem.platform == "cpu"
    if problem.pieces is not None:
        whole = replace(problem, pieces=None)
        return problem.along_lines(points, lambda z: values_and_gradients(whole, proposal, z, None))

    def outputs(points: jax.Array) -> tuple[Array, Any]:
        x = each_point(space.from_normal, points) if proposal is None else proposal._draw(points, space)[0]
        return each_point(lambda point: problem.model(point, on_cpu), x), x

    if factors is None:
        (values, x), gradients = outputs(jnp.asarray(points)), None
    else:
        values, pull_back, x = jax.vjp(outputs, points, has_aux=True)
        backward = lambda: pull_back(factors)[0]
        gradients = (
            backward() if wanted is None else lax.cond(wanted, backward, lambda: jnp.zeros_like(points))
        )
    if (controls := problem.controls) is not None:
        values = jnp.concatenate([values, each_point(lambda point: controls(point, on_cpu), x)])
    return values, gradients


_traced_once = compiled(values_and_gradients)


def _of_pilot(
    row: Array, problem: Problem, proposal: Proposal | None, tables: Any, with_gradients: Array
) -> Any:
    points, factors = _row_of(tables, row)
    return _traced_once(problem, proposal, points, factors, row < with_gradients)


def is_differentiable(problem: Problem, size: int) -> bool:
    """Whether reverse mode goes through the model. A `while_loop` or a callback stops it.

    A gradient that exists may still be zero, NaN or misleading. `at_points` reuses the trace for this `size`.
    """

    def probe() -> bool:
        like = lambda rows: jax.ShapeDtypeStruct((rows, size), float_dtype())
        args = (like(problem.space.dim), like(problem.model.outputs.size), jax.ShapeDtypeStruct((), bool))
        try:
            _traced_once.jitted_for(problem).trace(jax.tree.map(type_of, problem), None, *args)
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    return problem.model.program.memo(("is differentiable", jax.tree.structure(problem.space)), probe)
