"""A traced call is the same estimator as a direct one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxvr
from tests.reference import KEY, assert_covers, assert_near, keys

tail = stats.norm.sf
TRUTHS = [
    2 * (stats.norm.pdf(4) - 4 * tail(4)),
    2 + 1e5 * tail(5),
    (0.05**2 / 1.0025) ** 2 * np.exp(-0.5 / 1.0025),
    2 * tail(6),
    integrate.quad(lambda t: tail(0.4 - 0.3 * np.tanh(t)) * stats.norm.pdf(t), -9, 9)[0],
]
DIGITAL = 4


def any_model(z, which):
    two_tails = jnp.maximum(abs(z.sum() / 2) - 4, 0)
    rare_loss = 2 + jnp.sin(z[0]) + 1e5 * (z[2] > 5)
    peak = jnp.exp(-((z - 0.5) ** 2).sum() / 0.005)
    digital = 0.48 * z[0] - 0.6 * z[1] + 0.64 * z[2] + 0.3 * jnp.tanh(z[3]) > 0.4
    return jnp.stack([two_tails, rare_loss, peak, abs(z[0]) > 6, digital])[which]


@pytest.mark.slow
@pytest.mark.default_flags
@pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")
def test_errors_and_flags_agree_with_direct_calls():
    run = lambda key, which: jaxvr.auto_estimate(key, any_model, 4, 2**16, args=(which,))
    vmapped = jax.jit(jax.vmap(run, (0, None)))
    for which, truth in enumerate(TRUTHS):
        traced = vmapped(keys(24), which)
        direct = jax.tree.map(lambda *leaves: np.stack(leaves), *(run(key, which) for key in keys(8)))
        assert 1 / 1.5 < np.median(traced.stderr) / np.median(direct.stderr) < 1.5, which
        assert abs(traced.ok.mean() - direct.ok.mean()) <= 0.125 and traced.ok.mean() > 0.8, which
        assert_covers(traced, truth)
        assert np.all(traced.n <= 2**16)
        if which == DIGITAL:  # its jump is integrated out
            assert_near(traced, truth, 1e-6)
            assert np.all(traced.plan.pieces.count == 1)


@pytest.mark.slow
def test_a_traced_call_asks_nothing_of_the_host():
    program = jax.make_jaxpr(lambda key: jaxvr.auto_estimate(key, any_model, 4, args=(0,), rtol=1e-3))(KEY)
    assert "callback" not in str(program) and not program.effects


@pytest.mark.parametrize("which", [0, 2])
@pytest.mark.slow
def test_a_result_survives_flattening(which):
    result = jaxvr.auto_estimate(KEY, any_model, 4, 2**16, args=(which,))
    copy = jax.tree.map(lambda leaf: leaf, result)
    rerun = lambda plan: jaxvr.estimate(KEY, any_model, 4, 2**12, args=(which,), plan=plan).value
    assert jax.tree.structure(copy) == jax.tree.structure(result) and rerun(copy.plan) == rerun(result.plan)
