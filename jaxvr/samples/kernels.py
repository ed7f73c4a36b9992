"""Kernel estimates of a density and of a conditional mean."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace, stop_gradient, to_device
from jaxvr._support.checks import check_choice
from jaxvr._support.data import host_offset
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import is_traced
from jaxvr.results import warn
from jaxvr.samples.bandwidth import METHODS, as_bandwidth, chosen_root, given_root
from jaxvr.samples.blocks import numpy_or_jit
from jaxvr.samples.kernel_sums import KERNELS, kernel_sums
from jaxvr.samples.spread import equal_weights, less, magnitude, whiten
from jaxvr.samples.tables import by_columns, read_rows


class _Data(NamedTuple):
    """Samples as (M, d) and (M, k) arrays, less their offsets."""

    x: Array
    y: Array | None
    weights: Array | None


class _Faults(NamedTuple):
    """What went wrong, to be reported outside tracing."""

    non_finite: Array
    no_bandwidth: Array
    no_optimum: Array
    bad_points: Array | int = 0
    unreached: Array | int = 0


def kde(
    samples: Any, points: Any, *, kernel: str = "gaussian", bandwidth: Any = "rule", weights: Any = None
) -> Array:
    """The density of `samples`, of shape (M,) or (M, d), at `points`, of shape (...) or (..., d).

    `kernel` is "gaussian", "epanechnikov" or "box". `bandwidth` is "rule" or "cv" (see `kernel_bandwidth`),
    a length h for all dimensions or for each, or a matrix that plays the part of h². The bias is of order
    h²: peaks are flattened, and mass leaks past a boundary.

    The "box" kernel has no useful gradient. Non-finite data gives NaN and a warning. A bandwidth that is not
    positive, or that cannot be chosen because the samples are constant or collinear, raises an error, or
    gives NaN under tracing.

    >>> kde([0.0, 1.0, 1.5, 4.0], [1.0, 9.0], kernel="box", bandwidth=2.0).tolist()
    [0.1875, 0.0]
    """
    return _smooth({"samples": samples}, points, kernel, bandwidth, weights)


def nadaraya_watson(
    x: Any, y: Any, points: Any, *, kernel: str = "gaussian", bandwidth: Any = "rule", weights: Any = None
) -> Array:
    """E[y | x] at `points`: the mean of `y`, weighted by a kernel of the distance from `x`.

    Use it for a conditional mean of unknown form in a few dimensions. The bias is of order h², and of order
    h at the data's edge. `y` may have further axes. A point that no sample's kernel reaches gives NaN and a
    warning. The other arguments are those of `kde`.

    A Gaussian kernel reaches about 10 bandwidths in float32, and 35 in float64. Beyond the data but within
    that reach, the result is close to the nearest sample's `y`.

    >>> nadaraya_watson([0, 1, 5], [2, 4, 8], [0.5, 5.5], kernel="box", bandwidth=1.0).tolist()
    [3.0, 8.0]
    """
    return _smooth({"x": x, "y": y}, points, kernel, bandwidth, weights)


def kernel_bandwidth(
    x: Any, y: Any = None, *, method: str = "rule", kernel: str = "gaussian", weights: Any = None
) -> Array:
    """The (d, d) bandwidth matrix that `kde` would choose for `x`, or `nadaraya_watson` for `x` and `y`.

    "rule" is the samples' covariance times M^(−2/(d+4)), which suits one smooth hump. "cv" is the multiple
    of that with the least leave-one-out squared error. Choose once, then pass the matrix as `bandwidth`.

    "cv" tries lengths from 1/32 to 4 times the rule's, on at most 4,096 samples. If repeated values leave it
    with no minimum, it warns and uses the rule.

    >>> round(float(kernel_bandwidth([-1.0, 1.0] * 16)[0, 0]), 3)
    0.258
    """
    check_choice("method", method, METHODS)
    check_choice("kernel", kernel, tuple(KERNELS))
    data, _, _ = _as_data({"x": x} if y is None else {"x": x, "y": y}, weights)
    matrix, faults = _bandwidth_matrix(data, kernel, method)
    _report(faults, "x", method)
    return to_device(matrix)


def _smooth(named: dict[str, Any], points: Any, kernel: str, bandwidth: Any, weights: Any) -> Array:
    check_choice("kernel", kernel, tuple(KERNELS))
    name, table = next(iter(named.items()))
    data, x_offset, y_offset = _as_data(named, weights)
    d = data.x.shape[1]
    points = by_columns("points", points, table)
    if d > 1 and points.shape[-1:] != (d,):
        raise ValueError(
            f"points must have a last axis of {d}, as {name} does, but has shape {points.shape}."
        )
    if points.size == 0:
        raise ValueError(f"points is empty (shape {points.shape}).")
    shape = points.shape[:-1] if d > 1 or (points.ndim > 1 and points.shape[-1] == 1) else points.shape
    method, given = as_bandwidth(bandwidth, table, d)
    rows = less(points.reshape(-1, d), x_offset)
    result, faults = _evaluate(data, rows, y_offset.ravel(), given, kernel, method)
    _report(faults, name, method)
    return to_device(result.reshape(shape + y_offset.shape))


def _as_data(named: dict[str, Any], weights: Any) -> tuple[_Data, np.ndarray, np.ndarray]:
    """The checked samples, and the offsets taken from x and from any y. The last is shaped like one y."""
    x, *rest, weights = read_rows(named, weights)
    if x.ndim > 2:
        name = next(iter(named))
        raise ValueError(f"{name} must have shape (samples,) or (samples, dimensions), not {x.shape}.")
    x, y = x.reshape(len(x), -1), None
    x_offset, y_offset = host_offset(x), np.zeros(())
    if rest:
        y_offset = host_offset(rest[0])
        y = less(rest[0], y_offset).reshape(len(x), -1)
    return _Data(less(x, x_offset), y, weights), x_offset, y_offset


def _fit(data: _Data, given: Array | None, kernel: str, method: str) -> tuple[Array, Array, _Faults]:
    """Each sample's share of the weight, and the bandwidth's root."""
    xp = namespace(data)
    weights = equal_weights(data.x) if data.weights is None else data.weights
    shares = weights / weights.sum()
    if given is None:
        root, no_optimum = chosen_root(method, KERNELS[kernel], data.x, data.y, shares)
    else:
        root, no_optimum = given_root(given, data.x.shape[1]), np.array(False)
    finite = xp.stack([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(data)]).all()
    return shares, root, _Faults(~finite, ~xp.isfinite(root).all(), no_optimum)


@numpy_or_jit(1)
def _bandwidth_matrix(data: _Data, kernel: str, method: str) -> tuple[Array, _Faults]:
    _, root, faults = _fit(data, None, kernel, method)
    return namespace(root).where(faults.non_finite, np.nan, matmul(root, root.T)), faults


@numpy_or_jit(4)
def _evaluate(
    data: _Data, points: Array, y_offset: Array, given: Array | None, kernel: str, method: str
) -> tuple[Array, _Faults]:
    shares, root, faults = _fit(data, given, kernel, method)
    xp = namespace(data)
    centre = stop_gradient(data.x[shares.argmax()])  # a sample, so that whole numbers stay exact
    sums = functools.partial(
        kernel_sums, KERNELS[kernel], whiten(points - centre, root), whiten(data.x - centre, root)
    )
    finite = xp.isfinite(points).all(axis=1, keepdims=True)
    faults = faults._replace(bad_points=(~finite).sum())
    valid = finite & ~faults.non_finite & ~faults.no_bandwidth
    if data.y is None:
        log_volume = KERNELS[kernel].log_volume(len(root)) + xp.log(xp.diagonal(root)).sum()
        return xp.where(valid, sums(shares[:, None]) * xp.exp(-log_volume), np.nan), faults
    unit = magnitude(data.y)
    totals = sums(xp.column_stack([shares, shares[:, None] * (data.y / unit)]))
    info = np.finfo(float_dtype())
    reached = totals[:, :1] > info.tiny / info.eps**2  # below this, underflow has dropped terms that matter
    means = totals[:, 1:] / xp.where(reached, totals[:, :1], 1) * unit + y_offset
    return xp.where(valid & reached, means, np.nan), faults._replace(unreached=(valid & ~reached).sum())


def _report(faults: _Faults, name: str, method: str) -> None:
    if is_traced(faults):
        return
    if faults.non_finite:
        warn("The data or weights hold NaN or infinite values, so the result is NaN. Remove those samples.")
    elif faults.no_bandwidth and method == "given":
        raise ValueError("bandwidth must be positive and finite, or a symmetric positive definite matrix.")
    elif faults.no_bandwidth:
        raise ValueError(
            f"No bandwidth can be chosen, because the covariance of {name} is singular: a column is "
            "constant, or the samples lie on a line or plane. Drop that column, or pass bandwidth=h."
        )
    elif faults.no_optimum:
        warn(
            "Cross-validation favours an ever smaller bandwidth, as it does when values repeat, so the "
            "rule's was used. Pass bandwidth=h to choose another."
        )
    if faults.bad_points:
        warn(f"{int(faults.bad_points):,} of the points are NaN or infinite, so the result is NaN there.")
    if faults.unreached:
        warn(
            f"No sample lies within reach of {int(faults.unreached):,} of the points, so the result is NaN "
            "there. Use a wider bandwidth, or points nearer the data."
        )
