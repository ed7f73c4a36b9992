"""Applying a rotation to points, at the cost that its structure needs.

A few columns take two thin products, a bridge takes a few terms for each row, and a rotation that the factors
of a path share is as small as one factor's. Points are columns.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace, stop_gradient
from jaxvr._support.kernels import materialize
from jaxvr._support.linalg import each_matrix, matmul, thin_qr
from jaxvr._support.pytree import pytree, static
from jaxvr.inputs import InputSpace

ORTHOGONALITY_TOLERANCE = 1e-4  # loose enough for a matrix made in float32
FEW_COLUMNS = 16  # so many cost little more than the normals that they rotate
_TERMS_IN_AN_OPERATION = 12  # of a matrix product, which keeps them in registers
_COST_OF_A_GATHERED_TERM = 2  # in terms of a matrix product
_BLOCK = 16  # rows


class Rotation(NamedTuple):
    """An orthogonal map that sends coordinate j to ±column j of a matrix; or a stack of such maps."""

    left: Array
    right: Array | None  # if given, the map is I − left·right; if not, it is `left`

    @staticmethod
    def of(columns: Array) -> "Rotation":
        """Complete some orthonormal columns to a rotation."""
        columns = stop_gradient(columns)  # no expectation depends on it
        rows, rank = columns.shape[-2:]
        return Rotation(_polished(columns), None) if rank == rows else _reflections(columns)

    def apply(self, z: Array) -> Array:
        if self.right is None:
            return matmul(self.left, z)
        parts = matmul(self.right, z)
        if namespace(parts) is np or len(parts) > FEW_COLUMNS:
            return z - matmul(self.left, parts)
        # Written out, so thin a product joins the kernel that uses it, and takes a third of the time.
        for number, part in enumerate(parts):
            z = z - self.left[:, number, None] * part
        return z

    @property
    def terms(self) -> int:
        """The terms of a matrix product that each coordinate costs."""
        return self.left.shape[-1] * (1 if self.right is None else 2)


class SparseRotation(NamedTuple):
    """A rotation in blocks of consecutive rows, each of which keeps only the columns that it uses."""

    columns: Array  # (blocks, columns kept)
    entries: Array  # (blocks, rows in each, columns kept)

    def apply(self, z: Array) -> Array:
        xp = namespace(self, z)
        gather = functools.partial(xp.take, z, self.columns, axis=0, mode="clip")
        gathered = gather() if xp is np else materialize(gather)  # or XLA makes a normal again for each use
        return matmul(self.entries, gathered).reshape(-1, z.shape[1])[: len(z)]

    @property
    def terms(self) -> int:
        """The terms of a matrix product that each coordinate costs."""
        return _COST_OF_A_GATHERED_TERM * self.columns.shape[1]


@pytree
class InputRotation:
    """A rotation of a path's steps, for each of its factors. The factors take the coordinates in turn."""

    rotation: Rotation | SparseRotation
    order: Array | None  # each input's place among (step, factor) pairs, unless they stand in that order
    is_valid: Array
    steps: int = static()
    dim: int = static()

    @staticmethod
    def of(columns: Array, space: InputSpace) -> "InputRotation":
        """Fit `columns` to the inputs. Only a NumPy matrix can show its structure."""
        order = _steps_first(len(columns), space)
        is_known = namespace(columns) is np
        columns = _of_one_factor(columns) if is_known else stop_gradient(columns)
        rotation = Rotation.of(columns)
        return InputRotation(
            rotation=_cheapest(rotation) if is_known else rotation,
            order=order,
            is_valid=is_orthonormal(columns),
            steps=len(columns),
            dim=space.dim,
        )

    def apply(self, z: Array) -> Array:
        rotated = self.rotation.apply(z.reshape(self.steps, -1)).reshape(z.shape)
        return rotated if self.order is None else namespace(z).take(rotated, self.order, axis=0, mode="clip")

    @property
    def work(self) -> int:
        """Roughly, the operations for one point."""
        return self.dim * self.rotation.terms // _TERMS_IN_AN_OPERATION


def work_of_a_rotation(dim: int, columns: int) -> int:
    """Return roughly the operations that rotate one point, by a dense matrix of this shape."""
    return dim * (dim if columns == dim else 2 * columns) // _TERMS_IN_AN_OPERATION


