"""`integrate_out` against closed forms and SciPy's quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxvr import Key
from jaxvr.conditioning import integrate_out
from jaxvr.dist import Bernoulli, Binomial, Exponential, Gamma, Laplace, Normal, Poisson, Uniform
from tests.reference import compilations

RTOL = {"float32": 5e-5, "float64": 1e-9}
norm = stats.norm


def sweep(model, x, values):
    """The model at one draw, for each value of its argument."""
    return jax.jit(jax.vmap(lambda value: model(x, value)))(jnp.asarray(values))


@pytest.mark.slow
def test_a_jump_and_a_kink_keep_relative_accuracy_far_out(precision):
    def f(z, level):
        return {"hit": z[0] > level, "more": jnp.stack([jnp.maximum(z[0] - level, 0), jnp.exp(z[0])])}

    levels = np.array([-50, -7, -1, 0, 0.3, 3.75, 6, 10, 50 if precision == "float32" else 30])
    got = sweep(integrate_out(f, 1, boundary=lambda z, level: z[0] - level), jnp.ones(1), levels)
    excess = norm.pdf(levels) - levels * norm.sf(levels)
    np.testing.assert_allclose(got["hit"], norm.sf(levels), rtol=RTOL[precision])
    np.testing.assert_allclose(got["more"][:, 0], excess, rtol=10 * RTOL[precision])
    np.testing.assert_allclose(got["more"][:, 1], np.exp(0.5), rtol=10 * RTOL[precision])


@pytest.mark.slow
def test_jumps_and_kinks_are_found_with_no_boundary(precision):
    def f(z, level):
        return jnp.stack([z[0] > level, jnp.maximum(z[0] - level, 0), abs(z[0] - level) < 1, z[1] > 0])

    levels = np.array([-7, -1, 0, 0.3, 3.75, 6])
    model = integrate_out(f, 2, over=0)
    got = sweep(
        lambda x, level: jax.jvp(lambda level: model(x, level), (level,), (1.0,)), jnp.ones(2), levels
    )
    band = lambda law, centres: law(centres - 1) - law(centres + 1)
    means = [
        norm.sf(levels),
        norm.pdf(levels) - levels * norm.sf(levels),
        band(norm.sf, abs(levels)),
        1 + 0 * levels,
    ]
    slopes = [-norm.pdf(levels), -norm.sf(levels), -band(norm.pdf, levels), 0 * levels]
    np.testing.assert_allclose(got[0].T, means, rtol=10 * RTOL[precision])
    np.testing.assert_allclose(got[1].T, slopes, rtol=10 * RTOL[precision], atol=RTOL[precision] / 10)


@pytest.mark.slow
def test_too_many_jumps_give_nan_and_too_many_kinks_do_not():
    assert jnp.isnan(integrate_out(lambda z: jnp.floor(2 * z), ())(0.0))
    assert integrate_out(lambda z: jnp.floor(2 * z), (), roots=32)(0.0) == pytest.approx(-0.5, rel=1e-4)
    strikes = np.linspace(-2, 2, 20)
    calls = integrate_out(lambda z: jnp.maximum(z - strikes, 0).sum(), ())(0.0)
    assert calls == pytest.approx((norm.pdf(strikes) - strikes * norm.sf(strikes)).sum(), rel=1e-3)


@pytest.mark.slow
def test_two_roots_are_found_however_close(float64):
    gap = lambda z, size: size - (z - 0.6) ** 2
    model = integrate_out(lambda z, size: jnp.array([gap(z, size) > 0, gap(z, size) < 0]), (), boundary=gap)
    sizes = np.array([-1, 1e-4, 0.01, 1, 49])
    got, half = sweep(model, 0.0, sizes), np.sqrt(np.maximum(sizes, 0))
    np.testing.assert_allclose(got[:, 0], norm.cdf(0.6 + half) - norm.cdf(0.6 - half), rtol=1e-9)
    np.testing.assert_allclose(got[:, 1], norm.sf(0.6 + half) + norm.cdf(0.6 - half), rtol=1e-9)


@pytest.mark.slow
def test_more_roots_on_request_along_a_gamma_input():
    cubic = lambda x: (x - 1) * (x - 2) * (x - 5)
    got = integrate_out(lambda x: cubic(x) > 0, Gamma(2), boundary=cubic, roots=3)(0.0)
    assert got == pytest.approx(stats.gamma.sf([1, 2, 5], 2) @ [1, -1, 1], rel=1e-5)


@pytest.mark.slow
def test_each_entry_of_a_boundary_splits_the_rule():
    strikes = jnp.array([-1.0, 0.5, 0.501])
    got = integrate_out(lambda z: z > strikes, (), boundary=lambda z: z - strikes)(0.0)
    np.testing.assert_allclose(got, norm.sf(strikes), rtol=1e-5)


@pytest.mark.slow
def test_too_many_roots_give_nan_rather_than_bias():
    cubic = lambda z: z**3 - z
    assert jnp.isnan(integrate_out(lambda z: cubic(z) > 0, (), boundary=cubic)(0.0))


@pytest.mark.slow
def test_a_payoff_that_is_flat_on_one_side_serves_as_its_own_boundary():
    payoff = lambda z: jnp.maximum(jnp.exp(z) - 2, 0)
    got = integrate_out(lambda z: payoff(z) > 0, (), boundary=payoff)(0.0)
    assert got == pytest.approx(norm.sf(np.log(2)), rel=1e-4)


@pytest.mark.slow
def test_greeks_flow_through_the_root():
    moneyness = lambda z, spot: spot * jnp.exp(0.03 + 0.2 * z[0]) - 100

    def payoffs(z, spot):
        return jnp.exp(-0.05) * jnp.array([moneyness(z, spot) > 0, jnp.maximum(moneyness(z, spot), 0)])

    price = lambda spot: integrate_out(payoffs, 1, boundary=moneyness)(jnp.zeros(1), spot)
    greeks = jax.jit(lambda spot: (price(spot), jax.jacrev(price)(spot), jax.hessian(price)(spot)))
    value, delta, gamma = greeks(100.0)
    np.testing.assert_allclose(value, [0.532325, 10.450584], rtol=1e-5)
    np.testing.assert_allclose(delta, [0.018762, 0.636831], rtol=2e-5)
    np.testing.assert_allclose(gamma, [-0.018762 * 0.35 / 20, 0.018762], rtol=1e-4)


@pytest.mark.slow
def test_gradients_reach_closures_and_parameters_with_the_root_at_the_median_or_absent():
    def chance(level, scale):
        gap = lambda x: x - level
        return integrate_out(lambda x: gap(x) > 0, Laplace(0, scale), boundary=gap)(0.0)

    levels = np.array([0, 0.5, -3, 1e4])
    value, (by_level, by_scale) = jax.jit(jax.vmap(jax.value_and_grad(chance, (0, 1)), (0, None)))(
        levels, 2.0
    )
    truth = stats.laplace(0, 2)
    np.testing.assert_allclose(value, truth.sf(levels), rtol=2e-5)
    np.testing.assert_allclose(by_level, -truth.pdf(levels), rtol=1e-4)
    np.testing.assert_allclose(by_scale, truth.pdf(levels) * levels / 2, atol=1e-5)


def test_a_direction_across_scaled_normals():
    inputs = {"w": Normal([1, 2, 3], [1, 2, 2]), "u": Uniform()}
    gap = lambda x: x["w"].sum() - 9 * x["u"]
    model = integrate_out(lambda x: gap(x) > 0, inputs, "w", direction=[1, 2, 2], boundary=gap)
    assert model({"w": jnp.array([5.0, -3, 0.2]), "u": 1.0}) == pytest.approx(norm.sf(1), rel=1e-5)


@pytest.mark.slow
def test_exponential_sum(float64):
    inputs, gap = [Exponential([1, 0.5])], lambda x: x[0].sum() - 4
    model = integrate_out(lambda x: gap(x) > 0, inputs, (0, 0), boundary=gap)
    given = lambda z: float(model([np.array([0.0, z])])) * stats.expon.pdf(z, scale=2)
    total = integrate.quad(given, 0, 4)[0] + integrate.quad(given, 4, np.inf)[0]
    assert total == pytest.approx(0.252355, abs=1e-6)


@pytest.mark.slow
def test_the_median_of_a_kinked_quantile_leaves_no_bias(float64):
    assert integrate_out(lambda x: abs(x), Laplace())(0.0) == pytest.approx(1, rel=1e-9)


@pytest.mark.slow
def test_exact_sums():
    inputs = {"k": Binomial([3, 20], 0.3), "b": Bernoulli(0.25)}
    x = {"k": jnp.array([1.0, 2.0]), "b": 1.0}
    f = lambda x: x["b"] + jnp.sqrt(3 - x["k"][0]) * x["k"][1] ** 2  # NaN at values that cannot occur
    root = stats.binom(3, 0.3).expect(lambda k: np.sqrt(3 - k))
    assert integrate_out(f, inputs, ("k", 0))(x) == pytest.approx(1 + 4 * root, rel=1e-5)
    assert integrate_out(f, inputs, ("k", -1))(x) == pytest.approx(1 + np.sqrt(2) * 40.2, rel=1e-5)
    assert integrate_out(f, inputs, "b")(x) == pytest.approx(0.25 + np.sqrt(2) * 4, rel=1e-5)
    square = lambda p: integrate_out(lambda k: k * k, Binomial(20, p))(0.0)
    assert jax.jit(jax.grad(square))(0.3) == pytest.approx(20 + 2 * 380 * 0.3, rel=1e-5)


@pytest.mark.slow
def test_credit_with_probabilities_that_depend_on_another_input(float64):
    inputs, counts = {"p": Uniform(), "defaults": (), "z": ()}, np.arange(101)
    gap = lambda x, level: 3 * x["defaults"] + jnp.sqrt(x["defaults"]) * x["z"] - level
    smooth = integrate_out(lambda x, level: gap(x, level) > 0, inputs, "z", boundary=gap)
    probs = lambda x, level: jnp.exp(Binomial(100, x["p"]).log_prob(counts))
    model = integrate_out(smooth, inputs, "defaults", values=counts, probs=probs)
    nodes, weights = np.polynomial.legendre.leggauss(64)
    p = (nodes + 1) / 2
    given = jax.vmap(
        lambda p: jax.vmap(model, (None, 0))({"p": p, "defaults": 0, "z": 0}, jnp.array([45, 150]))
    )
    total = (weights / 2 * stats.beta.pdf(p, 1, 19)) @ jax.jit(given)(p)
    np.testing.assert_allclose(total, [0.056584, 1.025002e-5], rtol=1e-5)


def test_computed_probabilities_that_do_not_sum_to_one_give_nan():
    model = integrate_out(lambda x, p: x, (), values=[1, 2], probs=lambda x, p: jnp.array([0.5, p]))
    np.testing.assert_array_equal(sweep(model, 0.0, [0.5, 0.4]), [1.5, np.nan])


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (3, {}, "over=0"),
        (3, {"over": 3}, r"shape \(3,\)"),
        ({"a": 1, "b": 2}, {"over": "c"}, "'a', 'b'"),
        (3, {"direction": [0, 0, 0]}, "not zero"),
        (3, {"direction": [1, 0]}, "direction has shape"),
        (3, {"over": 0, "direction": [1, 0, 0]}, "whole array"),
        (Exponential(1, 2), {"direction": [1, 0]}, "normal inputs"),
        (Poisson(3), {}, "values and probs"),
        (Bernoulli(), {"boundary": abs}, "no boundary"),
        (1, {"values": [0, 1]}, "together"),
        (1, {"values": [0, 1], "probs": [0.5, 0.6]}, "sum to 1.1"),
        (1, {"nodes": 0}, "nodes"),
    ],
)
def test_bad_arguments_are_named(inputs, options, message):
    with pytest.raises(ValueError, match=message):
        integrate_out(jnp.sum, inputs, **options)


def test_a_boolean_boundary_is_refused():
    with pytest.raises(TypeError, match="change sign"):
        integrate_out(jnp.sum, 1, boundary=lambda z: z[0] > 1)(jnp.zeros(1))


@pytest.mark.slow
def test_the_model_follows_a_change_and_compiles_only_then():
    settings, x = {"level": 0.0}, jnp.zeros(1)
    gap = lambda z: z[0] - settings["level"]
    model = integrate_out(lambda z: gap(z) > 0, 1, boundary=gap)
    for settings["level"] in (0.0, 1.0):
        assert model(x) == pytest.approx(norm.sf(settings["level"]), rel=1e-5)
    with compilations() as found:
        model(x)
    assert not found


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (Key(), {}, "independent of the others, and no key"),
        (Bernoulli(0.5), {"values": [], "probs": []}, "values must be a vector"),
        (Bernoulli(0.5), {"values": [0, 1, 2], "probs": [0.5, 0.5]}, "probs has shape"),
        (2, {"over": 0}, "x holds an array of shape"),
    ],
)
def test_an_input_that_cannot_be_integrated_out_is_named(inputs, options, message):
    with pytest.raises(ValueError, match=message):
        integrate_out(jnp.sum, inputs, **options)(0.0)
