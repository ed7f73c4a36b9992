"""Looking in the tails: far enough to see a rare loss, and no further than could matter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr import Status
from jaxvr.proposals.tuned import SHIFT
from tests.reference import KEY, assert_near, keys

DEPTHS = {
    "one input": (3, lambda z: z[2], 1),
    "both sides": (3, lambda z: abs(z[2]), 2),
    "a sum of many": (30, lambda z: z[1:].sum() / 29**0.5, 1),
}


@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.parametrize(
    ("name", "at", "loss"),
    [("one input", 4.2, 200.0), ("both sides", 5.0, 1e4), ("a sum of many", 5.0, 1e4)],
)
@pytest.mark.slow
def test_a_calm_bulk_does_not_hide_a_rare_loss(name, at, loss):
    dim, depth, sides = DEPTHS[name]
    f = jax.jit(lambda z, at, loss: 2 + jnp.sin(z[0]) + loss * (depth(z) > at))
    truth = 2 + loss * sides * stats.norm.sf(at)
    results = [jaxvr.auto_estimate(key, f, dim, 2**17, args=(at, loss), rtol=1e-4) for key in keys(20)]
    # At a true 5%, four or more of twenty have a chance of 1.6%.
    assert sum(bool(r.ok & ((truth < r.low) | (r.high < truth))) for r in results) <= 3


@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.slow
def test_an_unseen_loss_is_named_and_widens_the_interval():
    f = lambda z: (
        2 + jnp.sin(z[0]) + 1e5 * (z[2] > 5) * (jnp.arange(40) == 0)
    )  # too few outputs to search for
    result = jaxvr.auto_estimate(KEY, f, 3, 2**16)
    assert result.status & Status.MISSED_REGION and result.high[0] > 2 + 1e5 * stats.norm.sf(5)


@pytest.mark.slow
def test_a_solver_that_fails_far_out_raises_no_alarm():
    solved = lambda z, value: jnp.where(abs(z).max() > 5.8, jnp.nan, value)
    assert_near(jaxvr.auto_estimate(KEY, lambda z: solved(z, jnp.cos(z[0])), 3, 2**16), np.exp(-0.5))
    assert_near(jaxvr.probability(KEY, lambda z: solved(z, z[0]), 3, threshold=2.0), stats.norm.sf(2))


def test_a_search_keeps_to_distances_that_could_matter():
    seen = []

    def outside(z):
        seen.append(np.abs(z).max())
        return z[..., 0]

    like = jax.ShapeDtypeStruct((), jnp.float32)
    score = lambda z: jax.pure_callback(outside, like, z, vmap_method="expand_dims")
    assert_near(jaxvr.probability(KEY, score, 2, threshold=2.0), stats.norm.sf(2))
    assert max(seen) < 6.5


@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
@pytest.mark.slow
def test_one_rare_loss_in_a_large_table_is_searched_for_only_under_a_tolerance():
    f = lambda z: 2 + jnp.sin(z[0]) + 1e4 * (z[2] > 4.7) * (jnp.arange(40) == 0)
    truth = 2 + 1e4 * stats.norm.sf(4.7)
    fixed, stopped = (jaxvr.auto_estimate(KEY, f, 3, 2**16, rtol=rtol) for rtol in (None, 1e-3))
    assert fixed.plan.proposal.shares[SHIFT] == 1
    assert stopped.plan.proposal.shares[SHIFT] < 1 or stopped.plan.pieces.count == 1
    assert fixed.output_status[0] and not fixed.output_status[1:].any()
    assert stopped.ok and abs(stopped.value[0] - truth) < 4.5 * stopped.stderr[0]
