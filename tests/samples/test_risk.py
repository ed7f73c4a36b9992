"""Value at risk and expected shortfall. Tests share shapes, because compiling is most of their time."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jaxvr.results import Status, StatusWarning
from jaxvr.samples.risk import expected_shortfall, value_at_risk
from tests.reference import compilations

KEY = jax.random.key(0)
Z = np.random.default_rng(0).normal(size=200)
RUNS = 400
flagged = pytest.mark.filterwarnings("ignore::jaxvr.results.StatusWarning")


@pytest.mark.slow
def test_intervals_cover_with_twenty_samples_in_the_tail():
    problems, rng = [stats.norm(), stats.expon(), stats.lognorm(0.5)], np.random.default_rng(1)
    data = np.concatenate([problem.rvs((RUNS, 200), random_state=rng) for problem in problems])
    quantiles = [problem.ppf(0.9) for problem in problems]
    shortfalls = [problem.expect(lb=problem.ppf(0.9)) / 0.1 for problem in problems]
    run = lambda pair: [measure(*pair, 0.9, resamples=200) for measure in (value_at_risk, expected_shortfall)]
    results = jax.device_get(jax.lax.map(run, (jax.random.split(KEY, len(data)), data)))
    for result, truth in zip(results, np.repeat([quantiles, shortfalls], RUNS, axis=1), strict=True):
        wrong = ((result.low > truth) | (result.high < truth)).reshape(-1, RUNS)
        assert (wrong.mean(axis=1) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / RUNS)).all()
        assert 0.02 < wrong.mean() < 0.07
        assert result.ok.mean() > 0.98


@pytest.mark.slow
def test_shortfall_of_an_asian_option(float64):
    steps = 0.001 + np.sqrt(0.002) * np.random.default_rng(2).normal(size=(10_000, 50))
    losses = 100 * np.exp(steps.cumsum(axis=1)).mean(axis=1) - 115
    p = np.array([0.9, 0.95, 0.99])
    result = expected_shortfall(KEY, losses, p)
    assert result.value.dtype == np.float64 and result.n == 10_000
    assert (abs(result.value - np.array([30.04, 39.08, 58.81])) < 4 * result.stderr).all()
    assert result.diagnostics.hits.tolist() == [1000, 500, 100]
    excess = np.maximum(losses[:, None] - np.quantile(losses, p, method="inverted_cdf"), 0)
    np.testing.assert_allclose(result.stderr, excess.std(axis=0) / (1 - p) / 100, rtol=1e-10)
    spread = result.diagnostics.replicates.std(axis=0)
    np.testing.assert_allclose(spread, result.stderr, rtol=4 / np.sqrt(2000))


@pytest.mark.parametrize(("losses", "p", "truth"), [(range(1, 11), 0.9, 10), (range(5), 0.75, 3.8)])
def test_short_tails_are_exact_and_flagged(losses, p, truth):
    with pytest.warns(StatusWarning, match="too few"):
        result = expected_shortfall(KEY, losses, p)
    assert result.value == pytest.approx(truth, rel=1e-6)
    assert result.status == Status.FEW_HITS


@flagged
@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(st.lists(st.integers(-9, 9), min_size=10, max_size=10), st.integers(1, 99))
def test_shortfall_is_the_mean_of_the_worst_share(losses, percent):
    worst = np.sort(np.repeat(losses, 10))[percent:]
    assert expected_shortfall(KEY, losses, percent / 100).value == pytest.approx(worst.mean(), abs=1e-4)


@flagged
@pytest.mark.slow
def test_value_at_risk_is_the_lower_quantile():
    for percent in range(1, 100):
        assert value_at_risk(KEY, np.arange(1, 101), percent / 100).value == percent
        assert value_at_risk(KEY, np.arange(1, 101), jnp.asarray(percent / 100)).value == percent


def test_likelihood_ratios_reach_a_deep_tail():
    p, z = 1 - 1e-9, Z + 6
    result = expected_shortfall(KEY, z, p, weights=np.exp(18 - 6 * z))
    assert abs(result.value - stats.norm.pdf(stats.norm.isf(1e-9)) / 1e-9) < 4 * result.stderr < 0.1
    assert result.variance_ratio > 1e8


@pytest.mark.parametrize("weights", [np.full(200, 1 / 200), np.exp(Z / 2) * 7])
def test_weights_that_are_not_likelihood_ratios_are_refused(weights):
    with pytest.raises(ValueError, match="normalize=True"):
        expected_shortfall(KEY, Z, 0.9, weights=weights)


def test_a_proposal_that_misses_the_quantile_is_flagged():
    with pytest.warns(StatusWarning, match="importance weights"):
        expected_shortfall(KEY, Z + 6, 0.5, weights=np.exp(-18 - 6 * Z))


def test_normalised_weights_ignore_a_constant():
    z = Z + 0.5
    results = [
        value_at_risk(KEY, z, 0.9, weights=np.exp(shift - z / 2), normalize=True) for shift in (0, -100, 700)
    ]
    for result in results:
        assert result.value == np.float32(np.quantile(z, 0.9, weights=np.exp(-z / 2), method="inverted_cdf"))
        assert (result.low, result.high) == (results[0].low, results[0].high)
    with pytest.warns(StatusWarning, match="importance weights"):
        value_at_risk(KEY, Z + 4, 0.9, weights=np.exp(-4 * Z), normalize=True)


@pytest.mark.parametrize("convert", [list, pd.Series, pd.DataFrame, jnp.asarray, lambda x: x[:, None]])
def test_any_container_gives_the_same_result_without_compiling(convert):
    losses = np.arange(100)
    clean = value_at_risk(KEY, losses + 0.0, 0.9)
    data = convert(losses)
    with compilations() as compiled:
        result = value_at_risk(KEY, data, 0.9)
    assert (result.value, result.low, result.high) == (clean.value, clean.low, clean.high)
    assert not compiled


def test_float64_data_is_centred_before_rounding():
    near, far = (value_at_risk(KEY, Z[:100] + offset, 0.8) for offset in (0, 1e9))
    assert far.stderr == pytest.approx(float(near.stderr), rel=1e-4)
    assert float(far.low) < 1e9 + float(near.value) < float(far.high)


@pytest.mark.parametrize(
    ("losses", "p", "status"),
    [
        (np.r_[Z[:99], np.nan], 0.8, Status.NON_FINITE),
        (np.ones(100), 0.8, Status.NO_VARIATION),
        (Z[:100], 0.98, Status.FEW_HITS),
        (Z[:100], 0.02, Status.FEW_HITS),
    ],
)
def test_unreliable_intervals_are_flagged(losses, p, status):
    with pytest.warns(StatusWarning):
        assert value_at_risk(KEY, losses, p).status == status


@pytest.mark.slow
def test_gradient_under_vmap_with_a_traced_p():
    def run(losses, p):
        result = expected_shortfall(KEY, losses, p)
        return result.value, result.status

    slopes, status = jax.jit(jax.vmap(jax.grad(run, has_aux=True), (None, 0)))(Z, jnp.array([0.9, 1.5]))
    np.testing.assert_allclose(slopes[0], (np.quantile(Z, 0.9) < Z) / 20, atol=1e-5)
    assert status.tolist() == [Status.OK, Status.BAD_PARAMETER]


@pytest.mark.slow
def test_the_interval_moves_with_the_losses():
    assert jax.grad(lambda shift: expected_shortfall(KEY, Z + shift, 0.8).high)(0.0) == pytest.approx(1, 1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"losses": []}, "losses is empty"),
        ({"losses": np.ones((9, 2))}, "one number for each sample"),
        ({"p": 95}, "Did you mean 0.95"),
        ({"p": [0.5, 1.0]}, "p must lie strictly between"),
        ({"p": np.nan}, "p must lie strictly between"),
        ({"p": []}, "p is empty"),
        ({"weights": np.ones(9)}, "losses has 200, weights has 9"),
        ({"weights": Z}, "weights must not be negative"),
        ({"resamples": 0}, "resamples must be at least"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        expected_shortfall(**{"key": KEY, "losses": Z, "p": 0.9, **change})


def test_each_p_has_its_own_flags():
    with pytest.warns(StatusWarning, match="too few"):
        result = expected_shortfall(KEY, Z, [0.8, 0.99])
    assert result.output_status.tolist() == [Status.OK, Status.FEW_HITS] and result.status == Status.FEW_HITS
