"""Fitting a normal to weighted points, keeping only what stands out of the sampling noise.

An error e in a mean multiplies the variance by exp(|e|²), and |e|² is about the dimension over the number of
points. So in many dimensions a plain fit is useless.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace
from jaxvr._support.linalg import each_matrix, matmul, safe_divide, squared_lengths, unit
from jaxvr.tuning.directions import Subspace

DOUBT = 2.5  # a factor on the noise of points that are not independent
_POINTS_PER_AXIS = 6
_THINNEST = 1e-7
_THINNEST_ACROSS = 0.02  # the density loses digits below this


class Normal(NamedTuple):
    mean: Array
    axes: Array  # orthonormal columns
    axis_scales: Array
    scale: Array  # across the axes


def denoised_mean(points: Array, weights: Array, active: Array, doubt: Array | float) -> tuple[Array, Array]:
    """The mean, shrunk toward 0 outside the span of `active`; and its expected squared error.

    The weights add up to 1. `active` has orthonormal columns, or zero ones. `doubt` multiplies the noise.
    """
    xp, dim, size = namespace(points), len(points), 1 / (weights**2).sum().clip(1e-30)
    raw = matmul(points, weights)
    variances = doubt * xp.maximum(matmul(points**2, weights) - raw**2, 0) / xp.maximum(size - 1, 1e-3)
    error, along = variances.mean(), matmul(raw, active)
    # Donoho and Johnstone's threshold keeps single directions, and James and Stein's rule what is left.
    threshold = 2 * math.log(dim) + 4
    leads = (along**2 > threshold * error) & ((along**2).max() > (raw**2).max())
    counts = active.any(axis=0) & (leads | (size >= _POINTS_PER_AXIS * active.any(axis=0).sum()))
    within, rank = matmul(active, along * counts), counts.sum()
    rest = raw - within
    stands_out = rest**2 > threshold * xp.maximum(variances, error)
    noise, signal = (dim - rank) * error, squared_lengths(xp.where(stands_out, 0, rest))
    kept = xp.maximum(1 - safe_divide(noise * (1 + 2 * (2 / dim) ** 0.5), signal, 1), 0)
    return within + xp.where(stands_out, 1, kept) * rest, (rank + stands_out.sum()) * error + kept * noise


def by_moments(points: Array, weights: Array, mean: Array, centre: Array, directions: Array) -> Normal:
    """Its axes lie in the span of the mean and the first `directions`, of which more points can fix more.

    The spread is measured about `centre`. If that is the old mean, a normal that travels stays wide (as in
    Hansen and Ostermeier's CMA-ES).
    """
    xp, (dim, rank), size = namespace(points), directions.shape, 1 / (weights**2).sum().clip(1e-30)
    frame = each_matrix(xp.linalg.qr, xp.hstack([unit(mean)[:, None], directions[:, :-1]]))[0]
    fitted = xp.clip(size // _POINTS_PER_AXIS, 1, rank)
    is_fitted, offsets = np.arange(rank) < fitted, points - centre[:, None]
    along = matmul(frame.T, offsets) * is_fitted[:, None]
    covariance = matmul(along * weights, along.T)
    across = safe_divide(matmul(squared_lengths(offsets), weights) - xp.trace(covariance), dim - fitted, 1)
    error = xp.sqrt(2 / xp.maximum(dim - fitted, 1) / size)
    scale = xp.maximum(_beyond_chance(xp.sqrt(abs(across)), 1, error, 0), _THINNEST_ACROSS)
    variances, turn = each_matrix(xp.linalg.eigh, covariance + xp.diag(~is_fitted * scale**2))
    # By chance alone, principal deviations spread over 1 ± √(axes / size) (Marchenko and Pastur).
    deviations = xp.sqrt(xp.maximum(variances, _THINNEST**2))
    usual = _beyond_chance(
        deviations[rank // 2], scale, xp.sqrt(2 / fitted / size) + fitted / size / 2, fitted / size / 2
    )
    deviations = _beyond_chance(deviations, usual, xp.sqrt((fitted + 2) / size), (fitted + 2) / size)
    return Normal(mean, matmul(frame, turn), deviations, scale)


def by_gradients(
    points: Array, gradients: Array, weights: Array, subspace: Subspace, size: Array
) -> tuple[Normal, Array]:
    """From a quadratic fit of log h in the active directions, tempered until its misfit is small.

    It is exact for a normal target, from little more than a point for each dimension. Also returned is
    whether it is better than a fit by moments to `size` effective points.
    """
    xp, active, is_active = namespace(points), subspace.active(), subspace.is_active
    rank, idle = is_active.sum(), xp.diag((~is_active).astype(float))
    places, slopes = matmul(active.T, points), matmul(active.T, gradients)
    centre, slope = matmul(places, weights), matmul(slopes, weights)
    offsets, rises = places - centre[:, None], slopes - slope[:, None]
    covariance = matmul(offsets * weights, offsets.T)
    inverse = each_matrix(
        xp.linalg.inv, covariance * (1 + 1e-7 * np.eye(len(idle))) + idle + 1e-20 * np.eye(len(idle))
    )
    hessian = matmul(matmul(rises * weights, offsets.T), inverse)
    hessian = (hessian + hessian.T) / 2
    # Both are in log h: how far it strays from the quadratic, and how far it varies.
    misfit = xp.sqrt(matmul(xp.sum((rises - matmul(hessian, offsets)) * offsets, axis=0) ** 2, weights)) / 2
    change = xp.sqrt(matmul(xp.sum((slope[:, None] + rises / 2) * offsets, axis=0) ** 2, weights))
    noise = rank / xp.sqrt(2 * size)  # of a fit by moments, likewise
    power = xp.minimum(safe_divide(xp.maximum(noise, 1), misfit, 1), 1)
    precisions, turn = each_matrix(xp.linalg.eigh, xp.eye(len(idle)) - power * hessian)
    mean = matmul(turn, matmul(power * (slope - matmul(hessian, centre)), turn) / precisions)
    is_better = (misfit < noise) | (power * change > xp.sqrt(2.0 * rank) + rank / 4)
    is_sound = (precisions[0] > 0) & (rank > 0) & ((weights > 0).sum() > 1.5 * rank + 8)
    axes = matmul(subspace.directions, turn)
    return Normal(matmul(active, mean), axes, abs(precisions) ** -0.5, xp.ones(())), is_better & is_sound


def _beyond_chance(deviations: Array, usual: Array | int, error: Array, widening: Array | int) -> Array:
    """`usual`, where a deviation is within its relative `error` of it. Too narrow is the worse fault."""
    xp = namespace(deviations)
    is_usual = (deviations > usual * (1 - error)) & (deviations < usual * (1 + error))
    return xp.where(is_usual, usual, deviations * xp.where(deviations < usual, 1 + widening, 1))
