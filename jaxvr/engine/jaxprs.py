"""Reading a traced model, and rewriting it: faster running sums, and types that suit any mesh."""

import functools
import math
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal
from jax.sharding import NamedSharding

_DRAWING = ("random_bits", "random_gamma")
_RUNNING = {"cumsum": (jnp.add, 0), "cumprod": (jnp.multiply, 1)}


def _equations(equations: list[Any], repeats: int = 1, in_branches: bool = True) -> Iterator[tuple[Any, int]]:
    """Every equation at any depth, with the number of times it runs where that is known."""
    for equation in equations:
        params = equation.params
        for nested in (*params.values(), *(params.get("branches", ()) if in_branches else ())):
            if hasattr(nested, "eqns"):
                yield from _equations(nested.eqns, repeats * params.get("length", 1), in_branches)
        yield equation, repeats


def footprint(jaxpr: Any) -> tuple[int, int]:
    """The most numbers in one value that depends on the draw, and a rough count of operations."""
    sizes = [
        (math.prod(getattr(variable.aval, "shape", ())), repeats)
        for equation, repeats in _equations(jaxpr.eqns)
        for variable in equation.outvars
    ]
    return max((size for size, _ in sizes), default=1), sum(size * repeats for size, repeats in sizes)


def dependence(jaxpr: Any, count: int) -> tuple[tuple[bool, ...], bool]:
    """Which outputs the first `count` arguments can affect, and whether it draws with a key they cannot."""
    reached, has_fixed_key = set(jaxpr.invars[:count]), False
    is_reached = lambda variable: not isinstance(variable, Literal) and variable in reached
    for equation in jaxpr.eqns:
        if any(map(is_reached, equation.invars)):
            reached.update(equation.outvars)
        elif not has_fixed_key:
            steps = _equations([equation])
            has_fixed_key = any(step.primitive.name in _DRAWING for step, _ in steps)
    return tuple(map(is_reached, jaxpr.outvars)), has_fixed_key


def fingerprint(jaxpr: Any) -> Hashable:
    """Equal for two traces only if they compute the same from their arguments and constants."""
    numbers: dict[Any, int] = {}

    def variable(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def parameter(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(parameter, value))
        if hasattr(value, "eqns") and not len(getattr(value, "consts", ())):
            return fingerprint(getattr(value, "jaxpr", value))
        try:
            hash(value)
        except TypeError:  # so it equals no other
            return object()
        return type(value), value

    def equation(step: Any) -> Hashable:
        operands = tuple(map(variable, step.invars)), tuple(map(variable, step.outvars))
        return step.primitive, step.ctx, operands, parameter(tuple(step.params.items()))

    arguments = tuple(map(variable, jaxpr.constvars)), tuple(map(variable, jaxpr.invars))
    return arguments, tuple(map(equation, jaxpr.eqns)), tuple(map(variable, jaxpr.outvars))


def index_out_of_range(jaxpr: Any, *, in_branches: bool) -> tuple[int, int] | None:
    """A constant index past the end of an axis, with that axis's size. JAX would clamp it in silence."""
    written = {}  # JAX writes x[i] as a slice at select(i < 0, i, i + size)
    for equation, _ in _equations(jaxpr.eqns, in_branches=in_branches):
        name, operands = equation.primitive.name, equation.invars
        if name == "select_n" and isinstance(operands[1], Literal) and jnp.ndim(operands[1].val) == 0:
            written[equation.outvars[0]] = operands[1].val
        elif name == "dynamic_slice":
            for start, size in zip(operands[1:], operands[0].aval.shape, strict=False):
                index = start.val if isinstance(start, Literal) else written.get(start, 0)
                if not -size <= index < size:
                    return int(index), size
    return None


def with_fast_running_sums(jaxpr: Any) -> Any:
    """Replace `cumsum` and `cumprod` by loops along their axis.

    On a CPU, XLA's own version costs more than all the rest of a typical path simulation. A loop is
    vectorised across the draws of a chunk.
    """

    def rewritten(equation: Any) -> Any:
        name, params = equation.primitive.name, equation.params
        if name in ("jit", "pjit"):
            inner = params["jaxpr"]
            faster = with_fast_running_sums(inner.jaxpr)
            if faster is not inner.jaxpr:
                closed = faster if inner.jaxpr is inner else inner.replace(jaxpr=faster)
                return equation.replace(params=params | {"jaxpr": closed})
        elif name in _RUNNING and equation.invars[0].aval.size and not equation.invars[0].aval.weak_type:
            loop = functools.partial(_running, name=name, axis=params["axis"], reverse=params["reverse"])
            aval = equation.invars[0].aval
            (call,) = jax.make_jaxpr(loop)(jax.ShapeDtypeStruct(aval.shape, aval.dtype)).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
        return equation

    equations = [rewritten(equation) for equation in jaxpr.eqns]
    unchanged = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if unchanged else jaxpr.replace(eqns=equations)


@functools.partial(jax.jit, static_argnames=("name", "axis", "reverse"))
def _running(x: Array, name: str, axis: int, reverse: bool) -> Array:
    operation, identity = _RUNNING[name]
    rows = jnp.moveaxis(x, axis, 0)
    step = lambda total, row: (operation(total, row),) * 2
    return jnp.moveaxis(lax.scan(step, jnp.full_like(rows[0], identity), rows, reverse=reverse)[1], 0, axis)


def _has_mesh(aval: Any) -> bool:
    return hasattr(aval, "sharding") and not aval.sharding.mesh.empty


def mentions_mesh(jaxpr: Any) -> bool:
    variables = [*jaxpr.constvars, *(variable for equation in jaxpr.eqns for variable in equation.outvars)]
    return any(_has_mesh(variable.aval) for variable in variables)


def without_mesh(jaxpr: Any) -> Any:
    renamed: dict[Any, Any] = {}

    def variable(old: Any) -> Any:
        aval = old.aval.update(sharding=None) if _has_mesh(old.aval) else old.aval
        return (
            Literal(old.val, aval) if isinstance(old, Literal) else renamed.setdefault(old, type(old)(aval))
        )

    def retyped(owner: Any, *names: str) -> dict[str, Any]:
        return {name: [variable(old) for old in getattr(owner, name)] for name in names}

    def parameter(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(parameter, value))
        if hasattr(value, "eqns"):
            inner = getattr(value, "jaxpr", value)
            return without_mesh(value) if inner is value else value.replace(jaxpr=without_mesh(inner))
        return None if isinstance(value, NamedSharding) else value

    def equation(old: Any) -> Any:
        params = {name: parameter(value) for name, value in old.params.items()}
        return old.replace(params=params, **retyped(old, "invars", "outvars"))

    attached = {"consts": jaxpr.consts} if hasattr(jaxpr, "consts") else {}  # in newer versions
    variables = retyped(jaxpr, "constvars", "invars", "outvars")
    return jaxpr.replace(eqns=list(map(equation, jaxpr.eqns)), **variables, **attached)
