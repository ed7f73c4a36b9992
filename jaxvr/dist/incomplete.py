"""The incomplete gamma and beta functions and their inverses, differentiable in every argument.

JAX's own lose the far tails, fail for large parameters in float32, and lack some derivatives.

All of them work on a coordinate s that is 0 at the mean: log(x / a) for a gamma variable x, and
log(x / (1 − x)) − log(a / b) for a beta variable. The density of s is log-concave, neither end of the support
rounds away, and the large terms of large parameters cancel on paper. `params` is (a,) or (a, b).
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import ndtri

from jaxvr._support.arrays import library_settings
from jaxvr.dist.special import exp_remainder, forward_mode, log1mexp, log_peak, log_ratio, partials

_MAX_TERMS = 200_000  # about 10 · a^(1/3) are needed at the mean
_MAX_STEPS = 50
NEARLY_NORMAL = 1e12
"""A variance at which the terms are about to run out. A normal with a term for skew then does as well."""


def gamma_coordinate(x: Array, a: Array) -> Array:
    return log_ratio(x, a, jnp.log(x) - jnp.log(a))


def beta_coordinate(x: Array, a: Array, b: Array) -> Array:
    return log_ratio(x * b, (1 - x) * a, jnp.log(x) - jnp.log1p(-x) - jnp.log(a / b))


@jax.jit
def log_density(s: Array, *params: Array) -> Array:
    """The log density of s."""
    return _log_top(*params) - _drop(s, *params)[0]


@jax.jit
@forward_mode
def log_tail(s: Array, upper: Array, *params: Array) -> Array:
    """The log of the probability above s where `upper` holds, and below it elsewhere."""
    return _tail(s, upper, _log_top(*params), *params)[0]


@jax.custom_jvp
@library_settings()
def quantile(log_p: Array, upper: Array, *params: Array) -> Array:
    """The inverse of `log_tail`, for probabilities up to ½."""
    return _solve(log_p, upper, *params)


@library_settings()
def _quantile_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    log_p, upper, *params = primals
    s = quantile(*primals)
    change = 0 if isinstance(tangents[0], SymbolicZero) else tangents[0]
    if moving := [i for i in range(2, len(primals)) if not isinstance(tangents[i], SymbolicZero)]:
        slopes = partials(log_tail, moving)(s, upper, *params)
        change -= sum(slopes[k] * tangents[i] for k, i in enumerate(moving))
    return s, change * (jnp.where(upper, -1, 1) * jnp.exp(log_p - log_density(s, *params)))


quantile.defjvp(_quantile_jvp, symbolic_zeros=True)


def _log_top(a: Array, b: Array | None = None) -> Array:
    """The log density at s = 0."""
    if b is None:
        return log_peak(a)
    peaks = log_peak(jnp.stack(jnp.broadcast_arrays(a, b, a + b)))
    return peaks[0] + peaks[1] - peaks[2]


def _drop(s: Array, a: Array, b: Array | None = None) -> tuple[Array, Array, Array, Array]:
    """How far the log density lies below its top; its slope; and the variable x, and 1 − x."""
    if b is None:
        s = jnp.minimum(s, math.log(jnp.finfo(s.dtype).max) - 4 - jnp.log(jnp.maximum(a, 1)))
        x = a * jnp.exp(s)
        return a * exp_remainder(s), -a * jnp.expm1(s), x, 1 - x
    mean, rest = a / (a + b), b / (a + b)
    u, v = -_log_mixture(-s, rest, mean), -_log_mixture(s, mean, rest)  # logs of x and 1 − x over their means
    slope = jnp.where(s < 0, -a * jnp.expm1(u), b * jnp.expm1(v))
    return a * exp_remainder(u) + b * exp_remainder(v), slope, mean * jnp.exp(u), rest * jnp.exp(v)


def _log_mixture(s: Array, weight: Array, rest: Array) -> Array:
    """log(weight · eˢ + rest), where the weights sum to 1."""
    excess = weight * jnp.expm1(jnp.minimum(s, 60))
    near = (abs(excess) < 0.5) & (s < 60)
    far = jnp.logaddexp(jnp.log(weight) + s, jnp.log(rest))
    return jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), far)


def _tail(s: Array, upper: Array, top: Array, a: Array, b: Array | None = None) -> tuple[Array, Array, Array]:
    """The log tail probability, the density over that probability, and the slope of the log density.

    The tail that lies away from the mean is the density over a continued fraction. Writing its terms with
    the slope (DiDonato and Morris, 1992) keeps them from cancelling.
    """
    drop, slope, x, y = _drop(s, a, b)
    if b is None:
        above = slope < -1

        def terms(m: Array) -> tuple[Array, Array, Array]:
            share = x / (a + (2 * m - 1))
            gap, factor = jnp.where(above, a - m, 1), jnp.where(above, 1, (a + (m - 1)) * share * share)
            below = m * (1 + share) + (a + m) / (a + (2 * m + 1)) * (slope + (2 * m + 1))
            return gap, m * factor, jnp.where(above, 2 * m + 1 - slope, below)

        first = jnp.where(above, 1 - slope, a / (a + 1) * (1 + slope))
    else:
        above = slope < x - y
        p, q = jnp.where(above, b, a), jnp.where(above, a, b)
        w, lead = jnp.where(above, y, x), jnp.where(above, 1 - slope, 1 + slope)

        def terms(m: Array) -> tuple[Array, Array, Array]:
            share = w / (p + (2 * m - 1))
            factor = m * ((p + (m - 1)) * share) * ((p + q + (m - 1)) * share)
            return (
                q - m,
                factor,
                m * (1 + (q - m) * share) + (p + m) / (p + (2 * m + 1)) * (lead + m * (2 - w)),
            )

        first = p / (p + 1) * lead
    fraction = _continued_fraction(jnp.where(a > 0, first, jnp.nan), terms)
    outer = jnp.minimum(top - drop - jnp.log(fraction), -jnp.finfo(s.dtype).tiny)
    value = jnp.where(above == upper, outer, log1mexp(outer))
    return value, jnp.where(above == upper, fraction, jnp.exp(top - drop - value)), slope


def _continued_fraction(first: Array, terms: Callable[[Array], tuple[Array, Array, Array]]) -> Array:
    """first + a₁ / (b₁ + a₂ / (b₂ + …)) by Steed's method, where `terms(m)` is (gap, aₘ / gap, bₘ).

    At a whole parameter a gap is 0 and the fraction ends, but its derivative does not. So the test of
    convergence runs on a bound that takes every gap to be at least 1.
    """
    eps = jnp.finfo(first.dtype).eps

    def unfinished(state: Any) -> Array:
        m, total, _, _, bound = state
        return (m == 1) | (jnp.any(bound > eps / 4 * total) & (m < _MAX_TERMS))

    def extend(state: Any) -> Any:
        m, total, last, change, bound = state
        gap, factor, denominator = terms(m)
        ratio = 1 / (denominator + gap * factor * jnp.where(m == 1, 0, last))
        shrink = factor * ratio * last
        change, bound = -change * gap * shrink, bound * jnp.maximum(abs(gap), 1) * abs(shrink)
        return m + 1, total + change, ratio, change, lax.stop_gradient(bound)

    ones = jnp.ones_like(first)
    return lax.while_loop(unfinished, extend, (jnp.ones((), first.dtype), first, ones, -ones, ones))[1]


@jax.jit
def _solve(log_p: Array, upper: Array, *params: Array) -> Array:
    """Halley's method on the log tail probability, kept inside a bracket."""
    top, sign = _log_top(*params), jnp.where(upper, -1, 1)
    tolerance = float(jnp.finfo(log_p.dtype).eps) ** (1 / 3) / 2  # the last step cubes the error

    def improve(state: Any) -> Any:
        count, s, low, high, active = state
        value, hazard, slope = _tail(s, upper, top, *params)
        excess = sign * (value - log_p)
        low, high = jnp.where(excess < 0, s, low), jnp.where(excess > 0, s, high)
        newton = -excess / hazard
        step = newton / jnp.clip(1 + newton * (slope - sign * hazard) / 2, 0.25, 4)
        close = (abs(excess) < tolerance) & (abs(step) < tolerance * jnp.maximum(1, abs(s) / 64))
        moved = jnp.where(close | ((s + step > low) & (s + step < high)), s + step, low / 2 + high / 2)
        moved = jnp.where(jnp.isnan(excess), jnp.nan, moved)
        return count + 1, jnp.where(active, moved, s), low, high, active & ~close & (abs(moved - s) > 0)

    start = jnp.broadcast_arrays(*_first_guess(log_p, upper, top, *params))
    state: Any = (0, *start, jnp.ones(start[0].shape, bool))
    return lax.while_loop(lambda state: jnp.any(state[4]) & (state[0] < _MAX_STEPS), improve, state)[1]


