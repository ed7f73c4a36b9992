"""From a record to an `Estimate`: the one place where a mean's interval and status are decided."""

from typing import NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, namespace, stop_gradient
from jaxvr._support.kernels import in_one_kernel
from jaxvr._support.linalg import safe_divide, safe_sqrt
from jaxvr._support.pytree import replace
from jaxvr.moments.means import Means
from jaxvr.moments.outputs import Outputs
from jaxvr.moments.record import Record
from jaxvr.moments.tally import Totals
from jaxvr.results import Diagnostics, Estimate, Status, flag, union
from jaxvr.results.intervals import LEAST_HITS, binomial_interval, skewed_reach, t_quantile

_LEAST_EFFECTIVE_DRAWS = 15  # found by simulating shifts that overshoot
_NEGLIGIBLE = 1e-3  # of an event's probability, where its score is NaN
_OF_WEIGHTS = np.int32(Status.HEAVY_TAIL | Status.DEGENERATE_WEIGHTS)


class Summary(NamedTuple):
    """A number for each output, flat, so that a stopping rule or a tuner can judge and amend it."""

    value: Array
    stderr: Array
    low: Array
    high: Array
    flags: Array
    variance_ratio: Array
    rounding: Array  # the half-width below which more draws cannot help
    diagnostics: Diagnostics

    def estimate(self, record: Record) -> Estimate:
        shaped, fit = record.outputs.unflatten, self.diagnostics.controls
        if fit is not None:
            fit = replace(fit, coefficients=shaped(fit.coefficients), r_squared=shaped(fit.r_squared))
        each = {
            name: shaped(getattr(self.diagnostics, name)) for name in ("hits", "dof", "ess", "tail_index")
        }
        return Estimate(
            value=shaped(self.value),
            stderr=shaped(self.stderr),
            low=shaped(self.low),
            high=shaped(self.high),
            variance_ratio=shaped(self.variance_ratio),
            status=union(self.flags),
            output_status=shaped(self.flags),
            diagnostics=replace(self.diagnostics, controls=fit, **each),
            level=record.level,
            _calls=record.calls,
            _record=replace(record, tally=record.tally.lean()),
        )


def summarize(record: Record) -> Summary:
    means, design, own = record.means(), record.tally.design, record.own
    xp, totals, scale = namespace(means.value), stop_gradient(means.totals), record.tally.scale[own]
    calls, plain = totals.indices[0] * design.calls_per_index, record.plain_variance(means)
    baseline, is_two_valued = record.baseline[own], record.is_two_valued(means)
    value = baseline + means.value
    if design.replicated and design.streams == 1:
        return _without_error(record, means, value)
    variance = xp.maximum(means.variance, record.jump_variance(means, is_two_valued)) + record.unknown(means)
    stderr, low, high, flags = _interval(record, means, safe_sqrt(variance) * scale, is_two_valued)

    ess, (tail_index, is_heavy) = _effective_sizes(record, totals), _tails(record, totals)
    is_degenerate = (totals.hits[own] > 0) & (ess < xp.minimum(_LEAST_EFFECTIVE_DRAWS, calls / 4))
    is_perturbed = xp.abs(totals.perturbation / totals.mass)[own] > xp.maximum(stderr / 4, means.rounding)
    flags = (
        flags
        | flag(Status.HEAVY_TAIL, is_heavy)
        | flag(Status.DEGENERATE_WEIGHTS, record.is_weighted & is_degenerate)
        | flag(Status.INDEX_OUT_OF_RANGE, totals.overruns[0] > 0)
        | flag(Status.PRECISION_LIMIT, is_perturbed)
        | means.flags
    )
    if design.weighting == "self":  # rounded weights take few values, and mislead their checks
        is_rounded = record.weight_rounding() ** 1.5 * safe_sqrt(plain * scale) > 2 * stderr
        flags = xp.where(is_rounded, flags & ~_OF_WEIGHTS | np.int32(Status.PRECISION_LIMIT), flags)
    is_non_finite = ~(xp.isfinite(means.value) & xp.isfinite(stderr))
    if design.is_event:  # a NaN was counted as the baseline, and could have been 0 or 1
        undecided = totals.undecided / totals.mass
        low, high = low - undecided * baseline, high + undecided * (1 - baseline)
        is_non_finite |= undecided > _NEGLIGIBLE * xp.maximum(abs(means.value), xp.minimum(value, 1 - value))
    else:
        is_non_finite |= (totals.non_finite[0] > 0) & ~is_non_finite.any()  # in a control, or a weight
    flags = xp.where(is_non_finite, np.int32(Status.NON_FINITE), flags) | record.status

    plain = (plain + totals.spread[own] / totals.indices[0]) * safe_divide(calls, calls - 1)
    ratio = safe_divide(plain / record.calls.as_float(), variance * scale, xp.where(plain > 0, np.inf, 1))
    dof = means.dof + xp.zeros_like(scale)
    figures = in_one_kernel(stderr, low, high, flags, ratio, ess, tail_index)
    stderr, low, high, flags, ratio, ess, tail_index = figures
    diagnostics = Diagnostics(totals.non_finite[0], totals.hits[own], dof, ess, tail_index, means.fit)
    return Summary(value, stderr, low, high, flags, ratio, means.rounding, diagnostics)


