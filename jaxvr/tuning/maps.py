"""Fitting a monotone map of each coordinate to the quantiles of weighted points.

Many defaults, a parallel system or a resonance bend each input in a way that no normal follows, and small
misfits multiply over the coordinates. So does noise. Each map is therefore built up in steps, of which it
keeps those that stand out of the noise: the map that an input's coordinates share, its own mean and scale,
and its own shape.
"""

import itertools
import math

import numpy as np

from jaxvr._support.arrays import Array, namespace
from jaxvr._support.linalg import matmul, safe_divide
from jaxvr.inputs import InputSpace
from jaxvr.samplers.normals import normal_cdf, normal_from_tail

_RESAMPLED = 1024
_PIECES, _STEPS, _OUTER = 20, 12, 6  # within the points' reach; quantiles in each; and beyond, at each end
_SPACING = 0.25
_NORMALS = np.linspace(-1, 1, _PIECES * _STEPS + 1, dtype=np.float32) * _PIECES * _SPACING / 2
_CHANCES = np.array([math.erfc(-z / 2**0.5) / 2 for z in _NORMALS], np.float32)
# A quantile's variance is its slope squared, over this and the number of points.
_PRECISIONS = np.exp(-(_NORMALS**2)) / (2 * np.pi * _CHANCES * (1 - _CHANCES))
_MASSES = np.gradient(_CHANCES)
_CHANCE_MISFIT = 3.0  # about the 97% point of Anderson and Darling's statistic
_THINNEST = 1e-5
_DOUBTFUL_STEPS = 1.5  # under 2, so that the knots stay in order
KNOTS = 2 * _PIECES + 1 + 2 * _OUTER


def fitted_knots(points: Array, weights: Array, space: InputSpace) -> Array:
    xp, size = namespace(points), 1 / ((weights**2).sum() + 1 / _RESAMPLED)
    places = xp.searchsorted(xp.cumsum(weights), (np.arange(_RESAMPLED) + 0.5) / _RESAMPLED)
    resampled = points[:, xp.minimum(places, len(weights) - 1)].astype(np.float32)
    own = _quantiles(resampled)
    ends = np.cumsum([0, *map(math.prod, space.shapes)])
    shared = [_shared(resampled[start:end], size) for start, end in itertools.pairwise(ends) if end > start]
    shared, sizes = (xp.concatenate(part) for part in zip(*shared, strict=True))

    mean = lambda rows: matmul(rows, _MASSES / _MASSES.sum())[:, None]
    centred = shared - mean(shared)
    moved = mean(own) + xp.maximum(safe_divide(mean(own * centred), mean(centred**2), 1), 1e-3) * centred
    moved, slopes = _if_beyond_chance(moved, shared, size), _slopes(own)
    cut, has_edge = _between_edges(xp.where(weights > 0, points, resampled[:, :1]), size)
    moved = xp.where((has_edge & (_misfits(own, cut, size) < 3))[:, None], cut, moved)
    # Each detail of each shape adds 1 / size to the variance, so more coordinates get smoother shapes.
    kernel = xp.exp(-(((_NORMALS[:, None] - _NORMALS) * size / (6 * len(own))) ** 2) / 2)
    trust = _MASSES * _PRECISIONS / slopes**2
    shaped = moved + matmul(trust * (own - moved), kernel) / matmul(trust, kernel)
    shaped = _if_beyond_chance(shaped, moved, size / 2)
    return _as_knots(shaped, xp.maximum(sizes, size))


def _quantiles(rows: Array) -> Array:
    return namespace(rows).sort(rows, axis=1)[:, (_CHANCES * rows.shape[1]).astype(int)].astype(float)


def _shared(rows: Array, size: Array) -> tuple[Array, Array]:
    """For each coordinate of one input: the quantiles of all that look alike, and the points behind them."""
    xp, count = namespace(rows), len(rows)
    if count == 1:
        return xp.asarray(_NORMALS)[None], xp.zeros((1, 1))
    moments = xp.stack([rows.mean(axis=1), rows.std(axis=1)])
    errors = ((moments - moments.mean(axis=1, keepdims=True)) ** 2).sum(axis=0)
    is_usual = errors <= 3 * errors.mean()
    pooled = rows[xp.where(is_usual, np.arange(count), xp.argmin(errors))].reshape(1, -1)
    size = size * is_usual.sum()
    quantiles = _if_beyond_chance(_quantiles(pooled), _NORMALS, size)
    return xp.broadcast_to(quantiles, (count, len(_NORMALS))), xp.full((count, 1), size)


def _slopes(quantiles: Array) -> Array:
    index = np.arange(len(_NORMALS))
    before, after = np.maximum(index - 2 * _STEPS, 0), np.minimum(index + 2 * _STEPS, index[-1])
    return (namespace(quantiles).abs(quantiles[:, after] - quantiles[:, before]) + _THINNEST) / (
        _NORMALS[after] - _NORMALS[before]
    )


