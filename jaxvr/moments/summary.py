"""From a tally to an `Estimate`: the one place where a mean's interval and status are decided."""

from typing import Any, NamedTuple

import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace, stop_gradient
from jaxvr._support.linalg import safe_divide, safe_sqrt
from jaxvr._support.pytree import pytree, replace, static
from jaxvr.moments.outputs import Outputs
from jaxvr.moments.tails import Tail
from jaxvr.moments.tally import Tally, Totals
from jaxvr.moments.units import Units
from jaxvr.results import ControlFit, Count, Diagnostics, Estimate, Status, flag, union
from jaxvr.results.errors import Errors
from jaxvr.results.intervals import LEAST_HITS, binomial_interval, skewed_reach, t_quantile

_LEAST_EFFECTIVE_DRAWS = 15  # found by simulating shifts that overshoot
_UNSEEN_JUMPS = 1.5  # see `_jump_variance`
_NORMAL_ACCURACY = 2e-12  # of the sampler's normals in float64
SEQUENTIAL_DOF = 0.6  # the share that counts, since a stopping rule favours a luckily low error
_TWO_VALUED = 0.9999  # of the most variance that a range allows; the rest is room for rounding
_NEGLIGIBLE = 1e-3  # of an event's probability, where its score is NaN
_OF_WEIGHTS = np.int32(Status.HEAVY_TAIL | Status.DEGENERATE_WEIGHTS)


class Means(NamedTuple):
    """The outputs' means, after any controls. Errors are in units of each output's scale."""

    value: Array
    variance: Array
    skewness: Array
    batch_errors: Array | None  # (batches, outputs)
    dof: Array
    rounding: Array
    flags: Array = 0
    fit: ControlFit | None = None


@pytree
class Record:
    """All that an estimate is computed from, and so all that `merge` and `transform` need."""

    tally: Tally
    tail: Tail
    calls: Count
    correction: Any  # a `ControlCorrection`, or None
    status: Array  # flags raised before the draws were summed
    keys: Array | None  # (runs, 2), to notice a run merged with itself. None for stored samples
    is_weighted: Array  # False too for weights that are all 1
    outputs: Outputs = static()
    level: float = static()
    is_sequential: bool = static(default=False)  # the run stopped when its interval was narrow enough

    def weight_rounding(self) -> Array:
        """The relative error of self-normalised weights, which grows with the size of their logarithms."""
        return abs(self.tally.anchor.log_offset) * np.finfo(float_dtype()).eps

    def precision_advice(self) -> str | None:
        """The cause of `PRECISION_LIMIT`, unless it is the tolerance."""
        if self.tally.design.weighting == "self" and self.weight_rounding() > 1e-4:
            return (
                f"log_density is about {float(self.tally.anchor.log_offset):.3g}, so rounding has "
                "taken the weights' digits. Leave out its constant term, or enable float64."
            )
        if self.tally.totals.nudge.any():
            return (
                "The answer depends on digits that some input's draws have lost: they underflow, round to "
                "an end of their support, or lie too close together. Enable float64, or draw the quantity "
                "that the model needs, such as log x, 1 − x, or x less its mean."
            )
        return None

    def errors(self) -> Errors | None:
        """None for one output, whose interval says it all."""
        if self.outputs.size == 1:
            return None
        units = Units.of(self.tally)
        means, scale = _means(self, units), units.scale[: self.outputs.size]
        assert units.batch_shares is not None
        xp, batches = namespace(units), 1 / (units.batch_shares**2).sum()
        jumps = safe_sqrt(_jump_variance(self, units, Values.of(self, units, means))) * scale
        errors = means.batch_errors * scale * xp.sqrt(safe_divide(batches, batches - 1))
        return Errors(
            errors, xp.minimum(batches - 1, _dof(self, means)), xp.maximum(jumps, means.rounding / 2)
        )