def _without_error(record: Record, means: Means, value: Array) -> Summary:
    xp, totals = namespace(value), stop_gradient(means.totals)
    unknown, endless = xp.full_like(value, np.nan), xp.full_like(value, np.inf)
    flags: Array = flag(Status.NON_FINITE, ~xp.isfinite(value)) | flag(
        Status.INDEX_OUT_OF_RANGE, totals.overruns[0] > 0
    )
    flags = flags | np.int32(Status.NO_ERROR_BAR) | record.status
    hits, ess = totals.hits[record.own], _effective_sizes(record, totals)
    diagnostics = Diagnostics(totals.non_finite[0], hits, xp.zeros_like(value), ess, unknown, means.fit)
    return Summary(value, unknown, -endless, endless, flags, unknown, means.rounding, diagnostics)


def _interval(
    record: Record, means: Means, stderr: Array, is_two_valued: Array
) -> tuple[Array, Array, Array, Array]:
    """The standard error, the interval's ends, and the flags for too few draws that differ.

    The interval is Student's, with a skew. For a count, or for draws that all agree, it is binomial.
    """
    xp, design, outputs, own = namespace(stderr), record.tally.design, record.outputs, record.own
    indices, hits = stop_gradient((means.totals.indices[0], means.totals.hits[own]))
    lowest, highest = (end[own] for end in record.tally.range())
    baseline, span, is_boolean = record.baseline[own], highest - lowest, outputs.each(outputs.is_boolean)
    value, departures = baseline + means.value, xp.minimum(record.tail.departures[own], hits)

    # One departure of an arbitrary size may be the first of a continuous range.
    is_count = is_two_valued & (is_boolean | (span == 1) | (departures > 1.5))
    is_count &= design.is_plain and record.correction is None
    is_reweighted = record.is_weighted & (design.weighting == "ratio")  # so even a constant varies
    is_fixed = outputs.each(outputs.is_fixed) & (~is_reweighted | (hits == 0))
    has_no_hits, is_constant = (hits == 0) & ~is_fixed, (span == 0) & ~is_fixed & ~is_reweighted
    is_unanimous, is_true = has_no_hits | (is_boolean & is_constant), is_boolean & (baseline + lowest > 0.5)

    quantile = t_quantile(record.level, means.dof)
    below, above = skewed_reach(quantile, means.skewness)
    low, high, is_binomial = value - below * stderr, value + above * stderr, is_count | is_unanimous
    if xp is not np or is_binomial.any():
        share = xp.where(is_count, safe_divide(means.value - lowest, span), is_true)
        start, width = xp.where(is_boolean, 0, baseline + lowest), xp.where(is_count, span, 1)
        ends = binomial_interval(share, indices, record.level)
        low = xp.where(is_binomial, start + width * ends[0], low)
        high = xp.where(is_binomial, start + width * ends[1], high)
        stderr = xp.where(is_unanimous, (high - low) / quantile, stderr)
        is_unbounded = has_no_hits & record.is_weighted  # an unseen draw could have any weight
        low, high = xp.where(is_unbounded & is_true, 0, low), xp.where(is_unbounded, np.inf, high)
    low, high = xp.minimum(low, value - means.rounding), xp.maximum(high, value + means.rounding)
    is_probability = is_boolean | (is_two_valued & (baseline + lowest == 0) & (baseline + highest == 1))
    low = xp.where(is_probability, xp.minimum(xp.maximum(low, 0), value), low)
    high = xp.where(is_probability, xp.maximum(xp.minimum(high, 1), value), high)

    calls = indices * design.calls_per_index
    is_sparse = (span > 0) & (hits > 0) & (departures < xp.minimum(LEAST_HITS - 0.5, calls / 2)) & ~is_count
    is_suspect = _in_suspect_leaves(outputs, span == 0, departures < calls / 4)
    has_no_variation = is_constant & is_suspect & ~is_boolean & ~has_no_hits
    flags = flag(Status.NO_HITS, has_no_hits) | flag(Status.FEW_HITS, is_sparse)
    return stderr, low, high, flags | flag(Status.NO_VARIATION, has_no_variation)


def _in_suspect_leaves(outputs: Outputs, is_constant: Array, seldom_varies: Array) -> Array:
    """Where a constant may only seem so. Among numbers that vary freely, as in a path, it is believed."""
    leaves = zip(outputs.split(is_constant), outputs.split(seldom_varies & ~is_constant), strict=True)
    return outputs.each(namespace(is_constant).stack([own.all() | seldom.any() for own, seldom in leaves]))


def _effective_sizes(record: Record, totals: Totals) -> Array:
    design, scale = record.tally.design, record.tally.scale
    ess = safe_divide((totals.magnitude / scale) ** 2, totals.raw_square) * design.calls_per_index
    return ess[np.full(design.outputs, -1)] if design.weighting == "self" else ess[record.own]


def _tails(record: Record, totals: Totals) -> tuple[Array, Array]:
    """Each output's tail index, and whether it is heavy. Self-normalised weights count against them all."""
    design, own = record.tally.design, record.own
    spread = record.tally.scale * safe_sqrt(totals.square) * design.calls_per_index
    index, is_heavy = record.tail.verdict(stop_gradient(record.tally.extremes), spread)
    if design.weighting == "self":
        return namespace(index).maximum(index[own], index[-1]), is_heavy[own] | is_heavy[-1]
    return index[own], is_heavy[own]
