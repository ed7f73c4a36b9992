"""All that a tuner may know of a model: it asks for points, and is told their values. Points are columns.

In a direct call they are NumPy arrays, and one small program evaluates them, so a tuner compiles nothing
of its own. Under a trace they are JAX's.
"""

import zlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import (
    Array,
    finite_or_zero,
    float_dtype,
    library_settings,
    namespace,
    rounded,
    to_host,
)
from jaxvr._support.pytree import is_traced, pytree, replace, static
from jaxvr._support.threefry import for_purpose
from jaxvr.engine.batching import bounded, members_at_once
from jaxvr.engine.external import NOT_TRACEABLE
from jaxvr.engine.problem import Problem, each_point
from jaxvr.proposals import Proposal
from jaxvr.samplers import Block
from jaxvr.samplers.iid import random_bits, random_normals
from jaxvr.samplers.normals import coarse_normals
from jaxvr.tracing import compiled, type_of
from jaxvr.tracing.compiling import FAST_TO_COMPILE

T = TypeVar("T")

_BLOCK = 64  # points that a direct call evaluates at once: enough to vectorise, and few to pad
_MOST_SENT = 2**15  # numbers that it sends to the device at once
_BATCHES_HELD, _ROWS_HELD = 8, 64  # about the most that a search keeps in one array
_MOST_NUMBERS = 2**24  # in one value of the model, over the points that are evaluated at once


