"""A rotation learnt from a model's gradients."""

import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace
from jaxvr._support.linalg import each_matrix, matmul, unit

_MOST_DENSE = 128
_LOW_RANK = 32


def learn_rotation(gradients: Array, shift: Array, trend: Array) -> Array:
    """Orthonormal columns, in the order of how much the model changes along them.

    They are the eigenvectors of Σ ∇f ∇fᵀ, the active subspace. The shift and the linear trend stand in
    where gradients are missing.
    """
    xp, dim = namespace(shift), len(shift)
    rank = dim if dim <= _MOST_DENSE else _LOW_RANK
    has_gradients = xp.any(gradients != 0)
    stand_ins = xp.stack([shift * xp.where(has_gradients, 0.1, 1), unit(trend) * ~has_gradients], axis=1)
    # Directions that nothing speaks for could be in any order. Slow waves first suits inputs that are steps
    # in time, as with a barrier, whose jump no gradient sees.
    faint = 3e-5 if float_dtype() == np.float64 else 3e-3
    columns = xp.hstack(
        [unit(gradients, axis=None), stand_ins, (faint * _waves(dim, rank)).astype(shift.dtype)]
    )
    if dim <= _MOST_DENSE:
        return each_matrix(xp.linalg.eigh, matmul(columns, columns.T))[1][:, ::-1]
    mixtures = each_matrix(xp.linalg.eigh, matmul(columns.T, columns))[1][:, : -rank - 1 : -1]
    return each_matrix(xp.linalg.qr, matmul(columns, mixtures))[0]


def _waves(dim: int, count: int) -> np.ndarray:
    """Cosines over the coordinates, each weighted by its share of a Brownian path."""
    frequencies = np.arange(count) + 0.5
    return np.cos(np.pi * np.outer(np.arange(dim) + 0.5, frequencies) / dim) * (2 / dim) ** 0.5 / frequencies
