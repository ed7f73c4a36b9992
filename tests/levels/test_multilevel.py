import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvr
from benchmarks.coverage.levels import cell_of
from benchmarks.level_problems import PROBLEMS, SLOW_PROBLEMS, milstein_call
from jaxvr import External, Status, dist, multilevel
from jaxvr.levels.limit import Measured, limit_of
from tests.reference import CALL, KEY, assert_covers, assert_near, keys

CALL_MODEL = jax.jit(milstein_call)


def assert_holds(result, truth):
    """Within twice the half-width, which is four standard errors if there is no bias."""
    assert result.ok, result
    assert np.all(abs(np.asarray(result.value) - truth) <= np.asarray(result.high - result.low)), (
        result,
        truth,
    )


@pytest.mark.slow
def test_the_interval_covers_the_limit():
    results = [multilevel(key, CALL_MODEL, 1, args=(100.0,), atol=0.01) for key in keys(40)]
    low, high = np.array([(result.low, result.high) for result in results]).T
    assert_covers(jaxvr.Estimate(0, 0, low, high, 0, 0, None, None), CALL)
    assert np.all(high - low <= 0.02001) and all(result.ok for result in results)
    first = results[0]
    assert abs(first.rates.mean - 1) < 0.3 and abs(first.rates.variance - 2) < 0.5
    assert first.levels.cost.sum() < 1.355e7 and "variance" in repr(first.levels)
    assert json.loads(json.dumps(first.to_dict()))["levels"]["label"][:3] == [1, 2, 4]


@pytest.mark.slow
@pytest.mark.parametrize("name", list(PROBLEMS)[1:])
def test_other_schemes(name):
    model, inputs, truth, atol = PROBLEMS[name]
    assert_holds(multilevel(KEY, model, inputs, atol=2 * atol), truth)


def limit_from(sums, variances, largest=None):
    """Of levels whose means are known exactly, from 1,000 draws each."""
    rows = zip(
        np.diff(sums, prepend=0), variances, 3 * variances**0.5 if largest is None else largest, strict=True
    )
    fields = [(mean, 1e-9, variance, far, False, 1e3, 15.0, np.int32(0)) for mean, variance, far in rows]
    return limit_of([Measured(*(np.array([value]) for value in row)) for row in fields], True, 0.95, 1e-16)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(0.4, 2.2), st.floats(-0.3, 0.3), st.integers(5, 9))
def test_the_bias_bound_holds_for_any_rate(rate, second, count):
    sums = 1 - 2.0 ** (-rate * np.arange(count)) * (1 + second * 2.0 ** (-0.5 * np.arange(count)))
    for fall in (2, 2 * rate):  # of the variances
        limit = limit_from(sums, 2.0 ** (-fall * np.arange(count)))
        assert abs(limit.value - 1) <= 1.5 * limit.half_width


@pytest.mark.parametrize("count", range(4, 12))
@pytest.mark.parametrize("slow", [-0.5, -0.1, -0.03, 0.03, 0.1])
def test_the_bias_bound_holds_while_a_slow_term_overtakes_a_fast_one(slow, count):
    steps = 0.5 ** np.arange(count)
    limit = limit_from(-steps - slow * steps**0.5, steps**0.5)
    assert abs(limit.value) <= limit.half_width


def test_means_that_do_not_fall_are_flagged():
    variances = 4.0 ** -np.arange(6)
    assert limit_from(0.01 * np.arange(6), variances).flags == Status.NOT_CONVERGED
    assert limit_from(0.01 * (-0.5) ** np.arange(6), variances).flags == Status.OK


def test_a_level_that_has_met_no_jump_gets_an_error_for_them():
    variances = np.array([100, 2, 1.4, 1, 1e-3])
    limit = limit_from(np.zeros(5), variances, largest=np.array([30, 30, 30, 30, 0.1]))
    assert limit.errors[-1] == pytest.approx(np.sqrt(2**-0.5 / 1000), rel=0.01)


@pytest.mark.slow
def test_a_barrier_whose_means_change_sign_and_grow():
    assert SLOW_PROBLEMS["barrier at 85"].truth == pytest.approx(9.94927, abs=1e-5)
    cell = cell_of("barrier at 85", 10)
    assert cell.wrong <= 0.2 and cell.flagged <= 0.1  # a right interval misses thrice in 1% of such tests


@pytest.mark.slow
def test_a_bond_whose_bias_falls_too_slowly_for_the_tolerance():
    model, inputs, truth, atol = SLOW_PROBLEMS["square-root bond"]
    assert truth == pytest.approx(0.9142, abs=1e-5)
    with pytest.warns(jaxvr.StatusWarning, match="had not fallen far enough"):
        result = multilevel(KEY, model, inputs, atol=atol, max_levels=7)
    assert result.low < truth < result.high


