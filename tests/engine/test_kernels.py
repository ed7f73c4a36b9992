"""What researchers put under `jit(vmap(...))` stays small, since XLA takes as long over any kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr
from tests.reference import keys


def tail(z):
    return z.sum() > 14


def shifted(key):
    return jaxvr.estimate(key, tail, 16, 10_000, proposal=jaxvr.Shift(np.full(16, 0.9)))


def with_entropy(key):
    controls = jaxvr.Controls(lambda z: z[:2], np.zeros(2), method="entropy")
    return jaxvr.estimate(key, lambda z: jnp.exp(z.sum() / 8), 4, 10_000, controls=controls)


def entropy_weights(key):
    return jaxvr.max_entropy_weights(jax.random.normal(key, (1000, 3)), 0.1)


def tuned(key):
    fit = jaxvr.optimize_is_shift(key, tail, 16)
    result = jaxvr.estimate(key, tail, 16, 10_000, proposal=fit.proposal)
    return result.value, result.stderr, result.ok


# Each limit is about an eighth over the count with jax 0.10.2.
STUDIES = {
    "a value": (lambda key: shifted(key).value, 46),
    "a whole estimate": (shifted, 120),
    "entropy controls": (with_entropy, 265),
    "entropy weights": (entropy_weights, 85),
    "a tuned shift": (tuned, 250),
}


@pytest.mark.slow
@pytest.mark.default_flags
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_compiles_few_kernels(name):
    study, most = STUDIES[name]
    program = jax.jit(jax.vmap(study)).lower(keys(128)).compile().as_text()
    assert 10 < program.count(" fusion(") <= most
