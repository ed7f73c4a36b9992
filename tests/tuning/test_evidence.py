import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from benchmarks.tail_problems import SCHOOLS_EVIDENCE, schools_log_likelihood, schools_prior
from jaxvr import Status, auto_estimate
from tests.reference import KEY, assert_near, keys


def narrow(z, width):
    return -((z - 1) ** 2).sum(axis=-1) / (2 * width**2) - 1000


def log_mean(dim, width):
    return dim * (np.log(width / np.hypot(1, width)) - 0.5 / (1 + width**2)) - 1000


@pytest.mark.slow
def test_eight_schools():
    result = auto_estimate(KEY, schools_log_likelihood, schools_prior(), 50_000, log=True)
    assert_near(result, SCHOOLS_EVIDENCE)
    assert result.stderr < 0.003 and result.n <= 50_000


@pytest.mark.parametrize(("f", "dim"), [(narrow, 30), (jaxvr.External(narrow, vectorized=True), 4)])
def test_a_likelihood_far_narrower_than_its_prior_and_below_the_least_float(f, dim):
    result = auto_estimate(KEY, f, dim, args=(1e-3,), log=True, atol=0.003)
    assert_near(result, log_mean(dim, 1e-3), 2e-4)
    assert result.high - result.low < 0.007


def test_both_of_two_narrow_modes_count():
    f = lambda z: -((abs(z[0]) - 0.3) ** 2 + z[1] ** 2) / 2e-4
    assert_near(auto_estimate(KEY, f, 2, 50_000, log=True), np.log(2e-4 / 1.0001) - 0.045 / 1.0001)


@pytest.mark.slow
def test_minus_infinity_is_allowed_unless_it_is_everywhere():
    f = lambda z, at: jnp.where(z[0] > at, -500.0, -jnp.inf)
    for key in (KEY, *keys(10)):  # on some, every scramble counts the same hits
        assert_near(auto_estimate(key, f, 2, 20_000, args=(3.0,), log=True), stats.norm.logsf(3) - 500, 1e-4)
    with pytest.warns(jaxvr.StatusWarning):
        result = auto_estimate(KEY, f, 2, 20_000, args=(np.inf,), log=True)
    assert result.status & Status.NO_HITS and result.value == -np.inf


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    def run(width, key):
        result = auto_estimate(key, narrow, 3, 30_000, args=(width,), log=True)
        return result.value, result

    slopes, results = jax.jit(jax.vmap(jax.grad(run, has_aux=True), (None, 0)))(0.01, keys(3))
    assert_near(results, log_mean(3, 0.01), 2e-4)
    np.testing.assert_allclose(slopes, 300, rtol=0.01)


def test_several_outputs_are_refused():
    with pytest.raises(ValueError, match="one number"):
        auto_estimate(KEY, lambda z: z, 2, 10_000, log=True)
