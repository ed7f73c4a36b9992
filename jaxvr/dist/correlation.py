"""Reading a correlation or covariance matrix, and solving Nataf's equations."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, namespace, repeat, stop_gradient
from jaxvr._support.data import as_local, columns_of, is_pandas
from jaxvr._support.linalg import einsum, matmul, safe_divide
from jaxvr._support.pytree import is_traced

_ROUNDING = 1e-6  # of a matrix made in float32
_REACH, _TERMS, _BISECTIONS = 12.0, 128, 40
_MOST_IN_THE_TAILS = 1e-3  # of a variance, beyond 11 deviations


def as_square(name: str, value: Any, size: int | None, labels: list[Any] | None) -> tuple[Array, list[Any]]:
    """The matrix, in the order of `labels` if it has labels too; and what to call its rows."""
    matrix, columns = as_local(name, value), columns_of(value)
    if matrix.ndim != 2 or matrix.shape != (size or len(matrix),) * 2:
        wanted = "square" if size is None else f"{size}×{size}, with a row for each variable"
        raise ValueError(f"{name} must be {wanted}, but has shape {matrix.shape}.")
    positions = list(range(len(matrix)))
    if columns is None or columns == positions:
        return matrix, labels or positions
    rows = list(value.index) if is_pandas(value) and list(value.index) != positions else columns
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
        raise ValueError(f"correlation must {rule}, but correlation[{names[i]!r}, {names[j]!r}] is {matrix[i, j]:g}.")


def factor_of(name: str, correlation: Array) -> Array:
    """The Cholesky factor. If the matrix is traced and impossible, it holds NaN."""
    symmetric = (correlation + correlation.T) / 2
    if is_traced(correlation):
        is_possible = (abs(correlation - symmetric) <= _ROUNDING).all()
        is_possible &= (abs(jnp.diagonal(correlation) - 1) <= _ROUNDING).all()
        return jnp.where(is_possible, jnp.linalg.cholesky(symmetric), jnp.nan)
    if (least := np.linalg.eigvalsh(symmetric)[0]) < 1e-14 * len(symmetric):
        raise ValueError(f"{name} must be positive definite, but has the eigenvalue {least:.3g}.")
    return np.linalg.cholesky(symmetric)


@functools.cache
def normal_grid(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Even nodes, which unlike Gauss's also serve a jump; their weights; and orthonormal Hermite polynomials."""
    z = np.linspace(-_REACH, _REACH, count)
    weights, polynomials = np.exp(-z * z / 2), [np.ones(count), z]
    for k in range(1, _TERMS - 1):
        polynomials.append((z * polynomials[k] - k**0.5 * polynomials[k - 1]) / (k + 1) ** 0.5)
    return z, weights / weights.sum(), np.array(polynomials) * weights / weights.sum()


def nataf(wanted: Array, values: Array, mixing: np.ndarray, names: list[Any]) -> Array:
    """The normals' correlations that give the variables the Pearson correlations `wanted`.

    `values[i, s]` is variable i on the `normal_grid`, given a common factor's value of probability `mixing[s]`.
    By Mehler's formula, a Pearson correlation is a power series in the normals' own.
    """
    xp, (z, weights, polynomials) = namespace(wanted, values), normal_grid(values.shape[-1])
    roots, is_pair = np.sqrt(mixing[:, None] * weights), ~np.eye(len(values), dtype=bool)
    centred = values - (values * roots**2).sum(axis=(1, 2), keepdims=True)
    centred = safe_divide(centred, stop_gradient(xp.max(abs(centred * roots), axis=(1, 2), keepdims=True)))
    squares = (centred * roots) ** 2
    variances = squares.sum(axis=(1, 2), keepdims=True)
    standard = centred / xp.sqrt(xp.where(variances == 0, 1, variances))
    if not is_traced((wanted, values)):
        in_tails = np.maximum(squares[..., abs(z) > _REACH - 1].sum(axis=(1, 2)), squares[:, -1].sum(axis=1) * (len(mixing) > 1))
        _check_possible(wanted, standard * roots, ~(in_tails <= _MOST_IN_THE_TAILS * variances.ravel()), names)

    coefficients = matmul(standard, polynomials.T) * np.sqrt(mixing)[:, None]
    series, powers = einsum("isk,jsk->ijk", coefficients, coefficients), np.arange(_TERMS)
    pearson = lambda series, r: (series * r[..., None] ** powers).sum(axis=-1)
    fixed, target = stop_gradient((series, wanted))

    def halve(step: Array, r: Array) -> Array:
        return r + xp.sign(target - pearson(fixed, r)) * 0.5 ** (step + 1)

    r = repeat(_BISECTIONS, halve, xp.zeros_like(fixed[..., 0]))
    slope = pearson(fixed[..., 1:] * powers[1:] @ np.eye(_TERMS - 1, _TERMS), r)
    is_solved = abs(pearson(fixed, r) - target) < 1e-4
    r = r + safe_divide(wanted - pearson(series, r), slope)  # Newton's step, which carries the derivative
    return xp.where(is_pair, xp.where(is_solved, r, np.nan), wanted)


def _check_possible(wanted: np.ndarray, standard: np.ndarray, is_heavy: np.ndarray, names: list[Any]) -> None:
    for place in np.flatnonzero(is_heavy)[:1]:
        raise ValueError(
            f"Marginal {names[place]!r} has an infinite variance, or nearly, so it has no Pearson correlation. "
            'Give kind="spearman" or "kendall".'
        )
    lowest, highest = (np.einsum("isn,jsn->ij", standard, other) for other in (standard[..., ::-1], standard))
    for i, j in np.argwhere(np.triu((wanted < lowest) | (wanted > highest), 1))[:1]:
        raise ValueError(
            f"correlation[{names[i]!r}, {names[j]!r}] is {wanted[i, j]:g}, which is impossible for those "
            f"marginals: their Pearson correlation lies between {lowest[i, j]:.4g} and {highest[i, j]:.4g}."
        )
