"""Problems of four normals with closed-form means. `which` is traced, so a method compiles once for all."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import norm

DIM = 4
DIRECTION = np.array([0.7, 0.5, 0.1, 0.5])  # of length 1


class Problem(NamedTuple):
    name: str
    truth: float
    is_ordinary: bool  # so that alarms and wide intervals count against a method
    shift: float  # a sensible one, along DIRECTION
    threshold: float | None = None  # if the problem is P(score > threshold)


PROBLEMS = (
    Problem("smooth", math.exp(0.045) + math.exp(-0.5) / 2, True, 0.2),
    Problem(
        "skewed",
        math.exp(0.125) * norm.cdf(0.5 - 2 * math.log(1.3)) - 1.3 * norm.cdf(-2 * math.log(1.3)),
        True,
        1.0,
    ),
    Problem("discontinuous", norm.sf(0.8), True, 0.8, 0.8),
    # A jump across one coordinate is the worst case for evenly spread points: every scramble agrees.
    Problem("step", norm.sf(1.0), False, 0.5, 1.0),
    Problem("rare", norm.sf(3.5), False, 3.5, 3.5),
)


def score(z: Array, which: Array) -> Array:
    return jnp.where(which == 3, z[0], z @ DIRECTION)


def model(z: Array, which: Array) -> Array:
    t = z @ DIRECTION
    is_over = score(z, which) > jnp.array([problem.threshold or 0.0 for problem in PROBLEMS])[which]
    smooth, call = jnp.exp(0.3 * t) + jnp.cos(z[1]) / 2, jnp.maximum(jnp.exp(t / 2) - 1.3, 0)
    return jnp.where(which == 0, smooth, jnp.where(which == 1, call, is_over))


def control(z: Array, which: Array) -> Array:
    return jnp.exp(0.4 * (z @ DIRECTION))


def two_controls(z: Array, which: Array) -> Array:
    return jnp.stack([control(z, which), z[1] ** 2])


def opposed_control(z: Array, which: Array) -> Array:
    return control(-z, which)


CONTROL_MEAN = math.exp(0.08)
