import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from jax import lax, random
from scipy import stats

import jaxvr
from jaxvr import Key, Status
from jaxvr.engine.intake import models_of
from jaxvr.inputs import as_space
from tests.reference import ASIAN, DISCOUNT, KEY, SAMPLERS, assert_near, compilations, keys

pytestmark = pytest.mark.every_jax

FIXED = random.key(5)


def asian(key, strike=100.0):
    def step(carry, _):
        key, own = random.split(carry[0])
        log_price = carry[1] + 0.03 / 50 + 0.2 * random.normal(own) / 50**0.5
        return (key, log_price), jnp.exp(log_price)

    return DISCOUNT * jnp.maximum(100 * lax.scan(step, (key, 0.0), length=50)[1].mean() - strike, 0)


def count_until(key, total=1.0):
    def add(state):
        key, own = random.split(state[0])
        return key, state[1] + random.uniform(own), state[2] + 1

    return lax.while_loop(lambda state: state[1] < total, add, (key, 0.0, 0))[2]


def taken(result):
    return int(result.diagnostics.draws_taken_over)


def test_an_asian_call_gets_the_variance_of_its_normals():
    result = jaxvr.auto_estimate(KEY, asian, Key(), 2**16)
    assert_near(result, ASIAN)
    assert result.diagnostics.draws_left_out == ()
    assert taken(result) == 50 and result.variance_ratio > 30_000
    other = keys(1)[0]
    with compilations() as found:
        jaxvr.auto_estimate(other, asian, Key(), 2**16)
    assert found == []
    bridged = jaxvr.estimate(KEY, asian, Key(), 2**14, sampler=jaxvr.Sobol(jaxvr.brownian_bridge(50)))
    assert_near(bridged, ASIAN)
    assert bridged.variance_ratio > 100


def _rare_branch(key):
    first, second = random.split(key)
    z = random.normal(second)
    return lax.cond(random.uniform(first) < 0.02, lambda: z * random.normal(second), lambda: 0 * z)


def _by_data(key):
    first, second = random.split(key)
    pick = random.randint(first, (), 0, 3)
    return random.normal(random.fold_in(second, pick)) * random.normal(random.fold_in(second, 0))


def _or_fixed(key):
    first, second = random.split(key)
    return random.normal(jnp.stack([FIXED, second])[random.bernoulli(first).astype(int)])


def _rewrapped(change):
    return lambda key: random.normal(key) * random.normal(random.wrap_key_data(change(random.key_data(key))))


