"""Loops that hold only one block of their work in memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def even_blocks(count: int, most: int) -> tuple[int, int]:
    """The number and size of equal blocks, of at most `most` items, that cover `count` with least waste."""
    blocks = -(-count // max(most, 1))
    return blocks, -(-count // blocks)


def in_blocks(array: Array, most: int) -> Array:
    """`array` with its first axis padded by zeros and split into (block, item)."""
    blocks, size = even_blocks(len(array), most)
    padding = [(0, blocks * size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(blocks, size, *array.shape[1:])


def map_blocks(function: Callable[[Array], Any], items: Array, most: int) -> Any:
    """`function(items)` for a function that treats items separately, `most` of them at a time.

    Padding the last block compiles `function` once; a remainder, as in `lax.map`, would compile it twice.
    A gradient recomputes each block instead of storing them all.
    """
    outputs = lax.map(jax.checkpoint(function), in_blocks(items, most))
    return jax.tree.map(lambda out: lax.collapse(out, 0, 2)[: len(items)], outputs)
