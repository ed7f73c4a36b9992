"""Jumps that no comparison makes are flagged or refused, and models that only resemble them are not."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy.sparse.linalg import cg
from scipy import stats

import jaxvr
from jaxvr import Status
from tests.reference import KEY, assert_near, keys

slow = pytest.mark.slow
every_jax = pytest.mark.every_jax
pdf = stats.norm.pdf
A = 0.3

new_step = Primitive("new_step")
new_step.def_abstract_eval(lambda x: x)
mlir.register_lowering(new_step, mlir.lower_fun(jnp.sign, multiple_results=False))
ad.defjvp(new_step, lambda tangent, x: 0 * tangent)
batching.defvectorized(new_step)


@jax.custom_vjp
def hidden_step(x):
    return (x > 0) + x**2


hidden_step.defvjp(lambda x: (hidden_step(x), x), lambda x, cotangent: (2 * x * cotangent,))


@jax.custom_vjp
def spike(x):
    return 1.0 * (x > 0)


spike.defvjp(lambda x: (spike(x), x), lambda x, cotangent: (cotangent / (1 + 10 * abs(x)) ** 2,))


def quotient(v):
    return v / abs(v)


def gated(z, a):
    return jnp.maximum(a + z[0], 0) * jax.nn.sigmoid((0.5 - a - z[1]) / 1e-5)


def matrix(z, a):
    return jnp.array([[z[0] + a, 0.0], [1.0, 1.0 + z[1] ** 2]])


def with_signs_fixed(z, a):
    r = jnp.linalg.qr(matrix(z, a))[1]
    return jnp.sign(r[0, 0]) * r[0, 0]


def bisected(z, a):
    def halve(f, _):
        step = lambda _, ends: jnp.where((f(ends.mean()) > 0) == np.array([False, True]), ends.mean(), ends)
        return lax.fori_loop(0, 10, step, jnp.array([-9.0, 9.0])).mean()

    return lax.custom_root(lambda x: x**3 + x - z[0] - a, 0.0, halve, lambda g, y: y / g(1.0))


# The operation that a message must name, and the model.
UNREAD = {
    "slogdet": lambda z, a: jnp.linalg.slogdet(matrix(z, a))[0],
    "qr": lambda z, a: jnp.linalg.qr(matrix(z, a))[1][0, 0],
    "custom_linear_solve": lambda z, a: cg(lambda v: jnp.where(z[0] + a > 0, 2, 1) * v, jnp.ones(2))[0][0],
    "log": lambda z, a: jnp.log(-1 + 1j * (z[0] + a)).imag,
    "new_step": lambda z, a: new_step.bind(z[0] + a),
    "hidden_step": lambda z, a: hidden_step(z[0] + a),
}
WITHOUT_COMPARISON = {
    "quotient": lambda z, a: quotient(z[0] + a) + 0.1 * (z[0] + a) ** 2,
    "gate": gated,
    "beside a comparison": lambda z, a: 5 * (z > a).sum() + quotient(z[0] + a),
    "in a score": lambda z, a: quotient(z[0] + a) + z[1] > 1,
    "in other units": lambda z, a: 1e-12 * quotient(1e9 * z[0] + 1e7 * a),
}
HARMLESS = {
    "a jump that stays": lambda z, a: a * quotient(z[0]),
    "stop_gradient": lambda z, a: z[0] + a + lax.stop_gradient(quotient(z[0] + a) - z[0] - a),
    "a surrogate": lambda z, a: spike(spike(z + a).sum() - 0.5 + z[0]),
    "rounding": lambda z, a: jnp.tanh((z + a).astype(jnp.bfloat16)).sum(),
    "a cusp": lambda z, a: jnp.cbrt(z[0] + a),
    "a wide gate": lambda z, a: jax.nn.sigmoid((z[0] + a) / 0.01),
    "a sign that is fixed": with_signs_fixed,
    "an implicit rule": bisected,
}


def flagged(f, count, **options):
    """Return, for some keys, whether the result is flagged, and all that the warnings said."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        results = [jaxvr.sensitivities(key, f, 2, 20_000, args=(A,), **options) for key in keys(count)]
    return [bool(own.status & Status.DISCONTINUOUS) for own in results], str([own.message for own in said])


def slope(f, **options):
    return jax.grad(lambda a: jaxvr.estimate(KEY, f, 2, 4096, args=(a,), **options).value)


@slow
@every_jax
@pytest.mark.parametrize("name", UNREAD)
def test_an_unread_operation_that_jumps_is_named(name):
    flags, message = flagged(UNREAD[name], 5)
    assert all(flags) and name in message
    with pytest.raises(TypeError, match=f"values jump.*{name}"):
        slope(UNREAD[name])(A)


