import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr import SelfNormalized, Shift, Substitute, dist
from tests.reference import KEY, TAIL, above, assert_near


@pytest.mark.slow
def test_shifts_have_the_published_ratios(precision):
    run = lambda delta: jaxvr.estimate(KEY, above, 1, 10**6, args=(3.75,), proposal=Shift(delta))
    study = jax.vmap(run)(jnp.array([2.0, 3.877]))
    assert_near(study, TAIL)
    np.testing.assert_allclose(study.variance_ratio, [375, 2704], rtol=0.03)


def test_a_shift_and_scale_reach_any_input():
    proposal = Shift({"wait": 4.0, "noise": [0.0, 1.0]}, scale=1.1)
    f = lambda x: (x["wait"] > 12) & (x["noise"][1] > 1)
    result = jaxvr.estimate(KEY, f, {"wait": dist.Exponential(1.0), "noise": 2}, 100_000, proposal=proposal)
    assert_near(result, np.exp(-12) * stats.norm.sf(1))
    assert result.stderr < 0.02 * result.value


@pytest.mark.slow
def test_a_substitute_may_have_a_wider_or_a_smaller_support():
    wider = jaxvr.estimate(
        KEY, jnp.log, dist.Uniform(1, 2), 50_000, proposal=Substitute(dist.Normal(1.5, 0.5))
    )
    assert_near(wider, 2 * np.log(2) - 1)
    proposal = Substitute(dist.Exponential(4.0, loc=3.75))
    smaller = jaxvr.estimate(KEY, above, 1, 50_000, args=(3.75,), proposal=proposal)
    assert_near(smaller, TAIL)
    assert smaller.variance_ratio > 1e6


@pytest.mark.slow
def test_self_normalised_results_ignore_a_constant_in_the_log_weights(precision):
    target = SelfNormalized(lambda x, constant: constant - (x - 1) ** 2 / 2)
    run = lambda constant: jaxvr.estimate(
        KEY, lambda x, _: x**2, dist.Normal(0, 2), 50_000, args=(constant,), proposal=target
    )
    plain, *moved = map(run, (0.0, -100.0, 1000.0))
    assert_near(plain, 2)
    ratio = lambda x: stats.norm.pdf(x, 1) / stats.norm.pdf(x, 0, 2)
    variance = stats.norm(1).expect(lambda x: ratio(x) * (x**2 - 2) ** 2, lb=-12, ub=12)
    np.testing.assert_allclose(plain.stderr, np.sqrt(variance / 50_000), rtol=0.03)
    for result in moved:
        numbers = lambda r: [r.value, r.stderr, r.diagnostics.ess]
        np.testing.assert_allclose(
            numbers(result), numbers(plain), rtol=1e-4 if precision == "float32" else 1e-11
        )


def test_self_normalised_weights_that_miss_their_target_are_flagged():
    with pytest.warns(jaxvr.StatusWarning, match="weights dominate"):
        jaxvr.estimate(KEY, jnp.sum, 1, 5000, proposal=SelfNormalized(lambda z: -((z - 7) ** 2) / 2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Shift(np.nan), "delta must be finite"),
        (lambda: Shift(1.0, scale=0), "scale must be positive"),
        (lambda: Substitute(dist.Poisson(1.0)), "discrete"),
        (lambda: Substitute(dist.Normal(0, 1, 3)), r"shape \(3,\)"),
        (lambda: Substitute({"x": dist.Normal()}), "dists has structure"),
        (lambda: SelfNormalized(1.0), "log_density must be a function"),
    ],
)
def test_bad_proposals_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxvr.estimate(KEY, jnp.sum, 2, 100, proposal=make())
