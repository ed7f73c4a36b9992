"""`check_model` finds what an ordinary call cannot, and an ordinary call leaves the interpreter alone."""

import contextlib
import gc
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvr
from jaxvr import External, StatusWarning, check_model, dist
from tests.reference import KEY, asian, assert_near

BIG = np.array([3_000_000_000, 2**40])


def test_an_estimate_sets_no_hook_and_walks_no_heap(monkeypatch):
    for module, name in ((sys, "setprofile"), (sys, "settrace"), (gc, "get_objects")):
        monkeypatch.delattr(module, name)
    offsets = np.array([1.0, 2.0])
    assert_near(jaxvr.estimate(KEY, lambda z: jnp.sum(z[:2] + offsets), 2, 1000), 3)


def test_a_sound_model_passes():
    weights, counts = np.linspace(0, 1, 20), np.array([2**31 - 1, 1])
    check_model(jax.jit(asian), 50, args=(90.0,))
    check_model(lambda z: z[:20] @ weights + z[16:24].sum() * counts, 20)
    check_model(
        lambda x: jax.random.normal(x["key"]) * x["size"], {"key": jaxvr.Key(), "size": dist.Gamma(2.0)}
    )
    assert sys.getprofile() is None


def test_it_raises_and_warns_as_an_estimator_would():
    with pytest.raises(TypeError, match="JAX cannot trace f"):
        check_model(np.exp, 2)
    with pytest.raises(ValueError, match="index 2 of an axis of size 2"):
        check_model(lambda z: z[2], 2)
    with pytest.warns(StatusWarning, match="a key of its own") as caught:
        check_model(lambda z: z + jax.random.normal(KEY), 2)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_slice_past_the_end(wrap):
    f = wrap(lambda z: z[:50].sum())
    for _ in range(2):
        with pytest.warns(StatusWarning, match="takes 50 entries of an axis of size 20"):
            check_model(f, 20)


def scanned(u, _):
    return u * BIG[:1].sum(keepdims=True), None


@pytest.mark.parametrize(
    ("f", "args"),
    [
        (lambda u: u * BIG, ()),
        (lambda u: u + jnp.dot(jnp.ones(1), BIG[1:]), ()),
        (lambda u: u * jnp.asarray(np.array([3_000_000_000])), ()),
        (jax.jit(lambda u: BIG * u), ()),
        (lambda u: jax.lax.scan(scanned, u[None], length=1)[0], ()),
        (jnp.multiply, (BIG,)),
    ],
)
def test_integers_that_jax_wraps(f, args):
    with pytest.warns(StatusWarning, match="too large for int32"):
        check_model(f, dist.Uniform(), args=args)


@pytest.mark.parametrize("is_scanned", [False, True])
@pytest.mark.slow
def test_an_array_that_changed_after_jax_had_cached_its_copy(is_scanned):
    values = np.zeros(3)
    step, inner = lambda carry, _: (carry + values, None), jax.jit(lambda z: z + jnp.sum(values))
    f = lambda z: jax.lax.scan(step, z, length=1)[0] if is_scanned else inner(z)
    check_model(f, 3)
    values[:] = 1
    fresh = jax.jit(lambda z: f(z))(jnp.zeros(3))
    assert_near(jaxvr.estimate(KEY, f, 3, 1000), fresh)
    is_stale = not fresh.any()  # as it is from jax 0.10 on
    with pytest.warns(StatusWarning, match="JAX has cached") if is_stale else contextlib.nullcontext():
        check_model(f, 3)


def test_a_jitted_model_whose_closure_changed():
    terms = {"level": 1.0}
    f = jax.jit(lambda z: z + terms["level"])
    check_model(f, 1)
    terms["level"] = 2.0
    with pytest.warns(StatusWarning, match="JAX has cached an earlier version"):
        check_model(f, 1)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: x.cumsum(0)[:, -1],
        lambda x: {"fine": x[:, 0], "centred": 1e4 + x[:, 0] - x.mean()},
        lambda x: np.sort(x, axis=0)[:, 0] > 1,
        lambda x: x[:, 0] + np.random.default_rng(0).normal(size=len(x)),
    ],
)
def test_a_vectorized_external_that_mixes_its_draws(fn):
    with pytest.raises(ValueError, match="fn mixes its draws"):
        check_model(External(fn, vectorized=True), 3)


def test_sound_externals_pass_and_keep_their_own_calls():
    noise, matrix = np.random.default_rng(0), np.linspace(-1, 1, 9, dtype=np.float32).reshape(3, 3)
    models = [
        External(lambda x, c: c * x.cumsum(1), vectorized=True),
        External(lambda x, c: (x.astype(np.float32) @ matrix, np.where(x > 1, np.nan, c)), vectorized=True),
        External(lambda x, c: x[:, 0] + noise.normal(size=len(x)), vectorized=True),
        External(lambda x, c: x.cumsum(0)[-1]),
    ]
    for model in models:
        check_model(model, 3, args=(2.0,))
        assert len(model.calls) == 0
    with pytest.raises(TypeError, match="must return a real number"):
        check_model(External(lambda x: None), 3)
