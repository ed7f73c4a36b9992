"""The tuner counts time by operations: it is brief for a cheap model, and spends freely for a costly one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from benchmarks.real_problems import REAL_PROBLEMS
from jaxvr.engine.driver import Driver
from jaxvr.engine.external import takes_external
from jaxvr.engine.problem import Problem
from jaxvr.engine.schedule import Request
from jaxvr.tuning.directions import Slopes, additive_share
from jaxvr.tuning.plans import pilot_for, tuned
from jaxvr.tuning.ranking import Goal, relative_variance
from jaxvr.tuning.targets import Mean
from jaxvr.tuning.trials import Trial
from tests.reference import ASIAN, KEY, asian, assert_near, keys

pytestmark = pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")


@takes_external
def tuning_of(key, f, inputs, calls):
    problem = Problem.of(key, f, inputs, (), order=1)
    return tuned(problem, Mean.of(problem.model.outputs.size), Request(calls, None, 0.95))


def cheap(z):
    return jnp.exp(z.sum() / 20)


def costly(z):
    return cheap(jax.lax.scan(lambda x, _: (x + 1e-6 * jnp.sin(x), None), z, length=200)[0])


@pytest.mark.slow
def test_a_costly_model_gets_a_larger_pilot_and_a_fuller_rotation():
    brief = tuning_of(KEY, cheap, 100, 2**19)
    full = tuning_of(KEY, costly, 100, 2**19)
    external = jaxvr.External(lambda z: np.exp(z.sum(axis=-1) / 20), vectorized=True)
    hosted = tuning_of(KEY, external, 100, 2**19)
    assert brief.rotation.shape == (100, 16) and full.rotation.shape == hosted.rotation.shape == (100, 100)
    assert brief.trial_calls < full.trial_calls == hosted.trial_calls


@pytest.mark.slow
def test_a_few_far_outputs_start_no_search_but_all_do():
    def calls(strikes):
        return lambda z: jnp.maximum(abs(z.sum() / 2) - np.array(strikes), 0)

    assert tuning_of(KEY, calls([0.0, 0.1, 0.2, 0.3, 3.5]), 4, 2**16).search.calls == 0
    assert tuning_of(KEY, calls([3.2, 3.3, 3.4, 3.5, 3.6]), 4, 2**16).search.calls > 0


@pytest.mark.parametrize(("name", "least"), [("surface", 2), ("exposure", 3), ("inventory", 2)])
@pytest.mark.slow
@pytest.mark.default_flags
def test_a_model_of_real_size_gains_over_sobol_points_for_a_small_pilot(name, least):
    f, inputs, _ = REAL_PROBLEMS[name]

    def variances(estimator, **options):
        return np.median([estimator(key, f, inputs, 2**17, **options).stderr ** 2 for key in keys(5)], axis=0)

    gains = variances(jaxvr.estimate, sampler=jaxvr.Sobol()) / variances(jaxvr.auto_estimate)
    assert np.median(gains) > least
    assert tuning_of(KEY, f, inputs, 2**19).calls < 2**19 / 64


@pytest.mark.parametrize(
    ("gradient", "share"),
    [(lambda z: np.sin(z), 0.95), (lambda z: 0 * z + np.tanh(z.sum(axis=0)), 0.02)],
    ids=["a sum of functions", "a function of a sum"],
)
def test_gradients_show_whether_the_coordinates_are_special(gradient, share):
    points = np.random.default_rng(0).normal(size=(50, 256))
    pilot = pilot_for(Problem.of(KEY, jnp.sum, 50, ()), None)
    assert additive_share(Slopes(points, None, gradient(points)), pilot) == pytest.approx(share, abs=0.05)


def trial_of(*variances):
    """With a variance of 1 under independent draws."""
    ones = np.ones(len(variances))
    return Trial(ones, ones, np.array(variances), np.array(variances), ones, 0 * ones, 0 * ones)


@pytest.mark.parametrize(
    ("ours", "is_weighted", "tolerance", "ratio"),
    [
        ((1e-3, 0.02, 0.1), False, None, 0.2),  # an output that was solved almost exactly has no veto
        ((1e-8, 0.01, 0.7), False, None, 0.1),
        ((1e-8, 0.01, 1.1), False, None, np.inf),  # the largest variance has more than doubled
        ((1e-8, 0.3, 0.3), False, None, np.inf),  # and here the median
        ((1e-3, 0.02, 0.1), True, None, 0.2),
        ((1e-3, 0.02, 0.4), True, None, np.inf),
        ((1e-3, 0.02, 0.25), False, (0.0, 0.01), 0.5),  # the furthest from the tolerance decides
    ],
)
def test_the_typical_output_ranks_a_plan(ours, is_weighted, tolerance, ratio):
    goal = Goal(2**16, tolerance, np.zeros(3))
    found = relative_variance(trial_of(*ours), trial_of(1e-6, 0.1, 0.5), goal, np.bool_(is_weighted), 1)
    assert found == pytest.approx(ratio)


def test_any_output_that_a_proposal_harms_vetoes_it():
    small = np.array([1e-3, 1, 1])
    ours = trial_of(1.5, 0.01, 0.01)._replace(sizes=small)
    plain = trial_of(0.1, 0.1, 0.1)._replace(sizes=small)
    goal = Goal(2**16, None, np.zeros(3))
    assert relative_variance(ours, plain, goal, np.False_, 1) == pytest.approx(0.1)
    assert relative_variance(ours, plain, goal, np.True_, 1) == np.inf


def test_a_proposal_that_creates_rare_large_values_loses_despite_a_good_trial():
    ours = trial_of(0.02)._replace(unseen=np.array([0.03]))
    assert relative_variance(ours, trial_of(0.1), Goal(2**16, None, np.zeros(1)), np.True_, 1) > 1


@pytest.fixture
def are_single(monkeypatch):
    """Whether each direct run made its points in float32."""
    seen = []
    start = Driver.__init__

    def recorded(driver, run):
        seen.append(run.sampler._is_single)
        start(driver, run)

    monkeypatch.setattr(Driver, "__init__", recorded)
    return seen


@pytest.mark.slow
def test_float32_points_serve_a_float64_run_only_where_its_error_allows(float64, are_single):
    loose = jaxvr.auto_estimate(KEY, asian, 50, rtol=1e-4)
    assert_near(loose, ASIAN, 1e-6)
    jaxvr.auto_estimate(KEY, asian, 50, 2**17, rtol=1e-9)
    jaxvr.estimate(KEY, asian, 50, 2**12, plan=loose.plan)
    # Its terms are large, and yet its mean is tiny.
    jaxvr.auto_estimate(KEY, lambda z: z.prod() + 1e-9, 5, 2**17, rtol=1e-2)
    assert are_single == [True, False, False, False]


@pytest.mark.parametrize("power", [22, 26, 40])
@pytest.mark.slow
def test_a_model_may_read_the_last_digits_of_such_points(power, float64, are_single):
    def f(z, scale):
        return jnp.sin(5 * z.prod()) + (z[0] * scale) % 1

    assert_near(jaxvr.auto_estimate(KEY, f, 4, 2**16, args=(2.0**power,)), 0.5)
    assert are_single == [True]


@pytest.mark.slow
@pytest.mark.default_flags
def test_a_rare_event_in_thousands_of_inputs():
    result = jaxvr.probability(KEY, lambda z: z.sum() / 3000**0.5, 3000, 5000, threshold=4.0)
    assert_near(result, stats.norm.sf(4))
    assert result.stderr < 0.1 * result.value
