"""Moment matching of stored samples."""

import functools
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, namespace, to_device
from jaxvr._support.data import as_samples, columns_of, host_offset
from jaxvr._support.linalg import matmul, safe_divide, safe_sqrt
from jaxvr._support.pytree import is_traced
from jaxvr.results import warn
from jaxvr.samples.blocks import numpy_or_jit
from jaxvr.samples.spread import (
    USE_FLOAT64,
    cholesky,
    covariance_root,
    deviations,
    less,
    spread,
    too_coarse,
    whiten,
)
from jaxvr.samples.tables import by_columns

_ERRORS = {
    "mean": "mean must be finite.",
    "sign": (
        "multiplicative=True needs mean and the sample mean of x to have the same sign, and neither to be "
        "zero. Match additively instead."
    ),
    "cov": "cov must be finite variances that are not negative, or a symmetric positive definite matrix.",
    "singular": (
        "x cannot be given this cov, because its own covariance is singular: a column is constant or a "
        "combination of the others, or there are too few samples. Leave such columns out."
    ),
}
_WARNINGS = {
    "non_finite": "x holds NaN or infinite values, so the columns that depend on them are NaN.",
    "coarse": f"Rounding to float32 blurs the variation of x about mean. Match to 0, or {USE_FLOAT64}.",
}


def match_moments(x: Any, mean: Any, *, cov: Any = None, multiplicative: bool = False) -> Array:
    """`x`, adjusted so that its mean over the first axis is exactly `mean`, and its covariance `cov`.

    Each column, such as each date of a path, is shifted, or with `multiplicative` scaled, which keeps
    positive values positive. `cov` is a variance, one for each column, or a matrix over the last axis. Its
    divisor is n.

    It helps a nearly linear model as a control variate would, at a bias of order 1/n. Matched samples are
    not independent, so take the error from independent batches.

    Impossible targets and singular samples raise an error, or give NaN under tracing.

    >>> match_moments([1.0, 2.0, 6.0], 6.0, multiplicative=True).tolist()
    [2.0, 4.0, 12.0]
    """
    if multiplicative and cov is not None:
        raise ValueError("cov cannot be matched with multiplicative=True. Match the logarithms of x instead.")
    table, x = x, as_samples("x", x, least=2)
    columns = x.shape[1:] or (1,)
    is_frame, mean = bool(columns_of(mean)), by_columns("mean", mean, table)
    mean = _as_target("mean", mean[0] if is_frame and len(mean) == 1 else mean, columns)  # as polars gives it
    if cov is not None:
        is_frame, cov = bool(columns_of(cov)), by_columns("cov", cov, table, symmetric=True)
        cov = cov[0] if is_frame and len(cov) == 1 else cov
        cov = _as_target("cov", cov, columns if cov.ndim < 2 else (*columns, columns[-1]))
    offset = host_offset(x)
    matched, faults = _match(less(x, offset), offset, mean, cov, bool(multiplicative))
    if not is_traced(faults):
        if isinstance(table, jax.Array) or float_dtype() == np.float64:
            del faults["coarse"]  # x had no more digits than the result has
        found = [name for name, present in faults.items() if present]
        if errors := [message for name, message in _ERRORS.items() if name in found]:
            raise ValueError(errors[0])
        for name in found:
            warn(_WARNINGS[name])
    return to_device(matched)


def _as_target(name: str, target: Array, shape: tuple[int, ...]) -> Array:
    """`target`, broadcast along leading axes only, so that a matrix is never made from a row."""
    if target.shape != shape[len(shape) - target.ndim :]:
        raise ValueError(f"{name} must have shape {shape} to suit x, but has shape {target.shape}.")
    return namespace(target).broadcast_to(target, shape)


@numpy_or_jit(4)
def _match(
    x: Array, offset: Array, mean: Array, cov: Array | None, multiplicative: bool
) -> tuple[Array, dict[str, Array]]:
    xp, samples = namespace(x), x.reshape(len(x), *mean.shape)
    centred = deviations(samples)
    finite = xp.isfinite(samples).all(axis=0)
    faults = {"mean": ~xp.isfinite(mean)}
    if multiplicative:
        ratio = safe_divide(mean, samples.mean(axis=0) + offset, xp.where(mean == 0, 1, -1))
        faults["sign"] = finite & (ratio <= 0)
        centred *= ratio
    elif cov is not None and cov.shape == mean.shape:
        stdev = spread(samples).stdev
        faults.update(cov=~xp.isfinite(cov) | (cov < 0), singular=(stdev == 0) & (cov > 0))
        centred *= safe_divide(safe_sqrt(cov), stdev)
    elif cov is not None:
        recolour = xp.vectorize(_recolour, signature="(n,d),(d,d)->(n,d),(),()")
        moved, bad_cov, singular = recolour(xp.moveaxis(centred, 0, -2), cov)
        finite = finite.all(axis=-1, keepdims=True)
        faults.update(cov=bad_cov[..., None], singular=finite & singular[..., None])
        centred = xp.moveaxis(moved, -2, 0)
    # A product keeps the sign and the digits of a value far below the mean.
    matched = (samples + offset) * ratio if multiplicative else mean + centred
    faults["non_finite"] = ~finite
    matched = xp.where(functools.reduce(xp.logical_or, faults.values()), np.nan, matched)
    faults["coarse"] = xp.asarray(too_coarse(xp.abs(mean), spread(centred).stdev))
    return matched.reshape(x.shape), {name: where.any() for name, where in faults.items()}


def _recolour(centred: Array, cov: Array) -> tuple[Array, Array, Array]:
    """Rows with covariance `cov`; whether `cov` is impossible; and whether their own is singular.

    Both roots are triangular, so a date is adjusted by earlier dates only.
    """
    xp = namespace(centred)
    own, target = covariance_root(centred, xp.full(len(centred), 1 / len(centred))), cholesky(cov)
    singular = xp.isnan(own).any() | (len(centred) <= len(cov))
    return matmul(whiten(centred, own), target.T), xp.isnan(target).any(), singular
