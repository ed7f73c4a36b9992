"""Poisson arrivals against the exact inverse of the cumulative rate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxvr.dist import poisson_arrivals
from jaxvr.results import Status, StatusWarning

GAPS = np.random.default_rng(0).exponential(size=(4000, 70))


@pytest.mark.slow
def test_a_smooth_rate_gives_a_poisson_process(precision):
    run = lambda gaps: poisson_arrivals(gaps, lambda t, base: base + jnp.sin(t), 9, args=(2.0,))
    result = jax.tree.map(np.asarray, jax.jit(jax.vmap(run))(GAPS))
    cumulative = lambda t: 2 * t + 1 - np.cos(t)
    mean, times = cumulative(9), result.times[result.arrived]
    assert result.ok.all() and (result.times[~result.arrived] == 9).all()
    np.testing.assert_allclose(result.expected, mean, rtol=1e-6)
    atol = 2e-5 if precision == "float32" else 1e-7
    np.testing.assert_allclose(cumulative(times), GAPS.cumsum(axis=1)[result.arrived], atol=atol)
    assert abs(result.count.mean() - mean) < 4 * np.sqrt(mean / len(GAPS))
    assert stats.kstest(cumulative(times) / mean, "uniform").pvalue > 1e-4


def test_nobody_arrives_while_the_rate_is_zero():
    result = poisson_arrivals([1, 1.5, 1, 9], lambda t: jnp.where((t > 1) & (t < 2), 0, 2), 3)
    np.testing.assert_allclose(result.times, [0.5, 2.25, 2.75, 3], rtol=1e-5)
    assert repr(result) == "Arrivals(3 in 4 slots)"
    assert poisson_arrivals([1, 1.5, 1, 9], 0, 3).count == 0


@pytest.mark.slow
def test_times_are_differentiable_in_the_rate():
    times = lambda k: poisson_arrivals([1, 3, 50], lambda t: 2 * k * t, 3).times  # t = √(Σ gaps / k)
    np.testing.assert_allclose(jax.jit(jax.jacrev(times))(1.0), [-0.5, -1, 0], rtol=1e-3)


def test_failures_are_flagged_and_cannot_be_masked_away():
    def run(rate):
        result = poisson_arrivals(GAPS[0], rate, 1)
        return result.status, jnp.where(result.arrived, result.times, 0).sum(), result.count

    status, total, count = jax.jit(jax.vmap(run))(np.array([5, 500, -1, np.nan]))
    assert status.tolist() == [0, Status.TRIALS_EXHAUSTED, Status.BAD_PARAMETER, Status.NON_FINITE]
    assert np.isnan(total).tolist() == np.isnan(count).tolist() == [False, True, True, True]


def test_failures_outside_tracing_say_what_to_change():
    with pytest.warns(StatusWarning, match="Pass at least 180"):
        poisson_arrivals([1, 1.5, 1, 9], 100, 1)
    with pytest.warns(StatusWarning, match="Exponential"):
        poisson_arrivals([1, -1.5, 1, 9], 1, 1)
    with pytest.raises(ValueError, match="horizon must be finite and not negative"):
        poisson_arrivals([1], 1, -1)
    with pytest.raises(ValueError, match="vector"):
        poisson_arrivals(GAPS, 1, 1)
