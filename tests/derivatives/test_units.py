"""A derivative does not depend on the units, where the model's own `jax.grad` does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr import dist
from tests.reference import KEY, assert_near

pytestmark = [pytest.mark.slow, pytest.mark.every_jax]

INPUTS = (dist.LogNormal(np.log(18), 0.2), dist.LogNormal(np.log(205e3), 0.04))
SECTION, SPAN, SIGMA = np.array([500.0, 100.0]), 12_000.0, np.hypot(0.2, 0.04)
POWERS = np.array([-3, -1])


def sag(x, section, span):
    return 5 * x[0] * span**4 / (384 * x[1] * section[1] * section[0] ** 3 / 12)


MEDIAN = sag((18, 205e3), SECTION, SPAN)


def test_a_rare_failure_of_a_beam_in_millimetres():
    threshold = MEDIAN * np.exp(3.8 * SIGMA)
    result = jaxvr.sensitivities(
        KEY, sag, INPUTS, 20_000, args=(jnp.array(SECTION), SPAN), threshold=threshold
    )
    density = stats.norm.pdf(3.8) / SIGMA
    assert_near(result.gradient, (POWERS / SECTION * density, 4 / SPAN * density))


def test_a_tiny_multiple_of_its_mean():
    def value(section):
        return 1e-9 * jaxvr.estimate(KEY, sag, INPUTS, 2**16, args=(section, SPAN)).value

    mean, gradient = jax.jit(jax.value_and_grad(value))(jnp.array(SECTION))
    np.testing.assert_allclose(gradient, POWERS / SECTION * mean, rtol=1e-4)
    np.testing.assert_allclose(mean, 1e-9 * MEDIAN * np.exp(SIGMA**2 / 2), rtol=4.5 * SIGMA / 2**8)
