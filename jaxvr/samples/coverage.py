"""What the resampling estimators share: the corrections that make an interval cover, and the result."""

import math
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace
from jaxvr._support.checks import check_count, check_fraction
from jaxvr.results import Count, Diagnostics, Estimate, union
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
    """In each column, the replicates that a new one falls below with chances `shares[0]` and `shares[1]`.

    The r-th of B has chance r / (B + 1). Each end then moves half way to the next distinct replicate,
    which is the continuity correction for a count, and next to nothing otherwise.
    """
    xp, last = namespace(replicates, shares), len(replicates) - 1
    ordered = xp.sort(replicates, axis=0)
    at = lambda ranks: xp.take_along_axis(ordered, xp.clip(ranks, 0, last)[None], axis=0)[0]
    ranks = xp.broadcast_to(xp.round(shares * (last + 2) - 1).astype(np.int32), (2, ordered.shape[1]))
    low, high = at(ranks[0]), at(ranks[1])
    below, above = at((ordered < low).sum(axis=0) - 1), at((ordered <= high).sum(axis=0))
    return low + (below - low) / 2, high + (above - high) / 2


def rounding(value: Array) -> Array:
    """The error that a few roundings leave in `value`."""
    return 4 * float(np.finfo(float_dtype()).eps) * namespace(value).abs(value)


def as_estimate(
    value: Any,
    stderr: Any,
    low: Any,
    high: Any,
    flags: Any,
    diagnostics: Diagnostics,
    n: int,
    level: float,
) -> Estimate:
    """An `Estimate` from `n` stored samples. Its interval holds the value and its rounding error."""
    xp = namespace(value)
    return Estimate(
        value=value,
        stderr=stderr,
        low=jax.tree.map(lambda v, end: xp.minimum(end, v - rounding(v)), value, low),
        high=jax.tree.map(lambda v, end: xp.maximum(end, v + rounding(v)), value, high),
        variance_ratio=jax.tree.map(xp.ones_like, value),
        status=union(xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(flags)])),
        output_status=flags,
        diagnostics=diagnostics,
        _calls=Count.of(n),
        level=level,
    )
