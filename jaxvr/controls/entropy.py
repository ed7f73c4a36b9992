"""Maximum-entropy weights: w ∝ base·exp(λ·x), with λ the minimiser of the dual log Σ base·exp(λ·x)."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace, rounded, softmax, stop_gradient
from jaxvr._support.linalg import matmul, safe_divide, safe_sqrt
from jaxvr.controls.whitening import correlation, pseudo_inverse, redundancy_cutoff
from jaxvr.descent import descend, run, with_optimizer
from jaxvr.results import Status, flag

_MOST_STEPS = 2000
_NEWTON_STEPS = 2
_FEWEST_ROWS = 2**13


class EntropySolution(NamedTuple):
    weights: Array
    multipliers: Array
    residual: Array
    status: Array


def solve_entropy(x: Array, base: Array, optimizer: Any = None) -> EntropySolution:
    """Weights nearest to `base`, which sums to 1, under which each column of `x` has mean zero."""
    xp, epsilon = namespace(x, base), float(np.finfo(float_dtype()).eps)
    log_base = xp.where(base > 0, xp.log(xp.where(base > 0, base, 1)), -xp.inf)
    size = stop_gradient(xp.max(xp.abs(x), axis=0))
    x = safe_divide(x, size[None])
    weigh = lambda multipliers: softmax(log_base + matmul(x, multipliers))

    covariance = stop_gradient(_covariance(x, base))
    deviations = safe_sqrt(xp.diag(covariance))
    varies = deviations > 4 * epsilon
    frozen_x, frozen_log_base = stop_gradient((x, log_base))
    multipliers, least_dual = _minimize_dual(frozen_x, frozen_log_base, covariance, varies, optimizer)
    residual_of = lambda multipliers: xp.max(
        safe_divide(xp.abs(matmul(weigh(multipliers), x)), xp.where(varies, deviations, 1))
    )

    # At the solution a Newton step changes nothing, and its derivative is the implicit one. Two make the
    # second derivative right as well. They also remove the error that a line search cannot see.
    is_near = stop_gradient(residual_of(multipliers)) < 1e-2
    for _ in range(_NEWTON_STEPS):
        weights = weigh(multipliers)
        step = matmul(pseudo_inverse(_covariance(x, weights), varies)[0], matmul(weights, x))
        is_better = stop_gradient(residual_of(multipliers - step) <= residual_of(multipliers) + 100 * epsilon)
        multipliers = multipliers - xp.where(is_near & is_better, step, 0)

    weights = weigh(multipliers)
    is_met = residual_of(multipliers) <= max(1e-7, 1000 * epsilon)
    # Feasible weights keep the dual above the log of the least base weight, and reach every redundant mean.
    is_infeasible = least_dual < xp.min(frozen_log_base, where=base > 0, initial=0) - 1e-3
    missed = matmul(weights, x)
    spanned = matmul(covariance, matmul(pseudo_inverse(covariance, varies)[0], missed))
    is_infeasible |= xp.max(xp.abs(missed - spanned)) > 0.5 * xp.max(xp.abs(missed))
    status = flag(Status.INFEASIBLE, ~is_met & is_infeasible) | flag(
        Status.NOT_CONVERGED, ~is_met & ~is_infeasible
    )
    status = xp.where(
        xp.all(xp.isfinite(x) & xp.isfinite(base)[:, None]), status, flag(Status.NON_FINITE, True)
    )
    return EntropySolution(weights, safe_divide(multipliers, size), missed * size, status)


def _covariance(x: Array, weights: Array) -> Array:
    centred = x - matmul(weights, x)[None]
    return matmul(centred.T * weights[None], centred)


def _minimize_dual(
    x: Array, log_base: Array, covariance: Array, varies: Array, optimizer: Any
) -> tuple[Array, Array]:
    # In whitened coordinates the dual starts with a unit Hessian, whatever the columns' scales.
    xp, (matrix, inverse_deviations) = namespace(x), correlation(covariance, varies)
    variances, axes = xp.linalg.eigh(xp.where(xp.isfinite(matrix), matrix, 0))
    is_kept = variances > redundancy_cutoff(matrix) * variances[-1]
    whitener = inverse_deviations[:, None] * axes * safe_divide(is_kept, safe_sqrt(variances))[None]
    white = matmul(whitener.T, x.T)
    if xp is np:  # points of no weight fill it to one of a few lengths, so that a new one compiles nothing
        spare = _padded_length(len(x)) - len(x)
        white, log_base = (
            np.pad(white, ((0, 0), (0, spare))),
            np.pad(log_base, (0, spare), constant_values=-np.inf),
        )
    data = rounded((white, log_base))
    multipliers, least = run(with_optimizer(_descend_dual, optimizer, *data), *data)
    return matmul(whitener, multipliers), least


def _padded_length(count: int) -> int:
    length = _FEWEST_ROWS
    while length < count:
        length *= 4 if length < 16 * _FEWEST_ROWS else 2
    return length


def _descend_dual(optimizer: Any, white: Array, log_base: Array) -> tuple[Array, Array]:
    dual = lambda multipliers: jax.nn.logsumexp(log_base + matmul(multipliers, white))
    floor = log_base.min(where=log_base > -np.inf, initial=0) - 1
    tolerance = 3 * float(np.finfo(white.dtype).eps) ** 0.5
    return descend(dual, np.zeros(len(white), white.dtype), optimizer, _MOST_STEPS, tolerance, floor)[:2]
