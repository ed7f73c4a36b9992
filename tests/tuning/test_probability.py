"""`probability` against closed forms. Most events share one score of two inputs, so that it compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxvr
from benchmarks.rare_problems import OTHER_SHAPES, STANDARD
from jaxvr import Status, StatusWarning, dist
from jaxvr._support.pytree import replace
from jaxvr.engine.problem import Problem
from jaxvr.tuning.budget import Budget
from jaxvr.tuning.look import STAGES
from jaxvr.tuning.pilot import Pilot
from tests.reference import KEY, assert_near, assert_near_unless_heavy, keys

tail = stats.norm.sf

PLANAR = {
    name: problem
    for name, problem in (STANDARD | OTHER_SHAPES).items()
    if isinstance(problem.inputs, int) and problem.inputs == 2
}
SCORES = {name: problem.score for name, problem in PLANAR.items()} | {
    "first": lambda z: z[0],
    "both sides": lambda z: jnp.maximum(z[0] - 4, -z[0] - 4.3),
    "bounded": lambda z: jnp.tanh(z[0]),
    "infinite": lambda z: jnp.where(z[0] > 4, jnp.inf, -jnp.inf),
    "often NaN": lambda z: jnp.log(z[0]) - 1,
    "seldom NaN": lambda z: jnp.where(z[1] < -5, jnp.nan, z[0] - 4),
}


def any_score(z, index):
    return jax.lax.switch(index, list(SCORES.values()), z)


def run(name, key=KEY, **options):
    return jaxvr.probability(key, any_score, 2, args=(list(SCORES).index(name),), **options)


def stacked(results):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


@pytest.mark.parametrize("name", [name for name in PLANAR if name != "thin ring"])
def test_shapes_in_the_plane(name):
    result = run(name)
    assert_near(result, PLANAR[name].truth)
    assert result.stderr < 0.01 * result.value
    assert 49_000 < result.n <= 50_000


@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
def test_a_thin_ring():
    result = run("thin ring")
    assert result.stderr < 0.05 * result.value
    assert_near_unless_heavy(result, PLANAR["thin ring"].truth)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(-2, 10))
@pytest.mark.slow
def test_any_threshold(threshold):
    assert_near(run("first", threshold=threshold), tail(threshold))


def test_each_region_has_a_most_likely_point_and_a_share():
    result = run("both sides")
    np.testing.assert_allclose(result.failure_points, [[4, 0], [-4.3, 0]], atol=0.02)
    parts = tail([4, 4.3])
    # The last round has over 400 effective draws, so a share's standard error is at most 0.02.
    np.testing.assert_allclose(result.shares, parts / parts.sum(), atol=0.08)


def test_the_plan_and_the_proposal_serve_other_models():
    result, fresh = run("both sides"), jax.random.key(1)
    excess = lambda z: jnp.maximum(z[0] - 4, 0)
    truth = stats.norm.pdf(4) - 4 * tail(4)
    assert isinstance(result.proposal, jaxvr.Mixture)
    assert_near(jaxvr.estimate(fresh, excess, 2, 2**14, plan=result.plan), truth)
    assert_near(jaxvr.estimate(fresh, excess, 2, 2**14, proposal=result.proposal), truth)


@pytest.mark.slow
def test_a_tolerance_stops_early():
    result = run("RP22", rtol=0.05)
    assert_near(result, PLANAR["RP22"].truth)
    assert result.high - result.low <= 0.1 * result.value
    assert result.n < 40_000


@pytest.mark.slow
def test_a_certain_event_gives_one():
    result = run("first", threshold=-5000.0).check()
    assert result.value == result.high == 1
    assert 0.999 < result.low < 1


def test_a_common_event_is_no_worse_than_by_plain_draws():
    result = run("first", threshold=stats.norm.isf(0.6))
    assert_near(result, 0.6)
    assert result.stderr < np.sqrt(0.6 * 0.4 / 50_000)


def test_an_impossible_event_ends_within_the_budget():
    with pytest.warns(StatusWarning, match="impossible"):
        result = run("bounded", threshold=2.0)
    assert result.status & Status.NO_HITS
    assert result.value == 0 < result.high
    assert result.n <= 50_000
    assert len(result.failure_points) == 0


@pytest.mark.parametrize("name", ["often NaN", "seldom NaN"])
def test_nan_is_not_counted_as_safe(name):
    with pytest.warns(StatusWarning, match="neither safe nor failed"):
        result = run(name)
    assert result.status & Status.NON_FINITE
    assert result.diagnostics.non_finite > 0


def test_an_infinite_score_is_a_number():
    assert_near(run("infinite"), tail(4))


@pytest.mark.parametrize(
    ("score", "options", "message"),
    [
        (lambda z: z, {}, "one number"),
        (jnp.sum, {"n": 999}, "at least 1,?000"),
        (jnp.sum, {"threshold": [1.0, 2.0]}, "single number"),
        (jnp.sum, {"threshold": np.nan}, "NaN"),
        (jnp.sum, {"rtol": -0.1}, "rtol"),
    ],
)
def test_bad_arguments_are_named(score, options, message):
    with pytest.raises(ValueError, match=message):
        jaxvr.probability(KEY, score, 2, **options)


@given(st.integers(1000, 2**34), st.integers(1, 10**5), st.booleans())
@settings(derandomize=True, deadline=None)
def test_the_stages_of_fixed_size_leave_half_of_the_calls(n, dim, has_gradient):
    pilot = Pilot.of(Problem.of(KEY, jnp.sum, dim, ()), "test", 1)
    budget = Budget.of(n, replace(pilot, has_gradient=has_gradient))
    slopes = budget.gradients * (2 if has_gradient else dim + 1)
    assert budget.trial_calls + budget.chains * (STAGES + budget.steps) + slopes + budget.draws <= n / 2
    assert budget.chains >= 16


@pytest.mark.parametrize("devices", [1, 3, 8])
@pytest.mark.slow
def test_a_mesh_gives_the_same_answer(devices):
    mesh = jax.sharding.Mesh(jax.devices()[:devices], "draws")
    alone, spread = run("four-branch"), run("four-branch", mesh=mesh)
    np.testing.assert_allclose(spread.value, alone.value, rtol=1e-5)
    np.testing.assert_allclose(spread.stderr, alone.stderr, rtol=1e-2)


@pytest.mark.slow
def test_under_jit_and_vmap_one_bad_key_spoils_no_other(float64):
    inputs = {"load": dist.Exponential(1.0), "strength": dist.Uniform(0.0, 1.0)}
    margin = lambda x: jnp.minimum(x["load"] - x["strength"], 20)
    curve = jax.vmap(lambda threshold: jaxvr.probability(KEY, margin, inputs, 20_000, threshold=threshold))
    results = jax.jit(curve)(jnp.array([5.0, 15.0, 25.0]))
    assert_near(jax.tree.map(lambda leaf: leaf[:2], results), np.exp([-5, -15]) * (1 - np.exp(-1)))
    assert results.status[2] & Status.NO_HITS
    assert results.failure_points["load"].shape == results.shares.shape


@pytest.mark.slow
def test_a_score_with_no_gradient_in_many_dimensions():
    calls = []

    def on_host(z):
        calls.append(z.size // 100)
        return np.abs(np.asarray(z).sum(axis=-1))

    def score(z):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), z.dtype), z, vmap_method="expand_dims")

    result = jaxvr.probability(KEY, score, 100, threshold=55.0)
    assert_near(result, 2 * tail(5.5))
    assert result.stderr < 0.01 * result.value
    assert sum(calls) == result.n


def misses(problem, study):
    """Each unflagged run's error, over the reach of its interval towards the truth. Above 1 is a miss."""
    reach = np.where(problem.truth > study.value, study.high - study.value, study.value - study.low)
    return np.where(study.ok, abs(study.value - problem.truth) / reach, 0)


