"""Decorrelating controls whose scales differ, and that may repeat each other."""

import jax.numpy as jnp
from jax import Array

from jaxvr._support.linalg import safe_divide, safe_sqrt


def correlation(covariance: Array, varies: Array) -> tuple[Array, Array]:
    """The correlation matrix and each 1/deviation, with zeros for the controls that do not vary."""
    inverse_deviations = jnp.where(varies, safe_divide(1, safe_sqrt(jnp.diag(covariance))), 0)
    return inverse_deviations[:, None] * covariance * inverse_deviations[None], inverse_deviations


def redundancy_cutoff(matrix: Array) -> float:
    """The share of the largest eigenvalue below which a direction is nothing but rounding error."""
    return (8 + len(matrix) / 4) * float(jnp.finfo(matrix.dtype).eps)


def pseudo_inverse(covariance: Array, varies: Array) -> tuple[Array, Array]:
    """A generalised inverse that ignores constant and redundant controls, and its rank."""
    matrix, inverse_deviations = correlation(covariance, varies)
    if len(matrix) == 1:
        inverse = safe_divide(1, matrix)
    else:  # unlike eigh, pinv has a derivative where eigenvalues repeat
        finite = jnp.where(jnp.isfinite(matrix), matrix, 0)
        inverse = jnp.linalg.pinv(finite, rtol=redundancy_cutoff(matrix), hermitian=True)
    rank = jnp.round(jnp.sum(inverse * matrix))
    return inverse_deviations[:, None] * inverse * inverse_deviations[None], rank
