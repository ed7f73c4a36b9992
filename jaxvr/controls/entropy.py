"""Maximum-entropy weights: w ∝ base·exp(λ·x), with λ the minimiser of the dual log Σ base·exp(λ·x)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import (
    Array,
    finite_or_zero,
    float_dtype,
    library_settings,
    namespace,
    rounded,
    softmax,
    stop_gradient,
)
from jaxvr._support.linalg import diagonal, matmul, safe_divide, safe_sqrt, solve_positive
from jaxvr.controls.whitening import correlation, pseudo_inverse, redundancy_cutoff
from jaxvr.descent import PATIENCE, descend, run, with_optimizer
from jaxvr.results import Status, flag

_MOST_STEPS = 2000
_POLISHING_STEPS = 2  # so that a second derivative is right too
_NEAR = 1e-2  # deviations from the means, within which those steps need no damping
_FEWEST_ROWS = 2**13


class EntropySolution(NamedTuple):
    weights: Array
    multipliers: Array
    residual: Array
    status: Array


class _Samples(NamedTuple):
    """Rows of data whose columns should get a mean of zero."""

    x: Array
    log_base: Array
    varies: Array  # for each column
    units: Array  # a column's deviation, or 1 if it has none

    def weights(self, multipliers: Array) -> Array:
        return softmax(self.log_base + matmul(self.x, multipliers))

    def miss(self, multipliers: Array) -> Array:
        """Return the largest weighted mean, in its column's unit."""
        means = matmul(self.weights(multipliers), self.x)
        return (namespace(means).abs(means) / self.units).max()


def solve_entropy(x: Array, base: Array, optimizer: Any = None) -> EntropySolution:
    """Find the weights nearest to `base`, which sums to 1, under which each column of `x` has mean zero."""
    xp = namespace(x, base)
    log_base = xp.where(base > 0, xp.log(xp.where(base > 0, base, 1)), -xp.inf)
    size = stop_gradient(xp.max(xp.abs(x), axis=0))
    x = safe_divide(x, size[None])

    covariance = stop_gradient(_covariance(x, base))
    deviations = safe_sqrt(diagonal(covariance))
    varies = deviations > 4 * _epsilon()
    samples = _Samples(x, log_base, varies, xp.where(varies, deviations, 1))
    whitener, ridge = _whitener(covariance, varies)
    multipliers, is_unbounded = _minimize_dual(stop_gradient(samples), whitener, ridge, optimizer)
    # The default optimiser ends at the rounding error of JAX's floats, but NumPy's may be finer.
    is_exact = optimizer is None and xp is not np
    multipliers = (_implicit if is_exact else _polished)(samples, multipliers)

    weights = samples.weights(multipliers)
    missed = matmul(weights, x)
    is_met = samples.miss(multipliers) <= max(1e-7, 1000 * _epsilon())
    # No weights can change what is missed across the columns' span: there redundant means disagree.
    spanned = matmul(matmul(covariance, whitener), matmul(missed, whitener))
    is_infeasible = is_unbounded | (xp.max(xp.abs(missed - spanned)) > 0.5 * xp.max(xp.abs(missed)))
    cause = xp.where(is_infeasible, np.int32(Status.INFEASIBLE), np.int32(Status.NOT_CONVERGED))
    is_finite = xp.isfinite(covariance).all()
    status = xp.where(is_finite, cause * ~is_met, flag(Status.NON_FINITE, True))
    return EntropySolution(weights, safe_divide(multipliers, size), missed * size, status)


def _epsilon() -> float:
    return float(np.finfo(float_dtype()).eps)


def _covariance(x: Array, weights: Array) -> Array:
    centred = x - matmul(weights, x)[None]
    return matmul(centred.T * weights[None], centred)


def _whitener(covariance: Array, varies: Array) -> tuple[Array, Array]:
    """Return the matrix that makes the columns uncorrelated, of variance 1, or 0 where they are redundant.

    Also return how much of each such variance may be rounding error.
    """
    xp = namespace(covariance)
    matrix, inverse_deviations = correlation(covariance, varies)
    if len(matrix) == 1:
        return inverse_deviations[None], np.full(1, redundancy_cutoff(matrix), np.float32)
    variances, axes = xp.linalg.eigh(finite_or_zero(matrix))
    rounding = redundancy_cutoff(matrix) * variances[-1]
    is_kept = variances > rounding
    whitener = inverse_deviations[:, None] * axes * safe_divide(is_kept, safe_sqrt(variances))[None]
    return whitener, xp.where(is_kept, rounding / variances, 1)


