import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr import dist
from tests.reference import (
    ASIAN,
    CALL,
    KEY,
    above,
    asian,
    assert_covers,
    assert_near,
    call,
    compilations,
    keys,
)


@pytest.mark.every_jax
def test_call_has_the_right_value_and_error(precision):
    result = jaxvr.estimate(KEY, call, 1, 1e6)
    assert_near(result, CALL)
    assert result.n == 10**6 and result.value.dtype == precision
    second_moment = stats.norm.expect(
        lambda z: (100 * np.exp(-0.02 + 0.2 * z) - 100 * np.exp(-0.05)) ** 2, lb=-0.15, ub=12
    )
    np.testing.assert_allclose(result.stderr, np.sqrt((second_moment - CALL**2) / 1e6), rtol=0.01)
    np.testing.assert_allclose(result.high - result.low, 2 * 1.96 * result.stderr, rtol=0.01)
    np.testing.assert_allclose(result.variance_ratio, 1, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.every_jax
def test_pytrees_go_in_and_come_out():
    inputs = {"z": (2, 3), "u": dist.Uniform(1, 3), "e": dist.Exponential(2.0, 2), "x": dist.Normal(5, 2)}
    f = lambda x: {"squares": x["z"] ** 2, "rest": (x["u"] * x["x"], x["e"], x["x"] > 5)}
    result = jaxvr.estimate(KEY, f, inputs, 50_000)
    assert_near(result, {"squares": 1, "rest": (10, 0.5, 0.5)})
    assert result.low["squares"].shape == (2, 3) and result.variance_ratio["rest"][1].shape == (2,)


@pytest.mark.every_jax
def test_jit_vmap_and_old_keys_give_the_same_answer():
    run = lambda key, strike: jaxvr.estimate(key, asian, 50, 20_000, args=(strike,))
    eager = run(KEY, 100.0)
    assert_near(eager, ASIAN)
    assert run(jax.random.PRNGKey(0), 100.0).value == eager.value
    batched = jax.jit(jax.vmap(run, (None, 0)))(KEY, jnp.array([90.0, 100.0]))
    np.testing.assert_allclose([batched.value[1], batched.stderr[1]], [eager.value, eager.stderr], rtol=1e-4)
    assert batched.value[0] > eager.value + 5


@pytest.mark.parametrize("sampler", [jaxvr.IID(), jaxvr.Sobol()], ids=type)
@pytest.mark.slow
def test_stopping_meets_the_tolerance_and_covers(sampler):
    run = lambda key: jaxvr.estimate(
        key, call, 1, rtol=0.01 if isinstance(sampler, jaxvr.IID) else 5e-4, sampler=sampler
    )
    study, eager = jax.vmap(run)(keys(300)), run(keys(300)[0])
    assert study.ok.all() and eager.n == study.n[0]
    assert_covers(study, CALL)
    if isinstance(sampler, jaxvr.IID):
        assert np.all((study.high - study.low) / 2 <= 0.01 * study.value)
        assert np.median(study.n) < 1.3 * (1.96 * 14.72 / (0.01 * CALL)) ** 2


@pytest.mark.slow
@pytest.mark.every_jax
def test_every_output_must_meet_an_absolute_tolerance():
    result = jaxvr.estimate(KEY, lambda z: z * jnp.array([0.01, 1.0]), 2, atol=0.01, level=0.99)
    assert_near(result, 0)
    assert 0.008 < (result.high - result.low)[1] / 2 <= 0.01
    np.testing.assert_allclose((result.high - result.low) / result.stderr, 2 * 2.576, rtol=0.02)


@pytest.mark.slow
@pytest.mark.every_jax
def test_antithetic_errors_come_from_pair_means():
    means = jnp.array([0.0, 0.5, 2.0, 10.0])
    result = jaxvr.estimate(KEY, lambda z: (z + means) ** 2, 1, 400_000, sampler=jaxvr.Antithetic())
    assert_near(result, means**2 + 1)
    np.testing.assert_allclose(result.stderr, np.sqrt(2 / 200_000), rtol=0.02)
    np.testing.assert_allclose(result.variance_ratio, means**2 + 0.5, rtol=0.04)


@pytest.mark.every_jax
def test_float32_keeps_the_error_of_large_and_tiny_values():
    result = jaxvr.estimate(KEY, lambda z: (1e6 + z[0], 1e-30 * z[0], 1e30 * z[0]), 1, 10_000)
    np.testing.assert_allclose(result.stderr, (0.01, 1e-32, 1e28), rtol=0.03)
    assert result.low[0] < 1e6 < result.high[0]


@pytest.mark.slow
@pytest.mark.default_flags
def test_float32_sums_do_not_stall():
    result = jaxvr.estimate(KEY, lambda u: u + 1, dist.Uniform(0, 1), 2**26 + 1)
    assert_near(result, 1.5)
    assert result.n == 2**26 + 1
    np.testing.assert_allclose(result.stderr, (12 * 2**26) ** -0.5, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.default_flags
def test_float32_counts_past_two_to_the_32():
    result = jaxvr.estimate(KEY, lambda u: u + 1, dist.Uniform(0, 1), 2**32 + 3)
    assert_near(result, 1.5)
    assert result.n == 2**32 + 3
    np.testing.assert_allclose(result.stderr, (12 * 2**32) ** -0.5, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.every_jax
def test_memory_does_not_grow_with_n():
    def temporary_bytes(n):
        run = jax.jit(lambda key: jaxvr.estimate(key, asian, 50, n).value)
        return run.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10**10) <= 1.1 * temporary_bytes(10**6) < 4e6


@pytest.mark.parametrize("estimator", [jaxvr.estimate, jaxvr.auto_estimate])
@pytest.mark.slow
@pytest.mark.every_jax
def test_new_args_and_keys_compile_nothing(estimator):
    f, other = (
        lambda z, strike: jnp.minimum(call(z, strike), 1e4 + len(estimator.__name__)),
        jax.random.key(1),
    )
    with compilations() as first:
        estimator(KEY, f, 2, args=(100.0,), rtol=0.02)
    with compilations() as second:
        result = estimator(other, f, 2, args=(0.0,), rtol=0.002)
    assert first and not second
    assert_near(result, 100)


@pytest.mark.slow
@pytest.mark.every_jax
def test_running_sums_and_products_keep_their_meaning():
    def f(u):
        return jax.lax.cumsum(u, axis=1, reverse=True), jnp.cumprod(u, axis=0), jnp.cumsum(u > 1)

    truth = (np.array([3, 2, 1]), np.ones((2, 3)), np.arange(1, 7) / 2)
    assert_near(jaxvr.estimate(KEY, f, dist.Uniform(0, 2, (2, 3)), 20_000), truth)


@pytest.mark.parametrize("n", [1000, 10**6])
@pytest.mark.slow
@pytest.mark.every_jax
def test_it_runs_where_jax_is_told_to(n):
    first, second = jax.devices()[2:4]
    with jax.default_device(first):
        assert jaxvr.estimate(KEY, above, 1, n, args=(0.0,)).value.devices() == {first}
    assert jaxvr.estimate(jax.device_put(KEY, second), above, 1, n, args=(0.0,)).value.devices() == {second}


@pytest.mark.slow
@pytest.mark.every_jax
def test_results_print_well_and_are_immutable():
    result = jaxvr.estimate(KEY, above, 1, 1000, args=(0.0,))
    assert repr(result) == f"{result.value:.2f} ± 0.03 (95%)"
    assert repr(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), result)).count("±") == 2
    assert result.check() is result
    assert repr(jaxvr.estimate(KEY, above, 1, 1000, args=(-9.0,))) == "1 in [0.99632, 1] (95%)"
    with pytest.raises(AttributeError):
        result.value = 1
