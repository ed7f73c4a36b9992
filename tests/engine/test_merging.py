"""`merge`, against NumPy on the draws of all the runs."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr
from jaxvr import Controls, Status
from jaxvr._support.pytree import replace

KEYS = jax.random.split(jax.random.key(0), 3)
LENGTHS = (600, 1000, 777)  # which share a chunk size, and so a compiled program
CONTROL = Controls(lambda z: z[0], 0.0)
SEEN = []


def f(z):
    return 5 + jnp.sin(z[0]) + z[1] / 2


def recorded(z):
    def record(z):
        SEEN.append(np.array(z, np.float64).reshape(-1, 2))
        return z

    return f(jax.pure_callback(record, jax.typeof(z), z, vmap_method="expand_dims"))


def runs_and_draws(**options):
    """Runs of unequal lengths, every point that they used, and the model's values there."""
    runs, draws = [], []
    for key, n in zip(KEYS, LENGTHS, strict=True):
        SEEN.clear()
        runs.append(jaxvr.estimate(key, recorded, 2, n, **options))
        draws.append(np.concatenate(SEEN)[:n])
    z = np.concatenate(draws)
    return runs, z, 5 + np.sin(z[:, 0]) + z[:, 1] / 2


def plain(key, n=1000, **options):
    return jaxvr.estimate(key, f, 2, n, **options)


def batched(runs):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *runs)


def assert_matches(result, value, stderr, stderr_rtol=1e-4):
    np.testing.assert_allclose(result.value, value, rtol=1e-6)
    np.testing.assert_allclose(result.stderr, stderr, rtol=stderr_rtol)


@pytest.mark.parametrize("delta", [None, 0.25])
@pytest.mark.slow
def test_it_equals_one_run_over_all_the_draws(delta):
    runs, z, y = runs_and_draws(proposal=delta and jaxvr.Shift(delta))
    y *= np.exp(delta**2 - delta * z.sum(axis=1)) if delta else 1
    merged = jaxvr.merge(*runs)
    assert merged.n == sum(LENGTHS)
    assert_matches(merged, y.mean(), y.std(ddof=1) / np.sqrt(len(y)))


@pytest.mark.slow
def test_controls_are_fitted_again_to_all_the_draws():
    runs, z, y = runs_and_draws(controls=CONTROL)
    (slope, intercept), covariance = np.polyfit(z[:, 0], y, 1, cov=True)
    merged = jaxvr.merge(runs)
    assert_matches(merged, intercept, np.sqrt(covariance[1, 1]), stderr_rtol=0.01)  # less the jackknife
    np.testing.assert_allclose(merged.diagnostics.controls.coefficients, [slope], rtol=1e-5)


@pytest.mark.slow
def test_self_normalised_weights_share_one_total():
    runs, z, y = runs_and_draws(proposal=jaxvr.SelfNormalized(lambda z: 300 - z**2))
    weights = np.exp(-np.sum(z**2, axis=1) / 2)
    mean = np.average(y, weights=weights)
    assert_matches(jaxvr.merge(runs), mean, np.linalg.norm(weights * (y - mean)) / weights.sum(), 1e-3)


@pytest.mark.slow
def test_lists_batches_and_earlier_merges_agree():
    runs = [plain(key) for key in KEYS]
    whole = jaxvr.merge(*runs)
    for other in (jaxvr.merge(batched(runs[:2]), runs[2]), jaxvr.merge(jaxvr.merge(runs[:2]), runs[2])):
        assert other.n == 3000
        assert_matches(other, whole.value, whole.stderr)


@pytest.mark.slow
def test_replicated_runs_pool_their_scrambles():
    first, second = (
        plain(key, n * 64, sampler=jaxvr.Sobol()) for key, n in zip(KEYS, (16, 20), strict=False)
    )
    value = (16 * np.float64(first.value) + 20 * np.float64(second.value)) / 36
    squares = sum(
        count * ((count - 1) * run.stderr**2 + (np.float64(run.value) - value) ** 2)
        for count, run in ((16, first), (20, second))
    )
    merged = jaxvr.merge(first, second)
    assert merged.diagnostics.dof == 35
    assert_matches(merged, value, np.sqrt(squares / 35 / 36), stderr_rtol=1e-3)


