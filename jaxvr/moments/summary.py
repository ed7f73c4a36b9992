"""From a tally to an `Estimate`: the one place where intervals and statuses are decided."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.linalg import safe_divide, safe_sqrt
from jaxvr._support.pytree import pytree, replace, static
from jaxvr.moments.intervals import binomial_interval, skewed_reach, skewness_of, t_quantile
from jaxvr.moments.outputs import Outputs
from jaxvr.moments.tails import tail_index
from jaxvr.moments.tally import Design, Tally
from jaxvr.moments.units import Units
from jaxvr.results import ControlFit, Count, Diagnostics, Estimate, Status, flag

_LEAST_HITS = 10
_LEAST_EFFECTIVE_DRAWS = 15
_UNSEEN_JUMPS = 1.5  # see `_jump_variance`
_NORMAL_ACCURACY = 2e-12  # of the sampler's normals in float64


class Corrected(NamedTuple):
    """The outputs' means after any controls. Errors are in units of each output's scale."""

    value: Array
    variance: Array
    influences: Array  # (batches, outputs)
    dof: Array
    rounding: Array | float = 0.0  # what the controls' rounding errors add
    status: Array | int = 0
    fit: ControlFit | None = None


class Correction(Protocol):
    def apply(self, units: Units, design: Design, rounding: Array) -> Corrected: ...


@pytree
class Record:
    """All that an estimate is computed from."""

    tally: Tally
    calls: Count
    correction: Any  # a `Correction`, or None
    status: Array | int  # flags raised before the draws were summed
    keys: Array  # (runs, 2), to notice a run merged with itself
    is_weighted: Array | bool  # False too for weights that are all 1
    outputs: Outputs = static()
    level: float = static()
    is_sequential: bool = static(default=False)  # the run stopped when its interval was narrow enough
    origin: Array | None = None  # subtracted from stored samples before they were rounded


class Summary(NamedTuple):
    """An estimate, and for each of its numbers what a stopping rule needs."""

    estimate: Estimate
    value: Array
    half_width: Array
    rounding: Array


def summarize(record: Record) -> Summary:
    tally, outputs = record.tally, record.outputs
    design, own = tally.design, slice(0, tally.design.outputs)
    units = Units.of(tally)
    totals = lax.stop_gradient(units.totals)
    scale, indices = units.scale[own], totals.indices[0]
    origin = np.zeros(design.columns, scale.dtype) if record.origin is None else record.origin
    hits = jnp.where(origin != 0, indices, totals.hits)[own]
    lowest, highest, step_from_zero = (extreme[own] for extreme in tally.extremes())
    rounding = _rounding(units, origin, record)

    if record.correction is None:
        result = Corrected(units.mean[own], units.variance[own], units.batch_errors[:, own], units.number - 1)
    else:
        result = record.correction.apply(units, design, rounding)
    value = result.value + origin[own]
    rounding = lax.stop_gradient(rounding[own] + result.rounding)

    # The variance of one plain draw, over the scale.
    plain = units.totals.plain_square[own] / totals.mass[0]
    is_unweighted = jnp.logical_not(record.is_weighted)
    # Under likelihood ratios even a constant varies.
    is_reweighted = jnp.logical_and(record.is_weighted, design.weighting == "ratio")
    if design.weighting == "ratio":
        plain = jnp.maximum(plain - value * (value / scale), 0)
        if design.calls_per_index == 1:
            plain = jnp.where(is_unweighted, units.totals.square[own] * scale / indices, plain)

    # Only an output with two values has as much variance as its range allows (Bhatia and Davis).
    mean, span = lax.stop_gradient(units.mean[own]), highest - lowest
    is_two_valued = (span > 0) & (plain >= 0.9999 * (highest - mean) * ((mean - lowest) / scale))
    is_two_valued &= is_unweighted & (origin[own] == 0)
    is_boolean = outputs.for_each_number(outputs.is_boolean)
    is_fixed = outputs.for_each_number(outputs.is_fixed) & (~is_reweighted | (hits == 0))
    is_unit_step = (lowest == 0) & (highest == 1)
    calls = indices * design.calls_per_index
    no_hits = (hits == 0) & ~is_fixed
    all_hit = is_boolean & (lowest == 1) & ~is_reweighted & ~is_fixed

    is_plain = not design.replicated and design.calls_per_index == 1
    variance = result.variance
    if not is_plain or record.correction is not None:
        step = jnp.where(is_two_valued, span, 0)
        if not is_plain:
            step = jnp.where((hits > 0) & (hits < calls), step_from_zero, step)
        variance = jnp.maximum(variance, _jump_variance(step / scale, calls, units.number))
    stderr = safe_sqrt(variance) * scale

    dof = result.dof * (0.6 if record.is_sequential else 1)  # a stopping rule favours lucky, low errors
    quantile = t_quantile(record.level, dof)
    below, above = skewed_reach(quantile, skewness_of(result.influences))
    low, high = value - below * stderr, value + above * stderr

    # A count of successes has an interval of its own, which holds for any number of them.
    counts = is_plain and record.correction is None
    is_count = counts & is_two_valued & (is_unit_step | (jnp.minimum(hits, calls - hits) != 1))
    share = jnp.where(is_count, safe_divide(value - lowest, span), all_hit)
    start, width = jnp.where(is_count, lowest, 0), jnp.where(is_count, span, 1)
    share_low, share_high = binomial_interval(share, indices, record.level)
    is_binomial = is_count | all_hit | no_hits
    low = jnp.where(is_binomial, start + width * share_low, low)
    high = jnp.where(is_binomial, start + width * share_high, high)
    stderr = jnp.where(all_hit | no_hits, (high - low) / quantile, stderr)
    high = jnp.where(no_hits & record.is_weighted, jnp.inf, high)  # an unseen draw could have any weight

    low, high = jnp.minimum(low, value - rounding), jnp.maximum(high, value + rounding)
    is_probability = is_boolean | (is_unit_step & is_two_valued)
    low = jnp.where(is_probability, jnp.minimum(jnp.maximum(low, 0), value), low)
    high = jnp.where(is_probability, jnp.maximum(jnp.minimum(high, 1), value), high)

    ess = safe_divide((totals.magnitude / units.scale) ** 2, totals.raw_square) * design.calls_per_index
    ess = jnp.broadcast_to(ess[-1], value.shape) if design.weighting == "self" else ess[own]
    index, is_heavy = _tails(tally, units)
    is_constant = (span == 0) & ~no_hits & ~is_boolean & ~is_fixed & ~is_reweighted
    rarer = jnp.where(is_two_valued, jnp.minimum(mean - lowest, highest - mean) / span * calls, hits)
    is_sparse = (rarer > 0) & (rarer < jnp.minimum(_LEAST_HITS - 0.5, calls / 2)) & ~is_count
    status = (
        flag(Status.NO_HITS, jnp.any(no_hits))
        | flag(Status.FEW_HITS, jnp.any(is_sparse))
        # One constant among varying numbers, such as the start of a path, is not suspicious.
        | flag(
            Status.NO_VARIATION, jnp.any(jnp.stack([jnp.all(leaf) for leaf in outputs.split(is_constant)]))
        )
        | flag(Status.HEAVY_TAIL, jnp.any(is_heavy))
        | result.status
    )
    is_degenerate = (hits > 0) & (ess < jnp.minimum(_LEAST_EFFECTIVE_DRAWS, calls / 4))
    status |= flag(Status.DEGENERATE_WEIGHTS, record.is_weighted & jnp.any(is_degenerate))
    is_broken = (totals.non_finite[0] > 0) | ~jnp.all(jnp.isfinite(value) & jnp.isfinite(stderr))
    status = jnp.where(is_broken, np.int32(Status.NON_FINITE), status) | record.status

    calls_made = record.calls.as_float()
    plain_variance = plain * safe_divide(calls, calls - 1) / calls_made
    ratio = safe_divide(plain_variance, variance * scale, jnp.where(plain > 0, jnp.inf, 1))
    shaped = outputs.unflatten
    fit = result.fit
    if fit is not None:
        fit = replace(fit, coefficients=shaped(fit.coefficients), r_squared=shaped(fit.r_squared))
    diagnostics = Diagnostics(
        non_finite=totals.non_finite[0],
        hits=shaped(hits),
        dof=shaped(jnp.broadcast_to(dof, value.shape)),
        ess=shaped(ess),
        tail_index=shaped(index),
        controls=fit,
    )
    numbers = map(shaped, (value, stderr, low, high, ratio))
    estimate = Estimate(*numbers, status, diagnostics, record.calls, record.level, None, record)  # type: ignore[call-arg]
    return Summary(estimate, value, (high - low) / 2, rounding)


def _rounding(units: Units, origin: Any, record: Record) -> Array:
    """The bias that rounding may leave in each column's mean. No number of draws removes it.

    The part in the spread allows for cancellation inside the model, and for the normals' own error.
    """
    totals = lax.stop_gradient(units.totals)
    spread = units.scale * safe_sqrt(totals.square / totals.mass)
    size = jnp.abs(units.mean + origin)
    if record.tally.design.weighting == "ratio":  # a weight is the exponential of a large, rounded number
        spread += jnp.where(record.is_weighted, size, 0)
    epsilon = record.outputs.epsilon
    return 2 * epsilon * size + max(16 * epsilon, _NORMAL_ACCURACY) * spread


def _jump_variance(step: Array, calls: Array, units: Array) -> Array:
    """The variance of a jump that every unit happened to cross in the same way.

    Evenly spread points count the same number of hits in each unit, give or take one. If none shows the
    odd one, the units agree, and are all slightly wrong. This floor is the spread of the missing ones.
    """
    return _UNSEEN_JUMPS * (step / calls) ** 2 * safe_divide(units, units - 1)


def _tails(tally: Tally, units: Units) -> tuple[Array, Array]:
    """Each output's tail index and alarm. Self-normalised outputs answer for their weights too."""
    design, units = tally.design, lax.stop_gradient(units)
    columns = np.arange(design.outputs)
    mean, totals = units.mean, units.totals
    spread = units.scale * safe_sqrt(totals.square * design.calls_per_index**2)
    if design.weighting == "self":
        columns, mean = np.append(columns, design.columns - 1), jnp.zeros_like(mean)
    index, is_heavy = tail_index(
        tally.peaks[:, :, columns], mean[columns], totals.hits[columns], spread[columns]
    )
    if design.weighting == "self":
        return jnp.maximum(index[:-1], index[-1]), is_heavy[:-1] | is_heavy[-1]
    return index, is_heavy
