"""The intervals of `sensitivities` through jumps. A problem is one entry of a model's derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import chi2, norm

import jaxvr
from benchmarks.coverage.problems import DIM, DIRECTION, Problem
from benchmarks.jump_problems import COINS, OPTIONS


def _shapes(z: Array, a: Array, which: Array) -> Array:
    t = z @ DIRECTION
    return jnp.stack([t > a, jnp.maximum(t - a, 0) * (t < 2 * a), z @ z < 4 * a, t > 4 * a])[which]


def _of_shapes(key: Array, which: Array, n: int, atol: Array | None) -> jaxvr.Estimate:
    f = lambda z, a: _shapes(z, a, which)
    return _entry(jaxvr.sensitivities(key, f, DIM, n, args=(0.8,)).gradient, 0)


def _gamma(key: Array, which: Array, n: int, atol: Array | None) -> jaxvr.Estimate:
    f = lambda z, a: jnp.maximum(z @ DIRECTION - a, 0)
    return _entry(jaxvr.sensitivities(key, f, DIM, n, args=(0.8,), order=2).hessian, 0)


def _entry(result: jaxvr.Estimate, which: Array | int) -> jaxvr.Estimate:
    fields = {name: jnp.hstack(jax.tree.leaves(getattr(result, name)))[which] for name in ("low", "high")}
    return jaxvr.Estimate(**vars(result) | fields)


def _greeks(problem: tuple) -> tuple:
    f, inputs, args, _, greeks = problem
    run = lambda key, which, n, atol: _entry(
        jaxvr.sensitivities(key, f, inputs, n, args=args).gradient, which
    )
    truths = np.hstack(list(greeks.values()))[:3]
    return run, {which: Problem(f"entry {which}", truth, True, 0) for which, truth in enumerate(truths)}


_SHAPES = (
    Problem("digital", -norm.pdf(0.8), True, 0),
    Problem("capped call", 1.6 * norm.pdf(1.6) - (norm.cdf(1.6) - norm.cdf(0.8)), True, 0),
    Problem("ball", 4 * chi2(DIM).pdf(3.2), True, 0),
    Problem("rare", -4 * norm.pdf(3.2), False, 0),
)
# Each is the run and the problems.
ROWS = {
    "sensitivities, jumps": (_of_shapes, dict(enumerate(_SHAPES))),
    "sensitivities, gamma of a kink": (_gamma, {0: Problem("call", norm.pdf(0.8), True, 0)}),
    "sensitivities, coins": _greeks(COINS),
    "sensitivities, autocallable": _greeks(OPTIONS["autocallable"]),
}
