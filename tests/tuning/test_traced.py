"""A traced call is the same estimator as a direct one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from tests.reference import KEY, assert_covers, keys

tail = stats.norm.sf
TRUTHS = [
    2 * (stats.norm.pdf(4) - 4 * tail(4)),
    2 + 1e5 * tail(5),
    (0.05**2 / 1.0025) ** 2 * np.exp(-0.5 / 1.0025),
    2 * tail(6),
]


def any_model(z, which):
    two_tails, rare_loss = jnp.maximum(abs(z.sum() / 2) - 4, 0), 2 + jnp.sin(z[0]) + 1e5 * (z[2] > 5)
    return jnp.stack([two_tails, rare_loss, jnp.exp(-((z - 0.5) ** 2).sum() / 0.005), abs(z[0]) > 6])[which]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
def test_errors_and_flags_agree_with_direct_calls():
    run = lambda key, which: jaxvr.auto_estimate(key, any_model, 4, 2**16, args=(which,))
    vmapped = jax.jit(jax.vmap(run, (0, None)))
    for which, truth in enumerate(TRUTHS):
        traced = vmapped(keys(24), which)
        direct = jax.tree.map(lambda *leaves: np.stack(leaves), *(run(key, which) for key in keys(24)))
        assert 1 / 1.5 < np.median(traced.stderr) / np.median(direct.stderr) < 1.5, which
        assert abs(traced.ok.mean() - direct.ok.mean()) <= 0.125 and traced.ok.mean() > 0.8, which
        assert_covers(traced, truth)


def test_a_traced_call_asks_nothing_of_the_host():
    program = jax.make_jaxpr(lambda key: jaxvr.auto_estimate(key, any_model, 4, args=(0,), rtol=1e-3))(KEY)
    assert "callback" not in str(program) and not program.effects


@pytest.mark.parametrize("which", [0, 2])
def test_a_result_survives_flattening(which):
    result = jaxvr.auto_estimate(KEY, any_model, 4, 2**16, args=(which,))
    copy = jax.tree.map(lambda leaf: leaf, result)
    rerun = lambda plan: jaxvr.estimate(KEY, any_model, 4, 2**12, args=(which,), plan=plan).value
    assert jax.tree.structure(copy) == jax.tree.structure(result) and rerun(copy.plan) == rerun(result.plan)
