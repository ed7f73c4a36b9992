"""Grouping the chains into regions, and joining regions that one normal can serve."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace, repeat, repeat_while
from jaxvr._support.linalg import matmul, normalized, safe_divide, squared_lengths, unit
from jaxvr.tuning.chains import Chains
from jaxvr.tuning.directions import Subspace

_MOST_SPAN = 4.0  # the squared distance within which two regions are joined
_THIN = 0.14  # a stride, below which a region that may curve needs far shorter pieces
_SPAN_PER_VARIANCE = 12.0  # the halves of a uniform law lie this far apart; any further, and there is a gap
_LLOYD_STEPS = 2
_NEGLIGIBLE = 14.0  # in the log of a region's mass


class Regions(NamedTuple):
    """A row for each. Those in use come first."""

    centres: Array
    sizes: Array  # the effective number of points behind each centre, or 0
    noises: Array  # its expected squared error
    variances: Array  # of the points, along the direction in which they spread most
    strides: Array  # of the chains that found it


def cluster(
    chains: Chains, log_factors: Array, counts: Array, gradients: Array, subspace: Subspace, most: int
) -> tuple[Regions, Array]:
    """Up to `most` regions, by k-means from seeds that lie far apart; and the region of each chain, or −1."""
    xp, points, weights = namespace(chains), chains.points, counts.astype(float)
    active, rank = subspace.active(), subspace.size()
    # Across the gradients a point is only noise, which in many dimensions would drown the regions.
    features = matmul(active, matmul(active.T, points))
    if gradients.shape == points.shape:
        # So it is across its own gradient, if the points lie beyond a boundary that faces the origin.
        normals = unit(gradients)
        heights = xp.sum(normals * points, axis=0)
        height = matmul(normalized(weights), abs(heights))
        kept = xp.where((height > 2) & normals.any(axis=0), xp.minimum(xp.sqrt(1.5 / rank), 1), 1)
        features = kept * features + (1 - kept) * normals * xp.sign(heights) * height
        # A boundary that is far out holds too little to matter, whatever lies beyond it.
        energies = heights**2 / 2 - log_factors
        is_known = counts & (energies < np.inf) & normals.any(axis=0)
        usual = xp.sort(xp.where(is_known, energies, np.inf))[is_known.sum() // 4]
        counts = counts & ~((height > 2) & is_known & (energies > usual + _NEGLIGIBLE))
        weights = counts.astype(float)
    gram = matmul(features.T, features)
    lengths, regions = xp.diagonal(gram), np.arange(most)[:, None]

    def seed(region: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        gaps, labels = state
        chosen = xp.argmax(xp.where(counts, gaps, -1))
        distances = lengths + lengths[chosen] - 2 * gram[chosen]
        return xp.minimum(gaps, distances), xp.where(distances < gaps, region, labels)

    def reassign(_: Array, labels: Array) -> Array:
        mix = normalized((labels == regions) * weights)
        products = matmul(mix, gram)
        distances = xp.sum(products * mix, axis=1, keepdims=True) - 2 * products
        return xp.argmin(xp.where(mix.any(axis=1, keepdims=True), distances, np.inf), axis=0)

    labels = repeat(most, seed, (xp.full_like(lengths, 1e9), xp.zeros(len(lengths), int)))[1]
    labels = xp.where(counts, repeat(_LLOYD_STEPS, reassign, labels), -1)
    members = (labels == regions).astype(float)
    sizes, mix = members.sum(axis=1), normalized(members)
    centres = matmul(mix, features.T)
    # One pooled spread serves all, since a region may have a single chain.
    scatter = xp.sum(matmul(members, lengths) - sizes * squared_lengths(centres.T))
    spread = safe_divide(xp.maximum(scatter, 0), sizes.sum() - (sizes > 0).sum())
    strides = _usual_stride(mix, chains.steps[0])
    variances = xp.maximum(spread / rank, strides**2)
    return Regions(centres, sizes, safe_divide(spread, sizes), variances, strides), labels


def joined(regions: Regions, rank: Array) -> tuple[Array, Array, Array]:
    """The new number of each region, or −1; and the new centres and strides. The closest pair goes first."""
    xp, index = namespace(regions), np.arange(len(regions.sizes))
    gram = matmul(regions.centres, regions.centres.T)

    def join_closest(state: tuple[Array, Array]) -> tuple[Array, Array]:
        groups = state[0]  # row k marks the regions that have become region k
        mix = normalized(groups * regions.sizes)
        products, noise = matmul(matmul(mix, gram), mix.T), matmul(mix**2, regions.noises)
        lengths, is_live, noise = xp.diagonal(products), xp.any(mix, axis=1), noise[:, None] + noise
        between = (matmul(mix, xp.diagonal(gram)) - lengths) / rank
        strides, variances = _usual_stride(mix, regions.strides), matmul(mix, regions.variances) + between
        spans = _SPAN_PER_VARIANCE * xp.minimum(variances[:, None], variances)
        # As by Ward's rule, a small group adds little to the variance of a large one, and may lie further.
        sizes, thinnest = matmul(groups, regions.sizes), xp.minimum(strides[:, None], strides)
        spans *= xp.minimum(safe_divide((sizes[:, None] + sizes) ** 2, 4 * sizes[:, None] * sizes), 3)
        spans = xp.minimum(spans, xp.minimum((thinnest / _THIN) ** 4, _MOST_SPAN))
        gaps = lengths[:, None] + lengths - 2 * products - noise
        # Keeping two apart must gain more than their noise costs, unless the gap is beyond all doubt.
        doubt = xp.minimum(2 * noise, 8 + 4 * xp.sqrt(2 / rank) * noise)
        is_close = (gaps < spans + doubt) & is_live[:, None] & is_live & (index[:, None] < index)
        kept, lost = xp.divmod(xp.argmin(xp.where(is_close, gaps, np.inf)), len(index))
        transfer = (index == kept).astype(groups.dtype) - (index == lost)  # zero if no pair is close
        return groups + transfer[:, None] * groups[lost], kept != lost

    first: tuple[Array, Array] = (xp.diag((regions.sizes > 0).astype(float)), xp.array(True))
    groups = repeat_while(lambda state: state[1], join_closest, first)[0]
    numbers = matmul(xp.cumsum(groups.any(axis=1)).astype(float), groups).astype(np.int32) - 1
    mix = normalized((numbers == index[:, None]) * regions.sizes)
    return numbers, matmul(mix, regions.centres), _usual_stride(mix, regions.strides)


def _usual_stride(mix: Array, strides: Array) -> Array:
    """A harmonic mean, since a chain that is still on its way takes long steps however thin its region."""
    return safe_divide(1, matmul(mix, safe_divide(1, strides)))
