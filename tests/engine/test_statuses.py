"""Faults that are known only at run time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr import Status, StatusWarning, dist
from tests.reference import KEY, above, assert_covers, assert_near, keys


def test_an_unseen_event_is_flagged_with_an_upper_bound():
    with pytest.warns(StatusWarning, match="No draw of 1,000 hit.*below 0.0037") as caught:
        result = jaxvr.estimate(KEY, above, 1, 1000, args=(6.0,))
    assert caught[0].filename == __file__
    assert result.status == Status.NO_HITS and result.value == result.low == 0 and result.stderr > 0
    np.testing.assert_allclose(result.high, 0.00368, rtol=1e-3)
    with pytest.raises(jaxvr.StatusError, match=r"jaxvr\.probability"):
        result.check()


def test_an_unseen_event_never_meets_a_tolerance():
    with pytest.warns(StatusWarning):
        result = jaxvr.estimate(KEY, above, 1, 50_000, args=(6.0,), atol=0.5)
    assert result.status == Status.NO_HITS | Status.TOLERANCE_NOT_MET and result.n == 50_000


@pytest.mark.slow
def test_a_handful_of_hits_stays_in_the_unit_interval_and_covers():
    run = jax.jit(jax.vmap(lambda key, at: jaxvr.estimate(key, above, 1, 1000, args=(at,)), (0, None)))
    for chance in (0.0005, 0.002, 0.005, 0.012, 0.997):
        study = run(keys(2000), stats.norm.isf(chance))
        assert study.low.min() >= 0 and study.high.max() <= 1
        assert_covers(study, chance)


def test_the_cap_is_flagged():
    with pytest.warns(StatusWarning, match="reached n before the tolerance"):
        result = jaxvr.estimate(KEY, above, 1, 50_000, args=(0.0,), atol=1e-5)
    assert result.status == Status.TOLERANCE_NOT_MET and result.n == 50_000


@pytest.mark.slow
def test_non_finite_outputs_are_counted_and_spoil_only_their_key():
    f = lambda z, bad: (jnp.where(z[0] > 2, bad, 1.0 + z[0]), z[0] > 2)
    study = jax.vmap(lambda bad: jaxvr.estimate(KEY, f, 1, 10_000, args=(bad,)))(
        jnp.array([np.nan, np.inf, 3.0])
    )
    np.testing.assert_array_equal(study.status, [Status.NON_FINITE, Status.NON_FINITE, 0])
    hits = round(10_000 * float(study.value[1][2]))
    np.testing.assert_array_equal(study.diagnostics.non_finite, [hits, hits, 0])
    assert not np.isfinite(study.value[0][:2]).any()


@pytest.mark.slow
def test_infinite_variance_is_flagged_and_light_tails_are_not():
    def f(z, which):
        return jnp.stack([jnp.abs(z[0]) ** -0.7, z[0] / z[1], jnp.exp(z[0]), z[0] ** 2, z[0]])[which]

    run = jax.jit(jax.vmap(lambda key, which: jaxvr.estimate(key, f, 2, 20_000, args=(which,)), (0, None)))
    studies = [run(keys(100), which) for which in range(5)]
    shares = [np.mean(study.status & Status.HEAVY_TAIL > 0) for study in studies]
    assert min(shares[:2]) >= 0.95 and max(shares[2:]) <= 0.02
    np.testing.assert_allclose(
        [np.median(study.diagnostics.tail_index) for study in studies[:2]], [0.7, 1], atol=0.1
    )


@pytest.mark.slow
def test_weights_are_flagged_only_when_they_cannot_support_the_interval():
    run = lambda key, delta: jaxvr.estimate(key, above, 1, 10_000, args=(4.0,), proposal=jaxvr.Shift(delta))
    run = jax.jit(jax.vmap(run, (0, None)))
    healthy, overshot = run(keys(200), 4.1), run(keys(200), 8.0)
    assert healthy.ok.all() and not overshot.ok.any()
    assert_covers(healthy, stats.norm.sf(4))
    ess = 10_000 * stats.norm.sf(4) ** 2 / (np.exp(4.1**2) * stats.norm.sf(8.1))
    np.testing.assert_allclose(healthy.diagnostics.ess.mean(), ess, rtol=0.02)


@pytest.mark.slow
def test_a_model_that_ignores_its_draw_is_flagged_but_a_fixed_part_is_not():
    with pytest.warns(StatusWarning, match="same value"):
        jaxvr.estimate(KEY, lambda z: jax.random.normal(KEY), 1, 100)
    assert_near(jaxvr.estimate(KEY, lambda z: (z[0], 3.0), 1, 100), (0, 3))


@pytest.mark.slow
def test_an_impossible_traced_parameter_is_flagged():
    run = lambda rate: jaxvr.estimate(KEY, lambda x: x, dist.Exponential(rate), 100)
    study = jax.vmap(run)(jnp.array([1.0, -1.0]))
    assert study.ok[0] and study.status[1] & Status.BAD_PARAMETER
