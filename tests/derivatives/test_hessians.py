"""Second derivatives of an estimate where the model has kinks, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxvr
from jaxvr import dist, finance
from tests.reference import KEY, assert_unbiased, keys

pytestmark = [pytest.mark.slow, pytest.mark.every_jax]
pdf, sf = stats.norm.pdf, stats.norm.sf
A = 0.3


def assert_derivative(derivative, truth, at=A):
    derivative = jax.jit(derivative)
    assert_unbiased([derivative(at, key) for key in keys(16)], truth)


def test_each_way_to_write_a_kink():
    def f(z, a):
        x = z[0] - a
        return jnp.stack([jnp.maximum(x, 0), jnp.where(x > 0, x, 0), jax.nn.relu(x), abs(x), x * abs(x)])

    value = lambda a, key: jaxvr.estimate(key, f, 1, 3000, args=(a,), sampler=jaxvr.Antithetic()).value
    assert_derivative(jax.hessian(value), [pdf(A), pdf(A), pdf(A), 2 * pdf(A), 4 * sf(A) - 2])


def test_the_kinks_of_the_librarys_own_functions():
    def f(z, a):
        x = z[0] - a
        expired = finance.black_scholes(10 + x, 10.0, 0.0, 0.2, 0.0)
        return jnp.stack([expired, dist.Laplace().log_prob(x), dist.Uniform().cdf(x)])

    value = lambda a, key: jaxvr.estimate(key, f, 1, 4096, args=(a,)).value
    assert_derivative(jax.hessian(value), [pdf(A), -2 * pdf(A), pdf(A) - pdf(1 + A)])


def test_in_an_inputs_parameters_under_a_proposal_that_moves_with_them():
    def value(theta, key):
        inputs, proposal = dist.Normal(*theta), jaxvr.Mixture(np.array([[0.5], [-0.5]]) * theta[0])
        call = lambda x: jnp.maximum(x, 0)
        return jaxvr.estimate(key, call, inputs, 4096, sampler=jaxvr.Sobol(), proposal=proposal).value

    assert_derivative(jax.hessian(value), pdf(A) * np.array([[1, -A], [-A, A**2]]), jnp.array([A, 1.0]))


def test_with_self_normalised_weights():
    """The Laplace density's own kink moves too. The mean of x² is a² + 2."""

    def value(a, key):
        proposal = jaxvr.SelfNormalized(lambda x: -abs(x - a))
        return jaxvr.estimate(key, jnp.square, dist.Laplace(0.0, 2.0), 2**14, proposal=proposal).value

    assert_derivative(jax.hessian(value), 2.0)


def test_through_a_simulators_while_loop():
    def simulate(key, a):
        halved = lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] / 2), (0, 4 * a))[1]
        return jnp.maximum(jax.random.normal(key) - halved, 0)

    value = lambda a, key: jaxvr.estimate(key, simulate, jaxvr.Key(), 2048, args=(a,)).value
    assert_derivative(jax.jacfwd(jax.jacfwd(value)), pdf(A))


def test_a_jump_that_only_the_outer_derivative_moves():
    value = lambda size, a, key: jaxvr.estimate(key, lambda z: size * (z[0] > a), 1, 2048).value
    assert_derivative(jax.grad(lambda a, key: jax.grad(value)(2.0, a, key)), -pdf(A))


def test_what_cannot_be_followed_is_nan():
    step = lambda a: jaxvr.estimate(KEY, lambda z, a: z[0] > a, 1, 64, args=(a,)).value
    assert np.isnan(jax.jit(jax.hessian(step))(A))
    coin = lambda size, p: jaxvr.estimate(KEY, lambda x: size * x, dist.Bernoulli(p), 64).value
    assert np.isnan(jax.jit(jax.grad(jax.grad(coin), 1))(2.0, A))
