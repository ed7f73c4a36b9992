"""Grouping failure points, and joining groups that cannot be told apart."""

import numpy as np

from jaxvr._support.arrays import Array, namespace, repeat, repeat_while
from jaxvr._support.linalg import matmul, normalized, squared_lengths
from jaxvr.tuning.rare.explore import Exploration

_LLOYD_STEPS = 3
_PREFERENCE_FOR_NEAR = 0.05


def cluster(found: Exploration, count: int) -> Array:
    """Each chain's weight in each of `count` groups, by k-means from seeds that lie far apart."""
    xp, points, is_used = namespace(found), found.chains.points, found.weights > 0
    # Across the gradient a point is mostly noise, which in many dimensions would drown the regions.
    along = found.normals * xp.sum(found.normals * points, axis=0, keepdims=True)
    features = along + min(1, (2 / len(points)) ** 0.5) * (points - along)
    gram, lengths = matmul(features.T, features), squared_lengths(features)

    def seed(group: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        gaps, labels = carry
        merit = xp.log(xp.maximum(gaps, 1e-9)) - _PREFERENCE_FOR_NEAR * lengths
        chosen = xp.argmax(xp.where(is_used, merit, -xp.inf))
        distances = lengths + lengths[chosen] - 2 * gram[chosen]
        return xp.minimum(gaps, distances), xp.where(distances < gaps, group, labels).astype(labels.dtype)

    def members_of(labels: Array) -> Array:
        return (labels[None] == np.arange(count)[:, None]) * found.weights[None]

    def reassign(_: Array, labels: Array) -> Array:
        mix = normalized(members_of(labels))
        products = matmul(mix, gram)
        distances = xp.sum(products * mix, axis=1, keepdims=True) - 2 * products
        return xp.argmin(xp.where(mix.any(axis=1, keepdims=True), distances, xp.inf), axis=0)

    _, labels = repeat(count, seed, (xp.full_like(lengths, 1e9), xp.zeros(len(lengths), int)))
    return members_of(repeat(_LLOYD_STEPS, reassign, labels))


def join(centres: Array, sizes: Array, noises: Array, reaches: Array, dim: int) -> Array:
    """A matrix whose row k marks the groups that become group k. The closest pair is joined first.

    `centres` are rows. `noises` are their expected squared errors, and `reaches` the squared distances
    within which one normal serves as well as two. A group of size zero is left out.
    """
    xp, gram, index = namespace(centres), matmul(centres, centres.T), np.arange(len(sizes))

    def join_closest(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        groups, _ = carry
        mix = normalized(groups * sizes[None])
        products, noise, reach = (
            matmul(matmul(mix, gram), mix.T),
            matmul(mix**2, noises),
            matmul(mix, reaches),
        )
        lengths, is_live = xp.diagonal(products), mix.any(axis=1)
        noise = noise[:, None] + noise[None]
        gaps = lengths[:, None] + lengths[None] - 2 * products - noise
        # Keeping two apart must gain more than their noise costs, unless the gap is beyond all doubt.
        doubt = xp.minimum(2 * noise, 8 + 4 * (2 / dim) ** 0.5 * noise)
        is_close = gaps < xp.minimum(reach[:, None], reach[None]) + doubt
        is_close &= is_live[:, None] & is_live[None] & (index[:, None] < index[None])
        kept, lost = xp.divmod(xp.argmin(xp.where(is_close, gaps, xp.inf)), len(index))
        transfer = (index == kept).astype(groups.dtype) - (index == lost)  # zero if no pair is close
        return groups + transfer[:, None] * groups[lost][None], kept != lost

    return repeat_while(lambda carry: carry[1], join_closest, (xp.eye(len(sizes)), xp.array(True)))[0]
