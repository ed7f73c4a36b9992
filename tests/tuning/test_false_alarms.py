"""Bounded problems that a mixture fits loosely. They are not always flagged, and are seldom ok and wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from benchmarks.rare_problems import MANY_INPUTS
from benchmarks.tuner_problems import HARD_EVENTS
from tests.reference import keys

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning"),
    pytest.mark.slow,
    pytest.mark.default_flags,
]


def assert_seldom_flagged_or_wrong(results, truth, flagged):
    """Each count is held to its 99.9% point, for a chance of `flagged` and of 5%."""
    are_ok = np.array([result.ok for result in results])
    covers = np.array([result.low <= truth <= result.high for result in results])
    assert (~are_ok).sum() <= stats.binom.isf(1e-3, len(results), flagged)
    assert (are_ok & ~covers).sum() <= stats.binom.isf(1e-3, len(results), 0.05)


def test_a_small_box():
    score, inputs, truth = HARD_EVENTS["small box"]
    score = jax.jit(score)
    assert_seldom_flagged_or_wrong([jaxvr.probability(key, score, inputs) for key in keys(20)], truth, 0.45)


def test_the_value_at_risk_of_a_credit_loss():
    excess, inputs, chance = MANY_INPUTS["credit, 150"]
    excess = jax.jit(excess)
    results = [jaxvr.tail_risk(key, excess, inputs, 1 - chance).value_at_risk for key in keys(8)]
    assert_seldom_flagged_or_wrong(results, 0, 0.2)


@pytest.mark.parametrize("slopes", [[1, 1, 1, 1, 1], [6, 6, 1, 1, 1]])
def test_an_exponential_cut_off_by_two_steps(slopes):
    slopes = np.array(slopes, np.float32)
    ends = np.array([0.6, 0.35, 1, 1, 1], np.float32)
    f = jax.jit(lambda x: jnp.exp(slopes @ x) * (x[0] < ends[0]) * (x[1] < ends[1]))
    results = [jaxvr.auto_estimate(key, f, jaxvr.dist.Uniform(shape=5), 2**16) for key in keys(30)]
    assert_seldom_flagged_or_wrong(results, np.prod(np.expm1(slopes * ends) / slopes), 0.02)


def test_a_mean_with_no_variance_is_still_flagged():
    pareto = jax.jit(lambda z: jax.scipy.special.ndtr(-z.sum() / 3**0.5) ** (-1 / 1.3))
    statuses = np.array([jaxvr.auto_estimate(key, pareto, 3, 2**15).status for key in keys(20)])
    assert np.count_nonzero(statuses & jaxvr.Status.HEAVY_TAIL) >= stats.binom.ppf(1e-3, 20, 0.85)
