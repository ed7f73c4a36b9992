"""Other libraries' families, against those libraries' own moments, densities and draws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from numpyro.distributions import transforms
from scipy import stats

import jaxvr
from jaxvr import Substitute, dist
from jaxvr.dist.foreign import as_distribution
from tests.reference import KEY, assert_near

Z = np.linspace(-7, 7, 14_001)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()
SHIFTED = nd.TransformedDistribution(nd.Exponential(1.0), transforms.AffineTransform(2.0, 1.0))
NUMPYRO = {
    "AsymmetricLaplace": lambda: nd.AsymmetricLaplace(1.0, 2.0, 0.7),
    "AsymmetricLaplaceQuantile": lambda: nd.AsymmetricLaplaceQuantile(1.0, 2.0, 0.3),
    "BernoulliLogits": lambda: nd.Bernoulli(logits=-1.0),
    "Beta": lambda: nd.Beta(2.0, 5.0),
    "BetaProportion": lambda: nd.BetaProportion(0.3, 5.0),
    "BinomialLogits": lambda: nd.Binomial(9, logits=-1.0),
    "CategoricalLogits": lambda: nd.Categorical(logits=jnp.array([0.0, 1, -1])),
    "Chi2": lambda: nd.Chi2(3.0),
    "Dagum": lambda: nd.Dagum(2.0, 9.0, 1.5),
    "DiscreteUniform": lambda: nd.DiscreteUniform(1, 6),
    "Exponential": lambda: nd.Exponential(2.0),
    "Gamma": lambda: nd.Gamma(2.0, 3.0),
    "Gumbel": lambda: nd.Gumbel(1.0, 2.0),
    "HalfNormal": lambda: nd.HalfNormal(2.0),
    "InverseGamma": lambda: nd.InverseGamma(7.0, 2.0),
    "Laplace": lambda: nd.Laplace(1.0, 2.0),
    "Logistic": lambda: nd.Logistic(1.0, 2.0),
    "LogNormal": lambda: nd.LogNormal(1.0, 0.5),
    "LogUniform": lambda: nd.LogUniform(1.0, 9.0),
    "Normal": lambda: nd.Normal(1.0, 2.0),
    "Pareto": lambda: nd.Pareto(2.0, 9.0),
    "Poisson": lambda: nd.Poisson(3.0),
    "SoftLaplace": lambda: nd.SoftLaplace(1.0, 2.0),
    "StudentT": lambda: nd.StudentT(7.0, 1.0, 2.0),
    "TruncatedNormal": lambda: nd.TruncatedNormal(1.0, 2.0, low=0.0, high=4.0),
    "Uniform": lambda: nd.Uniform(1.0, 3.0),
    "Weibull": lambda: nd.Weibull(2.0, 1.5),
}
QUICK = ("DiscreteUniform", "LogUniform")
SCIPY = {
    "arcsine": stats.arcsine(0.1, 0.3),
    "logistic": stats.logistic(1, 2),
    "t(inf)": stats.t(np.inf, 1, 2),
    "shifted gamma": stats.gamma(0.5, 0.1, 2),
    "shifted poisson": stats.poisson(3, loc=0.1),
    "randint": stats.randint(1, 7),
    "table": stats.rv_discrete(values=([0.1, 0.5, 2.0], [0.5, 0.3, 0.2]))(loc=0.3),
}


def assert_has_moments(source, mean, variance):
    own = as_distribution(source)
    x = own.from_normal(Z)
    assert np.isfinite(own.log_prob(x[3000:-3000])).all()
    assert WEIGHTS @ x == pytest.approx(mean, abs=1e-3 * variance**0.5)
    assert WEIGHTS @ (x - mean) ** 2 == pytest.approx(variance, rel=2e-3)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in NUMPYRO]
)
def test_numpyro_moments(name):
    source = NUMPYRO[name]()
    if name == "CategoricalLogits":  # NumPyro gives it no moments
        source = stats.rv_discrete(values=(range(3), np.float64(source.probs)))
        assert_has_moments(NUMPYRO[name](), source.mean(), source.var())
    else:
        assert_has_moments(source, float(source.mean), float(source.variance))


@pytest.mark.parametrize("source", SCIPY.values(), ids=SCIPY)
@pytest.mark.slow
def test_scipy_moments(source):
    assert_has_moments(source, source.mean(), source.var())


def test_a_transform_keeps_the_support_of_its_base():
    proposal = Substitute(dist.Exponential(0.5, loc=1.0))
    assert_near(jaxvr.estimate(KEY, lambda x: x, SHIFTED, 10_000, proposal=proposal), 3)
    maps = [transforms.AffineTransform(0.0, -1.0), transforms.ExpTransform()]
    uniform = as_distribution(nd.TransformedDistribution(nd.Exponential(1.0), maps))
    np.testing.assert_allclose(uniform.log_prob([-0.5, 0.5, 1.5]), [-np.inf, 0, -np.inf], atol=1e-6)


def test_values_that_float32_rounds_keep_their_masses():
    table = stats.rv_discrete(values=([0.1, 0.5, 2.0], [0.5, 0.3, 0.2]))
    proposal = Substitute(stats.rv_discrete(values=([0.1, 0.5, 2.0], [0.2, 0.3, 0.5])))
    assert_near(jaxvr.estimate(KEY, lambda x: x, table, 10_000, proposal=proposal), 0.6)
    counts, shifted = np.arange(9), as_distribution(stats.poisson(3, loc=0.1))
    np.testing.assert_allclose(shifted.log_prob(counts + 0.1), stats.poisson(3).logpmf(counts), rtol=1e-6)
    np.testing.assert_allclose(shifted.cdf(counts + 0.1), stats.poisson(3).cdf(counts), rtol=1e-6)


def test_a_called_family_has_the_derivatives_of_its_closed_forms():
    own = as_distribution(stats.logistic())
    closed = {
        own.log_prob: lambda x: jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x),
        own.cdf: jax.nn.sigmoid,
        own.icdf: jax.scipy.special.logit,
    }
    for found, truth in closed.items():
        slopes = lambda f: jax.jit(jax.value_and_grad(jax.grad(f)))(0.8)
        np.testing.assert_allclose(slopes(found), slopes(truth), rtol=1e-4)


@pytest.mark.slow
def test_a_mean_does_not_move_with_the_scale_of_its_proposal():
    def mean(scale):
        proposal = Substitute(dist.Laplace(0.0, scale))
        return jaxvr.estimate(
            KEY, jnp.square, stats.logistic(), 2**14, proposal=proposal, sampler=jaxvr.Sobol()
        )

    assert abs(jax.grad(lambda scale: mean(scale).value)(2.0)) < 0.01


@pytest.mark.slow
def test_a_called_family_keeps_float64_in_other_threads():
    with jax.enable_x64(True):
        assert_near(jaxvr.estimate(KEY, lambda x: (x - 1e9) ** 2, stats.logistic(1e9), 300_000), np.pi**2 / 3)


REFUSED = {
    "not monotone": lambda: nd.FoldedDistribution(nd.Normal(1.0)),
    "transforms a discrete": lambda: nd.TransformedDistribution(nd.DiscreteUniform(1, 6), SHIFTED.transforms),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_inverted_is_refused(message):
    with pytest.raises(TypeError, match=message):
        as_distribution(REFUSED[message]())


def test_a_numpyro_family_has_the_cdf_of_its_counterpart():
    np.testing.assert_allclose(
        as_distribution(nd.Gumbel(1.0, 2.0)).cdf(0.5), stats.gumbel_r(1, 2).cdf(0.5), 1e-6
    )
