"""Derivatives through a simulator's discrete draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax import random as jr
from scipy import stats

import jaxvr
from jaxvr import dist
from tests.reference import KEY, assert_near, assert_unbiased, keys

pytestmark = pytest.mark.slow


@pytest.mark.every_jax
def test_a_chance_at_or_near_either_end_of_its_range():
    def f(key, p):
        z = jr.normal(jr.fold_in(key, 0), (3,))
        coin = 10 + z[0] + 100 * jr.bernoulli(jr.fold_in(key, 1), p) + 5 * (z.sum() > p)
        return coin, 100 * jr.choice(jr.fold_in(key, 2), 2, p=jnp.stack([1 - p, p])) + z[0]

    for p in (0.0, 1e-14, 1e-9, 1e-5, 1 - 2.0**-22, 1.0):
        gradient = jaxvr.sensitivities(KEY, f, jaxvr.Key(), 2**16, args=(p,)).gradient
        assert_near(gradient, ((100 - 5 * stats.norm.pdf(p, scale=3**0.5),), (100.0,)))
        assert np.max(gradient.stderr) < 10


def test_a_failure_time_at_time_zero():
    f = lambda x, time: x["noise"] + (x["life"] < time)
    result = jaxvr.sensitivities(KEY, f, {"life": dist.Exponential(3.0), "noise": ()}, 2**14, args=(0.0,))
    assert_near(result.gradient, (3.0,))


def final_size(infects, key, r):
    def event(state):
        key, own = jr.split(state[0])
        _, s, i = state
        is_infection = infects(own, r * s / (r * s + 60))
        return key, s - is_infection, i + 2 * is_infection - 1

    return 60 - lax.while_loop(lambda state: state[2] > 0, event, (key, 59, 1))[1]


def mean_final_size(r):
    @functools.cache
    def mean(s, i):
        if i == 0 or s == 0:
            return 60 - s
        chance = r * s / (r * s + 60)
        return chance * mean(s - 1, i + 1) + (1 - chance) * mean(s, i - 1)

    return mean(59, 1)


SLOPE = (mean_final_size(1.5001) - mean_final_size(1.4999)) / 0.0002


def test_an_epidemic_as_a_while_loop():
    f = functools.partial(final_size, lambda key, p: jr.uniform(key) < p)
    gradient = jaxvr.sensitivities(KEY, f, jaxvr.Key(), 8192, args=(1.5,)).gradient
    assert_near(gradient, (SLOPE,))
    assert round(SLOPE, 2) == 19.45 and gradient.stderr[0] < 1


def test_an_epidemic_of_races_under_jit():
    """Each margin depends on two draws."""

    def infects(key, p):
        first, second = jr.exponential(key, (2,))
        return first / p < second / (1 - p)

    def value(r, key):
        return jaxvr.estimate(key, functools.partial(final_size, infects), jaxvr.Key(), 512, args=(r,)).value

    slope = jax.jit(jax.grad(value))
    assert_unbiased([slope(1.5, key) for key in keys(16)], SLOPE, precision=0.15)


@pytest.mark.every_jax
def test_poisson_draws_are_as_good_as_poisson_inputs():
    def outputs(counts):
        return counts[0] * (counts[1] / 800), counts[0] > 830

    drawn = jaxvr.sensitivities(
        KEY, lambda key, rate: outputs(jr.poisson(key, rate, (2,))), jaxvr.Key(), 2**14, args=(800.0,)
    )
    given = jaxvr.sensitivities(
        KEY, lambda x, _: outputs(x), lambda rate: dist.Poisson(rate, 2), 2**14, args=(800.0,)
    )
    assert_near(drawn.gradient, ((2.0,), (stats.poisson(800).pmf(830),)))
    assert np.all(np.array(drawn.gradient.stderr) < 1.2 * np.array(given.gradient.stderr))


def test_a_branching_process_whose_rates_depend_on_its_draws():
    def population(key, m):
        def breed(size, key):
            return jr.poisson(key, m * size), None

        size = lax.scan(breed, 3, jr.split(jr.fold_in(key, 0), 20))[0]
        return size + (jr.normal(jr.fold_in(key, 1)) > m)

    result = jaxvr.sensitivities(KEY, population, jaxvr.Key(), 2**13, args=(1.1,))
    assert_near(result, 3 * 1.1**20 + stats.norm.sf(1.1))
    assert_near(result.gradient, (60 * 1.1**19 - stats.norm.pdf(1.1),))
