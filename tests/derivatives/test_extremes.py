"""The derivative of a maximum is that of its greatest operand, however XLA rounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr
from jaxvr.tracing import trace
from tests.reference import KEY

pytestmark = pytest.mark.every_jax

MIXING = np.array([[0.8, 0.5, 0.0], [-0.3, 0.9, 0.4], [0.2, 0.0, 1.0]], np.float32)
MOVES = np.array([-0.41659135, -0.84674895, -0.5527389], np.float32)


@pytest.mark.slow
@pytest.mark.default_flags
def test_operands_that_xla_computes_twice():
    """The truth is NumPy's, at the same draws."""

    def f(z, a):
        x = MIXING @ z + a * MOVES
        return jnp.stack([jnp.maximum(x, x[::-1] + 0.5).sum(), x.max(), x.min()])

    x = np.asarray(jaxvr.draw(KEY, 3, 2**14).x, float) @ MIXING.T + 0.3 * MOVES
    pairs = np.where(x > x[:, ::-1] + 0.5, MOVES, MOVES[::-1]).sum(axis=1)
    truth = np.mean([pairs, MOVES[x.argmax(axis=1)], MOVES[x.argmin(axis=1)]], axis=1)
    (gradient,) = jaxvr.sensitivities(KEY, f, 3, 2**14, args=(0.3,)).gradient.value
    np.testing.assert_allclose(gradient, truth, atol=2e-4)
    slope = jax.jit(jax.grad(lambda a: jaxvr.estimate(KEY, lambda z: f(z, a)[0], 3, 2**14).value))
    np.testing.assert_allclose(slope(0.3), truth[0], atol=2e-4)


@pytest.mark.parametrize("axis", [0, 1])
def test_ties_axes_and_batches_are_as_in_jax(axis):
    def f(x):
        parts = (
            x.max(),
            x.min(axis=0),
            x.max(axis=(0, 2)),
            jnp.maximum(x, 1.0),
            jnp.minimum(x[:1], x[0, 0, 0]),
        )
        return jnp.concatenate([jnp.ravel(part) for part in parts])

    x = np.random.default_rng(axis).integers(0, 3, (2, 2, 3, 2)).astype(np.float32)
    traced = trace("f", f, x[0])
    for mode in (jax.jacfwd, jax.jacrev):
        ours, theirs = (jax.jit(mode(jax.vmap(own, axis)))(x) for own in (traced, f))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
