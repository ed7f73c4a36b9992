"""Closing a round: the estimate so far, and whether and how far to go on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace, select, stop_gradient
from jaxvr._support.linalg import safe_divide
from jaxvr.moments.summary import Record, Summary, summarize
from jaxvr.results import Count, Estimate, Status, flag

# With these there is no error to hold to a tolerance.
_UNJUDGED = int(Status.NO_HITS | Status.NO_VARIATION | Status.NON_FINITE)
# More draws may cure these, and until then a narrow interval means nothing.
_UNSETTLED = int(Status.FEW_HITS | Status.HEAVY_TAIL | Status.DEGENERATE_WEIGHTS | Status.MISSED_REGION)
_HOPELESS = int(Status.NON_FINITE | Status.BAD_PARAMETER)
_ROUNDING_MARGIN = 1.5  # for the rounding of the interval's own ends
_OVERSHOOT = 1.03  # past the length at which the error should meet the tolerance
_LEAST_GROWTH, _BLIND_GROWTH, _MOST_GROWTH = 1.1, 4, 16
FASTEST_RATE = 1.25  # halvings of the error for each doubling
_ERROR_NOISE = 1.5  # by which 16 scrambles may overstate it
ROUND_MULTIPLE = 256


class Goal(NamedTuple):
    """When a run is over."""

    tolerance: tuple[Array, Array] | None  # relative, absolute
    last: Count  # the most indices in a stream
    review: Callable[[Summary, Record], Summary] | None  # what a tuner's pilot adds to a summary
    most_doublings: Array  # of a replicated stream, in one round


class Round(NamedTuple):
    estimate: Estimate
    stop: Count
    next_stop: Count  # equal to `stop` when the run is over
    shortfall: Array  # the worst half-width over its tolerance


def wanted_half_width(summary: Summary, tolerance: tuple[Array, Array] | None) -> Array:
    relative, absolute = tolerance or (0, 0)
    return namespace(summary).maximum(relative * abs(stop_gradient(summary.value)), absolute)


def conclude(record: Record, goal: Goal, stop: Count) -> Round:
    summary = summarize(record)
    summary = summary if goal.review is None else goal.review(summary, record)
    xp, wanted = namespace(summary), wanted_half_width(summary, goal.tolerance)
    if goal.tolerance is None:
        return Round(summary.estimate(record), stop, stop, xp.zeros(()))

    flags, half_width = summary.flags, (summary.high - summary.low) / 2
    is_judged, is_settled = flags & _UNJUDGED == 0, flags & ~record.status & (_UNJUDGED | _UNSETTLED) == 0
    reachable = xp.maximum(wanted, _ROUNDING_MARGIN * summary.rounding)  # below it more draws cannot help
    shortfalls = safe_divide(half_width, reachable, xp.where(half_width > 0, np.inf, 0))
    is_close, has_verdict = is_settled & (shortfalls <= 1), xp.any(is_judged & (summary.stderr > 0))
    # An output that cannot be judged holds up no other. But if there is no other, it gets all the draws.
    is_waived = ~is_judged & has_verdict
    is_hopeless = xp.any((flags & _HOPELESS != 0) & ~is_waived)
    flags = flags | flag(Status.PRECISION_LIMIT, is_close & (half_width > wanted))
    flags = flags | flag(Status.TOLERANCE_NOT_MET, ~is_close & ~is_waived)

    shortfall = xp.max(xp.where(is_waived, 0, shortfalls))
    growth = xp.clip(_OVERSHOOT * shortfall**2, _LEAST_GROWTH, _MOST_GROWTH)
    growth = xp.where(xp.all(is_settled | is_waived), growth, _BLIND_GROWTH)
    if record.tally.design.replicated:  # skip the doublings that even the fastest convergence would need
        doublings = xp.ceil(xp.log2(xp.nan_to_num(shortfall, posinf=1) / _ERROR_NOISE + 1e-9) / FASTEST_RATE)
        growth = 2 ** xp.clip(doublings, 1, goal.most_doublings)
    target = Count.of(
        ROUND_MULTIPLE * xp.ceil(xp.minimum(stop.as_float() * growth, 2.0**41) / ROUND_MULTIPLE)
    )
    next_stop = select(
        xp.all(is_close | is_waived) | is_hopeless, stop, select(target < goal.last, target, goal.last)
    )
    return Round(summary._replace(flags=flags).estimate(record), stop, next_stop, shortfall)


def so_far(estimate: Estimate, flags: int = 0) -> Estimate:
    """Without the flag that says the run reached `n`, which it has not."""
    return estimate._with_flags(lambda old: old & ~np.int32(Status.TOLERANCE_NOT_MET) | np.int32(flags))
