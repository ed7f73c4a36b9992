import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxvr
from jaxvr import dist
from jaxvr.dist import GaussianCopula, LogNormal, MultivariateNormal, StudentTCopula
from tests.reference import KEY, assert_near, compilations

COV = np.array([[4.0, -1.2], [-1.2, 1.0]])
HALF_WIDTH = 0.5 * 3**0.5
CALREL = {
    "moment": LogNormal.from_moments(500, 100),
    "load": LogNormal.from_moments(2000, 400),
    "strength": dist.Uniform(5 - HALF_WIDTH, 5 + HALF_WIDTH),
}
PEARSON = np.array([[1, 0.3, 0.2], [0.3, 1, 0.2], [0.2, 0.2, 1]])


@pytest.mark.parametrize("source", [MultivariateNormal, stats.multivariate_normal, nd.MultivariateNormal])
def test_a_multivariate_normal_has_its_moments(source):
    inputs = source(np.array([1.0, 2.0]), COV)
    result = jaxvr.estimate(KEY, lambda x: jnp.outer(x, x), inputs, 4096, sampler=jaxvr.Sobol())
    assert_near(result, COV + np.outer([1, 2], [1, 2]))


@pytest.mark.slow
def test_densities_agree_with_scipy_far_into_both_tails():
    x, correlation = np.array([[17.0, -5.0], [0.5, 2.5], [-12.0, 9.0]]), [[1, -0.6], [-0.6, 1]]
    normal, student = stats.multivariate_normal([1, 2], COV), stats.multivariate_t([1, 2], COV, df=4)
    for own, truth in (
        (MultivariateNormal([1, 2], COV), normal),
        (GaussianCopula(dist.Normal([1, 2], [2, 1]), correlation, kind="normal"), normal),
        (StudentTCopula(dist.StudentT(4, [1, 2], [2, 1]), correlation, 4, kind="normal"), student),
    ):
        np.testing.assert_allclose(own.log_prob(x), truth.logpdf(x), rtol=1e-4)


@pytest.mark.slow
def test_calrel_whatever_the_order_of_keys_and_labels():
    names, copula = list(CALREL), GaussianCopula(CALREL, PEARSON, kind="pearson")
    np.testing.assert_allclose(copula.correlation[0, 1:], [0.304140, 0.206717], atol=1e-6)
    labelled = pd.DataFrame(PEARSON, names, names).iloc[[2, 0, 1], [1, 2, 0]]
    np.testing.assert_array_equal(
        GaussianCopula(CALREL, labelled, kind="pearson").correlation, copula.correlation
    )
    score = lambda x: x["load"] / (1000 * x["strength"]) + (x["moment"] / (200 * x["strength"])) ** 2
    result = jaxvr.probability(KEY, score, copula, threshold=1.0)
    assert_near(result, 0.034394, 1e-6)
    assert set(result.failure_points) == set(CALREL)


def test_rows_follow_the_order_in_which_a_dict_was_written():
    marginals = {"z": dist.Normal(), "b": dist.Normal(shape=2), "a": dist.Normal()}
    correlation = np.eye(4) + 0.7 * (np.eye(4, k=1) + np.eye(4, k=-1)) * np.outer(*[[1, 1, 0, 0]] * 2)
    copula = GaussianCopula(marginals, correlation, kind="normal")
    assert_near(jaxvr.estimate(KEY, lambda x: x["z"] * x["b"], copula, 4096), np.array([0.7, 0]))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.1, 1.5), st.floats(0.1, 1.5), st.floats(-0.9, 0.9))
def test_nataf_inverts_the_lognormal_formula(a, b, r):
    pearson = np.expm1(r * a * b) / np.sqrt(np.expm1(a * a) * np.expm1(b * b))
    found = GaussianCopula([LogNormal(0, a), LogNormal(1, b)], pearson, kind="pearson").correlation
    assert found[0, 1] == pytest.approx(r, abs=2e-5)


@pytest.mark.parametrize("df", [None, 3.0])
@pytest.mark.parametrize("kind", ["pearson", "spearman", "kendall"])
@pytest.mark.slow
def test_draws_have_the_correlation_of_the_kind_given(kind, df):
    marginals = [dist.Gumbel(), dist.Exponential()]
    copula = (
        StudentTCopula(marginals, 0.6, df, kind=kind) if df else GaussianCopula(marginals, 0.6, kind=kind)
    )
    measure = {"pearson": stats.pearsonr, "spearman": stats.spearmanr, "kendall": stats.kendalltau}[kind]
    found = [measure(x, y).statistic for x, y in zip(*np.array(copula.sample(KEY, (30, 4000))), strict=True)]
    assert abs(np.mean(found) - 0.6) < 4.5 * stats.sem(found)


@pytest.mark.slow
def test_a_t_copula_keeps_both_tails_of_a_marginal():
    copula = StudentTCopula([dist.Gumbel(), dist.Gumbel()], 0.5, 12, kind="normal")
    beyond = lambda x: jnp.maximum(x[1] - 21, 7 * (-3 - x[1]))
    assert_near(jaxvr.probability(KEY, beyond, copula), stats.gumbel_r.sf(21) + stats.gumbel_r.cdf(-3))


