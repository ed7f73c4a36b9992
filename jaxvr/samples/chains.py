"""The error of a mean over Markov chains, by the split chains of Vehtari et al. (2021)."""

import math
from typing import Any

import numpy as np
from jax import lax

from jaxvr._support.arrays import Array, namespace, stop_gradient
from jaxvr._support.checks import check_count
from jaxvr._support.data import as_local
from jaxvr._support.linalg import safe_divide, safe_sqrt
from jaxvr._support.pytree import replace
from jaxvr.results import Estimate, Status, flag, union
from jaxvr.results.errors import Errors
from jaxvr.results.intervals import LEAST_HITS, skewed_reach, skewness_of, t_quantile
from jaxvr.samples.blocks import in_blocks
from jaxvr.samples.coverage import rounding
from jaxvr.samples.serial import deinterleaved, lagged_products
from jaxvr.samples.spread import deviations, magnitude

_LEAST_STEPS = 8  # each half of a chain then has two pairs of lags
_LEAST_EFFECTIVE = 20  # as for the bootstrap's independent samples
_RARE_SHARE = 0.05
_BATCHES = 20  # few, so that each is far longer than the chain's memory
# R̂ above Gelman and Rubin's limit is flagged. Above that of Vehtari et al., it is flagged only where chance
# is ruled out, by this many standard deviations, since short chains that agree often exceed it.
_LOOSE_R_HAT, _STRICT_R_HAT, _DISAGREEMENT_Z = 1.1, 1.01, 4.5
_MISMATCH_LEVEL = 1 - 1e-6  # as for independent rows


def end_to_end(name: str, data: Any, chains: Any) -> Any:
    """With one chain after another, if its first axis counts chains: no chain has a single step."""
    if chains is None or not hasattr(data, "__len__") or getattr(data, "ndim", 1) == 0:
        return data
    if len(data) != check_count("chains", chains) or (array := as_local(name, data)).ndim < 2:
        return data
    return array.reshape(-1, *array.shape[2:])


def check_chains(chains: Any, n: int) -> int | None:
    if chains is None:
        return None
    chains = check_count("chains", chains)
    if n % chains or n < _LEAST_STEPS * chains:
        raise ValueError(
            f"{n:,} rows are not {chains:,} chains of one length, with at least {_LEAST_STEPS} steps each. "
            "Give them the shape (chain, draw, ...), or put them end to end along the first axis."
        )
    return chains


