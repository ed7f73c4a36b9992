"""The gradient of a stored sample's value at risk, against closed forms for normal losses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from tests.reference import KEY

COVARIANCE = np.array([[1.0, 0.3, 0.1], [0.3, 1.0, 0.5], [0.1, 0.5, 2.0]])
POSITIONS = np.array([0.3, 0.3, 0.4], np.float32)


def value_at_risk(losses, p, **options):
    return jaxvr.value_at_risk(KEY, losses, p, resamples=200, **options).value


@pytest.mark.parametrize("n", [10**4, pytest.param(10**6, marks=pytest.mark.slow)])
def test_the_gradient_converges_to_the_contributions_and_they_add_up(n):
    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), COVARIANCE, n).astype(np.float32)
    value, gradient = jax.jit(jax.value_and_grad(lambda w: value_at_risk(x @ w, 0.99)))(POSITIONS)
    truth = COVARIANCE @ POSITIONS / np.sqrt(POSITIONS @ COVARIANCE @ POSITIONS) * stats.norm.ppf(0.99)
    neighbours = min((n / 100) ** 0.8, n / 200)  # on each side; given the loss, a deviation is below 1
    np.testing.assert_allclose(gradient, truth, atol=4.5 / neighbours**0.5)
    np.testing.assert_allclose(gradient @ POSITIONS, value, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("normalize", [None, True])
def test_the_gradients_in_the_weights_and_in_the_level(normalize):
    z = stats.norm.ppf(np.random.default_rng(0).permutation(20_000) / 20_000 + 2.5e-5).astype(np.float32)

    def value(mean, p):
        return value_at_risk(z, p, weights=jnp.exp(mean * z - mean**2 / 2), normalize=normalize)

    gradient = jax.jit(jax.grad(value, (0, 1)))(0.0, 0.95)
    np.testing.assert_allclose(gradient, [1, 1 / stats.norm.pdf(stats.norm.ppf(0.95))], rtol=0.02)


@pytest.mark.slow
def test_ties_share_the_gradient_and_a_second_derivative_is_nan():
    defaults = np.random.default_rng(0).random((10**4, 2)) < 0.1
    value = lambda w: value_at_risk(defaults @ w, 0.9)
    np.testing.assert_allclose(jax.jit(jax.grad(value))(jnp.ones(2)), 0.5, atol=4.5 * 0.5 / 1800**0.5)
    assert np.isnan(jax.jit(jax.hessian(value))(jnp.ones(2))).all()