def _first_guess(
    log_p: Array, upper: Array, top: Array, a: Array, b: Array | None = None
) -> tuple[Array, Array, Array]:
    """A guess at the quantile, and a bracket around it."""
    p = jnp.exp(log_p)
    log_below, log_above = jnp.where(upper, jnp.log1p(-p), log_p), jnp.where(upper, log_p, jnp.log1p(-p))
    # The log density lies under its asymptotes, so their quantiles are bounds, and tight far out.
    if b is None:
        low = (log_below + jnp.log(a) - top) / a - 1
        high = jnp.log1p(jnp.sqrt(-2 * log_above / a) - log_above / a)
        low_is_tight, high_is_tight = low + jnp.log(a / (a + 1)) < -1.5, jnp.asarray(False)
    else:
        low = (log_below + jnp.log(a) - top - (a + b) * jnp.log1p(a / b)) / a
        high = -(log_above + jnp.log(b) - top - (a + b) * jnp.log1p(b / a)) / b
        low_is_tight = low + jnp.log(a / b * (a + b) / (a + 1)) < -1.5
        high_is_tight = -high + jnp.log(b / a * (a + b) / (b + 1)) < -1.5
    # Elsewhere the cube root of a gamma variable is nearly normal (Wilson and Hilferty; Paulson).
    z = jnp.where(upper, -1, 1) * ndtri(jnp.maximum(p, jnp.finfo(p.dtype).tiny))
    u, v = 1 / (9 * a), 0 if b is None else 1 / (9 * b)
    spread = jnp.sqrt(u * (1 - v) ** 2 + v * (1 - u) ** 2 - u * v * z * z)
    guess = 3 * jnp.log1p((z * spread + (v - u) * (1 - v) + v * z * z) / ((1 - v) ** 2 - v * z * z))
    guess = jnp.where(jnp.isfinite(guess), jnp.clip(guess, low, high), jnp.where(upper, high, low))
    guess = jnp.where(low_is_tight, low, jnp.where(high_is_tight, high, guess))
    return guess, low - 0.01 * (1 + abs(low)), high + 0.01 * (1 + abs(high))  # room for rounding
