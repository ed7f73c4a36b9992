"""Spreads and shapes of samples, at any scale: the square of 1e-24 is zero in float32."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype, namespace, stop_gradient
from jaxvr._support.linalg import matmul, safe_divide, safe_sqrt

USE_FLOAT64 = 'enable float64 with jax.config.update("jax_enable_x64", True)'


class Spread(NamedTuple):
    """Central moments of each column, with divisor n."""

    stdev: Array
    skewness: Array
    kurtosis: Array


def magnitude(values: Array) -> Array:
    """The largest size in each column, or 1 for a column of zeros. Dividing by it makes squares safe."""
    xp = namespace(values)
    largest = stop_gradient(xp.abs(values).max(axis=0))
    return xp.where(largest == 0, 1, largest)


def equal_weights(rows: Array) -> Array:
    """A one for each row. Seen as a constant, XLA would sum them itself, a thousand times more slowly."""
    return np.ones(len(rows)) if namespace(rows) is np else lax.optimization_barrier(jnp.ones(len(rows)))


def deviations(values: Array, shares: Array | None = None) -> Array:
    """`values` less their mean over the first axis. A constant column gives exact zeros."""
    near = values - values[0]
    return near - (near.mean(axis=0) if shares is None else matmul(shares, near))


def spread(values: Array) -> Spread:
    centred = deviations(values)
    unit = magnitude(centred)
    scaled = centred / unit
    squares = scaled * scaled
    second, third, fourth = (power.mean(axis=0) for power in (squares, squares * scaled, squares * squares))
    stdev = safe_sqrt(second)
    return Spread(unit * stdev, safe_divide(third, stdev**3), safe_divide(fourth, second**2))


def cholesky(matrix: Array) -> Array:
    """The lower root of a symmetric matrix, or NaN unless it is positive definite beyond rounding."""
    xp = namespace(matrix)
    scale = xp.sqrt(xp.diagonal(matrix))
    correlation = matrix / scale / scale[:, None]
    try:
        root = xp.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:  # where JAX gives NaN
        return matrix * np.nan
    definite = (xp.diagonal(root) ** 2 > 32 * np.finfo(float_dtype()).eps).all()
    symmetric = (xp.abs(correlation - correlation.T) < 1e-4).all()
    return xp.where(definite & symmetric, scale[:, None] * root, np.nan)


def covariance_root(centred: Array, shares: Array) -> Array:
    """The lower root of Σ share · x xᵀ over the rows, or NaN if they lie in a subspace."""
    unit = magnitude(centred)
    scaled = centred / unit
    return unit[:, None] * cholesky(matmul(scaled.T * shares, scaled))


def whiten(rows: Array, root: Array) -> Array:
    """root⁻¹ x for each row x."""
    if namespace(rows, root) is jnp:
        return lax.linalg.triangular_solve(root, rows, lower=True, transpose_a=True)
    solved = np.empty(rows.shape, order="F")
    for axis, row in enumerate(root):  # NumPy has no triangular solver
        solved[:, axis] = (rows[:, axis] - solved[:, :axis] @ row[:axis]) / row[axis]
    return solved


def less(array: Array, offset: np.ndarray) -> Array:
    """`array` less a `host_offset`, which is often zero."""
    return array - np.broadcast_to(offset, array.shape).astype(array.dtype) if offset.any() else array


def too_coarse(size: Array, stdev: Array) -> Array:
    """Whether float32 numbers of this size are too far apart to show a variation of `stdev`."""
    info = np.finfo(np.float32)
    return (stdev > 0) & (stdev < 100 * (info.eps * size + info.tiny))
