"""All that a tuner may know of a model: it asks for points, and is told their values. Points are columns.

In a direct call they are NumPy arrays, and one small program evaluates them, so a tuner compiles nothing
of its own. Under a trace they are JAX's.
"""

import functools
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
    library_settings,
    namespace,
    to_host,
    without_derivatives,
)
from jaxvr._support.pytree import is_traced, pytree, replace, static
from jaxvr._support.threefry import for_purpose
from jaxvr.engine.batching import bounded, members_at_once
from jaxvr.engine.evaluator import at_points, is_differentiable, values_and_gradients
from jaxvr.engine.external import NOT_TRACEABLE
from jaxvr.engine.problem import Problem
from jaxvr.proposals import Proposal
from jaxvr.samplers import Block
from jaxvr.samplers.iid import random_normals
from jaxvr.samplers.normals import coarse_normals
from jaxvr.tracing import compiled

T = TypeVar("T")

_HOST_CHUNK = 128  # points that a direct call evaluates at once: enough to vectorise, and few to pad
_BATCHES_HELD = 8  # in one array of a small search
_ROWS_HELD = 64  # about the most numbers that a search keeps for a point, beside the model's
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
        return replace(
            pilot, has_gradient=wants_gradient and is_differentiable(problem, min(_HOST_CHUNK, chunk))
        )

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

    def normals(self, stage: Array | int, count: int, rows: int | None = None, purpose: str = "") -> Array:
        """Standard normals, independent for each stage and purpose. By default a column is a point."""
        shape = (rows or self.dim, count)
        if self.xp is np:
            return self._generator(stage, purpose).standard_normal(shape)
        return random_normals(self._block(stage, purpose, *shape))[:, :count]

    def coarse_normals(
        self, stage: Array | int, count: int, purpose: str = "", rows: int | None = None
    ) -> Array:
        """Return `normals` that may end at ±4.3 and repeat a value, so that NumPy can look them up."""
        if self.xp is not np:
            return self.normals(stage, count, rows, purpose)
        size = (rows or self.dim) * count
        words = self._generator(stage, purpose).bit_generator.random_raw(-(-size // 4))
        return coarse_normals(words.view(np.uint16)[:size].reshape(-1, count))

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
        assert gradients is not None
        return values, finite_or_zero(gradients)

    def _generator(self, stage: Array | int, purpose: str) -> np.random.Generator:
        return np.random.Generator(
            np.random.SFC64([*self.key_data.tolist(), int(stage), zlib.crc32(purpose.encode())])
        )

    def _block(self, stage: Array | int, purpose: str, rows: int, count: int) -> Block:
        """Return a stage's part of its purpose's stream. All of that purpose's stages have one `count`."""
        key_data = for_purpose(self.key_data, f"pilot {purpose}")
        return Block(key_data, stream=0, number=stage, size=1 << (count - 1).bit_length(), dim=rows)

    def _evaluate(self, points: Array, factors: Array | None) -> tuple[Array, Array | None]:
        if self.xp is np:
            if factors is None and self.has_gradient:  # so that one program serves every request
                factors = np.zeros((self.outputs, 0))
            size = min(_HOST_CHUNK, self.chunk)
            return at_points(self.problem, self.proposal, points, factors, size, self.batch)
        at = functools.partial(values_and_gradients, self.problem, self.proposal)
        if points.shape[1] <= self.chunk:
            return at(points, factors)

        def at_one_point(pair: tuple[Array, Array | None]) -> tuple[Array, Array | None]:
            return at(*jax.tree.map(lambda row: row[:, None], pair))

        rows = lax.map(at_one_point, jax.tree.map(jnp.transpose, (points, factors)), batch_size=self.chunk)
        return jax.tree.map(lambda part: part[..., 0].T, rows)


def tune(search: Callable[..., T], settings: Hashable, pilot: Pilot, *args: Any, points: int = 0) -> T:
    """`search(settings, pilot, *args)`: in NumPy for a direct call, or as one program under a trace.

    Derivatives hold its result fixed, since no expectation depends on how it is sampled. `points` are the
    most that the search holds at once, if that is not a few batches.
    """
    if pilot.problem.is_hosted and is_traced((pilot, args)):
        raise TypeError(NOT_TRACEABLE)
    # Under `grad` alone this leaves concrete values, so the search is that of a direct call.
    pilot, args = without_derivatives((pilot, args))
    if is_traced((pilot, args)):
        return _compiled_search(search, settings, points or _BATCHES_HELD * pilot.batch, pilot, args)
    with library_settings():
        return search(settings, pilot, *to_host(args))


def _traced_search(
    search: Callable[..., T], settings: Hashable, points: int, pilot: Pilot, args: tuple[Any, ...]
) -> T:
    problem = pilot.problem
    most = (  # on a CPU one key at a time, so that each takes only the branches that it needs
        1
        if problem.has_callback or problem.platform == "cpu"
        else members_at_once(points * max(problem.width, _ROWS_HELD), problem.platform)
    )
    whole = library_settings()(lambda pilot, args: search(settings, pilot, *args))
    return bounded(whole, most)(pilot, args)


_compiled_search = compiled(_traced_search, static_argnums=(0, 1, 2))
