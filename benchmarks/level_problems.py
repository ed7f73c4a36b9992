"""Time-stepped models, each with its continuous-time truth.

Unless stated, S0 = K = 100, r = 0.05, σ = 0.2 and T = 1.
"""

import math
from collections.abc import Callable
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


PROBLEMS = {
    "Milstein call": Stepped(milstein_call, 1, 10.450584, 0.01),
    "continuous Asian": Stepped(continuous_asian, 2, 5.76309, 0.01),
    "continuous lookback": Stepped(continuous_lookback, 2, 17.216802, 0.05),
    "digital": Stepped(euler_digital, 1, 0.532325, 0.002),
    "Heston call": Stepped(heston_call, (4, 2), 16.0701549170, 0.05),
}
