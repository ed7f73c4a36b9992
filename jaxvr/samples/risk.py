"""Value at risk and expected shortfall of stored losses."""

import math
from typing import Any

import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, assign, namespace, to_device, top_indices
from jaxvr._support.checks import check_fraction, check_key
from jaxvr._support.data import as_local, host_offset
from jaxvr._support.linalg import safe_divide
from jaxvr._support.pytree import is_traced, replace
from jaxvr._support.threefry import key_for
from jaxvr.results import Diagnostics, Estimate, Status, flag
from jaxvr.results.intervals import t_quantile
from jaxvr.samples import coverage
from jaxvr.samples.blocks import map_blocks, map_each, numpy_or_jit
from jaxvr.samples.contributions import neighbourhood, with_smoothed_slopes
from jaxvr.samples.serial import serial_flags
from jaxvr.samples.spread import equal_weights, less, magnitude, spread
from jaxvr.samples.tables import read_rows
from jaxvr.samples.tail import SPARE_COUNTS, Tail, poisson_counts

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

    The gradient of `value` estimates E[∂loss | loss = VaR], from the samples nearest to it. For a portfolio's
    `X @ w` it gives the contributions of the positions. A second derivative is NaN.

    `weights` are likelihood ratios, of mean 1, as importance sampling gives. Pass `normalize=True` for
    weights known only up to a constant; under a shift into the tail that is far less accurate.
    `normalize=False` skips the check of their mean, for a proposal that covers only the tail.

    `DEGENERATE_WEIGHTS` means that the tail has too few effective samples, that all the weights together fall
    short of 1 − p, or that a few of them dominate the sum that normalises them.

    >>> import jax, jax.numpy as jnp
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

    >>> import jax, jax.numpy as jnp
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
    losses, weights = read_rows({"losses": losses}, weights, scale=bool(normalize))
    if losses.ndim != 1:
        raise ValueError(
            f"losses must hold one number for each sample, but has shape {losses.shape}. "
            "Use jax.vmap for several portfolios."
        )
    share, slack, widest = _tail_shares(p)
    window = _window(len(losses), widest) if weights is None else len(losses)
    offset = host_offset(losses)
    arrays = key_for(key, "tail counts"), less(losses, offset), offset, weights, share, slack
    result = to_device(_estimate(*arrays, measure, normalize, window, resamples, level))
    if not is_traced((result.status, p)) and int(result.status) & Status.BAD_PARAMETER:
        raise ValueError(
            "weights must be likelihood ratios, of mean 1, but their mean is far from that. Pass "
            "normalize=True if they are known only up to a constant, or normalize=False if they are "
            "right because the proposal covers only the tail."
        )
    return result._warn()


def _tail_shares(p: Any) -> tuple[Any, np.ndarray, float]:
    """1 − p, taken before rounding to float32; the rounding error of p; and a bound on 1 − p."""
    levels = as_local("p", p)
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
    return size if size + 100 < n else n  # the losses left out share one normal count, so must be many


