"""`sensitivities`, against Black and Scholes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr import Status, dist

KEY = jax.random.key(0)
N = 2**17
ARGS = (100.0, 0.2)  # spot, volatility
CALL, DELTA, VEGA, GAMMA = 10.450584, 0.636831, 37.524035, 0.018762
DIGITAL, DIGITAL_DELTA = 0.532325, 0.018762


def moneyness(z, spot, vol):
    """In two steps, so that one is left when the other is integrated out."""
    return spot * jnp.exp(0.05 - vol**2 / 2 + vol * (0.6 * z[0] + 0.8 * z[1])) - 100


def call(z, spot, vol):
    return np.exp(-0.05) * jnp.maximum(moneyness(z, spot, vol), 0)


def digital(z, spot, vol):
    return np.exp(-0.05) * (moneyness(z, spot, vol) > 0)


def both(z, spot, vol):
    return {"call": call(z, spot, vol), "digital": digital(z, spot, vol)}


def assert_near(result, pick, truth, precision=0.03):
    value, stderr = pick(result.value), pick(result.stderr)
    assert abs(value - truth) < 4 * stderr + 1e-6 < 4 * precision * abs(truth)
    assert pick(result.low) < value < pick(result.high)


def assert_greeks_of_both(result):
    assert result.ok
    assert_near(result, lambda value: value["digital"], DIGITAL)
    assert_near(result.gradient, lambda gradient: gradient["digital"][0], DIGITAL_DELTA)
    assert_near(result.gradient, lambda gradient: gradient["call"][0], DELTA)
    assert_near(result.hessian, lambda hessian: hessian["call"][0][0], GAMMA)


def assert_flagged(*args, **options):
    with pytest.warns(jaxvr.StatusWarning, match="pathwise derivative is wrong"):
        result = jaxvr.sensitivities(KEY, *args, **options)
    assert result.status & result.gradient.status & Status.DISCONTINUOUS
    return result


def test_delta_and_vega_of_a_call():
    result = jaxvr.sensitivities(KEY, call, 2, N, args=ARGS)
    assert_near(result, lambda value: value, CALL)
    assert_near(result.gradient, lambda gradient: gradient[0], DELTA)
    assert_near(result.gradient, lambda gradient: gradient[1], VEGA)
    # One draw's delta is the discounted S_T / S_0 where it pays, whose square has a closed form.
    variance = np.exp(0.04) * stats.norm.cdf(0.55) - DELTA**2
    np.testing.assert_allclose(result.gradient.stderr[0], np.sqrt(variance / N), rtol=0.02)
    assert "gradient: (0.6" in repr(result)


def test_sensitivities_merge():
    runs = [jaxvr.sensitivities(key, call, 2, N, args=ARGS) for key in jax.random.split(KEY)]
    merged = jaxvr.merge(runs)
    assert merged.gradient.n == 2 * N
    mean = np.mean([run.gradient.value for run in runs], axis=0)
    np.testing.assert_allclose(merged.gradient.value, mean, rtol=1e-6)


@pytest.mark.slow
def test_the_pathwise_delta_of_a_digital_is_flagged():
    assert assert_flagged(digital, 2, N, args=ARGS, argnums=0, method="pathwise").gradient.value == (0,)


@pytest.mark.slow
def test_the_pathwise_gamma_of_a_call_is_flagged():
    assert_flagged(call, 2, N, args=ARGS, argnums=0, order=2, method="pathwise")


@pytest.mark.slow
def test_the_gamma_of_a_kink_is_right_and_that_of_a_jump_is_flagged():
    leaky = lambda z, spot, vol: np.exp(-0.05) * jax.nn.leaky_relu(moneyness(z, spot, vol), 0.5)
    result = jaxvr.sensitivities(KEY, lambda *args: (call(*args), leaky(*args)), 2, N, args=ARGS, order=2)
    assert result.ok
    assert_near(result.gradient, lambda gradient: gradient[0][1], VEGA)
    assert_near(result.hessian, lambda hessian: hessian[0][0][0], GAMMA)
    assert_near(result.hessian, lambda hessian: hessian[1][0][0], GAMMA / 2)
    flagged = assert_flagged(digital, 2, N, args=ARGS, argnums=0, order=2)
    assert_near(flagged.gradient, lambda gradient: gradient[0], DIGITAL_DELTA)


@pytest.mark.slow
def test_the_deltas_and_gamma_of_a_spread():
    def spread(z, first, second, rho):
        shocks = jnp.array([0.2, 0.1]) * jnp.stack([z[0], rho * z[0] + jnp.sqrt(1 - rho**2) * z[1]])
        finals = jnp.stack([first, second]) * jnp.exp(jnp.array([0.03, 0.045]) + shocks)
        return np.exp(-0.1) * jnp.maximum(finals[0] - finals[1] - 4, 0)

    result = jaxvr.sensitivities(KEY, spread, 2, N, args=(100.0, 96.0, 0.5), order=2)
    assert result.ok
    for place, truth in enumerate((0.512705, -0.447079, -4.193728)):  # Hurd and Zhou (2010)
        assert_near(result.gradient, lambda gradient, place=place: gradient[place], truth)
    # For lognormal prices, the derivative in ρ is σ₁σ₂S₁S₂ times the cross gamma.
    assert_near(result.hessian, lambda hessian: hessian[0][1], -4.193728 / (0.2 * 0.1 * 100 * 96))


@pytest.mark.slow
def test_the_likelihood_ratio_has_a_baseline():
    inputs = lambda mu: dist.Normal(mu, 1.0)
    result = jaxvr.sensitivities(KEY, lambda x, _: x + 100, inputs, N, args=(0.0,), method="likelihood_ratio")
    assert_near(result.gradient, lambda gradient: gradient[0], 1.0)
    np.testing.assert_allclose(result.gradient.stderr[0], np.sqrt(2 / N), rtol=0.05)  # that of z²


@pytest.mark.slow
def test_conditioning_gives_digital_delta_and_gamma():
    smooth = jaxvr.integrate_out(both, 2, over=1, boundary=moneyness)
    assert_greeks_of_both(jaxvr.sensitivities(KEY, smooth, 2, 2**13, args=ARGS, argnums=0, order=2))


@pytest.mark.slow
def test_the_likelihood_ratio_gives_digital_delta_and_gamma():
    log_price = lambda spot, vol: dist.Normal(jnp.log(spot) + 0.05 - vol**2 / 2, vol)

    def payoffs(x, spot, vol):
        excess = jnp.exp(x) - 100
        return {"call": np.exp(-0.05) * jnp.maximum(excess, 0), "digital": np.exp(-0.05) * (excess > 0)}

    options = {"args": ARGS, "argnums": 0, "order": 2, "method": "likelihood_ratio"}
    assert_greeks_of_both(jaxvr.sensitivities(KEY, payoffs, log_price, N, **options))


@pytest.mark.slow
def test_a_jump_is_followed_far_out_and_at_a_tiny_argument(float64):
    tail = lambda z, mu: z[0] + mu > 15 - 15 * (mu < 0)
    for mu, delta in [(1.0, 14.0), (-1e-7, 0.0), (0.0, 15.0)]:
        result = jaxvr.sensitivities(KEY, tail, 1, 4096, args=(mu,), proposal=jaxvr.Shift(delta))
        assert abs(result.gradient.value[0] - stats.norm.pdf(delta)) < 4 * result.gradient.stderr[0]
        assert result.gradient.stderr[0] < 0.01 * stats.norm.pdf(delta)


@pytest.mark.slow
def test_a_jump_is_found_under_a_mixture():
    tails = lambda z, width: abs(z[0]) > width
    assert_flagged(tails, 1, 4096, args=(11.0,), method="pathwise", proposal=jaxvr.Mixture([[11.0], [-11.0]]))


@pytest.mark.parametrize(
    ("payoff", "jumps"),
    [
        (lambda path, z: jnp.maximum(path.mean() - 100, 0), False),
        (lambda path, z: jnp.maximum(path.max() - 110, 0), False),
        (lambda path, z: jax.nn.sigmoid(5 * (path[-1] - 100)), False),
        (lambda path, z: path[-1] * (z[0] > 0), False),
        (lambda path, z: jnp.maximum(path[-1] - 100, 0) * (path.min() > 85), True),
        (lambda path, z: path[-1] + (path[-1] > 120), True),
        (lambda path, z: path[-1] > 200, True),
    ],
    ids=["asian", "lookback", "steep", "fixed jump", "barrier", "small jump", "rare jump"],
)
@pytest.mark.slow
def test_the_search_for_jumps_is_right_for_every_key(payoff, jumps):
    f = lambda z, spot, vol: payoff(jaxvr.finance.gbm_path(z, spot, 0.05, vol, 1.0), z)
    status = lambda key: jaxvr.sensitivities(key, f, 20, 256, args=ARGS, method="pathwise").status
    is_flagged = jax.lax.map(status, jax.random.split(KEY, 100)) & Status.DISCONTINUOUS != 0
    np.testing.assert_array_equal(is_flagged, jumps)


@pytest.mark.slow
def test_pathwise_in_a_parameter_of_the_inputs_with_controls_and_a_tolerance():
    inputs = lambda params: dist.Exponential(params["rate"])
    controls = jaxvr.Controls(lambda x, params: x, 0.5)
    result = jaxvr.sensitivities(
        KEY, lambda x, params: x**2, inputs, args=({"rate": 2.0},), controls=controls, rtol=0.01
    )
    assert_near(result.gradient, lambda gradient: gradient[0]["rate"], -0.5, precision=0.0055)


@pytest.mark.slow
def test_a_discrete_input_by_the_other_methods():
    f, inputs = lambda x, rate: x**2, lambda rate: dist.Poisson(rate)
    assert_flagged(f, inputs, N, args=(3.0,), method="pathwise")
    result = jaxvr.sensitivities(KEY, f, inputs, N, args=(3.0,), method="likelihood_ratio")
    assert_near(result.gradient, lambda gradient: gradient[0], 7.0)


def test_the_likelihood_ratio_flags_a_support_that_moves():
    inputs = lambda high: dist.Uniform(0.0, high)
    assert_flagged(lambda x, high: x, inputs, 1000, args=(2.0,), method="likelihood_ratio")


def on_the_host(x):
    return jax.pure_callback(np.sin, jax.typeof(x), x, vmap_method="expand_dims")


@jax.custom_jvp
def differentiable_once(x):
    return jnp.sin(x)


differentiable_once.defjvps(lambda tangent, _, x: tangent * on_the_host(x + np.pi / 2))


@jax.custom_vjp
def reverse_only(x):
    return jnp.sin(x)


reverse_only.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (cotangent * jnp.cos(x),))


def forward_only(x):
    return jax.lax.while_loop(lambda y: y < 10, lambda y: 2 * y, x)


@pytest.mark.parametrize("operation", [reverse_only, forward_only])
@pytest.mark.parametrize("size", [1, 3])
def test_one_mode_of_differentiation_is_enough(operation, size):
    run = lambda a: jaxvr.sensitivities(KEY, lambda z, a: z[0] * operation(a[0]), 1, 100, args=(a,))
    jax.jit(run).lower(jnp.ones(size))


@pytest.mark.parametrize(
    ("operation", "order", "b"), [(on_the_host, 1, 1.0), (differentiable_once, 2, 1.0), (jnp.sin, 1, 3)]
)
def test_an_argument_with_no_derivative_is_named(operation, order, b):
    f = lambda z, a, b: a * z[0] + operation(b)
    with pytest.raises(TypeError, match=r"args\[1\].*argnums"):
        jaxvr.sensitivities(KEY, f, 1, 100, args=(1.0, b), order=order)
    others = jax.eval_shape(
        lambda: jaxvr.sensitivities(KEY, f, 1, 100, args=(1.0, b), argnums=0, order=order)
    )
    assert len(others.gradient.value) == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"args": ()}, ValueError, "args must hold something"),
        ({"argnums": 2}, ValueError, "argnums"),
        ({"argnums": (1, -1)}, ValueError, "must not repeat"),
        ({"args": (100.0, "high")}, TypeError, r"args\[1\]"),
        ({"order": 3}, ValueError, "order"),
        ({"method": "bump"}, ValueError, "method"),
        ({"method": "likelihood_ratio"}, TypeError, "inputs must be a function of args"),
        ({"proposal": jaxvr.SelfNormalized(call)}, ValueError, "Use jax.grad"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        jaxvr.sensitivities(KEY, call, 2, 100, **({"args": ARGS} | options))