@pytree
class Pilot:
    """A problem's model as a function of standard normals, and a source of pilot draws.

    Values have a row for each output, then for each control. Gradients are of the outputs alone.
    """

    problem: Problem
    key_data: Array
    proposal: Proposal | None  # what the normals pass through on their way to the inputs
    batch: int = static()  # points that the tuner usually asks for
    chunk: int = static()  # the most that are evaluated at once
    has_gradient: bool = static()

    @staticmethod
    def of(
        problem: Problem, purpose: str, batch: int, *, wants_gradient: bool = False, chunk: int | None = None
    ) -> "Pilot":
        wants_gradient = wants_gradient and not problem.is_hosted
        chunk = chunk or max(_MOST_NUMBERS // problem.width, 1)
        key_data = for_purpose(
            problem.key_data if is_traced(problem.key_data) else np.asarray(problem.key_data), purpose
        )
        pilot = Pilot(problem, key_data, None, batch, chunk, False)
        return replace(pilot, has_gradient=wants_gradient and _is_differentiable(problem, min(_BLOCK, chunk)))

    @property
    def dim(self) -> int:
        return self.problem.space.dim + (0 if self.proposal is None else self.proposal._extra)

    @property
    def outputs(self) -> int:
        return self.problem.model.outputs.size

    @property
    def is_costly(self) -> bool:
        """Whether a call is likely to cost more than a tuner's own work, which is then NumPy's."""
        return self.problem.is_hosted and not self.problem.space.seeds

    @property
    def xp(self) -> Any:
        return namespace(self.key_data)

    def within(self, reach: Array) -> "Pilot":
        return replace(self, problem=self.problem.within(reach))

    def normals(self, stage: Array, count: int, rows: int | None = None, purpose: str = "") -> Array:
        """Standard normals, independent for each stage and purpose. By default a column is a point."""
        shape = (rows or self.dim, count)
        if self.xp is np:
            return self._generator(stage, purpose).standard_normal(shape)
        return random_normals(self._block(stage, purpose, *shape))[:, :count]

    def coarse_normals(self, stage: Array, count: int, purpose: str = "") -> Array:
        """`normals` that may end at ±4.3 and repeat a value, so that NumPy can look them up."""
        if self.xp is not np:
            return self.normals(stage, count, purpose=purpose)
        words = self._generator(stage, purpose).bit_generator.random_raw(-(-self.dim * count // 4))
        return coarse_normals(words.view(np.uint16)[: self.dim * count].reshape(self.dim, count))

    def uniforms(self, stage: Array, count: int, rows: int, purpose: str) -> Array:
        if self.xp is np:
            return self._generator(stage, purpose).random((rows, count))
        bits = random_bits(self._block(stage, purpose, rows, count))[:, :count]
        return (bits >> 8).astype(float_dtype()) * 2.0**-24

    def values(self, points: Array) -> Array:
        return self._evaluate(points, None)[0]

    def values_and_gradients(self, points: Array, factors: Array) -> tuple[Array, Array]:
        """Gradients are of Σ factor · output, at the first points: one for each column of `factors`.

        One that is missing or not finite is 0.
        """
        first = points[:, : factors.shape[1]]
        if not self.has_gradient or not first.size:
            return self.values(points), self.xp.zeros_like(first)
        if self.xp is not np and first.size < points.size:
            return self.values(points), self.values_and_gradients(first, factors)[1]
        values, gradients = self._evaluate(points, factors)
        return values, finite_or_zero(gradients)

    def _generator(self, stage: int, purpose: str) -> np.random.Generator:
        return np.random.Generator(
            np.random.SFC64([*self.key_data.tolist(), int(stage), zlib.crc32(purpose.encode())])
        )

    def _block(self, stage: Array, purpose: str, rows: int, count: int) -> Block:
        """Each stage has a stream of its own."""
        key_data, stream = for_purpose(self.key_data, f"pilot {purpose}"), jnp.asarray(stage, jnp.int32)
        return Block(key_data, stream, 0, 1 << (count - 1).bit_length(), rows)

    def _evaluate(self, points: Array, factors: Array | None) -> tuple[Array, Array | None]:
        if self.xp is np:
            return self._from_host(points, factors)
        if points.shape[1] <= self.chunk:
            return _at(self.problem, self.proposal, points, factors)
        one = lambda pair: _at(self.problem, self.proposal, *jax.tree.map(lambda row: row[:, None], pair))
        rows = lax.map(one, jax.tree.map(jnp.transpose, (points, factors)), batch_size=self.chunk)
        return jax.tree.map(lambda part: part[..., 0].T, rows)

    def _from_host(self, points: Array, factors: Array | None) -> tuple[Array, Array | None]:
        """Every request has one shape, so that one program serves all. But a callback gets no padding."""
        most = min(self.batch, max(_MOST_SENT // self.dim, _BLOCK))
        block = min(_BLOCK, self.chunk)
        blocks, parts, proposal = -(-most // block), [], rounded(self.proposal)
        problem = self.problem.sent()
        jitted = _compiled_blocks.jitted_for(problem)
        wanted = np.zeros((self.outputs, 0)) if factors is None else factors
        for start in range(0, points.shape[1], blocks * block):
            own = slice(start, start + blocks * block)
            count = points[:, own].shape[1]
            shape = (1, count) if self.problem.has_callback else (blocks, block)
            weights = _in_blocks(wanted[:, own], *shape) if self.has_gradient else None
            counts = (count, wanted[:, own].shape[1])
            wishes = np.array([-(-each // shape[1]) for each in counts], np.int32)
            parts.append(
                (counts, jitted(problem, proposal, _in_blocks(points[:, own], *shape), weights, wishes))
            )
        joined = lambda which: np.hstack(
            [_from_blocks(part[which], counts[which]) for counts, part in parts], dtype=float
        )
        values = self.problem.completed(joined(0)) if self.problem.is_hosted else joined(0)
        return values, None if factors is None else joined(1)


def tune(search: Callable[..., T], settings: Hashable, pilot: Pilot, *args: Any) -> T:
    """`search(settings, pilot, *args)`: in NumPy for a direct call, or as one program under a trace.

    Derivatives hold its result fixed, since no expectation depends on how it is sampled.
    """
    if is_traced((pilot, args)):
        if pilot.problem.is_hosted:
            raise TypeError(NOT_TRACEABLE)
        return _compiled_search(search, settings, pilot, args)
    with library_settings():
        return search(settings, pilot, *to_host(args))


def _traced_search(search: Callable[..., T], settings: Hashable, pilot: Pilot, args: tuple[Any, ...]) -> T:
    problem = pilot.problem
    most = (
        1
        if problem.has_callback
        else members_at_once(pilot.batch * max(_BATCHES_HELD * problem.width, _ROWS_HELD), problem.platform)
    )
    whole = library_settings()(lambda pilot, args: search(settings, pilot, *args))
    return bounded(whole, most)(*lax.stop_gradient((pilot, args)))


_compiled_search = compiled(_traced_search, static_argnums=(0, 1))


def _at(
    problem: Problem, proposal: Proposal | None, points: Array, factors: Array | None, wanted: Array = None
) -> tuple[Array, Array | None]:
    """The values, and the gradients if there are `factors` and they are `wanted`."""
    space, on_cpu = problem.space, problem.platform == "cpu"

    def outputs(points: Array) -> tuple[Array, Any]:
        x = each_point(space.from_normal, points) if proposal is None else proposal._draw(points, space)[0]
        return each_point(lambda point: problem.model(point, on_cpu), x), x

    if factors is None:
        (values, x), gradients = outputs(points), None
    else:
        values, pull_back, x = jax.vjp(outputs, points, has_aux=True)
        backward = lambda: pull_back(factors)[0]
        gradients = (
            backward() if wanted is None else lax.cond(wanted, backward, lambda: jnp.zeros_like(points))
        )
    if (controls := problem.controls) is not None:
        values = jnp.concatenate([values, each_point(lambda point: controls(point, on_cpu), x)])
    return values, gradients


_compiled_at = compiled(_at)


def _on_blocks(
    problem: Problem, proposal: Proposal | None, points: Array, factors: Array | None, wishes: Array
) -> tuple[Array, Array | None]:
    """`wishes` are how many of the blocks to evaluate, and at how many of those to take gradients."""

    def advance(block: Array, tables: Any) -> Any:
        own = jax.tree.map(
            lambda table: lax.dynamic_index_in_dim(table, block, keepdims=False), (points, factors)
        )
        new = _compiled_at(problem, proposal, *own, block.astype(np.int32) < wishes[1])
        return jax.tree.map(
            lambda table, part: lax.dynamic_update_index_in_dim(table, part, block, 0), tables, new
        )

    values = jnp.zeros((len(points), problem.rows, points.shape[2]))
    tables = (values, None if factors is None else points)
    return lax.fori_loop(np.uint32(0), wishes[0].astype(np.uint32), advance, tables)


_compiled_blocks = compiled(_on_blocks, options=FAST_TO_COMPILE)


def _in_blocks(columns: np.ndarray, blocks: int, block: int) -> np.ndarray:
    """The last point fills its block, since the model may not end at an arbitrary one."""
    (rows, count), table = columns.shape, np.zeros((blocks, len(columns), block), float_dtype())
    full, rest = divmod(count, block)
    table[:full] = columns[:, : full * block].reshape(rows, full, block).swapaxes(0, 1)
    if rest:
        table[full, :, :rest], table[full, :, rest:] = columns[:, -rest:], columns[:, -1:]
    return table


def _from_blocks(table: Array, count: int) -> np.ndarray:
    used = np.asarray(table)[: -(-count // table.shape[2])]
    return used.swapaxes(0, 1).reshape(table.shape[1], -1)[:, :count]


def _is_differentiable(problem: Problem, block: int) -> bool:
    """Whether reverse mode goes through the model. A `while_loop` or a callback stops it.

    A gradient that exists may still be zero, NaN or misleading.
    """
    leaves, structure = jax.tree.flatten(problem)

    def probe() -> bool:
        like = lambda rows: jax.ShapeDtypeStruct((rows, block), float_dtype())
        args = (like(problem.space.dim), like(problem.model.outputs.size), jax.ShapeDtypeStruct((), bool))
        try:  # the evaluation then reuses this trace
            _compiled_at.jitted_for(problem).trace(
                jax.tree.unflatten(structure, map(type_of, leaves)), None, *args
            )
        except (TypeError, ValueError, NotImplementedError):
            return False
        return True

    return problem.model.program.memo(("is differentiable", jax.tree.structure(problem.space)), probe)
