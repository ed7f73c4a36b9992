"""Means of stored samples, through the same tallies and intervals as `estimate`."""

import math
from typing import Any

import jax

from jaxvr._support.arrays import Array, library_settings, namespace
from jaxvr._support.checks import check_fraction
from jaxvr._support.data import as_per_column, host_offset
from jaxvr._support.linalg import matmul
from jaxvr._support.pytree import replace
from jaxvr.controls.correction import ControlCorrection, check_method
from jaxvr.results import Estimate, union
from jaxvr.samples.blocks import numpy_or_jit
from jaxvr.samples.chains import check_chains, over_chains
from jaxvr.samples.serial import checked_rows, serial_flags
from jaxvr.samples.spread import deviations, less
from jaxvr.samples.tables import by_columns, by_outputs, read_rows
from jaxvr.samples.tallied import mean_of_rows


def sample_mean(y: Any, *, weights: Any = None, level: float = 0.95, chains: int | None = None) -> Estimate:
    """The mean of samples, with a confidence interval. The first axis counts samples.

    The rows are independent, or else they are `chains` Markov chains of one length, end to end.

    With `weights` it is Σ w·y / Σ w, and its error is that of self-normalised importance sampling. For
    likelihood ratios that are known exactly, `sample_mean(w * y)` has no bias and suits rare events.

    >>> sample_mean([2.0, 4.0, 4.0, 4.0, 5.0, 5.0, 7.0, 9.0]).stderr
    Array(0.7559..., dtype=float32)
    """
    y, weights = read_rows({"y": y}, weights, least=2)
    return _mean(y, None, weights, None, level, chains)


def control_variates(
    y: Any,
    x: Any,
    mean: Any,
    *,
    method: str = "regression",
    coefficients: Any = None,
    level: float = 0.95,
    chains: int | None = None,
) -> Estimate:
    """The mean of `y`, corrected by samples `x` of controls whose true mean is `mean`.

    `x` has a row for each sample and a column for each control. `method` and `coefficients` are as for
    `Controls`, and `chains` as for `sample_mean`. Fitted coefficients leave a bias of order 1/n.

    >>> control_variates([1.0, 3.0, 5.0, 7.0], [0.0, 1.0, 2.0, 3.0], mean=1.0).value.round(4)
    Array(3., dtype=float32)
    """
    check_method(method, coefficients)
    outputs, controls = y, x
    y, x, _ = read_rows({"y": y, "x": x}, least=2)
    mean, count = as_per_column("mean", by_columns("mean", mean, controls), x), math.prod(x.shape[1:])
    if coefficients is None and len(y) < count + 2:
        raise ValueError(f"y needs at least {count + 2} samples to fit {count} controls, got {len(y)}.")
    if coefficients is not None:
        given = by_columns("coefficients", coefficients, controls)
        given = by_outputs("coefficients", given, coefficients, outputs)
        if given.shape != (*y.shape[1:], count):
            given = as_per_column("coefficients", given, x)
        coefficients = namespace(given).broadcast_to(given, (*y.shape[1:], count)).reshape(-1, count)
    x = x.reshape(len(x), count)
    offset = host_offset(x) * (method in ("regression", "entropy"))  # a ratio depends on where zero is
    correction = ControlCorrection(less(mean, offset), coefficients, method)
    return _mean(y, less(x, offset), None, correction, level, chains)


def _mean(
    y: Array,
    x: Array | None,
    weights: Array | None,
    correction: ControlCorrection | None,
    level: Any,
    chains: Any,
) -> Estimate:
    level, chains = check_fraction("level", level), check_chains(chains, len(y))
    with library_settings():
        result = mean_of_rows(y, x, weights, correction, level)
        if not chains:
            y, x, weights = jax.tree.map(checked_rows, (y, x, weights))
        checked = _allow_for_order(replace(result, _record=None), less(y, host_offset(y)), x, weights, chains)
    return (checked if chains else replace(checked, _record=result._record))._on_device()._warn()


@numpy_or_jit(4)
def _allow_for_order(
    result: Estimate, y: Array, x: Array | None, weights: Array | None, chains: int | None
) -> Estimate:
    """`result`, with the error of chains, or else flagged where its rows are not independent."""
    shares = None if weights is None else weights / weights.sum()
    influences = deviations(y.reshape(len(y), -1), shares)
    if shares is not None:
        influences = influences * (len(y) * shares[:, None])
    if x is not None and (fit := result.diagnostics.controls) is not None:
        influences = influences - matmul(deviations(x), fit.coefficients.reshape(-1, x.shape[1]).T)
    if chains:
        return over_chains(result, influences, x, chains, weights is not None)
    flags = serial_flags(influences)
    output_status = result.output_status | flags.reshape(y.shape[1:])
    return replace(result, status=result.status | union(flags), output_status=output_status)
