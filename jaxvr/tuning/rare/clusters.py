"""Grouping failure points, and joining groups that cannot be told apart."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.linalg import matmul, safe_divide
from jaxvr.tuning.rare.event import squared_lengths
from jaxvr.tuning.rare.explore import Exploration

_LLOYD_STEPS = 3
_PREFERENCE_FOR_NEAR = 0.05


def cluster(found: Exploration, count: int) -> Array:
    """Each chain's weight in each of `count` groups, by k-means from seeds that lie far apart."""
    points, is_used = found.chains.points, found.weights > 0
    # Across the gradient a point is mostly noise, which in many dimensions would drown the regions.
    along = found.normals * jnp.sum(found.normals * points, axis=0, keepdims=True)
    features = along + min(1, (2 / len(points)) ** 0.5) * (points - along)
    gram, lengths = matmul(features.T, features), squared_lengths(features)

    def seed(group: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        gaps, labels = carry
        merit = jnp.log(jnp.maximum(gaps, 1e-9)) - _PREFERENCE_FOR_NEAR * lengths
        chosen = jnp.argmax(jnp.where(is_used, merit, -jnp.inf))
        distances = lengths + lengths[chosen] - 2 * gram[chosen]
        return jnp.minimum(gaps, distances), jnp.where(distances < gaps, group, labels).astype(labels.dtype)

    def members_of(labels: Array) -> Array:
        return (labels[None] == np.arange(count)[:, None]) * found.weights[None]

    def reassign(_: Array, labels: Array) -> Array:
        mix = normalized(members_of(labels))
        products = matmul(mix, gram)
        distances = jnp.sum(products * mix, axis=1, keepdims=True) - 2 * products
        return jnp.argmin(jnp.where(mix.any(axis=1, keepdims=True), distances, jnp.inf), axis=0)

    _, labels = lax.fori_loop(0, count, seed, (jnp.full_like(lengths, 1e9), jnp.zeros(len(lengths), int)))
    return members_of(lax.fori_loop(0, _LLOYD_STEPS, reassign, labels))


def join(centres: Array, sizes: Array, noises: Array, reaches: Array, dim: int) -> Array:
    """A matrix whose row k marks the groups that become group k. The closest pair is joined first.

    `centres` are rows. `noises` are their expected squared errors, and `reaches` the squared distances
    within which one normal serves as well as two. A group of size zero is left out.
    """
    gram, index = matmul(centres, centres.T), np.arange(len(sizes))

    def join_closest(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        groups, _ = carry
        mix = normalized(groups * sizes[None])
        products, noise, reach = (
            matmul(matmul(mix, gram), mix.T),
            matmul(mix**2, noises),
            matmul(mix, reaches),
        )
        lengths, is_live = jnp.diagonal(products), mix.any(axis=1)
        noise = noise[:, None] + noise[None]
        gaps = lengths[:, None] + lengths[None] - 2 * products - noise
        # Keeping two apart must gain more than their noise costs, unless the gap is beyond all doubt.
        doubt = jnp.minimum(2 * noise, 8 + 4 * (2 / dim) ** 0.5 * noise)
        is_close = gaps < jnp.minimum(reach[:, None], reach[None]) + doubt
        is_close &= is_live[:, None] & is_live[None] & (index[:, None] < index[None])
        kept, lost = jnp.divmod(jnp.argmin(jnp.where(is_close, gaps, jnp.inf)), len(index))
        transfer = (index == kept).astype(groups.dtype) - (index == lost)  # zero if no pair is close
        return groups + transfer[:, None] * groups[lost][None], kept != lost

    return lax.while_loop(lambda carry: carry[1], join_closest, (jnp.eye(len(sizes)), jnp.array(True)))[0]


def normalized(weights: Array) -> Array:
    """Scaled to sum to 1 along the last axis, or left at zero."""
    return safe_divide(weights, weights.sum(axis=-1, keepdims=True))
