"""Rotations that put a model's main directions first. The model stays written in time order."""

from collections import deque
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace, stop_gradient
from jaxvr._support.checks import check_count
from jaxvr._support.data import as_floats
from jaxvr._support.linalg import each_matrix, matmul
from jaxvr._support.pytree import is_traced

_ORTHOGONALITY_TOLERANCE = 1e-4  # loose enough for a matrix made in float32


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
        host = np.asarray(matrix, float)
        error = np.abs(host.T @ host - np.eye(host.shape[1])).max()
        if not error <= _ORTHOGONALITY_TOLERANCE:
            raise ValueError(
                f"rotation must be orthogonal, but QᵀQ differs from the identity by {error:.2g}."
            )
    return matrix


def is_orthonormal(columns: Array) -> Array:
    """Of a matrix, or of all in a stack."""
    xp, gram = namespace(columns), matmul(columns.mT, columns)
    return xp.max(xp.abs(gram - xp.eye(gram.shape[-1]))) <= _ORTHOGONALITY_TOLERANCE


class Rotation(NamedTuple):
    """An orthogonal map that sends coordinate j to ±column j of a matrix; or a stack of such maps."""

    left: Array
    right: Array | None  # if given, the map is I − left·right; if not, it is `left`

    @staticmethod
    def of(columns: Array, dim: int) -> "Rotation":
        xp, columns = namespace(columns), stop_gradient(columns)  # no expectation depends on it
        rows, rank = columns.shape[-2:]
        if rows != dim:
            raise ValueError(f"rotation has {rows:,} rows, but inputs has {dim:,} coordinates.")
        if rank == dim:
            # One Newton step toward orthogonality, so that a matrix made in float32 leaves no bias.
            return Rotation(1.5 * columns - 0.5 * matmul(columns, matmul(columns.mT, columns)), None)
        # Householder reflections, in their compact form, complete the columns with no dim × dim matrix.
        packed, scales = each_matrix(lambda matrix: xp.linalg.qr(matrix, mode="raw"), columns)
        vectors = xp.tril(packed.mT, -1) + xp.eye(dim, rank)
        coupling = scales[..., None] * xp.triu(matmul(vectors.mT, vectors), 1) + xp.eye(rank)
        return Rotation(vectors, matmul(each_matrix(xp.linalg.inv, coupling), scales[..., None] * vectors.mT))

    def apply(self, z: Array) -> Array:
        return matmul(self.left, z) if self.right is None else z - matmul(self.left, matmul(self.right, z))
