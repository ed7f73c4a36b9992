"""One contract for every family: SciPy's values in both tails, and right derivatives."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxvr import dist

INF = np.inf
SIZES = [0.02, 0.3, 1, 2.5, 19, 300, 1e4]
PLACES = [(0, 1), (-3, 0.01), (2, 50)]

# The family, SciPy's version of it, and rows of parameters. The first row is an ordinary one.
CONTINUOUS = {
    dist.Normal: (stats.norm, PLACES),
    dist.Laplace: (stats.laplace, PLACES),
    dist.Cauchy: (stats.cauchy, PLACES),
    dist.Gumbel: (stats.gumbel_r, PLACES),
    dist.Uniform: (lambda low, high: stats.uniform(low, high - low), [(-2, 5), (0, 1)]),
    dist.Exponential: (lambda rate: stats.expon(0, 1 / rate), [(2,), (1e-3,), (1e4,)]),
    dist.LogNormal: (lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)), [(1, 0.5), (-5, 3)]),
    dist.Weibull: (lambda c, scale: stats.weibull_min(c, 0, scale), [(1.5, 2), (0.2, 1), (1, 3), (40, 9)]),
    dist.Gamma: (
        lambda a, rate: stats.gamma(a, 0, 1 / rate),
        [(3, 2), (1e-3, 1), (1e5, 64), *[(a, 1) for a in SIZES]],
    ),
    dist.Beta: (stats.beta, [(2, 3), (1e6, 1e6), (0.5, 1e6), *itertools.product(SIZES, SIZES)]),
    dist.StudentT: (stats.t, [(4, 1, 2), (1e8, 0, 1), *[(df, 0, 1) for df in SIZES[1:]]]),
    dist.TruncatedNormal: (
        lambda low, high, loc, scale: stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale),
        [(0, 7, 1, 2), (5.5, 1e6, 0, 1), (-INF, -30, 0, 1), (-INF, INF, 0, 1), (1, 2, 0, 1e3), (9, 10, 0, 1)],
    ),
}
DISCRETE = {
    dist.Bernoulli: (stats.bernoulli, [(0.35,), (0,), (1,), (2e-9,)]),
    dist.Poisson: (stats.poisson, [(3,), (0,), (1e-10,), (1e6,), *[(rate,) for rate in SIZES]]),
    dist.Binomial: (stats.binom, [(9, 0.35), *itertools.product([0, 1, 100, 1e5], [0, 1e-6, 0.5, 0.999, 1])]),
}
FAMILIES = CONTINUOUS | DISCRETE
TAILS = np.tile([1e-37, 1e-20, 1e-12, 1e-7, 1e-4, 3e-3, 0.02, 0.1, 0.25, 0.4, 0.49, 0.5], 2)
UPPER = np.arange(len(TAILS)) >= len(TAILS) // 2


def name_of(family):
    return family.__name__


def rounded(values, dtype):
    return np.asarray(values, dtype).astype(float)


@jax.jit
def evaluate(d, p, upper):
    x = d._from_tail(p, upper)
    return x, d.cdf(x), d.log_prob(x)


@pytest.mark.parametrize("family", FAMILIES, ids=name_of)
@pytest.mark.slow
def test_both_tails_match_scipy_in_float32(family):
    check_tails(family, "float32")


@pytest.mark.parametrize("family", FAMILIES, ids=name_of)
@pytest.mark.slow
def test_both_tails_match_scipy_in_float64(family, float64):
    check_tails(family, "float64")


def check_tails(family, precision):
    scipy_family, rows = FAMILIES[family]
    columns, p, info = rounded(rows, precision).T[..., None], rounded(TAILS, precision), np.finfo(precision)
    x, cdf, log_prob = evaluate(family(*columns), p, UPPER)
    assert x.dtype == cdf.dtype == log_prob.dtype == precision
    x, truth, rtol = np.asarray(x, float), scipy_family(*columns), 1e-3 if precision == "float32" else 1e-8
    assert np.isfinite(x).all() and np.isfinite(log_prob).all()

    # Judged by probability, not by SciPy's quantile, which fails first: the tail at p lies within rounding
    # of x, or for a count, between x − 1 and x.
    if family in DISCRETE:
        before, after = x - 1, x
    else:
        offset = {dist.Uniform: 5, dist.TruncatedNormal: columns[-1]}.get(family, 0)
        reach = 16 * info.eps * (abs(x) + offset) + info.tiny * 2
        before, after = x - reach, np.where(x > info.max / 100, INF, x + reach)
        before = np.where(x < info.min / 100, -INF, before)
    with np.errstate(all="ignore"):
        least = np.where(UPPER, truth.sf(after), truth.cdf(before))
        most = np.where(UPPER, truth.sf(before), truth.cdf(after))
        assert ((least <= p * (1 + rtol)) & (p * (1 - rtol) <= most)).all()
        assert (truth.cdf(before) * (1 - rtol) - info.tiny <= cdf).all()
        assert (cdf <= truth.cdf(after) * (1 + rtol) + info.tiny).all()
        density = truth.logpmf(x) if family in DISCRETE else truth.logpdf(x)
    np.testing.assert_allclose(log_prob, density, rtol=rtol / 10, atol=rtol)


@pytest.mark.parametrize("family", CONTINUOUS, ids=name_of)
@pytest.mark.slow
def test_derivatives_of_the_quantile_match_differences_of_scipy(family, float64):
    scipy_family, rows = FAMILIES[family]
    theta, u = np.array(rows[0], float), np.array([1e-4, 0.3, 0.5, 0.9999])

    def gradient(theta):
        slopes = jax.jacrev(lambda theta: family(*theta)._from_tail(np.minimum(u, 1 - u), u > 0.5))(theta)
        return slopes, slopes

    second, first = jax.jit(jax.jacfwd(gradient, has_aux=True))(theta)
    steps = 1e-3 * np.eye(len(theta))
    difference = lambda g: lambda at: np.stack([(g(at + h) - g(at - h)) / 2e-3 for h in steps], axis=-1)
    slopes = difference(lambda at: scipy_family(*at).ppf(u))
    np.testing.assert_allclose(first, slopes(theta), rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(second, difference(slopes)(theta), rtol=1e-3, atol=1e-5)


def test_beta_cdf_has_derivatives_in_whole_parameters():
    a, b, x, h = np.array([1.0, 2, 30]), np.array([1.0, 3, 2]), np.array([0.3, 0.7, 0.9]), 1e-5
    slopes = jax.jit(jax.grad(lambda d: d.cdf(x).sum()))(dist.Beta(a, b))
    cdf = stats.beta.cdf
    np.testing.assert_allclose(slopes.a, (cdf(x, a + h, b) - cdf(x, a - h, b)) / (2 * h), rtol=2e-4)
    np.testing.assert_allclose(slopes.b, (cdf(x, a, b + h) - cdf(x, a, b - h)) / (2 * h), rtol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", CONTINUOUS, ids=name_of)
def test_float32_gradients_of_draws_match_float64_at_extreme_parameters(family, float64):
    rows, z = rounded(FAMILIES[family][1], "float32"), np.array([-4, -1, 0, 0.1, 2, 4])
    slopes = jax.grad(lambda theta, z: family(*theta)._from_normal(z))
    slopes = jax.jit(jax.vmap(jax.vmap(slopes, (None, 0)), (0, None)))
    double = np.asarray(slopes(rows, z))
    jax.config.update("jax_enable_x64", False)
    single = np.asarray(slopes(rows, z))
    assert np.isfinite(single).all()
    assert (abs(single - double) <= 5e-3 * abs(double).max(axis=1, keepdims=True) + 1e-6).all()


@pytest.mark.parametrize("family", FAMILIES, ids=name_of)
@pytest.mark.slow
def test_gradients_stay_finite_outside_the_support_and_at_extreme_parameters(family):
    columns = np.array(FAMILIES[family][1], float).T[..., None]
    x = np.array([-INF, -7.5, -1, 0, 0.5, 1, 2, 12, INF])

    def total(d):
        log_prob = d.log_prob(x)
        return jnp.where(jnp.isfinite(log_prob), log_prob, 0).sum(), log_prob

    gradient, log_prob = jax.jit(jax.grad(total, has_aux=True))(family(*columns))
    assert not np.isnan(log_prob).any()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    low, high = FAMILIES[family][0](*columns).support()
    outside = (x < low) | (x > high) | np.isinf(x)
    assert (log_prob[outside] == -INF).all()


@pytest.mark.parametrize("family", FAMILIES, ids=name_of)
def test_parameters_round_trip_through_the_real_line(family):
    d = family(*FAMILIES[family][1][0], shape=3)

    @jax.jit
    def move(d):
        free = d._unconstrained()
        return d._constrained(free), d._constrained(jax.tree.map(lambda value: value - 9, free))._is_valid()

    same, valid = move(d)
    assert type(same) is family and same.shape == (3,) and valid
    np.testing.assert_allclose(jax.tree.leaves(same), jax.tree.leaves(d), rtol=1e-6)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(-2, 5), st.floats(-2, 5), st.floats(-30, -0.31))
def test_beta_quantile_inverts_the_cdf_anywhere(log_a, log_b, log_p):
    shape = np.ones((len(CONTINUOUS[dist.Beta][1]), 1))  # that of the table above, which is already compiled
    a, b, p = (rounded(10.0**value, "float32") for value in (log_a, log_b, log_p))
    x = float(evaluate(dist.Beta(a * shape, b * shape), np.full_like(TAILS, p), UPPER)[0][0, 0])
    below, above = stats.beta.cdf([x * (1 - 1e-5) - 2e-38, x * (1 + 1e-5)], a, b)
    assert below * 0.999 <= p <= above * 1.001


@pytest.mark.slow
def test_a_huge_gamma_matches_quadrature_where_scipy_is_off(float64):
    a = 1e8
    x, density = a - 5e4, lambda t: np.exp((a - 1) * np.log1p(t / a) - t) / np.sqrt(2 * np.pi * a)
    assert dist.Gamma(a).cdf(x) == pytest.approx(integrate.quad(density, -15e4, -5e4, epsabs=0)[0], rel=1e-8)


@pytest.mark.slow
def test_a_far_truncated_normal_has_the_right_mean_in_float32():
    u = (np.arange(100_000) + 0.5) / 100_000
    assert np.mean(dist.TruncatedNormal(5.5, 1e6).icdf(u), dtype=float) == pytest.approx(5.6714, abs=5e-5)


@pytest.mark.slow
def test_a_count_breaks_ties_downward():
    np.testing.assert_array_equal(
        dist.Binomial(3, 0.5).icdf([0, 0.125, 0.5, 0.501, 0.875, 1]), [0, 0, 1, 2, 2, 3]
    )
