"""`Sobol(scrambles=...)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr import Sobol, Status
from tests.reference import KEY, assert_near, keys

f = lambda z, a: jnp.sin(a * z[0] + 0.5 * z[1] + 1)
mean = lambda a: jnp.sin(1.0) * jnp.exp(-(a**2 + 0.25) / 2)


def test_one_scramble_is_one_net_and_says_that_it_has_no_error_bar():
    draws = jaxvr.draw(KEY, 3, 64, sampler=Sobol(scrambles=1))
    assert (np.arange(64) == np.sort(np.floor(64 * stats.norm.cdf(draws.x)), axis=0).T).all()
    with pytest.warns(jaxvr.StatusWarning, match="cannot show its error"):
        result = draws.estimate(draws.x[:, 0] ** 2)
    assert result.status == Status.NO_ERROR_BAR and result.n == 64
    assert np.isnan(result.stderr) and (result.low, result.high) == (-np.inf, np.inf)
    np.testing.assert_allclose(result.value, np.mean(draws.x[:, 0] ** 2), rtol=1e-6)


@pytest.mark.slow
def test_its_gradient_is_as_good_as_scipys_and_runs_merge():
    def run(a, key):
        result = jaxvr.estimate(key, f, 2, 64, args=(a,), sampler=Sobol(scrambles=1))
        return result.value, result

    slopes, runs = jax.jit(jax.vmap(jax.grad(run, has_aux=True), (None, 0)))(0.7, keys(1000))
    points = stats.norm.ppf([stats.qmc.Sobol(2, rng=seed).random(64) + 2.0**-31 for seed in range(1000)])
    theirs = jax.vmap(jax.vmap(jax.grad(f, 1), (0, None)), (0, None))(points, 0.7).mean(axis=1)
    assert abs(slopes.mean() - jax.grad(mean)(0.7)) < 4.5 * slopes.std() / 1000**0.5
    assert slopes.var() < 1.5 * theirs.var()  # each variance is known to about 8%
    assert_near(jaxvr.merge(runs), mean(0.7))


@pytest.mark.slow
def test_a_given_number_share_the_calls():
    result = jaxvr.estimate(KEY, f, 2, 1000, args=(0.7,), sampler=Sobol(scrambles=40))
    assert (result.n, result.diagnostics.dof) == (1000, 39)
    assert_near(result, mean(0.7))


@pytest.mark.parametrize(
    ("scrambles", "options", "message"),
    [
        (0, {}, "scrambles"),
        (200, {}, "n must give each"),
        (1, {"rtol": 0.1}, "scrambles must be at least 2"),
        (2, {"controls": jaxvr.Controls(lambda z: z[0], 0.0)}, "scrambles must be at least 3"),
    ],
)
def test_bad_input(scrambles, options, message):
    with pytest.raises(ValueError, match=message):
        jaxvr.estimate(KEY, lambda z: z[0], 1, 100, sampler=Sobol(scrambles=scrambles), **options)
