"""What the resampling estimators share: the corrections that make an interval cover, and the result."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxvr._support.checks import check_count, check_fraction
from jaxvr.results import Count, Diagnostics, Estimate
from jaxvr.results.intervals import normal_quantile, t_quantile

# Resampled numbers in memory at once: few enough to stay in a core's cache.
BLOCK = 2**17


def check_resampling(resamples: Any, level: Any) -> tuple[int, float]:
    level = check_fraction("level", level)
    resamples = check_count("resamples", resamples, least=2, most=2**31 - 1)
    if resamples < (least := math.ceil(2 / (1 - level) - 1e-6)):
        raise ValueError(
            f"resamples must be at least {least:,} for one to fall beyond each end of a "
            f"{100 * level:g}% interval, got {resamples:,}."
        )
    return resamples, level


def student_stretch(level: float, dof: Array) -> Array:
    """Student's quantile over the normal one."""
    return t_quantile(level, dof) / normal_quantile(level)


def quantiles(replicates: Array, shares: Array) -> tuple[Array, Array]:
    """The replicates that a new one falls below with chances `shares[0]` and `shares[1]`.

    The r-th of B has chance r / (B + 1). Each end then moves half way to the next distinct replicate,
    which is the continuity correction for a count, and next to nothing otherwise.
    """
    ranks = shares * (len(replicates) + 1) - 1
    ordered = jnp.sort(replicates)
    low, high = ordered[jnp.clip(jnp.round(ranks).astype(int), 0, len(ordered) - 1)]
    below = ordered[jnp.maximum((ordered < low).sum() - 1, 0)]
    above = ordered[jnp.minimum((ordered <= high).sum(), len(ordered) - 1)]
    return low + (below - low) / 2, high + (above - high) / 2


def rounding(value: Array) -> Array:
    """The error that a few roundings leave in `value`."""
    return 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)


def as_estimate(
    value: Any,
    stderr: Any,
    low: Any,
    high: Any,
    status: Array,
    diagnostics: Diagnostics,
    n: int,
    level: float,
) -> Estimate:
    """An `Estimate` from `n` stored samples. Its interval holds the value and its rounding error."""
    return Estimate(
        value=value,
        stderr=stderr,
        low=jax.tree.map(lambda v, end: jnp.minimum(end, v - rounding(v)), value, low),
        high=jax.tree.map(lambda v, end: jnp.maximum(end, v + rounding(v)), value, high),
        variance_ratio=jax.tree.map(jnp.ones_like, value),
        status=status,
        diagnostics=diagnostics,
        _calls=Count.of(n),
        level=level,
    )
