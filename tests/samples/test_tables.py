"""Labels, and rows of zero weight, in every tool."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvr
from jaxvr import StatusWarning
from jaxvr.samples.tables import read_rows
from tests.reference import KEY

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(200, 3)) * [1, 2, 3] + [0, 5, 9], columns=["a", "b", "c"])
MEAN = pd.Series({"a": 0.0, "b": 5.0, "c": 9.0})
Y, W = TABLE.sum(axis=1) + RNG.normal(size=200), pd.Series(RNG.uniform(0.5, 1.5, 200))
WEIGHTED = {
    "mean": lambda y, w: jaxvr.sample_mean(y, weights=w).value,
    "quantile": lambda y, w: jaxvr.value_at_risk(KEY, y, 0.8, weights=w, normalize=True).value,
    "shortfall": lambda y, w: jaxvr.expected_shortfall(KEY, y, 0.8, weights=w, normalize=True).value,
    "density": lambda y, w: jaxvr.kde(y, 14.0, weights=w),
    "regression": lambda y, w: jaxvr.nadaraya_watson(y, y, 14.0, weights=w),
    "bandwidth": lambda y, w: jaxvr.kernel_bandwidth(y, weights=w),
}


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(st.permutations("abcdef"), st.permutations("abcdef"))
def test_rows_are_aligned_as_pandas_aligns_them(first, second):
    y, w = pd.Series(range(6), first), pd.Series(range(1, 7), second)
    assert np.dot(*read_rows({"y": y}, w, scale=False)) == (y * w).sum()


@pytest.mark.parametrize("tool", WEIGHTED.values(), ids=WEIGHTED)
def test_weights_follow_their_labels(tool):
    assert tool(Y, W[::-1]) == tool(Y.to_numpy(), W.to_numpy())
    with pytest.warns(StatusWarning, match="matched by position"):
        assert tool(Y, W.set_axis(W.index + 1)) == tool(Y, W)


@pytest.mark.parametrize("tool", WEIGHTED.values(), ids=WEIGHTED)
@pytest.mark.slow
def test_a_row_of_zero_weight_counts_for_nothing(tool):
    y, w = np.r_[np.nan, np.inf, Y[2:]], np.r_[0, 0, W[2:]]
    np.testing.assert_allclose(tool(y, w), tool(y[2:], w[2:]), rtol=1e-5)
    np.testing.assert_allclose(jax.jit(tool)(y, w), tool(y, w), rtol=1e-4)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch])
def test_means_and_coefficients_follow_the_columns(frame):
    x, beta = frame(TABLE.to_dict("list")), pd.Series({"c": 0.9, "a": 1.2, "b": 1.0})
    truth = Y.mean() - (TABLE.mean() - MEAN) @ beta
    for mean in (MEAN[::-1], dict(MEAN[::-1]), pl.DataFrame(dict(MEAN[::-1]))):
        assert jaxvr.control_variates(Y, x, mean, coefficients=beta).value == pytest.approx(truth, rel=1e-5)
        np.testing.assert_allclose(np.mean(jaxvr.match_moments(x, mean), axis=0), MEAN, atol=1e-4)
    with pytest.warns(StatusWarning, match="matched by position"):
        jaxvr.match_moments(x, MEAN.set_axis(["x", "y", "z"]))


def test_matrices_and_points_follow_the_columns():
    cov, y = TABLE.cov(), pd.DataFrame({"p": Y, "q": -Y})
    matched = jaxvr.match_moments(TABLE, MEAN, cov=cov.iloc[[1, 2, 0], ::-1])
    np.testing.assert_allclose(np.cov(np.asarray(matched).T, ddof=0), cov, atol=1e-4)
    moved = jaxvr.kde(TABLE, TABLE.iloc[:3, ::-1], bandwidth=cov.iloc[::-1, ::-1])
    np.testing.assert_array_equal(moved, jaxvr.kde(TABLE, TABLE[:3].to_numpy(), bandwidth=cov.to_numpy()))
    beta = pd.DataFrame([[-1, -1, -1], [1, 1, 1]], ["q", "p"], TABLE.columns)
    truth = Y.mean() - (TABLE.mean() - MEAN).sum()
    result = jaxvr.control_variates(y, TABLE[::-1], MEAN, coefficients=beta)
    np.testing.assert_allclose(result.value, [truth, -truth], rtol=1e-5)


@pytest.mark.slow
def test_a_bootstrap_pairs_rows_by_label():
    result = jaxvr.bootstrap(KEY, lambda data: (data[0] * data[1]).mean(), (Y, W[::-1]))
    assert result.value == pytest.approx((Y * W).mean(), rel=1e-5)
