"""A function of several means, with its interval by the delta method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxvr._support.arrays import Array, flattened, library_settings, namespace, rounded, to_host
from jaxvr._support.checks import check_callable
from jaxvr._support.linalg import matmul, safe_divide, safe_sqrt
from jaxvr._support.pytree import is_traced
from jaxvr.results.errors import Errors
from jaxvr.results.intervals import LEAST_HITS, skewed_reach, skewness_of, t_quantile
from jaxvr.results.status import Status, flag, union
from jaxvr.tracing import Traced, compiled, trace
from jaxvr.tracing.compiling import FAST_TO_COMPILE

_PROBES = 16  # pairs of points, about as far from the estimate as its interval reaches
_PROBE_REACH = 2.0  # standard errors
# Of the linear change, that the rest may reach. A ratio gets there when its denominator is within ten
# standard errors of zero, which is where the delta method starts to part from Fieller's exact interval.
_MOST_CURVATURE = 0.35
_HEADROOM = 256  # over the smallest float, for an error whose parts must not be flushed to zero
_BITS = np.array(list(Status), np.int32)[:, None]


class Known(NamedTuple):
    """An estimate's numbers, each flattened."""

    value: Array
    stderr: Array
    low: Array
    high: Array
    flags: Array
    dof: Array
    errors: Errors | None  # None if there is only one output


def transformed(estimate: Any, fn: Callable[[Any], Any]) -> dict[str, Any]:
    """The fields of `estimate.transform(fn)`."""
    check_callable("fn", fn)
    batch = np.ndim(estimate.status)
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[batch:], leaf.dtype), estimate.value)
    try:
        function = trace("fn", fn, like, order=1 + 2 * is_traced(estimate))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "JAX cannot trace fn, and its derivative is needed. Use jax.numpy in place of numpy, SciPy and "
            "math, and jnp.where in place of if."
        ) from error
    returned = jax.tree.leaves(function.program.returns)
    if not sum(leaf.size for leaf in returned) or any(jnp.iscomplexobj(leaf) for leaf in returned):
        raise TypeError(f"fn must return real numbers, but returned {function.program.returns}.")
    if batch or is_traced(estimate):
        return _compiled_batch(batch, function, estimate)
    with library_settings():  # in float64, and with only `fn` to compile
        known = rounded(_known(to_host(estimate)))
    return _compiled(function, estimate.value, known, estimate.level)


def _known(estimate: Any) -> Known:
    xp, diagnostics = namespace(estimate), estimate.diagnostics
    value, stderr, low, high = map(flattened, (estimate.value, estimate.stderr, estimate.low, estimate.high))
    flags = flattened(estimate.output_status)
    dof = xp.min(flattened(diagnostics.hits if diagnostics.dof is None else diagnostics.dof))
    if len(value) == 1:
        return Known(value, stderr, low, high, flags, dof, None)
    if diagnostics.hits is not None:  # a count's own interval holds for a few hits, and a linear one does not
        hits = flattened(diagnostics.hits)
        if hasattr(estimate._record, "tail"):  # or for a few misses
            hits = xp.minimum(hits, xp.round(estimate._record.tail.departures[: len(hits)]))
        flags = flags | flag(
            Status.FEW_HITS, (hits > 0) & (hits < LEAST_HITS) & (stderr > 0) & (2 * hits < dof)
        )
    if estimate._record is not None:
        errors = estimate._record.errors()  # a value with its derivatives comes first in their record
        errors = Errors(errors.batches[:, : len(value)], errors.dof, errors.floor[: len(value)])
    elif diagnostics.replicates is None:
        raise TypeError(
            "This estimate keeps no record of how its errors move together, so it has no transform."
        )
    else:
        rows = xp.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(diagnostics.replicates)])
        errors = Errors((rows - rows.mean(axis=0)) / (len(rows) - 1) ** 0.5, dof, xp.zeros_like(value))
    floor = xp.where((errors.batches == 0).all(axis=0), xp.maximum(stderr, errors.floor), errors.floor)
    return Known(value, stderr, low, high, flags, dof, Errors(errors.batches, errors.dof, floor))