def _polished(samples: _Samples, multipliers: Array) -> Array:
    """Take Newton steps from near the solution. Their derivative there is the implicit one."""
    xp = namespace(samples, multipliers)
    is_near = samples.miss(multipliers) < _NEAR
    for _ in range(_POLISHING_STEPS):
        weights = samples.weights(multipliers)
        inverse, _ = pseudo_inverse(_covariance(samples.x, weights), samples.varies)
        step = matmul(inverse, matmul(weights, samples.x))
        is_better = samples.miss(multipliers - step) <= samples.miss(multipliers) + 100 * _epsilon()
        multipliers = multipliers - xp.where(is_near & is_better, step, 0)
    return multipliers


@jax.custom_jvp
def _implicit(samples: _Samples, multipliers: Array) -> Array:
    """Return the solution as it is. Only a derivative pays for the Newton steps."""
    return multipliers


_implicit.defjvp(functools.partial(jax.jvp, library_settings()(_polished)))


def _minimize_dual(samples: _Samples, whitener: Array, ridge: Array, optimizer: Any) -> tuple[Array, Array]:
    """Return the multipliers, and whether the dual fell lower than any feasible weights allow."""
    # In whitened coordinates the dual starts with a unit Hessian, whatever the columns' scales.
    white = matmul(whitener.T, samples.x.T)
    log_base = samples.log_base
    if namespace(samples) is np:  # points of no weight fill it to one of a few lengths, to compile seldom
        spare = _padded_length(len(log_base)) - len(log_base)
        white = np.pad(white, ((0, 0), (0, spare)))
        log_base = np.pad(log_base, (0, spare), constant_values=-np.inf)
    data = rounded((white, log_base, ridge))
    multipliers, is_unbounded = run(with_optimizer(_descend_dual, optimizer, *data), *data)
    return matmul(whitener, multipliers), is_unbounded


def _padded_length(count: int) -> int:
    length = _FEWEST_ROWS
    while length < count:
        length *= 4 if length < 16 * _FEWEST_ROWS else 2
    return length


def _descend_dual(optimizer: Any, white: Array, log_base: Array, ridge: Array) -> tuple[Array, Array]:
    def dual(multipliers: Array) -> Array:
        terms, log_unit = _tilted(multipliers, white, log_base)
        return log_unit + jnp.log(terms.sum())

    least = log_base.min(where=log_base > -np.inf, initial=0)
    if optimizer is None:
        optimizer = _damped_newton(white, log_base, ridge)
        tolerance = 10 * _epsilon()
        patience = PATIENCE
    else:
        tolerance = 3 * _epsilon() ** 0.5
        patience = _MOST_STEPS
    start = np.zeros(len(white), white.dtype)
    descent = descend(dual, start, optimizer, _MOST_STEPS, tolerance, floor=least - 1, patience=patience)
    return descent.params, descent.value < least - 1e-3


def _tilted(multipliers: Array, white: Array, log_base: Array) -> tuple[Array, Array]:
    """Return base·exp(λ·x) in units of its largest, and the log of that."""
    logs = log_base + matmul(multipliers, white)
    log_unit = stop_gradient(logs.max())
    return jnp.exp(logs - log_unit), log_unit


def _damped_newton(white: Array, log_base: Array, ridge: Array) -> Any:
    """Return Newton's method for the dual, as an optax optimiser that needs no line search.

    If a whole step raises no log weight by more than r over their mean, then by Bennett's inequality the
    share log(1 + r) / r of it is sure to descend. The `ridge` keeps it from following rounding errors.
    """
    import optax

    def step(gradient: Any, multipliers: Any) -> Array:
        terms, _ = _tilted(multipliers, white, log_base)
        centred = white - gradient[:, None]
        hessian = matmul(centred * (terms / terms.sum()), centred.T)
        whole = -solve_positive(hessian + ridge * np.eye(len(ridge), dtype=np.float32), gradient)
        rise = jnp.max(matmul(whole, centred), where=log_base > -np.inf, initial=_epsilon())
        return whole * jnp.log1p(rise) / rise

    return optax.stateless(step)
