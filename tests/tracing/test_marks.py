"""The library's own comparisons count as jumps only where they are; the user's count wherever they run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from jax import lax
from scipy import stats

import jaxvr
from jaxvr import dist, finance
from jaxvr.inputs import as_space
from jaxvr.tracing import continuous, may_jump, may_kink, trace, users_code
from jaxvr.tracing.decisions import Held
from jaxvr.tracing.findings import findings_in
from jaxvr.tracing.interpreter import Interpreter, Tagged, values_of
from jaxvr.tracing.ranges import risky_reads
from jaxvr.tracing.reading import name_of
from jaxvr.tracing.rewriting import for_cpu
from tests.reference import KEY, assert_near, assert_unbiased, keys

pytestmark = pytest.mark.every_jax

A = 0.3


def decisions(f, *args):
    """The names of the operations that count as decisions."""
    traced = jax.make_jaxpr(f)(*args)
    return [name_of(own.equation) for own in findings_in(traced) if not isinstance(own.decision, Held)]


def test_the_gradients_of_the_librarys_own_jumps():
    def f(z, a):
        return jnp.exp(dist.Exponential(2.0).log_prob(z[0] - a)), dist.Bernoulli(0.5).cdf(z[0] + a)

    density = stats.expon(0, 0.5).expect(lambda x: -(x + A) * stats.norm.pdf(x + A))
    steps = stats.norm.pdf([A, 1 - A]).mean()
    assert_near(jaxvr.sensitivities(KEY, f, 1, 2**15, args=(A,)).gradient, ((density,), (steps,)))


CONTINUOUS = {
    "Beta": lambda a: dist.Beta(a, 2.0),
    "Cauchy": dist.Cauchy,
    "Exponential": dist.Exponential,
    "Gamma": lambda a: dist.Gamma.from_moments(1.0, a),
    "Gumbel": lambda a: dist.Gumbel.from_moments(1.0, a),
    "Laplace": dist.Laplace,
    "LogNormal": lambda a: dist.LogNormal.from_moments(1.0, a),
    "Normal": dist.Normal,
    "StudentT": dist.StudentT,
    "Triangular": lambda a: dist.Triangular(0.0, a, 1.0),
    "Truncated": lambda a: dist.Truncated(dist.Gumbel(), a),
    "TruncatedNormal": dist.TruncatedNormal,
    "Uniform": lambda a: dist.Uniform(0.0, a),
    "Weibull": lambda a: dist.Weibull.from_moments(1.0, a),
}
DISCRETE = {
    "Bernoulli": dist.Bernoulli,
    "Binomial": lambda a: dist.Binomial(5, a),
    "Categorical": lambda a: dist.Categorical(jnp.stack([a, 1 - a]), jnp.stack([a, -a])),
    "Empirical": lambda a: dist.Empirical(jnp.stack([a, -a])),
    "Poisson": dist.Poisson,
}
PAIR = (dist.Gumbel(), dist.Uniform())
JOINT = {
    "GaussianCopula": lambda a: dist.GaussianCopula(PAIR, a, kind="spearman"),
    "MultivariateNormal": lambda a: dist.MultivariateNormal(jnp.zeros(2), a * jnp.eye(2)),
    "StudentTCopula": lambda a: dist.StudentTCopula(PAIR, a, 9 * a, kind="kendall"),
}


def test_every_family_is_listed():
    members = (getattr(dist, name) for name in dist.__all__)
    families = {
        own.__name__ for own in members if isinstance(own, type) and issubclass(own, dist.Distribution)
    }
    assert families == {"Distribution", *CONTINUOUS, *DISCRETE, *JOINT}


@pytest.mark.parametrize("family", CONTINUOUS.values(), ids=CONTINUOUS)
def test_a_continuous_family_jumps_only_at_the_ends_of_its_density(family):
    def draws(a):
        own = family(a)
        return (
            own.icdf(a),
            own.from_normal(a),
            own.sample(KEY),
            as_space(own).from_normal(a[None]),
            own.cdf(a),
        )

    assert decisions(draws, A) == []
    assert decisions(lambda a: family(a).log_prob(a), A) in ([], ["ge"], ["ge", "le"])


@pytest.mark.parametrize("family", DISCRETE.values(), ids=DISCRETE)
def test_a_discrete_family_makes_one_decision_for_a_draw(family):
    def draws(a):
        own = family(a)
        return own.icdf(a), own.from_normal(a), own.sample(KEY)

    assert decisions(draws, A) == ["jaxvr_discrete"] * 3
    assert "ge" in decisions(lambda a: family(a).cdf(a), A)


@pytest.mark.parametrize("family", JOINT.values(), ids=JOINT)
def test_a_joint_family_makes_no_decision_for_a_draw(family):
    def draws(a):
        own = family(a)
        space = as_space(own)
        return own.sample(KEY), space.from_normal(jnp.full(space.dim, a))

    assert decisions(draws, A) == []


def test_prices_and_a_simulators_draws_make_no_decision():
    def prices(a):
        path = finance.gbm_path(jnp.ones(2), a, a, a, a) + finance.brownian_path(jnp.ones(2), a)
        return path, finance.black_scholes(a, a, a, a, a), finance.geometric_asian(a, a, a, a, a[None])

    def upper_tail(a):
        return dist.Exponential().icdf(jax.scipy.special.ndtr(a))

    assert decisions(prices, A) == []
    assert decisions(trace("f", upper_tail, A), A) == []


class Stepped(NamedTuple):
    """A user's distribution, each of whose methods compares once."""

    gap: float

    def icdf(self, u):
        return u + self.gap * jnp.floor(2 * u)

    def cdf(self, x):
        return x - self.gap * jnp.round(x)

    def log_prob(self, x):
        return jnp.log(jnp.sign(x))


