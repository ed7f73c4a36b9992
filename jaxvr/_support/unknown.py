"""Derivatives that are not known. They are NaN for whoever asks for them, and harm no other.

A plain product with NaN will not do: in reverse mode, the zero cotangent of a figure that nobody asked for
would become NaN too, and spoil the gradient of the value beside it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxvr._support.arrays import Array, ArrayLike
from jaxvr._support.pytree import is_traced


def unknown_product(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """Return 0 where either factor is 0, and NaN elsewhere. JAX treats it as linear in each."""
    dtype = jnp.result_type(a, b)
    return _product.bind(*jnp.broadcast_arrays(jnp.asarray(a, dtype), jnp.asarray(b, dtype)))


def unknown_slope(tree: Any) -> Array | float:
    """Return a zero whose derivative in any float of `tree` is NaN."""
    return unknown_product(motion(tree), 1) if is_traced(tree) else 0


def motion(tree: Any) -> Array:
    """Return a zero whose derivative is not zero if any float in `tree` moves."""
    floats = [leaf for leaf in jax.tree.leaves(tree) if jnp.result_type(leaf).kind == "f"]
    finite = [jnp.where(jnp.isfinite(leaf), leaf, 0) for leaf in floats]
    return sum((jnp.sum(leaf - lax.stop_gradient(leaf)) for leaf in finite), jnp.zeros(()))


def _evaluated(a: Array, b: Array) -> jax.Array:
    return jnp.where((a != 0) & (b != 0), jnp.nan, jnp.zeros_like(a))


def _batched(axis: Any, factors: list[Array], dims: list[int | None]) -> tuple[jax.Array, int | None]:
    if all(dim is None for dim in dims):
        return _product.bind(*factors), None
    moved = [
        x[None] if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in zip(factors, dims, strict=True)
    ]
    return unknown_product(*moved), 0


_product = Primitive("jaxvr_unknown_product")
_product.def_impl(_evaluated)
_product.def_abstract_eval(lambda a, b: a)
mlir.register_lowering(_product, mlir.lower_fun(_evaluated, multiple_results=False))
ad.defbilinear(
    _product,
    lambda cotangent, _, b: unknown_product(cotangent, b),
    lambda cotangent, a, _: unknown_product(a, cotangent),
)
batching.fancy_primitive_batchers[_product] = _batched
