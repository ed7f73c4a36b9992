"""Reads past the end of an array: seen where they matter, and nowhere else."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxvr.conditioning import integrate_out
from jaxvr.tracing.overruns import with_overrun_flag

pytestmark = pytest.mark.every_jax

Z = np.random.default_rng(0).normal(size=(64, 20)).astype(np.float32)


def flagged(f):
    """The model's values on the rows of Z, and their flags; None if it needs no check."""
    closed = jax.make_jaxpr(f)(Z[0])
    if (checked := with_overrun_flag(closed.jaxpr)) is None:
        return None
    return lambda z: jax.core.eval_jaxpr(checked, closed.consts, z)


def flags(f):
    if (checked := flagged(f)) is None:
        return np.zeros(len(Z), bool)
    values, raised = jax.jit(jax.vmap(checked))(Z)
    np.testing.assert_allclose(values, jax.jit(jax.vmap(f))(Z), rtol=1e-5, atol=1e-5)
    return np.asarray(raised)


def walk(z, level=4):
    step = lambda state: (state[0] + 1, state[1] + jnp.sign(z[state[0]]))
    return lax.while_loop(lambda state: abs(state[1]) < level, step, (0, 0.0))[0]


def summed(term, count):
    return lambda z: lax.fori_loop(0, count, lambda i, total: total + term(z, i), 0.0)


def place(z):
    return (abs(z[0]) * 20).astype(int)


def test_a_walk_is_flagged_for_just_the_draws_that_outrun_their_inputs():
    outruns = (abs(np.cumsum(np.sign(Z), axis=1)) < 4).all(axis=1)
    assert 0 < outruns.sum() < len(Z)
    np.testing.assert_array_equal(flags(walk), outruns)
    np.testing.assert_array_equal(
        flags(lambda z: jax.vmap(walk, (None, 0))(z, jnp.array([1, 4])).sum()), outruns
    )


@pytest.mark.parametrize(
    "f",
    [
        lambda z: z[place(z)],
        lambda z: jax.nn.relu(jax.jit(lambda z: z[-1 - place(z)])(z)),
        lambda z: z[jnp.array([0, place(z)])].sum(),
        integrate_out(lambda z: z[place(z)] + z[1] ** 2, 20, 1),
        lambda z: jax.random.normal(jax.random.fold_in(jax.random.key(0), (z[place(z)] > 0).astype(int))),
        lambda z: z.reshape(20, 1)[place(z), 0],
        lambda z: lax.cond(z[1] > -9, lambda: z[place(z)], lambda: 0.0),
        lambda z: jax.checkpoint(lambda z: jnp.zeros(3).at[1].set(z[place(z)]))(z)[1],
    ],
)
@pytest.mark.slow
def test_an_index_from_the_draw(f):
    np.testing.assert_array_equal(flags(f), abs(Z[:, 0]) >= 1)


@pytest.mark.parametrize("f", [lambda z: z[np.array([1, 30])].sum(), summed(lambda z, i: z[i], 21)])
def test_a_constant_overrun_is_always_flagged(f):
    assert flags(f).all()


@pytest.mark.parametrize(
    "f",
    [
        lambda z: z[3] + z[-1] + z[jnp.argmax(z)],
        summed(lambda z, i: z[i] * z[19 - i], 20),
        summed(lambda z, i: z[2 * i + 1], 10),
        lambda z: lax.scan(lambda total, i: (total + z[i], None), 0.0, jnp.arange(20))[0],
        lambda z: lax.while_loop(
            lambda s: (s[0] < 20) & (s[1] < 2), lambda s: (s[0] + 1, s[1] + z[s[0]]), (0, 0.0)
        )[1],
        lambda z: z[jnp.clip(place(z), 0, 19)],
        lambda z: jnp.interp(z[0], jnp.arange(20.0), z) + jnp.searchsorted(jnp.sort(z), 9.0) + jnp.median(z),
        lambda z: jnp.take(z, place(z), mode="clip") + z.at[place(z)].get(mode="clip"),
        lambda z: z.at[place(z)].get(mode="fill", fill_value=0),
    ],
)
def test_safe_reads_cost_nothing(f):
    assert flagged(f) is None


def reads_ahead(z):
    return lax.fori_loop(0, 20, lambda i, s: (s[0] + s[1], z[i + 1]), (0.0, z[0]))[0]


def members_finish_at_different_times(z):
    total = lambda start: lax.while_loop(
        lambda s: s[0] != 20, lambda s: (s[0] + 1, s[1] + z[s[0]]), (start, 0.0)
    )
    return jax.vmap(total)(jnp.array([0, 15]))[1].sum()


@pytest.mark.parametrize(
    "f",
    [
        summed(lambda z, i: jnp.where(i < 20, z[i], 0), 30),
        summed(lambda z, i: (i < 20) * z[i], 30),
        lambda z: jnp.where(jnp.arange(30) < 20, jnp.exp(z[jnp.arange(30)]), 0).sum(),
        lambda z: lax.scan(lambda i, _: (i + 1, z[i]), 0, length=30)[1][:20].sum(),
        lambda z: lax.while_loop(lambda i: (z[i] < 2) & (i < 20), lambda i: i + 1, 0),
        lambda z: z[place(z) % 20],
        summed(lambda z, i: jnp.asarray(np.arange(30) < 20)[i] * z[i], 30),
        reads_ahead,
        members_finish_at_different_times,
    ],
)
def test_a_discarded_read_raises_no_alarm(f):
    assert not flags(f).any()


def test_a_solver_raises_no_alarm():
    def solved(z):
        term = diffrax.ODETerm(lambda t, y, _: z[(20 * t).astype(int)] - y)
        return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.05, 1.0).ys[0]

    assert flagged(solved) is None


@pytest.mark.slow
def test_gradients_pass_through_the_check():
    f = summed(lambda z, i: jax.nn.relu(z[i + place(z)]) ** 2, 5)
    np.testing.assert_allclose(jax.grad(lambda z: flagged(f)(z)[0])(Z[0]), jax.grad(f)(Z[0]), rtol=1e-6)
