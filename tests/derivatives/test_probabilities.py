import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from benchmarks.rare_problems import column_inputs, short_column
from jaxvr import Status, dist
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
@pytest.mark.parametrize(
    "score", [lambda z, c: jnp.floor(z[0] + c), lambda z, c: z[0] + 0.5 * (z[1] > c)], ids=["atoms", "a jump"]
)
def test_grad_refuses_where_it_would_be_wrong(score):
    slope = jax.grad(lambda c: jaxvr.probability(KEY, score, 2, 5000, threshold=2.5, args=(c,)).value)
    with pytest.raises(ValueError, match="no derivative along each draw"):
        slope(0.3)
    assert np.isnan(jax.jit(slope)(0.3))


def test_the_short_columns_three_derivatives_have_intervals():
    score, inputs = lambda x, b, h, _: short_column(x, b, h), lambda b, h, rho: column_inputs(rho)
    result = jaxvr.sensitivities(KEY, score, inputs, 50_000, args=(8.668, 25.0, 0.5), threshold=0.0)
    assert_near(result, 5.97060e-3)
    assert_near(result.gradient, (-0.0118458, -0.0052894, 0.0069940))
    assert result.n <= 50_000 and result.gradient.stderr[2] < 0.015 * 0.007


@pytest.mark.slow
def test_a_count_of_defaults_needs_the_likelihood_ratio():
    def run(method):
        inputs = lambda p: dist.Bernoulli(p, 10)
        return jaxvr.sensitivities(
            KEY, lambda x, _: x.sum(), inputs, 30_000, args=(0.05,), threshold=4.5, method=method
        )

    assert_near(run("likelihood_ratio").gradient, (10 * stats.binom.pmf(4, 9, 0.05),))
    with pytest.warns(jaxvr.StatusWarning):
        assert run("pathwise").status & Status.DISCONTINUOUS
