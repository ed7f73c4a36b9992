"""A tolerance that cannot be met."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxvr
from jaxvr import Status
from jaxvr.engine.problem import Problem
from jaxvr.engine.rounds import Piloted
from jaxvr.engine.run import run
from jaxvr.engine.schedule import Request
from jaxvr.results import Plan
from tests.reference import KEY

pytestmark = pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
SOON = 2**21


def f(z):
    return 1 + jnp.sign(z[0] * z[1] - 0.3)


REVIEWS = {
    "none": lambda summary, _: summary,
    "no rounding": lambda summary, _: summary._replace(
        rounding=0 * summary.rounding, stderr=0 * summary.stderr
    ),
    "a bias": lambda summary, _: summary._replace(high=summary.high + 0.1),
    "unbounded": lambda summary, _: summary._replace(high=summary.high + np.inf),
    "undefined": lambda summary, _: summary._replace(high=summary.high + np.nan),
    "unsettled": lambda summary, _: summary._replace(flags=summary.flags | int(Status.MISSED_REGION)),
}


@pytest.mark.parametrize("name", REVIEWS)
@pytest.mark.parametrize("sampler", [jaxvr.IID(), jaxvr.Sobol()], ids=type)
@pytest.mark.slow
def test_it_is_given_up_soon_whatever_a_review_does(name, sampler):
    request = Request.of(None, 1e-12, None, 0.95, None, None, False)
    piloted = Piloted(review=Partial(REVIEWS[name]))
    result = run(Problem.of(KEY, f, 2, ()), request, Plan(sampler, None), None, piloted)
    assert result.n <= SOON and result.status & Status.TOLERANCE_NOT_MET


def test_so_it_is_where_only_the_calls_are_too_few_unless_n_is_given():
    result = jaxvr.estimate(KEY, f, 2, rtol=5e-6)
    assert result.n <= SOON and result.status == Status.TOLERANCE_NOT_MET
    assert jaxvr.estimate(KEY, f, 2, rtol=1e-12).status == Status.TOLERANCE_NOT_MET | Status.PRECISION_LIMIT
    assert jaxvr.estimate(KEY, f, 2, 2 * SOON, rtol=5e-6).n == 2 * SOON


@pytest.mark.slow
def test_an_output_that_is_given_up_holds_up_no_other_under_a_trace():
    pair = lambda z: (1e6 * z[0], z[1])
    result = jax.jit(lambda key: jaxvr.estimate(key, pair, 2, atol=1.5e-3))(KEY)
    assert result.output_status[0] & Status.TOLERANCE_NOT_MET and not result.output_status[1]
    assert result.n < 1.2 * (1.96 / 1.5e-3) ** 2
