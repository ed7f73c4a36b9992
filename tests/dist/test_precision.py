"""Far tails and extreme parameters in float32: the right value, or a sign that it is out of reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import stats

from jaxvr import dist
from jaxvr.dist.foreign import as_distribution
from jaxvr.tracing.complements import with_exact_complements

pytestmark = pytest.mark.every_jax

numpyro = pytest.importorskip("numpyro.distributions")
Z = np.array([-7, -5.2, -1, 0.3, 5.2, 7], np.float32)
BULK = stats.norm.ppf((np.arange(4096) + 0.5) / 4096)


def quantiles(truth, z):
    return np.where(z > 0, truth.isf(stats.norm.sf(z)), truth.ppf(stats.norm.cdf(z)))


def test_from_normal_keeps_both_tails_and_nan():
    np.testing.assert_allclose(dist.Gumbel().from_normal(Z), quantiles(stats.gumbel_r, Z), rtol=1e-5)
    assert np.isnan(dist.Gumbel().from_normal(np.nan))
    assert np.isnan(jax.jit(lambda scale: dist.Normal(0, scale).from_normal(1))(-1.0))


@pytest.mark.parametrize(
    ("make", "truth"),
    [
        (lambda: numpyro.Normal(1, 2), stats.norm(1, 2)),
        (lambda: numpyro.Exponential(2.0), stats.expon(0, 0.5)),
        (lambda: numpyro.Cauchy(), stats.cauchy),
        (lambda: numpyro.Logistic(1.0, 2.0), stats.logistic(1, 2)),
        (lambda: numpyro.HalfNormal(2.0), stats.halfnorm(0, 2)),
        (lambda: numpyro.HalfCauchy(2.0), stats.halfcauchy(0, 2)),
        (lambda: numpyro.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
        (lambda: numpyro.Pareto(1.0, 5.0), stats.pareto(5)),
        (lambda: numpyro.InverseGamma(3.0, 2.0), stats.invgamma(3, 0, 2)),
        (lambda: numpyro.TruncatedNormal(low=1.0), stats.truncnorm(1, np.inf)),
    ],
)
@pytest.mark.slow
def test_numpyro_keeps_both_tails(make, truth):
    d = as_distribution(make())
    np.testing.assert_allclose(d.from_normal(Z), quantiles(truth, Z.astype(float)), rtol=3e-4)
    assert not np.any(d._is_coarse())


@pytest.mark.parametrize(
    "f",
    [
        lambda z: dist.Gumbel().icdf(ndtr(z[0])),
        lambda z: dist.Gumbel().icdf(jax.scipy.stats.norm.cdf(z)[0]),
        jax.jit(lambda z: jax.lax.map(lambda z: dist.Gumbel().icdf(ndtr(z)), z)[0]),
    ],
)
@pytest.mark.slow
def test_icdf_of_ndtr_keeps_the_upper_tail_in_a_model(f):
    closed = with_exact_complements(jax.make_jaxpr(f)(np.zeros(2, np.float32)))
    exact = lambda z: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, jnp.full(2, z))[0]
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(exact)))(Z)
    truth = quantiles(stats.gumbel_r, Z.astype(float))
    np.testing.assert_allclose(x, truth, rtol=1e-5)
    np.testing.assert_allclose(slope, stats.norm.pdf(Z) / stats.gumbel_r.pdf(truth), rtol=1e-4)


class Logistic:
    def icdf(self, u):
        return jnp.log(u) - jnp.log1p(-u)

    def log_prob(self, x):
        return -x - 2 * jnp.logaddexp(0, -x)


def is_sensitive(d, f, shift=0.0):
    """Whether the nudge moves the mean by more than rounding, and a quarter of a standard error."""
    x, weights = d.from_normal(BULK + shift), np.exp(-shift * BULK - shift**2 / 2)
    before, after = (weights * f(np.asarray(x, float)) for x in (x, jax.jit(type(d)._nudged)(d, x)))
    noise = max(before.std() / len(BULK) ** 0.5 / 4, 5e-7 * abs(before.mean()))
    return bool(np.any(d._is_coarse())) and abs(np.mean(after - before)) > noise


@pytest.mark.parametrize(
    ("d", "spoilt", "sound"),
    [
        (dist.Gamma(0.01), np.log, lambda x: x),
        (dist.Beta(1, 0.1), lambda x: np.log1p(-x), lambda x: 1 - x),
        (dist.Beta(0.01, 1), np.log, np.sqrt),
        (dist.Weibull(0.02), np.log, np.tanh),
        (dist.LogNormal(0, 60), lambda x: np.log(x) ** 2, lambda x: x > 1),
        (dist.Normal(1e8, 1), lambda x: (x - 1e8) ** 2, lambda x: x),
        (dist.Poisson(1e16), lambda x: (x - 1e16) ** 2 / 1e16, lambda x: x),
    ],
)
@pytest.mark.slow
def test_a_nudge_moves_only_the_models_that_rounding_spoils(d, spoilt, sound):
    assert is_sensitive(d, spoilt) and not is_sensitive(d, sound)


def test_a_nudge_finds_the_upper_tail_of_a_users_distribution():
    d = as_distribution(Logistic())
    assert is_sensitive(d, lambda x: x > 15.5, shift=5) and not is_sensitive(d, lambda x: x > 7, shift=3)
    assert not is_sensitive(d, np.square)


def test_ordinary_parameters_need_no_check():
    ordinary = [dist.Normal(100, 1), dist.Gamma(0.5), dist.Beta(2, 3), dist.Poisson(1e6), dist.Binomial(9, 1)]
    assert not any(d._is_coarse() for d in ordinary)


def check_moments(d, mean, variance):
    z = (np.asarray(d.from_normal(BULK), float) - mean) / variance**0.5
    assert abs(z.mean()) < 1e-3 and z.var() == pytest.approx(1, abs=2e-3)


@pytest.mark.slow
def test_counts_past_the_last_whole_number_round_to_the_nearest():
    check_moments(dist.Poisson(2.0**30), 2.0**30, 2.0**30)
    check_moments(dist.Binomial(2.0**30, 0.25), 2.0**28, 0.75 * 2.0**28)


def test_a_huge_count_in_float64(float64):
    check_moments(dist.Poisson(1e16), 1e16, 1e16)
    z = np.array([-3, 0, 0.001, 3])
    for d in (dist.Poisson(1e16), dist.Gamma(1e16)):
        np.testing.assert_allclose(d.cdf(1e16 + 1e8 * z), stats.norm.cdf(z), rtol=1e-6)
