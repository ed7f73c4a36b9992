"""Paths from standard normals, and the closed forms that serve as their controls."""

import math
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jaxvr._support.arrays import float_dtype, library_settings
from jaxvr._support.checks import check_choice
from jaxvr._support.data import as_floats
from jaxvr._support.labels import aligned
from jaxvr._support.linalg import safe_sqrt
from jaxvr._support.pytree import is_traced
from jaxvr.tracing import continuous, may_kink

__all__ = ["black_scholes", "brownian_path", "gbm_path", "geometric_asian"]

# Stands in for an infinite Greek, which would turn the others into NaN. Its square fits in float32.
_STEEP = 1e15


@library_settings()
@continuous()
def brownian_path(z: ArrayLike, times: ArrayLike) -> Array:
    """Brownian motion at `times`, from standard normals `z` with one step on each entry of the last axis.

    `times` holds increasing dates, or is a single maturity, split into equal steps. The start, 0 at time 0,
    is not included.

    >>> brownian_path([1.0, -2.0, 0.5, 0.5], 1.0).tolist()
    [0.5, -0.5, -0.25, 0.0]
    """
    z = _real("z", z)
    _, steps = _schedule(times, z.shape)
    return jnp.cumsum(z * safe_sqrt(steps), axis=-1)


@library_settings()
@continuous()
def gbm_path(
    z: ArrayLike, spot: ArrayLike, rate: ArrayLike, vol: ArrayLike, times: ArrayLike, dividend: ArrayLike = 0
) -> Array:
    """Geometric Brownian motion, spot · exp((rate − dividend − vol²/2) · t + vol · W_t), at `times`.

    W is `brownian_path(z, times)`, so there is no time-stepping bias. The other parameters are constant in
    time and broadcast with the leading axes of `z`: pass one for each asset where `z` is (assets, steps).
    """
    z = _real("z", z)
    dates, _ = _schedule(times, z.shape)
    spot, rate, vol, dividend = _paired("gbm_path", spot=spot, rate=rate, vol=vol, dividend=dividend)
    spot, vol = _real("spot", spot)[..., None], _non_negative("vol", vol)[..., None]
    growth = (_real("rate", rate) - _real("dividend", dividend))[..., None]
    return spot * jnp.exp((growth - vol**2 / 2) * dates + vol * brownian_path(z, times))


@library_settings()
@continuous()
def black_scholes(
    spot: ArrayLike,
    strike: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    maturity: ArrayLike,
    dividend: ArrayLike = 0,
    kind: Literal["call", "put"] = "call",
) -> Array:
    """The discounted price of a European option. The arguments broadcast.

    At zero `vol` or `maturity` it is the discounted payoff at the forward price, and its Greeks are their
    limits. One whose limit is infinite, such as gamma at the money, comes out enormous.

    >>> round(float(black_scholes(100, 100, 0.05, 0.2, 1)), 3)
    10.451
    """
    spot, strike, rate, vol, maturity, dividend = _paired(
        "black_scholes", spot=spot, strike=strike, rate=rate, vol=vol, maturity=maturity, dividend=dividend
    )
    rate, maturity = _real("rate", rate), _non_negative("maturity", maturity)
    forward = _non_negative("spot", spot) * jnp.exp((rate - _real("dividend", dividend)) * maturity)
    deviation = _non_negative("vol", vol) * _root(maturity)
    return jnp.exp(-rate * maturity) * _black(forward, _real("strike", strike), deviation, kind)


