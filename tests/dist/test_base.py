"""Construction, shapes, sampling and bad parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxvr import dist

KEY = jax.random.key(0)


def test_shape_broadcasts_with_the_parameters():
    assert dist.Normal(shape=3).shape == (3,)
    assert dist.Normal([0, 1], np.ones((3, 1)), shape=(4, 1, 1)).shape == (4, 3, 2)
    assert dist.Uniform(0, [1, 2]).sample(jax.random.PRNGKey(0), 5).shape == (5, 2)


@pytest.mark.parametrize(
    ("d", "truth"),
    [(dist.Laplace(), stats.laplace()), (dist.Exponential(2, loc=3), stats.expon(3, 0.5))],
    ids=["Laplace", "Exponential"],
)
@pytest.mark.slow
def test_draws_pass_kolmogorov_smirnov(d, truth, precision):
    draws = d.sample(KEY, 50_000)
    assert draws.dtype == precision and stats.kstest(draws, truth.cdf).pvalue > 1e-4


@pytest.mark.slow
def test_integer_parameters_become_differentiable_floats():
    gradient = jax.grad(lambda d: d.icdf(0.5).sum())(dist.Normal(jnp.arange(2), 3))
    np.testing.assert_array_equal(gradient.loc, [1, 1])


def test_ends_of_the_unit_interval_and_nan():
    d = dist.Exponential(loc=1)
    np.testing.assert_array_equal(d.icdf([0, 1, -0.1, 1.1, np.nan]), [1, np.inf, np.nan, np.nan, np.nan])
    np.testing.assert_array_equal(d.cdf([-np.inf, 1, np.inf, np.nan]), [0, 0, 1, np.nan])
    assert np.isnan(d.log_prob(np.nan))
    assert dist.Poisson(3).log_prob(1.5) == -np.inf


@pytest.mark.parametrize("d", [dist.Cauchy(0, 1e3), dist.LogNormal(0, 9), dist.Uniform(), dist.Weibull(0.1)])
def test_any_normal_maps_to_a_point_of_finite_density(d):
    x, log_prob = jax.jit(lambda z: (d._from_normal(z), d.log_prob(d._from_normal(z))))(np.array([-50.0, 50]))
    assert np.isfinite([x, log_prob]).all()


@pytest.mark.slow
def test_a_uniform_never_reaches_its_ends(precision):
    low, high = np.array([0, -1, 1, 3, 1000]), np.array([1, 1, 2, 7.5, 1001])
    x = jax.jit(dist.Uniform(low, high)._from_normal)(np.array([[-9.0], [9.0]]))
    assert ((x > low) & (x < high)).all()


def test_the_upper_tail_survives_the_map_from_a_normal():
    z = np.array([-12.0, 0, 6, 12])
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(dist.Exponential()._from_normal)))(z)
    np.testing.assert_allclose(value, -stats.norm.logsf(z), rtol=5e-5)
    np.testing.assert_allclose(slope, stats.norm.pdf(z) / stats.norm.sf(z), rtol=5e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.Normal(0, -1), "Normal's scale must be positive"),
        (lambda: dist.Normal(np.nan), "loc must be finite"),
        (lambda: dist.Gamma([1, -2]), "Gamma's a must be positive and finite, got -2"),
        (lambda: dist.Exponential(jnp.array(-1.0)), "rate must be positive"),
        (lambda: dist.Uniform(2, 1), "low must be below high"),
        (lambda: dist.TruncatedNormal([0, 3], 2), "got 3 and 2"),
        (lambda: dist.Bernoulli(1.5), "between 0 and 1"),
        (lambda: dist.Binomial(2.5, 0.5), "whole number"),
        (lambda: dist.Binomial(np.inf, 0.5), "whole number"),
        (lambda: dist.Poisson(-1), "not negative"),
        (lambda: dist.Normal([0, 1], shape=3), r"loc has shape \(2,\)"),
        (lambda: dist.Normal(shape=-1), "shape must be at least"),
    ],
)
def test_impossible_parameters_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "family",
    [dist.Exponential, *(pytest.param(f, marks=pytest.mark.slow) for f in (dist.Gamma, dist.Poisson))],
)
def test_traced_impossible_parameters_give_nan_in_their_own_lane(family):
    run = jax.jit(jax.vmap(lambda value: (family(value)._is_valid(), family(value).sample(KEY))))
    valid, draws = run(np.array([2, -2, np.nan, np.inf]))
    assert valid.tolist() == np.isfinite(draws).tolist() == [True, False, False, False]
