"""Decorrelating controls whose scales differ, and that may repeat each other."""

import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace
from jaxvr._support.linalg import diagonal, safe_divide, safe_sqrt


def correlation(covariance: Array, varies: Array) -> tuple[Array, Array]:
    """The correlation matrix and each 1/deviation, with zeros for the controls that do not vary."""
    xp = namespace(covariance)
    inverse_deviations = xp.where(varies, safe_divide(1, safe_sqrt(diagonal(covariance))), 0)
    return inverse_deviations[:, None] * covariance * inverse_deviations[None], inverse_deviations


def redundancy_cutoff(matrix: Array) -> float:
    """The share of the largest eigenvalue below which a direction is nothing but rounding error."""
    return (8 + len(matrix) / 4) * float(np.finfo(float_dtype()).eps)


def pseudo_inverse(covariance: Array, varies: Array) -> tuple[Array, Array]:
    """A generalised inverse that ignores constant and redundant controls, and its rank."""
    xp, (matrix, inverse_deviations) = namespace(covariance), correlation(covariance, varies)
    if len(matrix) == 1:
        inverse = safe_divide(1, matrix)
    else:  # unlike eigh, pinv has a derivative where eigenvalues repeat
        finite = xp.where(xp.isfinite(matrix), matrix, 0)
        inverse = xp.linalg.pinv(finite, rtol=redundancy_cutoff(matrix), hermitian=True)
    rank = xp.round(xp.sum(inverse * matrix))
    return inverse_deviations[:, None] * inverse * inverse_deviations[None], rank
