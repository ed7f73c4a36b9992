"""Means of stored samples, through the same tallies and intervals as `estimate`."""

import math
from typing import Any

import jax
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, library_settings, namespace, stop_gradient
from jaxvr._support.checks import check_fraction
from jaxvr._support.data import as_per_column, host_offset
from jaxvr._support.linalg import matmul, safe_divide
from jaxvr._support.pytree import replace
from jaxvr.controls.correction import ControlCorrection, check_method
from jaxvr.moments.outputs import Outputs
from jaxvr.moments.record import Record
from jaxvr.results import Estimate, union
from jaxvr.samples.blocks import numpy_or_jit
from jaxvr.samples.chains import check_chains, end_to_end, over_chains
from jaxvr.samples.crossfit import held_out_influences
from jaxvr.samples.serial import checked_rows, serial_flags
from jaxvr.samples.spread import deviations, less, spread
from jaxvr.samples.tables import by_columns, by_outputs, named_arrays, read_rows, side_by_side
from jaxvr.samples.tallied import mean_of_rows


def sample_mean(y: Any, *, weights: Any = None, level: float = 0.95, chains: int | None = None) -> Estimate:
    """The mean of samples, with a confidence interval. The first axis counts samples.

    `y` is an array, a table, or a dict of arrays, which gives a dict of means. The rows are independent, or
    else they are `chains` Markov chains of one length: end to end, or of shape (chain, draw, ...). Chains
    whose steps are interleaved are noticed, and put in order.

    With `weights` it is Σ w·y / Σ w, and its error is that of self-normalised importance sampling. For
    likelihood ratios that are known exactly, `sample_mean(w * y)` has no bias and suits rare events.

    >>> sample_mean([2.0, 4.0, 4.0, 4.0, 5.0, 5.0, 7.0, 9.0]).stderr
    Array(0.7559..., dtype=float32)
    """
    y, _, weights, layout = _read(y, {}, weights, chains)
    return _mean(y, None, weights, None, level, chains, layout)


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
    `Controls`, and `y` and `chains` as for `sample_mean`. Fitted coefficients leave a bias of order 1/n. With
    `chains`, the error is judged on stretches left out of the fit, so many controls cannot hide it.

    >>> control_variates([1.0, 3.0, 5.0, 7.0], [0.0, 1.0, 2.0, 3.0], mean=1.0).value.round(4)
    Array(3., dtype=float32)
    """
    check_method(method, coefficients)
    outputs, controls = y, x
    y, (x,), _, layout = _read(y, {"x": x}, None, chains)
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
    return _mean(y, less(x, offset), None, correction, level, chains, layout)


def _read(y: Any, others: dict[str, Any], weights: Any, chains: Any) -> tuple[Array, list[Array], Any, Any]:
    """The rows of `y`, of the others and of the weights. A dict becomes a matrix, with its layout."""
    named, layout = named_arrays("y", y)
    data = {name: end_to_end(name, array, chains) for name, array in (named | others).items()}
    *arrays, weights = read_rows(data, end_to_end("weights", weights, chains), least=2)
    parts, rest = arrays[: len(named)], arrays[len(named) :]
    if list(named) == ["y"]:
        return parts[0], rest, weights, None
    shapes, never = tuple(part.shape[1:] for part in parts), (False,) * len(parts)
    outputs = Outputs(layout, shapes, never, never, float(np.finfo(float_dtype()).eps))
    return side_by_side(parts), rest, weights, outputs


def _mean(
    y: Array,
    x: Array | None,
    weights: Array | None,
    correction: ControlCorrection | None,
    level: Any,
    chains: Any,
    layout: Outputs | None,
) -> Estimate:
    level, chains = check_fraction("level", level), check_chains(chains, len(y))
    with library_settings():
        result = mean_of_rows(y, x, weights, correction, level)
        if not chains:
            y, x, weights = jax.tree.map(checked_rows, (y, x, weights))
        y, record = less(y, host_offset(y)), result._record
        result = _allow_for_order(replace(result, _record=None), y, x, weights, correction, chains)
        result = result if chains else replace(result, _record=record)
        if layout is not None:
            result = _as_dict(result, layout)
    return result._on_device()._warn()


def _as_dict(result: Estimate, outputs: Outputs) -> Estimate:
    def shaped(owner: Any, *names: str) -> Any:
        return replace(owner, **{name: outputs.unflatten(getattr(owner, name)) for name in names})

    diagnostics, record = shaped(result.diagnostics, "hits", "dof", "ess", "tail_index"), result._record
    if diagnostics.controls is not None:
        diagnostics = replace(diagnostics, controls=shaped(diagnostics.controls, "coefficients", "r_squared"))
    result = shaped(result, "value", "stderr", "low", "high", "variance_ratio", "output_status")
    record = replace(record, outputs=outputs) if isinstance(record, Record) else record
    return replace(result, diagnostics=diagnostics, _record=record)


@numpy_or_jit(5)
def _allow_for_order(
    result: Estimate,
    y: Array,
    x: Array | None,
    weights: Array | None,
    correction: ControlCorrection | None,
    chains: int | None,
) -> Estimate:
    """`result`, with the error of chains, or else flagged where its rows are not independent."""
    shares = None if weights is None else weights / weights.sum()
    influences = deviations(y.reshape(len(y), -1), shares)
    if shares is not None:
        influences = influences * (len(y) * shares[:, None])
    if chains and x is not None and correction is not None and _is_fitted(correction):
        influences = held_out_influences(*stop_gradient((influences, x, correction.mean)))
        result = _no_surer_than(result, influences)
    elif x is not None and (fit := result.diagnostics.controls) is not None:
        influences = influences - matmul(deviations(x), fit.coefficients.reshape(-1, x.shape[1]).T)
    if chains:
        return over_chains(result, influences, x, chains, weights is not None)
    flags = serial_flags(influences)
    output_status = result.output_status | flags.reshape(y.shape[1:])
    return replace(result, status=result.status | union(flags), output_status=output_status)


def _is_fitted(correction: ControlCorrection) -> bool:
    return correction.coefficients is None and correction.method in ("regression", "entropy")


def _no_surer_than(result: Estimate, influences: Array) -> Estimate:
    """With at least the error that independent rows with these influences would have."""
    own = spread(influences).stdev.reshape(result.value.shape) / len(influences) ** 0.5
    stderr = namespace(result, own).maximum(result.stderr, own)
    ratio = result.variance_ratio * safe_divide(result.stderr, stderr, 1) ** 2
    return replace(result, stderr=stderr, variance_ratio=ratio)
