"""Kernel densities and regressions. Tests share shapes, because compiling is most of their time."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from jaxvr.results import StatusWarning
from jaxvr.samples.kernels import kde, kernel_bandwidth, nadaraya_watson
from tests.reference import compilations

RNG = np.random.default_rng(0)
PAIRS = RNG.normal(size=(5001, 2)) @ np.array([[1, 0], [0.3, 1]])  # X1 = Z1 + 0.3·Z2, X2 = Z2
X, POINTS = PAIRS[:200, 0], np.array([-1.0, 0.0, 1.0])


def test_equals_scipy_with_weights(float64):
    weights, points = np.exp(PAIRS[:, 1] / 2), PAIRS[:301]  # neither count fills its last block
    theirs = stats.gaussian_kde(PAIRS.T, weights=weights)
    np.testing.assert_allclose(kde(PAIRS, points, weights=weights), theirs(points.T), rtol=1e-10)


def test_equals_scipy_in_one_dimension():
    np.testing.assert_allclose(kde(X, POINTS), stats.gaussian_kde(X)(POINTS), rtol=1e-5)


@pytest.mark.parametrize(
    ("kernel", "bandwidth", "matrix"),
    [
        ("box", 0.7, [[0.49, 0], [0, 0.49]]),
        ("epanechnikov", [0.5, 2.0], [[0.25, 0], [0, 4]]),
        ("gaussian", [[1.0, 0.5], [0.5, 2.0]], [[1.0, 0.5], [0.5, 2.0]]),
    ],
)
def test_kernels_and_bandwidths_follow_their_formulas(kernel, bandwidth, matrix):
    x, points = PAIRS[:50], PAIRS[50:56].reshape(2, 3, 2)
    gaps = points[:, :, None] - x
    r2 = np.einsum("...i,ij,...j", gaps, np.linalg.inv(matrix), gaps)
    heights = {"box": r2 <= 1, "epanechnikov": 2 * np.maximum(1 - r2, 0), "gaussian": np.exp(-r2 / 2) / 2}
    truth = heights[kernel].mean(axis=-1) / np.pi / np.sqrt(np.linalg.det(matrix))
    np.testing.assert_allclose(kde(x, points, kernel=kernel, bandwidth=bandwidth), truth, rtol=1e-4)


def test_the_box_includes_its_edge():
    for h in range(1, 50):
        assert kde(np.arange(200), 100, kernel="box", bandwidth=h) == pytest.approx(
            (2 * h + 1) / (400 * h), 1e-5
        )


@pytest.mark.parametrize(("column", "slope"), [(1, 0.3), (0, 0.2752)])
def test_regression_finds_the_conditional_mean(column, slope):
    x, y = PAIRS[:, column], PAIRS[:, 1 - column]
    means = nadaraya_watson(x, y, POINTS, kernel="epanechnikov")
    # The variance is ∫K² · Var(y | x) / (M · h · density), where Var(y | x) ≤ 1.
    h = np.sqrt(5) * x.std() * len(x) ** -0.2
    stderr = np.sqrt(0.6 / (len(x) * h * stats.norm.pdf(POINTS)))
    assert (abs(means - slope * POINTS) < 4 * stderr).all()


def test_density_cross_validation_minimises_its_criterion():
    x = X / 4 + np.where(np.arange(200) % 2, 3, -3)
    gaps, others = x[:, None] - x, ~np.eye(200, dtype=bool)
    error = lambda h: (
        stats.norm.pdf(gaps, scale=2**0.5 * h).mean() - 2 * stats.norm.pdf(gaps[others], scale=h).mean()
    )
    widths = x.std(ddof=1) * 200**-0.2 * 2 ** (np.arange(-20, 9) / 4)
    assert np.sqrt(kernel_bandwidth(x, method="cv")) == pytest.approx(min(widths, key=error), rel=1e-4)
    with pytest.warns(StatusWarning, match="values repeat"):
        kernel_bandwidth(np.round(X), method="cv")


def test_regression_cross_validation_minimises_its_criterion():
    y = np.sin(4 * X) + PAIRS[200:400, 1] / 4

    def predict(h, points, used=True):
        return special.softmax(np.where(used, -(((points[:, None] - X) / h) ** 2) / 2, -np.inf), axis=1) @ y

    error = lambda h: ((predict(h, X, ~np.eye(200, dtype=bool)) - y) ** 2).sum()
    best = min(X.std(ddof=1) * 200**-0.2 * 2 ** (np.arange(-20, 9) / 4), key=error)
    np.testing.assert_allclose(
        nadaraya_watson(X, y, POINTS, bandwidth="cv"), predict(best, POINTS), atol=1e-4
    )


@pytest.mark.parametrize("convert", [list, pd.Series, pd.DataFrame, jnp.asarray, lambda x: x[:, None]])
@pytest.mark.parametrize("x", [np.round(5 * X).astype(int), X > 0], ids=["int", "bool"])
def test_any_container_gives_the_same_result_without_compiling(convert, x):
    clean = nadaraya_watson(x + 0.0, X, POINTS)
    arrays = convert(x), convert(X), convert(POINTS)
    with compilations() as compiled:
        np.testing.assert_array_equal(nadaraya_watson(*arrays), clean, strict=True)
    assert not compiled


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-24), (0, 1e24)])
def test_position_and_scale_do_not_matter(offset, scale):
    moved = kde(offset + scale * X, offset + scale * POINTS)
    np.testing.assert_allclose(moved * scale, kde(X, POINTS), rtol=1e-5)


@pytest.mark.parametrize("samples", [[(0, 0), (1, 1), (2, 2)], [(0.1, 0.1)] * 3])
def test_degenerate_samples_name_the_cause(samples):
    with pytest.raises(ValueError, match="covariance of samples is singular"):
        kde(samples, [0, 0])


def test_regression_far_from_the_data_warns():
    with pytest.warns(StatusWarning, match="within reach of 1 of the points"):
        assert np.isnan(nadaraya_watson(X, X, [0, 1, 100])).tolist() == [False, False, True]


def test_nan_is_flagged():
    with pytest.warns(StatusWarning, match="data or weights hold NaN"):
        assert np.isnan(kde(np.r_[X[1:], np.nan], POINTS)).all()
    with pytest.warns(StatusWarning, match="1 of the points are NaN"):
        assert np.isnan(kde(X, [0, 1, np.nan])).tolist() == [False, False, True]


def test_gradient_under_vmap_where_one_bandwidth_is_impossible():
    run = jax.value_and_grad(lambda point, h: kde(X, point, bandwidth=h))
    values, slopes = jax.jit(jax.vmap(run, (None, 0)))(0.5, jnp.array([0.4, -0.4]))
    assert slopes[0] == pytest.approx((stats.norm.pdf(X, 0.5, 0.4) * (X - 0.5)).mean() / 0.16, rel=1e-4)
    assert np.isnan(values[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": []}, "x is empty"),
        ({"y": X[1:]}, "x has 200, y has 199"),
        ({"x": PAIRS[:200]}, "points must have a last axis of 2"),
        ({"points": []}, "points is empty"),
        ({"weights": X}, "weights must not be negative"),
        ({"kernel": "cosine"}, "kernel must be one of"),
        ({"bandwidth": "auto"}, "bandwidth must be one of"),
        ({"bandwidth": [1, 2]}, "bandwidth must be a number, or have shape"),
        ({"bandwidth": 0}, "bandwidth must be positive"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        nadaraya_watson(**{"x": X, "y": X, "points": POINTS, **change})


@pytest.mark.slow
def test_large_problems_share_one_program_for_every_length():
    x, points = PAIRS[:, 0], np.linspace(-2, 2, 1900)
    run = lambda n: (kde(x[:n], points), kernel_bandwidth(x[: n // 3], method="cv"))
    run(5000)
    with compilations() as compiled:
        density, bandwidth = run(4600)
    assert not compiled
    np.testing.assert_allclose(density[::50], stats.gaussian_kde(x[:4600])(points[::50]), rtol=1e-4)
    traced = jax.jit(lambda x: kernel_bandwidth(x, method="cv"))(x[: 4600 // 3])
    np.testing.assert_allclose(bandwidth, traced, rtol=1e-4)
    np.testing.assert_allclose(jax.jit(lambda: kde(x[:4600], points))(), density, rtol=1e-4)
