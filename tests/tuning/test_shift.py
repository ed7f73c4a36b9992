import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxvr
from jaxvr import Status, StatusWarning, dist, optimize_is_shift
from tests.reference import FAR_ASIAN, KEY, TAIL, above, asian, assert_near, keys


def relative_variance(shift, threshold, direction=(1.0,)):
    """Of one weighted draw, for the half-space direction·z > threshold."""
    shift = np.asarray(shift, float)
    log_square = np.sum(shift**2, axis=-1) + stats.norm.logsf(threshold + shift @ direction)
    return np.exp(log_square - 2 * stats.norm.logsf(threshold)) - 1


@pytest.mark.parametrize(("threshold", "best"), [(3.75, 3.877), (6.0, 6.082)])
@pytest.mark.every_jax
def test_a_bare_indicator_gets_the_best_shift(threshold, best, precision):
    fit = optimize_is_shift(KEY, above, 1, args=(threshold,))
    least = relative_variance([best], threshold)
    assert relative_variance(fit.shift, threshold) < 1.05 * least
    np.testing.assert_allclose(fit.variance_ratio, 1 / (least * stats.norm.sf(threshold)), rtol=0.15)
    np.testing.assert_array_equal(fit.history[-1], fit.shift)


@pytest.mark.slow
def test_six_sigma_in_a_hundred_dimensions_under_vmap():
    fits = jax.vmap(lambda key: optimize_is_shift(key, lambda z: z.sum() > 60, 100))(keys(3))
    assert fits.ok.all()
    assert relative_variance(fits.shift, 6, np.full(100, 0.1)).max() < 1.1 * 6.842


@pytest.mark.every_jax
def test_a_score_reaches_ten_sigma_in_float32():
    fit = optimize_is_shift(KEY, above, 1, args=(10.0,), score=lambda z, at: z[0] - at)
    result = jaxvr.estimate(KEY, above, 1, 100_000, args=(10.0,), proposal=fit.proposal)
    assert_near(result, 7.619853e-24)
    np.testing.assert_allclose(result.stderr, 7.619853e-24 * np.sqrt(11.73 / 100_000), rtol=0.04)


@pytest.mark.slow
@pytest.mark.every_jax
def test_any_optimiser_under_jit_and_vmap_over_args():
    run = lambda at: optimize_is_shift(KEY, above, 1, args=(at,), optimizer=optax.adam(0.05))
    np.testing.assert_allclose(
        jax.jit(jax.vmap(run))(jnp.array([3.75, 6.0])).shift, [[3.877], [6.082]], atol=0.05
    )


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_signed_model_gets_the_shift_that_quadrature_finds():
    f = lambda z: (z - 0.5) * jnp.exp(z)
    second_moment = lambda d: integrate.quad(
        lambda z: (z - 0.5) ** 2 * np.exp(2 * z - d * z + (d * d - z * z) / 2), -15, 15
    )[0]
    best = optimize.minimize_scalar(second_moment, bounds=(0, 4))
    assert second_moment(float(optimize_is_shift(KEY, f, ()).shift)) < 1.01 * best.fun


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_smooth_path_model():
    fit = optimize_is_shift(KEY, asian, 50, args=(140.0,))
    result = jaxvr.estimate(KEY, asian, 50, 50_000, args=(140.0,), proposal=fit.proposal)
    assert_near(result, FAR_ASIAN)
    assert result.variance_ratio > 100


@pytest.mark.slow
@pytest.mark.every_jax
def test_any_inputs():
    inputs = {"waits": dist.Exponential(1.0, 5), "idle": dist.Uniform(0, 1)}
    f = lambda x: x["waits"].sum() < 0.1
    fit = optimize_is_shift(KEY, f, inputs)
    result = jaxvr.estimate(KEY, f, inputs, 100_000, proposal=fit.proposal)
    assert_near(result, stats.gamma.cdf(0.1, 5))
    assert fit.shift["waits"].shape == (5,) and result.variance_ratio > 1e5


@pytest.mark.every_jax
def test_no_hits_give_a_finite_shift_and_say_so():
    with pytest.warns(StatusWarning, match="zero on every pilot draw"):
        fit = optimize_is_shift(KEY, above, 1, args=(np.inf,))
    assert fit.status == Status.NO_HITS and np.isfinite(fit.shift).all()


def along_all(z):
    return z.sum() / z.size**0.5


