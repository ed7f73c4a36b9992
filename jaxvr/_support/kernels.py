"""Deciding where XLA's kernels begin and end. On a CPU each takes about 15 ms to compile, however small."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, namespace

T = TypeVar("T")


def materialize(produce: Callable[[], T]) -> T:
    """`produce()`, computed once and stored.

    XLA's CPU back end copies cheap-looking code into every consumer, and drops
    `optimization_barrier` before it does. It cannot fuse across a branch.
    """

    once = jax.jit(lambda: produce(), inline=True)  # so that it is traced once

    def behind_branch() -> T:
        never = lambda: jax.tree.map(lambda like: lax.full(like.shape, 0, like.dtype), once.eval_shape())
        return lax.cond(lax.optimization_barrier(np.True_), once, never)

    return lax.platform_dependent(cpu=behind_branch, default=once)


def in_one_kernel(*arrays: Array) -> tuple[Array, ...]:
    """Return up to eight small arrays of one shape unchanged, but computed together.

    Left to itself, XLA makes a kernel for each, and one for every quotient or root that two of them share.
    Whole numbers must be small enough for a float to hold.
    """
    return arrays if namespace(arrays) is np else _stacked(*arrays)


@jax.custom_jvp
def _stacked(*arrays: Array) -> tuple[Array, ...]:
    rows = lax.optimization_barrier(jnp.stack(arrays))
    return tuple(row.astype(array.dtype) for row, array in zip(rows, arrays, strict=True))


@functools.partial(_stacked.defjvp, symbolic_zeros=True)
def _kept_apart(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """A derivative then reaches only the arrays that it needs."""
    return primals, tangents
