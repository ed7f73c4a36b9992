"""Confidence intervals for a mean."""

import functools
import math
import statistics

import numpy as np

from jaxvr._support.arrays import Array, namespace, stop_gradient
from jaxvr._support.linalg import safe_sqrt

_TABULATED_DOF = 256
# The samples that Student's interval fails on are those that understate the skewness too.
_SKEW_GAIN = 2.0
LEAST_HITS = 10
"""With fewer, a count is too far from normal for an interval that assumes it."""


def normal_quantile(level: float) -> float:
    """The z for which ±z holds `level` of a standard normal."""
    return -statistics.NormalDist().inv_cdf((1 - level) / 2)


def t_quantile(level: float, dof: Array) -> Array:
    """The t for which ±t holds `level` of Student's distribution."""
    xp, z = namespace(dof), normal_quantile(level)
    row = xp.clip(xp.nan_to_num(stop_gradient(dof)), 1, _TABULATED_DOF).astype(np.int32)
    # Between and past the rows, the excess over the normal quantile falls as 1/dof.
    excess = (_t_table(level) - z) * np.arange(1, _TABULATED_DOF + 1)
    return z + xp.asarray(excess, float)[row - 1] / xp.maximum(dof, 1)


@functools.lru_cache
def _t_table(level: float) -> np.ndarray:
    """For 1, 2, … degrees of freedom. Importing SciPy's function would add half to a first call.

    With t = √ν · cot θ, the two tails hold the integral of sin^(ν−1) from 0 to θ, over that to π/2. Its
    logarithm is concave in log θ, so Newton's method settles.
    """
    dof = np.arange(1.0, _TABULATED_DOF + 1)
    log_whole = (
        np.array([math.lgamma(v / 2) - math.lgamma(v / 2 + 0.5) for v in dof]) + math.log(math.pi / 4) / 2
    )
    nodes, weights = np.polynomial.legendre.leggauss(40)
    angle = np.arctan2(np.sqrt(dof), normal_quantile(level))
    for _ in range(8):
        heights = (np.sin(np.outer(1 + nodes, angle / 2)) / np.sin(angle)) ** (dof - 1)
        mean_height = weights @ heights / 2
        log_tails = np.log(angle * mean_height) + (dof - 1) * np.log(np.sin(angle)) - log_whole
        angle *= np.exp((math.log1p(-level) - log_tails) * mean_height)
    return np.sqrt(dof) / np.tan(angle)


def skewness_of(errors: Array) -> Array:
    """Of a sum of independent errors, which are the rows."""
    errors = stop_gradient(errors)
    xp = namespace(errors)
    size = xp.sqrt(xp.sum(errors * errors, axis=0))
    scaled = errors / xp.where(size == 0, 1, size)
    return xp.sum(scaled * scaled * scaled, axis=0)


def skewed_reach(quantile: Array, skewness: Array) -> tuple[Array, Array]:
    """How many standard errors an interval extends below and above an estimate of this skewness.

    A skewed sample that misses its long tail has both a low mean and a low error, so Student's interval
    fails on that side. The Cornish-Fisher term lengthens it. The other side is not shortened, because the
    skewness is itself noisy.
    """
    xp, lean = namespace(quantile, skewness), _SKEW_GAIN * skewness * (2 * quantile**2 + 1) / 6
    return quantile + xp.maximum(-lean, 0), quantile + xp.maximum(lean, 0)


def binomial_interval(share: Array, trials: Array, level: float) -> tuple[Array, Array]:
    """Wilson's interval for a proportion, with a continuity correction for few hits, and exact for none."""
    xp, z = namespace(share, trials), normal_quantile(level)
    nudge = xp.where(xp.minimum(share, 1 - share) * trials < LEAST_HITS - 0.5, 0.5 / trials, 0)

    def end(p: Array, sign: int) -> Array:
        width = z * safe_sqrt(p * (1 - p) * trials + z * z / 4)
        return xp.clip((p * trials + z * z / 2 + sign * width) / (trials + z * z), 0, 1)

    unseen = -xp.expm1(math.log((1 - level) / 2) / trials)
    low = xp.where(share <= 0, 0, xp.where(share >= 1, 1 - unseen, end(share - nudge, -1)))
    return low, xp.where(share >= 1, 1, xp.where(share <= 0, unseen, end(share + nudge, 1)))