LAWS = {
    "a reused key": (lambda k: random.normal(k) * random.normal(k), 1),
    "a longer draw from it": (lambda k: random.normal(k, (2,))[1] * random.normal(k, (4,))[1:].sum(), 1),
    "two kinds from it": (lambda k: random.normal(k) * random.uniform(k), 0.5 / np.pi**0.5),
    "raw bits from it": (lambda k: random.uniform(k, dtype=np.float32) * (random.bits(k) / 2.0**32), 1 / 3),
    "reuse in a rare branch": (_rare_branch, 0.02),
    "a key that depends on a draw": (_by_data, 1 / 3),
    "a fixed key for some draws": (_or_fixed, float(random.normal(FIXED)) / 2),
    "a key wrapped again": (_rewrapped(lambda words: words[::-1][::-1]), 1),
    "a key that passes through arithmetic": (_rewrapped(lambda words: words + 1 - 1), 1),
    "the key's own words": (lambda k: random.key_data(random.split(k)[1])[0] / 2.0**32, 0.5),
    "a loop of random length": (count_until, np.e),
    "such loops under vmap": (lambda k: jax.vmap(count_until)(random.split(k, 3)).prod(), np.e**3),
    "fold_in under vmap": (
        lambda k: jax.vmap(lambda i: random.normal(random.fold_in(k, i % 2)))(jnp.arange(4)).sum() ** 2,
        8,
    ),
    "fori_loop and jit": (
        lambda k: lax.fori_loop(
            0, 4, jax.jit(lambda i, s: s + random.exponential(random.fold_in(k, i))), 0.0
        ),
        4,
    ),
    "gamma and Poisson": (
        lambda k: (lambda a, b, c: random.gamma(a, 2.0) * random.poisson(b, 3.0) + random.normal(c))(
            *random.split(k, 3)
        ),
        6,
    ),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.slow
def test_the_law_is_the_simulators_own(name):
    simulate, truth = LAWS[name]
    assert_near(jaxvr.estimate(KEY, simulate, Key(), 2**15, sampler=jaxvr.Sobol()), truth)


@pytest.mark.slow
def test_a_draw_that_shares_its_key_with_a_gamma_stays_dependent_on_it():
    def simulate(key):
        own = random.split(random.split(key)[0])[1]  # which the gamma draws from too
        return random.gamma(key, 0.3) * random.uniform(own)

    plain = np.asarray(jax.jit(jax.vmap(simulate))(keys(2**16)))
    result = jaxvr.estimate(KEY, simulate, Key(), 2**15)
    assert_near(result, plain.mean(), 4 * stats.sem(plain))
    assert taken(result) == 0 and "gamma" in result.diagnostics.draws_left_out[0]


@pytest.mark.slow
def test_two_gammas_from_one_key_stay_with_jax():
    crosses = lambda key: random.gamma(key, 0.9) > random.gamma(key, 1.1)  # by inversion, it never would
    assert models_of({"f": crosses}, as_space(Key()), (), 0, False, None)[0].taken == 0


def test_draws_that_are_left_out_are_named():
    with pytest.warns(jaxvr.StatusWarning, match="cannot guide .* randint"):
        result = jaxvr.estimate(KEY, lambda key: random.randint(key, (), 0, 3) > 9, Key(), 64)
    assert result.diagnostics.draws_left_out == ("the draws of randint",)


@pytest.mark.parametrize("name", ["antithetic", "matched", "stratified", "latin", "rotated"])
def test_every_sampler_applies(name):
    simulate = lambda key: jnp.exp(random.normal(key, (2,)).sum() / 4)
    result = jaxvr.estimate(KEY, simulate, Key(), 4096, sampler=SAMPLERS[name])
    assert_near(result, np.exp(1 / 16))
    assert result.variance_ratio > 3


@pytest.mark.slow
def test_tuners_and_derivatives_take_a_key_beside_other_inputs():
    inputs = {"noise": Key(), "load": jaxvr.dist.Normal(1.0), "other": Key()}
    score = lambda x, c: random.normal(x["noise"]) - random.normal(x["other"]) + x["load"] + c
    truth = stats.norm.sf(7 / 3**0.5)
    assert_near(jaxvr.probability(KEY, score, inputs, 20_000, threshold=8.0, args=(0.0,)), truth)
    hit = lambda x, c: score(x, c) > 8
    fit = jaxvr.optimize_is_shift(KEY, hit, inputs, args=(0.0,), score=lambda x, c: score(x, c) - 8)
    assert_near(jaxvr.estimate(KEY, hit, inputs, 20_000, args=(0.0,), proposal=fit.proposal), truth)
    square = lambda x, c: score(x, c) ** 2
    assert_near(jaxvr.sensitivities(KEY, square, inputs, 20_000, args=(1.0,)).gradient, (4.0,))


@pytest.mark.slow
def test_a_control_sees_the_same_draws():
    controls = jaxvr.Controls(lambda key: random.normal(key, (2,))[1], 0.0)
    result = jaxvr.estimate(
        KEY, lambda key: jnp.exp(random.normal(key, (3,))[1] / 5), Key(), 4096, controls=controls
    )
    assert_near(result, np.exp(0.02))
    assert result.variance_ratio > 30


@pytest.mark.slow
def test_a_jump_is_flagged_even_in_a_draw_that_was_not_taken_over():
    own = lambda key: random.gamma(key, 2.0) + 0 * random.normal(key)  # a shared key is left to JAX
    smooth = lambda key, c: (c * own(key)) ** 2
    assert_near(jaxvr.sensitivities(KEY, smooth, Key(), 4096, args=(1.0,)).gradient, (12.0,))
    with pytest.warns(jaxvr.StatusWarning):
        result = jaxvr.sensitivities(KEY, lambda key, c: c + (own(key) > c), Key(), 4096, args=(2.0,))
    assert result.status & Status.DISCONTINUOUS


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    square = lambda key, mean: (mean + random.normal(key, (2,)).sum()) ** 2
    run = lambda key, mean: jaxvr.estimate(key, square, Key(), 2048, args=(mean,), sampler=jaxvr.Sobol())
    study = jax.jit(jax.vmap(run, (0, None)))(keys(3), 1.0)
    assert_near(study, 3.0)
    assert list(study.diagnostics.draws_taken_over) == [2] * 3
    assert jax.grad(lambda mean: run(KEY, mean).value)(1.0) == pytest.approx(2, abs=0.01)


@pytest.mark.slow
def test_a_plan_serves_arguments_that_change_the_length_of_a_loop():
    plan = jaxvr.auto_estimate(KEY, count_until, Key(), 2**14, args=(3.0,)).plan
    run = lambda total: jaxvr.estimate(KEY, count_until, Key(), 2**13, args=(total,), plan=plan)
    assert_near(run(1.0), np.e)
    assert_near(jax.jit(run)(1.0), np.e)


def test_for_a_derivative_the_later_steps_of_a_loop_get_coordinates():
    space, (model,) = models_of({"f": count_until}, as_space(Key()), (), 0, True, None)
    assert space.taken == 32
    # Each uniform is 1 / 30.5, so the 31st passes the total.
    assert model(jnp.full(space.dim, stats.norm.ppf(1 / 30.5))) == 31


@pytest.mark.slow
def test_a_loop_is_prolonged_even_into_states_that_would_never_end():
    def simulate(key):
        def step(state):
            key, own = random.split(state[0])
            wait = lax.while_loop(lambda t: t < 1, lambda t: t + (state[1] >= 0), 0.0)  # endless below 0
            return key, state[1] - random.bernoulli(own, 0.8), state[2] + 1 + 0 * wait

        return lax.while_loop(lambda state: state[1] != 0, step, (key, 2, 0.0))[2]

    both = lambda key, c: c * jax.vmap(simulate)(random.split(key)).prod()
    result = jax.jit(lambda c: jaxvr.estimate(KEY, both, Key(), 4096, args=(c,)))(1.0)
    assert_near(result, 2.5**2)
    assert taken(result) >= 32


@pytest.mark.slow
def test_only_the_first_of_a_million_draws_are_taken_over():
    simulate = lambda key: 1000 * random.normal(key, (10**6,)).mean() + 2
    result = jaxvr.estimate(KEY, simulate, Key(), 32)
    assert_near(result, 2.0)
    assert taken(result) == 4096 and result.stderr > 0.1
    assert result.diagnostics.draws_left_out == ("any draw after the first 4,096",)


@pytest.mark.slow
def test_a_diffrax_sde_on_a_brownian_tree():
    """The example `diffrax_sde.py` has Diffrax's other kind of path."""

    def simulate(key):
        path = diffrax.VirtualBrownianTree(0, 1, 1 / 16, (), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: -y), diffrax.ControlTerm(lambda t, y, _: 0.5, path)
        )
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 1 / 8, 1.0).ys[0] ** 2

    result = jaxvr.auto_estimate(KEY, simulate, Key(), 2**14)
    assert_near(result, (7 / 8) ** 16 + sum((7 / 8) ** (2 * k) for k in range(8)) / 32)
    assert taken(result) >= 8 and result.variance_ratio > 30


