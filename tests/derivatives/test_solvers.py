"""Derivatives through the adjoints of differential equations' solvers."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import stats

import jaxvr
from tests.reference import KEY, assert_near, compilations

pytestmark = pytest.mark.slow
pdf = stats.norm.pdf
A = 0.3


def time_above(t, y, level):
    return jnp.stack([jnp.ones(()), jnp.where(y[0] > level, 1.0, 0.0)])


def solved(field, start, a, **options):
    term = diffrax.ODETerm(field)
    return diffrax.diffeqsolve(term, diffrax.Heun(), 0.0, 1.0, 0.25, start, args=a, max_steps=64, **options)


def test_a_jump_in_the_field_with_steps_that_adapt():
    """The truth is a difference of the solver's own means, whose error is not small."""

    def f(z, a):
        controller = diffrax.PIDController(0.03, 0.03)
        return solved(time_above, jnp.stack([z[0], 0.0]), a, stepsize_controller=controller).ys[-1, 1]

    z = stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5)[:, None].astype(np.float32)
    mean = jax.jit(lambda a: jax.vmap(f, (0, None))(z, a).mean())
    truth = (mean(A + 0.03) - mean(A - 0.03)) / 0.06
    assert_near(jaxvr.sensitivities(KEY, f, 1, 4096, args=(A,)).gradient, (truth,), slack=1e-3)


def test_jax_grad_of_an_events_time():
    """The solve ends at the first quarter at which z + t has passed a."""

    def f(z, a):
        event = diffrax.Event(lambda t, y, args, **_: y - args)
        return solved(lambda t, y, a: jnp.ones(()), jnp.minimum(z[0], 0.1), a, event=event).ts[-1]

    slope = jax.jit(jax.grad(lambda a: jaxvr.estimate(KEY, f, 1, 4096, args=(a,)).value))(A)
    np.testing.assert_allclose(slope, pdf(A - np.array([0.25, 0.5, 0.75])).sum() / 4, atol=0.01)


def test_a_smooth_solve_has_its_gradient_in_one_parameter_and_compiles_once():
    def f(z, a):
        return solved(lambda t, y, a: -a * y, 1 + z[0], a).ys[-1]

    truth = jax.grad(lambda a: (1 - a / 4 + a**2 / 32) ** 4)(A)
    assert_near(jaxvr.sensitivities(KEY, f, 1, 1024, args=(A,)).gradient, (truth,))
    slope = jax.grad(lambda a: jaxvr.estimate(KEY, f, 1, 1024, args=(a,)).value)
    first = slope(A)
    with compilations() as found:
        assert slope(A) == first
    # As it is traced, Diffrax itself evaluates a few scalar operations.
    assert set(found) <= {"jit(convert_element_type)", "jit(bitwise_or)", "jit(equal)"}


def test_jaxs_own_solver_with_a_kink_in_its_field():
    def f(z, a):
        field = lambda y, t, a: jnp.where(y > 0, -a * y, -y)
        return odeint(field, z[0], jnp.array([0.0, 1.0]), a, rtol=1e-4, atol=1e-4)[-1]

    assert_near(jaxvr.sensitivities(KEY, f, 1, 2048, args=(A,)).gradient, (-np.exp(-A) * pdf(0),))
