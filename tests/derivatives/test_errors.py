"""The gradient of an error bar is right, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxvr
from jaxvr import Shift, dist
from tests.reference import KEY, above, keys

N = 20_000


def second_moment(shift, level=3.0):
    return np.exp(shift**2) * stats.norm.sf(level + shift)


def slope(function, at):
    return (function(at + 1e-5) - function(at - 1e-5)) / 2e-5


def assert_mean_is(samples, truth):
    samples = np.asarray(samples, float)
    errors = stats.sem(samples, axis=0)
    assert np.all(np.abs(samples.mean(axis=0) - truth) < 4 * errors)
    assert np.all(errors < 0.05 * np.abs(truth))


def tail(key, shift, level=3.0, **options):
    return jaxvr.estimate(key, above, 1, N, args=(level,), proposal=Shift(shift), **options)


@pytest.mark.every_jax
def test_every_error_of_an_indicator_has_its_true_slope_in_the_shift():
    def figures(shift, key):
        result = tail(key, shift)
        return jnp.stack([N * result.stderr**2, result.variance_ratio, result.low, result.high, result.value])

    def true_figures(shift):
        chance = stats.norm.sf(3)
        variance = second_moment(shift) - chance**2
        return np.array([variance, chance * (1 - chance) / variance, -1.96 * np.sqrt(variance / N)])

    slopes = jax.jit(jax.vmap(jax.jacrev(figures), (None, 0)))
    for shift in (2.0, 3.0, 4.0):
        found = slopes(shift, keys(30))
        assert_mean_is(found[:, :3], slope(true_figures, shift))
        # The upper end is further out, by the sample's skew.
        assert np.all((found[:, 3] / found[:, 2] < -1) & (found[:, 3] / found[:, 2] > -1.1))
        assert not found[:, 4].any()


@pytest.mark.slow
def test_a_loop_of_adam_reaches_the_best_shift():
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, 150))

    @jax.jit
    def step(shift, state, key):
        gradient = jax.grad(lambda shift: jnp.log(tail(key, shift).stderr ** 2))(shift)
        update, state = optimizer.update(gradient, state)
        return shift + update, state

    shift = jnp.float32(1)
    state = optimizer.init(shift)
    for key in keys(150):
        shift, state = step(shift, state, key)
    assert abs(shift - 3.155) < 0.03


@pytest.mark.slow
@pytest.mark.every_jax
def test_errors_that_rest_on_covariances_have_their_true_slopes():
    """The difference of two outputs, and a control with a coefficient of 1, leave the event 2 < z < 3."""

    def variances(shift, key):
        both = jaxvr.estimate(key, lambda z: z[0] > np.array([2, 3]), 1, N, proposal=Shift(shift))
        controls = jaxvr.Controls(lambda z, _: z[0] > 3, stats.norm.sf(3), coefficients=1.0)
        errors = [both.transform(lambda means: means[0] - means[1]).stderr]
        errors.append(tail(key, shift, 2.0, controls=controls).stderr)
        return N * jnp.stack(errors) ** 2

    found = jax.jit(jax.vmap(jax.jacfwd(variances), (None, 0)))(1.0, keys(100))
    assert_mean_is(found, slope(lambda shift: second_moment(shift, 2) - second_moment(shift, 3), 1.0))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mixture", "discrete input"])
def test_other_proposals_and_inputs(kind):
    def variance(shift, key):
        if kind == "mixture":
            proposal = jaxvr.Mixture(jnp.stack([shift, shift])[:, None])
            return N * jaxvr.estimate(key, lambda z: z[0] > 3, 1, N, proposal=proposal).stderr ** 2
        coin = dist.Bernoulli(stats.norm.sf(3))
        return N * jaxvr.estimate(key, lambda x: x, coin, N, proposal=Shift(shift)).stderr ** 2

    found = jax.jit(jax.vmap(jax.grad(variance), (None, 0)))(2.0, keys(20))
    assert_mean_is(found, slope(second_moment, 2.0))


@pytest.mark.slow
@pytest.mark.every_jax
@pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd])
def test_a_slope_that_is_not_known_is_nan_and_spoils_no_other(derivative):
    def figures(parameters):
        result = tail(KEY, *parameters)
        return jnp.stack([result.value, result.stderr, result.low, result.high, result.variance_ratio])

    in_shift, in_level = jax.jit(derivative(figures))((3.0, 3.0))
    assert np.isfinite(in_shift).all()
    assert np.isnan(in_level[1:]).all()
    np.testing.assert_allclose(in_level[0], -stats.norm.pdf(3), rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [1, dist.Poisson(3.0, 1)], ids=["normal", "discrete"])
def test_sobol_points_have_no_density_to_differentiate(inputs):
    def figures(shift):
        result = jaxvr.estimate(
            KEY, lambda x: x[0] > 3, inputs, 4096, sampler=jaxvr.Sobol(), proposal=Shift(shift)
        )
        return result.value, result.stderr

    of_value, of_error = jax.jit(jax.jacrev(figures))(1.0)
    assert np.isfinite(of_value) and np.isnan(of_error)


@pytest.mark.slow
def test_a_continuous_model_written_with_where_keeps_its_slope():
    def variance(strike):
        call = lambda z: jnp.where(z[0] > strike, z[0] - strike, 0)
        return N * jaxvr.estimate(KEY, call, 1, N).stderr ** 2

    # The variance of (Z − k)⁺ has the slope −2·E(Z − k)⁺·P(Z < k).
    np.testing.assert_allclose(jax.jit(jax.grad(variance))(0.0), -stats.norm.pdf(0), rtol=0.04)


@pytest.mark.slow
def test_a_second_derivative_of_a_jumping_models_error_is_nan():
    assert np.isnan(jax.jit(jax.hessian(lambda shift: tail(KEY, shift).stderr))(3.0))


@pytest.mark.slow
def test_a_risk_measures_error_has_no_known_slope():
    def figures(scale):
        shortfall = jaxvr.tail_risk(KEY, lambda z: scale * z[0], 1, 0.99, 10_000).expected_shortfall
        return shortfall.value, shortfall.high

    of_value, of_end = jax.jacrev(figures)(1.0)
    np.testing.assert_allclose(of_value, stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01, rtol=0.01)
    assert np.isnan(of_end)