def over_chains(
    result: Estimate, influences: Array, x: Array | None, chains: int, weighted: bool
) -> Estimate:
    """`result`, which took its rows to be independent, with the error that they have as chains.

    Each output's error is the mean of its column of `influences`. `x` holds any controls.
    """
    xp, n, shape = namespace(influences), len(influences), result.value.shape
    unit = magnitude(influences)
    scaled = stop_gradient(influences / unit)
    ess, dof, disagree = (part.reshape(shape) for part in _mixing(scaled, chains))
    disagree |= _mixing(xp.abs(scaled), chains)[2].reshape(shape)  # chains can differ in spread alone
    stderr = result.stderr * xp.sqrt(n / ess)

    sums = in_blocks(scaled, -(-n // _BATCHES)).sum(axis=1) / n
    below, above = skewed_reach(t_quantile(result.level, dof), skewness_of(sums).reshape(shape))
    varies, floor = (scaled != 0).any(axis=0).reshape(shape), rounding(result.value)
    low = xp.where(varies, result.value - xp.maximum(below * stderr, floor), result.low)
    high = xp.where(varies, result.value + xp.maximum(above * stderr, floor), result.high)
    # Short batches understate the variance. One factor for all outputs keeps their correlations.
    missed = safe_divide(((varies * stderr).ravel() / unit) ** 2, (sums**2).sum(axis=0)).sum()
    factor = safe_sqrt(xp.maximum(safe_divide(missed, varies.sum()), len(sums) / (len(sums) - 1)))
    errors = Errors(sums * factor * unit, xp.minimum(dof.min(), len(sums) - 1), floor.ravel())

    flags, fit = result.output_status, result.diagnostics.controls
    if x is not None and fit is not None:
        x_ess, x_dof, _ = _mixing(stop_gradient(x), chains)
        fit = replace(fit, z_scores=fit.z_scores * xp.sqrt(x_ess / n))
        is_plausible = (xp.abs(fit.z_scores) <= t_quantile(_MISMATCH_LEVEL, x_dof)).all()
        flags = flags & ~flag(Status.CONTROL_MISMATCH, is_plausible)
    flags = flags | flag(Status.CHAINS_DISAGREE, disagree)
    # For a rare value this is the share of rows that have it, and for a normal sample it is 0.16.
    share = safe_divide(xp.abs(scaled).mean(axis=0) ** 2, 4 * (scaled**2).mean(axis=0), 1).reshape(shape)
    is_sparse = (share < _RARE_SHARE) & (share * ess < LEAST_HITS)
    flags |= flag(Status.FEW_HITS, ~disagree & (is_sparse | (ess < min(_LEAST_EFFECTIVE, n))))
    effective = ess * result.diagnostics.ess / n if weighted else ess
    return replace(
        result,
        stderr=stderr,
        low=low,
        high=high,
        variance_ratio=result.variance_ratio * ess / n,
        status=union(flags.ravel()),
        output_status=flags,
        diagnostics=replace(result.diagnostics, ess=effective, dof=dof, controls=fit),
        _record=errors,
    )


def _mixing(rows: Array, chains: int) -> tuple[Array, Array, Array]:
    """Each column's effective size, the degrees of freedom of its error, and whether its chains disagree."""
    xp, centred = namespace(rows), deviations(rows)
    whole = deinterleaved(centred / magnitude(centred), chains).reshape(chains, -1, rows.shape[1])
    steps, count = whole.shape[1] // 2, 2 * chains
    halves = xp.concatenate([whole[:, :steps], whole[:, -steps:]]).swapaxes(0, 1)  # (step, half, column)
    means = halves.mean(axis=0)
    covariances = lagged_products(halves - means).mean(axis=1) / steps
    within, between = covariances[0] * steps / (steps - 1), means.var(axis=0, ddof=1)
    total, size = covariances[0] + between, steps * count

    time, lags = _correlation_time(1 - safe_divide(within - covariances, total, 1))
    ess = xp.where(total > 0, size / xp.maximum(time, 1 / math.log10(size)), len(rows))
    # A sum of the correlations out to lag L has relative variance 2 (2L + 1) / size (Madras and Sokal, 1988).
    dof = xp.maximum(size / (2 * lags + 1), count - 1)

    own_time = xp.maximum(_correlation_time(safe_divide(covariances, covariances[0]))[0], 1)
    # Chance makes the variance between halves a multiple of χ², whose cube root is nearly normal.
    noise = 2 / (9 * (count - 1))
    by_chance = within * own_time / steps * (1 - noise + _DISAGREEMENT_Z * noise**0.5) ** 3
    is_clear = (total > _STRICT_R_HAT**2 * within) & (between > by_chance)
    return ess, dof, is_clear | (total > _LOOSE_R_HAT**2 * within)


def _correlation_time(correlations: Array) -> tuple[Array, Array]:
    """1 + 2 Σ ρₖ by Geyer's (1992) initial monotone sequence, and the number of lags in that sum."""
    xp, count = namespace(correlations), len(correlations) // 2
    evens = xp.concatenate([xp.ones_like(correlations[:1]), correlations[2 : 2 * count : 2]])
    pairs = evens + correlations[1 : 2 * count : 2]
    falling = xp.maximum(np.minimum.accumulate(pairs) if xp is np else lax.cummin(pairs), 0)
    used = (falling > 0).sum(axis=0)
    # The next even lag steadies the sum for a chain that alternates.
    extra = xp.where(np.arange(count)[:, None] == used, xp.maximum(evens, 0), 0).sum(axis=0)
    return 2 * falling.sum(axis=0) - 1 + extra, 2 * used