def _transform(function: Traced, like: Any, known: Known, level: float) -> dict[str, Any]:
    centre, shaped = known.value, ravel_pytree(like)[1]
    as_floats = lambda tree: jax.tree.map(lambda leaf: jnp.asarray(leaf, centre.dtype), tree)
    value, unflatten = ravel_pytree(as_floats(function(shaped(jnp.asarray(centre)))))
    fn = lambda vector: ravel_pytree(as_floats(function(shaped(vector))))[0]
    slope = jax.vmap(lambda direction: jax.jvp(fn, (centre,), (direction,))[1])

    rows = known.stderr[None] if known.errors is None else known.errors.batches
    batches = slope(rows)
    stderr, rounding = _norm(batches), 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)
    if known.errors is None:
        ends = slope(jnp.stack([known.low, known.high]) - centre)
        below, above, errors = -ends.min(axis=0), ends.max(axis=0), None
    else:
        floor = _norm(slope(_mixing(len(centre), centre.dtype) * known.errors.floor)) / _PROBES**0.5
        stderr, errors = jnp.maximum(stderr, floor), Errors(batches, known.errors.dof, floor)
        below, above = (
            stderr * side for side in skewed_reach(t_quantile(level, errors.dof), skewness_of(batches))
        )

    steps = _PROBE_REACH * matmul(_mixing(len(rows), centre.dtype), rows)
    steps = jnp.concatenate([centre + steps, centre - steps]) - centre  # as they are once rounded
    linear = slope(steps)
    curvature = _norm(jax.vmap(fn)(centre + steps) - value - linear) / len(steps) ** 0.5
    noise = rounding + 4 * jnp.finfo(value.dtype).eps * _norm(
        slope(_mixing(len(centre), centre.dtype) * centre)
    )
    is_linear = curvature <= _MOST_CURVATURE * _PROBE_REACH * stderr + noise
    flags = jnp.where(jnp.isfinite(value), flag(Status.NOT_LINEAR, ~is_linear), np.int32(Status.NON_FINITE))
    own = known.flags | _underflow(known.value, known.stderr)
    flags |= _underflow(value, stderr) | _inherited(fn, slope, known._replace(flags=own), value)
    return {
        "value": unflatten(value),
        "stderr": unflatten(jnp.asarray(stderr)),
        "low": unflatten(value - jnp.maximum(below, rounding)),
        "high": unflatten(value + jnp.maximum(above, rounding)),
        "variance_ratio": unflatten(jnp.full_like(value, jnp.nan)),
        "status": union(flags),
        "output_status": jax.tree.map(
            lambda leaf: leaf.astype(np.int32), unflatten(jnp.asarray(flags, value.dtype))
        ),
        "dof": unflatten(jnp.full_like(value, known.dof if errors is None else errors.dof)),
        "_record": errors,
    }


def _underflow(value: Array, stderr: Array) -> Array:
    """Flags the numbers whose errors lie at the bottom of the floats' range."""
    limits = jnp.finfo(value.dtype)
    is_faint = (stderr < _HEADROOM * limits.tiny) & (jnp.abs(value) < _HEADROOM * limits.tiny / limits.eps)
    return flag(Status.PRECISION_LIMIT, is_faint & ((value != 0) | (stderr != 0)))


def _inherited(
    fn: Callable[[Array], Array], slope: Callable[[Array], Array], known: Known, value: Array
) -> Array:
    """The flags of the outputs that each number uses: a NaN tangent finds those that it is smooth in."""
    has_bit = known.flags & _BITS != 0
    uses = jnp.isnan(slope(jnp.where(has_bit, jnp.nan, jnp.zeros_like(known.value))))
    at = jax.vmap(fn)
    for end in (known.low, known.high):
        uses |= at(jnp.where(has_bit, end, known.value)) != at(jnp.where(has_bit, known.value, known.value))
    return union(jnp.where(uses & has_bit.any(axis=1, keepdims=True), _BITS, 0), axis=0)


def _mixing(count: int, dtype: np.dtype) -> np.ndarray:
    """Fixed normal weights, which turn independent errors into typical ones. A column has mean square 1."""
    weights = np.random.default_rng(0).standard_normal((_PROBES, count))
    return (weights / np.sqrt(np.mean(weights**2, axis=0))).astype(dtype)


def _norm(rows: Array) -> Array:
    """Of each column, scaled first, since the square of a rare event's error is zero in float32."""
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(rows), axis=0))
    return size * safe_sqrt(jnp.sum(safe_divide(rows, size) ** 2, axis=0))


def _transform_batch(batch: int, function: Traced, estimate: Any) -> dict[str, Any]:
    one = lambda estimate: _transform(function, estimate.value, _known(estimate), estimate.level)
    for _ in range(batch):
        one = jax.vmap(one)
    return one(estimate)


_compiled = compiled(_transform, static_argnums=(3,), options=FAST_TO_COMPILE)
_compiled_batch = compiled(_transform_batch, static_argnums=(0,), options=FAST_TO_COMPILE)