@numpy_or_jit(6)
def _estimate(
    key_data: Array,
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
    xp = namespace(losses)
    n = len(losses)
    shares = share.ravel()
    sample = _tail(losses, weights, bool(normalize), window, len(shares))
    unit = magnitude(sample.losses - sample.losses[-1])

    def measured(tail: Tail, share: Array) -> tuple[Array, Array, Array]:
        """The rank of the value at risk; the measure; and a shortfall's standard error."""
        # The slack keeps 10 · (1 − 0.9) from falling just short of one sample.
        rank = tail.rank((share * (1 + np.finfo(share.dtype).eps) + slack) * tail.total())
        quantile = tail.loss_at(rank)
        if measure == "quantile":
            return rank, quantile, xp.zeros_like(quantile)
        excess, stderr = tail.mean(_excess(sample.losses, quantile), share, unit)
        return rank, quantile + unit * excess, unit * stderr

    def resampled(ids: Array) -> list[Array]:
        tail = sample._replace(counts=poisson_counts(key_data, ids, window, n - window))
        return [part.T for part in map_each(lambda share: measured(tail, share), shares)]

    rank, value, stderr = measured(sample, shares)
    most = coverage.BLOCK // (window + SPARE_COUNTS)
    _, replicates, errors = map_blocks(resampled, xp.arange(resamples), most)
    excess = _excess(sample.losses, sample.loss_at(rank))
    beyond = np.arange(window) < rank[:, None] if measure == "quantile" else excess > 0
    hits = beyond.sum(axis=1)
    ess = _effective_size((beyond * sample.weights).T)
    if measure == "quantile":
        stderr = spread(replicates).stdev
        flat = losses.min() == losses.max()
        low, high = _inverted(sample, level, shares, beyond, ess)
        if xp is not np:
            widths = sample.loss_at(rank - neighbourhood(rank, n)) - value
            weighted = equal_weights(losses) if weights is None else weights
            value = with_smoothed_slopes(bool(normalize), value, widths, losses, weighted, shares)
            low, high = (lax.stop_gradient(end) + (value - lax.stop_gradient(value)) for end in (low, high))
    else:
        flat = (hits == 0) & (rank > 0)
        low, high = _studentised(level, value, stderr, replicates, errors, ess)

    least = _LEAST_HITS[measure]
    few = (hits < least) | (n - rank <= _LEAST_HITS["quantile"]) | ~xp.isfinite(high - low)
    flags = xp.where(flat, np.int32(Status.NO_VARIATION), flag(Status.FEW_HITS, few))
    usable = xp.isfinite(losses)
    possible = (shares > 0) & (shares < 1)
    ratio = xp.ones_like(value)
    if weights is not None:
        usable &= xp.isfinite(weights)
        uneven = (rank >= n) | ((hits >= least) & (ess < least))
        if normalize:
            # Their sum then sets the error. This bound was found by simulating lognormal weights.
            uneven |= _effective_size(weights) < min(n / 2, 4 * math.sqrt(n))
        elif normalize is None:
            possible &= ~_mean_is_not_one(weights)
        flags = xp.where(uneven, np.int32(Status.DEGENERATE_WEIGHTS), flags)
        ratio = _variance_ratio(sample, shares, xp.sign(excess) if measure == "quantile" else excess / unit)
    faults = flag(Status.NON_FINITE, ~usable.all()) | flag(Status.BAD_PARAMETER, ~possible)
    flags = xp.where(faults == 0, flags | serial_flags(losses), faults).reshape(share.shape)

    def shaped(array: Array, shift: Array | float = 0.0) -> Array:
        return xp.where(faults == 0, array + shift, np.nan).reshape(array.shape[:-1] + share.shape)

    diagnostics = Diagnostics(
        non_finite=n - usable.sum(),
        hits=hits.reshape(share.shape),
        ess=None if weights is None else shaped(ess),
        replicates=shaped(replicates, offset),
    )
    ends = shaped(low, offset), shaped(high, offset)
    result = coverage.as_estimate(shaped(value, offset), shaped(stderr), *ends, flags, diagnostics, n, level)
    return result if weights is None else replace(result, variance_ratio=shaped(ratio))


def _tail(losses: Array, weights: Array | None, normalize: bool, window: int, rows: int) -> Tail:
    """The `window` largest losses, each counted once, in `rows` equal rows."""
    ordered = ones = equal_weights(losses[:window])
    if weights is not None:
        order = top_indices(losses, window)
        largest, ordered = losses[order], weights[order]
    else:
        largest = -np.sort(-losses)[:window] if namespace(losses) is np else lax.top_k(losses, window)[0]
    counts = assign(ones, -1, 1 + len(losses) - window)
    return Tail(
        largest,
        ordered,
        ordered if normalize else ones,
        namespace(counts).broadcast_to(counts, (rows, window)),
    )


def _excess(losses: Array, quantiles: Array) -> Array:
    """(loss − quantile)⁺, in a row for each quantile. `maximum` would halve the gradient at a tie."""
    gaps = losses - quantiles[:, None]
    return np.maximum(gaps, 0, out=gaps) if isinstance(gaps, np.ndarray) else gaps * (gaps > 0)


def _inverted(sample: Tail, level: float, shares: Array, beyond: Array, ess: Array) -> tuple[Array, Array]:
    """The losses at either end of an interval for the tail's mass (Woodruff's method)."""
    xp = namespace(sample)
    mean, stderr = sample.mean(beyond, shares)
    # The count beyond a loss is a whole number; a quarter of one more centres the coverage on the level.
    reach = t_quantile(level, 2 * ess) * safe_divide(stderr, mean, 1) + safe_divide(0.25, ess)
    deep, shallow = (sample.rank(shares * (1 + side * reach) * sample.total()) for side in (1, -1))
    low = xp.where(deep < len(sample.losses), sample.loss_at(deep), -np.inf)
    return low, xp.where(reach < 1, sample.loss_at(shallow), np.inf)


def _studentised(
    level: float, value: Array, stderr: Array, replicates: Array, errors: Array, ess: Array
) -> tuple[Array, Array]:
    """The bootstrap-t interval, widened a little because a short tail understates its own skew."""
    xp = namespace(value)
    errors = xp.maximum(errors, stderr / 100)  # a resample's tail can be flat
    shares = np.array([[1 - level], [1 + level]]) / 2
    low, high = coverage.quantiles(safe_divide(replicates - value, errors), shares)
    unit = stderr * coverage.student_stretch(level, 1.5 * xp.maximum(ess, 1))
    return value - high * unit, value - low * unit


def _variance_ratio(sample: Tail, shares: Array, values: Array) -> Array:
    """The variance without importance sampling, estimated from the weighted sample, over that with it."""
    mean, stderr = sample.mean(values, shares)
    plain = sample.mean(values**2, shares)[0] / shares - mean**2
    return safe_divide(plain, len(sample.losses) * stderr**2, 1)


def _effective_size(weights: Array) -> Array:
    scaled = weights / magnitude(weights)
    return safe_divide(scaled.sum(axis=0) ** 2, (scaled**2).sum(axis=0))


def _mean_is_not_one(weights: Array) -> Array:
    """Whether these cannot be likelihood ratios. Uneven ones often fall short of 1 by chance."""
    n, excess = len(weights), weights.mean() - 1
    margin = 8 * spread(weights).stdev / n**0.5 + 0.01
    return (excess > margin) | ((excess < -margin) & (_effective_size(weights) > max(n / 4, 30)))
