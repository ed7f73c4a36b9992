"""Elementary pieces that stay accurate, with finite gradients, where the obvious formula does not."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxvr._support.arrays import library_settings
from jaxvr.dist.parameters import real

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def polynomial(x: Array, coefficients: Any) -> Array:
    """Σ coefficients[k] · xᵏ."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def log1mexp(x: Array) -> Array:
    """log(1 − eˣ) for x ≤ 0."""
    near = x > -math.log(2)
    return jnp.where(near, jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(jnp.where(near, -1, x))))


def log1p_square(x: Array, unit: Array) -> Array:
    """log(1 + (x / unit)²), even where the ratio overflows."""
    large = abs(x) > unit
    size = jnp.where(large, abs(x), unit)
    rest = jnp.log1p((jnp.where(large, unit, x) / size) ** 2)
    return jnp.where(large, 2 * (jnp.log(size) - jnp.log(unit)), 0) + rest


def exp_remainder(x: Array) -> Array:
    """eˣ − 1 − x."""
    near = abs(x) < 0.25
    small = jnp.where(near, x, 0)
    series = [1 / math.factorial(k) for k in range(2, 8 if x.dtype == np.float32 else 14)]
    return jnp.where(near, small * small * polynomial(small, series), jnp.expm1(x) - x)


def log_ratio(x: Array, y: Array, far: Array) -> Array:
    """log(x / y), given a value `far` that is accurate unless x is near y."""
    near = abs(x - y) < y / 2
    return jnp.where(near, jnp.log1p(jnp.where(near, x - y, 0) / jnp.where(near, y, 1)), far)


def log_peak(a: Array) -> Array:
    """a·log a − a − log Γ(a), whose terms cancel: Stirling's series at a + 8, stepped back to a."""
    rungs = a[..., None] + real(np.arange(8))
    steps = jnp.sum((rungs + 0.5) * jnp.log1p(1 / rungs) - 1, axis=-1)
    inverse = 1 / (a + 8)
    return jnp.log(a / (2 * math.pi)) / 2 - steps - inverse * polynomial(inverse * inverse, _STIRLING)


def positive_exp(x: Array) -> Array:
    """eˣ, kept from 0 and ∞, where no density is finite."""
    info = jnp.finfo(x.dtype)
    return jnp.exp(jnp.clip(x, math.log(info.tiny) + 1e-3, math.log(info.max) - 1e-3))


def log_at_zero(power: Array, otherwise: Array) -> Array:
    """The limit at 0 of power · log x + otherwise."""
    return jnp.where(power == 0, otherwise, jnp.where(power > 0, -jnp.inf, jnp.inf))


def forward_mode(f: Callable[..., Array]) -> Callable[..., Array]:
    """An elementwise `f` whose derivatives of every order are taken in forward mode.

    Reverse mode then only scales by them, so `f` may hold a `while_loop`, or a NaN in an unused branch.
    """
    wrapped = jax.custom_jvp(library_settings()(f))

    @library_settings()
    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        slopes = partials(f, moving)(*primals)
        return wrapped(*primals), jnp.asarray(sum(slopes[k] * tangents[i] for k, i in enumerate(moving)))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def partials(f: Callable[..., Array], moving: list[int]) -> Callable[..., Array]:
    """The derivatives of an elementwise `f` in the arguments at `moving`, stacked on a new first axis."""

    def stacked(*args: Array) -> Array:
        def nudged(steps: Array) -> Array:
            return f(*(x + steps[moving.index(i)] if i in moving else x for i, x in enumerate(args)))

        return jnp.moveaxis(jax.jacfwd(nudged)(real(np.zeros(len(moving)))), -1, 0)

    return forward_mode(stacked)
