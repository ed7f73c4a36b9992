"""Time-stepped models, each with its continuous-time truth.

Unless stated, S0 = K = 100, r = 0.05, σ = 0.2 and T = 1.
"""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

RATE, SIGMA = 0.05, 0.2
DISCOUNT = math.exp(-RATE)


class Stepped(NamedTuple):
    model: Callable[..., Any]
    inputs: Any
    truth: float
    atol: float


def _growths(z, milstein):
    dt = 1 / len(z)
    return 1 + RATE * dt + SIGMA * dt**0.5 * z + milstein * SIGMA**2 * dt * (z * z - 1) / 2


def milstein_call(z, strike=100.0):
    return DISCOUNT * jnp.maximum(100 * _growths(z, True).prod() - strike, 0)


def continuous_asian(z):
    prices = 100 * jnp.cumprod(_growths(z, True))
    return DISCOUNT * jnp.maximum((prices.sum() + (100 - prices[-1]) / 2) / len(z) - 100, 0)


def continuous_lookback(z):
    prices = 100 * jnp.cumprod(_growths(z, True))
    return DISCOUNT * (prices[-1] - jnp.minimum(prices.min(), 100))


def euler_digital(z):
    return DISCOUNT * (_growths(z, False).prod() > 1)


def heston_call(z):
    """By Euler's steps with full truncation. The parameters and price are Alan Lewis's."""
    dt = 1 / len(z)

    def step(state, shocks):
        log_price, variance = state
        root = jnp.sqrt(jnp.maximum(variance, 0) * dt)
        log_price += -0.01 * dt - root**2 / 2 + root * (-0.5 * shocks[1] + 0.75**0.5 * shocks[0])
        return (log_price, variance + 4 * (0.25 * dt - root**2) + root * shocks[1]), None

    return math.exp(-0.01) * jnp.maximum(100 * jnp.exp(lax.scan(step, (0.0, 0.04), z)[0][0]) - 100, 0)


def euler_barrier(z, barrier):
    """The call, void once the price has fallen to the barrier at any step."""
    prices = 100 * jnp.cumprod(_growths(z, False))
    return DISCOUNT * jnp.maximum(prices[-1] - 100, 0) * (prices.min() > barrier)


def square_root_bond(z):
    """exp(−∫r) over 3 years, dr = 0.3(0.04 − r)dt + 0.4√r dW from 0.03, by Euler's steps floored at 0."""
    dt = 3 / len(z)

    def step(rate, shock):
        return jnp.maximum(rate + 0.3 * (0.04 - rate) * dt + 0.4 * jnp.sqrt(rate * dt) * shock, 0), rate

    return jnp.exp(-dt * lax.scan(step, 0.03, z)[1].sum())


def _call_price(spot: float) -> float:
    low = (math.log(spot / 100) + RATE) / SIGMA - SIGMA / 2
    return spot * NormalDist().cdf(low + SIGMA) - 100 * DISCOUNT * NormalDist().cdf(low)


def _barrier(barrier: float, steps: int, atol: float) -> Stepped:
    """The truth is by the method of images."""
    image = (barrier / 100) ** (2 * RATE / SIGMA**2 - 1) * _call_price(barrier**2 / 100)
    return Stepped(functools.partial(euler_barrier, barrier=barrier), steps, _call_price(100) - image, atol)


def _bond(steps: int, atol: float) -> Stepped:
    """The truth is Cox, Ingersoll and Ross's formula."""
    root = math.sqrt(0.3**2 + 2 * 0.4**2)
    below = (root + 0.3) * math.expm1(3 * root) + 2 * root
    level = (2 * root * math.exp(1.5 * (0.3 + root)) / below) ** (2 * 0.3 * 0.04 / 0.4**2)
    return Stepped(square_root_bond, steps, level * math.exp(-0.06 * math.expm1(3 * root) / below), atol)


PROBLEMS = {
    "Milstein call": Stepped(milstein_call, 1, 10.450584, 0.01),
    "continuous Asian": Stepped(continuous_asian, 2, 5.76309, 0.01),
    "continuous lookback": Stepped(continuous_lookback, 2, 17.216802, 0.05),
    "digital": Stepped(euler_digital, 1, 0.532325, 0.002),
    "Heston call": Stepped(heston_call, (4, 2), 16.0701549170, 0.05),
}

# The means of these change sign and grow before they fall, and then fall slowly.
SLOW_PROBLEMS = {
    "barrier at 85": _barrier(85, 1, 0.2),
    "barrier at 85, from 4 steps": _barrier(85, 4, 0.4),
    "barrier at 80": _barrier(80, 1, 0.05),
    "barrier at 95": _barrier(95, 2, 2.0),
    "square-root bond, from 1 step": _bond(1, 0.012),
    "square-root bond": _bond(4, 0.003),
}