SEVERAL_REGIONS = {
    "two sides": (lambda z: abs(z[0]) > 4, 1),
    "two sides of 50 inputs": (lambda z: abs(z[0]) > 4, 50),
    "unequal sides of 100 inputs": (lambda z: (along_all(z) > 4) | (along_all(z) < -4.4), 100),
    "a right angle": (lambda z: (z[0] > 4) | (z[1] > 4.3), 20),
    "one and a pair": (lambda z: (z[0] > 4) | (abs(z[1]) > 4.4), 16),
    "a strangle": (lambda z: jnp.maximum(abs(along_all(z) + 0.1) - 4, 0), 16),
    "a rare loss beside a bulk": (lambda z: 1e-3 * z[0] ** 2 + 1e3 * (z[1] > 4.5), 5),
}


@pytest.mark.parametrize("name", SEVERAL_REGIONS)
@pytest.mark.slow
def test_a_second_region_is_noticed(name):
    for key in keys(4):
        with pytest.warns(StatusWarning, match=r"jaxvr\.probability"):
            assert optimize_is_shift(key, *SEVERAL_REGIONS[name]).status & Status.MISSED_REGION


ONE_SHIFT_SERVES = {
    "two near sides": (lambda z: abs(z[0]) > 2, 3),
    "a corner": (lambda z: z.min() > 1.5, 5),
    "a basket": (lambda z: jnp.exp(0.3 * z).mean() > 1.4, 16),
    "a negligible second side": (lambda z: (z[0] > 4) | (z[0] < -6), 10),
    "a square": (lambda z: z[0] ** 2 + z[1], 3),
}


@pytest.mark.parametrize("name", ONE_SHIFT_SERVES)
@pytest.mark.slow
def test_no_false_alarm_of_a_second_region(name):
    assert all(optimize_is_shift(key, *ONE_SHIFT_SERVES[name]).ok for key in keys(4))


@pytest.mark.slow
@pytest.mark.every_jax
def test_in_a_study_each_estimate_has_the_doubts_of_its_own_fit():
    def f(z, lower):
        return (z[0] > 4) | (z[0] < lower)

    def run(key, lower):
        fit = optimize_is_shift(key, f, 1, args=(lower,))
        return jaxvr.estimate(key, f, 1, 10_000, args=(lower,), proposal=fit.proposal)

    lowers = jnp.array([-4, -4.3, -np.inf])
    results = jax.jit(jax.vmap(jax.vmap(run, (0, None)), (None, 0)))(keys(7), lowers)
    assert np.all(results.status[:2] & Status.MISSED_REGION)
    assert results.ok[2].all()
    assert np.all(abs(results.value[2] - stats.norm.sf(4)) < 4 * results.stderr[2])


def test_a_flagged_fits_proposal_is_still_a_pytree_of_floats():
    f = lambda z: (z[0] > 4) | (z[0] < -4.3)
    with pytest.warns(StatusWarning):
        proposal = optimize_is_shift(KEY, f, 1, start=4.0).proposal
    assert repr(proposal) == repr(jaxvr.Shift(proposal.delta)) and "delta=" in repr(proposal)
    assert jax.grad(lambda shift: shift.delta.sum())(proposal).delta == 1
    with pytest.warns(StatusWarning, match="proposal does not reach"):
        jaxvr.estimate(KEY, f, 1, 10_000, proposal=jax.tree.map(lambda leaf: leaf * 0.99, proposal))


@pytest.mark.parametrize("n", [100, 333, 2000, 10_000])
def test_n_bounds_the_calls(n):
    model = jaxvr.External(lambda z: np.exp(z[:, 0]), vectorized=True)
    fit = optimize_is_shift(KEY, model, 2, n)
    assert n / 2 < len(model.calls) == fit.n <= n


def test_from_a_start_no_draw_is_wide():
    seen = []

    def f(x):
        seen.append(x["load"])
        return x["load"] > 8

    fit = optimize_is_shift(KEY, jaxvr.External(f, vectorized=True), {"load": ()}, 2000, start={"load": 7.0})
    assert abs(fit.shift["load"] - 8.06) < 0.15
    assert np.all(abs(abs(np.concatenate(seen)) - 8) < 6)


@pytest.mark.slow
def test_several_outputs_get_the_same_relative_accuracy():
    shifts = np.linspace(3, 5, 401)[:, None]
    best = shifts[np.argmin(relative_variance(shifts, 3) + relative_variance(shifts, 4.5))]
    fit = optimize_is_shift(KEY, lambda z: {"near": 1e6 * (z[0] > 3), "far": z[0] > 4.5}, 1)
    np.testing.assert_allclose(fit.shift, best, atol=0.05)


@pytest.mark.slow
def test_a_mean_that_dwarfs_the_spread_gets_its_tiny_shift():
    """100 + u·z is about 100·exp(u·z / 100), for which the shift u / 100 leaves no variance."""
    fit = optimize_is_shift(KEY, lambda z: 100 + along_all(z), 16)
    np.testing.assert_allclose(fit.shift, 0.0025, rtol=0.05)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 2**31 - 1), st.floats(0.5, 7), st.floats(-20, 20))
