"""The benchmark problems as a user would write them: one draw, in time order, with no hints.

`python -m benchmarks.peers.truths` recomputes the barriers', lookback, Heston and autocallable values.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks import jump_problems
from benchmarks.peers.terms import (
    DISCOUNT,
    MATURITY,
    RATE,
    SPOT,
    VOL,
    Asian,
    Autocallable,
    Barrier,
    Basket,
    DigitalAsian,
    HestonAsian,
    Keister,
    Lookback,
    Terms,
)
from jaxvr import finance


@dataclass(frozen=True)
class Problem:
    """The mean of `f(z, *args)` over standard normals of shape `inputs`. Peers are given the `terms`."""

    name: str
    terms: Terms
    f: Callable[..., Array]
    inputs: int | tuple[int, ...]
    args: tuple[Any, ...]
    truth: float
    source: str
    rtol: float


ASIAN, FAR_ASIAN = Asian(), Asian(strike=140.0)
BASKET, HESTON, BARRIER, LOOKBACK = Basket(), HestonAsian(), Barrier(), Lookback()


def prices(z: Array) -> Array:
    dt = MATURITY / len(z)
    return SPOT * jnp.exp(jnp.cumsum((RATE - VOL**2 / 2) * dt + VOL * dt**0.5 * z))


def asian(z: Array, strike: Array) -> Array:
    return DISCOUNT * jnp.maximum(prices(z).mean() - strike, 0)


def asian_by_helper(z: Array, strike: Array) -> Array:
    return DISCOUNT * jnp.maximum(finance.gbm_path(z, SPOT, RATE, VOL, MATURITY).mean() - strike, 0)


def barrier(z: Array, strike: Array, level: Array) -> Array:
    path = prices(z)
    return DISCOUNT * jnp.maximum(path[-1] - strike, 0) * (path.min() > level)


def lookback(z: Array) -> Array:
    path = prices(z)
    return DISCOUNT * (jnp.maximum(path.max(), SPOT) - path[-1])


def basket(
    z: Array, spots: Array | np.ndarray = BASKET.spots, vols: Array | np.ndarray = BASKET.vols
) -> Array:
    shocks = MATURITY**0.5 * np.linalg.cholesky(BASKET.correlation) @ z
    final = spots * jnp.exp((RATE - vols**2 / 2) * MATURITY + vols * shocks)
    return DISCOUNT * jnp.maximum(final.mean() - BASKET.strike, 0)


def heston_asian(z: Array, strike: Array) -> Array:
    h, dt = HESTON, MATURITY / len(z)

    def step(state: tuple[Array, Array], shocks: Array) -> tuple[tuple[Array, Array], Array]:
        log_growth, variance = state
        positive = jnp.maximum(variance, 0)
        deviation = jnp.sqrt(positive * dt)
        log_growth += (h.rate - h.dividend - positive / 2) * dt + deviation * shocks[0]
        mixed = h.rho * shocks[0] + (1 - h.rho**2) ** 0.5 * shocks[1]
        variance += h.kappa * (h.theta - positive) * dt + h.xi * deviation * mixed
        return (log_growth, variance), SPOT * jnp.exp(log_growth)

    _, path = lax.scan(step, (jnp.zeros(()), jnp.asarray(h.v0)), z)
    return jnp.exp(-h.rate * MATURITY) * jnp.maximum(path.mean() - strike, 0)


def keister(z: Array) -> Array:
    return jnp.pi ** (len(z) / 2) * jnp.cos(jnp.linalg.norm(z) / 2**0.5)


_CONDITIONED = "conditioning and Sobol points, standard error"
_RADIAL = "quadrature over the radius, to the digits shown"


def _jumping(name: str, terms: Terms, source: str, rtol: float) -> Problem:
    f, inputs, args, price, _ = jump_problems.OPTIONS[name]
    return Problem(name.lower().replace(" ", "-"), terms, f, inputs, args, price, source, rtol)


JUMPING = [
    _jumping("digital Asian", DigitalAsian(), f"{_CONDITIONED} 1e-7", 2e-5),
    _jumping("up-and-out", Barrier(barrier=130.0), "backward recursion by quadrature, good to 1e-9", 5e-4),
    _jumping("autocallable", Autocallable(), f"{_CONDITIONED} 4e-6", 2e-4),
]

# Each tolerance is one at which the best peer needs from a third of a second to a few seconds.
# fmt: off
PROBLEMS = {problem.name: problem for problem in [
    Problem("asian-100", ASIAN, asian, ASIAN.dates, (ASIAN.strike,),
            truth=5.857494, source=f"{_CONDITIONED} 4e-7", rtol=1e-5),
    Problem("asian-140", FAR_ASIAN, asian, FAR_ASIAN.dates, (FAR_ASIAN.strike,),
            truth=0.02252271, source=f"{_CONDITIONED} 8e-9", rtol=1e-3),
    Problem("basket", BASKET, basket, BASKET.assets, (),
            truth=9.48839, source=f"{_CONDITIONED} 1e-5", rtol=2e-5),
    Problem("heston-asian", HESTON, heston_asian, (HESTON.dates, 2), (HESTON.strike,),
            truth=8.35160, source="2²⁴ of SciPy's Sobol points, standard error 3e-4", rtol=3e-4),
    Problem("barrier", BARRIER, barrier, BARRIER.dates, (BARRIER.strike, BARRIER.barrier),
            truth=9.181726255, source="backward recursion by quadrature, good to 1e-9", rtol=3e-4),
    Problem("keister-9", Keister(9), keister, 9, (), truth=-71.63323428, source=_RADIAL, rtol=2e-5),
    Problem("keister-25", Keister(25), keister, 25, (), truth=-1356914.098, source=_RADIAL, rtol=5e-5),
    Problem("lookback-2000", LOOKBACK, lookback, LOOKBACK.dates, (),
            truth=13.99544791, source="Spitzer's identity, exact", rtol=2e-3),
    *JUMPING,
]}
# fmt: on

# The basket with its 20 spots and 20 volatilities as arguments, for sensitivities.
BASKET_WITH_ARGS = replace(PROBLEMS["basket"], args=(BASKET.spots, BASKET.vols))
