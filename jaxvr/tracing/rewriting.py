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
from jax.extend.core import Literal, Var, jaxpr_as_fun
from jax.sharding import NamedSharding

from jaxvr._support.arrays import Array, library_settings
from jaxvr._support.kernels import materialize
from jaxvr._support.linalg import matmul
from jaxvr._support.threefry import threefry, wrapped
from jaxvr.tracing.flow import is_inexact
from jaxvr.tracing.interpreter import Interpreter, Tagged, bind, values_of
from jaxvr.tracing.marks import continuous
from jaxvr.tracing.origins import is_adjoint
from jaxvr.tracing.reading import (
    COMPOSITE,
    Equation,
    Jaxpr,
    called,
    is_partitionable,
    name_of,
    nested_in,
    opened,
    scan_layout,
    types_of,
)

_RUNNING = {"cumsum": (jnp.add, 0), "cumprod": (jnp.multiply, 1)}
_EXTREMES = ("reduce_max", "reduce_min")
_SUMMED_BY_A_PRODUCT = range(17, 4097)  # lengths. A shorter sum vectorises, and a longer one needs a tree
_LEAST_FOLDED = 256
_FOLDS = 8
_MOST_APART = 4  # entries of a scanned vector
REWRITTEN_FOR_CPU = (*_RUNNING, *_EXTREMES, "reduce_sum", "scan", "while")
OPENED_ADJOINT = "jaxvr_opened_adjoint"  # the name of the call that takes its place
_BLOCK = 16  # XLA's own, on a CPU


def _same(value: Any) -> Any:
    return value


def rewritten(
    jaxpr: Jaxpr,
    equation: Callable[[Equation], Equation] = _same,
    atom: Callable[[Any], Any] = _same,
    constant: Callable[[Any], Any] = _same,
    equations: Callable[[list[Equation]], list[Equation]] = _same,
) -> Jaxpr:
    """A copy in which each equation, variable or literal, constant and list of equations has been mapped.

    That holds at any depth.
    """

    def parameter(value: Any) -> Any:
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(parameter, value))
        return rewritten(value, equation, atom, constant, equations) if hasattr(value, "eqns") else value

    def atoms(owner: Any, *names: str) -> dict[str, list[Any]]:
        return {name: list(map(atom, getattr(owner, name))) for name in names}

    def step(old: Equation) -> Equation:
        params = {name: parameter(value) for name, value in old.params.items()} if nested_in(old) else None
        return equation(old.replace(params=params or old.params, **atoms(old, "invars", "outvars")))

    inner = opened(jaxpr)
    changes = atoms(inner, "constvars", "invars", "outvars")
    changes["eqns"] = equations(list(map(step, inner.eqns)))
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
    """Return a copy with faster forms of some operations. Only the order of a sum's terms may change."""
    jaxpr = rewritten(jaxpr, _with_rows_apart, equations=_with_extremes_first)
    jaxpr = rewritten(jaxpr, _with_vectorised_reduction)
    return rewritten(jaxpr, lambda equation: _with_fused_threefry(_with_running_loop(equation)))


def with_composites_expanded(old: Equation) -> Equation:
    """Write out a composite primitive of jax 0.12, so that its comparisons can be read.

    Any with real results, but for a checkpoint, may have a derivative rule of its own, and is left whole.
    """
    if old.primitive.name != COMPOSITE:
        return old
    if name_of(old) == "RematTraced":
        return _as_call_of(old, rewritten(old.params["_prim"].jaxpr, with_composites_expanded))
    if any(map(is_inexact, old.outvars)):
        return old
    with library_settings(), jax.disable_jit(False):
        traced = jax.jit(lambda *operands: bind(old, operands)).trace(*types_of(old.invars))
        return _as_call_of(old, traced.lojax.jaxpr)


def with_adjoints_opened(old: Equation) -> Equation:
    """Replace a solver's adjoint by the loop that it stands for, which can be read and run forward."""
    if not is_adjoint(old):
        return old
    call = _as_call_of(old, old.params["call_jaxpr"])
    return call.replace(params=call.params | {"name": OPENED_ADJOINT})


