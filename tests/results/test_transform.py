import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr import Controls, Status, StatusWarning, finance
from tests.reference import KEY, SAMPLERS, assert_covers, assert_near, call, keys

CONDITIONAL = stats.norm.pdf(0.5) / stats.norm.sf(0.5)  # E[z | z > 0.5]
ratio = lambda means: means[0] / means[1]


def beyond(z):
    return z[0] * (z[0] > 0.5), z[0] > 0.5


METHODS = {name: {"sampler": sampler} for name, sampler in SAMPLERS.items()} | {
    "shift": {"proposal": jaxvr.Shift([1.0, 0.0])},
    "self-normalised": {"proposal": jaxvr.SelfNormalized(lambda z: 3 - z**2 / 2)},
    "controls": {"controls": Controls(lambda z: z[0], 0.0)},
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_a_conditional_mean_covers(name):
    run = lambda key: jaxvr.estimate(key, beyond, 2, 4096, **METHODS[name]).transform(ratio)
    study = jax.jit(jax.vmap(run))(keys(500))
    assert_covers(study, CONDITIONAL, most=1 if name in ("sobol", "latin") else 0.99)
    assert np.mean(study.ok) > 0.98


@pytest.mark.slow
def test_a_variance_and_a_correlation_have_their_textbook_errors():
    def moments(z):
        x, y = 3 + z[0], 0.6 * z[0] + 0.8 * z[1]
        return {"x": x, "y": y, "xx": x * x, "yy": y * y, "xy": x * y}

    def of(m):
        variance = m["xx"] - m["x"] ** 2
        return variance, (m["xy"] - m["x"] * m["y"]) / jnp.sqrt(variance * (m["yy"] - m["y"] ** 2))

    result = jaxvr.estimate(KEY, moments, 2, 10**5).transform(of)
    assert_near(result, (1, 0.6))
    # 128 batches give an error to 6%.
    np.testing.assert_allclose(result.stderr, np.array([2**0.5, 0.64]) / 10**2.5, rtol=0.25)
    assert_near(result.transform(lambda both: both[0] - both[1]), 0.4)


@pytest.mark.slow
def test_an_implied_volatility():
    def implied(price):
        value = jax.value_and_grad(lambda vol: finance.black_scholes(100.0, 100.0, 0.05, vol, 1.0))
        step = lambda _, vol: vol - (value(vol)[0] - price) / value(vol)[1]
        return jax.lax.fori_loop(0, 8, step, 0.3)

    assert_near(jaxvr.auto_estimate(KEY, call, 1, 20_000).transform(implied), 0.2)


@pytest.mark.slow
def test_the_difference_of_two_designs_gains_from_their_common_draws():
    both = jaxvr.estimate(KEY, lambda z: z[0] + jnp.array([0, 1 + 0.01 * z[1]]), 2, 10**4)
    difference = both.transform(jnp.diff)
    assert_near(difference, 1)
    assert difference.stderr == pytest.approx(1e-4, rel=0.25)


@pytest.mark.slow
def test_merged_batched_and_stored_estimates_transform_too():
    runs = jax.vmap(lambda key: jaxvr.estimate(key, beyond, 2, 4096))(keys(3))
    rows = np.stack(beyond(np.random.default_rng(0).normal(size=(1, 4096))), axis=1)
    stored = (
        jaxvr.sample_mean(rows),
        jaxvr.sample_mean(rows, chains=2),
        jaxvr.bootstrap(KEY, lambda x: x.mean(0), rows),
    )
    for estimate in (runs, jaxvr.merge(runs), *stored):
        assert_near(estimate.transform(ratio), CONDITIONAL)


@pytest.mark.slow
def test_a_derivative_passes_through():
    mean = lambda mu: jaxvr.estimate(KEY, lambda z: (mu + 0.01 * z[0], 2 + 0.01 * z[1]), 2, 1000)
    assert jax.grad(lambda mu: mean(mu).transform(ratio).value)(1.0) == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("fn", "status"),
    [
        (ratio, Status.NOT_LINEAR),
        (lambda m: abs(m[1]), Status.NOT_LINEAR),
        (lambda m: m[1] ** 2, Status.NOT_LINEAR),
        (lambda m: m[1] > 0, Status.NOT_LINEAR),
        (lambda m: jnp.sqrt(m[0] - m[0]), Status.NOT_LINEAR),
        (lambda m: jnp.log(-m[0]), Status.NON_FINITE),
    ],
)
@pytest.mark.slow
def test_where_a_line_does_not_fit_it_is_flagged(fn, status):
    noise = np.random.default_rng(0).normal(size=(1000, 2))
    means = jaxvr.sample_mean(noise - noise.mean(axis=0) + [1, 0.01])
    with pytest.warns(StatusWarning):
        assert means.transform(fn).status == status


@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.parametrize(
    ("scale", "status"),
    [(1e-30, Status.OK), (1e-35, Status.PRECISION_LIMIT), (1e-37, Status.PRECISION_LIMIT)],
)
@pytest.mark.slow
def test_an_error_near_the_smallest_float_is_right_or_flagged(scale, status):
    means = lambda c: jaxvr.estimate(KEY, lambda z, c: c * (2 + z), 2, 4096, args=(c,))
    logarithm, shrunk = (
        means(scale).transform(lambda m: jnp.log(m[0])),
        means(1.0).transform(lambda m: scale * m[0]),
    )
    assert logarithm.status == shrunk.status == status
    if status == Status.OK:  # a stderr from 32 batches or more is within half of the truth
        assert [logarithm.stderr, shrunk.stderr / scale] == pytest.approx([1 / 128, 1 / 64], rel=0.5)


@pytest.mark.slow
def test_a_flag_reaches_just_the_transforms_that_use_its_output():
    with pytest.warns(StatusWarning):
        means = jaxvr.estimate(KEY, lambda z: (2 + z[0], z[0] > 9, jnp.log(z[0])), 1, 10_000)
        result = means.transform(lambda m: (m[0] ** 2, m[0] + m[1], m[0] + m[2]))
    assert result.output_status[0] == 0 and abs(result.value[0] - 4) < 4.5 * result.stderr[0]
    assert result.output_status[1] & Status.NO_HITS and result.output_status[2] & Status.NON_FINITE


@pytest.mark.parametrize(
    ("fn", "message"),
    [(3, "fn must be a function"), (np.exp, "cannot trace fn"), (lambda m: None, "real numbers")],
)
def test_a_bad_function_is_refused(fn, message):
    with pytest.raises(TypeError, match=message):
        jaxvr.sample_mean([1.0, 2.0, 4.0]).transform(fn)