@pytest.mark.slow
def test_any_half_space_in_any_unit_gets_nearly_the_least_variance(seed, threshold, log_unit):
    direction = np.random.default_rng(seed).normal(size=12)
    direction /= np.linalg.norm(direction)
    f = lambda z, direction, threshold, unit: unit * (z @ direction > threshold)
    fit = optimize_is_shift(jax.random.key(seed), f, 12, args=(direction, threshold, np.exp(log_unit)))
    least = relative_variance(np.linspace(0, 8, 801)[:, None], threshold).min()
    assert relative_variance(fit.shift, threshold, direction) < 1.03 * least


@pytest.mark.every_jax
def test_an_exponential_proposal_is_tuned_in_rate_and_offset():
    start = jaxvr.Substitute(dist.Exponential(1.0, loc=2.0))
    fit = jaxvr.optimize_proposal(KEY, above, 1, args=(3.75,), proposal=start)
    second_moment = lambda rate: integrate.quad(
        lambda x: stats.norm.pdf(x) ** 2 / stats.expon.pdf(x, 3.75, 1 / rate), 3.75, 20, epsabs=0
    )[0]
    np.testing.assert_allclose(
        fit.proposal.dists.rate, optimize.minimize_scalar(second_moment, bounds=(1, 8)).x, rtol=0.04
    )
    assert 3.74 < fit.proposal.dists.loc <= 3.75
    assert_near(jaxvr.estimate(KEY, above, 1, 100_000, args=(3.75,), proposal=fit.proposal), TAIL)


@pytest.mark.every_jax
def test_a_support_that_cuts_the_event_is_flagged():
    start = jaxvr.Substitute(dist.Exponential(1.0, loc=2.0))
    with pytest.warns(StatusWarning, match="edge of the proposal's support"):
        fit = jaxvr.optimize_proposal(KEY, above, 1, args=(1.0,), proposal=start)
    with pytest.warns(StatusWarning, match="proposal does not reach"):
        jaxvr.estimate(KEY, above, 1, 1000, args=(1.0,), proposal=fit.proposal)


@pytest.mark.every_jax
def test_a_scale_is_tuned_with_its_shift():
    # f·p is proportional to the density of N(1, 2), so that proposal has no variance at all.
    fit = jaxvr.optimize_proposal(
        KEY, lambda z: jnp.exp(z**2 / 4 + z / 2), (), proposal=jaxvr.Shift(0.0, 2.0)
    )
    np.testing.assert_allclose([fit.proposal.delta, fit.proposal.scale], [1, 2**0.5], atol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 10}, "n must be at least 100"),
        ({"optimizer": optax.adam}, "optimizer must be an optax optimiser"),
        ({"start": np.zeros(3)}, "start has shape"),
        ({"start": np.nan}, "start must be finite"),
        ({"score": lambda z: z}, "score must return one number"),
    ],
)
@pytest.mark.every_jax
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        optimize_is_shift(KEY, jnp.sum, 2, **options)


@pytest.mark.slow
@pytest.mark.every_jax
def test_a_small_pilot_finds_about_the_best_scale():
    """The second moment of 1 + cos(z) / 2 under a normal of any scale comes from quadrature."""
    f, (z, weights) = lambda z: 1 + jnp.cos(z[0]) / 2, np.polynomial.hermite_e.hermegauss(150)
    scales = np.linspace(0.8, 1, 201)[:, None]
    moments = (scales * np.exp(z**2 * (scales**-2 - 1) / 2) * (1 + np.cos(z) / 2) ** 2) @ weights
    fits = [jaxvr.optimize_proposal(key, f, 1, 256, proposal=jaxvr.Shift(0.0)) for key in keys(40)]
    found = np.array([fit.proposal.scale[0] for fit in fits])
    assert -3 * stats.sem(found) < found.mean() - scales[moments.argmin(), 0] < 0.04


@pytest.mark.slow
@pytest.mark.default_flags
def test_a_scale_from_a_small_pilot_seldom_looks_heavy_tailed():
    f = lambda z: jnp.exp(0.3 * (z[0] + z[1] + z[3]) / 3**0.5) + jnp.cos(z[1]) / 2

    def is_flagged(pair):
        fit = jaxvr.optimize_proposal(pair[0], f, 4, 256, proposal=jaxvr.Shift(np.zeros(4)))
        return ~jaxvr.estimate(pair[1], f, 4, 4096, proposal=fit.proposal).ok

    assert jax.lax.map(is_flagged, keys(8000).reshape(-1, 2)).mean() < 0.01