def _if_beyond_chance(quantiles: Array, simpler: Array, size: Array) -> Array:
    """Shrunk toward the `simpler` ones, by the part of the difference that `size` points show by chance."""
    misfits = namespace(quantiles).maximum(_misfits(quantiles, simpler, size), 1)
    return quantiles + (simpler - quantiles) / misfits[:, None] ** 2


def _misfits(quantiles: Array, simpler: Array, size: Array) -> Array:
    """Anderson and Darling's statistic, over the most that chance would give in so many rows."""
    squares = (quantiles - simpler) ** 2
    statistics = size * matmul(squares / (_slopes(quantiles) ** 2 + squares), _MASSES * _PRECISIONS)
    return statistics / (_CHANCE_MISFIT + math.log(len(quantiles)))


def _between_edges(rows: Array, size: Array) -> tuple[Array, Array]:
    """The quantiles of a standard normal cut off just outside the points; and whether that cuts any."""
    xp = namespace(rows)
    signs = xp.where(rows[:, :1] > 0, -1, 1)  # the lower tail keeps its digits
    low, high = xp.sort(
        normal_cdf((xp.stack([rows.min(axis=1), rows.max(axis=1)], 1) * signs).astype(float)), axis=1
    ).T
    gap = (high - low) / size
    low, high = xp.where(low > 6 * gap, low - gap / 2, 0), xp.where(1 - high > 6 * gap, high + gap / 2, 1)
    chances = low[:, None] + (high - low)[:, None] * (0.5 + signs * (_CHANCES - 0.5))
    return signs * normal_from_tail(xp.where(chances > 0.5, 1 - chances, -chances)), high - low < 1


def _as_knots(quantiles: Array, sizes: Array) -> Array:
    """The ends of equal pieces, and within each the point furthest from its chord, which finds an edge."""
    xp, dim, middle = namespace(quantiles), len(quantiles), _PIECES // 2
    widths = xp.maximum(xp.diff(quantiles[:, ::_STEPS]), _THINNEST)
    shares = np.arange(1, _STEPS) / _STEPS
    within = quantiles[:, :-1].reshape(dim, _PIECES, _STEPS)
    bends = (
        xp.clip((within[..., 1:] - within[..., :1]) / widths[..., None], shares / 20, 1 - (1 - shares) / 20)
        - shares
    )
    place = xp.argmax(abs(bends), axis=2)
    bend, counts = (
        xp.take_along_axis(bends, place[..., None], axis=2)[..., 0],
        sizes * np.diff(_CHANCES[::_STEPS]),
    )
    first = (place + 1) / _STEPS
    splits = xp.stack([first, first + bend * (bend**2 * counts > 2)])  # by Kolmogorov's test

    # An outer piece holds few points, so it is no less than a share of its neighbour further in.
    inward = xp.hstack([widths[:, 1 : middle + 1], widths[:, middle - 1 : -1]])
    widths = xp.maximum(widths, inward / (1 + counts / 30))
    # Past the points' reach each piece is longer than the last, until the tail is as wide as the inputs'.
    growth = 1.6 ** np.arange(1, _OUTER + 1)
    low, high = (
        xp.minimum(end * growth, xp.maximum(end, _SPACING)) for end in (widths[:, :1], widths[:, -1:])
    )
    lengths = xp.stack([xp.full_like(widths, _SPACING), widths])
    inner = xp.stack([splits * lengths, (1 - splits) * lengths], axis=3).reshape(2, dim, -1)
    low, high = (xp.stack([xp.full_like(end, _SPACING), end]) for end in (low[:, ::-1], high))
    knots = xp.cumsum(xp.concatenate([0 * low[..., :1], low, inner, high], axis=2), axis=2)
    medians = xp.stack([xp.zeros(dim), quantiles[:, middle * _STEPS]])
    return _with_edges_moved_out(knots + (medians - knots[..., KNOTS // 2])[..., None])


def _with_edges_moved_out(knots: Array) -> Array:
    """A knot is known only to a step or so. The dense side gets that, as too few draws cost the most."""
    xp = namespace(knots)
    lengths, widths = xp.diff(knots)
    slopes = xp.pad(xp.maximum(widths / lengths, 1e-30), [(0, 0), (1, 1)], mode="edge")
    left, right = slopes[:, :-1], slopes[:, 1:]
    moves = (
        _DOUBTFUL_STEPS
        * _SPACING
        / _STEPS
        * (right - left)
        * xp.minimum(left, right)
        / xp.maximum(left, right)
    )
    return xp.stack([knots[0], knots[1] + moves])
