"""Tails, rare losses and evidence, each with its truth from a closed form or a quadrature."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxvr import dist

LEVELS = 1 - np.array([1e-2, 1e-4, 1e-6, 1e-9])
AT_RISK = np.array([34.4419, 36.7459, 38.5597, 40.8655])
SHORTFALLS = np.array([34.9923, 37.1599, 38.9133, 41.1705])


def lognormal_sum(z):
    """Of 30 normals."""
    return jnp.exp(0.25 * z).sum()


# Each is a model, its inputs, and its mean.
ONE_DOOR = {
    "two-sided": (lambda z: abs(z[0]) > 3.5, 3, 2 * stats.norm.sf(3.5)),
    "excess of 8 exponentials": (
        lambda x: jnp.maximum(x.sum() - 24, 0),
        dist.Exponential(shape=8),
        6.450351e-5,
    ),
    "bulk with a rare loss": (
        lambda z: 2 + jnp.sin(z[0]) + 200 * (z[2] > 4.2),
        3,
        2 + 200 * stats.norm.sf(4.2),
    ),
}

# Rubin's (1981) eight schools.
_EFFECTS, _ERRORS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools_prior():
    return {"mu": dist.Normal(0, 5), "tau": dist.Truncated(dist.Cauchy(0, 5), 0), "eta": 8}


SCHOOLS_EVIDENCE = -31.311347


def schools_log_likelihood(x):
    misses = (_EFFECTS - x["mu"] - x["tau"] * x["eta"]) / _ERRORS
    return -jnp.sum(misses**2 / 2 + np.log(_ERRORS * (2 * np.pi) ** 0.5))