def with_zeros_sliding(equations: list[Equation]) -> list[Equation]:
    """Keep the derivative of x in `select(x == 0, 0, x)`, which `searchsorted` applies to a chance of 0."""
    tested = {
        step.outvars[0]: step.invars[0]
        for step in equations
        if step.primitive.name == "eq" and is_inexact(step.invars[0]) and _is_zero(step.invars[1])
    }

    def is_replacement(step: Equation) -> bool:
        if step.primitive.name != "select_n" or isinstance(step.invars[0], Literal):
            return False
        return tested.get(step.invars[0]) is step.invars[1]

    return [as_call(step, _canonical) if is_replacement(step) else step for step in equations]


def _is_zero(atom: Any) -> bool:
    return isinstance(atom, Literal) and not np.any(atom.val)


@jax.jit
@continuous()
def _canonical(is_replaced: Array, x: Array, plain: Array) -> Array:
    return jnp.where(is_replaced, plain + (x - lax.stop_gradient(x)), x)


def with_holds_released(results: set[Var], old: Equation) -> Equation:
    """Replace a `stop_gradient` that makes one of these results by a copy, which a derivative passes."""
    is_released = old.primitive.name == "stop_gradient" and old.outvars[0] in results
    return old.replace(primitive=lax.copy_p) if is_released else old


def _as_call_of(old: Equation, body: Jaxpr) -> Equation:
    """Return an equation that runs `body` on the operands of `old`, in its place."""
    call = as_call(old, jax.jit(lambda *operands: jaxpr_as_fun(body)(*operands)))
    return call.replace(params=call.params | {"jaxpr": rewritten(call.params["jaxpr"])})


def as_call(old: Equation, jitted: Callable[..., Array], **options: Any) -> Equation:
    """An equation that calls a function on the operands of `old`, in its place."""
    with library_settings(), jax.disable_jit(False):
        (call,) = jax.make_jaxpr(functools.partial(jitted, **options))(*types_of(old.invars)).eqns
    source = call.source_info.replace(name_stack=old.source_info.name_stack)  # so that it keeps its mark
    return call.replace(invars=old.invars, outvars=old.outvars, source_info=source)


def _with_rows_apart(old: Equation) -> Equation:
    """A scan over short vectors, such as a step's two shocks, becomes a scan over each of their entries.

    `vmap` puts the draws on a scan's second axis. With a further axis after it, every input is transposed.
    """
    if old.primitive.name != "scan" or (body := old.params["jaxpr"]).effects:
        return old
    first, count = scan_layout(old)
    is_split = [_is_short_rows(atom.aval) for atom in old.invars[first + count :]]
    if not any(is_split):
        return old

    def scanned(*operands: jax.Array) -> list[Array]:
        def step(carry: list[jax.Array], rows: list[Any]) -> tuple[list[jax.Array], list[Array]]:
            rows = [jnp.stack(row) if split else row for row, split in zip(rows, is_split, strict=True)]
            outputs = jaxpr_as_fun(body)(*operands[:first], *carry, *rows)
            return outputs[:count], outputs[count:]

        pairs = zip(operands[first + count :], is_split, strict=True)
        tables = [jnp.unstack(table, axis=1) if split else table for table, split in pairs]
        options = (old.params[name] for name in ("length", "reverse", "unroll"))
        end, stacked = lax.scan(step, list(operands[first : first + count]), tables, *options)
        return [*end, *stacked]

    return as_call(old, jax.jit(scanned))


def _is_short_rows(aval: Any) -> bool:
    is_float = jnp.issubdtype(aval.dtype, jnp.floating) and not aval.weak_type
    return is_float and aval.ndim == 2 and 1 < aval.shape[1] <= _MOST_APART


