"""Models that JAX runs without complaint, but wrongly. Each gets the right value, or names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from jax.scipy.special import ndtr
from scipy import stats

import jaxvr
from jaxvr import Status, StatusWarning, dist
from tests.reference import KEY, assert_near

pytestmark = pytest.mark.every_jax

BIG = np.array([3_000_000_000, 2**40])


def steps_to_ten(z):
    step = lambda state: (state[0] + 1, state[1] + jnp.sign(z[state[0]]))
    return jax.lax.while_loop(lambda state: abs(state[1]) < 10, step, (0, 0.0))[0]


RUNS = {
    "estimate": lambda f, inputs: jaxvr.estimate(KEY, f, inputs, 10_000),
    "jit": lambda f, inputs: jax.jit(lambda key: jaxvr.estimate(key, f, inputs, 10_000))(KEY)._warn(),
    "antithetic": lambda f, inputs: jaxvr.estimate(KEY, f, inputs, 10_000, sampler=jaxvr.Antithetic()),
    "auto_estimate": lambda f, inputs: jaxvr.auto_estimate(KEY, f, inputs, 10_000),
    "probability": lambda f, inputs: jaxvr.probability(KEY, f, inputs, 5000, threshold=150.0),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_a_loop_that_outruns_its_inputs_is_flagged(name):
    with pytest.warns(StatusWarning, match="read past the end of an array"):
        assert RUNS[name](steps_to_ten, 200).status & Status.INDEX_OUT_OF_RANGE


def test_a_loop_with_enough_inputs_is_not():
    assert_near(jaxvr.estimate(KEY, steps_to_ten, 2000, 2000), 100)


@pytest.mark.slow
def test_a_read_that_is_meant_to_clip_is_told_from_one_that_is_not():
    place = lambda z: (z[0] > 0) * 5
    for _ in range(2):
        assert jaxvr.estimate(KEY, lambda z: z.at[place(z)].get(mode="clip"), 2, 1000).ok
        with pytest.warns(StatusWarning, match="read past the end"):
            jaxvr.estimate(KEY, lambda z: z[place(z)], 2, 1000)


@pytest.mark.slow
def test_a_librarys_own_reads_raise_no_alarm_in_a_simulator():
    grid = jnp.linspace(0, 1, 4)
    simulate = lambda key: jnp.searchsorted(grid, 2 * jax.random.uniform(key))
    assert_near(jaxvr.estimate(KEY, simulate, jaxvr.Key(), 1000), 3)


def test_integers_in_args_that_jax_wraps_are_flagged():
    run = lambda counts: jaxvr.estimate(KEY, jnp.multiply, dist.Uniform(), 1000, args=(counts,))
    assert_near(run(np.array([2**31 - 1, 1])), np.array([2**31 - 1, 1]) / 2)
    with pytest.warns(StatusWarning, match="too large for int32"):
        assert run(BIG).status & Status.INTEGER_OVERFLOW


def written(z):
    ref = jax.new_ref(jnp.zeros(2))
    ref[...] = z
    return ref[...].sum()


def added_in_a_loop(z):
    ref = jax.new_ref(0.0)
    jax.lax.fori_loop(0, 2, lambda i, _: jax.ref.addupdate(ref, ..., z[i]), None)
    return ref[...]


def written_in_a_call(z):
    ref = jax.new_ref(0.0)
    jax.jit(lambda ref, x: jax.ref.set(ref, ..., x))(ref, z.sum())
    return jax.freeze(ref)


@pytest.mark.parametrize("total", [written, added_in_a_loop, written_in_a_call])
def test_an_output_that_passes_through_a_ref(total):
    result = jaxvr.estimate(KEY, lambda z: (total(z) ** 2, z[0]), 2, 4096)
    assert_near(result, (2.0, 0.0))
    assert result.stderr[0] == pytest.approx(8**0.5 / 64, rel=0.15)


@pytest.mark.parametrize(
    ("score", "inputs", "threshold", "truth"),
    [
        (lambda x: x, numpyro.Normal(0, 1), 5.2, stats.norm.sf(5.2)),
        (lambda z: dist.Gumbel().icdf(ndtr(z[0])), 1, 23.0, stats.gumbel_r.sf(23)),
    ],
)
@pytest.mark.slow
def test_a_far_upper_tail_is_right(score, inputs, threshold, truth):
    assert_near(jaxvr.probability(KEY, score, inputs, threshold=threshold), truth)


@pytest.mark.parametrize(
    ("inputs", "spoilt", "sound", "truth"),
    [
        (dist.Gamma(0.01), jnp.log, lambda x: jnp.exp(-x), 2**-0.01),
        (dist.Beta(1, 0.1), lambda x: jnp.log1p(-x), lambda x: x, 1 / 1.1),
        (dist.Poisson(1e16), lambda x: (x - 1e16) ** 2 / 1e16, lambda x: x > 0.99e16, None),
    ],
)
@pytest.mark.slow
def test_draws_that_lost_their_digits_are_flagged_where_that_matters(inputs, spoilt, sound, truth):
    with pytest.warns(StatusWarning, match="digits that some input's draws have lost"):
        result = jaxvr.estimate(KEY, lambda x: (spoilt(x), sound(x)), inputs, 20_000)
    assert result.output_status[0] & Status.PRECISION_LIMIT and not result.output_status[1]
    assert truth is None or abs(result.value[1] - truth) < 4.5 * result.stderr[1]


def test_so_they_are_when_the_parameter_is_traced():
    run = jax.jit(lambda c: jaxvr.estimate(KEY, jnp.log, dist.Weibull(c), 20_000))
    assert run(0.02).status & Status.PRECISION_LIMIT
    assert_near(run(2.0), -np.euler_gamma / 2)


def test_a_log_density_with_a_huge_constant_has_lost_its_digits():
    proposal = jaxvr.SelfNormalized(lambda x, constant: constant - x**2 / 2)
    run = lambda c: jaxvr.estimate(
        KEY, lambda x, _: x**2, dist.Normal(0, 2), 10**5, args=(c,), proposal=proposal
    )
    assert_near(run(-1e3), 1)
    for constant in (-1e7, 1e9):
        with pytest.warns(StatusWarning, match="Leave out its constant term"):
            assert run(constant).status == Status.PRECISION_LIMIT


@pytest.mark.parametrize(
    "run",
    [
        lambda key: jaxvr.estimate(key, jnp.sum, dist.Gamma(2.0), 1000, proposal=jaxvr.Shift(0.5), rtol=0.5),
        lambda key: jaxvr.estimate(key, jnp.exp, 2, 1000, controls=jaxvr.Controls(jnp.sum, 0)).transform(
            jnp.prod
        ),
        lambda key: jaxvr.auto_estimate(key, jnp.sum, 2, 10_000),
        lambda key: jaxvr.probability(key, jnp.sum, 2, 4000, threshold=3.0),
        lambda key: jaxvr.optimize_is_shift(key, lambda z: z[0] > 3, 2, 1000),
        lambda key: jaxvr.optimize_proposal(
            key, lambda z: z[0] > 3, 2, 1000, proposal=jaxvr.Shift([3.0, 0.0])
        ),
        lambda key: jaxvr.sensitivities(key, jnp.multiply, 2, 1000, args=(1.0,)),
        lambda key: jaxvr.merge(
            jax.vmap(lambda key: jaxvr.estimate(key, jnp.sum, 2, 100))(jax.random.split(key))
        ),
        lambda key: jaxvr.expected_shortfall(key, jax.random.normal(key, (1000,)), 0.9),
        lambda key: jaxvr.value_at_risk(key, jax.random.normal(key, (1000,)), 0.9),
        lambda key: jaxvr.bootstrap(key, jnp.mean, jax.random.normal(key, (100,))),
        lambda key: jaxvr.control_variates(*jax.random.normal(key, (2, 100)), 0.0, method="entropy"),
        lambda key: jaxvr.max_entropy_weights(jax.random.normal(key, (100, 2)), 0.0),
        lambda key: jaxvr.sample_mean(jax.random.normal(key, (1000, 2)), chains=2),
    ],
)
@pytest.mark.parametrize(
    ("is_traced", "precision"),
    # In float64 a trace mixes every pair of dtypes that it does in float32, and float32 constants besides.
    [(False, False), (True, True), (False, True)],
    ids=["direct-float32", "traced-float64", "direct-float64"],
    indirect=["precision"],
)
@pytest.mark.slow
def test_strict_promotion_changes_nothing(run, is_traced, precision):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(run, KEY).status.shape == () if is_traced else run(KEY).ok