@pytest.mark.slow
def test_parameters_are_differentiable():
    def inputs(rho, std):
        return GaussianCopula([LogNormal.from_moments(1.0, std), dist.Normal()], rho, kind="pearson")

    product = lambda x, *_: x[0] * x[1]  # of mean rho · std
    result = jaxvr.sensitivities(KEY, product, inputs, 2**13, args=(0.4, 0.5), sampler=jaxvr.Sobol())
    assert_near(result.gradient, (0.5, 0.4), 1e-4)
    run = lambda c: jaxvr.estimate(KEY, product, MultivariateNormal(0.0, jnp.array([[1, c], [c, 1]])), 2**14)
    assert jax.grad(lambda c: run(c).value)(0.3) == pytest.approx(1, abs=0.06)
    assert jax.jit(run)(1.5).status & jaxvr.Status.BAD_PARAMETER


PAIR, TRIPLE = [LogNormal(), LogNormal()], [LogNormal()] * 3
REFUSED = {
    r"correlation\[0, 1\] is 0.2 and": lambda: GaussianCopula(PAIR, [[1, 0.2], [0.3, 1]], kind="normal"),
    "eigenvalue -0.2": lambda: GaussianCopula(TRIPLE, -0.6, kind="normal"),
    "between -0.3679 and 1": lambda: GaussianCopula(PAIR, -0.5, kind="pearson"),
    "copula's own matrix": lambda: GaussianCopula(TRIPLE, -0.3, kind="pearson"),
    "1 on its diagonal": lambda: GaussianCopula(PAIR, COV, kind="normal"),
    "infinite variance": lambda: GaussianCopula([dist.StudentT(2), dist.Normal()], 0.1, kind="pearson"),
    "must be 2×2": lambda: GaussianCopula(PAIR, np.eye(3), kind="normal"),
    "has the labels": lambda: GaussianCopula(CALREL, pd.DataFrame(PEARSON, columns=[*"abc"]), kind="normal"),
    "kind must be": lambda: GaussianCopula(PAIR, 0.1, kind="linear"),
    "df must be positive": lambda: StudentTCopula(PAIR, 0.1, 0, kind="normal"),
    r"cov\[1, 1\] is -1": lambda: MultivariateNormal(0, [[1, 0], [0, -1]]),
    "eigenvalue -1": lambda: MultivariateNormal(0, [[1, 2], [2, 1]]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_an_impossible_matrix_is_refused_with_its_fault(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize("kind", ["pearson", "spearman"])  # for two values they are the same
@pytest.mark.parametrize(("p", "wanted"), [(0.05, 0.9), (0.05, 0.5), (0.3, 0.99), (0.5, -0.95), (1e-4, 0.2)])
def test_two_coins_have_the_correlation_given(p, wanted, kind):
    r = GaussianCopula([dist.Bernoulli(p)] * 2, wanted, kind=kind).correlation[0, 1]
    differ = 4 * special.owens_t(stats.norm.ppf(p), np.sqrt((1 - r) / (1 + r)))
    assert differ == pytest.approx(2 * p * (1 - p) * (1 - wanted), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, 3.0])
def test_spearman_allows_for_ties_and_kendall_warns_of_them(df):
    marginals = [dist.Bernoulli(0.3), dist.Categorical([0.6, 0.3, 0.1]), dist.Exponential()]
    build = lambda kind: (
        StudentTCopula(marginals, 0.5, df, kind=kind) if df else GaussianCopula(marginals, 0.5, kind=kind)
    )
    draws = np.stack(build("spearman").sample(KEY, (30, 4000)), axis=-1)
    found = [stats.spearmanr(rows).statistic[np.triu_indices(3, 1)] for rows in draws]
    assert np.all(abs(np.mean(found, axis=0) - 0.5) < 4.5 * stats.sem(found))
    with pytest.warns(jaxvr.StatusWarning, match="ties on 58%"):
        build("kendall")


def test_many_marginals_of_one_family_share_a_program():
    sigmas = np.linspace(0.2, 0.6, 100)
    with compilations() as programs:
        found = GaussianCopula([LogNormal(0, sigma) for sigma in sigmas], 0.3, kind="pearson").correlation
    truth = np.log1p(0.3 * np.sqrt(np.outer(*[np.expm1(sigmas**2)] * 2))) / np.outer(sigmas, sigmas)
    np.testing.assert_allclose(found, np.where(np.eye(100), 1, truth), atol=1e-6)
    assert len(programs) <= 1


def test_a_multivariate_normal_gives_its_covariance_back_and_names_what_it_refuses():
    cov = np.array([[4.0, 1.0], [1.0, 2.0]])
    normal = dist.MultivariateNormal([0.0, 1.0], cov)
    np.testing.assert_allclose(normal.cov, cov, rtol=1e-6)
    with pytest.raises(ValueError, match="z must have a last axis of 2"):
        normal.from_normal(np.zeros(3))
    with pytest.raises(TypeError, match="no cdf or icdf for each entry"):
        normal.cdf(np.zeros(2))
