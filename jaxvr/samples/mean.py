"""Means of stored samples, through the same tallies and intervals as `estimate`."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.checks import check_fraction
from jaxvr._support.data import (
    as_per_column,
    as_samples,
    as_weights,
    check_same_length,
    float_dtype,
    host_offset,
)
from jaxvr._support.pytree import replace
from jaxvr.controls.correction import ControlCorrection, check_method
from jaxvr.moments.outputs import Outputs
from jaxvr.moments.summary import Record, summarize
from jaxvr.moments.tally import LANES, Chunk, Design, Tally, add_sums
from jaxvr.results import Count, Estimate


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
    return _estimate(y, None, weights, None, check_fraction("level", level))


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
    return _estimate(y, x - offset[None], None, correction, check_fraction("level", level))


def _estimate(
    y: Any, x: Any, weights: Array | None, correction: ControlCorrection | None, level: float
) -> Estimate:
    epsilon = float(jnp.finfo(float_dtype()).eps)
    outputs = Outputs(jax.tree.structure(0), (y.shape[1:],), (False,), (False,), epsilon)
    y = y.reshape(len(y), -1)
    origin = host_offset(y) * (correction is None or correction.method in ("regression", "entropy"))
    return _summarize(y - origin[None], x, weights, origin, correction, outputs, level)._warn()


@functools.partial(jax.jit, static_argnames=("outputs", "level"))
def _summarize(
    y: Array,
    x: Array | None,
    weights: Array | None,
    origin: Array,
    correction: Any,
    outputs: Outputs,
    level: float,
) -> Estimate:
    count, values = len(y), y.T if x is None else jnp.vstack([y.T, x.T])
    design = Design(outputs.size, len(values) - outputs.size, "none" if weights is None else "self")
    if correction is not None and correction.method == "entropy":  # a weight for every sample
        design = dataclasses.replace(design, lanes=max(count, LANES))
    log_weights = None
    if weights is not None:
        log_weights = jnp.where(weights == 0, -jnp.inf, jnp.log(jnp.where(weights == 0, 1, weights)))
    chunk = Chunk(
        values, log_weights, np.ones(count, bool), 0, jnp.arange(count, dtype=jnp.int32) % design.lanes
    )

    # Sum about the mean that a first pass finds. Only this second pass is differentiated.
    empty = Tally.empty(design)
    first = empty.add(lax.stop_gradient(chunk))
    anchor = first.anchor
    if weights is None:
        anchor = anchor._replace(
            centre=jnp.clip(lax.stop_gradient(values).mean(axis=1), *first.extremes()[:2])
        )
    tally = replace(first, anchor=anchor, sums=add_sums(empty.sums, chunk, anchor, design), lost=empty.lost)
    origin = jnp.pad(origin, (0, design.columns - outputs.size))
    no_keys = jnp.zeros((0, 2), jnp.uint32)
    record = Record(
        tally, Count.of(count), correction, 0, no_keys, weights is not None, outputs, level, False, origin
    )
    return replace(summarize(record).estimate, _record=None)