@pytest.mark.parametrize(
    "name", [name if name == "gate" else pytest.param(name, marks=slow) for name in WITHOUT_COMPARISON]
)
def test_a_jump_with_no_comparison_is_flagged_for_every_key(name):
    assert all(flagged(WITHOUT_COMPARISON[name], 40)[0])
    with pytest.raises(TypeError, match="very steep gate"):
        slope(WITHOUT_COMPARISON[name])(A)


@slow
@pytest.mark.parametrize("name", HARMLESS)
def test_no_false_alarm_for_any_key(name):
    assert not any(flagged(HARMLESS[name], 40)[0])


@slow
@every_jax
def test_under_a_trace_the_gradient_is_nan_only_if_the_operation_jumps():
    def f(z, a, power):
        return UNREAD["qr"](z, a) ** power

    gradient = jax.jit(jax.grad(lambda a, power: jaxvr.estimate(KEY, f, 2, 4096, args=(a, power)).value))
    assert np.isnan(gradient(A, 1))
    assert abs(gradient(A, 2) - 2 * A) < 4.5 * 2 / 4096**0.5


@slow
def test_a_study_over_keys_is_checked_too():
    f = WITHOUT_COMPARISON["quotient"]
    statuses = jax.jit(jax.vmap(lambda key: jaxvr.sensitivities(key, f, 2, 4096, args=(A,)).status))(keys(4))
    assert np.all(statuses & Status.DISCONTINUOUS)
    gradient = jax.grad(lambda a, key: jaxvr.estimate(key, f, 2, 4096, args=(a,)).value)
    assert np.isnan(jax.vmap(gradient, (None, 0))(A, keys(4))).all()


@slow
def test_pathwise_takes_the_model_at_its_word():
    assert abs(slope(WITHOUT_COMPARISON["quotient"], pathwise=True)(A) - 0.2 * A) < 4.5 * 0.2 / 4096**0.5


@slow
@every_jax
def test_a_discrete_choice_with_no_margin_is_flagged_and_named():
    flags, message = flagged(lambda z, a: lax.bitcast_convert_type(z[0] + a, np.int32) >> 31, 1)
    assert all(flags) and "bitcast_convert_type" in message


@slow
@every_jax
def test_the_kinks_of_norms_are_followed_and_those_of_pooling_flagged():
    def norms(z, a):
        return jnp.linalg.norm(z + a, 1), jnp.linalg.norm(z + a, jnp.inf)

    def mean_of_greatest(a):
        radii = np.linspace(0, 9, 90_001)
        return np.trapezoid(1 - (stats.norm.cdf(radii - a) - stats.norm.cdf(-radii - a)) ** 2, radii)

    curvature = np.diff([mean_of_greatest(A + step) for step in (-0.01, 0, 0.01)], 2)[0] / 0.01**2
    result = jaxvr.sensitivities(KEY, norms, 2, 2**15, args=(A,), order=2)
    assert_near(result.hessian, (((4 * pdf(A),),), ((curvature,),)))

    def pooled(z, a):
        return lax.reduce_window(z + a * np.arange(2), -np.inf, lax.max, (2,), (2,), "VALID")[0]

    assert all(flagged(pooled, 3, order=2)[0])


@pytest.fixture
def newest_checkpoint():
    """From jax 0.12, this option makes `jax.checkpoint` a composite primitive."""
    is_new = jax.__version_info__ >= (0, 12)
    if is_new:
        jax.config.update("jax_remat3", True)
    yield
    if is_new:
        jax.config.update("jax_remat3", False)


@slow
@every_jax
def test_a_rank_a_checkpoint_and_a_held_draw_are_followed(newest_checkpoint):
    def f(z, a):
        x = z[0] + a
        rank = jnp.linalg.matrix_rank(jnp.diag(jnp.stack([x, 2.0])), tol=1.0)
        bins = jax.checkpoint(lambda x: 1.0 * jnp.digitize(x, jnp.zeros(1)) + (x > 0))(x)
        partly_held = x + lax.stop_gradient(x) > 2 * A
        return rank, bins, lax.stop_gradient(z[1]) + a > 0, partly_held, jnp.maximum(z[1] - a, 0) > 0

    truths = (pdf(1 - A) - pdf(1 + A), 2 * pdf(A), pdf(A), pdf(0) / 2, -pdf(A))
    result = jaxvr.sensitivities(KEY, f, 2, 2**15, args=(A,))
    assert_near(result.gradient, tuple((truth,) for truth in truths))
