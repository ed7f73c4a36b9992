"""Models that jump, with closed-form means: some suit `auto_estimate`'s lines, and some give poor roots."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import integrate, stats
from scipy.stats import norm

from benchmarks.jump_problems import OPTIONS

DIM = 6
_ONE, _OTHER = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, 2)))[0].T.astype(np.float32)


def _mean(function: Callable[[float], float]) -> float:
    return integrate.quad(lambda t: function(t) * norm.pdf(t), -9, 9, epsabs=1e-13, limit=200)[0]


def corridor(z: Array) -> Array:
    t = z @ _ONE + 0.2 * jnp.sin(z @ _OTHER)
    return jnp.where((t > -0.5) & (t < 1.2), 1.0, 0.0)


def curved(z: Array) -> Array:
    """Its margin is far from linear along any line."""
    return (jnp.exp(1.5 * z @ _ONE) > 2 + jnp.sin(z @ _OTHER)) * (2 + z @ _ONE)


def waves(z: Array) -> Array:
    """A line crosses its boundary many times, and most of the crossings are missed."""
    return jnp.where(jnp.sin(3 * z @ _ONE) > 0.3, 1.0, 0.0)


def with_a_far_jump(z: Array) -> Array:
    """The second jump lies across the lines, and is too rare to get a root."""
    return (z @ _ONE > 0.3) + 1.0 * (z @ _OTHER > 3.7)


_EDGE = lambda s: math.log(2 + math.sin(s)) / 1.5
_RISES = (math.asin(0.3) + 2 * math.pi * np.arange(-5, 6)) / 3
_FALLS = _RISES + (math.pi - 2 * math.asin(0.3)) / 3

# Each is the model, its inputs and its mean.
JUMPS = {
    "flat boundary": (lambda z: 1.0 * (z @ _ONE > 0.7), DIM, norm.sf(0.7)),
    "corridor": (
        corridor,
        DIM,
        _mean(lambda s: norm.cdf(1.2 - 0.2 * math.sin(s)) - norm.cdf(-0.5 - 0.2 * math.sin(s))),
    ),
    "curved margin": (curved, DIM, _mean(lambda s: 2 * norm.sf(_EDGE(s)) + norm.pdf(_EDGE(s)))),
    "ball": (lambda z: 1.0 * ((z - 1) @ (z - 1) < 9), DIM, stats.ncx2.cdf(9, DIM, DIM)),
    "waves": (waves, DIM, np.sum(norm.cdf(_FALLS) - norm.cdf(_RISES))),
    "a far jump too": (with_a_far_jump, DIM, norm.sf(0.3) + norm.sf(3.7)),
    **{
        name: (lambda z, option=option: option.f(z, *option.args), option.inputs, option.price)
        for name, option in OPTIONS.items()
    },
}
