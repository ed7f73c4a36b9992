"""`jax.grad`, `jax.jvp` and `jax.hessian` through the estimators, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxvr
from jaxvr import Controls, dist
from tests.reference import SAMPLERS

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 24)
THETA = np.array([0.4, 0.7, 1.0, 1.5])  # an argument, a closed-over value, a location and a rate
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)

PROPOSALS = {
    "none": None,
    "shift": jaxvr.Shift([0.2, 0.3], scale=1.1),
    "mixture": jaxvr.Mixture([[0.3, 0.5], [0.0, -0.5]]),
    "substitute": jaxvr.Substitute({"e": dist.Exponential(1.0)}),
}
CONTROLS = {method: {"method": method} for method in ("regression", "entropy", "ratio", "product")}
CONTROLS |= {"pilot": {"pilot": 256}, "given": {"coefficients": 1.0}}


def truth(theta):
    a, b, mu, rate = theta
    return jnp.exp(a * mu + a**2 / 2) + b * mu / rate


def estimated(key, theta, sampler, proposal, control):
    a, b, mu, rate = theta
    f = lambda x, a: jnp.exp(a * x["x"]) + b * x["x"] * x["e"]
    inputs = {"e": dist.Exponential(rate), "x": dist.Normal(mu, 1.0)}
    options = {"sampler": SAMPLERS[sampler], "proposal": PROPOSALS.get(proposal)}
    if proposal == "self":
        options["proposal"] = jaxvr.SelfNormalized(lambda x, a: -((x["x"] - mu) ** 2) / 2 - rate * x["e"])
        inputs = {"e": dist.Exponential(rate / 2), "x": dist.Normal(mu / 2, 1.5)}
    if control != "none":
        options["controls"] = Controls(lambda x, a: 3 + a * x["x"], 3 + a * mu, **CONTROLS[control])
    return jaxvr.estimate(key, f, inputs, 8000, args=(a,), **options).value


def assert_unbiased(runs, expected):
    runs = np.asarray(runs)
    stderr = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    np.testing.assert_array_less(np.abs(runs.mean(axis=0) - expected), 5 * stderr + 1e-6)
    assert stderr.max() < 0.03


def central_differences(function, at, step=1e-5):
    moves = step * np.eye(len(at))
    return np.stack([(function(at + move) - function(at - move)) / (2 * step) for move in moves], axis=-1)


# Each sampler, each proposal and each kind of control.
QUICK = ("rotated", "shift", "given")
BOTH_ORDERS = [
    QUICK,
    ("iid", "substitute", "regression"),
    ("matched", "none", "ratio"),
    ("stratified", "mixture", "product"),
    ("latin", "none", "entropy"),
    ("sobol", "none", "pilot"),
]
# `test_hessians.py` has the second derivatives of antithetic pairs and of self-normalised weights.
FIRST_ORDER_ONLY = [
    ("antithetic", "self", "none"),
    ("sobol", "self", "regression"),
    ("iid", "shift", "entropy"),
]


@pytest.mark.parametrize(
    ("sampler", "proposal", "control"),
    [case if case == QUICK else slow(*case) for case in BOTH_ORDERS + FIRST_ORDER_ONLY],
)
def test_the_gradient_is_that_of_the_estimate_and_of_the_truth(float64, sampler, proposal, control):
    both = jax.jit(jax.value_and_grad(lambda theta, key: estimated(key, theta, sampler, proposal, control)))
    assert_unbiased([both(THETA, key)[1] for key in KEYS], jax.grad(truth)(THETA))
    differences = central_differences(lambda theta: both(theta, KEY)[0], THETA)
    np.testing.assert_allclose(both(THETA, KEY)[1], differences, rtol=1e-6)


@pytest.mark.parametrize(("sampler", "proposal", "control"), BOTH_ORDERS)
@pytest.mark.slow
def test_forward_mode_and_the_hessian(float64, sampler, proposal, control):
    @jax.jit
    def derivatives(theta, key):
        value = lambda theta: estimated(key, theta, sampler, proposal, control)
        return jax.jvp(value, (theta,), (THETA,))[1], jax.hessian(value)(theta)

    slopes, hessians = zip(*(derivatives(THETA, key) for key in KEYS), strict=True)
    assert_unbiased(slopes, jax.grad(truth)(THETA) @ THETA)
    assert_unbiased(hessians, jax.hessian(truth)(THETA))
    differences = central_differences(lambda theta: derivatives(theta, KEYS[0])[0], THETA)
    np.testing.assert_allclose(hessians[0] @ THETA, differences, rtol=1e-5)


@pytest.mark.slow
def test_the_derivative_in_a_control_mean_is_its_coefficient():
    def value(mean):
        controls = Controls(lambda z: z, mean)
        return jaxvr.estimate(KEY, lambda z: 2 * z[0] - 3 * z[1], 2, 1000, controls=controls).value

    np.testing.assert_allclose(jax.grad(value)(jnp.zeros(2)), [2, -3], rtol=1e-4)


@pytest.mark.slow
def test_auto_estimate_holds_its_plan_fixed():
    f = lambda z, a: jnp.exp(a * z.sum())

    def slope(key):
        return jax.grad(lambda a: jaxvr.auto_estimate(key, f, 4, 2**14, args=(a,)).value)(0.5)

    assert_unbiased([slope(key) for key in KEYS], 2 * np.exp(0.5))


@pytest.mark.slow
def test_entropy_weights_are_differentiated_implicitly(float64):
    x = np.random.default_rng(0).normal(size=50)
    tilted = lambda multiplier: special.softmax(multiplier * x)
    weights = tilted(optimize.brentq(lambda multiplier: tilted(multiplier) @ x - 0.4, -5, 5, xtol=1e-14))
    second, third = (weights @ (x - 0.4) ** power for power in (2, 3))
    # The mean has slope `second` in the multiplier, whose own slope is `third`.
    slope = jax.grad(lambda mean: jaxvr.max_entropy_weights(x, mean).multipliers[0])
    found = jax.jit(lambda mean: jax.jvp(slope, (mean,), (1.0,)))(0.4)
    np.testing.assert_allclose(found, [1 / second, -third / second**3], rtol=1e-6)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("varied", ["args", "control mean"])
def test_a_run_to_a_tolerance_says_why_it_has_no_derivative(mode, varied):
    def value(theta):
        a, mean = (theta, 0.0) if varied == "args" else (1.0, theta)
        controls = Controls(lambda z, a: z[0], mean)
        return jaxvr.estimate(
            KEY, lambda z, a: a * z[0] ** 2, 1, args=(a,), controls=controls, rtol=0.1
        ).value

    with pytest.raises(TypeError, match="stops at rtol or atol cannot be differentiated"):
        jax.eval_shape(mode(value), 1.0)


@pytest.mark.slow
def test_a_run_to_a_tolerance_may_be_a_constant_in_a_gradient():
    def scaled(a):
        held = jax.lax.stop_gradient(a)
        return a * jaxvr.estimate(KEY, lambda z, a: a * z[0] ** 2, 1, args=(held,), rtol=0.1).value

    assert jax.eval_shape(jax.grad(scaled), 1.0).shape == ()


@pytest.mark.slow
def test_reverse_mode_memory_is_flat_in_n():
    def memory(n):
        value = lambda a: jaxvr.estimate(KEY, lambda z, a: jnp.sin(a * z).sum(), 50, n, args=(a,)).value
        return jax.jit(jax.grad(value)).lower(jnp.ones(50)).compile().memory_analysis().temp_size_in_bytes

    assert memory(2**30) < 1.2 * memory(2**14)


SCALED_CONTROL = {"sampler": jaxvr.Sobol(), "controls": Controls(lambda z, theta: theta[0] * z[0], 0.0)}


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        (jax.jacrev, {}),
        (jax.jacfwd, SCALED_CONTROL),
        (jax.jacrev, SCALED_CONTROL),
        (jax.jacrev, {"proposal": jaxvr.SelfNormalized(lambda z, theta: -(z**2))}),
        (jax.jacrev, {"controls": Controls(lambda z, theta: z[0], 0.0, method="entropy")}),
        (jax.jacfwd, {"mesh": jax.sharding.Mesh(jax.devices()[:2], "draws")}),
    ],
)
@pytest.mark.slow
def test_a_zero_variance_puts_no_nan_in_a_gradient(mode, options):
    def numbers(theta):
        f = lambda z, theta: theta[0] * z[0] + 100 * theta[1]
        result = jaxvr.estimate(KEY, f, 1, 4096, args=(theta,), **options)
        return jnp.stack([result.value, result.stderr, result.low, result.high])

    jacobian = jax.jit(mode(numbers))
    for level in (0.0, 1e-12, 1.0):
        found = jacobian(jnp.array([0.0, level]))
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found[0, 1], 100, rtol=1e-4)


@pytest.mark.slow
def test_a_tiny_mean_keeps_its_gradient_in_float32():
    def log_tail(mu):  # of P(X > 10), by the likelihood ratio
        proposal = jaxvr.Substitute(dist.Normal(10.0, 1.0))
        result = jaxvr.estimate(KEY, lambda x: x > 10, dist.Normal(mu, 1.0), 2**16, proposal=proposal)
        return jnp.log(result.value)

    hazard = np.exp(-50) / np.sqrt(2 * np.pi) / special.ndtr(-10)
    np.testing.assert_allclose(jax.jit(jax.grad(log_tail))(0.0), hazard, atol=0.01)
