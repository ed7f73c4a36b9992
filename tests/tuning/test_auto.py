from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from benchmarks.hard_models import CALLS, DIM, MODELS, any_model, study
from jaxvr import auto_estimate, dist
from jaxvr.engine.driver import Driver
from tests.reference import ASIAN, CALL, FAR_ASIAN, KEY, asian, assert_covers, assert_near, call, keys, prices


@pytest.mark.every_jax
def test_asian_calls_need_no_hints_and_the_plan_can_be_reused(float64):
    for strike, truth, least in ((100.0, ASIAN, 1e5), (140.0, FAR_ASIAN, 3e5)):
        result = auto_estimate(KEY, asian, 50, 80_000, args=(strike,))
        assert_near(result, truth)
        assert result.variance_ratio > least and 65_536 < result.n <= 80_000
    again = jaxvr.estimate(jax.random.key(1), asian, 50, args=(140.0,), rtol=1e-3, plan=result.plan)
    assert_near(again, FAR_ASIAN)
    assert again.n <= 16_384


@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.slow
def test_it_is_never_much_worse_than_plain_monte_carlo():
    lows, highs = [], []
    for which, (name, (_, mean, variance)) in enumerate(MODELS.items()):
        _, stderr, low, high, ok = study(keys(20), any_model, DIM, CALLS, args=(which,))
        assert ok.mean() >= 0.95, name
        assert_covers(SimpleNamespace(low=low, high=high), mean)
        assert np.mean(stderr**2) < 1.3 * variance / CALLS * (1 + 3 * np.sqrt(2 / 15 / 20)), name
        lows.extend(low - mean)
        highs.extend(high - mean)
    assert_covers(SimpleNamespace(low=lows, high=highs), 0)


@pytest.mark.slow
def test_a_tolerance_under_vmap_covers_and_equals_an_eager_call():
    run = lambda key: auto_estimate(key, call, 4, rtol=1e-3)
    batch, eager = jax.vmap(run)(keys(100)), run(keys(100)[0])
    assert batch.ok.all()
    assert_covers(batch, CALL)
    assert eager.n == batch.n[0] and abs(eager.value - batch.value[0]) < 4 * eager.stderr


@pytest.mark.slow
@pytest.mark.every_jax
def test_several_outputs_controls_and_other_inputs():
    inputs = {"z": 8, "jump": dist.Exponential(2.0)}
    f = lambda x: {"call": call(x["z"]), "both": jnp.stack([x["jump"] ** 2, x["jump"] * x["z"][0]])}
    controls = jaxvr.Controls(lambda x: prices(x["z"])[-1], 100 * np.exp(0.05))
    result = auto_estimate(KEY, f, inputs, 2**16, controls=controls)
    assert_near(result, {"call": CALL, "both": np.array([0.5, 0])})
    assert min(map(np.min, jax.tree.leaves(result.variance_ratio))) > 5


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_model_with_no_gradient():
    def f(z):
        return (
            jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] + z.sum() / 30), (0, 0.0))[1]
            ** 2
            + z.mean()
        )

    result = auto_estimate(KEY, f, 20, 2**16)
    assert_near(result, 0.2)
    assert result.variance_ratio > 3


@pytest.mark.slow
@pytest.mark.every_jax
def test_thousands_of_inputs_need_no_square_matrix():
    result = auto_estimate(KEY, call, 2000, 10_000)
    assert_near(result, CALL)
    assert result.plan.sampler.rotation.shape[1] <= 32 and result.variance_ratio > 300


