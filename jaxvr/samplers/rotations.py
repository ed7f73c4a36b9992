"""Rotations that put a model's main directions first. The model stays written in time order."""

from collections import deque
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, float_dtype
from jaxvr._support.checks import check_count
from jaxvr._support.data import as_floats
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import is_traced
from jaxvr.samplers.orthogonal import ORTHOGONALITY_TOLERANCE, orthogonality_error


@jax.ensure_compile_time_eval()  # so that its zeros can be seen under `jit`
def brownian_bridge(times: Any) -> Array:
    """The rotation that fixes a Brownian path's end first, then its middle, then the quarters, and so on.

    `times` is an increasing grid of dates, or a number of equal steps. The model must build its path from
    one normal for each step, in time order. It suits payoffs that depend mostly on the final value.

    >>> brownian_bridge(4)[:, 0]
    Array([0.5, 0.5, 0.5, 0.5], dtype=float32)
    """
    steps = _steps(times)
    index = np.arange(len(steps))
    spans, splits = deque([(0, len(steps))]), []
    while spans:
        start, end = spans.popleft()
        if end - start > 1:
            middle = (start + end) // 2
            splits.append((start, middle, end))
            spans += [(start, middle), (middle, end)]
    start_of, middle_of, end_of = np.array(splits, int).reshape(-1, 3).T
    left = (index[:, None] >= start_of) & (index[:, None] < middle_of)
    right = (index[:, None] >= middle_of) & (index[:, None] < end_of)
    # Each later column is a Haar function: the mean slope on the left of a split, less that on the right.
    slopes = left / matmul(steps, left)[None] - right / matmul(steps, right)[None]
    columns = jnp.sqrt(steps)[:, None] * jnp.hstack([jnp.ones((len(steps), 1)), slopes])
    return columns / jnp.linalg.norm(columns, axis=0, keepdims=True)


def principal_components(times: Any) -> Array:
    """The rotation whose first columns explain the most variance of a Brownian path.

    `times` is as for `brownian_bridge`. It suits payoffs that depend on the whole path, such as averages.
    """
    steps = _steps(times)
    path = jnp.tril(jnp.broadcast_to(jnp.sqrt(steps), (len(steps),) * 2))
    return jnp.linalg.svd(path)[2].T


def _steps(times: Any) -> Array:
    if np.ndim(times) == 0:
        return jnp.ones(check_count("times, as a number of steps,", times), float_dtype())
    dates = as_floats("times", times)
    if dates.ndim != 1 or dates.size == 0:
        raise ValueError(f"times must be a vector of dates, but has shape {dates.shape}.")
    if is_traced(dates):
        return jnp.diff(dates, prepend=0)
    steps = np.diff(dates, prepend=0)
    if not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError("times must be positive and increasing. Leave out the start at time 0.")
    return jnp.asarray(steps, float_dtype())


def as_rotation_matrix(rotation: Any) -> Any:
    """A user's rotation as an array, refused if it is concrete and not orthogonal."""
    if isinstance(rotation, str) or callable(rotation):
        raise TypeError(
            "rotation must be a matrix, such as jaxvr.brownian_bridge(times) or "
            f"jaxvr.principal_components(times); got {rotation!r}."
        )
    matrix = as_floats("rotation", rotation)
    if matrix.ndim != 2 or not 1 <= matrix.shape[1] <= matrix.shape[0]:
        raise ValueError(
            f"rotation must be a matrix with no more columns than rows, got shape {matrix.shape}."
        )
    if not is_traced(matrix):
        error = orthogonality_error(np.asarray(matrix, float))
        if not error <= ORTHOGONALITY_TOLERANCE:
            raise ValueError(
                f"rotation must be orthogonal, but QᵀQ differs from the identity by {error:.2g}."
            )
    return matrix
