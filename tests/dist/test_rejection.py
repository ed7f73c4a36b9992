"""Rejection sampling: the right law, and an end with a reason."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxvr.dist import Laplace, Uniform, rejection_sample
from jaxvr.results import Status, StatusError, StatusWarning

KEY = jax.random.key(0)
TIGHT = 0.5 + np.log(2)  # the greatest log ratio of exp(−x²/2) to the Laplace density


def bell(x, offset):
    return offset - x * x / 2


@pytest.mark.slow
def test_a_normal_from_a_laplace_at_the_exact_bound(precision):
    result = rejection_sample(KEY, bell, Laplace(), TIGHT, 5e4, args=(0.0,))
    rate = np.sqrt(np.pi / (2 * np.e))
    assert result.ok and result.count == 50_000 and result.samples.dtype == precision
    assert abs(result.acceptance_rate - rate) < 4 * np.sqrt(rate * (1 - rate) / result.trials)
    assert stats.kstest(result.samples, stats.norm.cdf).pvalue > 1e-4
    assert "% accepted" in repr(result)


@pytest.mark.slow
def test_vector_draws_and_a_limit_on_trials():
    disc = lambda x: jnp.where(jnp.sum(x * x) < 1, 0, -jnp.inf)
    with pytest.warns(StatusWarning, match="1,100 trials"):
        result = rejection_sample(KEY, disc, Uniform(-1, 1, 2), np.log(4), 1000, max_trials=1100)
    filled, empty = np.split(np.asarray(result.samples), [int(result.count)])
    assert (np.hypot(*filled.T) < 1).all() and np.isnan(empty).all()
    assert abs(len(filled) / 1100 - np.pi / 4) < 4 * np.sqrt(0.17 / 1100)


@pytest.mark.parametrize(
    ("offset", "status", "message"),
    [
        (-np.inf, Status.TRIALS_EXHAUSTED, "Only 0 of 100"),
        (np.nan, Status.NON_FINITE, "NaN"),
        (1.0, Status.BOUND_TOO_LOW, "reached 2.19"),
    ],
)
def test_a_failure_ends_and_says_why(offset, status, message):
    with pytest.warns(StatusWarning, match=message):
        result = rejection_sample(KEY, bell, Laplace(), TIGHT, 100, args=(offset,))
    assert result.status == status
    with pytest.raises(StatusError, match=message):
        result.check()


@pytest.mark.slow
def test_other_lanes_finish_under_vmap():
    run = lambda offset, scale: rejection_sample(KEY, bell, Laplace(0, scale), TIGHT, 100, args=(offset,))
    result = jax.vmap(run)(jnp.array([0, -jnp.inf, jnp.nan, 1, 0]), jnp.array([1, 1, 1, 1, -1.0]))
    expected = [0, Status.TRIALS_EXHAUSTED, Status.NON_FINITE, Status.BOUND_TOO_LOW, Status.BAD_PARAMETER]
    assert result.status.tolist() == expected
    np.testing.assert_allclose(result.samples[0], run(0.0, 1.0).samples, rtol=1e-6)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="one number for a draw"):
        rejection_sample(KEY, lambda x: x, Laplace(shape=2), 0, 10)
    with pytest.raises(ValueError, match="log_bound must be finite"):
        rejection_sample(KEY, jnp.sum, Laplace(), np.inf, 10)
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        rejection_sample(0, jnp.sum, Laplace(), 0, 10)
