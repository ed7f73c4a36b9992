"""Every rewrite of a model, against the same model in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.scipy.special import ndtr

import jaxvr
from jaxvr import dist
from jaxvr.tracing import trace
from jaxvr.tracing.interpreter import Interpreter, Tagged, values_of
from tests.reference import KEY, assert_near, keys

pytestmark = pytest.mark.every_jax

Z = np.random.default_rng(0).normal(size=(8, 6)).astype(np.float32)


def both(f, rows):
    """The values of `f` at each row, as jaxvr runs it on a CPU and as JAX does."""
    traced = trace("f", f, rows[0])
    return jax.jit(jax.vmap(lambda x: traced.checked(x, on_cpu=True)[0]))(rows), jax.jit(jax.vmap(f))(rows)


@pytest.mark.parametrize("length", [1, 16, 17, 50, 273, 10_000])
@pytest.mark.slow
def test_running_sums_and_products_round_as_in_jax(length, precision):
    rows = (1 + np.random.default_rng(0).normal(size=(3, length)) / 100).astype(precision)
    rows[0] = 1e-4  # equal terms, whose rounding errors do not cancel
    f = lambda x: (jnp.cumsum(x), jnp.cumprod(x), lax.cumsum(x, reverse=True))
    jax.tree.map(np.testing.assert_array_equal, *both(f, rows))


@pytest.mark.parametrize("length", [17, 256, 1001, 4096])
@pytest.mark.slow
def test_long_sums_and_extremes_keep_their_values_and_their_nans(length, precision):
    rows = np.random.default_rng(0).normal(size=(6, length)).astype(precision)
    rows[0, -1] = np.nan
    rows[1, 3] = np.inf
    rows[2, -2] = -np.inf
    ours, _ = both(lambda x: (x.max(), x.min(), x.sum()), rows)
    np.testing.assert_array_equal(ours[:2], [rows.max(axis=1), rows.min(axis=1)])
    np.testing.assert_allclose(ours[2], rows.sum(axis=1, dtype=float), atol=length * np.finfo(precision).eps)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, np.float16, np.int8, np.int32, np.complex64])
def test_so_they_do_in_any_type_and_along_any_axis(dtype):
    f = lambda x: (jnp.cumsum(x, axis=1), jnp.cumsum(x, axis=0))
    jax.tree.map(np.testing.assert_array_equal, *both(f, jnp.ones((2, 3, 1000), dtype)))


@pytest.mark.slow
def test_a_running_sum_keeps_infinities_and_slopes():
    rows = np.tile(Z, 7)
    rows[0, 3], rows[1, 20], rows[1, 40] = np.inf, np.inf, -np.inf
    np.testing.assert_array_equal(*both(jnp.cumsum, rows))
    f = lambda z: jnp.sin(jnp.cumsum(z)).sum() + jnp.cumprod(1 + z / 9).sum()
    traced = trace("f", f, rows[2])
    slopes = jax.jit(jax.grad(lambda z: traced(z, on_cpu=True)))(rows[2])
    np.testing.assert_allclose(slopes, jax.jit(jax.grad(f))(rows[2]), atol=1e-4)


def assert_same_slopes(f, row):
    traced = trace("f", f, row)
    slopes = jax.jit(jax.grad(lambda z: traced(z, on_cpu=True)))(row)
    np.testing.assert_allclose(slopes, jax.jit(jax.grad(f))(row), rtol=1e-5)


@pytest.mark.parametrize("factor", [2.5, -2.5, 0.0, np.inf])
def test_extremes_of_exponentials_keep_their_values(factor):
    rows = Z.copy()
    rows[0, 1], rows[1, 2], rows[2, 3], rows[3] = np.nan, np.inf, -np.inf, -200

    def f(z):
        path = factor * jnp.exp(z)
        return (
            path.max(),
            path.min(),
            path[-1],
            (jnp.exp(z.reshape(2, 3)) * factor).max(axis=1),
            (z * z).max(),
        )

    jax.tree.map(np.testing.assert_array_equal, *both(f, rows))
    assert_same_slopes(lambda z: (2.5 * jnp.exp(z)).max() - jnp.exp(z).min(), Z[0])


@pytest.mark.parametrize("reverse", [False, True])
def test_a_scan_over_short_vectors_keeps_its_values_and_slopes(reverse):
    def f(z):
        def step(carry, row):
            shocks, count, pair = row
            return (carry[0] + 1, jnp.maximum(carry[1], shocks[0]) - shocks[1] + z[0]), pair[::-1] + count

        rows = (z.reshape(3, 2), jnp.arange(3), np.float32([[1, 2], [3, 4], [5, 6]]))
        return lax.scan(step, (0, 0.0), rows, reverse=reverse)

    jax.tree.map(np.testing.assert_array_equal, *both(f, Z))
    assert_same_slopes(lambda z: f(z)[0][1], Z[0])


@pytest.mark.slow
def test_the_interval_of_a_long_sum_holds_its_value():
    f = lambda z: jnp.cumsum(jnp.full(10_000, 1e-4) + 0 * z)[-1] + 1e-5 * z[0]
    assert_near(jaxvr.estimate(KEY, f, 1, 256), 1, 1e-6)


@pytest.mark.slow
def test_rewrites_work_with_jit_disabled():
    def simulate(key):
        z = random.exponential(key, (20,))
        return jnp.cumsum(z)[(z[0] > 1).astype(int) + 18]

    with jax.disable_jit():
        result = jaxvr.estimate(KEY, simulate, jaxvr.Key(), 512)
    assert_near(result, 19 + np.exp(-1))


@pytest.mark.parametrize("is_partitionable", [True, False])
def test_a_loop_draws_the_bits_that_jax_does(is_partitionable):
    def step(state):
        count, key, total = state
        pair = random.split(random.fold_in(key, count), (2, 3))[1]
        bits = jax.vmap(lambda key: random.bits(key, (2, 2)))(pair) + random.bits(key, dtype=np.uint8)
        return count + 1, pair[2], total ^ bits

    f = lambda key: lax.while_loop(lambda s: s[0] < 3, step, (0, key, jnp.zeros((3, 2, 2), np.uint32)))[2]
    with jax.threefry_partitionable(is_partitionable):
        np.testing.assert_array_equal(*both(f, keys(4)))


def with_control_flow(z):
    halve = lambda x: lax.while_loop(lambda x: abs(x) > 0.1, lambda x: x / 2, x)
    total, rows = lax.scan(lambda total, x: (total * x + 1, total), 0.0, z, reverse=True)
    chosen = lax.switch((z[0] * 2).astype(int), [jnp.sin, jax.checkpoint(jnp.cos), jax.nn.relu], z)
    return total + rows + chosen + jax.vmap(halve)(z)


@pytest.mark.slow
def test_the_interpreter_by_itself_changes_nothing():
    class Everywhere(Interpreter):
        def is_affected(self, equation, operands):
            return True

    closed = jax.make_jaxpr(with_control_flow)(Z[0])
    run = lambda z: values_of(Everywhere().run(closed, [Tagged(z)]))[0]
    np.testing.assert_array_equal(jax.jit(jax.vmap(run))(Z), jax.jit(jax.vmap(with_control_flow))(Z))


def test_exact_complements_change_only_the_last_digits_of_the_bulk():
    def f(z):
        u = ndtr(z)
        moved = jnp.concatenate([u[::-1], z]).at[jnp.array([0, 7, 99])].get(mode="fill", fill_value=1.0)
        bent = jnp.log(u) + jnp.log1p(-u) + jnp.tan(np.pi * (u - 0.5)) + lax.erf_inv(2 * u - 1)
        others = abs(3 - 4 * u) / 2 + 1 / u + jnp.clip(u, 0.2, 0.9) + u * u + (1 - u).astype(int)
        return dist.Gumbel().icdf(u), jnp.log(abs(moved)), bent, others, with_control_flow(u)

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=2e-5, atol=2e-6), *both(f, Z))


def test_a_function_that_calls_no_icdf_keeps_its_own_rounding():
    np.testing.assert_array_equal(*both(lambda z: 1 - ndtr(z + 6), Z))


@pytest.mark.slow
def test_an_inner_jit_that_holds_an_array_is_written_out_unchanged():
    table = jnp.linspace(0, 1, 50_000)
    inner = jax.jit(lambda z: jnp.interp(z, table, table**2) + with_control_flow(z))
    np.testing.assert_allclose(*both(lambda z: inner(z) * 2, Z), rtol=1e-6)


def test_an_array_on_a_mesh_gives_the_same_values():
    mesh = jax.sharding.Mesh(jax.devices()[:2], "rows")
    offsets = jax.device_put(jnp.arange(6.0), jax.NamedSharding(mesh, jax.P()))
    np.testing.assert_array_equal(*both(lambda z: jnp.cumsum(z + offsets), Z))
