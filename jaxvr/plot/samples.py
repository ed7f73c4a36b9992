"""Pictures of stored samples: a control, weights, a density and a regression."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxvr._support.arrays import Array
from jaxvr._support.data import as_per_column, as_weights
from jaxvr.plot.axes import axes_or_new
from jaxvr.samples.entropy import EntropyFit
from jaxvr.samples.kernels import kde, nadaraya_watson
from jaxvr.samples.tables import by_columns, read_rows

_MOST_DOTS = 2000
_CURVE_POINTS, _CONTOUR_POINTS = 256, 64


def control(y: Any, x: Any, mean: Any = None, *, ax: Axes | None = None) -> Axes:
    """Outputs `y` against one control `x`, with the fitted line and the variance ratio that it gives.

    Given the control's true `mean`, it marks the corrected estimate: the line's height there.
    """
    table, (y, x, _) = x, _vectors({"y": y, "x": x})
    for name, column in {"y": y, "x": x}.items():
        if np.ptp(column) == 0:
            raise ValueError(f"{name} is constant, so there is no correlation to show.")
    mean = None if mean is None else float(as_per_column("mean", by_columns("mean", mean, table), x)[0])
    correlation = np.corrcoef(x, y)[0, 1]
    line = lambda at: y.mean() + correlation * y.std() / x.std() * (at - x.mean())
    with np.errstate(divide="ignore"):
        ratio = 1 / (1 - correlation**2)

    ax, ends = axes_or_new(ax), np.array([x.min(), x.max()])
    _dots(ax, x, y)
    ax.plot(ends, line(ends), label=f"ρ = {correlation:.4f}, ratio {ratio:.3g}")
    if mean is not None:
        ax.plot(mean, line(mean), "o", label=f"corrected mean {line(mean):.5g}")
    ax.set(xlabel="control", ylabel="output")
    ax.legend(loc="upper left" if correlation > 0 else "upper right")
    return ax


def weights(weights: Any, x: Any = None, *, ax: Axes | None = None) -> Axes:
    """Weights, or those of an `EntropyFit`, over their mean: against `x`, or else from largest to smallest.

    The legend gives the effective sample size. A few weights far above the rest make it small.
    """
    weights = weights.weights if isinstance(weights, EntropyFit) else weights
    if x is None:
        against, (weights, _) = [], _vectors({"weights": weights})
    else:
        *against, weights = _vectors({"x": x}, weights)
    relative = as_weights("weights", weights)
    relative /= relative.mean()
    count = len(relative)
    label = f"effective size {count / np.mean(relative**2):,.0f} of {count:,}"

    ax = axes_or_new(ax)
    if against:
        # Evenly spaced in order of size, so that the largest is never left out.
        shown = np.argsort(-relative)[:: -(-count // _MOST_DOTS)]
        ax.plot(against[0][shown], relative[shown], ".", markersize=3, label=label)
        ax.set(xlabel="x")
    else:
        ax.semilogx(np.arange(1, count + 1), np.sort(relative)[::-1], label=label)
        ax.set(xlabel="rank")
    ax.axhline(1, color="grey", linestyle=":")
    ax.set(ylabel="weight / mean weight")
    ax.legend(loc="upper center")  # searching for the best place is slow with many points
    return ax


def density(
    samples: Any,
    *,
    kernel: str = "gaussian",
    bandwidth: Any = "rule",
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The `kde` of `samples`: a curve in one dimension, or contours in two. The options are `kde`'s."""
    table, (samples, weights) = samples, _finite({"samples": samples}, weights)
    if not isinstance(bandwidth, str):
        bandwidth = by_columns("bandwidth", bandwidth, table, symmetric=True)
    if samples.shape[1:] not in ((), (2,)):
        raise ValueError(f"samples must have one or two columns, but has shape {samples.shape}.")
    at = lambda points: np.asarray(kde(samples, points, kernel=kernel, bandwidth=bandwidth, weights=weights))
    if samples.ndim == 1:
        grid = _grid(samples, _CURVE_POINTS)
        heights, ax = at(grid), axes_or_new(ax)
        ax.plot(grid, heights)
        ax.set(xlabel="x", ylabel="density")
    else:
        across, up = (_grid(column, _CONTOUR_POINTS) for column in samples.T)
        heights, ax = at(np.stack(np.meshgrid(across, up), axis=-1)), axes_or_new(ax)
        _dots(ax, *samples.T)
        ax.contour(across, up, heights, levels=np.linspace(0.05, 0.9, 6) * heights.max())
        ax.set(xlabel="x[0]", ylabel="x[1]")
    return ax


def regression(
    x: Any,
    y: Any,
    *,
    kernel: str = "gaussian",
    bandwidth: Any = "rule",
    weights: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Samples of `y` against `x`, and the curve E[y | x] from `nadaraya_watson`, whose options these are."""
    x, y, weights = _vectors({"x": x, "y": y}, weights)
    # The curve is worked out at samples, so every point is within a kernel's reach.
    ordered = np.sort(x)
    by_value = np.searchsorted(ordered, np.linspace(ordered[0], ordered[-1], _CURVE_POINTS // 2))
    by_rank = np.linspace(0, len(x) - 1, _CURVE_POINTS // 2, dtype=int)
    points = ordered[np.sort(np.concatenate([by_value, by_rank]))]
    curve = nadaraya_watson(x, y, points, kernel=kernel, bandwidth=bandwidth, weights=weights)
    ax = axes_or_new(ax)
    _dots(ax, x, y)
    ax.plot(points, np.asarray(curve))
    ax.set(xlabel="x", ylabel="y")
    return ax


def _finite(data: dict[str, Any], weights: Any) -> list[Array]:
    """The arrays, then the weights or `None`. matplotlib would leave out a NaN in silence."""
    arrays = read_rows(data, weights, least=2)
    for name, array in zip([*data, "weights"], arrays, strict=True):
        if array is not None and (count := np.count_nonzero(~np.isfinite(array))):
            raise ValueError(f"{name} must be finite, but {count:,} of its values are NaN or infinite.")
    return arrays


def _vectors(data: dict[str, Any], weights: Any = None) -> list[Array]:
    arrays = _finite(data, weights)
    for name, array in zip(data, arrays, strict=False):
        if array.ndim != 1:
            raise ValueError(f"{name} must hold one number for each sample, but has shape {array.shape}.")
    return arrays


def _grid(column: np.ndarray, size: int) -> np.ndarray:
    """Across the samples and a little beyond, short of outliers that would squeeze the rest into a spike."""
    low, first, third, high = np.quantile(column, [0, 0.25, 0.75, 1])
    if reach := 10 * (third - first):
        low, high = max(low, first - reach), min(high, third + reach)
    margin = (high - low) / len(column) ** 0.3 or 1.0  # fewer samples have wider kernels
    return np.linspace(low - margin, high + margin, size)


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """More dots would only hide each other. The fitted figures still use every sample."""
    step = -(-len(x) // _MOST_DOTS)
    ax.scatter(x[::step], y[::step], s=6, color="grey", alpha=0.4, linewidths=0)
