import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import integrate, stats

import jaxvr
from jaxvr import dist
from jaxvr.dist.foreign import as_distribution
from tests.reference import KEY, assert_near

Z = np.array([-9.0, -5.5, -1.0, 0.1, 2.0, 5.5, 9.0])
TABLE = stats.rv_discrete(values=([-1.5, 2.5, 7.0], [1e-9, 0.7, 0.3 - 1e-9]))


def quantiles(source):
    return np.where(Z > 0, source.isf(stats.norm.sf(Z)), source.ppf(stats.norm.cdf(Z)))


PAIRS = {
    "Triangular": (lambda: dist.Triangular(0, 1, 4), stats.triang(0.25, 0, 4)),
    "Triangular with its mode at an end": (lambda: dist.Triangular(0, 0, 2), stats.triang(0, 0, 2)),
    "Truncated, far out": (lambda: dist.Truncated(dist.Exponential(), 40), stats.expon(40)),
    "Truncated on both sides": (lambda: dist.Truncated(stats.norm(), -7, -6), stats.truncnorm(-7, -6)),
    "Categorical": (lambda: dist.Categorical([0.3 - 1e-9, 1e-9, 0.7], [7, -1.5, 2.5]), TABLE),
    "Empirical": (lambda: dist.Empirical([4, 1, 3, 2, 5]), stats.randint(1, 6)),
    "NumPyro's Weibull": (lambda: nd.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    "NumPyro's Bernoulli": (lambda: nd.Bernoulli(0.1), stats.bernoulli(0.1)),
}
FROZEN = [
    stats.norm(1, 2),
    stats.lognorm(0.5, scale=3),
    stats.lognorm(0.5, 1, 3),
    stats.uniform(1, 2),
    stats.expon(1, scale=2),
    stats.gumbel_r(loc=3),
    stats.weibull_min(1.5, scale=2),
    stats.chi2(3),
    stats.triang(0.3, 1, 2),
    stats.truncnorm(-1, 2, 3, 2),
    stats.genextreme(-0.1),
    stats.pareto(3),
    stats.nbinom(3, 0.3),
]


@pytest.mark.parametrize(
    ("build", "source"),
    [*PAIRS.values(), *((lambda frozen=frozen: frozen, frozen) for frozen in FROZEN)],
    ids=[*PAIRS, *(frozen.dist.name for frozen in FROZEN)],
)
@pytest.mark.slow
def test_both_tails_and_the_density_agree_with_scipy(build, source):
    own, x = as_distribution(build()), quantiles(source)
    if source is TABLE:  # its `isf` takes 1 − p
        x[-1] = 7
    np.testing.assert_allclose(own.from_normal(Z), x, rtol=3e-5, atol=1e-15)
    log_prob = source.logpmf if own._is_discrete else source.logpdf
    np.testing.assert_allclose(own.log_prob(x[2:5]), log_prob(x[2:5]), atol=1e-4)
    np.testing.assert_allclose(own.cdf(x[2:5]), source.cdf(x[2:5]), atol=1e-5)


def test_an_unmapped_family_serves_a_rare_event():
    source = stats.genextreme(-0.1)
    assert_near(jaxvr.probability(KEY, lambda x: x, source, 5000, threshold=60.0), source.sf(60))


@pytest.mark.slow
def test_a_truncated_count_includes_its_ends():
    counts, source = np.arange(2, 6), stats.poisson(3)
    mean = counts @ source.pmf(counts) / source.pmf(counts).sum()
    assert_near(jaxvr.estimate(KEY, lambda x: x, dist.Truncated(dist.Poisson(3), 2, 5), 10_000), mean)


def test_an_empirical_table_keeps_its_rows_together():
    rows = np.array([[1.0, 5.0], [2.0, -1.0], [4.0, 0.5]])
    result = jaxvr.estimate(KEY, lambda x: x.prod(axis=1).sum(), dist.Empirical(rows, shape=2), 10_000)
    assert_near(result, 2 * rows.prod(axis=1).mean())


@pytest.mark.parametrize("std", [0.01, 0.6, 3.0, 30.0])
def test_from_moments(std):
    sources = {
        dist.LogNormal: lambda d: stats.lognorm(d.sigma, scale=np.exp(d.mu)),
        dist.Gumbel: lambda d: stats.gumbel_r(d.loc, d.scale),
        dist.Weibull: lambda d: stats.weibull_min(d.c, scale=d.scale),
        dist.Gamma: lambda d: stats.gamma(d.a, scale=1 / d.rate),
    }
    for family, source_of in sources.items():
        source = source_of(family.from_moments(3, std))
        np.testing.assert_allclose([source.mean(), source.std()], [3, std], rtol=1e-7)


@pytest.mark.slow
def test_a_weibull_is_differentiable_in_its_moments():
    second = lambda std: (
        (d := dist.Weibull.from_moments(3.0, std)).scale ** 2 * jnp.exp(jax.lax.lgamma(1 + 2 / d.c))
    )
    assert jax.grad(second)(1.5) == pytest.approx(3.0, rel=1e-3)


REFUSED = {
    "sum to 0.9": lambda: dist.Categorical([0.4, 0.5]),
    "each category": lambda: dist.Categorical([0.5, 0.5], [1, 2, 3]),
    "data must be finite": lambda: dist.Empirical([1, np.nan]),
    "mode must be below high": lambda: dist.Triangular(0, 2, 1),
    "no probability between": lambda: dist.Truncated(dist.Uniform(), 2, 3),
    "mean must be positive": lambda: dist.LogNormal.from_moments(-1, 1),
    "std must be positive": lambda: dist.Gumbel.from_moments(1, -1),
    "impossible parameters": lambda: as_distribution(stats.gamma(-1)),
    "needs its parameters": lambda: as_distribution(stats.gamma),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()


NARROW = {
    "flat": (lambda: dist.Truncated(dist.Normal(0, 1e6), 0, 1), lambda x: 1 + 0 * x),
    "no digit left": (lambda: dist.Truncated(dist.Cauchy(3e9, 1e9), 0, 1), lambda x: 1 + 0 * x),
    "sloping": (lambda: dist.Truncated(dist.Laplace(-100, 50), 0, 1), lambda x: np.exp(-x / 50)),
    "normal": (lambda: dist.TruncatedNormal(0, 1, -3e6, 3e3), lambda x: np.exp(-x / 3)),
}


@pytest.mark.parametrize("name", NARROW)
@pytest.mark.slow
def test_a_narrow_interval_keeps_its_digits(name):
    own, density, x = NARROW[name][0](), NARROW[name][1], np.array([1e-6, 0.1, 0.37, 0.9])
    total = integrate.quad(density, 0, 1)[0]
    shares = np.array([integrate.quad(density, 0, end)[0] for end in x]) / total
    np.testing.assert_allclose(own.icdf(shares), x, rtol=2e-5)
    np.testing.assert_allclose(own.cdf(x), shares, rtol=2e-5)
    np.testing.assert_allclose(own.log_prob(x), np.log(density(x) / total), atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [dist.TruncatedNormal, lambda a, b, *rest: dist.Truncated(dist.Normal(*rest), a, b)]
)
def test_narrow_and_wide_entries_are_differentiable_together(family):
    quartiles = lambda high: family(0.0, high, 0.0, jnp.array([1e8, 1.0, 1.0])).icdf(0.25).sum()
    wide = stats.norm.pdf(1) / 4 / stats.norm.pdf(stats.truncnorm.ppf(0.25, 0, 1))
    np.testing.assert_allclose(jax.grad(quartiles)(jnp.array([1, 1, np.inf])), [0.25, wide, 0], rtol=1e-4)
