"""Stored samples as one chunk of draws, through the same tally and intervals as `estimate`."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxvr._support.arrays import Array, float_dtype, library_settings, namespace, stop_gradient, to_host
from jaxvr._support.data import host_offset
from jaxvr._support.pytree import is_traced, replace
from jaxvr.controls.correction import ControlCorrection
from jaxvr.moments.chunks import Chunk, add, linear_part
from jaxvr.moments.outputs import Outputs
from jaxvr.moments.record import Record
from jaxvr.moments.summary import summarize
from jaxvr.moments.tails import Tail, binning
from jaxvr.moments.tally import Design, Tally
from jaxvr.results import Count, Estimate
from jaxvr.tracing import compiled

_BATCHES_OF_CONTROLS = 1024


def mean_of_rows(
    y: Array, x: Array | None, weights: Array | None, correction: ControlCorrection | None, level: float
) -> Estimate:
    epsilon = float(np.finfo(float_dtype()).eps)
    outputs = Outputs(jax.tree.structure(0), (y.shape[1:],), (False,), (False,), epsilon)
    if not is_traced((y, x, weights, correction)):
        with library_settings():
            return _estimate(*to_host((y, x, weights, correction)), outputs, level)._on_device()
    # Host data is centred before it is rounded, unless a ratio makes the result depend on where zero is.
    origin = host_offset(y) * (correction is None or correction.method in ("regression", "entropy"))
    if not origin.any():
        return _compiled(y, x, weights, correction, outputs, level)
    result = _compiled(y - origin, x, weights, correction, outputs, level)
    with library_settings():
        value, rounding = result.value + origin, 2 * epsilon * np.abs(origin)
        low, high = (
            jnp.minimum(result.low + origin, value - rounding),
            jnp.maximum(result.high + origin, value + rounding),
        )
    return replace(result, value=value, low=low, high=high)


def _estimate(
    y: Array,
    x: Array | None,
    weights: Array | None,
    correction: ControlCorrection | None,
    outputs: Outputs,
    level: float,
) -> Estimate:
    xp, count = namespace(y), len(y)
    values = xp.concatenate([rows.reshape(count, -1).T for rows in (y, x) if rows is not None])
    design = Design(outputs.size, len(values) - outputs.size, "none" if weights is None else "self")
    log_weights = None
    if weights is not None:
        log_weights = xp.where(weights == 0, -np.inf, xp.log(xp.where(weights == 0, 1, weights)))
    # Each row is a group by itself, so that sorted rows are dealt evenly to the bins and batches.
    chunk = Chunk(values, log_weights)
    empty = Tally.empty(design, binning(design, count, count * count)[0], values.dtype)
    if correction is not None:  # entropy weights are one for each sample
        rows = count if correction.method == "entropy" else _BATCHES_OF_CONTROLS
        empty = replace(empty, batches=np.zeros((rows, design.columns + 1), values.dtype))

    tally = add(jax.tree.map(xp.asarray, empty), lambda: stop_gradient(chunk))
    if xp is not np:  # sum again about the mean, for float32's sake. Only this pass is differentiated
        if weights is None:
            tally = replace(tally, centre=xp.clip(stop_gradient(values).mean(axis=1), *tally.range()))
        sums, batches = linear_part(chunk, tally)
        tally = replace(tally, sums=sums, batches=batches, lost=None)
    is_weighted, baseline = xp.asarray(weights is not None), np.zeros(design.columns, values.dtype)
    record = Record(
        tally,
        Tail.of(tally),
        Count.of(count),
        baseline,
        correction,
        np.int32(0),
        None,
        is_weighted,
        np.zeros(design.outputs, values.dtype),
        outputs,
        level,
    )
    return summarize(record).estimate(record)


_compiled = compiled(_estimate, static_argnums=(4, 5))
