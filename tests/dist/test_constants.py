"""Inputs that do not vary, and a covariance where a scale belongs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr import dist
from jaxvr.conditioning import integrate_out
from jaxvr.inputs import as_space

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("d", "value"),
    [
        (dist.Normal(2, 0), 2),
        (dist.LogNormal(1, 0), np.e),
        (dist.Laplace(2, 0), 2),
        (dist.Cauchy(2, 0), 2),
        (dist.Gumbel(2, 0), 2),
        (dist.Weibull(2, 0), 0),
        (dist.Uniform(2, 2), 2),
        (dist.TruncatedNormal(2, 2), 2),
        (dist.TruncatedNormal(1, 3, 2, 0), 2),
        (dist.StudentT(3, 2, 0), 2),
    ],
)
@pytest.mark.slow
def test_a_constant_is_a_point_mass(d, value):
    x = d.sample(KEY, 3)
    np.testing.assert_allclose([x, d.icdf([0, 0.3, 1]), d.from_normal([-20, 0, 20])], value, rtol=1e-6)
    assert d.cdf([value - 0.1, value + 0.1]).tolist() == [0, 1]
    assert d.log_prob(x[0] + np.array([0, 0.1])).tolist() == [0, -np.inf]
    slopes = jax.grad(lambda d: d.log_prob(x[0]) + d.from_normal(1.0))(d)
    assert np.isfinite(jax.tree.leaves(slopes)).all()


@pytest.mark.parametrize(
    ("proposal", "truth"),
    [
        (None, 3),
        (jaxvr.Substitute(dist.Normal(1.5, 2)), 3),
        (jaxvr.Substitute(dist.Normal([1.5, 2], [2, 0])), 3),
        (jaxvr.SelfNormalized(lambda x: -2 * x[0] ** 2), 2),
    ],
)
@pytest.mark.slow
def test_a_constant_stays_under_a_proposal(proposal, truth):
    result = jaxvr.estimate(KEY, jnp.sum, dist.Normal([1, 2], [1, 0]), 20_000, proposal=proposal)
    assert result.ok and abs(result.value - truth) < 4 * result.stderr


def test_a_constant_cannot_stand_in_for_an_input_that_varies():
    with pytest.raises(ValueError, match="constant for an input that varies"):
        jaxvr.Substitute(dist.Normal(0, 0))._bind(as_space(2))
    run = lambda scale: jaxvr.estimate(KEY, jnp.sum, 2, 100, proposal=jaxvr.Substitute(dist.Normal(0, scale)))
    assert jax.jit(run)(0.0).status & jaxvr.Status.BAD_PARAMETER


@pytest.mark.slow
def test_conditioning_leaves_a_constant_alone():
    inputs, gap, x = dist.Normal([1, 2], [1, 0]), lambda x: x.sum() - 4, jnp.array([1.5, 2])
    along = integrate_out(lambda x: gap(x) > 0, inputs, direction=[1, 1], boundary=gap)
    assert along(x) == pytest.approx(stats.norm.sf(1), rel=1e-5)
    assert integrate_out(jnp.sum, inputs, 1, boundary=gap)(x) == pytest.approx(3.5, rel=1e-5)


def test_a_covariance_matrix_gets_a_warning():
    cov = [[1, 0.5], [0.5, 1]]
    with pytest.warns(jaxvr.StatusWarning, match=r"MultivariateNormal\(mean, cov\)"):
        dist.Normal([0, 0], cov)
    assert dist.Normal(0, cov, shape=(2, 2)).shape == dist.Normal(np.zeros((2, 2)), cov).shape
