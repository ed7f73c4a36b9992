"""Labelled parameters are paired by their labels."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import jaxvr
from jaxvr import StatusWarning, dist, finance

LOW, HIGH = pd.Series({"a": 1.0, "b": 10.0, "c": 100.0}), pd.Series({"a": 2.0, "b": 30.0, "c": 400.0})
BUILDERS = {
    "Normal": dist.Normal,
    "Uniform": dist.Uniform,
    "Binomial": lambda n, p: dist.Binomial(n, p / 500),
    "from_moments": dist.LogNormal.from_moments,
    "Truncated": lambda mean, high: dist.Truncated(dist.Gumbel.from_moments(mean, 5.0), high=high),
}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
def test_parameters_follow_the_first(build):
    found, truth = build(LOW, HIGH[::-1]), build(LOW.to_numpy(), HIGH.to_numpy())
    np.testing.assert_array_equal(found.log_prob(LOW[::-1]), truth.log_prob(LOW.to_numpy()))


def test_dicts_frames_and_xarrays_have_labels():
    for scale in (dict(HIGH[::-1]), pl.DataFrame(dict(HIGH[::-1])), HIGH[::-1].to_xarray()):
        np.testing.assert_array_equal(np.ravel(dist.Normal(LOW, scale).scale), HIGH)
    table = pd.DataFrame({"x": LOW, "y": HIGH})
    np.testing.assert_array_equal(dist.Normal(table, table.iloc[::-1, ::-1]).scale, table)
    with pytest.warns(StatusWarning, match="Normal's loc and scale have labels that differ"):
        dist.Normal(LOW, HIGH.set_axis([*"xyz"]))


def test_a_warning_points_at_the_callers_line():
    others = HIGH.set_axis([*"xyz"])
    with pytest.warns(StatusWarning, match="labels that differ") as caught:
        dist.Normal(LOW).log_prob(others)
        dist.Gumbel.from_moments(LOW, others)
        finance.black_scholes(LOW, others, 0.0, 0.2, 1.0)
    assert [warning.filename for warning in caught] == [__file__] * 3


def test_a_categorical_pairs_its_values_or_takes_them_from_the_labels():
    paired = dist.Categorical(pd.Series({"a": 0.9, "b": 0.1}), pd.Series({"b": 100.0, "a": 1.0}))
    assert paired.probs @ paired.values == pytest.approx(10.9)
    seen = pd.Series([2.5, 7, 7, 7, -1, -1])
    for probs in (seen.value_counts(normalize=True), dict(seen.value_counts(normalize=True))):
        counted = dist.Categorical(probs)
        assert counted.probs @ counted.values == pytest.approx(seen.mean())
    with pytest.warns(StatusWarning, match="0 for 'b'"):
        dist.Categorical(pd.Series([*"abb"]).value_counts(normalize=True))


def test_a_correlation_follows_the_labels_of_the_marginals():
    matrix = pd.DataFrame([[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]], LOW.index, LOW.index)
    copula = dist.GaussianCopula(
        dist.LogNormal.from_moments(LOW, HIGH), matrix.iloc[::-1, ::-1], kind="normal"
    )
    np.testing.assert_allclose(copula.correlation, matrix, atol=1e-12)
    found = dist.MultivariateNormal(LOW, matrix.iloc[::-1, ::-1]).log_prob((LOW + np.arange(3))[::-1])
    assert found == pytest.approx(stats.multivariate_normal(cov=matrix).logpdf([0, 1, 2]), rel=1e-5)


@pytest.mark.slow
def test_prices_and_exact_sums_pair_their_arguments():
    found = finance.black_scholes(HIGH, LOW[::-1], 0.0, 0.0, 1.0)
    np.testing.assert_allclose(found, HIGH - LOW, rtol=1e-6)
    mean = jaxvr.integrate_out(lambda x: x, dist.Poisson(), values=HIGH[::-1], probs=LOW / LOW.sum())
    assert mean(jnp.zeros(())) == pytest.approx(HIGH @ LOW / LOW.sum(), rel=1e-6)
