"""Moment matching of stored samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxvr.results import StatusWarning
from jaxvr.samples.matching import match_moments

PATHS = np.exp(np.random.default_rng(0).normal(size=(100, 3)).cumsum(axis=1))
X = PATHS[:, 0]
MEANS = np.array([1.0, 2.0, 3.0])
COV = np.minimum.outer(MEANS, MEANS)


def test_each_date_is_shifted_or_scaled():
    shifted, scaled = match_moments(PATHS, MEANS), match_moments(PATHS, MEANS, multiplicative=True)
    np.testing.assert_allclose(shifted, PATHS - PATHS.mean(axis=0) + MEANS, atol=1e-5)
    np.testing.assert_allclose(scaled, PATHS / PATHS.mean(axis=0) * MEANS, rtol=1e-6)


def test_covariance_is_matched_at_each_date(float64):
    assets = np.stack([PATHS, np.log(PATHS)], axis=1)
    matched = np.asarray(match_moments(assets, MEANS, cov=[COV, 2 * COV]))
    for date in range(2):
        np.testing.assert_allclose(matched[:, date].mean(axis=0), MEANS, rtol=1e-12)
        np.testing.assert_allclose(np.cov(matched[:, date].T, ddof=0), (date + 1) * COV, rtol=1e-12)


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.integers(-20, 20), st.floats(-10, 10), st.floats(0.1, 10))
def test_mean_and_variance_are_matched_at_any_scale(power, mean, variance):
    truth = (X - X.mean()) / X.std() * variance**0.5 + mean
    np.testing.assert_allclose(match_moments(X * 10.0**power, mean, cov=variance), truth, atol=2e-5)


@pytest.mark.parametrize("convert", [list, pd.Series, pd.DataFrame, jnp.asarray, lambda x: x[:, None]])
@pytest.mark.parametrize("x", [np.arange(100), X > 1], ids=["int", "bool"])
def test_any_container_gives_the_same_result(convert, x):
    np.testing.assert_array_equal(match_moments(convert(x), 1), match_moments(x + 0.0, 1), strict=True)


def test_float64_data_is_centred_or_warned_about():
    np.testing.assert_allclose(match_moments(1e9 + X, 0), X - X.mean(), atol=1e-5)
    with pytest.warns(StatusWarning, match="Rounding to float32"):
        match_moments(1e9 + X, 1e9)


def test_nan_spoils_only_its_column():
    with pytest.warns(StatusWarning, match="x holds NaN"):
        matched = match_moments(np.where(PATHS[5, 1] == PATHS, np.nan, PATHS), MEANS)
    assert np.isnan(matched).sum(axis=0).tolist() == [0, 100, 0]


def test_gradient_under_vmap_where_one_mean_is_impossible():
    run = jax.value_and_grad(lambda mean: match_moments(X, mean, multiplicative=True)[0])
    values, slopes = jax.jit(jax.vmap(run))(jnp.array([2.0, -2.0]))
    assert slopes[0] == pytest.approx(X[0] / X.mean(), rel=1e-5)
    assert np.isnan(values[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": []}, "x is empty"),
        ({"mean": [1, 2]}, r"mean must have shape \(3,\)"),
        ({"mean": np.nan}, "mean must be finite"),
        ({"mean": -1, "multiplicative": True}, "same sign"),
        ({"cov": 1, "multiplicative": True}, "cov cannot be matched"),
        ({"cov": np.eye(2)}, r"cov must have shape \(3, 3\)"),
        ({"cov": -COV}, "positive definite"),
        ({"cov": np.triu(COV)}, "symmetric"),
        ({"x": X, "mean": 0, "cov": -1}, "not negative"),
        ({"x": np.full(100, 0.1), "mean": 0, "cov": 1}, "column is constant"),
        ({"x": np.c_[PATHS[:, :2], X - PATHS[:, 1]], "cov": COV}, "singular"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        match_moments(**{"x": PATHS, "mean": MEANS, **change})
