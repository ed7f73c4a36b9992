"""Fitting normals to weighted points, keeping only what stands out of the sampling noise.

An error e in a mean multiplies the variance by exp(|e|²), and |e|² is about the dimension over the number
of points. So in many dimensions a plain fit is useless.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace, repeat, top_indices
from jaxvr._support.linalg import each_matrix, einsum, matmul, normalized, safe_divide, squared_lengths, unit
from jaxvr.proposals.mixture import offsets_along
from jaxvr.tuning.rare.explore import Exploration

_POWER_STEPS = 6
_CAPPING_STEPS = 8
_DEEPEST_CAP = 16.0  # below the largest log weight
_THINNEST = 1e-4
_THINNEST_ACROSS = 0.2  # the mixture's density loses digits below this


class Location(NamedTuple):
    """For each component."""

    means: Array
    cores: Array  # the part of the mean that the gradients account for
    noises: Array  # the expected squared error of the mean


class Shape(NamedTuple):
    """For each component, as in `Mixture`."""

    axes: Array
    axis_scales: Array
    scales: Array


def active_basis(found: Exploration, rank: int) -> Array:
    """The leading directions of the gradients, filled up with the coordinates that look least normal."""
    points, weights = found.chains.points, normalized(found.weights)
    xp, dim = namespace(found), len(points)
    if rank == dim:
        return xp.eye(dim)
    squares = matmul(points**2, weights)
    unusual = top_indices(xp.abs(xp.log(squares / squares.mean())), rank)
    start = (np.arange(dim)[:, None] == unusual[None]).astype(points.dtype)

    def iterate(_: Array, basis: Array) -> Array:
        pulled = matmul(found.normals, weights[:, None] * matmul(found.normals.T, basis))
        return each_matrix(xp.linalg.qr, pulled + 1e-3 * basis)[0]

    return repeat(_POWER_STEPS, iterate, start)


def capped(members: Array, log_weights: Array) -> Array:
    """Each component's weights on the points, the largest cut down until enough of them count.

    Raising them to a power instead would favour the far, unlikely failures, and each round would drift on.
    """
    xp = namespace(members)
    logs = xp.log(members) + log_weights[None]
    weights = xp.exp(logs - xp.max(logs, axis=1, keepdims=True, initial=-1e30))
    total = members.sum(axis=1)
    wanted = xp.minimum(0.7 * total, 3 * xp.sqrt(total))
    cut = lambda depths: xp.minimum(weights, xp.exp(-depths)[:, None])

    def bisect(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        depths, step = carry
        return xp.where(effective_sizes(cut(depths - step)) >= wanted, depths - step, depths), step / 2

    start = (xp.full_like(total, _DEEPEST_CAP), xp.asarray(_DEEPEST_CAP / 2, total.dtype))
    return normalized(cut(repeat(_CAPPING_STEPS, bisect, start)[0]))


def effective_sizes(weights: Array) -> Array:
    """Along the last axis."""
    return safe_divide(weights.sum(axis=-1) ** 2, einsum("...n,...n->...", weights, weights))


def locate(points: Array, weights: Array, basis: Array, normals: Array) -> Location:
    """Weighted means. Outside `basis` and each component's normal they are shrunk, after James and Stein."""
    xp, (dim, rank) = namespace(points), basis.shape
    raw, size = matmul(weights, points.T), xp.maximum(effective_sizes(weights), 1)
    variance = (matmul(weights, squared_lengths(points)) - squared_lengths(raw.T)) / dim
    if rank == dim:
        return Location(raw, raw, dim * variance / size)
    error = xp.maximum(variance / xp.maximum(size - 1, 1), 1 / size)  # squared, of one coordinate
    along = normals * xp.sum(normals * raw, axis=1, keepdims=True)
    within = matmul(matmul(raw - along, basis), basis.T)
    cores = along + xp.where((squared_lengths(within.T) > 2 * rank * error)[:, None], within, 0)
    rest = raw - cores
    stands_out = rest**2 > (2 * math.log(dim) + 4) * error[:, None]
    noise = (dim - rank) * error
    signal = squared_lengths(xp.where(stands_out, 0, rest).T)
    kept = xp.maximum(1 - safe_divide(noise * (1 + 2 * (2 / dim) ** 0.5), signal, 1), 0)
    means = cores + xp.where(stands_out, 1, kept[:, None]) * rest
    return Location(means, cores, rank * variance / size + kept * noise)


def spread(points: Array, weights: Array, means: Array, basis: Array) -> Shape:
    """Principal axes within the span of each mean and `basis`, narrowest first, and one scale across them."""
    xp, (dim, rank), count = namespace(points), basis.shape, len(means)
    size = xp.maximum(effective_sizes(weights), 1)
    frames = xp.broadcast_to(basis, (count, dim, rank))
    if rank < dim:
        frames = each_matrix(
            xp.linalg.qr, xp.concatenate([unit(means.T).T[:, :, None], frames[:, :, :-1]], 2)
        )[0]
    offsets = offsets_along(frames, means, points)
    variances, turns = each_matrix(xp.linalg.eigh, matmul(offsets * weights[:, None], offsets.mT))

    scales = xp.ones(count)
    if rank < dim:
        total = matmul(weights, squared_lengths(points))
        total += xp.sum(means * (means - 2 * matmul(weights, points.T)), axis=1)
        across = (total - variances.sum(axis=1)) / (dim - rank)
        scales = xp.maximum(shrunk(across, 1, (2 / (dim - rank) / size) ** 0.5), _THINNEST_ACROSS)
        scales = xp.where(size > 2, scales, 1)
    # By chance alone, principal deviations spread over 1 ± √(rank / size) (Marchenko and Pastur).
    axis_scales = shrunk(variances, scales[:, None], xp.sqrt((rank + 2) / size)[:, None])
    return Shape(matmul(frames, turns), axis_scales, scales)


def shrunk(variances: Array, usual: Array | int, error: Array) -> Array:
    """Deviations moved toward `usual` by their relative `error`. Too narrow is worse than too wide."""
    xp = namespace(variances)
    deviations = xp.sqrt(xp.maximum(variances, _THINNEST**2))
    return xp.clip(usual, deviations / (1 + error / 2), deviations / xp.maximum(1 - error, _THINNEST))