def assert_right_or_flagged(problems, studies):
    """No run is far off, no problem's errors are too large for its intervals, and together they cover."""
    errors = {name: misses(problems[name], study) for name, study in studies.items()}
    for name, own in errors.items():
        assert own.max() < stats.t.isf(1e-5, 15) / stats.t.isf(0.025, 15), name
        assert np.sum((1.96 * own) ** 2) < stats.chi2.isf(1e-4, len(own)), name
    pooled = np.concatenate(list(errors.values()))
    assert np.sum(pooled > 1) <= stats.binom.isf(1e-4, len(pooled), 0.05)


def study_of(problem, count):
    return stacked([jaxvr.probability(key, problem.score, problem.inputs) for key in keys(count)])


@pytest.mark.slow
def test_standard_problems_to_two_percent(precision):
    studies = {name: study_of(problem, 8) for name, problem in STANDARD.items()}
    for name, study in studies.items():
        assert study.ok.all(), name
        assert np.sqrt(np.mean((study.value / STANDARD[name].truth - 1) ** 2)) < 0.02, name
    assert_right_or_flagged(STANDARD, studies)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
def test_other_shapes_are_right_or_flagged():
    studies = {name: study_of(problem, 10) for name, problem in OTHER_SHAPES.items() if name not in PLANAR}
    assert_right_or_flagged(OTHER_SHAPES, studies)