@library_settings()
@continuous()
def geometric_asian(
    spot: ArrayLike,
    strike: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    times: ArrayLike,
    dividend: ArrayLike = 0,
    kind: Literal["call", "put"] = "call",
) -> Array:
    """The discounted price of an option on the geometric mean of the prices at `times`, paid on the last.

    It is the usual control for an option on the arithmetic mean. The other arguments broadcast.

    >>> round(float(geometric_asian(100, 100, 0.06, 0.2, jnp.arange(1, 11) / 10, dividend=0.03)), 3)
    5.343
    """
    shape = as_floats("times", times).shape
    if len(shape) != 1:
        raise ValueError(
            "times must list the fixing dates, since the price depends on their number. For n equal steps, "
            "pass maturity * jnp.arange(1, n + 1) / n."
        )
    dates, steps = _schedule(times, shape)
    spot, strike, rate, vol, dividend = _paired(
        "geometric_asian", spot=spot, strike=strike, rate=rate, vol=vol, dividend=dividend
    )
    rate, vol = _real("rate", rate), _non_negative("vol", vol)
    share = np.arange(len(dates), 0, -1) / len(dates)  # of the fixings that each step moves
    clock = jnp.sum(steps * _real("share", share**2))
    growth = (rate - _real("dividend", dividend) - vol**2 / 2) * dates.mean() + vol**2 * clock / 2
    forward = _non_negative("spot", spot) * jnp.exp(growth)
    return jnp.exp(-rate * dates[-1]) * _black(forward, _real("strike", strike), vol * _root(clock), kind)


def _paired(owner: str, **values: ArrayLike) -> list[ArrayLike]:
    return list(aligned(owner, values)[0].values())


def _black(forward: Array, strike: Array, deviation: Array, kind: str) -> Array:
    """The mean payoff on a lognormal with mean `forward`, whose log has the given deviation."""
    sign = 1 if check_choice("kind", kind, ("call", "put")) == "call" else -1
    certain = (deviation == 0) | (strike <= 0) | (forward == 0)
    spread = jnp.where(certain, 1, deviation)
    d = jnp.log(jnp.where(certain, 1, forward) / jnp.where(certain, 1, strike)) / spread + spread / 2
    price = sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - spread)))
    # At the money, the first terms of the price in the deviation and the moneyness are 0, but have slopes.
    at_the_money = certain & (forward == strike) & (strike > 0)
    gap = jnp.where(at_the_money, forward - strike, 0)
    onset = ((forward + strike) * deviation + _STEEP * gap**2) / math.sqrt(8 * math.pi)
    with may_kink():
        payoff = jnp.maximum(sign * (forward - strike), 0)
    return jnp.where(certain, payoff + jnp.where(at_the_money, onset, 0), price)


def _root(time: Array) -> Array:
    """A square root that is steep at 0, where the true slope is infinite."""
    return _STEEP * jnp.where(time == 0, time, 0) + safe_sqrt(time)


def _schedule(times: ArrayLike, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The dates, and the steps between them, for paths of the given shape."""
    if not shape or shape[-1] == 0:
        raise ValueError(f"A path needs a last axis with at least one step, but the shape is {shape}.")
    count, dates = shape[-1], as_floats("times", times)
    if dates.ndim == 0:
        step = _non_negative("times", dates) / count
        return step * jnp.arange(1, count + 1), step
    if dates.shape != (count,):
        raise ValueError(
            f"times must be a maturity, or one date for each of the {count} steps, but has shape "
            f"{dates.shape}. Leave out the start at time 0."
        )
    # Host dates are differenced before they are rounded to float32.
    steps = jnp.diff(dates, prepend=0) if is_traced(dates) else np.diff(np.asarray(dates), prepend=0)
    return _real("times", dates), _non_negative("The steps between increasing times", steps)


def _real(name: str, value: ArrayLike) -> Array:
    return jnp.asarray(as_floats(name, value), float_dtype())


def _non_negative(name: str, value: ArrayLike) -> Array:
    """Refuse a negative value, or turn it into NaN where it is traced."""
    array = _real(name, value)
    if is_traced(value):
        return jnp.where(array < 0, jnp.nan, array)
    if (np.asarray(value) < 0).any():
        raise ValueError(f"{name} must not be negative, got {np.nanmin(np.asarray(value)):g}.")
    return array
