"""The stopping rule: whether a summary meets its tolerance, and if not, how much further to go."""

import numpy as np

from jaxvr._support.arrays import Array, namespace, stop_gradient
from jaxvr._support.linalg import safe_divide
from jaxvr.moments.record import Record
from jaxvr.moments.summary import Summary
from jaxvr.results import Status, flag

# With these there is no error to hold to a tolerance.
_UNJUDGED = int(Status.NO_HITS | Status.NO_VARIATION | Status.NON_FINITE)
# More draws may cure these, and until then a narrow interval means nothing.
_UNSETTLED = int(Status.FEW_HITS | Status.HEAVY_TAIL | Status.DEGENERATE_WEIGHTS | Status.MISSED_REGION)
_FATAL = int(Status.NON_FINITE | Status.BAD_PARAMETER)
_ROUNDING_MARGIN = 1.5  # for the rounding of the interval's own ends
_OVERSHOOT = 1.03  # past the length at which the error should meet the tolerance
_LEAST_GROWTH, _UNSETTLED_GROWTH, _MOST_GROWTH = 1.1, 4, 16
FASTEST_RATE = 1.25  # halvings of the error for each doubling of Sobol points, in practice
_ERROR_NOISE = 1.5  # by which 16 scrambles may overstate it
_CALLS_BEFORE_GIVING_UP, _HOPELESS_MARGIN = 2**17, 10


def wanted_half_width(summary: Summary, tolerance: tuple[Array, Array] | None) -> Array:
    relative, absolute = tolerance or (0, 0)
    xp = namespace(summary.value)
    return xp.maximum(relative * xp.abs(stop_gradient(summary.value)), absolute)


def judge(
    summary: Summary, record: Record, tolerance: tuple[Array, Array], room: Array | None, most_doublings: int
) -> tuple[Array, Array, Array]:
    """The flags; the factor that lengthens the streams, 1 to stop; and the worst half-width over its goal.

    `room` is the most that they may yet grow. If it is given, an output that cannot get there is given up.
    """
    xp, wanted = namespace(summary), wanted_half_width(summary, tolerance)
    flags, half_width = summary.flags, (summary.high - summary.low) / 2
    is_judged, is_settled = flags & _UNJUDGED == 0, flags & ~record.status & (_UNJUDGED | _UNSETTLED) == 0
    reachable = xp.maximum(wanted, _ROUNDING_MARGIN * summary.rounding)
    shortfalls = safe_divide(half_width, reachable, xp.where(half_width > 0, np.inf, 0))
    is_close = is_settled & (shortfalls <= 1)
    # An output that cannot be judged holds up no other. But if there is no other, it gets all the draws.
    is_waived = ~is_judged & xp.any(is_judged & (summary.stderr > 0))
    is_fatal, is_done = xp.any((flags & _FATAL != 0) & ~is_waived), is_close | is_waived
    flags = flags | flag(Status.PRECISION_LIMIT, is_close & (half_width > wanted))
    flags = flags | flag(Status.TOLERANCE_NOT_MET, ~is_done)
    if room is not None:
        is_too_fine, is_too_far = _out_of_reach(summary, record, tolerance, room)
        may_end = is_judged & ~is_done & (record.calls.as_float() >= _CALLS_BEFORE_GIVING_UP)
        flags = flags | flag(Status.PRECISION_LIMIT, may_end & is_too_fine)
        is_done = is_done | (may_end & (is_too_fine | is_too_far))

    shortfall = xp.max(xp.where(is_done & ~is_close, 0, shortfalls))
    known = xp.nan_to_num(shortfall, nan=1, posinf=np.inf)
    if record.tally.design.replicated:  # skip the doublings that even the fastest convergence would need
        doublings = xp.ceil(xp.log2(xp.where(known < np.inf, known, 1) / _ERROR_NOISE + 1e-9) / FASTEST_RATE)
        growth = 2 ** xp.clip(doublings, 1, most_doublings)
    else:
        growth = xp.clip(_OVERSHOOT * known**2, _LEAST_GROWTH, _MOST_GROWTH)
        growth = xp.where(xp.all(is_settled | is_done), growth, _UNSETTLED_GROWTH)
    return flags, xp.where(xp.all(is_done) | is_fatal, 1, growth), shortfall


def _out_of_reach(
    summary: Summary, record: Record, tolerance: tuple[Array, Array], room: Array
) -> tuple[Array, Array]:
    """Where the tolerance is below the rounding error, and where the calls that are left cannot meet it.

    A review may have changed any field of the summary, so the value's own rounding is allowed for afresh.
    """
    xp = namespace(summary)
    size, half_width = xp.abs(summary.value), (summary.high - summary.low) / 2
    loosest = xp.maximum(
        tolerance[0] * (size + xp.where(xp.isfinite(half_width), half_width, 0)), tolerance[1]
    )
    rounding = xp.maximum(
        xp.where(xp.isfinite(summary.rounding), summary.rounding, 0), record.outputs.epsilon * size
    )
    # No error falls faster than that of scrambled nets, as n^(−3/2) (Owen, 1997).
    gain = _HOPELESS_MARGIN * room ** (1.5 if record.tally.design.replicated else 0.5)
    return (loosest < rounding) & (half_width > loosest), ~(half_width <= gain * loosest)
