"""Markov chains, declared and undeclared."""

import warnings

import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxvr
from jaxvr import Status, StatusWarning, control_variates, sample_mean
from jaxvr.samples.serial import serial_flags
from tests.reference import KEY, assert_covers, assert_near


def ar1(rho, *shape, seed=0):
    """Stationary along the first axis, with mean 0 and variance 1."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=0)


def four_chains(rho, *shape, seed=0):
    return np.concatenate([ar1(rho, 1000, *shape, seed=4 * seed + chain) for chain in range(4)])


@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.slow
def test_the_interval_covers(chains):
    y = ar1(0.9, 4000, 400) if chains == 1 else four_chains(0.9, 400)
    result = sample_mean(y, chains=chains)
    assert_covers(result, 0, most=0.99)
    assert np.count_nonzero(result.output_status) <= 0.02 * 400
    assert np.mean(np.square(result.stderr)) == pytest.approx(19 / 4000, rel=0.1)


@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.9])
@pytest.mark.slow
def test_the_effective_size_is_that_of_arviz(rho):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    y = four_chains(rho)
    truth = arviz.ess(y.reshape(4, -1), method="mean")
    for run in (sample_mean, jax.jit(sample_mean, static_argnames="chains")):
        result = run(y, chains=4)
        assert result.diagnostics.ess == pytest.approx(truth, rel=1e-3)
        assert result.stderr == pytest.approx(y.std(ddof=1) / truth**0.5, rel=1e-3)


@pytest.mark.parametrize("chains", [None, 4])
def test_a_dict_gives_a_dict(chains):
    y = four_chains(0.5 * bool(chains), 5) + np.arange(5)
    whole, arrays = sample_mean(y, chains=chains), {"b": y[:, 0], "a": y[:, 1:].reshape(-1, 2, 2)}
    if chains:
        arrays = {name: array.reshape(4, -1, *array.shape[1:]) for name, array in arrays.items()}
    result = sample_mean(arrays, chains=chains)
    for field in ("value", "stderr", "low", "output_status"):
        found, wanted = getattr(result, field), np.asarray(getattr(whole, field))
        np.testing.assert_allclose(found["a"], wanted[1:].reshape(2, 2), rtol=1e-5)
        np.testing.assert_allclose(found["b"], wanted[0], rtol=1e-5)
    assert result.diagnostics.ess["a"].shape == (2, 2)
    assert_near(result.transform(lambda mean: mean["a"][1, 1] - mean["b"]), 4)


def test_controls_are_judged_as_chains_too():
    x, noise = four_chains(0.95, 3, seed=1), four_chains(0.5, seed=2)
    result = control_variates(x.sum(axis=1) + noise, x, 0.0, chains=4)
    assert result.ok and result.stderr == pytest.approx(np.sqrt(3 / 4000), rel=0.2)
    assert np.linalg.norm(result._record.batches) >= 0.999 * result.stderr
    with pytest.warns(StatusWarning):
        assert control_variates(x.sum(axis=1) + noise, x, 2.0, chains=4).status == Status.CONTROL_MISMATCH


@pytest.mark.parametrize("change", [lambda y: y + 0.7, lambda y: 0.01 * y])
def test_chains_that_disagree_are_flagged(change):
    y = four_chains(0.5, 2)
    y[:1000, 1] = change(y[:1000, 1])
    with pytest.warns(StatusWarning, match="not converged"):
        assert sample_mean(y, chains=4).output_status.tolist() == [0, Status.CHAINS_DISAGREE]


@pytest.mark.parametrize("chains", [0, 3, 1000, 1.5])
def test_impossible_counts_of_chains_are_refused(chains):
    with pytest.raises(ValueError, match="chains"):
        sample_mean(np.arange(1000), chains=chains)


@pytest.mark.parametrize(
    "tool",
    [
        sample_mean,
        lambda y: control_variates(y, ar1(0, 4000, seed=1), 0.0),
        lambda y: jaxvr.value_at_risk(KEY, y, 0.9),
        lambda y: jaxvr.expected_shortfall(KEY, y, 0.9),
        lambda y: jaxvr.bootstrap(KEY, jax.numpy.mean, y, resamples=100),
    ],
)
@pytest.mark.slow
def test_every_tool_flags_a_chain_but_not_sorted_rows(tool):
    y = ar1(0.9, 4000)
    with pytest.warns(StatusWarning, match="chains="):
        result = tool(y)
    assert result.status == result.output_status == Status.SERIAL_CORRELATION
    assert tool(np.sort(y)).ok


@pytest.mark.parametrize(("rho", "n"), [(0.4, 4000), (0.9, 500), (0.9, 4000), (0.999, 4000)])
@pytest.mark.slow
def test_chains_are_noticed(rho, n):
    y = ar1(rho, n, 50)
    for run in (serial_flags, jax.jit(serial_flags)):
        assert np.count_nonzero(run(y)) >= 48


def test_chains_that_stick_are_noticed():
    y = ar1(0.9, 4000, 20)
    for rows in (y > 0, np.exp(y), np.repeat(y[:800], 5, axis=0)):
        assert np.count_nonzero(serial_flags(rows + 0.0)) >= 19


@pytest.mark.parametrize("n", [40, 200, 3000])
@pytest.mark.slow
def test_independent_rows_are_not_flagged_in_any_tidy_order(n):
    z, noise = np.random.default_rng(0).normal(size=(2, n, 100))
    ordered, steps = np.sort(z, axis=0), np.arange(n)[:, None]
    with warnings.catch_warnings(action="ignore"):
        even = [engine(100, rng=0).random(n) for engine in (stats.qmc.Sobol, stats.qmc.Halton)]
    cases = {
        "independent": [z, np.exp(3 * z), z / noise, z > 2.5],
        "sorted": [ordered, -np.exp(ordered), ordered > 0, np.round(3 * ordered), np.sin(5 * ordered)],
        "sorted by another column": [ordered + size * noise for size in (1e-3, 1e-2, 0.03, 0.1, 1)],
        "sorted by group": [np.round(ordered) + size * noise for size in (1e-3, 1)],
        "sorted within groups": [np.sort(z.reshape(-1, 20, 100), axis=1).reshape(n, 100)],
        "antithetic": [np.exp(np.stack([z, -z], axis=1).reshape(-1, 100) / 2), np.r_[z, -z]],
        "patterns": [steps % np.arange(2, 102), steps // np.arange(1, 101) % 2, *even],
    }
    for name, tables in cases.items():
        assert not serial_flags(np.hstack(tables) + 0.0).any(), name


def test_a_few_visits_to_a_rare_event_are_flagged_however_long_they_last():
    visits = np.zeros(40_000)
    for start in range(1000, 40_000, 5000):
        visits[start : start + 4] = 1
    with pytest.warns(jaxvr.StatusWarning, match="handful"):
        assert jaxvr.sample_mean(visits, chains=4).status == jaxvr.Status.FEW_HITS


@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.parametrize(("rho", "walkers", "chains"), [(0.7, 8, 8), (0.3, 2, 2), (0.95, 4, 4), (0.7, 16, 1)])
@pytest.mark.slow
def test_interleaved_chains_get_their_true_error(rho, walkers, chains):
    y = ar1(rho, 4000 // walkers, walkers, 200).reshape(4000, 200)
    result = sample_mean(y, chains=chains)
    assert_covers(result, 0)
    assert np.mean(np.square(result.stderr)) == pytest.approx((1 + rho) / (1 - rho) / 4000, rel=0.15)


@pytest.mark.slow
def test_interleaved_chains_are_noticed_under_jit_and_when_undeclared():
    y = ar1(0.7, 500, 8)
    traced = jax.jit(lambda y: sample_mean(y, chains=8))(y.ravel())
    assert traced.stderr == pytest.approx(float(sample_mean(y.T.ravel(), chains=8).stderr), rel=1e-3)
    with pytest.warns(StatusWarning, match="Pass chains="):
        sample_mean(y.ravel())
    by_group = np.arange(8) + np.random.default_rng(0).normal(size=(500, 8))  # a pattern, and no chain
    assert sample_mean(by_group.ravel()).ok and sample_mean(by_group.ravel(), chains=1).ok
