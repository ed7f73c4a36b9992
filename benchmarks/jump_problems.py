"""Payoffs that jump, as a user would write them, with their true prices and derivatives.

The up-and-out price is by backward recursion. The other values are by conditioning and Sobol points.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr import dist

DISCOUNT = math.exp(-0.05)
_MIXING = np.linalg.cholesky(0.5 + 0.5 * np.eye(3)).astype(np.float32)
WEIGHTS, CHANCES = np.linspace(0.5, 1.5, 10, dtype=np.float32), np.linspace(0.1, 0.6, 10, dtype=np.float32)


class Jumping(NamedTuple):
    f: Callable[..., Array]
    inputs: Any
    args: tuple[Any, ...]
    price: float
    greeks: dict[str, Any]  # the derivative in each argument


def _prices(z: Array, spot: Array, vol: Array) -> Array:
    return spot * jnp.exp(jnp.cumsum((0.05 - vol**2 / 2) / len(z) + vol * z / len(z) ** 0.5))


def digital_asian(z: Array, spot: Array, vol: Array) -> Array:
    return DISCOUNT * (_prices(z, spot, vol).mean() > 100)


def up_and_out(z: Array, spot: Array, vol: Array, barrier: Array) -> Array:
    prices = _prices(z, spot, vol)
    return DISCOUNT * jnp.maximum(prices[-1] - 100, 0) * (prices.max() < barrier)


def autocallable(z: Array, spot: Array, vol: Array) -> Array:
    """On the worst of three assets. It ends with a coupon at the first half year that finds it at 1."""
    worst = (spot * jnp.exp(jnp.cumsum((0.03 - vol**2 / 2) / 2 + vol * (z @ _MIXING.T) / 2**0.5, 0))).min(1)

    def observe(state: tuple[Array, Array], date: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (alive, paid), (level, time) = state, date
        ends = alive * (level >= 1)
        return (alive - ends, paid + ends * (1 + 0.08 * time) * jnp.exp(-0.03 * time)), None

    (alive, paid), _ = lax.scan(observe, (1.0, 0.0), (worst, jnp.arange(1, 7) / 2))
    return paid + alive * math.exp(-0.09) * jnp.where(worst[-1] > 0.7, 1, worst[-1])


def coins(x: Array, chances: Array) -> Array:
    return (x @ WEIGHTS - 3) ** 2


_EXCESS = WEIGHTS @ CHANCES - 3
OPTIONS = {
    "digital Asian": Jumping(
        digital_asian, 50, (100.0, 0.2), 0.5315525, {"delta": 0.03201312, "vega": -0.539279}
    ),
    "up-and-out": Jumping(
        up_and_out,
        50,
        (100.0, 0.2, 130.0),
        3.82188724,
        {"delta": 0.05897, "vega": -25.716, "barrier": 0.24817},
    ),
    "autocallable": Jumping(autocallable, (6, 3), (1.0, 0.25), 0.848525, {"delta": 0.8251, "vega": -1.0256}),
}
COINS = Jumping(
    coins,
    lambda chances: dist.Bernoulli(chances),
    (CHANCES,),
    _EXCESS**2 + WEIGHTS**2 @ (CHANCES * (1 - CHANCES)),
    {"chances": 2 * _EXCESS * WEIGHTS + WEIGHTS**2 * (1 - 2 * CHANCES)},
)
