"""Spreads and shapes of samples, at any scale: the square of 1e-24 is zero in float32."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxvr._support.arrays import float_dtype
from jaxvr._support.linalg import matmul, safe_divide, safe_sqrt

USE_FLOAT64 = 'enable float64 with jax.config.update("jax_enable_x64", True)'


class Spread(NamedTuple):
    """Central moments of each column, with divisor n."""

    stdev: Array
    skewness: Array
    kurtosis: Array


def magnitude(values: Array) -> Array:
    """The largest size in each column, or 1 for a column of zeros. Dividing by it makes squares safe."""
    largest = lax.stop_gradient(jnp.abs(values).max(axis=0))
    return jnp.where(largest == 0, 1, largest)


def equal_weights(n: int) -> Array:
    """n ones. Seen as a constant, they would be summed at compile time, and a thousand times more slowly."""
    return lax.optimization_barrier(jnp.ones(n))


def deviations(values: Array, shares: Array | None = None) -> Array:
    """`values` less their mean over the first axis. A constant column gives exact zeros."""
    near = values - values[0]
    return near - (near.mean(axis=0) if shares is None else matmul(shares, near))


def spread(values: Array) -> Spread:
    centred = deviations(values)
    unit = magnitude(centred)
    second, third, fourth = (((centred / unit) ** power).mean(axis=0) for power in (2, 3, 4))
    stdev = safe_sqrt(second)
    return Spread(unit * stdev, safe_divide(third, stdev**3), safe_divide(fourth, second**2))


def cholesky(matrix: Array) -> Array:
    """The lower root of a symmetric matrix, or NaN unless it is positive definite beyond rounding."""
    scale = jnp.sqrt(jnp.diagonal(matrix))
    correlation = matrix / scale / scale[:, None]
    root = jnp.linalg.cholesky(correlation)
    eps = jnp.finfo(root.dtype).eps
    definite = (jnp.diagonal(root) ** 2 > 32 * eps).all()
    symmetric = (jnp.abs(correlation - correlation.T) < 1e-4).all()
    return jnp.where(definite & symmetric, scale[:, None] * root, jnp.nan)


def covariance_root(centred: Array, shares: Array) -> Array:
    """The lower root of Σ share · x xᵀ over the rows, or NaN if they lie in a subspace."""
    unit = magnitude(centred)
    scaled = centred / unit
    return unit[:, None] * cholesky(matmul(scaled.T * shares, scaled))


def whiten(rows: Array, root: Array) -> Array:
    """root⁻¹ x for each row x."""
    return lax.linalg.triangular_solve(root, rows, lower=True, transpose_a=True)


def to_device(array: Array | np.ndarray, offset: ArrayLike = 0.0) -> Array:
    """`array - offset` in JAX's precision. What is too large becomes infinite, to be flagged later."""
    with np.errstate(over="ignore"):
        return jnp.asarray(array - offset if np.any(offset) else array, float_dtype())


def too_coarse(size: Array | np.ndarray, stdev: Array | np.ndarray) -> Array | np.ndarray:
    """Whether float32 numbers of this size are too far apart to show a variation of `stdev`."""
    info = np.finfo(np.float32)
    return (stdev > 0) & (stdev < 100 * (info.eps * size + info.tiny))
