"""Linear algebra at full precision, and arithmetic that is safe at zero, for NumPy and JAX alike."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, ArrayLike, namespace

T = TypeVar("T")

_UNTHREADED = 2**18  # multiplications in one product
_WORTH_THREADS = 2**26
_WITH_A_VECTOR = {(2, 1): "ij,j->i", (1, 2): "i,ij->j"}
_UNTHREADED_BLOCK = 2**12  # numbers in a matrix that is factored


def matmul(a: Array, b: Array) -> Array:
    """`a @ b`. Accelerators round the factors of a plain product to 8 or 11 bits."""
    if namespace(a, b) is not np:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    # OpenBLAS's threads spin for 0.1 s after a product, on cores that XLA needs. Small pieces wake none.
    ranks = (np.ndim(a), np.ndim(b))
    if ranks in _WITH_A_VECTOR and max(a.size, b.size) > _UNTHREADED:
        return np.einsum(_WITH_A_VECTOR[ranks], a, b)
    if ranks != (2, 2) or not _UNTHREADED < a.size * b.shape[1] <= _WORTH_THREADS:
        return np.matmul(a, b)
    rows, inner = a.shape
    columns = b.shape[1]
    longest = max(rows, inner, columns)
    step = max(_UNTHREADED * longest // (rows * inner * columns), 1)
    pieces = [slice(start, start + step) for start in range(0, longest, step)]
    if longest == inner:
        return functools.reduce(np.add, (a[:, piece] @ b[piece] for piece in pieces))
    product = np.empty((rows, columns), np.result_type(a, b))
    for piece in pieces:
        if longest == rows:
            np.matmul(a[piece], b, out=product[piece])
        else:
            np.matmul(a, b[:, piece], out=product[:, piece])
    return product


def thin_qr(columns: Array) -> tuple[Array, Array]:
    """Return the QR factors of a tall matrix.

    NumPy factors a block of rows at a time (Demmel et al., 2012), which wakes none of OpenBLAS's threads.
    """
    xp = namespace(columns)
    rows, rank = columns.shape
    height = max(_UNTHREADED_BLOCK // rank, 2 * rank)
    if xp is not np or rows <= height:
        return each_matrix(xp.linalg.qr, columns)
    blocks = np.pad(columns, ((0, -rows % height), (0, 0))).reshape(-1, height, rank)
    bases, triangles = np.linalg.qr(blocks)
    mixing, triangle = thin_qr(triangles.reshape(-1, rank))
    return (bases @ mixing.reshape(-1, rank, rank)).reshape(-1, rank)[:rows], triangle


def einsum(subscripts: str, *operands: Array) -> Array:
    if namespace(*operands) is np:
        return np.einsum(subscripts, *operands)
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def each_matrix(decompose: Callable[[Array], T], matrices: Array) -> T:
    """A LAPACK routine on a matrix, or on a stack of them along the first axis.

    On a CPU, jaxlib spreads a large stack over XLA's own thread pool and blocks until that is done. Two such
    calls that run at once can hold every thread, and then wait for ever. So JAX gets one matrix at a time,
    even under `vmap`.
    """
    if namespace(matrices) is np:
        return decompose(matrices)
    one = jax.custom_batching.sequential_vmap(lambda matrix: decompose(matrix))
    in_turn = one if matrices.ndim == 2 else jax.vmap(one)
    return lax.platform_dependent(matrices, cpu=in_turn, default=decompose)


def diagonal(matrix: Array) -> Array:
    """Return a square matrix's diagonal. Unlike JAX's own, this is a slice, which needs no kernel."""
    return matrix.ravel()[:: len(matrix) + 1]


def solve_positive(matrix: Array, vector: Array) -> Array:
    """Solve with a positive definite matrix, in JAX.

    Gauss-Jordan elimination needs no pivoting for such a matrix. It compiles to a few kernels, and calls no
    LAPACK.
    """
    if len(matrix) == 1:
        return vector / matrix[0]

    def eliminate(number: Array, table: jax.Array) -> jax.Array:
        row = table[number] / table[number, number]
        is_own = jnp.arange(len(table))[:, None] == number
        return jnp.where(is_own, row, table - table[:, number, None] * row)

    table = jnp.column_stack([matrix, vector])
    return lax.fori_loop(np.uint32(0), np.uint32(len(matrix)), eliminate, table)[:, -1]


def full_precision() -> AbstractContextManager[Any]:
    """A context for tracing a user's function. It keeps any precision that the user has set."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def safe_sqrt(x: Array) -> Array:
    """A square root that is 0, with a zero gradient, at or below 0. NaN stays NaN."""
    if namespace(x) is np:
        return np.sqrt(np.maximum(x, 0))
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def safe_divide(a: ArrayLike, b: ArrayLike, otherwise: ArrayLike = 0) -> Array:
    """`a / b`, or `otherwise` with a zero gradient where `b` is 0."""
    xp, vanishes = namespace(a, b, otherwise), b == 0
    return xp.where(vanishes, otherwise, a / xp.where(vanishes, 1, b))


def unit(vectors: Array, axis: int | None = 0) -> Array:
    """Each column, or the whole array, scaled to length 1 without underflow. Zero stays zero."""
    xp = namespace(vectors)
    nonzero = lambda size: xp.where(size == 0, 1, size)
    scaled = vectors / nonzero(xp.max(xp.abs(vectors), axis=axis, keepdims=True, initial=0))
    return scaled / nonzero(xp.sqrt(xp.sum(scaled**2, axis=axis, keepdims=True)))


def squared_lengths(points: Array) -> Array:
    """Of each column."""
    if namespace(points) is np and np.ndim(points) == 2:  # with no temporary
        return np.einsum("ij,ij->j", points, points)
    return namespace(points).sum(points**2, axis=0)


def normalized(weights: Array) -> Array:
    """Scaled to sum to 1 along the last axis, or left at zero."""
    total = weights.sum(axis=-1, keepdims=True)
    return weights / namespace(total).where(total == 0, 1, total)
