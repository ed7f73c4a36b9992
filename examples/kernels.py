"""Kernel densities and regressions for X1 = Z1 + 0.3·Z2 and X2 = Z2, and how fast they converge."""

import jax
import numpy as np
from scipy import stats

import jaxvr

COVARIANCE = np.array([[1.09, 0.3], [0.3, 1.0]])
SIZES, REPEATS = (500, 16_000), 100
GRID = np.linspace(-1, 1, 5)


def draw(rng, size):
    z = rng.standard_normal((REPEATS, size, 2), np.float32)
    return np.stack([z[..., 0] + 0.3 * z[..., 1], z[..., 1]], axis=-1)


def density_errors(samples, d):
    """Each repeat's mean squared error on a grid. The default bandwidth shrinks as M^(−1/(d+4))."""
    points = np.stack(np.meshgrid(*[GRID] * d), axis=-1).reshape(-1, d)
    truth = stats.multivariate_normal(cov=COVARIANCE[:d, :d]).pdf(points)
    densities = jax.jit(jax.vmap(lambda x: jaxvr.kde(x, points)))(samples[..., :d])
    return np.mean((np.asarray(densities) - truth) ** 2, axis=1)


def main():
    rng = np.random.default_rng(0)
    few, many = (draw(rng, size) for size in SIZES)
    errors = {d: (density_errors(few, d), density_errors(many, d)) for d in (1, 2)}
    for d, (before, after) in errors.items():
        rate = np.log(after.mean() / before.mean()) / np.log(SIZES[1] / SIZES[0])
        print(f"d = {d}: the squared error falls as M^{rate:.2f}; in the limit, M^{-4 / (d + 4):.2f}")

    # Smoothing flattens a slope by the factor 1 + h² / Var x, so this bandwidth is narrow.
    regress = jax.jit(jax.vmap(lambda x, y: jaxvr.nadaraya_watson(x, y, GRID, bandwidth=0.05)))
    x1, x2 = many[..., 0], many[..., 1]
    slopes = {}
    for name, x, y, truth in [("X1 given X2", x2, x1, 0.3), ("X2 given X1", x1, x2, 0.2752)]:
        slopes[name] = jaxvr.sample_mean(np.polyfit(GRID, np.asarray(regress(x, y)).T, 1)[0])
        print(f"slope of E[{name}]: {slopes[name]}  truth {truth}")
    return errors, slopes


if __name__ == "__main__":
    main()
