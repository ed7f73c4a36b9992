"""Simulators, copulas, tails and levels, under JAX's strict rules for mixing ranks and dtypes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr import dist
from tests.reference import KEY, assert_near

pytestmark = pytest.mark.every_jax

first = lambda z: z[0]
RUNS = {
    "Key": (
        lambda: jaxvr.estimate(
            KEY,
            lambda key: jax.random.uniform(key) + jax.random.gamma(jax.random.fold_in(key, 1), 1.0),
            jaxvr.Key(),
            1000,
        ),
        1.5,
    ),
    "copula": (
        lambda: jaxvr.estimate(
            KEY,
            first,
            dist.GaussianCopula(
                [dist.Triangular(0, 1, 2), dist.Categorical([0.5, 0.5])], 0.3, kind="pearson"
            ),
            1000,
        ),
        1.0,
    ),
    "tail_risk": (lambda: jaxvr.tail_risk(KEY, first, 3, 0.99, 4000).value_at_risk, stats.norm.ppf(0.99)),
    "log": (lambda: jaxvr.auto_estimate(KEY, first, 1, 5000, log=True), 0.5),
    "multilevel": (
        lambda: jaxvr.multilevel(KEY, [first, lambda z: jnp.exp(z[0] / 2)], 1, 5000),
        np.exp(1 / 8),
    ),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_strict_promotion(name):
    run, truth = RUNS[name]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = run()
    assert_near(result, truth)