@pytest.mark.slow
def test_a_numpyro_program():
    def program():
        scale = numpyro.sample("scale", nd.LogNormal(0, 0.3))
        with numpyro.plate("rows", 3):
            return (numpyro.sample("y", nd.Normal(1, scale)) ** 2).sum()

    result = jaxvr.auto_estimate(KEY, lambda key: numpyro.handlers.seed(program, key)(), Key(), 2**14)
    assert_near(result, 3 + 3 * np.exp(0.18))
    assert taken(result) == 4 and result.variance_ratio > 10


def test_args_take_an_equinox_module():
    class Scaled(eqx.Module):
        weight: jax.Array
        repeats: int
        activation: object

        def __call__(self, z):
            return sum(self.weight * self.activation(z[i]) for i in range(self.repeats))

    f = lambda z, module: module(z)
    module = Scaled(jnp.array(2.0), 2, jax.nn.relu)
    assert_near(jaxvr.estimate(KEY, f, 3, 4096, args=(module,)), 4 / (2 * np.pi) ** 0.5)
    assert_near(jaxvr.estimate(KEY, f, 3, 4096, args=(Scaled(jnp.array(2.0), 3, jnp.square),)), 6.0)
    slope = jaxvr.sensitivities(KEY, f, 3, 4096, args=(module,)).gradient
    assert abs(slope.value[0].weight - 2 / (2 * np.pi) ** 0.5) < 4.5 * slope.stderr[0].weight


@pytest.mark.slow
def test_messages_point_to_key():
    with pytest.warns(UserWarning, match=r"jaxvr\.Key\(\)"):
        jaxvr.estimate(KEY, lambda z: z[0] + random.normal(FIXED), 1, 100)
    with pytest.raises(TypeError, match=r"jaxvr\.Key\(\)"):
        jaxvr.estimate(KEY, asian, KEY, 100)


def test_a_permutation_is_named_as_users_know_it():
    space, _ = models_of({"f": lambda key: random.permutation(key, 3)}, as_space(Key()), (), 0, False, None)
    assert space.left_out == ("the draws of permutation",)
