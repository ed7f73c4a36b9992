"""The bootstrap. Tests share shapes where they can, because compiling is most of their time."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxvr.results import Status, StatusWarning
from jaxvr.samples.replicates import _drawn_rows
from jaxvr.samples.resampling import bootstrap
from tests.reference import assert_covers, compilations

KEY = jax.random.key(0)
X = np.random.default_rng(0).exponential(size=35)
RUNS = 400


@pytest.mark.slow
@pytest.mark.default_flags
def test_every_interval_covers():
    ordinary = [stats.norm(), stats.expon(), stats.lognorm(0.5), stats.bernoulli(0.3)]
    problems = [*ordinary, stats.bernoulli(0.04)]
    rng = np.random.default_rng(1)
    data = np.concatenate([problem.rvs((RUNS, 200), random_state=rng) for problem in problems])
    truth = np.repeat([problem.mean() for problem in problems], RUNS)
    methods = "percentile", "basic", "bca"
    run = lambda pair: {m: bootstrap(pair[0], jnp.mean, pair[1], method=m, resamples=200) for m in methods}
    results = jax.device_get(jax.lax.map(run, (jax.random.split(KEY, len(data)), data)))
    for method, result in results.items():
        wrong = (result.ok & ((result.low > truth) | (result.high < truth))).reshape(-1, RUNS)
        assert (wrong.mean(axis=1) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / RUNS)).all(), method
        assert 0.02 < wrong[: len(ordinary)].mean() < 0.07, method
        assert result.ok[: len(ordinary) * RUNS].mean() > 0.98, method


@pytest.mark.slow
def test_bca_agrees_with_scipy_on_a_skewed_statistic(float64):
    x = np.random.default_rng(2).gamma(4, size=2001)  # odd, and enough to group the jackknife
    ours = bootstrap(KEY, jnp.var, np.sort(x), resamples=4000)
    theirs = stats.bootstrap((x,), np.var, n_resamples=4000, batch=500, rng=np.random.default_rng(0))
    assert ours.value.dtype == np.float64 and ours.n == 2001
    assert ours.value == pytest.approx(x.var(), rel=1e-12)
    assert ours.stderr == pytest.approx(theirs.standard_error, rel=4 / np.sqrt(4000))
    # Each end has a resampling error of 2.7 / √4000 standard errors, in both libraries.
    noise = 4 * np.sqrt(2) * 2.7 / np.sqrt(4000) * theirs.standard_error
    np.testing.assert_allclose([ours.low, ours.high], theirs.confidence_interval, atol=noise)
    assert ours.high - ours.value > ours.value - ours.low


@pytest.mark.slow
def test_every_row_of_long_data_is_drawn_equally_often():
    n, resamples = 70_001, 30  # three stretches, the last one shorter
    rows = jax.jit(_drawn_rows, static_argnums=2)(jax.random.key_data(KEY), jnp.arange(resamples), n)
    counts = np.bincount(np.ravel(rows))
    assert len(counts) == n and counts.min() > 0
    assert counts.var() == pytest.approx(resamples, rel=4 * np.sqrt(2 / n))


@pytest.mark.slow
def test_pytrees_are_resampled_together_under_vmap_and_grad():
    def statistic(data, scale):
        gap = data["pair"][0] - data["pair"][1]
        return {"gap": scale * gap.mean(), "columns": data["table"].mean(axis=0)}

    def run(x):
        data = {"pair": (100 * x, 99 * x), "table": jnp.column_stack([x, 2 * x])}
        result = bootstrap(KEY, statistic, data, args=(3.0,))
        return result.value["gap"], result

    slopes, result = jax.jit(jax.vmap(jax.grad(run, has_aux=True)))(jnp.stack([X, X * np.nan]))
    np.testing.assert_allclose(slopes[0], 3 / 35, rtol=1e-4)
    assert result.status.tolist() == [Status.OK, Status.NON_FINITE]
    assert result.diagnostics.replicates["columns"].shape == (2, 1000, 2)
    exact = X.std() / np.sqrt(35)
    found = [result.stderr["gap"][0], *result.stderr["columns"][0]]
    np.testing.assert_allclose(found, exact * np.array([3, 1, 2]), rtol=4 / np.sqrt(2000))


def mean(x):
    return x.mean()


@pytest.mark.parametrize("convert", [list, tuple, pd.Series, pd.DataFrame, jnp.asarray, lambda x: x[:, None]])
@pytest.mark.parametrize("data", [np.arange(35), np.arange(35) % 2 == 0], ids=["int", "bool"])
def test_any_container_gives_the_same_result_without_compiling(convert, data):
    clean = bootstrap(KEY, mean, data + 0.0)
    data = convert(data)
    with compilations() as compiled:
        result = bootstrap(KEY, mean, data)
    assert (result.value, result.low, result.high) == (clean.value, clean.low, clean.high)
    assert not compiled


def test_bca_of_equal_values_is_that_value():
    with pytest.warns(StatusWarning, match="same value"):
        result = bootstrap(KEY, mean, [0.1] * 35)
    np.testing.assert_allclose([result.value, result.low, result.high], 0.1, rtol=1e-6)
    assert result.low < 0.1 < result.high


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (np.r_[X[1:], np.nan], Status.NON_FINITE),
        (np.r_[X[1:], np.inf], Status.NON_FINITE),
        (np.arange(35) < 2, Status.FEW_HITS),
        (jnp.asarray(1e6 + X), Status.PRECISION_LIMIT),
    ],
)
def test_unreliable_intervals_are_flagged(data, status):
    with pytest.warns(StatusWarning):
        assert bootstrap(KEY, mean, data).status == status


@pytest.mark.parametrize("scale", [1e-24, 1e24])
def test_scale_does_not_matter(scale):
    plain, scaled = bootstrap(KEY, mean, X), bootstrap(KEY, mean, X * scale)
    np.testing.assert_allclose([scaled.stderr / scale, scaled.high / scale], [plain.stderr, plain.high], 1e-4)


def test_float64_data_is_not_rounded_in_silence():
    with pytest.warns(StatusWarning) as caught:
        bootstrap(KEY, mean, 1e9 + X)
    assert "Rounding data to float32" in str(caught[0].message)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"data": []}, ValueError, "data is empty"),
        ({"data": {}}, ValueError, "data is empty"),
        ({"data": [1.0]}, ValueError, "at least 2 samples"),
        ({"data": (X, X[1:]), "paired": True}, ValueError, r"data\[0\] has 35, data\[1\] has 34"),
        ({"data": "abc"}, TypeError, "data must be"),
        ({"key": 0}, TypeError, "key must be"),
        ({"level": 95}, ValueError, "Did you mean 0.95"),
        ({"resamples": 100, "level": 0.999}, ValueError, "resamples must be at least 2,000"),
        ({"method": "normal"}, ValueError, "method must be one of"),
        ({"args": 1.0}, TypeError, "args must be a tuple"),
        ({"statistic": 3}, TypeError, "statistic must be a function"),
        ({"statistic": np.median}, TypeError, "use jax.numpy"),
        ({"statistic": lambda x: "a"}, TypeError, "statistic must return real numbers"),
        ({"paired": 1}, TypeError, "paired must be"),
        ({"statistic": lambda x: None}, TypeError, "statistic must return real numbers"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        bootstrap(**{"key": KEY, "statistic": mean, "data": X, **change})


@pytest.mark.slow
def test_independent_samples_agree_with_scipy():
    rng = np.random.default_rng(3)
    a, b = rng.gamma(4, size=300), 3 * rng.gamma(4, size=500)
    gap = lambda data: data[0].mean() - data[1].mean()
    ours = bootstrap(KEY, gap, (a, b), resamples=4000)
    theirs = stats.bootstrap((a, b), lambda *data: gap(data), n_resamples=4000, rng=rng)
    assert ours.n == 800 and ours.stderr == pytest.approx(theirs.standard_error, rel=4 / np.sqrt(4000))
    noise = 4 * np.sqrt(2) * 2.7 / np.sqrt(4000) * theirs.standard_error
    np.testing.assert_allclose([ours.low, ours.high], theirs.confidence_interval, atol=noise)
    unpaired = bootstrap(KEY, gap, (a, a), paired=False)
    assert unpaired.stderr == pytest.approx(np.sqrt(2 * a.var() / 300), rel=4 / np.sqrt(2000))


@pytest.mark.parametrize("method", ["bca", "basic"])
@pytest.mark.slow
def test_intervals_cover_near_a_bound(method):
    data = np.random.default_rng(4).normal(0.15, size=(RUNS, 50))
    bounded = lambda x: [jnp.maximum(x.mean(), 0), 0.3 - jnp.maximum(x.mean(), 0), jnp.abs(x.mean())]
    run = lambda key, x: bootstrap(key, bounded, x, resamples=200, method=method)
    study = jax.vmap(run)(jax.random.split(KEY, RUNS), data)
    for low, high in zip(study.low, study.high, strict=True):
        assert_covers(types.SimpleNamespace(low=low, high=high), 0.15)


@pytest.mark.slow
def test_each_output_has_its_own_flags():
    with pytest.warns(StatusWarning, match="same value"):
        result = bootstrap(KEY, lambda x: {"mean": x.mean(), "one": 1}, X)
    assert result.output_status == {"mean": Status.OK, "one": Status.NO_VARIATION}
