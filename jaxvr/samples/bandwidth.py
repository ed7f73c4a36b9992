"""Bandwidths: given, by rule, or cross-validated. Each is held as a lower root of the bandwidth matrix."""

import math
from typing import Any

import numpy as np

from jaxvr._support.arrays import Array, namespace, rounded, stop_gradient, to_host
from jaxvr._support.checks import check_choice
from jaxvr._support.linalg import matmul, safe_divide
from jaxvr.samples.blocks import map_blocks, map_each, padded
from jaxvr.samples.kernel_sums import KERNELS, Kernel, squared_distances
from jaxvr.samples.spread import cholesky, covariance_root, deviations, magnitude, whiten
from jaxvr.samples.tables import by_columns
from jaxvr.tracing import compiled

METHODS = ("rule", "cv")
# The multiples of the rule that cross-validation tries, from 1/32 to 4. Two steps make √2.
_FACTORS = 2 ** (np.arange(-20, 9) / 4)
# Cross-validation is quadratic, so it picks the multiple on at most this many samples.
_MOST_VALIDATED = 4096
# Past this many, a direct call is padded to that size, so that one compiled program serves every length.
_MOST_IN_NUMPY = 1500


def as_bandwidth(bandwidth: Any, table: Any, d: int) -> tuple[str, Array | None]:
    """The name of a method and `None`, or "given" and the numbers."""
    if isinstance(bandwidth, str):
        return check_choice("bandwidth", bandwidth, METHODS), None
    given = by_columns("bandwidth", bandwidth, table, symmetric=True)
    if given.shape not in ((), (d,), (d, d)):
        raise ValueError(
            f"bandwidth must be a number, or have shape ({d},) or ({d}, {d}) for data in {d} dimensions, "
            f"but has shape {given.shape}."
        )
    return "given", given


def given_root(bandwidth: Array, d: int) -> Array:
    """NaN unless the bandwidth is positive, or a positive definite matrix."""
    if bandwidth.ndim == 2:
        return cholesky(bandwidth)
    return namespace(bandwidth).where((bandwidth > 0).all(), bandwidth * np.eye(d), np.nan)


def chosen_root(method: str, kernel: Kernel, x: Array, y: Array | None, shares: Array) -> tuple[Array, Array]:
    """The bandwidth for a density, or with `y` for a regression, and whether the search found no optimum.

    It is chosen for the Gaussian kernel. Another is scaled to the same variance.
    """
    centred = deviations(x, shares)
    root = covariance_root(centred, shares) / namespace(x).sqrt(1 - (shares**2).sum())
    factor = _scott(shares, x.shape[1])
    failed: Array = np.array(False)
    if method == "cv":
        multiple, failed = _validated(*stop_gradient((whiten(centred, root), y, shares)))
        factor *= multiple
    return root * factor / math.sqrt(kernel.variance(x.shape[1])), failed


def _scott(shares: Array, d: int) -> Array:
    """M^(−1/(d+4)), where M is the effective sample size."""
    return (shares**2).sum() ** (1 / (d + 4))


def _validated(x: Array, y: Array | None, shares: Array) -> tuple[Array, Array]:
    """The multiple of the rule with the least leave-one-out squared error, for whitened `x`."""
    if len(x) > _MOST_VALIDATED:
        rows = np.random.default_rng(0).choice(len(x), _MOST_VALIDATED, replace=False)
        x, y, shares = x[rows], None if y is None else y[rows], shares[rows] / shares[rows].sum()
    x = x / _scott(shares, x.shape[1])
    xp = namespace(x)
    factors = xp.asarray(_FACTORS, x.dtype)
    if y is not None:
        return factors[_regression_errors(x, y, shares, factors).argmin()], np.array(False)
    errors = _density_errors(x, shares, factors)
    # Repeated values send the error to −∞ as the bandwidth shrinks, so ignore a minimum at the smallest one.
    past_edge = xp.cumsum(xp.diff(errors, prepend=errors[0]) < 0) > 0
    best = xp.where(past_edge, errors, np.inf).argmin()
    return xp.where(past_edge.any(), factors[best], 1), ~past_edge.any()


def _left_out(x: Array, shares: Array, values: Array, factors: Array) -> tuple[Array, Array]:
    """For each sample and factor, the others' Gaussian-weighted sums of share · values.

    They are in units of the nearest one's height, also returned, so that an outlier's do not underflow.
    """
    if namespace(x) is not np or len(x) <= _MOST_IN_NUMPY:
        return _sums_of_others(x, shares, values, factors)
    arrays = rounded([*(padded(array, _MOST_VALIDATED) for array in (x, shares, values)), factors])
    sums, units = to_host(_compiled_sums(*arrays))
    return sums[: len(x)], units[: len(x)]


def _sums_of_others(x: Array, shares: Array, values: Array, factors: Array) -> tuple[Array, Array]:
    xp = namespace(x)
    indices, terms = xp.arange(len(x)), values.T * shares

    def at(rows: Array) -> tuple[Array, Array]:
        others = (indices[:, None] != rows) & (shares[:, None] > 0)
        distances = xp.where(others, squared_distances(x, x[rows]), np.inf)
        nearest, height = distances.min(axis=0), KERNELS["gaussian"].height
        sums = map_each(lambda factor: matmul(terms, height((distances - nearest) / factor**2)), factors)
        return xp.moveaxis(sums, -1, 0), height(nearest[:, None] / factors**2)

    return map_blocks(at, indices, 64)


_compiled_sums = compiled(_sums_of_others)


def _density_errors(x: Array, shares: Array, factors: Array) -> Array:
    """∫f̂² − 2 E f̂(X), the integrated squared error up to constants, at each factor.

    A Gaussian kernel convolved with itself is one √2 times as wide, which is two factors on.
    """
    xp = namespace(x)
    widths = xp.append(factors, factors[-2:] * math.sqrt(2))
    sums, units = _left_out(x, shares, xp.ones((len(x), 1)), widths)
    pairs = matmul(shares, sums[..., 0] * units)
    own, d = (shares**2).sum(), x.shape[1]
    errors = (pairs[2:] + own) * 2 ** (-d / 2) - 2 * pairs[:-2] / (1 - own)
    # Dividing by factor^d would overflow in many dimensions; an increasing function of that does not.
    logs = xp.log(xp.abs(errors)) - d * xp.log(factors)
    return xp.sign(errors) * xp.logaddexp(0, logs)


def _regression_errors(x: Array, y: Array, shares: Array, factors: Array) -> Array:
    """The weighted squared error of predicting each row of `y` from the others, at each factor."""
    xp, centred = namespace(x), deviations(y, shares)
    centred /= magnitude(centred)
    sums, _ = _left_out(x, shares, xp.column_stack([xp.ones(len(x)), centred]), factors)
    predicted = safe_divide(sums[..., 1:], sums[..., :1])
    return matmul(shares, ((centred[:, None] - predicted) ** 2).sum(axis=-1))
