"""The structure of a jaxpr, in every supported version of JAX."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any, TypeAlias

import jax
from jax.extend import source_info_util

Jaxpr: TypeAlias = Any  # open or closed: newer versions of JAX have one class for both
Equation: TypeAlias = Any
Axes: TypeAlias = tuple[tuple[Hashable, int], ...]  # the names and sizes of mapped axes

MOVES = frozenset(
    {
        "broadcast_in_dim",
        "copy",
        "dynamic_slice",
        "gather",
        "reshape",
        "rev",
        "slice",
        "split",
        "squeeze",
        "transpose",
        "unstack",
        "convert_element_type",
    }
)
"""Primitives that only pick and arrange the entries of their first operand."""
CALLS = ("jit", "closed_call", "remat2", "checkpoint")
COMPOSITE = "call_hi_primitive"  # JAX expands it into other primitives only when it compiles
CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


def opened(jaxpr: Jaxpr) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def with_parts(jaxpr: Jaxpr, **parts: Any) -> Jaxpr:
    """A copy, open or closed as it was, with other equations or variables."""
    inner = opened(jaxpr)
    return jaxpr.replace(**parts) if inner is jaxpr else jaxpr.replace(jaxpr=inner.replace(**parts))


def types_of(atoms: Iterable[Any]) -> list[jax.ShapeDtypeStruct]:
    """Return the types with which to trace a function of these variables or literals."""
    avals = (atom.aval for atom in atoms)
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]


def nested_in(equation: Equation) -> list[Jaxpr]:
    """The bodies, branches and other jaxprs among an equation's parameters."""
    values = equation.params.values()
    parts = (part for value in values for part in (value if isinstance(value, tuple) else (value,)))
    return [part for part in parts if hasattr(part, "eqns")]


def equations(jaxpr: Jaxpr, repeats: int = 1, in_branches: bool = True) -> Iterator[tuple[Equation, int]]:
    """Every equation at any depth, with the number of times it runs where that is known."""
    for equation in jaxpr.eqns:
        if in_branches or equation.primitive.name != "cond":
            for nested in nested_in(equation):
                yield from equations(nested, repeats * equation.params.get("length", 1), in_branches)
        yield equation, repeats


def primitive_names(jaxpr: Jaxpr) -> frozenset[str]:
    return frozenset(equation.primitive.name for equation, _ in equations(jaxpr))


def called(equation: Equation) -> str | None:
    """The name of the jitted function that an equation calls."""
    return equation.params["name"] if equation.primitive.name == "jit" else None


def name_of(equation: Equation) -> str:
    """Return the name of an equation's primitive, or of the function that it calls."""
    name = equation.primitive.name
    if name == COMPOSITE:
        return type(equation.params["_prim"]).__name__
    if name in CUSTOM_DERIVATIVES:
        return opened(equation.params["call_jaxpr"]).debug_info.func_name
    return called(equation) or name


def described(equation: Equation) -> str:
    """Return an operation's name and its place in the user's code, for a message."""
    place = source_info_util.summarize(equation.source_info)
    return f"{name_of(equation)}, at {place}" if place else name_of(equation)


def moved_operands(equation: Equation) -> list[int]:
    """The places of the operands whose entries it only picks and arranges. Any others are indices."""
    name, every = equation.primitive.name, list(range(len(equation.invars)))
    places = {"dynamic_update_slice": [0, 1], "scatter": [0, 2], "select_n": every[1:]}
    return every if name in ("concatenate", "pad", "stack") else places.get(name, [0] * (name in MOVES))


def is_partitionable(equation: Equation) -> bool:
    """The setting `jax_threefry_partitionable`, as it was where the equation was made."""
    with equation.ctx.manager:
        return jax.config.values["jax_threefry_partitionable"]


def scan_layout(equation: Equation) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after them are carried."""
    params = equation.params
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carry, _ = params["ft_in"].unpack()
    return len(constants), len(carry)