def is_orthonormal(columns: Array) -> Array:
    """Return whether a matrix has orthonormal columns, or all in a stack do."""
    return orthogonality_error(columns) <= ORTHOGONALITY_TOLERANCE


def orthogonality_error(columns: Array) -> Array:
    """Return the largest entry of |QᵀQ − I|."""
    xp = namespace(columns)
    columns = _of_one_factor(columns) if xp is np and columns.ndim == 2 else columns
    return xp.max(xp.abs(matmul(columns.mT, columns) - xp.eye(columns.shape[-1])))


def _polished(matrix: Array) -> Array:
    """Take a Newton step toward orthogonality, so that a matrix made in float32 leaves no bias.

    Each column is corrected by the later ones alone, which keeps the zeros of a bridge.
    """
    xp = namespace(matrix)
    identity = xp.eye(matrix.shape[-1])
    errors = matmul(matrix.mT, matrix) - identity
    return matrix - matmul(matrix, xp.tril(errors) * (1 - identity / 2))


def _reflections(columns: Array) -> Rotation:
    """Complete the columns by Householder reflections, in their compact form, with no square matrix."""
    xp = namespace(columns)
    rank = columns.shape[-1]
    vectors, scales = _householder(columns)
    coupling = scales[..., None] * xp.triu(matmul(vectors.mT, vectors), 1) + xp.eye(rank)
    return Rotation(vectors, matmul(each_matrix(xp.linalg.inv, coupling), scales[..., None] * vectors.mT))


def _householder(columns: Array) -> tuple[Array, Array]:
    """Return the vectors and the scales of the reflections that bring the columns onto the first axes."""
    xp = namespace(columns)
    rows, rank = columns.shape[-2:]
    if xp is np and columns.ndim == 2 and rows > 2 * rank:  # the lower rows matter only by their span
        basis, triangle = thin_qr(columns[rank:])
        vectors, scales = _householder(np.vstack([columns[:rank], triangle]))
        return np.vstack([vectors[:rank], matmul(basis, vectors[rank:])]), scales
    packed, scales = each_matrix(lambda matrix: xp.linalg.qr(matrix, mode="raw"), columns)
    return xp.tril(packed.mT, -1) + xp.eye(rows, rank), scales


def _of_one_factor(matrix: Array) -> Array:
    """Return the smallest A for which the matrix is the Kronecker product of A and an identity."""
    size = math.gcd(*matrix.shape)
    spacing = int(np.gcd.reduce(np.flatnonzero(matrix[:, 0]), initial=size))
    for factors in range(spacing, 1, -1):
        block = matrix[::factors, ::factors]
        if spacing % factors == 0 and np.array_equal(matrix, np.kron(block, np.eye(factors))):
            return block
    return matrix


def _cheapest(rotation: Rotation) -> Rotation | SparseRotation:
    """Return the rotation in its sparse form, if that is cheaper."""
    if rotation.right is not None:
        return rotation
    size = len(rotation.left)
    blocks = np.pad(rotation.left, ((0, -size % _BLOCK), (0, 0))).reshape(-1, _BLOCK, size)
    is_used = blocks.any(axis=1)
    count = max(is_used.sum(axis=1).max(), 1)
    columns = np.argsort(~is_used, axis=1, kind="stable")[:, :count]
    sparse = SparseRotation(columns.astype(np.int32), np.take_along_axis(blocks, columns[:, None], axis=2))
    return sparse if sparse.terms < rotation.terms else rotation


def _steps_first(steps: int, space: InputSpace) -> np.ndarray | None:
    """Return each coordinate's place in a table with a row for each step; or None if that is its own place.

    An input's steps lie along its first axis of that length.
    """
    if steps == space.dim:
        return None
    if not all(steps in shape for shape in space.shapes):
        raise ValueError(
            f"rotation has {steps:,} rows, but inputs has {space.dim:,} coordinates. Give it a row for each, "
            f"or give every input an axis of {steps:,} steps, as in ({steps}, factors)."
        )
    parts = map(np.asarray, space.split(np.arange(space.dim)))
    table = np.hstack([np.moveaxis(part, part.shape.index(steps), 0).reshape(steps, -1) for part in parts])
    order = np.argsort(table.ravel()).astype(np.int32)
    return None if np.array_equal(order, np.arange(space.dim)) else order
