"""Linear algebra at full precision."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """`a @ b`. Accelerators round the factors of a plain product to 8 or 11 bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: ArrayLike) -> Array:
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def full_precision() -> AbstractContextManager[Any]:
    """A context for tracing a user's function. It keeps any precision that the user has set."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def safe_sqrt(x: ArrayLike) -> Array:
    """A square root that is 0, with a zero gradient, at or below 0. NaN stays NaN."""
    vanishes = jnp.asarray(x) <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, x)))


def safe_divide(a: ArrayLike, b: ArrayLike, otherwise: ArrayLike = 0) -> Array:
    """`a / b`, or `otherwise` with a zero gradient where `b` is 0."""
    vanishes = jnp.asarray(b) == 0
    return jnp.where(vanishes, otherwise, a / jnp.where(vanishes, 1, b))


def unit(vectors: Array, axis: int | None = 0) -> Array:
    """Each column, or the whole array, scaled to length 1 without underflow. Zero stays zero."""
    scaled = safe_divide(vectors, jnp.max(jnp.abs(vectors), axis=axis, keepdims=True, initial=0))
    return safe_divide(scaled, jnp.sqrt(jnp.sum(scaled**2, axis=axis, keepdims=True)))
