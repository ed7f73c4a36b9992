"""What a model's draw can affect, and keys that it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

from jaxvr.inputs import as_space
from jaxvr.tracing.dependence import dependence
from tests.reference import trace_model

pytestmark = pytest.mark.every_jax


def in_scan(key, z):
    def step(state, z):
        key, fresh = random.split(state[0])
        return (key, state[1] + z + random.normal(fresh)), None

    return lax.scan(step, (key, 0.0), z)[0][1]


def over_keys(key, z):
    return lax.scan(lambda total, key: (total + random.normal(key), None), z[0], random.split(key, 3))[0]


def in_while(key, z):
    step = lambda state: (state[0] + 1, state[1] + random.uniform(random.fold_in(key, state[0])))
    return lax.while_loop(lambda state: state[1] < 3, step, (0, z[0]))[1]


def in_test_of_while(key, z):
    return lax.while_loop(lambda i: random.normal(random.fold_in(key, i)) < z[0], lambda i: i + 1, 0)


def in_cond(key, z):
    return lax.cond(z[0] > 0, lambda: z[1] + random.gamma(key, 2.0), lambda: z[1])


def with_a_drawn_parameter(key, z):
    return random.gamma(key, jnp.exp(z[0]))


@pytest.mark.parametrize(
    "model", [in_scan, over_keys, in_while, in_test_of_while, in_cond, with_a_drawn_parameter]
)
def test_a_key_is_fixed_unless_the_draw_reaches_it(model):
    read = lambda f: dependence(jax.make_jaxpr(f)(jnp.zeros(3)).jaxpr, 1)[:2]
    assert read(lambda z: model(random.key(0), z)) == ((True,), True)
    assert read(lambda z: model(random.key(z[2].view(jnp.int32)), z)) == ((True,), False)


def test_what_reaches_a_carry_reaches_later_steps():
    f = lambda z: lax.fori_loop(0, 3, lambda _, s: (s[1], z[0], s[2] + 1), (0.0, 0.0, 0.0))
    assert dependence(jax.make_jaxpr(f)(jnp.zeros(3)).jaxpr, 1)[:2] == ((True, True, False), False)


A = np.ones((1000, 1000), np.float32)


@pytest.mark.parametrize(
    ("f", "args"),
    [
        (lambda z: jnp.asarray(A).T @ z, ()),
        (lambda z, a: jnp.exp(a.T) @ z, (A,)),
        (jax.jit(lambda z: jnp.outer(A[0], A[1]) @ z), ()),
        (lambda z, a: lax.scan(lambda z, _: (a.T @ z, None), z, length=1)[0], (A,)),
    ],
)
def test_a_value_that_ignores_the_draw_is_not_counted(f, args):
    footprint = lambda f, args: trace_model("f", f, as_space(1000), args).program.footprint
    (width, work), (_, plain) = footprint(f, args), footprint(lambda z: A @ z, ())
    assert width == 1000 and plain <= work < 1.1 * plain
    assert footprint(lambda z: (A * z).sum(axis=1), ())[0] == A.size
