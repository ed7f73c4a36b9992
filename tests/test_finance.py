"""Paths and closed forms against published prices and their own moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvr.finance import black_scholes, brownian_path, gbm_path, geometric_asian

DATES = np.array([0.1, 0.25, 1.0, 3.0])


def test_brownian_covariance_is_the_earlier_date():
    loadings = np.asarray(brownian_path(np.eye(4), DATES))
    np.testing.assert_allclose(loadings.T @ loadings, np.minimum.outer(DATES, DATES), rtol=1e-6)


def test_gbm_takes_one_parameter_for_each_asset_and_a_maturity_for_equal_steps():
    z, vol = np.random.default_rng(0).normal(size=(2, 4)), np.array([[0.1], [0.4]])
    t = np.array([0.5, 1, 1.5, 2])
    truth = [[100], [50]] * np.exp((0.03 - vol**2 / 2) * t + vol * np.cumsum(z, axis=1) * np.sqrt(0.5))
    path = jax.jit(lambda times: gbm_path(z, [100, 50], 0.05, vol[:, 0], times, dividend=0.02))
    np.testing.assert_allclose(path(2), truth, rtol=1e-6)
    np.testing.assert_allclose(path(t), truth, rtol=1e-6)


@pytest.mark.slow
def test_black_scholes_and_its_greeks(precision):
    price = lambda spot, vol: black_scholes(spot, 100, 0.05, vol, 1)
    greeks = jax.jit(lambda *x: (price(*x), *jax.grad(price, (0, 1))(*x), jax.hessian(price)(*x)))
    np.testing.assert_allclose(greeks(100.0, 0.2), [10.450584, 0.636831, 37.524035, 0.018762], rtol=1e-5)


@pytest.mark.slow
def test_put_call_parity_holds_down_to_zero_vol_maturity_and_strike():
    strike, vol, maturity = np.array(np.meshgrid([0, 90, 100, 130], [0, 0.3], [0, 2])).reshape(3, -1)

    @jax.jit
    def prices(*x):
        call, put = (lambda *x, k=k: black_scholes(100, x[0], 0.05, *x[1:], 0.02, k) for k in ("call", "put"))
        return call(*x), put(*x), jax.grad(lambda x: call(*x).sum())(x)

    call, put, gradients = prices(strike, vol, maturity)
    forward = 100 * np.exp(-0.02 * maturity) - strike * np.exp(-0.05 * maturity)
    np.testing.assert_allclose(call - put, forward, atol=5e-5)
    certain = vol * maturity == 0
    np.testing.assert_allclose(call[certain], np.maximum(forward, 0)[certain], atol=5e-5)
    assert np.isfinite(gradients).all()


def test_geometric_asian_matches_quantlib(float64):
    price = jax.jit(lambda: geometric_asian(100, 100, 0.06, 0.2, np.arange(1, 11) / 10, dividend=0.03))()
    assert price == pytest.approx(5.3425606635, abs=1e-9)


@pytest.mark.slow
def test_geometric_asian_put_matches_paths_on_uneven_dates():
    @jax.jit
    def prices(key):
        paths = gbm_path(jax.random.normal(key, (100_000, 4)), 100, 0.05, 0.4, DATES)
        payoff = jnp.exp(-0.15) * jnp.maximum(105 - jnp.exp(jnp.log(paths).mean(axis=1)), 0)
        return (
            payoff.mean(),
            payoff.std() / 100_000**0.5,
            geometric_asian(100, 105, 0.05, 0.4, DATES, 0, "put"),
        )

    mean, stderr, price = prices(jax.random.key(0))
    assert abs(mean - price) < 4 * stderr


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: brownian_path(np.zeros(3), [0, 1, 2, 3]), "Leave out the start"),
        (lambda: brownian_path(np.zeros(3), [1, 3, 2]), "increasing times"),
        (lambda: brownian_path(0.0, 1), "last axis"),
        (lambda: gbm_path(np.zeros(3), 100, 0, -0.2, 1), "vol must not be negative"),
        (lambda: black_scholes(100, 100, 0, 0.2, -1), "maturity must not be negative"),
        (lambda: black_scholes(100, 100, 0, 0.2, 1, kind="Call"), "'call', 'put'"),
        (lambda: geometric_asian(100, 100, 0, 0.2, 1.0), "fixing dates"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_traced_bad_arguments_give_nan():
    assert jnp.isnan(jax.jit(black_scholes)(100, 100, 0, -0.2, 1))
    assert jnp.isnan(jax.jit(brownian_path)(np.ones(2), np.array([2, 1]))[-1])


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_greeks_at_zero_volatility_or_time_are_their_limits(kind, differentiate):
    price = lambda x: black_scholes(x[0], 100, 0, x[1], x[2], kind=kind)
    greeks, delta = jax.jit(differentiate(price)), 0.5 if kind == "call" else -0.5
    np.testing.assert_allclose(greeks(jnp.array([100.0, 0, 1])), [delta, 39.894228, 0], rtol=1e-6)
    np.testing.assert_allclose(greeks(jnp.array([110.0, 0, 1])), [delta + 0.5, 0, 0])
    np.testing.assert_allclose(greeks(jnp.array([90.0, 0.2, 0])), [delta - 0.5, 0, 0])
    at_expiry = greeks(jnp.array([100.0, 0.2, 0]))
    assert at_expiry[:2].tolist() == [delta, 0] and at_expiry[2] > 1e12
    assert jax.jit(jax.hessian(price))(jnp.array([100.0, 0, 1]))[0, 0] > 1e12


@pytest.mark.slow
def test_the_vega_of_a_geometric_asian_at_zero_volatility():
    vega = jax.grad(lambda vol: geometric_asian(100, 100, 0, vol, DATES))(0.0)
    assert vega == pytest.approx(39.894228 * np.minimum.outer(DATES, DATES).mean() ** 0.5, rel=1e-6)
