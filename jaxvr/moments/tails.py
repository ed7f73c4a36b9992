"""The tail of a sample, from the largest and the smallest value in each of a fixed number of bins.

Nothing here depends on where zero is: each column is measured from an origin that moves with it.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace, repeat, stop_gradient
from jaxvr._support.kernels import in_one_kernel
from jaxvr._support.linalg import safe_divide
from jaxvr.moments.reductions import row_sums, sum_and_maximum
from jaxvr.moments.tally import Design, Tally

# Primes, so that the power-of-two patterns of Sobol points spread over all bins.
_BINS, _BINS_OF_MANY_COLUMNS = 1031, 257
_MANY_COLUMNS = 64
_COLUMNS_IN_A_CACHE = 256
_BINS_PER_POINT = 4  # so that few of the tail's points share a bin
_LONGEST_GROUP = 256
_LEAST_POINTS = 10
_FEW_BINS = 10
_SHORT_REACH = 5  # of a side's furthest value over its bins' average. That of a heavy tail is far more
_BEYOND_THE_QUANTILE = 0.2  # of that average, since the quantile lies inside the range
_THRESHOLD_STEPS = 5  # each about halves the points, which start at no more than 16 times too many
# Fitted so that a lognormal's tail passes, and one of index 0.7 does not.
_HEAVY_INDEX = 0.42
_HARMLESS_SHARE = 0.03  # of the variance, in the largest point


class Tail(NamedTuple):
    """For each column, sums over the bins whose distance from the origin passes a threshold.

    Those of several runs add up, but for the origin.
    """

    points: Array
    excess: Array  # Σ log(distance / threshold)
    excess_square: Array
    departures: Array  # about how many draws differ from the origin
    origin: Array  # a value that most draws share; or else one near the short end of the range, or the mean

    @staticmethod
    def of(tally: Tally) -> "Tail":
        tally = stop_gradient(tally)
        assert tally.peaks is not None
        xp, totals, peaks = namespace(tally.sums), tally.totals, tally.peaks
        mean = tally.centre + safe_divide(totals.deviation, totals.mass)
        is_filled = xp.asarray(peaks.T[:1] != -np.inf, mean.dtype)
        filled = xp.maximum(*row_sums(is_filled[:, 0], is_filled[:, 1]))[0]
        draws = totals.indices[0] * tally.design.calls_per_index
        few = (np.arange(_FEW_BINS) + 0.5) / _FEW_BINS * filled  # the bins fill in order
        few_peaks = peaks[few.astype(np.int32)]

        def fitted(own: slice) -> Tail:
            high, minus_low = (peaks[:, side, own].T for side in (0, 1))
            if xp is np:  # NumPy is fast along the axis that is contiguous, if that is long
                order = "F" if len(high) > _MANY_COLUMNS else "C"
                high, minus_low = xp.asarray(high, order=order), xp.asarray(minus_low, order=order)
            origin = _origin(high, minus_low, few_peaks[..., own], mean[own], tally.extremes[:2, own], filled)
            if tally.design.weighting == "self":  # y is already measured from a typical value
                origin = 0 * origin
            distances = xp.maximum(high - origin[:, None], minus_low + origin[:, None])
            return _fitted(distances, origin, tally.scale[own], filled, draws)

        if xp is not np or len(mean) <= _COLUMNS_IN_A_CACHE:
            return fitted(slice(None))
        starts = range(0, len(mean), _COLUMNS_IN_A_CACHE)
        parts = (fitted(slice(start, start + _COLUMNS_IN_A_CACHE)) for start in starts)
        return Tail(*map(np.concatenate, zip(*parts, strict=True)))

    def verdict(self, extremes: Array, spread: Array) -> tuple[Array, Array]:
        """Each column's Pareto index, and whether it shows that the variance cannot be trusted.

        `spread` is the root of each column's sum of squared deviations. The index is the moment estimator
        of Dekkers, Einmahl and de Haan (1989), floored at −1, which means a bounded tail.
        """
        xp, points = namespace(self.points, spread), self.points
        hill, second = safe_divide(self.excess, points), safe_divide(self.excess_square, points)
        index = hill + 1 - 0.5 / xp.maximum(1 - safe_divide(hill**2, second, 1), 1e-3)
        index = xp.where(points >= _LEAST_POINTS / 2, xp.maximum(index, -1), -1)
        # Hill's estimator is the more precise, but reads a light tail as heavier than it is. And however the
        # tail falls, it harms no interval while its largest point is a small part of the variance.
        largest = xp.maximum(extremes[0] - self.origin, extremes[1] + self.origin)
        is_heavy = (hill > 0.5 + xp.maximum(points, 1) ** -0.5) & (index > _HEAVY_INDEX)
        return index.astype(spread.dtype), is_heavy & (safe_divide(largest, spread) ** 2 > _HARMLESS_SHARE)


def _origin(
    high: Array, minus_low: Array, few_peaks: Array, mean: Array, extremes: Array, filled: Array
) -> Array:
    """`high` and `minus_low` have the axes (columns, bins). An empty bin holds −∞ in both.

    A power law is measured from the sample's short end, if it has one. The `few_peaks` of some bins give an
    extreme quantile there, and the mode, with no sort.
    """
    xp, mean, extremes = namespace(high, mean), mean.astype(high.dtype), extremes.astype(high.dtype)
    highs, minus_lows = few_peaks[:, 0], few_peaks[:, 1]
    values = xp.concatenate([highs, -minus_lows])
    repeats = (values[:, None] == values[None]).sum(axis=0, dtype=np.int8)
    mode = xp.where(repeats == repeats.max(axis=0)[None], values, -np.inf).max(axis=0)

    centre = xp.minimum(xp.maximum(mean, values.min(axis=0)), values.max(axis=0))  # outliers drag the mean
    # The sign turns each column so that its shorter side is the upper one.
    is_low = extremes[1] + centre <= extremes[0] - centre
    sign, side = xp.where(is_low, -1, 1).astype(high.dtype), xp.where(is_low[:, None], minus_low, high)
    is_at_the_mode = (high == mode[:, None]) & (minus_low == -mode[:, None])
    at_the_mode, reaches = row_sums(is_at_the_mode, xp.maximum(side - (sign * centre)[:, None], 0))
    end, reach = xp.where(is_low, extremes[1], extremes[0]), (reaches / filled).astype(high.dtype)
    ends = xp.where(is_low, minus_lows, highs).T[:, None, None]
    at_the_end, quantile = sum_and_maximum(
        (ends == end[:, None, None, None]).astype(ends.dtype), ends, (1, 2, 3)
    )
    # An end that several bins share is an atom, from which departures must be measured exactly.
    is_atom = at_the_end > 1
    near_the_end = sign * xp.where(is_atom, end, quantile + _BEYOND_THE_QUANTILE * reach)
    is_short = end - sign * centre <= _SHORT_REACH * reach
    return xp.where(at_the_mode > filled / 2, mode, xp.where(is_short, near_the_end, centre))


def _fitted(distances: Array, origin: Array, scale: Array, filled: Array, draws: Array) -> Tail:
    xp, bins = namespace(distances), distances.shape[1]
    logs = xp.log(xp.maximum(distances / scale.astype(distances.dtype)[:, None], 0).astype(np.float32))
    departs = (distances > 0).astype(np.float32)
    minus_logs = xp.where(logs > -np.inf, -logs, logs)
    occupied, minus_floor = sum_and_maximum(departs[:, None, None], minus_logs[:, None, None], (1, 2, 3))
    # If a share p of the draws depart from the origin, none of the m in a bin does with chance (1 − p)^m.
    share = xp.minimum(occupied / filled, 1)
    departures = -draws * xp.expm1(xp.log1p(-share) * filled / draws)

    # As many points as Pareto-smoothed importance sampling uses (Vehtari et al., 2024).
    most = min(_BINS // _BINS_PER_POINT, max(bins // 3, _BINS_OF_MANY_COLUMNS // 2))
    wanted = xp.minimum(xp.minimum(departures / 5, 3 * xp.sqrt(departures)), most).astype(np.float32)

    departures, wanted, floor = in_one_kernel(departures, wanted, -minus_floor)

    def above(threshold: Array) -> Array:
        return xp.maximum(logs - threshold[:, None], 0)

    # Newton's method for a Pareto tail, with steps that cannot pass the largest point. It needs no sort.
    def improved(_: Array, threshold: Array) -> Array:
        excess = above(threshold)
        points, total = row_sums(excess > 0, excess)
        step = xp.log(xp.maximum(points, np.float32(1)) / xp.maximum(wanted, 1))
        step = xp.minimum(xp.maximum(step, -1), 1)
        return xp.maximum(threshold + step * total / xp.maximum(points, np.float32(1)), floor)

    excess = above(repeat(_THRESHOLD_STEPS, improved, floor))
    sums = row_sums(excess > 0, excess, excess * excess)
    points, first, second = (xp.where(wanted >= _LEAST_POINTS, part, np.float32(0)) for part in sums)
    return Tail(points, first, second, departures, origin)


def binning(design: Design, first: int, last: int) -> tuple[int, int]:
    """The bins, and the consecutive indices that share one, for streams of `first` to `last` indices.

    A short run has a short tail, and gets few bins. Like every result, they do not depend on the chunks.
    """
    indices = first * design.streams
    most = _BINS if design.columns <= _MANY_COLUMNS else _BINS_OF_MANY_COLUMNS
    needed = min(_BINS_PER_POINT * 3 * math.sqrt(indices), most - most % 256)
    group = min(
        1 << max(int(indices / needed).bit_length() - 1, 0), _LONGEST_GROUP, 1 << first.bit_length() - 1
    )
    return min(most, 1 << (-(-last // group) * design.streams - 1).bit_length()), group


def least_group(draws: int) -> int:
    """For a later round of so many draws. Long groups are faster, and each length is compiled by itself."""
    return 128 if draws >= 2**17 else 16 if draws >= 2**14 else 1
