"""Generated models, on which tuning must not lose to plain Sobol points or to plain draws.

A family takes its parameters as arguments, so that it compiles once. A zero among them leaves an input idle.
"""

from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import special, stats

import jaxvr
from benchmarks.tuner_problems import MEANS, black_scholes
from tests.reference import KEY, assert_near, keys

pytestmark = pytest.mark.filterwarnings("ignore::jaxvr.StatusWarning")

DIM, CALLS, RUNS = 12, 2**16, 6
STEPS, FACTORS = 40, 3
tail = stats.norm.sf


def direction(rng):
    """A unit vector, over a random number of the inputs."""
    vector = rng.normal(size=DIM) * (rng.permutation(DIM) < rng.integers(1, DIM + 1))
    return vector / np.linalg.norm(vector)


def book(z, volatility, steps, strikes):
    prices = 100 * jnp.exp(jnp.cumsum(volatility * z / DIM**0.5 - volatility**2 / 2 / DIM))
    return jnp.maximum(prices[steps - 1] - strikes, 0)


def some_book(rng):
    volatility, steps = rng.uniform(0.1, 0.4), rng.integers(1, DIM + 1, 16)
    deviations = volatility * np.sqrt(steps / DIM)
    strikes = 100 * np.exp(deviations * rng.uniform(-2, 5, 16))
    return book, (volatility, steps, strikes), black_scholes(strikes, deviations)


def bulk_and_tails(z, ways, sizes, cuts):
    bulk, excess, jump = ways @ z
    return sizes @ jnp.stack([jnp.cos(bulk), jnp.maximum(excess - cuts[0], 0), jump > cuts[1]])


def some_bulk_and_tails(rng):
    ways, cuts = np.stack([direction(rng) for _ in range(3)]), rng.uniform(1, 4.5, 2)
    sizes = rng.choice([-1, 1], 3) * 10 ** rng.uniform(-1, 2, 3)
    means = [np.exp(-0.5), stats.norm.pdf(cuts[0]) - cuts[0] * tail(cuts[0]), tail(cuts[1])]
    return bulk_and_tails, (ways, sizes, cuts), sizes @ means


def genz(z, which, a, u):
    """Genz's (1984) oscillatory, product peak, Gaussian, continuous and discontinuous integrands."""
    x = ndtr(z)
    gaps, is_inside = a * abs(x - u), (x[:2] < u[:2]).all()
    values = [1 / (1 + gaps**2).prod(), jnp.exp(-(gaps**2).sum()), jnp.exp(-gaps.sum())]
    return jnp.stack([jnp.cos(6 * u[0] + a @ x), *values, is_inside * jnp.exp(a @ x / 4)])[which]


def some_genz(rng):
    which, u = rng.integers(5), rng.uniform(0.1, 0.9, DIM)
    a = np.maximum(abs(direction(rng)) * rng.uniform(1, 10), 1e-9)
    sides, ends = a * np.stack([u, 1 - u]), np.append(u[:2], np.ones(DIM - 2))
    truths = [
        np.cos(6 * u[0] + a.sum() / 2) * np.sinc(a / 2 / np.pi).prod(),
        (np.arctan(sides).sum(axis=0) / a).prod(),
        (special.erf(sides).sum(axis=0) * np.pi**0.5 / 2 / a).prod(),
        (-np.expm1(-sides).sum(axis=0) / a).prod(),
        (np.expm1(a * ends / 4) * 4 / a).prod(),
    ]
    return genz, (which, a, u), truths[which]


def profile(z, memory, loadings, strikes):
    """Calls at each date, on a mix of factors that each revert to 0."""
    levels = jax.lax.scan(lambda level, shocks: (memory * level + shocks,) * 2, jnp.zeros(FACTORS), z)[1]
    return jnp.maximum(levels @ loadings - strikes, 0)


def some_profile(rng):
    memory = rng.uniform(0.7, 1, FACTORS)
    loadings = rng.normal(size=FACTORS) * 10 ** rng.uniform(-1, 1, FACTORS)
    deviations = np.sqrt(np.cumsum(memory ** (2 * np.arange(STEPS)[:, None]), axis=0) @ loadings**2)
    distances = rng.uniform(-1, 2) + rng.uniform(0, 2) * np.linspace(-1, 1, STEPS)
    truth = deviations * (stats.norm.pdf(distances) - distances * tail(distances))
    return profile, (memory, loadings, distances * deviations), truth


