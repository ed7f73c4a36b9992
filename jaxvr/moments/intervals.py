"""Confidence intervals for a mean."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.data import float_dtype
from jaxvr._support.linalg import safe_divide, safe_sqrt

_TABULATED_DOF = 256


def normal_quantile(level: float) -> float:
    """The z for which ±z holds `level` of a standard normal."""
    return float(_t_table(level)[0])


def t_quantile(level: float, dof: Array) -> Array:
    """The t for which ±t holds `level` of Student's distribution."""
    table = _t_table(level).astype(float_dtype())
    row = jnp.clip(lax.stop_gradient(dof), 1, _TABULATED_DOF).astype(jnp.int32)
    # Between and past the rows, the excess over the normal quantile falls as 1/dof.
    return table[0] + (jnp.asarray(table)[row] - table[0]) * row / jnp.maximum(dof, 1)


@functools.lru_cache
def _t_table(level: float) -> np.ndarray:
    from scipy.special import ndtri, stdtrit  # slow to import

    tail = (1 - level) / 2
    return -np.append(ndtri(tail), stdtrit(np.arange(1, _TABULATED_DOF + 1), tail))


def skewed_reach(quantile: Array, influences: Array) -> tuple[Array, Array]:
    """How many standard errors an interval extends below and above its estimate.

    A skewed sample that misses its long tail has both a low mean and a low error, so Student's interval
    fails on that side. The Cornish-Fisher term lengthens it. The other side is not shortened, because the
    skewness is itself noisy. `influences` has a row for each independent batch.
    """
    influences = lax.stop_gradient(influences)
    scaled = safe_divide(influences, jnp.sqrt(jnp.sum(influences**2, axis=0, keepdims=True)))
    lean = _SKEW_GAIN * jnp.sum(scaled**3, axis=0) * (2 * quantile**2 + 1) / 6
    return quantile + jnp.maximum(-lean, 0), quantile + jnp.maximum(lean, 0)


# The samples that Student's interval fails on are those that understate the skewness too.
_SKEW_GAIN = 2.0


def binomial_interval(share: Array, trials: Array, level: float) -> tuple[Array, Array]:
    """Wilson's interval for a proportion, with a continuity correction for few hits, and exact for none."""
    z, rarer = normal_quantile(level), jnp.minimum(share, 1 - share) * trials
    nudge = jnp.where(rarer < 9.5, 0.5 / trials, 0)

    def end(p: Array, sign: int) -> Array:
        width = z * safe_sqrt(p * (1 - p) * trials + z * z / 4)
        return jnp.clip((p * trials + z * z / 2 + sign * width) / (trials + z * z), 0, 1)

    unseen = -jnp.expm1(np.log((1 - level) / 2).item() / trials)
    low = jnp.where(share <= 0, 0, jnp.where(share >= 1, 1 - unseen, end(share - nudge, -1)))
    return low, jnp.where(share >= 1, 1, jnp.where(share <= 0, unseen, end(share + nudge, 1)))