def _with_extremes_first(equations: list[Equation]) -> list[Equation]:
    """max g(x) becomes g(max x) for an increasing g: the highest price on a path then takes one `exp`."""
    makers: dict[Any, Equation] = {}

    def hoisted(extreme: Equation) -> list[Equation]:
        (operand,), (result,) = extreme.invars, extreme.outvars
        maker = None if isinstance(operand, Literal) else makers.get(operand)
        if maker is None or (inner := _increasing_in(maker)) is None:
            return [extreme]
        reduced = Var(result.aval)
        last = maker.replace(
            invars=[reduced if atom is inner else atom for atom in maker.invars], outvars=[result]
        )
        return [*hoisted(extreme.replace(invars=[inner], outvars=[reduced])), last]

    new = []
    for old in equations:
        new += hoisted(old) if old.primitive.name in _EXTREMES else [old]
        makers.update(dict.fromkeys(old.outvars, old))
    return new


def _increasing_in(equation: Equation) -> Any:
    """x, if the equation is exp x or a positive constant times x. Otherwise None."""
    variables = [atom for atom in equation.invars if not isinstance(atom, Literal)]
    if equation.primitive.name not in ("exp", "mul") or len(variables) != 1:
        return None
    before, after = variables[0].aval, equation.outvars[0].aval
    if (before.shape, before.dtype) != (after.shape, after.dtype) or not after.size:
        return None
    if not jnp.issubdtype(after.dtype, jnp.floating) or before.weak_type != after.weak_type:
        return None
    factors = [atom.val for atom in equation.invars if isinstance(atom, Literal)]
    return variables[0] if all(np.ndim(factor) == 0 and 0 < factor < np.inf for factor in factors) else None


def _with_vectorised_reduction(old: Equation) -> Equation:
    """Replace the sum or the extreme of a long vector, which XLA would take for one draw at a time.

    All that it had fused into such a reduction, such as a path's `exp`, is then vectorised too.
    """
    name = old.primitive.name
    if name not in ("reduce_sum", *_EXTREMES) or not old.params["axes"]:
        return old
    aval = old.invars[0].aval
    if aval.ndim != 1 or aval.dtype not in (np.float32, np.float64) or aval.weak_type:
        return old
    if name == "reduce_sum":
        return as_call(old, _sum_by_a_product) if aval.size in _SUMMED_BY_A_PRODUCT else old
    return as_call(old, _folded_extreme, name=name) if aval.size >= _LEAST_FOLDED else old


@jax.jit
def _sum_by_a_product(x: Array) -> Array:
    return matmul(jnp.ones(len(x), x.dtype), x)


@functools.partial(jax.jit, static_argnames="name")
def _folded_extreme(x: Array, name: str) -> Array:
    """Return a maximum or a minimum, by folding the vector onto itself."""
    of_two = jnp.maximum if name == "reduce_max" else jnp.minimum
    of_all = jnp.max if name == "reduce_max" else jnp.min
    leftovers = []
    while len(x) > _FOLDS:
        length, spare = divmod(len(x), _FOLDS)
        leftovers += [x[-spare:]] if spare else []
        x = functools.reduce(of_two, jnp.split(x[: length * _FOLDS], _FOLDS))
    return functools.reduce(of_two, map(of_all, [x, *leftovers]))


def _with_running_loop(old: Equation) -> Equation:
    """On a CPU, XLA's `cumsum` or `cumprod` costs more than all the rest of a typical path simulation.

    A loop along the axis is vectorised across the draws of a chunk.
    """
    name = old.primitive.name
    params = old.params
    if name not in _RUNNING or not (aval := old.invars[0].aval).size or aval.weak_type:
        return old
    if aval.dtype.itemsize < 4 or params["reverse"]:  # XLA rounds these in another way
        return old
    return as_call(old, _running, name=name, axis=params["axis"])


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
        name = old.primitive.name
        params = old.params
        is_bits = name == "random_bits" and params["bit_width"] == 32 and len(old.outvars) == 1
        if not (is_bits or name in ("random_split", "random_fold_in")) or not is_partitionable(old):
            return old
        if str(old.invars[0].aval.dtype) != "key<fry>" or not 0 < old.outvars[0].aval.size < 2**32:
            return old
        return as_call(old, _hashed, shape=params.get("shape", ()), is_bits=is_bits)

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
