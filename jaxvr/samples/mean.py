"""Means of stored samples, through the same tallies and intervals as `estimate`."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import float_dtype
from jaxvr._support.checks import check_fraction
from jaxvr._support.data import as_per_column, as_samples, as_weights, check_same_length, host_offset
from jaxvr.controls.correction import ControlCorrection, check_method
from jaxvr.results import Estimate
from jaxvr.samples.tallied import mean_of_rows


def sample_mean(y: Any, *, weights: Any = None, level: float = 0.95) -> Estimate:
    """The mean of independent samples, with a confidence interval. The first axis counts samples.

    With `weights` it is Σ w·y / Σ w, and its error is that of self-normalised importance sampling. For
    likelihood ratios that are known exactly, `sample_mean(w * y)` has no bias and suits rare events.

    >>> sample_mean([2.0, 4.0, 4.0, 4.0, 5.0, 5.0, 7.0, 9.0]).stderr
    Array(0.7559..., dtype=float32)
    """
    y = as_samples("y", y, least=2)
    weights = None if weights is None else as_weights("weights", weights)
    check_same_length(y=y, weights=weights)
    return mean_of_rows(y, None, weights, None, check_fraction("level", level))._warn()


def control_variates(
    y: Any, x: Any, mean: Any, *, method: str = "regression", coefficients: Any = None, level: float = 0.95
) -> Estimate:
    """The mean of `y`, corrected by samples `x` of controls whose true mean is `mean`.

    `x` has a row for each sample and a column for each control. `method` and `coefficients` are as for
    `Controls`. Fitted coefficients leave a bias of order 1/n.

    >>> control_variates([1.0, 3.0, 5.0, 7.0], [0.0, 1.0, 2.0, 3.0], mean=1.0).value.round(4)
    Array(3., dtype=float32)
    """
    check_method(method, coefficients)
    y, x = as_samples("y", y, least=2), as_samples("x", x)
    check_same_length(y=y, x=x)
    mean, count = as_per_column("mean", mean, x), math.prod(x.shape[1:])
    if coefficients is None and len(y) < count + 2:
        raise ValueError(f"y needs at least {count + 2} samples to fit {count} controls, got {len(y)}.")
    if coefficients is not None:
        if np.shape(coefficients) != (*y.shape[1:], count):
            coefficients = as_per_column("coefficients", coefficients, x)
        coefficients = jnp.broadcast_to(jnp.asarray(coefficients, float_dtype()), (*y.shape[1:], count))
        coefficients = coefficients.reshape(-1, count)
    x = x.reshape(len(x), count)
    offset = host_offset(x) * (method in ("regression", "entropy"))  # a ratio depends on where zero is
    correction = ControlCorrection(jnp.asarray(mean - offset, float_dtype()), coefficients, method)
    return mean_of_rows(y, x - offset[None], None, correction, check_fraction("level", level))._warn()