def damage(z, sizes, weights):
    """The running total of many small, separate shocks, of which a rotation would lose the independence."""
    return jnp.cumsum((weights * jnp.exp(sizes * z)).sum(axis=1))


def some_damage(rng):
    sizes = rng.uniform(0.1, 0.8, FACTORS)
    weights = rng.lognormal(0, rng.uniform(0, 2), (STEPS, FACTORS))
    return damage, (sizes, weights), np.cumsum(weights @ np.exp(sizes**2 / 2))


def errors(estimator, f, inputs, args, truth, **options):
    """Each output's root mean square error: as reported, or as it was where that is clearly more."""
    results = [estimator(key, f, inputs, CALLS, args=args, **options) for key in keys(RUNS)]
    table = lambda field: np.array([attrgetter(field)(result) for result in results], float)
    misses, stderrs = abs(table("value") - truth), np.maximum(table("stderr"), 1e-6 * abs(truth))  # rounding
    if estimator is jaxvr.auto_estimate:  # the others have no probes. This file judges about 2,000 values
        is_near = misses < stats.t.isf(1e-6, table("diagnostics.dof")) * stderrs
        assert np.all(is_near | (table("output_status") != 0))
    return np.sqrt(np.mean(np.where(misses > 3 * stderrs, misses, stderrs) ** 2, axis=0))


def assert_never_worse(f, inputs, args, truth):
    tuned = errors(jaxvr.auto_estimate, f, inputs, args, truth)
    sobol = errors(jaxvr.estimate, f, inputs, args, truth, sampler=jaxvr.Sobol())
    plain = errors(jaxvr.estimate, f, inputs, args, truth)
    # An output that plain draws hardly meet has no steady error to compare with.
    is_met = plain < 0.1 * abs(truth)
    # Each error has about 15 degrees of freedom a run, and the allowance is three deviations of a ratio.
    allowance = np.exp(3 / np.sqrt(15 * RUNS))
    assert np.all((tuned <= allowance * 1.25 * plain)[is_met]), (tuned / plain, args)
    if is_met.any():
        for summary in (np.median, np.max):
            assert summary(tuned[is_met]) <= allowance * 1.5 * summary(sobol[is_met]), (tuned / sobol, args)


@pytest.mark.parametrize("generate", [some_book, some_bulk_and_tails, some_genz])
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_generated_models(generate, seed):
    f, args, truth = generate(np.random.default_rng(seed))
    assert_never_worse(f, DIM, args, truth)


@pytest.mark.parametrize("generate", [some_profile, some_damage])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
@pytest.mark.default_flags
def test_generated_models_of_real_size(generate, seed):
    f, args, truth = generate(np.random.default_rng(seed))
    assert_never_worse(f, (STEPS, FACTORS), args, truth)


@pytest.mark.parametrize("name", ["book", "offset 100", "survival"])
@pytest.mark.slow
def test_named_models(name):
    f, inputs, truth = MEANS[name]
    assert_never_worse(f, inputs, (), truth)


def changed(z, offset, scale, *args):
    return offset + scale * bulk_and_tails(z, *args)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_a_constant_a_sign_and_a_scale_change_only_rounding(seed, float64):
    rng = np.random.default_rng(seed)
    args, offset, scale = some_bulk_and_tails(rng)[1], rng.normal(0, 1e3), (-10) ** float(rng.integers(-6, 6))
    run = lambda *change: jaxvr.auto_estimate(KEY, changed, DIM, CALLS, args=(*change, *args))
    first, second = run(0.0, 1.0), run(offset * scale, scale)
    change, stderr = abs(second.value / scale - offset - first.value), second.stderr / abs(scale)
    if first.plan.proposal.means.any():  # a search amplifies rounding, until it fits another mixture
        assert change < (first.high - first.low) + (second.high - second.low) / abs(scale)
    else:
        assert change < 0.01 * first.stderr and abs(stderr / first.stderr - 1) < 0.01


@pytest.mark.parametrize(("name", "most"), [("offset 100", 2e-5), ("two tails", 2e-7), ("small loss", 5e-4)])
@pytest.mark.slow
def test_a_tail_is_found_under_any_bulk(name, most):
    f, inputs, truth = MEANS[name]
    assert_near(result := jaxvr.auto_estimate(KEY, f, inputs, CALLS), truth, 1e-7 * truth)
    assert result.stderr < most
