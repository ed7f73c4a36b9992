"""Kernels, and their sums over all pairs of a point and a sample."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, float_dtype, namespace, rounded
from jaxvr._support.linalg import matmul
from jaxvr.samples.blocks import in_blocks, map_blocks, padded
from jaxvr.tracing import compiled

# One tile of pairs stays in a core's cache.
_POINTS, _PAIRS = 64, 2**15
# A large direct call runs one compiled program, of this many points and samples, over and over.
_SLAB = 128, 4096
# Below this many pairs, NumPy finishes before that program would have compiled.
_FEW_PAIRS = 2**23


class Kernel(NamedTuple):
    """A radial kernel. The compact ones end at distance 1."""

    height: Callable[[Array], Array]
    """Its height at a squared distance, up to a constant."""
    log_volume: Callable[[int], float]
    """The log of that height's integral in d dimensions."""
    variance: Callable[[int], float]
    """Its variance along one of d axes."""


def _log_ball(d: int) -> float:
    return d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)


def _inside(r2: Array) -> Array:
    # Samples on a grid fall exactly on the edge, and rounding must not decide whether they count.
    return (r2 <= 1 + 1024 * np.finfo(float_dtype()).eps).astype(r2.dtype)


KERNELS = {
    "gaussian": Kernel(
        lambda r2: namespace(r2).exp(-0.5 * r2), lambda d: d / 2 * math.log(2 * math.pi), lambda d: 1.0
    ),
    "epanechnikov": Kernel(
        lambda r2: namespace(r2).maximum(1 - r2, 0),
        lambda d: _log_ball(d) + math.log(2 / (d + 2)),
        lambda d: 1 / (d + 4),
    ),
    "box": Kernel(_inside, _log_ball, lambda d: 1 / (d + 2)),
}


def kernel_sums(kernel: Kernel, points: Array, samples: Array, values: Array) -> Array:
    """Σⱼ height(|pointᵢ − sampleⱼ|²) · valuesⱼ, of shape (P, k), from (P, d), (M, d) and (M, k)."""
    # With few points or few samples, the compiled program's tiles would be mostly padding.
    is_thin = min(len(points) / _SLAB[0], 1) * min(len(samples) / _SLAB[1], 1) < 1 / 4
    if namespace(points) is not np or is_thin or len(points) * len(samples) < _FEW_PAIRS:
        return _tiled_sums(kernel, points, samples, values)
    slabs = lambda rows, size: jax.device_put(
        list(rounded(padded(rows, size)).reshape(-1, size, rows.shape[1]))
    )
    others = list(zip(slabs(samples, _SLAB[1]), slabs(values, _SLAB[1]), strict=True))
    run = _compiled_sums.jitted_for()
    at = lambda here: np.sum(jax.device_get([run(kernel, here, *other) for other in others]), 0, np.float64)
    return np.concatenate([at(here) for here in slabs(points, _SLAB[0])])[: len(points)]


def _tiled_sums(kernel: Kernel, points: Array, samples: Array, values: Array) -> Array:
    most = _PAIRS // min(len(points), _POINTS)
    tiles = in_blocks(samples, most), in_blocks(values, most)

    def at(here: Array) -> Array:
        over = lambda there, terms: matmul(terms.T, kernel.height(squared_distances(there, here)))
        if namespace(here) is np:
            return np.transpose(sum(map(over, *tiles)))
        add = jax.checkpoint(lambda sums, tile: (sums + over(*tile), None))
        return lax.scan(add, np.zeros((values.shape[1], len(here)), values.dtype), tiles)[0].T

    return map_blocks(at, points, _POINTS)


_compiled_sums = compiled(_tiled_sums, static_argnums=(0,))


def squared_distances(samples: Array, points: Array) -> Array:
    """A row for each sample: with a row for each point, a kernel's exp does not vectorise in the sum.

    They come from differences, since |a|² − 2a·b + |b|² cancels where the bandwidth is small.
    """
    axes = points.T
    if len(axes) > 16:
        return ((samples[:, :, None] - axes) ** 2).sum(axis=1)
    squares = ((samples[:, axis, None] - axes[axis]) ** 2 for axis in range(len(axes)))
    return functools.reduce(operator.add, squares)
