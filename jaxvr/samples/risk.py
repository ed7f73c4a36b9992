"""Value at risk and expected shortfall of stored losses."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.checks import check_fraction, check_key
from jaxvr._support.data import as_floats, as_samples, as_weights, check_same_length, host_offset
from jaxvr._support.linalg import safe_divide
from jaxvr._support.pytree import is_traced, replace
from jaxvr._support.threefry import key_words
from jaxvr.results import Diagnostics, Estimate, Status, flag
from jaxvr.results.intervals import t_quantile
from jaxvr.samples import coverage
from jaxvr.samples.blocks import map_blocks
from jaxvr.samples.spread import equal_weights, magnitude, spread, to_device
from jaxvr.samples.tail import Tail, poisson_counts

# With fewer samples beyond the value at risk, simulated intervals miss too often.
_LEAST_HITS = {"quantile": 5, "shortfall": 10}


def value_at_risk(
    key: Array,
    losses: Any,
    p: Any,
    *,
    weights: Any = None,
    normalize: bool | None = None,
    resamples: int = 1000,
    level: float = 0.95,
) -> Estimate:
    """The smallest of the losses that is exceeded with probability at most 1 − p, for one `p` or an array.

    The interval holds every loss whose chance of being exceeded is within sampling error of 1 − p, so it
    assumes nothing of the distribution. The standard error comes from resampling. The bias is of order 1/n.

    `weights` are likelihood ratios, of mean 1, as importance sampling gives. Pass `normalize=True` for
    weights known only up to a constant; under a shift into the tail that is far less accurate.
    `normalize=False` skips the check of their mean, for a proposal that covers only the tail.

    >>> float(value_at_risk(jax.random.key(0), jnp.arange(1, 1001), 0.95).value)
    950.0
    """
    return _risk("quantile", key, losses, p, weights, normalize, resamples, level)


def expected_shortfall(
    key: Array,
    losses: Any,
    p: Any,
    *,
    weights: Any = None,
    normalize: bool | None = None,
    resamples: int = 1000,
    level: float = 0.95,
) -> Estimate:
    """The mean of the worst 1 − p of the losses: VaR + E(loss − VaR)⁺ / (1 − p), for one `p` or an array.

    The interval is a studentised bootstrap, which allows for the tail's skew, and needs losses of finite
    variance. The value is low by an amount of order 1/n. The keywords are those of `value_at_risk`.

    >>> round(float(expected_shortfall(jax.random.key(0), jnp.arange(1, 1001), 0.95).value), 2)
    975.5
    """
    return _risk("shortfall", key, losses, p, weights, normalize, resamples, level)


def _risk(
    measure: str, key: Array, losses: Any, p: Any, weights: Any, normalize: Any, resamples: int, level: float
) -> Estimate:
    key = check_key(key)
    resamples, level = coverage.check_resampling(resamples, level)
    if normalize is not None and not isinstance(normalize, bool):
        raise TypeError(f"normalize must be True, False or None, got {normalize!r}.")
    losses = as_samples("losses", losses)
    if losses.ndim != 1:
        raise ValueError(
            f"losses must hold one number for each sample, but has shape {losses.shape}. "
            "Use jax.vmap for several portfolios."
        )
    share, slack, widest = _tail_shares(p)
    window = len(losses)
    if weights is None:
        window = _window(window, widest)
    else:
        scaled, given = as_weights("weights", weights), as_samples("weights", weights)
        check_same_length(losses=losses, weights=scaled)
        weights = scaled if normalize else to_device(given) + 0 * scaled  # NaN where a traced one is negative
    offset = host_offset(losses)
    arrays = to_device(losses, offset), to_device(offset), weights, to_device(share), to_device(slack)
    result = _estimate(key, *arrays, measure, normalize, window, resamples, level)
    if not is_traced((result.status, p)) and result.status & Status.BAD_PARAMETER:
        raise ValueError(
            "weights must be likelihood ratios, of mean 1, but their mean is far from that. Pass "
            "normalize=True if they are known only up to a constant, or normalize=False if they are "
            "right because the proposal covers only the tail."
        )
    return result._warn()


def _tail_shares(p: Any) -> tuple[Any, np.ndarray, float]:
    """1 − p, taken before rounding to float32; the rounding error of p; and a bound on 1 − p."""
    levels = as_floats("p", p)
    if levels.size == 0:
        raise ValueError("p is empty.")
    slack = np.asarray(
        np.finfo(np.float32 if getattr(p, "dtype", None) == np.float32 else levels.dtype).eps / 4
    )
    if is_traced(levels):
        return 1 - levels, slack, 1.0
    host = np.asarray(levels, np.float64)
    return 1 - host, slack, 1 - min(check_fraction("p", float(each)) for each in host.flat)


def _window(n: int, share: float) -> int:
    """How many of the largest losses a resample's tail can reach."""
    size = math.ceil(n * share + 8 * math.sqrt(n * share) + 32)
    step = 2 ** (size.bit_length() - 4)  # nearby values of p share one compiled program
    size = -(-size // step) * step
    return size if size + 100 < n else n  # the others' count must be large enough to be normal


@functools.partial(jax.jit, static_argnums=(6, 7, 8, 9, 10))
def _estimate(
    key: Array,
    losses: Array,
    offset: Array,
    weights: Array | None,
    share: Array,
    slack: Array,
    measure: str,
    normalize: bool | None,
    window: int,
    resamples: int,
    level: float,
) -> Estimate:
    n, shares = len(losses), share.ravel()
    largest, order = lax.top_k(losses, window)
    ones = equal_weights(window)
    ordered = ones if weights is None else weights[order]
    sample = Tail(largest, ordered, ordered if normalize else ones, ones.at[-1].add(n - window))
    unit = magnitude(largest - largest[-1])

    def measured(tail: Tail, share: Array) -> tuple[Array, Array, Array]:
        """The rank of the value at risk; the measure; and a shortfall's standard error."""
        # The slack keeps 10 · (1 − 0.9) from falling just short of one sample.
        rank = tail.rank((share * (1 + jnp.finfo(share.dtype).eps) + slack) * tail.total())
        quantile = tail.loss_at(rank)
        if measure == "quantile":
            return rank, quantile, jnp.zeros_like(quantile)
        excess, stderr = tail.mean(jnp.where(largest > quantile, largest - quantile, 0) / unit, share)
        return rank, quantile + unit * excess, unit * stderr

    words = key_words(key, "tail counts")

    def resampled(ids: Array) -> tuple[Array, Array, Array]:
        counts = poisson_counts(words, ids, window, n - window).astype(ones.dtype)
        at = lambda share: jax.vmap(lambda row: measured(sample._replace(counts=row), share))(counts)
        return jax.tree.map(jnp.transpose, lax.map(at, shares))

    rank, value, stderr = jax.vmap(measured, (None, 0))(sample, shares)
    _, replicates, errors = map_blocks(resampled, jnp.arange(resamples), coverage.BLOCK // window)
    if measure == "quantile":
        beyond = jnp.arange(window) < rank[:, None]
    else:
        beyond = largest > sample.loss_at(rank)[:, None]
    hits, ess = beyond.sum(axis=1), jax.vmap(_effective_size)(beyond * ordered)
    if measure == "quantile":
        stderr = spread(replicates).stdev
        low, high = jax.vmap(functools.partial(_inverted, sample, level))(shares, beyond, ess)
        flat = losses.min() == losses.max()
    else:
        studentised = jax.vmap(functools.partial(_studentised, level), (0, 0, 1, 1, 0))
        low, high = studentised(value, stderr, replicates, errors, ess)
        flat = ((hits == 0) & (rank > 0)).any()

    least = _LEAST_HITS[measure]
    few = (hits < least) | (n - rank <= _LEAST_HITS["quantile"]) | ~jnp.isfinite(high - low)
    status = jnp.where(flat, np.int32(Status.NO_VARIATION), flag(Status.FEW_HITS, few.any()))
    usable, possible = jnp.isfinite(losses), ((shares > 0) & (shares < 1)).all()
    if weights is not None:
        usable &= jnp.isfinite(weights)
        uneven = (rank >= n) | ((hits >= least) & (ess < least))
        if normalize:
            # Their sum then sets the error. This bound was found by simulating lognormal weights.
            uneven |= _effective_size(weights) < min(n / 2, 4 * math.sqrt(n))
        elif normalize is None:
            possible &= ~_mean_is_not_one(weights)
        status = jnp.where(uneven.any(), np.int32(Status.DEGENERATE_WEIGHTS), status)
    faults = flag(Status.NON_FINITE, ~usable.all()) | flag(Status.BAD_PARAMETER, ~possible)

    def shaped(array: Array, shift: Array | float = 0.0) -> Array:
        return jnp.where(faults == 0, array + shift, jnp.nan).reshape(array.shape[:-1] + share.shape)

    diagnostics = Diagnostics(
        non_finite=n - usable.sum(),
        hits=hits.reshape(share.shape),
        ess=None if weights is None else shaped(ess),
        replicates=shaped(replicates, offset),
    )
    status = jnp.where(faults == 0, status, faults)
    ends = shaped(low, offset), shaped(high, offset)
    result = coverage.as_estimate(shaped(value, offset), shaped(stderr), *ends, status, diagnostics, n, level)
    if weights is None:
        return result
    ratio = jax.vmap(functools.partial(_variance_ratio, sample, measure, unit))(shares, rank)
    return replace(result, variance_ratio=shaped(ratio))


def _inverted(sample: Tail, level: float, share: Array, beyond: Array, ess: Array) -> tuple[Array, Array]:
    """The losses at either end of an interval for the tail's mass (Woodruff's method)."""
    mean, stderr = sample.mean(beyond, share)
    # The count beyond a loss is a whole number; a quarter of one more centres the coverage on the level.
    reach = t_quantile(level, 2 * ess) * safe_divide(stderr, mean, 1) + safe_divide(0.25, ess)
    deep, shallow = (sample.rank(share * (1 + side * reach) * sample.total()) for side in (1, -1))
    low = jnp.where(deep < len(sample.losses), sample.loss_at(deep), -jnp.inf)
    return low, jnp.where(reach < 1, sample.loss_at(shallow), jnp.inf)


def _studentised(
    level: float, value: Array, stderr: Array, replicates: Array, errors: Array, ess: Array
) -> tuple[Array, Array]:
    """The bootstrap-t interval, widened a little because a short tail understates its own skew."""
    pivots = safe_divide(
        replicates - value, jnp.maximum(errors, stderr / 100)
    )  # a resample's tail can be flat
    low, high = coverage.quantiles(pivots, jnp.array([1 - level, 1 + level]) / 2)
    unit = stderr * coverage.student_stretch(level, 1.5 * jnp.maximum(ess, 1))
    return value - high * unit, value - low * unit


def _variance_ratio(sample: Tail, measure: str, unit: Array, share: Array, rank: Array) -> Array:
    """The variance without importance sampling, estimated from the weighted sample, over that with it."""
    excess = jnp.maximum(sample.losses - sample.loss_at(rank), 0) / unit
    values = jnp.sign(excess) if measure == "quantile" else excess
    mean, stderr = sample.mean(values, share)
    plain = sample.mean(values**2, share)[0] / share - mean**2
    return safe_divide(plain, len(values) * stderr**2, 1)


def _effective_size(weights: Array) -> Array:
    scaled = weights / magnitude(weights)
    return safe_divide(scaled.sum() ** 2, (scaled**2).sum())


def _mean_is_not_one(weights: Array) -> Array:
    """Whether these cannot be likelihood ratios. Uneven ones often fall short of 1 by chance."""
    n, excess = len(weights), weights.mean() - 1
    margin = 8 * spread(weights).stdev / n**0.5 + 0.01
    return (excess > margin) | ((excess < -margin) & (_effective_size(weights) > max(n / 4, 30)))
