"""The Pareto tail index of a sample, from the largest value in each of a fixed number of lanes."""

import jax.numpy as jnp
from jax import Array, lax

from jaxvr._support.linalg import safe_divide

_MOST_TAIL_POINTS = 256
_LEAST_TAIL_POINTS = 10


def tail_index(peaks: Array, mean: Array, hits: Array, spread: Array) -> tuple[Array, Array]:
    """Each column's index, and whether it shows that the variance cannot be trusted.

    `peaks` is a tally's, and `spread` the root of each column's sum of squared deviations. The index is the
    moment estimator of Dekkers, Einmahl and de Haan (1989), floored at −1, which means a bounded tail.
    """
    high, minus_low = peaks[:, 0].T, peaks[:, 1].T
    filled, mean = high > -jnp.inf, mean[:, None]
    distances = jnp.where(filled, jnp.maximum(high - mean, minus_low + mean), 0)
    # A power law is measured from zero, unless the whole sample sits far from zero.
    is_far = jnp.abs(mean) * filled.sum(axis=1, keepdims=True) > 4 * distances.sum(axis=1, keepdims=True)
    heights = jnp.where(is_far, distances, jnp.where(filled, jnp.maximum(high, minus_low), 0))
    most = min(_MOST_TAIL_POINTS, len(peaks) - 1)
    top = lax.top_k(safe_divide(heights, spread[:, None]).astype(jnp.float32), most + 1)[0]

    # As many points as Pareto-smoothed importance sampling uses (Vehtari et al., 2024).
    points = jnp.minimum(jnp.minimum(hits / 5, 3 * jnp.sqrt(hits)), jnp.sum(top > 0, axis=1) - 1)
    points = jnp.maximum(jnp.floor(points), 0).astype(jnp.float32)
    rank = jnp.arange(most + 1)[None]
    threshold = jnp.max(jnp.where(rank >= points[:, None], top, 0), axis=1, keepdims=True)
    excess = jnp.log(jnp.where(rank < points[:, None], safe_divide(top, threshold, 1), 1))
    hill, second = (safe_divide(jnp.sum(excess**power, axis=1), points) for power in (1, 2))
    index = hill + 1 - 0.5 / jnp.maximum(1 - safe_divide(hill**2, second, 1), 1e-3)
    index = jnp.where(points >= _LEAST_TAIL_POINTS, jnp.maximum(index, -1), -1)

    # Hill's estimator is the more precise, but reads a light tail as heavier than it is. And however the
    # tail falls, it harms no interval while its largest point is a small part of the variance.
    largest = top.max(axis=1)  # a slice would make XLA sort every lane
    is_heavy = (hill > 0.5 + lax.rsqrt(jnp.maximum(points, 1))) & (index > 0.42) & (largest**2 > 0.03)
    return index.astype(peaks.dtype), is_heavy
