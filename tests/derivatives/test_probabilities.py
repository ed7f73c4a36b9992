import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from benchmarks.rare_problems import column_inputs, short_column
from jaxvr import dist
from tests.reference import KEY, assert_near


@pytest.mark.slow
def test_grad_reaches_args_the_threshold_and_the_inputs():
    def chance(c, threshold, scale):
        inputs = dist.Normal(0.0, scale)
        return jaxvr.probability(KEY, lambda x, c: x + c, inputs, threshold=threshold, args=(c,)).value

    # The derivative's own error is 0.35% here.
    slopes = jax.grad(chance, (0, 1, 2))(0.0, 3.0, 1.0)
    np.testing.assert_allclose(np.array(slopes), stats.norm.pdf(3) * np.array([1, -1, 3]), rtol=0.016)


@pytest.mark.slow
def test_a_tuned_value_does_not_change_by_being_differentiated():
    call = lambda z, strike: jnp.maximum(z.sum() / 2 - strike, 0)
    value = lambda strike: jaxvr.auto_estimate(KEY, call, 4, 20_000, args=(strike,)).value
    np.testing.assert_allclose(jax.value_and_grad(value)(3.0)[0], value(3.0), rtol=1e-6)


@pytest.mark.slow
def test_a_score_may_have_atoms_and_jumps_that_move():
    score = lambda z, c: jnp.floor(z[0] + c) + 1.0 * (z[1] > c)
    result = jaxvr.sensitivities(KEY, score, 2, 20_000, args=(0.3,), threshold=3.5)
    sf, pdf = stats.norm.sf, stats.norm.pdf
    slope = sf(0.3) * pdf(2.7) + sf(-0.3) * pdf(3.7) - pdf(0.3) * (sf(2.7) - sf(3.7))
    assert_near(result.gradient, (slope,))
    assert result.gradient.stderr[0] < 0.05 * slope


@pytest.mark.slow
def test_the_short_columns_three_derivatives_have_intervals():
    score, inputs = lambda x, b, h, _: short_column(x, b, h), lambda b, h, rho: column_inputs(rho)
    result = jaxvr.sensitivities(KEY, score, inputs, 50_000, args=(8.668, 25.0, 0.5), threshold=0.0)
    assert_near(result, 5.97060e-3)
    assert_near(result.gradient, (-0.0118458, -0.0052894, 0.0069940))
    assert result.n <= 50_000 and result.gradient.stderr[2] < 0.015 * 0.007


@pytest.mark.slow
@pytest.mark.parametrize("method", ["boundary", "likelihood_ratio"])
def test_a_count_of_defaults(method):
    inputs, count = lambda p: dist.Bernoulli(p, 10), lambda x, _: x.sum()
    result = jaxvr.sensitivities(KEY, count, inputs, 30_000, args=(0.05,), threshold=4.5, method=method)
    assert_near(result.gradient, (10 * stats.binom.pmf(4, 9, 0.05),))
