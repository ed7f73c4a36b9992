"""Running one algorithm in NumPy or under `jit`, with only one block of its work in memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, is_staging, library_settings, namespace, rounded, to_host
from jaxvr._support.data import is_local
from jaxvr.tracing import compiled

T = TypeVar("T")


def numpy_or_jit(arrays: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Run a function in NumPy's float64, with nothing to compile, unless the call is traced.

    Its first `arrays` arguments are pytrees of arrays, and the rest are static.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        jitted = compiled(lambda given, static: function(*given, *static), static_argnums=(1,))

        def run(*args: Any) -> T:
            given, static = args[:arrays], args[arrays:]
            if not is_local(given) or is_staging():
                return jitted(rounded(given), static)
            with library_settings():
                return function(*to_host(given), *static)

        return run

    return decorate


def even_blocks(count: int, most: int) -> tuple[int, int]:
    """The number and size of equal blocks, of at most `most` items, that cover `count` with least waste."""
    blocks = -(-count // max(most, 1))
    return blocks, -(-count // blocks)


def padded(array: Array, multiple: int) -> Array:
    """`array` with rows of zeros added, up to a multiple of `multiple`."""
    return namespace(array).pad(array, [(0, -len(array) % multiple)] + [(0, 0)] * (array.ndim - 1))


def in_blocks(array: Array, most: int) -> Array:
    """`array` with its first axis padded by zeros and split into (block, item)."""
    size = even_blocks(len(array), most)[1]
    return padded(array, size).reshape(-1, size, *array.shape[1:])


def map_each(function: Callable[[Array], Any], items: Array) -> Any:
    """`lax.map`, or a Python loop over a NumPy array."""
    if namespace(items) is np:
        return jax.tree.map(lambda *outputs: np.stack(outputs), *map(function, items))
    return lax.map(function, items)


def map_blocks(function: Callable[[Array], Any], items: Array, most: int) -> Any:
    """`function(items)` for a function that treats items separately, `most` of them at a time.

    Padding the last block compiles `function` once; a remainder, as in `lax.map`, would compile it twice.
    A gradient recomputes each block instead of storing them all.
    """
    outputs = map_each(
        function if namespace(items) is np else jax.checkpoint(function), in_blocks(items, most)
    )
    return jax.tree.map(lambda out: out.reshape(-1, *out.shape[2:])[: len(items)], outputs)
