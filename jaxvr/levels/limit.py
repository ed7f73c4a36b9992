"""From what each level measured to the limit, its remaining bias and its interval.

Rows are levels and columns are outputs.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, flattened, namespace, select, stop_gradient
from jaxvr._support.linalg import safe_divide, safe_sqrt
from jaxvr.moments.summary import SEQUENTIAL_DOF
from jaxvr.results import Estimate, Status, flag, union
from jaxvr.results.intervals import LEAST_HITS, t_quantile

LEAST_LEVELS = 4
_ORDERS = (0.5, 1.0, 2.0)  # of the bias in the step, that schemes have
_BELOW_AN_ORDER, _WELL_MEASURED = 0.25, 0.3
_DRIFT = 0.1  # of the rate between the last two levels from its limit; it grows with each level before
_SAFETY = 1.25
_UNSEEN_JUMPS = 3.0  # each of the output's own deviation, in a level that has shown no variation
_HEAVIEST_SHARE = 0.15  # of a level's variance, in one draw
_NOTICEABLE = 0.25  # a level's error, over that of them all
_STALLED, _LARGE = 0.7, 0.05  # a level's variance, over that two levels before, and over the largest
_PASSED_ON = Status.BAD_PARAMETER | Status.NON_FINITE | Status.INDEX_OUT_OF_RANGE | Status.INTEGER_OVERFLOW


class Measured(NamedTuple):
    mean: Array
    stderr: Array
    variance: Array  # of one draw
    is_sparse: Array  # that variance rests on a few draws
    draws: Array
    dof: Array
    flags: Array

    @staticmethod
    def of(result: Estimate) -> "Measured":
        xp, tally = namespace(result.value), stop_gradient(result._record.tally)
        totals, scale, flags = tally.totals, tally.anchor.scale, flattened(result.output_status)
        squares = xp.maximum(totals.square - (totals.deviation / scale) ** 2 / totals.mass, 0)
        mean, is_constant = flattened(result.value), tally.extremes[0] == -tally.extremes[1]
        largest = (
            xp.max(abs(tally.extremes[:2] * np.array([[1], [-1]]) - stop_gradient(mean)), axis=0) / scale
        )
        is_sparse = (totals.hits < LEAST_HITS) | (largest**2 > _HEAVIEST_SHARE * squares)
        stderr = xp.where(is_constant, 0, stop_gradient(flattened(result.stderr)))
        variance = xp.where(is_constant, 0, squares / totals.mass * scale**2)
        return Measured(
            mean,
            stderr,
            variance,
            is_sparse & ~is_constant,
            totals.mass,
            flattened(result.diagnostics.dof),
            flags,
        )


class Remainder(NamedTuple):
    """What lies beyond the last level."""

    extra: Array  # times the last level's mean is added for it
    bias: Array  # what may be left
    sure_bias: Array  # the part of that which noise cannot explain
    noises: Array  # (2, outputs): how the bias grows with the errors of the last two levels


class Limit(NamedTuple):
    value: Array
    stderr: Array
    half_width: Array
    remainder: Remainder
    weights: Array  # of each level's mean
    errors: Array  # of each level's mean
    is_unsettled: Array  # a level's error matters, and rests on a few draws
    is_stalled: Array  # the levels do not converge
    rates: tuple[Array, Array]  # at which the means and the variances fall
    dof: Array
    flags: Array
    rounding: Array


def limit_of(levels: list[Measured], has_limit: bool, level: float, epsilon: float) -> Limit:
    xp = namespace(levels)
    table = Measured(*map(xp.stack, zip(*levels, strict=True)))
    means, size = stop_gradient(table.mean), xp.sqrt(table.variance.max(axis=0))
    rounding = 16 * epsilon * (size + abs(means.sum(axis=0)))
    is_flat = table.variance <= (16 * rounding) ** 2
    errors = xp.maximum(table.stderr, is_flat * _UNSEEN_JUMPS * size / table.draws)
    is_last, zero = (np.arange(len(levels)) == len(levels) - 1)[:, None], 0 * size

    def judged(remainder: Remainder) -> tuple[Remainder, Array, Array, Array]:
        terms = safe_divide((1 + is_last * remainder.extra) * errors, size) ** 2
        dof = SEQUENTIAL_DOF * safe_divide(terms.sum(axis=0) ** 2, (terms**2 / table.dof).sum(axis=0), 1)
        stderr, quantile = safe_sqrt(terms.sum(axis=0)) * size, t_quantile(level, dof)
        # Beside a bias only one side of the interval can fail, so the noise needs less room.
        beside = remainder.bias + stderr * t_quantile(max(2 * level - 1, level / 2), dof)
        return remainder, stderr, xp.maximum(xp.maximum(quantile * stderr, beside), rounding), dof

    rates, is_stalled = (zero + np.nan, zero + np.nan), zero > 0
    remainder, stderr, half_width, dof = judged(Remainder(zero, zero, zero, xp.stack([zero, zero])))
    if has_limit:
        weak, doubt = _weak_rate(means[1:], errors[1:])
        strong = safe_divide(xp.log2(safe_divide(table.variance[-3], table.variance[-1], 1)), 2)
        slowest = xp.where(
            doubt < _WELL_MEASURED, xp.clip(weak - doubt, 0.25, 1), xp.clip(strong / 2, 0.5, 1)
        )
        plain = judged(_left_out(means, errors, slowest))
        # A faster term makes the rate look higher than its limit, so take the order below.
        order = xp.asarray(_ORDERS)[(weak > np.array(_ORDERS[1:])[:, None] - _BELOW_AN_ORDER).sum(axis=0)]
        added = judged(_extrapolated(means, errors, order, weak))
        is_supported = (doubt < _WELL_MEASURED) & (weak > order - _BELOW_AN_ORDER)
        remainder, stderr, half_width, dof = select(is_supported & (added[2] < plain[2]), added, plain)
        rates = (xp.where(doubt < 1, weak, np.nan), xp.where(is_flat[-1], np.nan, strong))
        is_stalled = (table.variance[-1] > _STALLED * table.variance[-3]) & (
            table.variance[-1] > _LARGE * size**2
        )

    weights = 1 + is_last * remainder.extra
    is_unsettled = table.is_sparse & ~is_flat & (weights * errors > _NOTICEABLE * stderr)
    flags = union(table.flags, axis=0) & int(_PASSED_ON) | table.flags[0] & int(
        Status.HEAVY_TAIL | Status.PRECISION_LIMIT
    )
    flags |= flag(Status.FEW_HITS, is_unsettled.any(axis=0)) | flag(Status.NOT_CONVERGED, is_stalled)
    flags |= xp.where(size == 0, table.flags[0] & int(Status.NO_HITS | Status.NO_VARIATION), 0)
    value = (weights * table.mean).sum(axis=0)
    return Limit(
        value,
        stderr,
        half_width,
        remainder,
        weights,
        errors,
        is_unsettled,
        is_stalled,
        rates,
        dof,
        flags,
        rounding,
    )


def _weak_rate(means: Array, errors: Array) -> tuple[Array, Array]:
    """The halvings of the mean from one level to the next, over the last few; and the error of that."""
    xp, means, errors = namespace(means), means[-5:], errors[-5:]
    is_clear = abs(means) > 2 * errors
    counts = is_clear[1:] & is_clear[:-1] & (xp.sign(means[1:]) == xp.sign(means[:-1]))
    rates = xp.log2(xp.where(counts, safe_divide(means[:-1], means[1:]), 1))
    noises = (safe_divide(errors, means) / math.log(2)) ** 2
    drifts = _DRIFT * 1.5 ** np.arange(len(rates))[::-1, None]
    weights = xp.where(counts, 1 / (noises[1:] + noises[:-1] + drifts**2), 0)
    total = weights.sum(axis=0)
    return safe_divide((weights * rates).sum(axis=0), total), safe_divide(1, xp.sqrt(total), np.inf)


def _left_out(means: Array, errors: Array, rate: Array) -> Remainder:
    """The level before the last speaks too, in case the last is small by chance."""
    xp, ratio = namespace(means), 2**rate
    factors = xp.stack([1 / xp.maximum(ratio, 2), xp.ones_like(ratio)]) * _SAFETY / (ratio - 1)
    return Remainder(0 * rate, *_bounds(means[-2:], errors[-2:], factors), factors)


def _extrapolated(means: Array, errors: Array, order: Array, measured: Array) -> Remainder:
    """Richardson's. What is left shows in how the extrapolated sums change from one level to the next."""
    xp, ratio = namespace(means), 2**order
    changes = (ratio * means[-2:] - means[-3:-1]) / (ratio - 1)
    noises = xp.hypot(ratio * errors[-2:], errors[-3:-1]) / (ratio - 1)
    usual = 2 ** xp.clip(measured, 0.25, xp.minimum(order, 1))  # a first-order term may hide behind a second
    falls_faster = abs(changes[0]) - 2 * noises[0] > 1.3 * ratio * abs(changes[1])
    factor = _SAFETY / (xp.where(falls_faster, 1.3 * xp.minimum(ratio, 2), usual) - 1)
    factors = xp.stack([factor / (2 * ratio), factor])
    return Remainder(
        1 / (ratio - 1), *_bounds(changes, noises, factors), xp.stack([factor, factor * ratio]) / (ratio - 1)
    )


def _bounds(changes: Array, noises: Array, factors: Array) -> tuple[Array, Array]:
    xp = namespace(changes)
    return (factors * abs(changes)).max(axis=0), (factors * xp.maximum(abs(changes) - 2 * noises, 0)).max(
        axis=0
    )
