"""What holds for every tool: a new length compiles nothing, and a traced call gives the same answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr
from tests.reference import KEY, compilations

X = np.random.default_rng(0).normal(size=(400, 2))
TOOLS = {
    "quantile": lambda x: jaxvr.value_at_risk(KEY, x[0], [0.8, 0.9]),
    "shortfall": lambda x: jaxvr.expected_shortfall(KEY, x[0], 0.8, weights=x[1]),
    "matching": lambda x: jaxvr.match_moments(x[2], 1.0, cov=np.eye(2)),
    "density": lambda x: jaxvr.kde(x[2], x[2], weights=x[1]),
    "regression": lambda x: jaxvr.nadaraya_watson(x[0], x[2], [0.0, 1.0]),
    "bandwidth": lambda x: jaxvr.kernel_bandwidth(x[0], method="cv"),
}
OTHERS = {
    "bootstrap": lambda x: jaxvr.bootstrap(KEY, jnp.mean, x[0], resamples=100),
    "chains": lambda x: jaxvr.sample_mean(x[2], weights=x[1], chains=2).high,
}


def data(n):
    return jax.device_put([part[:n].astype(np.float32) for part in (X[:, 0], 1 + np.sin(X[:, 1]) / 2, X)])


@pytest.mark.parametrize("tool", TOOLS.values(), ids=TOOLS)
def test_a_new_length_compiles_nothing(tool):
    tool(data(400))
    with compilations() as compiled:
        for n in (201, 333):
            tool(data(n))
    assert not compiled


@pytest.mark.parametrize("tool", (TOOLS | OTHERS).values(), ids=TOOLS | OTHERS)
@pytest.mark.slow
def test_direct_and_traced_calls_agree_under_strict_promotion(tool):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        direct, traced = tool(data(400)), jax.jit(tool)(data(400))
    for ours, theirs in zip(jax.tree.leaves(direct), jax.tree.leaves(traced), strict=True):
        assert isinstance(ours, jax.Array) and ours.size
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-5, strict=True)
