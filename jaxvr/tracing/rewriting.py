"""Edited copies of a jaxpr that compute the same numbers."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jax.sharding import NamedSharding

from jaxvr._support.arrays import Array, library_settings
from jaxvr._support.threefry import materialize, threefry, wrapped
from jaxvr.tracing.interpreter import Interpreter, Tagged, values_of
from jaxvr.tracing.reading import Equation, Jaxpr, called, is_partitionable, nested_in, opened

_RUNNING = {"cumsum": (jnp.add, 0), "cumprod": (jnp.multiply, 1)}
_BLOCK = 16  # XLA's own, on a CPU


def _same(value: Any) -> Any:
    return value


def rewritten(
    jaxpr: Jaxpr,
    equation: Callable[[Equation], Equation] = _same,
    atom: Callable[[Any], Any] = _same,
    constant: Callable[[Any], Any] = _same,
) -> Jaxpr:
    """A copy in which each equation, variable or literal, and constant at any depth has been mapped."""

    def parameter(value: Any) -> Any:
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(parameter, value))
        return rewritten(value, equation, atom, constant) if hasattr(value, "eqns") else value

    def atoms(owner: Any, *names: str) -> dict[str, list[Any]]:
        return {name: list(map(atom, getattr(owner, name))) for name in names}

    def step(old: Equation) -> Equation:
        params = {name: parameter(value) for name, value in old.params.items()} if nested_in(old) else None
        return equation(old.replace(params=params or old.params, **atoms(old, "invars", "outvars")))

    inner = opened(jaxpr)
    changes = atoms(inner, "constvars", "invars", "outvars") | {"eqns": list(map(step, inner.eqns))}
    constants = {"consts": list(map(constant, jaxpr.consts))} if hasattr(jaxpr, "consts") else {}
    if inner is jaxpr:
        return jaxpr.replace(**changes, **constants)
    return jaxpr.replace(jaxpr=inner.replace(**changes), **constants)


def with_arrays_copied(jaxpr: Jaxpr) -> Jaxpr:
    """With a copy of every NumPy array that is a constant or a literal, which a later change cannot reach."""
    # A literal keeps its class, in which JAX records its type.
    atom = lambda old: Literal(copy.deepcopy(old.val), old.aval) if isinstance(old, Literal) else old
    return rewritten(jaxpr, atom=atom, constant=copied)


def copied(value: Any) -> Any:
    return np.array(value) if isinstance(value, np.ndarray) else value


class _Inliner(Interpreter):
    def is_affected(self, equation: Equation, operands: list[Tagged]) -> bool:
        return _closes_over_arrays(equation)


def _closes_over_arrays(equation: Equation) -> bool:
    body = equation.params["jaxpr"] if called(equation) else None
    return body is not None and (bool(body.consts) or any(map(_closes_over_arrays, body.eqns)))


def with_constants_outside(closed: Jaxpr) -> Jaxpr:
    """With each inner `jit` that closed over arrays written out, so that they are constants of the whole."""
    if not any(map(_closes_over_arrays, closed.eqns)):
        return closed
    run = lambda *arguments: values_of(_Inliner().run(closed, list(map(Tagged, arguments))))
    return jax.make_jaxpr(run)(*closed.in_avals)


def for_cpu(jaxpr: Jaxpr) -> Jaxpr:
    """With faster forms of two operations, which give the same bits."""
    return rewritten(jaxpr, lambda equation: _with_fused_threefry(_with_running_loop(equation)))


def _as_call(old: Equation, jitted: Callable[..., Array], **options: Any) -> Equation:
    """An equation that calls a function on the operands of `old`, in its place."""
    types = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in old.invars]
    with library_settings(), jax.disable_jit(False):
        (call,) = jax.make_jaxpr(functools.partial(jitted, **options))(*types).eqns
    return call.replace(invars=old.invars, outvars=old.outvars)


def _with_running_loop(old: Equation) -> Equation:
    """On a CPU, XLA's `cumsum` or `cumprod` costs more than all the rest of a typical path simulation.

    A loop along the axis is vectorised across the draws of a chunk.
    """
    name, params = old.primitive.name, old.params
    if name not in _RUNNING or not (aval := old.invars[0].aval).size or aval.weak_type:
        return old
    if aval.dtype.itemsize < 4 or params["reverse"]:  # XLA rounds these in another way
        return old
    return _as_call(old, _running, name=name, axis=params["axis"])


@functools.partial(jax.jit, static_argnames=("name", "axis"))
def _running(x: Array, name: str, axis: int) -> Array:
    """In XLA's order of operations, where rounding errors grow only with the logarithm of the length.

    The first total runs over a block of entries, the second over a block of such blocks, and so on.
    """
    (operation, identity), rows = _RUNNING[name], jnp.moveaxis(x, axis, 0)
    empty = jnp.full(rows.shape[1:], identity, x.dtype)
    length, index, is_start, starts = len(rows), jnp.arange(len(rows)), jnp.asarray(True), []
    while length > _BLOCK:
        starts.append(is_start := is_start & (index % _BLOCK == 0))
        length, index = (length - 1) // _BLOCK, index // _BLOCK - 1

    def step(carry: list[jax.Array], entry: tuple[Array, Sequence[Array]]) -> tuple[list[jax.Array], Array]:
        totals, (row, starts) = list(carry), entry
        for level, is_start in reversed(list(enumerate(starts))):
            own, above = totals[level : level + 2]
            totals[level + 1] = jnp.where(is_start, operation(above, own), above)
            totals[level] = jnp.where(is_start, empty, own)
        totals[0] = operation(totals[0], row)
        return totals, functools.reduce(operation, reversed(totals))

    _, running = lax.scan(step, [empty] * (len(starts) + 1), (rows, starts))
    return jnp.moveaxis(running, 0, axis)


def _with_fused_threefry(loop: Equation) -> Equation:
    """On a CPU, JAX's Threefry is itself a loop, and takes most of the time of a `while_loop` that draws.

    Written out, it is faster to run and slower to compile. So draws outside such a loop are left alone.
    """

    def equation(old: Equation) -> Equation:
        name, params = old.primitive.name, old.params
        is_bits = name == "random_bits" and params["bit_width"] == 32 and len(old.outvars) == 1
        if not (is_bits or name in ("random_split", "random_fold_in")) or not is_partitionable(old):
            return old
        if str(old.invars[0].aval.dtype) != "key<fry>" or not 0 < old.outvars[0].aval.size < 2**32:
            return old
        return _as_call(old, _hashed, shape=params.get("shape", ()), is_bits=is_bits)

    if loop.primitive.name != "while":
        return loop
    return loop.replace(params=loop.params | {"body_jaxpr": rewritten(loop.params["body_jaxpr"], equation)})


@functools.partial(jax.jit, static_argnames=("shape", "is_bits"))
def _hashed(key: Array, data: Array | None = None, *, shape: tuple[int, ...], is_bits: bool) -> Array:
    """`fold_in` hashes its data. `split` and `bits` hash the position of each output."""
    words = jnp.moveaxis(jax.random.key_data(key), -1, 0).reshape(2, *key.shape, *(1,) * len(shape))
    counter = jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape) if data is None else data
    pair = lambda: threefry(words, np.zeros((), np.uint32), counter)
    if is_bits:
        return jnp.bitwise_xor(*pair())
    return wrapped(materialize(lambda: jnp.stack(pair(), axis=-1)))


def without_mesh(jaxpr: Jaxpr) -> Jaxpr:
    """A function that closed over arrays on a mesh has it in its types, and `shard_map` refuses those."""
    has_mesh = lambda atom: hasattr(atom.aval, "sharding") and not atom.aval.sharding.mesh.empty
    if not any(map(has_mesh, [*jaxpr.constvars, *(out for step in jaxpr.eqns for out in step.outvars)])):
        return jaxpr
    renamed: dict[Any, Any] = {}

    def atom(old: Any) -> Any:
        aval = old.aval.update(sharding=None) if has_mesh(old) else old.aval
        if isinstance(old, Literal):
            return Literal(old.val, aval)
        return renamed.setdefault(old, type(old)(aval))

    def equation(old: Equation) -> Equation:
        placed = {name: None for name, value in old.params.items() if isinstance(value, NamedSharding)}
        return old.replace(params=old.params | placed)

    return rewritten(jaxpr, equation, atom)