class Values(NamedTuple):
    """What kind of values each output took."""

    calls: Array
    hits: Array
    lowest: Array
    span: Array
    plain_variance: Array  # of one plain draw, over the scale
    is_two_valued: Array
    is_count: Array  # of successes among independent draws, which has an interval of its own
    no_hits: Array
    all_hit: Array
    is_constant: Array
    is_probability: Array

    @staticmethod
    def of(record: Record, units: Units, means: Means) -> "Values":
        xp, design, outputs = namespace(units), record.tally.design, record.outputs
        own, totals = slice(0, design.outputs), stop_gradient(units.totals)
        hits, scale, indices = totals.hits[own], units.scale[own], totals.indices[0]
        lowest, highest = (end[own] for end in record.tally.range())
        mean, span, calls = stop_gradient(units.mean[own]), highest - lowest, indices * design.calls_per_index

        plain = units.totals.plain_square[own] / totals.mass[0]
        if design.weighting == "ratio":
            plain = xp.maximum(plain - means.value * (means.value / scale), 0)
            if design.calls_per_index == 1:
                plain = xp.where(record.is_weighted, plain, units.totals.square[own] * scale / indices)
        # Only an output with two values has as much variance as its range allows (Bhatia and Davis).
        is_two_valued = (span > 0) & (plain >= _TWO_VALUED * (highest - mean) * ((mean - lowest) / scale))
        is_two_valued &= ~record.is_weighted
        is_zero_or_one = is_two_valued & (lowest == 0) & (highest == 1)
        is_count = is_zero_or_one | (is_two_valued & (xp.minimum(hits, calls - hits) != 1))
        is_count &= design.is_plain and record.correction is None

        is_reweighted = record.is_weighted & (design.weighting == "ratio")  # so even a constant varies
        is_boolean = outputs.for_each_number(outputs.is_boolean)
        is_fixed = outputs.for_each_number(outputs.is_fixed) & (~is_reweighted | (hits == 0))
        no_hits, may_vary = (hits == 0) & ~is_fixed, ~is_fixed & ~is_reweighted
        return Values(
            calls=calls,
            hits=hits,
            lowest=lowest,
            span=span,
            plain_variance=plain,
            is_two_valued=is_two_valued,
            is_count=is_count,
            no_hits=no_hits,
            all_hit=may_vary & is_boolean & (lowest == 1),
            is_constant=may_vary & ~is_boolean & (span == 0) & ~no_hits,
            is_probability=is_boolean | is_zero_or_one,
        )


class Summary(NamedTuple):
    """A number for each output, flat, so that a stopping rule or a tuner can judge and amend it."""

    value: Array
    stderr: Array
    low: Array
    high: Array
    flags: Array
    variance_ratio: Array
    rounding: Array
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
    units = Units.of(record.tally)
    xp, means = namespace(units), _means(record, units)
    values, scale = Values.of(record, units, means), units.scale[: record.outputs.size]
    variance = xp.maximum(means.variance, _jump_variance(record, units, values))
    stderr, low, high = _interval(record, means, values, safe_sqrt(variance) * scale)

    totals = stop_gradient(units.totals)
    ess, (index, is_heavy) = (
        _effective_sizes(record, totals, units.scale),
        _tails(record, totals, units.scale),
    )
    is_degenerate = (values.hits > 0) & (ess < xp.minimum(_LEAST_EFFECTIVE_DRAWS, values.calls / 4))
    is_nudged = abs(totals.nudge / totals.mass)[: len(scale)] > xp.maximum(stderr / 4, means.rounding)
    flags = (
        flag(Status.NO_HITS, values.no_hits)
        | flag(Status.FEW_HITS, _is_sparse(values, stop_gradient(units.mean[: len(scale)])))
        | flag(Status.NO_VARIATION, _in_constant_leaves(record.outputs, values.is_constant))
        | flag(Status.HEAVY_TAIL, is_heavy)
        | flag(Status.DEGENERATE_WEIGHTS, record.is_weighted & is_degenerate)
        | flag(Status.INDEX_OUT_OF_RANGE, totals.overruns[0] > 0)
        | flag(Status.PRECISION_LIMIT, is_nudged)
        | means.flags
    )
    if record.tally.design.weighting == "self":  # rounded weights take few values, and mislead their checks
        is_rounded = record.weight_rounding() ** 1.5 * safe_sqrt(values.plain_variance * scale) > 2 * stderr
        flags = xp.where(is_rounded, flags & ~_OF_WEIGHTS | np.int32(Status.PRECISION_LIMIT), flags)
    is_broken = ~(xp.isfinite(means.value) & xp.isfinite(stderr))
    if record.tally.design.is_event:
        undecided = totals.undecided / totals.mass
        high, is_broken = high + undecided, is_broken | (undecided > _NEGLIGIBLE * means.value)
    else:
        is_broken |= (totals.non_finite[0] > 0) & ~is_broken.any()  # a control's, or a weight's
    flags = xp.where(is_broken, np.int32(Status.NON_FINITE), flags) | record.status

    plain = values.plain_variance * safe_divide(values.calls, values.calls - 1) / record.calls.as_float()
    ratio = safe_divide(plain, variance * scale, xp.where(plain > 0, np.inf, 1))
    dof = xp.broadcast_to(_dof(record, means), scale.shape)
    diagnostics = Diagnostics(totals.non_finite[0], values.hits, dof, ess, index, means.fit)
    return Summary(means.value, stderr, low, high, flags, ratio, means.rounding, diagnostics)


def _means(record: Record, units: Units) -> Means:
    design, rounding = record.tally.design, _rounding(record, units)
    if record.correction is not None:
        return record.correction.apply(units, design, rounding)
    own = slice(0, design.outputs)
    errors = None if units.batch_errors is None else units.batch_errors[:, own]
    value, variance, skewness = units.mean[own], units.variance[own], units.skewness[own]
    return Means(value, variance, skewness, errors, units.number - 1, rounding[own])


