"""A quantile and a shortfall, from the means of a few outputs at fixed losses around the quantile.

For each such loss t, a run tallies P(L ≥ t) and P(L > t), the stairs, which differ only at an atom. It also
tallies the mean excess L − t over each of those events. The two are equal, but their derivatives are not.
"""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, assign, finite_or_zero, library_settings, namespace, stop_gradient
from jaxvr._support.linalg import safe_divide
from jaxvr._support.unknown import unknown_slope
from jaxvr.moments.record import Record
from jaxvr.moments.summary import Summary
from jaxvr.results import Status, flag
from jaxvr.results.intervals import normal_quantile

_STEPS = np.array([2.5, 1.2, 0.6, 0.3, 0.12, 0, -0.12, -0.3, -0.6, -1.2, -2.5])  # in the tail's log odds
_COUNT = len(_STEPS)
# The first two outputs hold the places of the two measures.
_STAIRS, ABOVE, _EXCESS = slice(2, 2 + 2 * _COUNT), slice(3, 2 + 2 * _COUNT, 2), slice(2 + 2 * _COUNT, None)
_HEAVY_INDEX = 0.75  # of a Pareto tail, whose mean is infinite from 1 on
_ATOM = 1e-3  # of the tail's probability; rounding makes smaller ones
_WINDOW = 3  # losses on each side, over which a quantile's derivative is averaged
_TINY = 1e-37


@library_settings()
def losses_around(losses: Array, log_weights: Array, tail: Array) -> Array:
    """Of some weighted losses, those that are exceeded with about the tail's probability."""
    xp, odds = namespace(losses, log_weights), tail * np.exp(_STEPS)
    counts = xp.isfinite(losses) & (log_weights > -np.inf)
    order = xp.argsort(xp.where(counts, -losses, np.inf))
    above = xp.cumsum(xp.exp(log_weights[order]))
    places = xp.sum(above <= (odds / (odds + (1 - tail)))[:, None], axis=1)
    return finite_or_zero(losses[order][xp.clip(places, 0, xp.maximum(counts.sum() - 1, 0))])


def terms(losses: Array, values: Array, log_weights: Array) -> Array:
    return finite_or_zero(outputs(values, losses) * namespace(values).exp(log_weights))


def outputs(values: Array, losses: Array) -> Array:
    """Only the excesses are differentiated. They do not jump at t, so no comparison here has a margin."""
    xp, loss, losses = namespace(values), values[0], losses[:, None]
    held = stop_gradient(loss)
    is_below = xp.stack([held < losses, held <= losses], axis=1)
    on_each = lambda value: xp.where(is_below, 0, value).reshape(2 * _COUNT, -1)
    stairs = on_each(xp.where(xp.isnan(held), held, 1))
    return xp.vstack([stairs[:2], stairs, on_each((loss - losses)[:, None])])


class _Crossing(NamedTuple):
    """Where the probabilities fall through that of the tail: between stairs `before` and `before + 1`."""

    loss: Array
    before: Array
    is_outside: Array


def _crossing(losses: Array, stairs: Array, tail: Array) -> _Crossing:
    xp, count = namespace(stairs), (stairs > tail).sum()
    before, places = xp.clip(count - 1, 0, len(stairs) - 2), xp.repeat(losses, 2)
    higher, lower = (xp.log(xp.maximum(stairs[before + k], _TINY) / tail) for k in (0, 1))
    share = xp.clip(safe_divide(higher, higher - lower), 0, 1)
    loss = places[before] + share * (places[before + 1] - places[before])
    return _Crossing(loss, before, (count == 0) | (count == len(stairs)))


def _bend(losses: Array, above: Array, tail: Array, left: Array) -> tuple[Array, Array]:
    """What a parabola adds to the line between two losses, and how far those on either side disagree."""
    xp, logs = namespace(above), namespace(above).log(namespace(above).maximum(above, _TINY) / tail)
    curvatures = safe_divide(xp.diff(safe_divide(xp.diff(losses), xp.diff(logs))), logs[2:] - logs[:-2])
    bends = curvatures[xp.clip(left + np.array([-1, 0]), 0, _COUNT - 3)] * logs[left] * logs[left + 1]
    # Two losses that nearly coincide make one side's parabola wild, so the smaller speaks.
    smaller = bends[xp.argmin(abs(bends))]
    return xp.where(bends[0] * bends[1] > 0, smaller, 0), xp.minimum(abs(bends[1] - bends[0]), abs(smaller))


