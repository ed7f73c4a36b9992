"""Kernels, and their sums over all pairs of a point and a sample."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr._support.linalg import matmul
from jaxvr.samples.blocks import in_blocks, map_blocks

# One tile of pairs stays in a core's cache.
_POINTS, _PAIRS = 64, 2**15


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
    return (r2 <= 1 + 1024 * jnp.finfo(r2.dtype).eps).astype(r2.dtype)


KERNELS = {
    "gaussian": Kernel(lambda r2: jnp.exp(-0.5 * r2), lambda d: d / 2 * math.log(2 * math.pi), lambda d: 1.0),
    "epanechnikov": Kernel(
        lambda r2: jnp.maximum(1 - r2, 0),
        lambda d: _log_ball(d) + math.log(2 / (d + 2)),
        lambda d: 1 / (d + 4),
    ),
    "box": Kernel(_inside, _log_ball, lambda d: 1 / (d + 2)),
}


def kernel_sums(kernel: Kernel, points: Array, samples: Array, values: Array) -> Array:
    """Σⱼ height(|pointᵢ − sampleⱼ|²) · valuesⱼ, of shape (P, k), from (P, d), (M, d) and (M, k)."""
    most = _PAIRS // min(len(points), _POINTS)
    tiles = in_blocks(samples, most), in_blocks(values, most)

    def at(here: Array) -> Array:
        @jax.checkpoint
        def add(sums: Array, tile: tuple[Array, Array]) -> tuple[Array, None]:
            there, terms = tile
            return sums + matmul(terms.T, kernel.height(squared_distances(there, here))), None

        return lax.scan(add, jnp.zeros((values.shape[1], len(here)), values.dtype), tiles)[0].T

    return map_blocks(at, points, _POINTS)


def squared_distances(samples: Array, points: Array) -> Array:
    """A row for each sample: with a row for each point, a kernel's exp does not vectorise in the sum.

    They come from differences, since |a|² − 2a·b + |b|² cancels where the bandwidth is small.
    """
    axes = points.T
    if len(axes) > 16:
        return ((samples[:, :, None] - axes) ** 2).sum(axis=1)
    return jnp.asarray(sum((samples[:, axis, None] - axes[axis]) ** 2 for axis in range(len(axes))))
