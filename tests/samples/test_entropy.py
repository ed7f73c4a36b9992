import jax
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxvr import Status, StatusWarning, max_entropy_weights

X = np.random.default_rng(0).normal(size=(400, 3))


def test_fifty_correlated_constraints_of_mixed_scale(float64):
    rng = np.random.default_rng(0)
    x = np.exp(np.cumsum(rng.normal(size=(20_000, 50)), axis=1) / 10) * np.geomspace(1, 1e8, 50)
    tilt = np.exp(0.3 * (x[:, 10] / x[:, 10].std()).clip(max=6) + rng.normal(size=20_000))
    mean = np.average(x, axis=0, weights=tilt)
    fit = max_entropy_weights(x, mean)
    assert np.abs((np.asarray(fit.weights) @ x - mean) / x.std(axis=0)).max() < 1e-6
    # Only the maximum-entropy solution is exponential in the columns.
    assert np.ptp(np.log(fit.weights) - (x - mean) @ np.asarray(fit.multipliers)) < 1e-6


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["default", "adam"])
def test_jaynes_die(optimizer, precision):
    fit = max_entropy_weights([1, 2, 3, 4, 5, 6], 4.5, optimizer=optimizer)
    np.testing.assert_allclose(fit.weights, [0.05435, 0.07877, 0.11416, 0.16545, 0.23977, 0.34749], atol=1e-5)
    np.testing.assert_allclose(fit.multipliers, [0.37105], atol=1e-5)


def test_a_mean_outside_the_samples_is_infeasible(precision):
    with pytest.warns(StatusWarning, match="outside the range.*residual is 1"):
        fit = max_entropy_weights([0, 1, 2], 3)
    assert fit.status == Status.INFEASIBLE and np.isfinite(fit.weights).all()
    even = max_entropy_weights([0, 1, 2], 1)
    np.testing.assert_allclose([*even.weights, even.ess], [1 / 3, 1 / 3, 1 / 3, 3], rtol=1e-6)


@pytest.mark.slow
def test_repeated_columns_must_agree_and_a_bad_key_stops_no_other():
    x = np.c_[X[:, 0], X[:, 0], np.ones(400)]
    means = np.array([[0.2, 0.2, 1], [0.2, 0.3, 1], [0.2, 0.2, 2], [9, 9, 1]])
    fits = jax.jit(jax.vmap(lambda mean: max_entropy_weights(x, mean)))(means)
    np.testing.assert_array_equal(fits.status, [0, *[Status.INFEASIBLE] * 3])
    np.testing.assert_allclose(fits.weights[0] @ X[:, 0], 0.2, atol=1e-5)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.floats(-1, 1), min_size=3, max_size=3))
@pytest.mark.slow
def test_a_known_tilt_of_base_weights_is_recovered(multipliers):
    base = np.abs(X[::-1, 0]) * (np.arange(400) > 0)
    weights = base * np.exp(X @ multipliers)
    fit = max_entropy_weights(X, np.average(X, axis=0, weights=weights), weights=base)
    np.testing.assert_allclose(fit.multipliers, multipliers, atol=1e-4)
    assert fit.weights[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [False, True])
def test_means_near_the_edge_of_heavy_tailed_samples(is_traced):
    x = np.exp(1.5 * X)
    solve = lambda mean: max_entropy_weights(x, mean)
    solve = jax.jit(solve) if is_traced else solve
    for multipliers in ([-20.0, -20.0, -20.0], [0.2, -5.0, 0.1], [-50.0, 0.1, 0.0]):
        weights = np.exp(x @ multipliers - np.max(x @ multipliers))
        fit = solve(np.average(x, axis=0, weights=weights))
        assert fit.ok
        np.testing.assert_allclose(fit.weights, weights / weights.sum(), atol=1e-3)


@pytest.mark.slow
def test_shares_that_add_up_to_one_are_feasible_in_float32():
    """Their columns are redundant, but rounding often hides that."""
    rng = np.random.default_rng(0)
    x = np.eye(3)[rng.integers(3, size=(200, 200))]
    shares = rng.dirichlet([20, 20, 20], size=200)
    fits = jax.jit(jax.vmap(max_entropy_weights))(x, shares)
    assert fits.ok.all()
    np.testing.assert_allclose(np.einsum("ij,ijk->ik", fits.weights, x), shares, atol=1e-4)