def review(losses: Array, tail: Array, summary: Summary, record: Record) -> Summary:
    """With the value at risk and the shortfall as its first outputs. No tolerance applies to the others."""
    xp, fixed = namespace(summary), stop_gradient(summary)
    losses = xp.asarray(losses)
    # Nothing above the largest loss that the search could find is no cause for doubt.
    is_empty = fixed.flags & int(Status.NO_HITS) != 0
    flags, high = xp.where(is_empty, record.status, fixed.flags), xp.where(is_empty, 0, fixed.high)
    # A loss that repeats has one stair.
    is_repeat = xp.repeat(xp.append(False, xp.diff(losses) == 0), 2)
    merged = lambda pairs: xp.where(is_repeat, xp.repeat(pairs[1::2], 2), pairs)
    stairs, above = merged(fixed.value[_STAIRS]), fixed.value[ABOVE]
    found, below, beyond = (
        _crossing(losses, merged(row[_STAIRS]), tail) for row in (fixed.value, fixed.low, high)
    )
    left = xp.minimum(found.before // 2, _COUNT - 2)
    is_atom = stairs[::2] - stairs[1::2] > _ATOM * tail
    is_between = (found.before % 2 == 1) & (losses[left + 1] > losses[left])
    is_smooth = is_between & ~is_atom[left] & ~is_atom[left + 1]
    bend, doubt = (xp.where(is_smooth, part, 0) for part in _bend(losses, above, tail, left))
    doubt += 2 * record.outputs.epsilon * xp.abs(found.loss)

    # Between atoms there may be others, so the ends go out to the losses that were tallied.
    at_risk = found.loss + bend
    lowest = xp.where(is_atom[below.before // 2], losses[below.before // 2], below.loss + bend) - doubt
    highest = xp.where(
        is_atom[(beyond.before + 1) // 2], losses[(beyond.before + 1) // 2], beyond.loss + bend
    )
    highest += doubt
    # By Markov's inequality, a probability that is estimated so far above the tail's needs no sound interval.
    is_surely_above = stairs[found.before] * (1 - record.level) > tail
    quantile_flags = flags[_STAIRS][found.before] * ~is_surely_above | flags[_STAIRS][found.before + 1]
    shared = flag(Status.NOT_CONVERGED, found.is_outside | below.is_outside | beyond.is_outside)

    # From the tallied loss to the quantile, the probability falls about exponentially.
    start = found.before // 2
    excess = _EXCESS.start + 2 * start
    mean_above = safe_divide(above[start] - tail, xp.log(xp.maximum(above[start], _TINY) / tail), tail)
    shortfall = at_risk + (fixed.value[excess] - (at_risk - losses[start]) * mean_above) / tail
    reaches = (xp.stack([fixed.low[excess], high[excess]]) - fixed.value[excess]) / tail
    growth = safe_divide(losses[-1] - losses[_COUNT // 2], losses[_COUNT // 2] - losses[0])  # after Pickands
    is_heavy = ~is_atom.any() & (growth > np.exp(_HEAVY_INDEX * _STEPS[0]))

    changes = merged(xp.nan_to_num(summary.value - fixed.value)[_EXCESS])
    slopes = (0, 0) if xp is np else _derivatives(stairs, changes, tail, found, is_smooth)
    first = lambda row, *entries: assign(row, slice(2), xp.stack(entries).astype(row.dtype))
    stderr = xp.where(is_empty[excess], 0, fixed.stderr[excess]) / tail
    ratios = first(fixed.variance_ratio, *fixed.variance_ratio[xp.stack([3 + 2 * start, excess])])
    quantile_error = (highest - lowest) / (2 * normal_quantile(record.level))
    unknown = unknown_slope(summary.value)  # only the measures' own derivatives are found
    return fixed._replace(
        value=first(fixed.value, at_risk + slopes[0], shortfall + slopes[1]),
        stderr=first(fixed.stderr, quantile_error, stderr) + unknown,
        low=first(fixed.low, lowest, shortfall + reaches[0] - doubt) + unknown,
        high=first(high, highest, shortfall + reaches[1] + doubt) + unknown,
        flags=first(0 * flags, quantile_flags, flags[excess] | flag(Status.HEAVY_TAIL, is_heavy)) | shared,
        variance_ratio=ratios + unknown,
        rounding=first(xp.full_like(fixed.rounding, np.inf), doubt, doubt),
    )


def _derivatives(
    stairs: Array, changes: Array, tail: Array, found: _Crossing, is_smooth: Array
) -> tuple[Array, Array]:
    """Zeros with the derivatives of both measures, from the `changes` in the mean excesses.

    The shortfall's is the excess's at the quantile, over the tail's probability. The quantile's is the slope
    of that against the probability. Where L has no jump they are E[dL | L in the tail] and E[dL | L = t].
    """
    xp = namespace(changes)

    def slope(reach: Array | int) -> Array:
        start, end = (
            xp.maximum(found.before - reach, 0),
            xp.minimum(found.before + 1 + reach, len(stairs) - 1),
        )
        return safe_divide(changes[start] - changes[end], stairs[start] - stairs[end])

    within = changes[found.before] - (stairs[found.before] - tail) * slope(0)
    return slope(xp.where(is_smooth, 2 * (_WINDOW - 1), 0)), within / tail
