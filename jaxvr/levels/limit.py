"""From what each level measured to the limit, its remaining bias and its interval.

Rows are levels and columns are outputs.
"""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, flattened, namespace, select, stop_gradient
from jaxvr._support.linalg import safe_divide, safe_sqrt
from jaxvr.levels.remainder import Remainder, trend_of
from jaxvr.moments.record import SEQUENTIAL_DOF
from jaxvr.results import Estimate, Status, flag, union
from jaxvr.results.intervals import LEAST_HITS, t_quantile

LEAST_LEVELS = 4
_UNSEEN_JUMPS = 3.0  # each of the output's own deviation, in a level that has shown no variation
_HEAVIEST_SHARE = 0.15  # of a level's variance, in one draw
_NOTICEABLE = 0.25  # a level's error, over that of them all
_STALLED, _LARGE = 0.7, 0.05  # a level's variance, over those 2 to 4 levels before, and over the largest
_PASSED_ON = Status.BAD_PARAMETER | Status.NON_FINITE | Status.INDEX_OUT_OF_RANGE | Status.INTEGER_OVERFLOW


class Measured(NamedTuple):
    mean: Array
    stderr: Array
    variance: Array  # of one draw
    largest: Array  # distance of a draw from the mean
    is_sparse: Array  # that variance rests on a few draws
    draws: Array
    dof: Array
    flags: Array

    @staticmethod
    def of(result: Estimate) -> "Measured":
        xp, tally = namespace(result.value), stop_gradient(result._record.tally)
        totals, scale, flags = tally.totals, tally.scale, flattened(result.output_status)
        squares = xp.maximum(totals.square - (totals.deviation / scale) ** 2 / totals.mass, 0)
        mean, is_constant = flattened(result.value), tally.extremes[0] == -tally.extremes[1]
        largest = xp.max(abs(tally.extremes[:2] * np.array([[1], [-1]]) - stop_gradient(mean)), axis=0)
        is_sparse = (totals.hits < LEAST_HITS) | ((largest / scale) ** 2 > _HEAVIEST_SHARE * squares)
        stderr = xp.where(is_constant, 0, stop_gradient(flattened(result.stderr)))
        variance = xp.where(is_constant, 0, squares / totals.mass * scale**2)
        return Measured(
            mean,
            stderr,
            variance,
            largest,
            is_sparse & ~is_constant,
            totals.mass,
            flattened(result.diagnostics.dof),
            flags,
        )


class Limit(NamedTuple):
    value: Array
    stderr: Array
    half_width: Array
    remainder: Remainder
    weights: Array  # of each level's mean
    errors: Array  # of each level's mean
    is_unsettled: Array  # a level's error matters, and rests on a few draws
    is_stalled: Array  # the variances do not fall
    is_rising: Array  # the means do not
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
    missed = _missed_variance(table) if has_limit else 0 * table.variance
    errors = xp.hypot(table.stderr, xp.sqrt(missed / table.draws))
    errors = xp.maximum(errors, is_flat * _UNSEEN_JUMPS * size / table.draws)
    is_last, zero = (np.arange(len(levels)) == len(levels) - 1)[:, None], 0 * size

    def judged(remainder: Remainder) -> tuple[Remainder, Array, Array, Array]:
        terms = safe_divide((1 + is_last * remainder.extra) * errors, size) ** 2
        dof = SEQUENTIAL_DOF * safe_divide(terms.sum(axis=0) ** 2, (terms**2 / table.dof).sum(axis=0), 1)
        stderr, quantile = safe_sqrt(terms.sum(axis=0)) * size, t_quantile(level, dof)
        # Beside a bias only one side of the interval can fail, so the noise needs less room.
        beside = remainder.bias + stderr * t_quantile(max(2 * level - 1, level / 2), dof)
        return remainder, stderr, xp.maximum(xp.maximum(quantile * stderr, beside), rounding), dof

    rates, is_stalled, is_rising = (zero + np.nan, zero + np.nan), zero > 0, zero > 0
    remainder, stderr, half_width, dof = judged(Remainder(zero, zero, zero, xp.stack([zero, zero])))
    if has_limit:
        variances = (table.variance + missed)[1:]
        one_draw = table.largest[-1] ** 2 / table.draws[-1]  # how far one draw can move the last variance
        squares = (
            variances + is_flat[-1] * means[1:] ** 2
        )  # a model with no noise has only its means to go by
        trend = trend_of(means[1:], errors[1:], squares + is_last[1:] * one_draw, rounding)
        plain, added = judged(trend.left_out), judged(trend.extrapolated)
        is_better = trend.can_extrapolate & (added[2] < plain[2])
        remainder, stderr, half_width, dof = select(is_better, added, plain)
        # More draws may yet favour the other, so only a bias that both have calls for another level.
        least = xp.minimum(trend.left_out.sure_bias, trend.extrapolated.sure_bias)
        remainder = remainder._replace(sure_bias=xp.where(trend.can_extrapolate, least, remainder.sure_bias))
        strong = xp.log2(safe_divide(variances[-3], variances[-1], 1)) / 2
        rates = (trend.rate, xp.where(is_flat[-1], np.nan, strong))
        is_stalled = variances[-1] - one_draw > xp.maximum(
            _STALLED * variances[-5:-2].max(axis=0), _LARGE * size**2
        )
        is_rising = trend.is_rising & (remainder.bias > _NOTICEABLE * stderr)

    weights = 1 + is_last * remainder.extra
    is_unsettled = table.is_sparse & ~is_flat & (weights * errors > _NOTICEABLE * stderr)
    flags = union(table.flags, axis=0) & int(_PASSED_ON) | table.flags[0] & int(
        Status.HEAVY_TAIL | Status.PRECISION_LIMIT
    )
    flags |= flag(Status.FEW_HITS, is_unsettled.any(axis=0))
    flags |= flag(Status.NOT_CONVERGED, is_stalled | is_rising)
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
        is_rising,
        rates,
        dof,
        flags,
        rounding,
    )


def _missed_variance(table: Measured) -> Array:
    """Of jumps that the level before has shown, and that this one has too few draws to have met.

    Where the fine and coarse paths fall on two sides of a barrier, the jumps keep their size, and their
    chance falls as the root of the step.
    """
    xp, missed = namespace(table), [0 * table.variance[0]] * 2
    jump = table.largest[1]
    for level in range(2, len(table.variance)):
        before = table.variance[level - 1] + missed[-1]
        missed.append(
            xp.maximum(xp.minimum(before / 2**0.5, jump**2 / table.draws[level]) - table.variance[level], 0)
        )
        jump = xp.where(missed[-1] > 0, jump, table.largest[level])
    return xp.stack(missed)
