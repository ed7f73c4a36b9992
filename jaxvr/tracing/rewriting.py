"""Edited copies of a jaxpr: with other numbers, faster running sums, or types that suit any mesh."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import source_info_util
from jax.extend.core import Literal
from jax.sharding import NamedSharding

from jaxvr.tracing.reading import Equation, Jaxpr, nested_in, opened

_RUNNING = {"cumsum": (jnp.add, 0), "cumprod": (jnp.multiply, 1)}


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


def with_arrays(jaxpr: Jaxpr, convert: Callable[[np.ndarray], np.ndarray]) -> Jaxpr:
    """With every NumPy array that is a constant or a literal converted."""
    constant = lambda value: convert(value) if isinstance(value, np.ndarray) else value
    atom = lambda old: Literal(constant(old.val), old.aval) if isinstance(old, Literal) else old
    return rewritten(jaxpr, atom=atom, constant=constant)


def with_constants_outside(closed: Jaxpr) -> Jaxpr:
    """With each inner `jit` that closed over arrays written out, so that they are constants of the whole."""
    is_call = lambda step: step.primitive.name == "jit"

    def holds(body: Jaxpr) -> bool:
        return bool(body.consts) or any(holds(step.params["jaxpr"]) for step in body.eqns if is_call(step))

    def run(body: Jaxpr, arguments: list[Any]) -> list[Any]:
        inner = opened(body)
        known = dict(zip([*inner.constvars, *inner.invars], [*body.consts, *arguments], strict=True))
        read = lambda atoms: [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]
        for step in inner.eqns:
            if is_call(step) and holds(step.params["jaxpr"]):
                outputs = run(step.params["jaxpr"], read(step.invars))
            else:
                outputs = bind(step, read(step.invars))
            known.update(zip(step.outvars, outputs, strict=True))
        return read(inner.outvars)

    if not any(holds(step.params["jaxpr"]) for step in closed.eqns if is_call(step)):
        return closed
    return jax.make_jaxpr(lambda *arguments: run(closed, list(arguments)))(*closed.in_avals)


def bind(equation: Equation, values: Sequence[Array], **changes: Any) -> list[Array]:
    """Apply an equation to values. What it makes keeps its place in the user's code."""
    params = equation.primitive.get_bind_params(equation.params | changes)
    functions, params = params if isinstance(params, tuple) else ((), params)  # a pair in older versions
    with equation.ctx.manager, source_info_util.user_context(equation.source_info.traceback):
        outputs = equation.primitive.bind(*functions, *values, **params)
    return outputs if equation.primitive.multiple_results else [outputs]


def with_fast_running_sums(jaxpr: Jaxpr) -> Jaxpr:
    """Replace `cumsum` and `cumprod` by loops along their axis.

    On a CPU, XLA's own version costs more than all the rest of a typical path simulation. A loop is
    vectorised across the draws of a chunk.
    """

    def equation(old: Equation) -> Equation:
        name, params = old.primitive.name, old.params
        if name not in _RUNNING or not (aval := old.invars[0].aval).size or aval.weak_type:
            return old
        loop = functools.partial(_running, name=name, axis=params["axis"], reverse=params["reverse"])
        (call,) = jax.make_jaxpr(loop)(jax.ShapeDtypeStruct(aval.shape, aval.dtype)).eqns
        return call.replace(invars=old.invars, outvars=old.outvars)

    return rewritten(jaxpr, equation)


@functools.partial(jax.jit, static_argnames=("name", "axis", "reverse"))
def _running(x: Array, name: str, axis: int, reverse: bool) -> Array:
    operation, identity = _RUNNING[name]
    rows = jnp.moveaxis(x, axis, 0)
    step = lambda total, row: (operation(total, row),) * 2
    start = jnp.full(rows.shape[1:], identity, x.dtype)
    return jnp.moveaxis(lax.scan(step, start, rows, reverse=reverse)[1], 0, axis)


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
