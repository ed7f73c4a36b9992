"""The library's own arithmetic does not depend on the user's rules for promotion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvr import dist, finance
from jaxvr.conditioning import integrate_out

KEY = jax.random.key(0)
U = np.array([[0.2], [0.5], [0.9]], np.float32)
DATES = np.array([0.5, 1.0])


def every_method(family):
    def total(a):
        d = family(a * jnp.array([0.5, 1.0]))
        x = d.icdf(U)
        return (x + d.cdf(x) + d.log_prob(x) + d.from_normal(U) + d.sample(KEY, 3)).sum()

    return total


CALLS = {
    "Normal": every_method(lambda a: dist.Normal(0, a)),
    "Uniform": every_method(lambda a: dist.Uniform(0, a)),
    "Weibull": every_method(dist.Weibull),
    "Bernoulli": every_method(dist.Bernoulli),
    "Gamma": lambda a: dist.Gamma(a * jnp.ones(2)).icdf(U).sum(),
    "arrivals": lambda a: dist.poisson_arrivals([1, 3, 50], lambda t: a * t, 4).times.sum(),
    "rejection": lambda a: (
        a * dist.rejection_sample(KEY, lambda x: -x * x / 2, dist.Laplace(), 2, 9).samples[0]
    ),
    "paths": lambda a: finance.gbm_path(np.ones((3, 2)), [1, 2, 3], 0, a, 1).sum(),
    "black_scholes": lambda a: finance.black_scholes(100, np.array([90, 100]), 0, a, U).sum(),
    "geometric_asian": lambda a: finance.geometric_asian(100, np.array([90, 100]), 0, a, DATES).sum(),
    "integral": lambda a: integrate_out(lambda z: z[0] > a, 2, 0, boundary=lambda z: z[0] - a)(jnp.ones(2)),
    "sum": lambda a: integrate_out(lambda k: k.sum(), dist.Bernoulli(a, 2), 0)(jnp.ones(2)),
}
COSTLY = {
    "Beta": every_method(lambda a: dist.Beta(a, 2)),
    "StudentT": every_method(dist.StudentT),
    "TruncatedNormal": every_method(dist.TruncatedNormal),
    "Poisson": every_method(dist.Poisson),
    "Binomial": every_method(lambda p: dist.Binomial(5, p)),
}


@pytest.mark.parametrize("name", [*CALLS, *(pytest.param(name, marks=pytest.mark.slow) for name in COSTLY)])
def test_values_and_derivatives_can_be_traced(name):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        f = (CALLS | COSTLY)[name]
        assert jax.eval_shape(jax.grad(f) if name in COSTLY else jax.hessian(f), 0.8).dtype == np.float32


@pytest.mark.parametrize("name", ["Normal", "arrivals", "rejection", "geometric_asian", "sum"])
@pytest.mark.slow
def test_a_direct_call_gives_the_usual_value(name):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = CALLS[name](0.8)
    np.testing.assert_allclose(strict, CALLS[name](0.8), rtol=1e-6)


def test_a_users_function_keeps_the_users_rules():
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        integrate_out(lambda z: z + jnp.ones((2, 2)), 2, 0)(jnp.ones(2))