class Staircase(nd.transforms.Transform):
    sign = 1

    def __call__(self, x):
        return x + jnp.ceil(x)

    def tree_flatten(self):
        return (), ((), {})


def test_the_users_code_counts_within_the_librarys():
    stepped = dist.Truncated(Stepped(1.0))
    assert "floor" in decisions(stepped.from_normal, A)
    assert "round" in decisions(stepped.cdf, A)
    assert "sign" in decisions(stepped.log_prob, A)
    transformed = as_space(nd.TransformedDistribution(nd.Normal(), Staircase()))
    assert "ceil" in decisions(transformed.from_normal, jnp.zeros(1))
    integrated = jaxvr.integrate_out(lambda z: z[0] * jnp.floor(z[1]), 2, 0, boundary=lambda z: z[0])
    assert decisions(integrated, jnp.zeros(2)) == ["floor"]


def marked_model(z):
    """Each operation tells which marks lie around it. Only `floor`, `round` and one read count."""

    def loop(operation):
        return lax.scan(lambda total, row: (total + operation(row[0]), None), 0.0, z)[0]

    read = lambda: z[jnp.argmax(z.ravel()), 0]
    with continuous():
        total = loop(jnp.ceil) + jax.jit(jnp.sign)(z).sum() + read()
        with may_jump():
            total += loop(jnp.floor)
        with users_code():
            total += lax.cond(True, lambda: jnp.round(z[0, 0]) + z[jnp.int32(1) * 5, 0], lambda: 0.0)
    return total


class WritesOut(Interpreter):
    def is_affected(self, equation, operands):
        return True


def written_out(z):
    return values_of(WritesOut().run(jax.make_jaxpr(marked_model)(z), [Tagged(z)]))[0]


def rewritten_for_cpu(z):
    traced = for_cpu(jax.make_jaxpr(marked_model)(z))
    return jax.core.eval_jaxpr(traced.jaxpr, traced.consts, z)[0]


@pytest.mark.parametrize(
    "f",
    [
        marked_model,
        written_out,
        rewritten_for_cpu,
        lambda z: jax.vmap(marked_model)(z[None]),
        lambda z: jax.jvp(marked_model, (z,), (z,)),
        jax.value_and_grad(jax.checkpoint(marked_model)),
    ],
    ids=["traced", "written out", "for a CPU", "vmap", "jvp", "grad"],
)
def test_the_innermost_mark_holds_through_every_rewrite(f):
    assert set(decisions(f, jnp.ones((3, 2)))) == {"floor", "round"}


def test_only_the_users_reads_are_checked():
    def f(z):
        place = z[0].astype(int)
        with continuous():
            own = z[place]
            with users_code():
                return own + z[place]

    assert len(risky_reads(jax.make_jaxpr(f)(jnp.ones(2)).jaxpr)) == 1


def test_a_kink_counts_only_in_a_derivative():
    @may_kink()
    def kinked(x):
        return jnp.where(x > 0, x, 0)

    assert decisions(kinked, A) == []
    assert decisions(jax.grad(kinked), A) == ["gt"]


@pytest.mark.slow
def test_a_count_of_arrivals_has_its_gradient():
    """The arrivals that a unit rate brings by time a have mean a."""

    def arrivals(key, a):
        return dist.poisson_arrivals(jax.random.exponential(key, (12,)), 1.0, a).count

    assert_near(jaxvr.sensitivities(KEY, arrivals, jaxvr.Key(), 2**13, args=(1.0,)).gradient, (1.0,))


@pytest.mark.slow
def test_a_kink_in_a_simulators_uniform_has_its_second_derivative():
    """The mean is (1 − a²) / 2."""

    def simulate(key, a):
        return 1 - jnp.maximum(jax.random.uniform(key), a)

    value = lambda a, key: jaxvr.estimate(key, simulate, jaxvr.Key(), 2048, args=(a,)).value
    curvature = jax.jit(jax.hessian(value))
    assert_unbiased(np.array([curvature(0.7, key) for key in keys(16)]), -1.0)
