"""A plan's baseline b: the run averages b + w·(f − b)."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr.results import Plan

KEY = jax.random.key(0)
TAIL = stats.norm.sf(3)
EXCESS = stats.norm.pdf(3) - 3 * TAIL


def excess(z, constant):
    return constant + jnp.maximum(z[0] - 3, 0)


def shifted(*baseline, sampler=None):
    return Plan(sampler or jaxvr.IID(), jaxvr.Shift(3.0), jnp.array(baseline) if baseline else None)


@pytest.mark.parametrize("sampler", [jaxvr.IID(), jaxvr.Sobol()])
@pytest.mark.slow
def test_a_constant_in_the_model_and_the_baseline_moves_only_the_value(sampler):
    plain, moved = (
        jaxvr.estimate(KEY, excess, 1, 4096, args=(c,), plan=shifted(c, sampler=sampler)) for c in (0.0, 8.0)
    )
    assert abs(plain.value - EXCESS) < 4 * plain.stderr
    np.testing.assert_allclose(moved.value, 8 + plain.value, atol=1e-6)
    evidence = lambda r: (r.stderr, r.variance_ratio, r.diagnostics.hits, r.diagnostics.ess, r.status)
    np.testing.assert_allclose(evidence(moved), evidence(plain), rtol=1e-3)


@pytest.mark.slow
def test_a_baseline_has_no_derivative_under_a_trace():
    value = lambda c, b: (
        jaxvr.estimate(
            KEY, excess, 1, 1024, args=(c,), plan=Plan(jaxvr.IID(), jaxvr.Shift(0.5), b[None])
        ).value
    )
    in_constant, in_baseline = jax.grad(value, (0, 1))(8.0, jnp.array(8.0))
    assert in_baseline == 0 and abs(in_constant - 1) < 4 * (np.expm1(0.25) / 1024) ** 0.5


def test_a_nearly_certain_event_has_a_probability_interval():
    below = lambda z, threshold: z[0] < threshold
    result = jaxvr.estimate(KEY, below, 1, 4096, args=(3.0,), plan=shifted(1.0))
    assert abs(result.value - (1 - TAIL)) < 4 * result.stderr < TAIL / 4
    with pytest.warns(jaxvr.StatusWarning):
        unseen = jaxvr.estimate(KEY, below, 1, 4096, args=(30.0,), plan=shifted(1.0))
    assert (unseen.low, unseen.value, unseen.high, unseen.status) == (0, 1, 1, jaxvr.Status.NO_HITS)
    counted = jaxvr.estimate(KEY, below, 1, 4096, args=(3.0,), plan=Plan(jaxvr.IID(), None, np.ones(1)))
    plain = jaxvr.estimate(KEY, below, 1, 4096, args=(3.0,))
    np.testing.assert_allclose((counted.low, counted.high), (plain.low, plain.high), rtol=1e-6)


@pytest.mark.parametrize("method", ["regression", "ratio"])
def test_controls_have_baselines_too(method):
    controls = jaxvr.Controls(lambda z, c: 5.0 + (z[0] > 3), 5 + TAIL, method=method)
    result = jaxvr.estimate(KEY, excess, 1, 4096, args=(8.0,), controls=controls, plan=shifted(8.0, 5.0))
    assert abs(result.value - 8 - EXCESS) < 4 * result.stderr < EXCESS


@pytest.mark.slow
def test_results_with_different_baselines_merge_and_transform():
    pair = lambda z: jnp.stack([excess(z, 1.0), 2 + z[0]])
    plans = [
        Plan(jaxvr.IID(), jaxvr.Shift(0.5), b) for b in (np.array([1.0, 2.0]), np.array([3.0, -1.0]), None)
    ]
    runs = [
        jaxvr.estimate(k, pair, 1, 4096, plan=p) for k, p in zip(jax.random.split(KEY, 3), plans, strict=True)
    ]
    merged = jaxvr.merge(runs)
    np.testing.assert_allclose(merged.value, np.mean([run.value for run in runs], axis=0), rtol=1e-6)
    np.testing.assert_allclose(
        merged.stderr, np.linalg.norm([run.stderr for run in runs], axis=0) / 3, rtol=0.01
    )
    ratio = merged.transform(lambda mean: mean[0] / mean[1])
    assert abs(ratio.value - (1 + EXCESS) / 2) < 4 * ratio.stderr


def test_rtol_is_of_the_whole_value_and_a_misfit_baseline_is_ignored():
    assert jaxvr.estimate(KEY, excess, 1, args=(8.0,), rtol=1e-4, plan=shifted(8.0)).n == 2048
    with warnings.catch_warnings(action="error"):
        misfit, without = (
            jaxvr.estimate(KEY, excess, 1, 4096, args=(0.0,), plan=p) for p in (shifted(1.0, 2.0), shifted())
        )
    assert misfit.value == without.value


def test_an_external_model_can_equal_its_baseline_in_float64():
    model = jaxvr.External(lambda z: 0.1 + np.maximum(z[:, 0] - 3, 0), vectorized=True)
    result = jaxvr.estimate(KEY, model, 1, 4096, plan=Plan(jaxvr.IID(), jaxvr.Shift(3.0), np.array([0.1])))
    assert result.diagnostics.hits == (model.calls.x > 3).sum()
    assert abs(result.value - 0.1 - EXCESS) < 4 * result.stderr
