"""Pilot draws, and a model's values and gradients on them. Points are the columns of a matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr._support.arrays import float_dtype
from jaxvr.samplers import Block
from jaxvr.samplers.iid import random_normals


def pilot_normals(words: Array, stage: Any, dim: int, count: int) -> Array:
    """Standard normals of shape (dim, count), independent from stage to stage."""
    size = 1 << (count - 1).bit_length()
    return random_normals(Block(words, 0, stage, size, dim))[:, :count]


def each_point(function: Callable[[Array], Any], points: Array) -> Any:
    """`function` at each column. The points stay along the last axis of every output."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)(points)


def has_gradient(function: Callable[[Array], Array], dim: int) -> bool:
    """Whether reverse mode goes through a scalar function. A `while_loop` or a callback stops it.

    A gradient that exists may still be zero, NaN or misleading.
    """
    try:
        jax.eval_shape(jax.grad(function), jax.ShapeDtypeStruct((dim,), float_dtype()))
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)
