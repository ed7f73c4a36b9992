"""One estimate over a mesh of CPU devices gives the answer of one device."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import jaxvr
from tests.reference import SAMPLERS

KEY = jax.random.key(0)
N = 10_007  # a prime


def f(z, a=0.5):
    return jnp.exp(a * z.sum())  # of mean exp(a²)


def mesh_of(size):
    return size and Mesh(jax.devices()[:size], "draws")


@functools.cache
def run(name, size):
    return jaxvr.estimate(KEY, f, 2, N, sampler=SAMPLERS[name], mesh=mesh_of(size), chunk_size=256)


def assert_same(result, expected):
    assert result.n == expected.n
    assert result.status == expected.status
    np.testing.assert_allclose(result.stderr, expected.stderr, rtol=2e-3, atol=1e-7)
    for name in ("value", "low", "high"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), rtol=2e-6)


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("iid", 3),
        ("iid", 1),
        ("antithetic", 8),
        ("matched", 3),
        ("stratified", 2),
        ("latin", 8),
        ("sobol", 3),
        ("rotated", 2),
    ],
)
@pytest.mark.slow
def test_every_sampler(name, size):
    spread = run(name, size)
    assert_same(spread, run(name, None))
    assert abs(spread.value - np.exp(0.25)) < 4 * spread.stderr
    assert len(spread.value.devices()) == size


@pytest.mark.parametrize("size", [3, 8])
@pytest.mark.slow
def test_auto_estimate(size):
    auto = functools.partial(jaxvr.auto_estimate, KEY, lambda z: jnp.cos(z.sum()), 2, 20_011)
    assert_same(auto(mesh=mesh_of(size)), auto())


@pytest.mark.slow
def test_weights_controls_and_a_tolerance_with_more_devices_than_chunks():
    options = {
        "proposal": jaxvr.SelfNormalized(lambda z: -(z**2) - 500),
        "controls": jaxvr.Controls(lambda z: z[0], 0.0),
        "rtol": 0.01,
    }
    assert_same(jaxvr.estimate(KEY, f, 2, mesh=mesh_of(8), **options), jaxvr.estimate(KEY, f, 2, **options))


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.slow
def test_jit_and_grad_on_a_mesh_with_two_axes(kind):
    mesh = jax.make_mesh((2, 3), ("hosts", "cards"), (kind, kind), devices=jax.devices()[:6])

    def value(a):
        result = jaxvr.estimate(KEY, f, 2, N, args=(a,), mesh=mesh, chunk_size=256)
        return result.value, result

    program = jax.jit(jax.grad(value, has_aux=True)).lower(0.5).compile()
    slope, result = program(0.5)
    assert_same(result, run("iid", None))
    each_slope = lambda z: z.sum() * f(z)
    np.testing.assert_allclose(slope, jaxvr.estimate(KEY, each_slope, 2, N).value, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize("transform", [jax.jit, lambda function: function], ids=["jit", "eager"])
def test_inside_set_mesh_and_with_a_tolerance(kind, transform):
    mesh = jax.make_mesh((2,), ("draws",), (kind,), devices=jax.devices()[:2])
    options = {"rtol": 1e-3, "sampler": jaxvr.Sobol(), "controls": jaxvr.Controls(lambda z: z[0], 0.0)}
    with jax.set_mesh(mesh):
        spread = transform(lambda: jaxvr.estimate(jax.random.key(0), f, 2, mesh=mesh, **options))()
    assert_same(spread, jaxvr.estimate(KEY, f, 2, **options))


@pytest.mark.slow
def test_vmap_and_sensitivities():
    def deltas(mesh):
        delta = lambda a: jaxvr.sensitivities(KEY, f, 2, N, args=(a,), mesh=mesh).gradient.value[0]
        return jax.vmap(delta)(jnp.array([0.2, 0.5]))

    np.testing.assert_allclose(deltas(mesh_of(3)), deltas(None), rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "axis", "closes_over"),
    [
        (AxisType.Explicit, None, True),
        (AxisType.Auto, "draws", True),
        (AxisType.Explicit, "draws", False),
    ],
)
@pytest.mark.slow
def test_parameters_may_already_lie_on_the_mesh(kind, axis, closes_over):
    """As they do after one step of an optimiser."""
    mesh = jax.make_mesh((2,), ("draws",), (kind,), devices=jax.devices()[:2])
    with_a_constant = jax.jit(lambda values: values * np.ones(2))

    def value(weights):
        model = lambda z, own=weights: jnp.where(z[0] > 0, jnp.cumsum(with_a_constant(own * z))[-1], 0)
        return jaxvr.estimate(KEY, model, 2, N, args=() if closes_over else (weights,), mesh=mesh).value

    weights = jax.device_put(jnp.ones(2), NamedSharding(mesh, PartitionSpec(axis)))
    slope = jax.jit(jax.grad(value))(weights)
    np.testing.assert_allclose(slope, [1 / np.sqrt(2 * np.pi), 0], atol=4 * np.sqrt(0.5 / N))


def test_only_moments_cross_between_devices():
    def crossing(n):
        lowered = jax.jit(lambda key: jaxvr.estimate(key, f, 100, n, mesh=mesh_of(2))).lower(KEY)
        collectives = r"stablehlo\.(all_\w+|collective_\w+|reduce_scatter).* -> (\S+)"
        return re.findall(collectives, lowered.as_text())

    assert crossing(10**4) == crossing(10**9) != []


@pytest.mark.slow
def test_a_run_follows_its_key_or_the_default_device():
    device = jax.devices()[5]
    assert jaxvr.estimate(jax.device_put(KEY, device), f, 2, 10**5).value.devices() == {device}
    with jax.default_device(device):
        assert jaxvr.estimate(jax.random.key(0), f, 2, 10**5).value.devices() == {device}


def test_a_mesh_must_be_a_mesh():
    with pytest.raises(TypeError, match=r"mesh must be a jax\.sharding\.Mesh"):
        jaxvr.estimate(KEY, f, 2, N, mesh=jax.devices())
