"""Reading and checking a correlation or covariance matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array
from jaxvr._support.data import as_local
from jaxvr._support.labels import labels_of
from jaxvr._support.pytree import is_traced

_ROUNDING = 1e-6  # of a matrix made in float32


def as_square(name: str, value: Any, size: int | None, labels: list[Any] | None) -> tuple[Array, list[Any]]:
    """The matrix, in the order of `labels` if it has labels too; and what to call its rows."""
    matrix, own_labels = as_local(name, value), labels_of(value)
    columns = own_labels.get(-1)
    if matrix.ndim != 2 or matrix.shape != (size or len(matrix),) * 2:
        wanted = "square" if size is None else f"{size}×{size}, with a row for each variable"
        raise ValueError(f"{name} must be {wanted}, but has shape {matrix.shape}.")
    positions = list(range(len(matrix)))
    if columns is None or columns == positions:
        return matrix, labels or positions
    rows = columns if own_labels.get(-2, positions) == positions else own_labels[-2]
    labels = columns if labels in (None, positions) else labels
    assert labels is not None
    for own in (rows, columns):
        if set(own) != set(labels) or len(set(own)) < len(own):
            raise ValueError(f"{name} has the labels {own}, but the variables are {labels}.")
    return matrix[np.ix_(*([own.index(label) for label in labels] for own in (rows, columns)))], labels


def check_symmetric(name: str, matrix: np.ndarray, names: list[Any]) -> None:
    entry = lambda i, j: f"{name}[{names[i]!r}, {names[j]!r}] is {matrix[i, j]:g}"
    for i, j in np.argwhere(~np.isfinite(matrix))[:1]:
        raise ValueError(f"{name} must be finite, but {entry(i, j)}.")
    units = np.sqrt(abs(np.diag(matrix)))
    for i, j in np.argwhere(abs(matrix - matrix.T) > _ROUNDING * np.outer(units, units))[:1]:
        raise ValueError(f"{name} must be symmetric, but {entry(i, j)} and {entry(j, i)}.")


def check_correlations(matrix: np.ndarray, names: list[Any]) -> None:
    check_symmetric("correlation", matrix, names)
    is_wrong = np.where(np.eye(len(matrix)), abs(matrix - 1) > _ROUNDING, abs(matrix) > 1)
    for i, j in np.argwhere(is_wrong)[:1]:
        rule = "have 1 on its diagonal" if i == j else "lie between −1 and 1"
        raise ValueError(
            f"correlation must {rule}, but correlation[{names[i]!r}, {names[j]!r}] is {matrix[i, j]:g}."
        )


def factor_of(name: str, correlation: Array) -> Array:
    """The Cholesky factor. If the matrix is traced and impossible, it holds NaN."""
    symmetric = (correlation + correlation.T) / 2
    if is_traced(correlation):
        is_possible = (jnp.abs(correlation - symmetric) <= _ROUNDING).all()
        is_possible &= (abs(jnp.diagonal(correlation) - 1) <= _ROUNDING).all()
        return jnp.where(is_possible, jnp.linalg.cholesky(symmetric), jnp.nan)
    if (least := np.linalg.eigvalsh(symmetric)[0]) < 1e-14 * len(symmetric):
        raise ValueError(f"{name} must be positive definite, but has the eigenvalue {least:.3g}.")
    return np.linalg.cholesky(symmetric)
