"""`auto_estimate` integrates a model's jumps out, where that gains."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm

import jaxvr
from benchmarks.coverage.boundaries import JUMPS
from jaxvr import dist
from jaxvr._support.pytree import replace
from tests.reference import DISCOUNT, KEY, assert_covers, assert_near, keys, prices

N = 2**16
WEIGHTS = np.float32([0.48, -0.6, 0.64])


def mean_of(function):
    return integrate.quad(lambda t: function(t) * norm.pdf(t), -9, 9)[0]


@jax.jit
def digital(z, strike):
    return 1.0 * (z[:3] @ WEIGHTS + 0.3 * jnp.tanh(z[3]) > strike)


def price(strike):
    return mean_of(lambda t: norm.sf(strike - 0.3 * np.tanh(t)))


@pytest.fixture(scope="module")
def plan():
    return jaxvr.auto_estimate(KEY, digital, 4, N, args=(0.4,)).plan


@pytest.mark.parametrize("strike", [-1.0, 0.4, 1.5])
@pytest.mark.slow
@pytest.mark.every_jax
def test_a_digital_gains_on_sobol_points(strike, precision):
    result = jaxvr.auto_estimate(KEY, digital, 4, N, args=(strike,))
    assert_near(result, price(strike), 1e-6)
    plain = jaxvr.estimate(KEY, digital, 4, N, args=(strike,), sampler=jaxvr.Sobol())
    assert result.plan.pieces.count == 1 and result.stderr < plain.stderr / 10 and int(result.n) <= N
    ratio = price(strike) * (1 - price(strike)) / float(result.n) / float(result.stderr) ** 2
    assert result.variance_ratio == pytest.approx(ratio, rel=0.05)


@pytest.mark.every_jax
def test_a_tolerance_is_met_in_few_calls():
    result = jaxvr.auto_estimate(KEY, digital, 4, args=(0.4,), rtol=1e-4)
    assert_near(result, price(0.4), 1e-6)
    assert result.high - result.low < 2e-4 * result.value and int(result.n) < 2**18


@pytest.mark.parametrize("name", ["corridor", "curved margin", "ball", "waves", "a far jump too"])
@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.slow
def test_intervals_cover_with_several_roots_poor_ones_and_missed_ones(name):
    f, inputs, truth = JUMPS[name]
    runs = [jaxvr.auto_estimate(key, jax.jit(f), inputs, N) for key in keys(60)]
    study = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    assert_covers(study, truth)
    assert np.mean(study.plan.pieces.count > 0) > 0.5
    assert study.ok.mean() > (0.5 if name == "a far jump too" else 0.9)  # a run may never meet that jump
    assert abs(study.value.mean() - truth) < 4 * study.value.std() / 60**0.5


@pytest.mark.slow
def test_a_run_that_stops_before_a_rare_second_jump_allows_for_it():
    f, inputs, truth = JUMPS["a far jump too"]
    runs = [jaxvr.auto_estimate(key, jax.jit(f), inputs, 2**22, rtol=1e-3) for key in keys(200)]
    assert_covers(jax.tree.map(lambda *leaves: np.stack(leaves), *runs), truth)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.every_jax
def test_any_pieces_leave_the_estimate_unbiased(plan, seed):
    rng = np.random.default_rng(seed)
    direction = rng.normal(size=4)
    pieces = replace(
        plan.pieces,
        direction=direction / np.linalg.norm(direction),
        count=np.int32(1 + seed % 3),
        starts=rng.normal(size=3),
        slopes=rng.normal(size=3),
        points=rng.integers(1, 3, size=4, dtype=np.int32),
    )
    spoilt = dataclasses.replace(plan, pieces=pieces)
    assert_near(jaxvr.estimate(KEY, digital, 4, N, args=(0.9,), plan=spoilt), price(0.9))


@pytest.mark.slow
@pytest.mark.every_jax
def test_n_counts_every_call(plan):
    calls = []

    def counted(z):
        jax.debug.callback(lambda: calls.append(1))
        return z[:1] - 0.4

    plan.pieces.average(jnp.ones((4, 5)), counted, counted)
    jax.effects_barrier()
    assert plan.pieces.calls == len(calls) > 1
    result = jaxvr.estimate(KEY, digital, 4, N, args=(0.4,), plan=plan)
    assert int(result.n) == plan.pieces.calls * result._record.tally.totals.indices[0] <= N


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_plan_serves_short_runs_other_proposals_and_merging(plan):
    run = lambda key, n, plan=plan: jaxvr.estimate(key, digital, 4, n, args=(0.4,), plan=plan)
    for n in (64, 1000):
        result = run(KEY, n)
        assert_near(result, price(0.4), 1e-6)
        assert int(result.n) <= n
    assert_near(run(KEY, N, dataclasses.replace(plan, proposal=jaxvr.Shift(np.full(4, 0.3)))), price(0.4))
    assert_near(jaxvr.merge(*(run(key, N) for key in keys(2))), price(0.4), 1e-6)


@pytest.mark.every_jax
def test_merging_does_not_average_the_rounding_of_the_roots_away(plan):
    coarse = dataclasses.replace(plan, pieces=replace(plan.pieces, rounding=np.float32([1e-3])))
    merged = jaxvr.merge([jaxvr.estimate(key, digital, 4, N, args=(0.4,), plan=coarse) for key in keys(2)])
    assert merged.stderr < 1e-4 and merged.high - merged.low == pytest.approx(2e-3, rel=1e-3)


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_model_with_no_comparison_pays_nothing():
    result = jaxvr.auto_estimate(KEY, lambda z: jnp.maximum(z.sum(), 0), 4, N)
    assert result.plan.pieces is None


@pytest.mark.slow
def test_a_kink_written_with_where_keeps_its_draws_whole():
    result = jaxvr.auto_estimate(KEY, lambda z: jnp.where(z.sum() > 1, z.sum() - 1, 0), 4, N)
    assert_near(result, 2 * norm.pdf(0.5) - norm.sf(0.5))
    assert result.plan.pieces.count == 0


@pytest.mark.slow
def test_other_inputs_several_outputs_and_a_control():
    inputs = {"u": dist.Exponential(1), "v": dist.Exponential(0.5)}
    f = lambda x: {"chance": x["u"] + x["v"] > 4, "offset": 100.0 + 3 * (x["u"] + x["v"] > 4)}
    chance = 2 * np.exp(-2) - np.exp(-4)
    result = jaxvr.auto_estimate(KEY, f, inputs, N, controls=jaxvr.Controls(lambda x: x["u"], 1.0))
    assert_near(result, {"chance": chance, "offset": 100 + 3 * chance}, 1e-5)
    assert result.plan.pieces.count == 1


@pytest.mark.slow
def test_a_barrier_that_is_tested_date_by_date():
    """The truth is by backward recursion on a grid."""

    def knocked_out(z):
        step = lambda alive, level: (alive & (level < 130), None)
        return DISCOUNT * jax.lax.scan(step, True, prices(z))[0] * jnp.maximum(prices(z)[-1] - 100, 0)

    result = jaxvr.auto_estimate(KEY, knocked_out, 50, 2**18)
    assert_near(result, 3.82188724)


@pytest.mark.slow
def test_greeks_take_a_plan_and_gain_from_it(plan):
    slope = -mean_of(lambda t: norm.pdf(0.4 - 0.3 * np.tanh(t)))

    def delta(key, **options):
        gradient = jaxvr.sensitivities(key, digital, 4, 2**12, args=(0.4,), **options).gradient
        return gradient.low[0], gradient.high[0], gradient.stderr[0]

    low, high, stderr = jax.jit(lambda keys: jax.lax.map(lambda key: delta(key, plan=plan), keys))(keys(200))
    assert_covers(SimpleNamespace(low=low, high=high), slope)
    plain = delta(KEY)[2]
    assert np.median(stderr) < plain / 2
    value = lambda strike: jaxvr.estimate(KEY, digital, 4, N, args=(strike,), plan=plan).value
    assert abs(jax.grad(value)(0.4) - slope) < 4.5 * plain
