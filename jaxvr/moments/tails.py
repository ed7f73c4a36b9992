"""The Pareto tail index of a sample, from the largest value in each of a fixed number of bins."""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace, stop_gradient
from jaxvr._support.linalg import safe_divide
from jaxvr.moments.reductions import joint_maxima, joint_sums
from jaxvr.moments.tally import Design, Tally

# Primes, so that the power-of-two patterns of Sobol points spread over all bins.
_BINS, _BINS_OF_A_SURFACE = 1031, 257
_SURFACE = 64  # columns
_COLUMNS_IN_A_CACHE = 128
_BINS_PER_POINT = 4  # so that few of the tail's points share a bin
_LONGEST_GROUP = 256
_LEAST_POINTS = 10
_THRESHOLD_STEPS = 5  # each about halves the points, which start at no more than 16 times too many
# Fitted so that a lognormal's tail passes, and one of index 0.7 does not.
_HEAVY_INDEX = 0.42
_HARMLESS_SHARE = 0.03  # of the variance, in the largest point


class Tail(NamedTuple):
    """For each column, sums over the bins' peaks above a threshold. Those of several runs add up."""

    points: Array
    excess: Array  # Σ log(peak / threshold)
    excess_square: Array
    origin: Array  # what the peaks are measured from

    @staticmethod
    def of(tally: Tally) -> "Tail":
        tally = stop_gradient(tally)
        assert tally.peaks is not None
        xp, totals, anchor = namespace(tally), tally.totals, tally.anchor
        mean = anchor.centre + safe_divide(totals.deviation, totals.mass)
        columns = (
            tally.peaks.T,
            0 * anchor.centre if tally.design.weighting == "self" else mean,
            anchor.scale,
            totals.hits,
        )
        if xp is not np or len(mean) <= _COLUMNS_IN_A_CACHE:
            return _fitted(*columns)
        blocks = (np.array_split(part, -(-len(mean) // _COLUMNS_IN_A_CACHE)) for part in columns)
        return Tail(*map(np.concatenate, zip(*map(_fitted, *blocks), strict=True)))

    def verdict(self, tally: Tally, spread: Array) -> tuple[Array, Array]:
        """Each column's index, and whether it shows that the variance cannot be trusted.

        `spread` is the root of each column's sum of squared deviations. The index is the moment estimator
        of Dekkers, Einmahl and de Haan (1989), floored at −1, which means a bounded tail.
        """
        xp, points = namespace(self, tally), self.points
        hill, second = safe_divide(self.excess, points), safe_divide(self.excess_square, points)
        index = hill + 1 - 0.5 / xp.maximum(1 - safe_divide(hill**2, second, 1), 1e-3)
        is_measured = points >= _LEAST_POINTS / 2
        index = xp.where(is_measured, xp.maximum(index, -1), -1)
        # Hill's estimator is the more precise, but reads a light tail as heavier than it is. And however the
        # tail falls, it harms no interval while its largest point is a small part of the variance.
        largest = xp.maximum(tally.extremes[0] - self.origin, tally.extremes[1] + self.origin)
        is_heavy = (hill > 0.5 + xp.maximum(points, 1) ** -0.5) & (index > _HEAVY_INDEX)
        return index.astype(spread.dtype), is_heavy & (safe_divide(largest, spread) ** 2 > _HARMLESS_SHARE)


def _fitted(peaks: Array, mean: Array, scale: Array, hits: Array) -> Tail:
    """`peaks` has the axes (columns, 2, bins)."""
    xp, bins = namespace(peaks, mean), peaks.shape[2]
    summed = lambda *terms: joint_sums([term[:, None, None] for term in terms], (1, 2, 3))
    mean, scale = (part.astype(peaks.dtype)[:, None] for part in (mean, scale))
    high, minus_low = (
        np.ascontiguousarray(side) if xp is np else side for side in (peaks[:, 0], peaks[:, 1])
    )
    # A power law is measured from zero, unless the whole sample sits far from zero.
    (margin,) = summed(
        xp.where(high > -np.inf, xp.abs(mean) - 4 * xp.maximum(high - mean, minus_low + mean), 0)
    )
    origin = xp.where(margin[:, None] > 0, mean, 0)
    logs = xp.log(xp.maximum(xp.maximum(high - origin, minus_low + origin) / scale, 0).astype(np.float32))

    # As many points as Pareto-smoothed importance sampling uses (Vehtari et al., 2024).
    most = min(_BINS // _BINS_PER_POINT, max(bins // 3, _BINS_OF_A_SURFACE // 2))
    wanted = xp.minimum(xp.minimum(hits / 5, 3 * xp.sqrt(hits)), most).astype(np.float32)
    threshold = floor = -joint_maxima([xp.where(logs > -np.inf, -logs, logs)[:, None, None]], (1, 2, 3))[0]
    above = lambda threshold: xp.maximum(logs - threshold[:, None], 0)

    # Newton's method for a Pareto tail, with steps that cannot pass the largest peak. It needs no sort.
    for _ in range(_THRESHOLD_STEPS):
        excess = above(threshold)
        points, total = summed((excess > 0).astype(np.float32), excess)
        step = xp.clip(xp.log(xp.maximum(points, 1) / xp.maximum(wanted, 1)), -1, 1)
        threshold = xp.maximum(threshold + step * safe_divide(total, points), floor)
    excess = above(threshold)
    sums = summed((excess > 0).astype(np.float32), excess, excess * excess)
    return Tail._make([*(xp.where(wanted >= _LEAST_POINTS, part, 0) for part in sums), origin[:, 0]])


def binning(design: Design, first: int, last: int) -> tuple[int, int]:
    """The bins, and the consecutive indices that share one, for streams whose length is `first` or more.

    A short run has a short tail, and gets few bins. Like every result, they do not depend on the chunks.
    """
    indices = first * design.streams
    most = _BINS if design.columns <= _SURFACE else _BINS_OF_A_SURFACE
    needed = min(_BINS_PER_POINT * 3 * math.sqrt(indices), most - most % 256)
    group = min(
        1 << max(int(indices / needed).bit_length() - 1, 0), _LONGEST_GROUP, 1 << first.bit_length() - 1
    )
    return min(most, 1 << (-(-last // group) * design.streams - 1).bit_length()), group


def least_group(draws: int) -> int:
    """For a later round of so many draws. Long groups are faster, and each length is compiled by itself."""
    return 128 if draws >= 2**17 else 16 if draws >= 2**14 else 1
