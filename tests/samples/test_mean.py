import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxvr
from jaxvr import Status, StatusWarning, control_variates, sample_mean
from tests.reference import assert_covers

RNG = np.random.default_rng(0)
X = RNG.normal(size=(500, 2))
Y = 1 + X @ [2.0, -1.0] + RNG.normal(size=500)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(-1e9, 1e9), st.floats(1e-3, 1e6))
def test_mean_and_error_match_scipy_at_any_place_and_scale(offset, scale):
    y = offset + scale * Y
    result = sample_mean(y)
    np.testing.assert_allclose(result.value, y.mean(), rtol=3e-7, atol=1e-5 * scale)
    np.testing.assert_allclose(result.stderr, stats.sem(y), rtol=1e-4)
    assert result.n == 500 and float(result.low) <= y.mean() <= float(result.high)


def test_a_symmetric_sample_gets_students_interval():
    y = np.array([1.0, 2.0, 4.0, 6.0, 7.0])
    result = sample_mean(y, level=0.9)
    np.testing.assert_allclose(
        [result.low, result.high], stats.t.interval(0.9, 4, 4, stats.sem(y)), rtol=1e-4
    )


def test_weights_are_self_normalised():
    weights = np.exp(X[:, 0] / 3)
    mean = np.average(Y, weights=weights)
    for factor in (1, 1e-60, 1e200):
        result = sample_mean(Y, weights=factor * weights)
        np.testing.assert_allclose(result.value, mean, rtol=1e-5)
        np.testing.assert_allclose(
            result.stderr, np.linalg.norm(weights * (Y - mean)) / weights.sum(), rtol=2e-3
        )


@pytest.mark.slow
def test_control_variates_give_the_intercept_of_least_squares(float64):
    coefficients, residual = np.linalg.lstsq(np.c_[np.ones(500), X], Y)[:2]
    result = control_variates(Y, X, [0, 0])
    np.testing.assert_allclose(result.value, coefficients[0], rtol=1e-10)
    np.testing.assert_allclose(result.diagnostics.controls.coefficients, coefficients[1:], rtol=1e-10)
    np.testing.assert_allclose(result.stderr, np.sqrt(residual / 497 / 500), rtol=0.02)
    by_entropy = control_variates(Y, X, [0, 0], method="entropy")
    np.testing.assert_allclose(by_entropy.value, jaxvr.max_entropy_weights(X, [0, 0]).weights @ Y, rtol=1e-7)
    np.testing.assert_allclose(by_entropy.stderr, result.stderr, rtol=0.02)


@pytest.mark.slow
def test_many_controls_on_few_samples_still_cover():
    x = np.random.default_rng(1).normal(size=(1000, 40, 11))
    assert_covers(jax.vmap(lambda x: control_variates(x.sum(axis=1), x[:, 1:], 0.0))(x), 0)


def test_any_container_gives_the_same_result():
    counts = np.random.default_rng(2).integers(0, 2, 500)
    clean = sample_mean(counts.astype(float))
    for y in (counts.tolist(), counts, counts > 0, pd.Series(counts), pd.DataFrame(counts), counts[:, None]):
        result = sample_mean(y)
        assert (result.value, result.low, result.high) == (clean.value, clean.low, clean.high)


def test_nan_is_flagged():
    with pytest.warns(StatusWarning, match="NaN"):
        assert sample_mean(np.append(Y[1:], np.nan)).status == Status.NON_FINITE


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: sample_mean([]), "y is empty"),
        (lambda: sample_mean([1.0]), "y needs at least 2"),
        (lambda: sample_mean({}), "y is an empty dict"),
        (lambda: sample_mean({"a": [1.0, 2.0], "b": [1.0, 2.0, 3.0]}), r"y\['b'\] has 3"),
        (lambda: sample_mean(["a", "b"]), "y must be a rectangular array"),
        (lambda: sample_mean([1, 2], weights=[1, -1]), "weights must not be negative"),
        (lambda: control_variates(Y, X[1:], [0, 0]), "y has 500, x has 499"),
        (lambda: control_variates(Y, X, [0, 0, 0]), r"mean has shape \(3,\)"),
    ],
)
def test_bad_input_is_refused(run, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run()