@pytest.mark.parametrize(
    ("f", "inputs", "truth", "most"),
    [
        (lambda z: abs(z[0]) > 3.5, 3, 2 * stats.norm.sf(3.5), 0.005),
        (lambda x: jnp.maximum(x.sum() - 24, 0), dist.Exponential(shape=8), 6.450351e-5, 0.02),
        (lambda z: z.sum() > 16, 4, stats.norm.sf(8), 0.02),
        (lambda z: 2 + jnp.sin(z[0]) + 1e5 * (z[2] > 5), 3, 2 + 1e5 * stats.norm.sf(5), 0.002),
    ],
    ids=["two regions", "a change of scale", "beyond the probes", "a rare loss"],
)
@pytest.mark.slow
@pytest.mark.every_jax
def test_it_searches_where_one_shift_will_not_do(f, inputs, truth, most):
    assert_near(result := auto_estimate(KEY, f, inputs, 50_000), truth)
    assert result.stderr < most * truth and result.n <= 50_000
    assert_near(jaxvr.estimate(keys(1)[0], f, inputs, 2**14, plan=result.plan), truth)


@pytest.mark.parametrize(("dim", "n"), [(2, 100), (30_000, 64)])
@pytest.mark.every_jax
def test_small_budgets_and_huge_models_skip_the_pilot(dim, n):
    result = auto_estimate(KEY, jnp.mean, dim, n)
    assert_near(result, 0)
    assert result.n <= n and result.plan.proposal is None


@pytest.mark.slow
def test_a_long_run_straightens_the_edge_of_a_payoff():
    result = auto_estimate(KEY, asian, 50, 2**17)
    assert_near(result, ASIAN, 3e-6)
    plain = jaxvr.estimate(
        KEY,
        asian,
        50,
        int(result.n),
        sampler=result.plan.sampler,
        proposal=jaxvr.Shift(result.plan.proposal.delta),
    )
    assert result.stderr < 0.7 * plain.stderr
    reused = jax.jit(lambda key: jaxvr.estimate(key, asian, 50, 2**13, args=(140.0,), plan=result.plan))
    assert_near(reused(KEY), FAR_ASIAN)


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_run_that_misses_its_tolerance_has_used_its_calls():
    with pytest.warns(jaxvr.StatusWarning, match="reached n"):
        result = jaxvr.estimate(KEY, call, 8, 120_000, sampler=jaxvr.Sobol(), rtol=1e-5)
    assert 115_000 < result.n <= 120_000 and abs(result.value - CALL) < 4.5 * result.stderr


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_direct_call_skips_the_rounds_that_its_trial_shows_too_short(monkeypatch):
    windows, tallies = [], Driver.extend
    monkeypatch.setattr(Driver, "extend", lambda *args: windows.append(args[1]) or tallies(*args))
    result = auto_estimate(KEY, asian, 50, rtol=2e-5)
    assert_near(result, ASIAN, 3e-6)
    assert 256 < windows[0] < windows[-1]
    windows.clear()
    auto_estimate(KEY, asian, 50, rtol=1e-2)
    assert windows == [256]


@pytest.mark.slow
@pytest.mark.every_jax
def test_only_a_cheap_model_starts_with_more_calls_than_it_surely_needs(monkeypatch):
    windows, tallies = [], Driver.extend
    monkeypatch.setattr(Driver, "extend", lambda *args: windows.append(args[1]) or tallies(*args))

    def first_length(f):
        windows.clear()
        assert_near(auto_estimate(KEY, f, 4, rtol=5e-3), stats.chi2.sf(4, 4))
        return windows[0]

    cheap = first_length(lambda z: z @ z > 4)
    assert len(windows) == 1
    assert first_length(jaxvr.External(lambda z: (z * z).sum(axis=-1) > 4, vectorized=True)) < cheap


@pytest.mark.every_jax
def test_controls_may_have_a_pilot_of_their_own():
    controls = jaxvr.Controls(lambda z: z[0], 0.0, pilot=500)
    result = jaxvr.auto_estimate(KEY, lambda z: jnp.exp(z[0] / 2), 3, 50_000, controls=controls)
    assert_near(result, np.exp(1 / 8))
    assert result.n <= 50_000 and np.isfinite(result.diagnostics.controls.coefficients).all()
