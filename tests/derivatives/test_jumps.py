"""Derivatives through jumps, against closed forms. Models are bundled as outputs, to share one program."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr
from scipy import stats

import jaxvr
from benchmarks.jump_problems import COINS, OPTIONS
from jaxvr import Status, dist
from jaxvr.jumps import Boundary
from tests.reference import KEY, SAMPLERS, assert_covers, assert_near, assert_unbiased, keys

pdf, cdf, sf = stats.norm.pdf, stats.norm.cdf, stats.norm.sf
slow = pytest.mark.slow
every_jax = pytest.mark.every_jax
A = 0.3
WHOLE = np.arange(-9, 10)


def assert_slopes(cases, inputs, n=2**17, at=A, precision=0.03, **options):
    """`cases` maps names to a model of (x, a), and the derivative of its mean."""
    f = lambda x, a: {name: model(x, a) for name, (model, _) in cases.items()}
    gradient = jaxvr.sensitivities(KEY, f, inputs, n, args=(at,), **options).gradient
    truths = {name: (truth,) for name, (_, truth) in cases.items()}
    assert_near(gradient, truths, slack=1e-6)
    for name, (truth,) in truths.items():
        assert np.all(gradient.stderr[name][0] <= precision * max(np.abs(truth).max(), 0.3)), name


@every_jax
def test_a_step_on_top_of_a_large_constant():
    assert_slopes({"step": (lambda z, a: (z[0] + a > 0) + 1e6, pdf(A))}, 1, 2**14, precision=0.005)


@slow
@every_jax
def test_every_elementwise_decision():
    cuts = lambda offset: pdf(WHOLE + offset - A)
    assert_slopes(
        {
            "sign": (lambda z, a: jnp.sign(z[0] + a), 2 * pdf(A)),
            "floor": (lambda z, a: jnp.floor(z[0] + a) ** 2, cuts(0) @ (2 * WHOLE - 1)),
            "ceil": (lambda z, a: jnp.ceil(z[1] - a), -1.0),
            "round": (lambda z, a: jnp.round(z[0] + a) ** 2, cuts(0.5) @ (2 * WHOLE + 1)),
            "cast": (lambda z, a: (z[1] + a).astype(int), cuts(0).sum() - pdf(A)),
            "remainder": (lambda z, a: (z[1] + a) % 4, 1 - 4 * pdf(4 * WHOLE - A).sum()),
            "digitize": (lambda z, a: jnp.digitize(z[0] + a, jnp.zeros(1)), pdf(A)),
            "nonzero": (lambda z, a: jnp.nonzero(z[1:] + a > 0, size=1, fill_value=1)[0][0], -pdf(A)),
            "copysign": (lambda z, a: jnp.copysign(1.0, z[1] - a), -2 * pdf(A)),
            "angle": (lambda z, a: jnp.arctan2(z[0] + a, -1e4), 2 * np.pi * pdf(A) - 1e-4),
            "in the money": (lambda z, a: jnp.maximum(z[0] - 2 * a, 0) > 0, -2 * pdf(2 * A)),
            "undefined beyond": (
                lambda z, a: jnp.where(z[1] > 3 * a, 1 + 0 * jnp.sqrt(lax.stop_gradient(z[1] - 3 * a)), 0),
                -3 * pdf(3 * A),
            ),
        },
        2,
        2**18,
        precision=0.06,
    )


@slow
@every_jax
def test_rankings_branches_and_loops():
    shifted = lambda z, a: z[:2] + a * jnp.array([1, 0])
    overtakes = pdf(A / 2**0.5) / 2**0.5
    passed = lambda z, a: lax.scan(lambda n, x: (n + (x > a), None), 0, z)[0]
    assert_slopes(
        {
            "argmax": (lambda z, a: jnp.argmax(shifted(z, a)), -overtakes),
            "argsort": (lambda z, a: jnp.argsort(shifted(z, a))[0], overtakes),
            "top_k": (lambda z, a: lax.top_k(shifted(z, a), 1)[1][0], -overtakes),
            "cond": (
                lambda z, a: lax.cond(z[2] > a, lambda: z[2] + a, lambda: 0 * a),
                sf(A) - 2 * A * pdf(A),
            ),
            "scan": (passed, -3 * pdf(A)),
            "ball": (lambda z, a: z @ z < 10 * a, 10 * stats.chi2(3).pdf(10 * A)),
        },
        3,
        precision=0.06,
    )


@slow
@every_jax
def test_two_crossings_of_one_margin_within_a_cell():
    window = lambda z, a: abs(z[0] - 1) < a / 3
    assert_slopes({"window": (window, (pdf(1 + A / 3) + pdf(1 - A / 3)) / 3)}, 1)


@slow
@every_jax
def test_tied_comparisons_each_get_their_own_jump():
    f = lambda z, a, b: 1.0 * (z[0] > a) - 2 * (z[0] > b) + 4 * (z[0] > 0.5) + (z[0] > a) * (a < z[0])
    result = jaxvr.sensitivities(KEY, f, 1, 2**17, args=(0.5, 0.5))
    assert_near(result.gradient, (-2 * pdf(0.5), 2 * pdf(0.5)))
    assert max(result.gradient.stderr) < 0.015


@slow
@pytest.mark.parametrize("name", OPTIONS)
def test_the_greeks_of_options(name):
    f, inputs, args, price, greeks = OPTIONS[name]
    result = jaxvr.sensitivities(KEY, f, inputs, 2**16, args=args)
    assert_near(result, price)
    assert_near(result.gradient, tuple(greeks.values()))


@slow
def test_discrete_inputs():
    values, logits = jnp.array([1.0, 4.0, 2.0]), jnp.array([0.0, 1.0, -1.0])
    inputs = lambda a: {
        "coins": dist.Bernoulli(a, 40),
        "count": dist.Poisson(10 * a),
        "table": dist.Categorical(jax.nn.softmax(a * logits), a * values),
        "at least 1": dist.Truncated(dist.Categorical(jnp.stack([0.5 - a, a, 0.5])), 1),
        "z": (),
    }
    slope = lambda mean: float(jax.grad(mean)(A))
    assert_slopes(
        {
            "coins": (lambda x, a: x["coins"].sum() ** 2, slope(lambda a: 40 * a * (1 + 39 * a))),
            "count": (lambda x, a: x["count"] ** 2, 10 * (1 + 20 * A)),
            "table": (lambda x, a: x["table"], slope(lambda a: a * jax.nn.softmax(a * logits) @ values)),
            "truncated": (lambda x, a: x["at least 1"], slope(lambda a: (a + 1) / (a + 0.5))),
            "both": (lambda x, a: x["coins"][0] * (x["z"] > a), sf(A) - A * pdf(A)),
        },
        inputs,
        2**14,
        precision=0.06,
    )


@every_jax
def test_coins_under_jax_grad():
    value = lambda key, p: jaxvr.estimate(key, COINS.f, dist.Bernoulli(p), 1024, args=(p,)).value
    runs = jax.jit(jax.vmap(jax.grad(value, 1), (0, None)))(keys(40), *COINS.args)
    assert_unbiased(runs, COINS.greeks["chances"])


@slow
@every_jax
def test_a_copula_of_coins_and_a_quantile_in_the_model():
    inputs = lambda a: (dist.GaussianCopula(dist.Bernoulli(0.5, 2), a, kind="normal"), dist.Uniform())
    assert_slopes(
        {
            "both": (lambda x, a: x[0].prod(), 1 / (2 * np.pi * np.sqrt(1 - A**2))),
            "fair": (lambda x, a: dist.Bernoulli(0.5 + (a - A)).icdf(x[1]), 1.0),
        },
        inputs,
        2**15,
    )


@slow
@every_jax
def test_a_simulators_discrete_draws():
    values, logits = jnp.array([1.0, 4.0, 2.0]), jnp.array([0.0, 1.0, -1.0])
    chosen = float(jax.grad(lambda a: jax.nn.softmax(a * logits) @ values)(A))
    key = lambda k, number: jr.fold_in(k, number)
    assert_slopes(
        {
            "bernoulli": (lambda k, a: jr.bernoulli(key(k, 0), a, (3,)).all(), 3 * A**2),
            "categorical": (lambda k, a: values[jr.categorical(key(k, 1), a * logits)], chosen),
            "choice": (lambda k, a: jr.choice(key(k, 2), values, p=jax.nn.softmax(a * logits)), chosen),
        },
        jaxvr.Key(),
    )


@slow
@every_jax
def test_jax_grad_through_a_while_loop():
    def waited(z, a):
        """A cost of a for each of up to three tries, until one passes a."""
        goes_on = lambda state: (state[1] < a) & (state[0] < 3)
        advance = lambda state: (state[0] + 1, z[state[0]], state[2] + a)
        return lax.while_loop(goes_on, advance, (0, -jnp.inf, 0.0))[2]

    slope = jax.grad(lambda a, key: jaxvr.estimate(key, waited, 3, 1024, args=(a,)).value)
    truth = 1 + cdf(A) + cdf(A) ** 2 + A * pdf(A) * (1 + 2 * cdf(A))
    assert_unbiased(jax.jit(jax.vmap(slope, (None, 0)))(A, keys(40)), truth)


@slow
@every_jax
def test_a_random_loop_of_a_simulator():
    def tries(key, p):
        def advance(state):
            key, own = jr.split(state[0])
            return key, state[1] + 1, jr.bernoulli(own, p)

        return lax.while_loop(lambda state: ~state[2], advance, (key, 0, False))[1]

    assert_slopes({"tries": (tries, -1 / 0.6**2)}, jaxvr.Key(), 2**14, at=0.6, precision=0.1)


@slow
@pytest.mark.parametrize(
    ("sampler", "options"),
    [
        ("antithetic", lambda a: {"proposal": jaxvr.Shift([a, 0.5], 1.1)}),
        ("rotated", lambda a: {"proposal": jaxvr.Mixture([[1.0, 0.5], [-1.0, 0.0]], scales=0.9)}),
        ("latin", lambda a: {"proposal": jaxvr.Substitute({"u": dist.Uniform(0.0, 2.0)})}),
        (
            "stratified",
            lambda a: {"controls": jaxvr.Controls(lambda x: x["x"] > 0, jax.scipy.special.ndtr(a))},
        ),
        ("matched", lambda a: {"proposal": jaxvr.SelfNormalized(lambda x: -((x["x"] - a) ** 2) / 2)}),
    ],
    ids=["shift", "mixture", "substitute", "controls", "self-normalised"],
)
def test_samplers_proposals_and_closed_over_values(sampler, options):
    def value(key, theta):
        a, b, width = theta
        inputs = {"u": dist.Uniform(0.0, width), "x": dist.Normal(a, 1.0)}
        f = lambda x: (x["x"] > b) * (1 + (x["u"] > 0.5))
        return jaxvr.estimate(key, f, inputs, 2048, sampler=SAMPLERS[sampler], **options(a)).value

    runs = jax.jit(jax.vmap(jax.grad(value, 1), (0, None)))(keys(40), jnp.array([A, 0.8, 1.25]))
    assert_unbiased(runs, np.array([1.6 * pdf(0.5), -1.6 * pdf(0.5), sf(0.5) * 0.5 / 1.25**2]))


@slow
def test_auto_estimate_in_forward_mode_and_the_value_stays():
    f = lambda z, a: (z.sum() / 2 > 3 + a) + (z[0] > 0.0) * 1e-3
    value = lambda a, key: jaxvr.auto_estimate(key, f, 4, 2**14, args=(a,)).value
    both = jax.jit(lambda key: jax.jvp(lambda a: value(a, key), (A,), (1.0,)))
    values, slopes = zip(*map(both, keys(20)), strict=True)
    assert_unbiased(values, sf(3 + A) + 5e-4)
    assert_unbiased(slopes, -pdf(3 + A))


@slow
@every_jax
def test_a_continuous_model_keeps_its_gradient_and_its_value():
    def f(z, a):
        x = z[0] + z[1] - a
        return jnp.stack(
            [jnp.where(x > 0, x, 0), (x > 1) * x + (x <= 1) * 1.0, jnp.interp(x, *np.eye(2)[::-1])]
        )

    value = lambda a, pathwise: jaxvr.estimate(KEY, f, 2, 4096, args=(a,), pathwise=pathwise).value
    true, pathwise = (jax.jvp(lambda a, on=on: value(a, on), (A,), (1.0,)) for on in (False, True))
    np.testing.assert_allclose(true, pathwise, rtol=1e-5)
    np.testing.assert_allclose(true[0], value(A, False), rtol=1e-6)


def has_boundary_term(f, inputs=lambda a: 2):
    found, original = [], Boundary.__bool__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Boundary, "__bool__", lambda self: found.append(original(self)) or False)
        jax.eval_shape(jax.grad(lambda a: jaxvr.estimate(KEY, f, inputs(a), 16, args=(a,)).value), A)
    return any(found)


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvps(lambda tangent, *_: tangent)


@every_jax
def test_kinks_custom_rules_and_held_values_cost_nothing():
    names = ("relu", "leaky_relu", "elu", "selu", "hard_tanh", "softplus", "gelu", "relu6", "logsumexp")
    kinks = [getattr(jax.nn, name) for name in names] + [jnp.abs, jnp.sort, jax.scipy.special.ndtr]
    kinks += [
        straight_through,
        lambda x: x + lax.stop_gradient(jnp.round(x) - x),
        lambda x: jnp.clip(x, 0, 1),
    ]

    def f(z, a):
        fixed = (z[0] > 0) + (lax.stop_gradient(z[1] + a) > 0) + jnp.round(z[1]) + (a > 0)
        return fixed + sum(kink(z + a).sum() for kink in kinks) + dist.Laplace(a).from_normal(a * z[0])

    assert not has_boundary_term(f)
    assert has_boundary_term(lambda z, a: jax.grad(jax.nn.leaky_relu)(z[0] + a))


@slow
@every_jax
def test_continuous_inputs_cost_nothing():
    inputs = lambda a: (dist.Triangular(0.0, a, 1.0), dist.TruncatedNormal(a, 1.0, 0.0), dist.Weibull(a))
    assert not has_boundary_term(lambda x, a: sum(x), inputs)
    assert has_boundary_term(lambda x, a: x[0] > 0.5, inputs)


@every_jax
def test_an_operation_with_no_margin_is_named():
    f = lambda z, a: lax.bitcast_convert_type(z[0] + a, np.int32) >> 30
    value = lambda a, **options: jaxvr.estimate(KEY, f, 1, 16, args=(a,), **options).value
    with pytest.raises(TypeError, match=r"bitcast_convert_type.*pathwise=True"):
        jax.eval_shape(jax.grad(value), A)
    jax.eval_shape(jax.grad(lambda a: value(a, pathwise=True)), A)


@slow
@pytest.mark.parametrize(
    ("f", "inputs"),
    [
        (lambda z, a: jnp.isfinite(jnp.log(z[0] + a)), 1),
        (lambda k, a: jr.uniform(k, dtype=np.float16) < a, jaxvr.Key()),
    ],
    ids=["no margin", "no coordinate"],
)
@every_jax
def test_a_jump_that_cannot_be_followed_is_no_zero(f, inputs):
    with pytest.warns(jaxvr.StatusWarning):
        result = jaxvr.sensitivities(KEY, f, inputs, 1024, args=(A,))
    assert np.isnan(result.gradient.value[0]) and result.status & Status.DISCONTINUOUS


@slow
@every_jax
def test_the_models_own_densities_and_distribution_functions():
    atoms, chances = np.array([-0.5, 0.2, 1.0]), np.array([0.2, 0.5, 0.3])
    density = lambda family: lambda z, a: jnp.exp(family.log_prob(z[0] - a))
    below = lambda family: lambda z, a: family.cdf(z[0] + a)
    by_quadrature = lambda law: law.expect(lambda x: -(x + A) * pdf(x + A))
    assert_slopes(
        {
            "exponential": (density(dist.Exponential(2.0)), by_quadrature(stats.expon(0, 0.5))),
            "gamma": (density(dist.Gamma(1.0)), by_quadrature(stats.expon())),
            "truncated": (density(dist.TruncatedNormal(-0.5, 1.0)), by_quadrature(stats.truncnorm(-0.5, 1))),
            "moving end": (
                lambda z, a: jnp.exp(dist.Uniform(-1.0, a).log_prob(z[0])),
                pdf(A) / (1 + A) - (cdf(A) - cdf(-1)) / (1 + A) ** 2,
            ),
            "poisson": (below(dist.Poisson(2.0)), stats.poisson(2).pmf(WHOLE) @ pdf(WHOLE - A)),
            "categorical": (below(dist.Categorical(chances, atoms)), chances @ pdf(atoms - A)),
            "empirical": (below(dist.Empirical(atoms)), pdf(atoms - A).mean()),
        },
        1,
    )


@slow
@every_jax
def test_a_gamma_draw_is_no_jump():
    assert_slopes({"square": (lambda k, a: jr.gamma(k, a) ** 2, 5.0)}, jaxvr.Key(), 40_000, at=2.0)


@slow
@every_jax
def test_branches_that_return_numpy_constants(float64):
    f = lambda z, a: lax.cond(z[0] + a[0] > 0, lambda: np.exp(-0.1), lambda: np.exp(-0.2) * a[1])
    result = jaxvr.sensitivities(KEY, f, 1, 4096, args=(jnp.ones(2),))
    assert_near(result.gradient, (np.array([(np.exp(-0.1) - np.exp(-0.2)) * pdf(1), np.exp(-0.2) * sf(1)]),))


@slow
def test_generated_staircases_are_covered():
    """Each key has its own planes, cuts and heights, and the truth is a sum of densities."""

    def error(key):
        planes, cuts, heights = jr.normal(key, (3, 5, 5))
        planes, cuts, heights = planes / jnp.linalg.norm(planes, axis=1)[:, None], cuts[0], heights[0]
        f = lambda z, a: heights @ (planes @ z > a * cuts) + jnp.sin(z[0])
        found = jaxvr.sensitivities(jr.fold_in(key, 1), f, 5, 1024, args=(1.0,)).gradient
        truth = -(heights * cuts) @ jax.scipy.stats.norm.pdf(cuts)
        return found.low[0] - truth, found.high[0] - truth

    low, high = jax.jit(lambda keys: lax.map(error, keys))(keys(400))
    assert_covers(types.SimpleNamespace(low=low, high=high), 0.0, most=0.985)


@slow
@every_jax
def test_a_mesh_and_strict_promotion_change_nothing():
    def slopes(**options):
        f = lambda z, a: jnp.where(z > a, jnp.ones(2), jnp.zeros(2))
        return jax.jacobian(lambda a: jaxvr.estimate(KEY, f, 2, 2**14, args=(a,), **options).value)(A)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        shared = slopes(mesh=jax.sharding.Mesh(jax.devices()[:2], "draws"))
    np.testing.assert_allclose(shared, slopes(), rtol=1e-4)
    np.testing.assert_allclose(shared, -pdf(A), rtol=0.05)  # one draw's deviation is 1.2 times its mean
