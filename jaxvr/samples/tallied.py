"""Stored samples as one chunk of draws, through the same tally and intervals as `estimate`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxvr._support.arrays import float_dtype
from jaxvr._support.data import host_offset
from jaxvr._support.pytree import replace
from jaxvr.controls.correction import ControlCorrection
from jaxvr.moments.outputs import Outputs
from jaxvr.moments.summary import Record, summarize
from jaxvr.moments.tally import LANES, Chunk, Design, Tally, add_sums
from jaxvr.results import Count, Estimate


def mean_of_rows(
    y: Any, x: Any, weights: Array | None, correction: ControlCorrection | None, level: float
) -> Estimate:
    epsilon = float(jnp.finfo(float_dtype()).eps)
    outputs = Outputs(jax.tree.structure(0), (y.shape[1:],), (False,), (False,), epsilon)
    y = y.reshape(len(y), -1)
    origin = host_offset(y) * (correction is None or correction.method in ("regression", "entropy"))
    return _summarize(y - origin[None], x, weights, origin, correction, outputs, level)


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