@pytest.mark.slow
def test_a_plan_repeats_the_run_under_jit_and_grad():
    direct = multilevel(KEY, CALL_MODEL, 1, args=(100.0,), atol=0.05)
    run = lambda strike: multilevel(KEY, CALL_MODEL, 1, args=(strike,), plan=direct.plan)
    assert run(100.0).value == pytest.approx(float(direct), rel=1e-5)
    with pytest.raises(TypeError, match="pass draws="):
        jax.jit(lambda key: multilevel(key, CALL_MODEL, 1, args=(100.0,), atol=0.05))(KEY)


@pytest.mark.slow
def test_fixed_draws_under_jit_vmap_grad_and_a_mesh():
    run = lambda key, strike, **options: multilevel(
        key, CALL_MODEL, 2, args=(strike,), draws=[2**15] * 4, **options
    )
    slopes = jax.jit(jax.vmap(jax.grad(lambda key, strike: run(key, strike).value, 1), (0, None)))(
        keys(2), 100.0
    )
    np.testing.assert_allclose(slopes, -0.532325, atol=0.003)
    assert_holds(spread := run(KEY, 100.0, mesh=jax.make_mesh((2,), ("draws",))), CALL)
    assert spread.value == pytest.approx(float(run(KEY, 100.0)), rel=1e-5)


@pytest.mark.slow
def test_several_factors_outputs_and_an_input_that_is_not_refined(capsys):
    def paths(x):
        dt = 1 / len(x["shocks"])
        ends = jnp.prod(1 + x["rate"] * dt + 0.2 * dt**0.5 * x["shocks"], axis=0)
        return jnp.stack([ends[0], ends.prod()])

    result = multilevel(KEY, paths, {"shocks": (2, 2), "rate": dist.Uniform()}, rtol=3e-3, progress=True)
    assert_holds(result, [math.e - 1, (math.e**2 - 1) / 2])
    assert_holds(result.transform(lambda means: means[1] / means[0]), (math.e + 1) / 2)
    assert "levels" in capsys.readouterr().err


def test_a_list_leaves_out_a_model_that_does_not_pay():
    wanted = lambda z: np.exp(z[0] / 2) + 0.01 * z[1] ** 2
    models = [lambda z: 3 * jnp.exp(z[0] / 2), External(lambda z: z[1]), External(wanted)]
    result = multilevel(KEY, models, 2, atol=2e-3, costs=[1, 100, 1000])
    assert_near(result, math.exp(1 / 8) + 0.01)
    assert list(result.levels.label) == [0, 2] and result.bias == 0
    assert len(models[2].calls) == 32 + result.levels.draws[1] < result.levels.draws[0]


@pytest.mark.slow
def test_a_list_of_simulators_shares_its_draws():
    models = [
        lambda key, terms=terms: jnp.exp(jax.random.normal(key, (terms,)) @ 0.3 ** jnp.arange(terms))
        for terms in (1, 4)
    ]
    result = multilevel(KEY, models, jaxvr.Key(), 20_000, costs=[1, 100])
    assert_near(result, math.exp(sum(0.09**k for k in range(4)) / 2))
    assert result.n <= 20_000 and result.levels.variance[1] < 0.5 * result.levels.variance[0]


@pytest.mark.parametrize(
    ("f", "options"),
    [(lambda z: z[0] ** 2, {}), (lambda z: jnp.sum(0.1 * z) ** 2, {}), (milstein_call, {"atol": 1e-3})],
    ids=["steps ignored", "a step size written in", "a bias that has not fallen"],
)
@pytest.mark.slow
def test_levels_that_do_not_converge_are_flagged(f, options):
    with pytest.warns(jaxvr.StatusWarning, match=r"dt = T / len\(z\)"):
        result = multilevel(KEY, f, 1, 10**6, **{"atol": 0.05} | options, max_levels=4)
    assert result.status & Status.NOT_CONVERGED


def test_a_level_with_no_variation_is_not_exact_and_a_sparse_one_is_flagged():
    result = multilevel(KEY, lambda z: z.sum() / len(z) ** 0.5, 1, draws=[512] * 4)
    assert np.all(result.levels.stderr[1:] > 1e-3)
    with pytest.warns(jaxvr.StatusWarning, match="a few draws"):
        multilevel(KEY, lambda z: z.sum() / len(z) ** 0.5 + 1.0 * (z.max() > 3.1), 1, draws=[512] * 4)


REFUSED = {
    r"f\[2\] returns the shapes": lambda: multilevel(KEY, [jnp.sum, jnp.mean, jnp.sin], 2, atol=1),
    "same shapes for any number": lambda: multilevel(KEY, jnp.cumsum, 2, atol=1),
    "inputs must hold a shape": lambda: multilevel(KEY, jnp.sum, dist.Normal(shape=2), atol=1),
    "costs must hold": lambda: multilevel(KEY, [jnp.sum, jnp.mean], 2, atol=1, costs=[1, 0]),
    "pass a list of models": lambda: multilevel(KEY, External(np.sum), 2, atol=1),
    "entry for each of 4 to": lambda: multilevel(KEY, jnp.sum, 2, draws=[64, 64]),
    "n is too small": lambda: multilevel(KEY, jnp.sum, 2, 100),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()
