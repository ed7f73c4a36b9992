"""Keeping a model's stacks of matrices too small for jaxlib to share among threads.

On a CPU, jaxlib 0.10 spreads a large stack over XLA's own thread pool, and blocks until that is done. A few
such calls at once hold every thread, and wait for ever.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxvr._support.arrays import Array
from jaxvr.tracing.interpreter import bind
from jaxvr.tracing.programs import programs_in
from jaxvr.tracing.reading import Equation
from jaxvr.tracing.rewriting import as_call, rewritten

T = TypeVar("T")

_LAPACK = frozenset(
    {
        "cholesky",
        "eig",
        "eigh",
        "geqp3",
        "geqrf",
        "hessenberg",
        "householder_product",
        "lu",
        "ormqr",
        "qr",
        "schur",
        "svd",
        "triangular_solve",
        "tridiagonal",
        "tridiagonal_solve",
    }
)
_MOST_WORK = 10_000  # the cubes of the sizes in a stack. Threads were first seen at twice as much


def in_small_stacks(function: Callable[[], T], models: Any) -> T:
    """Return `function()`. It is rewritten if one of the traced functions in `models` calls LAPACK."""
    if all(_LAPACK.isdisjoint(program.primitives) for program in programs_in(models)):
        return function()
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = jaxpr_as_fun(rewritten(jaxpr, _in_turns))()
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _in_turns(old: Equation) -> Equation:
    """Replace a call on a large stack by a loop over small ones."""
    if old.primitive.name not in _LAPACK:
        return old
    shapes = [atom.aval.shape for atom in old.invars]
    stack = max(shapes, key=len)[:-2]
    size = max(1, *(size for shape in shapes for size in shape[len(stack) :]))
    at_once = max(_MOST_WORK // size**3, 1)
    if math.prod(stack) <= at_once:
        return old

    @jax.jit
    def looped(*operands: jax.Array) -> list[Array]:
        rows = [lax.collapse(operand, 0, len(stack)) for operand in operands]
        results = lax.map(functools.partial(bind, old), rows, batch_size=at_once)
        return [result.reshape(stack + result.shape[1:]) for result in results]

    return as_call(old, looped)
