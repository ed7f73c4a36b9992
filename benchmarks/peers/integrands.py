"""Each problem in vectorised NumPy, with the path construction and control that an expert would pick."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr

from benchmarks.peers.paths import Rows, bridge_path, grid, principal_factor, principal_path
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

CHUNK_NUMBERS = 2**16  # normals handled at once: few enough to stay in cache


@dataclass(frozen=True)
class Integrand:
    """`evaluate` maps rows of normals to the payoff, stacked on its control if any. Controls have mean 0."""

    dim: int
    evaluate: Rows

    @property
    def has_control(self) -> bool:
        return len(self.evaluate(np.zeros((1, self.dim)))) > 1

    @property
    def chunk(self) -> int:
        """Draws handled at once: a power of two, as Sobol points need, and enough to hide call overhead."""
        return max(64, 2 ** round(np.log2(CHUNK_NUMBERS / self.dim)))


@cache  # peers set up once, as jaxvr compiles once
def integrand(terms: Terms) -> Integrand:
    """Payoffs on an extreme do better with the bridge, and the others with principal components."""
    match terms:
        case Asian():
            times = grid(terms.dates)
            covariance = VOL**2 * np.minimum.outer(times, times)
            return _call_on_mean(terms.strike, times, covariance, principal_path(terms.dates, VOL))
        case DigitalAsian():
            return _digital_asian(terms)
        case Autocallable():
            return _autocallable(terms)
        case Basket():
            covariance = MATURITY * terms.correlation * np.outer(terms.vols, terms.vols)
            factor = principal_factor(covariance)
            return _call_on_mean(terms.strike, MATURITY, covariance, lambda z: z @ factor)
        case Barrier():
            return _barrier(terms)
        case Lookback():
            return _lookback(terms)
        case HestonAsian():
            return _heston(terms)
        case Keister(dim):
            scale = np.pi ** (dim / 2)
            return Integrand(dim, lambda z: scale * np.cos(np.sqrt(np.einsum("ij,ij->i", z, z) / 2))[None])


def _call(log_growth: np.ndarray, strike: float) -> np.ndarray:
    return np.maximum(SPOT * np.exp(log_growth) - strike, 0)


def _mean_of_call(mean: float, variance: float, strike: float) -> float:
    """The mean of `_call` on a normal."""
    deviation = np.sqrt(variance)
    d = (np.log(SPOT / strike) + mean) / deviation
    return SPOT * np.exp(mean + variance / 2) * ndtr(d + deviation) - strike * ndtr(d)


def _log_growth(dates: int) -> Rows:
    noise, drift = bridge_path(dates, VOL), (RATE - VOL**2 / 2) * grid(dates)

    def build(z: np.ndarray) -> np.ndarray:
        x = noise(z)
        x += drift
        return x

    return build


def _call_on_mean(strike: float, times: np.ndarray | float, covariance: np.ndarray, noise: Rows) -> Integrand:
    """A call on the mean of lognormals. Its control is the call on their geometric mean.

    Far out of the money, the first normal is shifted to the mode of the payoff times its density.
    """
    dim, drift = len(covariance), RATE * times - np.diag(covariance) / 2
    geometric_mean = _mean_of_call(drift.mean(), covariance.mean(), strike)
    equal, weights = np.full(dim, 1 / dim), SPOT * np.exp(drift) / dim

    tries = np.linspace(-6, 6, 1201)
    payoffs = np.maximum(np.exp(noise(np.outer(tries, np.eye(dim)[0]))) @ weights - strike, 0)
    shift = tries[np.argmax(payoffs * np.exp(-(tries**2) / 2))] * (strike > 1.2 * SPOT)

    def evaluate(z: np.ndarray) -> np.ndarray:
        ratios = np.exp(-shift * (z[:, 0] + shift / 2)) if shift else 1
        z[:, 0] += shift
        x = noise(z)
        control = ratios * _call(x @ equal + drift.mean(), strike) - geometric_mean
        return DISCOUNT * np.stack([ratios * np.maximum(np.exp(x, out=x) @ weights - strike, 0), control])

    return Integrand(dim, evaluate)


def _digital_asian(terms: DigitalAsian) -> Integrand:
    noise = principal_path(terms.dates, VOL)
    weights = SPOT * np.exp((RATE - VOL**2 / 2) * grid(terms.dates)) / terms.dates
    return Integrand(terms.dates, lambda z: DISCOUNT * (np.exp(noise(z)) @ weights > terms.strike)[None])


def autocallable_parts(terms: Autocallable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The principal components of the log prices, as (date, asset, component); their means; and each date's
    discounted payment."""
    times = terms.period * np.arange(1, terms.dates + 1)
    correlation = terms.rho + (1 - terms.rho) * np.eye(terms.assets)
    factor = principal_factor(terms.vol**2 * np.kron(np.minimum.outer(times, times), correlation))
    payments = (1 + terms.coupon * times) * np.exp(-terms.rate * times)
    drift = (terms.rate - terms.vol**2 / 2) * times
    return np.ascontiguousarray(factor.T).reshape(terms.dates, terms.assets, -1), drift[:, None], payments


