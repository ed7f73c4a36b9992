"""Models with as many steps, factors and outputs as users bring, each with an expert's rotation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxvr

STRIKES = np.array([70, 80, 90, 95, 100, 105, 110, 120, 130], np.float32)
EXPIRIES = np.array([12, 25, 51, 77, 103])
MIXING = np.linalg.cholesky(0.4 + 0.6 * np.eye(10)).astype(np.float32)


class RealProblem(NamedTuple):
    f: Callable[[Array], Array]
    inputs: tuple[int, ...]
    rotation: Callable[[], Array]


def heston_prices(z: Array) -> Array:
    """Return two years of prices, from a row of two shocks for each step."""
    dt = 2 / len(z)

    def step(state: tuple[Array, Array], shocks: Array) -> tuple[tuple[Array, Array], Array]:
        log_price, variance = state
        positive = jnp.maximum(variance, 1e-8)
        deviation = jnp.sqrt(positive * dt)
        log_price += deviation * (-0.7 * shocks[0] + 0.714 * shocks[1]) - positive * dt / 2
        variance += 2 * (0.05 - positive) * dt + 0.4 * deviation * shocks[0]
        return (log_price, variance), log_price

    return 100 * jnp.exp(lax.scan(step, (jnp.zeros(()), jnp.full((), 0.04)), z)[1])


def surface(z: Array) -> Array:
    """Return the payoffs of 45 options, each out of the money."""
    prices = heston_prices(z)[EXPIRIES, None]
    return jnp.maximum(jnp.where(STRIKES >= 100, prices - STRIKES, STRIKES - prices), 0)


def long_asian(z: Array) -> Array:
    return jnp.maximum(heston_prices(z).mean() - 100, 0)


def exposure(z: Array) -> Array:
    """Return the exposure of a swap and a currency forward at 60 dates, from three factors."""

    def step(state: tuple[Array, ...], shocks: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        home, foreign, log_rate = state
        home += 0.1 * (0.03 - home) / 12 + 0.003 * shocks[0]
        foreign += 0.2 * (0.02 - foreign) / 12 + 0.0025 * (0.5 * shocks[0] + 0.866 * shocks[1])
        log_rate += (home - foreign - 0.005) / 12 + 0.029 * shocks[2]
        return (home, foreign, log_rate), (home, foreign, log_rate)

    start = (jnp.full((), 0.03), jnp.full((), 0.02), jnp.zeros(()))
    home, foreign, log_rate = lax.scan(step, start, z)[1]
    left = 5 - np.arange(1, 61) / 12
    forward = jnp.exp(log_rate - foreign * left) - 1.05 * jnp.exp(-home * left)
    return jnp.maximum((home - 0.03) * left + 0.3 * forward, 0)


def basket_path(z: Array) -> Array:
    """Return the payoff of a call on the mean of ten assets over 24 dates."""
    prices = jnp.exp(jnp.cumsum(0.06 * z @ MIXING.T - 0.0018, axis=0))
    return jnp.maximum(prices.mean() - 1, 0)


def inventory(z: Array) -> Array:
    """Return a store's weekly cost of stock and of shortages, over a year."""

    def week(level: Array, shock: Array) -> tuple[Array, Array]:
        level = jnp.minimum(level + 11, 40) - 10 * jnp.exp(0.4 * shock - 0.08)
        return level, jnp.maximum(level, 0) + 9 * jnp.maximum(-level, 0)

    return lax.scan(week, 25.0, z)[1].mean()


def epidemic(z: Array) -> Array:
    """Return the infected share in each of 20 weeks, when the daily contact and recovery rates wander."""

    def day(state: tuple[Array, ...], shocks: Array) -> tuple[tuple[Array, ...], Array]:
        susceptible, infected, log_contact = state
        log_contact = 0.95 * log_contact + 0.05 * shocks[0]
        cases = 0.2 * jnp.exp(log_contact) * susceptible * infected
        recoveries = 0.1 * jnp.exp(0.2 * shocks[1]) * infected
        return (susceptible - cases, infected + cases - recoveries, log_contact), infected

    start = (jnp.full((), 0.999), jnp.full((), 0.001), jnp.zeros(()))
    return lax.scan(day, start, z)[1][6::7]


def building(z: Array) -> Array:
    """Return the peak and the mean square sway of a stiffening frame, shaken by noise."""

    def step(state: tuple[Array, Array], shock: Array) -> tuple[tuple[Array, Array], Array]:
        sway, speed = state
        speed += 0.1 * (-sway - 0.3 * sway**3 - 0.2 * speed) + 0.2 * shock
        sway += 0.1 * speed
        return (sway, speed), sway

    sways = lax.scan(step, (jnp.zeros(()), jnp.zeros(())), z)[1]
    return jnp.stack([abs(sways).max(), (sways**2).mean()])


def aquifer(z: Array) -> Array:
    """Return the flow through each of 16 layers, whose log permeability is a smooth random field."""
    cells = np.arange(16)
    smoothing = np.exp(-((cells[:, None] - cells) ** 2) / 18).astype(np.float32)
    smoothing /= np.linalg.norm(smoothing, axis=1, keepdims=True)
    return 1 / jnp.exp(-smoothing @ z @ smoothing.T).mean(axis=1)


def _for_each_factor(rotation: Callable[[int], Array], steps: int, factors: int) -> Callable[[], Array]:
    return lambda: np.kron(rotation(steps), np.eye(factors))


def _basket_axes() -> Array:
    asset_axes = np.linalg.eigh(MIXING.T @ MIXING)[1][:, ::-1]
    return np.kron(jaxvr.principal_components(24), asset_axes)


def _slow_waves_first() -> Array:
    waves = np.cos(np.pi * np.outer(np.arange(16) + 0.5, np.arange(16)) / 16)
    waves /= np.linalg.norm(waves, axis=0)
    order = np.argsort(np.add.outer(np.arange(16) ** 2, np.arange(16) ** 2).ravel(), kind="stable")
    return np.kron(waves, waves)[:, order]


REAL_PROBLEMS = {
    "surface": RealProblem(surface, (104, 2), _for_each_factor(jaxvr.brownian_bridge, 104, 2)),
    "long Asian": RealProblem(long_asian, (252, 2), _for_each_factor(jaxvr.principal_components, 252, 2)),
    "exposure": RealProblem(exposure, (60, 3), _for_each_factor(jaxvr.brownian_bridge, 60, 3)),
    "basket path": RealProblem(basket_path, (24, 10), _basket_axes),
    "inventory": RealProblem(inventory, (52,), lambda: jaxvr.brownian_bridge(52)),
}
OTHER_FIELDS = {
    "epidemic": RealProblem(epidemic, (140, 2), _for_each_factor(jaxvr.principal_components, 140, 2)),
    "building": RealProblem(building, (200,), lambda: jaxvr.principal_components(200)),
    "aquifer": RealProblem(aquifer, (16, 16), _slow_waves_first),
}
