"""QMCPy's multilevel methods: on the same schemes written in NumPy with a bridge, and on its own options."""

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import qmcpy
from qmcpy.integrand.abstract_integrand import AbstractIntegrand
from scipy.special import ndtri

RATE, SIGMA = 0.05, 0.2
DISCOUNT = math.exp(-RATE)
_NUMBERS = 2**16  # at once, to stay within the cache


def _growths(z, milstein=True):
    dt = 1 / len(z)
    linear = 1 + RATE * dt + SIGMA * dt**0.5 * z[:, 0]
    return linear + SIGMA**2 * dt / 2 * (z[:, 0] ** 2 - 1) if milstein else linear


def _asian(z):
    prices = 100 * np.cumprod(_growths(z), axis=0)
    return DISCOUNT * np.maximum((prices.sum(axis=0) + (100 - prices[-1]) / 2) / len(z) - 100, 0)


def _lookback(z):
    prices = 100 * np.cumprod(_growths(z), axis=0)
    return DISCOUNT * (prices[-1] - np.minimum(prices.min(axis=0), 100))


def _heston(z):
    dt, log_price, variance = 1 / len(z), 0.0, 0.04
    for own, shared in z:
        root = np.sqrt(np.maximum(variance, 0) * dt)
        log_price = log_price - 0.01 * dt - root**2 / 2 + root * (0.75**0.5 * own - 0.5 * shared)
        variance = variance + 4 * (0.25 * dt - root**2) + root * shared
    return math.exp(-0.01) * np.maximum(100 * np.exp(log_price) - 100, 0)


# Each takes normals with the axes (steps, factors, draws); then the coarsest steps and the factors.
SCHEMES = {
    "Milstein call": (lambda z: DISCOUNT * np.maximum(100 * _growths(z).prod(axis=0) - 100, 0), 1, 1),
    "continuous Asian": (_asian, 2, 1),
    "continuous lookback": (_lookback, 2, 1),
    "digital": (lambda z: DISCOUNT * (_growths(z, False).prod(axis=0) > 1), 1, 1),
    "Heston call": (_heston, 4, 2),
}
# Its own options step exactly, so only those that depend on the whole path have any levels.
BUILT_IN = {"continuous Asian": "ASIAN", "continuous lookback": "LOOKBACK"}


class _Scheme(AbstractIntegrand):
    def __init__(self, sampler, name, level=None):
        self.name, self.level, self.sampler, self.multilevel = name, level, sampler, level is not None
        self.true_measure, self.cost = qmcpy.Uniform(sampler), self.dimension_at_level(level or 0)
        shape = (2,) * self.multilevel
        super().__init__(dimension_indv=shape, dimension_comb=shape, parallel=False)

    def dimension_at_level(self, level):
        return math.prod(SCHEMES[self.name][1:]) * 2**level

    def _spawn(self, level, sampler):
        return _Scheme(sampler, self.name, level)

    def g(self, t, **kwargs):
        rows = t.reshape(-1, t.shape[-1])
        pieces = np.array_split(rows, -(-rows.size // _NUMBERS))
        return np.hstack(list(map(self._both, pieces))).reshape(2, *t.shape[:-1])

    def _both(self, u):
        payoff, _, factors = SCHEMES[self.name]
        normals = ndtri(np.ascontiguousarray(u.T)).reshape(-1, factors, len(u))
        coarse = fine = normals[:1]
        while len(fine) < len(normals):
            coarse, half = fine, normals[len(fine) : 2 * len(fine)]
            fine = np.stack([coarse + half, coarse - half], axis=1).reshape(-1, factors, len(u)) * 0.5**0.5
        return np.stack([payoff(coarse) if self.level else np.zeros(len(u)), payoff(fine)])


def _option(sampler, name):
    terms = {"volatility": SIGMA, "start_price": 100, "strike_price": 100, "interest_rate": RATE}
    return qmcpy.FinancialOption(sampler, option=BUILT_IN[name], **terms)


def solvers(name: str) -> dict[str, Callable[[float, int], float]]:
    """Each takes a target for the root mean square error, and a seed."""
    builders = {"by hand": _Scheme} | ({"built in": _option} if name in BUILT_IN else {})
    return {
        f"{method}, {kind}": partial(_solve, name, method, build)
        for kind, build in builders.items()
        for method in ("CubMLMC", "CubMLMCCont", "CubMLQMC", "CubMLQMCCont")
    }


def _solve(name: str, method: str, build: Callable[..., AbstractIntegrand], rmse: float, seed: int) -> float:
    dim = math.prod(SCHEMES[name][1:])
    is_quasi = "QMC" in method
    sampler = (
        qmcpy.DigitalNetB2(dim, seed=seed, replications=16)
        if is_quasi
        else qmcpy.IIDStdUniform(dim, seed=seed)
    )
    with warnings.catch_warnings(action="ignore"):
        criterion = getattr(qmcpy, method)(
            build(sampler, name), rmse_tol=rmse, n_init=64 if is_quasi else 256, levels_max=11
        )
        try:
            return float(criterion.integrate()[0])
        except qmcpy.util.ParameterError:  # it added levels until its net had no more dimensions
            return math.nan
