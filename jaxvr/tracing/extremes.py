"""Maxima and minima whose derivatives do not rest on two roundings being equal.

JAX finds the operand that won by testing which equals the result. But XLA may compute an operand twice, with
a fused multiply-add only once. Then none is equal, and the derivative is 0 or NaN. These primitives have the
names and the values of JAX's, and compare the operands with each other.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvr._support.arrays import Array, library_settings
from jaxvr.tracing.reading import Equation


def with_sound_derivative(old: Equation) -> Equation:
    """Replace a maximum or a minimum of floats by its twin."""
    twin = _TWINS.get(old.primitive)
    if twin is None or not jnp.issubdtype(old.outvars[0].aval.dtype, jnp.floating):
        return old
    return old.replace(primitive=twin)


def _twin_of(original: Primitive) -> Primitive:
    twin = Primitive(original.name)
    twin.def_impl(original.bind)
    twin.def_effectful_abstract_eval(original.abstract_eval)
    mlir.register_lowering(twin, mlir.lower_fun(original.bind, multiple_results=False))
    return twin


def _of_two(original: Primitive, beats: Any) -> Primitive:
    twin = _twin_of(original)

    @library_settings()
    def share(tangent: Array, operand: Array, other: Array) -> Array:
        return tangent * jnp.where(beats(operand, other), 1, jnp.where(operand == other, 0.5, 0)).astype(
            tangent.dtype
        )

    ad.defjvp(twin, share, lambda tangent, other, operand: share(tangent, operand, other))
    batching.defbroadcasting(twin)
    return twin


def _of_many(original: Primitive, place_of_best: Any) -> Primitive:
    twin = _twin_of(original)
    ad.defjvp2(twin, functools.partial(_mean_at_the_best, place_of_best))

    def batched(_: Any, operands: list[Array], dims: list[int | None], *, axes: Any, **params: Any) -> Any:
        (operand,) = operands
        (dim,) = dims
        if dim is None:
            return twin.bind(operand, axes=axes, **params), None
        axes = tuple(axis + (axis >= dim) for axis in axes)
        return twin.bind(operand, axes=axes, **params), dim - sum(axis < dim for axis in axes)

    batching.fancy_primitive_batchers[twin] = batched
    return twin


@library_settings()
def _mean_at_the_best(
    place_of_best: Any, tangent: Array, best: Array, x: Array, *, axes: Any, **_: Any
) -> Array:
    """Return the tangent at the best entry. As in JAX, any that tie with it count equally."""
    size = math.prod(x.shape[axis] for axis in axes)
    rows, tangents = (
        jnp.moveaxis(array, axes, range(len(axes))).reshape(size, *best.shape) for array in (x, tangent)
    )
    places = np.arange(size).reshape(size, *(1,) * best.ndim)
    is_best = ((rows == best) | (places == place_of_best(rows, axis=0))).astype(tangent.dtype)
    return jnp.sum(tangents * is_best, axis=0) / jnp.sum(is_best, axis=0)


_TWINS = {
    lax.max_p: _of_two(lax.max_p, jnp.greater),
    lax.min_p: _of_two(lax.min_p, jnp.less),
    lax.reduce_max_p: _of_many(lax.reduce_max_p, jnp.argmax),
    lax.reduce_min_p: _of_many(lax.reduce_min_p, jnp.argmin),
}
EXTREMES = frozenset(original.name for original in _TWINS)
