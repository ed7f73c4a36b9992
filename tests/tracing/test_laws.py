"""Under `Key()`, every function of `jax.random` keeps its law, in the bulk and in the tails."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.scipy.special import logit, ndtri
from scipy import stats

import jaxvr
from jaxvr import Key, dist
from jaxvr.engine.intake import models_of
from jaxvr.inputs import as_space
from jaxvr.tracing.addresses import children
from tests.reference import KEY, assert_near, keys

pytestmark = pytest.mark.every_jax

DRAWS = 2**14
LOGITS = np.log([0.2, 0.5, 0.3], dtype=np.float32)


def from_ends(key):
    return lax.scan(lambda _, u: (None, -jnp.log(1 - u)), None, random.uniform(key, (2,)))[1][1]


# Each is a monotone function of one uniform or normal.
BY_INVERSION = {
    "cauchy": (random.cauchy, stats.cauchy),
    "exponential": (random.exponential, stats.expon),
    "gumbel": (random.gumbel, stats.gumbel_r),
    "laplace": (random.laplace, stats.laplace),
    "logistic": (random.logistic, stats.logistic),
    "lognormal": (random.lognormal, stats.lognorm(1)),
    "normal": (random.normal, stats.norm),
    "pareto": (lambda k: random.pareto(k, 3.0), stats.pareto(3)),
    "rayleigh": (lambda k: random.rayleigh(k, 2.0), stats.rayleigh(0, 2)),
    "triangular": (lambda k: random.triangular(k, 0.0, 1.0, 4.0), stats.triang(0.25, 0, 4)),
    "truncated_normal": (lambda k: random.truncated_normal(k, 1.0, np.inf), stats.truncnorm(1, np.inf)),
    "uniform": (lambda k: random.uniform(k, minval=-2.0, maxval=0.0), stats.uniform(-2, 2)),
    "weibull_min": (lambda k: random.weibull_min(k, 2.0, 1.5), stats.weibull_min(1.5, 0, 2)),
    "by ndtri": (lambda k: ndtri(random.uniform(k)), stats.norm),
    "by logit": (lambda k: logit(random.uniform(k)), stats.logistic),
    "by a power": (lambda k: (1 - random.uniform(k)) ** -0.5, stats.pareto(2)),
    "by icdf": (lambda k: dist.Gumbel().icdf(random.uniform(k)), stats.gumbel_r),
    "in a loop": (from_ends, stats.expon),
}
FROM_UNIFORMS = {name: draw for name, (draw, _) in BY_INVERSION.items()} | {
    "bernoulli": lambda k: random.bernoulli(k, 0.3),
    "bernoulli, high": lambda k: random.bernoulli(k, 0.3, mode="high"),
    "categorical": lambda k: random.categorical(k, LOGITS),
    "categorical, high": lambda k: random.categorical(k, LOGITS, mode="high"),
    "categorical, no replacement": lambda k: random.categorical(k, LOGITS, shape=(2,), replace=False)[1],
    "choice, weighted": lambda k: random.choice(k, 3, p=np.exp(LOGITS)),
    "choice, no replacement": lambda k: random.choice(k, 3, (2,), False, np.exp(LOGITS))[1],
    "complex normal": lambda k: abs(random.normal(k, dtype=np.complex64)),
    "double_sided_maxwell": lambda k: random.double_sided_maxwell(k, 1.0, 2.0),
    "geometric": lambda k: random.geometric(k, 0.2),
    "gumbel, high": lambda k: random.gumbel(k, mode="high"),
    "maxwell": random.maxwell,
    "multivariate_normal": lambda k: random.multivariate_normal(k, jnp.ones(2), jnp.eye(2) + 1).prod(),
    "orthogonal": lambda k: random.orthogonal(k, 2)[0, 1],
    "rademacher": random.rademacher,
    "wald": lambda k: random.wald(k, 2.0),
}
FROM_GAMMAS = {
    "ball": (lambda k: random.ball(k, 2)[0], stats.semicircular),
    "beta": (lambda k: random.beta(k, 0.5, 2.0), stats.beta(0.5, 2)),
    "chisquare": (lambda k: random.chisquare(k, 3.0), stats.chi2(3)),
    "dirichlet": (lambda k: random.dirichlet(k, jnp.ones(3))[0], stats.beta(1, 2)),
    "t": (lambda k: random.t(k, 4.0), stats.t(4)),
}
OTHERS = {
    "binomial": lambda k: random.binomial(k, jnp.array([9.0, 200.0]), 0.3).prod(),
    "bits": random.bits,
    "choice": lambda k: random.choice(k, 5),
    "half precision": lambda k: random.normal(k, dtype=jnp.bfloat16),
    "multinomial": lambda k: random.multinomial(k, 9.0, np.exp(LOGITS))[1],
    "permutation": lambda k: random.permutation(k, 5)[0],
    "poisson": lambda k: random.poisson(k, jnp.array([3.0, 30.0])).prod(),
    "randint": lambda k: random.randint(k, (), 0, 7),
}
if jax.__version_info__ >= (0, 10, 2):
    OTHERS["gumbel, highest"] = lambda k: random.gumbel(k, mode="highest")


@contextlib.contextmanager
def newer_uniform():
    if "jax_legacy_random_uniform" not in jax.config.values:
        pytest.skip("it came with jax 0.12")
    before = jax.config.jax_legacy_random_uniform
    jax.config.update("jax_legacy_random_uniform", False)
    try:
        yield
    finally:
        jax.config.update("jax_legacy_random_uniform", before)


SETTINGS = {
    "default": contextlib.nullcontext,
    "not partitionable": lambda: jax.threefry_partitionable(False),
    "newer uniform": newer_uniform,
}


def together(draws):
    def simulate(key):
        pairs = zip(draws, random.split(key, len(draws)), strict=True)
        return jnp.stack([draw(own).astype(float) for draw, own in pairs])

    return simulate


def of_normals(simulate):
    """The rewritten simulator, for rows of normals; their length; and how many are draws taken over."""
    space, (model,) = models_of({"f": simulate}, as_space(Key()), (), 0, False, None)
    return jax.jit(jax.vmap(lambda z: model(z, True))), space.dim, int(space.taken)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draws", "setting"),
    [
        (FROM_UNIFORMS, "default"),
        (FROM_UNIFORMS, "newer uniform"),
        (dict(list(FROM_UNIFORMS.items())[1::6]), "not partitionable"),  # where no draw is replaced
        (OTHERS, "default"),
    ],
    ids=["default", "newer uniform", "not partitionable", "others"],
)
def test_the_bulk_is_that_of_plain_jax(draws, setting):
    simulate = together(draws.values())
    with SETTINGS[setting]():
        rewritten, dim, taken = of_normals(simulate)
        ours = np.asarray(rewritten(np.random.default_rng(0).normal(size=(DRAWS, dim))))
        plain = np.asarray(jax.jit(jax.vmap(simulate))(keys(DRAWS)))
    assert taken == 0 if setting == "not partitionable" else taken > len(draws)
    chances = stats.ks_2samp(ours, plain, method="asymp").pvalue
    assert [name for name, chance in zip(draws, chances, strict=True) if not chance > 1e-5] == []


@pytest.mark.slow
def test_what_jax_builds_from_gammas_keeps_its_law():
    rewritten, dim, taken = of_normals(together([draw for draw, _ in FROM_GAMMAS.values()]))
    ours = np.asarray(rewritten(np.random.default_rng(0).normal(size=(DRAWS, dim))))
    assert taken >= 11
    for column, (name, (_, law)) in zip(ours.T, FROM_GAMMAS.items(), strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 1e-5, name


@pytest.mark.parametrize("setting", ["default", "newer uniform"])
@pytest.mark.parametrize("has_table", [False, True])
@pytest.mark.slow
def test_both_tails_are_those_of_the_distribution(setting, has_table):
    draws = [draw for draw, _ in BY_INVERSION.values()] + [random.bits] * has_table
    with SETTINGS[setting]():
        rewritten, dim, _ = of_normals(together(draws))
        z = np.array([3.0, 5.0, 5.5, 7.0, 9.0])
        ends = np.sort([rewritten(np.outer(sign * z, np.ones(dim))) for sign in (-1, 1)], axis=0)
    for place, (name, (_, law)) in enumerate(BY_INVERSION.items()):
        truth = [law.ppf(stats.norm.sf(z)), law.isf(stats.norm.sf(z))]
        if name == "truncated_normal":  # SciPy's own upper tail loses digits
            truth[1] = stats.norm.isf(stats.norm.sf(z) * stats.norm.sf(1))
        np.testing.assert_allclose(ends[..., place], truth, rtol=1e-4, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("setting", ["default", "newer uniform"])
def test_a_uniform_that_another_refines_lies_on_its_grid(setting):
    """For u < p, with p in the first cell, the first uniform must be 0 and the second below p / cell."""
    with SETTINGS[setting]():
        cell = 2.0**-23 if setting == "default" else 2.0**-24
        rewritten, *_ = of_normals(lambda k: random.bernoulli(k, np.float32(0.4 * cell), mode="high"))
        u = [[0.01 * cell, 0.39], [0.99 * cell, 0.39], [0.01 * cell, 0.41], [1.01 * cell, 0.01]]
        assert rewritten(stats.norm.ppf(u)).ravel().tolist() == [1, 1, 0, 0]


@pytest.mark.slow
def test_a_uniform_is_below_a_float_as_often_as_in_jax():
    cell = 2.0**-23
    rewritten, *_ = of_normals(lambda k: random.bernoulli(k, 1 - cell))
    assert rewritten(stats.norm.isf([[0.99 * cell], [1.01 * cell]])).ravel().tolist() == [0, 1]


def test_a_gamma_draw_has_both_tails_at_any_shape():
    a = np.array([1e-6, 1e-3, 0.3, 1.0, 7.5, 1e3, 1e5, 1e6, 1e12], np.float32)
    rewritten, dim, taken = of_normals(lambda k: random.loggamma(k, np.pad(a, (0, 1))))
    assert dim == taken == len(a) + 1
    z, a = np.array([-9.0, -5.5, -1.0, 0.0, 0.5, 3.0, 5.5, 9.0])[:, None], a.astype(float)
    found, tail = np.asarray(rewritten(z * np.ones(dim))), stats.norm.sf(abs(z))
    truth = np.where(z > 0, stats.loggamma.isf(tail, a), stats.loggamma.ppf(tail, a))
    assert (found[:, -1] == -np.inf).all()
    # Far below the mean, log x is log p / a, so an error of a few ε in log p grows by 1 / a.
    np.testing.assert_array_less(abs(found[:, :-1] - truth), 2e-6 * (1 + abs(truth)) + 1e-6 / a)


@pytest.mark.slow
def test_a_gamma_draw_is_differentiable_in_its_shape():
    def draw(a, z):
        return models_of({"f": random.gamma}, as_space(Key()), (a,), 0, True, None)[1][0](z[None])[0]

    a, z = np.array([0.05, 0.7, 30.0, 1e6]), np.array([1.0, -3.0, 6.0, 2.0])
    at = lambda a: stats.gamma.isf(stats.norm.sf(z), a)
    slopes = jax.jit(jax.vmap(jax.grad(draw)))(a, z)
    np.testing.assert_allclose(slopes, (at(a * 1.0001) - at(a * 0.9999)) / (0.0002 * a), rtol=1e-3)


@pytest.mark.slow
def test_slopes_pass_through_the_tails():
    rewritten, *_ = of_normals(lambda k: random.exponential(k))
    z = np.array([-7.0, 0.0, 1.0, 7.0])
    slopes = jax.grad(lambda z: rewritten(z[:, None]).sum())(z)
    np.testing.assert_allclose(slopes, stats.norm.pdf(z) / stats.norm.sf(z), rtol=1e-4)
    shifted = lambda c: jaxvr.estimate(KEY, lambda k, c: random.uniform(k) - c, Key(), 64, args=(c,)).value
    assert jax.grad(shifted)(1.0) == pytest.approx(-1)


@pytest.mark.slow
def test_rare_events_of_jax_random():
    high = lambda k: 1.0 * random.bernoulli(k, 5e-8, mode="high")
    assert_near(jaxvr.probability(KEY, high, Key(), threshold=0.5), 5e-8)
    assert_near(jaxvr.tail_risk(KEY, random.exponential, Key(), 1 - 1e-8).value_at_risk, np.log(1e8))


def test_a_simulator_that_turns_partitionable_keys_off_by_itself():
    def simulate(key):
        with jax.threefry_partitionable(False):  # then these two are independent
            return random.normal(key, (2,))[1] * random.normal(key, (4,))[1]

    assert_near(jaxvr.estimate(KEY, simulate, Key(), 4096), 0)


@pytest.mark.slow
def test_a_split_and_a_fold_share_their_address_and_no_others_do():
    same = lambda k: random.normal(random.split(k, 3)[2]) * random.normal(random.fold_in(k, 2))
    assert_near(jaxvr.estimate(KEY, same, Key(), 4096), 1)
    words, seen = np.ones((1, 2), np.uint32), []
    for _ in range(3):
        seen.append(words := children(words[:, None], np.arange(64, dtype=np.uint32)).reshape(-1, 2))
    assert len(np.unique(np.concatenate(seen), axis=0)) == 64 + 64**2 + 64**3
