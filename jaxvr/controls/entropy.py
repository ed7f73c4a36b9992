"""Maximum-entropy weights: w ∝ base·exp(λ·x), with λ the minimiser of the dual log Σ base·exp(λ·x)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxvr._support.descent import descend
from jaxvr._support.linalg import matmul, safe_divide, safe_sqrt
from jaxvr.controls.whitening import correlation, pseudo_inverse, redundancy_cutoff
from jaxvr.results import Status, flag

_MOST_STEPS = 2000
_NEWTON_STEPS = 2


class EntropySolution(NamedTuple):
    weights: Array
    multipliers: Array
    residual: Array
    status: Array


def solve_entropy(x: Array, base: Array, optimizer: Any = None) -> EntropySolution:
    """Weights nearest to `base`, which sums to 1, under which each column of `x` has mean zero."""
    epsilon = float(jnp.finfo(x.dtype).eps)
    log_base = jnp.where(base > 0, jnp.log(jnp.where(base > 0, base, 1)), -jnp.inf)
    size = lax.stop_gradient(jnp.max(jnp.abs(x), axis=0))
    x = safe_divide(x, size[None])
    weigh = lambda multipliers: jax.nn.softmax(log_base + matmul(x, multipliers))

    covariance = lax.stop_gradient(_covariance(x, base))
    deviations = safe_sqrt(jnp.diag(covariance))
    varies = deviations > 4 * epsilon
    frozen_x, frozen_log_base = lax.stop_gradient((x, log_base))
    multipliers, least_dual = _minimize_dual(frozen_x, frozen_log_base, covariance, varies, optimizer)
    residual_of = lambda multipliers: jnp.max(
        safe_divide(jnp.abs(matmul(weigh(multipliers), x)), jnp.where(varies, deviations, 1))
    )

    # At the solution a Newton step changes nothing, and its derivative is the implicit one. Two make the
    # second derivative right as well. They also remove the error that a line search cannot see.
    is_near = lax.stop_gradient(residual_of(multipliers)) < 1e-2
    for _ in range(_NEWTON_STEPS):
        weights = weigh(multipliers)
        step = matmul(pseudo_inverse(_covariance(x, weights), varies)[0], matmul(weights, x))
        is_better = lax.stop_gradient(
            residual_of(multipliers - step) <= residual_of(multipliers) + 100 * epsilon
        )
        multipliers -= jnp.where(is_near & is_better, step, 0)

    weights = weigh(multipliers)
    is_met = residual_of(multipliers) <= max(1e-7, 1000 * epsilon)
    # Feasible weights keep the dual above the log of the least base weight, and reach every redundant mean.
    is_infeasible = least_dual < jnp.min(frozen_log_base, where=base > 0, initial=0) - 1e-3
    missed = matmul(weights, x)
    spanned = matmul(covariance, matmul(pseudo_inverse(covariance, varies)[0], missed))
    is_infeasible |= jnp.max(jnp.abs(missed - spanned)) > 0.5 * jnp.max(jnp.abs(missed))
    status = flag(Status.INFEASIBLE, ~is_met & is_infeasible) | flag(
        Status.NOT_CONVERGED, ~is_met & ~is_infeasible
    )
    status = jnp.where(
        jnp.all(jnp.isfinite(x) & jnp.isfinite(base)[:, None]), status, flag(Status.NON_FINITE, True)
    )
    return EntropySolution(weights, safe_divide(multipliers, size), missed * size, status)


def _covariance(x: Array, weights: Array) -> Array:
    centred = x - matmul(weights, x)[None]
    return matmul(centred.T * weights[None], centred)


def _minimize_dual(
    x: Array, log_base: Array, covariance: Array, varies: Array, optimizer: Any
) -> tuple[Array, Array]:
    # In whitened coordinates the dual starts with a unit Hessian, whatever the columns' scales.
    matrix, inverse_deviations = correlation(covariance, varies)
    variances, axes = jnp.linalg.eigh(jnp.where(jnp.isfinite(matrix), matrix, 0))
    is_kept = variances > redundancy_cutoff(matrix) * variances[-1]
    whitener = inverse_deviations[:, None] * axes * safe_divide(is_kept, safe_sqrt(variances))[None]
    white = matmul(x, whitener)
    dual = lambda multipliers: jax.nn.logsumexp(log_base + matmul(white, multipliers))
    floor = jnp.min(log_base, where=log_base > -jnp.inf, initial=0) - 1
    tolerance = 3 * float(jnp.finfo(x.dtype).eps) ** 0.5
    descent = descend(dual, jnp.zeros_like(variances), optimizer, _MOST_STEPS, tolerance, floor)
    return matmul(whitener, descent.params), descent.value
