"""Models with known means, and the checks that many tests share."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr
from jaxvr import Status
from jaxvr.engine.intake import models_of

KEY = jax.random.key(0)
DISCOUNT = math.exp(-0.05)
CALL, ASIAN, FAR_ASIAN, TAIL = 10.450584, 5.857494, 0.02252271, 8.841729e-5
# For two inputs.
SAMPLERS = {
    "iid": jaxvr.IID(),
    "antithetic": jaxvr.Antithetic(),
    "matched": jaxvr.MomentMatched(),
    "stratified": jaxvr.Stratified([1.0, 1.0]),
    "latin": jaxvr.LatinHypercube(),
    "sobol": jaxvr.Sobol(),
    "rotated": jaxvr.Sobol(np.array([[0.6, -0.8], [0.8, 0.6]])),
}


def keys(count):
    return jax.random.split(KEY, count)


def prices(z):
    dt = 1 / len(z)
    return 100 * jnp.exp(jnp.cumsum(0.03 * dt + 0.2 * dt**0.5 * z))


def call(z, strike=100.0):
    return DISCOUNT * jnp.maximum(prices(z)[-1] - strike, 0)


def asian(z, strike=100.0):
    return DISCOUNT * jnp.maximum(prices(z).mean() - strike, 0)


def above(z, threshold):
    return z[0] > threshold


def assert_near(result, truth, slack=0.0):
    """Unflagged, and within 4.5 standard errors: a right estimator fails once in 2,000 even at 15 dof."""
    assert np.all(result.ok), result
    trees = map(jax.tree.leaves, (result.value, result.stderr))
    truths = jax.tree.structure(result.value).flatten_up_to(truth)
    for value, stderr, true in zip(*trees, truths, strict=True):
        assert np.all(np.abs(np.asarray(value, float) - true) <= 4.5 * stderr + slack), (result, truth)


def assert_near_unless_heavy(result, truth):
    """For shapes that are fitted loosely. A flag is an expected failure, and a wrong value a real one."""
    if result.status == Status.HEAVY_TAIL:
        pytest.xfail("the weights are heavy-tailed")
    assert_near(result, truth)


def assert_unbiased(runs, truth, precision=0.02):
    runs = np.asarray(runs, float)
    stderr = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    np.testing.assert_array_less(np.abs(runs.mean(axis=0) - truth), 4.5 * stderr + 1e-6)
    np.testing.assert_array_less(stderr, precision * np.abs(truth).max())


def assert_covers(study, truth, most=1.0):
    """The share of batched intervals that hold the truth is 95%, less at most four binomial deviations."""
    low, high = np.asarray(study.low, float), np.asarray(study.high, float)
    coverage = np.mean((low <= truth) & (truth <= high))
    assert 0.95 - 4 * math.sqrt(0.95 * 0.05 / len(low)) <= coverage <= most, coverage


@contextlib.contextmanager
def compilations():
    """Lists the programs that any thread compiles."""
    found = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            found.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def trace_model(name, f, space, args, order=0):
    return models_of({name: f}, space, args, order, False, None)[1][0]
