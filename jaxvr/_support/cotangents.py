"""Reverse mode at the scale of a function's own gradient.

A draw's cotangent is its weight over the number of draws, which may be 1e-12. A function whose own `jax.grad`
is sound may then underflow, as a quotient of large numbers does. So the cotangents are scaled on their way
into the function, and scaled back on their way out. A token, whose cotangent is that scale, joins the two.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvr._support.arrays import Array, finite_or_zero, float_dtype

T = TypeVar("T")

_LARGEST = 6  # the binary exponent of the largest cotangent, so that far smaller ones still count


@jax.custom_jvp
def enter(argument: T) -> tuple[T, Array]:
    """Return a function's argument, and a token. No derivative may reach the function in another way."""
    return argument, jnp.zeros((), float_dtype())


@functools.partial(enter.defjvp, symbolic_zeros=True)
def _enter_rule(primals: Any, tangents: Any) -> Any:
    leaves, structure = jax.tree.flatten(tangents[0], is_leaf=lambda leaf: isinstance(leaf, SymbolicZero))
    places = [place for place, leaf in enumerate(leaves) if is_moving(leaf)]
    token, *moving = _entry.bind(*(leaves[place] for place in places))
    for place, leaf in zip(places, moving, strict=True):
        leaves[place] = leaf
    # The primals pass no further mark, so only the innermost derivative is scaled.
    return (primals[0], jnp.zeros((), float_dtype())), (jax.tree.unflatten(structure, leaves), token)


@jax.custom_jvp
def leave(result: Array, token: Array) -> Array:
    """Return the function's result."""
    return result


@functools.partial(leave.defjvp, symbolic_zeros=True)
def _leave_rule(primals: Any, tangents: Any) -> Any:
    tangent, token = tangents
    return primals[0], _exit.bind(token, tangent)[0] if is_moving(tangent) and is_moving(token) else tangent


def is_moving(tangent: Any) -> bool:
    """Return whether a tangent is not known to be zero."""
    return not isinstance(tangent, SymbolicZero) and jax.typeof(tangent).dtype != jax.dtypes.float0


def _entered(*tangents: Array) -> list[Array]:
    return [jnp.zeros((), float_dtype()), *tangents]


def _entry_transposed(cotangents: list[Any], *_: Any) -> list[Any]:
    scale, *scaled = cotangents
    if isinstance(scale, ad.Zero):
        return scaled
    return [part if isinstance(part, ad.Zero) else (part * scale).astype(part.dtype) for part in scaled]


def _exit_transposed(cotangents: list[Any], *_: Any) -> list[Any]:
    (cotangent,) = cotangents
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    largest = jnp.max(finite_or_zero(jnp.abs(lax.stop_gradient(cotangent))), initial=0)
    # A power of two changes no digit.
    exponent = jnp.maximum(jnp.frexp(largest)[1] - _LARGEST, jnp.finfo(largest.dtype).minexp)
    scale = jnp.ldexp(jnp.ones_like(largest), exponent)
    return [scale.astype(float_dtype()), cotangent / scale]


def _entry_differentiated(primals: Any, tangents: Any) -> Any:
    return _entry.bind(*primals), [ad.Zero(jax.core.ShapedArray((), float_dtype())), *tangents]


def _exit_differentiated(primals: Any, tangents: Any) -> Any:
    return _exit.bind(*primals), tangents[1:]


def _entry_batched(_: Any, operands: Any, axes: Any) -> Any:
    return _entry.bind(*operands), [None, *axes]


def _exit_batched(_: Any, operands: Any, axes: Any) -> Any:
    return _exit.bind(*operands), axes[1:]


def _linear(name: str, evaluate: Callable[..., list[Any]], types: Callable[..., list[Any]]) -> Primitive:
    """Return a primitive that passes its operands on, and adds or drops a token that `vmap` never maps."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(types)
    mlir.register_lowering(primitive, mlir.lower_fun(evaluate, multiple_results=True))
    return primitive


_entry = _linear("jaxvr_enter", _entered, lambda *types: [jax.core.ShapedArray((), float_dtype()), *types])
_exit = _linear("jaxvr_leave", lambda token, tangent: [tangent], lambda token, tangent: [tangent])
ad.primitive_transposes[_entry] = _entry_transposed
ad.primitive_transposes[_exit] = _exit_transposed
ad.primitive_jvps[_entry] = _entry_differentiated
ad.primitive_jvps[_exit] = _exit_differentiated
batching.fancy_primitive_batchers[_entry] = _entry_batched
batching.fancy_primitive_batchers[_exit] = _exit_batched
