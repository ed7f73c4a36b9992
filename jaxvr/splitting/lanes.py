"""Operations on many paths at once, in the forms that XLA runs fastest on a CPU. Lanes are the last axis."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxvr._support.arrays import Array
from jaxvr._support.kernels import materialize
from jaxvr._support.linalg import matmul
from jaxvr.tracing.reading import Equation
from jaxvr.tracing.rewriting import for_cpu, rewritten

T = TypeVar("T")

_BLOCK = 32


def taken(tree: T, lanes: Array) -> T:
    """Every leaf at these lanes, which must be in range."""
    pick = lambda leaf: leaf.at[..., lanes].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jax.tree.map(pick, tree)


def running_total(counts: Array) -> Array:
    """`cumsum` of counts whose total is below 2²⁴, as products with triangles of ones."""
    blocks = jnp.pad(counts, (0, -len(counts) % _BLOCK)).reshape(-1, _BLOCK).astype(np.float32)
    within = matmul(blocks, np.tri(_BLOCK, dtype=np.float32).T)
    before = matmul(within[:, -1], np.tri(len(blocks), k=-1, dtype=np.float32).T)
    return materialize(lambda: (within + before[:, None]).ravel()[: len(counts)].astype(np.int32))


def stepping_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, for a body that draws from keys. Its generator is written out, so it vectorises."""
    if jax.default_backend() != "cpu":
        return lax.while_loop(goes_on, body, first)
    closed = jax.make_jaxpr(lambda carry: lax.while_loop(goes_on, body, carry))(first)
    leaves, structure = jax.tree.flatten(first)
    return jax.tree.unflatten(structure, jaxpr_as_fun(for_cpu(rewritten(closed, _with_bits_stored)))(*leaves))


def _with_bits_stored(old: Equation) -> Equation:
    """Otherwise XLA makes the random bits again for each part of the state that they move."""
    if old.primitive.name != "random_bits" or len(old.outvars) != 1 or old.effects:
        return old
    stored = jax.jit(lambda key: materialize(lambda: old.primitive.bind(key, **old.params)))
    with jax.disable_jit(False):
        (call,) = jax.make_jaxpr(stored)(old.invars[0].aval).eqns
    return call.replace(invars=old.invars, outvars=old.outvars)
