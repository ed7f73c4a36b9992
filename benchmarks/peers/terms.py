"""The terms of each problem, shared by the JAX models and by every peer so that all solve the same one."""

import math
from dataclasses import dataclass

import numpy as np

SPOT, RATE, VOL, MATURITY = 100.0, 0.05, 0.2, 1.0
DISCOUNT = math.exp(-RATE * MATURITY)


@dataclass(frozen=True)
class Asian:
    """A call on the mean of the prices at equally spaced dates."""

    strike: float = 100.0
    dates: int = 50

    @property
    def log_step(self) -> tuple[float, float]:
        """The mean and deviation of the log price's change from one date to the next."""
        dt = MATURITY / self.dates
        return (RATE - VOL**2 / 2) * dt, VOL * dt**0.5


@dataclass(frozen=True)
class DigitalAsian:
    """Pays 1 if the mean of the prices at equally spaced dates exceeds the strike."""

    strike: float = 100.0
    dates: int = 50


@dataclass(frozen=True)
class Autocallable:
    """On the worst of some assets that start at 1. It ends with a coupon when a date finds that at 1.

    If it lasts, it pays 1, or the worst asset if that is not above the protection.
    """

    assets: int = 3
    dates: int = 6
    period: float = 0.5
    rate: float = 0.03
    vol: float = 0.25
    rho: float = 0.5
    coupon: float = 0.08
    protection: float = 0.7


@dataclass(frozen=True)
class Barrier:
    """A call that is void if the price has reached the barrier, from either side, on any of the dates."""

    strike: float = 100.0
    barrier: float = 90.0
    dates: int = 50


@dataclass(frozen=True)
class Lookback:
    """Pays the highest price, the spot included, less the last one."""

    dates: int = 2000


@dataclass(frozen=True)
class Basket:
    """A call on the mean of equally correlated assets."""

    strike: float = 100.0
    assets: int = 20
    rho: float = 0.3

    @property
    def spots(self) -> np.ndarray:
        return np.full(self.assets, SPOT)

    @property
    def vols(self) -> np.ndarray:
        return np.linspace(0.15, 0.45, self.assets)

    @property
    def correlation(self) -> np.ndarray:
        return self.rho + (1 - self.rho) * np.eye(self.assets)


@dataclass(frozen=True)
class HestonAsian:
    """An Asian call under Alan Lewis's Heston parameters, by log-Euler steps with full truncation."""

    strike: float = 100.0
    dates: int = 32
    rate: float = 0.01
    dividend: float = 0.02
    v0: float = 0.04
    kappa: float = 4.0
    theta: float = 0.25
    xi: float = 1.0
    rho: float = -0.5


@dataclass(frozen=True)
class Keister:
    """π^(d/2) · E cos(‖Z‖/√2)."""

    dim: int


Terms = Asian | DigitalAsian | Autocallable | Barrier | Lookback | Basket | HestonAsian | Keister