@pytest.mark.slow
def test_scrambles_of_unequal_lengths_are_weighted_by_their_draws():
    short, long = (
        plain(key, n, sampler=jaxvr.Sobol()) for key, n in zip(KEYS, (1024, 20 * 256), strict=False)
    )
    merged = jaxvr.merge(short, long)
    assert merged.n == 6144
    np.testing.assert_allclose(merged.value, (short.value + 5 * long.value) / 6, rtol=1e-6)
    assert abs(merged.value - 5) < 4 * merged.stderr


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [jaxvr.Sobol(), jaxvr.LatinHypercube(), jaxvr.Antithetic()])
@pytest.mark.default_flags
def test_the_interval_covers_when_one_long_run_outweighs_many_short_ones(sampler):
    def merged(key):
        keys = jax.random.split(key, 9)
        run = lambda key, n: jaxvr.estimate(key, lambda z: jnp.cos(z.sum()), 8, n, sampler=sampler)
        result = jaxvr.merge(run(keys[0], 8192), jax.vmap(lambda key: run(key, 64))(keys[1:]))
        return (result.low < np.exp(-4)) & (np.exp(-4) < result.high)

    covered = jax.lax.map(merged, jax.random.split(KEYS[0], 5000))
    assert covered.mean() > 0.95 - 4 * np.sqrt(0.95 * 0.05 / len(covered))


def test_a_run_is_not_merged_with_itself():
    first, second = plain(KEYS[0]), plain(KEYS[1])
    repeats = [(first, plain(KEYS[0], 700)), (jaxvr.merge(first, second), second), (batched([first] * 2),)]
    for runs in repeats:
        with pytest.raises(ValueError, match="same key"):
            jaxvr.merge(*runs)


@pytest.mark.slow
def test_under_jit_what_would_be_refused_is_flagged():
    first, second = (plain(key, controls=CONTROL) for key in KEYS[:2])
    other_mean = plain(KEYS[1], controls=replace(CONTROL, mean=np.float32(0.01)))
    merge = jax.jit(jaxvr.merge)
    assert merge(first, second).ok
    assert merge(first, first).status == Status.SHARED_KEY
    assert merge(first, other_mean).status == Status.CONTROL_MISMATCH
    with pytest.raises(ValueError, match="same controls' means"):
        jaxvr.merge(batched([first, other_mean]))


def test_flags_that_more_draws_do_not_cure_are_kept():
    first, second = plain(KEYS[0]), plain(KEYS[1])
    with_status = lambda status: replace(second, status=jnp.int32(status))
    assert jaxvr.merge(first, with_status(Status.INTERRUPTED | Status.TOLERANCE_NOT_MET)).ok
    with pytest.warns(jaxvr.StatusWarning, match="region"):
        assert jaxvr.merge(first, with_status(Status.MISSED_REGION)).status == Status.MISSED_REGION


def test_runs_on_different_devices():
    runs = [plain(key) for key in KEYS[:2]]
    assert jaxvr.merge(jax.device_put(runs, jax.devices()[:2])).value == jaxvr.merge(runs).value


@pytest.mark.slow
def test_a_run_pickled_to_another_process():
    first, second = plain(KEYS[0]), plain(KEYS[1])
    program = (
        "import pickle, sys, jaxvr; runs = pickle.load(sys.stdin.buffer); "
        "pickle.dump(jaxvr.merge(runs), sys.stdout.buffer)"
    )
    sent = pickle.dumps([first, second])
    merged = pickle.loads(subprocess.check_output([sys.executable, "-c", program], input=sent))
    assert merged.value == jaxvr.merge(first, second).value
    with pytest.raises(ValueError, match="same key"):
        jaxvr.merge(merged, first)


def test_float64_runs_are_not_rounded_in_silence():
    with jax.enable_x64(True):
        runs = [plain(key) for key in KEYS[:2]]
    with pytest.raises(ValueError, match="made in float64"):
        jaxvr.merge(runs)
    with pytest.raises(ValueError, match="same precision"):
        jaxvr.merge(plain(KEYS[2]), runs[0])


def test_bad_input():
    run = plain(KEYS[0])
    like = lambda f=f, **options: jax.eval_shape(
        lambda key: jaxvr.estimate(key, f, 2, 1000, **options), KEYS[1]
    )
    for runs, message in [
        ((), "at least one"),
        ((run, like(lambda z: z)), "same outputs"),
        ((run, like(level=0.9)), "same level"),
        ((run, like(sampler=jaxvr.Sobol())), "same kind of sampler"),
        ((run, like(controls=CONTROL)), "same kind of sampler, proposal or controls"),
        ((run, jax.eval_shape(jaxvr.sample_mean, jnp.ones(9))), "join the samples"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxvr.merge(*runs)
    with pytest.raises(TypeError, match="merge takes estimates"):
        jaxvr.merge(run, 1.0)


@pytest.mark.slow
def test_finished_estimates_merge_inside_jit():
    first, second = (jaxvr.estimate(key, jnp.exp, 1, 1000) for key in KEYS[:2])
    for merged in (jax.jit(lambda: jaxvr.merge(first, second))(), jax.jit(jaxvr.merge)(first, second)):
        assert merged.n == 2000 and merged.value == pytest.approx((first.value + second.value) / 2)