def _dof(record: Record, means: Means) -> Array:
    return means.dof * (SEQUENTIAL_DOF if record.is_sequential else 1)


def _rounding(record: Record, units: Units) -> Array:
    """The bias that rounding may leave in each column's mean. No number of draws removes it.

    The part in the spread allows for cancellation inside the model, and for the normals' own error.
    """
    xp, epsilon, size = namespace(units), record.outputs.epsilon, abs(units.mean)
    spread = units.scale * safe_sqrt(units.totals.square / units.totals.mass)
    if record.tally.design.weighting == "ratio":  # a weight is the exponential of a large, rounded number
        spread = spread + xp.where(record.is_weighted, size, 0)
    return stop_gradient(2 * epsilon * size + max(16 * epsilon, _NORMAL_ACCURACY) * spread)


def _jump_variance(record: Record, units: Units, values: Values) -> Array:
    """The variance of a jump that every unit happened to cross in the same way.

    Evenly spread points count the same number of hits in each unit, give or take one. If none shows the
    odd one, the units agree, and are all slightly wrong. This floor is the spread of the missing ones.
    """
    xp, design, own = namespace(units), record.tally.design, slice(0, record.outputs.size)
    if design.is_plain and record.correction is None:
        return xp.zeros_like(values.span)
    step = xp.where(values.is_two_valued, values.span, 0)
    if not design.is_plain:
        minus_least, heaviest = stop_gradient(record.tally.extremes)[2:, own]
        from_zero = 0 if design.weighting == "self" else -minus_least * heaviest
        step = xp.where((values.hits > 0) & (values.hits < values.calls), from_zero, step)
    bessel = safe_divide(units.number, units.number - 1)
    return _UNSEEN_JUMPS * (step / units.scale[own] / values.calls) ** 2 * bessel


def _interval(record: Record, means: Means, values: Values, stderr: Array) -> tuple[Array, Array, Array]:
    """The standard error and the ends: Student's with a skew, or binomial."""
    xp, value = namespace(stderr), means.value
    quantile = t_quantile(record.level, _dof(record, means))
    below, above = skewed_reach(quantile, means.skewness)
    low, high = value - below * stderr, value + above * stderr

    is_count, is_unanimous = values.is_count, values.all_hit | values.no_hits
    share = xp.where(is_count, safe_divide(value - values.lowest, values.span), values.all_hit)
    start, width = xp.where(is_count, values.lowest, 0), xp.where(is_count, values.span, 1)
    ends = binomial_interval(share, values.calls / record.tally.design.calls_per_index, record.level)
    low = xp.where(is_count | is_unanimous, start + width * ends[0], low)
    high = xp.where(is_count | is_unanimous, start + width * ends[1], high)
    stderr = xp.where(is_unanimous, (high - low) / quantile, stderr)
    high = xp.where(values.no_hits & record.is_weighted, np.inf, high)  # an unseen draw could have any weight

    low, high = xp.minimum(low, value - means.rounding), xp.maximum(high, value + means.rounding)
    low = xp.where(values.is_probability, xp.minimum(xp.maximum(low, 0), value), low)
    return stderr, low, xp.where(values.is_probability, xp.maximum(xp.minimum(high, 1), value), high)


def _is_sparse(values: Values, mean: Array) -> Array:
    xp, from_lowest = namespace(values), mean - values.lowest
    of_two = xp.minimum(from_lowest, values.span - from_lowest) / values.span * values.calls
    rarer = xp.where(values.is_two_valued, of_two, values.hits)
    return (rarer > 0) & (rarer < xp.minimum(LEAST_HITS - 0.5, values.calls / 2)) & ~values.is_count


def _in_constant_leaves(outputs: Outputs, is_constant: Array) -> Array:
    """One constant among varying numbers, such as the start of a path, is not suspicious."""
    return namespace(is_constant).concatenate([leaf & leaf.all() for leaf in outputs.split(is_constant)])


def _effective_sizes(record: Record, totals: Totals, scale: Array) -> Array:
    design = record.tally.design
    ess = safe_divide((totals.magnitude / scale) ** 2, totals.raw_square) * design.calls_per_index
    return ess[np.full(design.outputs, -1)] if design.weighting == "self" else ess[: design.outputs]


def _tails(record: Record, totals: Totals, scale: Array) -> tuple[Array, Array]:
    """Each output's tail index and alarm. Self-normalised outputs answer for their weights too."""
    design, own = record.tally.design, slice(0, record.outputs.size)
    spread = scale * safe_sqrt(totals.square) * design.calls_per_index
    index, is_heavy = record.tail.verdict(stop_gradient(record.tally), spread)
    if design.weighting == "self":
        return namespace(index).maximum(index[own], index[-1]), is_heavy[own] | is_heavy[-1]
    return index[own], is_heavy[own]
