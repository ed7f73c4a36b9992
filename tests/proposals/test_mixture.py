"""`Mixture` against SciPy's normal densities and tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvr
from jaxvr import Mixture, Status, dist
from jaxvr.inputs import as_space
from tests.reference import KEY, assert_near

tail = stats.norm.sf
MEANS, WEIGHTS, SCALES = np.array([[2.0, 0, -1], [-1, 3, 0.5]]), np.array([3.0, 1.0]), np.array([1.2, 0.8])
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 3, 2)))[0]
AXIS_SCALES = np.array([[0.3, 2.0], [1.5, 0.6]])


@pytest.mark.parametrize("has_axes", [False, True])
def test_points_and_weights_follow_the_stated_density(has_axes, precision):
    shape = {"axes": AXES, "axis_scales": AXIS_SCALES} if has_axes else {}
    mixture = Mixture(MEANS, WEIGHTS, SCALES, defensive=0.2, **shape)
    z = np.random.default_rng(1).normal(size=(4, 40_000))  # long enough for XLA to split into tiles
    points, log_weights = map(np.float64, jax.jit(lambda z: mixture._bind(as_space(3))._move(z))(z))

    covariances = SCALES[:, None, None] ** 2 * np.eye(3)
    if has_axes:
        covariances += np.einsum("kdr,kr,ker->kde", AXES, AXIS_SCALES**2 - SCALES[:, None] ** 2, AXES)
    laws = [*map(stats.multivariate_normal, MEANS, covariances), stats.multivariate_normal(np.zeros(3))]
    shares = [0.6, 0.2, 0.2]
    density = np.dot(shares, [law.pdf(points.T) for law in laws])
    atol = 2e-4 if precision == "float32" else 1e-10
    np.testing.assert_allclose(log_weights, laws[-1].logpdf(points.T) - np.log(density), atol=atol)
    assert log_weights.max() <= np.log(1 / 0.2) + atol
    for way in (*np.eye(3), np.ones(3)):
        marginals = [stats.norm(way @ law.mean, np.sqrt(way @ law.cov @ way)) for law in laws]
        levels = np.dot(shares, [marginal.cdf(way @ points) for marginal in marginals])
        assert stats.kstest(levels, "uniform").pvalue > 1e-4


@pytest.mark.slow
def test_two_components_reach_the_variance_of_the_best_shift():
    both_sides = Mixture([[4.0], [-4.0]])
    result = jaxvr.estimate(KEY, lambda z: abs(z[0]) > 4, 1, 100_000, proposal=both_sides)
    assert_near(result, 2 * tail(4))
    relative_variance = np.exp(16) * tail(8) / tail(4) ** 2 - 1
    np.testing.assert_allclose(result.stderr, 2 * tail(4) * np.sqrt(relative_variance / 1e5), rtol=0.03)


def test_means_may_be_shaped_like_inputs_of_any_law():
    inputs = {"a": dist.Exponential(1.0), "b": dist.Exponential(2.0)}
    either = lambda x: (x["a"] > 12) | (x["b"] > 6)
    mixture = Mixture({"a": jnp.array([4.5, 0]), "b": jnp.array([0, 4.5])})
    result = jaxvr.estimate(KEY, either, inputs, 2**14, sampler=jaxvr.Sobol(), proposal=mixture)
    assert_near(result, 1 - (1 - np.exp(-12)) ** 2)


@pytest.mark.slow
def test_a_traced_scale_out_of_range_is_flagged():
    run = lambda scale: jaxvr.estimate(KEY, jnp.sum, 1, 1000, proposal=Mixture([[0.0]], scales=scale))
    good, bad = jax.jit(jax.vmap(run))(jnp.array([1.0, -1.0])).status
    assert good == Status.OK
    assert bad & Status.BAD_PARAMETER


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"means": 4.0}, "first axis"),
        ({"means": MEANS[:, :2]}, "means"),
        ({"means": MEANS[0]}, "row of 3"),
        ({"weights": [1, 2, 3]}, "weights must have shape"),
        ({"weights": [1, -1]}, "not negative"),
        ({"weights": [0, 0]}, "all zero"),
        ({"scales": 0}, "positive"),
        ({"defensive": 1.5}, "at most 1"),
        ({"axis_scales": AXIS_SCALES}, "needs axes"),
        ({"axes": AXES[0]}, "axes must have shape"),
        ({"axes": 2 * AXES}, "rotation"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxvr.estimate(KEY, jnp.sum, 3, 1000, proposal=Mixture(**{"means": MEANS} | options))
