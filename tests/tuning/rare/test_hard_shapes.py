import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxvr
from benchmarks.rare_problems import MANY_INPUTS, OTHER_SHAPES, STANDARD
from jaxvr.proposals.tilt import BINS, Tilt, centres_of
from tests.reference import KEY, assert_near

PROBLEMS = OTHER_SHAPES | MANY_INPUTS


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("defaults", 0.05),
        ("parallel of 5", 0.02),
        ("orthant of 25", 0.1),
        ("box in 12", 0.03),
        ("t copula, 20", 0.03),
    ],
)
def test_shapes_that_no_normal_fits(name, most):
    score, inputs, truth = PROBLEMS[name]
    assert_near(result := jaxvr.probability(KEY, score, inputs), truth)
    assert result.stderr < most * truth


@pytest.mark.slow
def test_a_tilt_under_jit_and_in_a_reused_plan():
    score, inputs, truth = PROBLEMS["orthant of 25"]
    assert_near(result := jax.jit(lambda key: jaxvr.probability(key, score, inputs))(KEY), truth)
    assert_near(jaxvr.estimate(KEY, lambda z: score(z) > 0, inputs, 4096, proposal=result.proposal), truth)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_a_tilts_weights_undo_it(seed):
    heights = np.random.default_rng(seed).uniform(0.1, 1, (1, BINS))
    tilt = Tilt.of(heights * stats.norm.pdf(centres_of(), 0.5, 1.3))
    x = tilt.place(stats.norm.ppf((np.arange(2**16) + 0.5) / 2**16)[None])
    weights = np.exp(-tilt.log_ratio(x))
    np.testing.assert_allclose([weights.mean(), (weights * x**2).mean()], 1, atol=0.005)


@pytest.mark.parametrize("name", ["RP28", "RP54", "four-branch"])
def test_a_costly_score_needs_only_two_thousand_calls(name):
    score, inputs, truth = STANDARD[name]
    model = jaxvr.External(lambda x: score(x.T, np), vectorized=True)
    assert_near(result := jaxvr.probability(KEY, model, inputs, 2000), truth)
    assert result.stderr < 0.06 * truth and len(model.calls) == result.n <= 2000


def test_a_costly_score_that_no_fit_follows_gets_the_plain_search():
    model = jaxvr.External(lambda x: np.floor(x[:, 0]), vectorized=True)
    assert_near(result := jaxvr.probability(KEY, model, 2, 8000, threshold=2.5), stats.norm.sf(3))
    assert len(model.calls) == result.n
