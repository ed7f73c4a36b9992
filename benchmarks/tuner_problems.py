"""Peaks, books, offsets and corners: what a tuner meets beside the usual payoffs. Truths are closed forms."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from scipy import stats

from benchmarks.rare_problems import RareProblem
from jaxvr import dist

tail = stats.norm.sf


class Integral(NamedTuple):
    f: Callable[..., Any]
    inputs: Any
    truth: Any


def log_peaks(dim: int, *peaks: tuple[float, float]) -> Callable[..., Any]:
    """The log of the mean of normal densities, each a centre and a width, in the first `dim` inputs."""

    def log_density(x, xp=jnp):
        logs = [
            -((x[:dim] - c) ** 2).sum(0) / (2 * w**2) - dim * math.log(w * math.tau**0.5) for c, w in peaks
        ]
        total = logsumexp(jnp.stack(logs), axis=0) if xp is jnp else np.logaddexp.reduce(logs)
        return total - math.log(len(peaks))

    return log_density


def _peaks(dim: int, *peaks: tuple[float, float]) -> Integral:
    log_density = log_peaks(dim, *peaks)
    return Integral(lambda x, xp=jnp: xp.exp(log_density(x, xp)), dist.Uniform(shape=dim), 1.0)


_UNEQUAL = ((0.3, 0.03), (0.7, 0.02))
PEAKS = {
    "peak, 4 inputs": _peaks(4, (0.5, 0.05)),
    "peak, 8 inputs": _peaks(8, (0.4, 0.03)),
    "equal peaks": _peaks(4, (1 / 3, 0.05), (2 / 3, 0.05)),
    "unequal peaks, 4 inputs": _peaks(4, *_UNEQUAL),
    "unequal peaks, 6 inputs": _peaks(6, *_UNEQUAL),
    "resonances": Integral(
        lambda x, xp=jnp: (0.01 / ((x - 0.3) ** 2 + 1e-4)).prod(0),
        dist.Uniform(shape=4),
        (math.atan(70) + math.atan(30)) ** 4,
    ),
    "product peak": Integral(
        lambda x, xp=jnp: (1 / (0.04 + (x - 0.45) ** 2)).prod(0),
        dist.Uniform(shape=10),
        (5 * math.atan(2.75) + 5 * math.atan(2.25)) ** 10,
    ),
}


def narrow(dim: int, width: float) -> Integral:
    """A log likelihood about 1, with a normal prior."""
    truth = dim * (math.log(width / math.hypot(1, width)) - 0.5 / (1 + width**2))
    return Integral(lambda z: -((z - 1) ** 2).sum() / (2 * width**2), dim, truth)


LOGS = {
    "unequal peaks, 4 inputs": Integral(log_peaks(4, *_UNEQUAL), dist.Uniform(shape=4), 0.0),
    "unequal peaks, 6 inputs": Integral(log_peaks(6, *_UNEQUAL), dist.Uniform(shape=6), 0.0),
    "peak, 200 idle inputs": Integral(log_peaks(4, (0.4, 0.03)), dist.Uniform(shape=204), 0.0),
    "narrow, 30 inputs": narrow(30, 1e-3),
    "narrow, 100 inputs": narrow(100, 0.1),
    "two narrow modes": Integral(
        lambda z: -((abs(z[0]) - 0.3) ** 2 + z[1] ** 2) / 2e-4, 2, math.log(2e-4 / 1.0001) - 0.045 / 1.0001
    ),
}

_STEPS, _STRIKES = np.array([2, 5, 10, 15, 20]), np.linspace(70, 160, 10)


def book(z):
    prices = 100 * jnp.exp(jnp.cumsum(-0.001 + 0.2 * z / 20**0.5))
    return jnp.maximum(prices[_STEPS - 1, None] - _STRIKES, 0).ravel()


def black_scholes(strikes, deviations):
    """At a spot of 100 and no interest."""
    upper = np.log(100 / strikes) / deviations + deviations / 2
    return 100 * tail(-upper) - strikes * tail(deviations - upper)


def _offset(b: float) -> Integral:
    return Integral(lambda z: b + jnp.maximum(z.sum() / 10**0.5 - 3, 0), 10, b + 3.821543e-4)


MEANS = {
    "book": Integral(book, 20, black_scholes(_STRIKES, 0.2 * np.sqrt(_STEPS / 20)[:, None]).ravel()),
    "offset 0": _offset(0.0),
    "offset 100": _offset(100.0),
    "survival": Integral(lambda z: z.sum() / 10**0.5 < 3, 10, tail(-3)),
    "two tails": Integral(
        lambda z: jnp.maximum(abs(z.sum() / 2) - 4, 0), 4, 2 * (stats.norm.pdf(4) - 4 * tail(4))
    ),
    "small loss": Integral(
        lambda z: 2 + jnp.tanh(z.sum() / 20**0.5) + 20 * (z[3] > 3.8), 20, 2 + 20 * tail(3.8)
    ),
    "loss beyond a sum": Integral(
        lambda z: 2 + jnp.sin(z[0]) + 200 * (z[1:].sum() / 29**0.5 > 4.2), 30, 2 + 200 * tail(4.2)
    ),
    "cut off by two steps": Integral(
        lambda x: jnp.exp(x.sum()) * (x[0] < 0.6) * (x[1] < 0.35),
        dist.Uniform(shape=5),
        math.expm1(0.6) * math.expm1(0.35) * math.expm1(1) ** 3,
    ),
}

_CUTS = np.linspace(-0.5, 0.5, 25)
_BOX_COVARIANCE = np.linalg.inv((np.eye(10) + 1) / 2)
HARD_EVENTS = {
    "uneven orthant": RareProblem(lambda z: (z - _CUTS).min(), 25, tail(_CUTS).prod()),
    # The chance is Botev's (2017).
    "small box": RareProblem(
        lambda x: 0.25 - abs(x - 0.75).max(), dist.MultivariateNormal(0.0, _BOX_COVARIANCE), 8.56249e-15
    ),
}


def _with_a_jump(size: float, chance: float) -> tuple[Callable[..., Any], int, float, float]:
    """A normal loss, with a rare jump that is far larger than its spread."""
    at_risk = stats.norm.isf((0.01 - chance) / (1 - chance))
    shortfall = ((1 - chance) * stats.norm.pdf(at_risk) + size * chance) / 0.01
    cut = stats.norm.isf(chance)
    return lambda z: z[:9].sum() / 3 + size * (z[9] > cut), 10, shortfall, at_risk


# Each is a loss, its inputs, and its shortfall and value at risk at 99%.
TAILS = {"normal": _with_a_jump(0.0, 0.0), "a rare jump": _with_a_jump(1000.0, 1e-5)}