def _autocallable(terms: Autocallable) -> Integrand:
    factor, drift, payments = autocallable_parts(terms)

    def evaluate(z: np.ndarray) -> np.ndarray:
        worst = (factor @ z.T).min(axis=1) + drift
        last = np.exp(worst[-1])
        paid = np.exp(-terms.rate * terms.period * terms.dates) * np.where(last > terms.protection, 1, last)
        for level, payment in zip(worst[::-1], payments[::-1], strict=True):
            paid[level >= 0] = payment
        return paid[None]

    return Integrand(terms.dates * terms.assets, evaluate)


def _barrier(terms: Barrier) -> Integrand:
    """Its control is the European call."""
    log_growth, level = _log_growth(terms.dates), np.log(terms.barrier / SPOT)
    european = _mean_of_call((RATE - VOL**2 / 2) * MATURITY, VOL**2 * MATURITY, terms.strike)

    def evaluate(z: np.ndarray) -> np.ndarray:
        x = log_growth(z)
        call = _call(x[:, -1], terms.strike)
        is_alive = x.min(axis=1) > level if level < 0 else x.max(axis=1) < level
        return DISCOUNT * np.stack([call * is_alive, call - european])

    return Integrand(terms.dates, evaluate)


def _lookback(terms: Lookback) -> Integrand:
    """Its control is the last price."""
    log_growth = _log_growth(terms.dates)

    def evaluate(z: np.ndarray) -> np.ndarray:
        x = log_growth(z)
        highest, last = DISCOUNT * SPOT * np.exp([x.max(axis=1, initial=0), x[:, -1]])
        return np.stack([highest - last, last - SPOT])

    return Integrand(terms.dates, evaluate)


def _heston(terms: HestonAsian) -> Integrand:
    """The two motions take alternate coordinates. Its control is the mean price: the steps keep its mean."""
    dt, growth = MATURITY / terms.dates, terms.rate - terms.dividend
    steps = np.diff(principal_path(terms.dates)(np.eye(terms.dates)), prepend=0).T
    mixing = np.array([[1, 0], terms.xi * np.array([terms.rho, np.sqrt(1 - terms.rho**2)])])
    factor = np.kron(steps, mixing)
    forward = SPOT * np.exp(growth * grid(terms.dates)) / terms.dates

    def evaluate(z: np.ndarray) -> np.ndarray:
        shocks = (factor @ z.T).reshape(terms.dates, 2, -1)
        x, v = np.zeros((terms.dates + 1, len(z))), np.full(len(z), terms.v0)
        for step, (price_shock, variance_shock) in enumerate(shocks):
            positive = np.maximum(v, 0)
            vol = np.sqrt(positive)
            x[step + 1] = x[step] - dt / 2 * positive + vol * price_shock
            v += terms.kappa * dt * (terms.theta - positive) + vol * variance_shock
        mean = forward @ np.exp(x[1:])
        return np.exp(-terms.rate * MATURITY) * np.stack(
            [np.maximum(mean - terms.strike, 0), mean - forward.sum()]
        )

    return Integrand(2 * terms.dates, evaluate)
