import jax
import numpy as np
import pytest
from scipy import stats

import jaxvr
from benchmarks.rare_problems import MANY_INPUTS, OTHER_SHAPES, STANDARD
from benchmarks.tuner_problems import HARD_EVENTS
from tests.reference import KEY, assert_near, assert_near_unless_heavy

PROBLEMS = OTHER_SHAPES | MANY_INPUTS | HARD_EVENTS


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("defaults", 0.05),
        ("parallel of 5", 0.02),
        ("orthant of 25", 0.1),
        ("uneven orthant", 0.03),
        ("box in 12", 0.03),
    ],
)
@pytest.mark.slow
def test_shapes_that_no_normal_fits(name, most):
    score, inputs, truth = PROBLEMS[name]
    assert_near(result := jaxvr.probability(KEY, score, inputs), truth)
    assert result.stderr < most * truth


@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.slow
def test_a_t_copula_of_250_obligors():
    score, inputs, truth = PROBLEMS["t copula, 20"]
    result = jaxvr.probability(KEY, score, inputs)
    assert result.stderr < 0.03 * truth
    assert_near_unless_heavy(result, truth)


@pytest.mark.slow
def test_a_map_under_jit_and_in_a_reused_plan():
    score, inputs, truth = PROBLEMS["orthant of 25"]
    assert_near(result := jax.jit(lambda key: jaxvr.probability(key, score, inputs))(KEY), truth)
    assert_near(jaxvr.estimate(KEY, lambda z: score(z) > 0, inputs, 4096, proposal=result.proposal), truth)


@pytest.mark.parametrize("name", ["RP28", "RP54", "four-branch"])
@pytest.mark.slow
def test_a_costly_score_needs_only_two_thousand_calls(name):
    score, inputs, truth = STANDARD[name]
    model = jaxvr.External(lambda x: score(x.T, np), vectorized=True)
    assert_near(result := jaxvr.probability(KEY, model, inputs, 2000), truth)
    assert result.stderr < 0.06 * truth and len(model.calls) == result.n <= 2000


def test_a_costly_score_that_no_fit_follows_gets_the_plain_search():
    model = jaxvr.External(lambda x: np.floor(x[:, 0]), vectorized=True)
    assert_near(result := jaxvr.probability(KEY, model, 2, 8000, threshold=2.5), stats.norm.sf(3))
    assert len(model.calls) == result.n
